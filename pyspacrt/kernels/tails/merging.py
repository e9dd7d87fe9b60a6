"""A long sum with its small terms merged, so that the tails' kernels visit hundreds of terms and not everyone.

The weights are put in bins that are an eighth of an octave wide. A bin's terms become two, at the nodes of the Gauss
rule for the distribution of their weights under the measure variance x weight^2. Where they share one law, that keeps
their cumulants up to the fifth. Count terms differ in their shapes g too, and their third and fourth cumulants are
polynomials in g. So each node is split in turn, by the Radau rule that has a node at g = 0 and keeps E g and E g^2.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of, from_bits
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, vector_kernel

_SHIFT = 49
"""A float's bits from this one up are its sign, its exponent and three bits of its mantissa."""
_SIZES = 128
"""Bins on each side of 0. Weights under 2^-16 of the largest that is merged share the last."""
_MASS, _FIRST, _SECOND, _THIRD, _SHAPE, _WEIGHTED_SHAPE, _WEIGHTED_SQUARE, _CENTRE = range(8)
"""A bin's sums, with u = variance x weight^2 and d the weight less the bin's centre: u, u d, u d^2, u d^3, u g,
u weight g and u weight g^2. The centre itself is the last."""


class Merged(NamedTuple):
    weights: np.ndarray
    variances: np.ndarray
    """For table terms, the number of copies."""
    shapes: np.ndarray
    """For table terms, the table's number."""
    doubt: float
    """The error in the fourth cumulant, and what the fifth's amounts to at the expected tilt."""


@inline
def _bin_of(weight: float, top: int) -> tuple[np.uint64, float]:
    """Its bin among those under the size `top`, and that bin's centre."""
    size = bits_of(abs(weight)) >> _SHIFT
    depth = min(top - 1 - size, _SIZES - 1)
    centre = from_bits((top - 1 - depth) << _SHIFT | 1 << _SHIFT - 1)
    return np.uint64(2 * depth + (weight < 0)), math.copysign(centre, weight)


@inline
def _add_moments(sums: np.ndarray, place: np.uint64, mass: float, offset: float) -> None:
    sums[place, _MASS] += mass
    sums[place, _FIRST] += mass * offset
    sums[place, _SECOND] += mass * offset * offset
    sums[place, _THIRD] += mass * offset * offset * offset


@leaf_kernel
def _bin_counts(a: np.ndarray, v: np.ndarray, g: np.ndarray, top: int, sums: np.ndarray, large: np.ndarray) -> int:
    """Add the terms under the size `top` to their bins, and list the others in `large`. Returns how many those are."""
    count = 0
    for i in range(a.size):
        if bits_of(abs(a[i])) >> _SHIFT >= top:
            large[count] = i
            count += 1
            continue
        # Counting failures instead keeps g <= 1/2.
        weight, shape = (-a[i], 1 - g[i]) if g[i] > 0.5 else (a[i], g[i])
        place, centre = _bin_of(weight, top)
        mass = v[i] * weight * weight
        _add_moments(sums, place, mass, weight - centre)
        sums[place, _SHAPE] += mass * shape
        sums[place, _WEIGHTED_SHAPE] += mass * weight * shape
        sums[place, _WEIGHTED_SQUARE] += mass * weight * shape * shape
        sums[place, _CENTRE] = centre
    return count


@leaf_kernel
def _bin_tables(a: np.ndarray, table_of: np.ndarray, top: int, sums: np.ndarray, large: np.ndarray) -> int:
    """The same for table terms. Each table has bins of its own."""
    count = 0
    for i in range(a.size):
        if bits_of(abs(a[i])) >> _SHIFT >= top:
            large[count] = i
            count += 1
            continue
        place, centre = _bin_of(a[i], top)
        place += np.uint64(2 * _SIZES * table_of[i])
        _add_moments(sums, place, a[i] * a[i], a[i] - centre)
        sums[place, _CENTRE] = centre
    return count


@kernel
def _gauss_rule(sums: np.ndarray) -> tuple[tuple[float, float], tuple[float, float]]:
    """Two weights with their masses, which have the moments of one bin's."""
    mass = sums[_MASS]
    mean = sums[_FIRST] / mass
    variance = sums[_SECOND] / mass - mean * mean
    centre = sums[_CENTRE] + mean
    if variance <= 1e-10 * centre * centre:
        return (centre, mass), (centre, 0.0)
    # The nodes are the roots of x^2 - (third / variance) x - variance.
    third = sums[_THIRD] / mass - mean * (3 * variance + mean * mean)
    middle = third / variance / 2
    half_gap = math.sqrt(variance + middle * middle)
    upper_share = (half_gap - middle) / (2 * half_gap)
    return (centre + middle + half_gap, mass * upper_share), (centre + middle - half_gap, mass * (1 - upper_share))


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
    sums, large = np.zeros((2 * _SIZES, 8)), np.empty(a.size, np.int32)
    count = _bin_counts(a, v, g, _top_size(cutoff, largest), sums, large)
    out = np.empty((3, count + 4 * len(sums)))
    for k in range(count):
        out[0, k], out[1, k], out[2, k] = a[large[k]], v[large[k]], g[large[k]]
    doubt = 0.0
    for of_bin in sums:
        if not of_bin[_MASS] > 0:
            continue
        mean_weight = of_bin[_CENTRE] + of_bin[_FIRST] / of_bin[_MASS]
        shape = of_bin[_WEIGHTED_SHAPE] / (of_bin[_MASS] * mean_weight)
        node = of_bin[_WEIGHTED_SQUARE] / of_bin[_WEIGHTED_SHAPE] if shape != 0 else 0.0
        share = shape / node if abs(shape) < (1 - 1e-9) * abs(node) else 1.0
        for weight, mass in _gauss_rule(of_bin):
            for part, its_shape in ((share, node), (1 - share, 0.0)):
                if mass * part > 0 and weight != 0:
                    out[0, count], out[1, count], out[2, count] = weight, mass * part / weight**2, its_shape
                    count += 1
        # Weights and shapes are taken to be independent within the bin, and E g^3 is not kept.
        from_dependence = 6 * abs(shape - of_bin[_SHAPE] / of_bin[_MASS]) * (1 + 2 * abs(node))
        from_fifth = 5 * abs(shape * node * (node - shape) * mean_weight) / cutoff
        doubt += of_bin[_MASS] * mean_weight**2 * (from_dependence + from_fifth)
    return Merged(out[0, :count], out[1, :count], out[2, :count], doubt)


@kernel
def merged_tables(a: np.ndarray, table_of: np.ndarray, tables: int, largest: float, cutoff: float) -> Merged:
    """The same for terms that are each one draw from one of a few tables."""
    sums, large = np.zeros((2 * _SIZES * tables, 8)), np.empty(a.size, np.int32)
    count = _bin_tables(a, table_of, _top_size(cutoff, largest), sums, large)
    out = np.empty((3, count + 2 * len(sums)))
    for k in range(count):
        out[0, k], out[1, k], out[2, k] = a[large[k]], 1.0, table_of[large[k]]
    for place in range(len(sums)):
        if not sums[place, _MASS] > 0:
            continue
        for weight, mass in _gauss_rule(sums[place]):
            if mass > 0 and weight != 0:
                out[0, count], out[1, count], out[2, count] = weight, mass / weight**2, place // (2 * _SIZES)
                count += 1
    return Merged(out[0, :count], out[1, :count], out[2, :count], 0.0)
