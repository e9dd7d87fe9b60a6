import numpy as np
import pytest

import pyspacrt as ps
from tests.support.cohort_files import CALLS, IDS, PEOPLE, RNG, G, N, run, write_vcf


def test_loco_names_and_chromosomes(tmp_path):
    labels = "1", "01", "X", "PAR1", "XY", "Y"
    path = write_vcf(tmp_path / "sexes.vcf", [(label, k, CALLS[:, 20]) for k, label in enumerate(labels)])
    offsets = {"1": RNG.normal(size=N).round(3), "23": RNG.normal(size=N).round(3)}
    lines = [
        ["FID_IID", *(f"{name}_{name}" for name in IDS)],
        *([name, *map(str, own)] for name, own in offsets.items()),
    ]
    (loco := tmp_path / "step_1.loco").write_text("\n".join(map(" ".join, lines)))
    expected = [run(G[:, 20], sample_ids=IDS, offset=own)["z"][0] for own in offsets.values()]
    assert np.allclose(run(path, method="regenie", loco=loco)["z"], np.repeat(expected, [2, 4]))
    assert list(run(path, region=["chr1", "23"])["chromosome"]) == list(labels[:5])
    with pytest.raises(ps.InputError, match="one trait's predictions"):
        ps.run_gwas(path, PEOPLE[["y"]].assign(other=1 - PEOPLE["y"]), method="regenie", loco=loco)
    (tmp_path / "step_pred.list").write_text(f"asthma {loco}\n")
    with pytest.warns(UserWarning, match="predicts 'asthma', not 'y'"):
        run(path, method="regenie", loco=loco)
