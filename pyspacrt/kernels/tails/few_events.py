"""The exact tail of a sum of rare binomial terms, too few of which occur to smooth it.

Each weight is written as y u - d: a whole number of units, less a small deficit. A barely detected gene's residuals
are so, with u = 1. The sum is then K u - D, and the observed one is k u - r with 0 <= r < u. So

    P(S >= s) = sum over m >= 0 of P(K = k + m, D <= r + m u).

Each term is found on a grid of D, by Panjer's (1981) recursion. Only the first needs a fine grid, and can have ties.
That grid spans just 0 to r, so it serves at any scale. D seldom passes u, so a few more terms suffice.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import Terms, largest_magnitude
from pyspacrt.kernels.tails.panjer import panjer_recursion
from pyspacrt.kernels.vectors import dot

_LEAST_CELLS, _FURTHER_CELLS, _MOST_CELLS = 128, 256, 8192
_CLOSE = 0.02
"""The grid is refined until the cells about r hold no more than twice this share of the tail."""
_MOST_EVENTS, _MOST_COUNTS = 45.0, 12
"""Expected with a deficit under r; and k."""
_MOST_DEFICIT = 1.5
"""D's mean, in units. With more, the sum's peaks merge, and an inversion is quicker."""
_LARGEST_CHANCE, _MOST_POWERS = 0.3, 40
"""The series of log(1 + odds z) is summed, which needs odds well under 1."""
_TIES = 2e-4
"""Of D's mean. Terms that were merged place the observed sum no better."""
_ROUNDING = 1e-6
"""Of the largest weight. The observed sum may have been found in single precision."""
_NEGLIGIBLE, _LEAST_TAIL = 1e-3, 1e-9
"""The first is a share of the tail. A smaller tail than the second is lost in the differences that give it."""


class _Events(NamedTuple):
    """For each term."""

    counts: np.ndarray
    deficits: np.ndarray
    chances: np.ndarray
    trials: np.ndarray
    log_none: float
    """The log probability that no term occurs."""


@kernel
def _events(terms: Terms, sign: float) -> tuple[_Events, float]:
    """Of the weights times `sign`; and the unit, which is infinite if no weight is positive."""
    used = np.flatnonzero((terms.weights != 0) & (terms.first[0] > 0))
    weights, chances = np.empty(used.size), np.empty(used.size)
    counts, trials = np.zeros(used.size, np.int64), np.empty(used.size)
    log_none = 0.0
    for i in range(used.size):
        weights[i], chances[i] = sign * terms.weights[used[i]], terms.second[0, used[i]]
        trials[i] = terms.first[0, used[i]] / max(chances[i] * (1 - chances[i]), 1e-300)
        log_none += trials[i] * math.log1p(-chances[i])
    # A weight that is only rounding counts as 0. Most of the others have one unit, less their deficit.
    least = _ROUNDING * largest_magnitude(terms.weights)
    positive = np.sort(weights[weights > least])
    unit = 0.0
    for i in range(used.size):
        if weights[i] > least:
            counts[i] = max(math.ceil(min(weights[i] / positive[positive.size // 2], 1e9) - 0.3), 1)
            unit = max(unit, weights[i] / counts[i])
    for i in range(used.size):
        weights[i] = max(counts[i] * unit - weights[i], 0.0)
    return _Events(counts, weights, chances, trials, log_none), unit if unit else np.inf


@kernel
def _log_series(events: _Events, k: int, cell: float, size: int) -> np.ndarray:
    """The power series of log E z^K w^D, up to z^k (rows) and for the first `size` cells of D (columns).

    A deficit is split between the two nearest cells, so that it keeps its mean.
    """
    series = np.zeros((k + 1, size + _MOST_POWERS))
    series[0, 0] = events.log_none
    shares = np.empty(_MOST_POWERS)
    for i in range(events.counts.size):
        chance, trials = events.chances[i], events.trials[i]
        cells = min(events.deficits[i] / cell, 1e9)
        if cells == 0 and events.counts[i] == 0:
            series[0, 0] -= trials * math.log1p(-chance)
            continue
        odds, power = chance / (1 - chance), -trials
        upper_share = cells - int(cells)
        shares[0] = 1.0
        for j in range(1, _MOST_POWERS):
            power *= -odds
            count, place = j * events.counts[i], j * int(cells)
            if count > k or place >= size or (abs(power) < 1e-12 and not count):
                break
            # The j-th power of the split deficit is binomial. Any other would leave false masses beside true ones.
            coefficient, previous = power / j, 0.0
            shares[j] = 0.0
            for step in range(j + 1):
                shares[step], previous = shares[step] + upper_share * (previous - shares[step]), shares[step]
                series[count, place + step] += coefficient * shares[step]
    return series


@kernel
def _joint_masses(series: np.ndarray, size: int, rows: int) -> np.ndarray:
    """The exponential of a `_log_series`, by Panjer's recursion: P(K = row, D = column), for its first `rows`."""
    masses = np.zeros((rows, size))
    masses[0, 0] = math.exp(series[0, 0])
    panjer_recursion(series[0], masses[0])
    for count in range(1, rows):
        for own in range(1, count + 1):
            for j in range(size):
                if series[own, j]:
                    _add_multiple(masses[count, j:], own / count * series[own, j], masses[count - own])
    return masses


@vector_kernel
def _add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(total.size):
        total[i] += factor * values[i]


@kernel
def _joint_chances(events: _Events, k: int, cell: float, cells: np.ndarray) -> np.ndarray:
    """P(K = k, D <= d) for these rising cells d. Negative ones give 0."""
    size = cells[-1] + 1
    series = _log_series(events, k, cell, size)
    cumulative = _joint_masses(series, size, max(k, 1))
    for row in cumulative:
        row[:] = np.cumsum(row)
    # The recursion's last step is taken only at the cells that are asked for.
    chances = np.zeros(cells.size)
    for place in np.flatnonzero(cells >= 0):
        d = cells[place]
        if k == 0:
            chances[place] = cumulative[0, d]
        for own in range(1, k + 1):
            for j in range(d + 1):
                chances[place] += own / k * series[own, j] * cumulative[k - own, d - j]
    return chances


class _FirstTerm(NamedTuple):
    below: float
    """P(K = k, D < r)."""
    tied: float
    """P(K = k, D = r). An atom that the finest grid cannot tell from r counts as a tie."""
    doubt: float


@kernel
def _has_near_ties(deficits: np.ndarray, r: float, window: float) -> bool:
    """Whether most deficits under r differ from the next by less than the window, but by more than rounding.

    An atom may then be many sums close to r, of which only some lie in the tail.
    """
    rising = np.sort(deficits[deficits <= r + window])
    gaps = np.diff(rising)
    gaps = gaps[gaps > _ROUNDING * rising[1:]]
    return 2 * np.count_nonzero(gaps < window) > gaps.size


@kernel
def _first_term(events: _Events, k: int, r: float, ties: float, most_events: float, rest: float) -> _FirstTerm:
    """At most about `most_events` add up to r. The whole tail is about |`rest` + P(K = k, D <= r)|.

    The grid moves each event by under a cell, with a variance of at most 1/4, and so spreads a tie over a window.
    """
    cells = _LEAST_CELLS
    while True:
        is_finest = cells == _MOST_CELLS
        cell = (r + ties) / cells
        tie_cells = int(ties / cell)
        centre = cells - tie_cells
        # A coarse grid need only notice a tie. The finest must hold all of it, within four standard deviations.
        reach = 1 + int((2.0 if is_finest else 0.8) * math.sqrt(most_events)) + tie_cells
        if reach >= centre:  # r is as good as 0, so nothing lies below it.
            return _FirstTerm(0.0, _joint_chances(events, k, cell, np.array([cells]))[0], 0.0)
        outer = 3 * reach if is_finest else reach
        edges = centre + np.array([-outer - 1, -reach - 1, -1, 0, reach, outer])
        lowest, under, nearly, at_r, over, highest = _joint_chances(events, k, cell, edges)
        within, tail = over - under, abs(rest + at_r)
        allowed = 2 * _CLOSE * min(tail, max(1 - tail, 0.05))
        if within <= allowed:
            return _FirstTerm((nearly + at_r) / 2, 0.0, within / 2)
        if is_finest:
            # The windows on either side show how much of this one is spread evenly. The excess is an atom.
            before, after = under - lowest, highest - over
            even = min((before + after) / 2, within)
            doubt = min(abs(before - after), even) / 2
            if _has_near_ties(events.deficits, r, 2 * reach * cell):
                doubt += (within - even) / 2
            return _FirstTerm(under + even / 2, within - even, doubt)
        # Unless the window holds an atom, its mass is in proportion to its width.
        cells = int(min(cells * max(1.15 * within / max(allowed, 1e-300), 1.5), _MOST_CELLS))


@kernel
def few_events_tail(terms: Terms, s: float, is_wanted: bool) -> tuple[float, float]:
    """P(S >= s) for the centred sum, and the share of it that the grid leaves in doubt. NaN if the sum is not such.

    Unless the tail `is_wanted`, it is 1 for any sum that is such.
    """
    low, high = terms.weights.min(), terms.weights.max()
    # The large weights are made positive. If all have one sign, they are all deficits.
    sign = -1.0 if low >= 0 or -low > high > 0 else 1.0
    events, unit = _events(terms, sign)
    if not (events.chances.size and events.chances.min() > 0 and events.chances.max() < _LARGEST_CHANCE):
        return np.nan, np.nan
    rates = events.trials * events.chances
    mean_deficit = dot(rates, events.deficits)
    total, k = sign * s - mean_deficit, 0
    ties = _TIES * mean_deficit + _ROUNDING * max(high, -low)
    if unit < np.inf:
        total += unit * dot(rates, events.counts.astype(np.float64))
        k = int(min(max(math.ceil((total - ties) / unit), 0), _MOST_COUNTS + 1))
    r = max((k * unit if k else 0.0) - total, 0.0)
    rates_under_r = rates * (events.deficits <= r + ties)
    expected = k + rates_under_r.sum()
    if k > _MOST_COUNTS or expected > _MOST_EVENTS + k or mean_deficit > _MOST_DEFICIT * unit:
        return np.nan, np.nan
    if not is_wanted:
        return 1.0, 0.0

    further = _MOST_COUNTS if unit < np.inf else 0
    count_masses = _joint_masses(_log_series(events, k + further, np.inf, 1), 1, k + further + 1)[:, 0]
    up_to_k = count_masses[: k + 1].sum()
    unseen = max(1 - up_to_k, 0.0)
    rest = unseen if sign > 0 else -up_to_k
    # A sum far out takes more events than are expected, but not more than a Poisson count has at _LEAST_TAIL.
    in_proportion = expected * max(r / max(dot(rates_under_r, events.deficits), 1e-300), 1.0)
    first = _first_term(events, k, r, ties, min(in_proportion, expected + 6 * math.sqrt(expected) + 8), rest)
    tail = rest + first.below + first.tied if sign > 0 else up_to_k - first.below
    for m in range(1, further + 1):
        mass, cell = count_masses[k + m], (r + m * unit) / (_FURTHER_CELLS - 0.5)
        # A larger count, whose deficits bring the sum back under s.
        short = mass - _joint_chances(events, k + m, cell, np.array([_FURTHER_CELLS - 1]))[0]
        tail -= sign * short
        unseen -= mass
        # Each further count falls short less often than this one.
        if unseen <= _NEGLIGIBLE * tail or unseen * short < _NEGLIGIBLE * tail * mass:
            break
    return (min(tail, 1.0), first.doubt / tail) if tail > _LEAST_TAIL else (np.nan, np.nan)
