"""Mixed models with one random effect b ~ N(0, tau K), where K is a sparse or dense relationship matrix (GRM).

A *row* is one observation, and a *sample* is one person in K, who may have several rows. The linear predictor is
X beta + Z b, where Z maps each row to its sample. A row's *score* is the derivative of the log-likelihood in its
predictor, and its *weight*, on the diagonal of W, is its information. Penalised quasi-likelihood (Breslow and
Clayton 1993) fits a linear mixed model, again and again, to the working response y = predictor + scores / weights:

    Sigma = W^-1 + tau A                                            its covariance, with A = Z K Z'
    P = Sigma^-1 - Sigma^-1 X (X' Sigma^-1 X)^-1 X' Sigma^-1        the same inverse, with X projected out
    new predictor = X beta + tau A P y                              beta by generalised least squares

A model enters only through `working(predictor) -> (scores, weights)`, so this one fitter serves the logistic, Poisson,
frailty and proportional-odds models. tau is the REML estimate in the working model, found by average-information steps
(Gilmour, Thompson and Cullis 1995). They need tr(Sigma^-1 A), which is taken as the slope of log det Sigma in tau.

A Gaussian response needs no working model, and `fit_linear_mixed` maximises its restricted likelihood directly.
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
"""From the rows' linear predictors to their scores and their working weights."""

# The GRM
_EIGENVALUE_SLACK = 1e-4
"""An eigenvalue may be this far under zero, as a share of the mean diagonal entry."""
_LARGEST_REPAIR = 5000
"""A sparse GRM is repaired only if no family (connected component) has more samples than this."""

# The working model
_LEAST_WEIGHT = 1e-7
"""The floor on a row's weight, over the mean weight. With less, such rows' information is lost to rounding."""
_LEAST_SAMPLE_WEIGHT = 1e-200
"""It keeps a sample without rows from dividing by zero."""
_RANK_TOLERANCE = 1e-12
"""An eigenvalue of X' Sigma^-1 X counts only if it is over this share of the largest."""
_DIFFERENCE_STEP = 1e-6
"""The relative change in tau over which the log-determinant's slope is taken."""

# Penalised quasi-likelihood
_MOST_ITERATIONS = 300
_LARGEST_VARIANCE = 1e3
"""A fit has diverged once the random effects' mean variance reaches this."""
_LONGEST_MOVE = 3
"""The most that any row's linear predictor may change in one iteration. A longer move is scaled down as a whole."""
_DAMPING_RECOVERY = 1.3
"""A step in tau that does not overshoot lets the next be damped less, by this factor."""
_PREDICTOR_TOLERANCE = 1e-7
"""The predictor has converged once each row's change, times the root of its weight, is under this."""
_TAU_TOLERANCE = 1e-8
"""tau has converged once step^2 y' P A P A P y, in effect the squared Newton decrement, is under this."""

# The linear mixed model
_MOST_HERITABLE = 0.999
"""The upper limit of the heritability. At 1, twins would make the covariance singular."""
_HERITABILITY_TOLERANCE = 1e-6
_LEAST_DEVIANCE_GAIN = 1e-6
"""The random effect must lower the deviance by this. With nobody related the likelihood is flat, up to rounding."""


class MixedFit(NamedTuple):
    predictor: np.ndarray
    """X beta + Z b for each row, without any offset."""
    tau: float
    variance_ratio: float
    """The variance g' P g of a variant's score with the random effect, over that without, averaged over genotypes g
    whose covariance is A. It is tr(P A), over the same at tau = 0 with the same weights."""


class LinearMixedFit(NamedTuple):
    scores: np.ndarray
    """P y, where P is the inverse of the covariance with the covariates projected out."""
    residual_variance: float
    genetic_variance: float


class _Factorisation(NamedTuple):
    """A symmetric matrix M, as L diag(pivots) L' with ones on the diagonal of L."""

    solve: Callable[[np.ndarray], np.ndarray]
    """From v to M^-1 v."""
    pivots: np.ndarray
    """Their product is det M. They are all positive if and only if M is positive definite."""


def _factorise(matrix: Kinship) -> _Factorisation:
    """A dense matrix is overwritten by its Cholesky factor. A sparse one gets an LU factorisation.

    That orders the rows and columns alike, to limit fill-in, and pivots on the diagonal. The pivots are diag(U).
    """
    if isinstance(matrix, np.ndarray):
        # The transpose is the same matrix in Fortran's order, which LAPACK takes without a copy.
        cholesky = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solve = partial(linalg.cho_solve, cholesky, check_finite=False)
        return _Factorisation(solve, np.diag(cholesky[0]) ** 2)
    factor = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return _Factorisation(factor.solve, factor.U.diagonal())


def require_semidefinite(kinship: Kinship) -> None:
    """Refuse a GRM with a negative eigenvalue, beyond the rounding of a text file: twins give zero, give or take.

    No eigenvalue is as low as -slack if and only if I + K / slack is positive definite, which a factorisation shows.
    """
    slack = _EIGENVALUE_SLACK * np.abs(kinship.diagonal()).mean()
    padded = identity_plus(kinship, np.full(kinship.shape[0], slack**-0.5))
    try:
        pivots = _factorise(padded).pivots
        is_semidefinite = bool((pivots > 0).all())
    except (RuntimeError, np.linalg.LinAlgError):
        is_semidefinite = False
    if not is_semidefinite:
        raise FitError(
            "the GRM is not positive semi-definite, as happens when a cutoff zeroes some relationships in large "
            "clusters. Make it with another cutoff, or pass repair_grm (--repair-grm) to zero its negative eigenvalues."
        )


def repaired(kinship: Kinship) -> Kinship:
    """The nearest positive semi-definite matrix, in the Frobenius norm (Higham 1988).

    A sparse GRM is block-diagonal once it is sorted by family, so it is repaired family by family.
    """
    if isinstance(kinship, np.ndarray):
        return _without_negative_eigenvalues(kinship)
    _, family = connected_components(kinship, directed=False)
    order = np.argsort(family, kind="stable")
    by_family = kinship[order][:, order].tocsc()
    sizes = np.bincount(family)
    if sizes.max() > _LARGEST_REPAIR:
        raise FitError(f"the GRM joins {sizes.max():,} people in one family, too many to repair; raise its cutoff.")

    blocks = []
    for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
        members = slice(stop - size, stop)
        block = by_family[members, members].toarray()
        blocks.append(_without_negative_eigenvalues(block))
    by_family = sparse.csc_array(sparse.block_diag(blocks, format="csc"))
    original_order = np.argsort(order)
    return by_family[original_order][:, original_order].tocsc()


def _without_negative_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """The symmetric matrix with the same eigenvectors, and zero for each negative eigenvalue."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(eigenvalues, 0)) @ vectors.T


class _WorkingModel:
    """The linear mixed model at one tau: rows have the covariance Sigma = W^-1 + tau Z K Z'.

    `matrix` is X (rows x covariates), `weights` the diagonal of W, and `incidence` is Z (rows x samples). With D^2 the
    diagonal matrix of each sample's total weight, only M = I + tau D K D is factorised. It is as sparse as K.
    """

    def __init__(
        self, matrix: np.ndarray, weights: np.ndarray, incidence: sparse.csr_array, kinship: Kinship, tau: float
    ) -> None:
        self._matrix = matrix
        self._weights = weights
        self._incidence = incidence
        self._kinship = kinship
        self._tau = tau

        # The random effects' part: one factorisation of M serves every product with Sigma^-1.
        sample_weights = np.maximum(incidence.T @ weights, _LEAST_SAMPLE_WEIGHT)
        self._root_weights = np.sqrt(sample_weights)
        """The diagonal of D."""
        factorisation = self._factorised_at(tau)
        self._solve = factorisation.solve
        self._log_det_m = np.log(factorisation.pivots).sum()

        # The fixed effects' part, which turns Sigma^-1 into P.
        self._solved_matrix = self._inverse(weights[:, None] * matrix)
        """Sigma^-1 X"""
        eigenvalues, vectors = np.linalg.eigh(matrix.T @ self._solved_matrix)
        usable = eigenvalues > _RANK_TOLERANCE * eigenvalues.max()
        self._whitening = vectors[:, usable] / np.sqrt(eigenvalues[usable])
        """T, such that T T' is the pseudo-inverse of X' Sigma^-1 X."""
        self.log_determinant = self._log_det_m + np.log(eigenvalues[usable]).sum()
        """log det Sigma + log det X' Sigma^-1 X, as in the restricted likelihood, up to the constant log det W."""

    def _factorised_at(self, tau: float) -> _Factorisation:
        """M = I + tau D K D"""
        return _factorise(identity_plus(self._kinship, np.sqrt(tau) * self._root_weights))

    def _inverse(self, weighted: np.ndarray) -> np.ndarray:
        """Sigma^-1 v from W v, for rows x vectors.

        Woodbury's identity, in a form that needs no inverse of K or W, is

            Sigma^-1 v = W v - W Z (tau K) D M^-1 D^-1 Z' W v.
        """
        root = self._root_weights[:, None]
        by_sample = self._incidence.T @ weighted
        solved = root * self._solve(by_sample / root)
        effects = self._tau * (self._kinship @ solved)
        return weighted - self._weights[:, None] * (self._incidence @ effects)

    def project(self, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From W v: P v, and the generalised least-squares coefficients (X' Sigma^-1 X)^-1 X' Sigma^-1 v."""
        solved = self._inverse(weighted[:, None]).ravel()
        totals = self._matrix.T @ solved
        beta = self._whitening @ (self._whitening.T @ totals)
        return solved - self._solved_matrix @ beta, beta

    def trace(self) -> float:
        """tr(P A). It is tr(Sigma^-1 A) less the covariates' part, tr(B' K B) with B = Z' Sigma^-1 X T."""
        without_covariates = self._log_determinant_slope()
        basis = self._incidence.T @ (self._solved_matrix @ self._whitening)
        of_covariates = np.sum(basis * (self._kinship @ basis))
        return float(without_covariates - of_covariates)

    def _log_determinant_slope(self) -> float:
        """tr(Sigma^-1 A), as the slope of log det Sigma in tau. A forward difference needs no inverse of Sigma."""
        diagonal = self._kinship.diagonal()
        sample_weights = self._root_weights**2
        if self._tau == 0:
            return sample_weights @ diagonal
        # This keeps the difference from vanishing with tau. It is smaller where large weights magnify tau in M.
        least_scale = 1 / diagonal.mean() / max(1.0, np.mean(sample_weights))
        difference = _DIFFERENCE_STEP * (self._tau + least_scale)
        pivots = self._factorised_at(self._tau + difference).pivots
        return (np.log(pivots).sum() - self._log_det_m) / difference

    def times_relatedness(self, values: np.ndarray) -> np.ndarray:
        """A v = Z K Z' v"""
        by_sample = self._incidence.T @ values
        return self._incidence @ (self._kinship @ by_sample)


def _unit_of_tau(kinship: Kinship) -> float:
    """The tau at which the random effects' mean variance is 1."""
    return 1 / max(kinship.diagonal().mean(), 1e-300)


def _with_weights_floored(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores and weights, with no weight under a floor, and the score 0 where both were under it in size.

    Those rows are separated: the covariates predict their outcomes perfectly, so their predictors would grow without
    end. With the score 0, a row's working response is its present predictor.
    """
    least_weight = _LEAST_WEIGHT * weights.mean()
    is_separated = np.maximum(weights, np.abs(scores)) < least_weight
    return np.where(is_separated, 0, scores), np.maximum(weights, least_weight)


def _next_damping(damping: float, step: float, last_step: float) -> float:
    """The share of a step in tau to take. The working model shifts with tau, so steps can overshoot back and forth."""
    has_overshot = step * last_step < 0 and abs(step) > abs(last_step) / 2
    if has_overshot:
        return damping / 2
    return min(1.0, _DAMPING_RECOVERY * damping)


def fit_mixed(
    working: Working,
    predictor: np.ndarray,
    matrix: np.ndarray,
    person: np.ndarray,
    kinship: Kinship,
    tau: float | None = None,
) -> MixedFit:
    """Fit a generalised linear mixed model by penalised quasi-likelihood.

    It starts from the fixed-effects `predictor`, which leaves out any offset. `matrix` is X (rows x covariates), and
    `person` has each row's sample, as an index into `kinship`. A given `tau` is not estimated. Otherwise each iteration
    adds to it the REML score over the average information,

        (y' P A P y - tr(P A)) / (y' P A P A P y),

    in which their factors of 1/2 cancel. Raises FitError if the fit diverges or runs out of iterations.
    """
    n = predictor.size
    incidence = sparse.csr_array((np.ones(n), (np.arange(n), person)), shape=(n, kinship.shape[0]))
    unit = _unit_of_tau(kinship)
    estimate = 0.0 if tau is None else tau
    damping = 1.0
    last_step = 0.0
    for _ in range(_MOST_ITERATIONS):
        with np.errstate(all="ignore"):
            scores, weights = working(predictor)
        is_finite = np.isfinite(scores).all() and np.isfinite(weights).all()
        if not (is_finite and estimate < _LARGEST_VARIANCE * unit):
            break
        scores, weights = _with_weights_floored(scores, weights)

        # The working model's fit at the present tau.
        model = _WorkingModel(matrix, weights, incidence, kinship, estimate)
        projected, beta = model.project(weights * predictor + scores)  # P y, from W y
        related = model.times_relatedness(projected)  # A P y
        change = matrix @ beta + estimate * related - predictor

        # The step in tau. It keeps tau between 0 and twice its value plus half a unit.
        trace = model.trace()
        information = related @ model.project(weights * related)[0]
        step = 0.0
        if tau is None and information > 0:
            score = projected @ related - trace
            step = np.clip(score / information, -estimate, estimate + unit / 2)

        is_predictor_settled = np.abs(change * np.sqrt(weights)).max() < _PREDICTOR_TOLERANCE
        is_tau_settled = step * step * information < _TAU_TOLERANCE
        if is_predictor_settled and is_tau_settled:
            variance_ratio = 1.0
            if estimate:
                without_effect = _WorkingModel(matrix, weights, incidence, kinship, tau=0.0)
                variance_ratio = trace / without_effect.trace()
            return MixedFit(predictor + change, float(estimate), float(variance_ratio))

        overreach = max(1.0, np.abs(change).max() / _LONGEST_MOVE)
        predictor = predictor + change / overreach
        damping = _next_damping(damping, step, last_step)
        estimate = estimate + damping * step
        last_step = step
    raise FitError(
        "the mixed model did not converge. Look for very few cases, or a covariate that separates the outcomes."
    )


def fit_linear_mixed(y: np.ndarray, matrix: np.ndarray, kinship: Kinship) -> LinearMixedFit:
    """REML for Cov y = residual_variance (I + ratio K), with one row of y and of `matrix` for each sample.

    With Sigma = I + ratio K and p covariates, the residual variance has the closed form y' P y / (n - p). That leaves
    one search, over the heritability, for the least of the profiled deviance

        log det Sigma + log det X' Sigma^-1 X + (n - p) log(residual variance).
    """
    from scipy.optimize import minimize_scalar

    n = y.size
    degrees_of_freedom = max(n - matrix.shape[1], 1)
    incidence = sparse.eye_array(n, format="csr")
    unit = _unit_of_tau(kinship)

    @cache
    def deviance_and_fit(heritability: float) -> tuple[float, LinearMixedFit]:
        """The heritability is the random effect's share of a sample's variance, at the mean diagonal entry of K."""
        ratio = unit * heritability / (1 - heritability)
        model = _WorkingModel(matrix, np.ones(n), incidence, kinship, ratio)
        projected, _ = model.project(y)
        variance = y @ projected / degrees_of_freedom
        deviance = model.log_determinant + degrees_of_freedom * np.log(variance)
        fit = LinearMixedFit(projected / variance, residual_variance=variance, genetic_variance=variance * ratio)
        return deviance, fit

    found = minimize_scalar(
        lambda heritability: deviance_and_fit(heritability)[0],
        bounds=(0, _MOST_HERITABLE),
        options={"xatol": _HERITABILITY_TOLERANCE},
    )
    # The search never tries its bounds, so a heritability of 0 is tried here.
    deviance_at_zero, fit_at_zero = deviance_and_fit(0.0)
    if found.fun < deviance_at_zero - _LEAST_DEVIANCE_GAIN:
        return deviance_and_fit(found.x)[1]
    return fit_at_zero
