"""The options that choose which variants are tested: regions, and the lists to extract and to exclude."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyspacrt import _checks
from pyspacrt.io.genotypes.source import GenotypeSource, VariantFilter, parse_regions
from pyspacrt.io.text import read_text
from pyspacrt.io.variant_names import VariantNames
from pyspacrt.options.gwas import CohortOptions


def chosen_variants(options: CohortOptions, reopen: Callable[[VariantFilter], GenotypeSource]) -> VariantFilter:
    """`reopen` gives the genotypes. Their names are read here only if a list must be checked against them."""
    whole = VariantFilter(parse_regions(options.region))

    def present(names: VariantNames, enough: float) -> set[str]:
        found: set[str] = set()
        for _, variant in reopen(whole).variants():
            found |= names.naming(variant)
            if len(found) >= enough:
                break
        return found

    def names_in(source: str | Path | Iterable[Any]) -> VariantNames:
        """In a file, commas may be part of the IDs, as in 1:100[b37]A,C, or may separate them."""
        if not isinstance(source, str | Path):
            return VariantNames.of(map(str, source))
        words = _words(source)
        joined = VariantNames.of(word for word in words if "," in word)
        if not joined.names or present(joined, 1):
            return VariantNames.of(words)
        return VariantNames.of(part for word in words for part in word.split(",") if part)

    listed = None if options.variants is None else names_in(options.variants)
    excluded = names_in(() if options.exclude is None else options.exclude)
    if options.exclude is not None and not whole.regions:
        found = present(excluded, len(excluded.names) / 2)
        if not found or len(found) < len(excluded.names) / 2:
            absent = _checks.some(sorted(excluded.names - found), 3)
            warnings.warn(
                f"{len(found):,} of the {len(excluded.names):,} variants to exclude are in the genotypes."
                + f" If the others ({absent}) should be, compare their IDs." * bool(absent),
                stacklevel=2,
            )
    return replace(whole, listed=listed, excluded=excluded, pass_only=options.pass_only)


def _words(path: str | Path) -> list[str]:
    """Of a file of names, without its comments; or each row's name in a PLINK table."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    lines = [line for line in lines if line.startswith("#CHROM") or (line and not line.startswith("#"))]
    header = lines[0].split() if lines else []
    if header[:1] in (["#CHROM"], ["CHR"]) and {"ID", "SNP"}.intersection(header):
        return [_name_of_row(dict(zip(header, line.split(), strict=False))) for line in lines[1:]]
    words = (word.strip(",") for line in lines for word in line.replace('"', " ").split())
    return [word for word in words if word]


def _name_of_row(row: dict[str, str]) -> str:
    name, place = row.get("ID") or row.get("SNP", "."), ("#CHROM", "POS", "REF", "ALT")
    return ":".join(row[heading] for heading in place) if name == "." and row.keys() >= set(place) else name
