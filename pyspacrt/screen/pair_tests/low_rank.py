"""A low-rank summary of the shared cells, which gives a pair's cumulants without a pass over them.

The *shared* cells are those in every target's test; see `shared_rows`. A pair of a gene and a target is tested by the
sum of a_i X_i, where a_i is the gene's residual in cell i, and X_i is resampled as Bernoulli(p_i) with the target's
fitted probability, or *chance*, p_i. Over the shared cells, the k-th cumulant of that sum is

    kappa_k = sum_i a_i^k kappa_k(p_i),

where kappa_k(p) is that of Bernoulli(p): first p, and second v = p (1 - p). Within a batch, every target's p is a
similar smooth function of the covariates. So the few dozen orthonormal columns of a basis B (see the module `basis`)
nearly span them all. As vectors over the batch's cells, kappa_k(p) = B c + e, with a small e. Then, summed over the
batches,

    kappa_k = (B' a^k)' c + e' a^k.

Each gene's projections B' a^k are found once, and so are each target's least-squares coefficients c. A pair then costs
a dot product of the two. The last term is dropped, and its size is estimated. See "Approximations in a scan" in
docs/tails.md.
"""

import math
from itertools import pairwise

import numpy as np

from pyspacrt.kernels.pairs import low_rank as kernels
from pyspacrt.kernels.pairs.low_rank import HIGH_ORDERS, LOW_ORDERS
from pyspacrt.kernels.tails.cgf import ORDER
from pyspacrt.models.design import Design
from pyspacrt.models.sketch import sample_rows
from pyspacrt.screen.pair_tests.basis import CHEAP_RANK, PROBES, BatchSample, chances_in_batch, principal_basis

MOST_RANK = 64
"""No basis has more vectors."""
BYTES_A_VALUE = 4
"""The summary is in single precision."""

_SAMPLED = 4096
"""The targets are projected on a sample of about this many cells in all."""
_SAMPLED_A_BATCH = 400
"""Each batch's sample has at least about this many cells. The targets are smooth, so six a basis vector are enough."""
_DEGREE = 3
"""A basis is allowed about as many vectors as there are polynomials of this degree in the covariates."""
_HIGH_RANK_DIVISOR = 3
"""The *high* orders, from 5 on, matter less than the *low* ones. They use only the leading rank / this vectors."""
_LEAST_HIGH_RANK, _MOST_HIGH_RANK = 6, 12
"""Their number of vectors is kept in this range."""
_SAFETY = 2.5
"""Errors are random, and are reported as this many of their standard deviations."""
_CELLS_AT_ONCE = 1024
"""So many cells' powers and vectors stay in the processor's cache."""
_VALUES_AT_ONCE = 1 << 15
"""The cumulants of this many targets times cells stay in the processor's cache."""


def memory_needed(design: Design, targets: int) -> int:
    """The most bytes that a summary takes for this number of targets.

    The basis has a value for each cell and vector. In each batch, a target has its coefficients for the low and the
    high orders, and what the basis misses of each cumulant.
    """
    rank = _most_vectors(design)
    n_batches = design.bounds.size - 1
    low_coefficients = LOW_ORDERS * rank
    high_coefficients = (HIGH_ORDERS + 1) * _MOST_HIGH_RANK
    for_a_target = n_batches * (low_coefficients + high_coefficients + ORDER)
    for_the_basis = design.n * rank
    return BYTES_A_VALUE * (for_the_basis + targets * for_a_target)


def _most_vectors(design: Design) -> int:
    """The most vectors that a batch's basis may have."""
    n_polynomials = math.comb(len(design.columns) + _DEGREE, _DEGREE)
    return int(np.clip(n_polynomials + PROBES, CHEAP_RANK, MOST_RANK))


def _batch_samples(design: Design) -> list[BatchSample]:
    """A weighted sample of each batch's cells."""
    sample = sample_rows(design, _SAMPLED, _SAMPLED_A_BATCH)
    samples = []
    for batch, (start, stop) in enumerate(pairwise(sample.bounds)):
        samples.append(BatchSample(batch, sample.rows[start:stop], sample.copies[start:stop]))
    return samples


class LowRank:
    """The basis of the shared cells, and the targets' cumulants on it.

    `design` is that of the shared cells, and `coefficients` has every target's logistic fit. Only the `used` targets
    are summarised. Those are indices in rising order, and every method's `targets` must be among them.
    """

    def __init__(self, design: Design, coefficients: np.ndarray, used: np.ndarray) -> None:
        self._bounds = design.bounds
        self._used = used
        coefficients = coefficients[used]

        # Choose each batch's basis, on a sample of its cells.
        samples = _batch_samples(design)
        most_vectors = _most_vectors(design)
        bases = [principal_basis(design, sample, coefficients, most_vectors) for sample in samples]

        self._ranks = np.array([basis.rank for basis in bases])
        """Each batch's number of vectors."""
        rank = max(int(self._ranks.max()), 1)
        high_rank = int(np.clip(rank // _HIGH_RANK_DIVISOR, _LEAST_HIGH_RANK, _MOST_HIGH_RANK))
        self._high_rank = min(high_rank, rank)
        """The number of vectors for the high orders."""

        n_batches = len(bases)
        self._basis = np.zeros((design.n, rank), np.float32)
        """Cells x vectors. Each cell has its batch's basis, followed by zeros if that has a lower rank."""
        self._low = np.zeros((LOW_ORDERS, used.size, n_batches, rank), np.float32)
        """The coefficients c of the cumulants 1 to 4: orders x targets x batches x vectors."""
        self._high = np.zeros((HIGH_ORDERS + 1, used.size, n_batches, self._high_rank), np.float32)
        """The same for the cumulants 5 to 8, the bound on the ninth, and the second again."""
        self._missed = np.zeros((ORDER, used.size, n_batches), np.float32)
        """Orders x targets x batches: the squared norm of e, which the basis misses of each cumulant."""

        # Evaluate each basis in all the cells of its batch, and then express every target in it.
        for sample, basis in zip(samples, bases, strict=True):
            for rows in self._stretches(sample.batch):
                self._basis[rows, : basis.rank] = basis.vectors(design, rows)
            self._project_targets(design, sample, coefficients)

    def _stretches(self, batch: int) -> list[slice]:
        """A batch's rows, in pieces of at most _CELLS_AT_ONCE."""
        start, stop = self._bounds[batch : batch + 2].tolist()
        firsts = range(start, stop, _CELLS_AT_ONCE)
        return [slice(first, min(first + _CELLS_AT_ONCE, stop)) for first in firsts]

    def _project_targets(self, design: Design, sample: BatchSample, coefficients: np.ndarray) -> None:
        """Store every target's cumulants on one batch's basis, by weighted least squares on its sample.

        A sampled row stands for `copies` cells. For each target and order k, c minimises the sum over those rows of
        copies (kappa_k(p) - B c)^2. That minimum, inflated for the rows that were not sampled, estimates |e|^2.
        `coefficients` has the used targets' logistic fits.
        """
        batch, rows, copies = sample
        basis = self._basis[rows]
        duals = _dual_basis(basis, copies)
        # The basis is orthonormal up to rounding, so its first vectors have the first duals.
        high_basis = basis[:, : self._high_rank]
        high_duals = duals[:, : self._high_rank]
        optimism = self._optimism(batch, rows.size)

        # A few targets at a time, so that their cumulants stay in the cache.
        step = max(_VALUES_AT_ONCE // rows.size, 1)
        for first in range(0, len(coefficients), step):
            targets = slice(first, first + step)
            chances = chances_in_batch(design, batch, rows, coefficients[targets])
            n_targets = len(chances)
            cumulants = np.empty((ORDER + 1, chances.size), np.float32)
            kernels.bernoulli_cumulants(chances.ravel(), cumulants)

            low, low_missed = _least_squares(cumulants[:LOW_ORDERS], basis, duals, copies)
            high, high_missed = _least_squares(cumulants[LOW_ORDERS:], high_basis, high_duals, copies)
            self._low[:, targets, batch] = low.reshape(LOW_ORDERS, n_targets, -1)
            self._high[:-1, targets, batch] = high.reshape(HIGH_ORDERS, n_targets, -1)
            missed = np.concatenate([low_missed, high_missed]).reshape(ORDER + 1, n_targets)
            self._missed[:, targets, batch] = optimism * missed[:ORDER]

        # A summary also has sum |a|^3 v. As |a|^3 is among a gene's high powers, v is needed on the leading vectors.
        variances = self._low[1, :, batch]
        self._high[-1, :, batch] = variances[:, : self._high_rank]

    def _optimism(self, batch: int, n_sampled: int) -> float:
        """How much more a fit misses on the rows that it has not seen, by generalised cross-validation.

        That is (n / (n - rank))^2 for a sample of n rows (Craven and Wahba 1979).
        """
        batch_size = self._bounds[batch + 1] - self._bounds[batch]
        if n_sampled == batch_size:
            return 1
        degrees_of_freedom = max(n_sampled - self._ranks[batch], 1)
        return (n_sampled / degrees_of_freedom) ** 2

    def _places(self, targets: np.ndarray) -> np.ndarray | slice:
        """The positions of some distinct and rising `targets` among the used. If they are all, it is a slice."""
        if targets.size == self._used.size:
            return slice(None)
        return np.searchsorted(self._used, targets)

    def summaries(self, a: np.ndarray, largest: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulants of every gene with every one of the `targets`, as `series_pairs` takes them, and their errors.

        `a` is genes x rows, of which only the first, the shared cells, are read. `largest` has each gene's largest |a|
        in those. The results are for a / largest, so that no power overflows. The summaries are 10 x genes x targets:
        the cumulants 1 to 8, then sum |a|^3 v, then a bound on the ninth cumulant, which bounds the remainder of the
        cumulant generating function's Taylor series. The errors are 8 x genes x targets.

        A cumulant's error is e' a^k. The projection of a^k on the direction of e is taken to be about as large as those
        on the basis's last PROBES vectors. So the error's variance is |e|^2 times their mean square, summed over the
        batches. What is returned is _SAFETY times its root.
        """
        n_genes = len(a)
        scales = 1 / np.where(largest > 0, largest, 1)
        low_powers, high_powers = self._projected_powers(a, scales)

        # Each entry of a summary is the product of a gene's factor and a target's. The last is a^8 times the bound on
        # the ninth cumulant; a^8 is at least |a|^9, since the scaled |a| is at most 1.
        *powers_5_to_8, absolute_cubes = high_powers
        *cumulants_5_to_8, ninth_bounds, variances = self._high
        eighth_powers = powers_5_to_8[-1]
        gene_factors = [*low_powers, *powers_5_to_8, absolute_cubes, eighth_powers]
        target_factors = [*self._low, *cumulants_5_to_8, variances, ninth_bounds]

        places = self._places(targets)
        summaries = np.empty((len(gene_factors), n_genes, targets.size), np.float32)
        errors = np.empty((ORDER, n_genes, targets.size), np.float32)
        for k, (powers, cumulants) in enumerate(zip(gene_factors, target_factors, strict=True)):
            # One product sums over both the batches and the vectors.
            by_target = cumulants[places].reshape(targets.size, -1)
            by_gene = powers.reshape(n_genes, -1)
            summaries[k] = (by_target @ by_gene.T).T
            if k < ORDER:
                error_variance = self._probed(powers) @ self._missed[k, places].T
                errors[k] = _SAFETY * np.sqrt(error_variance)
        return summaries, errors

    def _probed(self, projections: np.ndarray) -> np.ndarray:
        """Genes x batches: the mean square along the last PROBES vectors in use, from genes x batches x vectors."""
        n_in_use = np.minimum(self._ranks, projections.shape[2])
        last_vectors = np.maximum(n_in_use[:, None] - 1 - np.arange(PROBES), 0)
        probes = np.take_along_axis(projections, last_vectors[None], axis=2)
        return np.mean(probes**2, axis=2)

    def _projected_powers(self, a: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B' (a times its gene's scale)^k, for the low and the high orders.

        `a` is genes x rows, and each result is orders x genes x batches x vectors. This is the summary's one pass over
        the cells for these genes. The powers are formed a stretch of cells at a time, and projected while they are in
        the cache.
        """
        n_genes = len(a)
        n_batches = self._ranks.size
        rank = self._basis.shape[1]
        low = np.zeros((LOW_ORDERS, n_genes, n_batches, rank), np.float32)
        high = np.zeros((HIGH_ORDERS, n_genes, n_batches, self._high_rank), np.float32)
        low_space, high_space = np.empty((2, HIGH_ORDERS * n_genes * _CELLS_AT_ONCE), np.float32)
        for batch in range(n_batches):
            for rows in self._stretches(batch):
                n_rows = rows.stop - rows.start
                low_powers = _view(low_space, LOW_ORDERS, n_genes, n_rows)
                high_powers = _view(high_space, HIGH_ORDERS, n_genes, n_rows)
                kernels.weight_powers(a, rows.start, scales, low_powers, high_powers)
                low[:, :, batch] += _projected(low_powers, self._basis[rows])
                high[:, :, batch] += _projected(high_powers, self._basis[rows, : self._high_rank])
        return low, high

    def means(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Genes x targets: the sum over the shared cells of p times the `values`, which are genes x shared cells.

        With p = B c, that sum is (B' values)' c. The `targets` are distinct and rising.
        """
        by_batch = []
        for start, stop in pairwise(self._bounds):
            by_batch.append(values[:, start:stop].astype(np.float32) @ self._basis[start:stop])
        chances = self._low[0, self._places(targets)].reshape(targets.size, -1)
        return np.hstack(by_batch) @ chances.T

    def sums_over(self, cells: np.ndarray, a: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """3 x targets: the sums of p, of p (1 - p) and of p a over some shared `cells`.

        The cells are rising, and `a` has a value for each of them. With p = B c, a weighted sum of p is that of the
        rows of B, times c. So the cells are visited once for all the targets.
        """
        # Batch b has the positions from ends[b] to ends[b + 1] among the cells.
        ends = np.searchsorted(cells, self._bounds)
        positions = np.arange(cells.size)
        is_in_batch = (ends[:-1, None] <= positions) & (positions < ends[1:, None])
        vectors = self._basis[cells]
        plain = (is_in_batch.astype(np.float32) @ vectors).ravel()
        weighted = ((is_in_batch * a).astype(np.float32) @ vectors).ravel()

        chances, variances = self._low[:2].reshape(2, self._used.size, -1)
        sums = np.array([chances @ plain, variances @ plain, chances @ weighted], dtype=float)
        return sums[:, np.searchsorted(self._used, targets)]

    def bins(self, a: np.ndarray, largest: float, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put one gene's shared cells in bins of similar residuals `a`, whose size is at most `largest`.

        Returns what `binned_terms` takes. First, 2 x bins: their residuals' means and standard deviations. Then
        3 x targets x bins: the sums over a bin's cells of p, of v = p (1 - p), and of v (a - the bin's mean).
        """
        bin_of_cell = np.empty(a.size, np.uint8)
        bins = kernels.bin_weights(a, largest, bin_of_cell)
        bin_means = bins[0]
        n_bins = bin_means.size
        n_batches, rank = self._low.shape[2:]
        projected = np.zeros((2, n_bins, n_batches, rank), np.float32)
        kernels.project_bins(a, bin_of_cell, bin_means, self._basis, self._bounds, projected)
        indicators, deviations = projected.reshape(2, n_bins, -1)

        # Those are B' times each bin's indicator, and times its deviations. The targets' coefficients give the sums.
        places = np.searchsorted(self._used, targets)
        chances, variances = self._low[:2, places].reshape(2, targets.size, -1)
        sums_of_p = indicators @ chances.T
        sums_of_v = indicators @ variances.T
        weighted_deviations = deviations @ variances.T
        sums = np.array([sums_of_p, sums_of_v, weighted_deviations], dtype=float)
        return bins, sums.transpose(0, 2, 1)


def _dual_basis(basis: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """W B (B' W B)^-1, for a `basis` B of rows x vectors and the weights W of the rows' `copies`.

    A function's values in the rows, times this, are its weighted least-squares coefficients. The inverse is needed
    since the basis is orthonormal on the sample only up to its rounding.
    """
    weighted = basis * copies[:, None]
    # Vectors that a batch does not use are 0. A 1 on their diagonal keeps the matrix invertible.
    is_unused = ~basis.any(axis=0)
    gram = basis.T @ weighted + np.diag(is_unused)
    return (weighted @ np.linalg.inv(gram)).astype(np.float32)


def _least_squares(
    values: np.ndarray, basis: np.ndarray, duals: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some functions' coefficients on the basis (functions x vectors), and their weighted residual sums of squares.

    `values` has one function after the other, each in all the sampled rows. It is overwritten.
    """
    values = values.reshape(-1, len(basis))
    coefficients = values @ duals
    values -= coefficients @ basis.T
    np.square(values, out=values)
    return coefficients, values @ copies.astype(np.float32)


def _projected(powers: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orders x genes x cells, times a `basis` of cells x vectors, as one matrix product."""
    n_orders, n_genes, n_cells = powers.shape
    product = powers.reshape(-1, n_cells) @ basis
    return product.reshape(n_orders, n_genes, -1)


def _view(space: np.ndarray, *shape: int) -> np.ndarray:
    """A contiguous array of this shape, at the start of `space`."""
    return space[: math.prod(shape)].reshape(shape)
