import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.io.samples.kinship import read_pair_tables
from pyspacrt.io.samples.sample_ids import SampleIndex
from tests.support.list_files import IDS, G, N, scan

KING = {
    ".kin": "FID ID1 ID2 N_SNP Z0 Phi HetHet IBS0 Kinship Error\nF p0 p1 9000 0.25 0.25 0.2 0.01 0.26 0\n",
    ".kin0": "FID1 ID1 FID2 ID2 N_SNP HetHet IBS0 Kinship\nF p0 G p2 9000 0.1 0.06 0.125\n",
    ".seg": "FID1 ID1 FID2 ID2 IBD1Seg IBD2Seg PropIBD InfType\nF p0 F p1 0.5 0.27 0.52 FS\nF p0 G p2 0.5 0 0.25 2nd\n",
}


@pytest.mark.parametrize("ending", KING)
def test_each_of_kings_files_gives_all_the_pairs(tmp_path, ending):
    for own, text in KING.items():
        (tmp_path / f"king{own}").write_text(text.replace(" ", "\t"))
    found = read_pair_tables(tmp_path / f"king{ending}", SampleIndex(IDS[:3])).matrix.toarray()
    np.testing.assert_allclose(found, [[1, 0.52, 0.25], [0.52, 1, 0], [0.25, 0, 1]])


def test_a_lone_kin0_is_enough_only_without_families(tmp_path):
    (file := tmp_path / "king.kin0").write_text(KING[".kin0"])
    with pytest.warns(UserWarning, match="no .kin beside it"):
        read_pair_tables(file, SampleIndex(IDS[:3], list("FFG")))
    with warnings.catch_warnings(action="error"):
        read_pair_tables(file, SampleIndex(IDS[:3], list("FHG")))
        file.write_text("#FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP\nF p0 G p2 9000 0.1 0.06 0.125\n")
        assert read_pair_tables(file, SampleIndex(IDS[:3], list("FFG"))).matrix[0, 2] == 0.25
    file.write_text(KING[".kin0"].replace("0.125", "1"))
    with pytest.raises(ps.InputError, match="halve them"):
        read_pair_tables(file, SampleIndex(IDS[:3]))


def test_kinships_given_as_a_grm():
    grm = sparse.block_diag([[[1, 0.5], [0.5, 1]]] * (N // 2)).tocsc()
    options = {"sample_ids": IDS, "method": "spagrm"}
    with pytest.warns(UserWarning, match="holds kinships"):
        pd.testing.assert_frame_equal(scan(G, grm=grm / 2, **options), scan(G, grm=grm, **options))
    with pytest.warns(UserWarning, match="off the diagonal are kinships"):
        scan(G, grm=(grm + sparse.eye_array(N)) / 2, **options)


def test_a_lone_kin_and_a_kinship_that_plink2_could_not_estimate(tmp_path):
    (tmp_path / "k.kin").write_text("FID\tID1\tID2\tN_SNP\tKinship\nf\tp0\tp1\t9\t0.25\n")
    with pytest.warns(UserWarning, match="no .kin0 beside it"):
        read_pair_tables(tmp_path / "k.kin", SampleIndex(IDS))
    (tmp_path / "p.kin0").write_text("#IID1\tIID2\tNSNP\tKINSHIP\np0\tp1\t9\t0.25\np0\tp2\t0\tnan\n")
    assert read_pair_tables(tmp_path / "p.kin0", SampleIndex(IDS)).matrix.sum() == N + 1
