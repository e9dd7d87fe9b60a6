"""A .pgen file's records. A rare variant's list of carriers is read as it is stored, and pgenlib reads the rest."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.genotypes.carriers import CarrierLists, ListsAndCalls, PackedCalls
from pyspacrt.io.genotypes.source import MOST_CARRIERS
from pyspacrt.kernels.files.genotypes import pack_calls, unpack_dosages
from pyspacrt.kernels.files.pgen import read_lists

_MISSING = -9.0
_WITHOUT_DOSAGES, _VARIABLE_WIDTH = (0x01, 0x02), (0x10, 0x11)
"""Storage modes, from the file's third byte."""
_INDEX_BLOCK = 1 << 16
_DOSAGE_BITS = 0x60
_LAYOUT_BITS, _LIST_BESIDE_REF = 0x0F, 4
"""Of a record's type. The highest of these bits marks further alleles."""
_open_readers = threading.local()


class _Index(NamedTuple):
    """For each record."""

    types: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray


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

    def _index(self, first: int, last: int) -> _Index | None:
        """Of these variants, both included. None for a file whose records have one size, or an unusual index."""
        with open(self._path, "rb") as stream:
            header = stream.read(12)
            if header[2] not in _VARIABLE_WIDTH or header[11] & 0x08:
                return None
            type_bits, length_bytes = 8 if header[11] & 4 else 4, 1 + (header[11] & 3)
            # The index has, for each block of variants: their types, lengths, allele counts and REF flags.
            bits_a_variant = type_bits + 8 * length_bytes + 8 * (header[11] >> 4 & 3) + (header[11] >> 6 == 3)
            offsets = np.frombuffer(stream.read(8 * -(-self._n_variants // _INDEX_BLOCK)), "<i8")
            index_start = stream.tell()
            parts = []
            for block in range(first // _INDEX_BLOCK, last // _INDEX_BLOCK + 1):
                count = min(self._n_variants - block * _INDEX_BLOCK, _INDEX_BLOCK)
                stream.seek(index_start + block * _INDEX_BLOCK * bits_a_variant // 8)
                types = np.frombuffer(stream.read(-(-count * type_bits // 8)), np.uint8)
                types = types if type_bits == 8 else np.column_stack([types & 15, types >> 4]).ravel()[:count]
                lengths = np.zeros((count, 4), np.uint8)
                lengths[:, :length_bytes] = np.frombuffer(stream.read(count * length_bytes), np.uint8).reshape(
                    count, -1
                )
                sizes = lengths.view("<u4").ravel()
                parts.append((types, offsets[block] + np.cumsum(sizes, dtype=np.int64) - sizes, sizes))
        wanted = slice(first % _INDEX_BLOCK, first % _INDEX_BLOCK + last + 1 - first)
        return _Index(*(np.concatenate(part)[wanted] for part in zip(*parts, strict=True)))

    def has_dosages(self, first: int, last: int) -> bool:
        """False if the header shows that these variants, both included, have only hard calls."""
        if index := self._index(first, last):
            return bool(np.any(index.types & _DOSAGE_BITS))
        with open(self._path, "rb") as stream:
            return stream.read(3)[2] not in _WITHOUT_DOSAGES

    def calls(self, places: np.ndarray, alleles: np.ndarray, words: np.ndarray) -> ListsAndCalls:
        """Of the first of these variants, as many as there is room for. A common one takes a row of `words`."""
        reader = self._reader()
        with self._reading(places[0]):
            index = self._index(places[0], places[-1])
            nothing = np.zeros(places.size, dtype=np.int64)
            types, starts, sizes = (part[places - places[0]] for part in index) if index else [nothing] * 3
            is_listed = (types & _LAYOUT_BITS == _LIST_BESIDE_REF) & ~np.isin(places, self._extra_alleles[::2])
            is_listed = is_listed[np.cumsum(~is_listed) <= len(words)]
            lists = self._lists(starts[: is_listed.size], sizes[: is_listed.size] * is_listed)
            common = np.flatnonzero(~is_listed[: lists.base.size])
            calls = np.zeros(32 * words.shape[1], dtype=np.int8)
            for k, record in zip(common, words, strict=False):
                reader.read(places[k], calls, alleles[k])
                pack_calls(calls.view(np.uint64), record.view(np.uint16))
        return ListsAndCalls(lists, PackedCalls.from_alt_counts(words[: common.size], self._n_samples), common)

    def _lists(self, starts: np.ndarray, sizes: np.ndarray) -> CarrierLists:
        """Of these records, up to the one that passes MOST_CARRIERS. A size of 0 gives an empty list."""
        ends = np.cumsum(sizes, dtype=np.int64)
        data = np.empty(ends[-1], np.uint8)
        listed = np.flatnonzero(sizes)
        # Records that follow one another in the file are read in one go.
        breaks = np.flatnonzero(starts[listed[1:]] != (starts + sizes)[listed[:-1]]) + 1
        with open(self._path, "rb", buffering=0) as stream:
            for run in np.split(listed, breaks) if listed.size else ():
                stream.seek(starts[run[0]])
                room = data[ends[run[0]] - sizes[run[0]] : ends[run[-1]]]
                if stream.readinto(room.data) != room.size:
                    raise RuntimeError("it ends early")
        bounds, rows, values, is_sound = read_lists(data, ends - sizes, ends, self._n_samples, MOST_CARRIERS)
        if not is_sound:
            raise RuntimeError("a list of carriers is invalid")
        return CarrierLists(bounds, rows, values, np.zeros(bounds.size - 1))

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
        pgenlib = optional_module("pgenlib", "pgen", "Reading .pgen (or convert it with plink2 --make-bed)")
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
