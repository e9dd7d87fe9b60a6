"""One variant of a BGEN file: its names, and its dosages."""

import struct
import zlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.genotypes.source import Unpack
from pyspacrt.kernels.files.bgen import NO_CALL, any_dosages, diploid_dosages
from pyspacrt.kernels.files.genotypes import unpack_dosages

_PLAIN, _ZLIB = 0, 1
_MISSING_BIT = 0x80
_LAYOUT_1_BYTES = 6
"""For each sample: three probabilities of 16 bits."""
_LAYOUT_2_COUNTS, _LAYOUT_2_FORM = struct.Struct("<IHBB"), struct.Struct("<?B")
"""The numbers of samples and alleles, and the least and greatest ploidy; whether it is phased, and a number's bits."""


class Record(NamedTuple):
    chromosome: str
    position: int
    ids: tuple[str, str]
    """The rsid if there is one, and then the other ID, or nothing."""
    alleles: list[str]
    start: int
    data_start: int
    stop: int


@dataclass(frozen=True)
class BgenLayout:
    """What the header says of every record."""

    path: Path
    size: int
    n_samples: int
    version: int
    """1 or 2."""
    compression: int

    def damaged(self, where: str) -> InputError:
        return InputError(f"{self.path} is truncated or damaged {where}; copy it again.")

    def number(self, stream: IO[bytes], width: int) -> int:
        return int.from_bytes(self._bytes(stream, width), "little")

    def text(self, stream: IO[bytes], width: int = 2) -> str:
        """`width` is that of its length."""
        return self._bytes(stream, self.number(stream, width)).decode("utf-8", "replace")

    def texts(self, data: bytes, count: int) -> list[str]:
        """The header's sample IDs, each after two bytes for its length."""
        found = []
        end = 0
        for _ in range(count):
            start = end + 2
            end = start + int.from_bytes(data[end:start], "little")
            found.append(data[start:end].decode("utf-8", "replace"))
        if end > len(data):
            raise self.damaged("in its list of samples")
        return found

    def _bytes(self, stream: IO[bytes], count: int) -> bytes:
        if count > self.size or len(data := stream.read(count)) != count:
            raise self.damaged(f"at byte {stream.tell():,}")
        return data

    def record_at(self, stream: IO[bytes], start: int) -> Record:
        """The identifying data of the variant that begins at this byte, and where its genotypes lie."""
        is_layout_1 = self.version == 1
        stream.seek(start + 4 if is_layout_1 else start)  # Layout 1 repeats the number of samples.
        variant_id = self.text(stream)
        rsid = self.text(stream)
        chromosome = self.text(stream)
        position = self.number(stream, 4)
        n_alleles = 2 if is_layout_1 else self.number(stream, 2)
        alleles = [self.text(stream, 4) for _ in range(n_alleles)]

        has_fixed_length = is_layout_1 and self.compression == _PLAIN
        length = _LAYOUT_1_BYTES * self.n_samples if has_fixed_length else self.number(stream, 4)
        data_start = stream.tell()
        if data_start + length > self.size or not alleles:
            raise self.damaged(f"at {chromosome}:{position}")
        names = [name for name in dict.fromkeys([rsid, variant_id]) if name not in ("", ".")]
        first, *second = names or ["."]
        return Record(chromosome, position, (first, "".join(second)), alleles, start, data_start, data_start + length)

    def decode(self, stream: IO[bytes], record: Record, counts_first: bool) -> tuple[Unpack, np.ndarray | None]:
        """The dosages of the first allele, or of the second; and which samples are haploid, or None if none is."""
        stream.seek(record.data_start)
        try:
            data = self._unpacked(stream.read(record.stop - record.data_start))
            if self.version == 2:
                return self._decode_layout_2(data, counts_first)
            return _of_either_allele(_decode_layout_1(data, self.n_samples), counts_first), None
        except (ValueError, zlib.error, struct.error) as error:
            raise self.damaged(f"at {record.chromosome}:{record.position} ({error})") from None

    def _unpacked(self, stored: bytes) -> bytes:
        if self.compression == _PLAIN:
            return stored
        size = struct.unpack_from("<I", stored)[0] if self.version == 2 else _LAYOUT_1_BYTES * self.n_samples
        if size > 10 + 9 * self.n_samples:
            raise ValueError("its size is too large for two alleles and a ploidy of 2")
        packed = memoryview(stored)[4 * (self.version == 2) :]
        if self.compression == _ZLIB:
            # libdeflate is several times faster than zlib on genotypes.
            library = optional_module("deflate", "genotypes", "Reading BGEN")
            unpack, failure = library.zlib_decompress, library.DeflateError
        else:
            library = optional_module("zstandard", "genotypes", "Reading BGEN")
            unpack, failure = library.decompress, library.ZstdError
        try:
            return unpack(packed, size)
        except failure as error:
            raise ValueError(error) from None

    def _decode_layout_2(self, record: bytes, counts_first: bool) -> tuple[Unpack, np.ndarray | None]:
        """As `decode`. The record holds its counts, a ploidy byte for each sample, its form, and the probabilities."""
        data = memoryview(record).toreadonly()  # Some unpackers give writable bytes, which would be compiled anew.
        form_start = _LAYOUT_2_COUNTS.size + self.n_samples
        numbers_start = form_start + _LAYOUT_2_FORM.size
        n, _, least_ploidy, most_ploidy = _LAYOUT_2_COUNTS.unpack_from(data)
        is_phased, bits = _LAYOUT_2_FORM.unpack_from(data, form_start)
        if n != self.n_samples or not 1 <= bits <= 32 or most_ploidy > 2:
            raise ValueError("its number of samples or of bits is wrong, or a ploidy is over 2")
        ploidy = np.frombuffer(data, np.uint8, n, _LAYOUT_2_COUNTS.size)

        if least_ploidy == 2 and bits in (8, 16):
            # The usual case: two numbers of whole bytes for each sample, so the dosages can stay integers.
            numbers = np.frombuffer(data, f"<u{bits // 8}", 2 * n, numbers_start)
            one_copy = (1 << bits) - 1
            scaled_dosages = np.empty(n, np.int32)
            diploid_dosages(numbers, ploidy, is_phased, 0 if counts_first else 2 * one_copy, scaled_dosages)
            return partial(unpack_dosages, scaled_dosages, one_copy, NO_CALL), None

        copies = ploidy & (_MISSING_BIT - 1)
        numbers = np.frombuffer(data, np.uint8, offset=numbers_start)
        if copies.max() > 2 or int(copies.sum()) * bits > 8 * numbers.size:
            raise ValueError("it has too few probabilities")
        dosages = np.empty(n)
        any_dosages(numbers, ploidy, bits, is_phased, dosages)
        return _of_either_allele(dosages, counts_first), copies == 1


def _of_either_allele(dosages: np.ndarray, counts_first: bool) -> Unpack:
    return partial(unpack_dosages, dosages if counts_first else 2 - dosages, 1.0, np.nan)


def _decode_layout_1(data: bytes, n: int) -> np.ndarray:
    """Three 16-bit chances a sample, which are all 0 for a missing call."""
    chances = np.frombuffer(data, "<u2", 3 * n).reshape(-1, 3).astype(float)
    total = chances.sum(axis=1)
    return chances @ [2, 1, 0] / np.where(total > 0, total, np.nan)
