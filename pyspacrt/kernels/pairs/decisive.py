"""A gene's decisive residuals, and the distribution of their total count; see `screen.pair_tests.decisive_terms`."""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import inline, kernel, strict_leaf_kernel
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.kernels.tails.panjer import panjer_recursion

_OCTAVES = 24
_MOST_EXPECTED = 4.0
"""Of decisive cells among a target's. With more, their sum is smooth enough as it is."""
LEAST_EXPONENT = 5.0
"""Of Bernstein's bound, from a rough variance. Each pair that passes is then judged by its own."""
_APART = 8.0
"""A gene's second cutoff is at least this many times its first, as for a stray cell in a sparse gene."""
_MOST_COUNTS = 12

CONDITION = np.dtype(
    [
        ("count", float),  # k, the treated cells' total
        ("below", float),  # P(K < k)
        ("at", float),  # P(K = k); 0 if k is not to be conditioned on
        ("above", float),  # P(K > k)
        ("mean", float),  # of the decisive terms' sum, given K = k
        ("variance", float),  # of the same, roughly
    ]
)


class Decisive(NamedTuple):
    """One gene's decisive shared cells, or groups of like ones."""

    weights: np.ndarray
    chances: np.ndarray
    copies: np.ndarray
    """These three are pairs x terms."""
    cutoff: float
    are_counts: bool
    """Whether each weight is a whole count less a small mean. If not, only k = 0 is conditioned on."""


@kernel
def decisive_cutoffs(a: np.ndarray, chance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The least residual of each decisive set, rising; the other residuals' sums of squares; and -min(a).

    A set has all the residuals from some power of two up. `chance` is a typical cell's of having a small target.
    """
    top = bits_of(largest_magnitude(a)) >> 52
    counts, squares, least = np.zeros(_OCTAVES), np.zeros(_OCTAVES), np.full(_OCTAVES, np.inf)
    lesser_squares = deepest = 0.0
    for i in range(a.size):
        lesser_squares += min(a[i], 0.0) ** 2
        deepest = max(deepest, -a[i])
    for i in range(a.size):
        if a[i] > 0:
            value = np.float64(a[i])
            octave = np.uint64(min(top - (bits_of(value) >> 52), _OCTAVES - 1))
            counts[octave] += 1
            squares[octave] += value * value
            least[octave] = min(least[octave], value)
    cutoffs, others = np.empty(_OCTAVES), np.empty(_OCTAVES)
    found, larger = 0, counts.sum()
    for k in range(_OCTAVES - 1, -1, -1):
        is_rare = counts[k] > 0 and larger * chance <= _MOST_EXPECTED
        if is_rare and (found == 0 or least[k] >= _APART * cutoffs[found - 1]):
            cutoffs[found], others[found] = least[k], lesser_squares
            found += least[k] ** 2 >= 2 * LEAST_EXPONENT * (chance * lesser_squares + deepest * least[k] / 3)
        lesser_squares += squares[k]
        larger -= counts[k]
    return cutoffs[:found], others[:found], deepest


@inline
def _count_of(weight: float) -> int:
    return max(int(min(weight, 1e9) + 0.5), 1)


@strict_leaf_kernel
def _add_term(series: np.ndarray, weight: float, chance: float, copies: float, k: int) -> None:
    """Add a term to the power series, up to z^k, of log E z^K; and of its first two slopes in the remainders a - y."""
    series[0, 0] += copies * math.log1p(-chance)
    y = _count_of(weight)
    remainder = weight - y
    power = -copies
    for j in range(1, k // y + 1):
        power *= -chance / (1 - chance)
        series[0, j * y] += power / j
        series[1, j * y] += power * remainder
        series[2, j * y] += power * remainder * remainder


@kernel
def _condition(series: np.ndarray, k: int, masses: np.ndarray, out: np.void) -> None:
    """The exponential of the first series, by Panjer's recursion, has each P(K = n) / P(K = 0)."""
    masses[0] = 1.0
    if k:
        panjer_recursion(series[0], masses[: k + 1])
    below = first = second = terms = 0.0
    for m in range(1, k + 1):
        below += masses[k - m]
        terms += series[0, m] * masses[k - m]
        first += series[1, m] * masses[k - m]
        second += series[2, m] * masses[k - m]
    none = math.exp(series[0, 0])
    out["count"] = k
    out["below"] = none * below
    out["at"] = none * masses[k]
    out["above"] = -math.expm1(series[0, 0]) - none * (below + masses[k] - 1)
    if k and masses[k] > 0:
        out["mean"] = k + first / masses[k]
        out["variance"] = (second - first * first / terms) / masses[k]


@kernel
def conditions(a: np.ndarray, entries: Entries, targets: np.ndarray, decisive: Decisive) -> np.ndarray:
    """A CONDITION for each of one gene's pairs. `a` has its residuals in all rows."""
    out = np.zeros(targets.size, CONDITION)
    series, masses = np.empty((3, _MOST_COUNTS + 1)), np.empty(_MOST_COUNTS + 1)
    for pair in range(targets.size):
        first, last = entries.ends[targets[pair]], entries.ends[targets[pair] + 1]
        k = 0
        for i in range(first, last):
            weight = a[np.uint64(entries.rows[i])]
            k += _count_of(weight) * (weight >= decisive.cutoff / 2)
        if k > _MOST_COUNTS * decisive.are_counts:
            continue
        series[:] = 0.0
        for j in range(decisive.weights.shape[1]):
            _add_term(series, decisive.weights[pair, j], decisive.chances[pair, j], decisive.copies[pair, j], k)
        for i in range(first, last if k else first):
            weight = a[np.uint64(entries.rows[i])]
            if weight >= decisive.cutoff / 2:
                _add_term(series, weight, min(entries.added_chances[i], 1 - 1e-9), 1.0, k)
                if entries.replaced_rows.size:
                    _add_term(series, a[entries.replaced_rows[i]], entries.replaced_chances[i], -1.0, k)
        _condition(series, k, masses, out[pair])
    return out
