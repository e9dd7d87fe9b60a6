"""Long sums as blocks of short ones, whose small terms are merged. `kernels.tails.merging` has the method."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.merging import Merged, count_scales, merged_counts, merged_tables
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.laws.standard import Categorical, Law, _CountLaw
from pyspacrt.tails.laws.stratified import Stratified

LEAST_TERMS = 2000
"""A shorter sum gains nothing by merging."""
_LEAST_Z = 2.0
"""An exact tail is found under at least about the tilt of this z."""


class CountSum(NamedTuple):
    """The terms of one sum, as `kernels.tails.cgf.Terms` describes them, and each one's E |W - EW|^3."""

    weights: np.ndarray
    variances: np.ndarray
    shapes: np.ndarray
    third_moments: np.ndarray


class _MergedCounts(_CountLaw):
    """Terms that stand for many. They have no support of their own, and serve only a `SumBlock`."""

    def __init__(self, variance: np.ndarray, shape: np.ndarray, third_moment: np.ndarray, reach: float) -> None:
        self.variance, self._shape = variance, shape
        self._third_moment, self._reach = third_moment, reach


def can_be_merged(law: Law) -> bool:
    return isinstance(law, _CountLaw | Stratified) or (isinstance(law, Categorical) and law.mean.size == 1)


def merged_block(law: Law, weights: np.ndarray, z: np.ndarray) -> SumBlock:
    """The sums with these rows of weights on one law, for tails near these z."""
    n = weights.shape[1]
    variances, thirds = (np.ascontiguousarray(np.broadcast_to(part, n)) for part in (law.variance, law._third_moment))
    if isinstance(law, _CountLaw):
        shapes = np.ascontiguousarray(np.broadcast_to(law._shape, n))
        return merged_count_block((CountSum(a, variances, shapes, thirds) for a in weights), z, law._reach)
    table_of = law._stratum if isinstance(law, Stratified) else np.zeros(n, np.int32)
    one_row = np.zeros(len(law._table_cumulants), int)
    one_row[table_of] = np.arange(n)
    sums = []
    for a, depth in zip(weights, z, strict=True):
        variance, _, largest = count_scales(a, variances, thirds)
        sums.append(merged_tables(a, table_of, one_row.size, largest, _cutoff(variance, depth, law._reach)))
    merged_weights, copies, tables, ends, doubts = _joined(sums)
    return SumBlock(law, merged_weights, ends, one_row[tables.astype(int)], copies, doubts)


def merged_count_block(sums: Iterable[CountSum], z: np.ndarray, reach: float) -> SumBlock:
    """The same for count terms whose laws may differ from sum to sum."""
    merged, ratios = [], []
    for (a, variances, shapes, thirds), depth in zip(sums, z, strict=True):
        variance, third, largest = count_scales(a, variances, thirds)
        merged.append(found := merged_counts(a, variances, shapes, largest, _cutoff(variance, depth, reach)))
        # Only the third moments' total is used, so it is shared out in proportion to the variances.
        ratios.append(third / (np.abs(found.weights) ** 3 @ found.variances))
    weights, variances, shapes, ends, doubts = _joined(merged)
    law = _MergedCounts(variances, shapes, variances * np.repeat(ratios, np.diff(ends)), reach)
    return SumBlock(law, weights, ends, doubts=doubts)


def _cutoff(variance: float, z: float, reach: float) -> float:
    """The weight at which the normal approximation's tilt is 1, in the law's own units."""
    return float(np.sqrt(variance) / (max(abs(z), _LEAST_Z) * reach))


def _joined(sums: list[Merged]) -> tuple[np.ndarray, ...]:
    """Their three arrays end to end, the ends, and the doubts as a `SumBlock` takes them."""
    ends = np.cumsum([0, *(merged.weights.size for merged in sums)])
    doubts = np.array([(0.0, merged.doubt) for merged in sums])
    return *(np.concatenate([merged[k] for merged in sums]) for k in range(3)), ends, doubts
