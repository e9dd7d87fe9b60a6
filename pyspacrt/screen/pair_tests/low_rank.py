"""The shared cells, summarised once a run. See docs/performance.md.

A pair's kth cumulant is sum_i a_i^k kappa_k(p_i). Within a batch, every target's p is a similar smooth function of the
covariates, so a few dozen *basis* vectors span all the kappa_k(p). Each gene's powers are projected on them once, and
each target's cumulants too. The sum over the cells is then a dot product of the two.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits.glm import fill_means
from pyspacrt.kernels.fits.glm_sweep import INFINITE
from pyspacrt.kernels.pairs import low_rank as kernels
from pyspacrt.kernels.pairs.low_rank import HIGH_ORDERS, LOW_ORDERS
from pyspacrt.kernels.tails.cgf import ORDER
from pyspacrt.models.design import Design
from pyspacrt.models.glm import NO_OFFSET
from pyspacrt.models.sketch import sample_rows

_SAMPLED, _SAMPLED_A_BATCH = 4096, 400
"""Rows on which the targets are projected. They are smooth, so six rows for each basis vector are enough."""
_UNSPANNED = 6e-4
"""The share of a typical p, in norm, that the basis may miss. A pair's variance is then off by about 1e-4."""
_CHEAP_RANK, MOST_RANK = 20, 64
"""With few covariates, the lesser one also spans the targets that are far from the others."""
_HIGH_RANK = 12
"""The orders from 5 on matter less, and use at most this many vectors, or a third of them."""
_PROBES = 4
"""What a gene has along the last few vectors shows how much it has along those that are missing."""
_SAFETY = 2.5
"""Errors are random, and are reported as this many of their standard deviations."""
_CELLS_AT_ONCE, _VALUES_AT_ONCE = 1024, 1 << 15
"""So many stay in the processor's cache."""


def memory_needed(design: Design, targets: int) -> int:
    """At most, in bytes."""
    rank = _most_vectors(design)
    batches = design.bounds.size - 1
    for_a_target = batches * (LOW_ORDERS * rank + (HIGH_ORDERS + 1) * _HIGH_RANK + ORDER)
    return 4 * (design.n * rank + targets * for_a_target)


def _most_vectors(design: Design) -> int:
    """About the number of polynomials of the third degree in the covariates."""
    cubics = math.comb(len(design.columns) + 3, 3)
    return int(np.clip(cubics + _PROBES, _CHEAP_RANK, MOST_RANK))


def _chances(design: Design, batch: int, rows: np.ndarray | slice, coefficients: np.ndarray) -> np.ndarray:
    """Targets x these rows of one batch."""
    columns = np.ascontiguousarray(design.arrays.rough[:, rows])
    beta = np.column_stack([coefficients[:, batch], coefficients[:, design.bounds.size - 1 :]])
    chances = np.empty((len(beta), columns.shape[1]), np.float32)
    fill_means(columns, np.array([0, columns.shape[1]]), True, NO_OFFSET, beta, chances)
    return chances


class _Span(NamedTuple):
    """One batch's basis, as combinations of some targets' p, p^2 and so on. Every cumulant is a polynomial in p."""

    coefficients: np.ndarray
    degree: int
    combinations: np.ndarray
    """Those powers x the vectors."""

    def powers(self, design: Design, batch: int, rows: np.ndarray | slice) -> np.ndarray:
        powers = [_chances(design, batch, rows, self.coefficients)]
        for _ in range(self.degree - 1):
            is_sizeable = powers[-1] > 1e-18  # Smaller products would be subnormal, which is slow.
            powers.append(powers[-1] * np.where(is_sizeable, powers[0], 0))
        return np.vstack(powers)


def _varied_targets(design: Design, batch: int, coefficients: np.ndarray, count: int) -> np.ndarray:
    """The coefficients of this many of a batch's targets, evenly spaced from the most typical to the oddest."""
    present = coefficients[np.abs(coefficients[:, batch]) != INFINITE]
    slopes = present[:, design.bounds.size - 1 : -1]
    mean_slopes = slopes.sum(axis=0) / max(len(slopes), 1)
    oddness = np.sum((slopes - mean_slopes) ** 2, axis=1)
    by_oddness = np.argsort(oddness, kind="stable")
    places = np.linspace(0, len(present) - 1, min(len(present), count)).astype(int)
    return present[by_oddness[places]]


def _span(design: Design, batch: int, rows: np.ndarray, copies: np.ndarray, coefficients: np.ndarray) -> _Span:
    """The principal components of some targets' powers, on a weighted sample of the batch."""
    most = _most_vectors(design)
    chosen = _varied_targets(design, batch, coefficients, 3 * most // 2)
    count = len(chosen)
    # Few targets need more of their powers, to offer three candidates for each vector.
    degree = int(np.clip(3 * most // max(count, 1), 2, ORDER))
    powers = _Span(chosen, degree, np.empty(0)).powers(design, batch, rows).astype(float)
    gram = powers * copies @ powers.T

    # Each power counts as much as it does in the fourth cumulant, p - 7 p^2 + 12 p^3 - 6 p^4.
    norms_of_p = np.sqrt(np.maximum(np.diag(gram)[:count], 1e-30))
    importance = np.repeat([1] + [7] * (degree - 1), count)
    norms = np.tile(norms_of_p, degree) / importance
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    missed = np.cumsum(values) / max(count, 1)
    values, vectors = values[::-1], vectors[:, ::-1]

    needed = np.count_nonzero(missed > _UNSPANNED**2)
    wanted = max(needed + _PROBES, _CHEAP_RANK)
    above_rounding = np.count_nonzero(values > 1e-12 * values.sum())  # that of single precision
    rank = min(wanted, above_rounding, most)
    combinations = vectors[:, :rank] / np.sqrt(values[:rank]) / norms[:, None]
    return _Span(chosen, degree, combinations.astype(np.float32))


class LowRank:
    """For the `used` ones of the targets whose logistic fits on `design` are `coefficients`."""

    def __init__(self, design: Design, coefficients: np.ndarray, used: np.ndarray) -> None:
        self._bounds = design.bounds
        self._used = used
        coefficients = coefficients[used]
        sample = sample_rows(design, _SAMPLED, _SAMPLED_A_BATCH)
        parts = map(slice, sample.bounds, sample.bounds[1:])
        samples = [(sample.rows[part], sample.copies[part]) for part in parts]
        spans = [_span(design, batch, *drawn, coefficients) for batch, drawn in enumerate(samples)]
        self._ranks = np.array([span.combinations.shape[1] for span in spans])
        rank = max(int(self._ranks.max()), 1)
        high_rank = min(int(np.clip(rank // 3, 6, _HIGH_RANK)), rank)
        self._basis = np.zeros((design.n, rank), np.float32)
        self._low = np.zeros((LOW_ORDERS, used.size, len(spans), rank), np.float32)
        """The cumulants 1 to 4 on the basis: orders x targets x batches x vectors."""
        self._high = np.zeros((HIGH_ORDERS + 1, used.size, len(spans), high_rank), np.float32)
        """The cumulants 5 to 8, the bound on the ninth, and the second again."""
        self._missed = np.zeros((ORDER, used.size, len(spans)), np.float32)
        """The squared norm of what the basis misses of each cumulant."""
        for batch, span in enumerate(spans):
            for rows in self._stretches(batch):
                vectors = span.powers(design, batch, rows).T @ span.combinations
                self._basis[rows, : self._ranks[batch]] = vectors
            self._project(design, batch, *samples[batch], coefficients)

    def _stretches(self, batch: int) -> list[slice]:
        start, stop = self._bounds[batch : batch + 2].tolist()
        return [slice(first, min(first + _CELLS_AT_ONCE, stop)) for first in range(start, stop, _CELLS_AT_ONCE)]

    def _project(
        self, design: Design, batch: int, rows: np.ndarray, copies: np.ndarray, coefficients: np.ndarray
    ) -> None:
        """Every target's cumulants on the basis, by weighted least squares on the batch's sampled `rows`."""
        basis = self._basis[rows]
        weighted = basis * copies[:, None]
        # The basis is orthonormal on the sample only up to its rounding. Vectors that a batch does not use are 0.
        is_unused = ~basis.any(axis=0)
        gram = basis.T @ weighted + np.diag(is_unused)
        duals = (weighted @ np.linalg.inv(gram)).astype(np.float32)
        optimism = self._optimism(batch, rows.size)
        step = max(_VALUES_AT_ONCE // rows.size, 1)
        for first in range(0, len(coefficients), step):
            targets = slice(first, first + step)
            chances = _chances(design, batch, rows, coefficients[targets])
            count = len(chances)
            cumulants = np.empty((ORDER + 1, chances.size), np.float32)
            kernels.bernoulli_cumulants(chances.ravel(), cumulants)
            low, low_missed = _fitted(cumulants[:LOW_ORDERS], basis, duals, copies)
            high_vectors = slice(self._high.shape[3])
            high, high_missed = _fitted(cumulants[LOW_ORDERS:], basis[:, high_vectors], duals[:, high_vectors], copies)
            self._low[:, targets, batch] = low.reshape(LOW_ORDERS, count, -1)
            self._high[:-1, targets, batch] = high.reshape(HIGH_ORDERS, count, -1)
            missed = np.concatenate([low_missed, high_missed]).reshape(ORDER + 1, count)
            self._missed[:, targets, batch] = optimism * missed[:ORDER]
        self._high[-1, :, batch] = self._low[1, :, batch, : self._high.shape[3]]

    def _optimism(self, batch: int, sampled: int) -> float:
        """How much more a fit misses on the rows that it has not seen, by generalised cross-validation."""
        if sampled == self._bounds[batch + 1] - self._bounds[batch]:
            return 1
        freedom = max(sampled - self._ranks[batch], 1)
        return (sampled / freedom) ** 2

    def _places(self, targets: np.ndarray) -> np.ndarray | slice:
        """`targets` are distinct and rising. All of them need no copy."""
        return slice(None) if targets.size == self._used.size else np.searchsorted(self._used, targets)

    def summaries(self, a: np.ndarray, largest: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `series_pairs` takes them, with their errors. `a` is genes x rows, and no larger than `largest`."""
        scales = 1 / np.where(largest > 0, largest, 1)
        low, high = self._projected_powers(a, scales)
        places = self._places(targets)
        # Each factor is a gene's power, and the target's cumulant that it multiplies.
        factors = [
            *zip(low, self._low, strict=True),  # the orders 1 to 4
            *zip(high[:-1], self._high[:-2], strict=True),  # 5 to 8
            (high[-1], self._high[-1]),  # |a|^3 v
            (high[-2], self._high[-2]),  # a^8 times the bound on the ninth cumulant
        ]
        summaries = np.empty((len(factors), len(a), targets.size), np.float32)
        errors = np.empty((ORDER, len(a), targets.size), np.float32)
        for k, (powers, cumulants) in enumerate(factors):
            by_target = cumulants[places].reshape(targets.size, -1)
            by_gene = powers.reshape(len(a), -1)
            summaries[k] = (by_target @ by_gene.T).T
            if k < ORDER:
                error_variance = self._probed(powers) @ self._missed[k, places].T
                errors[k] = _SAFETY * np.sqrt(error_variance)
        return summaries, errors

    def _probed(self, projections: np.ndarray) -> np.ndarray:
        """Genes x batches: the mean square along the last vectors in use, from genes x batches x vectors."""
        in_use = np.minimum(self._ranks, projections.shape[2])
        last = np.maximum(in_use[:, None] - 1 - np.arange(_PROBES), 0)
        probes = np.take_along_axis(projections, last[None], axis=2)
        return np.mean(probes**2, axis=2)

    def _projected_powers(self, a: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orders x genes x batches x vectors, for the low orders and for the high."""
        genes = len(a)
        low = np.zeros((LOW_ORDERS, genes, *self._low.shape[2:]), np.float32)
        high = np.zeros((HIGH_ORDERS, genes, *self._high.shape[2:]), np.float32)
        low_space, high_space = np.empty((2, HIGH_ORDERS * genes * _CELLS_AT_ONCE), np.float32)
        for batch in range(self._ranks.size):
            for rows in self._stretches(batch):
                size = rows.stop - rows.start
                low_powers = _view(low_space, LOW_ORDERS, genes, size)
                high_powers = _view(high_space, HIGH_ORDERS, genes, size)
                kernels.weight_powers(a, rows.start, scales, low_powers, high_powers)
                for powers, totals in ((low_powers, low), (high_powers, high)):
                    basis = self._basis[rows, : totals.shape[3]]
                    projected = powers.reshape(-1, size) @ basis
                    totals[:, :, batch] += projected.reshape(len(totals), genes, -1)
        return low, high

    def means(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Genes x targets: sum p values, from genes x shared cells."""
        batches = map(slice, self._bounds, self._bounds[1:])
        projected = [values[:, rows].astype(np.float32) @ self._basis[rows] for rows in batches]
        chances = self._low[0, self._places(targets)].reshape(targets.size, -1)
        return np.hstack(projected) @ chances.T

    def sums_over(self, cells: np.ndarray, a: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """3 x targets: the sums of p, of p (1 - p) and of p a over these shared cells, which are rising."""
        vectors, ends = self._basis[cells], np.searchsorted(cells, self._bounds)
        in_batch = (ends[:-1, None] <= np.arange(cells.size)) & (np.arange(cells.size) < ends[1:, None])
        plain, weighted = ((in_batch * own).astype(np.float32) @ vectors for own in (1, a))
        chances, variances = self._low[:2].reshape(2, self._used.size, -1)
        sums = chances @ plain.ravel(), variances @ plain.ravel(), chances @ weighted.ravel()
        return np.array(sums, dtype=float)[:, np.searchsorted(self._used, targets)]

    def bins(self, a: np.ndarray, largest: float, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One gene's shared cells in bins of like weights, and these targets' sums over them, for `binned_terms`."""
        bin_of_cell = np.empty(a.size, np.uint8)
        bins = kernels.bin_weights(a, largest, bin_of_cell)
        bin_means = bins[0]
        projected = np.zeros((2, bin_means.size, *self._low.shape[2:]), np.float32)
        kernels.project_bins(a, bin_of_cell, bin_means, self._basis, self._bounds, projected)
        masses, moments = projected.reshape(2, bin_means.size, -1)
        places = np.searchsorted(self._used, targets)
        chances, variances = self._low[:2, places].reshape(2, targets.size, -1)
        sums = np.array([masses @ chances.T, masses @ variances.T, moments @ variances.T], dtype=float)
        return bins, sums.transpose(0, 2, 1)


def _fitted(
    values: np.ndarray, basis: np.ndarray, duals: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Functions' coefficients on the basis, and the squared norms of what those miss. It spoils `values`."""
    values = values.reshape(-1, len(basis))
    coefficients = values @ duals
    values -= coefficients @ basis.T
    np.square(values, out=values)
    return coefficients, values @ copies.astype(np.float32)


def _view(space: np.ndarray, *shape: int) -> np.ndarray:
    """A contiguous array of this shape, at the start of `space`."""
    return space[: math.prod(shape)].reshape(shape)
