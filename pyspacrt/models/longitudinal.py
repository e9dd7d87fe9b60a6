"""A linear mixed model for repeated measures whose within-subject variance depends on covariates.

y_ij = x_ij' beta + z_ij' b_i + e_ij, with b_i ~ N(0, L L') and log Var e_ij = w_ij' gamma, by maximum likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from pyspacrt.models.newton import FitError


class LongitudinalFit(NamedTuple):
    mean: np.ndarray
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


class _Likelihood:
    def __init__(
        self, y: np.ndarray, fixed: np.ndarray, random: np.ndarray, variance: np.ndarray, subject: np.ndarray
    ) -> None:
        self.y = y
        self.fixed = fixed
        self.random = random
        self.variance = variance
        self.subject = subject
        self.by_subject = sparse.csr_array((np.ones(y.size), (subject, np.arange(y.size))))
        self.q = random.shape[1]
        self._outer = (random[:, :, None] * random[:, None, :]).reshape(y.size, -1)

    def parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean and within-subject variance, and L. `point` has beta, gamma and L's lower triangle."""
        sizes = self.fixed.shape[1], self.variance.shape[1]
        beta, gamma, entries = np.split(point, np.cumsum(sizes))
        root = np.zeros((self.q, self.q))
        root[np.tril_indices(self.q)] = entries
        log_within = np.clip(self.variance @ gamma, -40, 40)
        return self.fixed @ beta, np.exp(log_within), root

    def _posterior(self, within: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each subject: G = Z' D^-1 Z, I + L' G L, and the covariance of its effects given its data."""
        gram = (self.by_subject @ (self._outer / within[:, None])).reshape(-1, self.q, self.q)
        inner = np.eye(self.q) + root.T @ gram @ root
        return gram, inner, root @ np.linalg.inv(inner) @ root.T

    def information(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last three fields of `LongitudinalFit`."""
        _, within, root = self.parts(point)
        gram, _, posterior = self._posterior(within, root)
        totals = self.by_subject @ (self.random / within[:, None])
        hat = posterior @ gram
        # By Woodbury's identity, V^-1 = D^-1 - D^-1 Z posterior Z' D^-1.
        explained = np.einsum("ij,ijk,ik->i", totals, posterior, totals)
        for_mean = self.by_subject @ (1 / within) - explained
        visits = np.bincount(self.subject)
        trace = np.einsum("ijj->i", hat)
        trace_of_square = np.einsum("ijk,ikj->i", hat, hat)
        return for_mean, visits - trace, (visits - 2 * trace + trace_of_square) / 2

    def scores(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, and its derivatives in each row's mean, each row's log variance, and L."""
        mean, within, root = self.parts(point)
        residual = self.y - mean
        z = self.random
        gram, inner, posterior = self._posterior(within, root)
        evidence = self.by_subject @ (z * (residual / within)[:, None])
        effects = np.einsum("ijk,ik->ij", posterior, evidence)  # each subject's b, given its data
        predicted = np.einsum("ij,ij->i", z, effects[self.subject])
        solved = (residual - predicted) / within  # V^-1 r

        log_determinant = np.log(within).sum() + np.linalg.slogdet(inner)[1].sum()
        value = -(log_determinant + residual @ solved) / 2

        posterior_by_row = posterior.reshape(len(gram), -1)[self.subject]
        leverage = np.einsum("ij,ij->i", self._outer, posterior_by_row) / within
        by_variance = (within * solved**2 - 1 + leverage) / 2

        totals = self.by_subject @ (z * solved[:, None])  # Z' V^-1 r
        their_variance = (gram - gram @ posterior @ gram).sum(axis=0)
        by_root = (totals.T @ totals - their_variance) @ root
        return value, solved, by_variance, by_root[np.tril_indices(self.q)]

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the mean log-likelihood, and its gradient."""
        value, by_mean, by_variance, by_root = self.scores(point)
        gradient = np.concatenate([by_mean @ self.fixed, by_variance @ self.variance, by_root])
        return -value / self.y.size, -gradient / self.y.size


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.qr(matrix)[0] * np.sqrt(len(matrix))


def fit_longitudinal(
    y: np.ndarray, fixed: np.ndarray, variance: np.ndarray, subject: np.ndarray, time: np.ndarray | None = None
) -> LongitudinalFit:
    """Subjects (0, 1, ...) have a random intercept and, with `time`, a random slope. Both matrices span a constant."""
    if subject.max() + 1 == y.size:
        raise FitError("no subject is measured twice. Give the phenotypes with one row a visit, and repeated IDs.")
    fixed, variance = _orthonormal(fixed), _orthonormal(variance)
    base = fixed @ (y @ fixed) / y.size
    scale = np.std(y - base)
    random = np.ones((y.size, 1)) if time is None else np.column_stack([np.ones(y.size), time])
    model = _Likelihood((y - base) / scale, fixed, _orthonormal(random), variance, subject)
    # The search starts with half of the variance within subjects.
    first_beta = np.zeros(fixed.shape[1])
    first_gamma = np.log(0.5) * variance.mean(axis=0)
    first_root = 0.5 * np.eye(model.q)
    start = np.concatenate([first_beta, first_gamma, first_root[np.tril_indices(model.q)]])
    found = optimize.minimize(model.loss, start, jac=True, method="BFGS", options={"gtol": 1e-8, "maxiter": 1000})
    if not np.abs(found.jac).max() < 1e-4:
        raise FitError("the longitudinal model did not converge. Look for a trait that never changes within subjects.")
    mean, within, _ = model.parts(found.x)
    _, by_mean, by_variance, _ = model.scores(found.x)
    for_mean, freedom, for_variance = model.information(found.x)
    return LongitudinalFit(
        mean=base + scale * mean,
        within_variance=within * scale**2,
        mean_scores=model.by_subject @ by_mean / scale,
        variance_scores=model.by_subject @ by_variance,
        mean_information=for_mean / scale**2,
        degrees_of_freedom=freedom,
        variance_information=for_variance,
    )
