"""Set tests of rare variants with 1% cases, beside the plain chi-squared mixture, and effects that only a set shows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import pyspacrt as ps
from validation.against_r.set_tails import compare_with_resampling, real_rare_variants
from validation.harness import Skipped, Study, public_data
from validation.levels import TAIL_ERROR, judge_beside_naive, rejections
from validation.simulators.genotypes import rare_variants

_PEOPLE = 10_000


class _Scenario(NamedTuple):
    size: int
    copies: tuple[int, int] = (0, 0)
    """The range of a variant's copies. Without one, the sets are stretches of real genotypes."""
    linkage: float = 0.0
    """The chance that a copy is on a haplotype that its set shares."""
    sets: tuple[int, int] = (2500, 800)
    """To a data set: in a full run, and in a quick one."""
    missing: float = 0.0
    """The share of the calls that a fifth of the controls lack."""


_SCENARIOS = {
    "a handful of carriers": _Scenario(8, (2, 30)),
    "closely linked variants": _Scenario(8, (12, 150), 0.6),
    "many loosely linked variants": _Scenario(20, (12, 60), 0.3),
    "real linkage": _Scenario(10, sets=(500, 400)),
    "missing calls": _Scenario(40, (1, 14), sets=(100, 400), missing=0.5),
    "300 variants": _Scenario(300, (1, 30), 0.1, (25, 0)),
    "5,000 variants": _Scenario(5000, (1, 24), 0.0, (5, 0)),
}


def _null_data(scenario: _Scenario, rng: np.random.Generator, count: int) -> tuple[Any, Any, np.ndarray, pd.DataFrame]:
    """Genotypes, traits, a covariate and the sets. Real genotypes give few sets, so they get many traits."""
    if scenario.copies == (0, 0):
        genotypes = real_rare_variants()[:, : 50 * scenario.size]
        ids = np.arange(genotypes.shape[1])
        sets = pd.DataFrame({"set": (ids // scenario.size).astype(str), "id": ids.astype(str)})
        z = rng.normal(size=len(genotypes))
        return genotypes, rng.binomial(1, expit(-4 + z / 2)[:, None], (z.size, count // 50)), z, sets
    people = 3000 if scenario.missing else _PEOPLE
    genotypes, sets = rare_variants(rng, people, count, *scenario[:3])
    z = rng.normal(size=people)
    y = rng.binomial(1, expit((-1 if scenario.missing else -4.7) + z / 2))
    if scenario.missing:
        genotypes = genotypes.astype(np.float32).toarray()
        poor = np.flatnonzero(y == 0)[::5]
        genotypes[poor] = np.where(rng.random(genotypes[poor].shape) < scenario.missing, np.nan, genotypes[poor])
    return genotypes, y, z, sets


def _null(name: str, number: int, count: int) -> list[dict[str, Any]]:
    data = _null_data(_SCENARIOS[name], np.random.default_rng([19, list(_SCENARIOS).index(name), number]), count)
    rows = []
    for is_naive in (False, True) if number < 2 and _SCENARIOS[name].size < 40 else (False,):
        plain: dict[str, Any] = {"tail": "normal", "collapse_mac": 0, "tests": ["skat"]} if is_naive else {}
        table = ps.run_set_tests(*data, threads=1, effect_size="one_step", **plain)
        for test, p_values in table.groupby("test", sort=False, observed=True)["p_value"]:
            counts = rejections(p_values) | {"under 0.1": (p_values < 0.1).sum(), "failed": p_values.isna().sum()}
            rows.append({"test": "plain SKAT" if is_naive else test, "is_naive": is_naive, "scenario": name, **counts})
    return rows


def _judge_nulls(study: Study) -> None:
    counts = {name: study.size(*scenario.sets) for name, scenario in _SCENARIOS.items()}
    try:
        public_data("1000genomes")
    except Skipped as reason:
        study.skip("the null sets with real linkage", reason)
        counts["real linkage"] = 0
    names = [name for name in study.options["scenario"] or counts if counts[name]]
    tasks = [(name, k, counts[name]) for name in names for k in range(study.size(20, 1))]
    table = pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows])
    totals = table[~table["is_naive"]].groupby(["test", "scenario"], sort=False)[["tests", "under 0.1"]].sum()
    # The largest sets are too few to be judged at 0.01.
    judge_beside_naive(study, table[table["scenario"].isin(totals[totals["tests"] >= 400].index.unique("scenario"))])
    study.show("Share of p-values under 0.1", (totals["under 0.1"] / totals["tests"]).unstack().reset_index())
    bounds = stats.binom.isf(0.05 / len(totals), totals["tests"], 0.1 * TAIL_ERROR)
    study.check("rejections at 0.1 over their upper bound, at worst", (totals["under 0.1"] / bounds).max(), high=1)
    study.check("tests without a p-value", table["failed"].sum(), high=0)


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
    _judge_nulls(study)
    compare_with_resampling(study)
    planted = pd.DataFrame([_planted(signs, k) for signs in (False, True) for k in range(study.size(50, 8))])
    power = planted.groupby("effects").mean()
    study.show("Share of planted sets found", power.reset_index())
    for effects, by_test in power.iterrows():
        gain = by_test["cauchy"] - by_test["any single variant"]
        study.check(f"effects {effects}: the combined test's power less the single variants'", gain, low=0.5)
