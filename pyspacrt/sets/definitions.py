"""The sets as they were listed, with their annotations and masks. `plan` then finds them in the genotypes.

An exome's sets have millions of members, so they are held as arrays: a variant's name is a 64-bit hash, and a set, an
annotation or a domain is an integer code. A column of those arrays is known by its *role*, such as "set" or "weight".
"""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.frequencies import Frequencies
from pyspacrt.io.annotations.masks import annotations_in, joined_annotations, read_masks
from pyspacrt.io.annotations.variant_sets import read_annotations, read_sets, sets_without_members
from pyspacrt.io.genotypes.chosen_blocks import hashes
from pyspacrt.io.variant_names import plain_name

_GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. It is odd, so its multiples modulo 2^64 are all different."""
_KEY_ROLES = {"set", "name"}
"""Together these identify a member."""
_LEAST_ANNOTATED = 0.5
"""A file of annotations that names a smaller share of the members gets a warning."""
_ANNOTATIONS_SHOWN = 10


def matches(ordered: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a query q and a place p with low[q] <= ordered[p] <= high[q]: an array of the q, and one of the p.

    `ordered` must be sorted.
    """
    first_places = np.searchsorted(ordered, low)
    counts = np.searchsorted(ordered, high, "right") - first_places
    queries = np.repeat(np.arange(counts.size), counts)
    # A query's pairs are consecutive, and so are their places. So each pair's place is its own number plus a shift,
    # which is the query's first place less the number of its first pair.
    shifts = first_places - np.cumsum(counts) + counts
    return queries, np.arange(queries.size) + shifts[queries]


class Definitions:
    """The listed members of all sets, and the masks. The arguments are the options of the same names."""

    def __init__(
        self, sets: TableSource, annotations: TableSource, masks: TableSource, frequencies: TableSource = None
    ) -> None:
        self._source = sets
        self.frequencies = None if frequencies is None else Frequencies(frequencies)
        self.labels: dict[str, dict[str, int]] = {"set": {}, "annotation": {"": 0}, "domain": {"": 0}}
        """For each of these roles, the code of each label."""
        self.columns: dict[str, np.ndarray] = self._read_members()
        """By role, with a row for each listed member or region. It has "set"; either "name", or "chromosome", "start"
        and "end"; and perhaps "annotation", "domain" and "weight". A weight may be NaN."""
        self.size = self.columns["set"].size
        # A set without members needs a code too, since it gets rows.
        self._codes("set", np.array(sets_without_members(sets), dtype=object))
        if annotations is not None:
            self._annotate(annotations)

        used_annotations = self._used_annotations()
        _checks.warn_of_misspelling(self.labels["set"], "set")
        _checks.warn_of_misspelling(used_annotations, "annotation")
        self.masks: dict[str, frozenset[str] | None] = {"all": None}
        """Each mask's annotations. None takes every variant."""
        if masks is not None:
            self.masks = checked_masks(masks, used_annotations)

    def _read_members(self) -> dict[str, np.ndarray]:
        """Read the sets a piece at a time, and join the pieces. One that lacks a column gets zeros in it."""
        pieces = [self._coded(frame) for frame in read_sets(self._source)]
        if not pieces:
            raise InputError(f"{self._source} lists no set.")
        sizes = [piece["set"].size for piece in pieces]
        columns = {}
        for role in dict.fromkeys(chain(*pieces)):
            parts = []
            for piece, size in zip(pieces, sizes, strict=True):
                # Taking each part out of its piece lets it be freed once the column is joined.
                parts.append(piece.pop(role, np.zeros(size, np.int32)))
            columns[role] = np.concatenate(parts)
        return columns

    def _codes(self, role: str, values: np.ndarray) -> np.ndarray:
        """The code of each of these labels. A new label gets the next code."""
        places, distinct = pd.factorize(values)
        known = self.labels[role]
        codes = [known.setdefault(label, len(known)) for label in distinct]
        return np.array(codes, np.int32)[places]

    def _coded(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """A piece of a table as arrays: with codes for its labels, and the hashes "name" for its variants' IDs."""
        columns = {role: frame[role].to_numpy() for role in frame if role != "id"}
        for role in self.labels:
            if role in columns:
                columns[role] = self._codes(role, columns[role])
        if "id" in frame:
            columns["name"] = hashes(map(plain_name, frame["id"]))
        return columns

    def _annotate(self, annotations: TableSource) -> None:
        """Join a file of annotations, and perhaps domains and weights, to the members, by set and variant.

        As in REGENIE, a member that the file lacks has the annotation "NULL".
        """
        if "name" not in self.columns or "annotation" in self.columns:
            raise InputError("annotations is for sets that list variant IDs, and have no annotations of their own.")
        keys = _member_keys(self.columns)
        order = np.argsort(keys)
        keys = keys[order]
        n_sets = len(self.labels["set"])

        null_code = self._codes("annotation", np.array(["NULL"], dtype=object))[0]
        added = {"annotation": np.full(self.size, null_code)}
        is_annotated = np.zeros(self.size, dtype=bool)
        for frame in read_annotations(annotations):
            piece = self._coded(frame)
            piece_keys = _member_keys(piece)
            rows, places = matches(keys, piece_keys, piece_keys)
            members = order[places]
            self._add_piece(frame, piece, rows, members, added, is_annotated[members])
            is_annotated[members] = True
        _check_coverage(is_annotated)

        # Coding the file has added the sets that only it names.
        self.labels["set"] = {name: code for name, code in self.labels["set"].items() if code < n_sets}
        self.columns |= added

    def _add_piece(
        self,
        frame: pd.DataFrame,
        piece: dict[str, np.ndarray],
        rows: np.ndarray,
        members: np.ndarray,
        added: dict[str, np.ndarray],
        was_annotated: np.ndarray,
    ) -> None:
        """Write one piece of the annotations, which is `frame` coded, into the columns `added`.

        Its row rows[k] is about the member members[k], and was_annotated[k] says whether an earlier piece was too. A
        member with several annotations gets them all. Two domains or weights are an error.
        """
        roles = piece.keys() - _KEY_ROLES
        repeated = roles & self.columns.keys()
        if repeated:
            raise InputError(f"Both the sets and annotations have a {min(repeated)}; give it once.")

        for role in roles:
            column = added.setdefault(role, np.zeros(self.size, piece[role].dtype))
            earlier = column[members]
            values = piece[role][rows]
            column[members] = values
            differs_from_earlier_piece = was_annotated & (earlier != values)
            was_overwritten = column[members] != values  # by another row of this piece
            conflicts = np.flatnonzero(differs_from_earlier_piece | was_overwritten)

            if role == "annotation":
                for k in conflicts.tolist():
                    codes = [column[members[k]], values[k]]
                    if was_annotated[k]:
                        codes.append(earlier[k])
                    column[members[k]] = self._joined_annotations(codes)
            elif conflicts.size:
                name, variant = frame[["set", "id"]].iloc[rows[conflicts[0]]]
                raise InputError(f"The set {name!r} has {variant!r} twice, with another {role}.")

    def _joined_annotations(self, codes: Iterable[int]) -> int:
        """The code of the label that joins these annotations."""
        known = self.labels["annotation"]
        names = list(known)
        joined = joined_annotations(names[code] for code in codes)
        return known.setdefault(joined, len(known))

    def _used_annotations(self) -> set[str]:
        """Those that some member has, and the parts of those that join several."""
        if "annotation" not in self.columns:
            return set()
        names = list(self.labels["annotation"])
        used: set[str] = set()
        for code in np.flatnonzero(np.bincount(self.columns["annotation"])):
            used |= annotations_in(names[code])
        return used - {""}

    def listed_ids(self, rows: np.ndarray) -> Iterator[str]:
        """The IDs of these members, whose rows must rise. Only hashes are kept, so the sets are read again."""
        start = 0
        for frame in read_sets(self._source):
            stop = start + len(frame)
            in_frame = rows[(rows >= start) & (rows < stop)]
            yield from frame["id"].iloc[in_frame - start]
            if stop > rows[-1]:
                return
            start = stop

    def digest(self) -> str:
        """A hash of the members. Sets may be a dictionary, so a run's identity has them as they were read."""
        digest = hashlib.sha256(repr(self.labels).encode())
        for role, column in sorted(self.columns.items()):
            numbers = hashes(column) if column.dtype == object else column
            digest.update(role.encode())
            digest.update(np.ascontiguousarray(numbers).data)
        return digest.hexdigest()


def checked_masks(source: TableSource, used: set[str]) -> dict[str, frozenset[str] | None]:
    """Read masks, and warn if one names an annotation that is not `used`. It is an error if they name only such."""
    masks = read_masks(source, used)
    named = frozenset().union(*masks.values())
    unknown = sorted(named - used)
    if not unknown:
        return dict(masks)

    listed = "The sets have no annotations"
    if used:
        listed = f"The sets have {_checks.some(sorted(used), _ANNOTATIONS_SHOWN)}"
    if named.isdisjoint(used):
        raise InputError(f"No variant has the annotation {_checks.some(unknown)}, which masks names. {listed}.")
    warnings.warn(f"No variant has the annotation {_checks.some(unknown)}. {listed}.", stacklevel=2)
    return dict(masks)


def _member_keys(columns: dict[str, np.ndarray]) -> np.ndarray:
    """A 64-bit hash of each row's set and variant together."""
    return columns["name"] + _GOLDEN_MULTIPLIER * columns["set"].astype(np.uint64)


def _check_coverage(is_annotated: np.ndarray) -> None:
    """Refuse a file of annotations that names no member, and warn of one that names few."""
    if not is_annotated.any():
        raise InputError("annotations names no variant of the sets; it needs each one's ID, set and annotation.")
    if is_annotated.mean() < _LEAST_ANNOTATED:
        warnings.warn(
            f"annotations names only {is_annotated.sum():,} of the sets' {is_annotated.size:,} variants. The others "
            "are in no mask but one that lists NULL.",
            stacklevel=3,
        )
