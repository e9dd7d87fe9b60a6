"""A few variants' carriers, and one trait's results for them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes import Unpack
from pyspacrt.scan.outcomes import Outcomes, ScanOptions

CODINGS = {
    "additive": lambda g: g,
    "dominant": lambda g: np.minimum(g, 1),
    "recessive": lambda g: np.maximum(g - 1, 0),
}
_MOST_VARIANTS, _MOST_CARRIERS = 256, 1 << 21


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
    """Variants of one chromosome, in the form of `kernels.genotypes`."""

    first: int
    chromosome: str
    ids: np.ndarray
    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    base: np.ndarray
    n: int
    coding: str

    @cached_property
    def coded(self) -> "Batch":
        code, base = (
            CODINGS[self.coding],
            np.repeat(self.base, np.diff(self.ends)) if self.coding != "additive" else None,
        )
        return (
            self
            if base is None
            else replace(
                self, values=code(base + self.values) - code(base), base=code(self.base), coding="additive"
            )
        )

    def differences(self, variant: int, mean: float) -> np.ndarray:
        """Every genotyped sample's difference from the base, with `mean` for a missing call."""
        own, out = slice(*self.ends[variant : variant + 2]), np.zeros(self.n)
        out[self.rows[own]] = np.where(np.isnan(self.values[own]), mean, self.values[own])
        return out


def batches(variants: pd.DataFrame, unpack: Unpack, n: int, coding: str) -> Iterator[Batch]:
    """Each batch's arrays are overwritten by the next."""
    chromosomes, ids = variants["chromosome"].to_numpy(), variants["id"].to_numpy()
    rows, values = np.empty(_MOST_CARRIERS + n + 1, dtype=np.uint32), np.empty(_MOST_CARRIERS + n + 1)
    first = 0
    while first < ids.size:
        ends, bases, last = [0], [], first
        while (
            last < min(ids.size, first + _MOST_VARIANTS)
            and ends[-1] <= _MOST_CARRIERS
            and chromosomes[last] == chromosomes[first]
        ):
            count, base = unpack(last, rows[ends[-1] :], values[ends[-1] :])
            if base != base:
                raise InputError(
                    f"Variant {ids[last]!r} has a genotype outside 0 to 2. Write missing calls as NaN."
                )
            ends.append(ends[-1] + count)
            bases.append(base)
            last += 1
        yield Batch(
            first,
            chromosomes[first],
            ids[first:last],
            np.array(ends),
            rows[: ends[-1]],
            values[: ends[-1]],
            np.array(bases),
            n,
            coding,
        )
        first = last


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
