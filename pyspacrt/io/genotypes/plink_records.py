"""The records of a .bed or a .pgen, as lists of carriers.

pgenlib checks a .pgen, and reads what is rare: multi-allelic variants, and files without the usual index. It gives
those to the decoder as plain records.
"""

import math
import os
import threading
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.files import pgen as layouts
from pyspacrt.kernels.files.pgen import Records, list_records

_BYTES_AT_ONCE = 8 << 20
_WITHOUT_DOSAGES, _VARIABLE_WIDTH = (0x01, 0x02), (0x10, 0x11)
"""Storage modes, from the file's third byte."""
_HEADER_BYTES = 12
_INDEX_BLOCK = 1 << 16
_open_readers = threading.local()


class RecordFile:
    def __init__(self, path: Path, n_samples: int) -> None:
        self._path = path
        self._n_samples = n_samples

    def carriers(self, places: np.ndarray, alleles: np.ndarray, rows: np.ndarray, values: np.ndarray) -> CarrierLists:
        """Of the first of these variants, as many as `rows` and `values` have room for, and at least one.

        `alleles` has each effect allele's number, from 1 for the first ALT.
        """
        data, records, earlier = self._read(places, alleles)
        ends, bases, is_damaged = list_records(data, records, earlier, self._n_samples, rows, values)
        if is_damaged:
            raise self._damaged(places[bases.size], "its record is invalid")
        return CarrierLists(ends, rows[: ends[-1]], values[: ends[-1]], bases)

    def _read(self, places: np.ndarray, alleles: np.ndarray) -> tuple[np.ndarray, Records, Records]:
        """The bytes of the first of these variants, their records in those, and the ones that they may depart from."""
        raise NotImplementedError

    def _damaged(self, place: int, cause: object) -> InputError:
        return InputError(f"{self._path} is truncated or damaged from variant {place + 1} on ({cause}).")

    def _spans(self, starts: np.ndarray, sizes: np.ndarray, place: int) -> np.ndarray:
        """These spans of the file, end to end. Those that follow one another there are read in one go."""
        ends = np.cumsum(sizes)
        data = _scratch(sizes.sum() + layouts.PADDING)
        wanted = np.flatnonzero(sizes)
        breaks = np.flatnonzero(starts[wanted[1:]] != (starts + sizes)[wanted[:-1]]) + 1
        with open(self._path, "rb", buffering=0) as stream:
            for run in np.split(wanted, breaks) if wanted.size else ():
                stream.seek(starts[run[0]])
                room = data[ends[run[0]] - sizes[run[0]] : ends[run[-1]]]
                if stream.readinto(room.data) != room.size:
                    raise self._damaged(place, "it ends early")
        return data


def _scratch(size: int) -> np.ndarray:
    """Bytes that this thread uses again, since fresh pages cost more than reading into them."""
    if len(getattr(_open_readers, "scratch", ())) < size:
        _open_readers.scratch = np.empty(max(size, _BYTES_AT_ONCE + layouts.PADDING), np.uint8)
    return _open_readers.scratch[:size]


def _within_budget(sizes: np.ndarray) -> int:
    """How many records of these sizes are read at once."""
    return max(int(np.searchsorted(np.cumsum(sizes), _BYTES_AT_ONCE)), 1)


class BedFile(RecordFile):
    def _read(self, places: np.ndarray, alleles: np.ndarray) -> tuple[np.ndarray, Records, Records]:
        sizes = np.full(places.size, -(-self._n_samples // 4))
        sizes = sizes[: _within_budget(sizes)]
        ends = np.cumsum(sizes)
        records = Records(ends - sizes, ends, np.full(sizes.size, layouts.BED))
        return self._spans(3 + sizes * places[: sizes.size], sizes, places[0]), records, records


class PgenFile(RecordFile):
    """`extra_alleles` lists the multi-allelic variants and their numbers of further alleles, in turn."""

    def __init__(self, path: Path, n_samples: int, n_variants: int, extra_alleles: np.ndarray) -> None:
        super().__init__(path, n_samples)
        self._n_variants = n_variants
        self._extra_alleles = extra_alleles
        status = path.stat()
        self._key = path, status.st_mtime_ns, status.st_size, n_samples, n_variants
        self._reader()
        with open(path, "rb") as stream:
            header = stream.read(12).ljust(12, b"\0")
        self._mode, self._index_form = header[2], header[11]

    def _index(self, block: int) -> Records:
        """Of one block of _INDEX_BLOCK variants, with spans of the file."""
        # The header's last byte gives the sizes of the index's fields.
        form = self._index_form
        length_bytes = 1 + (form & 0b11)
        type_bits = 8 if form & 0b100 else 4
        allele_count_bytes = form >> 4 & 0b11
        has_ref_flags = form >> 6 == 0b11
        # After the header come the blocks' offsets, and then for each block: its variants' types, their lengths, their
        # allele counts and their REF flags.
        bits_a_variant = type_bits + 8 * (length_bytes + allele_count_bytes) + has_ref_flags
        n_blocks = math.ceil(self._n_variants / _INDEX_BLOCK)
        count = min(self._n_variants - block * _INDEX_BLOCK, _INDEX_BLOCK)
        with open(self._path, "rb") as stream:
            stream.seek(_HEADER_BYTES)
            offsets = np.frombuffer(stream.read(8 * n_blocks), "<i8")
            stream.seek(block * _INDEX_BLOCK * bits_a_variant // 8, os.SEEK_CUR)
            types = np.frombuffer(stream.read(math.ceil(count * type_bits / 8)), np.uint8)
            stored_lengths = np.frombuffer(stream.read(count * length_bytes), np.uint8)
        if type_bits == 4:  # Two to a byte, the low half first.
            types = np.column_stack([types & 0b1111, types >> 4]).ravel()[:count]
        padded_lengths = np.zeros((count, 4), np.uint8)
        padded_lengths[:, :length_bytes] = stored_lengths.reshape(count, -1)
        sizes = padded_lengths.view("<u4").ravel().astype(np.int64)
        ends = offsets[block] + np.cumsum(sizes)
        return Records(ends - sizes, ends, types.astype(np.int64))

    def _latest_index(self, block: int) -> tuple[Records, np.ndarray]:
        """With each record's own place or, if it departs from an earlier one, that one's."""
        if getattr(_open_readers, "index_key", None) != (self._key, block):
            index = self._index(block)
            departs = np.isin(index.types & layouts.LAYOUT, (layouts.LIKE_EARLIER, layouts.LIKE_EARLIER_INVERTED))
            if departs[0] or index.starts[0] < 0 or index.ends[-1] > self._key[2]:
                raise self._damaged(block * _INDEX_BLOCK + int(np.argmax(index.ends > self._key[2])), "by its index")
            _open_readers.index = index, np.maximum.accumulate(np.where(departs, 0, np.arange(departs.size)))
            _open_readers.index_key = self._key, block
        return _open_readers.index

    def _read(self, places: np.ndarray, alleles: np.ndarray) -> tuple[np.ndarray, Records, Records]:
        """The bytes of as many of these variants as fit the budget; their records; and those that each departs from.

        An LD-compressed record lists only its differences from an earlier one, which must be read too.
        """
        is_multiallelic = np.isin(places, self._extra_alleles[::2])
        if self._mode not in _VARIABLE_WIDTH or self._index_form & 0x08:
            count = _within_budget(np.full(places.size, 3 * self._n_samples))
            blank = Records(*np.zeros((3, count), np.int64))
            return (
                self._with_plain_records(np.empty(0, np.uint8), blank, places, alleles, np.arange(count)),
                blank,
                blank,
            )
        block = places[0] // _INDEX_BLOCK
        index, origins = self._latest_index(block)
        own = places[places // _INDEX_BLOCK == block] % _INDEX_BLOCK
        for_pgenlib = is_multiallelic[: own.size] | (index.types[own] & layouts.FURTHER_ALLELES > 0)
        own = own[: _within_budget(np.where(for_pgenlib, self._n_samples // 4, index.ends[own] - index.starts[own]))]
        needed = np.union1d(own, origins[own])
        sizes = index.ends[needed] - index.starts[needed]
        data = self._spans(index.starts[needed], sizes, places[0])
        ends = np.cumsum(sizes)
        records, earlier = (
            Records((ends - sizes)[found], ends[found], index.types[needed[found]])
            for found in (np.searchsorted(needed, own), np.searchsorted(needed, origins[own]))
        )
        if (chosen := np.flatnonzero(for_pgenlib[: own.size])).size:
            data = self._with_plain_records(data, records, places, alleles, chosen)
        return data, records, earlier

    def _with_plain_records(
        self, data: np.ndarray, records: Records, places: np.ndarray, alleles: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """`data`, and then the chosen variants as pgenlib reads them. `records` is changed to point to those."""
        parts, end = [data], data.size
        for k in chosen.tolist():
            records.types[k], record = self._plain_record(places[k], alleles[k])
            records.starts[k], records.ends[k] = end, end + record.size
            parts.append(record)
            end += record.size
        return np.concatenate([*parts, np.zeros(layouts.PADDING, np.uint8)])

    def _plain_record(self, place: int, allele: int) -> tuple[int, np.ndarray]:
        """Its type and its bytes. pgenlib has no dosages for a multi-allelic variant, so that gives its calls."""
        n = self._n_samples
        calls = np.zeros(-(-n // 4) * 4, np.int8)
        try:
            self._reader().read(place, calls, allele)
            # The low bits of -9, for a missing call, are 3. The product moves four bytes' low bits into the top one.
            packed = ((calls.view("<u4") & 0x03030303) * np.uint32(0x01041040) >> 24).astype(np.uint8)
            if self._mode in _WITHOUT_DOSAGES or place in self._extra_alleles[::2]:
                return layouts.TWO_BITS, packed
            self._reader().read_dosages(place, dosages := np.empty(n))
        except RuntimeError as error:
            raise self._damaged(place, error) from None
        whole = np.where(dosages < 0, layouts.NO_DOSAGE, np.rint(dosages * layouts.ONE_COPY)).astype("<u2")
        return layouts.ALL_DOSAGES, np.concatenate([packed, whole.view(np.uint8)])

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
