"""A cell type's donors, with what its genes share: the design, the draws for linkage and the GRM's eigenvectors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.relatedness import Kinship
from pyspacrt.qtl.linkage import normal_residuals
from pyspacrt.qtl.relatedness import Spectrum

LEAST_DEGREES_OF_FREEDOM = 10
"""A test needs so many more donors than coefficients."""
_MOST_LEVERAGE = 0.9
"""This keeps 1 / (1 - leverage) at 10 or less."""


@dataclass(frozen=True)
class Donors:
    """They are in the order of the genotype file. Arrays have an entry for each."""

    samples: np.ndarray
    """Their places in that file."""
    ids: np.ndarray
    covariates: Covariates
    offset: np.ndarray
    kinship: Kinship | None = None
    seed: int = 0

    @cached_property
    def design(self) -> Design:
        return build_design(self.covariates)

    @cached_property
    def basis(self) -> np.ndarray:
        """Donors x rank: orthonormal columns that span the covariates and the intercept."""
        return self.design.least_squares.basis()

    @cached_property
    def leverages(self) -> np.ndarray:
        """Up to _MOST_LEVERAGE."""
        return np.minimum(np.einsum("ik,ik->i", self.basis, self.basis), _MOST_LEVERAGE)

    @cached_property
    def draws(self) -> np.ndarray:
        return normal_residuals(self.ids, self.basis, self.seed)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        return None if self.kinship is None else Spectrum(self.kinship, self.basis)

    @property
    def shared_bytes(self) -> int:
        """Of the draws and the eigenvectors. Asking computes them, so that the blocks need not."""
        return self.draws.nbytes + (self.spectrum.vectors.nbytes if self.spectrum else 0)

    @property
    def degrees_of_freedom(self) -> int:
        """Of a variant's t-test."""
        return self.design.n - self.design.rank - 1

    def with_covariates(self, columns: np.ndarray) -> "Donors":
        """`columns` is covariates x donors."""
        numeric = [*self.covariates.numeric, *(("", column.copy()) for column in columns)]
        return replace(self, covariates=replace(self.covariates, numeric=numeric))

    def only(self, rows: np.ndarray) -> "Donors":
        kinship = None if self.kinship is None else self.kinship[rows][:, rows]
        return Donors(
            self.samples[rows], self.ids[rows], self.covariates.take(rows), self.offset[rows], kinship, self.seed
        )
