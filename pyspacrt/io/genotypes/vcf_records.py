"""A VCF or BCF record's dosages: DS where there is one; else the call (GT); else the probabilities (GP)."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.source import HaploidGroups, Unlisted, VariantFilter
from pyspacrt.io.genotypes.vcf_index import index_of
from pyspacrt.io.text import blaming
from pyspacrt.io.variant_names import Variant
from pyspacrt.kernels.files.genotypes import count_allele

_UNPAIRED = ("X", "Y", "MT")
_HALF_CALLED_MALES = 0.1
"""Some exports write each haploid call as 0/. or 1/. . Failed calls of one allele are rarer than this share."""
_ENOUGH_RECORDS = 500
"""Among this many, every haploid sample has a call, and some carrier's dosage is sure."""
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
        self._warned: set[str] = set()

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(f"{self._path} {text}", stacklevel=2)

    def only(self, positions: frozenset[int]) -> "RecordDecoder":
        decoder = copy.copy(self)
        decoder._chosen = VariantFilter(positions=positions, pass_only=self._chosen.pass_only)
        return decoder

    def chosen_alleles(self, record: Any) -> list[tuple[int, Variant]]:
        """Each chosen ALT's number, from 1, and its variant."""
        try:  # This is too hot for `blaming`.
            if not self._chosen.covers(record.CHROM, record.POS) or (self._chosen.pass_only and record.FILTER):
                return []
            alleles, name = record.ALT or ["."], record.ID or "."
            variants = [Variant(record.CHROM, record.POS, allele, record.REF, name) for allele in alleles]
        except UnicodeDecodeError:
            raise InputError(f"{self._path} is damaged at position {record.POS}: its text is not UTF-8.") from None
        return [(number, variant) for number, variant in enumerate(variants, 1) if self._chosen.keeps(variant)]

    def variants(self, records: Iterable[Any]) -> Iterator[Unlisted]:
        """One for each chosen ALT of each record."""
        groups = HaploidGroups()
        for record in records:
            for allele, variant in self.chosen_alleles(record):
                with blaming(f"{self._path}, at position {record.POS},", "a VCF whose header declares its fields"):
                    if record.FILTER:
                        self._warn_once(
                            "has records that fail its FILTER. They were tested; pass_only leaves them out."
                        )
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
            written = stored[:, allele - 1]
            if haploid.any() or plain_chromosome(record.CHROM) in _UNPAIRED:
                written, haploid = self._as_diploid(record, written, haploid, np.isnan(dosages))
            dosages = np.where(np.isnan(written), dosages, written)
        return np.asarray(dosages, dtype=float), haploid

    def _as_diploid(self, record: Any, written: np.ndarray, haploid: np.ndarray, is_uncalled: np.ndarray) -> Decoded:
        """A sample without a call has the ploidy that it has elsewhere on the chromosome."""
        usual = usual_ploidy(self._path, record.CHROM)
        exceeds_one = written > 1.001
        is_called_diploid = ~is_uncalled & ~haploid
        is_pseudoautosomal = np.any(usual.is_haploid & (is_called_diploid | exceeds_one & (usual.carrier_dosage == 1)))
        if not is_pseudoautosomal:
            haploid = haploid | usual.is_haploid & is_uncalled & ~np.isnan(written)
        needs_doubling = usual.carrier_dosage == 1 and not np.any(haploid & exceeds_one)
        return np.where(haploid & needs_doubling, 2 * written, written), haploid

    def _calls(self, record: Any, allele: int) -> Decoded:
        calls = record.genotype.array()
        if calls.shape[1] > 3:
            raise InputError(
                f"{self._path} has polyploid calls at {record.CHROM}:{record.POS}; only ploidy 1 and 2 are read."
            )
        dosages, is_haploid, halves = _counted(record, calls, allele)
        if halves == "haploid":
            self._warn_once(f"has many half calls, as 1/., on {record.CHROM}. They were read as haploid calls.")
        elif halves and "DS" not in record.FORMAT:
            self._warn_once("has half calls, as 1/., which count as missing.")
        return dosages, is_haploid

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


def _counted(record: Any, calls: np.ndarray, allele: int) -> tuple[np.ndarray, np.ndarray, str]:
    """`Decoded`, and how any half calls were read: as "haploid" or as "missing"."""
    dosages, is_haploid, halves = count_allele(calls, allele)
    if halves < _HALF_CALLED_MALES * len(calls) or plain_chromosome(record.CHROM) not in _UNPAIRED:
        return dosages, is_haploid, "missing" * bool(halves)
    alleles = calls[:, :2]
    is_half = (alleles.min(axis=1) == -1) & (alleles.max(axis=1) >= 0)
    return np.where(is_half, 2.0 * (alleles.max(axis=1) == allele), dosages), is_haploid | is_half, "haploid"


class Ploidy(NamedTuple):
    is_haploid: np.ndarray
    carrier_dosage: int
    """Tools write a haploid carrier's DS as 1 or as 2."""


def usual_ploidy(path: Path, chromosome: str) -> Ploidy:
    """From the chromosome's first records with haploid calls, so that it is the same for every variant and worker."""
    return _usual_ploidy(path, path.stat().st_mtime_ns, chromosome)


@lru_cache(maxsize=16)
def _usual_ploidy(path: Path, _modified: int, chromosome: str) -> Ploidy:
    reader = open_vcf(path)
    is_haploid = np.zeros(len(reader.samples), dtype=bool)
    largest = 0.0
    calls_seen = haploid_seen = 0
    is_queried = index_of(path) and ":" not in chromosome
    for record in checked_records(path, reader(chromosome) if is_queried else reader):
        if chromosome != record.CHROM or "GT" not in record.FORMAT:
            continue
        calls_seen += 1
        haploid = _counted(record, record.genotype.array(), 1)[1]
        is_haploid |= haploid
        if "DS" in record.FORMAT and haploid.any():
            largest = np.nanmax(record.format("DS")[haploid], initial=largest)
            haploid_seen += 1
        if haploid_seen >= _ENOUGH_RECORDS and largest > 0.5:
            break
    if not calls_seen:
        warnings.warn(
            f"{path} has no GT on {chromosome}, so its DS is taken to run to 2 for everyone. If it runs to 1 for "
            "haploid samples, add GT, or convert the file with plink2 and the samples' sexes.",
            stacklevel=2,
        )
    return Ploidy(is_haploid, 2 if largest > 1.001 else 1)
