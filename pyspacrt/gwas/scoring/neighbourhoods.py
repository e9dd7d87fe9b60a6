"""A trait's people, grouped once by their covariates, so that a variant's non-carriers need not be visited.

A non-carrier's weight is minus its fit on the covariates. Within a neighbourhood the fits have a mean and a variance
that follow from its centre and covariance, and are taken to be normal. `kernels.variants.variant_terms` builds on that.
"""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from pyspacrt.gwas.scoring.equal_variance import EvenProjector
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.variant_terms import Neighbourhoods, People, Summary, summarised_terms
from pyspacrt.tails.approximate.sum_block import in_blocks

_LEAST_COUNT, _FOR_EACH_COVARIATE = 64, 4
"""Sixty-four are enough for a few ancestry groups, and each rare batch needs some of its own."""
_LEAST_PEOPLE = 2000
"""Listing fewer people than this is as quick as building and using their neighbourhoods."""
_SAMPLE_EACH, _ROUNDS = 64, 3
"""k-means needs to be only rough, since each variant estimates its own error."""
_ROWS_AT_ONCE = 4096
_building = threading.Lock()


class Crowd:
    """A model's people. `cumulants` gives the second, third and fourth of each one's term, for a genotype of 1."""

    def __init__(self, projector: Projector, cumulants: Callable[[], np.ndarray], factor: np.ndarray | float = 1.0):
        self._projector, self._cumulants, self._factor = projector, cumulants, factor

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
        ends = np.append(0, np.cumsum(np.bincount(samples, minlength=self._projector.n_file))).astype(np.int32)
        factor = np.full(samples.size, self._factor)
        return People(ends, order, self._projector.basis_by_person, factor, self._weighted_cumulants()[0].copy())

    @cached_property
    def _groups(self) -> Neighbourhoods | None:
        basis, cumulants = self._people.basis, self._weighted_cumulants()
        if len(basis) < max(_LEAST_PEOPLE, _count(basis) * basis.shape[1]) or not np.isfinite(cumulants).all():
            return None
        if not isinstance(self._projector, EvenProjector):
            return _neighbourhoods(basis, cumulants, _labels(basis, cumulants[0]))
        common = self._projector.common
        if common.neighbourhood_labels is None:
            common.neighbourhood_labels = _labels(basis, np.ones(len(basis)))
        return _neighbourhoods(basis, cumulants, common.neighbourhood_labels)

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
        """Runs of these variants, with their terms. Without neighbourhoods there are none."""
        if not tests.size or (groups := self.groups) is None:
            return
        people, n = self.people, self._projector.samples.size
        most_rows = np.diff(people.ends).max() if n > self._projector.n else 1
        sizes = np.zeros(len(slopes), dtype=int)
        sizes[tests] = np.minimum(variants.carrier_counts(tests) * most_rows, n) + 3 * groups.information.size
        for run in in_blocks(tests, sizes[tests]):
            coefficients = self._projector.coefficients(slopes[run])
            yield run, summarised_terms(variants.listed(run).arrays, coefficients, people, groups, sizes[run].sum())

    @cached_property
    def stand_ins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Made-up people with each neighbourhood's mean and covariance: their basis, rows and numbers of copies."""
        assert (groups := self.groups) is not None
        rank = groups.centres.shape[1]
        variances, axes = np.linalg.eigh(groups.scatters / groups.information[:, None, None])
        steps = axes.transpose(0, 2, 1) * np.sqrt(rank * np.maximum(variances, 0))[:, :, None]
        points = groups.centres[:, None] + np.concatenate([steps, -steps], axis=1)
        copies = groups.information / self.people.information[groups.typical] / (2 * rank)
        return points.reshape(-1, rank), np.repeat(groups.typical, 2 * rank), np.repeat(copies, 2 * rank)

    def error_of_stand_ins(self, coefficients: np.ndarray) -> float:
        """In standard errors, of any estimate in a fit that moves the linear predictor by these coefficients.

        The stand-ins' scores are right to first order in that move. In the next, they lack the laws' variety.
        """
        assert (groups := self.groups) is not None
        shifts = (self.stand_ins[0] @ coefficients).reshape(groups.information.size, -1)
        squares = np.mean(shifts**2, axis=1)
        spreads = shifts.std(axis=1)
        variety = (groups.unlikeness[:, 0] + groups.unlikeness[:, 2]) * squares + spreads**2 * np.sqrt(squares)
        return float(np.sqrt(groups.information @ variety**2)) / 2


def _count(basis: np.ndarray) -> int:
    return max(_LEAST_COUNT, _FOR_EACH_COVARIATE * basis.shape[1])


def _labels(basis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each person's neighbourhood, from 0 up."""
    points = np.multiply(basis, np.sqrt(variance.sum()), dtype=np.float32)
    nearest = _nearest(points, _centres(points, variance, _count(basis)))
    is_used = np.bincount(nearest, variance, _count(basis)) > 0
    return np.where(is_used, np.cumsum(is_used) - 1, 0)[nearest].astype(np.int32)


def _neighbourhoods(basis: np.ndarray, cumulants: np.ndarray, label: np.ndarray) -> Neighbourhoods:
    """`basis` is people x rank, and `cumulants` has the second, third and fourth of each person's term in its rows."""
    order = np.argsort(label.astype(np.uint16), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(label))[:-1])
    # The errors are measured along each covariate, and towards people spread over all the neighbourhoods.
    spread_out = basis[[rows[0] for rows in members[:: 1 + _count(basis) // 20]]] * np.sqrt(cumulants[0].sum())
    probes = np.concatenate([np.eye(basis.shape[1]), spread_out]).T
    parts = [_described(rows, basis.take(rows, axis=0), cumulants.take(rows, axis=1), probes) for rows in members]
    totals, centres, covariances, typical, unlikeness, departures = map(np.array, zip(*parts, strict=True))
    third, fourth, third_scale, fourth_scale = departures.sum(axis=0)
    worst = np.abs([third / (third_scale + 1e-300), fourth / (fourth_scale + 1e-300)]).max(axis=1)
    return Neighbourhoods(label, totals, centres, covariances, typical, unlikeness, worst)


def _centres(points: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """k-means++ on a sample that favours people of high leverage, whose fits are the largest."""
    rng = np.random.default_rng(0)
    leverage = variance * np.einsum("ij,ij->i", points, points)
    sample = points[rng.choice(len(points), _SAMPLE_EACH * count, p=leverage / leverage.sum())]
    distances = np.full(len(sample), np.inf)
    squares = np.einsum("ij,ij->i", sample, sample)
    centres = [sample[0]]
    while len(centres) < count:
        distances = np.clip(squares - sample @ (2 * centres[-1]) + centres[-1] @ centres[-1], 0, distances)
        centres.append(sample[np.searchsorted(np.cumsum(distances), rng.random() * 0.999999 * distances.sum())])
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


def _described(rows: np.ndarray, basis: np.ndarray, cumulants: np.ndarray, probes: np.ndarray) -> tuple:
    """One neighbourhood's part of each field of `Neighbourhoods`."""
    variance = cumulants[0]
    total = variance.sum()
    centre = variance @ basis / total
    offsets = basis - centre
    covariance = (offsets.T * variance) @ offsets / total
    # A law's shape is its third and fourth cumulants over its second.
    shapes = cumulants[1:] / np.where(variance > 0, variance, np.inf)
    gaps = shapes - cumulants[1:].sum(axis=1, keepdims=True) / total
    typical = np.argmin(np.where(variance > 0, gaps[0] ** 2 + np.abs(gaps[1]), np.inf))
    unlikeness = *np.abs(gaps[:, typical]), np.sqrt(variance @ gaps[0] ** 2 / total)
    # Single precision is enough to measure errors, in units that keep it in range.
    fits = np.multiply(offsets, np.sqrt(total), dtype=np.float32) @ probes.astype(np.float32)
    shares = (cumulants / total / np.sqrt(total) ** np.arange(3)[:, None]).astype(np.float32)
    squares = fits * fits
    spread = np.sqrt(shares[0] @ squares).astype(float)
    third = shares[1] @ np.multiply(fits, squares, out=fits)
    fourth = shares[2] @ np.square(squares, out=squares) - 3 * shares[2].sum() * spread**4
    departures = third, fourth, spread**3 / np.sqrt(total), spread**4 / total
    return total, centre, total * covariance, rows[typical], unlikeness, departures
