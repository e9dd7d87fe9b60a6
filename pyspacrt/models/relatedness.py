"""The covariance of relatives' scores in a mixed model, and the form in which its GRM K is held.

With the working weights W and a random effect of covariance tau K, the samples' scores have, before the covariates are
projected out, the covariance

    (W^-1 + tau K)^-1 = W^1/2 M^-1 W^1/2,    where M = I + tau W^1/2 K W^1/2.

So their variances are W diag(M^-1), and their correlations are those of M^-1. A sparse K is block-diagonal by *family*,
a connected group of relatives, and so is that inverse. See "Mixed models" in docs/methods.md.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

Kinship: TypeAlias = sparse.csc_array | np.ndarray
"""A genetic relationship matrix (GRM), samples x samples."""
LARGEST_EXACT = 10_000
"""So many connected samples' covariance is inverted whole, which takes 800 MB for each copy."""
_LARGEST_BLOCK = 1000
"""A family of over LARGEST_EXACT is cut into blocks of this size. A smaller GRM is never worth holding dense."""
_DENSE_SHARE = 0.1
"""A GRM that relates more than this share of all pairs is genome-wide."""
_ENTRIES_AT_ONCE = 1 << 22
"""About so many entries of blocks of one size are inverted together."""
_NEGLIGIBLE = 1e-4
"""A correlation up to this is left out of a sparse result."""


def is_genome_wide(matrix: Kinship) -> bool:
    """Whether it relates a large share of all pairs, as a GRM without a cutoff does."""
    n = matrix.shape[0]
    entries = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    off_diagonal = entries - n
    return bool(off_diagonal > _DENSE_SHARE * n * n)


def in_best_form(matrix: Kinship) -> Kinship:
    """The same GRM: dense if most of the work would be on nonzero entries, and else sparse."""
    has_dense_size = _LARGEST_BLOCK < matrix.shape[0] <= LARGEST_EXACT
    if not (has_dense_size and is_genome_wide(matrix)):
        return sparse.csc_array(matrix)
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.ascontiguousarray(dense)


def identity_plus(kinship: Kinship, scales: np.ndarray) -> Kinship:
    """I + D K D, where D has the `scales` on its diagonal. It is a new matrix of the same form."""
    n = scales.size
    if not isinstance(kinship, np.ndarray):
        scaling = sparse.diags_array(scales)
        return sparse.eye_array(n) + scaling @ kinship @ scaling
    # One copy is made, and the rest is done in place.
    matrix = kinship * scales
    matrix *= scales[:, None]
    matrix.flat[:: n + 1] += 1  # the diagonal
    return matrix


def score_covariance(kinship: Kinship, weights: np.ndarray, tau: float) -> tuple[np.ndarray, Any]:
    """The diagonal of (W^-1 + tau K)^-1, and its correlations, as samples x samples with zeros on the diagonal.

    The correlations are dense if K is. A sparse K is inverted family by family, and a family of over LARGEST_EXACT is
    cut into blocks of close relatives first.
    """
    if isinstance(kinship, np.ndarray):
        return _dense_covariance(kinship, weights, tau)
    n = weights.size
    block = _blocks(kinship)
    root = np.sqrt(weights)
    scaled = sparse.csr_array(kinship * (tau * root[:, None]) * root)  # M - I

    variances = np.empty(n)
    values, rows, columns = [], [], []
    for members in _batches_of_one_size(block):
        # Each block's M^-1, as blocks x size x size, gives its members' variances and correlations.
        identity = np.eye(members.shape[1])
        inverses = np.linalg.inv(identity + _dense_blocks(scaled, members))
        deviations = np.sqrt(np.einsum("bii->bi", inverses))
        variances[members] = deviations**2 * weights[members]
        correlations = inverses / deviations[:, :, None] / deviations[:, None, :] * (1 - identity)

        # Each block's entries go to its members' places in the sparse result.
        which, i, j = np.nonzero(np.abs(correlations) > _NEGLIGIBLE)
        values.append(correlations[which, i, j])
        rows.append(members[which, i])
        columns.append(members[which, j])
    places = np.concatenate(rows), np.concatenate(columns)
    return variances, sparse.csr_array((np.concatenate(values), places), shape=(n, n))


def _dense_covariance(kinship: np.ndarray, weights: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """`score_covariance` for a dense K. Each copy of K is large, so the steps work in place where they can."""
    # The transpose is the same matrix in Fortran's order, which LAPACK takes without a copy.
    matrix = identity_plus(kinship, np.sqrt(tau * weights)).T
    matrix, _ = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    # From the Cholesky factor, dpotri gives the upper triangle of the inverse.
    matrix, _ = linalg.lapack.dpotri(matrix, overwrite_c=True)
    upper = np.triu(matrix)
    del matrix

    deviations = np.sqrt(upper.diagonal())
    upper /= deviations
    upper /= deviations[:, None]
    np.fill_diagonal(upper, 0)
    return deviations**2 * weights, np.add(upper, upper.T, order="C")


def _blocks(kinship: sparse.csc_array) -> np.ndarray:
    """Each sample's block, from 0 up. The blocks are the families, unless one of those is over LARGEST_EXACT.

    Then every family is cut into blocks of at most _LARGEST_BLOCK, and the links between blocks are ignored.
    """
    _, family = connected_components(kinship, directed=False)
    largest = np.bincount(family).max()
    if largest <= LARGEST_EXACT:
        return family
    warnings.warn(
        f"The GRM connects {largest:,} people, and the mixed model is exact for up to {LARGEST_EXACT:,}. They were cut "
        f"into blocks of {_LARGEST_BLOCK:,}, so beta and z can be too large. Raise the GRM's cutoff, or use LOCO "
        "predictions.",
        stacklevel=2,
    )
    # The reverse Cuthill-McKee order keeps relatives near one another, so that the cuts part few of them.
    banded_order = reverse_cuthill_mckee(sparse.csr_matrix(kinship), symmetric_mode=True)
    order = banded_order[np.argsort(family[banded_order], kind="stable")]
    sorted_family = family[order]
    family_start = np.searchsorted(sorted_family, sorted_family)
    place_in_family = np.arange(order.size) - family_start
    starts_block = place_in_family % _LARGEST_BLOCK == 0
    block = np.empty(order.size, dtype=np.int64)
    block[order] = np.cumsum(starts_block) - 1
    return block


def _batches_of_one_size(block: np.ndarray) -> Iterator[np.ndarray]:
    """From each sample's block: arrays of blocks x members, each of which NumPy can invert in one call."""
    order = np.argsort(block, kind="stable")
    sizes = np.bincount(block)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        starts_of_size = starts[sizes == size]
        n_blocks = starts_of_size.size
        n_batches = min(n_blocks, math.ceil(n_blocks * size * size / _ENTRIES_AT_ONCE))
        for batch in np.array_split(starts_of_size, n_batches):
            yield order[batch[:, None] + np.arange(size)]


def _dense_blocks(matrix: sparse.csr_array, members: np.ndarray) -> np.ndarray:
    """Blocks x size x size: the matrix's entries among the samples in each row of `members` (blocks x size)."""
    n_blocks, size = members.shape
    samples = members.ravel()
    entries = matrix[samples][:, samples].tocoo()
    # Only a family that was cut has entries between blocks.
    is_inside = entries.row // size == entries.col // size
    rows = entries.row[is_inside]
    columns = entries.col[is_inside] % size
    out = np.zeros((n_blocks * size, size))
    out[rows, columns] = entries.data[is_inside]
    return out.reshape(n_blocks, size, size)
