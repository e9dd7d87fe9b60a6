"""The meta-analysis of sets of variants: its level with 1% cases, and its agreement with the pooled analysis.

A level of 1e-4 takes hundreds of thousands of null sets. So only those that a plain screen finds unusual are run, and
the others count as not rejected. The study checks that the screen is wide enough.
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

import pyspacrt as ps
from pyspacrt.options.sets import SET_TESTS
from validation.harness import Study, binomial_band
from validation.simulators.consortium import (
    VARIANTS_A_SET,
    Consortium,
    consortium,
    rare_sets,
    saved_scores,
    set_tests,
    with_effects,
)

LEVEL = 1e-4
_SCREENED = 25 * LEVEL
"""The share of the sets that each of the screen's statistics passes."""


class Design(NamedTuple):
    cohorts: int
    most_copies: int
    linkage: float
    trait: str = "case"


def _meta(runs: list[Path], **options: Any) -> pd.DataFrame:
    return ps.meta_analyze(runs, tests=SET_TESTS, threads=1, progress=False, **options)


def _by_test(results: pd.DataFrame, column: str = "neg_log_10_p_value") -> pd.DataFrame:
    return results.assign(set=results["set"].astype(int)).pivot(index="set", columns="test", values=column)


def _screen_ranks(genotypes: sparse.csc_array, data: Consortium) -> np.ndarray:
    """Each set's best rank by three statistics of its case carriers: all of them, one variant's, and SKAT's."""
    observed, expected = (
        values.reshape(-1, VARIANTS_A_SET) for values in np.array([data.people["case"], data.risk]) @ genotypes
    )
    is_rare = np.diff(genotypes.indptr).reshape(observed.shape) <= 10
    observed, expected = (
        np.column_stack([own * ~is_rare, (own * is_rare).sum(axis=1)]) for own in (observed, expected)
    )

    def deviance(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean)

    squares = np.sum((observed - expected) ** 2 - expected, axis=1)
    statistics = [
        deviance(observed.sum(axis=1), expected.sum(axis=1)),
        deviance(observed, expected).max(axis=1),
        squares / np.sqrt(np.sum(2 * expected**2 + expected, axis=1)),
    ]
    return stats.rankdata(-np.array(statistics), axis=1).min(axis=0)


def _null_sets(design: Design, n_sets: int, seed: int) -> pd.DataFrame:
    """For one draw of the cohorts: a row for each test, with its rejections."""
    rng = np.random.default_rng([41, *design[:2], seed])
    data = consortium(rng, 20_000 if design.cohorts == 2 else 60_000, design.cohorts)
    genotypes = rare_sets(rng, data.people, n_sets, design.most_copies, design.linkage)
    ranks = _screen_ranks(genotypes, data)
    passed = np.flatnonzero(ranks <= _SCREENED * n_sets)
    variants = (passed[:, None] * VARIANTS_A_SET + np.arange(VARIANTS_A_SET)).ravel()
    with tempfile.TemporaryDirectory() as folder:
        runs = saved_scores(Path(folder), genotypes[:, variants], data.people, "case")
        is_rejected = _by_test(_meta(runs), "p_value") < LEVEL
        by_normal = _by_test(_meta(runs, tail="normal"), "p_value") < LEVEL
    is_marginal = ranks[passed][is_rejected.index] > _SCREENED * n_sets / 2
    counts = {"rejected": is_rejected.sum(), "normal": by_normal.sum(), "marginal": is_rejected[is_marginal].sum()}
    return pd.DataFrame(counts).reset_index().assign(**design._asdict(), sets=n_sets)


def _against_pooled(design: Design, n_sets: int) -> pd.DataFrame:
    """A row for each test, on sets of which two thirds have effects."""
    rng = np.random.default_rng([42, *design[:2]])
    people = consortium(rng, 20_000 if design.cohorts == 2 else 60_000, design.cohorts).people
    outcome = people[design.trait]
    is_affected = outcome > outcome.quantile(0.97) if design.trait == "level" else outcome == 1
    genotypes = with_effects(rng, rare_sets(rng, people, n_sets, design.most_copies, design.linkage), is_affected)
    pooled = set_tests(genotypes, people, design.trait)
    with tempfile.TemporaryDirectory() as folder:
        meta = _meta(saved_scores(Path(folder), genotypes, people, design.trait))
    separate = [set_tests(genotypes, own, design.trait) for _, own in people.groupby("cohort")]
    by_fisher = ps.meta_analyze(separate, progress=False).set_index("set")["p_value"]

    ours, theirs = _by_test(meta), _by_test(pooled)
    is_small = (theirs > 2) & (theirs < 8)
    is_hit = theirs["burden"] > 4
    columns = {
        "correlation": ours.corrwith(theirs),
        "p_over_pooled": 10 ** (theirs - ours)[is_small].median(),
        "beta_over_pooled": (_by_test(meta, "beta") / _by_test(pooled, "beta"))[is_hit].median(),
        "power": (ours > 4).mean(),
        "pooled_power": (theirs > 4).mean(),
        "fisher_power": pd.Series({"cauchy": np.mean(by_fisher < LEVEL)}),
    }
    return pd.DataFrame(columns).rename_axis("test").reset_index().assign(**design._asdict())


def run(study: Study) -> None:
    designs = [Design(2, 10, 0), Design(2, 200, 0.5), Design(20, 30, 0), Design(20, 200, 0.5)]
    designs = designs[1:2] if study.quick else designs
    tasks = [(design, study.size(100_000, 20_000), seed) for design in designs for seed in range(study.size(3, 1))]
    keys = list(Design._fields)
    null = pd.concat(study.in_parallel(_null_sets, tasks)).groupby([*keys, "test"], as_index=False).sum()
    rates = null.assign(**{name: null[name] / null["sets"] / LEVEL for name in ("rejected", "normal")})
    study.show("Type I error over the level 1e-4; the normal tail's is a lower bound", rates)
    _, by_chance = binomial_band(null["sets"].iloc[0], 1.1 * LEVEL, len(null))
    study.check("largest type I error over the level", rates["rejected"].max(), high=by_chance / LEVEL)
    study.check("the same for the normal tail, at least", rates["normal"].min(), low=by_chance / LEVEL)
    marginal = null["marginal"].sum() / max(null["rejected"].sum(), 1)
    study.check("share of the rejections in the outer half of the screen", marginal, high=0.1)

    designs += [] if study.quick else [Design(2, 100, 0.3, "level"), Design(2, 100, 0.3, "event")]
    agreement = pd.concat(study.in_parallel(_against_pooled, [(design, study.size(300, 60)) for design in designs]))
    study.show("Against the pooled analysis; power is at 1e-4", agreement)
    study.check("least correlation of -log10 p with the pooled analysis", agreement["correlation"].min(), low=0.98)
    study.check("largest loss of power", (agreement["pooled_power"] - agreement["power"]).max(), high=0.05)
    if not study.quick:  # With two cohorts, Fisher's method loses little.
        of_many = agreement[agreement["cohorts"] > 2]
        gain = (of_many["power"] - of_many["fisher_power"]).mean()
        study.check("gain in power over Fisher's method, with 20 cohorts", gain, low=0.02)
    study.rows(pd.concat([rates, agreement]))
