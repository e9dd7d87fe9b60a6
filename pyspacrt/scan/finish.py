"""Finished blocks become result tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results import write_table
from pyspacrt.scan.fdr import QValues
from pyspacrt.scan.folder import RunFolder


def write_tables(folder: RunFolder) -> list[str]:
    """Returns the files' names."""
    count = folder.manifest["blocks"]
    if missing := [number for number in range(count) if not folder.has_block(number)]:
        raise InputError(
            f"{len(missing)} of {count} blocks are missing from {folder.path} (numbers {_checks.some(missing)}). "
            "Run the unfinished shards, or the same command, again."
        )
    names = []
    for table in folder.manifest["tables"]:
        names.append(f"{table['name']}.{folder.manifest['settings']['format']}")
        write_table(folder.output(names[-1]), _with_q_values(folder, table) if "fdr" in table else folder.blocks())
    folder.publish_staged()
    return names


def _with_q_values(folder: RunFolder, table: dict[str, Any]) -> Iterator[pd.DataFrame]:
    first, last = table["rows"]

    def parts(columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        return (frame[frame["row"].between(first, last - 1)] for frame in folder.blocks(columns))

    p_values = np.empty(last - first)
    for frame in parts(["row", "p_value"]):
        p_values[frame["row"] - first] = frame["p_value"]
    q_values = QValues(p_values)
    del p_values
    for frame in parts() if table["in_order"] else [pd.concat([part for part in parts() if len(part)])]:
        yield q_values.add_to(frame.sort_values("row").drop(columns="row"), table["fdr"])
