"""VCF and BCF. A dosage (DS) is used where there is one, and the call (GT) elsewhere."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.genotypes import SequentialSource, VariantFilter
from pyspacrt.io.text import existing, require_streamable

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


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
            stream.seek(max(stream.seek(0, 2) - len(_BGZF_END), 0))
            if is_blocked and stream.read() != _BGZF_END:
                raise InputError(f"{path} is truncated: it lacks its end-of-file block. Copy it again.")
        if path.suffix.lower() == ".vcf":
            require_streamable(path)
        reader = _open(path)
        try:
            self.samples = list(reader.samples)
        except UnicodeDecodeError:
            raise InputError(f"{path} has sample IDs that are not UTF-8, as VCF requires; save it as UTF-8.") from None
        self.families: list[str] | None = None
        chosen.require_some(((r.CHROM, r.POS, r.ID or ".") for r in _records(path, _open(path, samples=[]))), path)
        count = sum(1 for _ in _records(path, _open(path, samples=[])))
        super().__init__(_records(path, reader), count, len(self.samples), chosen)

    def _variants(self, record: Any) -> Iterator[tuple[tuple, Callable[[], np.ndarray]]]:
        for allele, text in enumerate(record.ALT or ["."], 1):
            yield (
                (record.CHROM, record.POS, text, record.REF, record.ID or "."),
                partial(self._dosages, record, allele),
            )

    def _dosages(self, record: Any, allele: int) -> np.ndarray:
        """Haploid samples are counted twice, as PLINK stores them."""
        dosages, haploid = np.full(len(self.samples), np.nan, dtype=np.float32), np.False_
        if "GT" in record.FORMAT:
            calls = record.genotype.array()[:, :-1]
            if calls.shape[1] > 2:
                raise InputError(
                    f"{self.files[0]} has polyploid calls at {record.CHROM}:{record.POS}; only ploidy 1 and 2 are read."
                )
            first, last = calls[:, 0], calls[:, -1]
            haploid = ((last == -2) | (calls.shape[1] == 1)) & (first >= 0)
            second = np.where(haploid, first, last)
            dosages[:] = np.where((first < 0) | (second < 0), np.nan, (first == allele) * 1.0 + (second == allele))
        if "DS" in record.FORMAT and (stored := record.format("DS")).shape[1] >= allele:
            own = stored[:, allele - 1]
            # Some tools already write a haploid dosage on the 0 to 2 scale.
            doubles = haploid & ~np.any(haploid & (own > 1.001))
            dosages = np.where(np.isnan(own), dosages, np.where(doubles, 2 * own, own))
        return dosages
