"""Checks that the cohorts mean the same variants, before any set is combined.

A variant that is not matched counts as two, each at half its frequency. That would go unseen in the results.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.annotations.frequencies import Frequencies, report_coverage
from pyspacrt.io.annotations.masks import annotations_in
from pyspacrt.io.genotypes.chosen_blocks import hashes
from pyspacrt.io.results.score_file import ScoreFile, SetScores
from pyspacrt.io.variant_names import named_place, plain_name
from pyspacrt.meta.sets.combined_set import stored_names

_SETS_SAMPLED = 500
_COMMON_COPIES = 10
_ENOUGH_COMMON = 5
"""A cohort with so many variants of so many copies should share one of them with some other cohort."""
_ENOUGH_MISMATCHES = 3
"""Fewer may be accidents, such as two alleles under one ID."""
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")


class _Sampled(NamedTuple):
    """The variants of some of a cohort's sets. A key is a variant's place and alleles."""

    key_of_name: dict[str, str]
    keys: set[str]
    common_keys: set[str]


def _first_trait(file: ScoreFile, is_wanted: np.ndarray | bool = True) -> Iterator[SetScores]:
    """The traits of a cohort have the same variants, so one stands for all."""
    return file.reader.sets(file.sets[(file.sets["trait"] == 0) & is_wanted])


def annotations_of(files: list[ScoreFile]) -> set[str]:
    """Those that some variant has."""
    annotations: set[str] = set()
    for file in files:
        codes: set[int] = set()
        for scores in _first_trait(file):
            codes.update(scores.variants["annotation"].tolist())
        annotations.update(*(annotations_in(file.header["labels"][code]) for code in codes))
    return annotations - {""}


def check_variants(files: list[ScoreFile], names: list[str], frequencies: Frequencies | None) -> None:
    """Compare the cohorts on one sample of the sets, and count the variants that the `frequencies` lack."""
    set_hashes = [hashes(file.header["sets"]) for file in files]
    cutoff = np.unique(np.concatenate(set_hashes))[:_SETS_SAMPLED].max()
    samples = [_sampled(file, own[file.sets["set"]] <= cutoff) for file, own in zip(files, set_hashes, strict=True)]
    for place, (name, sample) in enumerate(zip(names, samples, strict=True)):
        for earlier_name, earlier in zip(names[:place], samples, strict=False):
            _require_one_genome(name, sample, earlier_name, earlier)
    for name, sample in zip(names, samples, strict=True):
        others = (other for other in samples if other is not sample)
        is_alone = all(sample.common_keys.isdisjoint(other.keys) for other in others)
        if is_alone and len(sample.common_keys) >= _ENOUGH_COMMON:
            warnings.warn(
                f"{name} shares none of its commoner variants with another study. Check that all have one genome "
                "build. A variant that is not matched counts as two, which changes the masks and the tests.",
                stacklevel=2,
            )
    if frequencies:
        _report_frequencies(files, frequencies)


def _sampled(file: ScoreFile, is_wanted: np.ndarray) -> _Sampled:
    sample = _Sampled({}, set(), set())
    for scores in _first_trait(file, is_wanted):
        for (name, key), copies in zip(stored_names(scores), scores.variants["copies"], strict=True):
            sample.key_of_name[name] = key
            sample.keys.add(key)
            if copies >= _COMMON_COPIES:
                sample.common_keys.add(key)
    return sample


def _require_one_genome(name: str, sample: _Sampled, other_name: str, other: _Sampled) -> None:
    """Refuse two cohorts if more of their variants are the same but for the build, or the strand, than match."""
    n_matched = len(sample.keys & other.keys)
    unmatched = {own: key for own, key in sample.key_of_name.items() if key not in other.keys}
    on_other_strand = [key for key in unmatched.values() if _complement(key) in other.keys]
    if len(on_other_strand) >= _ENOUGH_MISMATCHES and len(on_other_strand) > n_matched:
        raise InputError(
            f"{name} has its variants on the other strand from {other_name}, as in {on_other_strand[0]}. Bring both "
            "to the reference's strand, and run the set tests again."
        )
    moved = [own for own in unmatched if own in other.key_of_name]
    if len(moved) >= _ENOUGH_MISMATCHES and len(moved) > n_matched:
        raise InputError(
            f"{moved[0]} is {sample.key_of_name[moved[0]]} in {name}, but {other.key_of_name[moved[0]]} in "
            f"{other_name}, and most of their shared IDs differ so. Lift both to one genome build, and run the set "
            "tests again."
        )


def _complement(key: str) -> str | None:
    place = named_place(key)
    if place is None:
        return None
    chromosome, position, *alleles = place
    first, second = (allele.translate(_OTHER_STRAND)[::-1] for allele in alleles)
    return plain_name(f"{chromosome}:{position}:{first}:{second}")


def _report_frequencies(files: list[ScoreFile], frequencies: Frequencies) -> None:
    """Each variant counts once, however many cohorts have it."""
    every = listed = np.empty(0, np.uint64)
    for file in files:
        keys = [every]
        listed_keys = [listed]
        for scores in _first_trait(file):
            found = frequencies.of([(plain_name(name), key) for name, key in stored_names(scores)])
            keys.append(scores.variants["key"])
            listed_keys.append(scores.variants["key"][~np.isnan(found)])
        every = np.unique(np.concatenate(keys))
        listed = np.unique(np.concatenate(listed_keys))
    report_coverage(listed.size, every.size)
