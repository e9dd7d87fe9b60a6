"""A few variants' carriers, and one trait's results for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.carriers import Genotypes, Group, Reader
from pyspacrt.scan.outcomes import Outcomes, ScanOptions

CODINGS = {"additive": lambda g: g, "dominant": lambda g: np.minimum(g, 1), "recessive": lambda g: np.maximum(g - 1, 0)}
_MOST_VARIANTS = 512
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
    """Variants of one chromosome; `first` is their place in the block."""

    first: int
    chromosome: str
    ids: np.ndarray
    alleles: Genotypes
    coded: Genotypes
    n: int
    haploid: list[Group | None]
    """For each variant, the samples that have one copy."""


def batches(variants: pd.DataFrame, read: Reader, n: int, coding: str) -> Iterator[Batch]:
    chromosomes, ids, first = variants["chromosome"].to_numpy(), variants["id"].to_numpy(), 0
    haploid = variants["haploid"].tolist()
    while first < ids.size:
        same = np.append(chromosomes[first : first + _MOST_VARIANTS] == chromosomes[first], False)
        alleles = read(first, first + int(same.argmin()))
        own = ids[first : first + alleles.base.size]
        if (invalid := np.isnan(alleles.base)).any():
            raise InputError(f"Variant {own[invalid][0]!r} has a genotype outside 0 to 2. Write missing calls as NaN.")
        yield Batch(
            first,
            chromosomes[first],
            own,
            alleles,
            alleles if coding == "additive" else alleles.recoded(CODINGS[coding]),
            n,
            haploid[first : first + own.size],
        )
        first += own.size


class VariantTable:
    """One trait's results for one block."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.beta, self.standard_error, self.frequency, self.minor_count = np.full((4, size), np.nan)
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
