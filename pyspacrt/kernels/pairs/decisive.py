"""A gene's decisive residuals, and the exact distribution of their total count.

`screen.pair_tests.decisive_terms` has the method. A decisive residual is written a_j = y_j + r_j, where y_j is the
nearest whole count, at least 1, and r_j is the remainder. The total count K = sum_j y_j X_j of the cells that are drawn
has the probability-generating function G, with

    log G(z) = sum_j log(1 - p_j + p_j z^y_j)
             = sum_j log(1 - p_j) - sum_j sum_{m >= 1} (-o_j)^m z^(m y_j) / m,    o_j = p_j / (1 - p_j).

Panjer's (1981) recursion turns the coefficients up to z^k into P(K = 0), ..., P(K = k).
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import inline, kernel, strict_leaf_kernel
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.kernels.tails.panjer import panjer_recursion

LEAST_EXPONENT = 5.0
"""A cutoff is tried if Bernstein's bound on the other terms' reaching it, from a rough variance, is under e to minus
this. Each pair that passes is then judged by its actual variance."""
_MANTISSA_BITS = 52
"""Shifting these out of a double leaves its binary exponent, which numbers its octave."""
_OCTAVES = 24
"""Positive residuals are tallied in this many octaves under the largest. The last takes all that are smaller."""
_MOST_EXPECTED = 4.0
"""The most decisive cells that a small target may expect among its cells. With more, their sum is smooth enough."""
_APART = 8.0
"""A gene's second cutoff is at least this many times its first, as for a stray cell in a sparse gene."""
_MOST_COUNTS = 12
"""The largest observed total k that is conditioned on."""
_LARGEST_COUNT = 1e9
"""A residual is capped here before it is rounded, so that it fits an integer."""
_MOST_CHANCE = 1 - 1e-9
"""An added cell's probability is capped here, so that its odds are finite."""
_LOG_PGF, _REMAINDERS, _SQUARED_REMAINDERS = range(3)
"""The rows of the power series that `_add_term` builds."""

CONDITION = np.dtype(
    [
        ("count", float),  # k, the observed K
        ("below", float),  # P(K < k)
        ("at", float),  # P(K = k); 0 if k is not to be conditioned on
        ("above", float),  # P(K > k)
        ("mean", float),  # of the decisive terms' sum, given K = k
        ("variance", float),  # of the same, roughly
    ]
)
"""What conditioning on K = k needs to know of one pair."""


class Decisive(NamedTuple):
    """One gene's decisive shared cells, or groups of similar ones, as binomial terms. The arrays are pairs x terms."""

    weights: np.ndarray
    chances: np.ndarray
    copies: np.ndarray
    """Each binomial's number of draws: 1 for a single cell."""
    cutoff: float
    """The least decisive residual among the shared cells."""
    are_counts: bool
    """Whether each weight is a whole count less a small mean. If not, only k = 0 is conditioned on."""


@kernel
def decisive_cutoffs(a: np.ndarray, chance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The cutoffs above which a gene's residuals `a` may be decisive.

    A candidate set has all the residuals from some power of two up, and its cutoff c is the least of them. `chance` is
    a typical cell's probability of having a small target. The set is kept if such a target expects few of its cells,
    and if the other terms are unlikely to make up for one of them. By Bernstein's inequality, they fall c under their
    mean with a probability of at most exp(-c^2 / (2 (V + b c / 3))), where V is their variance and b = -min(a).

    Returns the cutoffs, rising; for each, the sum of squares of the residuals under it; and b.
    """
    top = bits_of(largest_magnitude(a)) >> _MANTISSA_BITS
    counts = np.zeros(_OCTAVES)
    squares = np.zeros(_OCTAVES)
    least = np.full(_OCTAVES, np.inf)

    # Negative residuals are never decisive. The positive ones are tallied by octave, with the largest in octave 0.
    lesser_squares = largest_drop = 0.0
    for i in range(a.size):
        lesser_squares += min(a[i], 0.0) ** 2
        largest_drop = max(largest_drop, -a[i])
    for i in range(a.size):
        if a[i] > 0:
            value = np.float64(a[i])
            depth = top - (bits_of(value) >> _MANTISSA_BITS)
            octave = np.uint64(min(depth, _OCTAVES - 1))
            counts[octave] += 1
            squares[octave] += value * value
            least[octave] = min(least[octave], value)

    # Raise the cutoff an octave at a time.
    cutoffs = np.empty(_OCTAVES)
    other_squares = np.empty(_OCTAVES)
    found = 0
    n_decisive = counts.sum()
    for k in range(_OCTAVES - 1, -1, -1):
        cutoff = least[k]
        is_rare = counts[k] > 0 and n_decisive * chance <= _MOST_EXPECTED
        is_apart = found == 0 or cutoff >= _APART * cutoffs[found - 1]
        bernstein_scale = chance * lesser_squares + largest_drop * cutoff / 3
        if is_rare and is_apart and cutoff**2 >= 2 * LEAST_EXPONENT * bernstein_scale:
            cutoffs[found] = cutoff
            other_squares[found] = lesser_squares
            found += 1
        lesser_squares += squares[k]
        n_decisive -= counts[k]
    return cutoffs[:found], other_squares[:found], largest_drop


@inline
def _count_of(weight: float) -> int:
    """The whole count y that a decisive residual stands for: the nearest, but at least 1."""
    nearest = int(min(weight, _LARGEST_COUNT) + 0.5)
    return max(nearest, 1)


@strict_leaf_kernel
def _add_term(series: np.ndarray, weight: float, chance: float, copies: float, k: int) -> None:
    """Add a binomial term to three power series in z, up to z^k. With -1 `copies`, take a Bernoulli term out again.

    The rows of `series` have the coefficients of log G(z), of E[z^K sum r X] / G(z), and of E[z^K sum r^2 X] / G(z).
    """
    series[_LOG_PGF, 0] += copies * math.log1p(-chance)
    y = _count_of(weight)
    remainder = weight - y
    power = -copies
    for m in range(1, k // y + 1):
        power *= -chance / (1 - chance)  # It is now -copies (-odds)^m.
        degree = m * y
        series[_LOG_PGF, degree] += power / m
        series[_REMAINDERS, degree] += power * remainder
        series[_SQUARED_REMAINDERS, degree] += power * remainder * remainder


@kernel
def _condition(series: np.ndarray, k: int, masses: np.ndarray, out: np.void) -> None:
    """Fill one CONDITION from the `series` of `_add_term`. `masses` is scratch space for k + 1 values.

    Given K = k, the decisive terms' sum is k + sum r X. Its variance is taken as that of N independent remainders,
    E[sum r^2 X] - E[sum r X]^2 / N, where N is about the expected number of cells that are drawn.
    """
    # The masses, and the four sums below, are all relative to P(K = 0).
    masses[0] = 1.0
    if k:
        panjer_recursion(series[_LOG_PGF], masses[: k + 1])

    # The coefficient of z^k in a series times G(z) is an expectation on the event K = k.
    below = remainders = squared_remainders = drawn = 0.0
    for m in range(1, k + 1):
        mass = masses[k - m]
        below += mass
        drawn += series[_LOG_PGF, m] * mass
        remainders += series[_REMAINDERS, m] * mass
        squared_remainders += series[_SQUARED_REMAINDERS, m] * mass

    at = masses[k]
    log_chance_of_zero = series[_LOG_PGF, 0]
    chance_of_zero = math.exp(log_chance_of_zero)
    chance_of_any = -math.expm1(log_chance_of_zero)
    out["count"] = k
    out["below"] = chance_of_zero * below
    out["at"] = chance_of_zero * at
    out["above"] = chance_of_any - chance_of_zero * (below + at - 1)
    if k and at > 0:
        out["mean"] = k + remainders / at
        out["variance"] = (squared_remainders - remainders * remainders / drawn) / at


@kernel
def conditions(a: np.ndarray, entries: Entries, targets: np.ndarray, decisive: Decisive) -> np.ndarray:
    """A CONDITION for one gene and each of these targets. `a` has the gene's residuals in all rows.

    A pair whose k is too large to be conditioned on keeps a record of zeros.
    """
    out = np.zeros(targets.size, CONDITION)
    series = np.empty((3, _MOST_COUNTS + 1))
    masses = np.empty(_MOST_COUNTS + 1)
    most_counts = _MOST_COUNTS if decisive.are_counts else 0
    # The cutoff is the shared cells'. A treated cell is as decisive, even if its residual is a little smaller.
    treated_cutoff = decisive.cutoff / 2
    for pair in range(targets.size):
        first = entries.ends[targets[pair]]
        last = entries.ends[targets[pair] + 1]
        k = 0
        for i in range(first, last):
            weight = a[np.uint64(entries.rows[i])]
            k += _count_of(weight) * (weight >= treated_cutoff)
        if k > most_counts:
            continue

        series[:] = 0.0
        weights = decisive.weights[pair]
        chances = decisive.chances[pair]
        copies = decisive.copies[pair]
        for j in range(weights.size):
            _add_term(series, weights[j], chances[j], copies[j], k)

        # Decisive added cells join the shared ones, and the cells that they replace leave. With k = 0 there are none.
        if k:
            for i in range(first, last):
                weight = a[np.uint64(entries.rows[i])]
                if weight >= treated_cutoff:
                    chance = min(entries.added_chances[i], _MOST_CHANCE)
                    _add_term(series, weight, chance, 1.0, k)
                    if entries.replaced_rows.size:
                        replaced_weight = a[entries.replaced_rows[i]]
                        _add_term(series, replaced_weight, entries.replaced_chances[i], -1.0, k)
        _condition(series, k, masses, out[pair])
    return out
