"""A trait's people, grouped once by their covariates, so that a variant's non-carriers need not be visited.

A non-carrier's weight is minus its fit on the covariates. Within a neighbourhood the fits have a mean and a variance
that follow from its centre and covariance, and are taken to be normal. `kernels.variants.variant_terms` builds on that.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.variant_terms import Neighbourhoods, People, Summary, summarised_terms
from pyspacrt.models.regressors import LeastSquares, RowDesign
from pyspacrt.tails.approximate.sum_block import in_blocks

_LEAST_COUNT, _FOR_EACH_COVARIATE = 64, 4
"""Sixty-four are enough for a few ancestry groups, and each rare batch needs some of its own."""
_LEAST_PEOPLE = 2000
"""Listing fewer people than this is as quick as building and using their neighbourhoods."""
_MOST_CARRIERS = 0.08
"""From this share of the people on, listing the carriers costs more than a pass over everyone."""
_SAMPLE_EACH, _ROUNDS = 64, 3
"""k-means needs to be only rough, since each variant estimates its own error."""
_ROWS_AT_ONCE = 4096
_building = threading.Lock()
_shared_labels: "weakref.WeakKeyDictionary[RowDesign, dict[bytes, np.ndarray]]" = weakref.WeakKeyDictionary()
"""Traits in which the same samples all have one weight have the same neighbourhoods."""


class Crowd:
    """A model's people. `cumulants` gives the second, third and fourth of each one's term, for a genotype of 1."""

    def __init__(self, projector: Projector, cumulants: Callable[[], np.ndarray], factor: np.ndarray | float = 1.0):
        self._projector = projector
        self._cumulants = cumulants
        self._factor = factor

    def _weighted_cumulants(self) -> np.ndarray:
        factor = np.full(self._projector.samples.size, self._factor)
        with np.errstate(invalid="ignore"):  # A huge mean's cumulants overflow.
            cumulants = self._cumulants() * factor * factor
            cumulants[1:] *= factor, factor * factor
        return cumulants

    @cached_property
    def _people(self) -> People:
        samples = self._projector.samples
        order = np.argsort(samples, kind="stable").astype(np.int32)
        rows_of_sample = np.bincount(samples, minlength=self._projector.n_file)
        ends = np.append(0, np.cumsum(rows_of_sample)).astype(np.int32)
        factor = np.full(samples.size, self._factor)
        information = self._weighted_cumulants()[0].copy()
        return People(ends, order, self._projector.regressors.arrays, factor, information)

    @cached_property
    def _groups(self) -> Neighbourhoods | None:
        projector = self._projector
        n, rank = projector.samples.size, projector.fit.rank
        # Each neighbourhood costs a variant rank^2 products, which should together be few beside a pass over everyone.
        if n < max(_LEAST_PEOPLE, _count(rank) * rank**2):
            return None
        if not np.isfinite(cumulants := self._weighted_cumulants()).all():
            return None
        basis = projector.basis()
        if not projector.has_equal_weights:
            return _neighbourhoods(basis, cumulants, _labels(basis, cumulants[0]))
        known, members = _shared_labels.setdefault(projector.design, {}), projector.group.members.tobytes()
        if members not in known:
            # From a basis of its own, so that the labels do not depend on which trait came first.
            plain = LeastSquares(projector.regressors, np.ones(n))
            known[members] = _labels(projector.regressors.matrix() @ plain.transform, np.ones(n))
        return _neighbourhoods(basis, cumulants, known[members])

    @property
    def people(self) -> People:
        with _building:
            return self._people

    @property
    def groups(self) -> Neighbourhoods | None:
        """None if there are too few people to gain by them."""
        with _building:
            return self._groups

    def summaries(
        self, variants: Variants, slopes: np.ndarray, tests: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Summary]]:
        """Runs of these variants, with their terms. Common variants are left out, and all without neighbourhoods."""
        n = self._projector.samples.size
        tests = tests[variants.carrier_counts(tests) <= _MOST_CARRIERS * self._projector.n_file]
        if not tests.size or (groups := self.groups) is None:
            return
        people = self.people
        most_rows = np.diff(people.ends).max() if n > self._projector.n else 1  # for one genotyped sample
        carrier_terms = np.minimum(variants.carrier_counts(tests) * most_rows, n)
        sizes = np.zeros(len(slopes), dtype=int)
        sizes[tests] = carrier_terms + 3 * groups.information.size
        for run in in_blocks(tests, sizes[tests]):
            carriers = variants.listed(run).arrays
            coefficients = self._projector.coefficients(slopes[run])
            yield run, summarised_terms(carriers, slopes[run], coefficients, people, groups, sizes[run].sum())


def _count(rank: int) -> int:
    return max(_LEAST_COUNT, _FOR_EACH_COVARIATE * rank)


def _labels(basis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each person's neighbourhood, from 0 up."""
    points = np.multiply(basis, np.sqrt(variance.sum()), dtype=np.float32)
    nearest = _nearest(points, _centres(points, variance, _count(basis.shape[1])))
    is_used = np.bincount(nearest, variance, _count(basis.shape[1])) > 0
    return np.where(is_used, np.cumsum(is_used) - 1, 0)[nearest].astype(np.int32)


def _neighbourhoods(basis: np.ndarray, cumulants: np.ndarray, label: np.ndarray) -> Neighbourhoods:
    """`basis` is people x rank, and `cumulants` has the second, third and fourth of each person's term in its rows."""
    order = np.argsort(label.astype(np.uint16), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(label))[:-1])
    # The errors are measured along each covariate, and towards people spread over all the neighbourhoods.
    some_members = [rows[0] for rows in members[:: 1 + _count(basis.shape[1]) // 20]]
    spread_out = basis[some_members] * np.sqrt(cumulants[0].sum())
    probes = np.concatenate([np.eye(basis.shape[1]), spread_out]).T
    parts = [_described(basis.take(rows, axis=0), cumulants.take(rows, axis=1), probes) for rows in members]
    departures = np.sum([part.departures for part in parts], axis=0)
    scales = np.sum([part.departure_scales for part in parts], axis=0)
    return Neighbourhoods(
        label=label,
        information=np.array([part.information for part in parts]),
        centres=np.array([part.centre for part in parts]),
        scatters=np.array([part.scatter for part in parts]),
        typical=np.array([rows[part.typical] for rows, part in zip(members, parts, strict=True)]),
        unlikeness=np.array([part.unlikeness for part in parts]),
        departures=np.abs(departures / (scales + 1e-300)).max(axis=1),
    )


def _centres(points: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """k-means++ on a sample that favours people of high leverage, whose fits are the largest."""
    rng = np.random.default_rng(0)
    leverage = variance * np.einsum("ij,ij->i", points, points)
    sample = points[rng.choice(len(points), _SAMPLE_EACH * count, p=leverage / leverage.sum())]
    distances = np.full(len(sample), np.inf)
    squares = np.einsum("ij,ij->i", sample, sample)
    centres = [sample[0]]
    while len(centres) < count:
        newest = centres[-1]
        to_newest = squares - sample @ (2 * newest) + newest @ newest
        distances = np.clip(to_newest, 0, distances)
        # The next centre is drawn in proportion to the squared distance from the nearest one so far.
        draw = rng.random() * 0.999999 * distances.sum()
        centres.append(sample[np.searchsorted(np.cumsum(distances), draw)])
    found = np.array(centres)
    for _ in range(_ROUNDS):
        belongs = (_nearest(sample, found) == np.arange(count)[:, None]).astype(np.float32)
        sizes = belongs.sum(axis=1, keepdims=True)
        found = np.where(sizes > 0, belongs @ sample / np.maximum(sizes, 1), found).astype(np.float32)
    return found


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    half_squares = np.einsum("ij,ij->i", centres, centres) / 2
    stretches = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
    return np.concatenate([(stretch @ centres.T - half_squares).argmax(axis=1) for stretch in stretches])


class _Described(NamedTuple):
    """One neighbourhood's part of `Neighbourhoods`."""

    information: float
    centre: np.ndarray
    scatter: np.ndarray
    typical: int
    """A place among its own people."""
    unlikeness: np.ndarray
    departures: np.ndarray
    """2 x probes: what its fits add to the third and fourth cumulants, beyond what normal fits would."""
    departure_scales: np.ndarray
    """What a skew, and an excess kurtosis, of 1 would add."""


def _described(basis: np.ndarray, cumulants: np.ndarray, probes: np.ndarray) -> _Described:
    variance = cumulants[0]
    total = variance.sum()
    centre = variance @ basis / total
    offsets = basis - centre
    scatter = (offsets.T * variance) @ offsets
    typical, unlikeness = _typical_law(cumulants)
    departures, scales = _departures(offsets, cumulants, probes)
    return _Described(total, centre, scatter, typical, unlikeness, departures, scales)


def _typical_law(cumulants: np.ndarray) -> tuple[int, np.ndarray]:
    """The person whose law has most nearly the shape of the group's, and the group's `unlikeness`."""
    variance = cumulants[0]
    total = variance.sum()
    # A law's shape is its third and fourth cumulants over its second.
    shapes = cumulants[1:] / np.where(variance > 0, variance, np.inf)
    group_shape = cumulants[1:].sum(axis=1, keepdims=True) / total
    third_gaps, fourth_gaps = shapes - group_shape
    distances = np.where(variance > 0, third_gaps**2 + np.abs(fourth_gaps), np.inf)
    typical = int(np.argmin(distances))
    third_spread = np.sqrt(variance @ third_gaps**2 / total)
    return typical, np.array([abs(third_gaps[typical]), abs(fourth_gaps[typical]), third_spread])


def _departures(offsets: np.ndarray, cumulants: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of `_Described`, from the people's offsets from their centre."""
    total = cumulants[0].sum()
    # Single precision is enough to measure errors, in units that keep it in range.
    unit = np.sqrt(total)
    fits = np.multiply(offsets, unit, dtype=np.float32) @ probes.astype(np.float32)
    powers_of_unit = unit ** np.arange(3)[:, None]
    seconds, thirds, fourths = (cumulants / total / powers_of_unit).astype(np.float32)
    squares = fits * fits
    spread = np.sqrt(seconds @ squares).astype(float)
    third = thirds @ np.multiply(fits, squares, out=fits)
    fourth_if_normal = 3 * fourths.sum() * spread**4
    fourth = fourths @ np.square(squares, out=squares) - fourth_if_normal
    return np.array([third, fourth]), np.array([spread**3 / unit, spread**4 / total])
