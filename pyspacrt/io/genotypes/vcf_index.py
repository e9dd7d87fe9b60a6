"""Windows of about equal work, from a .tbi or .csi index (tabix and CSI specifications). htslib does the seeking."""

import io
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.source import VariantFilter
from pyspacrt.io.results import bgzf
from pyspacrt.io.text import open_bytes

_BYTES_A_WINDOW = 4 << 20
"""Of the compressed file."""


class Window(NamedTuple):
    chromosome: str
    first: int
    last: int
    """Included."""


class _Bin(NamedTuple):
    first: int
    """The first position that it covers."""
    size: int
    end: int
    """Where its records end: the compressed block's offset in the file, and 16 bits for the place in that block."""


def index_of(path: Path) -> Path | None:
    """The one that htslib would use."""
    return next((index_path for ending in (".csi", ".tbi") if (index_path := Path(f"{path}{ending}")).exists()), None)


def windows(path: Path, index: Path, header_names: Callable[[], list[str]], chosen: VariantFilter) -> list[Window]:
    """In the file's order. A BCF's index has no names of its own, and numbers the contigs of the header."""
    stale = f"{index} is not an index of {path} as it is now. Rebuild it with bcftools index, or delete it."
    try:
        with open_bytes(index) as stream:
            parsed = _Index(stream.read())
        contigs = [contig for contig in zip(parsed.names or header_names(), parsed.bins, strict=False) if contig[1]]
    except (struct.error, ValueError, OverflowError):
        raise InputError(stale) from None
    contigs.sort(key=lambda contig: contig[1][0].end)
    if not contigs or not _is_last_block(path, max(chunk.end for chunk in contigs[-1][1]) >> 16):
        raise InputError(stale)
    return [
        Window(name, first, last)
        for name, bins in contigs
        for low, high in chosen.spans(name)
        for first, last in _cut(bins, low, min(high, parsed.last_position))
    ]


def _cut(bins: list[_Bin], low: int, high: int) -> Iterator[tuple[int, int]]:
    size = 0
    for stretch in bins:
        if low < stretch.first <= high and size >= _BYTES_A_WINDOW:
            yield low, stretch.first - 1
            low, size = stretch.first, 0
        size += stretch.size if stretch.first >= low else 0
    if low <= high:
        yield low, high


def _is_last_block(path: Path, offset: int) -> bool:
    """Whether the file's records end where the index says."""
    with open(path, "rb") as stream:
        size = stream.seek(0, 2)
        stream.seek(offset)
        header = stream.read(18)
    if offset == size:
        return True
    block_size = int.from_bytes(header[16:], "little") + 1
    return header[:16] == bgzf.END[:16] and offset + block_size >= size - 2 * len(bgzf.END)


_TBI_SHIFT, _TBI_DEPTH = 14, 5
"""A .tbi's bins are fixed: the smallest span 2^14 bases, with five levels below the root. A .csi states its own."""
_MOST_POSITION_BITS = 62
_LAST_VCF_POSITION = (1 << 31) - 1
_BYTES_BEFORE_NAMES = 28
"""Seven numbers describe the indexed file's columns, and the contigs' names follow them."""


class _Index:
    """A decompressed .tbi or .csi: the contigs' `names`, and each one's `bins`. Raises ValueError for anything else."""

    def __init__(self, data: bytes) -> None:
        self._stream = io.BytesIO(data)
        (magic,) = self._take("4s")
        self._is_csi = magic == b"CSI\1"
        if self._is_csi:
            # Its auxiliary data is the header of a .tbi, or empty for a BCF.
            self._shift, self._depth, auxiliary_bytes = self._take("3I")
            described = self._stream.read(auxiliary_bytes)
            (count,) = self._take("I")
        elif magic == b"TBI\1":
            self._shift, self._depth = _TBI_SHIFT, _TBI_DEPTH
            count, *_, name_bytes = self._take("8I")
            described = bytes(_BYTES_BEFORE_NAMES) + self._stream.read(name_bytes)
        else:
            raise ValueError
        # The smallest bins span 2^shift bases, and each level above has bins eight times as long.
        position_bits = self._shift + 3 * self._depth
        if position_bits > _MOST_POSITION_BITS:
            raise ValueError
        self.names = described[_BYTES_BEFORE_NAMES:].decode().split("\0")[:-1]
        self.last_position = min(1 << position_bits, _LAST_VCF_POSITION)
        self.bins = [self._contig() for _ in range(count)]

    def _take(self, form: str) -> tuple:
        return struct.unpack(f"<{form}", self._stream.read(struct.calcsize(f"<{form}")))

    def _contig(self) -> list[_Bin]:
        """Read the next contig's bins, and return those that hold records, by position.

        Bins form a tree with 8 children to a node, numbered level by level, so level L starts at (8^L - 1) / 7. A bin
        lists chunks by the virtual offsets of their ends, whose bits from the 16th up are a place in the file.
        """
        bins = []
        (n_bins,) = self._take("I")
        for _ in range(n_bins):
            number, *_, n_chunks = self._take("IQI" if self._is_csi else "II")
            virtual_offsets = self._take(f"{2 * n_chunks}Q")
            level = ((7 * number + 1).bit_length() - 1) // 3
            if level > self._depth or not n_chunks:  # Past the last level is a bin of counts.
                continue
            place_in_level = number - (8**level - 1) // 7
            bases_a_bin = 1 << self._shift + 3 * (self._depth - level)
            offsets = [offset >> 16 for offset in virtual_offsets]
            stored_bytes = sum(offsets[1::2]) - sum(offsets[::2])
            bins.append(_Bin(place_in_level * bases_a_bin + 1, stored_bytes, max(virtual_offsets)))
        if not self._is_csi:  # A .tbi has a linear index next, which is passed over.
            (n_windows,) = self._take("I")
            self._stream.seek(8 * n_windows, 1)
        return sorted(bins)
