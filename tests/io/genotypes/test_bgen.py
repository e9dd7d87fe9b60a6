import numpy as np
from bgen import BgenWriter

import pyspacrt as ps
from tests.support.list_files import IDS, G, N, Y, scan


def test_a_bgen_answers_to_both_of_its_ids(tmp_path):
    with BgenWriter(tmp_path / "g.bgen", N, samples=IDS) as writer:
        for k, rsid in enumerate(["rs1", ".", "rs3", "rs4"]):
            writer.add_variant(f"v{k + 1}", rsid, "1", k + 1, ["A", "C"], np.eye(3)[G[:, k]])
    assert list(scan(tmp_path / "g.bgen", variants=["v1", "v2", "rs3"])["id"]) == ["rs1", "v2", "rs3"]
    sets = ps.run_set_tests(tmp_path / "g.bgen", Y, family="gaussian", sets={"s": ["v1", "rs1", "rs3"]}, max_maf=0.5)
    assert set(sets["n_variants"]) == {2}
