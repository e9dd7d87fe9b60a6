"""spaCRT, GCM, dCRT, the score test and the GLM fits against R's spacrt, glm, glm.nb and statmod, stage by stage.

A data set outside a bound must be given a cause by one of the checks in `_causes`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import pyspacrt as ps
import pyspacrt_r
from pyspacrt.models.families import Fit
from pyspacrt.models.fitters import Dataset
from pyspacrt_r._session import call_r
from validation.against_r.records import RResults
from validation.harness import Study

RESAMPLES = 1000
BOUNDS = {
    "means_x": 1e-4,
    "means_y": 1e-3,
    "dispersion": 1e-3,
    "statistic": 1e-3,
    "p_given_r_means": 1e-6,
    "p_spacrt": 1e-3,
    "p_gcm": 1e-3,
    "dcrt_standard_errors": 4.5,
    "means_joint": 1e-3,
    "p_score": 1e-3,
}


@dataclass
class Case:
    number: int

    def __post_init__(self) -> None:
        rng = np.random.default_rng([2, self.number])
        n, width = int(rng.choice([300, 1000, 3000])), int(rng.integers(1, 4))
        self.family = {
            "XZ": str(rng.choice(["binomial", "binomial", "poisson"])),
            "YZ": str(rng.choice(["binomial", "poisson", "negative.binomial", "negative.binomial"])),
        }
        self.alternative = str(rng.choice(["less", "greater", "two.sided"]))
        self.setting = {
            "n": n,
            "alpha_x": rng.choice([-4, -3, -1]),
            "alpha_y": rng.choice([-4, -2, 0, 2]),
            "rho": rng.choice([0, 0, -1, 0.5]),
            "eta": rng.choice([0, 0.1, 1, 5]),
        }
        self.z = rng.normal(size=(n, width))
        u = self.z.sum(axis=1) / math.sqrt(width)
        self.x = self._draw(self.family["XZ"], self.setting["alpha_x"] + u / 2, rng)
        self.y = self._draw(self.family["YZ"], self.setting["alpha_y"] + u / 2 + self.setting["rho"] * self.x, rng)
        self.data, self.design = (self.x, self.y, self.z), np.column_stack([np.ones(n), self.z])
        self.native = {key: name.replace(".", "_") for key, name in self.family.items()}

    def _draw(self, family: str, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if family == "binomial":
            return rng.binomial(1, special.expit(predictor)) * 1.0
        return ps.laws.NegativeBinomial(np.exp(predictor), self.setting["eta"] * (family != "poisson")).sample(rng=rng)

    def coefficients(self, key: str, means: np.ndarray) -> list[float]:
        """Means are recorded as the coefficients that give them."""
        link = special.logit(means) if self.family[key] == "binomial" else np.log(means)
        unclamped = np.abs(link) < 30
        return np.linalg.lstsq(self.design[unclamped], link[unclamped], rcond=None)[0].tolist()

    def means(self, key: str, coefficients: list[float]) -> np.ndarray:
        return (special.expit if self.family[key] == "binomial" else np.exp)(self.design @ coefficients)

    def in_r(self) -> dict[str, Any]:
        arguments = *self.data, self.family, None, None, self.alternative
        fits = call_r("spacrt_fits", X=self.x, Y=self.y, Z=self.z, family=self.family)
        found = {
            "x": self.coefficients("XZ", fits["x"]),
            "y": self.coefficients("YZ", fits["y"]),
            "theta": fits["theta"],
        }
        found |= {
            "spacrt": pyspacrt_r.spaCRT(*arguments),
            "gcm": pyspacrt_r.GCM(*arguments),
            "dcrt": pyspacrt_r.dCRT(*arguments, RESAMPLES, seed=self.number),
        }
        try:
            joint = pyspacrt_r.glm(self.native["YZ"]).fit(self.y, self.z)
            score = pyspacrt_r.score_test(
                *self.data,
                family=self.native["YZ"],
                dispersion=joint.dispersion,
                alternative=self.alternative.replace(".", "-"),
            )
        except pyspacrt_r.RError:
            return found | {"joint": None}
        return found | {"joint": list(joint.coefficients), "joint_dispersion": joint.dispersion, "score": score.pvalue}


def _gap(ours: Any, theirs: Any) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(np.where(ours == theirs, 0, np.abs(np.divide(ours, theirs) - 1))))


def _log_likelihood(y: np.ndarray, mean: np.ndarray, eta: float) -> float:
    """By a sum over counts, which stays accurate as the dispersion vanishes."""
    eta = max(eta, 1e-300)
    rising = np.append(0, np.cumsum(np.log1p(eta * np.arange(y.max()))))[y.astype(int)]
    return float(np.sum(rising + special.xlogy(y, mean) - (y + 1 / eta) * np.log1p(eta * mean)))


def _compare(case: Case, r: dict[str, Any]) -> dict[str, Any]:
    data, side = Dataset(*case.data), case.alternative.replace(".", "-")
    fit_x, fit_y, joint, poisson = (
        data.fit(variable, "", family, "glm", None, dispersion)
        for variable, family, dispersion in (
            ("x", case.native["XZ"], 0),
            ("y", case.native["YZ"], "two_step"),
            ("y", case.native["YZ"], "joint"),
            ("y", "poisson", 0),
        )
    )
    theirs = {"XZ": case.means("XZ", r["x"]), "YZ": case.means("YZ", r["y"])}
    ours, given = (
        ps.compat.spaCRT(*case.data, case.family, None, fitted, case.alternative) for fitted in (None, theirs)
    )
    drawn = ps.compat.dCRT(*case.data, case.family, None, theirs, case.alternative, RESAMPLES, rng=case.number)[
        "p_value"
    ]
    sides = 2 if side == "two-sided" else 1
    pooled = min((drawn + r["dcrt"]["p_value"]) / 2 / sides, 1 - 1 / RESAMPLES)
    gaps = {
        "means_x": _gap(fit_x.mean, theirs["XZ"]),
        "means_y": _gap(fit_y.mean, theirs["YZ"]),
        "dispersion": abs(fit_y.dispersion - 1 / r["theta"]) / max(fit_y.dispersion, 1e-3),
        "statistic": abs(ours["test_stat"] - r["spacrt"]["test_stat"])
        / max(abs(ours["test_stat"]), np.std((case.x - fit_x.mean) * (case.y - fit_y.mean)), 1e-300),
        "p_given_r_means": _gap(given["p_value"], r["spacrt"]["p_value"]),
        "p_spacrt": _gap(ours["p_value"], r["spacrt"]["p_value"]),
        "p_gcm": _gap(
            ps.compat.GCM(*case.data, case.family, alternative=case.alternative)["p_value"], r["gcm"]["p_value"]
        ),
        "dcrt_standard_errors": abs(drawn - r["dcrt"]["p_value"])
        / sides
        / math.sqrt(2 * pooled * (1 - pooled) / RESAMPLES),
        "means_joint": _gap(joint.mean, case.means("YZ", r["joint"])) if r["joint"] else math.inf,
        "p_score": _gap(
            ps.score_test(*case.data, family=joint.family, dispersion="joint", alternative=side).pvalue,
            r.get("score", math.nan),
        ),
    }
    causes = _causes(case, r, fit_x, fit_y, joint, poisson, given)
    outside = [stage for stage, bound in BOUNDS.items() if not gaps[stage] <= bound]
    found = {
        stage: next((cause for cause, stages in causes.items() if stage in stages), "unexplained") for stage in outside
    }
    described = {
        "data_set": case.number,
        **case.family,
        "alternative": side,
        **case.setting,
        "p_ours": ours["p_value"],
        "p_r": r["spacrt"]["p_value"],
    }
    return described | gaps | {"outside": ", ".join(outside), "cause": "; ".join(sorted(set(found.values())))}


def _causes(
    case: Case, r: dict[str, Any], fit_x: Fit, fit_y: Fit, joint: Fit, poisson: Fit, given: dict[str, Any]
) -> dict[str, set[str]]:
    """Each cause that is shown to be present, with the stages that it can explain."""
    after_fits, causes = {"statistic", "p_spacrt", "p_gcm"}, {}
    p_ours, p_r = given["p_value"], r["spacrt"]["p_value"]
    if fit_x.separated or fit_y.separated:
        causes["no finite maximum-likelihood fit exists"] = set(BOUNDS)
    if case.alternative != "less" and p_ours < 1e-9 and abs(p_ours - p_r) < 1e-15 + 1e-6 * p_ours:
        causes["R's right tail is 1 - left"] = {"p_given_r_means", "p_spacrt"}
    if fit_y.family == "negative_binomial":
        if (
            _log_likelihood(case.y, poisson.mean, fit_y.dispersion)
            > _log_likelihood(case.y, poisson.mean, 1 / r["theta"]) + 1e-9
        ):
            at_their_theta = Dataset(*case.data).fit("y", "", fit_y.family, "glm", None, 1 / r["theta"])
            if _gap(at_their_theta.mean, case.means("YZ", r["y"])) < 1e-3 or _is_unconverged(case, r):
                causes["spacrt's dispersion search ends at a lower likelihood"] = after_fits | {"means_y", "dispersion"}
        if r["joint"] is None:
            causes["glm.nb stops with an error"] = {"means_joint", "p_score"}
        elif (
            _log_likelihood(case.y, joint.mean, joint.dispersion)
            > _log_likelihood(case.y, case.means("YZ", r["joint"]), r["joint_dispersion"]) + 1e-9
        ):
            causes["glm.nb ends at a lower likelihood"] = {"means_joint", "p_score"}
        if case.means("YZ", r["y"]).max() > 1e6 * (1 + case.y.max()):
            causes["spacrt's refit diverges"] = after_fits | {"means_y", "dcrt_standard_errors"}
        elif _is_unconverged(case, r):
            causes["R's glm stops short of the maximum"] = after_fits | {"means_y"}
    if _near_centre(case, r):
        causes["R's formula cancels near S = 0"] = {"p_given_r_means"}
    return causes


def _is_unconverged(case: Case, r: dict[str, Any]) -> bool:
    """At R's own dispersion, our means have the higher likelihood."""
    refit = Dataset(*case.data).fit("y", "", "negative_binomial", "glm", None, 1 / r["theta"])
    return (
        _log_likelihood(case.y, refit.mean, refit.dispersion)
        > _log_likelihood(case.y, case.means("YZ", r["y"]), refit.dispersion) + 1e-8
    )


def _near_centre(case: Case, r: dict[str, Any]) -> bool:
    """R's r^2 has an absolute error near n eps, which moves 1/r by n eps / |z|^3."""
    z = ps.spacrt(
        *case.data,
        family_x=case.native["XZ"],
        family_y="gaussian",
        fit_x=case.means("XZ", r["x"]),
        fit_y=case.means("YZ", r["y"]),
        tail="normal",
    ).z
    return stats.norm.pdf(z) * case.x.size * 2.2e-16 > 1e-6 * abs(z) ** 3


def run(study: Study) -> None:
    r, rows = RResults(study, ["spacrt", "MASS", "statmod"]), []
    for case in map(Case, study.progress(range(study.size(1200, 60)))):
        rows.append(_compare(case, r.get(str(case.number), case.data, case.in_r)))
    r.save()
    table = pd.DataFrame(rows)
    study.rows(table)
    stages = [
        {"stage": stage, "bound": bound, "median": table[stage].median(), "within": int((table[stage] <= bound).sum())}
        for stage, bound in BOUNDS.items()
    ]
    study.show(f"Differences from R over {len(table):,} data sets", pd.DataFrame(stages))
    study.show("Causes", table["cause"][table["cause"] != ""].str.split("; ").explode().value_counts().reset_index())
    study.check("data sets with an unexplained difference", table["cause"].str.contains("unexplained").sum(), high=0)
    study.check("share within 1e-6 given R's means", (table["p_given_r_means"] <= 1e-6).mean(), low=0.9)
    (left, right), save = study.figure("crosscheck", 1, 2)
    for chosen, label in (
        (table["p_spacrt"] <= 1e-3, "within 1e-3"),
        (~(table["p_spacrt"] <= 1e-3), "outside, with a cause"),
    ):
        left.loglog(table["p_r"][chosen].clip(1e-40), table["p_ours"][chosen].clip(1e-40), ".", label=label)
    left.set(xlabel="R spacrt p-value (floored at 1e-40)", ylabel="pyspacrt p-value")
    for stage in ("p_given_r_means", "p_spacrt", "p_gcm", "p_score"):
        right.ecdf(table[stage].fillna(1).clip(1e-16, 1), label=stage)
    right.set(xscale="log", xlabel="Relative difference from R", ylabel="Share of data sets")
    left.legend(frameon=False)
    right.legend(frameon=False)
    save()
