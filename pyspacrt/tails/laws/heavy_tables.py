"""What the tails need of a long table that has outliers: its winsorised spread, and its transforms when clipped.

A few outliers would set the period of a Fourier inversion, and so its cost. `kernels.tails.clipped` therefore clips
each term, x -> max(-c, min(x, c)), and looks up the clipped table's characteristic function phi. This module decides
whether a law's tables are heavy-tailed enough for that, and tabulates phi at a geometric series of levels c.
See "Bounded cost" in docs/tails.md.

A table's *core* is the table winsorised, and its *reach* is its largest |value|.
"""

from collections.abc import Sequence

import numpy as np

from pyspacrt.kernels.tails import clipped
from pyspacrt.kernels.tails.characteristic import spline_grid
from pyspacrt.kernels.tails.clipped import CHANCES, MEAN, SQUARES, Transforms

Table = tuple[np.ndarray, np.ndarray]
"""Centred values in rising order, and their probabilities."""

_LEAST_VALUES = 18
"""A shorter table, such as that of genotypes, makes a sum with large steps, which a tilt resolves better."""
_HEAVY_REACH = 20.0
"""A table has outliers if it reaches over this many times its core's standard deviation."""
_NEAR_THE_END = 0.75
"""Values beyond this share of the reach are near the table's end."""
_MOST_MASS_NEAR_THE_END = 0.002
"""Tables with outliers are heavy if, on average, under this much of their mass is near the end. The residuals of a
binary trait reach as far, but its cases make them common there, and a tilt then resolves them well."""
_RARE = 0.05
"""Values are outside a sum's core if all its terms together have only this chance of them, on each side."""
_MOST_LEVELS = 36
_LOWEST_LEVEL = 4
"""No clipping level is under this many times the least core's standard deviation."""
_LARGE_VALUE_DIVISOR = 4
"""The kernel wants the chance of a value beyond the clipping level over this."""
_MOMENTS = 5
"""A clipped table has this many moments: the mean, two mean squares and two chances."""
_GRID = 1 << 16
"""The cells of the FFT that gives phi."""


def core_spreads(table: Table, draws: np.ndarray) -> np.ndarray:
    """For a sum of each number of `draws`, the standard deviation of the table winsorised at _RARE / draws a side."""
    values, masses = table
    falling_values = values[::-1]
    mass_from_below = np.cumsum(masses)
    mass_from_above = np.cumsum(masses[::-1])
    spreads = np.empty(draws.size)
    for k, share in enumerate(_RARE / draws):
        lower_quantile = values[np.searchsorted(mass_from_below, share)]
        upper_quantile = falling_values[np.searchsorted(mass_from_above, share)]
        core = np.clip(values, lower_quantile, upper_quantile)
        mean = masses @ core
        spreads[k] = np.sqrt(masses @ (core - mean) ** 2)
    return spreads


def clipped_transforms(tables: Sequence[Table]) -> Transforms | None:
    """Each table's moments and characteristic function at each clipping level. None unless the tables are heavy.

    The levels are shared by all tables. `moments` is tables x levels x 5, and `curves` is tables x levels x POINTS.
    """
    reaches = np.array([np.abs(values).max() for values, _ in tables])
    one_draw = np.ones(1)
    cores = np.array([core_spreads(table, one_draw)[0] for table in tables])
    if not _are_heavy(tables, reaches, cores):
        return None

    levels = _clipping_levels(reaches.max(), cores.min())
    # For each table, the place of the lowest level that clips nothing. Higher levels would only repeat it.
    first_levels = np.count_nonzero(levels[1:] >= reaches[:, None], axis=1)
    moments = np.zeros((len(tables), levels.size, _MOMENTS))
    curves = np.zeros((len(tables), levels.size, clipped.POINTS), np.complex64)
    for table, (values, masses) in enumerate(tables):
        for k in range(first_levels[table], levels.size):
            level = levels[k]
            within = np.clip(values, -level, level)
            moments[table, k] = _clipped_moments(within, masses, level)
            curves[table, k] = _curve(within / level, masses)
    return Transforms(levels, first_levels, moments, curves)


def _are_heavy(tables: Sequence[Table], reaches: np.ndarray, cores: np.ndarray) -> bool:
    """Whether some long table has far outliers, and those are rare. Both arrays have one entry for each table."""
    masses_near_the_end = []
    for (values, masses), reach, core in zip(tables, reaches, cores, strict=True):
        if values.size >= _LEAST_VALUES and reach > _HEAVY_REACH * core:
            is_near = np.abs(values) > _NEAR_THE_END * reach
            # One observation is always few, however short the table, so its mass is not counted.
            masses_near_the_end.append(masses[is_near].sum() - masses.min())
    if not masses_near_the_end:
        return False
    return bool(np.mean(masses_near_the_end) < _MOST_MASS_NEAR_THE_END)


def _clipping_levels(largest_reach: float, least_core: float) -> np.ndarray:
    """Levels that fall by `clipped.RATIO` from one that clips nothing, which is always kept."""
    levels = largest_reach / clipped.RATIO ** np.arange(_MOST_LEVELS)
    lowest = min(_LOWEST_LEVEL * least_core, levels[0])
    return levels[levels >= lowest]


def _clipped_moments(within: np.ndarray, masses: np.ndarray, level: float) -> np.ndarray:
    """For x clipped at the level c: E x; E x^2 over x > 0 and over x < 0; and P(x > c / 4) and P(x < -c / 4)."""
    large = level / _LARGE_VALUE_DIVISOR
    moments = np.empty(_MOMENTS)
    moments[MEAN] = masses @ within
    moments[SQUARES] = masses @ within.clip(min=0) ** 2
    moments[SQUARES + 1] = masses @ within.clip(max=0) ** 2
    moments[CHANCES] = masses[within > large].sum()
    moments[CHANCES + 1] = masses[within < -large].sum()
    return moments


def _curve(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """(phi(u) - 1) / u^2 of the values less their mean, at u = -1, 0, 1, ... times `clipped.STEP`.

    The masses are spread on a periodic grid with cubic B-splines. Its FFT is then phi times the spline's own transform,
    sinc^4, which is divided out.
    """
    # At this scale, the FFT's k-th frequency is u = k STEP.
    cells_per_unit = _GRID * clipped.STEP / (2 * np.pi)
    grid, mean = spline_grid(values, masses, cells_per_unit, _GRID)
    k = np.arange(1, clipped.POINTS - 1)
    spline_transform = np.sinc(k / _GRID) ** 4
    phi = np.fft.rfft(grid)[k].conj() / grid.sum() / spline_transform
    curve = (phi - 1) / (k * clipped.STEP) ** 2

    # The limit at u = 0 is -variance / 2, and phi(-u) is the conjugate of phi(u).
    variance = masses @ (values - mean) ** 2
    at_zero = -variance / 2
    at_minus_one = curve[0].conj()
    return np.concatenate([[at_minus_one, at_zero], curve])
