"""A VCF or BCF record's dosages: DS where there is one; else the call (GT); else the probabilities (GP)."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.source import HaploidGroups, Unlisted, Variant, VariantFilter
from pyspacrt.kernels.genotypes import count_allele

Decoded = tuple[np.ndarray, np.ndarray]
"""Each sample's dosage from 0 to 2, and whether it is haploid."""


def open_vcf(path: Path, **options: object) -> Any:
    library = optional_module("cyvcf2", "genotypes", "Reading VCF or BCF")
    try:
        return library.VCF(str(path), **options)
    except Exception as error:  # cyvcf2 raises the base class
        raise InputError(
            f"{path} is not a readable VCF or BCF file ({error}). It must start with ##fileformat, with no "
            "byte-order mark, and name each sample once."
        ) from None


def checked_records(path: Path, reader: Iterable[Any]) -> Iterator[Any]:
    try:
        yield from reader
    except Exception as error:  # as above
        raise InputError(f"{path} is truncated or damaged, or has a blank line or stray space ({error}).") from None


class RecordDecoder:
    def __init__(self, path: Path, n: int, chosen: VariantFilter) -> None:
        self._path = path
        self._n = n
        self._chosen = chosen

    def is_chosen(self, record: Any) -> bool:
        return self._chosen.keeps(record.CHROM, record.POS, record.ID or ".")

    def only(self, ids: frozenset[str]) -> "RecordDecoder":
        return RecordDecoder(self._path, self._n, self._chosen.only(ids))

    def labels(self, record: Any) -> list[Variant]:
        """Empty if the record is not chosen."""
        alleles = record.ALT or ["."] if self.is_chosen(record) else []
        return [Variant(record.CHROM, record.POS, text, record.REF, record.ID or ".") for text in alleles]

    def variants(self, records: Iterable[Any]) -> Iterator[Unlisted]:
        """One for each ALT of each chosen record."""
        groups = HaploidGroups()
        for record in records:
            for allele, variant in enumerate(self.labels(record), 1):
                dosages, is_haploid = self._dosages(record, allele)
                yield Unlisted.of_dosages(variant, dosages, groups.of(is_haploid))

    def _dosages(self, record: Any, allele: int) -> Decoded:
        """Haploid samples are counted twice, as PLINK stores them."""
        if "GT" in record.FORMAT:
            dosages, haploid = self._calls(record, allele)
        elif "GP" in record.FORMAT:
            dosages, haploid = self._expected(record, allele)
        elif "DS" in record.FORMAT:
            dosages = np.full(self._n, np.nan)
            haploid = np.zeros(self._n, dtype=bool)
        else:
            raise InputError(
                f"{self._path} has none of GT, DS and GP at {record.CHROM}:{record.POS}; call its genotypes first."
            )
        if "DS" in record.FORMAT and (stored := record.format("DS")).shape[1] >= allele:
            own = stored[:, allele - 1]
            if haploid.any() and (self._haploid_scale(record) or self._usual_haploid_scale) == 1:
                own = np.where(haploid, 2 * own, own)
            dosages = np.where(np.isnan(own), dosages, own)
        return np.asarray(dosages, dtype=float), haploid

    def _calls(self, record: Any, allele: int) -> Decoded:
        calls = record.genotype.array()
        if calls.shape[1] > 3:
            raise InputError(
                f"{self._path} has polyploid calls at {record.CHROM}:{record.POS}; only ploidy 1 and 2 are read."
            )
        return count_allele(calls, allele)

    def _expected(self, record: Any, allele: int) -> Decoded:
        """A haploid sample has a probability for each allele, and a diploid one for each pair of them."""
        chances = record.format("GP")
        alleles = 1 + max(len(record.ALT), 1)
        listed = np.count_nonzero(np.isfinite(chances), axis=1)
        chances = np.where(np.isfinite(chances), chances, 0)
        total = chances.sum(axis=1)
        haploid = listed == alleles
        if np.any((total > 0) & (np.abs(total - 1) > 0.05)):
            raise InputError(
                f"{self._path}: GP at {record.CHROM}:{record.POS} does not add up to 1, so it may be on the Phred "
                "scale. Add GT or DS, as with bcftools +tag2tag."
            )
        copies = [(low == allele) + (high == allele) for high in range(alleles) for low in range(high + 1)]
        width = min(len(copies), chances.shape[1])
        expected = np.where(haploid, 2 * chances[:, min(allele, width - 1)], chances[:, :width] @ copies[:width])
        return expected / np.where(total > 0, total, np.nan), haploid

    def _haploid_scale(self, record: Any) -> int | None:
        """Tools write a haploid carrier's dosage as 1 or as 2. None if this record has no carrier to show which."""
        if "DS" not in record.FORMAT or "GT" not in record.FORMAT:
            return None
        (calls, haploid), stored = self._calls(record, 1), record.format("DS")
        if np.any(stored[haploid] > 1.001):
            return 2
        return 1 if np.any(haploid & (calls == 2) & (stored[:, 0] > 0.5)) else None

    @cached_property
    def _usual_haploid_scale(self) -> int:
        """That of the first record that shows it."""
        records = checked_records(self._path, open_vcf(self._path))
        unpaired = (record for record in records if plain_chromosome(record.CHROM) in ("X", "Y", "MT"))
        return next(filter(None, map(self._haploid_scale, unpaired)), 1)
