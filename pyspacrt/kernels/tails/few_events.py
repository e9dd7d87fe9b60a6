"""The exact tail of a sum of rare binomial terms, too few of which occur to smooth it, by convolution on a grid.

Each weight is written as y u - d: a whole number y of units u, less a small *deficit* d >= 0. A barely detected gene's
residuals are so: y is a cell's count, u is 1, and d is its fitted mean. An *event* is a success of one of the binomial
terms. The uncentred sum is then K u - D, where K and D add up y and d over the events. Write the observed sum as
k u - r, with 0 <= r < u. Then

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
from pyspacrt.kernels.vectors import dot, extremes, sorted_between

# Which sums are taken.
_MOST_EVENTS = 45.0
"""A sum is declined if more events than this are expected among the terms whose deficits are under r."""
_MOST_COUNTS = 12
"""Neither k nor m may exceed this, since each further count adds a row to the convolution."""
_MOST_DEFICIT = 1.5
"""D's mean may be at most this many units. With more, the sum's peaks merge, and an inversion is quicker."""
_LARGEST_CHANCE = 0.3
"""Every chance of a success must be under this, since the series of log(1 + odds z) needs odds well under 1."""
_LEAST_TAIL = 1e-9
"""A tail under this is not reported, since it is lost in the differences that give it."""

# What counts as equal.
_TIES = 2e-4
"""Sums that differ by this share of D's mean are ties, since terms that were merged place the observed sum no
better."""
_ROUNDING = 1e-6
"""This share of the largest weight is only rounding, since the observed sum may have been found in single precision."""
_UNIT_SLACK = 0.3
"""A weight has y units if it is at most y plus this, times the median positive weight."""

# The grid of D.
_LEAST_CELLS = 128
_MOST_CELLS = 8192
"""The first term's grid, from 0 to r, starts with the first number of cells and is refined up to the second."""
_FURTHER_CELLS = 256
"""Each further term has this many cells from 0 to r + m u. It is only a correction, so its grid is not refined."""
_GRID_ERROR = 0.02
"""The grid is refined until the cells about r hold no more than twice this share of the tail, or of 1 less the tail."""
_LEAST_COMPLEMENT = 0.05
"""There, 1 less the tail counts as at least this."""
_COARSE_WINDOW = 0.8
_FINEST_WINDOW = 2.0
"""A tie may be spread over this many cells on each side of r, times the root of the number of events. A coarse grid
need only notice a tie. The finest must hold all of it, within four standard deviations."""
_REFINING_MARGIN = 1.15
_LEAST_REFINING = 1.5
"""A refined grid has the first times the cells that seem to be needed, and at least the second times as many as had."""

# Where series end.
_MOST_POWERS = 40
_NEGLIGIBLE_POWER = 1e-12
"""The series of log(1 + odds z) has at most the first number of powers. For a term without units, it ends at a power
that is under the second."""
_NEGLIGIBLE = 1e-3
"""The sum over m ends when the rest is under this share of the tail."""
_LARGEST_INDEX = 1e9
"""Numbers of units and of cells are capped at this before they become integers."""


class _Events(NamedTuple):
    """The random terms of a sum. Each array has one entry for each."""

    counts: np.ndarray
    """y, the units that one of its events adds to K."""
    deficits: np.ndarray
    """d, what one adds to D."""
    chances: np.ndarray
    trials: np.ndarray
    """The parameters of its binomial distribution."""
    log_none: float
    """The log probability that no event occurs at all."""


@kernel
def _events(terms: Terms, sign: float) -> tuple[_Events, float]:
    """Write the weights, times `sign`, as y u - d. Also returns the unit u, which is infinite if none is positive.

    A negative weight has y = 0. The unit is the least that leaves no deficit negative.
    """
    variances = terms.first[0]
    used = np.flatnonzero((terms.weights != 0) & (variances > 0))
    weights = np.empty(used.size)
    chances = np.empty(used.size)
    trials = np.empty(used.size)
    log_none = 0.0
    for i in range(used.size):
        row = used[i]
        chance = terms.second[0, row]
        weights[i] = sign * terms.weights[row]
        chances[i] = chance
        trials[i] = variances[row] / max(chance * (1 - chance), 1e-300)
        log_none += trials[i] * math.log1p(-chance)

    # A weight that is only rounding counts as 0. Most of the others have one unit, less their deficit.
    least = _ROUNDING * largest_magnitude(terms.weights)
    positive = sorted_between(weights, least, np.inf)
    counts = np.zeros(used.size, np.int64)
    unit = 0.0
    for i in range(used.size):
        if weights[i] > least:
            median = positive[positive.size // 2]
            in_medians = min(weights[i] / median, _LARGEST_INDEX)
            counts[i] = max(math.ceil(in_medians - _UNIT_SLACK), 1)
            unit = max(unit, weights[i] / counts[i])

    deficits = weights  # They take the weights' place.
    for i in range(used.size):
        deficits[i] = max(counts[i] * unit - weights[i], 0.0)
    events = _Events(counts, deficits, chances, trials, log_none)
    return events, unit if unit else np.inf


@kernel
def _log_series(events: _Events, k: int, cell: float, size: int) -> np.ndarray:
    """The power series of log E z^K w^D, up to z^k (rows) and for the first `size` cells of D (columns).

    D is counted in cells of the width `cell`. A term with n trials of the probability p, and with x = z^y w^d, adds

        n log(1 - p + p x) = n log(1 - p) - n sum_{j >= 1} (-odds x)^j / j.

    A deficit is split between the two nearest cells, so that it keeps its mean. The columns past `size` are overflow.
    """
    series = np.zeros((k + 1, size + _MOST_POWERS))
    series[0, 0] = events.log_none
    shares = np.empty(_MOST_POWERS)
    for i in range(events.counts.size):
        chance = events.chances[i]
        trials = events.trials[i]
        cells = min(events.deficits[i] / cell, _LARGEST_INDEX)
        if cells == 0 and events.counts[i] == 0:
            # This term moves neither K nor D, so its part of `log_none` is taken back.
            series[0, 0] -= trials * math.log1p(-chance)
            continue
        odds = chance / (1 - chance)
        lower_cell = int(cells)
        upper_share = cells - lower_cell
        power = -trials
        shares[0] = 1.0
        for j in range(1, _MOST_POWERS):
            power *= -odds
            row = j * events.counts[i]
            column = j * lower_cell
            if row > k or column >= size or (abs(power) < _NEGLIGIBLE_POWER and row == 0):
                break
            # The j-th power of the split deficit is binomial. Any other would leave false masses beside true ones.
            # So `shares` goes from the probabilities of Binomial(j - 1, upper_share) to those for j, by Pascal's rule.
            coefficient = power / j
            shares[j] = 0.0
            previous = 0.0
            for step in range(j + 1):
                current = shares[step]
                shares[step] = current + upper_share * (previous - current)
                previous = current
                series[row, column + step] += coefficient * shares[step]
    return series


@kernel
def _joint_masses(series: np.ndarray, size: int, rows: int) -> np.ndarray:
    """P(K = row, D = column), as rows x size: the exponential of a `_log_series`.

    Row 0 comes from Panjer's recursion in D. The others come from the same recursion in K, in which each product is a
    convolution over D: masses[n] = sum_{m = 1..n} (m / n) series[m] * masses[n - m].
    """
    masses = np.zeros((rows, size))
    masses[0, 0] = math.exp(series[0, 0])
    panjer_recursion(series[0], masses[0])
    for n in range(1, rows):
        for m in range(1, n + 1):
            for j in range(size):
                if series[m, j]:
                    _add_multiple(masses[n, j:], m / n * series[m, j], masses[n - m])
    return masses


@vector_kernel
def _add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    """total += factor * values[: total.size]."""
    for i in range(total.size):
        total[i] += factor * values[i]


@kernel
def _joint_chances(events: _Events, k: int, cell: float, cells: np.ndarray) -> np.ndarray:
    """P(K = k, D <= d) for each d in the rising `cells`, of a grid with the width `cell`. Negative ones give 0.

    `_joint_masses`'s recursion is linear in the earlier rows, so it holds for their cumulative sums over D too.
    """
    size = cells[-1] + 1
    series = _log_series(events, k, cell, size)
    cumulative = _joint_masses(series, size, max(k, 1))
    for row in range(cumulative.shape[0]):
        for d in range(1, size):
            cumulative[row, d] += cumulative[row, d - 1]
    # The recursion's last step, to K = k, is taken only at the cells that are asked for.
    chances = np.zeros(cells.size)
    for place in range(cells.size):
        d = cells[place]
        if d < 0:
            continue
        if k == 0:
            chances[place] = cumulative[0, d]
        for m in range(1, k + 1):
            for j in range(d + 1):
                chances[place] += m / k * series[m, j] * cumulative[k - m, d - j]
    return chances


class _FirstTerm(NamedTuple):
    """The term m = 0 of the tail, with its ties apart."""

    below: float
    """P(K = k, D < r)."""
    tied: float
    """P(K = k, D = r). An atom that the finest grid cannot tell from r counts as a tie."""
    error: float
    """The probability that the grid may have put on the wrong side of r."""


@kernel
def _has_near_ties(deficits: np.ndarray, r: float, window: float) -> bool:
    """Whether most deficits under r differ from the next by less than the window, but by more than rounding.

    An atom may then be many sums close to r, of which only some lie in the tail.
    """
    rising = sorted_between(deficits, -np.inf, r + window)
    n_gaps = n_near = 0
    for i in range(1, rising.size):
        gap = rising[i] - rising[i - 1]
        if gap > _ROUNDING * rising[i]:
            n_gaps += 1
            n_near += gap < window
    return 2 * n_near > n_gaps


@kernel
def _first_term(events: _Events, k: int, r: float, ties: float, most_events: float, rest: float) -> _FirstTerm:
    """P(K = k, D <= r), on a grid that is refined until little of it lies near r, or until it shows an atom there.

    The grid moves each event by under a cell, with a variance of at most 1/4, and so spreads a tie over a window.

    Parameters
    ----------
    ties
        Values of D this close to r count as equal to it.
    most_events
        At most about this many events add up to r. It sets the window's width.
    rest
        The whole tail, which sets the tolerance, is about |rest + P(K = k, D <= r)|.
    """
    cells = _LEAST_CELLS
    while True:
        is_finest = cells == _MOST_CELLS
        cell = (r + ties) / cells
        tie_cells = int(ties / cell)
        centre = cells - tie_cells  # r's cell
        per_root_event = _FINEST_WINDOW if is_finest else _COARSE_WINDOW
        half_window = 1 + int(per_root_event * math.sqrt(most_events)) + tie_cells
        if half_window >= centre:  # r is as good as 0, so nothing lies below it.
            tied = _joint_chances(events, k, cell, np.array([cells]))[0]
            return _FirstTerm(0.0, tied, 0.0)

        # The distribution function at the edges of r's cell and of its window; on the finest grid, also at the far
        # edges of a window on either side.
        outer = 3 * half_window if is_finest else half_window
        edges = centre + np.array([-outer - 1, -half_window - 1, -1, 0, half_window, outer])
        lowest, under, nearly, at_r, over, highest = _joint_chances(events, k, cell, edges)
        in_window = over - under
        tail = abs(rest + at_r)
        allowed = 2 * _GRID_ERROR * min(tail, max(1 - tail, _LEAST_COMPLEMENT))
        if in_window <= allowed:
            return _FirstTerm((nearly + at_r) / 2, 0.0, in_window / 2)

        if is_finest:
            # The windows on either side show how much of this one is spread evenly. The excess is an atom.
            before = under - lowest
            after = highest - over
            even = min((before + after) / 2, in_window)
            atom = in_window - even
            error = min(abs(before - after), even) / 2
            if _has_near_ties(events.deficits, r, 2 * half_window * cell):
                error += atom / 2
            return _FirstTerm(under + even / 2, atom, error)

        # Unless the window holds an atom, its mass is in proportion to its width.
        refining = max(_REFINING_MARGIN * in_window / max(allowed, 1e-300), _LEAST_REFINING)
        cells = int(min(cells * refining, _MOST_CELLS))


@kernel
def few_events_tail(terms: Terms, s: float, is_preferred: bool) -> tuple[float, float]:
    """P(S >= s) for the centred sum of count terms, and its relative error from the grid. NaN if the method is unfit.

    Unless the tail `is_preferred`, this only says whether the method fits, and gives the tail 1 if so.

    If the weights had to be negated, the tail is the lower one of K u - D. In both cases it starts from what K alone
    would give, and is corrected by the chances that a larger K falls short because D passes r + m u:

        upper:  P(K > k) + P(K = k, D <= r) - sum_{m >= 1} P(K = k + m, D > r + m u)
        lower:  P(K <= k) - P(K = k, D < r) + the same sum.
    """
    # The large weights are made positive. If all have one sign, they are all made negative, and so are all deficits.
    low, high = extremes(terms.weights)
    sign = -1.0 if low >= 0 or -low > high > 0 else 1.0
    events, unit = _events(terms, sign)
    chances = events.chances
    least_chance, largest_chance = extremes(chances)
    if not (least_chance > 0 and largest_chance < _LARGEST_CHANCE):
        return np.nan, np.nan

    # The observed sum, uncentred, as k u - r.
    rates = events.trials * chances
    mean_deficit = dot(rates, events.deficits)
    ties = _TIES * mean_deficit + _ROUNDING * max(high, -low)
    observed = sign * s - mean_deficit
    k = 0
    if unit < np.inf:
        mean_count = dot(rates, events.counts.astype(np.float64))
        observed += unit * mean_count
        k = math.ceil((observed - ties) / unit)
        k = int(min(max(k, 0), _MOST_COUNTS + 1))
    whole_units = k * unit if k else 0.0  # The unit may be infinite.
    r = max(whole_units - observed, 0.0)

    rates_under_r = rates * (events.deficits <= r + ties)
    expected_events = k + rates_under_r.sum()
    if k > _MOST_COUNTS or expected_events > _MOST_EVENTS + k or mean_deficit > _MOST_DEFICIT * unit:
        return np.nan, np.nan
    if not is_preferred:
        return 1.0, 0.0

    # K's own distribution, from a grid whose one cell holds every D.
    further = _MOST_COUNTS if unit < np.inf else 0
    count_series = _log_series(events, k + further, np.inf, 1)
    count_masses = _joint_masses(count_series, 1, k + further + 1)[:, 0]
    up_to_k = count_masses[: k + 1].sum()
    larger_counts = max(1 - up_to_k, 0.0)

    # A sum far out takes more events than are expected, but not more than a Poisson count has at _LEAST_TAIL.
    mean_deficit_under_r = max(dot(rates_under_r, events.deficits), 1e-300)
    in_proportion = expected_events * max(r / mean_deficit_under_r, 1.0)
    poisson_limit = expected_events + 6 * math.sqrt(expected_events) + 8
    rest = larger_counts if sign > 0 else -up_to_k
    first = _first_term(events, k, r, ties, min(in_proportion, poisson_limit), rest)
    tail = rest + first.below + first.tied if sign > 0 else up_to_k - first.below

    for m in range(1, further + 1):
        mass = count_masses[k + m]
        cell = (r + m * unit) / (_FURTHER_CELLS - 0.5)  # The last cell then ends at r + m u.
        reaches = _joint_chances(events, k + m, cell, np.array([_FURTHER_CELLS - 1]))[0]
        falls_short = mass - reaches
        tail -= sign * falls_short
        larger_counts -= mass
        # Each further count falls short less often than this one.
        if larger_counts <= _NEGLIGIBLE * tail or larger_counts * falls_short < _NEGLIGIBLE * tail * mass:
            break
    if not tail > _LEAST_TAIL:
        return np.nan, np.nan
    return min(tail, 1.0), first.error / tail
