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
        stream.seek(start + 4 * (self.version == 1))
        variant_id = self.text(stream)
        rsid = self.text(stream)
        chromosome = self.text(stream)
        position = self.number(stream, 4)
        alleles = [self.text(stream, 4) for _ in range(2 if self.version == 1 else self.number(stream, 2))]
        has_length = self.version == 2 or self.compression != _PLAIN
        length = self.number(stream, 4) if has_length else 6 * self.n_samples
        data_start = stream.tell()
        if data_start + length > self.size or not alleles:
            raise self.damaged(f"at {chromosome}:{position}")
        first, *second = [name for name in dict.fromkeys([rsid, variant_id]) if name not in ("", ".")] or ["."]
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
        size = struct.unpack_from("<I", stored)[0] if self.version == 2 else 6 * self.n_samples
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
        data = memoryview(record).toreadonly()  # Some unpackers give writable bytes, which would be compiled anew.
        n, _, least, most = struct.unpack_from("<IHBB", data)
        is_phased, bits = struct.unpack_from("<?B", data, 8 + self.n_samples)
        if n != self.n_samples or not 1 <= bits <= 32 or most > 2:
            raise ValueError("its number of samples or of bits is wrong, or a ploidy is over 2")
        ploidy = np.frombuffer(data, np.uint8, n, 8)
        if least == 2 and bits in (8, 16):
            numbers = np.frombuffer(data, f"<u{bits // 8}", 2 * n, 10 + n)
            one = (1 << bits) - 1
            diploid_dosages(numbers, ploidy, is_phased, 0 if counts_first else 2 * one, whole := np.empty(n, np.int32))
            return partial(unpack_dosages, whole, one, NO_CALL), None
        copies = ploidy & (_MISSING_BIT - 1)
        numbers = np.frombuffer(data, np.uint8, offset=10 + n)
        if copies.max() > 2 or int(copies.sum()) * bits > 8 * numbers.size:
            raise ValueError("it has too few probabilities")
        any_dosages(numbers, ploidy, bits, is_phased, dosages := np.empty(n))
        return _of_either_allele(dosages, counts_first), copies == 1


def _of_either_allele(dosages: np.ndarray, counts_first: bool) -> Unpack:
    return partial(unpack_dosages, dosages if counts_first else 2 - dosages, 1.0, np.nan)


def _decode_layout_1(data: bytes, n: int) -> np.ndarray:
    """Three 16-bit chances a sample, which are all 0 for a missing call."""
    chances = np.frombuffer(data, "<u2", 3 * n).reshape(-1, 3).astype(float)
    total = chances.sum(axis=1)
    return chances @ [2, 1, 0] / np.where(total > 0, total, np.nan)
