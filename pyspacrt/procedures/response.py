"""Tests on the GLM efficient score, sum (x - fitted x) (y - mean), with x projected by the information."""

import math
from collections.abc import Callable

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import CovariateValues, Fitter, OptionalVector, Seed, Vector
from pyspacrt.models.design import Design, Projection
from pyspacrt.models.families import Fit, check_possible
from pyspacrt.models.fitters import Dataset
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws import standard as laws
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result, without_test

_GOLDEN = (1 + math.sqrt(5)) / 2
_MULTIPLIERS: dict[str, Callable[[], laws.Law]] = {
    "mammen": lambda: laws.Categorical([1 - _GOLDEN, _GOLDEN], [_GOLDEN / math.sqrt(5), 1 - _GOLDEN / math.sqrt(5)]),
    "rademacher": laws.Rademacher,
    "normal": laws.Normal,
}


class EfficientScore:
    """A null fit of y, ready to score any predictor."""

    def __init__(self, design: Design, y: np.ndarray, fit: Fit) -> None:
        self.law = fit.law()
        self.residual = y - fit.mean
        self._factor = fit.score_factor()
        self._projection = Projection(design, self.law.variance * self._factor**2)

    def weights(self, x: np.ndarray) -> np.ndarray:
        return self._projection.residual(x) * self._factor

    def test(self, x: np.ndarray, options: TailOptions, multiplier: laws.Law | None = None) -> Result:
        """Redraw y from its fit or, with a `multiplier`, multiply each term of the score by a draw from that."""
        a = self.weights(x)
        terms = a * self.residual
        total = WeightedSum(self.law, a) if multiplier is None else WeightedSum(multiplier, terms)
        return evaluate(total, float(terms.sum()), options, lambda: terms)


def _test(data: Dataset, model: tuple, options: TailOptions, multiplier: laws.Law | None = None) -> Result:
    fit = data.fit("y", "", *model)
    if not fit.converged:
        return without_test("fit_failed", options.alternative)
    if multiplier is None:
        check_possible("fit", model[1], fit, data.y)
    return EfficientScore(data.design, data.y, fit).test(data.x, options, multiplier)


@with_shared_docs
def glm_rr(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family: str = "binomial",
    fit: Fitter = "glm",
    offset: OptionalVector = None,
    dispersion: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "outward",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """GLM response resampling (the paper's Example 1): test x's coefficient by redrawing y from its null fit.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.glm_rr(*ps.simulate.gwas(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    options = TailOptions(alternative, two_sided, tail, fallback, rtol, n_resamples, rng)
    return _test(Dataset(x, y, z), (family, fit, offset, dispersion), options)


@with_shared_docs
def score_test(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family: str = "negative_binomial",
    fit: Fitter = "glm",
    offset: OptionalVector = None,
    dispersion: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
) -> Result:
    """Rao's score test: `glm_rr` with the normal tail.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.score_test(*ps.simulate.crispr(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    return glm_rr(**locals(), tail="normal")


@with_shared_docs
def wild_bootstrap(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    multiplier: str = "mammen",
    family: str = "gaussian",
    fit: Fitter = "glm",
    offset: OptionalVector = None,
    dispersion: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """The score bootstrap: each term of `glm_rr`'s score is multiplied by a draw with mean 0 and variance 1.

    Parameters
    ----------
    multiplier
        "mammen" (two points, which keep the terms' skew), "rademacher" or "normal".
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.wild_bootstrap(*ps.simulate.gwas(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    options = TailOptions(alternative, two_sided, tail, fallback, rtol, n_resamples, rng)
    law = _MULTIPLIERS[_checks.choice("multiplier", multiplier, _MULTIPLIERS)]()
    return _test(Dataset(x, y, z), (family, fit, offset, dispersion), options, law)


@with_shared_docs
def sign_flip(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family: str = "gaussian",
    fit: Fitter = "glm",
    offset: OptionalVector = None,
    dispersion: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """The sign-flipping score test: each term of `glm_rr`'s score gets a random sign.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.sign_flip(*ps.simulate.gwas(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    return wild_bootstrap(**locals(), multiplier="rademacher")
