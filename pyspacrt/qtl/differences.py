"""Whether a variant's effect differs between cell types, with the donor as the unit.

In cell type t, donor i has the working residual u = e / w, with the precision P = w / phi, where phi = e'e / sum w. Its
*contrast* is

    c = P (u - the donor's mean of u over its cell types, weighted by P).

A fold change that the cell types share cancels in c, and so does all else that is the donor's own. So c is a trait like
any other, with one value a donor, and a variant that is associated with it acts otherwise in t than in the rest.

The cancelling is exact only if every cell type fits the covariates alike. So the gene's signals first get one common
effect, which joins each null model's offset, and only what it leaves has to cancel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyspacrt.qtl.donors import Donors
from pyspacrt.qtl.null_model import GeneNull, fit_gene

_MOST_STEPS = 6
_LONGEST_STEP = 1.0
_SETTLED = 0.02
"""These two are log fold changes. What is left of the common effect cancels in the contrast."""


class Measured(NamedTuple):
    """One gene in one cell type."""

    y: np.ndarray
    donors: Donors
    null: GeneNull
    """Without any variant."""
    leads: np.ndarray
    """Signals x donors: the centred genotypes of the gene's signals."""


class Contrast(NamedTuple):
    """Of one cell type. The arrays have an entry for each of its donors."""

    residuals: np.ndarray
    """c, adjusted for the covariates."""
    variances: np.ndarray


def _precisions(null: GeneNull) -> np.ndarray:
    return null.information * null.information.sum() / (null.residuals @ null.residuals)


def _working_residuals(null: GeneNull) -> np.ndarray:
    return np.divide(null.residuals, null.information, out=np.zeros(null.residuals.size), where=null.information > 0)


def _given_common_effects(measured: Sequence[Measured], family: str) -> list[GeneNull]:
    """Each cell type's null model, with the signals' common effects in its offset. They are found by Fisher scoring."""
    nulls = [own.null for own in measured]
    adjusted = [own.leads - own.leads @ own.donors.basis @ own.donors.basis.T for own in measured]
    effects = np.zeros(len(adjusted[0]))
    for _ in range(_MOST_STEPS if effects.size else 0):
        weighted = [leads * _precisions(null) for leads, null in zip(adjusted, nulls, strict=True)]
        score = sum(leads @ _working_residuals(null) for leads, null in zip(weighted, nulls, strict=True))
        information = sum(one @ other.T for one, other in zip(weighted, adjusted, strict=True))
        step = np.linalg.lstsq(np.atleast_2d(information), np.atleast_1d(score), rcond=None)[0]
        effects += step if family == "gaussian" else np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        nulls = [fit_gene(own.y, own.donors, family, effects @ own.leads) or own.null for own in measured]
        if family == "gaussian" or np.abs(step).max() < _SETTLED:
            break
    return nulls


def _donor_totals(measured: Sequence[Measured], values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each cell type's donors, the total of their values over all cell types."""
    totals = np.bincount(np.concatenate([own.donors.samples for own in measured]), np.concatenate(values))
    return [totals[own.donors.samples] for own in measured]


def _shares(measured: Sequence[Measured], nulls: Sequence[GeneNull]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each cell type: P, and P over the donor's total of P."""
    precisions = [_precisions(null) for null in nulls]
    totals = _donor_totals(measured, precisions)
    return [(own, own / np.where(total > 0, total, 1)) for own, total in zip(precisions, totals, strict=True)]


def contrasts(measured: Sequence[Measured], family: str) -> list[Contrast]:
    """One for each cell type. A donor who has no other cell type contributes 0.

    Var c = P (1 - P / sum P) grows with a donor's counts, and so with an allele that raises them. A permutation test
    needs it not to, so c is scaled to the variance that it has without the common effects.
    """
    nulls = _given_common_effects(measured, family)
    given_effects = _shares(measured, nulls)
    without_effects = _shares(measured, [own.null for own in measured])
    working = [_working_residuals(null) for null in nulls]
    means = _donor_totals(measured, [share * own for (_, share), own in zip(given_effects, working, strict=True)])

    found = []
    for k, own in enumerate(measured):
        (precision, share), (plain_precision, plain_share) = given_effects[k], without_effects[k]
        variance = precision * (1 - share)
        wanted_variance = plain_precision * (1 - plain_share)
        scale = np.sqrt(np.divide(wanted_variance, variance, out=np.zeros(variance.size), where=variance > 0))
        contrast = scale * precision * (working[k] - means[k])
        found.append(Contrast(own.donors.design.least_squares.residual(contrast), wanted_variance))
    return found
