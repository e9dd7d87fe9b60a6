"""Analyses whose numbers release 0.2.0 gave, on data where each of its faults shows.

`0.2.0/numbers.npz` is made by running this file with that release on the path:

    git archive 8073173 pyspacrt | tar -x -C FOLDER && PYTHONPATH=FOLDER python -P tests/released/released_numbers.py

The data come from `RandomState`, whose streams NumPy never changes.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

import pyspacrt as ps

STORED = Path(__file__).parent / "0.2.0" / "numbers.npz"
PAIR_COLUMNS = ["p_value", "q_value", "fold_change", "se_fold_change"]
VARIANT_COLUMNS = ["p_value", "beta", "standard_error"]


def _cells(rng, guides_a_cell):
    """40 small batches, a gene without counts, one that is switched on, and a knockdown that some cells escape."""
    n, genes = 1500, 60
    targets = [*np.repeat(["G0", "T1", "T2", "T3"], 2), *["non-targeting"] * 4, "ctrl"]
    guides = pd.DataFrame({"grna_id": [f"g{k}" for k in range(13)], "grna_target": targets})
    has = np.zeros((n, 13), bool)
    for column in rng.randint(13, size=(guides_a_cell, n)):
        has[np.arange(n), column] = True
    has[:60, 8] = True
    mean = (
        rng.lognormal(0, 0.3, (n, 1)) * rng.lognormal(0.5, 1, genes) * rng.lognormal(0, 0.1, (13, genes))[has.argmax(1)]
    )
    mean[has[:, :2].any(axis=1) & (rng.rand(n) < 0.8), 0] *= 0.05
    mean[:, 1], mean[:, 2] = 0, 2 * has[:, 2]
    cells = pd.DataFrame({"batch": [f"b{k}" for k in rng.randint(40, size=n)]}, [f"c{k}" for k in range(n)])
    counts = pd.DataFrame(rng.poisson(mean), cells.index, [f"G{k}" for k in range(genes)])
    return counts, pd.DataFrame(40 * has, cells.index, guides["grna_id"]), guides, cells


def screen(guides_a_cell, seed=0, **options):
    counts, umis, guides, cells = _cells(np.random.RandomState(seed), guides_a_cell)
    study = ps.analyze_screen(counts, guide_counts=umis, guides=guides, cells=cells, calibration_pairs=0, **options)
    return study.results[PAIR_COLUMNS]


def matrices(**options):
    counts, umis, _, cells = _cells(np.random.RandomState(1), 1)
    return ps.run_screen(counts.iloc[:, :12], umis.iloc[:, :5] > 0, cells, **options)[PAIR_COLUMNS]


def _people(seed):
    """Sibships of four, with 12 covariates and a batch of 30 people."""
    rng, n = np.random.RandomState(seed), 600
    frequencies = np.geomspace(0.004, 0.4, 40)
    parents = rng.rand(n // 4, 2, 2, 40) < frequencies
    passed = rng.randint(2, size=(n, 2, 1, 40))
    genotypes = np.take_along_axis(parents.repeat(4, axis=0), passed, axis=2).sum(axis=(1, 2)).astype(float)
    z = pd.DataFrame(rng.randn(n, 12), columns=[f"PC{k + 1}" for k in range(12)]).assign(
        batch=1.0 * (np.arange(n) < 30)
    )
    liability = rng.randn(n // 4).repeat(4) + 0.3 * z["PC1"].to_numpy() + 0.4 * genotypes[:, -8]
    grm = sparse.block_diag([0.5 + 0.5 * np.eye(4)] * (n // 4), format="csc")
    return rng, genotypes, z, liability, grm


def _trait(kind, rng, z, liability):
    if kind == "binomial":
        return 1.0 * (liability + rng.logistic(size=len(z)) > 2) * (1 - z["batch"].to_numpy())
    if kind == "gaussian":
        return liability + rng.randn(len(z)) * (0.5 + z["PC2"].to_numpy() ** 2)
    return 1.0 * rng.negative_binomial(3, 3 / (3 + np.exp(0.3 * liability)))


def gwas(family, method="glm_rr", seed=2, **options):
    rng, genotypes, z, liability, grm = _people(seed)
    y = _trait(family, rng, z if method == "glm_rr" else z.assign(batch=0), liability)
    options |= {"grm": grm} if method in ("saige", "spagrm") else {}
    if method in ("spamix", "spagrm"):
        options |= {"residuals": True}
        y = y - y.mean()
    else:
        options |= {"family": family}
    genotypes[rng.rand(*genotypes.shape) < 0.02] = np.nan
    found = ps.run_gwas(genotypes, y, z, method=method, **options)
    return found[VARIANT_COLUMNS] if isinstance(found, pd.DataFrame) else found.results[VARIANT_COLUMNS]


def sets(family, **options):
    rng, genotypes, z, liability, _ = _people(3)
    genotypes[rng.rand(*genotypes.shape) < 0.1 * (z[["PC3"]].to_numpy() > 0)] = np.nan
    listed = {f"set{k}": range(k, 28, 3) for k in range(3)}
    y = _trait(family, rng, z.assign(batch=0), liability)
    return ps.run_set_tests(genotypes, y, z.iloc[:, :3], sets=listed, family=family, **options)[["p_value"]]


def meta_of_variants(family, **options):
    """Three studies in GWAS-SSF's columns, whose errors are up to 1.5 times what their counts imply."""
    studies = []
    for seed in range(10, 13):
        rng = np.random.RandomState(seed)
        frequency = rng.binomial(2000, np.geomspace(0.004, 0.4, 40)) / 2000
        information = 2000 * frequency * (1 - frequency) * (0.09 if family == "binomial" else 1)
        error, z = rng.uniform(1, 1.5, 40) / np.sqrt(information), rng.normal(1, 1.5, 40)
        table = {"chromosome": "1", "base_pair_location": np.arange(1, 41), "effect_allele": "A", "other_allele": "G"}
        table |= {"beta": z * error, "standard_error": error, "effect_allele_frequency": frequency}
        table |= {"p_value": 2 * ndtr(-np.abs(z)), "n": 1000} | ({"n_cases": 100} if family == "binomial" else {})
        studies.append(pd.DataFrame(table))
    return ps.meta_analyze(studies, **options)[[*VARIANT_COLUMNS, "heterogeneity_p_value"]]


def meta_of_screens(tail, **options):
    with tempfile.TemporaryDirectory() as folder:
        runs = [Path(folder, name) for name in "ab"]
        for seed, out in enumerate(runs):
            screen(1, seed, out=out, report=False, tail=tail, **options)
        found = ps.meta_analyze(runs, **options).sort_values(["response_id", "grna_target"])
        return found[["p_value", "q_value", "heterogeneity_p_value"]]


CASES = {
    "low MOI": partial(screen, 1),
    "high MOI": partial(screen, 3),
    "the other targets' load": partial(screen, 3, guide_load="others"),
    "matrices": matrices,
    **{family: partial(gwas, family) for family in ("binomial", "gaussian", "negative_binomial", "poisson")},
    "conditioned": partial(gwas, "gaussian", condition=["35"], coding="dominant"),
    **{method: partial(gwas, "gaussian", method) for method in ("spamix", "spagrm")},
    "saige": partial(gwas, "binomial", "saige"),
    **{f"sets, {family}": partial(sets, family) for family in ("binomial", "gaussian")},
    **{f"meta, {family}": partial(meta_of_variants, family) for family in ("binomial", "gaussian")},
    "meta of screens": meta_of_screens,
}


def numbers(name, **options):
    """A row for each test. The default tail has changed within its tolerance, so the plain saddlepoint is used."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return CASES[name](tail="saddlepoint", threads=1, **options).to_numpy(float)


if __name__ == "__main__":
    assert ps.__version__ == "0.2.0", ps.__version__
    np.savez_compressed(STORED, **{name: numbers(name) for name in CASES})
