"""A meta-analysis as a job: the studies are read once into a spool, and cut into blocks there.

This module computes no statistic. It checks that the studies can be combined, reads them, and gives the warnings and
notes of the run. `variants` or `pairs` then combines each block.
"""

import operator
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.checked_inputs import tail_options
from pyspacrt.meta.inputs import common_trait, open_summary, require_distinct, require_other_folder
from pyspacrt.meta.layouts import check_roles
from pyspacrt.meta.pairs import combine_pairs
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.spool import POSITION_BITS, Places, Spool, name_keys
from pyspacrt.meta.summary import Summary
from pyspacrt.meta.survey import StudySample, Survey
from pyspacrt.meta.variants import VariantRules, combine_variants
from pyspacrt.options.meta import MetaOptions
from pyspacrt.scan.job import Job

_FINGERPRINT = 5
"""How many of a study's best p-values tell it from the others."""
_FINGERPRINT_TOLERANCE = 1e-6
"""Two studies' best log p-values are the same if their relative difference is within this."""
_FAR_Z = 1.5
_LOG_P_NEAR_ONE = -0.08
"""A two-sided test cannot give a p-value over exp(this), or 0.92, to a z-score beyond _FAR_Z."""
_MOST_CONTRADICTING = 0.2
"""The share of the far z-scores that may have such p-values, plus one row, before a study is taken as one-sided."""


class _RowKind(NamedTuple):
    """A study's rows are counted by this."""

    trait: str
    has_cases: bool
    """Whether the row has a count of cases and an allele frequency, which the test of a binary trait needs."""


_PAIR_ROW = _RowKind("pairs", False)
"""Every row of a screen."""


class OpenedStudies:
    """The studies of one meta-analysis. Only their first rows are read until `job` is called.

    Each of the `sources` is in a form that `inputs.open_summary` takes.
    """

    def __init__(self, sources: Sequence[Any], options: MetaOptions, safeguards: MetaSafeguards) -> None:
        self.safeguards = safeguards
        self._options = options
        self.studies = _opened(sources, options)
        self.of = self.studies[0].of
        """What the studies are: "gwas" or "screens"."""
        self.pair_types: set[str] = set()
        """Those that the screens have, once they are read."""
        self.notes: list[str] = []
        """A line for each study, once it is read."""
        self._places = Places()
        self._strongest: dict[str, list[float]] = {}
        """The smallest log p-values of each study that has been read, by its name."""

        self._require_alike()
        if options.cases is not None:
            self._set_sizes(options.cases, options.controls or ())
        elif options.controls is not None:
            raise InputError("Give cases and controls together.")

    def _require_alike(self) -> None:
        """Refuse studies that cannot be combined with each other, or under these options."""
        if any(study.of != self.of for study in self.studies):
            raise InputError("Some of the studies are screens and some are GWAS; combine each kind apart.")
        sources = [study.source for study in self.studies]
        require_other_folder([source.folder for source in sources if source.folder], self._options.out)
        require_distinct(sources)
        builds = {study.defaults["build"] for study in self.studies if "build" in study.defaults}
        if len(builds) > 1:
            raise InputError(f"The studies are on the genome builds {_checks.some(sorted(builds))}; lift them to one.")
        self._require_suitable_options()

    def _require_suitable_options(self) -> None:
        """Refuse an option that is for the other kind of study, or an alternative that a study was not run with."""
        options = self._options
        has_screen_options = options.alternative != "two-sided" or options.fdr is not None
        if self.of == "gwas" and has_screen_options:
            raise InputError("alternative and fdr are for screens; the meta-analysis of a GWAS is two-sided.")
        has_gwas_options = options.trait or options.cases or options.random_effects or options.tail != "checked"
        if self.of == "screens" and has_gwas_options:
            raise InputError(
                "trait, cases, controls, random_effects and tail are for a GWAS, and these studies are screens."
            )
        for study in self.studies:
            alternative = study.source.alternative
            if alternative not in (None, options.alternative):
                raise InputError(
                    f"{study.name} was run with the alternative {alternative!r}, not {options.alternative!r}."
                )

    def _set_sizes(self, cases: Sequence[float], controls: Sequence[float]) -> None:
        """Give each study the user's numbers of cases and controls, for the rows that lack them."""
        if not len(cases) == len(controls) == len(self.studies):
            raise InputError(f"cases and controls each need one number for each of the {len(self.studies)} studies.")
        for study, n_cases, n_controls in zip(self.studies, cases, controls, strict=True):
            n = n_cases + n_controls
            study.defaults["n"] = n
            study.defaults["case_share"] = n_cases / n

    def job(self, scratch: Path, threads: int) -> Job:
        """Read every study into a spool in the folder `scratch`, and return the job that combines its blocks.

        GWAS are surveyed in between, since combining needs each study's strand, scale and floor. This fills in `notes`.
        """
        options = self._options
        spool = Spool(scratch)
        samples = [StudySample(study.name, study.has_logarithms) for study in self.studies]
        row_counts = [self._read(number, spool, sample) for number, sample in enumerate(samples)]

        if self.of == "screens":
            survey_notes = [""] * len(self.studies)
            combine = partial(combine_pairs, len(self.studies), options.alternative, self.safeguards)
        else:
            self._warn_of_readings()
            self._warn_of_unlike_masks()
            self._warn_without_cases(row_counts)
            trait = common_trait([[kind.trait for kind in counts] for counts in row_counts])
            survey = Survey(samples, trait)
            survey_notes = survey.notes
            rules = VariantRules(tail_options(options), survey.findings, trait, options.random_effects, self.safeguards)
            combine = partial(combine_variants, rules)
        for study, counts, survey_note in zip(self.studies, row_counts, survey_notes, strict=True):
            self.notes.append(_note(study, counts.total(), survey_note))
        if any(study.masks() for study in self.studies):
            self.notes.append("Of REGENIE's set tests, only the burden tests were combined. by_gene takes them all.")

        blocks = spool.blocks()

        def read_block(number: int) -> pd.DataFrame:
            low, high = blocks[number]
            return spool.read(low, high)

        return Job(operator.call, combine, len(blocks), read_block, threads)

    def _read(self, number: int, spool: Spool, sample: StudySample) -> Counter[_RowKind]:
        """Add the tested rows of a study to the `spool` and to its `sample`, and count them. `number` counts from 0.

        The study is refused if it has no such row. Otherwise the warnings that concern it alone are given here: of
        dropped rows, of numbers that disagree, and of its being a copy of an earlier study.
        """
        study = self.studies[number]
        counts: Counter[_RowKind] = Counter()
        strongest: list[float] = []
        for frame in study.tested(self._options.trait):
            _require_sides(study.name, frame, self._options.alternative)
            strongest.extend(np.sort(frame["log_p"])[:_FINGERPRINT])
            strongest = sorted(strongest)[:_FINGERPRINT]

            frame = self._with_keys(frame.assign(study=number))
            spool.add(frame)
            if self.of == "screens":
                counts[_PAIR_ROW] += len(frame)
                self.pair_types.update(frame["pair_type"].unique())
            else:
                counts.update(_counted_kinds(frame))
                sample.add(frame)

        if not counts:
            raise InputError(self._without_tests(study))
        for reason, count in study.dropped.items():
            if reason.cure:
                warnings.warn(f"{study.name}, left out: {_rows(count)} {reason.words}. {reason.cure}", stacklevel=2)
        if disagreement := study.disagreements.warning():
            warnings.warn(f"{study.name} {disagreement}", stacklevel=2)
        self._warn_if_repeated(study, strongest)
        return counts

    def _without_tests(self, study: Summary) -> str:
        """The message for a study in which no row could be used."""
        which = ""
        if self._options.trait:
            which = " of those traits"
            if "trait" in study.defaults:
                which += f"; its metadata names {study.defaults['trait']!r}"
        why = _left_out(study) or "it is empty"
        return f"{study.name} has no tested row{which}; {why}."

    def _with_keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the column `key`, which is the same for rows that may belong together, and a variant's `place`.

        A pair's key comes from its response. A variant's is its place, or else comes from its ID.
        """
        if self.of == "screens":
            return frame.assign(key=name_keys(frame["response_id"].to_numpy()))
        places = self._places.of(frame)
        ids = frame["id"].to_numpy()
        has_id = ids != "."
        # The results of a bare matrix have no chromosome.
        is_matched_by_id = places >> POSITION_BITS == 0
        # A burden test of REGENIE stands where its set list puts it, which differs between cohorts.
        is_burden = frame["other_allele"].to_numpy() == "REF"
        is_matched_by_id |= is_burden & has_id
        if not all(study.has_positions for study in self.studies):
            is_matched_by_id |= has_id
        keys = places.copy()
        keys[is_matched_by_id] = name_keys(ids[is_matched_by_id])
        return frame.assign(place=places, key=keys)

    def _warn_of_readings(self) -> None:
        """Say what had to be assumed in order to read each study."""
        for study in self.studies:
            readings = {
                "has no positions, so all variants are matched by ID": not study.has_positions,
                "numbers its alleles, so 1, 2, 3 and 4 were read as A, C, G and T": study.has_numbered_bases,
                "has only z-scores, so its effects are in standard deviations of the trait": not study.has_effects,
            }
            for text, applies in readings.items():
                if applies:
                    warnings.warn(f"{study.name} {text}.", stacklevel=2)

    def _warn_of_unlike_masks(self) -> None:
        """Burden tests are matched by name, so a mask should have the same annotations in every study."""
        first_definitions: dict[str, frozenset[str]] = {}
        for study in self.studies:
            differing = []
            for name, annotations in study.masks().items():
                if first_definitions.setdefault(name, annotations) != annotations:
                    differing.append(name)
            if differing:
                warnings.warn(
                    f"{study.name} has other annotations than an earlier study in the masks {_checks.some(differing)}. "
                    "They were combined by name all the same.",
                    stacklevel=2,
                )

    def _warn_if_repeated(self, study: Summary, strongest: list[float]) -> None:
        """One study may have been given in two forms, such as its folder and its GWAS-SSF file."""
        for name, their_strongest in self._strongest.items():
            if len(their_strongest) != len(strongest):
                continue
            if np.allclose(their_strongest, strongest, rtol=_FINGERPRINT_TOLERANCE, atol=0):
                warnings.warn(
                    f"{name} and {study.name} have the same best p-values. If they are one study, it counts twice.",
                    stacklevel=2,
                )
        self._strongest[study.name] = strongest

    def _warn_without_cases(self, row_counts: list[Counter[_RowKind]]) -> None:
        """Warn of a study without counts of cases, if another has them or if its trait may be binary."""
        have_cases = [any(kind.has_cases for kind in counts) for counts in row_counts]
        for study, has_cases in zip(self.studies, have_cases, strict=True):
            if not has_cases and (any(have_cases) or study.may_be_binary):
                warnings.warn(
                    f"{study.name} lacks counts of cases or allele frequencies, so its test is taken as normal. For a "
                    "binary trait, give cases and controls, or its rare variants will not be calibrated.",
                    stacklevel=2,
                )


def _opened(sources: Sequence[Any], options: MetaOptions) -> list[Summary]:
    """Open each study. Every heading that the user named must be found in one of them."""
    columns = options.columns or {}
    check_roles(columns)
    studies = [open_summary(source, number, columns) for number, source in enumerate(sources, 1)]
    for key, heading in columns.items():
        if not any(key in study.used_keys for study in studies):
            raise InputError(f"columns has {key}={heading}, but no such study has that column.")
    for study in studies:
        study.alternative = options.alternative
    return studies


def _counted_kinds(frame: pd.DataFrame) -> dict[_RowKind, int]:
    """The number of rows of each kind, in a piece of a GWAS."""
    traits = frame["trait"].to_numpy()
    row_has_cases = frame["n_cases"].notna() & frame["effect_allele_frequency"].notna()
    counts = {}
    for has_cases in (True, False):
        by_trait = Counter(traits[row_has_cases == has_cases].tolist())
        for trait, count in by_trait.items():
            counts[_RowKind(trait, has_cases)] = count
    return counts


def _note(study: Summary, n_tests: int, survey_note: str) -> str:
    """A study's line in the run's summary."""
    parts = [f"{n_tests:,} tests", study.reading(), _left_out(study), survey_note]
    text = "; ".join(part for part in parts if part)
    return f"{study.name}: {text}."


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _left_out(study: Summary) -> str:
    """How many rows were dropped for each reason, the commonest first. It is empty if none were."""
    if not study.dropped:
        return ""
    counts = (f"{_rows(count)} {reason.words}" for reason, count in study.dropped.most_common())
    return f"left out: {', '.join(counts)}"


def _require_sides(name: str, frame: pd.DataFrame, alternative: str) -> None:
    """Refuse one-sided p-values in a two-sided analysis.

    A table does not say which tail it has, but large scores with p-values near 1 show a one-sided test.
    """
    if alternative != "two-sided":
        return
    is_far = frame["z"].abs() > _FAR_Z
    is_contradicting = is_far & (frame["log_p"] > _LOG_P_NEAR_ONE)
    if is_contradicting.sum() > _MOST_CONTRADICTING * is_far.sum() + 1:
        raise InputError(f"{name} seems to have one-sided p-values. For screens, name their side in alternative.")
