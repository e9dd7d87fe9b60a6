"""Quality control of each GWAS as a whole, beside the others: overlap, build, strand, units, inflation and truncation.

Most checks give a note or a warning. Three findings change the results, and are passed on as `Findings`: a study's
strand, the scale of its effects, and the floor of its p-values.

A study is judged on a subsample of its rows: those whose keys have the smallest hashes. Every study uses the same hash,
so that their subsamples share variants.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.meta.alleles import MIXED_STRANDS, OTHER_STRAND, SAME_STRAND, aligned
from pyspacrt.meta.spool import POSITION_BITS, name_keys
from pyspacrt.tails.sides import normal_scores

_SAMPLED = 10_000
"""About so many rows of each study are kept."""
_LARGEST_HASH = np.iinfo(np.uint64).max
_ENOUGH = 20
"""The least number of variants for a verdict on a whole study."""
_MANY = 1000
"""The least number from which inflation, or a correlation between studies, is judged."""
_AUTOSOMES = range(1, 23)
_COMMON_RANGE = 0.45
"""A common variant's frequency is within this of a half."""

_LITTLE_OVERLAP = 0.1
"""A study that has a smaller share of its variants in the others gets a warning, unless it is the largest."""
_STRAY_SHARE = 0.02
"""The share of a study's variants that may be on another strand, or at another position, without a warning. Real
files have a few."""
_STRAND_WORDS = {SAME_STRAND: "the same strand", OTHER_STRAND: "the other strand", MIXED_STRANDS: "mixed strands"}
_TELLING_PRODUCT = 0.01
"""Two frequencies are clearly on the same side of a half, or on opposite sides, if (f - 1/2) (f' - 1/2) passes this."""
_OPPOSITE_PER_SAME = 3
"""A study's frequencies are taken as reversed if those on the opposite side outnumber the others by this factor."""

_INFLATED = 1.5
"""An inflation factor beyond this, or its inverse, gets a warning. Large studies of polygenic traits reach it
without any fault."""
_UNLIKE_UNITS = 1.5
"""Traits whose standard deviations differ by this factor get a warning. Covariates and imputation move them less."""
_LINEAR_SCALE = 2.5
"""A linear model of a 0/1 trait has standard errors at least 4 times smaller than a logistic one."""
_LEAST_QUALITY = 0.05
"""An imputation quality under this, or over 1, is taken as 1."""

_SMALL_Z = 3
"""Only z-scores under this are correlated between studies, since large ones may share a real signal."""
_SHARED_SAMPLES = 0.2
"""A correlation of small z-scores that shared signal seldom gives."""
_BY_LINKAGE = 0.3
"""Over the root of the number of megabases, this is what linkage can add to that correlation by chance."""
_MEGABASE = 1_000_000

_TINY_LOG_P = math.log(1e-15)
"""Tools stop at 2e-16, 1e-300 and the like. Beyond this, no decision rests on a p-value's calibration."""
_FLOOR_REPEATS = 3
"""A study's smallest p-value is taken as its floor if so many rows have it, and it is genome-wide significant."""
_SIGNIFICANT_LOG_P = math.log(5e-8)


class Findings(NamedTuple):
    """What combining needs to know. Each field has an entry for each study."""

    strands: np.ndarray
    """SAME_STRAND, OTHER_STRAND or MIXED_STRANDS."""
    scales: np.ndarray
    """Its effects and errors are multiplied by this."""
    log_floors: np.ndarray
    """A log p-value this small may stand for a smaller one."""


class _Subsample:
    """The rows with the smallest hashes among those that were added. The result does not depend on their order."""

    def __init__(self) -> None:
        self.rows = pd.DataFrame()
        """They have the further column `hash`."""
        self.limit = _LARGEST_HASH
        """It has every row whose hash is at most this."""

    def add(self, frame: pd.DataFrame, keys: np.ndarray) -> None:
        """Offer some rows, each with the key to hash. The limit falls as far as keeps about _SAMPLED rows."""
        hashes = pd.util.hash_array(keys)
        kept_hashes = self.rows.get("hash", hashes[:0])
        candidates = np.concatenate([kept_hashes, hashes])
        if candidates.size > _SAMPLED:
            cutoff = int(np.partition(candidates, _SAMPLED)[_SAMPLED])
            self.limit = min(self.limit, cutoff)

        is_taken = hashes <= np.uint64(self.limit)
        taken = frame[is_taken].assign(hash=hashes[is_taken])
        if len(self.rows):
            self.rows = pd.concat([self.up_to(self.limit), taken], ignore_index=True)
        else:
            self.rows = taken

    def up_to(self, limit: int) -> pd.DataFrame:
        """The rows whose hash is at most `limit`."""
        return self.rows[self.rows["hash"].to_numpy() <= np.uint64(limit)]


def _together(subsamples: Sequence[_Subsample]) -> pd.DataFrame:
    """The studies' rows up to the lowest of their limits. A key there has its rows from every study that has it."""
    limit = min(subsample.limit for subsample in subsamples)
    return pd.concat([subsample.up_to(limit) for subsample in subsamples], ignore_index=True)


class StudySample:
    """What is kept of one study for the survey, while it is read. `has_logarithms` says if it gives -log10 p."""

    def __init__(self, name: str, has_logarithms: bool) -> None:
        self.name = name
        self.by_key = _Subsample()
        """Whole rows, chosen by the key on which they are matched."""
        self.by_id = _Subsample()
        """IDs and places, chosen by ID, so that studies on different builds still share variants."""
        self.chromosomes = Counter[int]()
        """The number of rows on each."""
        self._smallest = np.empty(0)
        """Its few smallest log p-values, in increasing order."""
        self._assumed_floor = -math.inf if has_logarithms else _TINY_LOG_P

    def add(self, frame: pd.DataFrame) -> None:
        """Add one piece of the study to both subsamples, to the chromosomes' counts and to the smallest p-values."""
        self.by_key.add(frame, frame["key"].to_numpy())
        self.by_id.add(frame[["id", "place", "study"]], name_keys(frame["id"].to_numpy()))
        numbers, counts = np.unique(_chromosomes(frame), return_counts=True)
        self.chromosomes.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        log_p = np.concatenate([self._smallest, frame["log_p"]])
        self._smallest = np.sort(log_p)[:_FLOOR_REPEATS]

    @property
    def log_floor(self) -> float:
        """The log p-value at or under which the study's may have been floored."""
        smallest = self._smallest
        is_repeated = smallest.size == _FLOOR_REPEATS and smallest[0] == smallest[-1]
        if is_repeated and smallest[0] < _SIGNIFICANT_LOG_P:
            return max(smallest[0], self._assumed_floor)
        return self._assumed_floor


class Survey:
    """Runs every check when it is made. `trait` stands for every row's, unless it is None.

    In the methods, k is a study's number, from 0.
    """

    def __init__(self, studies: Sequence[StudySample], trait: str | None) -> None:
        """The checks of builds and chromosomes need no alleles. The rest compare rows, which the strands must align."""
        self._studies = studies
        self._remarks: list[list[str]] = [[] for _ in studies]
        self._check_builds()
        self._check_chromosomes()

        rows = _together([study.by_key for study in studies])
        self._rows = rows if trait is None else rows.assign(trait=trait)
        """The subsamples of all the studies."""
        self._study = rows["study"].to_numpy()
        """Each of those rows' study."""
        strands = self._strands()
        self._aligned = aligned(self._rows, strands)
        scales = np.array([self._scale(k) for k in range(len(studies))])
        for k in range(len(studies)):
            self._check_overlap(k)
            self._check_inflation(k)
            self._check_beside_earlier(k)

        log_floors = np.array([study.log_floor for study in studies])
        self.findings = Findings(strands, scales, log_floors)
        self.notes = ["; ".join(remarks) for remarks in self._remarks]
        """A line for each study."""

    def _warn(self, k: int, text: str) -> None:
        warnings.warn(f"{self._studies[k].name} {text}", stacklevel=3)

    def _check_builds(self) -> None:
        """Compare the position of each rs ID with that in the first study that has it.

        A study is refused if most of them have moved, and gets a warning if more than a few have.
        """
        rows = _together([study.by_id for study in self._studies])
        has_chromosome = _chromosomes(rows) > 0
        has_rs_id = [name.startswith("rs") for name in rows["id"]]
        rows = rows[has_chromosome & has_rs_id].drop_duplicates(["hash", "study"])
        first = rows.groupby("hash")[["place", "study"]].transform("first")
        is_later = rows["study"] != first["study"]
        all_shifts = (rows["place"] - first["place"])[is_later]

        for k, shifts in all_shifts.groupby(rows["study"][is_later]):
            moved = (shifts != 0).mean()
            if shifts.size < _ENOUGH or moved <= _STRAY_SHARE:
                continue
            off_by_one = (shifts.abs() == 1).mean()
            cause = "count from 0" if off_by_one > 0.5 else "be on another genome build"
            text = f"has {moved:.0%} of its shared rs IDs at other positions than an earlier study. One may {cause}"
            if moved > 0.5:
                raise InputError(f"{self._studies[k].name} {text}; bring them to the same positions.")
            self._warn(k, f"{text} in part. Those variants are not combined.")

    def _check_chromosomes(self) -> None:
        """Warn of a study that has some autosomes, but lacks one that another study has."""
        autosomes = [study.chromosomes.keys() & _AUTOSOMES for study in self._studies]
        in_any_study = set().union(*autosomes)
        for k, present in enumerate(autosomes):
            absent = sorted(in_any_study - present)
            if present and absent:
                listed = _checks.some(absent, len(_AUTOSOMES))
                self._warn(k, f"lacks chromosomes that others have ({listed}). Is it complete?")

    def _strands(self) -> np.ndarray:
        """Each study's strand, relative to the first study's.

        The evidence is the SNVs that show their strand, and whose first row is in an earlier study of one strand.
        """
        strands = np.full(len(self._studies), SAME_STRAND)
        matched = aligned(self._rows, strands)
        first_study = self._study[matched.first]
        for k in range(1, strands.size):
            first_strand = strands[first_study]
            is_shared = (self._study == k) & (first_study < k)
            is_evidence = is_shared & matched.shows_strand & (first_strand != MIXED_STRANDS)
            is_on_other_strand = matched.is_complemented != (first_strand == OTHER_STRAND)
            votes = is_on_other_strand[is_evidence]
            if votes.size == 0:
                continue

            share = votes.mean()
            if share >= 1 - _STRAY_SHARE and votes.size >= _ENOUGH:
                strands[k] = OTHER_STRAND
                self._warn(k, "is on the other strand, so its A/T and C/G variants were turned too.")
            elif share > _STRAY_SHARE:
                strands[k] = MIXED_STRANDS
                self._warn(
                    k,
                    f"has {share:.0%} of its shared variants on the other strand. Its A/T and C/G variants are "
                    "combined only where their frequencies leave no doubt.",
                )
            self._remarks[k].append(_STRAND_WORDS[strands[k]])
        return strands

    def _check_overlap(self, k: int) -> None:
        """Note the share of the study's variants that are in another study, and warn if it is small."""
        variant = self._aligned.variant
        rows_per_variant = np.bincount(variant)
        is_shared = rows_per_variant[variant[self._study == k]] > 1
        # If no row was left out of any subsample, the share is exact, and one variant is enough.
        is_exact = all(study.by_key.limit == _LARGEST_HASH for study in self._studies)
        fewest = 1 if is_exact else _ENOUGH
        if is_shared.size < fewest:
            self._remarks[k].append("too few variants beside the others to be checked")
            return

        share = is_shared.mean()
        self._remarks[k].append(f"{share:.0%} of its variants are in another study")
        is_largest = is_shared.size == np.bincount(self._study).max()
        if share == 0 or (share < _LITTLE_OVERLAP and not is_largest):
            self._warn(k, f"shares {share:.0%} of its variants with the others. Check its build, IDs and alleles.")

    def _common_variants(self, k: int) -> pd.DataFrame:
        """The study's subsample, without the variants that are known to have a minor allele frequency under 5%."""
        rows = self._studies[k].by_key.rows
        is_rare = np.abs(rows["effect_allele_frequency"] - 0.5) > _COMMON_RANGE
        return rows[~is_rare]

    def _check_inflation(self, k: int) -> None:
        """Note the genomic inflation factor of the common variants: their median chi-square over its null value.

        A study with no p-value of a half or more was cut at some threshold, and gets a warning of that instead.
        """
        log_p = self._common_variants(k)["log_p"].to_numpy()
        if log_p.size < _MANY:
            return
        log_half = math.log(0.5)
        factor = float(normal_scores(np.median(log_p)) / normal_scores(log_half)) ** 2
        self._remarks[k].append(f"inflation factor {factor:.2f}")
        if log_p.max() < log_half:
            largest = math.exp(log_p.max())
            self._warn(k, f"has only p-values under {largest:.2g}. Such a selection biases the result; use all rows.")
        elif not 1 / _INFLATED < factor < _INFLATED:
            self._warn(k, f"has an inflation factor of {factor:.2f} in its common variants. It was not corrected.")

    def _scale(self, k: int) -> float:
        """The factor that brings the effects of a binary trait to log odds ratios, if they are a linear model's.

        With the share p of cases, `_trait_spreads` is about 1 / sqrt(p (1 - p)) for a logistic model, and
        sqrt(p (1 - p)) for a linear one. Times sqrt(p (1 - p)) it is then 1, or p (1 - p), whose inverse is the factor.
        """
        rows = self._common_variants(k)
        case_share = rows["n_cases"] / rows["n"]
        outcome_sd = np.sqrt(case_share * (1 - case_share))
        relative_errors = (_trait_spreads(rows) * outcome_sd).dropna()
        if relative_errors.size < _ENOUGH:
            return 1.0
        typical = relative_errors.median()
        if not 0 < typical < 1 / _LINEAR_SCALE:
            return 1.0
        scale = 1 / typical
        self._warn(
            k, f"has errors too small for log odds ratios, as a linear model's are; they were scaled by {scale:.3g}."
        )
        return scale

    def _check_beside_earlier(self, k: int) -> None:
        """Compare each of the study's variants with its row in the first study that has it.

        In the three checks, `rows` and `earlier` have those two rows side by side. `signs` is -1 where their alleles
        are swapped, and otherwise 1.
        """
        first = self._aligned.first
        shared = np.flatnonzero((self._study == k) & (self._study[first] < k))
        if shared.size < _ENOUGH:
            return
        rows = self._rows.iloc[shared].reset_index(drop=True)
        earlier = self._rows.iloc[first[shared]].reset_index(drop=True)
        signs = np.where(self._aligned.is_swapped[shared], -1, 1)
        self._check_frequencies(k, rows, earlier, signs)
        self._check_units(k, rows, earlier)
        self._check_shared_samples(k, rows, earlier, signs)

    def _check_frequencies(self, k: int, rows: pd.DataFrame, earlier: pd.DataFrame, signs: np.ndarray) -> None:
        """Warn if most frequencies are on the other side of a half, as they are if the allele columns are reversed."""
        offsets = signs * (rows["effect_allele_frequency"] - 0.5)
        earlier_offsets = earlier["effect_allele_frequency"] - 0.5
        products = offsets * earlier_offsets
        n_opposite = (products < -_TELLING_PRODUCT).sum()
        n_same = (products > _TELLING_PRODUCT).sum()
        if n_opposite > max(_OPPOSITE_PER_SAME * n_same, _ENOUGH):
            self._warn(k, "has frequencies opposite to an earlier study's. Check which is its effect allele.")

    def _check_units(self, k: int, rows: pd.DataFrame, earlier: pd.DataFrame) -> None:
        """Compare the standard deviations that the two studies imply for a quantitative trait.

        If the median ratio is far from 1, the traits may have other units, and their effects should not be averaged.
        """
        is_quantitative = rows["n_cases"].isna() & earlier["n_cases"].isna()
        ratios = _trait_spreads(rows) / _trait_spreads(earlier)
        ratios = ratios[is_quantitative].dropna()
        if ratios.size < _ENOUGH:
            return
        ratio = ratios.median()
        self._remarks[k].append(f"its trait's SD over an earlier study's is {ratio:.2f}")
        if not 1 / _UNLIKE_UNITS < ratio < _UNLIKE_UNITS:
            self._warn(
                k,
                f"has errors {ratio:.2g} times an earlier study's, for its size. If their traits have "
                "other units, bring them to one; if they are binary, give cases and controls.",
            )

    def _check_shared_samples(self, k: int, rows: pd.DataFrame, earlier: pd.DataFrame, signs: np.ndarray) -> None:
        """Warn if the small z-scores of common variants are correlated, as they are if the studies' samples overlap.

        Variants in linkage disequilibrium are not independent. So the limit for that correlation falls with the number
        of megabases that they are in, and not with the number of variants.
        """
        z = signs * rows["beta"] / rows["standard_error"]
        earlier_z = earlier["beta"] / earlier["standard_error"]
        earlier_offsets = (earlier["effect_allele_frequency"] - 0.5).fillna(0)
        is_common = earlier_offsets.abs() < _COMMON_RANGE
        is_used = (z.abs() < _SMALL_Z) & (earlier_z.abs() < _SMALL_Z) & is_common
        if is_used.sum() < _MANY:
            return

        n_megabases = (rows["place"] // _MEGABASE).nunique()
        limit = _SHARED_SAMPLES + _BY_LINKAGE / math.sqrt(n_megabases)
        correlation = _correlation(z[is_used], earlier_z[is_used])
        if correlation > limit:
            self._warn(
                k,
                f"has z-scores that correlate at {correlation:.2f} with an earlier study's. If they share people, "
                "the combined p-values are too small.",
            )


def _chromosomes(rows: pd.DataFrame) -> np.ndarray:
    """The number of each row's chromosome, or 0 if it has none."""
    return rows["place"].to_numpy() >> POSITION_BITS


def _trait_spreads(rows: pd.DataFrame) -> pd.Series:
    """The standard deviation of the trait that each row implies: error sqrt(2 f (1 - f) n quality).

    That is so in a linear model, since a dosage with the frequency f has the variance 2 f (1 - f) times its quality.
    """
    frequency = rows["effect_allele_frequency"]
    has_quality = rows["info"].between(_LEAST_QUALITY, 1)
    quality = rows["info"].where(has_quality, 1)
    genotype_squares = 2 * frequency * (1 - frequency) * rows["n"] * quality
    return rows["standard_error"] * np.sqrt(genotype_squares)


def _correlation(first: pd.Series, second: pd.Series) -> float:
    """Pearson's correlation, or 0 if either is constant."""
    both_vary = first.std() * second.std() > 1e-9
    return float(first.corr(second)) if both_vary else 0.0
