"""What a GWAS's summary and plots need of all its tests, in memory that does not grow with their number.

A test's *strength* is its -log10 p. For each trait, a tally has:

- the count of each status, and of the variants with differential missingness;
- a histogram of the p-values for each band of allele frequency, which gives the inflation factors and the QQ plot;
- two samples for the Manhattan plot, of the weak tests and of the strong. They are bottom-k samples: each test has a
  pseudo-random *rank*, and the k lowest are kept, which does not depend on the order of the tests.

Tallies add up, so a run with `max_p` stores one of the tests that it leaves out.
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
_BANDS = len(FREQUENCY_EDGES) + 1
_BINS = 1024
"""Each band's histogram has so many bins."""
_CELLS = _BANDS * _BINS
"""A *cell* is one bin of one band. Each trait has so many."""
_LEAST_LINEAR = 1 / 16
_LINEAR_BINS = 480
"""The p-values from 1 down to _LEAST_LINEAR have so many bins of equal width."""
_STEP = 0.012
"""Below that, each bin is wider in strength than the last by the factor exp(_STEP)."""

_STRONG = 4.0
"""From this strength on, tests have a sample of their own, so that the weak and the strong both show."""
_ALL_POINTS = 250_000
"""The traits share this many points of either kind equally, within the next two limits for each trait."""
_MOST_POINTS = 20_000
_FEWEST_POINTS = 500
_POINT = np.dtype([("sample", "i4"), ("chromosome", "i4"), ("position", "i8"), ("strength", "f4"), ("rank", "f4")])
"""A test in the Manhattan plot. `sample` is twice the trait's number, and 1 more for a strong test."""
_POSITION_BITS = 44
"""A test's hash key has its position in these low bits, and its trait above them."""
_MANTISSA_BITS = 53
_DEGENERATE = STATUSES.index("degenerate")


class Tests(NamedTuple):
    """Some tests, with an entry for each in every array."""

    trait: np.ndarray
    """Its number in the tally."""
    status: np.ndarray
    """Its place in STATUSES."""
    strength: np.ndarray
    """-log10 p"""
    frequency: np.ndarray
    """Of the effect allele."""
    chromosome: pd.Categorical
    position: np.ndarray
    ids: np.ndarray
    called: np.ndarray | None = None
    """Tests x 2: the cases and the controls who have a call."""


def points_a_trait(traits: int) -> int:
    """The size of each sample for the Manhattan plots, in a run with so many traits."""
    equal_share = _ALL_POINTS // max(traits, 1)
    return int(np.clip(equal_share, _FEWEST_POINTS, _MOST_POINTS))


class Tally:
    """The counts, histograms and samples of the tests that have been added.

    `sizes` has each binary trait's numbers of cases and of controls. `traits` are numbered first, in their order. Each
    sample keeps `points` tests at most, or by default `points_a_trait`.
    """

    def __init__(self, sizes: Mapping[str, Sequence[int]], traits: Iterable[str] = (), points: int | None = None):
        self._sizes = sizes
        self._most_points = points
        self.traits: dict[str, int] = {}
        """Each trait's number, which is its row in the arrays below."""
        self._chromosomes: dict[str, int] = {}
        """Each chromosome's number in the points."""
        self.statuses = np.zeros((0, len(STATUSES)), np.int64)
        """Traits x statuses: the number of tests."""
        self.uneven_calls = np.zeros(0, np.int64)
        """For each trait, the number of variants with differential missingness."""
        self.uneven_examples: dict[str, str] = {}
        """The ID of each trait's first such variant."""
        self._counts = np.zeros((0, _CELLS), np.uint32)
        """Traits x cells: the number of tests."""
        self._strengths = np.zeros((0, _CELLS), np.float32)
        """Traits x cells: their mean strength."""
        self._points = [np.empty(0, _POINT)]
        """The samples as they were last thinned, and then each batch of points that has come since."""
        self._highest_ranks = np.empty(0, np.float32)
        """For each sample, the rank from which a test can no longer be among those that it keeps."""
        self.numbers_of(traits)

    def numbers_of(self, traits: Iterable[str]) -> np.ndarray:
        """The numbers of these traits. Those that are new are added."""
        numbers = _numbered(traits, self.traits)
        n_new = len(self.traits) - len(self.statuses)
        if n_new:
            self.statuses = _with_zero_rows(self.statuses, n_new)
            self.uneven_calls = _with_zero_rows(self.uneven_calls, n_new)
            self._counts = _with_zero_rows(self._counts, n_new)
            self._strengths = _with_zero_rows(self._strengths, n_new)
            no_limits = np.full(2 * n_new, np.inf, np.float32)
            self._highest_ranks = np.append(self._highest_ranks, no_limits)
        return np.array(numbers, dtype=np.int32)

    def _chromosome_numbers(self, names: Iterable[object]) -> np.ndarray:
        """The numbers of these chromosomes. Those that are new are added."""
        return np.array(_numbered(map(str, names), self._chromosomes), dtype=int)

    def tests_of(self, frame: pd.DataFrame) -> Tests:
        """The tests in a table of results."""
        trait_codes, traits = pd.factorize(frame["trait"])
        status_codes, statuses = pd.factorize(frame["status"])
        status_numbers = np.array([STATUSES.index(status) for status in statuses], dtype=int)
        called = None
        if self._sizes and "n_cases" in frame:
            called = frame[["n_cases", "n_controls"]].to_numpy(float)
        return Tests(
            trait=self.numbers_of(traits)[trait_codes],
            status=status_numbers[status_codes],
            strength=frame["neg_log_10_p_value"].to_numpy(float),
            frequency=frame["effect_allele_frequency"].to_numpy(float),
            chromosome=pd.Categorical(frame["chromosome"]),
            position=frame["base_pair_location"].to_numpy(np.int64),
            ids=frame["id"].array,
            called=called,
        )

    def add_counts(self, tests: Tests) -> None:
        """Add only these tests' statuses and their missing calls."""
        places = tests.trait * len(STATUSES) + tests.status
        counts = np.bincount(places, minlength=self.statuses.size)
        self.statuses += counts.reshape(self.statuses.shape)
        if tests.called is not None and tests.trait.size:
            self._add_uneven_calls(tests, tests.called)

    def add(self, tests: Tests) -> None:
        """Add these tests. One that is degenerate, or has no p-value, is counted but is in no histogram or sample."""
        self.add_counts(tests)
        has_p_value = ~np.isnan(tests.strength) & (tests.status != _DEGENERATE)
        rows = np.flatnonzero(has_p_value)
        trait = tests.trait[rows]
        strength = tests.strength[rows]
        p_values = 10.0**-strength

        # Each test's place in the flattened array of traits x bands x bins, and the totals of the distinct places.
        band = _frequency_bands(tests.frequency[rows])
        cell = (trait * _BANDS + band) * _BINS + _bins(p_values, strength)
        distinct_cells, place_of_cell = np.unique(cell, return_inverse=True)
        counts = np.bincount(place_of_cell)
        mean_strengths = np.bincount(place_of_cell, strength) / counts
        self._add_cells(distinct_cells, counts, mean_strengths)

        # A weak test's rank is a uniform number times its p-value, which spreads the sample evenly over -log10 p.
        is_strong = strength >= _STRONG
        ranks = _uniform(tests.position[rows], trait) * np.where(is_strong, 1, p_values)
        samples = 2 * trait + is_strong
        kept = np.flatnonzero(ranks < self._highest_ranks[samples])
        self._add_points(self._as_points(tests, rows[kept], samples[kept], ranks[kept]))

    def _as_points(self, tests: Tests, rows: np.ndarray, samples: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """These rows of the tests, as an array of _POINT. `samples` and `ranks` have an entry for each."""
        chromosome_numbers = self._chromosome_numbers(tests.chromosome.categories)
        points = np.empty(rows.size, _POINT)
        points["sample"] = samples
        points["chromosome"] = chromosome_numbers[tests.chromosome.codes[rows]]
        points["position"] = tests.position[rows]
        points["strength"] = tests.strength[rows]
        points["rank"] = ranks
        return points

    def _add_uneven_calls(self, tests: Tests, called: np.ndarray) -> None:
        """Count the variants with differential missingness. A trait that is not binary has NaN sizes, and so none."""
        names = list(self.traits)
        sizes = np.array([self._sizes.get(name, (np.nan, np.nan)) for name in names], dtype=float)
        flagged = has_uneven_calls(called, sizes[tests.trait])
        flagged_traits = tests.trait[flagged]
        self.uneven_calls += np.bincount(flagged_traits, minlength=len(names))

        # Each trait keeps the first example that it meets.
        traits, firsts = np.unique(flagged_traits, return_index=True)
        for trait, row in zip(traits, flagged[firsts], strict=True):
            self.uneven_examples.setdefault(names[trait], str(tests.ids[row]))

    def _add_cells(self, cells: np.ndarray, counts: np.ndarray, strengths: np.ndarray) -> None:
        """Add so many tests, with these mean strengths, to `cells`: distinct places in the flattened histograms.

        Each cell's mean becomes that of its old and its new tests together.
        """
        all_counts = self._counts.reshape(-1)
        all_means = self._strengths.reshape(-1)
        old_counts = all_counts[cells]
        old_sums = np.where(old_counts, all_means[cells], 0) * old_counts
        new_counts = old_counts + counts
        all_means[cells] = (old_sums + strengths * counts) / new_counts
        all_counts[cells] = new_counts

    def _add_points(self, points: np.ndarray) -> None:
        """Thinning takes a sort, so it waits until the new points outnumber the old."""
        self._points.append(points)
        n_thinned = len(self._points[0])
        n_new = sum(len(batch) for batch in self._points[1:])
        if n_new > max(n_thinned, _MOST_POINTS):
            self._thinned_points()

    def _thinned_points(self) -> np.ndarray:
        """Cut each sample down to its lowest ranks. It returns all the points, in the order of their samples.

        The lowest rank that a sample drops becomes its limit, so that later tests above it need not be stored at all.
        """
        if len(self._points) > 1:
            points = np.concatenate(self._points)
            by_sample_and_rank = np.lexsort((points["rank"], points["sample"]))
            points = points[by_sample_and_rank]
            samples = points["sample"]
            place_in_sample = np.arange(points.size) - np.searchsorted(samples, samples)

            sample_size = self._most_points or points_a_trait(len(self.traits))
            first_dropped = points[place_in_sample == sample_size]
            self._highest_ranks[first_dropped["sample"]] = first_dropped["rank"]
            self._points = [points[place_in_sample < sample_size]]
        return self._points[0]

    def stored(self) -> dict[str, np.ndarray]:
        """The tally as arrays, for `add_stored`. Its names are JSON text, and its empty cells are left out."""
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
        """Add what another tally's `stored` gave.

        The other tally numbered its traits and chromosomes in its own order, so each is looked up here by name.
        """
        labels = json.loads(arrays["labels"].tobytes())
        trait_numbers = self.numbers_of(labels["traits"])
        n_stored_statuses = arrays["statuses"].shape[1]
        self.statuses[trait_numbers, :n_stored_statuses] += arrays["statuses"]
        self.uneven_calls[trait_numbers] += arrays["uneven_calls"]
        self.uneven_examples = labels["uneven"] | self.uneven_examples

        # The histograms. A stored cell is a place in the other tally's flattened array of traits x cells.
        stored_trait, cell = np.divmod(arrays["cells"], _CELLS)
        cells = trait_numbers[stored_trait] * _CELLS + cell
        self._add_cells(cells, arrays["counts"], arrays["strengths"])

        # The samples. The points keep their ranks, so the lowest of both tallies together survive.
        points = arrays["points"].copy()
        stored_trait, is_strong = np.divmod(points["sample"], 2)
        points["sample"] = 2 * trait_numbers[stored_trait] + is_strong
        chromosome_numbers = self._chromosome_numbers(labels["chromosomes"])
        points["chromosome"] = chromosome_numbers[points["chromosome"]]
        could_be_kept = points["rank"] < self._highest_ranks[points["sample"]]
        self._add_points(points[could_be_kept])

    def histogram(self, trait: str) -> pd.DataFrame:
        """A row for each cell that has tests, as `plots.qq` and `plots.inflation` take them.

        It has their mean strength, the least frequency of their band, and their number as its weight.
        """
        number = self.traits[trait]
        cells = np.flatnonzero(self._counts[number])
        band_edges = np.array([*FREQUENCY_EDGES, np.nan])
        columns = {
            "neg_log_10_p_value": self._strengths[number, cells].astype(float),
            "effect_allele_frequency": band_edges[cells // _BINS],
            "weight": self._counts[number, cells].astype(float),
        }
        return pd.DataFrame(columns)

    def sample(self, trait: str) -> pd.DataFrame:
        """The trait's weak and strong samples together, as `plots.manhattan` takes them."""
        points = self._thinned_points()
        weak_sample = 2 * self.traits[trait]
        start, stop = np.searchsorted(points["sample"], [weak_sample, weak_sample + 2])
        points = points[start:stop]
        chromosome_names = np.array(list(self._chromosomes), dtype=object)
        columns = {
            "chromosome": chromosome_names[points["chromosome"]],
            "base_pair_location": points["position"],
            "neg_log_10_p_value": points["strength"].astype(float),
        }
        return pd.DataFrame(columns)


def _numbered(names: Iterable[str], numbers: dict[str, int]) -> list[int]:
    """Each name's entry in `numbers`, to which a new name is added with the next number."""
    return [numbers.setdefault(name, len(numbers)) for name in names]


def _with_zero_rows(array: np.ndarray, count: int) -> np.ndarray:
    zeros = np.zeros((count, *array.shape[1:]), array.dtype)
    return np.concatenate([array, zeros])


def _frequency_bands(frequencies: np.ndarray) -> np.ndarray:
    """The band of minor allele frequency of each of these effect allele frequencies. NaN has the last."""
    minor = np.maximum(np.minimum(frequencies, 1 - frequencies), 0)
    bands = np.digitize(minor, FREQUENCY_EDGES[1:])
    return np.where(np.isnan(minor), _BANDS - 1, bands)


def _bins(p_values: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Each test's bin, from 0 for p = 1 up. The last bin takes all that are stronger still.

    Large p-values have bins of equal width in p, which resolve the median for the inflation factor. Small ones have
    bins of equal width in log(-log10 p), which reach far into the tail for the QQ plot.
    """
    bins_per_unit = _LINEAR_BINS / (1 - _LEAST_LINEAR)
    linear = (1 - p_values) * bins_per_unit

    least_geometric = -np.log10(_LEAST_LINEAR)
    log_ratio = np.log(np.maximum(strengths, least_geometric) / least_geometric)
    geometric = _LINEAR_BINS + log_ratio / _STEP

    bins = np.where(strengths < least_geometric, linear, geometric)
    return bins.clip(0, _BINS - 1).astype(np.int32)


def _uniform(positions: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """Pseudo-random numbers from 0 to 1. They are hashes, so they do not depend on the order of the tests."""
    keys = positions + (traits.astype(np.int64) << _POSITION_BITS)
    top_bits = pd.util.hash_array(keys) >> np.uint64(64 - _MANTISSA_BITS)
    return top_bits * 2.0**-_MANTISSA_BITS
