"""A long sum with its small terms merged by moment matching, so that the tails' kernels visit only hundreds of terms.

The weights a are put in bins that are 1/32 of an octave wide. With u = a^2 Var W, a bin's terms become one whose weight
is their mean under u, and whose u is their total. That keeps their second and third cumulants, and the fourth to 1e-4.

Count terms differ in their shapes g too, and their cumulants are polynomials in g. So such a merged term is split in
two, by the Gauss-Radau rule that has a node at g = 0 and keeps E g and E g^2 under u. Its other node is E g^2 / E g,
and has the share (E g)^2 / E g^2. See "Approximations in a scan" in docs/tails.md.

Bins are read off a float's bits. Those from _SHIFT up rise with its magnitude, and are called its *rank* here.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of, from_bits
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.series import large_rows

_SHIFT = 47
"""A float's bits from this one up are its sign, its exponent and five bits of its mantissa."""
_SIZES = 32 * 12
"""There are this many bins on each side of 0. Weights under 2^-12 of the largest that is merged share the last."""
_BINS = 2 * _SIZES
"""This is the number of bins in all. It is also the place of one more, which takes the terms that are too large to
merge and is not read."""
_MASS, _WEIGHT, _SHAPE, _SQUARED_SHAPE = range(4)
"""These are the places of a bin's sums of u, u a, u g and u g^2. A table's bin has only the first two, with u = a^2."""
_LOST_WITHIN_BINS = 1e-4
"""The spread of a bin's weights leaves this relative error in its fourth cumulant."""
_FIFTH_AS_FOURTH = 5
"""The fifth cumulant has 24 E g^3 in it, which the rule does not keep. In K(t), an error in that cumulant counts as
t / 5 times one in the fourth. This is about 24 / 5."""
_SAME_SHAPE = 1e-9
"""If E g is relatively this close to the rule's node, the bin's terms have one shape, and are not split."""
_ROWS_AT_ONCE = 512


class Merged(NamedTuple):
    """The large terms of a sum as they were, and then those that stand for its bins."""

    weights: np.ndarray
    variances: np.ndarray
    """For table terms, the number of copies."""
    shapes: np.ndarray
    """For table terms, the table's number."""
    fourth_cumulant_error: float
    """It includes what the fifth's error amounts to at the expected tilt. For table terms it is 0."""


@leaf_kernel
def _find_bins(a: np.ndarray, top: int, bins: np.ndarray) -> None:
    """Fill `bins` with each weight's bin, or with _BINS if its rank is `top` or more.

    The bins go from large weights to small ones, and the odd ones hold the negative weights.
    """
    for i in range(a.size):
        rank = bits_of(abs(a[i])) >> _SHIFT
        depth = top - 1 - rank
        bins[i] = _BINS if depth < 0 else 2 * min(depth, _SIZES - 1) + (a[i] < 0)


@leaf_kernel
def _add_counts(a: np.ndarray, v: np.ndarray, g: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    """Add count terms to the sums of their bins. `sums` is (_BINS + 1) x 4, flattened."""
    for i in range(a.size):
        place = np.uint64(4 * bins[i])
        weight = a[i]
        shape = g[i]
        mass = v[i] * weight * weight
        sums[place + np.uint64(_MASS)] += mass
        sums[place + np.uint64(_WEIGHT)] += mass * weight
        sums[place + np.uint64(_SHAPE)] += mass * shape
        sums[place + np.uint64(_SQUARED_SHAPE)] += mass * shape * shape


@leaf_kernel
def _add_tables(a: np.ndarray, table_of: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    """Add table terms to the sums of their bins. `sums` is tables x (_BINS + 1) x 2, flattened."""
    for i in range(a.size):
        place = np.uint64(2 * ((_BINS + 1) * table_of[i] + bins[i]))
        weight = a[i]
        sums[place + np.uint64(_MASS)] += weight * weight
        sums[place + np.uint64(_WEIGHT)] += weight * weight * weight


@kernel
def _top_rank(cutoff: float, largest: float) -> int:
    """The least rank that is not merged: the cutoff's, or that just over the `largest` |weight| if it is lower."""
    return min(bits_of(cutoff) >> _SHIFT, (bits_of(largest) >> _SHIFT) + 1)


@kernel
def _unmerged_rows(a: np.ndarray, top: int, largest: float) -> np.ndarray:
    """The rows whose weights have the rank `top` or more."""
    just_under = from_bits((top << _SHIFT) - 1)
    if largest > just_under:
        rows, _ = large_rows(a, just_under)
        return rows
    return np.empty(0, np.int64)


@vector_kernel
def count_scales(a: np.ndarray, v: np.ndarray, third_moments: np.ndarray) -> tuple[float, float, float]:
    """The sum's variance, sum a^2 v; its terms' total third absolute moment; and the largest |a|."""
    variance = third = 0.0
    largest = 0
    for i in range(a.size):
        variance += a[i] * a[i] * v[i]
        third += abs(a[i]) * a[i] * a[i] * third_moments[i]
        largest = max(largest, bits_of(abs(a[i])))
    return variance, third, from_bits(largest)


@kernel
def merged_counts(a: np.ndarray, v: np.ndarray, g: np.ndarray, largest: float, cutoff: float) -> Merged:
    """Count terms, with the small ones merged. Each bin becomes one term, or two if its shapes vary.

    Parameters
    ----------
    a, v, g
        The terms' weights, variances and shapes, as in `Terms`.
    largest
        max |a|.
    cutoff
        Terms whose |weight| is under about this are merged. It is 1 over the expected tilt.
    """
    top = _top_rank(cutoff, largest)
    bins = np.empty(_ROWS_AT_ONCE, np.int32)
    bin_sums = np.zeros(4 * (_BINS + 1))
    for first in range(0, a.size, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        _find_bins(a[rows], top, bins)
        _add_counts(a[rows], v[rows], g[rows], bins, bin_sums)

    # The large terms come first, as they are.
    large = _unmerged_rows(a, top, largest)
    out = np.empty((3, large.size + 2 * _BINS))
    weights, variances, shapes = out[0], out[1], out[2]
    count = large.size
    for k in range(count):
        weights[k] = a[large[k]]
        variances[k] = v[large[k]]
        shapes[k] = g[large[k]]

    error = 0.0
    for sums in bin_sums.reshape(-1, 4)[:_BINS]:
        if sums[_WEIGHT] == 0:
            continue
        mass = sums[_MASS]
        weight = sums[_WEIGHT] / mass
        mean_shape = sums[_SHAPE] / mass
        # The Radau rule: this node, and one at g = 0 with the rest of the mass.
        node = sums[_SQUARED_SHAPE] / sums[_SHAPE] if mean_shape != 0 else 0.0
        shapes_vary = abs(mean_shape) < (1 - _SAME_SHAPE) * abs(node)
        node_share = mean_shape / node if shapes_vary else 1.0
        for share, shape in ((node_share, node), (1 - node_share, 0.0)):
            if share > 0:
                weights[count] = weight
                variances[count] = share * mass / weight**2
                shapes[count] = shape
                count += 1
        # The error in E g^3 is estimated as the rule's value of it, less (E g) (E g^2).
        cubic_error = mean_shape * node * (node - mean_shape)
        from_fifth = _FIFTH_AS_FOURTH * abs(cubic_error * weight) / cutoff
        error += mass * weight**2 * (_LOST_WITHIN_BINS + from_fifth)
    return Merged(weights[:count], variances[:count], shapes[:count], error)


@kernel
def merged_tables(a: np.ndarray, table_of: np.ndarray, tables: int, largest: float, cutoff: float) -> Merged:
    """As `merged_counts`, for terms that are each one draw from the table table_of[i], of a few `tables`.

    Each table has separate bins. A bin becomes (sum a^2) / weight^2 copies of its table, which need not be whole.
    """
    top = _top_rank(cutoff, largest)
    bins = np.empty(_ROWS_AT_ONCE, np.int32)
    bin_sums = np.zeros(2 * (_BINS + 1) * tables)
    for first in range(0, a.size, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        _find_bins(a[rows], top, bins)
        _add_tables(a[rows], table_of[rows], bins, bin_sums)

    large = _unmerged_rows(a, top, largest)
    out = np.empty((3, large.size + _BINS * tables))
    weights, copies, table_numbers = out[0], out[1], out[2]
    count = large.size
    for k in range(count):
        weights[k] = a[large[k]]
        copies[k] = 1.0
        table_numbers[k] = table_of[large[k]]

    for table in range(tables):
        for sums in bin_sums.reshape(tables, -1, 2)[table, :_BINS]:
            if sums[_WEIGHT] != 0:
                weight = sums[_WEIGHT] / sums[_MASS]
                weights[count] = weight
                copies[count] = sums[_MASS] / weight**2
                table_numbers[count] = table
                count += 1
    return Merged(weights[:count], copies[:count], table_numbers[:count], 0.0)
