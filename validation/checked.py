"""The default tail against the exact one, where a few cells or carriers decide a test."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import pyspacrt as ps
from validation.genotypes import unrelated
from validation.harness import Study

TAILS = ("checked", "saddlepoint", "exact")
ALTERNATIVES = ("two-sided", "less", "greater")
LEVEL = 0.01


def _sparse_screen(rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
    """Genes with 3 to 1,500 counts, targets with 3 to 200 cells, and a fifth of the pairs with an effect."""
    n, genes, targets = 3000, 25, 12
    depth = rng.normal(0, 0.5, n)
    treated = rng.random((n, targets)) < np.geomspace(3, 200, targets) / n * np.exp(depth / 2)[:, None]
    effects = treated @ (rng.normal(0, 1.5, (targets, genes)) * (rng.random((targets, genes)) < 0.2))
    mean = np.geomspace(0.001, 0.5, genes) * np.exp(depth[:, None] + effects)
    counts = rng.poisson(mean * rng.gamma(1, 1, mean.shape))
    return ps.run_screen, {"counts": counts, "perturbations": treated * 1, "covariates": depth}


def _rare_variants(rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
    """Variants with 1 to 100 copies and 1% to 20% cases. A third are three times as common among the cases."""
    n = 4000
    z = np.c_[rng.normal(size=(n, 2)), rng.integers(2, size=n)]
    y = rng.binomial(1, expit(rng.uniform(-5, -2) + z @ [0.8, 0.2, 0.4]))
    bands = ("singleton", "very rare", "rare")
    genotypes = sparse.hstack([unrelated(rng, band, 35, 1.0 + extra * y) for band in bands for extra in (0, 0, 2)])
    return ps.run_gwas, {"genotypes": genotypes, "phenotypes": y, "covariates": z, "normal_below": 2}


SOURCES = {"sparse screen": _sparse_screen, "rare variants": _rare_variants}


def _compare(source: str, number: int) -> pd.DataFrame:
    scan, arguments = SOURCES[source](np.random.default_rng([12, list(SOURCES).index(source), number]))
    arguments |= {"alternative": ALTERNATIVES[max(number % 4 - 1, 0)], "threads": 1}
    # The exact tail visits every term, and so shares nothing with the default's quick route.
    no_shortcut = {"normal_below": 0} if "normal_below" in arguments else {}
    tables = {tail: scan(**arguments | (no_shortcut if tail == "exact" else {}), tail=tail) for tail in TAILS}
    logs = {tail: -np.log(10) * table["neg_log_10_p_value"] for tail, table in tables.items()}
    return pd.DataFrame({"source": source, "data_set": number, "used": tables["checked"]["tail"], **logs})


def run(study: Study) -> None:
    tasks = [(source, number) for source in SOURCES for number in range(study.size(120, 2))]
    table = pd.concat(study.in_parallel(_compare, tasks))
    study.rows(table[(table[list(TAILS)] < np.log(LEVEL)).any(axis=1)])
    rows = []
    for source, part in table.groupby("source", sort=False):
        for tail in TAILS[:2]:
            small = part[(part[[tail, "exact"]] < np.log(LEVEL)).any(axis=1)]
            factor = np.exp(np.abs(small[tail] - small["exact"]))
            within, worst = (np.abs(np.expm1(small[tail] - small["exact"])) <= 0.1).mean(), factor.max()
            rows.append({"source": source, "tail": tail, "small": len(small), "within_10%": within, "worst": worst})
            if tail == "checked":
                study.check(f"{source}: share of {len(small):,} small p-values within 10%", within, low=0.998)
                study.check(f"{source}: worst factor", worst, high=2)
            else:
                study.check(f"{source}: the same share without the check", within, high=0.99)
        study.note(f"{source}: {(part['used'] == 'exact').mean():.1%} of {len(part):,} tests took the exact tail.")
    study.show("P-values that either tail puts under 0.01", pd.DataFrame(rows))
