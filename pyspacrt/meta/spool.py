"""The studies' rows on disk, sorted into parts that each hold everything about some variants or pairs."""

import pickle
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import chromosome_number, plain_chromosome

_BASES_A_PART, _PARTS_BY_NAME = 5_000_000, 64
Part = tuple[int, str, int]
"""A chromosome's number and label, and a stretch of it; or zeros and a share of the names."""


class Spool:
    """Its files are private to this process, and last no longer than the run."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files = dict[Part, Path]()

    def add(self, frame: pd.DataFrame) -> None:
        for part, rows in _parts(frame):
            file = self._files.setdefault(part, self._folder / str(len(self._files)))
            with open(file, "ab") as stream:
                pickle.dump(frame.iloc[rows], stream)

    @property
    def parts(self) -> list[Part]:
        return sorted(self._files)

    def read(self, part: Part) -> pd.DataFrame:
        frames = []
        with open(self._files[part], "rb") as stream:
            while stream.peek(1):
                frames.append(pickle.load(stream))
        return pd.concat(frames, ignore_index=True)


def _by_name(names: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(names)
    return np.array([zlib.crc32(name.encode()) % _PARTS_BY_NAME for name in distinct], dtype=int)[codes]


def _parts(frame: pd.DataFrame) -> Iterator[tuple[Part, np.ndarray]]:
    if "response_id" in frame:
        yield from (
            ((0, "", int(share)), rows) for share, rows in frame.groupby(_by_name(frame["response_id"])).indices.items()
        )
        return
    for label, rows in frame.groupby("chromosome").indices.items():
        number = chromosome_number(label)
        name = "" if number else plain_chromosome(label)
        # The results of a bare matrix have no positions, and are matched by ID.
        stretch = (
            np.zeros(rows.size, int) if name == "0" else frame["base_pair_location"].to_numpy()[rows] // _BASES_A_PART
        )
        yield from (((number or 99, name, int(own)), rows[stretch == own]) for own in np.unique(stretch))
