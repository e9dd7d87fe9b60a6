"""Tests on a GLM's efficient score for the coefficient of x, at the null fit of y on z:

    S = sum_i a_i (y_i - mean_i),    a_i = c_i (x_i - fitted x_i).

Here c_i (y_i - mean_i) is the score for the linear predictor, so c_i = 1 under a canonical link. The fitted x is from
least squares on z, weighted by the information c_i^2 Var y_i. The tests differ in the null distribution that S gets:

- GLM response resampling (GLM-RR; Niu et al.) redraws y from its fit, and Rao's score test takes that sum as normal.
- The score bootstrap (Kline and Santos 2012) multiplies each observed term by a draw with mean 0 and variance 1.
- The sign-flipping score test (Hemerik, Goeman and Finos 2020) is the case where those draws are random signs.
"""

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


def _mammen() -> laws.Law:
    """Mammen's (1993) two-point distribution. Its mean is 0, and its second and third moments are 1."""
    golden_ratio = (1 + math.sqrt(5)) / 2
    chance_of_negative = golden_ratio / math.sqrt(5)
    values = [1 - golden_ratio, golden_ratio]
    return laws.Categorical(values, [chance_of_negative, 1 - chance_of_negative])


_MULTIPLIERS: dict[str, Callable[[], laws.Law]] = {
    "mammen": _mammen,
    "rademacher": laws.Rademacher,
    "normal": laws.Normal,
}


class EfficientScore:
    """A null fit of y on the `design`, ready to score any predictor. Every array has one entry for each observation."""

    def __init__(self, design: Design, y: np.ndarray, fit: Fit) -> None:
        self.law = fit.law()
        """The fitted distribution of y."""
        self.residual = y - fit.mean
        self._factor = fit.score_factor()
        """c, which turns a residual into the score for the linear predictor."""
        information = self.law.variance * self._factor**2
        self._projection = Projection(design, information)

    def weights(self, x: np.ndarray) -> np.ndarray:
        """a = c (x - fitted x), so that the efficient score is a @ residual."""
        return self._projection.residual(x) * self._factor

    def test(self, x: np.ndarray, options: TailOptions, multiplier: laws.Law | None = None) -> Result:
        """Redraw y from its fit or, with a `multiplier`, multiply each term of the score by a draw from that."""
        a = self.weights(x)
        terms = a * self.residual
        total = WeightedSum(self.law, a) if multiplier is None else WeightedSum(multiplier, terms)
        score = float(terms.sum())
        return evaluate(total, score, options, observed_terms=lambda: terms)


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
    data = Dataset(x, y, z)
    null_fit = data.fit("y", "", family, fit, offset, dispersion)
    if not null_fit.converged:
        return without_test("fit_failed", options.alternative)
    check_possible("fit", fit, null_fit, data.y)
    score = EfficientScore(data.design, data.y, null_fit)
    return score.test(data.x, options)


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
    # No other variable exists yet, so locals() holds just the arguments.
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
    name = _checks.choice("multiplier", multiplier, _MULTIPLIERS)
    multiplier_law = _MULTIPLIERS[name]()
    data = Dataset(x, y, z)
    null_fit = data.fit("y", "", family, fit, offset, dispersion)
    if not null_fit.converged:
        return without_test("fit_failed", options.alternative)
    score = EfficientScore(data.design, data.y, null_fit)
    return score.test(data.x, options, multiplier_law)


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
    # No other variable exists yet, so locals() holds just the arguments.
    return wild_bootstrap(**locals(), multiplier="rademacher")
