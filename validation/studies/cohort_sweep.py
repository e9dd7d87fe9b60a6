"""Each genetics method's level and power, in cohorts that are composed at random."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from validation.harness import Study
from validation.levels import excess, over_the_level, rejections
from validation.simulators.random_cohorts import BANDS, PLANTED, Design, RandomCohort

FORMS: dict[str, dict[str, Any]] = {"default": {}, "published": {"published": True}}
_QUICKLY: dict[str, Any] = {"effect_size": "one_step", "firth_below": 0, "threads": 1}
_PLANTED_CHI_SQUARE = 30
_FEATURES = {
    "ascertained families": "is_ascertained",
    "a small group": "band == 'private'",
    "25 covariates for 120 people": "n == 120 and covariates == 25",
    "U-shaped variance": "is_u_shaped",
    "12 batches": "batches == 12",
    "gaps": "gaps > 0",
    "imputed dosages": "imputation_quality < 1",
}


def _mean_chi_square(tests: pd.DataFrame) -> float:
    return float(stats.chi2.isf(tests["p_value"].clip(1e-300), 1).mean())


def one_cohort(seed: int, number: int, count: int) -> list[dict[str, Any]]:
    """A row for each method, form and band. The planted variants of a second trait give the power."""
    rng = np.random.default_rng([seed, number])
    design = Design.drawn(rng, number)
    cohort = RandomCohort(design, rng)
    bands = [band for band in BANDS if band != "private" or design.small_group]
    genotypes = np.hstack([cohort.genotypes(band, count) for band in bands])
    causal = cohort.genotypes("planted", PLANTED)
    standard = np.nan_to_num((causal - np.nanmean(causal, axis=0)) / np.nanstd(causal, axis=0))
    null, planted = (
        cohort.phenotypes(),
        cohort.phenotypes(standard.sum(axis=1) * np.sqrt(_PLANTED_CHI_SQUARE / design.n)),
    )
    bystanders = cohort.genotypes("planted", count // 2)
    rows = []
    for method, options in cohort.methods().items():
        for form, changes in FORMS.items():
            arguments: dict[str, Any] = options | changes | _QUICKLY | {"trait": "y", "covariates": cohort.covariates}
            found = ps.run_gwas(genotypes, null, **arguments)
            with_effects = ps.run_gwas(np.hstack([causal, bystanders]), planted, **arguments)
            # Where a test is inflated on this trait, so is its power.
            power = _mean_chi_square(with_effects[:PLANTED]) / max(_mean_chi_square(with_effects[PLANTED:]), 1)
            for band, tests in found.groupby(np.repeat(bands, count), sort=False):
                tests = tests[tests["status"] == "ok"]
                described = {"cohort": number, **design._asdict(), "method": method, "form": form, "band": band}
                sizes = {"z2": _mean_chi_square(tests), "power": power}
                rows.append(described | rejections(tests["p_value"]) | sizes)
    return rows


def _cells(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each method's tests, by trait and band, and by each feature of the cohorts."""
    cells = {
        f"{method}, {trait}, {band}": part for (method, trait, band), part in table.groupby(["method", "trait", "band"])
    }
    for feature, condition in _FEATURES.items():
        cells |= {f"{method}, {feature}": part for method, part in table.query(condition).groupby("method")}
    return cells


def judge(study: Study, table: pd.DataFrame) -> None:
    if study.quick:
        # A cohort's variants share their frequency pattern, so one chance association moves them all. The bounds allow
        # for that by the spread between cohorts, which a cell of one or two cannot show. So the traits are pooled.
        table = table.assign(trait="any trait")
    default, published = (table[table["form"] == form] for form in FORMS)
    cells, theirs = _cells(default), _cells(published)
    for name, part in cells.items():
        study.check(f"{name}: rejections over their upper bound", excess(part, 3 * len(cells))[0], high=1)
    for (method, trait), part in default.query("band == 'common'").groupby(["method", "trait"]):
        study.check(
            f"{method}, {trait}, common: rejections at 0.01 over their lower bound",
            excess(part, 3 * len(cells))[1],
            low=1,
        )
    if not study.quick:
        failing = [name for name, part in theirs.items() if excess(part, 3 * len(cells))[0] > 1]
        study.note(f"As published, {len(failing)} of these {len(theirs)} checks fail: {'; '.join(failing)}.")
        study.check("checks that fail with the corrections off", len(failing), low=1)
    power = table.query("band == 'common'").pivot_table("power", ["method", "trait"], "form").reset_index()
    study.show("Mean chi-squared of planted variants, over that of null ones where that is over 1", power)
    for method, trait, ours, others in power.itertuples(index=False):
        study.check(
            f"{method}, {trait}: power over the published form's", ours / others, low=0.85 if study.quick else 0.95
        )


def run(study: Study) -> None:
    tasks = [(36, number, study.size(1000, 50)) for number in range(study.size(200, 40))]
    table = pd.DataFrame([row for rows in study.in_parallel(one_cohort, tasks) for row in rows])
    study.rows(table)
    study.show("Rejections over the level", over_the_level(table, ["method", "trait", "form"]))
    for feature, condition in _FEATURES.items():
        if len(chosen := table.query(condition)):
            study.show(f"The same with {feature}", over_the_level(chosen, ["form"]))
    judge(study, table)
