"""The studies' rows on disk, and blocks of bounded size that each hold everything about some variants or pairs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import chromosome_number, plain_chromosome

ROWS_A_BLOCK = 1 << 16
_STRIDE = 128
"""One key in this many stays in memory."""
POSITION_BITS = 40
NAMED = 1 << 62
"""Keys from here up come from names, and not from places."""


class Places:
    """Numbers that sort as the genome does. Other sequences follow the human chromosomes, as they are met."""

    def __init__(self) -> None:
        self._others = {"0": 0}

    def _number(self, label: str) -> int:
        return chromosome_number(label) or self._others.setdefault(plain_chromosome(label), 25 + len(self._others))

    def of(self, rows: pd.DataFrame) -> np.ndarray:
        codes, labels = pd.factorize(rows["chromosome"])
        numbers = np.array(list(map(self._number, labels)), dtype=np.int64)
        return numbers[codes] << POSITION_BITS | np.maximum(rows["base_pair_location"].to_numpy(), 0)


def name_keys(names: np.ndarray) -> np.ndarray:
    return NAMED | (pd.util.hash_array(names, categorize=False) >> np.uint64(2)).astype(np.int64)


class _Run(NamedTuple):
    """Rows that were added together, in the order of their keys."""

    first_row: int
    size: int
    keys: np.ndarray
    text_starts: np.ndarray
    """Of the same rows as `keys`, and then the end."""


class Spool:
    """Rows have a column `key`, and their other columns are numbers or text."""

    def __init__(self, folder: Path) -> None:
        self._numbers, self._texts = folder / "numbers", folder / "texts"
        self._runs: list[_Run] = []
        self._record = np.dtype([])
        self._text_columns: list[str] = []

    def add(self, frame: pd.DataFrame) -> None:
        if frame.empty:
            return
        self._text_columns = [name for name in frame if frame[name].dtype.kind == "O"]
        self._record = np.dtype([(name, frame[name].dtype) for name in frame if name not in self._text_columns])
        order = np.argsort(frame["key"].to_numpy(), kind="stable")
        records = np.empty(order.size, self._record)
        for name in self._record.names or ():
            records[name] = frame[name].to_numpy()[order]
        cells = frame[self._text_columns].to_numpy(dtype=object)[order]
        with open(self._numbers, "ab") as numbers, open(self._texts, "ab") as texts:
            first_row = numbers.tell() // self._record.itemsize
            records.tofile(numbers)
            text_starts = [texts.tell()]
            for start in range(0, order.size, _STRIDE):
                stretch = "\0".join(cells[start : start + _STRIDE].ravel().tolist()) + "\0"
                text_starts.append(text_starts[-1] + texts.write(stretch.encode("utf-8", "replace")))
        self._runs.append(_Run(first_row, order.size, records["key"][::_STRIDE].copy(), np.array(text_starts)))

    def blocks(self) -> list[tuple[int, int]]:
        """Each one's least key, and the key after its last."""
        keys = np.sort(np.concatenate([run.keys for run in self._runs]))
        edges = np.unique(keys[:: ROWS_A_BLOCK // _STRIDE]).tolist()
        return list(zip(edges, [*edges[1:], np.iinfo(np.int64).max], strict=True))

    def read(self, low: int, high: int) -> pd.DataFrame:
        """Rows with the same key stay in the order in which they were added."""
        records, cells = [], []
        with open(self._numbers, "rb") as numbers, open(self._texts, "rb") as texts:
            for run in self._runs:
                first = max(int(np.searchsorted(run.keys, low)) - 1, 0)
                last = int(np.searchsorted(run.keys, high))
                if last <= first:
                    continue
                count = min(last * _STRIDE, run.size) - first * _STRIDE
                numbers.seek((run.first_row + first * _STRIDE) * self._record.itemsize)
                stretch = np.frombuffer(numbers.read(count * self._record.itemsize), self._record)
                inside = slice(*np.searchsorted(stretch["key"], [low, high]))
                texts.seek(run.text_starts[first])
                words = texts.read(run.text_starts[last] - run.text_starts[first]).decode().split("\0")[:-1]
                records.append(stretch[inside])
                cells.append(np.array(words, dtype=object).reshape(count, -1)[inside])
        all_records, all_cells = np.concatenate(records), np.concatenate(cells)
        columns = {name: pd.Series(all_cells[:, k], dtype=object) for k, name in enumerate(self._text_columns)}
        return pd.DataFrame(columns | {name: all_records[name] for name in self._record.names or ()})
