"""Linear mixed models of many genes that share a GRM K, in its eigenvectors (Kang et al. 2008; Lippert et al. 2011).

With the covariates projected out, let K have the eigenvalues lambda, scaled to the mean 1. A gene's residuals u, in the
eigenvectors' coordinates, are then independent, with variances in proportion to 1 - h + h lambda. So generalised least
squares is weighted least squares, and the REML estimate of the heritability h minimises

    sum log(1 - h + h lambda)  +  m log sum u^2 / (1 - h + h lambda),    over the m coordinates.

The GWAS's mixed models factorise a matrix at each step of each trait's fit, which is right for many samples and few
traits. Here one decomposition serves every gene.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyspacrt.gwas.null_models.mixed import close_relatives

_HERITABILITIES = np.linspace(0, 0.99, 100)


class Covariance(NamedTuple):
    """Of one gene's residuals."""

    precisions: np.ndarray
    """1 / (1 - h + h lambda)."""
    cluster_size: float
    """1 + h times the expected number of a carrier's close relatives who carry the same rare allele."""


class Spectrum:
    """`kinship` is donors x donors, dense or sparse. `basis` is an orthonormal one of the covariates, donors x rank."""

    def __init__(self, kinship: Any, basis: np.ndarray) -> None:
        complement = linalg.qr(basis)[0][:, basis.shape[1] :]
        eigenvalues, vectors = np.linalg.eigh(complement.T @ (kinship @ complement))
        eigenvalues = np.maximum(eigenvalues, 0)
        eigenvalues /= eigenvalues.mean() or 1
        self.vectors = complement @ vectors
        """Donors x m."""
        variances = 1 + _HERITABILITIES[:, None] * (eigenvalues - 1)
        self._precisions = 1 / variances
        self._log_determinants = np.log(variances).sum(axis=1)
        # A relative carries one's rare allele with a chance that equals their relationship.
        self._related_carriers = float(close_relatives(kinship).multiply(kinship).sum() / kinship.diagonal().sum())

    def covariance(self, rotated: np.ndarray) -> Covariance:
        """At the estimate of h for these residuals u."""
        deviances = self._log_determinants + rotated.size * np.log(self._precisions @ rotated**2)
        best = np.argmin(deviances)
        return Covariance(self._precisions[best], 1 + _HERITABILITIES[best] * self._related_carriers)
