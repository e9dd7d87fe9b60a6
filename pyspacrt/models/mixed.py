"""Penalised quasi-likelihood for one random effect b ~ N(0, tau K), with K a sparse or dense relationship matrix.

A model enters only through `working(predictor) -> (scores, weights)`, so this one fitter serves the logistic,
Poisson, frailty and proportional-odds models. tau is the REML estimate in the working linear model, found by
average-information steps; the trace that they need is the slope of a log-determinant.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyspacrt.models.newton import FitError
from pyspacrt.models.relatedness import Kinship, identity_plus

Working = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_LARGEST_REPAIR = 5000
_LEAST_WEIGHT = 1e-7
"""Over the mean weight. With less, a group's information would be lost to rounding."""
_MOST_HERITABLE = 0.999
"""At 1, twins would make the covariance singular."""


class MixedFit(NamedTuple):
    predictor: np.ndarray
    tau: float
    variance_ratio: float
    """A score's variance with the random effect over that without, for genotypes whose covariance is K."""


def _pivots(matrix: Kinship) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A solver, and the pivots of a symmetric factorisation. A dense matrix is overwritten."""
    if isinstance(matrix, np.ndarray):
        cholesky = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, cholesky, check_finite=False), np.diag(cholesky[0]) ** 2
    factor = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factor.solve, factor.U.diagonal()


def require_semidefinite(kinship: Kinship) -> None:
    """Up to the rounding of a text file: twins give an eigenvalue of zero, give or take."""
    padded = identity_plus(kinship, np.full(kinship.shape[0], (1e-4 * np.abs(kinship.diagonal()).mean()) ** -0.5))
    try:
        is_fine = bool((_pivots(padded)[1] > 0).all())
    except (RuntimeError, np.linalg.LinAlgError):
        is_fine = False
    if not is_fine:
        raise FitError(
            "the GRM is not positive semi-definite, as happens when a cutoff zeroes some relationships in large "
            "clusters. Make it with another cutoff, or pass repair_grm (--repair-grm) to zero its negative eigenvalues."
        )


def repaired(kinship: Kinship) -> Kinship:
    """The nearest positive semi-definite matrix, family by family."""
    if isinstance(kinship, np.ndarray):
        return _without_negative_eigenvalues(kinship)
    family = connected_components(kinship, directed=False)[1]
    order = np.argsort(family, kind="stable")
    grouped = kinship[order][:, order].tocsc()
    sizes = np.bincount(family)
    if sizes.max() > _LARGEST_REPAIR:
        raise FitError(f"the GRM joins {sizes.max():,} people in one family, too many to repair; raise its cutoff.")
    blocks = []
    for start, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
        blocks.append(_without_negative_eigenvalues(grouped[start : start + size, start : start + size].toarray()))
    back = np.argsort(order)
    return sparse.csc_array(sparse.block_diag(blocks, format="csc"))[back][:, back].tocsc()


def _without_negative_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


class _WorkingModel:
    """Rows have covariance Sigma = 1/W + tau Z K Z', where Z maps each row to its person."""

    def __init__(
        self, matrix: np.ndarray, weights: np.ndarray, people: sparse.csr_array, kinship: Kinship, tau: float
    ) -> None:
        self._weights = weights
        self._people = people
        self._kinship = kinship
        self._tau = tau
        self._root = np.sqrt(np.maximum(people.T @ weights, 1e-200))[:, None]
        self._solve, pivots = _pivots(identity_plus(kinship, np.sqrt(tau) * self._root.ravel()))
        self._matrix, self._solved = matrix, self._inverse(weights[:, None] * matrix)
        values, vectors = np.linalg.eigh(matrix.T @ self._solved)
        usable = values > 1e-12 * values.max()
        self._half = vectors[:, usable] / np.sqrt(values[usable])
        self._log_pivots = np.log(pivots).sum()
        self.log_determinant = self._log_pivots + np.log(values[usable]).sum()

    def _inverse(self, weighted: np.ndarray) -> np.ndarray:
        """Sigma^-1 v from W v, by Woodbury's identity in a form that needs no inverse of K or W."""
        by_person = self._people.T @ weighted
        solved = self._root * self._solve(by_person / self._root)
        effects = self._tau * (self._kinship @ solved)
        return weighted - self._weights[:, None] * (self._people @ effects)

    def project(self, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P v and the generalised least-squares coefficients, from W v."""
        solved = self._inverse(weighted[:, None]).ravel()
        beta = self._half @ (self._half.T @ (self._matrix.T @ solved))
        return solved - self._solved @ beta, beta

    def trace(self) -> float:
        """tr(P Z K Z'). Without the covariates' part it is the slope of log det Sigma in tau."""
        kinship, root = self._kinship, self._root.ravel()
        if self._tau == 0:
            without_covariates = root**2 @ kinship.diagonal()
        else:
            nudge = 1e-6 * (self._tau + 1 / kinship.diagonal().mean() / max(1.0, np.mean(root**2)))
            nudged = _pivots(identity_plus(kinship, np.sqrt(self._tau + nudge) * root))[1]
            without_covariates = (np.log(nudged).sum() - self._log_pivots) / nudge
        basis = self._people.T @ (self._solved @ self._half)
        return float(without_covariates - np.sum(basis * (kinship @ basis)))

    def related(self, values: np.ndarray) -> np.ndarray:
        return self._people @ (self._kinship @ (self._people.T @ values))


def fit_mixed(
    working: Working,
    predictor: np.ndarray,
    matrix: np.ndarray,
    person: np.ndarray,
    kinship: Kinship,
    tau: float | None = None,
) -> MixedFit:
    """Start from the fixed-effects `predictor`, which leaves out any offset. A given `tau` is not estimated."""
    n = predictor.size
    people = sparse.csr_array((np.ones(n), (np.arange(n), person)), shape=(n, kinship.shape[0]))
    unit = 1 / max(kinship.diagonal().mean(), 1e-300)
    estimate = 0.0 if tau is None else tau
    is_free = tau is None
    damping = 1.0
    last_step = 0.0
    for _ in range(300):
        with np.errstate(all="ignore"):
            scores, weights = working(predictor)
        if not (np.isfinite(scores).all() and np.isfinite(weights).all() and estimate < 1e3 * unit):
            break
        # Rows whose outcome the covariates give away are held where they are. They would drift on without end.
        least_weight = _LEAST_WEIGHT * weights.mean()
        scores = np.where(np.maximum(weights, np.abs(scores)) < least_weight, 0, scores)
        weights = np.maximum(weights, least_weight)
        problem = matrix, weights, people, kinship
        model = _WorkingModel(*problem, estimate)
        projected, beta = model.project(weights * predictor + scores)
        spread = model.related(projected)
        trace = model.trace()
        information = spread @ model.project(weights * spread)[0]
        change = matrix @ beta + estimate * spread - predictor
        step = 0.0
        if is_free and information > 0:
            score = projected @ spread - trace
            step = np.clip(score / information, -estimate, estimate + unit / 2)
        is_predictor_settled = np.abs(change * np.sqrt(weights)).max() < 1e-7
        if is_predictor_settled and step * step * information < 1e-8:
            ratio = trace / _WorkingModel(*problem, 0.0).trace() if estimate else 1.0
            return MixedFit(predictor + change, float(estimate), float(ratio))
        # The working model shifts with tau, so steps can overshoot back and forth.
        has_overshot = step * last_step < 0 and abs(step) > abs(last_step) / 2
        damping = damping / 2 if has_overshot else min(1.0, 1.3 * damping)
        predictor = predictor + change / max(1.0, np.abs(change).max() / 3)
        estimate = estimate + damping * step
        last_step = step
    raise FitError(
        "the mixed model did not converge. Look for very few cases, or a covariate that separates the outcomes."
    )


class LinearMixedFit(NamedTuple):
    scores: np.ndarray
    """P y, where P is the inverse of the covariance with the covariates projected out."""
    residual_variance: float
    genetic_variance: float


def fit_linear_mixed(y: np.ndarray, matrix: np.ndarray, kinship: Kinship) -> LinearMixedFit:
    """REML for Cov y = residual_variance (I + ratio K). The scale has a closed form, which leaves one search."""
    from scipy.optimize import minimize_scalar

    n = y.size
    freedom = max(n - matrix.shape[1], 1)
    people = sparse.eye_array(n, format="csr")
    unit = 1 / max(kinship.diagonal().mean(), 1e-300)

    @cache
    def at(heritability: float) -> tuple[float, LinearMixedFit]:
        ratio = unit * heritability / (1 - heritability)
        model = _WorkingModel(matrix, np.ones(n), people, kinship, ratio)
        projected = model.project(y)[0]
        scale = y @ projected / freedom
        deviance = model.log_determinant + freedom * np.log(scale)
        return deviance, LinearMixedFit(projected / scale, scale, scale * ratio)

    found = minimize_scalar(lambda share: at(share)[0], bounds=(0, _MOST_HERITABLE), options={"xatol": 1e-6})
    without_deviance, without = at(0.0)
    # With nobody related the likelihood is flat, up to rounding.
    return at(found.x)[1] if found.fun < without_deviance - 1e-6 else without
