"""The cohorts of a meta-analysis of scores: their files, checked against each other, and the job that combines them."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.annotations.frequencies import Frequencies
from pyspacrt.io.results.score_file import ScoreFile, ScoreReader, TraitFacts
from pyspacrt.meta.inputs import common_trait
from pyspacrt.meta.sets.combined_set import Codebook, CombinedSet, Rules, SetHeading
from pyspacrt.meta.sets.survey import annotations_of, check_variants
from pyspacrt.meta.sets.tails import Shapes
from pyspacrt.options.checks import checked_options
from pyspacrt.options.meta import MetaOptions
from pyspacrt.options.sets import SetOptions
from pyspacrt.scan.job import Job
from pyspacrt.sets.definitions import checked_masks
from pyspacrt.sets.rows import Masks, set_rows
from pyspacrt.sets.settings import SHARED_OPTIONS, set_settings

_SETS_A_BLOCK = 64
_OTHER_UNITS = 3
"""Cohorts whose residuals' standard deviations differ by over this factor have probably not used one unit."""
BYTES_A_SET = 400
"""In one cohort, for one trait."""


class _Block(NamedTuple):
    headings: list[SetHeading]
    listed: pd.DataFrame
    """A row for each of those in each cohort that has it: `heading`, its place; `cohort`; and `n`, its samples."""
    sets: np.ndarray
    """For each row, its entry of the cohort's array `sets`."""


class _StudyTrait(NamedTuple):
    study: str
    facts: TraitFacts
    residual_sd: float


class _Shared(NamedTuple):
    readers: list[ScoreReader]
    rules: Rules
    masks: Masks


class ScoredCohorts:
    """`paths` are the studies' files of scores, and `names` are what messages call the studies."""

    of = "sets"

    def __init__(self, paths: Sequence[Path], names: list[str], options: MetaOptions) -> None:
        self.names = names
        self._files = [ScoreFile(path) for path in paths]
        self._options = options
        digests = [file.digest for file in self._files]
        if repeated := [name for name, digest in zip(names, digests, strict=True) if digests.count(digest) > 1]:
            raise InputError(f"{_checks.some(repeated)} have the same content; give each study once.")
        self.identity = [[file.digest, str(file.header["settings"])] for file in self._files]
        self.identity += [] if options.frequencies is None else [options.frequencies]
        self.held_bytes = BYTES_A_SET * sum(file.sets.size for file in self._files)
        self.notes: list[str] = []

    def job(self, threads: int) -> Job:
        """Check the cohorts against each other, and fill in `notes`."""
        files = self._files
        frequencies = None if self._options.frequencies is None else Frequencies(self._options.frequencies)
        labels = list(dict.fromkeys(label for file in files for label in file.header["labels"]))
        shapes, codebooks = self._codebooks(labels)
        given = {name: self._agreed(name) for name in SHARED_OPTIONS} | {"tail": self._options.tail}
        settings = replace(
            set_settings(checked_options(SetOptions, given)),
            list_variants=self._options.list_variants,
            leave_one_out=self._options.leave_one_out,
        )
        listed, sets, traits = self._listed()
        annotations = annotations_of(files)
        check_variants(files, self.names, frequencies)
        rules = Rules(settings, labels, shapes, codebooks, frequencies)
        shared = _Shared([file.reader for file in files], rules, self._masks(annotations))

        # A set's traits stay together, and the sets are in the order in which they first appear.
        set_number, _ = pd.factorize(listed["set"])
        trait_number, _ = pd.factorize(listed["trait"])
        order = np.lexsort((trait_number, set_number))
        starts = np.searchsorted(set_number[order], np.arange(0, set_number.max() + 1, _SETS_A_BLOCK))
        rows_by_block = np.split(order, starts[1:])

        def block(number: int) -> _Block:
            rows = listed.iloc[rows_by_block[number]].reset_index(drop=True)
            by_heading = rows.groupby(["set", "trait"], sort=False, observed=True)
            headings = []
            for (name, trait), own in by_heading:
                first = own.loc[own["position"].idxmin()]
                headings.append(SetHeading(name, traits[trait], first["chromosome"], int(first["position"])))
            cohorts = rows[["cohort", "n"]].assign(heading=by_heading.ngroup())
            return _Block(headings, cohorts, sets[rows_by_block[number]])

        return Job(_combine_block, shared, len(rows_by_block), block, threads)

    def _codebooks(self, labels: list[str]) -> tuple[Shapes, list[Codebook]]:
        stored = [file.header["shapes"] for file in self._files]
        shapes, places = Shapes.of([shape for own in stored for shape in own])
        by_cohort = np.split(places, np.cumsum([len(own) for own in stored])[:-1])
        label_places = [pd.Index(labels).get_indexer(file.header["labels"]) for file in self._files]
        return shapes, list(map(Codebook, label_places, by_cohort))

    def _agreed(self, option: str) -> Any:
        """The option as it was given, or else as all the studies had it."""
        if (given := getattr(self._options, option)) is not None:
            return given
        values = [file.header["settings"][option] for file in self._files]
        for name, value in zip(self.names, values, strict=True):
            if value != values[0]:
                raise InputError(
                    f"{self.names[0]} was run with {option} {values[0]}, and {name} with {value}. Give {option} here."
                )
        return values[0]

    def _masks(self, annotations: set[str]) -> Masks:
        if self._options.masks is not None:
            return checked_masks(self._options.masks, annotations)
        return {name: own and frozenset(own) for name, own in self._agreed("masks").items()}

    def _trait_names(self) -> list[list[str]]:
        """For each cohort, its traits that are to be combined."""
        wanted = self._options.trait
        names_by_cohort = []
        for name, file in zip(self.names, self._files, strict=True):
            own = [trait.name for trait in file.traits if not wanted or trait.name in wanted]
            if not own:
                stored = _checks.some([trait.name for trait in file.traits]) or "none"
                raise InputError(f"{name} has no scores for the traits to combine; it has {stored}.")
            names_by_cohort.append(own)
        return names_by_cohort

    def _listed(self) -> tuple[pd.DataFrame, np.ndarray, dict[str, TraitFacts]]:
        """A row for each set, trait and cohort; the same rows of the cohorts' arrays `sets`; and the traits."""
        names_by_cohort = self._trait_names()
        one_name = common_trait(names_by_cohort)

        frames = []
        sets = []
        by_trait: dict[str, list[_StudyTrait]] = {}
        for cohort, (name, file, own) in enumerate(zip(self.names, self._files, names_by_cohort, strict=True)):
            for code, trait in enumerate(file.traits):
                if trait.name not in own:
                    continue
                residual_sd = file.header["residual_sds"][trait.name]
                by_trait.setdefault(one_name or trait.name, []).append(_StudyTrait(name, trait, residual_sd))
                sets.append(file.sets[file.sets["trait"] == code])
                columns = {
                    "set": np.array(file.header["sets"], object)[sets[-1]["set"]],
                    "chromosome": np.array(file.header["labels"], object)[sets[-1]["chromosome"]],
                    "position": sets[-1]["position"],
                }
                frames.append(pd.DataFrame(columns).assign(trait=one_name or trait.name, cohort=cohort, n=trait.n))
                self.notes.append(f"{name}: {sets[-1].size:,} sets of {trait.name}, in {trait.n:,} samples.")
        listed = pd.concat(frames, ignore_index=True)
        self._require_shared_sets(listed)
        return listed, np.concatenate(sets), {name: _pooled(name, own) for name, own in by_trait.items()}

    def _require_shared_sets(self, listed: pd.DataFrame) -> None:
        is_shared = listed.duplicated(["set", "trait"], keep=False)
        for cohort, own in listed.groupby("cohort"):
            if not is_shared[own.index].any():
                raise InputError(
                    f"No set of {self.names[cohort]} is in another study. Its sets are named like "
                    f"{_checks.some(own['set'], 3)}; run all the studies with the same names."
                )
        n_cohorts = listed.groupby(["trait", "set"]).size()
        if n_partial := int(np.sum(n_cohorts < n_cohorts.groupby("trait").transform("max"))):
            self.notes.append(f"Sets that some study lacks: {n_partial:,}. Each is tested in the others' samples.")


def _pooled(name: str, by_study: list[_StudyTrait]) -> TraitFacts:
    """The trait in all its studies, which must have modelled it alike."""
    (first_study, first, _), *others = by_study
    for study, trait, _ in others:
        if (trait.is_binary, trait.is_linear) != (first.is_binary, first.is_linear):
            raise InputError(
                f"{first_study} and {study} gave {name!r} different families, so their scores cannot be added. Run "
                "both with one family, or combine their p-values with by_gene."
            )
    deviations = [own.residual_sd for own in by_study]
    if first.is_linear and max(deviations) > _OTHER_UNITS * min(deviations):
        warnings.warn(
            f"The residuals of {name!r} have standard deviations from {min(deviations):.3g} to {max(deviations):.3g} "
            "in the studies. If their units differ, one study outweighs the rest; run each with inverse_normal.",
            stacklevel=2,
        )
    return first._replace(name=name)


def _combine_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    rows = []
    for combined in _combined_sets(shared, block):
        rows += set_rows(combined, shared.masks, shared.rules.settings)
    return pd.DataFrame(rows)


def _combined_sets(shared: _Shared, block: _Block) -> Iterator[CombinedSet]:
    """Each is read when its turn comes."""
    cohort = block.listed["cohort"].to_numpy()
    sizes = block.listed["n"].to_numpy()
    streams = {
        number: shared.readers[number].sets(block.sets[cohort == number]) for number in np.unique(cohort).tolist()
    }
    for place, heading in enumerate(block.headings):
        rows = np.flatnonzero(block.listed["heading"] == place)
        by_cohort = {number: next(streams[number]) for number in cohort[rows].tolist()}
        yield CombinedSet(heading, by_cohort, sizes[rows].tolist(), shared.rules)
