"""For each route to a p-value, data in which a few cells or carriers decide the tests, and many p-values are small."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import pyspacrt as ps
from validation.simulators.genotypes import polygenic, siblings, unrelated

Scan = Callable[..., pd.DataFrame]
"""Takes `tail` and, unless it is a meta-analysis, `alternative`."""
_PEOPLE = 12_000
"""Enough for a scan to summarise its non-carriers."""
_QUICKLY: dict[str, Any] = {"effect_size": "one_step", "firth_below": 0}


def sparse_screen(rng: np.random.Generator) -> Scan:
    """Genes with 3 to 1,500 counts, targets with 3 to 200 cells, and a fifth of the pairs with an effect."""
    n, genes, targets = 3000, 25, 12
    depth = rng.normal(0, 0.5, n)
    treated = rng.random((n, targets)) < np.geomspace(3, 200, targets) / n * np.exp(depth / 2)[:, None]
    effects = treated @ (rng.normal(0, 1.5, (targets, genes)) * (rng.random((targets, genes)) < 0.2))
    mean = np.geomspace(0.001, 0.5, genes) * np.exp(depth[:, None] + effects)
    return partial(ps.run_screen, rng.poisson(mean * rng.gamma(1, 1, mean.shape)), treated * 1, depth)


def batched_screen(rng: np.random.Generator, batches: int = 50, targets: int = 30) -> partial:
    """High MOI, with enough cells to be fitted from a sketch. Half of the targets keep to a few of the batches."""
    n, genes = 20_000, 12
    batch, z = rng.integers(batches, size=n), np.column_stack([rng.normal(size=(n, 2)), rng.exponential(size=n)])
    is_present = rng.random((batches, targets)) < np.where(np.arange(targets) % 2, 1, 0.3)
    load = np.exp(0.5 * z[:, :1] + z @ rng.normal(0, 0.08, (3, targets)))
    treated = rng.random((n, targets)) < rng.lognormal(-4.5, 0.8, targets) * load * is_present[batch]
    depth = np.exp(
        z @ (rng.normal(0, 0.1, (3, genes)) + np.c_[[0.2, 0.45, 0]]) + rng.normal(0, 0.3, (batches, genes))[batch]
    )
    effects = rng.normal(0, 0.5, (targets, genes)) * (rng.random((targets, genes)) < 0.3)
    mean = np.geomspace(0.003, 30, genes) * depth * np.exp(treated @ effects)
    covariates = pd.DataFrame(z).assign(batch=pd.Categorical(batch))
    return partial(ps.run_screen, rng.poisson(mean * rng.gamma(2, 0.5, mean.shape)), treated, covariates)


def shared_fits(rng: np.random.Generator) -> Scan:
    """Low MOI with gene_fit="once": 3,000 controls, targets with 10 to 300 cells, and half of the pairs changed."""
    genes, sizes = 15, [*np.geomspace(10, 300, 10).astype(int), 3000]
    label = np.repeat(np.arange(len(sizes)), sizes)
    depth = rng.normal(0, 0.5, label.size)
    effects = rng.normal(0, 1, (len(sizes), genes)) * (rng.random((len(sizes), genes)) < 0.5)
    effects[-1] = 0
    mean = np.geomspace(0.02, 3, genes) * np.exp(depth[:, None] + effects[label])
    counts = rng.poisson(mean * rng.gamma(2, 0.5, mean.shape))
    controls = [str(len(sizes) - 1)]
    return partial(ps.run_screen, counts, np.eye(len(sizes))[label], depth, control_targets=controls, gene_fit="once")


def barely_detected(rng: np.random.Generator) -> Scan:
    """As from Cell Ranger, or in a small group: means from 0.001, eight batches, and targets with 5 to 80 cells."""
    genes, sizes = 20, [*np.geomspace(5, 80, 12).astype(int), int(rng.choice([750, 3000]))]
    label = np.repeat(np.arange(len(sizes)), sizes)
    covariates = pd.DataFrame(
        {"depth": rng.normal(0, 0.35, label.size), "batch": rng.choice(list("abcdefgh"), label.size)}
    )
    effects = rng.normal(1.5, 1, (len(sizes), genes)) * (rng.random((len(sizes), genes)) < 0.3)
    effects[-1] = 0
    mean = np.geomspace(0.001, 0.15, genes) * np.exp(covariates[["depth"]].to_numpy() + effects[label])
    options: dict[str, Any] = {"control_targets": [str(len(sizes) - 1)], "gene_fit": "once"}
    return partial(ps.run_screen, rng.poisson(mean), np.eye(len(sizes))[label], covariates, **options)


def stray_cells(rng: np.random.Generator) -> Scan:
    """`shared_fits`, where one cell has 1,000 counts of each gene."""
    scan = shared_fits(rng)
    assert isinstance(scan, partial)
    counts = scan.args[0]
    counts[rng.integers(len(counts), size=counts.shape[1]), np.arange(counts.shape[1])] = 1000
    return scan


def small_cohort(rng: np.random.Generator) -> Scan:
    """Variants with 1 to 100 copies and 1% to 20% cases. A third are three times as common among the cases."""
    n = 4000
    z = np.c_[rng.normal(size=(n, 2)), rng.integers(2, size=n)]
    y = rng.binomial(1, expit(rng.uniform(-5, -2) + z @ [0.8, 0.2, 0.4]))
    bands = ("singleton", "very rare", "rare")
    genotypes = sparse.hstack([unrelated(rng, band, 35, 1.0 + extra * y) for band in bands for extra in (0, 0, 2)])
    return partial(ps.run_gwas, genotypes, y, z)


class Cohort:
    """Four ancestry groups with 85%, 7%, 5% and 3% of the people, which three of six covariates mark."""

    def __init__(self, rng: np.random.Generator, n: int = _PEOPLE) -> None:
        self._rng = rng
        self._group = rng.choice(4, n, p=[0.85, 0.07, 0.05, 0.03])
        self.covariates = rng.normal(size=(n, 6))
        self.covariates[:, 1] = rng.integers(2, size=n)
        self.covariates[:, 2:5] = 0.1 * self.covariates[:, 2:5] + (self._group[:, None] == np.arange(1, 4))
        self.predictor = self.covariates @ rng.normal([0.6, 0, 0, 0, 0, 0], 0.3)

    def genotypes(self, score: np.ndarray, count: int = 90, run: int = 1) -> sparse.csc_array:
        """1 to 1,500 carriers. A third of the variants are confined to a small group, and a third are dosages with
        missing calls. In two thirds, the carriers lean towards a high or a low `score`; `run` in a row lean alike."""
        rng, n = self._rng, score.size
        standard = (score - score.mean()) / score.std()
        columns = np.zeros((count, n))
        leans = np.repeat(rng.choice([0, 0, 1, 1, 1, -1], count), run)
        for k, (column, lean) in enumerate(zip(columns, leans, strict=False)):
            pool = np.flatnonzero(self._group == rng.integers(1, 4)) if k % 3 == 0 else np.arange(n)
            size = min(int(np.exp(rng.uniform(0, np.log(1500 / run**2)))), pool.size // 2)
            # This tilt gives a z of about 3, whatever the number of carriers.
            weights = np.maximum(1 + lean * 3.5 / np.sqrt(size * run) * standard[pool], 0.02)
            carriers = rng.choice(pool, size, replace=False, p=weights / weights.sum())
            column[carriers] = 1 + (rng.random(size) < size / (2 * pool.size))
            if k % 3 == 1:
                column[carriers] *= rng.uniform(0.6, 1, size)
                others = rng.choice(np.flatnonzero(column == 0), 200, replace=False)
                column[others] = np.append(rng.uniform(0, 0.05, 180), np.full(20, np.nan))
        return sparse.csc_array(columns.T)

    def scan(self, y: Any, score: np.ndarray | None = None, **options: Any) -> Scan:
        genotypes = self.genotypes(y if score is None else score)
        return partial(ps.run_gwas, genotypes, y, self.covariates, **_QUICKLY, **options)

    def cases(self, log_odds: float) -> np.ndarray:
        return self._rng.binomial(1, expit(log_odds + self.predictor))


def binary(rng: np.random.Generator) -> Scan:
    cohort = Cohort(rng)
    return cohort.scan(cohort.cases(rng.uniform(-5, -2)))


def fifty_cases(rng: np.random.Generator) -> Scan:
    cohort = Cohort(rng)
    risk = np.exp(cohort.predictor)
    return cohort.scan(np.bincount(rng.choice(_PEOPLE, 50, replace=False, p=risk / risk.sum()), minlength=_PEOPLE))


def gaussian(rng: np.random.Generator) -> Scan:
    """Errors from nearly normal to log-normal, whose spread depends on a covariate."""
    cohort = Cohort(rng)
    errors = rng.lognormal(0, rng.uniform(0.1, 1), _PEOPLE)
    errors = (errors - errors.mean()) / errors.std()
    return cohort.scan(cohort.predictor + errors * (1 + cohort.covariates[:, 1] / 2), errors, family="gaussian")


def counts(rng: np.random.Generator) -> Scan:
    """Poisson or negative binomial, on the fitted law."""
    cohort = Cohort(rng)
    family, extra = ("poisson", 1.0) if rng.random() < 0.5 else ("negative_binomial", rng.gamma(1, 1, _PEOPLE))
    mean = np.exp(rng.uniform(-3, 0) + cohort.predictor)
    y = rng.poisson(mean * extra)
    return cohort.scan(y, (y - mean) / (1 + mean), family=family)


def survival(rng: np.random.Generator) -> Scan:
    cohort = Cohort(rng)
    failure = rng.exponential(np.exp(rng.uniform(1.5, 4) - cohort.predictor))
    censoring = rng.uniform(0, 2, _PEOPLE)
    outcome = pd.DataFrame({"time": np.minimum(failure, censoring).round(3), "event": (failure < censoring) * 1})
    return cohort.scan(outcome, outcome["event"].to_numpy(), method="spacox", time="time")


def mixed_model(rng: np.random.Generator) -> Scan:
    cohort = Cohort(rng)
    background, grm = polygenic(rng, _PEOPLE, 4)
    return cohort.scan(rng.binomial(1, expit(-3.5 + cohort.predictor + background)), method="saige", grm=grm)


def spagrm(rng: np.random.Generator) -> Scan:
    """Sibships of four. Of many variants, those whose carriers have the most extreme residuals are kept."""
    n = 2000
    background, grm = polygenic(rng, n, 4)
    residuals = rng.lognormal(background / 3, 0.7)
    residuals -= residuals.mean()
    columns = []
    for band in ("very rare", "rare"):
        drawn = siblings(rng, band, 1500, n, 4)
        z = residuals @ drawn / np.sqrt(drawn.sum(axis=0) + 1e-9)
        columns.append(drawn[:, np.r_[:10, np.argsort(z)[-15:], np.argsort(z)[:5]]])
    options: dict[str, Any] = {"method": "spagrm", "residuals": True, "grm": grm}
    return partial(ps.run_gwas, sparse.hstack(columns), residuals, **options, **_QUICKLY)


def burden(rng: np.random.Generator) -> Scan:
    cohort = Cohort(rng)
    y, ids = cohort.cases(rng.uniform(-5, -2)), np.arange(360)
    sets = pd.DataFrame({"set": (ids // 4).astype(str), "id": ids.astype(str)})
    genotypes = cohort.genotypes(y, ids.size, 4)

    def scan(alternative: str, **options: Any) -> pd.DataFrame:
        """Set tests are two-sided."""
        return ps.run_set_tests(genotypes, y, cohort.covariates, sets, tests=["burden"], max_maf=0.5, **options)

    return scan


def meta_analysis(rng: np.random.Generator) -> Scan:
    """Three studies of unlike sizes and shares of cases."""
    cohort = Cohort(rng)
    study = rng.choice(3, _PEOPLE, p=[0.2, 0.3, 0.5])
    y = rng.binomial(1, expit(np.array([-2, -3.5, -4.5])[study] + cohort.predictor))
    genotypes = sparse.csr_array(cohort.genotypes(y, 150))
    runs = [
        ps.run_gwas(genotypes[rows], y[rows], cohort.covariates[rows], threads=1, **_QUICKLY)
        for rows in (np.flatnonzero(study == k) for k in range(3))
    ]
    runs = [run.assign(chromosome="1", effect_allele="G", other_allele="A") for run in runs]

    def scan(alternative: str, **options: Any) -> pd.DataFrame:
        """So is a meta-analysis of variants."""
        return ps.meta_analyze(runs, **options)

    return scan


SOURCES: dict[str, Callable[[np.random.Generator], Scan]] = {
    source.__name__: source
    for source in (
        *(sparse_screen, small_cohort, shared_fits, binary, fifty_cases, gaussian, counts, survival),
        *(mixed_model, spagrm, burden, meta_analysis, batched_screen, barely_detected, stray_cells),
    )
}
