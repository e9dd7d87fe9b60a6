"""A few variants' carriers, and one trait's results for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.carriers import Genotypes, Reader
from pyspacrt.scan.outcomes import Outcomes, ScanOptions

CODINGS = {"additive": lambda g: g, "dominant": lambda g: np.minimum(g, 1), "recessive": lambda g: np.maximum(g - 1, 0)}
_MOST_VARIANTS = 512


@dataclass(frozen=True)
class VariantSettings:
    tail: ScanOptions
    normal_below: float = 2.0
    noncarriers: str = "exact"
    coding: str = "additive"
    min_mac: float = 0.0
    max_missing: float = 1.0
    firth_below: float = 1e-4


@dataclass(frozen=True)
class Batch:
    """Variants of one chromosome; `first` is their place in the block."""

    first: int
    chromosome: str
    ids: np.ndarray
    alleles: Genotypes
    coded: Genotypes
    n: int

    def differences(self, variant: int, mean: float) -> np.ndarray:
        """Every genotyped sample's coded difference from the base, with `mean` for a missing call."""
        (rows, values), out = self.coded.carriers(variant), np.zeros(self.n)
        out[rows] = np.where(np.isnan(values), mean, values)
        return out


def batches(variants: pd.DataFrame, read: Reader, n: int, coding: str) -> Iterator[Batch]:
    chromosomes, ids, first = variants["chromosome"].to_numpy(), variants["id"].to_numpy(), 0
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
        )
        first += own.size


class VariantTable:
    """One trait's results for one block."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.beta, self.standard_error, self.frequency, self.minor_count = np.full((4, size), np.nan)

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
