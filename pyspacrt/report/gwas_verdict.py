"""Whether a GWAS can be trusted, by genomic control (Devlin and Roeder 1999) on its common variants.

Rare variants' p-values are discrete, so their median says nothing.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
from scipy import special

from pyspacrt import _checks
from pyspacrt.report import plots
from pyspacrt.report.verdict import BAD, DOUBTFUL, GOOD, Finding, of_warnings

HEADLINES = ("This study passes its checks.", "Read this study with care.", "Do not trust this study's hits yet.")
COMMON = 0.05
_LEAST_VARIANTS = 100
_ERROR_OF_ONE = 2.33
"""Over the root of their number, the standard error of independent null tests' inflation factor."""
_LOCUS, _MOST_LINKED = 50_000, 12
"""Variants within so many bases count as one test, but no more than so many of them."""
_SLIGHT, _LARGE = 1.1, 1.5
_INDEPENDENT_VARIANTS = 60_000
"""In a human genome. A trait that they wholly explain has a mean chi-square of 1 + n over this (Yang et al. 2011)."""


class Inflation(NamedTuple):
    factor: float
    """NaN without common variants."""
    variants: int
    loci: float = math.inf
    """The stretches of _LOCUS bases that hold them, where that is known."""

    @classmethod
    def of(cls, histogram: pd.DataFrame, loci: float) -> "Inflation":
        common = histogram[histogram["effect_allele_frequency"] >= COMMON]
        return cls(plots.inflation(common), int(common["weight"].sum()), loci)

    def passes(self, limit: float) -> bool:
        """Whether the factor is beyond this limit, away from 1, by three standard errors."""
        independent = min(self.variants, max(self.loci, self.variants / _MOST_LINKED))
        by_chance = 3 * _ERROR_OF_ONE / math.sqrt(independent)
        return math.copysign(1, limit - 1) * math.log(max(self.factor, 1e-300) / limit) > by_chance


def common_loci(results: pd.DataFrame) -> set[tuple[str, int]] | None:
    """Those with a common variant. None if the variants have no positions."""
    if "chromosome" not in results:
        return None
    common = results[results["effect_allele_frequency"].between(COMMON, 1 - COMMON)]
    places = pd.DataFrame({"chromosome": common["chromosome"], "locus": common["base_pair_location"] // _LOCUS})
    places = places.drop_duplicates()
    return None if places["chromosome"].isin(["0"]).any() else set(places.itertuples(index=False, name=None))


def findings(inflations: Mapping[str, Inflation], sizes: Mapping[str, float], warnings: Sequence[str]) -> list[Finding]:
    """The worst first. `sizes` has each trait's number of samples, where that is known."""
    by_kind: dict[Finding, list[str]] = {}
    for trait, inflation in inflations.items():
        by_kind.setdefault(_finding(inflation, sizes.get(trait, math.inf)), []).append(trait)
    found = []
    for (grade, text), traits in by_kind.items():
        low, high = (f"{end(inflations[trait].factor for trait in traits):.2f}" for end in (min, max))
        factor = low if low == high else f"{low} to {high}"
        found.append(Finding(grade, text.format(traits=_checks.some(traits), factor=factor)))
    return sorted([*found, *of_warnings(warnings)], key=lambda finding: -finding.grade)


def findings_in(results: pd.DataFrame) -> list[Finding]:
    """Of a whole table in memory."""
    frequency = results["effect_allele_frequency"]
    is_common = frequency.between(COMMON, 1 - COMMON) & (results["status"] == "ok")
    by_trait = results.loc[is_common, ["trait", "p_value", "n"]].groupby("trait", sort=False, observed=True)
    loci = len(common_loci(results) or ()) or math.inf
    null_median = special.chdtri(1, 0.5)
    inflations = {
        trait: Inflation(special.chdtri(1, max(median, 1e-300)) / null_median, count, loci)
        for trait, median, count in by_trait["p_value"].agg(["median", "size"]).itertuples()
    }
    return findings(inflations, by_trait["n"].max().to_dict(), ())


def grave(found: Sequence[Finding]) -> list[str]:
    return [finding.text for finding in found if finding.grade == BAD]


def _finding(inflation: Inflation, n: float) -> Finding:
    """Its text has places for the traits and their factor."""
    if inflation.variants < _LEAST_VARIANTS:
        return Finding(DOUBTFUL, "For {traits}, too few common variants were tested to show confounding.")
    facts = "For {traits}, the common variants' inflation factor is {factor}"
    if inflation.passes(_LARGE + n / _INDEPENDENT_VARIANTS):
        cure = "Adjust for ancestry PCs and batches, or give a GRM. A scan of one associated region also looks so."
        return Finding(BAD, f"{facts}, more than a polygenic trait explains. {cure}")
    if inflation.passes(_SLIGHT):
        return Finding(DOUBTFUL, f"{facts}. LD score regression tells confounding from a polygenic trait.")
    if inflation.passes(1 / _SLIGHT):
        return Finding(DOUBTFUL, f"{facts}, so the tests are too cautious, or the variants are closely linked.")
    return Finding(GOOD, f"{facts}.")
