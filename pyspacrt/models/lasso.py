"""The lasso (Tibshirani 1996) for GLMs, with an unpenalised intercept.

It minimises -loglikelihood / n + penalty * sum |slopes|. As in glmnet (Friedman, Hastie and Tibshirani 2010), each step
minimises a quadratic model of that by coordinate descent (`kernels.fits.lasso`), and the fit follows a path of falling
penalties, each starting from the last. The default penalty has the least cross-validated deviance on that path.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt.kernels.fits.lasso import descend
from pyspacrt.models.families import TRIALS

_PATH_RATIO = 0.9
"""Each penalty on the path is this share of the one before."""
_PATH_LENGTH = 90
_WIDE_PATH_LENGTH = 45
"""With as many covariates as rows, the path ends at about 1e-2 of its first penalty, and not 1e-4, as glmnet's does."""
_PATIENCE = 8
"""Cross-validation stops this many penalties past the best one."""
_WARM_START_STRIDE = 3
"""The final fit visits only every third penalty on its way to the chosen one."""
_INFINITE_PENALTY = 1e300

_NULL_TOLERANCE = 1e-14
_PATH_TOLERANCE = 1e-6
_FINAL_TOLERANCE = 1e-15
"""These three are for the fit of the intercept alone, the fits along a path, and the fit that is returned."""
_MOST_STEPS = 100
_MOST_HALVINGS = 60
_ROUNDING = 1e-13
"""A rise in the objective by this share is taken for rounding, and does not make a step fail."""
_LARGEST_PREDICTOR = 30
"""Means are taken at a predictor within this of zero, so that no weight is 0 or infinite."""
_LARGEST_EXPONENT = 600
"""It keeps the Poisson loss finite."""


@dataclass(frozen=True, kw_only=True)
class Lasso:
    """Settings for `fit_x`, `fit_y` or `fit`; "lasso" means `Lasso()`.

    It minimises -loglikelihood / n + penalty * sum |slopes|.

    Parameters
    ----------
    penalty
        By default, the one with the least cross-validated deviance.
    folds
        The number of stratified folds.
    standardize
        Whether to scale each covariate to variance 1 first, as glmnet does; the paper's theory does not.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.spacrt(*ps.simulate.crispr(rng=0), fit_x=ps.Lasso(penalty=0.001)).status
    'ok'
    """

    penalty: float | None = None
    folds: int = 10
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.penalty is not None:
            _checks.number("penalty", self.penalty, 0, 1e300)
        _checks.whole_number("folds", self.folds, 2)


class _Problem(NamedTuple):
    """The data of a regression, which all folds share."""

    columns: np.ndarray
    """Coefficients x rows. The first is the intercept's column of ones."""
    y: np.ndarray
    """The response; for a genotype, the proportion of its two alleles."""
    family: str
    offset: np.ndarray


class _Path:
    """One lasso fit, warm-started from each penalty to the next. It begins as the fit of the intercept alone.

    `used` is 1 for each row that it is fitted to, and 0 for each that is held out. Those get predictions too.
    """

    def __init__(self, problem: _Problem, used: np.ndarray) -> None:
        self.columns, self.y, self.family, self.offset = problem
        self.share = used / used.sum()
        """Each row's weight in the mean loss."""
        self.beta = np.zeros(len(self.columns))
        self.predictor = self.offset.copy()

        centred = self.y - self.share @ self.y
        variance = max(float(self.share @ centred**2), 1e-300)
        self._tolerance_unit = variance if self.family == "gaussian" else min(variance, 1.0)
        """Tolerances are relative to the response's variance, which counts as at most 1 outside a Gaussian model."""
        self.solve(_INFINITE_PENALTY, _NULL_TOLERANCE)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, and its working weight: the family's variance function at that mean."""
        if self.family == "gaussian":
            return self.predictor, np.ones(self.y.size)
        exponential = np.exp(np.clip(self.predictor, -_LARGEST_PREDICTOR, _LARGEST_PREDICTOR))
        if self.family not in TRIALS:
            return exponential, exponential
        odds = exponential
        return odds / (1 + odds), odds / (1 + odds) ** 2

    def losses(self) -> np.ndarray:
        """Minus each row's log-likelihood, which is half of its deviance up to a constant."""
        if self.family == "gaussian":
            return (self.y - self.predictor) ** 2 / 2
        if self.family in TRIALS:
            log_partition = np.logaddexp(0, self.predictor)
        else:
            log_partition = np.exp(np.minimum(self.predictor, _LARGEST_EXPONENT))
        return log_partition - self.y * self.predictor

    def _evaluate(self, penalty: float) -> float:
        """Bring `predictor` up to date with `beta`, and return the penalised mean loss."""
        active = np.flatnonzero(self.beta)
        self.predictor = self.offset + self.beta[active] @ self.columns[active]
        l1_norm = np.abs(self.beta[1:]).sum()
        return float(self.share @ self.losses() + penalty * l1_norm)

    def solve(self, penalty: float, tolerance: float) -> None:
        """Move `beta` to the minimum at this penalty, by proximal Newton steps with step halving."""
        objective = self._evaluate(penalty)
        tolerance *= self._tolerance_unit
        for _ in range(_MOST_STEPS):
            mean, variance = self.moments()
            weight = variance * self.share
            score = (self.y - mean) * self.share
            previous = self.beta.copy()
            gain = descend(self.columns, weight, score, penalty, tolerance, self.beta)

            largest_accepted = objective + _ROUNDING * abs(objective)
            for _ in range(_MOST_HALVINGS):
                objective = self._evaluate(penalty)
                if objective <= largest_accepted:
                    break
                self.beta = (self.beta + previous) / 2
            if gain < tolerance:
                return


def lasso_means(settings: Lasso, y: np.ndarray, z: np.ndarray, family: str, offset: np.ndarray | None) -> np.ndarray:
    """The fitted means of y, given the covariates z (rows x covariates, without an intercept).

    Negative-binomial means come from the Poisson lasso.
    """
    n = y.size
    is_fitted_by_intercept = np.ptp(y) == 0 and (offset is None or y[0] == 0)
    if is_fitted_by_intercept:
        return y.copy()
    trials = TRIALS.get(family, 1)
    problem = _Problem(
        columns=_columns_of(z, settings.standardize),
        y=y / trials,
        family=family,
        offset=np.zeros(n) if offset is None else offset,
    )

    path = _Path(problem, used=np.ones(n))
    penalties = _penalties_from(path)
    if settings.penalty is None:
        penalty = _cross_validate(problem, penalties, min(settings.folds, n))
    else:
        # The loss is that of one trial, so the penalty is scaled with it.
        penalty = settings.penalty / trials

    larger_penalties = penalties[penalties > penalty]
    for larger in larger_penalties[::_WARM_START_STRIDE]:
        path.solve(larger, _PATH_TOLERANCE)
    path.solve(penalty, _FINAL_TOLERANCE)
    mean, _ = path.moments()
    return trials * mean


def _columns_of(z: np.ndarray, standardize: bool) -> np.ndarray:
    """Coefficients x rows: ones, and then each covariate that is not constant, centred."""
    z = z[:, np.ptp(z, axis=0) > 0]
    scale = z.std(axis=0) if standardize else 1
    z = (z - z.mean(axis=0)) / scale
    return np.vstack([np.ones(len(z)), z.T]).copy(order="C")


def _penalties_from(null_fit: _Path) -> np.ndarray:
    """The path's falling penalties. The first, max |x'(y - mean)| / n, is the least that keeps every slope at 0."""
    covariates = null_fit.columns[1:]
    width, n = covariates.shape
    mean, _ = null_fit.moments()
    scores = covariates @ (null_fit.y - mean)
    first = np.abs(scores).max(initial=0.0) / n
    length = _WIDE_PATH_LENGTH if width >= n else _PATH_LENGTH
    return first * _PATH_RATIO ** np.arange(length)


def _cross_validate(problem: _Problem, penalties: np.ndarray, folds: int) -> float:
    """The penalty with the least total loss on held-out rows, by stratified k-fold cross-validation."""
    # Dealing sorted responses out in turn gives every fold its share of rare events, with no randomness.
    rank = np.argsort(np.argsort(problem.y, kind="stable"))
    fold = rank % folds
    paths = [_Path(problem, used=(fold != k).astype(float)) for k in range(folds)]
    losses: list[float] = []
    for penalty in penalties:
        held_out_loss = 0.0
        for k, path in enumerate(paths):
            path.solve(penalty, _PATH_TOLERANCE)
            held_out_loss += path.losses()[fold == k].sum()
        losses.append(held_out_loss)
        if len(losses) - np.argmin(losses) > _PATIENCE:
            break
    return float(penalties[np.argmin(losses)])
