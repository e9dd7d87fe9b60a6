"""Opens a study in any form in which it can be given: a file, a run or its folder, or a data frame.

This is the first step of a meta-analysis. Each form becomes a `Source`, which yields its rows a piece at a time, and a
`Summary` then finds out what their columns mean.
"""

import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import read_table
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.tables.long_table import LongTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import existing, open_bytes
from pyspacrt.meta.gwas_vcf import genome_build
from pyspacrt.meta.layouts import KNOWN_HEADINGS
from pyspacrt.meta.ssf_metadata import read_metadata
from pyspacrt.meta.summary import UNNAMED_TRAIT, Source, Summary
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.identity import content_digest
from pyspacrt.scan.stored import RunInFolder, StoredRun

ROWS_AT_ONCE = 100_000
"""The size of a piece of a data frame."""
_BYTES_AT_ONCE = 8 << 20
"""The size of a piece of a text file."""
_PARQUET_MAGIC = b"PAR1"
_ROWS_AT_FIRST = 1000
"""These are read ahead, to see how the table spells its labels."""


def open_summary(source: Any, number: int, columns: Mapping[str, str] | None = None) -> Summary:
    """Open the study with this `number`, which counts from 1. `columns` has the user's headings for some roles."""
    return Summary(open_source(source, number), number, columns or {})


def open_source(source: Any, number: int, more_headings: frozenset[str] = frozenset()) -> Source:
    """Tell a study's form by its type, and a file's by its first bytes. `more_headings` help to find its header."""
    name = f"study {number}"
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
        is_parquet = stream.read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC
    if is_parquet:
        return _of_frames(str(path), partial(read_table, path), [path])
    return _of_text(path, KNOWN_HEADINGS | more_headings)


def _of_text(path: Path, headings: frozenset[str]) -> Source:
    """A delimited file or a VCF, with GWAS-SSF's metadata if that lies beside it."""
    files = [path]
    defaults = {}
    metadata = path.with_name(f"{path.name}-meta.yaml")
    if metadata.exists():
        files.append(metadata)
        defaults = read_metadata(metadata, path)

    table = LongTable(path, headings)
    if build := genome_build(table.preamble):
        defaults["build"] = build
    return Source(
        name=str(path),
        headings=table.columns,
        first_rows=table.head(_ROWS_AT_FIRST),
        pieces=partial(table.pieces, _BYTES_AT_ONCE),
        identity=files,
        defaults=defaults,
    )


def _of_frames(name: str, frames: Callable[[], Iterator[pd.DataFrame]], identity: list[Any]) -> Source:
    """A study whose rows come as data frames. Each call of `frames` starts again from the first."""

    def pieces() -> Iterator[Table]:
        rows_before = 0
        for frame in frames():
            for start in range(0, len(frame), ROWS_AT_ONCE):
                piece = frame.iloc[start : start + ROWS_AT_ONCE]
                row_numbers = rows_before + 1 + np.arange(len(piece))
                yield FrameTable(piece, name, row_numbers)
                rows_before += len(piece)

    first_frame = next(frames(), pd.DataFrame())
    first_rows = FrameTable(first_frame.iloc[:_ROWS_AT_FIRST].copy(), name)
    return Source(name, first_rows.columns, first_rows, pieces, identity)


def _of_run(name: str, run: StoredRun) -> Source:
    """The results of one of our runs. It is identified by its inputs and settings, or else by those results."""
    settings = run.manifest["settings"]
    inputs = run.manifest.get("inputs")
    identity = [json.dumps([inputs, settings], default=str)] if inputs else run.table("results")
    if run.has("gene_sets"):
        warnings.warn(f"Only the genes of {name} are combined. For its sets, give the gene_sets tables.", stacklevel=2)

    source = _of_frames(name, partial(run.chunks, "results"), [identity])
    source.alternative = settings.get("alternative")
    if build := settings.get("ssf"):
        source.defaults["build"] = build
    if isinstance(run, RunInFolder):
        source.folder = run.folder.path
    return source


def require_other_folder(folders: list[Path], out: str | Path | None) -> None:
    """Refuse an output folder that is one of the studies'."""
    if out is not None and Path(out).expanduser().resolve() in [folder.resolve() for folder in folders]:
        raise InputError(f"{out} is an input, and would be written over. Choose another --out folder.")


def require_distinct(sources: list[Source]) -> None:
    """A study that is given twice would count twice."""
    digests = [tuple(map(content_digest, source.identity)) for source in sources]
    repeated = [source.name for source, digest in zip(sources, digests, strict=True) if digests.count(digest) > 1]
    if repeated:
        raise InputError(f"{_checks.some(repeated)} have the same content; give each study once.")


def common_trait(traits_by_study: list[list[str]]) -> str | None:
    """The name of the one trait that all rows are taken to have, or None if traits are matched by name.

    Studies of one trait each are combined whatever they call it.
    """
    # In order of appearance.
    names = list(dict.fromkeys(name for traits in traits_by_study for name in traits))
    if all(len(set(traits)) == 1 for traits in traits_by_study):
        named = [name for name in names if name != UNNAMED_TRAIT]
        if len(named) > 1:
            warnings.warn(
                f"The traits {_checks.some(named)} were taken to be one, since each study has one.", stacklevel=2
            )
        return named[0] if named else UNNAMED_TRAIT

    n_studies = Counter(name for traits in traits_by_study for name in set(traits))
    lone = [name for name in names if n_studies[name] == 1]
    if lone == names:
        raise InputError(f"No trait is in two of the studies: they have {_checks.some(names, 10)}. Choose with trait.")
    if lone:
        warnings.warn(f"Only one study has the trait {_checks.some(lone)}.", stacklevel=2)
    return None
