"""A few variants' carriers, and one trait's results for them."""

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

CODINGS = {"additive": lambda g: g, "dominant": lambda g: np.minimum(g, 1), "recessive": lambda g: np.maximum(g - 1, 0)}
_UNSTEADY = 1.2
"""The most by which a standard error may differ from the steady one, in order to reproduce its p-value."""
_LEAST_Z = 0.01
"""Keeps the standard error finite at p = 1."""


@dataclass(frozen=True)
class VariantSettings:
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
        """For normal p-values alone, from which those are chosen that could be under `max_p`."""
        return replace(self, tail=replace(self.tail, tail="normal"), effect_size="none")


@dataclass(frozen=True)
class Batch:
    """Variants of one chromosome."""

    chromosome: str
    ids: np.ndarray
    allele_sums: PieceSums
    coded_sums: PieceSums
    n: int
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
        sums = PieceSums(self.alleles.listed(places))
        coded = sums if self.coded_sums is self.allele_sums else PieceSums(self.coded.listed(places))
        return Batch(self.chromosome, self.ids[places], sums, coded, self.n, [self.haploid[k] for k in places])

    @classmethod
    def of(cls, piece: Piece, n: int, coding: str, plan: Plan | None = None) -> "Batch":
        ids = np.array([variant.id for variant in piece.variants], dtype=object)
        alleles = piece.genotypes
        if (invalid := np.isnan(alleles.base)).any():
            raise InputError(f"Variant {ids[invalid][0]!r} has a genotype outside 0 to 2. Write missing calls as NaN.")
        sums = PieceSums(alleles, plan)
        coded = sums if coding == "additive" else PieceSums(alleles.recoded(CODINGS[coding]), plan)
        return cls(piece.variants[0].chromosome, ids, sums, coded, n, piece.haploid)


class Estimates(NamedTuple):
    """For each variant."""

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
    """One trait's results for one batch."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.beta, self.standard_error, self.frequency, self.minor_count = np.full((4, size), np.nan)
        self.variance = np.full(size, np.nan)
        """Of the score, as its z has it."""
        self.info, self.called, self.effect_count, self.cases, self.effect_count_in_cases = np.full((5, size), np.nan)
        self.skew = np.full(size, np.nan)
        """As the ladder takes it."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Those that become columns, with the outcomes' own."""
        own = {name: values for name, values in vars(self).items() if name not in ("outcomes", "variance", "skew")}
        return vars(self.outcomes) | own

    def put(self, rows: np.ndarray, other: "VariantTable") -> None:
        """These rows become the other's."""
        found = other.arrays()
        for name, values in self.arrays().items():
            values[rows] = found[name]

    def may_be_rounding(self) -> np.ndarray:
        """Whether each variant has copies and yet no variance, which in single precision is not certain."""
        return (self.outcomes.status == STATUSES.index("degenerate")) & (self.minor_count > 0)

    def put_effects(self, rows: np.ndarray, estimates: Estimates, settings: VariantSettings) -> None:
        """A slope gets its own standard error. Any other effect gets the one with which it gives its p-value."""
        if estimates.degrees_of_freedom is None or not settings.safeguards.own_standard_errors:
            self.put_effects_by_p_value(rows, estimates, settings.tail.alternative)
            return
        self.beta[rows] = estimates.beta
        # The tested score's variance allows for unequal variances and for relatives, as a sandwich estimator does.
        errors = np.sqrt(self.variance[rows]) * estimates.null_error**2 / estimates.unit
        z = estimates.beta / estimates.null_error
        self.standard_error[rows] = errors * _without_own_effect(z, estimates.degrees_of_freedom)

    def put_effects_by_p_value(self, rows: np.ndarray, estimates: Estimates, alternative: str) -> None:
        """The standard error is the one with which beta gives the p-value; the null one serves where none does."""
        out = self.outcomes
        beta = estimates.beta
        z = np.abs(out.z[rows])
        refined = np.flatnonzero(out.is_refined(rows))
        log_pvalue = out.log_pvalue[rows[refined]]
        if alternative != "two-sided":
            is_beyond = (out.z[rows[refined]] > 0) == (alternative == "greater")
            log_pvalue = math.log(2) + np.where(is_beyond, log_pvalue, np.log(1e-300 - np.expm1(log_pvalue)))
        has_z = (log_pvalue > -np.inf) & (log_pvalue <= (0 if alternative == "two-sided" else -0.01))
        z[refined[has_z]] = np.maximum(normal_scores(log_pvalue[has_z]), _LEAST_Z)
        is_usable = (z > 1e-6) & (beta != 0)
        self.beta[rows] = beta
        size = np.abs(beta)
        if estimates.score is not None:
            size *= _steadying(out.statistic[rows], estimates.score, out.z[rows])
        self.standard_error[rows] = np.divide(size, z, out=estimates.null_error.copy(), where=is_usable)

    def one_step(
        self, rows: np.ndarray, information: np.ndarray, scale: float, settings: VariantSettings, freedom: int | None
    ) -> None:
        """beta = S / V, with standard errors as in `put_effects`. Only a linear model has degrees of `freedom`."""
        out = self.outcomes
        self.beta[rows] = scale * out.statistic[rows] / information
        self.standard_error[rows] = scale / np.sqrt(information)
        if freedom is not None and settings.safeguards.own_standard_errors:
            self.standard_error[rows] *= _without_own_effect(out.statistic[rows] / np.sqrt(information), freedom)
            return
        two_sided = settings.tail.alternative == "two-sided"
        log_pvalues = out.log_pvalue[rows]
        is_informative = (log_pvalues < -1) & (log_pvalues > -np.inf)
        rows = rows[out.is_refined(rows) & is_informative & two_sided]
        self.standard_error[rows] = np.abs(self.beta[rows]) / normal_scores(out.log_pvalue[rows])


def _without_own_effect(z: np.ndarray, freedom: int) -> np.ndarray:
    """The residual standard deviation with the variant in the model, over that of the null model.

    The variant explains the share z^2 / freedom of the null model's sum of squares, and takes one degree of freedom.
    """
    return np.sqrt(np.maximum(freedom - z * z, 1e-12 * freedom) / max(freedom - 1, 1))


def _steadying(tested: np.ndarray, estimated: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A factor on |beta| / |z|, which is 1 unless that is far from a steady standard error.

    Scores that differ a little cross zero at different points, where that ratio would be anything from 0 to infinity.
    In the steady one, the gap between them fades out as |z| falls from 2 to 0.
    """
    faded = tested + np.minimum(z * z / 4, 1) * (estimated - tested)
    to_steady = np.abs(np.divide(faded, estimated, out=np.ones(z.size), where=estimated != 0))
    return np.clip(1, to_steady / _UNSTEADY, to_steady * _UNSTEADY)
