"""Set tests of rare variants with 1% cases, beside the plain chi-squared mixture, and effects that only a set shows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import pyspacrt as ps
from validation.harness import Study
from validation.levels import judge_beside_naive, rejections

_PEOPLE = 10_000
_SCENARIOS = {
    "a handful of carriers": (8, (2, 30), 0.0),
    "closely linked variants": (8, (12, 150), 0.6),
    "many loosely linked variants": (20, (12, 60), 0.3),
}
"""A set's size, the range of a variant's copies, and the chance that a copy is on a haplotype that its set shares."""


def rare_variants(
    rng: np.random.Generator, people: int, sets: int, size: int, copies: tuple[float, float], linkage: float = 0.0
) -> tuple[sparse.csc_array, pd.DataFrame]:
    """People x variants, and the table that puts each run of `size` variants in a set."""
    counts = np.exp(rng.uniform(np.log(copies[0]), np.log(copies[1]), sets * size)).astype(int)
    variant = np.repeat(np.arange(sets * size), counts)
    place_in_variant = np.arange(variant.size) - np.repeat(np.cumsum(counts) - counts, counts)
    haplotypes = rng.integers(people, size=(sets, counts.max()))
    is_linked = rng.random(variant.size) < linkage
    person = np.where(is_linked, haplotypes[variant // size, place_in_variant], rng.integers(people, size=variant.size))
    genotypes = sparse.csc_array((np.ones(variant.size), (person, variant)), shape=(people, sets * size))
    genotypes.data = np.minimum(genotypes.data, 2)
    ids = np.arange(sets * size)
    return genotypes, pd.DataFrame({"set": (ids // size).astype(str), "id": ids.astype(str)})


def _null(scenario: str, number: int, count: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([19, list(_SCENARIOS).index(scenario), number])
    genotypes, sets = rare_variants(rng, _PEOPLE, count, *_SCENARIOS[scenario])
    z = rng.normal(size=_PEOPLE)
    y = rng.binomial(1, expit(-4.7 + z / 2))
    rows = []
    for is_naive in (False, True) if number < 2 else (False,):
        plain: dict[str, Any] = {"tail": "normal", "collapse_mac": 0, "tests": ["skat"]} if is_naive else {}
        table = ps.run_set_tests(genotypes, y, z, sets, threads=1, effect_size="one_step", **plain)
        for test, p_values in table.groupby("test", sort=False, observed=True)["p_value"]:
            name = "plain SKAT" if is_naive else test
            rows.append({"test": name, "is_naive": is_naive, "scenario": scenario, **rejections(p_values)})
    return rows


def _planted(has_both_signs: bool, number: int) -> dict[str, Any]:
    """Forty rare variants with modest effects. Single variants are judged at 5e-8, and the set at 2.5e-6."""
    rng = np.random.default_rng([20, has_both_signs, number])
    genotypes, sets = rare_variants(rng, _PEOPLE, 1, 40, (15, 60))
    if has_both_signs:
        y = rng.normal(size=_PEOPLE) + genotypes @ rng.choice([-0.3, 0.3], 40)
    else:
        y = rng.binomial(1, expit(-4.7 + genotypes @ np.ones(40)))
    options: dict[str, Any] = {"family": "gaussian" if has_both_signs else "binomial", "threads": 1}
    found = ps.run_set_tests(genotypes, y, None, sets, **options).set_index("test")["p_value"] < 2.5e-6
    singly = ps.run_gwas(genotypes, y, **options)["p_value"].min() < 5e-8
    return {"effects": "of both signs" if has_both_signs else "harmful", "any single variant": singly, **found}


def run(study: Study) -> None:
    tasks = [(scenario, k, study.size(2500, 800)) for scenario in _SCENARIOS for k in range(study.size(20, 1))]
    judge_beside_naive(study, pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows]))
    planted = pd.DataFrame([_planted(signs, k) for signs in (False, True) for k in range(study.size(50, 8))])
    power = planted.groupby("effects").mean()
    study.show("Share of planted sets found", power.reset_index())
    for effects, own in power.iterrows():
        gain = own["cauchy"] - own["any single variant"]
        study.check(f"effects {effects}: the combined test's power less the single variants'", gain, low=0.5)
