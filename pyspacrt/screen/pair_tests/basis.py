"""A few vectors that span every target's probabilities of treatment within one batch, for `low_rank`.

Each cumulant of Bernoulli(p) is a polynomial in p. So the candidates are p, p^2 and so on for a varied choice of
targets, each as a vector over the batch's cells. The basis is their leading principal components, found on a weighted
sample of those cells. As combinations of the candidates, they can then be evaluated in any cell.

A target's `coefficients` are those of its logistic fit, as `kernels.fits.glm` lays them out.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits.glm import fill_means
from pyspacrt.kernels.fits.glm_sweep import INFINITE
from pyspacrt.kernels.tails.cgf import ORDER
from pyspacrt.models.design import Design
from pyspacrt.models.glm import NO_OFFSET

CHEAP_RANK = 20
"""A basis has this many vectors even if it needs fewer. With few covariates, it then also spans the targets that are
far from the others."""
PROBES = 4
"""A basis has this many vectors more than it needs. What a gene has along those shows how much it has along the ones
that are missing."""

_UNSPANNED = 6e-4
"""The share of a typical p, in norm, that the basis may miss. A pair's variance is then off by about 1e-4."""
_CANDIDATES_A_VECTOR = 3
"""The candidates outnumber the basis vectors by this factor, if there are targets and powers enough."""
_LEAST_DEGREE = 2
"""The candidates always include p and p^2."""
_WEIGHT_OF_POWERS = 7
"""Each higher power counts as much, beside p, as p^2 does in the fourth cumulant: p - 7 p^2 + 12 p^3 - 6 p^4."""
_ROUNDING = 1e-12
"""A component with a smaller share of the eigenvalues' sum is the rounding error of single precision."""
_LEAST_POWER = 1e-18
"""A smaller power is not multiplied further. The product would be subnormal, which is slow."""
_LEAST_SQUARED_NORM = 1e-30
"""This floor avoids a division by 0 for a target whose probabilities vanish."""


class BatchSample(NamedTuple):
    """A weighted sample of one batch's cells."""

    batch: int
    rows: np.ndarray
    copies: np.ndarray
    """How many cells each row stands for."""


class BatchBasis(NamedTuple):
    """One batch's basis, as combinations of some targets' p, p^2 and so on."""

    batch: int
    coefficients: np.ndarray
    """Of those targets."""
    degree: int
    """The highest power."""
    combinations: np.ndarray
    """Candidates x vectors."""

    @property
    def rank(self) -> int:
        return self.combinations.shape[1]

    def vectors(self, design: Design, rows: slice) -> np.ndarray:
        """The basis in these rows of the batch, as rows x vectors."""
        candidates = _powers(design, self.batch, rows, self.coefficients, self.degree)
        return candidates.T @ self.combinations


def chances_in_batch(design: Design, batch: int, rows: np.ndarray | slice, coefficients: np.ndarray) -> np.ndarray:
    """The probabilities of treatment in these rows of one batch, as targets x rows in single precision."""
    columns = np.ascontiguousarray(design.arrays.rough[:, rows])
    n_rows = columns.shape[1]
    # The kernel sees a design of this batch alone.
    first_slope = design.bounds.size - 1
    beta = np.column_stack([coefficients[:, batch], coefficients[:, first_slope:]])
    bounds = np.array([0, n_rows])
    chances = np.empty((len(beta), n_rows), np.float32)
    fill_means(columns, bounds, True, NO_OFFSET, beta, chances)
    return chances


def _powers(design: Design, batch: int, rows: np.ndarray | slice, coefficients: np.ndarray, degree: int) -> np.ndarray:
    """Candidates x rows: all these targets' p, then all their p^2, and so on up to p^degree."""
    chances = chances_in_batch(design, batch, rows, coefficients)
    powers = [chances]
    for _ in range(degree - 1):
        previous = powers[-1]
        powers.append(previous * np.where(previous > _LEAST_POWER, chances, 0))
    return np.vstack(powers)


def _varied_targets(design: Design, batch: int, coefficients: np.ndarray, count: int) -> np.ndarray:
    """The coefficients of at most `count` targets, evenly spaced in rank by their slopes' distance from the mean.

    A target that no cell of the batch has, or that all have, has an infinite intercept there and is left out.
    """
    is_present = np.abs(coefficients[:, batch]) != INFINITE
    present = coefficients[is_present]
    slopes = present[:, design.bounds.size - 1 : -1]
    mean_slopes = slopes.sum(axis=0) / max(len(slopes), 1)
    squared_distances = np.sum((slopes - mean_slopes) ** 2, axis=1)
    by_distance = np.argsort(squared_distances, kind="stable")
    n_chosen = min(len(present), count)
    ranks = np.linspace(0, len(present) - 1, n_chosen).astype(int)
    return present[by_distance[ranks]]


def principal_basis(design: Design, sample: BatchSample, coefficients: np.ndarray, most_vectors: int) -> BatchBasis:
    """The basis of the sample's batch, for the targets with these `coefficients`. It is orthonormal on the sample.

    With C the candidates (candidates x rows), each divided by its scale, and W the sample's weights, let
    C W C' = U L U'. The basis is the leading columns of C' U L^(-1/2).

    Its rank is what leaves _UNSPANNED of a typical target unspanned, plus the PROBES, and at least CHEAP_RANK. It has
    no more than `most_vectors`, and no component that is only rounding error.
    """
    n_candidates = _CANDIDATES_A_VECTOR * most_vectors
    chosen = _varied_targets(design, sample.batch, coefficients, n_candidates // _LEAST_DEGREE)
    n_chosen = len(chosen)
    # Few targets need more of their powers, to offer as many candidates.
    degree = int(np.clip(n_candidates // max(n_chosen, 1), _LEAST_DEGREE, ORDER))
    candidates = _powers(design, sample.batch, sample.rows, chosen, degree).astype(float)
    gram = (candidates * sample.copies) @ candidates.T

    # All powers of a target are scaled by the norm of its p, so that large and small targets count alike.
    squared_norms = np.diag(gram)[:n_chosen]
    norms = np.sqrt(np.maximum(squared_norms, _LEAST_SQUARED_NORM))
    weights = np.full(degree * n_chosen, _WEIGHT_OF_POWERS)
    weights[:n_chosen] = 1
    scales = np.tile(norms, degree) / weights
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(scales, scales))

    # The eigenvalues rise, so their running sum is the squared norm that is missed without the least components.
    missed_per_target = np.cumsum(eigenvalues) / max(n_chosen, 1)
    n_needed = np.count_nonzero(missed_per_target > _UNSPANNED**2)
    eigenvalues = eigenvalues[::-1]
    eigenvectors = eigenvectors[:, ::-1]
    n_wanted = max(n_needed + PROBES, CHEAP_RANK)
    n_above_rounding = np.count_nonzero(eigenvalues > _ROUNDING * eigenvalues.sum())
    rank = min(n_wanted, n_above_rounding, most_vectors)

    combinations = eigenvectors[:, :rank] / np.sqrt(eigenvalues[:rank]) / scales[:, None]
    return BatchBasis(sample.batch, chosen, degree, combinations.astype(np.float32))
