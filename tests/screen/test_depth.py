import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pyspacrt.io import counts
from pyspacrt.io.counts import cellranger


@pytest.mark.parametrize(("level", "fold"), [(5, 1 / 6), (1, 60)])
def test_a_gene_that_dominates_all_cells_or_one_targets_is_left_out_of_depth(cli, tmp_path, level, fold):
    rng, n = np.random.default_rng(0), 4000
    guide, depth = rng.choice(5, n, p=[0.04, 0.24, 0.24, 0.24, 0.24]), rng.lognormal(0, 0.3, n)
    genes = rng.poisson(depth[:, None] * rng.uniform(1, 8, 80))
    genes[:, 0] = rng.poisson(depth * rng.lognormal(level, 0.8, n) * np.where(guide == 0, fold, 1))
    features = [(f"G{k}", f"G{k}", counts.GENE) for k in range(80)] + [
        (f"g{k}", f"g{k}", counts.GUIDE) for k in range(5)
    ]
    matrix = sparse.csc_array(np.c_[genes, 30 * np.eye(5, dtype=int)[guide]])
    cellranger.write_run(tmp_path / "run", matrix, [f"c{k}" for k in range(n)], features)
    (tmp_path / "guides.csv").write_text(
        "grna_id,grna_target\ng0,enhancer\n" + "".join(f"g{k},NT\n" for k in range(1, 5))
    )

    def run(*options):
        files = tmp_path / "run", "--guides", tmp_path / "guides.csv", "--out", tmp_path / "out", "--overwrite"
        said = cli("screen", *files, "--moi", "low", "--calibration-pairs", 0, "--no-report", *options)
        return said, pd.read_csv(tmp_path / "out" / "results.tsv", sep="\t").query("grna_target == 'enhancer'")

    said, table = run()
    assert "cells' UMIs: G0." in said and table["fold_change"].iloc[0] == pytest.approx(fold, rel=0.2)
    assert table["significant"].sum() <= 2
    said, unguarded = run("--max-gene-share", 1)
    assert "Left out" not in said and unguarded["significant"].sum() > 10
    pd.testing.assert_frame_equal(run("--formula", "~ log(response_n_umis) + log(response_n_nonzero)")[1], unguarded)
