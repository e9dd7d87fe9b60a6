"""A .pgen file's records, through pgenlib. A rare variant is stored as a list of carriers, and is read as one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.kernels.genotypes import pack_calls, pack_carriers, unpack_dosages

_MISSING = -9.0
_WITHOUT_DOSAGES, _VARIABLE_WIDTH = (0x01, 0x02), (0x10, 0x11)
"""Storage modes, from the file's third byte."""
_INDEX_BLOCK = 1 << 16
_DOSAGE_BITS = 0x60
_open_readers = threading.local()


class PgenFile:
    """`extra_alleles` lists the multi-allelic variants and their numbers of further alleles, in turn."""

    def __init__(self, path: Path, n_samples: int, n_variants: int, extra_alleles: np.ndarray) -> None:
        self._path = path
        self._n_samples = n_samples
        self._n_variants = n_variants
        self._extra_alleles = extra_alleles
        status = path.stat()
        self._key = path, status.st_mtime_ns, status.st_size, n_samples, n_variants
        self._reader()

    def has_dosages(self, first: int, last: int) -> bool:
        """False if the header's record types show that these variants, both included, have only hard calls."""
        with open(self._path, "rb") as stream:
            header = stream.read(12)
            if header[2] not in _VARIABLE_WIDTH:
                return header[2] not in _WITHOUT_DOSAGES
            control = header[11]
            if control & 0x0F < 4:  # Record types take four bits, which leaves none for dosages.
                return False
            if control & 0x08:
                return True
            # The index has, for each block of variants: their types, lengths, allele counts and REF flags.
            bytes_a_variant = 1 + (1 + (control & 3)) + (control >> 4 & 3)
            block_bytes = _INDEX_BLOCK * bytes_a_variant + (_INDEX_BLOCK // 8 if control >> 6 == 3 else 0)
            index_start = 12 + 8 * -(-self._n_variants // _INDEX_BLOCK)
            for block in range(first // _INDEX_BLOCK, last // _INDEX_BLOCK + 1):
                low = max(first - block * _INDEX_BLOCK, 0)
                high = min(last + 1 - block * _INDEX_BLOCK, _INDEX_BLOCK)
                stream.seek(index_start + block * block_bytes + low)
                if np.any(np.frombuffer(stream.read(high - low), np.uint8) & _DOSAGE_BITS):
                    return True
        return False

    def pack_calls(self, alleles: list[tuple[int, int]], words: np.ndarray) -> None:
        """Fill a row of `words` for each variant's place and allele number, with two bits a sample."""
        reader = self._reader()
        calls = np.zeros(32 * words.shape[1], dtype=np.int8)
        with self._reading(alleles[0][0]):
            for (place, allele), record in zip(alleles, words, strict=True):
                if not self._is_multiallelic(place) and reader.has_sparse(place):
                    pack_carriers(*reader.read_sparse8(place), record)
                else:
                    reader.read(place, calls, allele)
                    pack_calls(calls.view(np.uint64), record.view(np.uint16))

    def list_dosages(self, place: int, allele: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
        """As `unpack_dosages`. pgenlib has no dosages for a multi-allelic variant, so that gives its calls."""
        reader = self._reader()
        with self._reading(place):
            if self._is_multiallelic(place):
                reader.read(place, calls := np.empty(self._n_samples, dtype=np.int8), allele)
                return unpack_dosages(calls.astype(float), _MISSING, rows, values)
            reader.read_dosages(place, dosages := np.empty(self._n_samples))
        return unpack_dosages(dosages, _MISSING, rows, values)

    def _is_multiallelic(self, place: int) -> bool:
        places = self._extra_alleles[::2]
        return places.size > 0 and places[min(int(np.searchsorted(places, place)), places.size - 1)] == place

    @contextmanager
    def _reading(self, place: int) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise InputError(f"{self._path} is truncated or damaged from variant {place + 1} on ({error}).") from None

    def _reader(self) -> Any:
        """One a thread, kept because opening loads the file's whole index."""
        if getattr(_open_readers, "key", None) != self._key:
            _open_readers.reader = self._new_reader()
            _open_readers.key = self._key
        return _open_readers.reader

    def _new_reader(self) -> Any:
        import pgenlib

        offsets = None
        if self._extra_alleles.size:
            alleles = np.full(self._n_variants, 2)
            alleles[self._extra_alleles[::2]] += self._extra_alleles[1::2]
            offsets = np.append(0, np.cumsum(alleles)).astype(np.uintp)
        try:
            return pgenlib.PgenReader(bytes(self._path), self._n_samples, self._n_variants, allele_idx_offsets=offsets)
        except RuntimeError as error:
            raise InputError(
                f"{self._path} is truncated, or does not match its .pvar and .psam ({str(error).strip()})."
            ) from None
