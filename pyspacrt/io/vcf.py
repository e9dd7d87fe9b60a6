"""VCF and BCF. A dosage (DS) is used where there is one; else the call (GT); else the probabilities (GP)."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io import bgzf
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes import Decoded, SequentialSource, VariantFilter
from pyspacrt.io.text import existing, require_streamable


def _open(path: Path, **options: Any) -> Any:
    library = optional_module("cyvcf2", "genotypes", "Reading VCF or BCF")
    try:
        return library.VCF(str(path), **options)
    except Exception as error:  # cyvcf2 raises the base class
        raise InputError(
            f"{path} is not a readable VCF or BCF file ({error}). It must start with ##fileformat, with no "
            "byte-order mark, and name each sample once."
        ) from None


def _records(path: Path, reader: Any) -> Iterator[Any]:
    try:
        yield from reader
    except Exception as error:  # as above
        raise InputError(f"{path} is truncated or damaged, or has a blank line or stray space ({error}).") from None


class VcfSource(SequentialSource):
    def __init__(self, path: Path, chosen: VariantFilter) -> None:
        self.files = [existing(path)]
        with open(path, "rb") as stream:
            is_blocked = stream.read(16)[12:14] == b"BC"
            stream.seek(max(stream.seek(0, 2) - len(bgzf.END), 0))
            if is_blocked and stream.read() != bgzf.END:
                raise InputError(f"{path} is truncated: it lacks its end-of-file block. Copy it again.")
        if path.suffix.lower() == ".vcf":
            require_streamable(path)
        reader = _open(path)
        try:
            self.samples = list(reader.samples)
        except UnicodeDecodeError:
            raise InputError(f"{path} has sample IDs that are not UTF-8, as VCF requires; save it as UTF-8.") from None
        self.families: list[str] | None = None
        count = sum(1 for _ in _records(path, _open(path, samples=[])))
        super().__init__(_records(path, reader), count, len(self.samples), chosen)

    def labels(self) -> Iterator[tuple[str, int, str]]:
        records = _records(self.files[0], _open(self.files[0], samples=[]))
        return ((record.CHROM, record.POS, record.ID or ".") for record in records)

    def _variants(self, record: Any) -> Iterator[tuple[tuple, Callable[[], Decoded]]]:
        for allele, text in enumerate(record.ALT or ["."], 1):
            yield (
                (record.CHROM, record.POS, text, record.REF, record.ID or "."),
                partial(self._dosages, record, allele),
            )

    def _dosages(self, record: Any, allele: int) -> Decoded:
        """Haploid samples are counted twice, as PLINK stores them."""
        if "GT" in record.FORMAT:
            dosages, haploid = self._calls(record, allele)
        elif "GP" in record.FORMAT:
            dosages, haploid = self._expected(record, allele)
        elif "DS" in record.FORMAT:
            dosages, haploid = np.full(len(self.samples), np.nan), np.zeros(len(self.samples), dtype=bool)
        else:
            raise InputError(
                f"{self.files[0]} has none of GT, DS and GP at {record.CHROM}:{record.POS}; call its genotypes first."
            )
        if "DS" in record.FORMAT and (stored := record.format("DS")).shape[1] >= allele:
            own = stored[:, allele - 1]
            if haploid.any() and (self._haploid_scale(record) or self._usual_haploid_scale) == 1:
                own = np.where(haploid, 2 * own, own)
            dosages = np.where(np.isnan(own), dosages, own)
        return dosages.astype(np.float32), haploid

    def _calls(self, record: Any, allele: int) -> Decoded:
        calls = record.genotype.array()[:, :-1]
        if calls.shape[1] > 2:
            raise InputError(
                f"{self.files[0]} has polyploid calls at {record.CHROM}:{record.POS}; only ploidy 1 and 2 are read."
            )
        first, last = calls[:, 0], calls[:, -1]
        haploid = ((last == -2) | (calls.shape[1] == 1)) & (first >= 0)
        second = np.where(haploid, first, last)
        return np.where((first < 0) | (second < 0), np.nan, (first == allele) * 1.0 + (second == allele)), haploid

    def _expected(self, record: Any, allele: int) -> Decoded:
        """A haploid sample has a probability for each allele, and a diploid one for each pair of them."""
        chances, alleles = record.format("GP"), 1 + max(len(record.ALT), 1)
        listed = np.count_nonzero(np.isfinite(chances), axis=1)
        chances = np.where(np.isfinite(chances), chances, 0)
        total, haploid = chances.sum(axis=1), listed == alleles
        if np.any((total > 0) & (np.abs(total - 1) > 0.05)):
            raise InputError(
                f"{self.files[0]}: GP at {record.CHROM}:{record.POS} does not add up to 1, so it may be on the Phred "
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
        records = _records(self.files[0], _open(self.files[0]))
        unpaired = (record for record in records if plain_chromosome(record.CHROM) in ("X", "Y", "MT"))
        return next(filter(None, map(self._haploid_scale, unpaired)), 1)
