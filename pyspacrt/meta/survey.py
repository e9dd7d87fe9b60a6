"""Each GWAS as a whole, beside the others: overlap, build, strand, units, inflation and truncation.

It is judged on a sample of its rows. Every study samples by the same hash, so that their samples share variants.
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
from pyspacrt.meta.alleles import MIXED_STRANDS, OTHER_STRAND, SAME_STRAND, Aligned, aligned
from pyspacrt.meta.spool import POSITION_BITS, name_keys
from pyspacrt.tails.sides import normal_scores

_SAMPLED = 10_000
_ENOUGH = 20
"""Shared variants, for a verdict on a whole study."""
_LITTLE_OVERLAP = 0.1
_STRAY_SHARE = 0.02
"""Of variants on another strand, or at another position, than the study's others. Real files have a few."""
_INFLATED, _MANY = 1.5, 1000
"""Large studies of polygenic traits reach this factor without any fault. It is judged from this many variants."""
_UNLIKE_UNITS = 1.5
"""Between traits' standard deviations. Covariates and imputation move them by less."""
_LINEAR_SCALE = 2.5
"""A linear model of a 0/1 trait has standard errors at least 4 times smaller than a logistic one."""
_SHARED_PEOPLE, _BY_LINKAGE = 0.2, 0.3
"""A correlation of small z-scores that shared signal seldom gives; and, over the root of the number of megabases, what
linkage can add to it by chance."""
_TINY_P = math.log(1e-15)
"""Tools stop at 2e-16, 1e-300 and the like. Beyond this, no decision rests on a p-value's calibration."""


class Findings(NamedTuple):
    """What combining needs to know, for each study."""

    strands: np.ndarray
    scales: np.ndarray
    """Its effects and errors are multiplied by this."""
    log_floors: np.ndarray
    """A p-value this small may stand for a smaller one."""


class _Sample:
    def __init__(self) -> None:
        self.rows = pd.DataFrame()
        self.limit = np.iinfo(np.uint64).max
        """It has every row whose hash is at most this."""

    def add(self, frame: pd.DataFrame, keys: np.ndarray) -> None:
        hashes = pd.util.hash_array(keys)
        every = np.concatenate([self.rows.get("hash", hashes[:0]), hashes])
        if every.size > _SAMPLED:
            self.limit = min(self.limit, int(np.partition(every, _SAMPLED)[_SAMPLED]))
        is_taken = hashes <= np.uint64(self.limit)
        new = frame[is_taken].assign(hash=hashes[is_taken])
        self.rows = pd.concat([self.up_to(self.limit), new], ignore_index=True) if len(self.rows) else new

    def up_to(self, limit: int) -> pd.DataFrame:
        return self.rows[self.rows["hash"].to_numpy() <= np.uint64(limit)]


def _together(samples: Sequence[_Sample]) -> pd.DataFrame:
    limit = min(sample.limit for sample in samples)
    return pd.concat([sample.up_to(limit) for sample in samples], ignore_index=True)


class StudySample:
    def __init__(self, name: str, has_logarithms: bool) -> None:
        self.name = name
        self._least_p = -math.inf if has_logarithms else _TINY_P
        self.by_key, self.by_id = _Sample(), _Sample()
        self.chromosomes = Counter[int]()
        self._smallest = np.empty(0)

    def add(self, frame: pd.DataFrame) -> None:
        self.by_key.add(frame, frame["key"].to_numpy())
        self.by_id.add(frame[["id", "place", "study"]], name_keys(frame["id"].to_numpy()))
        numbers, counts = np.unique(frame["place"].to_numpy() >> POSITION_BITS, return_counts=True)
        self.chromosomes.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        self._smallest = np.sort(np.concatenate([self._smallest, frame["log_p"]]))[:3]

    @property
    def log_floor(self) -> float:
        is_repeated = self._smallest.size == 3 and self._smallest[0] == self._smallest[2] < math.log(5e-8)
        return max(self._smallest[0] if is_repeated else -math.inf, self._least_p)


class Survey:
    """`trait` stands for every row's, unless it is None. `notes` has a line for each study."""

    def __init__(self, studies: Sequence[StudySample], trait: str | None) -> None:
        self._studies = studies
        self._found: list[list[str]] = [[] for _ in studies]
        self._check_builds()
        self._check_chromosomes()
        rows = _together([study.by_key for study in studies])
        self._rows = rows if trait is None else rows.assign(trait=trait)
        self._study = rows["study"].to_numpy()
        strands = self._strands()
        self._aligned = aligned(self._rows, strands)
        scales = np.array([self._scale(k) for k in range(len(studies))])
        for k in range(len(studies)):
            self._check_overlap(k)
            self._check_inflation(k)
            self._check_beside_earlier(k)
        self.findings = Findings(strands, scales, np.array([study.log_floor for study in studies]))
        self.notes = ["; ".join(found) for found in self._found]

    def _warn(self, k: int, text: str) -> None:
        warnings.warn(f"{self._studies[k].name} {text}", stacklevel=3)

    def _check_builds(self) -> None:
        rows = _together([study.by_id for study in self._studies])
        has_chromosome = rows["place"].to_numpy() >> POSITION_BITS > 0
        rows = rows[has_chromosome & [name.startswith("rs") for name in rows["id"]]]
        rows = rows.drop_duplicates(["hash", "study"])
        first = rows.groupby("hash")[["place", "study"]].transform("first")
        later = rows["study"] != first["study"]
        for k, shifts in (rows["place"] - first["place"])[later].groupby(rows["study"][later]):
            moved = (shifts != 0).mean()
            if shifts.size < _ENOUGH or moved <= _STRAY_SHARE:
                continue
            cause = "count from 0" if (shifts.abs() == 1).mean() > 0.5 else "be on another genome build"
            text = f"has {moved:.0%} of its shared rs IDs at other positions than an earlier study. One may {cause}"
            if moved > 0.5:
                raise InputError(f"{self._studies[k].name} {text}; bring them to the same positions.")
            self._warn(k, f"{text} in part. Those variants are not combined.")

    def _check_chromosomes(self) -> None:
        autosomes = [study.chromosomes.keys() & range(1, 23) for study in self._studies]
        for k, present in enumerate(autosomes):
            if present and (absent := sorted(set().union(*autosomes) - present)):
                self._warn(k, f"lacks chromosomes that others have ({_checks.some(absent, 22)}). Is it complete?")

    def _strands(self) -> np.ndarray:
        strands = np.full(len(self._studies), SAME_STRAND)
        found = aligned(self._rows, strands)
        earlier = self._study[found.first]
        for k in range(1, strands.size):
            is_evidence = (self._study == k) & (earlier < k) & found.shows_strand & (strands[earlier] != MIXED_STRANDS)
            is_turned = (found.is_turned != (strands[earlier] == OTHER_STRAND))[is_evidence]
            share = is_turned.mean() if is_turned.size else 0.0
            if share >= 1 - _STRAY_SHARE and is_turned.size >= _ENOUGH:
                strands[k] = OTHER_STRAND
                self._warn(k, "is on the other strand, so its A/T and C/G variants were turned too.")
            elif share > _STRAY_SHARE:
                strands[k] = MIXED_STRANDS
                self._warn(
                    k,
                    f"has {share:.0%} of its shared variants on the other strand. Its A/T and C/G variants are "
                    "combined only where their frequencies leave no doubt.",
                )
            if is_turned.size:
                self._found[k].append(("the same strand", "the other strand", "mixed strands")[strands[k]])
        return strands

    def _check_overlap(self, k: int) -> None:
        is_shared = (np.bincount(self._aligned.variant)[self._aligned.variant] > 1)[self._study == k]
        is_whole = all(study.by_key.limit == np.iinfo(np.uint64).max for study in self._studies)
        if is_shared.size < (1 if is_whole else _ENOUGH):
            self._found[k].append("too few variants beside the others to be checked")
            return
        self._found[k].append(f"{is_shared.mean():.0%} of its variants are in another study")
        is_largest = is_shared.size == np.bincount(self._study).max()
        if not is_shared.any() or (is_shared.mean() < _LITTLE_OVERLAP and not is_largest):
            self._warn(
                k, f"shares {is_shared.mean():.0%} of its variants with the others. Check its build, IDs and alleles."
            )

    def _common(self, k: int) -> pd.DataFrame:
        rows = self._studies[k].by_key.rows
        return rows[~(np.abs(rows["effect_allele_frequency"] - 0.5) > 0.45)]

    def _check_inflation(self, k: int) -> None:
        log_p = self._common(k)["log_p"].to_numpy()
        if log_p.size < _MANY:
            return
        factor = float(normal_scores(np.median(log_p)) / normal_scores(math.log(0.5))) ** 2
        self._found[k].append(f"inflation factor {factor:.2f}")
        if log_p.max() < math.log(0.5):
            largest = math.exp(log_p.max())
            self._warn(k, f"has only p-values under {largest:.2g}. Such a selection biases the result; use all rows.")
        elif not 1 / _INFLATED < factor < _INFLATED:
            self._warn(k, f"has an inflation factor of {factor:.2f} in its common variants. It was not corrected.")

    def _spreads(self, rows: pd.DataFrame) -> pd.Series:
        """Each row's idea of its trait's standard deviation."""
        frequency = rows["effect_allele_frequency"]
        quality = rows["info"].where(rows["info"].between(0.05, 1), 1)
        return rows["standard_error"] * np.sqrt(2 * frequency * (1 - frequency) * rows["n"] * quality)

    def _scale(self, k: int) -> float:
        rows = self._common(k)
        share = rows["n_cases"] / rows["n"]
        sizes = (self._spreads(rows) * np.sqrt(share * (1 - share))).dropna()
        if sizes.size < _ENOUGH or not 0 < sizes.median() < 1 / _LINEAR_SCALE:
            return 1.0
        scale = 1 / sizes.median()
        self._warn(
            k, f"has errors too small for log odds ratios, as a linear model's are; they were scaled by {scale:.3g}."
        )
        return scale

    def _check_beside_earlier(self, k: int) -> None:
        found: Aligned = self._aligned
        later = np.flatnonzero((self._study == k) & (self._study[found.first] < k))
        if later.size < _ENOUGH:
            return
        rows, earlier = (self._rows.iloc[places].reset_index(drop=True) for places in (later, found.first[later]))
        signs = np.where(found.is_swapped[later], -1, 1)
        offsets = signs * (rows["effect_allele_frequency"] - 0.5), earlier["effect_allele_frequency"] - 0.5
        agreement = (offsets[0] * offsets[1]).dropna()
        if (agreement < -0.01).sum() > max(3 * (agreement > 0.01).sum(), _ENOUGH):
            self._warn(k, "has frequencies opposite to an earlier study's. Check which is its effect allele.")
        is_quantitative = rows["n_cases"].isna() & earlier["n_cases"].isna()
        ratios = (self._spreads(rows) / self._spreads(earlier))[is_quantitative].dropna()
        if ratios.size >= _ENOUGH:
            self._found[k].append(f"its trait spreads {ratios.median():.2g} times as much as an earlier study's")
            if not 1 / _UNLIKE_UNITS < ratios.median() < _UNLIKE_UNITS:
                self._warn(
                    k,
                    f"has errors {ratios.median():.2g} times an earlier study's, for its size. If their traits have "
                    "other units, bring them to one; if they are binary, give cases and controls.",
                )
        z, earlier_z = signs * rows["beta"] / rows["standard_error"], earlier["beta"] / earlier["standard_error"]
        is_small = (z.abs() < 3) & (earlier_z.abs() < 3) & (offsets[1].fillna(0).abs() < 0.45)
        limit = _SHARED_PEOPLE + _BY_LINKAGE / math.sqrt((rows["place"] // 1_000_000).nunique())
        if is_small.sum() >= _MANY and (correlation := _correlation(z[is_small], earlier_z[is_small])) > limit:
            self._warn(
                k,
                f"has z-scores that correlate at {correlation:.2f} with an earlier study's. If they share people, "
                "the combined p-values are too small.",
            )


def _correlation(first: pd.Series, second: pd.Series) -> float:
    return float(first.corr(second)) if first.std() * second.std() > 1e-9 else 0.0
