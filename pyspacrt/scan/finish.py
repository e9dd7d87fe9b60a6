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
from pyspacrt.scan.power import with_power

HITS_BY_GUIDE = 50


def write_tables(folder: RunFolder, watch_results: Callable[[pd.DataFrame], None] | None = None) -> list[str]:
    """Returns the files' names. `watch_results` is shown each piece of the main table, which saves reading it back."""
    count = len(folder.file_numbers)
    if missing := [number for number in range(count) if not folder.has_block(number)]:
        raise InputError(
            f"{len(missing)} of {count} blocks are missing from {folder.path} (numbers {_checks.some(missing)}). "
            "Run the unfinished shards, or the same command, again."
        )
    names = []
    for table in folder.manifest["tables"]:
        names.append(f"{table['name']}.{folder.manifest['settings']['format']}")
        frames = _finished_parts(folder, table) if "fdr" in table else folder.blocks()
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
    """
    parts: dict[str, list[pd.DataFrame]] = {table["name"]: [] for table in tables}
    for number, frame in enumerate(frames):
        for table in tables:
            if "blocks" not in table or number in range(*table["blocks"]):
                parts[table["name"]].append(_rows_of(frame, table))
    finished = {}
    for table in tables:
        frame = finished[table["name"]] = _in_order(joined(parts.pop(table["name"])))
        if "fdr" in table:
            main, apart = _counted(frame, table)
            finished[table["name"]] = _finished(frame, table, _families(main, apart[~np.isnan(apart)], table))
    return finished


def _families(main: np.ndarray, apart: np.ndarray, table: dict[str, Any]) -> tuple[QValues, QValues]:
    """They take over these p-values."""
    correction = table.get("correction", "bh")
    return QValues(main, correction), QValues(apart, correction)


def _finished(frame: pd.DataFrame, table: dict[str, Any], families: tuple[QValues, QValues]) -> pd.DataFrame:
    main, apart = _counted(frame, table)
    q_values, rows_apart = families[0].of(main), np.flatnonzero(~np.isnan(apart))
    q_values[rows_apart] = families[1].of(apart[rows_apart])
    frame = with_q_values(frame, q_values, table["fdr"])
    if "sides" in table:
        table["threshold"] = families[0].threshold(table["fdr"])
        thresholds = np.full(len(frame), table["threshold"])
        thresholds[rows_apart] = families[1].threshold(table["fdr"])
        frame = with_power(frame, thresholds / table["sides"])
    return frame.drop(columns=table["without"], errors="ignore") if "without" in table else frame


def _counted(frame: pd.DataFrame, table: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of the main family of tests, and of the one that is apart. Each has NaN for the other rows."""

    def is_listed(rule: str) -> np.ndarray:
        found = np.zeros(len(frame), dtype=bool)
        for name, values in table.get(rule, {}).items():
            found |= frame[name].isin(values).to_numpy()
        return found

    p_values, is_apart = frame["p_value"].to_numpy(), is_listed("apart")
    is_counted = ~is_listed("outside")
    return np.where(is_counted & ~is_apart, p_values, np.nan), np.where(is_counted & is_apart, p_values, np.nan)


def _rows_of(frame: pd.DataFrame, table: dict[str, Any]) -> pd.DataFrame:
    if "rows" not in table:
        return frame
    inside = frame["row"].between(table["rows"][0], table["rows"][1] - 1)
    return frame if inside.all() else frame[inside]


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    if "row" in frame and not frame["row"].is_monotonic_increasing:
        frame = frame.sort_values("row", ignore_index=True)
    return pd.DataFrame({name: frame[name].array for name in frame if name != "row"}, copy=False)


def _finished_parts(folder: RunFolder, table: dict[str, Any]) -> Iterator[pd.DataFrame]:
    def parts(columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        numbers = range(*table["blocks"]) if "blocks" in table else None
        return (_rows_of(frame, table) for frame in folder.blocks(columns, numbers))

    # Filling one array takes half the memory of joining the pieces.
    p_values = np.empty(table["rows"][1] - table["rows"][0]) if "rows" in table else None
    pieces, pieces_apart = [], []
    for frame in parts(
        ["row"] * ("rows" in table) + ["p_value", *{**table.get("outside", {}), **table.get("apart", {})}]
    ):
        main, apart = _counted(frame, table)
        pieces_apart.append(apart[~np.isnan(apart)])
        if p_values is None:
            pieces.append(main)
        else:
            p_values[frame["row"] - table["rows"][0]] = main
    families = _families(np.concatenate(pieces) if p_values is None else p_values, np.concatenate(pieces_apart), table)
    del p_values, pieces
    for frame in parts() if table.get("in_order", True) else [joined(parts())]:
        yield _finished(_in_order(frame), table, families)
