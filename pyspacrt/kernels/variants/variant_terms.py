"""The terms of a variant's score, S = sum a_i (W_i - E W_i), built at the cost of its carriers alone.

The weight a_i is the genotype less its fit on the covariates, so a non-carrier's is minus that fit. Each carrier is
listed as a term. The non-carriers are grouped into *neighbourhoods* of similar covariates (see
`gwas.scoring.neighbourhoods`). Within one, the fits are taken to be normal, with their true mean and variance, and that
normal distribution is replaced by the three points of Gauss-Hermite quadrature. The variance of S stays exact, and the
errors in its third and fourth cumulants are estimated. See "Approximations in a scan" in docs/tails.md.

`carriers` is always the `ends`, `rows` and `values` of a `CarrierLists`: variant j's are the genotyped samples
rows[ends[j] : ends[j + 1]].
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits.by_row import Rows, fitted_value
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel

QUARTER_COUNT = 17
"""A genotype's difference from the base rounds to one of the quarters -2, -1.75, ..., 2."""
ZERO_QUARTER = 8
"""The place of 0 among those."""
_SLIGHT_DOSAGE = 0.5
"""A difference up to this size rounds to no allele."""
_NODES = (
    (0.0, 2 / 3),
    (-math.sqrt(3), 1 / 6),
    (math.sqrt(3), 1 / 6),
)
"""Gauss-Hermite: three values and their probabilities, which have a standard normal's moments up to the fifth."""
_LEAST_SHARE_LEFT = 1e-9
"""A neighbourhood whose non-carriers have no more than this share of its information counts as empty."""


class TraitRows(NamedTuple):
    """A trait's rows. Genotyped sample i has the rows order[ends[i] : ends[i + 1]], which may be none or several."""

    ends: np.ndarray
    order: np.ndarray
    design: Rows
    factor: np.ndarray
    """Multiplies each row's weight."""
    information: np.ndarray
    """The variance of each row's term, for a genotype of 1."""


class Neighbourhoods(NamedTuple):
    """Groups of rows with similar covariates. All means are weighted by the rows' information.

    The covariates are given in the orthonormal basis Q of `gwas.scoring.projector`. So a row's fit is the dot product
    of its coordinates with the variant's slopes.
    """

    label: np.ndarray
    """Each row's group."""
    information: np.ndarray
    """Each group's total."""
    centres: np.ndarray
    """Groups x rank: the mean coordinates."""
    scatters: np.ndarray
    """Groups x rank x rank: the coordinates' covariance, times the group's information."""
    typical: np.ndarray
    """For each group, the row whose null distribution stands for all of its rows'."""
    shape_errors: np.ndarray
    """Groups x 3, about the ratios k3 / k2 and k4 / k2 of the rows' cumulants: how far the typical row's first ratio is
    from the group's; the same for the second; and the standard deviation of the first within the group."""
    departures: np.ndarray
    """The largest skewness, and the largest excess kurtosis, that the fits were seen to have within the groups."""


class Summary(NamedTuple):
    """Several variants' terms, end to end. The first five fields are the arguments of a `SumBlock`."""

    weights: np.ndarray
    ends: np.ndarray
    """Variant j has the terms from ends[j] to ends[j + 1]."""
    rows: np.ndarray
    """The trait's row whose null distribution each term has."""
    copies: np.ndarray
    """How many independent draws each term stands for. It need not be a whole number."""
    cumulant_errors: np.ndarray
    """Variants x 2: the estimated errors in the sum's third and fourth cumulants."""
    fits: np.ndarray
    """The genotype's fit on the covariates, for each term."""


@leaf_kernel
def _fit(basis: np.ndarray, row: int, slopes: np.ndarray) -> float:
    """The dot product of basis[row] and `slopes`."""
    total = 0.0
    for k in range(slopes.size):
        total += basis[np.uint64(row), np.uint64(k)] * slopes[np.uint64(k)]
    return total


@leaf_kernel
def _list_carriers(
    samples: np.ndarray, values: np.ndarray, trait: TraitRows, coefficients: np.ndarray, out: Summary, count: int
) -> int:
    """Write a term for each row of each carrier to `out`, from place `count` on. Returns the next free place.

    `coefficients` are those of the genotype's fit on the design.
    """
    for k in range(samples.size):
        sample = samples[k]
        for place in range(trait.ends[sample], trait.ends[sample + np.uint32(1)]):
            row = np.uint64(trait.order[np.uint64(place)])
            term = np.uint64(count)
            fit = fitted_value(trait.design, row, coefficients)
            out.weights[term] = (values[k] - fit) * trait.factor[row]
            out.rows[term] = row
            out.fits[term] = fit
            count += 1
    return count


@vector_kernel
def _quadratic_forms(matrices: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """out[group] = slopes' matrices[group] slopes, as the dot product of each matrix with slopes slopes'."""
    rank = slopes.size
    outer_product = np.empty(rank**2)
    for k in range(rank):
        for m in range(rank):
            outer_product[k * rank + m] = slopes[k] * slopes[m]
    flat = matrices.reshape(out.size, outer_product.size)
    for group in range(out.size):
        total = 0.0
        for k in range(outer_product.size):
            total += flat[group, k] * outer_product[k]
        out[group] = total


@leaf_kernel
def _add_cumulant_errors(
    groups: Neighbourhoods, group: int, taken: float, mean: float, sd: float, out: np.ndarray
) -> None:
    """Add to `out` the estimated errors of one neighbourhood's three terms, in the third and the fourth cumulant.

    The carriers have `taken` this much of its information. The non-carriers' fits have this |mean| and this sd. They
    add -sum k3 fit^3 and sum k4 fit^4 to those cumulants, and the errors come from expanding these about the mean.
    """
    whole = groups.information[group]
    left = whole - taken
    third_ratio_sd = groups.shape_errors[group, 2]
    # The non-carriers' mean k3 / k2 may differ from the whole group's, by this much at most (Cauchy-Schwarz).
    subset_gap = third_ratio_sd * math.sqrt(min(left, taken) * whole) / left
    third_gap = groups.shape_errors[group, 0] + subset_gap
    fourth_gap = groups.shape_errors[group, 1] + 3 * subset_gap
    # The fits are not quite normal.
    from_skewness = groups.departures[0] * sd**3
    from_kurtosis = groups.departures[1] * sd**4
    # The typical row's distribution is not every row's, and a row's k3 / k2 may be correlated with its fit.
    from_correlation = 3 * third_ratio_sd * sd * mean**2
    out[0] += left * (from_skewness + third_gap * mean**3 + from_correlation)
    out[1] += left * (from_kurtosis + fourth_gap * mean**4 + 4 * from_skewness * mean)


@kernel
def summarised_terms(
    carriers: tuple,
    slopes: np.ndarray,
    coefficients: np.ndarray,
    trait: TraitRows,
    groups: Neighbourhoods,
    most_terms: int,
) -> Summary:
    """Each variant's terms: one for each row of a carrier, and three for each neighbourhood's non-carriers.

    `carriers` must have no missing calls. Each genotype's fit on the covariates is given twice, with a row for each
    variant: as `slopes` on the basis Q, and as `coefficients` on the design. `most_terms` bounds the total of terms.
    """
    carrier_ends, samples, values = carriers
    variants = len(slopes)
    weights = np.empty(most_terms)
    fits = np.empty(most_terms)
    copies = np.ones(most_terms)
    rows = np.empty(most_terms, np.int64)
    ends = np.zeros(variants + 1, np.int64)
    errors = np.zeros((variants, 2))
    out = Summary(weights, ends, rows, copies, errors, fits)

    # For each neighbourhood: the fit at its centre; the carriers' information; and over the non-carriers, the sums of
    # information times the first and second powers of their fits' offsets from that centre.
    group_count = groups.information.size
    centre, taken, first_moment, second_moment = np.empty((4, group_count))
    count = ends[0]
    for j in range(variants):
        # Start from the whole neighbourhoods, whose first moments about their centres are 0.
        variant_slopes = slopes[j]
        _quadratic_forms(groups.scatters, variant_slopes, second_moment)
        for group in range(group_count):
            centre[group] = _fit(groups.centres, np.uint64(group), variant_slopes)
            taken[group] = 0.0
            first_moment[group] = 0.0

        # List the carriers, and take each out of its neighbourhood.
        span = slice(carrier_ends[j], carrier_ends[j + 1])
        count = _list_carriers(samples[span], values[span], trait, coefficients[j], out, count)
        for term in range(ends[j], count):
            row = np.uint64(rows[np.uint64(term)])
            label = np.uint64(groups.label[row])
            offset = fits[np.uint64(term)] - centre[label]
            information = trait.information[row]
            taken[label] += information
            first_moment[label] -= information * offset
            second_moment[label] -= information * offset**2

        # What is left of each neighbourhood becomes three terms, which are copies of its typical row.
        for group in range(group_count):
            left = groups.information[group] - taken[group]
            if not left > _LEAST_SHARE_LEFT * groups.information[group]:
                continue
            mean_offset = first_moment[group] / left
            mean = centre[group] + mean_offset
            variance = second_moment[group] / left - mean_offset**2
            sd = math.sqrt(max(variance, 0.0))
            row = np.uint64(groups.typical[group])
            for node, probability in _NODES:
                fit = mean + node * sd
                fits[count] = fit
                weights[count] = -fit * trait.factor[row]
                rows[count] = row
                copies[count] = probability * left / trait.information[row]
                count += 1
            _add_cumulant_errors(groups, group, taken[group], abs(mean), sd, errors[j])
        ends[j + 1] = count
    return Summary(weights[:count], ends, rows[:count], copies[:count], errors, fits[:count])


@kernel
def quarter_tallies(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, strata: np.ndarray, stratum_count: int
) -> np.ndarray:
    """Histograms of these variants' carriers' values within each stratum, as variants x strata x (QUARTER_COUNT + 1).

    The first columns count the values that round to each quarter from -2 to 2. The last counts those over 1/2 in size.
    `fills` stand in for missing calls. `strata` has each genotyped sample's stratum, or `stratum_count` for a sample
    that the trait does not use.
    """
    ends, samples, values = carriers
    # The third axis divides the slight values from the others, so that each carrier needs only one increment.
    tallies = np.zeros((variants.size, stratum_count + 1, 2, QUARTER_COUNT), np.int32)
    out = np.zeros((variants.size, stratum_count, QUARTER_COUNT + 1))
    for j in range(variants.size):
        counts = tallies[j]
        first = np.uint64(ends[variants[j]])
        last = np.uint64(ends[variants[j] + 1])
        for k in range(first, last):
            value = fills[j] if np.isnan(values[k]) else values[k]
            sample_stratum = np.uint64(strata[samples[k]])
            is_large = np.uint64(abs(value) > _SLIGHT_DOSAGE)
            nearest_quarter = np.uint64(np.int64(4 * value + (ZERO_QUARTER + 0.5)))
            counts[sample_stratum, is_large, nearest_quarter] += 1
        for stratum in range(stratum_count):
            for quarter in range(QUARTER_COUNT):
                slight = counts[stratum, 0, quarter]
                large = counts[stratum, 1, quarter]
                out[j, stratum, quarter] = slight + large
                out[j, stratum, QUARTER_COUNT] += large
    return out


@kernel
def squares_by_stratum(values: np.ndarray, strata: np.ndarray, stratum_count: int) -> np.ndarray:
    """Variants x strata: the sums of squares of `values`, which is variants x samples, within the samples' `strata`."""
    out = np.zeros((len(values), stratum_count))
    for j in range(len(values)):
        # Consecutive samples often share a stratum. With four sets of sums, their additions need not wait in turn.
        sums = np.zeros((4, stratum_count))
        for i in range(strata.size):
            sums[i & 3, np.uint64(strata[i])] += values[j, i] * values[j, i]
        for stratum in range(stratum_count):
            out[j, stratum] = sums[0, stratum] + sums[1, stratum] + sums[2, stratum] + sums[3, stratum]
    return out
