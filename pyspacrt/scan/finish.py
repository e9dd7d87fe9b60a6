"""Finished blocks become result tables."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import joined, read_table, write_table
from pyspacrt.scan.fdr import QValues
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.power import with_power

HITS_BY_GUIDE = 50


def write_tables(folder: RunFolder, watch_results: Callable[[pd.DataFrame], None] | None = None) -> list[str]:
    """Returns the files' names. `watch_results` is shown each piece of the main table, which saves reading it back."""
    count = folder.manifest["blocks"]
    if missing := [number for number in range(count) if not folder.has_block(number)]:
        raise InputError(
            f"{len(missing)} of {count} blocks are missing from {folder.path} (numbers {_checks.some(missing)}). "
            "Run the unfinished shards, or the same command, again."
        )
    names = []
    for table in folder.manifest["tables"]:
        names.append(f"{table['name']}.{folder.manifest['settings']['format']}")
        frames = _with_q_values(folder, table) if "fdr" in table else folder.blocks()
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
            q_values = QValues(_counted(frame, table).copy(), table.get("correction", "bh"))
            finished[table["name"]] = _finished(frame, table, q_values)
    return finished


def _finished(frame: pd.DataFrame, table: dict[str, Any], q_values: QValues) -> pd.DataFrame:
    frame = q_values.add_to(frame, table["fdr"], _counted(frame, table))
    if "sides" in table:
        table["threshold"] = q_values.threshold(table["fdr"])
        frame = with_power(frame, table["threshold"] / table["sides"])
    return frame.drop(columns=table["without"], errors="ignore") if "without" in table else frame


def _counted(frame: pd.DataFrame, table: dict[str, Any]) -> np.ndarray:
    """The p-values that enter the q-values, and NaN for the others."""
    p_values = frame["p_value"].to_numpy()
    for name, values in table.get("outside", {}).items():
        p_values = np.where(frame[name].isin(values), np.nan, p_values)
    return p_values


def _rows_of(frame: pd.DataFrame, table: dict[str, Any]) -> pd.DataFrame:
    if "rows" not in table:
        return frame
    inside = frame["row"].between(table["rows"][0], table["rows"][1] - 1)
    return frame if inside.all() else frame[inside]


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    if "row" in frame and not frame["row"].is_monotonic_increasing:
        frame = frame.sort_values("row", ignore_index=True)
    return pd.DataFrame({name: frame[name].array for name in frame if name != "row"}, copy=False)


def _with_q_values(folder: RunFolder, table: dict[str, Any]) -> Iterator[pd.DataFrame]:
    def parts(columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        numbers = range(*table["blocks"]) if "blocks" in table else None
        return (_rows_of(frame, table) for frame in folder.blocks(columns, numbers))

    if "rows" in table:
        first, last = table["rows"]
        p_values = np.empty(last - first)
        for frame in parts(["row", "p_value", *table.get("outside", ())]):
            p_values[frame["row"] - first] = _counted(frame, table)
    else:
        p_values = np.concatenate([frame["p_value"] for frame in parts(["p_value"])])
    q_values = QValues(p_values, table.get("correction", "bh"))
    del p_values
    for frame in parts() if table.get("in_order", True) else [joined(parts())]:
        yield _finished(_in_order(frame), table, q_values)
