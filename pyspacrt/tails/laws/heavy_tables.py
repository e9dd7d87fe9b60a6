"""What the tails need of a long table that has outliers: its core's spread, and its transforms when clipped."""

from collections.abc import Sequence

import numpy as np

from pyspacrt.kernels.tails import clipped
from pyspacrt.kernels.tails.characteristic import spline_grid
from pyspacrt.kernels.tails.clipped import CHANCES, MEAN, SQUARES, Transforms

Table = tuple[np.ndarray, np.ndarray]
"""Centred values in rising order, and their probabilities."""
_LEAST_VALUES = 18
"""A shorter table, such as that of genotypes, makes a sum with large steps, which a tilt resolves better."""
_HEAVY, _NEAR_THE_END, _FEW = 20.0, 0.75, 0.002
"""Tables are heavy if they reach the first number times their cores' spread, and few values are near that end. The
residuals of a binary trait reach as far, but its cases make them common there, and a tilt then resolves them well."""
_RARE = 0.05
"""Values are outside a sum's core if all its terms together have only this chance of them, on each side."""
_MOST_LEVELS = 36
_GRID = 1 << 16


def core_spreads(table: Table, draws: np.ndarray) -> np.ndarray:
    """For a sum of each number of `draws`, the standard deviation of the table winsorised at _RARE / draws."""
    values, masses = table
    below, above = np.cumsum(masses), np.cumsum(masses[::-1])
    spreads = np.empty(draws.size)
    for k, share in enumerate(_RARE / draws):
        core = np.clip(values, values[np.searchsorted(below, share)], values[::-1][np.searchsorted(above, share)])
        spreads[k] = np.sqrt(masses @ (core - masses @ core) ** 2)
    return spreads


def clipped_transforms(tables: Sequence[Table]) -> Transforms | None:
    """None unless the tables are heavy."""
    reaches = np.array([np.abs(values).max() for values, _ in tables])
    cores = np.array([core_spreads(table, np.ones(1))[0] for table in tables])
    long_ones = [
        (np.abs(values) > _NEAR_THE_END * reach, masses)
        for (values, masses), reach, core in zip(tables, reaches, cores, strict=True)
        if values.size >= _LEAST_VALUES and reach > _HEAVY * core
    ]
    # One observation is always few, however short the table.
    if not long_ones or np.mean([masses[is_near].sum() - masses.min() for is_near, masses in long_ones]) >= _FEW:
        return None
    levels = reaches.max() / clipped.RATIO ** np.arange(_MOST_LEVELS)
    levels = levels[levels >= min(4 * cores.min(), levels[0])]
    first_levels = np.count_nonzero(levels[1:] >= reaches[:, None], axis=1)
    moments = np.zeros((len(tables), levels.size, 5))
    curves = np.zeros((len(tables), levels.size, clipped.POINTS), np.complex64)
    for table, (values, masses) in enumerate(tables):
        for k in range(first_levels[table], levels.size):
            level = levels[k]
            within, found = np.clip(values, -level, level), moments[table, k]
            found[MEAN] = masses @ within
            found[SQUARES : SQUARES + 2] = masses @ within.clip(min=0) ** 2, masses @ within.clip(max=0) ** 2
            found[CHANCES : CHANCES + 2] = masses[values > level / 4].sum(), masses[values < -level / 4].sum()
            curves[table, k] = _curve(within / level, masses)
    return Transforms(levels, first_levels, moments, curves)


def _curve(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """(phi - 1) / u^2 of the values less their mean, at -1, 0, 1, ... times `clipped.STEP`."""
    grid, mean = spline_grid(values, masses, _GRID * clipped.STEP / (2 * np.pi), _GRID)
    steps = np.arange(1, clipped.POINTS - 1)
    phi = np.fft.rfft(grid)[steps].conj() / grid.sum() / np.sinc(steps / _GRID) ** 4
    curve = (phi - 1) / (steps * clipped.STEP) ** 2
    at_zero = -(masses @ (values - mean) ** 2) / 2
    return np.concatenate([[curve[0].conj(), at_zero], curve])
