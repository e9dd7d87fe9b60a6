"""The tail of SKAT's statistic, and of SKAT-O's other blends, under the null model's distribution of the trait.

With few cases the scores are far from normal, and the statistic is far from a mixture of chi-squares. In the notation
of `combine`, s has the variants' weighted scores and a blend is Q = s' R s. With e_i sample i's score residual, it is

    Q = |R^(1/2) s|^2 = |sum_i a_i e_i|^2

where the vector a_i is R^(1/2) times the sample's weighted genotypes, less their fit on the covariates.
`tails.approximate.quadratic` finds that tail by saddlepoints. This module gives it the principal components of Q, and
the part of each one's variance that comes from terms a_i e_i of each shape (the standardised distribution of e_i) and
length (|a_i| sd(e_i)). Only *carriers*, the samples with an entry in the set's sparse genotypes, are listed so. The
others have terms too, through the fit on the covariates, and those count as normal.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.gwas.scoring.projector import Projector
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.sets.combine import blend_root
from pyspacrt.tails.approximate.quadratic import SHORTEST, STEP, TermShape, quadratic_log_tail

_ENTRIES_AT_ONCE = 1 << 21
"""The most entries of the carriers x components array that are formed at once, to bound the memory."""
_NEGLIGIBLE_VARIANCE = 1e-9
"""A component with under this share of the largest one's variance is rounding error."""
_LEAST_LENGTH = 1e-100
"""Keeps the logarithm of a length finite."""


class TermGroup(NamedTuple):
    """The terms a_i e_i that have about the same distribution, but for their direction."""

    shape: int
    """The index, among the shapes, of the distribution of e_i scaled to variance 1."""
    step: int
    """Their length, |a_i| sd(e_i), is exp(STEP x step)."""


class GroupedTails(ABC):
    """The tails of the blends of weighted scores with this `covariance`, whose terms have these `shapes`."""

    def __init__(self, covariance: np.ndarray, shapes: list[TermShape]) -> None:
        self._covariance = covariance
        self._shapes = shapes

    def log_tail(self, share: float, statistic: float) -> float:
        """log P(Q >= statistic), for the blend with rho = `share`. NaN if `quadratic_log_tail` fails."""
        variances, to_components = self._principal_components(share)
        by_group = self._variances_by_group(to_components)
        return quadratic_log_tail(statistic, variances, *listed_groups(by_group, self._shapes))

    def _principal_components(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The variances of the components of R^(1/2) s, and the variants x components matrix that takes s to them."""
        blended = blend_root(blend_root(self._covariance, share).T, share)  # R^(1/2) Sigma R^(1/2)
        variances, directions = np.linalg.eigh(blended)
        is_kept = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
        return variances[is_kept], blend_root(directions[:, is_kept], share)

    @abstractmethod
    def _variances_by_group(self, to_components: np.ndarray) -> dict[TermGroup, np.ndarray]:
        """For each group of terms, what it adds to the variance of each component k: sum_i a_ik^2 Var e_i."""


class SkewedTails(GroupedTails):
    """The tails of one set's blends.

    `genotypes` is genotyped samples x variants, with each column multiplied by its variant's weight. The `projector`
    has a basis of the covariates, and each sample's Var e_i. `slopes`, variants x covariates, has the coefficients of
    the columns' regressions on that basis. `covariance` is Sigma = Cov s, and `laws` has each e_i's distribution.
    """

    def __init__(
        self,
        projector: Projector,
        laws: TermLaws,
        genotypes: sparse.csc_array,
        slopes: np.ndarray,
        covariance: np.ndarray,
    ) -> None:
        by_sample = genotypes.tocsr()
        carriers = np.flatnonzero(np.diff(by_sample.indptr))
        self._genotypes = by_sample[carriers]
        """Carriers x variants."""
        self._basis = projector.basis(np.searchsorted(projector.samples, carriers))
        """Carriers x covariates."""
        self._coefficients = slopes.T
        """Covariates x variants. The basis times these is the genotypes' fit."""
        self._variances = projector.diagonal[carriers]
        """Each carrier's Var e_i, which sets how much variance its term gives the components."""
        shapes, self._shape_of, self._spreads = laws.of_carriers(carriers, self._genotypes)
        """Some standardised distributions; and for each carrier, which of them it has, and at what standard deviation.
        The last sets the term's length. Relatives who share variants move as one, so each gets the shape and standard
        deviation of their cluster's total. Its square can therefore differ from `_variances`."""
        super().__init__(covariance, shapes)

    def _variances_by_group(self, to_components: np.ndarray) -> dict[TermGroup, np.ndarray]:
        n_carriers, n_variants = self._genotypes.shape
        fit_coefficients = self._coefficients @ to_components
        rows_at_once = max(_ENTRIES_AT_ONCE // n_variants, 1)
        totals: dict[TermGroup, np.ndarray] = {}
        for start in range(0, n_carriers, rows_at_once):
            rows = slice(start, start + rows_at_once)
            # Each carrier's a_i: the genotypes less their fit, along the components.
            vectors = self._genotypes[rows] @ to_components - self._basis[rows] @ fit_coefficients
            squares = vectors**2
            lengths = np.sqrt(squares.sum(axis=1)) * self._spreads[rows]
            own_rows = np.arange(len(squares))
            by_group = grouped_terms(self._shape_of[rows], lengths, self._variances[rows], own_rows, squares)
            for group, variances in by_group.items():
                totals[group] = totals.get(group, 0) + variances
        return totals


def grouped_terms(
    shape_of: np.ndarray, lengths: np.ndarray, factors: np.ndarray, row_of: np.ndarray, matrix: np.ndarray
) -> dict[TermGroup, np.ndarray]:
    """Add up what some terms give the components' variances, by group. The first four arrays have an entry for each.

    A term gives its factor times its row of `matrix`. Lengths lie on the grid exp(STEP x step), so that is split
    between the two steps on either side of the term's own length, by linear interpolation in the log length.
    """
    steps = np.log(lengths + _LEAST_LENGTH) / STEP
    below = np.floor(steps)
    above = below + 1

    # Each term is listed twice: for the step below, and for the one above.
    terms = np.tile(np.arange(steps.size), 2)
    listed_steps = np.concatenate([below, above])
    fractions = np.concatenate([above - steps, steps - below])
    listed_factors = fractions * factors[terms]

    # A complex number holds the shape and the step together, so that one sort finds the distinct pairs.
    codes = shape_of[terms] + 1j * listed_steps
    distinct, group_of = np.unique(codes, return_inverse=True)
    groups_by_rows = sparse.csr_array((listed_factors, (group_of, row_of[terms])), shape=(distinct.size, len(matrix)))
    totals = groups_by_rows @ matrix
    groups = [TermGroup(shape=int(code.real), step=int(code.imag)) for code in distinct]
    return dict(zip(groups, totals, strict=True))


def listed_groups(
    by_group: dict[TermGroup, np.ndarray], shapes: list[TermShape]
) -> tuple[list[TermShape], np.ndarray, np.ndarray]:
    """The groups' shapes, their steps, and their variances as components x groups.

    Terms that are far shorter than the longest are left out, and so count as normal.
    """
    longest = max(group.step for group in by_group)
    groups = [group for group in by_group if group.step > longest - SHORTEST]
    steps = np.array([group.step for group in groups])
    return [shapes[group.shape] for group in groups], steps, np.column_stack([by_group[group] for group in groups])
