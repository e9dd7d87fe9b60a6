"""A .pgen file's records, through pgenlib. A rare variant is stored as a list of carriers, and is read as one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.carriers import CarrierLists, ListsAndCalls, PackedCalls
from pyspacrt.io.genotypes.source import MOST_CARRIERS
from pyspacrt.kernels.genotypes import pack_calls, unpack_dosages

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
        self.has_extra_alleles = extra_alleles.size > 0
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

    def calls(self, places: np.ndarray, alleles: np.ndarray, words: np.ndarray) -> ListsAndCalls:
        """Of the first of these variants, as many as there is room for. A common one takes a row of `words`."""
        reader = self._reader()
        with self._reading(places[0]):
            is_listed = np.fromiter(map(reader.has_sparse, places.tolist()), bool, places.size)
            is_listed &= ~np.isin(places, self._extra_alleles[::2])
            is_listed = is_listed[np.cumsum(~is_listed) <= len(words)]
            lists = self._lists(places[: is_listed.size], is_listed)
            common = np.flatnonzero(~is_listed[: lists.base.size])
            calls = np.zeros(32 * words.shape[1], dtype=np.int8)
            for k, record in zip(common, words, strict=False):
                reader.read(places[k], calls, alleles[k])
                pack_calls(calls.view(np.uint64), record.view(np.uint16))
        return ListsAndCalls(lists, PackedCalls.from_alt_counts(words[: common.size], self._n_samples), common)

    def _lists(self, places: np.ndarray, is_listed: np.ndarray) -> CarrierLists:
        """Up to the variant that passes MOST_CARRIERS. Those that are not stored as lists get empty ones."""
        read = self._reader().read_sparse8
        nobody = np.empty(0, np.uint32), np.empty(0, np.int8)
        found = []
        ends = [0]
        for place, has_list in zip(places.tolist(), is_listed.tolist(), strict=True):
            found.append(read(place) if has_list else nobody)
            ends.append(ends[-1] + len(found[-1][0]))
            if ends[-1] > MOST_CARRIERS:
                break
        rows, calls = map(np.concatenate, zip(*found, strict=True))
        return CarrierLists(np.array(ends), rows, np.where(calls == _MISSING, np.nan, calls), np.zeros(len(found)))

    def list_dosages(self, place: int, allele: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
        """As `unpack_dosages`. pgenlib has no dosages for a multi-allelic variant, so that gives its calls."""
        reader = self._reader()
        with self._reading(place):
            if self._is_multiallelic(place):
                reader.read(place, calls := np.empty(self._n_samples, dtype=np.int8), allele)
                return unpack_dosages(calls.astype(float), 1.0, _MISSING, rows, values)
            reader.read_dosages(place, dosages := np.empty(self._n_samples))
        return unpack_dosages(dosages, 1.0, _MISSING, rows, values)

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
