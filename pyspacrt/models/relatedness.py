"""The covariance of relatives' scores in a mixed model, as a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

_LARGEST_BLOCK = 1000
_ENTRIES_AT_ONCE = 1 << 22
_NEGLIGIBLE = 1e-4


def score_covariance(kinship: sparse.csc_array, weights: np.ndarray, tau: float) -> tuple[np.ndarray, sparse.csr_array]:
    """The diagonal of (1 / W + tau K)^-1, and its correlations off the diagonal.

    It is inverted family by family. A family of over 1,000 is cut into blocks of close relatives first.
    """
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
    if np.bincount(family).max() <= _LARGEST_BLOCK:
        return family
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
