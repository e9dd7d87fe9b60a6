"""Matrix Market coordinate files, read in pieces."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.io.counts.matrix import check_size
from pyspacrt.io.text import open_bytes, require_streamable

_ENTRY_BYTES = b"0123456789+-.eE \t\r\n"


class MatrixMarket:
    def __init__(self, path: Path, cells: int, features: int, cells_in_rows: bool) -> None:
        self.path, self._cells_in_rows = path, cells_in_rows
        require_streamable(path)
        with open_bytes(path) as stream:
            rows, columns, self._entries = self._header(stream)
        self._shape = rows, columns
        claimed = (rows, columns) if cells_in_rows else (columns, rows)
        check_size(path, *claimed, self._entries)
        if claimed != (cells, features):
            raise InputError(
                f"{path} has {claimed[0]:,} cells and {claimed[1]:,} features, but the files beside it list "
                f"{cells:,} barcodes and {features:,} features. They must come from one run."
            )

    def _header(self, stream: Any) -> tuple[int, int, int]:
        """The numbers of rows, columns and entries. They follow the banner and any lines of comment."""
        banner = stream.readline(1000).lower().removeprefix(codecs.BOM_UTF8).split()
        line = b"%"
        while line and (line.startswith(b"%") or not line.strip()):
            line = stream.readline(1 << 20)

        # The banner's fourth word is the type of the values, and any will do.
        is_sparse_matrix = banner[:3] == [b"%%matrixmarket", b"matrix", b"coordinate"] and banner[4:] == [b"general"]
        sizes = line.split()
        are_whole_numbers = all(size.isdigit() and len(size) < 19 for size in sizes)  # They must fit 64 bits.
        if not (is_sparse_matrix and len(sizes) == 3 and are_whole_numbers):
            raise InputError(f"{self.path} does not start like a Matrix Market file ('matrix coordinate ... general').")
        rows, columns, entries = map(int, sizes)
        return rows, columns, entries

    def chunks(self, max_entries: int) -> Iterator[Any]:
        seen = 0
        with open_bytes(self.path) as stream:
            self._header(stream)
            while text := stream.read(6 * max_entries) + stream.readline(1000):
                if text := text.strip():
                    part = self._parse(text)
                    seen += part.nnz
                    yield part if self._cells_in_rows else part.T
        if seen != self._entries:
            raise InputError(
                f"{self.path} has {seen:,} entries but its header claims {self._entries:,}; it is truncated or damaged."
            )

    def _parse(self, text: bytes) -> Any:
        from scipy.io import mmread

        if text.translate(None, _ENTRY_BYTES):  # SciPy's parser crashes on some bytes.
            raise InputError(f"{self.path} has something other than numbers among its entries; it is damaged.")
        # Read as real, so that fractions in a file marked integer are seen and not cut off.
        header = b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (*self._shape, text.count(b"\n") + 1)
        try:
            return mmread(io.BytesIO(header + text + b"\n"))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{self.path} has an entry that cannot be read ({error}); it is truncated or damaged."
            ) from None
