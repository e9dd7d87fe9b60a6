"""Long sums as a `SumBlock` of short ones, whose small terms are merged by moment matching.

A term is small if |t a| * reach is under 1 at the tilt t = z / sd, where the normal approximation puts the saddlepoint.
Small terms of nearly equal weight become one or two with the same low cumulants. `kernels.tails.merging` has the
method, and docs/tails.md says which sums take this route.
"""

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
    """The law of count terms that each stand for many. They have no support, and serve only a `SumBlock`."""

    def __init__(self, variance: np.ndarray, shape: np.ndarray, third_moment: np.ndarray, reach: float) -> None:
        self.variance = variance
        self._shape = shape
        self._third_moment = third_moment
        self._reach = reach


class _Joined(NamedTuple):
    """Several `Merged` sums, with their three arrays end to end."""

    weights: np.ndarray
    variances: np.ndarray
    shapes: np.ndarray
    ends: np.ndarray
    """Sum j has the terms ends[j]:ends[j + 1]."""
    cumulant_errors: np.ndarray
    """Sums x 2: the errors in the third and fourth cumulants."""


def can_be_merged(law: Law) -> bool:
    """Whether the terms are counts, or are drawn from a few tables that many observations share."""
    is_one_table = isinstance(law, Categorical) and law.mean.size == 1
    return is_one_table or isinstance(law, _CountLaw | Stratified)


def merged_block(law: Law, weights: np.ndarray, z: np.ndarray) -> SumBlock:
    """The sums with these `weights` (sums x observations) on one law, for tails near z standard deviations.

    The law must pass `can_be_merged`. z has one entry for each sum, and sets which of its terms are small. The block's
    terms of a table are copies of one draw from it; those of counts get a law of their own.
    """
    n = weights.shape[1]
    variances = _for_each_term(law.variance, n)
    third_moments = _for_each_term(law._third_moment, n)
    if isinstance(law, _CountLaw):
        shapes = _for_each_term(law._shape, n)
        count_sums = (CountSum(a, variances, shapes, third_moments) for a in weights)
        return merged_count_block(count_sums, z, law._reach)

    table_of = law._stratum if isinstance(law, Stratified) else np.zeros(n, np.int32)
    n_tables = len(law._table_cumulants)
    merged_sums = []
    for a, observed_z in zip(weights, z, strict=True):
        variance, _, largest_weight = count_scales(a, variances, third_moments)
        cutoff = _largest_merged_weight(variance, observed_z, law._reach)
        merged_sums.append(merged_tables(a, table_of, n_tables, largest_weight, cutoff))
    merged_weights, copies, tables, ends, cumulant_errors = _joined(merged_sums)

    # A block names a term's table by a row of the law, so any one observation stands for each table.
    row_of_table = np.zeros(n_tables, int)
    row_of_table[table_of] = np.arange(n)
    rows = row_of_table[tables.astype(int)]
    return SumBlock(law, merged_weights, ends, rows, copies, cumulant_errors)


def merged_count_block(sums: Iterable[CountSum], z: np.ndarray, reach: float) -> SumBlock:
    """As `merged_block`, for count terms whose laws may differ from sum to sum. `reach` is as in `Law._reach`."""
    merged_sums = []
    third_over_variance = []
    for terms, observed_z in zip(sums, z, strict=True):
        weights, variances, shapes, third_moments = terms
        variance, total_third, largest_weight = count_scales(weights, variances, third_moments)
        cutoff = _largest_merged_weight(variance, observed_z, reach)
        merged = merged_counts(weights, variances, shapes, largest_weight, cutoff)
        merged_sums.append(merged)
        # Only the third moments' total is used, so it is shared out in proportion to the variances.
        third_over_variance.append(total_third / (np.abs(merged.weights) ** 3 @ merged.variances))

    joined = _joined(merged_sums)
    third_moments = joined.variances * np.repeat(third_over_variance, np.diff(joined.ends))
    law = _MergedCounts(joined.variances, joined.shapes, third_moments, reach)
    return SumBlock(law, joined.weights, joined.ends, cumulant_errors=joined.cumulant_errors)


def _for_each_term(values: np.ndarray, n: int) -> np.ndarray:
    """A law's parameter, which may be one value for all observations, as a contiguous vector of n."""
    return np.ascontiguousarray(np.broadcast_to(values, n))


def _largest_merged_weight(variance: float, z: float, reach: float) -> float:
    """The weight a with |t a| * reach = 1, at the normal approximation's tilt t = z / sd."""
    depth = max(abs(z), _LEAST_Z)
    return float(np.sqrt(variance) / (depth * reach))


def _joined(sums: list[Merged]) -> _Joined:
    sizes = [merged.weights.size for merged in sums]
    return _Joined(
        weights=np.concatenate([merged.weights for merged in sums]),
        variances=np.concatenate([merged.variances for merged in sums]),
        shapes=np.concatenate([merged.shapes for merged in sums]),
        ends=np.cumsum([0, *sizes]),
        cumulant_errors=np.array([(0.0, merged.fourth_cumulant_error) for merged in sums]),
    )
