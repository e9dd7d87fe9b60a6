"""A trait's samples, clustered once by their covariates, so that a variant's non-carriers need not be visited.

A sample's weight in the score is its genotype less its *fit*, the fitted value of the genotype's regression on the
covariates. So a non-carrier's weight is minus its fit, q' slopes. Here q is its row of Q, the covariates' orthonormal
basis in `projector`, and `slopes` are the variant's coefficients on Q. A *row* is one observation of the trait, and a
sample may have several.

The rows are clustered by k-means (with the k-means++ start of Arthur and Vassilvitskii 2007) into *neighbourhoods*.
Within one that has the centre c and the covariance C, a variant's fits have

    the mean c' slopes,    and the variance slopes' C slopes,

and are taken to be normal. `kernels.variants.variant_terms` builds a variant's terms on that. This module also measures
how far the assumption is off, so that each variant can estimate its error. See "Approximations in a scan" in
docs/tails.md.

`cumulants` is always 3 x rows: k2, k3 and k4, the cumulants of each row's term in the score if its adjusted genotype
is 1. k2 is also called the row's information, and weights all means.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.variant_terms import Neighbourhoods, Summary, TraitRows, summarised_terms
from pyspacrt.models.regressors import LeastSquares, RowDesign
from pyspacrt.tails.approximate.sum_block import in_blocks

_LEAST_COUNT = 64
"""So many neighbourhoods are enough for a few ancestry groups."""
_FOR_EACH_COVARIATE = 4
"""There are at least so many for each covariate, since each rare level of a factor, such as batch, needs its own."""
_LEAST_ROWS = 2000
"""Listing fewer rows than this is as quick as building and using their neighbourhoods."""
_MOST_CARRIERS = 0.08
"""From this share of the samples on, listing the carriers costs more than a pass over all."""
_TERMS_A_NEIGHBOURHOOD = 3
"""The nodes of the Gauss-Hermite quadrature that stands for a neighbourhood's normal fits."""
_SAMPLED_A_CENTRE = 64
"""k-means takes a sample of so many rows for each centre."""
_ROUNDS = 3
"""k-means takes this many rounds. It needs to be only rough, since each variant estimates its own error."""
_JUST_UNDER_ONE = 0.999999
"""This factor keeps a draw from a cumulative sum below its end, despite rounding."""
_PROBED_ROWS = 20
"""At most so many rows, from different neighbourhoods, give directions in which the fits' normality is checked."""
_ROWS_AT_ONCE = 4096
_building = threading.Lock()
"""Held while the cached neighbourhoods are built, so that threads do not build them twice."""
_shared_labels: "weakref.WeakKeyDictionary[RowDesign, dict[bytes, np.ndarray]]" = weakref.WeakKeyDictionary()
"""By design, and then by samples. Traits in which the same samples all have one weight have the same neighbourhoods."""


class NonCarriers:
    """Summarises any variant's non-carriers under one model. The neighbourhoods are built when first needed.

    A row's term is its adjusted genotype, times its `factor`, times a variable whose second, third and fourth cumulants
    `cumulants` returns.
    """

    def __init__(self, projector: Projector, cumulants: Callable[[], np.ndarray], factor: np.ndarray | float = 1.0):
        self._projector = projector
        self._cumulants = cumulants
        self._factor = factor

    def summaries(
        self, variants: Variants, slopes: np.ndarray, tests: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Summary]]:
        """Yield some of `tests` at a time, with the terms of their scores: the carriers' and the neighbourhoods'.

        `tests` are indices into `variants`, and `slopes` has a row for each of `variants`.
        Common variants are left out, and so are all if the model has no neighbourhoods.
        """
        projector = self._projector
        is_rare = variants.carrier_counts(tests) <= _MOST_CARRIERS * projector.n_file
        tests = tests[is_rare]
        if not tests.size:
            return
        with _building:
            groups = self._groups
            if groups is None:
                return
            trait_rows = self._trait_rows

        # An upper bound on each test's number of terms: one for each row of a carrier, and the neighbourhoods'.
        n = projector.samples.size
        has_repeated_rows = n > projector.n
        most_rows_a_sample = np.diff(trait_rows.ends).max() if has_repeated_rows else 1
        carrier_terms = np.minimum(variants.carrier_counts(tests) * most_rows_a_sample, n)
        sizes = np.zeros(len(slopes), dtype=int)
        sizes[tests] = carrier_terms + _TERMS_A_NEIGHBOURHOOD * groups.information.size

        for run in in_blocks(tests, sizes[tests]):
            carriers = variants.listed(run).arrays
            coefficients = projector.coefficients(slopes[run])
            yield run, summarised_terms(carriers, slopes[run], coefficients, trait_rows, groups, sizes[run].sum())

    def _term_cumulants(self) -> np.ndarray:
        """The module's `cumulants`: the k-th is the variable's, times factor^k."""
        factor = np.full(self._projector.samples.size, self._factor)
        with np.errstate(invalid="ignore"):  # A huge mean's cumulants overflow.
            cumulants = self._cumulants() * factor * factor
            cumulants[1] *= factor
            cumulants[2] *= factor * factor
        return cumulants

    @cached_property
    def _trait_rows(self) -> TraitRows:
        """The trait's rows, indexed by genotyped sample, so that the kernel can find a carrier's."""
        projector = self._projector
        samples = projector.samples
        rows_a_sample = np.bincount(samples, minlength=projector.n_file)
        return TraitRows(
            ends=np.append(0, np.cumsum(rows_a_sample)).astype(np.int32),
            order=np.argsort(samples, kind="stable").astype(np.int32),
            design=projector.regressors.arrays,
            factor=np.full(samples.size, self._factor),
            information=self._term_cumulants()[0].copy(),
        )

    @cached_property
    def _groups(self) -> Neighbourhoods | None:
        """The neighbourhoods. None if there are too few rows to gain by them, or if a cumulant is not finite."""
        projector = self._projector
        n = projector.samples.size
        rank = projector.fit.rank
        # Each neighbourhood costs a variant rank^2 products, which should together be few beside a pass over all rows.
        if n < max(_LEAST_ROWS, _count(rank) * rank**2):
            return None
        cumulants = self._term_cumulants()
        if not np.isfinite(cumulants).all():
            return None
        basis = projector.basis()
        labels = _unweighted_labels(projector) if projector.has_equal_weights else _labels(basis, cumulants[0])
        return _neighbourhoods(basis, cumulants, labels)


def _count(rank: int) -> int:
    """How many neighbourhoods are sought for covariates of this rank."""
    return max(_LEAST_COUNT, _FOR_EACH_COVARIATE * rank)


def _unweighted_labels(projector: Projector) -> np.ndarray:
    """The `_labels` of a trait with equal weights, which all such traits of the same design and samples share."""
    by_members = _shared_labels.setdefault(projector.design, {})
    members = projector.group.members.tobytes()
    if members not in by_members:
        # From a basis of its own, so that the labels do not depend on which trait came first.
        n = projector.samples.size
        unweighted = LeastSquares(projector.regressors, np.ones(n))
        basis = projector.regressors.matrix() @ unweighted.transform
        by_members[members] = _labels(basis, np.ones(n))
    return by_members[members]


def _labels(basis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each row's neighbourhood, numbered from 0. `basis` is rows x rank, and `variance` has the rows' information."""
    count = _count(basis.shape[1])
    # On this scale each coordinate has the weighted mean square 1.
    points = np.multiply(basis, np.sqrt(variance.sum()), dtype=np.float32)
    nearest = _nearest(points, _centres(points, variance, count))
    # A cluster without information is dropped, and any rows of it join the first.
    is_used = np.bincount(nearest, variance, count) > 0
    renumbered = np.where(is_used, np.cumsum(is_used) - 1, 0)
    return renumbered[nearest].astype(np.int32)


def _centres(points: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """`count` centres by k-means, on a sample that favours the rows of high leverage, whose fits are the largest."""
    rng = np.random.default_rng(0)
    leverage = variance * np.einsum("ij,ij->i", points, points)
    chosen = rng.choice(len(points), _SAMPLED_A_CENTRE * count, p=leverage / leverage.sum())
    sample = points[chosen]
    centres = _starting_centres(sample, count, rng)
    for _ in range(_ROUNDS):
        # Each centre moves to the mean of the points that are nearest to it, if there are any.
        nearest = _nearest(sample, centres)
        belongs = (nearest == np.arange(count)[:, None]).astype(np.float32)
        sizes = belongs.sum(axis=1, keepdims=True)
        means = belongs @ sample / np.maximum(sizes, 1)
        centres = np.where(sizes > 0, means, centres).astype(np.float32)
    return centres


def _starting_centres(sample: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++: each next centre is a point, drawn in proportion to its squared distance from the nearest so far."""
    squared_distances = np.full(len(sample), np.inf)
    squared_lengths = np.einsum("ij,ij->i", sample, sample)
    centres = [sample[0]]
    while len(centres) < count:
        newest = centres[-1]
        to_newest = squared_lengths - sample @ (2 * newest) + newest @ newest
        squared_distances = np.clip(to_newest, 0, squared_distances)
        draw = rng.random() * _JUST_UNDER_ONE * squared_distances.sum()
        drawn = np.searchsorted(np.cumsum(squared_distances), draw)
        centres.append(sample[drawn])
    return np.array(centres)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The place of each point's nearest centre. Both arrays have a column for each coordinate.

    For a point x, that is the centre c with the largest x' c - |c|^2 / 2.
    """
    half_squares = np.einsum("ij,ij->i", centres, centres) / 2
    nearest = []
    for first in range(0, len(points), _ROWS_AT_ONCE):
        closeness = points[first : first + _ROWS_AT_ONCE] @ centres.T - half_squares
        nearest.append(closeness.argmax(axis=1))
    return np.concatenate(nearest)


def _neighbourhoods(basis: np.ndarray, cumulants: np.ndarray, label: np.ndarray) -> Neighbourhoods:
    """Describe the neighbourhoods into which `label` divides the rows of `basis`."""
    order = np.argsort(label.astype(np.uint16), kind="stable")
    ends = np.cumsum(np.bincount(label))
    members = np.split(order, ends[:-1])
    probes = _probes(basis, cumulants, members)
    parts = [_described(basis.take(rows, axis=0), cumulants.take(rows, axis=1), probes) for rows in members]

    # The ratios are the fits' skewness times k3 / k2, and their excess kurtosis times k4 / k2, where those factors are
    # constant. They are pooled over the neighbourhoods, and the worst probe's are kept.
    departures = np.sum([part.departures for part in parts], axis=0)
    scales = np.sum([part.departure_scales for part in parts], axis=0)
    by_probe = np.abs(departures / (scales + 1e-300))
    return Neighbourhoods(
        label=label,
        information=np.array([part.information for part in parts]),
        centres=np.array([part.centre for part in parts]),
        scatters=np.array([part.scatter for part in parts]),
        typical=np.array([rows[part.typical] for rows, part in zip(members, parts, strict=True)]),
        shape_errors=np.array([part.shape_errors for part in parts]),
        departures=by_probe.max(axis=1),
    )


def _probes(basis: np.ndarray, cumulants: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Rank x probes: trial slopes, whose fits show how far a variant's could be from normal within a neighbourhood.

    They lie along each axis of the basis, and towards rows that are spread over all the neighbourhoods. `members` has
    each neighbourhood's rows.
    """
    rank = basis.shape[1]
    stride = 1 + _count(rank) // _PROBED_ROWS
    first_rows = [rows[0] for rows in members[::stride]]
    towards_rows = basis[first_rows] * np.sqrt(cumulants[0].sum())
    return np.concatenate([np.eye(rank), towards_rows]).T


class _Described(NamedTuple):
    """One neighbourhood's part of `Neighbourhoods`."""

    information: float
    centre: np.ndarray
    scatter: np.ndarray
    typical: int
    """The index, among its own rows, of the one whose distribution stands for all of theirs."""
    shape_errors: np.ndarray
    """As `_typical_row` returns them."""
    departures: np.ndarray
    """2 x probes: what its fits add to a sum's third and fourth cumulants, beyond what normal fits would."""
    departure_scales: np.ndarray
    """2 x probes: what a skewness, and an excess kurtosis, of 1 would add if k3 and k4 were equal to k2."""


def _described(basis: np.ndarray, cumulants: np.ndarray, probes: np.ndarray) -> _Described:
    """The moments of the neighbourhood that has just these rows of the basis.

    With q a row and v its information, the centre is c = sum v q / sum v, and the scatter is sum v (q - c) (q - c)'.
    """
    variance = cumulants[0]
    total = variance.sum()
    centre = variance @ basis / total
    offsets = basis - centre
    scatter = (offsets.T * variance) @ offsets
    typical, shape_errors = _typical_row(cumulants)
    departures, scales = _departures(offsets, cumulants, probes)
    return _Described(total, centre, scatter, typical, shape_errors, departures, scales)


def _typical_row(cumulants: np.ndarray) -> tuple[int, np.ndarray]:
    """The row whose distribution has most nearly the shape of the whole group's, and the group's `shape_errors`.

    A shape is here the pair k3 / k2 and k4 / k2. The three errors are that row's distance from the group in each of
    these ratios, and the standard deviation of k3 / k2 within the group.
    """
    variance = cumulants[0]
    higher_cumulants = cumulants[1:]
    total = variance.sum()
    shapes = higher_cumulants / np.where(variance > 0, variance, np.inf)
    group_shape = higher_cumulants.sum(axis=1, keepdims=True) / total
    third_gaps, fourth_gaps = shapes - group_shape

    distances = np.where(variance > 0, third_gaps**2 + np.abs(fourth_gaps), np.inf)
    typical = int(np.argmin(distances))
    third_ratio_sd = np.sqrt(variance @ third_gaps**2 / total)
    shape_errors = np.array([abs(third_gaps[typical]), abs(fourth_gaps[typical]), third_ratio_sd])
    return typical, shape_errors


def _departures(offsets: np.ndarray, cumulants: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of `_Described`, from the rows' offsets from their centre.

    With f a probe's centred fits, sd their weighted standard deviation and k the cumulants, the departures are
    sum k3 f^3 and sum k4 (f^4 - 3 sd^4). Their scales are sd^3 and sd^4, each times sum k2.
    """
    total = cumulants[0].sum()
    # Single precision is enough to measure errors, in units that keep it in range: the fits are multiplied by `unit`,
    # and the k-th cumulants are divided by unit^k. So `sd` below is `unit` times the sd of f.
    unit = np.sqrt(total)
    fits = np.multiply(offsets, unit, dtype=np.float32) @ probes.astype(np.float32)
    powers_of_unit = unit ** np.arange(len(cumulants))[:, None]
    seconds, thirds, fourths = (cumulants / total / powers_of_unit).astype(np.float32)

    # The higher powers overwrite the lower ones.
    squares = fits * fits
    sd = np.sqrt(seconds @ squares).astype(float)
    cubes = np.multiply(fits, squares, out=fits)
    fourth_powers = np.square(squares, out=squares)
    third = thirds @ cubes
    fourth_if_normal = 3 * fourths.sum() * sd**4
    fourth = fourths @ fourth_powers - fourth_if_normal

    departures = np.array([third, fourth])
    scales = np.array([sd**3 / unit, sd**4 / total])
    return departures, scales
