"""SPAtest's logistic null model."""

from functools import cached_property

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CovariateValues, OptionalVector, Vector
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import Projection, build_design
from pyspacrt.models.families import Fit, check_possible
from pyspacrt.models.firth import fit_firth, fit_logistic_or_firth
from pyspacrt.models.newton import FitError, maximise


class ScoreTest_wSaddleApprox_NULL_Model:
    """The logistic null fit (Firth's if it separates every row), to reuse as `obj_null`.

    Its fields are SPAtest's: `y`, `mu`, `res`, `V`, `X1`, `XV` and `XXVX_inv`. `X1` spans the covariates.

    Parameters
    ----------
    pheno
        1 for a case and 0 for a control.
    cov
        The covariates.
    offset
        Added to the linear predictor.
    mu
        Fitted probabilities from elsewhere, which replace the fit.
    intercept
        Whether to add one.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.compat.ScoreTest_wSaddleApprox_NULL_Model([0, 0, 0, 1]).mu.round(6).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    def __init__(
        self,
        pheno: Vector,
        cov: CovariateValues = None,
        offset: OptionalVector = None,
        *,
        mu: OptionalVector = None,
        intercept: bool = True,
    ) -> None:
        self.y = _checks.vector("pheno", pheno)
        _checks.require("pheno", self.y, (self.y >= 0) & (self.y <= 1), "be binary, 1 for a case and 0 for a control")
        if np.ptp(self.y) == 0:
            raise InputError("pheno is constant; it needs both cases (1) and controls (0).")
        covariates = parse_covariates(cov, self.y.size, "cov")
        # R users pass their own column of ones, so dropping it is no news.
        self._design = build_design(covariates) if intercept else None
        self.X1 = self._design.matrix() if self._design else _spanning(covariates.matrix())
        offset = None if offset is None else _checks.vector("offset", offset, self.y.size)
        if mu is not None:
            self.mu = _checks.vector("mu", mu, self.y.size)
            _checks.require("mu", self.mu, (self.mu >= 0) & (self.mu <= 1), "lie between 0 and 1")
            check_possible("mu", mu, Fit("binomial", self.mu), self.y)
        elif self._design:
            self.mu = fit_logistic_or_firth(self._design, self.y, offset, keeps_limit=True).mean
        else:
            self.mu = _fit_as_given(self.X1, self.y, 0.0 if offset is None else offset)
        self.res, self.V = self.y - self.mu, self.mu * (1 - self.mu)

    @cached_property
    def XV(self) -> np.ndarray:
        """X1' diag(V)."""
        return self.X1.T * self.V

    @cached_property
    def XXVX_inv(self) -> np.ndarray:
        """X1 (X1' diag(V) X1)^-1."""
        return self.X1 @ np.linalg.pinv(self.XV @ self.X1, hermitian=True)

    @cached_property
    def _basis(self) -> np.ndarray:
        """Rows x rank, orthonormal under V."""
        if self._design:
            return np.ascontiguousarray(Projection(self._design, self.V).basis())
        values, vectors = np.linalg.eigh(self.XV @ self.X1)
        usable = values > 1e-13 * values.max(initial=0)
        return self.X1 @ (vectors[:, usable] / np.sqrt(values[usable]))

    @cached_property
    def _basis_scores(self) -> np.ndarray:
        return self.res @ self._basis


def _spanning(matrix: np.ndarray) -> np.ndarray:
    """Orthogonal columns of unit spread with the same span."""
    left, values, _ = np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300), full_matrices=False)
    return left[:, values > 1e-9 * values.max(initial=0)] * np.sqrt(len(matrix))


def _fit_as_given(matrix: np.ndarray, y: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
    """The package's fast fits all have an intercept."""

    def means(beta: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -(matrix @ beta + offset)))

    def likelihood(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        predictor = matrix @ beta + offset
        mean = means(beta)
        value = y @ predictor - np.logaddexp(0, predictor).sum()
        return value, (y - mean) @ matrix, (matrix.T * (mean * (1 - mean))) @ matrix

    try:
        mean = means(maximise(likelihood, np.zeros(matrix.shape[1]), "null model"))
    except FitError:
        mean = y
    return fit_firth(matrix, y, offset).mean if np.allclose(mean, y, atol=1e-6) else mean
