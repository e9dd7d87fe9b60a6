"""A block's variants, fitted on a cell type's covariates once, for all its genes.

With Q an orthonormal basis of the covariates, a centred genotype g has the fit f = Q Q' g and the residual r = g - f. A
gene's score is r'e, which is also g'e, since its residuals e are orthogonal to Q.

Every variant has some fit by chance, which spreads its carriers' weight over all the donors. That is no part of what a
permutation moves. So the *shape* of a variant is a = g - c f, in which c is the share of f'f that is beyond chance:
0 for most variants, and near 1 for one that ancestry or a batch explains.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.gwas.allele_filters import AlleleCounts, Filters
from pyspacrt.qtl.donors import Donors
from pyspacrt.qtl.permutation import Shapes
from pyspacrt.tails.result import STATUSES

OK, _FILTERED, _DEGENERATE = map(STATUSES.index, ("ok", "filtered", "degenerate"))
_CHANCE = 1e-3
"""A fit is beyond chance as far as it exceeds what this share of unrelated variants reach."""
_LEAST_SHARE = 1e-8
"""A variant that keeps less of its variance is explained by the covariates."""
_LEAST_VARIANCE = 1e-12
"""Less is the rounding error of a constant dosage's mean."""
_VALUES_AT_ONCE = 1 << 16
"""So many dosages and their intermediate arrays stay in the processor's cache."""


class Dosages(NamedTuple):
    """Variants x genotyped samples."""

    values: np.ndarray
    """In single precision, with NaN for a missing call."""
    is_haploid: np.ndarray | None
    """Where a call of 0 or 2 stands for one copy. None if that is nowhere."""

    def take(self, rows: slice) -> "Dosages":
        return Dosages(self.values[rows], None if self.is_haploid is None else self.is_haploid[rows])

    def centred(self, rows: slice | list[int], samples: np.ndarray) -> np.ndarray:
        """Some variants in these samples, less their means, with 0 for a missing call."""
        values = self.values[rows][:, samples].astype(float, order="C")
        is_missing = np.isnan(values)
        values[is_missing] = 0
        called = samples.size - np.count_nonzero(is_missing, axis=1)
        values -= (values.sum(axis=1) / np.maximum(called, 1))[:, None]
        values[is_missing] = 0
        return values

    def allele_counts(self, samples: np.ndarray) -> AlleleCounts:
        """Of every variant, in these samples."""
        values = self.values[:, samples]
        is_called = ~np.isnan(values)
        called = np.count_nonzero(is_called, axis=1)
        effect = values.sum(axis=1, dtype=float, where=is_called)
        if self.is_haploid is None:
            return AlleleCounts(called, effect, haploid=np.zeros(called.size))
        is_single = self.is_haploid[:, samples] & is_called
        effect -= values.sum(axis=1, dtype=float, where=is_single) / 2
        return AlleleCounts(called, effect, haploid=np.count_nonzero(is_single, axis=1))


@dataclass(frozen=True)
class AdjustedVariants:
    """Every array has a row for each variant."""

    adjusted: np.ndarray
    """r, as variants x donors."""
    squares: np.ndarray
    """r'r."""
    shapes: Shapes
    loadings: np.ndarray
    """Q'g, as variants x rank."""
    concentration: np.ndarray
    """c."""
    counts: AlleleCounts
    status: np.ndarray
    """Positions in STATUSES."""
    rotated: np.ndarray | None
    """With a GRM: r in the coordinates of `Spectrum`."""

    def window(self, rows: slice) -> "AdjustedVariants":
        """These rows, without a copy."""
        return AdjustedVariants(
            self.adjusted[rows],
            self.squares[rows],
            self.shapes.take(rows),
            self.loadings[rows],
            self.concentration[rows],
            AlleleCounts(*(array[rows] for array in self.counts)),
            self.status[rows],
            None if self.rotated is None else self.rotated[rows],
        )

    @property
    def scales(self) -> np.ndarray:
        """1 / |r| for a variant that is tested, and 0 for any other."""
        return np.where(self.status == OK, self.squares, np.inf) ** -0.5

    def given(self, lead: np.ndarray, lead_shape: np.ndarray) -> "AdjustedVariants":
        """With one more covariate, whose own r and shape these are. It must be orthogonal to all the earlier ones.

        `adjusted` stays, since residuals that are orthogonal to the lead give it the same scores.
        """
        slopes = self.adjusted @ lead / (lead @ lead)
        explained = slopes**2 * (lead @ lead)
        squares = self.squares - explained
        status = np.where((self.status == OK) & (squares <= _LEAST_SHARE * self.squares), _DEGENERATE, self.status)

        # A variant that is linked to the lead is then tested on the few donors in whom the two differ.
        linked = np.flatnonzero(explained > _share_by_chance(1, lead.size) * self.squares)
        shapes = Shapes(*map(np.copy, self.shapes))
        _put(shapes, linked, self.shapes.values[linked] - np.outer(slopes[linked], lead_shape))
        return replace(self, squares=squares, shapes=shapes, status=status)


def _share_by_chance(covariates: int, n: int) -> float:
    """The R^2 on so many covariates that unrelated variants exceed with the chance _CHANCE. It has a beta law."""
    if covariates == 0:
        return 1.0
    return float(special.betaincinv(covariates / 2, (n - 1 - covariates) / 2, 1 - _CHANCE))


def _put(shapes: Shapes, rows: slice | np.ndarray, values: np.ndarray) -> None:
    for array, part in zip(shapes, Shapes.of(values), strict=True):
        array[rows] = part


def adjust(dosages: Dosages, donors: Donors, filters: Filters) -> AdjustedVariants:
    """Fit each variant on these donors' covariates. A missing call gets the variant's mean.

    For a few variants at a time, it finds Q'g, r = g - Q Q'g, and the shape a = g - c f. With R^2 the limit of chance,
    a fit of f'f = r'r R^2 / (1 - R^2) is expected at most, and c is 1 less that over f'f, or 0. Then each variant gets
    its allele counts and its status.
    """
    count, n = len(dosages.values), donors.samples.size
    basis = donors.basis
    by_chance = _share_by_chance(basis.shape[1] - 1, n)
    adjusted = np.empty((count, n))
    shapes = Shapes(*np.empty((2, count, n), np.float32), *np.empty((3, count)))
    total_squares, concentration = np.empty((2, count))
    loadings = np.empty((count, basis.shape[1]))

    step = max(_VALUES_AT_ONCE // n, 1)
    for rows in (slice(start, start + step) for start in range(0, count, step)):
        centred = dosages.centred(rows, donors.samples)
        slopes = centred @ basis
        fitted = slopes @ basis.T
        np.subtract(centred, fitted, out=adjusted[rows])
        total_squares[rows] = np.einsum("vi,vi->v", centred, centred)

        # As a share of what the covariates leave, so that a variant which they explain wholly has c = 1.
        explained = np.einsum("vk,vk->v", slopes, slopes)
        expected = (total_squares[rows] - explained) * by_chance / max(1 - by_chance, _LEAST_SHARE)
        share = np.clip(1 - expected / np.maximum(explained, _LEAST_VARIANCE), 0, 1)
        loadings[rows], concentration[rows] = slopes, share
        concentrated = np.flatnonzero(share)
        centred[concentrated] -= share[concentrated, None] * fitted[concentrated]
        _put(shapes, rows, centred)

    squares = np.einsum("vi,vi->v", adjusted, adjusted)
    counts = dosages.allele_counts(donors.samples)
    varies = squares > _LEAST_SHARE * total_squares + _LEAST_VARIANCE * n
    status = np.where(counts.passes(filters, n), np.where(varies, OK, _DEGENERATE), _FILTERED).astype(np.int8)
    rotated = None if donors.spectrum is None else adjusted @ donors.spectrum.vectors
    return AdjustedVariants(adjusted, squares, shapes, loadings, concentration, counts, status, rotated)
