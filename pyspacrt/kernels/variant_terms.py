"""A variant's sum, from its carriers alone. Variant j's are rows[ends[j] : ends[j + 1]] of the genotype file."""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import inline, kernel, vector_kernel


class People(NamedTuple):
    """A trait's rows. Genotyped sample i has the rows order[ends[i] : ends[i + 1]]."""

    ends: np.ndarray
    order: np.ndarray
    basis: np.ndarray
    """Rows x rank. A row's fit is its product with a variant's slopes."""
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


@inline
def _fit(basis: np.ndarray, row: int, slopes: np.ndarray) -> float:
    total = 0.0
    for k in range(slopes.size):
        total += basis[row, k] * slopes[k]
    return total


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


@kernel
def summarised_terms(
    carriers: tuple, slopes: np.ndarray, people: People, groups: Neighbourhoods, most_terms: int
) -> Summary:
    """`carriers` is ends, rows and values.

    Each carrier is a term. The other people of each neighbourhood become three, with their fits' mean and variance.
    """
    carrier_ends, samples, values = carriers
    weights, fits, copies = np.empty(most_terms), np.empty(most_terms), np.ones(most_terms)
    rows = np.empty(most_terms, np.int64)
    ends = np.zeros(len(slopes) + 1, np.int64)
    doubts = np.zeros((len(slopes), 2))
    centre, information, first, second = np.empty((4, groups.information.size))
    count = 0
    for j in range(len(slopes)):
        slope = slopes[j]
        _quadratic_forms(groups.scatters, slope, second)
        for group in range(centre.size):
            centre[group], information[group], first[group] = _fit(groups.centres, group, slope), 0.0, 0.0
        for k in range(carrier_ends[j], carrier_ends[j + 1]):
            for place in range(people.ends[samples[k]], people.ends[samples[k] + 1]):
                row = people.order[place]
                fit = _fit(people.basis, row, slope)
                weights[count], rows[count] = (values[k] - fit) * people.factor[row], row
                fits[count] = fit
                count += 1
                group = groups.label[row]
                information[group] += people.information[row]
                first[group] -= people.information[row] * (fit - centre[group])
                second[group] -= people.information[row] * (fit - centre[group]) ** 2
        for group in range(centre.size):
            left = groups.information[group] - information[group]
            if not left > 1e-9 * groups.information[group]:
                continue
            mean = abs(centre[group] + first[group] / left)
            spread = math.sqrt(max(second[group] / left - (first[group] / left) ** 2, 0.0))
            row = groups.typical[group]
            for node, share in _NODES:
                fits[count] = centre[group] + first[group] / left + node * spread
                weights[count] = -fits[count] * people.factor[row]
                rows[count], copies[count] = row, share * left / people.information[row]
                count += 1
            third_gap, fourth_gap, third_spread = groups.unlikeness[group]
            skewed = groups.departures[0] * spread**3
            doubts[j, 0] += left * (skewed + third_gap * mean**3 + 3 * third_spread * spread * mean**2)
            doubts[j, 1] += left * (groups.departures[1] * spread**4 + fourth_gap * mean**4 + 4 * skewed * mean)
        ends[j + 1] = count
    return Summary(weights[:count], ends, rows[:count], copies[:count], doubts, fits[:count])


@kernel
def genotypes_by_stratum(
    carriers: tuple, slopes: np.ndarray, people: People, strata: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Variants x strata x 17: how many carriers round to each quarter from -2 to 2. And the sums of (genotype - fit)^2.

    `products` has basis' basis for each stratum.
    """
    ends, samples, values = carriers
    tallies = np.zeros((len(slopes), len(products), 17))
    squares = np.empty((len(slopes), len(products)))
    for j in range(len(slopes)):
        slope = slopes[j]
        _quadratic_forms(products, slope, squares[j])
        for k in range(ends[j], ends[j + 1]):
            for place in range(people.ends[samples[k]], people.ends[samples[k] + 1]):
                row = people.order[place]
                tallies[j, strata[row], np.uint64(np.rint(4 * values[k] + 8))] += 1
                squares[j, strata[row]] += values[k] * (values[k] - 2 * _fit(people.basis, row, slope))
    return tallies, squares
