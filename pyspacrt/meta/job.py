"""A meta-analysis as a job: the studies are read once into a spool, and cut into blocks there."""

import operator
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.checked_inputs import tail_options
from pyspacrt.meta.inputs import open_summary
from pyspacrt.meta.layouts import check_roles
from pyspacrt.meta.pairs import combine_pairs
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.spool import POSITION_BITS, Places, Spool, name_keys
from pyspacrt.meta.summary import UNNAMED_TRAIT, Summary
from pyspacrt.meta.survey import StudySample, Survey
from pyspacrt.meta.variants import VariantRules, combine_variants
from pyspacrt.options.meta import MetaOptions
from pyspacrt.scan.identity import content_digest
from pyspacrt.scan.job import Job

_FINGERPRINT = 5
"""How many of a study's best p-values tell it from the others."""


class OpenedStudies:
    def __init__(self, sources: Sequence[Any], options: MetaOptions, safeguards: MetaSafeguards) -> None:
        self.safeguards = safeguards
        if len(sources) < 2:
            raise InputError("A meta-analysis needs a list of at least two studies.")
        columns = options.columns or {}
        check_roles(columns)
        self.studies = [open_summary(source, k, columns) for k, source in enumerate(sources, 1)]
        if unused := [key for key in columns if not any(key in study.used_keys for study in self.studies)]:
            raise InputError(f"columns has {unused[0]}={columns[unused[0]]}, but no such study has that column.")
        for study in self.studies:
            study.alternative = options.alternative
        self.pair_types: set[str] = set()
        """Those that the screens have, once they are read."""
        self._places = Places()
        self._options = options
        self.of = self.studies[0].of
        self.notes = list[str]()
        self._strongest: dict[str, list[float]] = {}
        self._require_alike()
        if options.cases is not None:
            self._set_sizes(options.cases, options.controls or ())
        elif options.controls is not None:
            raise InputError("Give cases and controls together.")

    def _require_alike(self) -> None:
        options = self._options
        if any(study.of != self.of for study in self.studies):
            raise InputError("Some of the studies are screens and some are GWAS; combine each kind apart.")
        out = None if options.out is None else Path(options.out).expanduser().resolve()
        if any(study.source.folder and study.source.folder.resolve() == out for study in self.studies):
            raise InputError(f"{options.out} is an input, and would be written over. Choose another --out folder.")
        digests = [tuple(map(content_digest, study.source.identity)) for study in self.studies]
        if repeated := [
            study.name for study, digest in zip(self.studies, digests, strict=True) if digests.count(digest) > 1
        ]:
            raise InputError(f"{_checks.some(repeated)} have the same content; give each study once.")
        if len(builds := {study.defaults["build"] for study in self.studies if "build" in study.defaults}) > 1:
            raise InputError(f"The studies are on the genome builds {_checks.some(sorted(builds))}; lift them to one.")
        if self.of == "gwas" and (options.alternative != "two-sided" or options.fdr is not None):
            raise InputError("alternative and fdr are for screens; the meta-analysis of a GWAS is two-sided.")
        if self.of == "screens" and (
            options.trait or options.cases or options.random_effects or options.tail != "checked"
        ):
            raise InputError(
                "trait, cases, controls, random_effects and tail are for a GWAS, and these studies are screens."
            )
        if other := next(
            (study for study in self.studies if study.source.alternative not in (None, options.alternative)), None
        ):
            raise InputError(
                f"{other.name} was run with the alternative {other.source.alternative!r}, not {options.alternative!r}."
            )

    def _set_sizes(self, cases: Sequence[float], controls: Sequence[float]) -> None:
        if not len(cases) == len(controls) == len(self.studies):
            raise InputError(f"cases and controls each need one number for each of the {len(self.studies)} studies.")
        for study, n_cases, n_controls in zip(self.studies, cases, controls, strict=True):
            study.defaults |= {"n": n_cases + n_controls, "case_share": n_cases / (n_cases + n_controls)}

    def job(self, scratch: Path, threads: int) -> Job:
        options = self._options
        spool = Spool(scratch)
        samples = [StudySample(study.name, study.has_logarithms) for study in self.studies]
        seen = [self._read(number, spool, sample) for number, sample in enumerate(samples)]
        found = [""] * len(seen)
        if self.of == "screens":
            combine = partial(combine_pairs, len(self.studies), options.alternative, self.safeguards)
        else:
            self._warn_of_readings()
            self._warn_of_unlike_masks()
            self._warn_without_cases(seen)
            trait = self._common_trait(seen)
            survey = Survey(samples, trait)
            found = survey.notes
            rules = VariantRules(tail_options(options), survey.findings, trait, options.random_effects, self.safeguards)
            combine = partial(combine_variants, rules)
        for study, counts, facts in zip(self.studies, seen, found, strict=True):
            parts = f"{counts.total():,} tests", study.reading(), _left_out(study), facts
            self.notes.append(f"{study.name}: {'; '.join(filter(None, parts))}.")
        blocks = spool.blocks()
        return Job(operator.call, combine, len(blocks), lambda number: spool.read(*blocks[number]), threads)

    def _read(self, number: int, spool: Spool, sample: StudySample) -> Counter:
        """Counts the rows by trait, and by whether they have counts of cases."""
        study = self.studies[number]
        seen: Counter = Counter()
        strongest: list[float] = []
        for frame in study.tested(self._options.trait):
            _require_sides(study.name, frame, self._options.alternative)
            strongest = sorted([*strongest, *np.sort(frame["log_p"])[:_FINGERPRINT]])[:_FINGERPRINT]
            frame = self._with_keys(frame.assign(study=number))
            spool.add(frame)
            if self.of == "screens":
                seen["pairs"] += len(frame)
                self.pair_types.update(frame["pair_type"].unique())
                continue
            sample.add(frame)
            has_cases = frame["n_cases"].notna() & frame["effect_allele_frequency"].notna()
            for are_counted in (True, False):
                traits = Counter(frame["trait"].to_numpy()[has_cases == are_counted].tolist())
                seen.update({(trait, are_counted): count for trait, count in traits.items()})
        if not seen:
            in_metadata = f"; its metadata names {study.defaults['trait']!r}" if "trait" in study.defaults else ""
            which = f" of those traits{in_metadata}" if self._options.trait else ""
            raise InputError(f"{study.name} has no tested row{which}; {_left_out(study) or 'it is empty'}.")
        for reason, count in study.dropped.items():
            if reason.cure:
                warnings.warn(f"{study.name}, left out: {_rows(count)} {reason.words}. {reason.cure}", stacklevel=2)
        if doubt := study.disagreements.warning():
            warnings.warn(f"{study.name} {doubt}", stacklevel=2)
        self._warn_if_repeated(study, strongest)
        return seen

    def _with_keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows that may belong together get one key."""
        if self.of == "screens":
            return frame.assign(key=name_keys(frame["response_id"].to_numpy()))
        places = self._places.of(frame)
        ids = frame["id"].to_numpy()
        # The results of a bare matrix have no chromosome.
        is_named = places >> POSITION_BITS == 0
        # A burden test of REGENIE stands where its set list puts it, which differs between cohorts.
        is_named |= (frame["other_allele"].to_numpy() == "REF") & (ids != ".")
        if not all(study.has_positions for study in self.studies):
            is_named |= ids != "."
        keys = places.copy()
        keys[is_named] = name_keys(ids[is_named])
        return frame.assign(place=places, key=keys)

    def _warn_of_readings(self) -> None:
        for study in self.studies:
            readings = {
                "has no positions, so all variants are matched by ID": not study.has_positions,
                "numbers its alleles, so 1, 2, 3 and 4 were read as A, C, G and T": study.has_numbered_bases,
                "has only z-scores, so its effects are in standard deviations of the trait": not study.has_effects,
            }
            for text in filter(readings.get, readings):
                warnings.warn(f"{study.name} {text}.", stacklevel=2)

    def _warn_of_unlike_masks(self) -> None:
        defined: dict[str, frozenset[str]] = {}
        for study in self.studies:
            if unlike := [name for name, labels in study.masks().items() if defined.setdefault(name, labels) != labels]:
                warnings.warn(
                    f"{study.name} has other annotations than an earlier study in the masks {_checks.some(unlike)}. "
                    "They were combined by name all the same.",
                    stacklevel=2,
                )

    def _warn_if_repeated(self, study: Summary, strongest: list[float]) -> None:
        """One study may have been given in two forms, such as its folder and its GWAS-SSF file."""
        for name, their_strongest in self._strongest.items():
            if len(their_strongest) == len(strongest) and np.allclose(their_strongest, strongest, rtol=1e-6, atol=0):
                warnings.warn(
                    f"{name} and {study.name} have the same best p-values. If they are one study, it counts twice.",
                    stacklevel=2,
                )
        self._strongest[study.name] = strongest

    def _common_trait(self, seen: list[Counter]) -> str | None:
        """Studies of one trait each are combined whatever they call it. Otherwise traits are matched by name."""
        traits = [list(dict.fromkeys(trait for trait, _ in counts)) for counts in seen]
        names = list(dict.fromkeys(name for of_study in traits for name in of_study))
        if all(len(of_study) == 1 for of_study in traits):
            names = [name for name in names if name != UNNAMED_TRAIT] or names
            if len(names) > 1:
                warnings.warn(
                    f"The traits {_checks.some(names)} were taken to be one, since each study has one.", stacklevel=2
                )
            return names[0]
        if lone := [name for name in names if sum(name in of_study for of_study in traits) == 1]:
            if lone == names:
                raise InputError(
                    f"No trait is in two of the studies: they have {_checks.some(names, 10)}. Choose with trait."
                )
            warnings.warn(f"Only one study has the trait {_checks.some(lone)}.", stacklevel=2)
        return None

    def _warn_without_cases(self, seen: list[Counter]) -> None:
        binary = {trait for counts in seen for trait, has_cases in counts if has_cases}
        for study, counts in zip(self.studies, seen, strict=True):
            if not any(has_cases for _, has_cases in counts) and (binary or study.may_be_binary):
                warnings.warn(
                    f"{study.name} lacks counts of cases or allele frequencies, so its test is taken as normal. For a "
                    "binary trait, give cases and controls, or its rare variants will not be calibrated.",
                    stacklevel=2,
                )


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _left_out(study: Summary) -> str:
    counts = (f"{_rows(count)} {reason.words}" for reason, count in study.dropped.most_common())
    return f"left out: {', '.join(counts)}" if study.dropped else ""


def _require_sides(name: str, frame: pd.DataFrame, alternative: str) -> None:
    """A table does not say which tail it has, but large scores with p-values near 1 show a one-sided test."""
    is_far = (frame["z"].abs() > 1.5) & (frame["log_p"] > -0.08)
    if alternative == "two-sided" and is_far.sum() > 0.2 * (frame["z"].abs() > 1.5).sum() + 1:
        raise InputError(f"{name} seems to have one-sided p-values. For screens, name their side in alternative.")
