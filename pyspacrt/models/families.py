"""Response families: which values they allow, and the null distribution at a fitted mean.

    family               distribution             variance               link
    "binomial"           Bernoulli(mean)          mean (1 - mean)        logit
    "genotype"           Binomial(2, mean / 2)    mean (1 - mean / 2)    logit of mean / 2
    "poisson"            Poisson                  mean                   log
    "negative_binomial"  negative binomial        mean (1 + eta mean)    log
    "gaussian"           normal                   constant               identity

Every way of fitting a family ends in a `Fit`, whose `law` the tests resample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.tails.laws import standard as laws

FAMILIES = ("binomial", "genotype", "poisson", "negative_binomial", "gaussian")
TRIALS = {"binomial": 1, "genotype": 2}
"""The number of trials of each family with a logit link, which is also its largest value."""


@dataclass(frozen=True)
class Fit:
    """One response's fitted distribution, given the covariates."""

    family: str
    mean: np.ndarray
    """Of each row."""
    dispersion: float = 0.0
    """eta in Var = mean (1 + eta mean) for counts, and the variance for a Gaussian response."""
    converged: bool = True
    separated: bool = False
    """Whether the covariates determine some rows' outcomes, so that the likelihood has no finite maximum."""

    def law(self) -> laws.Law:
        """The rows' independent distributions. Poisson is the negative binomial with the dispersion 0."""
        if self.family == "binomial":
            return laws.Bernoulli(self.mean)
        if self.family == "genotype":
            return laws.Binomial(2, self.mean / 2)
        if self.family == "gaussian":
            return laws.Normal(self.mean, np.sqrt(self.dispersion))
        return laws.NegativeBinomial(self.mean, self.dispersion)

    def score_factor(self) -> np.ndarray:
        """Each row's score for its linear predictor is this times y - mean (up to the Gaussian's variance).

        It is 1 / (1 + eta mean) for the negative binomial, and 1 for the other families, whose links are canonical.
        """
        eta = self.dispersion if self.family == "negative_binomial" else 0.0
        return 1 / (1 + eta * self.mean)


def check_values(name: str, values: np.ndarray, family: str) -> None:
    """Refuse values that the family cannot take. `name` is what the message calls them."""
    if family == "gaussian":
        return
    is_count = (values >= 0) & (values == np.rint(values))
    if family == "binomial":
        rule = "be binary (0 or 1) for family 'binomial' (for 0/1/2 use 'genotype', for counts 'poisson')"
        _checks.require(name, values, is_count & (values <= 1), rule)
    elif family == "genotype":
        _checks.require(name, values, is_count & (values <= 2), "be 0, 1 or 2 for family 'genotype'")
    else:
        rule = f"be raw counts for family {family!r}: whole numbers, not negative (else use 'gaussian')"
        _checks.require(name, values, is_count, rule)


def check_dispersion(name: str, dispersion: str | float) -> None:
    """Refuse anything but the name of an estimator, or a known value."""
    if not isinstance(dispersion, str):
        _checks.number(name, dispersion, 0, 1e300)
    elif dispersion not in ("two_step", "joint"):
        raise InputError(f"{name} must be 'two_step', 'joint' or a known value; got {dispersion!r}.")


def check_possible(name: str, how: Any, fit: Fit, values: np.ndarray) -> None:
    """Refuse means from elsewhere that rule out an observed value, which would give a spurious p-value of 0.

    `how` is what the user gave as the argument `name`. A string names one of our fits, which are not checked.
    """
    if isinstance(how, str) or fit.family == "gaussian":
        return
    is_certain = fit.mean == 0
    if fit.family in TRIALS:
        is_certain |= fit.mean == TRIALS[fit.family]
    is_possible = ~is_certain | (fit.mean == values)
    rule = "not call an observed value impossible (keep them strictly inside their range)"
    _checks.require(f"The means from {name}", fit.mean, is_possible, rule)
