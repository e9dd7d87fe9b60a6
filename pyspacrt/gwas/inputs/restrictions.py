"""Lists that narrow a GWAS: the samples to keep or remove, and the variants to condition on."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.gwas.scoring.batch import CODINGS
from pyspacrt.io.genotypes.source import GenotypeSource, VariantFilter
from pyspacrt.io.samples.sample_ids import SampleIndex, warn_of_few_matches
from pyspacrt.io.tables.frames import as_text
from pyspacrt.io.text import read_text
from pyspacrt.io.variant_names import VariantNames, plain_name
from pyspacrt.options.gwas import CohortOptions

LACKS_CONDITION = "without a call of a variant that is conditioned on"


class Restrictions(NamedTuple):
    excluded: dict[str, np.ndarray]
    """For each reason, which of the genotyped samples it leaves out."""
    conditions: dict[str, np.ndarray]
    """Covariates with a value for each genotyped sample."""


def _words(line: str) -> list[str]:
    return line.translate(str.maketrans(',;"', "   ")).split()


def _sample_list(source: Any) -> SampleIndex:
    """IDs; or a file with an IID a line, or an FID and an IID, as PLINK's lists have."""
    if not isinstance(source, str | Path):
        return SampleIndex(list(as_text(list(source))))
    rows = [words for line in read_text(source).split("\n") if (words := _words(line))]
    header = [name.lstrip("#").upper() for name in rows[0]] if rows else []
    rows = [row for row in rows["IID" in header :] if row[0].strip("#")]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"The lines of {source} differ in their fields. Give each an IID, or each an FID and an IID.")
    place = header.index("IID") if "IID" in header else int(bool(rows) and len(rows[0]) > 1)
    has_families = header[:place] == ["FID"] if "IID" in header else place == 1
    return SampleIndex([row[place] for row in rows], [row[0] for row in rows] if has_families else None)


def _listed(genotyped: SampleIndex, source: TableSource, name: str) -> np.ndarray:
    samples = _sample_list(source)
    try:
        if not len(samples.ids):
            raise InputError(f"The list to {name} is empty. Give it an ID a line, or leave the option out.")
        found = genotyped.find(samples, "the genotypes", f"the list to {name}")
        warn_of_few_matches(found, f"the list to {name}")
    except InputError as error:
        if name == "keep":
            raise
        # A list of withdrawals may well be empty, or name nobody who was genotyped.
        warnings.warn(f"Nobody was removed. {error}", stacklevel=2)
        found = np.empty(0, dtype=int)
    return np.bincount(found[found >= 0], minlength=len(genotyped.ids)) > 0


def _dosages(source: GenotypeSource, listed: VariantNames) -> dict[str, np.ndarray]:
    """By plain name, with NaN for a missing call."""
    columns = {}
    for piece in (piece for number in range(source.block_count) for piece in source.block(number).pieces()):
        for k, name in ((k, name) for k, variant in enumerate(piece.variants) for name in listed.naming(variant)):
            if name in columns:
                raise InputError(f"Several variants or alleles are named {name!r}; name one as chr:pos:ref:alt.")
            rows, values = piece.genotypes.carriers(k)
            columns[name] = np.full(len(source.samples), piece.genotypes.base[k], dtype=float)
            columns[name][rows] += values
            if np.isnan(columns[name]).all():
                raise InputError(f"Variant {name!r} has no calls, so it cannot be conditioned on.")
    return columns


def _conditions(dosages: dict[str, np.ndarray], coding: str) -> dict[str, np.ndarray]:
    """A dominant or recessive test of a proxy would pick up a variant's additive effect, and its effect in that coding.
    So both are covariates."""
    columns = {f"variant {name}": dosage for name, dosage in dosages.items()}
    for name, dosage in dosages.items() if coding != "additive" else ():
        coded = CODINGS[coding](dosage)
        if np.ptp(coded) > 0 and np.ptp(dosage - coded) > 0:
            columns[f"variant {name}, {coding}"] = coded
    return columns


def restrictions(
    source: GenotypeSource,
    reopen: Callable[[VariantFilter], GenotypeSource],
    options: CohortOptions,
    conditions_fully: bool,
) -> Restrictions:
    excluded, conditions = {}, {}
    if options.keep is not None:
        excluded["not listed to keep"] = ~_listed(SampleIndex(source.samples, source.families), options.keep, "keep")
    if options.remove is not None:
        excluded["listed to remove"] = _listed(SampleIndex(source.samples, source.families), options.remove, "remove")
    if options.condition:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* listed variants are not in")
            listed = VariantNames.of(options.condition)
            dosages = _dosages(reopen(VariantFilter(listed=listed)), listed)
        if absent := [name for name in options.condition if plain_name(name) not in dosages]:
            raise InputError(f"The genotypes lack {_checks.some(absent)}, which condition names.")
        # With the mean in its place, a missing call would leave the variant's effect for its proxies to find.
        if conditions_fully:
            excluded[LACKS_CONDITION] = np.isnan(sum(dosages.values()))
        filled = {name: np.nan_to_num(dosage, nan=float(np.nanmean(dosage))) for name, dosage in dosages.items()}
        conditions = _conditions(filled, getattr(options, "coding", "additive") if conditions_fully else "additive")
    return Restrictions(excluded, conditions)
