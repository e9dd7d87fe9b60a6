"""A few variants' carriers, and one trait's results for them."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.carriers import Genotypes, Group
from pyspacrt.io.genotypes.source import Piece
from pyspacrt.scan.outcomes import Outcomes, ScanOptions

CODINGS = {"additive": lambda g: g, "dominant": lambda g: np.minimum(g, 1), "recessive": lambda g: np.maximum(g - 1, 0)}
_LEAST_Z = 0.01
"""Keeps the standard error finite at p = 1."""


@dataclass(frozen=True)
class VariantSettings:
    tail: ScanOptions
    normal_below: float = 2.0
    noncarriers: str = "exact"
    coding: str = "additive"
    min_mac: float = 0.0
    max_missing: float = 1.0
    firth_below: float = 1e-4
    effect_size: str = "fitted"
    min_maf: float = 0.0
    min_info: float = 0.0


@dataclass(frozen=True)
class Batch:
    """Variants of one chromosome."""

    chromosome: str
    ids: np.ndarray
    alleles: Genotypes
    coded: Genotypes
    n: int
    haploid: list[Group | None]
    """For each variant, the samples that have one copy."""

    @classmethod
    def of(cls, piece: Piece, n: int, coding: str) -> "Batch":
        ids = np.array([variant.id for variant in piece.variants], dtype=object)
        alleles = piece.genotypes
        if (invalid := np.isnan(alleles.base)).any():
            raise InputError(f"Variant {ids[invalid][0]!r} has a genotype outside 0 to 2. Write missing calls as NaN.")
        coded = alleles if coding == "additive" else alleles.recoded(CODINGS[coding])
        return cls(piece.variants[0].chromosome, ids, alleles, coded, n, piece.haploid)


class VariantTable:
    """One trait's results for one batch."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.beta, self.standard_error, self.frequency, self.minor_count = np.full((4, size), np.nan)
        self.variance = np.full(size, np.nan)
        """Of the score, as its z has it."""
        self.info, self.called, self.effect_count, self.cases, self.effect_count_in_cases = np.full((5, size), np.nan)

    def put_effects(self, rows: np.ndarray, beta: np.ndarray, null_error: np.ndarray, alternative: str) -> None:
        """The standard error is the one with which beta gives the p-value; `null_error` serves where none does."""
        out = self.outcomes
        z = np.abs(out.z[rows])
        for k in np.flatnonzero(out.is_refined(rows)):
            log_pvalue = out.log_pvalue[rows[k]]
            if alternative != "two-sided":
                is_beyond = (out.z[rows[k]] > 0) == (alternative == "greater")
                log_pvalue = math.log(2) + (log_pvalue if is_beyond else math.log(1e-300 - math.expm1(log_pvalue)))
            if -math.inf < log_pvalue <= (0 if alternative == "two-sided" else -0.01):
                z[k] = max(equivalent_z(log_pvalue), _LEAST_Z)
        is_usable = (z > 1e-6) & (beta != 0)
        self.beta[rows] = beta
        self.standard_error[rows] = np.divide(np.abs(beta), z, out=null_error.copy(), where=is_usable)

    def one_step(self, rows: np.ndarray, information: np.ndarray, scale: float, two_sided: bool) -> None:
        """beta = S / V. Where a two-sided tail was refined, the standard error is the one that gives its p-value."""
        out = self.outcomes
        self.beta[rows] = scale * out.statistic[rows] / information
        self.standard_error[rows] = scale / np.sqrt(information)
        for row in rows[
            out.is_refined(rows) & (out.log_pvalue[rows] < -1) & (out.log_pvalue[rows] > -np.inf) & two_sided
        ]:
            self.standard_error[row] = abs(self.beta[row]) / equivalent_z(out.log_pvalue[row])


def equivalent_z(log_pvalue: float) -> float:
    """The |z| with this two-sided p-value, also where it underflows."""
    if log_pvalue > -600:
        return -NormalDist().inv_cdf(np.exp(log_pvalue) / 2)
    from scipy.special import ndtri_exp

    return -float(ndtri_exp(log_pvalue - np.log(2)))
