"""The covariance of relatives' scores in a mixed model."""

import warnings
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

Kinship: TypeAlias = sparse.csc_array | np.ndarray
LARGEST_EXACT = 10_000
"""So many connected people's covariance is inverted whole, which takes 800 MB for each copy."""
_LARGEST_BLOCK = 1000
"""A larger family is cut into blocks of this size. A smaller GRM is never worth holding dense."""
_DENSE_SHARE = 0.1
_ENTRIES_AT_ONCE = 1 << 22
_NEGLIGIBLE = 1e-4


def is_genome_wide(matrix: Kinship) -> bool:
    """Whether it relates a large share of all pairs, as a GRM without a cutoff does."""
    n = matrix.shape[0]
    entries = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    return bool(entries - n > _DENSE_SHARE * n * n)


def in_best_form(matrix: Kinship) -> Kinship:
    """Dense if most of the work would be on nonzero entries, and else sparse."""
    if _LARGEST_BLOCK < matrix.shape[0] <= LARGEST_EXACT and is_genome_wide(matrix):
        return np.ascontiguousarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
    return sparse.csc_array(matrix)


def identity_plus(kinship: Kinship, scales: np.ndarray) -> Kinship:
    """I + D K D, where D has the `scales` on its diagonal. It is a new matrix of the same form."""
    if not isinstance(kinship, np.ndarray):
        scaling = sparse.diags_array(scales)
        return sparse.eye_array(scales.size) + scaling @ kinship @ scaling
    matrix = kinship * scales
    matrix *= scales[:, None]
    matrix.flat[:: scales.size + 1] += 1
    return matrix


def _dense_covariance(kinship: np.ndarray, weights: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    factor = linalg.cho_factor(identity_plus(kinship, np.sqrt(tau * weights)).T, overwrite_a=True, check_finite=False)
    inverse = np.triu(linalg.lapack.dpotri(factor[0], overwrite_c=True)[0])
    del factor
    spread = np.sqrt(inverse.diagonal())
    inverse /= spread
    inverse /= spread[:, None]
    np.fill_diagonal(inverse, 0)
    return spread**2 * weights, np.add(inverse, inverse.T, order="C")


def score_covariance(kinship: Kinship, weights: np.ndarray, tau: float) -> tuple[np.ndarray, Any]:
    """The diagonal of (1 / W + tau K)^-1, and its correlations off the diagonal, which are dense if K is.

    It is inverted family by family. A family of over LARGEST_EXACT is cut into blocks of close relatives first.
    """
    if isinstance(kinship, np.ndarray):
        return _dense_covariance(kinship, weights, tau)
    n = weights.size
    root = np.sqrt(weights)
    block = _blocks(kinship)
    order = np.argsort(block, kind="stable")
    sizes = np.bincount(block)
    starts = np.cumsum(sizes) - sizes
    scaled = sparse.csr_array(kinship * (tau * root[:, None]) * root)
    diagonal = np.empty(n)
    parts = []
    for size in np.unique(sizes):
        firsts = starts[sizes == size]
        for group in np.array_split(firsts, min(firsts.size, -(-firsts.size * size * size // _ENTRIES_AT_ONCE))):
            people = order[group[:, None] + np.arange(size)]
            inverses = np.linalg.inv(np.eye(size) + _dense_blocks(scaled, people))
            spread = np.sqrt(np.einsum("bii->bi", inverses))
            diagonal[people] = spread**2 * weights[people]
            correlations = inverses / spread[:, :, None] / spread[:, None, :] * (1 - np.eye(size))
            which, i, j = np.nonzero(np.abs(correlations) > _NEGLIGIBLE)
            parts.append((correlations[which, i, j], people[which, i], people[which, j]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return diagonal, sparse.csr_array((values, (rows, columns)), shape=(n, n))


def _blocks(kinship: sparse.csc_array) -> np.ndarray:
    family = connected_components(kinship, directed=False)[1]
    if (largest := np.bincount(family).max()) <= LARGEST_EXACT:
        return family
    warnings.warn(
        f"The GRM connects {largest:,} people, and the mixed model is exact for up to {LARGEST_EXACT:,}. They were cut "
        f"into blocks of {_LARGEST_BLOCK:,}, so beta and z can be too large. Raise the GRM's cutoff, or use LOCO "
        "predictions.",
        stacklevel=2,
    )
    nearby = reverse_cuthill_mckee(sparse.csr_matrix(kinship), symmetric_mode=True)
    order = nearby[np.argsort(family[nearby], kind="stable")]
    place = np.arange(order.size) - np.searchsorted(family[order], family[order])
    block = np.empty(order.size, dtype=np.int64)
    block[order] = np.cumsum(place % _LARGEST_BLOCK == 0) - 1
    return block


def _dense_blocks(matrix: sparse.csr_array, people: np.ndarray) -> np.ndarray:
    """Blocks x size x size, for the people in each row of `people`."""
    count, size = people.shape
    entries = matrix[people.ravel()][:, people.ravel()].tocoo()
    inside = entries.row // size == entries.col // size
    out = np.zeros((count * size, size))
    out[entries.row[inside], entries.col[inside] % size] = entries.data[inside]
    return out.reshape(count, size, size)
