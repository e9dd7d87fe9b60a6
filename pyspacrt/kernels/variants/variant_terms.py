"""A variant's sum, from its carriers alone. Variant j's are rows[ends[j] : ends[j + 1]] of the genotype file."""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits.by_row import Rows, fitted_value
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel


class People(NamedTuple):
    """A trait's rows. Genotyped sample i has the rows order[ends[i] : ends[i + 1]]."""

    ends: np.ndarray
    order: np.ndarray
    design: Rows
    factor: np.ndarray
    """Multiplies each row's weight."""
    information: np.ndarray
    """The variance of each row's term, for a genotype of 1."""


class Neighbourhoods(NamedTuple):
    """Groups of rows with like covariates. All means are weighted by the rows' information."""

    label: np.ndarray
    """Of each row."""
    information: np.ndarray
    centres: np.ndarray
    scatters: np.ndarray
    """Groups x rank x rank: the covariance times the information."""
    typical: np.ndarray
    """The row whose law stands for the group's."""
    unlikeness: np.ndarray
    """Groups x 3: how far that law's third and fourth cumulants are from the group's, and how much the third varies.
    Each is relative to the second."""
    departures: np.ndarray
    """The largest skew, and the largest excess kurtosis, that the fits were seen to have within the groups."""


class Summary(NamedTuple):
    """Variants' terms, end to end. The first five are as for a `SumBlock`."""

    weights: np.ndarray
    ends: np.ndarray
    rows: np.ndarray
    copies: np.ndarray
    doubts: np.ndarray
    fits: np.ndarray


_NODES = (0.0, 2 / 3), (-math.sqrt(3), 1 / 6), (math.sqrt(3), 1 / 6)
"""Gauss-Hermite: three values and their shares, with a normal's moments up to the fifth."""


@leaf_kernel
def _fit(basis: np.ndarray, row: int, slopes: np.ndarray) -> float:
    total = 0.0
    for k in range(slopes.size):
        total += basis[np.uint64(row), np.uint64(k)] * slopes[np.uint64(k)]
    return total


@leaf_kernel
def _list_carriers(
    samples: np.ndarray, values: np.ndarray, people: People, coefficients: np.ndarray, out: Summary, count: int
) -> int:
    """Each of the carriers' rows becomes a term, from place `count` on. Returns the next place."""
    for k in range(samples.size):
        for place in range(people.ends[samples[k]], people.ends[samples[k] + np.uint32(1)]):
            row, term = np.uint64(people.order[np.uint64(place)]), np.uint64(count)
            fit = fitted_value(people.design, row, coefficients)
            out.weights[term] = (values[k] - fit) * people.factor[row]
            out.rows[term] = row
            out.fits[term] = fit
            count += 1
    return count


@vector_kernel
def _quadratic_forms(matrices: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """out[g] = slopes' matrices[g] slopes"""
    products = np.empty(slopes.size**2)
    for k in range(slopes.size):
        for m in range(slopes.size):
            products[k * slopes.size + m] = slopes[k] * slopes[m]
    flat = matrices.reshape(out.size, products.size)
    for group in range(out.size):
        total = 0.0
        for k in range(products.size):
            total += flat[group, k] * products[k]
        out[group] = total


@leaf_kernel
def _add_doubts(groups: Neighbourhoods, group: int, taken: float, mean: float, spread: float, out: np.ndarray) -> None:
    """Add the errors of a neighbourhood's three terms in the third and the fourth cumulant.

    Carriers have `taken` some of its information. The fits of those who are left have this |mean| and spread.
    """
    whole = groups.information[group]
    left = whole - taken
    third_spread = groups.unlikeness[group, 2]
    # Those who are left may be unlike the whole group, by this much at most (Cauchy-Schwarz).
    unlike = third_spread * math.sqrt(min(left, taken) * whole) / left
    third_gap = groups.unlikeness[group, 0] + unlike
    fourth_gap = groups.unlikeness[group, 1] + 3 * unlike
    # The fits are not quite normal, and the typical law is not everyone's.
    from_skew = groups.departures[0] * spread**3
    from_kurtosis = groups.departures[1] * spread**4
    out[0] += left * (from_skew + third_gap * mean**3 + 3 * third_spread * spread * mean**2)
    out[1] += left * (from_kurtosis + fourth_gap * mean**4 + 4 * from_skew * mean)


@kernel
def summarised_terms(
    carriers: tuple,
    slopes: np.ndarray,
    coefficients: np.ndarray,
    people: People,
    groups: Neighbourhoods,
    most_terms: int,
) -> Summary:
    """`carriers` is ends, rows and values. Each fit is given twice: as `slopes`, and as the design's `coefficients`.

    Each carrier is a term. The other people of each neighbourhood become three, with their fits' mean and variance.
    """
    carrier_ends, samples, values = carriers
    weights, fits, copies = np.empty(most_terms), np.empty(most_terms), np.ones(most_terms)
    rows = np.empty(most_terms, np.int64)
    ends = np.zeros(len(slopes) + 1, np.int64)
    doubts = np.zeros((len(slopes), 2))
    # For each neighbourhood: the fit at its centre; the carriers' information; and over the others, the sums of
    # information times the first and second powers of their fits' offsets from that centre.
    centre, taken, first, second = np.empty((4, groups.information.size))
    out = Summary(weights, ends, rows, copies, doubts, fits)
    count = ends[0]
    for j in range(len(slopes)):
        slope = slopes[j]
        _quadratic_forms(groups.scatters, slope, second)
        for group in range(centre.size):
            centre[group] = _fit(groups.centres, np.uint64(group), slope)
            taken[group] = first[group] = 0.0
        span = slice(carrier_ends[j], carrier_ends[j + 1])
        count = _list_carriers(samples[span], values[span], people, coefficients[j], out, count)
        for term in range(ends[j], count):
            row = np.uint64(rows[np.uint64(term)])
            label = np.uint64(groups.label[row])
            offset = fits[np.uint64(term)] - centre[label]
            taken[label] += people.information[row]
            first[label] -= people.information[row] * offset
            second[label] -= people.information[row] * offset**2
        for group in range(centre.size):
            left = groups.information[group] - taken[group]
            if not left > 1e-9 * groups.information[group]:
                continue
            shift = first[group] / left
            mean = centre[group] + shift
            spread = math.sqrt(max(second[group] / left - shift**2, 0.0))
            row = np.uint64(groups.typical[group])
            for node, share in _NODES:
                fits[count] = mean + node * spread
                weights[count] = -fits[count] * people.factor[row]
                rows[count] = row
                copies[count] = share * left / people.information[row]
                count += 1
            _add_doubts(groups, group, taken[group], abs(mean), spread, doubts[j])
        ends[j + 1] = count
    return Summary(weights[:count], ends, rows[:count], copies[:count], doubts, fits[:count])


@kernel
def quarter_tallies(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, strata: np.ndarray, count: int
) -> np.ndarray:
    """Variants x strata x 18: how many carriers round to each quarter from -2 to 2, and how many exceed 1/2 in size.

    `strata` has each genotyped sample's, or `count` for one that the trait does not use.
    """
    ends, samples, values = carriers
    tallies = np.zeros((variants.size, count + 1, 2, 17), np.int32)
    out = np.zeros((variants.size, count, 18))
    for j in range(variants.size):
        of_variant = tallies[j]
        for k in range(np.uint64(ends[variants[j]]), np.uint64(ends[variants[j] + 1])):
            value = fills[j] if np.isnan(values[k]) else values[k]
            of_variant[
                np.uint64(strata[samples[k]]), np.uint64(abs(value) > 0.5), np.uint64(np.int64(4 * value + 8.5))
            ] += 1
        for stratum in range(count):
            for quarter in range(17):
                out[j, stratum, quarter] = of_variant[stratum, 0, quarter] + of_variant[stratum, 1, quarter]
                out[j, stratum, 17] += of_variant[stratum, 1, quarter]
    return out


@kernel
def squares_by_stratum(values: np.ndarray, strata: np.ndarray, count: int) -> np.ndarray:
    """Each row's sums of squares within the strata."""
    out = np.zeros((len(values), count))
    for j in range(len(values)):
        # Neighbours often share a stratum, and with four sets of sums need not wait for each other.
        sums = np.zeros((4, count))
        for i in range(strata.size):
            sums[i & 3, np.uint64(strata[i])] += values[j, i] * values[j, i]
        for stratum in range(count):
            out[j, stratum] = sums[0, stratum] + sums[1, stratum] + sums[2, stratum] + sums[3, stratum]
    return out
