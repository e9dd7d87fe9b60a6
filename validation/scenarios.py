"""For each genetics method, data with the structure that it exists for.

A scenario takes a generator, a number of variants, the first variant's effect, and a folder for files. It gives
`run_gwas`'s arguments for the method and for a naive test.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

Arguments = dict[str, Any]
Scenario = Callable[[np.random.Generator, int, float, Path], tuple[Arguments, Arguments]]
N = 4000


def _genotypes(rng: np.random.Generator, frequency: Any, count: int, n: int = N) -> np.ndarray:
    return sum((rng.random((count, n), dtype=np.float32) < frequency).view(np.int8) for _ in range(2)).T  # type: ignore[union-attr]


def sibships(rng: np.random.Generator, count: int, n: int = N, size: int = 10) -> tuple[np.ndarray, np.ndarray, Any]:
    """Siblings' genotypes, a polygenic effect of variance 1, and their GRM."""
    family = np.arange(n) // size
    parents = rng.random((2, 2, count, n // size), dtype=np.float32) < rng.uniform(0.05, 0.5, (count, 1))
    genotypes = sum(
        np.where(rng.integers(2, size=(count, n), dtype=bool), own[0][:, family], own[1][:, family]).view(np.int8)
        for own in parents
    )
    effect = (rng.normal(size=n // size)[family] + rng.normal(size=n)) / np.sqrt(2)
    return (
        np.transpose(genotypes),
        effect,
        sparse.kron(sparse.eye_array(n // size), (np.eye(size) + 1) / 2, format="csc"),
    )


def _follow_up(rng: np.random.Generator, predictor: np.ndarray) -> pd.DataFrame:
    failure, censoring = rng.exponential(np.exp(-predictor)), rng.uniform(0, 2, predictor.size)
    return pd.DataFrame({"time": np.minimum(failure, censoring).round(3), "event": (failure < censoring) * 1})


def fastspa(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """2% cases and rare variants, against the normal score test."""
    g, z = _genotypes(rng, rng.uniform(0.005, 0.02, (count, 1)), count), rng.normal(size=N)
    own = {"genotypes": g, "phenotypes": rng.binomial(1, expit(-4 + z / 2 + 3 * effect * g[:, 0])), "covariates": z}
    return own, own | {"tail": "normal"}


def spage(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Every variant has a main effect, against a test of the product that leaves the main effect out."""
    g, exposed, z = _genotypes(rng, 0.2, count), rng.binomial(1, 0.5, N), rng.normal(size=N)
    main = (g - 0.4) @ rng.choice([-0.3, 0.3], count)
    own = {
        "phenotypes": rng.binomial(1, expit(-2.5 + z / 2 + 0.3 * exposed + main + 1.5 * effect * g[:, 0] * exposed)),
        "covariates": np.c_[z, exposed],
    }
    return own | {"genotypes": g, "environment": exposed}, own | {"genotypes": g * exposed[:, None]}


def _admixed(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    ancestry = rng.beta(0.5, 0.5, N).astype(np.float32)
    ends = rng.uniform(0.02, 0.3, (2, count, 1)).astype(np.float32)
    return _genotypes(rng, ends.min(axis=0) + np.ptp(ends, axis=0) * ancestry, count), ancestry


def regenie(rng: np.random.Generator, count: int, effect: float, folder: Path) -> tuple[Arguments, Arguments]:
    """Ancestry and a polygenic score that only the LOCO prediction holds, against leaving it out."""
    g, ancestry = _admixed(rng, count)
    prediction = 1.5 * ancestry + rng.normal(0, 0.5, N)
    (folder / "trait.loco").write_text(
        "FID_IID " + " ".join(f"0_{k}" for k in range(N)) + "\n0 " + " ".join(map(str, prediction))
    )
    own = {"genotypes": g, "phenotypes": rng.binomial(1, expit(-3.5 + prediction + effect * g[:, 0]))}
    return own | {"loco": folder / "trait.loco"}, own


def spamix(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Admixture that sets both the allele frequency and the trait's spread, against a model with one spread."""
    g, ancestry = _admixed(rng, count)
    y = ancestry + rng.normal(size=N) * np.exp(2 * ancestry - 1) + effect * g[:, 0]
    own = {"genotypes": g, "phenotypes": y, "covariates": pd.DataFrame({"PC1": ancestry}), "family": "gaussian"}
    return own, own


def spacox(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """98% censoring and rare variants, against the normal tail."""
    g, z = _genotypes(rng, rng.uniform(0.005, 0.02, (count, 1)), count), rng.normal(size=N)
    own = {
        "genotypes": g,
        "phenotypes": _follow_up(rng, -4 + z / 2 + 3 * effect * g[:, 0]),
        "covariates": z,
        "time": "time",
    }
    return own, own | {"method": "spacox", "tail": "normal"}


def spare(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Recurrent events with a frailty, against a Poisson model of their number."""
    g, z = _genotypes(rng, rng.uniform(0.01, 0.2, (count, 1)), count), rng.normal(size=N)
    events = rng.poisson(rng.gamma(0.5, 2, N) * np.exp(-1 + z / 2 + 1.5 * effect * g[:, 0]))
    person = np.repeat(np.arange(N), events + 1)
    is_last = np.diff(person, append=N) > 0
    times = np.where(is_last, 1, rng.random(person.size))
    stop = times[np.lexsort((times, person))]
    rows = pd.DataFrame(
        {"start": np.where(np.roll(is_last, 1), 0, np.roll(stop, 1)), "time": stop, "event": ~is_last, "z": z[person]},
        index=person,
    )
    naive = {"genotypes": g, "phenotypes": events, "covariates": z, "family": "poisson"}
    return {"genotypes": g, "phenotypes": rows, "covariates": ["z"], "start": "start", "time": "time"}, naive


def trajgwas(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Four visits each, against treating the visits and their squared residuals as independent."""
    g = _genotypes(rng, rng.uniform(0.02, 0.2, (count, 1)), count, N // 2)
    person = np.arange(2 * N) // 4
    z, causal = rng.normal(size=2 * N), effect * g[person, 0]
    y = (
        z
        + rng.normal(size=N // 2)[person]
        + causal
        + rng.normal(size=2 * N) * np.exp(z / 4 + causal / 2 + rng.normal(0, 0.2, N // 2)[person])
    )
    naive = {"genotypes": g[person], "phenotypes": np.c_[y, (y - z) ** 2], "covariates": z, "family": "gaussian"}
    return {"genotypes": g, "phenotypes": pd.DataFrame({"y": y, "z": z}, index=person), "covariates": ["z"]}, naive


def saige(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Families of ten siblings, against a logistic model of unrelated people."""
    (g, polygenic, grm), z = sibships(rng, count), rng.normal(size=N)
    own = {
        "genotypes": g,
        "phenotypes": rng.binomial(1, expit(-2.5 + z / 2 + 1.2 * polygenic + effect * g[:, 0])),
        "covariates": z,
    }
    return own | {"grm": grm}, own


def saige_qtl(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Ten cells from each of 1,000 donors, against treating the cells as independent."""
    g = _genotypes(rng, rng.uniform(0.1, 0.5, (count, 1)), count, 1000)
    donor = np.arange(10_000) // 10
    depth = rng.normal(0, 0.4, donor.size)
    y = rng.poisson(np.exp(-1 + depth + (rng.normal(0, 0.5, 1000) + effect * g[:, 0])[donor]))
    naive = {"genotypes": g[donor], "phenotypes": y, "offset": depth, "family": "poisson"}
    return {"genotypes": g, "phenotypes": pd.DataFrame({"y": y, "depth": depth}, index=donor), "offset": "depth"}, naive


def gate(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Siblings with a shared frailty and 85% censoring, against spacox."""
    (g, polygenic, grm), z = sibships(rng, count), rng.normal(size=N)
    own = {
        "genotypes": g,
        "phenotypes": _follow_up(rng, -2.2 + z / 2 + polygenic + effect * g[:, 0]),
        "covariates": z,
        "time": "time",
    }
    return own | {"grm": grm}, own | {"method": "spacox"}


def polmm(rng: np.random.Generator, count: int, effect: float, _: Path) -> tuple[Arguments, Arguments]:
    """Siblings with four unbalanced levels, against the model without relatives."""
    (g, polygenic, grm), z = sibships(rng, count), rng.normal(size=N)
    levels = np.digitize(z / 2 + polygenic + effect * g[:, 0] + rng.logistic(size=N), [1.5, 3, 4.5])
    own = {"genotypes": g, "phenotypes": levels, "covariates": z}
    return own | {"grm": grm}, own | {"method": "polmm"}


SCENARIOS: dict[str, Scenario] = {
    "fastspa": fastspa,
    "spage": spage,
    "regenie": regenie,
    "spacox": spacox,
    "spare": spare,
    "spamix": spamix,
    "trajgwas": trajgwas,
    "saige": saige,
    "fastgwa_glmm": saige,
    "saige_qtl": saige_qtl,
    "gate": gate,
    "polmm": polmm,
}
