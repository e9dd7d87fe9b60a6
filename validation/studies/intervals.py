"""Effects on quantitative traits: their intervals' coverage, and their use in fine-mapping and in meta-analysis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pyspacrt as ps
from validation.harness import Study, binomial_band
from validation.levels import judge_beside_naive, rejections
from validation.simulators.genotypes import polygenic, siblings, unrelated

FORMS: dict[str, dict[str, Any]] = {"pyspacrt": {}, "errors from p-values": {"as_in": "0.2.0"}}
SCENARIOS = ("no effect", "a strong QTL", "a skewed trait", "unequal variance", "siblings")
_PEOPLE = 400
_LINKED = 20


def _covered(scenario: str, number: int) -> list[dict[str, Any]]:
    """Whether beta +- 1.96 standard errors holds the true effect, and the error of beta in those units."""
    rng = np.random.default_rng([31, SCENARIOS.index(scenario), number])
    in_group = np.arange(_PEOPLE) < _PEOPLE // 4
    genotype, noise = rng.binomial(2, 0.3, _PEOPLE), rng.normal(size=_PEOPLE)
    options: dict[str, Any] = {}
    if scenario == "a skewed trait":
        noise = rng.lognormal(size=_PEOPLE) / 2
    elif scenario == "unequal variance":
        genotype, noise = rng.binomial(2, np.where(in_group, 0.4, 0.05)), noise * np.where(in_group, 2, 1)
    elif scenario == "siblings":
        inherited, grm = polygenic(rng, _PEOPLE, 4)
        genotype, noise = siblings(rng, "common", 1, _PEOPLE, 4)[:, 0], noise + inherited
        options = {"method": "saige", "grm": grm}
    effect = {"no effect": 0.0, "a strong QTL": 2.0}.get(scenario, 1.0)
    y = effect * genotype + noise
    options |= {"family": "gaussian", "threads": 1}
    found = {form: ps.run_gwas(genotype, y, in_group, **options, **own) for form, own in FORMS.items()}
    return [
        {"scenario": scenario, "form": form, "miss": ((row["beta"] - effect) / row["standard_error"]).item()}
        for form, row in found.items()
    ]


def _credible_set(t: np.ndarray) -> np.ndarray:
    """The fewest variants that hold 95% of the posterior, if one is causal.

    A variant's likelihood ratio is (1 + t^2 / (n - 2))^(n / 2), where t is beta over its standard error. Fine-mappers
    that take the sample size use that. The approximation exp(t^2 / 2) is too sharp for a strong QTL.
    """
    posterior = special.softmax(_PEOPLE / 2 * np.log1p(t**2 / (_PEOPLE - 2)))
    order = np.argsort(-posterior)
    return order[: np.searchsorted(np.cumsum(posterior[order]), 0.95) + 1]


def _fine_mapped(number: int) -> list[dict[str, Any]]:
    """A strong QTL, the first variant, among proxies that differ from it in 0.5% to 10% of the people."""
    rng = np.random.default_rng([32, number])
    causal = rng.binomial(2, 0.3, _PEOPLE)
    differs = rng.random((_PEOPLE, _LINKED)) < np.r_[0, np.geomspace(0.005, 0.1, _LINKED - 1)]
    genotypes = np.where(differs, rng.binomial(2, 0.3, differs.shape), causal[:, None])
    y = 1.5 * causal + rng.normal(size=_PEOPLE)
    rows = []
    for form, options in FORMS.items():
        table = ps.run_gwas(genotypes, y, family="gaussian", threads=1, **options)
        members = _credible_set((table["beta"] / table["standard_error"]).to_numpy())
        # A proxy that happens to be the same in everyone cannot be told apart.
        is_found = (genotypes[:, members] == causal[:, None]).all(axis=0).any()
        rows.append({"form": form, "is_found": is_found, "size": members.size})
    return rows


def _skewed_studies(genotypes: list[Any], effect: float, rng: np.random.Generator) -> list[pd.DataFrame]:
    traits = [rng.lognormal(size=own.shape[0]) + effect * (own @ np.eye(own.shape[1])[0]) for own in genotypes]
    runs = [ps.run_gwas(own, y, family="gaussian", threads=1) for own, y in zip(genotypes, traits, strict=True)]
    return [run.assign(chromosome="1", base_pair_location=run.index + 1) for run in runs]


def _combined_null(band: str, number: int, count: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([33, band == "common", number])
    runs = _skewed_studies([unrelated(rng, band, count, np.ones(1000)) for _ in range(5)], 0, rng)
    weights, betas = np.array([run["standard_error"] ** -2 for run in runs]), np.array([run["beta"] for run in runs])
    wald = np.nansum(weights * betas, axis=0) / np.sqrt(np.nansum(weights, axis=0))
    tests = {"meta": ps.meta_analyze(runs, threads=1)["p_value"], "inverse variance": 2 * special.ndtr(-np.abs(wald))}
    return [
        {"test": test, "is_naive": test != "meta", "scenario": f"log-normal, {band}", **rejections(p_values)}
        for test, p_values in tests.items()
    ]


def _combined_effect(number: int) -> tuple[float, float]:
    """Five studies of a rare variant whose effect is 3."""
    rng = np.random.default_rng([34, number])
    runs = _skewed_studies([rng.binomial(2, 0.01, (1000, 1)) for _ in range(5)], 3, rng)
    row = ps.meta_analyze(runs, threads=1).iloc[0]
    return row["beta"], row["standard_error"]


def _judge_coverage(study: Study) -> None:
    count = study.size(1000, 30)
    tasks = [(scenario, number) for scenario in SCENARIOS for number in range(count)]
    table = pd.DataFrame([row for rows in study.in_parallel(_covered, tasks) for row in rows])
    found = table.groupby(["scenario", "form"], sort=False)["miss"].agg(
        coverage=lambda miss: np.mean(np.abs(miss) < 1.96), spread="std"
    )
    study.show("Coverage of 95% intervals, and the estimates' spread in standard errors", found.reset_index())
    least_coverage = binomial_band(count, 0.95, len(SCENARIOS))[0]
    # An error may be 5% too wide. Three standard errors of a spread come on top.
    least_spread = 0.95 - 3 / np.sqrt(2 * count)
    for scenario in SCENARIOS:
        coverage, spread = found.loc[scenario, "pyspacrt"]
        study.check(f"{scenario}: coverage", coverage, low=least_coverage)
        study.check(f"{scenario}: spread", spread, low=least_spread)
    study.check(
        "a strong QTL, with errors from p-values: spread", found.loc["a strong QTL", "spread"].iloc[1], high=0.8
    )


def run(study: Study) -> None:
    _judge_coverage(study)
    count = study.size(1000, 30)
    sets = pd.DataFrame([row for rows in study.in_parallel(_fine_mapped, [(k,) for k in range(count)]) for row in rows])
    study.show("95% credible sets", (means := sets.groupby("form", sort=False).mean()).reset_index())
    study.check("credible sets with the causal variant", means["is_found"].iloc[0], binomial_band(count, 0.95, 1)[0])
    study.check(
        "their size, over that with errors from p-values", means["size"].iloc[0] / means["size"].iloc[1], high=1
    )
    tasks = [(band, k, 2000) for band in ("very rare", "rare", "common") for k in range(study.size(25, 4))]
    judge_beside_naive(study, pd.DataFrame([row for rows in study.in_parallel(_combined_null, tasks) for row in rows]))
    count = study.size(500, 20)
    betas, errors = np.transpose(list(study.in_parallel(_combined_effect, [(k,) for k in range(count)])))
    study.check("five skewed studies: mean combined effect over the true one", betas.mean() / 3, 0.95, 1.05)
    study.check("their intervals' coverage", np.mean(np.abs(betas - 3) < 1.96 * errors), *binomial_band(count, 0.95, 1))
