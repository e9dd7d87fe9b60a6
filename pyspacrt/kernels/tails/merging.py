"""A long sum with its small terms merged, so that the tails' kernels visit hundreds of terms and not everyone.

The weights are put in bins that are 1/32 of an octave wide. With u = variance x weight^2, a bin's terms become one
whose weight is their mean under u, and whose u is their total. That keeps their second and third cumulants, and the
fourth to 1e-4. Count terms differ in their shapes g too, and their cumulants are polynomials in g. So such a term is
split in two, by the Radau rule that has a node at g = 0 and keeps E g and E g^2.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of, from_bits
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.series import large_rows

_SHIFT = 47
"""A float's bits from this one up are its sign, its exponent and five bits of its mantissa."""
_SIZES = 32 * 12
"""Bins on each side of 0. Weights under 2^-12 of the largest that is merged share the last."""
_BINS = 2 * _SIZES
_MASS, _WEIGHT, _SHAPE, _SQUARED_SHAPE = range(4)
"""A bin's sums of u, u weight, u g and u g^2."""
_LOST_WITHIN_BINS = 1e-4
_ROWS_AT_ONCE = 512


class Merged(NamedTuple):
    weights: np.ndarray
    variances: np.ndarray
    """For table terms, the number of copies."""
    shapes: np.ndarray
    """For table terms, the table's number."""
    doubt: float
    """The error in the fourth cumulant, and what the fifth's amounts to at the expected tilt."""


@leaf_kernel
def _find_bins(a: np.ndarray, top: int, bins: np.ndarray) -> None:
    """Each weight's bin among those under the size `top`, or _BINS."""
    for i in range(a.size):
        depth = top - 1 - (bits_of(abs(a[i])) >> _SHIFT)
        bins[i] = _BINS if depth < 0 else 2 * min(depth, _SIZES - 1) + (a[i] < 0)


@leaf_kernel
def _add_counts(a: np.ndarray, v: np.ndarray, g: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    for i in range(a.size):
        place, weight, shape = np.uint64(4 * bins[i]), a[i], g[i]
        mass = v[i] * weight * weight
        sums[place + np.uint64(_MASS)] += mass
        sums[place + np.uint64(_WEIGHT)] += mass * weight
        sums[place + np.uint64(_SHAPE)] += mass * shape
        sums[place + np.uint64(_SQUARED_SHAPE)] += mass * shape * shape


@leaf_kernel
def _add_tables(a: np.ndarray, table_of: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    for i in range(a.size):
        place, weight = np.uint64(2 * ((_BINS + 1) * table_of[i] + bins[i])), a[i]
        sums[place + np.uint64(_MASS)] += weight * weight
        sums[place + np.uint64(_WEIGHT)] += weight * weight * weight


@kernel
def _top_size(cutoff: float, largest: float) -> int:
    return min(bits_of(cutoff) >> _SHIFT, (bits_of(largest) >> _SHIFT) + 1)


@vector_kernel
def count_scales(a: np.ndarray, v: np.ndarray, third_moments: np.ndarray) -> tuple[float, float, float]:
    """The sum's variance, its terms' total third absolute moment, and the largest |weight|."""
    variance = third = 0.0
    largest = 0
    for i in range(a.size):
        variance += a[i] * a[i] * v[i]
        third += abs(a[i]) * a[i] * a[i] * third_moments[i]
        largest = max(largest, bits_of(abs(a[i])))
    return variance, third, from_bits(largest)


@kernel
def merged_counts(a: np.ndarray, v: np.ndarray, g: np.ndarray, largest: float, cutoff: float) -> Merged:
    """The terms as in `Terms`, with those merged whose |weight| is under about `cutoff`, which is 1 over the tilt."""
    top, bins, flat = _top_size(cutoff, largest), np.empty(_ROWS_AT_ONCE, np.int32), np.zeros(4 * (_BINS + 1))
    for first in range(0, a.size, _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        _find_bins(a[some], top, bins)
        _add_counts(a[some], v[some], g[some], bins, flat)
    large = _large_rows(a, top, largest)
    out, count = np.empty((3, large.size + 2 * _BINS)), large.size
    for k in range(count):
        out[0, k], out[1, k], out[2, k] = a[large[k]], v[large[k]], g[large[k]]
    doubt = 0.0
    for sums in flat.reshape(-1, 4)[:_BINS]:
        if sums[_WEIGHT] == 0:
            continue
        weight, shape = sums[_WEIGHT] / sums[_MASS], sums[_SHAPE] / sums[_MASS]
        node = sums[_SQUARED_SHAPE] / sums[_SHAPE] if shape != 0 else 0.0
        share = shape / node if abs(shape) < (1 - 1e-9) * abs(node) else 1.0
        for part, its_shape in ((share, node), (1 - share, 0.0)):
            if part > 0:
                out[0, count], out[1, count], out[2, count] = weight, part * sums[_MASS] / weight**2, its_shape
                count += 1
        # The fifth cumulant has 24 E g^3 in it, which the rule does not keep.
        from_fifth = 5 * abs(shape * node * (node - shape) * weight) / cutoff
        doubt += sums[_MASS] * weight**2 * (_LOST_WITHIN_BINS + from_fifth)
    return Merged(out[0, :count], out[1, :count], out[2, :count], doubt)


@kernel
def merged_tables(a: np.ndarray, table_of: np.ndarray, tables: int, largest: float, cutoff: float) -> Merged:
    """The same for terms that are each one draw from one of a few tables. Each table has bins of its own."""
    top, bins, flat = _top_size(cutoff, largest), np.empty(_ROWS_AT_ONCE, np.int32), np.zeros(2 * (_BINS + 1) * tables)
    for first in range(0, a.size, _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        _find_bins(a[some], top, bins)
        _add_tables(a[some], table_of[some], bins, flat)
    large = _large_rows(a, top, largest)
    out, count = np.empty((3, large.size + _BINS * tables)), large.size
    for k in range(count):
        out[0, k], out[1, k], out[2, k] = a[large[k]], 1.0, table_of[large[k]]
    for table in range(tables):
        for sums in flat.reshape(tables, -1, 2)[table, :_BINS]:
            if sums[_WEIGHT] != 0:
                weight = sums[_WEIGHT] / sums[_MASS]
                out[0, count], out[1, count], out[2, count] = weight, sums[_MASS] / weight**2, table
                count += 1
    return Merged(out[0, :count], out[1, :count], out[2, :count], 0.0)


@kernel
def _large_rows(a: np.ndarray, top: int, largest: float) -> np.ndarray:
    """Those that have no bin."""
    just_under = from_bits((top << _SHIFT) - 1)
    return large_rows(a, just_under)[0] if largest > just_under else np.empty(0, np.int64)
