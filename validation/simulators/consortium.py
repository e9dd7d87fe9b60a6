"""Cohorts that differ in size, case share and rare variants, for a meta-analysis of sets."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

import pyspacrt as ps

VARIANTS_A_SET = 15


class Consortium(NamedTuple):
    people: pd.DataFrame
    """With `cohort`, `age`, and the traits `case`, `level` (log-normal), and `event` with `time`."""
    risk: np.ndarray
    """Each one's probability of being a case."""


def consortium(rng: np.random.Generator, n: int, n_cohorts: int, case_share: float = 0.01) -> Consortium:
    """Sizes differ up to fourfold, and case shares up to sixfold."""
    sizes = np.linspace(1, 4, n_cohorts)
    cohort = np.sort(rng.choice(n_cohorts, n, p=sizes / sizes.sum()))
    age = rng.normal(size=n)
    odds = np.geomspace(6, 1, n_cohorts)[cohort] * np.exp(0.7 * age)
    risk = special.expit(np.log(case_share * odds / odds.mean()))
    onset = rng.exponential(1 / risk)
    follow_up = rng.uniform(0, 2, n)
    traits = {
        "case": 1 * (rng.random(n) < risk),
        "level": rng.lognormal(0, 0.8, n) + 0.3 * age + cohort % 3,
        "event": 1 * (onset < follow_up),
        "time": np.minimum(onset, follow_up),
    }
    return Consortium(pd.DataFrame({"cohort": [f"c{k:02}" for k in cohort], "age": age, **traits}), risk)


def rare_sets(
    rng: np.random.Generator, people: pd.DataFrame, n_sets: int, most_copies: float, linkage: float
) -> sparse.csc_array:
    """People x variants, set by set. A third of the variants are private to one cohort.

    A carrier is on the set's one shared haplotype with the chance `linkage`.
    """
    n = len(people)
    bounds = np.append(0, np.cumsum(people.groupby("cohort").size()))
    copies = np.exp(rng.uniform(0, np.log(most_copies), n_sets * VARIANTS_A_SET)).astype(int)
    variant = np.repeat(np.arange(copies.size), copies)
    home = np.searchsorted(bounds, rng.integers(n, size=copies.size), "right") - 1
    is_private = rng.random(copies.size) < 1 / 3
    first = np.where(is_private, bounds[home], 0)[variant]
    count = np.where(is_private, np.diff(bounds)[home], n)[variant]
    person = first + (rng.random(variant.size) * count).astype(int)
    if linkage:
        place = np.arange(variant.size) - np.repeat(np.cumsum(copies) - copies, copies)
        on_haplotype = rng.integers(n, size=(n_sets, copies.max()))[variant // VARIANTS_A_SET, place]
        person = np.where(rng.random(variant.size) < linkage, on_haplotype, person)
    return sparse.csc_array((np.ones(variant.size), person, np.append(0, np.cumsum(copies))), shape=(n, copies.size))


def with_effects(rng: np.random.Generator, genotypes: sparse.csc_array, is_affected: np.ndarray) -> sparse.csc_array:
    """In two sets of three, some carriers of some variants are replaced by affected samples."""
    n_sets = genotypes.shape[1] // VARIANTS_A_SET
    strength = np.repeat(rng.uniform(-0.08, 0.16, n_sets).clip(0), VARIANTS_A_SET)
    causal_share = np.repeat(rng.choice([0.2, 0.8], n_sets), VARIANTS_A_SET)
    chance = strength * (rng.random(strength.size) < causal_share) / np.sqrt(causal_share)
    planted = genotypes.copy()
    is_moved = rng.random(planted.nnz) < np.repeat(chance, np.diff(planted.indptr))
    planted.indices[is_moved] = rng.choice(np.flatnonzero(is_affected), is_moved.sum())
    return planted


def set_tests(genotypes: sparse.csc_array, people: pd.DataFrame, trait: str, **options: Any) -> pd.DataFrame:
    """Of these people's rows. Variants that none of them carries are not in their data."""
    own = sparse.csc_array(genotypes[people.index.to_numpy()])
    own.sum_duplicates()
    own.data = np.minimum(own.data, 2)
    present = np.flatnonzero(np.diff(own.indptr))
    models: dict[str, dict[str, Any]] = {
        "case": {"trait": "case"},
        "level": {"trait": "level", "family": "gaussian"},
        "event": {"event": "event", "time": "time", "method": "spacox"},
    }
    return ps.run_set_tests(
        own[:, present],
        people.reset_index(drop=True),
        ["age", "cohort"] if people["cohort"].nunique() > 1 else ["age"],
        pd.DataFrame({"set": present // VARIANTS_A_SET, "id": present}),
        variant_ids=present,
        threads=1,
        progress=False,
        **models[trait] | options,
    )


def saved_scores(folder: Path, genotypes: sparse.csc_array, people: pd.DataFrame, trait: str) -> list[Path]:
    """Run each cohort. Its own tests are the cheapest, since they do not change its scores."""
    options = {"save_scores": True, "tests": "burden", "tail": "normal", "effect_size": "one_step", "report": False}
    by_row = genotypes.tocsr()
    for cohort, own in people.groupby("cohort"):
        set_tests(by_row, own, trait, out=folder / str(cohort), **options)
    return [folder / cohort for cohort in people["cohort"].unique()]
