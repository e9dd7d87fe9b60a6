"""The studies' rows on disk, and blocks of bounded size that each hold everything about some variants or pairs.

This is an external sort. Each row has an integer key, which rows that may belong together share. Each piece of a study
is sorted by key and appended to the files as a *run*, with a sparse index in memory. A block is a range of keys, and is
read from every run. So the studies need not be sorted, nor fit in memory.
"""

from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import chromosome_number, plain_chromosome

ROWS_A_BLOCK = 1 << 16
_STRIDE = 128
"""One key in this many stays in memory, as the index."""
POSITION_BITS = 40
"""A *place* holds the position in its lowest so many bits, and the chromosome's number above them."""
_HUMAN_CHROMOSOMES = 25
"""The autosomes, X, Y and the mitochondria."""
_TEXT_END = "\0"
"""It follows each cell in the file of text."""
NAMED = 1 << 62
"""Keys from here up come from names, and not from places."""


class Places:
    """Numbers that sort as the genome does. Other sequences follow the human chromosomes, in order of appearance."""

    def __init__(self) -> None:
        self._others = {"0": 0}
        """The numbers of the other sequences. The chromosome 0 stands for none."""

    def _number(self, label: str) -> int:
        if number := chromosome_number(label):
            return number
        next_number = _HUMAN_CHROMOSOMES + len(self._others)
        return self._others.setdefault(plain_chromosome(label), next_number)

    def of(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's place."""
        codes, labels = pd.factorize(rows["chromosome"])
        numbers = np.array([self._number(label) for label in labels], dtype=np.int64)
        positions = np.maximum(rows["base_pair_location"].to_numpy(), 0)
        return (numbers[codes] << POSITION_BITS) | positions


def name_keys(names: np.ndarray) -> np.ndarray:
    """A key for each name: 62 bits of its hash, above all the places."""
    hashes = pd.util.hash_array(names, categorize=False) >> np.uint64(2)
    return NAMED | hashes.astype(np.int64)


class _Run(NamedTuple):
    """Rows that were added together, in the order of their keys. They are indexed in stretches of _STRIDE rows."""

    first_row: int
    """In the file of numbers."""
    size: int
    keys: np.ndarray
    """The first key of each stretch."""
    text_starts: np.ndarray
    """The byte at which each stretch starts in the file of text, and then the end of the last."""


class Spool:
    """Two files in `folder`: one of fixed-size records for the rows' numbers, and one for their text.

    Every frame that is added must have the same columns, and `key` among them.
    """

    def __init__(self, folder: Path) -> None:
        self._numbers = folder / "numbers"
        self._texts = folder / "texts"
        self._runs: list[_Run] = []
        self._record = np.dtype([])
        """The type of one row's numbers."""
        self._number_columns: list[str] = []
        self._text_columns: list[str] = []

    def add(self, frame: pd.DataFrame) -> None:
        """Sort these rows by key, and append them as one run."""
        if frame.empty:
            return
        self._text_columns = [name for name in frame if frame[name].dtype.kind == "O"]
        self._number_columns = [name for name in frame if name not in self._text_columns]
        self._record = np.dtype([(name, frame[name].dtype) for name in self._number_columns])

        order = np.argsort(frame["key"].to_numpy(), kind="stable")
        records = np.empty(order.size, self._record)
        for name in self._number_columns:
            records[name] = frame[name].to_numpy()[order]
        cells = frame[self._text_columns].to_numpy(dtype=object)[order]

        run = _Run(
            first_row=self._append_numbers(records),
            size=order.size,
            # A view would keep all the records in memory.
            keys=records["key"][::_STRIDE].copy(),
            text_starts=self._append_text(cells),
        )
        self._runs.append(run)

    def _append_numbers(self, records: np.ndarray) -> int:
        """Returns the number of records that the file had before."""
        with open(self._numbers, "ab") as file:
            first_row = file.tell() // self._record.itemsize
            records.tofile(file)
        return first_row

    def _append_text(self, cells: np.ndarray) -> np.ndarray:
        """Write rows x text columns, row by row. Returns `_Run.text_starts`."""
        with open(self._texts, "ab") as file:
            starts = [file.tell()]
            for first in range(0, len(cells), _STRIDE):
                stretch = cells[first : first + _STRIDE].ravel().tolist()
                text = _TEXT_END.join(stretch) + _TEXT_END
                n_bytes = file.write(text.encode("utf-8", "replace"))
                starts.append(starts[-1] + n_bytes)
        return np.array(starts)

    def blocks(self) -> list[tuple[int, int]]:
        """Ranges of keys with about ROWS_A_BLOCK rows each: the least key, and the key after the last."""
        indexed_keys = np.sort(np.concatenate([run.keys for run in self._runs]))
        stretches_per_block = ROWS_A_BLOCK // _STRIDE
        lows = np.unique(indexed_keys[::stretches_per_block]).tolist()
        highs = [*lows[1:], np.iinfo(np.int64).max]
        return list(zip(lows, highs, strict=True))

    def read(self, low: int, high: int) -> pd.DataFrame:
        """The rows with low <= key < high. Rows with the same key stay in the order in which they were added.

        From each run, the stretches that may hold such keys are found in its index, read whole, and trimmed. The result
        is run after run, and so study after study.
        """
        record_parts = []
        cell_parts = []
        with open(self._numbers, "rb") as numbers, open(self._texts, "rb") as texts:
            for run in self._runs:
                # The stretch before the first that starts at `low` or later may hold such keys too.
                first = max(int(np.searchsorted(run.keys, low)) - 1, 0)
                stop = int(np.searchsorted(run.keys, high))
                if stop <= first:
                    continue
                records = self._read_numbers(numbers, run, first, stop)
                cells = _read_text(texts, run, first, stop).reshape(records.size, -1)
                begin, end = np.searchsorted(records["key"], [low, high])
                record_parts.append(records[begin:end])
                cell_parts.append(cells[begin:end])

        records = np.concatenate(record_parts)
        cells = np.concatenate(cell_parts)
        columns = {name: pd.Series(cells[:, k], dtype=object) for k, name in enumerate(self._text_columns)}
        columns |= {name: records[name] for name in self._number_columns}
        return pd.DataFrame(columns)

    def _read_numbers(self, file: BinaryIO, run: _Run, first: int, stop: int) -> np.ndarray:
        """The records of a run's stretches from `first` up to `stop`."""
        record_bytes = self._record.itemsize
        n_rows = min(stop * _STRIDE, run.size) - first * _STRIDE
        file.seek((run.first_row + first * _STRIDE) * record_bytes)
        return np.frombuffer(file.read(n_rows * record_bytes), self._record)


def _read_text(file: BinaryIO, run: _Run, first: int, stop: int) -> np.ndarray:
    """The text cells of a run's stretches from `first` up to `stop`, row after row in one vector."""
    start = run.text_starts[first]
    file.seek(start)
    text = file.read(run.text_starts[stop] - start).decode()
    return np.array(text.split(_TEXT_END)[:-1], dtype=object)
