"""The sets as they were listed, as arrays. A variant's name is a 64-bit hash, so that millions take little room."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.masks import annotations_in, joined_annotations, read_masks
from pyspacrt.io.annotations.variant_sets import read_annotations, read_sets, sets_without_members
from pyspacrt.io.variant_names import plain_name

_ODD = np.uint64(0x9E3779B97F4A7C15)


def hashes(texts: Iterable[str]) -> np.ndarray:
    return pd.util.hash_array(np.fromiter(texts, object), categorize=False)


def matches(ordered: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a query and a place in `ordered` whose value is from the query's low to its high."""
    starts = np.searchsorted(ordered, low)
    counts = np.searchsorted(ordered, high, "right") - starts
    queries = np.repeat(np.arange(counts.size), counts)
    return queries, np.arange(queries.size) + (starts - np.cumsum(counts) + counts)[queries]


class Definitions:
    """`columns` has a row for each listed member. Its labels are places in `labels`, and its weights may be NaN."""

    def __init__(self, sets: TableSource, annotations: TableSource, masks: TableSource) -> None:
        self._source = sets
        self.labels: dict[str, dict[str, int]] = {"set": {}, "annotation": {"": 0}, "domain": {"": 0}}
        pieces = [self._coded(frame) for frame in read_sets(sets)]
        if not pieces:
            raise InputError(f"{sets} lists no set.")
        sizes = [piece["set"].size for piece in pieces]
        self.columns: dict[str, np.ndarray] = {}
        for role in dict.fromkeys(chain(*pieces)):
            parts = [piece.pop(role, np.zeros(size, np.int32)) for piece, size in zip(pieces, sizes, strict=True)]
            self.columns[role] = np.concatenate(parts)
        self._codes("set", np.array(sets_without_members(sets), dtype=object))
        self.size = self.columns["set"].size
        if annotations is not None:
            self._annotate(annotations)
        known = self._annotations()
        for column, labels in (("set", self.labels["set"]), ("annotation", known)):
            _checks.warn_of_misspelling(labels, column)
        self.masks: dict[str, frozenset[str] | None] = (
            {"all": None} if masks is None else dict(read_masks(masks, known))
        )
        """None for the one that takes every variant."""
        self._check_masks(known)

    def _codes(self, role: str, values: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(values)
        known = self.labels[role]
        return np.array([known.setdefault(label, len(known)) for label in distinct], np.int32)[codes]

    def _coded(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        columns = {role: frame[role].to_numpy() for role in frame if role != "id"}
        columns |= {role: self._codes(role, columns[role]) for role in self.labels if role in columns}
        return columns | ({"name": hashes(map(plain_name, frame["id"]))} if "id" in frame else {})

    def _annotate(self, annotations: TableSource) -> None:
        """As in REGENIE, a variant without an annotation has "NULL"."""
        if "name" not in self.columns or "annotation" in self.columns:
            raise InputError("annotations is for sets that list variant IDs, and have no annotations of their own.")
        keys = _member_keys(self.columns)
        order = np.argsort(keys)
        keys = keys[order]
        n_sets = len(self.labels["set"])
        unannotated = self._codes("annotation", np.array(["NULL"], dtype=object))[0]
        added = {"annotation": np.full(self.size, unannotated)}
        is_annotated = np.zeros(self.size, dtype=bool)
        for frame in read_annotations(annotations):
            piece = self._coded(frame)
            rows, places = matches(keys, *[_member_keys(piece)] * 2)
            members = order[places]
            if repeated := (piece.keys() - {"set", "name"}) & self.columns.keys():
                raise InputError(f"Both the sets and annotations have a {min(repeated)}; give it once.")
            for role in piece.keys() - {"set", "name"}:
                column = added.setdefault(role, np.zeros(self.size, piece[role].dtype))
                earlier, values = column[members], piece[role][rows]
                column[members] = values
                is_twice = (is_annotated[members] & (earlier != values)) | (column[members] != values)
                if role == "annotation":
                    for k in np.flatnonzero(is_twice).tolist():
                        codes = column[members[k]], values[k], earlier[k] if is_annotated[members[k]] else values[k]
                        column[members[k]] = self._joined_annotations(codes)
                elif is_twice.any():
                    name, variant = frame[["set", "id"]].iloc[rows[is_twice.argmax()]]
                    raise InputError(f"The set {name!r} has {variant!r} twice, with another {role}.")
            is_annotated[members] = True
        if not is_annotated.any():
            raise InputError("annotations names no variant of the sets; it needs each one's ID, set and annotation.")
        if is_annotated.mean() < 0.5:
            warnings.warn(
                f"annotations names only {is_annotated.sum():,} of the sets' {self.size:,} variants. The others are in "
                "no mask but one that lists NULL.",
                stacklevel=2,
            )
        self.labels["set"] = {name: code for name, code in self.labels["set"].items() if code < n_sets}
        self.columns |= added

    def _joined_annotations(self, codes: Iterable[int]) -> int:
        known = self.labels["annotation"]
        names = list(known)
        return known.setdefault(joined_annotations(names[code] for code in codes), len(known))

    def _annotations(self) -> set[str]:
        """Those that some member has."""
        names = list(self.labels["annotation"])
        used = np.flatnonzero(np.bincount(self.columns.get("annotation", [0])))
        return {label for code in used for label in annotations_in(names[code])} - {""}

    def _check_masks(self, known: set[str]) -> None:
        if unknown := sorted({annotation for mask in self.masks.values() for annotation in mask or ()} - known):
            listed = f"The sets have {_checks.some(sorted(known), 10)}" if known else "The sets have no annotations"
            if not any(known & (mask or set()) for mask in self.masks.values()):
                raise InputError(f"No variant has the annotation {_checks.some(unknown)}, which masks names. {listed}.")
            warnings.warn(f"No variant has the annotation {_checks.some(unknown)}. {listed}.", stacklevel=2)

    def listed_ids(self, rows: np.ndarray) -> Iterator[str]:
        """The IDs of these members, which are in rising order, read again."""
        start = 0
        for frame in read_sets(self._source):
            yield from frame["id"].iloc[rows[(rows >= start) & (rows < start + len(frame))] - start]
            start += len(frame)
            if start > rows[-1]:
                return

    def digest(self) -> str:
        """Sets may be a dictionary, so a run's identity has them as they were read."""
        digest = hashlib.sha256(repr(self.labels).encode())
        for role, column in sorted(self.columns.items()):
            digest.update(role.encode())
            digest.update(np.ascontiguousarray(hashes(column) if column.dtype == object else column).data)
        return digest.hexdigest()


def _member_keys(columns: dict[str, np.ndarray]) -> np.ndarray:
    return columns["name"] + _ODD * columns["set"].astype(np.uint64)
