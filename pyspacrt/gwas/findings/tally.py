"""What a GWAS's summary and plots need of all its tests, in memory that does not grow with their number.

For each trait it has the counts of each status; a histogram of the p-values for each band of allele frequency, which
gives the inflation factors and the QQ plot; and a sample of the tests for the Manhattan plot. Tallies add up, so a
run with `max_p` stores one of the tests that it leaves out.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.gwas.findings.missingness import has_uneven_calls
from pyspacrt.tails.result import STATUSES

FREQUENCY_EDGES = (0, 0.001, 0.01, 0.05)
"""The least minor allele frequency of each band. One more band is for tests that have none."""
_BANDS, _BINS = len(FREQUENCY_EDGES) + 1, 1024
_LINEAR_BINS, _LEAST_LINEAR = 480, 1 / 16
"""P-values from the second up have so many equal bins. Below it, each bin is _STEP wider in -log10 p than the last."""
_STEP = 0.012
_STRONG = 4.0
"""From this -log10 p on, tests have a sample of their own, so that the weak and the strong both show."""
_MOST_POINTS, _FEWEST_POINTS, _ALL_POINTS = 20_000, 500, 250_000
"""In one trait's sample of either kind, and in all the traits' together."""
_POINT = np.dtype([("sample", "i4"), ("chromosome", "i4"), ("position", "i8"), ("strength", "f4"), ("rank", "f4")])
"""`sample` is twice the trait's number, and 1 more for a strong test. Each sample keeps its lowest ranks."""
_DEGENERATE = STATUSES.index("degenerate")


class Tests(NamedTuple):
    """One entry for each. Traits are numbered as the tally has them, and statuses as in STATUSES."""

    trait: np.ndarray
    status: np.ndarray
    strength: np.ndarray
    """-log10 p"""
    frequency: np.ndarray
    chromosome: pd.Categorical
    position: np.ndarray
    ids: np.ndarray
    called: np.ndarray | None = None
    """Tests x 2: the cases and the controls who have a call."""


def points_a_trait(traits: int) -> int:
    return int(np.clip(_ALL_POINTS // max(traits, 1), _FEWEST_POINTS, _MOST_POINTS))


class Tally:
    """`sizes` has each binary trait's numbers of cases and of controls. Each sample has `points` at most."""

    def __init__(self, sizes: Mapping[str, Sequence[int]], traits: Iterable[str] = (), points: int | None = None):
        self._sizes, self._most_points = sizes, points
        self.traits: dict[str, int] = {}
        self._chromosomes: dict[str, int] = {}
        self.statuses = np.zeros((0, len(STATUSES)), np.int64)
        self.uneven_calls = np.zeros(0, np.int64)
        self.uneven_examples: dict[str, str] = {}
        self._counts = np.zeros((0, _BANDS * _BINS), np.uint32)
        self._strengths = np.zeros((0, _BANDS * _BINS), np.float32)
        """The mean in each bin."""
        self._points = [np.empty(0, _POINT)]
        self._highest_ranks = np.empty(0, np.float32)
        self.numbers_of(traits)

    def numbers_of(self, traits: Iterable[str]) -> np.ndarray:
        """Their numbers. Those that are new are added."""
        numbers = np.array([self.traits.setdefault(name, len(self.traits)) for name in traits], dtype=np.int32)
        if new := len(self.traits) - len(self.statuses):
            for name in ("statuses", "uneven_calls", "_counts", "_strengths"):
                held = getattr(self, name)
                setattr(self, name, np.concatenate([held, np.zeros((new, *held.shape[1:]), held.dtype)]))
            self._highest_ranks = np.append(self._highest_ranks, np.full(2 * new, np.inf, np.float32))
        return numbers

    def tests_of(self, frame: pd.DataFrame) -> Tests:
        """Those of a table of results."""
        codes, traits = pd.factorize(frame["trait"])
        status_codes, statuses = pd.factorize(frame["status"])
        return Tests(
            self.numbers_of(traits)[codes],
            np.array(list(map(STATUSES.index, statuses)), dtype=int)[status_codes],
            frame["neg_log_10_p_value"].to_numpy(float),
            frame["effect_allele_frequency"].to_numpy(float),
            pd.Categorical(frame["chromosome"]),
            frame["base_pair_location"].to_numpy(np.int64),
            frame["id"].array,
            frame[["n_cases", "n_controls"]].to_numpy(float) if self._sizes and "n_cases" in frame else None,
        )

    def add_counts(self, tests: Tests) -> None:
        """Only their statuses and their missing calls."""
        codes = tests.trait * len(STATUSES) + tests.status
        self.statuses += np.bincount(codes, minlength=self.statuses.size).reshape(self.statuses.shape)
        if tests.called is not None and tests.trait.size:
            self._add_uneven_calls(tests, tests.called)

    def add(self, tests: Tests) -> None:
        self.add_counts(tests)
        rows = np.flatnonzero(~np.isnan(tests.strength) & (tests.status != _DEGENERATE))
        trait, strength, frequency = tests.trait[rows], tests.strength[rows], tests.frequency[rows]
        p_values = 10.0**-strength
        minor = np.maximum(np.minimum(frequency, 1 - frequency), 0)
        band = np.where(np.isnan(minor), _BANDS - 1, np.digitize(minor, FREQUENCY_EDGES[1:]))
        cells, cell_of = np.unique((trait * _BANDS + band) * _BINS + _bins(p_values, strength), return_inverse=True)
        counts = np.bincount(cell_of)
        self._add_cells(cells, counts, np.bincount(cell_of, strength) / counts)
        # A weak test's rank is a uniform number times its p-value, which spreads the sample evenly over -log10 p.
        is_strong = strength >= _STRONG
        ranks = _uniform(tests.position[rows], trait) * np.where(is_strong, 1, p_values)
        samples = 2 * trait + is_strong
        kept = np.flatnonzero(ranks < self._highest_ranks[samples])
        points = np.empty(kept.size, _POINT)
        points["sample"], points["strength"], points["rank"] = samples[kept], strength[kept], ranks[kept]
        points["position"] = tests.position[rows[kept]]
        points["chromosome"] = self._chromosome_numbers(tests.chromosome.categories)[tests.chromosome.codes[rows[kept]]]
        self._add_points(points)

    def _chromosome_numbers(self, names: Iterable[object]) -> np.ndarray:
        return np.array([self._chromosomes.setdefault(str(name), len(self._chromosomes)) for name in names], dtype=int)

    def _add_uneven_calls(self, tests: Tests, called: np.ndarray) -> None:
        sizes = np.array([self._sizes.get(name, (np.nan, np.nan)) for name in self.traits], dtype=float)
        flagged = has_uneven_calls(called, sizes[tests.trait])
        self.uneven_calls += np.bincount(tests.trait[flagged], minlength=len(sizes))
        names = list(self.traits)
        for trait, first in zip(*np.unique(tests.trait[flagged], return_index=True), strict=True):
            self.uneven_examples.setdefault(names[trait], str(tests.ids[flagged[first]]))

    def _add_cells(self, cells: np.ndarray, counts: np.ndarray, strengths: np.ndarray) -> None:
        """`cells` are distinct places in the flattened histograms."""
        held, means = self._counts.reshape(-1), self._strengths.reshape(-1)
        totals = held[cells] + counts
        means[cells] = (np.where(held[cells], means[cells], 0) * held[cells] + strengths * counts) / totals
        held[cells] = totals

    def _add_points(self, points: np.ndarray) -> None:
        self._points.append(points)
        if sum(map(len, self._points[1:])) > max(len(self._points[0]), _MOST_POINTS):
            self._thinned_points()

    def _thinned_points(self) -> np.ndarray:
        """In the order of their samples."""
        if len(self._points) > 1:
            points = np.concatenate(self._points)
            points = points[np.lexsort((points["rank"], points["sample"]))]
            places = np.arange(points.size) - np.searchsorted(points["sample"], points["sample"])
            most = self._most_points or points_a_trait(len(self.traits))
            self._highest_ranks[points["sample"][places == most]] = points["rank"][places == most]
            self._points = [points[places < most]]
        return self._points[0]

    def stored(self) -> dict[str, np.ndarray]:
        """As arrays, for `add_stored`."""
        labels = {"traits": list(self.traits), "chromosomes": list(self._chromosomes), "uneven": self.uneven_examples}
        cells = np.flatnonzero(self._counts)
        return {
            "labels": np.frombuffer(json.dumps(labels).encode(), np.uint8),
            "statuses": self.statuses,
            "uneven_calls": self.uneven_calls,
            "cells": cells.astype(np.uint32),
            "counts": self._counts.reshape(-1)[cells],
            "strengths": self._strengths.reshape(-1)[cells],
            "points": self._thinned_points(),
        }

    def add_stored(self, arrays: Mapping[str, np.ndarray]) -> None:
        labels = json.loads(arrays["labels"].tobytes())
        traits = self.numbers_of(labels["traits"])
        self.statuses[traits, : arrays["statuses"].shape[1]] += arrays["statuses"]
        self.uneven_calls[traits] += arrays["uneven_calls"]
        self.uneven_examples = labels["uneven"] | self.uneven_examples
        trait, cell = np.divmod(arrays["cells"], _BANDS * _BINS)
        self._add_cells(traits[trait] * (_BANDS * _BINS) + cell, arrays["counts"], arrays["strengths"])
        points = arrays["points"].copy()
        points["sample"] = 2 * traits[points["sample"] // 2] + points["sample"] % 2
        points["chromosome"] = self._chromosome_numbers(labels["chromosomes"])[points["chromosome"]]
        self._add_points(points[points["rank"] < self._highest_ranks[points["sample"]]])

    def histogram(self, trait: str) -> pd.DataFrame:
        """A row for each bin, weighted by its tests, as `plots.qq` and `plots.inflation` take them."""
        counts, strengths = self._counts[self.traits[trait]], self._strengths[self.traits[trait]]
        cells = np.flatnonzero(counts)
        columns = {
            "neg_log_10_p_value": strengths[cells].astype(float),
            "effect_allele_frequency": np.array([*FREQUENCY_EDGES, np.nan])[cells // _BINS],
            "weight": counts[cells].astype(float),
        }
        return pd.DataFrame(columns)

    def sample(self, trait: str) -> pd.DataFrame:
        """As `plots.manhattan` takes it."""
        points, first = self._thinned_points(), 2 * self.traits[trait]
        points = points[slice(*np.searchsorted(points["sample"], [first, first + 2]))]
        columns = {
            "chromosome": np.array(list(self._chromosomes), dtype=object)[points["chromosome"]],
            "base_pair_location": points["position"],
            "neg_log_10_p_value": points["strength"].astype(float),
        }
        return pd.DataFrame(columns)


def _bins(p_values: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    least = -np.log10(_LEAST_LINEAR)
    linear = (1 - p_values) * (_LINEAR_BINS / (1 - _LEAST_LINEAR))
    geometric = _LINEAR_BINS + np.log(np.maximum(strengths, least) / least) / _STEP
    return np.where(strengths < least, linear, geometric).clip(0, _BINS - 1).astype(np.int32)


def _uniform(positions: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """Numbers from 0 to 1 that look random, and do not depend on the order of the tests."""
    return (pd.util.hash_array(positions + (traits.astype(np.int64) << 44)) >> np.uint64(11)) * 2.0**-53
