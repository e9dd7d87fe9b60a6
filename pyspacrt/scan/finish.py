"""Finished blocks become result tables."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import joined, read_table, write_table
from pyspacrt.scan.fdr import QValues, with_q_values
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.guide_weights import OF_BEST, OF_UNION, Votes
from pyspacrt.scan.power import with_power
from pyspacrt.scan.shrinkage import ERROR, ESTIMATE, EffectPrior, with_shrunk_estimates

HITS_BY_GUIDE = 50


def require_all_blocks(folder: RunFolder) -> None:
    count = len(folder.file_numbers)
    if missing := [number for number in range(count) if not folder.has_block(number)]:
        raise InputError(
            f"{len(missing)} of {count} blocks are missing from {folder.path} (numbers {_checks.some(missing)}). "
            "Run the unfinished shards, or the same command, again."
        )


def write_tables(folder: RunFolder, watch_results: Callable[[pd.DataFrame], None] | None = None) -> list[str]:
    """Returns the files' names. `watch_results` is shown each piece of the main table, which saves reading it back."""
    require_all_blocks(folder)
    names = []
    first = folder.manifest["tables"][0]
    votes = _votes(_stored_parts(folder, first, ["row", OF_UNION, OF_BEST]), first)
    for table in folder.manifest["tables"]:
        names.append(f"{table['name']}.{folder.manifest['settings']['format']}")
        frames = _finished_parts(folder, table, votes) if "fdr" in table else folder.blocks()
        if watch_results and table["name"] == "results":
            frames = _watched(frames, watch_results)
        write_table(folder.output(names[-1]), frames)
    folder.publish_staged()
    if parts := folder.staged_by_shards("guide_effects"):
        effects = joined(frame for part in parts for frame in read_table(part))
        write_table(folder.output("guide_effects.tsv"), [strongest_hits(effects)])
    return names


def _watched(frames: Iterable[pd.DataFrame], watch: Callable[[pd.DataFrame], None]) -> Iterator[pd.DataFrame]:
    for frame in frames:
        watch(frame)
        yield frame


def strongest_hits(effects: pd.DataFrame) -> pd.DataFrame:
    """Each shard offers the guides of its own best pairs. This keeps the best of them all."""
    effects = effects.drop_duplicates(["response_id", "grna_target", "grna_id"])
    effects = effects.sort_values("hit_neg_log_10_p_value", ascending=False, kind="stable")
    rank = effects.groupby(["response_id", "grna_target"], sort=False, observed=True).ngroup()
    return effects[rank < HITS_BY_GUIDE].reset_index(drop=True)


def tables_in_memory(frames: Iterable[pd.DataFrame], tables: list[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """As `write_tables`, from blocks in memory.

    A table's entry may limit it to a span of `blocks` and to a span of their column `row`, and give it an `fdr`.
    Rows that have a value listed under `outside`, by column, then get no q-value and do not count in the others'.
    Those that have a value listed under `apart` are a family of tests of their own.
    The columns under `without` are dropped. With `sides`, the table gets its power, and the entry its `threshold`.
    If it `shrinks`, it gets shrunk fold changes. If it `weighs_guides`, its p-values are those of `guide_weights`.
    """
    parts: dict[str, list[pd.DataFrame]] = {table["name"]: [] for table in tables}
    for number, frame in enumerate(frames):
        for table in tables:
            if "blocks" not in table or number in range(*table["blocks"]):
                parts[table["name"]].append(_rows_of(frame, table))
    votes = _votes(parts[tables[0]["name"]], tables[0])
    finished = {}
    for table in tables:
        frame = _weighed(_in_order(joined(parts.pop(table["name"]))), table, votes)
        if "fdr" in table:
            frame = _Families([frame], table, len(frame)).finished(frame)
        finished[table["name"]] = frame
    return finished


def _votes(frames: Iterable[pd.DataFrame], results: dict[str, Any]) -> Votes | None:
    """Those of the first table. They serve all tables, so that the negative controls check the same p-value."""
    if not results.get("weighs_guides"):
        return None
    first, end = results["rows"]
    return Votes.counted(frames, end - first)


def _weighed(frame: pd.DataFrame, table: dict[str, Any], votes: Votes | None) -> pd.DataFrame:
    if not (votes and table.get("weighs_guides")):
        return frame
    return votes.weighed(frame, has_voted=table["name"] == "results")


class _Families:
    """What a table's rows need to know of each other: the q-values and the prior of each family of tests.

    `frames` are all its rows, of which there are at most `size`, with the `columns` that are named for that.
    """

    def __init__(self, frames: Iterable[pd.DataFrame], table: dict[str, Any], size: int | None) -> None:
        self._table = table
        self._priors = EffectPrior(), EffectPrior()
        # Filling one array takes half the memory of joining the pieces.
        filled = np.empty(size or 0)
        n_filled = 0
        pieces, pieces_apart = [], []
        for frame in frames:
            p_values = frame["p_value"].to_numpy()
            is_main, is_apart = self._memberships(frame)
            pieces_apart.append(p_values[is_apart])
            main = np.where(is_main, p_values, np.nan)
            if size is None:
                pieces.append(main)
            else:
                filled[n_filled : n_filled + main.size] = main
                n_filled += main.size
            if table.get("shrinks"):
                estimates, errors = frame[ESTIMATE].to_numpy(), frame[ERROR].to_numpy()
                for prior, is_member in zip(self._priors, (is_main, is_apart), strict=True):
                    prior.add(estimates[is_member], errors[is_member])
        correction = table.get("correction", "bh")
        self._main = QValues(np.concatenate(pieces) if size is None else filled[:n_filled], correction)
        self._apart = QValues(np.concatenate(pieces_apart), correction)

    @staticmethod
    def columns(table: dict[str, Any]) -> list[str]:
        names = ["p_value", *{**table.get("outside", {}), **table.get("apart", {})}]
        names += ["row"] * ("rows" in table)
        names += [ESTIMATE, ERROR] * bool(table.get("shrinks"))
        return names + [OF_UNION, OF_BEST] * bool(table.get("weighs_guides"))

    def _memberships(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are tests of the main family, and which of the one that is apart."""

        def is_listed(rule: str) -> np.ndarray:
            found = np.zeros(len(frame), dtype=bool)
            for name, values in self._table.get(rule, {}).items():
                found |= frame[name].isin(values).to_numpy()
            return found

        is_counted = ~is_listed("outside") & frame["p_value"].notna().to_numpy()
        is_apart = is_listed("apart")
        return is_counted & ~is_apart, is_counted & is_apart

    def finished(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Some of the rows, with their last columns."""
        table = self._table
        p_values = frame["p_value"].to_numpy()
        is_main, is_apart = self._memberships(frame)
        rows_apart = np.flatnonzero(is_apart)
        q_values = self._main.of(np.where(is_main, p_values, np.nan))
        q_values[rows_apart] = self._apart.of(p_values[rows_apart])
        frame = with_q_values(frame, q_values, table["fdr"])
        if table.get("shrinks"):
            with_shrunk_estimates(frame, *self._priors, rows_apart)
        if table.get("weighs_guides"):
            frame["only_one_guide"] &= frame["significant"]
        if "sides" in table:
            table["threshold"] = self._main.threshold(table["fdr"])
            thresholds = np.full(len(frame), table["threshold"])
            thresholds[rows_apart] = self._apart.threshold(table["fdr"])
            frame = with_power(frame, thresholds / table["sides"])
        return frame.drop(columns=table["without"], errors="ignore") if "without" in table else frame


def _rows_of(frame: pd.DataFrame, table: dict[str, Any]) -> pd.DataFrame:
    if "rows" not in table:
        return frame
    inside = frame["row"].between(table["rows"][0], table["rows"][1] - 1)
    return frame if inside.all() else frame[inside]


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    if "row" in frame and not frame["row"].is_monotonic_increasing:
        frame = frame.sort_values("row", ignore_index=True)
    return pd.DataFrame({name: frame[name].array for name in frame if name != "row"}, copy=False)


def _stored_parts(folder: RunFolder, table: dict[str, Any], columns: list[str] | None) -> Iterator[pd.DataFrame]:
    numbers = range(*table["blocks"]) if "blocks" in table else None
    return (_rows_of(frame, table) for frame in folder.blocks(columns, numbers))


def _finished_parts(folder: RunFolder, table: dict[str, Any], votes: Votes | None) -> Iterator[pd.DataFrame]:
    def parts(columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        return (_weighed(frame, table, votes) for frame in _stored_parts(folder, table, columns))

    size = table["rows"][1] - table["rows"][0] if "rows" in table else None
    families = _Families(parts(_Families.columns(table)), table, size)
    for frame in parts() if table.get("in_order", True) else [joined(parts())]:
        yield families.finished(_in_order(frame))
