import numpy as np
import pytest

import pyspacrt as ps
from tests.support.cohort_files import IDS, RNG, N, assert_same, run, write_vcf


def test_haploid_dosages_have_one_scale_in_a_file(tmp_path):
    carrier, faint = np.arange(N) % 5 == 0, np.arange(N) % 7 / 16
    tables = []
    for scale in (1, 2):
        records = [("X", 0, [f"0:{scale * own}" for own in faint]), ("X", 1, [f"{c:d}:{scale * c}" for c in carrier])]
        tables.append(run(write_vcf(tmp_path / f"{scale}.vcf", records, fields="GT:DS")))
        assert np.allclose(tables[-1]["minor_allele_count"], [faint.sum(), carrier.sum()])
    assert_same(*tables)


def test_probabilities_alone_give_dosages(tmp_path):
    chances = RNG.multinomial(16, [0.6, 0.3, 0.1], N) / 16
    cells = [",".join(map(str, own)) for own in chances]
    table = run(write_vcf(tmp_path / "gp.vcf", [("1", 0, [".", *cells[1:]])], fields="GP"))
    expected = run(np.append(np.nan, chances[1:] @ [0, 1, 2]), sample_ids=IDS)
    assert_same(table[["p_value", "n", "info"]], expected[["p_value", "n", "info"]])
    with pytest.raises(ps.InputError, match="Phred"):
        run(write_vcf(tmp_path / "phred.vcf", [("1", 0, ["0,30,60"] * N)], fields="GP"))
