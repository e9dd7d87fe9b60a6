"""Whether a GWAS can be trusted, by genomic control (Devlin and Roeder 1999) on its common variants.

The inflation factor is

    lambda = the median chi-squared statistic / 0.455

where 0.455 is the null median on one degree of freedom. Rare variants' p-values are discrete, so their median says
nothing. "The verdict" in docs/methods.md has the limits on lambda.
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
"""The verdict's headline is one of these, by the grade of the worst finding."""
COMMON = 0.05
"""The least minor allele frequency of a common variant."""
_LEAST_VARIANTS = 100
"""With fewer common variants, lambda is not judged. With fewer independent ones, it cannot pass."""
_ERROR_OF_ONE = 2.33
"""Over the root of their number, the standard error of independent null tests' inflation factor. It is 1 / (2 m f(m)),
with m the null median and f the chi-squared density."""
_STANDARD_ERRORS = 3
"""Lambda must be beyond a limit by so many standard errors."""
_LOCUS = 50_000
"""The variants in a stretch of so many bases count as one test."""
_MOST_LINKED = 12
"""On average, no more than so many variants count as one test."""
_SLIGHT = 1.1
"""A lambda over this, or under its reciprocal, calls for care."""
_LARGE = 1.5
"""A lambda over this, plus the most that polygenicity could add, is not trusted."""
_INDEPENDENT_VARIANTS = 60_000
"""A human genome has about so many independent variants. A trait that they wholly explain has a mean chi-square of
1 + n over this (Yang et al. 2011)."""
_TINY = 1e-300
"""This stands for 0, whose logarithm and chi-squared quantile are infinite."""


class Inflation(NamedTuple):
    """One trait's inflation factor, and how much evidence it rests on."""

    factor: float
    """Lambda. NaN without common variants."""
    variants: int
    """The number of common variants."""
    loci: float = math.inf
    """The number of stretches of _LOCUS bases that hold them, where that is known."""

    @classmethod
    def of(cls, histogram: pd.DataFrame, loci: float) -> "Inflation":
        """From `Tally.histogram`, whose frequencies are those of the minor allele."""
        common = histogram[histogram["effect_allele_frequency"] >= COMMON]
        n_variants = int(common["weight"].sum())
        return cls(plots.inflation(common), n_variants, loci)

    @property
    def independent_tests(self) -> float:
        """About how many the common variants amount to, given their linkage."""
        linked_groups = max(self.loci, self.variants / _MOST_LINKED)
        return min(self.variants, linked_groups)

    def is_beyond(self, limit: float) -> bool:
        """Whether the factor is beyond this limit, away from 1, by three standard errors on the log scale.

        The limit may be infinite.
        """
        by_chance = _STANDARD_ERRORS * _ERROR_OF_ONE / math.sqrt(self.independent_tests)
        log_ratio = math.log(max(self.factor, _TINY)) - math.log(limit)
        excess = log_ratio if limit >= 1 else -log_ratio
        return excess > by_chance


def _is_common(results: pd.DataFrame) -> pd.Series:
    return results["effect_allele_frequency"].between(COMMON, 1 - COMMON)


def common_loci(results: pd.DataFrame) -> set[tuple[str, int]] | None:
    """The chromosome and number of each stretch of _LOCUS bases that has a common variant.

    None if the variants have no positions, which the chromosome "0" also means.
    """
    if "chromosome" not in results:
        return None
    common = results[_is_common(results)]
    loci = pd.DataFrame({"chromosome": common["chromosome"], "locus": common["base_pair_location"] // _LOCUS})
    loci = loci.drop_duplicates()
    if loci["chromosome"].isin(["0"]).any():
        return None
    return set(loci.itertuples(index=False, name=None))


def findings(inflations: Mapping[str, Inflation], sizes: Mapping[str, float], warnings: Sequence[str]) -> list[Finding]:
    """What the inflation factors and the run's warnings show, the worst first.

    Traits with the same verdict share one finding. `sizes` has each trait's number of samples, where that is known.
    """
    traits_by_template: dict[Finding, list[str]] = {}
    for trait, inflation in inflations.items():
        template = _finding_template(inflation, sizes.get(trait, math.inf))
        traits_by_template.setdefault(template, []).append(trait)

    found = []
    for template, traits in traits_by_template.items():
        factors = [inflations[trait].factor for trait in traits]
        text = template.text.format(traits=_checks.some(traits), factor=_range_of(factors))
        found.append(Finding(template.grade, text))
    found.extend(of_warnings(warnings))
    return sorted(found, key=lambda finding: -finding.grade)


def _range_of(factors: list[float]) -> str:
    low = f"{min(factors):.2f}"
    high = f"{max(factors):.2f}"
    return low if low == high else f"{low} to {high}"


def findings_in(results: pd.DataFrame) -> list[Finding]:
    """The findings of a whole table in memory, from each trait's exact median p-value."""
    is_used = _is_common(results) & (results["status"] == "ok")
    by_trait = results.loc[is_used, ["trait", "p_value", "n"]].groupby("trait", sort=False, observed=True)
    loci = common_loci(results)
    n_loci = len(loci) if loci else math.inf

    null_median = special.chdtri(1, 0.5)
    inflations = {}
    for trait, median_p, n_variants in by_trait["p_value"].agg(["median", "size"]).itertuples():
        median_chi_square = special.chdtri(1, max(median_p, _TINY))
        inflations[trait] = Inflation(median_chi_square / null_median, n_variants, n_loci)
    sizes = by_trait["n"].max().to_dict()
    return findings(inflations, sizes, warnings=())


def grave(found: Sequence[Finding]) -> list[str]:
    """The texts of the findings under which the hits are not to be trusted."""
    return [finding.text for finding in found if finding.grade == BAD]


def _finding_template(inflation: Inflation, n: float) -> Finding:
    """The verdict on a trait of `n` samples. Its text has places for the traits' names and their factor."""
    if inflation.variants < _LEAST_VARIANTS:
        return Finding(DOUBTFUL, "For {traits}, too few common variants were tested to show confounding.")
    facts = "For {traits}, the common variants' inflation factor is {factor}"
    from_polygenicity = n / _INDEPENDENT_VARIANTS
    if inflation.is_beyond(_LARGE + from_polygenicity):
        cure = "Adjust for ancestry PCs and batches, or give a GRM. A scan of one associated region also looks so."
        return Finding(BAD, f"{facts}, more than a polygenic trait explains. {cure}")
    if inflation.is_beyond(_SLIGHT):
        return Finding(DOUBTFUL, f"{facts}. LD score regression tells confounding from a polygenic trait.")
    if inflation.is_beyond(1 / _SLIGHT):
        return Finding(DOUBTFUL, f"{facts}, so the tests are too cautious, or the variants are closely linked.")
    if inflation.independent_tests < _LEAST_VARIANTS:  # Even a factor of 2 would have passed.
        return Finding(DOUBTFUL, f"{facts}, but they amount to under {_LEAST_VARIANTS} independent tests.")
    return Finding(GOOD, f"{facts}.")
