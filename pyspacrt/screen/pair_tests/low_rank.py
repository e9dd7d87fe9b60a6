"""The shared cells, summarised once a run. See docs/performance.md.

A pair's kth cumulant is sum_i a_i^k kappa_k(p_i). Within a batch, every target's p is a similar smooth function of the
covariates, so a few dozen *basis* vectors span all the kappa_k(p). Each gene's powers are projected on them once, and
each target's cumulants too. The sum over the cells is then a dot product of the two.
"""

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
    """At most."""
    rank = _most_vectors(design)
    for_targets = targets * (design.bounds.size - 1) * (LOW_ORDERS * rank + (HIGH_ORDERS + 1) * _HIGH_RANK + ORDER)
    return 4 * (design.n * rank + for_targets)


def _most_vectors(design: Design) -> int:
    """About the number of polynomials of the third degree in the covariates."""
    width = len(design.columns)
    return int(np.clip((width + 1) * (width + 2) * (width + 3) // 6 + _PROBES, _CHEAP_RANK, MOST_RANK))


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
            powers.append(powers[-1] * np.where(powers[-1] > 1e-18, powers[0], 0))
        return np.vstack(powers)


def _span(design: Design, batch: int, rows: np.ndarray, copies: np.ndarray, coefficients: np.ndarray) -> _Span:
    """The principal components of some targets' powers, on a weighted sample of the batch."""
    most = _most_vectors(design)
    present = coefficients[np.abs(coefficients[:, batch]) != INFINITE]
    slopes = present[:, design.bounds.size - 1 : -1]
    by_oddness = np.argsort(np.sum((slopes - slopes.sum(axis=0) / max(len(slopes), 1)) ** 2, axis=1), kind="stable")
    chosen = present[by_oddness[np.linspace(0, len(present) - 1, min(len(present), 3 * most // 2)).astype(int)]]
    degree = int(np.clip(3 * most // max(len(chosen), 1), 2, ORDER))
    powers = _Span(chosen, degree, np.empty(0)).powers(design, batch, rows).astype(float)
    gram = powers * copies @ powers.T
    # Each power counts as much as it does in the fourth cumulant, p - 7 p^2 + 12 p^3 - 6 p^4.
    norms = np.tile(np.sqrt(np.maximum(np.diag(gram)[: len(chosen)], 1e-30)), degree)
    norms /= np.repeat([1] + [7] * (degree - 1), len(chosen))
    values, vectors = (found[..., ::-1] for found in np.linalg.eigh(gram / np.outer(norms, norms)))
    missed = np.cumsum(values[::-1])[::-1] / max(len(chosen), 1)
    wanted = max(int(np.sum(missed > _UNSPANNED**2)) + _PROBES, _CHEAP_RANK)
    # Weaker components are the rounding of single precision.
    rank = min(wanted, int(np.sum(values > 1e-12 * values.sum())), most)
    return _Span(chosen, degree, (vectors[:, :rank] / np.sqrt(values[:rank]) / norms[:, None]).astype(np.float32))


class LowRank:
    """For the `used` ones of the targets whose logistic fits on `design` are `coefficients`."""

    def __init__(self, design: Design, coefficients: np.ndarray, used: np.ndarray) -> None:
        self._bounds = design.bounds
        self._used = used
        coefficients = coefficients[used]
        sample = sample_rows(design, _SAMPLED, _SAMPLED_A_BATCH)
        samples = [(sample.rows[part], sample.copies[part]) for part in map(slice, sample.bounds, sample.bounds[1:])]
        spans = [_span(design, batch, *drawn, coefficients) for batch, drawn in enumerate(samples)]
        self._ranks = np.array([span.combinations.shape[1] for span in spans])
        rank = max(int(self._ranks.max()), 1)
        self._basis = np.zeros((design.n, rank), np.float32)
        self._low = np.zeros((LOW_ORDERS, used.size, len(spans), rank), np.float32)
        self._high = np.zeros(
            (HIGH_ORDERS + 1, used.size, len(spans), min(max(rank // 3, min(rank, 6)), _HIGH_RANK)), np.float32
        )
        """The cumulants 5 to 8, the bound on the ninth, and the second again."""
        self._missed = np.zeros((ORDER, used.size, len(spans)), np.float32)
        """The squared norm of what the basis misses of each cumulant."""
        for batch, span in enumerate(spans):
            for rows in self._stretches(batch):
                self._basis[rows, : self._ranks[batch]] = span.powers(design, batch, rows).T @ span.combinations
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
        is_whole = rows.size == self._bounds[batch + 1] - self._bounds[batch]
        unseen = 1 if is_whole else (rows.size / max(rows.size - self._ranks[batch], 1)) ** 2
        # The basis is orthonormal on the sample only up to its rounding.
        duals = (weighted @ np.linalg.inv(basis.T @ weighted + np.diag(~basis.any(axis=0)))).astype(np.float32)
        step = max(_VALUES_AT_ONCE // rows.size, 1)
        for targets in map(slice, range(0, len(coefficients), step), range(step, len(coefficients) + step, step)):
            chances = _chances(design, batch, rows, coefficients[targets])
            cumulants = np.empty((ORDER + 1, chances.size), np.float32)
            kernels.bernoulli_cumulants(chances.ravel(), cumulants)
            missed = []
            for kept, values in ((self._low, cumulants[:LOW_ORDERS]), (self._high, cumulants[LOW_ORDERS:])):
                values = values.reshape(-1, rows.size)
                found = values @ duals[:, : kept.shape[3]]
                kept[: len(values) // len(chances), targets, batch] = found.reshape(-1, len(chances), kept.shape[3])
                values -= found @ basis[:, : kept.shape[3]].T
                missed.append(np.square(values, out=values) @ copies.astype(np.float32))
            self._missed[:, targets, batch] = unseen * np.concatenate(missed).reshape(ORDER + 1, -1)[:ORDER]
        self._high[-1, :, batch] = self._low[1, :, batch, : self._high.shape[3]]

    def _places(self, targets: np.ndarray) -> np.ndarray | slice:
        """`targets` are distinct and rising. All of them need no copy."""
        return slice(None) if targets.size == self._used.size else np.searchsorted(self._used, targets)

    def summaries(self, a: np.ndarray, largest: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `series_pairs` takes them, with their errors. `a` is genes x rows, and no larger than `largest`."""
        low, high = self._projected_powers(a, 1 / np.where(largest > 0, largest, 1))
        places = self._places(targets)
        # Each product is a gene's power with a target's cumulant; the last two are |a|^3 v and the remainder's bound.
        products = [*zip(low, self._low, strict=True), *zip(high[:-1], self._high[:-2], strict=True)]
        products += [(high[-1], self._high[-1]), (high[-2], self._high[-2])]
        summaries = np.empty((len(products), len(a), targets.size), np.float32)
        errors = np.empty((ORDER, len(a), targets.size), np.float32)
        for k, (genes, cumulants) in enumerate(products):
            summaries[k] = (cumulants[places].reshape(targets.size, -1) @ genes.reshape(len(a), -1).T).T
            if k < ORDER:
                errors[k] = _SAFETY * np.sqrt(self._probed(genes) @ self._missed[k, places].T)
        return summaries, errors

    def _probed(self, projections: np.ndarray) -> np.ndarray:
        """Genes x batches: the mean square along the last vectors in use, from genes x batches x vectors."""
        last = np.minimum(self._ranks, projections.shape[2])[:, None] - 1 - np.arange(_PROBES)
        return np.mean(np.take_along_axis(projections, np.maximum(last, 0)[None], axis=2) ** 2, axis=2)

    def _projected_powers(self, a: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orders x genes x batches x vectors, for the low orders and for the high."""
        totals = [
            np.zeros((orders, len(a), *kept.shape[2:]), np.float32)
            for orders, kept in ((LOW_ORDERS, self._low), (HIGH_ORDERS, self._high))
        ]
        space = np.empty((2, HIGH_ORDERS * len(a) * _CELLS_AT_ONCE), np.float32)
        for batch in range(self._ranks.size):
            for rows in self._stretches(batch):
                size = rows.stop - rows.start
                powers = [
                    room[: len(total) * len(a) * size].reshape(-1, len(a), size)
                    for room, total in zip(space, totals, strict=True)
                ]
                kernels.weight_powers(a, rows.start, scales, *powers)
                for power, total in zip(powers, totals, strict=True):
                    projected = power.reshape(-1, size) @ self._basis[rows, : total.shape[3]]
                    total[:, :, batch] += projected.reshape(len(total), len(a), -1)
        return totals[0], totals[1]

    def means(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Genes x targets: sum p values, from genes x shared cells."""
        spans = map(slice, self._bounds, self._bounds[1:])
        projected = np.hstack([values[:, rows].astype(np.float32) @ self._basis[rows] for rows in spans])
        return projected @ self._low[0, self._places(targets)].reshape(targets.size, -1).T

    def bins(self, a: np.ndarray, largest: float, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One gene's shared cells in bins of like weights, and these targets' sums over them, for `binned_terms`."""
        numbers = np.empty(a.size, np.uint8)
        bins = kernels.bin_weights(a, largest, numbers)
        projected = np.zeros((2, bins.shape[1], *self._low.shape[2:]), np.float32)
        kernels.project_bins(a, numbers, bins[0], self._basis, self._bounds, projected)
        masses, moments = projected.reshape(2, bins.shape[1], -1)
        chances, variances = self._low[:2, np.searchsorted(self._used, targets)].reshape(2, targets.size, -1)
        return bins, np.array([masses @ chances.T, masses @ variances.T, moments @ variances.T], dtype=float).transpose(
            0, 2, 1
        )
