"""Ready-made guide calls: a table of barcodes, or one label a cell."""

import re
import warnings
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import as_text
from pyspacrt.io.tables.table import normalised
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.experiment import Experiment
from pyspacrt.screen.inputs.library import is_usual_control

_NO_CALL = ("", "none", "negative", "na", "nan", "<na>", "unassigned", "not_assigned", "no_guide", "no_call")
_UNNAMED = ("multiplet", "doublet", "multiple", "multi")


class Calls:
    """`labels` has a row for each of the table's rows: `guide`, and `target` if that is named too.

    Afterwards `frame` has a row for each single call: the `row` that it came from, its `guide` and its `target`.
    """

    names_targets_only = True

    def __init__(self, labels: pd.DataFrame, where: object, known: Collection[str], separators: str) -> None:
        self.where = where
        self.notes = list[str]()
        labels = labels.reset_index(drop=True)
        unknown = [label for label in labels["guide"].unique() if label not in known]
        is_uncalled = labels["guide"].isin([label for label in unknown if normalised(label) in _NO_CALL])
        self.unnamed = labels["guide"].isin([label for label in unknown if normalised(label) in _UNNAMED]).to_numpy()
        """Rows that say only that the cell has several guides."""
        if words := [label for label in labels["guide"][is_uncalled].unique() if label]:
            self.notes.append(f"In {where}, {_checks.some(words)} was read as no call.")

        called = labels[~is_uncalled & ~self.unnamed]
        if called.empty:
            raise InputError(f"{where} gives no cell a guide.")
        if "target" not in called:
            called = called.assign(target=called["guide"])
        combinations = called.drop_duplicates()
        marks = self._joining_marks(combinations["guide"].unique(), unknown, known, separators)

        # Each distinct label is split once, and its parts are then joined to the rows.
        parts = []
        for guide, target in combinations.itertuples(index=False):
            parts += [(guide, target, *part) for part in self._parts(guide, target, marks, known)]
        single = pd.DataFrame(parts, columns=["guide", "target", "single_guide", "single_target"])
        frame = called.rename_axis("row").reset_index().merge(single, on=["guide", "target"], sort=False)
        self.frame = frame[["row", "single_guide", "single_target"]].set_axis(["row", "guide", "target"], axis=1)

    def _joining_marks(self, labels: Any, unknown: list[str], known: Collection[str], separators: str) -> list[str]:
        """Those of the `separators` that join calls in these labels. It is a guess, so the notes say it either way."""
        marks = [mark for mark in separators if _joins(mark, labels, known)]
        if marks:
            cure = "to keep such labels whole, empty --call-separators"
            self.notes.append(f"In {self.where}, {_checks.some(marks)} joins calls ({cure}).")
        if "+" in separators and "+" not in marks:
            kept_whole = [label for label in unknown if len(_pieces(label, "+")) > 1]
            if kept_whole:
                self.notes.append(
                    f"In {self.where}, labels such as {kept_whole[0]!r} were kept whole, "
                    "since their parts seldom recur."
                )
        return marks

    def _parts(self, guide: str, target: str, marks: list[str], known: Collection[str]) -> list[tuple[str, str]]:
        guides = _split(guide, marks, known)
        targets = guides if target == guide else [target] if len(guides) == 1 else _split(target, marks, ())
        if len(targets) not in (1, len(guides)) and not set(guides) <= set(known):
            raise InputError(
                f"{self.where} has the guides {guide!r} but the targets {target!r}; give the guide table too."
            )
        return list(zip(guides, targets if len(targets) == len(guides) else targets[:1] * len(guides), strict=True))


def _pieces(label: str, marks: Collection[str]) -> list[str]:
    """Parts and the marks between them, in turn. The + of a strand, as in TP53_+_7590, joins nothing."""
    pattern = "|".join(r"(?<![_(:])\+(?![_):])" if mark == "+" else re.escape(mark) for mark in marks)
    return re.split(f"({pattern})", label) if marks else [label]


def _split(label: str, marks: list[str], known: Collection[str]) -> list[str]:
    """The longest known names are kept whole, since a guide's own name may hold a mark."""
    pieces = _pieces(label, marks)
    parts = []
    start = 0
    while start < len(pieces):
        ends = (end for end in range(len(pieces), start, -2) if "".join(pieces[start:end]).strip() in known)
        end = next(ends, start + 1)
        parts.append("".join(pieces[start:end]).strip())
        start = end + 1
    return [part for part in parts if part]


def _joins(mark: str, labels: Collection[str], known: Collection[str]) -> bool:
    """Whether the mark joins calls: their parts are known guides or controls, stand alone too, or mostly recur."""
    joined = [label for label in labels if label not in known and len(_pieces(label, mark)) > 1]
    if any(part in known for label in joined for part in _split(label, [mark], known)):
        return True
    if any(map(is_usual_control, {part for label in joined for part in _split(label, [mark], ())} & set(labels))):
        return True
    alone = set(labels)
    splits = [set(_split(label, [mark], ())) for label in joined]
    if any(len(split) > 1 and split <= alone for split in splits):
        return True
    uses = Counter(part for label in labels for part in set(_split(label, [mark], ())))
    parts = set().union(*splits)
    return bool(parts) and 2 * sum(uses[part] > 1 for part in parts) > len(parts)


class TableCalls(Calls):
    """Rows of barcode and guide (or target)."""

    def __init__(self, source: TableSource, columns: Columns, known: Collection[str], separators: str) -> None:
        self._table = table = columns.open(source, "assignments", "barcode", "grna_id", "grna_target")
        target = columns.find(table, "grna_target", "gene")
        guide = columns.find(table, "grna_id") or target or columns.require(table, "grna_id")
        self._barcode = columns.barcode(table)
        self.names_targets_only = guide == target
        self._rows = table.read([self._barcode], optional=[guide, target or guide])
        labels = pd.DataFrame({"guide": self._rows[guide], "target": self._rows[target or guide]})
        if table.find("feature_call") and "|" in separators:  # Cell Ranger's mark needs no evidence.
            known = known or {part for label in labels["guide"].unique() for part in label.split("|")} - {"None", ""}
        super().__init__(
            labels.assign(target=labels["target"].mask(labels["target"] == "", labels["guide"])),
            table.path,
            known,
            separators,
        )

    def cells(self, experiment: Experiment) -> np.ndarray:
        """For each row, its cell or -1."""
        cells = experiment.cells_in(self._table, self._rows[self._barcode])
        if len(unknown := self._rows[self._barcode][cells < 0].unique()):
            warnings.warn(
                f"{len(unknown):,} barcodes in {self.where} are not in the counts, and are ignored: "
                f"{_checks.some(unknown, 3)}.",
                stacklevel=2,
            )
        return cells


class LabelCalls(Calls):
    """One label a cell, in the cells' order."""

    def __init__(self, labels: Any, name: str, known: Collection[str], separators: str) -> None:
        super().__init__(pd.DataFrame({"guide": as_text(labels)}), f"the column {name!r}", known, separators)

    def cells(self, experiment: Experiment) -> np.ndarray:
        return np.arange(len(experiment.barcodes))
