"""The lasso for GLMs, with an unpenalised intercept."""

from dataclasses import dataclass

import numpy as np

from pyspacrt import _checks
from pyspacrt.kernels.fits.lasso import descend
from pyspacrt.models.families import TRIALS

_PATH_RATIO = 0.9
_PATIENCE = 8
"""Cross-validation stops this many penalties past the best one."""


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


class _Path:
    """One lasso fit, warm-started from each penalty to the next."""

    def __init__(self, columns: np.ndarray, y: np.ndarray, family: str, offset: np.ndarray, used: np.ndarray) -> None:
        self.columns = columns
        self.y = y
        self.family = family
        self.offset = offset
        self.share = used / used.sum()
        self.beta = np.zeros(len(columns))
        self.predictor = offset.copy()
        self.spread = max(float(self.share @ (y - self.share @ y) ** 2), 1e-300)
        self.solve(1e300, 1e-14)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.family == "gaussian":
            return self.predictor, np.ones(self.y.size)
        mean = np.exp(np.clip(self.predictor, -30, 30))
        return (mean / (1 + mean), mean / (1 + mean) ** 2) if self.family in TRIALS else (mean, mean)

    def losses(self) -> np.ndarray:
        if self.family == "gaussian":
            return (self.y - self.predictor) ** 2 / 2
        logistic = self.family in TRIALS
        partition = np.logaddexp(0, self.predictor) if logistic else np.exp(np.minimum(self.predictor, 600))
        return partition - self.y * self.predictor

    def _objective(self, penalty: float) -> float:
        active = np.flatnonzero(self.beta)
        self.predictor = self.offset + self.beta[active] @ self.columns[active]
        return float(self.share @ self.losses() + penalty * np.abs(self.beta[1:]).sum())

    def solve(self, penalty: float, tolerance: float) -> None:
        value = self._objective(penalty)
        tolerance *= self.spread if self.family == "gaussian" else min(self.spread, 1.0)
        for _ in range(100):
            mean, weight = self.moments()
            previous = self.beta.copy()
            gain = descend(
                self.columns, weight * self.share, (self.y - mean) * self.share, penalty, tolerance, self.beta
            )
            for _ in range(60):
                if (reached := self._objective(penalty)) <= value + 1e-13 * abs(value):
                    break
                self.beta = (self.beta + previous) / 2
            value = reached
            if gain < tolerance:
                return


def lasso_means(settings: Lasso, y: np.ndarray, z: np.ndarray, family: str, offset: np.ndarray | None) -> np.ndarray:
    """Negative-binomial means come from the Poisson lasso."""
    n = y.size
    trials = TRIALS.get(family, 1)
    if np.ptp(y) == 0 and (offset is None or y[0] == 0):
        return y.copy()
    z = z[:, np.ptp(z, axis=0) > 0]
    z = (z - z.mean(axis=0)) / (z.std(axis=0) if settings.standardize else 1)
    columns = np.vstack([np.ones(n), z.T]).copy(order="C")
    problem = columns, y / trials, family, np.zeros(n) if offset is None else offset
    path = _Path(*problem, np.ones(n))
    largest = np.abs(columns[1:] @ (path.y - path.moments()[0])).max(initial=0.0) / n
    penalties = largest * _PATH_RATIO ** np.arange(45 if z.shape[1] >= n else 90)
    if settings.penalty is None:
        penalty = _cross_validate(problem, penalties, min(settings.folds, n))
    else:
        penalty = settings.penalty / trials
    for larger in penalties[penalties > penalty][::3]:
        path.solve(larger, 1e-6)
    path.solve(penalty, 1e-15)
    return trials * path.moments()[0]


def _cross_validate(
    problem: tuple[np.ndarray, np.ndarray, str, np.ndarray], penalties: np.ndarray, folds: int
) -> float:
    # Dealing sorted responses out in turn gives every fold its share of rare events, with no randomness.
    fold = np.argsort(np.argsort(problem[1], kind="stable")) % folds
    paths = [_Path(*problem, (fold != k) * 1.0) for k in range(folds)]
    losses: list[float] = []
    for penalty in penalties:
        for path in paths:
            path.solve(penalty, 1e-6)
        losses.append(sum(path.losses()[fold == k].sum() for k, path in enumerate(paths)))
        if len(losses) - np.argmin(losses) > _PATIENCE:
            break
    return float(penalties[np.argmin(losses)])
