"""The forms in which a study can be given: a file, a run or its folder, or a data frame."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.results.files import read_table
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.tables.long_table import LongTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import existing, open_bytes
from pyspacrt.meta.gwas_vcf import genome_build
from pyspacrt.meta.layouts import KNOWN_HEADINGS
from pyspacrt.meta.ssf_metadata import read_metadata
from pyspacrt.meta.summary import Source, Summary
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.stored import RunInFolder, StoredRun

ROWS_AT_ONCE, _BYTES_AT_ONCE = 100_000, 8 << 20
_ROWS_AT_FIRST = 1000
"""These are read ahead, to see how the table spells its labels."""


def open_summary(source: Any, number: int, columns: Mapping[str, str] | None = None) -> Summary:
    return Summary(_open_source(source, f"study {number}"), number, columns or {})


def _open_source(source: Any, name: str) -> Source:
    if isinstance(source, pd.DataFrame):
        return _of_frames(name, lambda: iter([source]), [source])
    if hasattr(source, "_run"):
        return _of_run(name, source._run)
    if not isinstance(source, str | Path):
        raise InputError(f"{name} must be a run, its folder, a data frame or a file; got {type(source).__name__}.")
    path = existing(source)
    if path.is_dir():
        folder = RunFolder(path).require_run()
        if not folder.manifest["complete"]:
            raise InputError(f"The run in {path} is unfinished; finish it first.")
        return _of_run(str(path), RunInFolder(folder))
    with open_bytes(path) as stream:
        is_parquet = stream.read(4) == b"PAR1"
    return _of_frames(str(path), partial(read_table, path), [path]) if is_parquet else _of_text(path)


def _of_text(path: Path) -> Source:
    metadata = [file for file in [path.with_name(f"{path.name}-meta.yaml")] if file.exists()]
    defaults = read_metadata(metadata[0], path) if metadata else {}
    table = LongTable(path, KNOWN_HEADINGS)
    if build := genome_build(table.preamble):
        defaults["build"] = build
    pieces = partial(table.pieces, _BYTES_AT_ONCE)
    return Source(str(path), table.columns, table.head(_ROWS_AT_FIRST), pieces, [path, *metadata], defaults)


def _of_frames(name: str, frames: Callable[[], Iterator[pd.DataFrame]], identity: list[Any], **more: Any) -> Source:
    def pieces() -> Iterator[Table]:
        before = 0
        for frame in frames():
            for start in range(0, len(frame), ROWS_AT_ONCE):
                some = frame.iloc[start : start + ROWS_AT_ONCE]
                yield FrameTable(some, name, before + 1 + np.arange(len(some)))
                before += len(some)

    first = FrameTable(next(frames(), pd.DataFrame()).iloc[:_ROWS_AT_FIRST].copy(), name)
    return Source(name, first.columns, first, pieces, identity, **more)


def _of_run(name: str, run: StoredRun) -> Source:
    settings = run.manifest["settings"]
    inputs = run.manifest.get("inputs")
    identity = [[json.dumps([inputs, settings], default=str)]] if inputs else [run.table("results")]
    if run.has("gene_sets"):
        warnings.warn(f"Only the genes of {name} are combined. For its sets, give the gene_sets tables.", stacklevel=2)
    return _of_frames(
        name,
        partial(run.chunks, "results"),
        identity,
        defaults={"build": settings["ssf"]} if settings.get("ssf") else {},
        alternative=settings.get("alternative"),
        folder=run.folder.path if isinstance(run, RunInFolder) else None,
    )
