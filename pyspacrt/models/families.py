"""Response families: which values they allow, and the law at a fitted mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.tails.laws import standard as laws

FAMILIES = ("binomial", "genotype", "poisson", "negative_binomial", "gaussian")
TRIALS = {"binomial": 1, "genotype": 2}


@dataclass(frozen=True)
class Fit:
    family: str
    mean: np.ndarray
    dispersion: float = 0.0
    """eta in Var = mean (1 + eta mean) for counts, and the variance for a Gaussian response."""
    converged: bool = True
    separated: bool = False

    def law(self) -> laws.Law:
        if self.family == "binomial":
            return laws.Bernoulli(self.mean)
        if self.family == "genotype":
            return laws.Binomial(2, self.mean / 2)
        if self.family == "gaussian":
            return laws.Normal(self.mean, np.sqrt(self.dispersion))
        return laws.NegativeBinomial(self.mean, self.dispersion)

    def score_factor(self) -> np.ndarray:
        """The score for the linear predictor is this times y - mean (up to the Gaussian's variance)."""
        return 1 / (1 + (self.dispersion if self.family == "negative_binomial" else 0.0) * self.mean)


def check_values(name: str, values: np.ndarray, family: str) -> None:
    if family == "gaussian":
        return
    whole = (values >= 0) & (values == np.rint(values))
    if family == "binomial":
        rule = "be binary (0 or 1) for family 'binomial' (for 0/1/2 use 'genotype', for counts 'poisson')"
        _checks.require(name, values, whole & (values <= 1), rule)
    elif family == "genotype":
        _checks.require(name, values, whole & (values <= 2), "be 0, 1 or 2 for family 'genotype'")
    else:
        rule = f"be raw counts for family {family!r}: whole numbers, not negative (else use 'gaussian')"
        _checks.require(name, values, whole, rule)


def check_dispersion(name: str, dispersion: str | float) -> None:
    if not isinstance(dispersion, str):
        _checks.number(name, dispersion, 0, 1e300)
    elif dispersion not in ("two_step", "joint"):
        raise InputError(f"{name} must be 'two_step', 'joint' or a known value; got {dispersion!r}.")


def check_possible(name: str, how: Any, fit: Fit, values: np.ndarray) -> None:
    """Means from elsewhere that rule out an observed value would give a spurious p-value of 0."""
    if not isinstance(how, str) and fit.family != "gaussian":
        certain = (fit.mean == 0) | (fit.mean == TRIALS.get(fit.family, -1))
        rule = "not call an observed value impossible (keep them strictly inside their range)"
        _checks.require(f"The means from {name}", fit.mean, ~certain | (fit.mean == values), rule)
