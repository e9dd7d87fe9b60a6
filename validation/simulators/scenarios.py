"""For each genetics method, data with the structure that it exists for, and with what breaks its published form."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from validation.simulators.genotypes import COPIES, polygenic, siblings, unrelated

Arguments = dict[str, Any]
N, SIBLINGS, CAUSAL = 4000, 10, 10
NO_SADDLEPOINT: dict[str, Arguments] = {"the saddlepoint": {"tail": "normal"}}
AS_PUBLISHED: dict[str, Arguments] = {"the corrected law": {"published": True}}
AS_RELEASED: dict[str, Arguments] = {"the corrected variance": {"as_in": "0.2.0"}}


@dataclass(frozen=True)
class Draw:
    """What to simulate. With an `effect`, the first variants have it, and no group has its own allele frequency."""

    rng: np.random.Generator
    band: str
    count: int
    effect: float
    folder: Path

    def genotypes(self, weights: np.ndarray) -> Any:
        return unrelated(self.rng, self.band, self.count, np.ones(weights.size) if self.effect else weights)

    def sibships(self) -> tuple[Any, np.ndarray, Any]:
        """Genotypes, a polygenic effect and the GRM."""
        return siblings(self.rng, self.band, self.count, N, SIBLINGS), *polygenic(self.rng, N, SIBLINGS)

    def signal(self, genotypes: Any) -> np.ndarray:
        total = genotypes[:, :CAUSAL] @ np.full(min(CAUSAL, self.count), self.effect)
        return total - total.mean()


class Data(NamedTuple):
    arguments: Arguments
    """For `run_gwas`."""
    without: dict[str, Arguments]
    """For each safeguard, the changes that switch it off."""


def _follow_up(rng: np.random.Generator, predictor: np.ndarray, length: Any = 1.0) -> pd.DataFrame:
    failure, censoring = rng.exponential(np.exp(-predictor)), length * rng.uniform(0, 2, predictor.size)
    return pd.DataFrame({"time": np.minimum(failure, censoring).round(3), "event": (failure < censoring) * 1})


def _group(draw: Draw, n: int = N) -> tuple[np.ndarray, Any]:
    """A fifth of the people, and genotypes that are four times as common among them."""
    group = (draw.rng.random(n) < 0.2) * 1.0
    return group, draw.genotypes(1 + 3 * group)


def binary(draw: Draw) -> Data:
    """2% cases, and a group with more of them."""
    (group, g), z = _group(draw), draw.rng.normal(size=N)
    y = draw.rng.binomial(1, expit(-4.3 + z / 2 + 0.7 * group + 2 * draw.signal(g)))
    without = NO_SADDLEPOINT | {"the covariates": {"covariates": None}}
    return Data({"genotypes": g, "phenotypes": y, "covariates": np.c_[z, group]}, without)


def fastspa(draw: Draw) -> Data:
    arguments, without = binary(draw)
    return Data(arguments | {"method": "fastspa"}, without)


def gaussian(draw: Draw) -> Data:
    """A log-normal trait that is twice as spread in one group."""
    (group, g), z = _group(draw), draw.rng.normal(size=N)
    y = 0.3 * z + draw.rng.lognormal(size=N) * (1 + group) + draw.signal(g)
    arguments = {"genotypes": g, "phenotypes": y, "covariates": np.c_[z, group], "family": "gaussian"}
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED)


def poisson(draw: Draw) -> Data:
    """Counts that vary more than Poisson counts do. With an effect they do not, so that power compares fairly."""
    g, z = draw.genotypes(np.ones(N)), draw.rng.normal(size=N)
    extra = 1.0 if draw.effect else draw.rng.gamma(1, 1, N)
    y = draw.rng.poisson(extra * np.exp(-1 + z / 2 + draw.signal(g) / 2))
    return Data({"genotypes": g, "phenotypes": y, "covariates": z, "family": "poisson"}, NO_SADDLEPOINT | AS_PUBLISHED)


def spage(draw: Draw) -> Data:
    """Every variant has a main effect, so genotypes are drawn given the trait, by Bayes' rule."""
    rng, environment = draw.rng, draw.rng.exponential(size=N) - 1
    if draw.effect:
        g = draw.genotypes(np.ones(N))
        y = rng.binomial(1, expit(-2 + environment / 2 + draw.signal(g) * environment))
    else:
        is_common = draw.band == "common"
        prior = stats.binom.pmf(range(3), 2, 0.2 if is_common else np.mean(COPIES[draw.band]) / (2 * N))
        risk = expit(
            (-(3.5 if is_common or draw.band == "very rare" else 5) + environment / 5)[:, None]
            + np.arange(3) * (0.3 if is_common else 1.5)
        )
        y = rng.binomial(1, risk @ prior)
        posterior = prior * np.where(y[:, None], risk, 1 - risk)
        edges = np.cumsum(posterior / posterior.sum(axis=1, keepdims=True), axis=1)
        uniform = rng.random((draw.count, N))
        g = ((uniform > edges[:, 0]).view(np.int8) + (uniform > edges[:, 1]).view(np.int8)).T
    product = {"method": "glm_rr", "environment": None, "covariates": environment}
    without = {"the main effect": product | {"genotypes": g * (environment[:, None] > 0)}}
    arguments = {"genotypes": g, "phenotypes": y, "environment": environment, "method": "spage"}
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED | without)


def _regenie(draw: Draw, family: str) -> Data:
    ancestry = draw.rng.beta(0.5, 0.5, N)
    g, prediction = draw.genotypes(0.2 + ancestry), 1.5 * ancestry + draw.rng.normal(0, 0.5, N)
    if family == "binomial":
        y = draw.rng.binomial(1, expit(-4.5 + prediction + 2 * draw.signal(g)))
    else:
        y = prediction + draw.rng.exponential(size=N) + draw.signal(g) / 2
        # With an effect the units are those of the predictions, so that the published form is right too.
        prediction, y = prediction / y.std(), y / y.std() * (1 if draw.effect else 10)
    labels = " ".join(f"0_{k}" for k in range(N))
    (draw.folder / "trait.loco").write_text(f"FID_IID {labels}\n0 " + " ".join(map(str, prediction)))
    arguments = {
        "genotypes": g,
        "phenotypes": y,
        "method": "regenie",
        "family": family,
        "loco": draw.folder / "trait.loco",
    }
    return Data(arguments, NO_SADDLEPOINT | {"the offset": {"method": "glm_rr", "loco": None}})


def regenie(draw: Draw) -> Data:
    """Ancestry and a polygenic score that only the LOCO prediction holds."""
    return _regenie(draw, "binomial")


def regenie_quantitative(draw: Draw) -> Data:
    """The same for a skewed trait whose standard deviation is 10."""
    return Data(_regenie(draw, "gaussian").arguments, NO_SADDLEPOINT | AS_PUBLISHED)


def spamix(draw: Draw) -> Data:
    """Admixture that sets both the allele frequency and the spread of a skewed trait."""
    ancestry = draw.rng.beta(0.5, 0.5, N)
    g = draw.genotypes(0.05 + ancestry)
    y = ancestry + (draw.rng.exponential(size=N) - 1) * np.exp(2 * ancestry - 1) + draw.signal(g)
    arguments = {"genotypes": g, "phenotypes": y, "covariates": pd.DataFrame({"PC1": ancestry}), "family": "gaussian"}
    without = {"ancestry's frequencies": {"method": "glm_rr", "published": True}}
    return Data(arguments | {"method": "spamix"}, NO_SADDLEPOINT | AS_PUBLISHED | without)


def spamix_x(draw: Draw) -> Data:
    """The same on chromosome X, where half of the people are 0 or 2."""
    arguments, _ = spamix(draw)
    g, is_male = arguments["genotypes"], np.arange(N)[:, None] % 2
    if not draw.effect:
        g = g.toarray().astype(np.int8) if hasattr(g, "toarray") else g
        g = np.where(is_male, 2 * (g > draw.rng.integers(2, size=g.shape, dtype=np.int8)), g).astype(np.int8)
    return Data(arguments | {"genotypes": g}, NO_SADDLEPOINT | AS_PUBLISHED)


def spacox(draw: Draw) -> Data:
    """97% censoring, and a group that is followed three times as long."""
    (group, g), z = _group(draw), draw.rng.normal(size=N)
    outcome = _follow_up(draw.rng, -4 + z / 2 + 2 * draw.signal(g), 3**group)
    arguments = {
        "genotypes": g,
        "phenotypes": outcome,
        "covariates": np.c_[z, group],
        "time": "time",
        "method": "spacox",
    }
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED)


def spare(draw: Draw) -> Data:
    """Recurrent events with a frailty, and a group that is followed three times as long."""
    rng, (group, g), z = draw.rng, _group(draw), draw.rng.normal(size=N)
    length = 3**group
    events = rng.poisson(length * rng.gamma(0.5, 2, N) * np.exp(-1.5 + z / 2 + draw.signal(g)))
    person = np.repeat(np.arange(N), events + 1)
    is_last = np.diff(person, append=N) > 0
    times = np.where(is_last, 1, rng.random(person.size)) * length[person]
    stop = times[np.lexsort((times, person))]
    columns = {"start": np.where(np.roll(is_last, 1), 0, np.roll(stop, 1)), "time": stop, "event": ~is_last}
    rows = pd.DataFrame(columns | {"z": z[person], "group": group[person]}, index=person)
    arguments = {"genotypes": g, "phenotypes": rows, "covariates": ["z", "group"], "start": "start", "time": "time"}
    return Data(arguments | {"method": "spare"}, NO_SADDLEPOINT | AS_PUBLISHED)


def trajgwas(draw: Draw) -> Data:
    """Two visits each, but twelve in one group; people's levels are skewed, and their spreads differ."""
    rng, n = draw.rng, N // 2
    group, g = _group(draw, n)
    person = np.repeat(np.arange(n), np.where(group, 12, 2))
    z, signal = rng.normal(size=person.size), draw.signal(g)[person]
    spread = np.exp(z / 4 + signal / 2 + rng.normal(0, 0.2, n)[person])
    y = z + rng.exponential(0.4, n)[person] + signal + rng.normal(size=person.size) * spread
    rows = pd.DataFrame({"y": y, "z": z, "group": group[person]}, index=person)
    arguments = {"genotypes": g, "phenotypes": rows, "covariates": ["z", "group"], "method": "trajgwas"}
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED)


def _related(arguments: Arguments) -> Data:
    unrelated_model = {"method": "glm_rr", "grm": None} if arguments["method"] == "saige" else {"grm": None}
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED | {"the GRM": unrelated_model})


def saige(draw: Draw) -> Data:
    """Families of ten siblings, with 7% cases. `fastgwa_glmm` is the same code."""
    (g, background, grm), z = draw.sibships(), draw.rng.normal(size=N)
    y = draw.rng.binomial(1, expit(-3.2 + z / 2 + 1.2 * background + draw.signal(g)))
    return _related({"genotypes": g, "phenotypes": y, "covariates": z, "grm": grm, "method": "saige"})


def linear_mixed(draw: Draw) -> Data:
    """Families of ten siblings, with a skewed, heritable trait."""
    (g, background, grm), z = draw.sibships(), draw.rng.normal(size=N)
    y = z / 2 + np.exp(0.6 * background) + 0.5 * draw.rng.exponential(size=N) + draw.signal(g)
    arguments = {"genotypes": g, "phenotypes": y, "covariates": z, "grm": grm, "method": "saige", "family": "gaussian"}
    return _related(arguments)


def many_covariates(draw: Draw) -> Data:
    """An eQTL study of 300 people with 60 covariates."""
    g, z = draw.genotypes(np.ones(300)), draw.rng.normal(size=(300, 60))
    y = z[:, 0] + draw.rng.standard_t(8, 300) + draw.signal(g)
    return Data({"genotypes": g, "phenotypes": y, "covariates": z, "family": "gaussian"}, AS_RELEASED)


def u_shaped(draw: Draw) -> Data:
    """Both ends of a covariate have more variance, and more of each allele."""
    z = draw.rng.normal(size=N)
    g = draw.genotypes(0.3 + np.minimum(z * z, 4))
    y = z + draw.rng.normal(size=N) * np.sqrt(0.3 + 0.7 * z * z) + draw.signal(g)
    return Data({"genotypes": g, "phenotypes": y, "covariates": z, "family": "gaussian"}, AS_RELEASED)


def gate(draw: Draw) -> Data:
    """Siblings with a shared frailty, and 90% censoring."""
    (g, background, grm), z = draw.sibships(), draw.rng.normal(size=N)
    outcome = _follow_up(draw.rng, -2.8 + z / 2 + background + draw.signal(g))
    arguments = {"genotypes": g, "phenotypes": outcome, "covariates": z, "time": "time", "grm": grm, "method": "gate"}
    return _related(arguments)


def polmm(draw: Draw) -> Data:
    """Siblings with four unbalanced levels."""
    (g, background, grm), z = draw.sibships(), draw.rng.normal(size=N)
    levels = np.digitize(z / 2 + background + draw.signal(g) + draw.rng.logistic(size=N), [2.5, 3.5, 4.5])
    return _related({"genotypes": g, "phenotypes": levels, "covariates": z, "grm": grm, "method": "polmm"})


def saige_qtl(draw: Draw) -> Data:
    """200 donors with log-normal numbers of cells (median 30), and skewed effects of their own."""
    rng, n = draw.rng, 200
    g = draw.genotypes(np.ones(n))
    donor = np.repeat(np.arange(n), np.maximum(np.rint(rng.lognormal(np.log(30), 0.8, n)), 3).astype(int))
    depth = rng.normal(0, 0.4, donor.size)
    y = rng.poisson(np.exp(depth + (rng.exponential(0.5, n) + 2 * draw.signal(g))[donor]))
    rows = pd.DataFrame({"y": y, "depth": depth}, index=donor)
    arguments = {"genotypes": g, "phenotypes": rows, "offset": "depth", "method": "saige_qtl"}
    by_cell = g.tocsr()[donor] if hasattr(g, "tocsr") else g[donor]
    cells = {"genotypes": by_cell, "phenotypes": rows.reset_index(drop=True), "method": "glm_rr", "family": "poisson"}
    return Data(arguments, NO_SADDLEPOINT | AS_PUBLISHED | {"the donor effect": cells | {"published": True}})


SCENARIOS: dict[str, Callable[[Draw], Data]] = {
    scenario.__name__: scenario
    for scenario in (
        *(binary, fastspa, gaussian, poisson, spage, regenie, regenie_quantitative, spacox, spare, spamix, spamix_x),
        *(trajgwas, saige, saige_qtl, gate, polmm, linear_mixed, many_covariates, u_shaped),
    )
}
