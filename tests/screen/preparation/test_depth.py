import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.io import counts
from pyspacrt.io.counts import cellranger


@pytest.mark.slow
@pytest.mark.parametrize(("level", "fold"), [(5, 1 / 6), (1, 60)])
def test_a_gene_that_dominates_all_cells_or_one_targets_does_not_move_the_depth(cli, tmp_path, level, fold):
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
    assert table["fold_change"].iloc[0] == pytest.approx(fold, rel=0.2) and table["significant"].sum() <= 2
    assert "cells' UMIs: G0." in run("--max-gene-share", 0.05)[0]
    said, unguarded = run("--max-gene-share", 1)
    assert "Left out" not in said and unguarded["significant"].sum() > 10
    pd.testing.assert_frame_equal(run("--formula", "~ log(response_n_umis) + log(response_n_nonzero)")[1], unguarded)


def programme(rng, treated, share, n_genes=120):
    """The first `share` of the genes, which are the most abundant, fall to a half in the treated cells."""
    means = np.sort(rng.lognormal(1, 1, n_genes))[::-1] * rng.lognormal(0, 0.3, (treated.size, 1))
    means[np.ix_(treated, np.arange(n_genes) < share * n_genes)] /= 2
    return rng.poisson(means * rng.gamma(10, 0.1, means.shape))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No label marks")
@pytest.mark.parametrize("moi", ["low", "high"])
def test_a_programme_of_abundant_genes_leaves_the_others_alone(moi):
    rng = np.random.default_rng(1)
    if moi == "low":
        calls = pd.get_dummies(rng.choice(["A", "B", "NT"], 3000, p=[0.2, 0.2, 0.6]))
    else:  # B's cells mostly have A too, and must not be corrected twice.
        calls = pd.DataFrame(rng.random((3000, 30)) < 0.1, columns=["A", "B", *map(str, range(28))])
        calls["B"] |= calls["A"] & (rng.random(3000) < 0.7)
    counts = programme(rng, calls["A"].to_numpy(), 0.25)

    def folds(**options):
        table = ps.analyze_screen(counts, assignments=calls, moi=moi, calibration_pairs=0, **options).results
        return table[table["grna_target"] == "A"]

    table = folds(guide_load="none")
    assert table["fold_change"][:30].median() == pytest.approx(0.5, rel=0.03)
    assert (
        table["fold_change"][30:].median() == pytest.approx(1, abs=0.015) and (table["p_value"][30:] < 0.001).sum() <= 1
    )
    assert (folds(guide_load="none", as_in="0.2.0")["p_value"][30:] < 0.001).sum() > 30


def test_the_run_says_when_most_genes_may_have_changed_or_there_are_too_few():
    rng, labels = np.random.default_rng(2), pd.DataFrame({"target": ["A"] * 300 + ["NT"] * 700})
    counts = programme(rng, np.arange(1000) < 300, 0.55)
    with pytest.warns(UserWarning, match="'A' changed over a third"):
        ps.analyze_screen(counts, cells=labels, perturbation="target", calibration_pairs=0)
    with pytest.warns(UserWarning, match="'A' changed over a third"):
        ps.analyze_screen(counts, cells=labels, perturbation="target", calibration_pairs=0, control="complement")
    with pytest.warns(UserWarning, match="only 5 genes"):
        ps.analyze_screen(counts[:, :5], cells=labels, perturbation="target", calibration_pairs=0)
