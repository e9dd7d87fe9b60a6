"""Meta-analysis of rare variants in unbalanced studies, beside the usual methods and the pooled analysis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import expit, logit

import pyspacrt as ps
from validation.harness import Study, binomial_band
from validation.levels import judge_beside_naive, over_the_level, rejections
from validation.simulators.genotypes import unrelated

_PEOPLE = 18_000
_DESIGNS = {"3 studies": ([3000, 6000, 9000], [-2.0, -4.0, -4.7]), "18 studies": ([1000] * 18, [-3.5, -4.3] * 9)}
"""Each study's people, and their log odds of being a case, which give from 1% to 13% cases."""


def _people(design: str) -> tuple[np.ndarray, np.ndarray]:
    """Each person's study and log odds."""
    sizes, odds = _DESIGNS[design]
    return np.repeat(np.arange(len(sizes)), sizes), np.repeat(odds, sizes)


def _each_study(genotypes: Any, y: np.ndarray, z: np.ndarray, member_of: np.ndarray) -> list[pd.DataFrame]:
    by_person, runs = sparse.csr_array(genotypes), []
    places = {"chromosome": "1", "base_pair_location": np.arange(genotypes.shape[1]) + 1}
    for k in np.unique(member_of):
        rows = np.flatnonzero(member_of == k)
        table = ps.run_gwas(by_person[rows].tocsc(), y[rows], z[rows], threads=1, effect_size="one_step")
        runs.append(table.assign(**places, effect_allele="G", other_allele="A"))
    return runs


def _usual_methods(runs: list[pd.DataFrame]) -> dict[str, np.ndarray]:
    """Inverse-variance weights on the score estimates, and sample-size weights on z-scores from calibrated p-values."""

    def column(name: str) -> np.ndarray:
        return np.array([result[name].where(result["status"] == "ok") for result in runs])

    variances = (column("statistic") / column("z")) ** 2
    weights = np.sqrt(column("n_cases") * (1 - column("n_cases") / column("n")))
    z = np.sign(column("z")) * stats.norm.isf(column("p_value") / 2)
    with np.errstate(invalid="ignore"):
        scores = {
            "inverse variance": np.nansum(column("statistic"), axis=0) / np.sqrt(np.nansum(variances, axis=0)),
            "z-scores": np.nansum(weights * z, axis=0) / np.sqrt(np.nansum(weights**2, axis=0)),
        }
    return {name: 2 * stats.norm.sf(np.abs(score)) for name, score in scores.items()}


def _null(design: str, band: str, number: int, count: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([21, list(_DESIGNS).index(design), band == "rare", number])
    (member_of, odds), z = _people(design), rng.normal(size=_PEOPLE)
    genotypes = unrelated(rng, band, count, np.ones(_PEOPLE))
    runs = _each_study(genotypes, rng.binomial(1, expit(odds + z / 2)), z, member_of)
    as_published = [result.drop(columns=["statistic", "z", "tail"]) for result in runs]
    combined = ps.meta_analyze(runs, threads=1, random_effects=True)
    ours = {
        "from runs": combined["p_value"],
        "from GWAS-SSF's columns": ps.meta_analyze(as_published, threads=1)["p_value"],
        "random effects": combined["random_p_value"],
        "heterogeneity": combined["heterogeneity_p_value"].dropna(),
    }
    return [
        {"test": test, "is_naive": test not in ours, "scenario": f"{design}, {band}", **rejections(p_values)}
        for test, p_values in (ours | _usual_methods(runs)).items()
    ]


def _planted(number: int) -> pd.DataFrame:
    """One variant of each data set has an odds ratio of 4, in 1% of the people. The other 200 are null."""
    rng = np.random.default_rng([22, number])
    member_of, odds = _people("3 studies")
    causal, z = rng.binomial(2, 0.005, (_PEOPLE, 1)), rng.normal(size=_PEOPLE)
    genotypes = sparse.hstack([sparse.csc_array(causal), unrelated(rng, "rare", 200, np.ones(z.size))], format="csc")
    y = rng.binomial(1, expit(odds + z / 2 + np.log(4) * causal[:, 0]))
    runs = _each_study(genotypes, y, z, member_of)
    combined = ps.meta_analyze(runs, threads=1)
    pooled = ps.run_gwas(genotypes, y, np.c_[z, member_of == 1, member_of == 2], threads=1)
    return pd.DataFrame(
        {
            "meta": combined["neg_log_10_p_value"],
            "pooled": pooled["neg_log_10_p_value"],
            "best_study": np.max([result["neg_log_10_p_value"] for result in runs], axis=0),
            "beta_gap": combined["beta"] - pooled["beta"],
        }
    )


def _imputed(number: int, count: int) -> pd.DataFrame:
    """Common variants that are imputed well in one study and badly in a larger one. Every other one has an effect.

    Each variant is drawn given the outcome, so that all have their effects on one trait.
    """
    rng = np.random.default_rng([24, number])
    has_effect = np.arange(count) % 2 == 0
    frequency = rng.uniform(0.1, 0.4, count)
    runs = []
    for cases, quality in ((600, 1.0), (1800, 0.3)):
        y = np.arange(6 * cases) < cases
        chances = np.where(y[:, None], expit(logit(frequency) + 0.25 * has_effect), frequency).astype(np.float32)
        calls = sum((rng.random(chances.shape, dtype=np.float32) < chances).astype(np.float32) for _ in range(2))
        # A dosage is the call where imputation knows it, and the mean elsewhere.
        dosages = np.where(rng.random(chances.shape, dtype=np.float32) < quality, calls, 2 * frequency)
        table = ps.run_gwas(dosages, y, threads=1, firth_below=0)
        runs.append(table.drop(columns=["statistic", "z", "info", "status", "tail"]))
    weights, betas = np.array([run["standard_error"] ** -2 for run in runs]), np.array([run["beta"] for run in runs])
    z = (weights * betas).sum(axis=0) / np.sqrt(weights.sum(axis=0))
    columns = {"has_effect": has_effect, "inverse variance": 2 * stats.norm.sf(np.abs(z))}
    for name, as_in in (("pyspacrt", None), ("weighted by counts", "0.2.0")):
        combined = ps.meta_analyze(runs, threads=1, as_in=as_in)
        columns |= {name: combined["p_value"], f"heterogeneity, {name}": combined["heterogeneity_p_value"]}
    return pd.DataFrame(columns)


def _judge_imputation(study: Study) -> None:
    table = pd.concat(study.in_parallel(_imputed, [(k, 1000) for k in range(study.size(10, 1))]))
    real, null = table[table["has_effect"]], table[~table["has_effect"]]
    tests = ["pyspacrt", "inverse variance", "weighted by counts"]
    power = (real[tests] < 5e-8).mean()
    called = (real.filter(like="heterogeneity") < 0.05).mean()
    study.show("Unequal imputation: power at 5e-8", power.to_frame().T)
    study.show("Unequal imputation, one true effect: share called heterogeneous at 0.05", called.to_frame().T)
    low, high = binomial_band(len(null), 0.05, 2)
    study.check("unequal imputation: null rejections at 0.05", (null["pyspacrt"] < 0.05).mean(), low, high)
    study.check("unequal imputation: false heterogeneity", called["heterogeneity, pyspacrt"], high=high)
    study.check("the same when weighted by counts", called["heterogeneity, weighted by counts"], low=high)
    study.check("power less that of inverse variance", power["pyspacrt"] - power["inverse variance"], low=-0.02)


def run(study: Study) -> None:
    cells = [("3 studies", "very rare"), ("3 studies", "rare"), ("18 studies", "rare")]
    tasks = [(*cell, k, study.size(5000, 3000)) for cell in cells for k in range(study.size(20, 1))]
    table = pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows])
    judge_beside_naive(study, table[table["test"] != "z-scores"])
    by_z_scores = over_the_level(table[table["test"] == "z-scores"], ["scenario"])
    study.show("The same for z-scores, which err the other way", by_z_scores.dropna(axis=1, how="all"))
    study.check("z-scores: rejections over the level at 0.01, at worst", by_z_scores["0.01"].min(), high=0.5)
    found = pd.concat(study.in_parallel(_planted, [(k,) for k in range(study.size(100, 12))]))
    causal, small = found.loc[0], found[found["pooled"] > 2]
    study.check("correlation of -log10 p with the pooled analysis's", found["meta"].corr(found["pooled"]), low=0.99)
    ratio = (small["meta"] / small["pooled"]).median()
    study.check("where pooled p < 0.01: median ratio of -log10 p to the pooled", ratio, 0.95, 1.05)
    study.check("planted: median gap from the pooled log odds ratio", causal["beta_gap"].abs().median(), high=0.1)
    power = (causal[["meta", "pooled", "best_study"]] > 6).mean()
    study.show("Share of planted variants found at 1e-6", power.to_frame().T)
    study.check("planted: power less that of the best single study", power["meta"] - power["best_study"], low=0.15)
    _judge_imputation(study)
