"""A scorer's input and output: its settings, a batch of variants, and one trait's table of results for them.

The table also decides each effect's standard error, as in "Effect sizes" in docs/methods.md:

- A linear model's is that of least squares, widened as the score's variance is.
- Any other is |beta| / z, where z is the normal quantile of the two-sided p-value. So a Wald test of beta reproduces
  that p-value, even where it came from a saddlepoint or an exact tail.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.product import PieceSums, Plan
from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.io.genotypes.source import Piece
from pyspacrt.scan.outcomes import Outcomes, ScanOptions
from pyspacrt.tails.result import STATUSES
from pyspacrt.tails.sides import normal_scores

CODINGS = {
    "additive": lambda g: g,
    "dominant": lambda g: np.minimum(g, 1),
    "recessive": lambda g: np.maximum(g - 1, 0),
}
"""From the dosage of the effect allele to the genotype that is tested."""
_UNSTEADY = 1.2
"""The largest factor by which a standard error may differ from the steady one, in order to reproduce its p-value."""
_FADING_Z = 2
"""Under this |z|, the steady standard error phases out the gap between the tested score and beta's."""
_LEAST_Z = 0.01
"""The z of a p-value is at least this, which keeps the standard error finite at p = 1."""
_ZERO_Z = 1e-6
"""Up to this |z|, |beta| / |z| is too near 0 / 0 to use."""
_LARGEST_DOUBLED_LOG_P = -0.01
"""A doubled one-sided p-value gives a z only up to this logarithm. It can be near or over 1."""
_INFORMATIVE_LOG_P = -1
"""A one-step estimate takes its standard error from the p-value only under this logarithm."""
_LEAST_RESIDUAL_SHARE = 1e-12
"""A variant leaves at least this share of the null model's sum of squares, so a perfect fit's error is above 0."""


@dataclass(frozen=True)
class VariantSettings:
    """The options of a run that a scorer needs. `options.gwas` describes them."""

    tail: ScanOptions
    normal_below: float | None = None
    noncarriers: str = "exact"
    coding: str = "additive"
    min_mac: float = 0.0
    max_missing: float = 1.0
    firth_below: float = 1e-4
    effect_size: str = "fitted"
    min_maf: float = 0.0
    min_info: float = 0.0
    max_p: float | None = None
    safeguards: GeneticSafeguards = GeneticSafeguards()

    @cached_property
    def rough(self) -> "VariantSettings":
        """The settings for normal p-values alone, from which those are chosen that could be under `max_p`."""
        normal_tail = replace(self.tail, tail="normal")
        return replace(self, tail=normal_tail, effect_size="none")

    def needs_firth(self, log_pvalue: np.ndarray) -> np.ndarray:
        """Whether a variant with each of these log p-values gets Firth's estimate, if its model is logistic."""
        return np.exp(log_pvalue) < self.firth_below


@dataclass(frozen=True)
class Batch:
    """Some variants of one chromosome, with their sums for all traits."""

    chromosome: str
    ids: np.ndarray
    allele_sums: PieceSums
    """Of the effect allele's dosages, which give the allele counts."""
    coded_sums: PieceSums
    """Of the genotypes that are tested. Under the additive coding it is the same object."""
    n: int
    """The number of genotyped samples."""
    haploid: list[Group | None]
    """For each variant, the samples that have one copy."""

    @property
    def alleles(self) -> CarrierLists:
        return self.allele_sums.genotypes

    @property
    def coded(self) -> CarrierLists:
        return self.coded_sums.genotypes

    def only(self, places: np.ndarray) -> "Batch":
        """These variants, with sums of their own in double precision."""
        allele_sums = PieceSums(self.alleles.listed(places))
        is_additive = self.coded_sums is self.allele_sums
        coded_sums = allele_sums if is_additive else PieceSums(self.coded.listed(places))
        haploid = [self.haploid[k] for k in places]
        return Batch(self.chromosome, self.ids[places], allele_sums, coded_sums, self.n, haploid)

    @classmethod
    def of(cls, piece: Piece, n: int, coding: str, plan: Plan | None = None) -> "Batch":
        """The variants of a piece of a genotype file with n samples, under one of the CODINGS."""
        ids = np.array([variant.id for variant in piece.variants], dtype=object)
        alleles = piece.genotypes
        invalid = np.isnan(alleles.base)
        if invalid.any():
            raise InputError(f"Variant {ids[invalid][0]!r} has a genotype outside 0 to 2. Write missing calls as NaN.")
        allele_sums = PieceSums(alleles, plan)
        coded_sums = allele_sums
        if coding != "additive":
            coded_sums = PieceSums(alleles.recoded(CODINGS[coding]), plan)
        return cls(piece.variants[0].chromosome, ids, allele_sums, coded_sums, n, piece.haploid)


class Estimates(NamedTuple):
    """Some variants' effect sizes, before their standard errors are settled. Each array has an entry for each."""

    beta: np.ndarray
    null_error: np.ndarray
    """The standard error that the information at the null fit gives."""
    score: np.ndarray | None = None
    """The score that beta was estimated from, if it may not be the one that was tested."""
    degrees_of_freedom: int | None = None
    """Of the residuals, if the model is linear."""
    unit: float = 1.0
    """A linear model's beta is the tested score times null_error^2 over this."""


class VariantTable:
    """One trait's results for a batch of `size` variants. Each array has an entry for each, which starts as NaN."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        """The scores, z, p-values, tails and statuses."""
        self.beta = np.full(size, np.nan)
        self.standard_error = np.full(size, np.nan)
        self.frequency = np.full(size, np.nan)
        """Of the effect allele."""
        self.minor_count = np.full(size, np.nan)
        self.variance = np.full(size, np.nan)
        """Of the score, as its z has it."""
        self.info = np.full(size, np.nan)
        """The imputation quality."""
        self.called = np.full(size, np.nan)
        """The number of the trait's samples with a call."""
        self.effect_count = np.full(size, np.nan)
        """Their copies of the effect allele."""
        self.cases = np.full(size, np.nan)
        """For a binary trait, the number of its cases with a call."""
        self.effect_count_in_cases = np.full(size, np.nan)
        self.skew = np.full(size, np.nan)
        """The score's Lyapunov ratio, as the ladder takes it."""

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that become columns of the results, by name. They include those of the outcomes."""
        left_out = ("outcomes", "variance", "skew")
        columns = {name: values for name, values in vars(self).items() if name not in left_out}
        return vars(self.outcomes) | columns

    def put(self, rows: np.ndarray, other: "VariantTable") -> None:
        """Overwrite these rows with the other table, which has just as many."""
        replacements = other.arrays()
        for name, values in self.arrays().items():
            values[rows] = replacements[name]

    def may_be_rounding(self) -> np.ndarray:
        """Whether each variant has copies and yet no variance, which in single precision is not certain."""
        is_degenerate = self.outcomes.status == STATUSES.index("degenerate")
        return is_degenerate & (self.minor_count > 0)

    def put_effects(self, rows: np.ndarray, estimates: Estimates, settings: VariantSettings) -> None:
        """Write these rows' effect sizes, with the standard errors that the module describes."""
        if estimates.degrees_of_freedom is None or not settings.safeguards.least_squares_errors:
            self.put_effects_by_p_value(rows, estimates, settings.tail.alternative)
            return
        self.beta[rows] = estimates.beta
        # The tested score's variance allows for unequal variances and for relatives, as a sandwich estimator does.
        sandwich_errors = np.sqrt(self.variance[rows]) * estimates.null_error**2 / estimates.unit
        z = estimates.beta / estimates.null_error
        self.standard_error[rows] = sandwich_errors * _residual_sd_ratio(z, estimates.degrees_of_freedom)

    def put_effects_by_p_value(self, rows: np.ndarray, estimates: Estimates, alternative: str) -> None:
        """Write these rows' effect sizes, with the standard errors |beta| / z that reproduce their p-values.

        Where beta or z is 0, the standard error is the one at the null fit.
        """
        out = self.outcomes
        z = self._z_of_p_values(rows, alternative)
        size = np.abs(estimates.beta)
        if estimates.score is not None:
            size *= _steadying(out.statistic[rows], estimates.score, out.z[rows])
        is_usable = (z > _ZERO_Z) & (estimates.beta != 0)
        self.beta[rows] = estimates.beta
        self.standard_error[rows] = np.divide(size, z, out=estimates.null_error.copy(), where=is_usable)

    def _z_of_p_values(self, rows: np.ndarray, alternative: str) -> np.ndarray:
        """For each of these rows, the |z| whose two-sided normal p-value is the row's own.

        It is the score's |z| where the tail was normal, and where the p-value gives none.
        """
        out = self.outcomes
        z = np.abs(out.z[rows])
        refined = np.flatnonzero(out.is_refined(rows))
        log_pvalue = out.log_pvalue[rows[refined]]
        largest_log_pvalue = 0.0
        if alternative != "two-sided":
            # Twice the tail on the score's own side, which is p or 1 - p.
            is_on_tested_side = (out.z[rows[refined]] > 0) == (alternative == "greater")
            log_complement = np.log(1e-300 - np.expm1(log_pvalue))
            log_pvalue = math.log(2) + np.where(is_on_tested_side, log_pvalue, log_complement)
            largest_log_pvalue = _LARGEST_DOUBLED_LOG_P
        has_z = (log_pvalue > -np.inf) & (log_pvalue <= largest_log_pvalue)
        z[refined[has_z]] = np.maximum(normal_scores(log_pvalue[has_z]), _LEAST_Z)
        return z

    def one_step(
        self,
        rows: np.ndarray,
        information: np.ndarray,
        scale: float,
        settings: VariantSettings,
        degrees_of_freedom: int | None,
    ) -> None:
        """Write these rows' one-step estimates, beta = scale S / information.

        The standard error is scale / sqrt(information). A linear model, which alone has `degrees_of_freedom`, turns it
        into that of least squares. Any other takes it from a two-sided p-value that is not normal, and not large.
        """
        out = self.outcomes
        score = out.statistic[rows]
        score_sd = np.sqrt(information)
        self.beta[rows] = scale * score / information
        self.standard_error[rows] = scale / score_sd
        if degrees_of_freedom is not None and settings.safeguards.least_squares_errors:
            self.standard_error[rows] *= _residual_sd_ratio(score / score_sd, degrees_of_freedom)
            return

        is_two_sided = settings.tail.alternative == "two-sided"
        log_pvalues = out.log_pvalue[rows]
        is_informative = (log_pvalues < _INFORMATIVE_LOG_P) & (log_pvalues > -np.inf)
        by_p_value = rows[out.is_refined(rows) & is_informative & is_two_sided]
        z = normal_scores(out.log_pvalue[by_p_value])
        self.standard_error[by_p_value] = np.abs(self.beta[by_p_value]) / z


def _residual_sd_ratio(z: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    """The residual standard deviation with the variant in a linear model, over that of the null model.

    With d the null model's degrees of freedom, the variant explains the share z^2 / d of its sum of squares, and takes
    one of them. So the ratio is sqrt((d - z^2) / (d - 1)).
    """
    left = np.maximum(degrees_of_freedom - z * z, _LEAST_RESIDUAL_SHARE * degrees_of_freedom)
    return np.sqrt(left / max(degrees_of_freedom - 1, 1))


def _steadying(tested: np.ndarray, estimated: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A factor on |beta| / |z|, which is 1 unless that is far from a steady standard error.

    z comes from the `tested` score, and beta from the `estimated` one. Scores that differ a little cross zero at
    different points, where that ratio would be anything from 0 to infinity. In the steady standard error, the gap
    between them fades out as |z| falls from 2 to 0.
    """
    share_of_gap = np.minimum(z * z / _FADING_Z**2, 1)
    faded = tested + share_of_gap * (estimated - tested)
    to_steady = np.abs(np.divide(faded, estimated, out=np.ones(z.size), where=estimated != 0))
    return np.clip(1, to_steady / _UNSTEADY, to_steady * _UNSTEADY)
