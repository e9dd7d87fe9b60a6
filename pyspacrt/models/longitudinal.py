"""A linear mixed model for repeated measures whose within-subject variance depends on covariates.

It is the null model of TrajGWAS (Ko et al. 2022), here fitted by maximum likelihood. For subject i at visit j,

    y_ij = x_ij' beta + z_ij' b_i + e_ij,    b_i ~ N(0, L L'),    log Var e_ij = w_ij' gamma.

So one subject's visits have the covariance V = D + Z L L' Z', where D is the diagonal of the within-subject variances.
V is never built. With G = Z' D^-1 Z, the random effects have the posterior covariance C = L (I + L' G L)^-1 L', and

    V^-1 = D^-1 - D^-1 Z C Z' D^-1    (Woodbury's identity),        det V = det D det(I + L' G L).

These need only q x q matrices, where q, the number of random effects, is 1 or 2. Below, r is y less its fixed effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from pyspacrt.models.newton import FitError

_LARGEST_LOG_VARIANCE = 40
"""Log variances are held within this of zero, so that no trial point of the search overflows."""
_SEARCH_OPTIONS = {"gtol": 1e-8, "maxiter": 1000}
_LARGEST_FINAL_GRADIENT = 1e-4
"""A search that stops short of its `gtol` has still converged if the mean log-likelihood's gradient is under this."""


class LongitudinalFit(NamedTuple):
    """The first two fields have an entry for each visit, and the others one for each subject."""

    mean: np.ndarray
    """x' beta, without the random effects."""
    within_variance: np.ndarray
    mean_scores: np.ndarray
    """Each subject's score for a shift of its mean, 1' V^-1 r."""
    variance_scores: np.ndarray
    """Each subject's score for a shift of its log variance: the paper's W_i times -1/2."""
    mean_information: np.ndarray
    """1' V^-1 1"""
    degrees_of_freedom: np.ndarray
    """tr(D V^-1), with D the within-subject variances: the mean of the squares in twice the variance score."""
    variance_information: np.ndarray
    """tr((D V^-1)^2) / 2"""


class _Parts(NamedTuple):
    """The model at one vector of parameters."""

    mean: np.ndarray
    """x' beta for each visit."""
    within_variance: np.ndarray
    """exp(w' gamma) for each visit."""
    cholesky: np.ndarray
    """L, which is q x q."""


class _Posterior(NamedTuple):
    """What each subject's visits tell of its random effects. Each field is subjects x q x q."""

    gram: np.ndarray
    """G = Z' D^-1 Z"""
    precision: np.ndarray
    """I + L' G L, the posterior precision of the standardised effects."""
    covariance: np.ndarray
    """C, the posterior covariance of the effects."""


class _Scores(NamedTuple):
    """The log-likelihood, up to a constant, and its derivatives."""

    log_likelihood: float
    by_mean: np.ndarray
    """In each visit's mean: V^-1 r."""
    by_log_variance: np.ndarray
    """In each visit's log within-subject variance: D_jj ((V^-1 r)_j^2 - (V^-1)_jj) / 2."""
    by_cholesky: np.ndarray
    """In the lower triangle of L: the sum over subjects of (Z' V^-1 r r' V^-1 Z - Z' V^-1 Z) L."""


class _Information(NamedTuple):
    """For each subject, the last three fields of `LongitudinalFit`."""

    for_mean: np.ndarray
    degrees_of_freedom: np.ndarray
    for_variance: np.ndarray


class _Likelihood:
    """The model's likelihood. A `point` holds beta, then gamma, and then the lower triangle of L.

    `fixed`, `random` and `variance` are X, Z and W, each with a row for each visit. `subject` has each visit's subject.
    """

    def __init__(
        self, y: np.ndarray, fixed: np.ndarray, random: np.ndarray, variance: np.ndarray, subject: np.ndarray
    ) -> None:
        self.y = y
        self.fixed = fixed
        self.random = random
        self.variance = variance
        self.subject = subject
        self.q = random.shape[1]
        visits = np.arange(y.size)
        self.by_subject = sparse.csr_array((np.ones(y.size), (subject, visits)))
        """Subjects x visits. A product with it sums over each subject's visits."""
        outer_products = random[:, :, None] * random[:, None, :]
        self._outer = outer_products.reshape(y.size, -1)
        """Visits x q^2: each visit's z z', flattened."""

    def start(self) -> np.ndarray:
        """A first point for standardised residuals, with half of their variance within subjects."""
        beta = np.zeros(self.fixed.shape[1])
        # W is orthogonal with mean square 1 and spans a constant, so its column means are the coefficients of 1.
        gamma = np.log(0.5) * self.variance.mean(axis=0)
        cholesky = 0.5 * np.eye(self.q)
        return np.concatenate([beta, gamma, cholesky[np.tril_indices(self.q)]])

    def parts(self, point: np.ndarray) -> _Parts:
        """Unpack a point into each visit's mean and within-subject variance, and L."""
        sizes = self.fixed.shape[1], self.variance.shape[1]
        beta, gamma, lower_triangle = np.split(point, np.cumsum(sizes))
        cholesky = np.zeros((self.q, self.q))
        cholesky[np.tril_indices(self.q)] = lower_triangle
        log_variance = np.clip(self.variance @ gamma, -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE)
        return _Parts(self.fixed @ beta, np.exp(log_variance), cholesky)

    def _posterior(self, within: np.ndarray, cholesky: np.ndarray) -> _Posterior:
        """At these within-subject variances, and this L."""
        flat_gram = self.by_subject @ (self._outer / within[:, None])
        gram = flat_gram.reshape(-1, self.q, self.q)
        precision = np.eye(self.q) + cholesky.T @ gram @ cholesky
        covariance = cholesky @ np.linalg.inv(precision) @ cholesky.T
        return _Posterior(gram, precision, covariance)

    def information(self, point: np.ndarray) -> _Information:
        """Each subject's Fisher information for a shift of its mean, and for one of its log variance."""
        _, within, cholesky = self.parts(point)
        gram, _, covariance = self._posterior(within, cholesky)

        # 1' V^-1 1 = 1' D^-1 1 - t' C t, where t = Z' D^-1 1.
        totals = self.by_subject @ (self.random / within[:, None])
        explained = np.einsum("ij,ijk,ik->i", totals, covariance, totals)
        for_mean = self.by_subject @ (1 / within) - explained

        # D V^-1 = I - Z C Z' D^-1, and the powers of that last matrix have the same traces as those of C G.
        hat = covariance @ gram
        trace = np.einsum("ijj->i", hat)
        trace_of_square = np.einsum("ijk,ikj->i", hat, hat)
        visits = np.bincount(self.subject)
        return _Information(
            for_mean=for_mean,
            degrees_of_freedom=visits - trace,
            for_variance=(visits - 2 * trace + trace_of_square) / 2,
        )

    def scores(self, point: np.ndarray) -> _Scores:
        """The log-likelihood, -(log det V + r' V^-1 r) / 2 summed over subjects, and its derivatives."""
        mean, within, cholesky = self.parts(point)
        gram, precision, covariance = self._posterior(within, cholesky)
        z = self.random
        residual = self.y - mean

        # Each subject's best linear unbiased predictor is b = C Z' D^-1 r, and V^-1 r = D^-1 (r - Z b).
        weighted_totals = self.by_subject @ (z * (residual / within)[:, None])
        effects = np.einsum("ijk,ik->ij", covariance, weighted_totals)
        predicted = np.einsum("ij,ij->i", z, effects[self.subject])
        by_mean = (residual - predicted) / within

        log_determinant = np.log(within).sum() + np.linalg.slogdet(precision)[1].sum()
        log_likelihood = -(log_determinant + residual @ by_mean) / 2

        # D_jj (V^-1)_jj is 1 less the visit's leverage, z' C z / D_jj.
        covariance_by_visit = covariance.reshape(len(gram), -1)[self.subject]
        leverage = np.einsum("ij,ij->i", self._outer, covariance_by_visit) / within
        by_log_variance = (within * by_mean**2 - 1 + leverage) / 2

        # Z' V^-1 r has the variance Z' V^-1 Z = G - G C G.
        effect_scores = self.by_subject @ (z * by_mean[:, None])
        their_variance = (gram - gram @ covariance @ gram).sum(axis=0)
        by_cholesky = (effect_scores.T @ effect_scores - their_variance) @ cholesky
        return _Scores(log_likelihood, by_mean, by_log_variance, by_cholesky[np.tril_indices(self.q)])

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the mean log-likelihood of a visit, and its gradient."""
        scores = self.scores(point)
        by_beta = scores.by_mean @ self.fixed
        by_gamma = scores.by_log_variance @ self.variance
        gradient = np.concatenate([by_beta, by_gamma, scores.by_cholesky])
        n = self.y.size
        return -scores.log_likelihood / n, -gradient / n


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    """Orthogonal columns with mean square 1 that span the same space."""
    return np.linalg.qr(matrix)[0] * np.sqrt(len(matrix))


def fit_longitudinal(
    y: np.ndarray, fixed: np.ndarray, variance: np.ndarray, subject: np.ndarray, time: np.ndarray | None = None
) -> LongitudinalFit:
    """Maximise the likelihood by BFGS. Every argument has a row for each visit.

    `fixed` and `variance` are the designs of the mean and of the log variance, and both span a constant. Subjects
    (0, 1, ...) have a random intercept and, with `time`, a random slope.
    """
    if subject.max() + 1 == y.size:
        raise FitError("no subject is measured twice. Give the phenotypes with one row a visit, and repeated IDs.")

    # The search runs on orthonormal designs and standardised least-squares residuals, so no unit of the data matters.
    fixed = _orthonormal(fixed)
    variance = _orthonormal(variance)
    least_squares_mean = fixed @ (y @ fixed) / y.size
    scale = np.std(y - least_squares_mean)
    standardised = (y - least_squares_mean) / scale
    random = np.ones((y.size, 1))
    if time is not None:
        random = np.column_stack([random, time])
    model = _Likelihood(standardised, fixed, _orthonormal(random), variance, subject)

    found = optimize.minimize(model.loss, model.start(), jac=True, method="BFGS", options=_SEARCH_OPTIONS)
    if not np.abs(found.jac).max() < _LARGEST_FINAL_GRADIENT:
        raise FitError("the longitudinal model did not converge. Look for a trait that never changes within subjects.")

    # The results return to the units of y.
    parts = model.parts(found.x)
    scores = model.scores(found.x)
    information = model.information(found.x)
    return LongitudinalFit(
        mean=least_squares_mean + scale * parts.mean,
        within_variance=parts.within_variance * scale**2,
        mean_scores=model.by_subject @ scores.by_mean / scale,
        variance_scores=model.by_subject @ scores.by_log_variance,
        mean_information=information.for_mean / scale**2,
        degrees_of_freedom=information.degrees_of_freedom,
        variance_information=information.for_variance,
    )
