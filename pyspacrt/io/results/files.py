"""Result tables on disk, as TSV or Parquet, written whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, optional_module, some
from pyspacrt.io.tables.cells import escaped, unescaped
from pyspacrt.io.tables.fields import Dialect, Fields, csv_rows, split_fields
from pyspacrt.io.tables.table import LEAST_COMPILED_BYTES
from pyspacrt.io.text import blaming, open_bytes, text_pieces

_TEXT_COLUMNS = (
    "response_id",
    "grna_target",
    "best_guide",
    "chromosome",
    "effect_allele",
    "other_allele",
    "id",
    "trait",
    "tail",
    "status",
    "gene_fit",
    "gene_name",
    "barcode",
    "grna_id",
    "run",
    "removed_for",
    *("set", "test", "mask", "direction", "alignment", "domain", "variants", "variant_carriers"),
    *("target_a", "target_b", "top_response_id", "pair_type", "agrees"),
    *("family", "file", "left_out"),
    *("covariate_fit", "window_of"),
)
_TEXT_BESIDE = {"group": "grna_target", "cell_type": "response_id"}
"""These hold labels only beside those. In the table of cells they would be the user's own covariates."""
_ROWS_WRITTEN, _ROWS_READ, _BYTES_READ = 20_000, 1 << 17, 8 << 20
"""At once."""
PLACE = "_place"
"""The column by which `interleaved` orders rows."""
_PLAIN_LINES = re.compile(r"(?:[A-Za-z0-9][\w:.\-]*+\0?)*+", re.ASCII)
"""Labels that need neither escapes nor quotes, joined by NUL."""


def text_columns(names: Iterable[str]) -> list[str]:
    """Those of a table's columns that hold labels."""
    names = list(names)
    return [name for name in names if name in _TEXT_COLUMNS or _TEXT_BESIDE.get(name) in names]


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears under its name only once it is complete and on the disk."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(temporary, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def file_labels(names: Iterable[str]) -> dict[str, str]:
    """For each name, one that is safe in a file's name and distinct in any case."""
    labels: dict[str, str] = {}
    taken = set()
    for number, name in enumerate(names, 1):
        label = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:80]
        while label.casefold() in taken:
            label = f"{label}-{number}"
        labels[name] = label
        taken.add(label.casefold())
    return labels


def write_table(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    with atomic(path) as stream:
        if path.suffix == ".parquet":
            _write_parquet(stream, frames)
            return
        for k, frame in enumerate(frames):
            if k == 0:
                stream.write(("\t".join(map(_text_cell, frame.columns)) + "\n").encode())
            for start in range(0, len(frame), _ROWS_WRITTEN):
                stream.write(_lines(frame.iloc[start : start + _ROWS_WRITTEN]))


def _lines(frame: pd.DataFrame) -> memoryview:
    """The rows as tab-separated UTF-8, written by a kernel.

    That takes one matrix of floats, columns x rows. A cell is a number, or in a text column a position in `texts`.
    """
    from pyspacrt.kernels.files.text_lines import DIGITS, WIDEST_NUMBER, fill_lines

    cells = np.empty(frame.shape[::-1])
    is_text = np.zeros(len(cells), dtype=bool)
    texts = [b"NA"]
    for k, (_, column) in enumerate(frame.items()):
        kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
        # A longer whole number would lose digits, so it is written as text.
        is_short_integer = kind in "iu" and np.abs(column.to_numpy(float)).max() < 10**DIGITS
        if kind == "f" or is_short_integer:
            cells[k] = column.to_numpy()
            continue
        codes, distinct = pd.factorize(column)
        is_text[k] = True
        cells[k] = np.where(codes < 0, 0, codes + len(texts))
        texts += map(str.encode, _text_cells(distinct.tolist(), pd.api.types.is_numeric_dtype(column.dtype)))

    text_sizes = np.fromiter(map(len, texts), np.int64, len(texts))
    text_ends = np.append(0, np.cumsum(text_sizes))
    text_bytes = np.frombuffer(b"".join(texts), np.uint8)
    most_bytes = cells.size * (1 + WIDEST_NUMBER) + text_sizes[cells[is_text].astype(int)].sum()
    out = np.empty(most_bytes, np.uint8)
    written = fill_lines(cells, is_text, text_bytes, text_ends, out)
    return out[:written].data


def number_line(values: np.ndarray) -> bytes:
    """The numbers on one line, between spaces, with NA for NaN."""
    return bytes(_lines(pd.DataFrame({"values": values})))[:-1].replace(b"\n", b" ") + b"\n"


def _text_cells(values: list[Any], are_numbers: bool) -> list[str]:
    texts = list(map(str, values))
    return texts if are_numbers or _PLAIN_LINES.fullmatch("\0".join(texts)) else list(map(_text_cell, texts))


def _text_cell(value: object) -> str:
    text = escaped(str(value))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[\t\n\r"]', text) else text


def _write_parquet(stream: IO[bytes], frames: Iterable[pd.DataFrame]) -> None:
    arrow = optional_module("pyarrow", "parquet", "Parquet")
    writer = None
    for frame in _unless_empty(frames):
        table = arrow.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        if writer is None:
            fields = [(f.name, arrow.string() if f.name in text_columns(frame) else f.type) for f in table.schema]
            repetitive = [name for name, kind in fields if not arrow.types.is_floating(kind)]
            parquet = optional_module("pyarrow.parquet", "parquet", "Parquet")
            writer = parquet.ParquetWriter(stream, arrow.schema(fields), use_dictionary=repetitive)
        writer.write_table(table.cast(writer.schema))
    if writer:
        writer.close()


def _unless_empty(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Those that have rows; or else the last, for its columns."""
    has_rows, frame = False, None
    for frame in frames:
        if len(frame):
            has_rows = True
            yield frame
    if frame is not None and not has_rows:
        yield frame


def read_table(path: Path, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
    """A table that `write_table` wrote, in pieces."""
    with open_bytes(path) as stream:
        is_parquet = stream.read(4) == b"PAR1"
    return gathered(_read_parquet(path, columns)) if is_parquet else _read_tsv(path, columns)


def _read_parquet(path: Path, columns: list[str] | None) -> Iterator[pd.DataFrame]:
    parquet = optional_module("pyarrow.parquet", "parquet", "Parquet")
    with blaming(path, "a Parquet file"):
        text = text_columns(parquet.read_schema(path).names)
        file = parquet.ParquetFile(path, read_dictionary=text, pre_buffer=False)  # a buffer keeps all that it has read
        batches = file.iter_batches(_ROWS_READ, columns=columns) if file.metadata.num_rows else [file.read(columns)]
        yield from (batch.to_pandas() for batch in batches)


def _read_tsv(path: Path, columns: list[str] | None) -> Iterator[pd.DataFrame]:
    """Its layout is known, so nothing is guessed, and labels keep their spaces."""
    pieces = text_pieces(path, _BYTES_READ, is_verbatim=True)
    header, _, body = next(pieces).partition("\n")
    with blaming(path, "a table of results"):
        names = list(map(unescaped, next(csv_rows([header], "\t", is_verbatim=True))))
    if absent := [name for name in columns or () if name not in names] or ([] if names else ["headings"]):
        raise InputError(f"{path} lacks {some(absent)}, so it was changed. Restore it, or run the analysis again.")
    dialect, labels, next_line = Dialect(path, "\t", len(names), len(names), is_verbatim=True), text_columns(names), 2
    for text in chain([body], pieces):
        fields = split_fields(text, next_line, dialect)
        next_line += text.count("\n")
        wanted = ((place, name) for place, name in enumerate(names) if columns is None or name in columns)
        found = {name: (_labels if name in labels else _values)(fields, place) for place, name in wanted}
        yield pd.DataFrame(found, index=fields.lines - 2, copy=False)


def _labels(fields: Fields, place: int) -> np.ndarray:
    codes, distinct = pd.factorize(np.array(fields.cells(place), dtype=object))
    return np.array(list(map(unescaped, distinct)), dtype=object)[codes]


def _values(fields: Fields, place: int) -> np.ndarray:
    """Whole numbers, other numbers, truth values or text: the first of those that fits every cell."""
    is_long = fields.text.size >= LEAST_COMPILED_BYTES
    values = fields.plain_numbers(place) if is_long else np.full(fields.lines.size, np.inf)
    others = np.flatnonzero(np.isinf(values))
    cells = fields.cells(place, others)
    try:
        values[others] = [np.nan if cell == "NA" else float(cell.replace("_", "?")) for cell in cells]
    except ValueError:
        texts = _labels(fields, place)
        is_missing = texts == "NA"
        if {"True", "False"} >= set(texts[~is_missing]):
            texts = texts == "True"
        return np.where(is_missing, np.nan, texts.astype(object)) if is_missing.any() else texts
    is_whole = values.size and np.all((values == np.rint(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if is_whole and not {".", "e"} & set("".join(cells)) else values


def gathered(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The same rows in long pieces, since each piece costs its reader some milliseconds for every trait."""
    held: list[pd.DataFrame] = []
    for frame in frames:
        if sum(map(len, held)) + len(frame) > _ROWS_READ and held:
            yield joined(held)
            held = []
        held.append(frame)
    if held:
        yield joined(held)


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """One below the other. Categories stay categories, so that no text is held for each row."""
    every = list(frames)
    parts = [frame for frame in every if len(frame)] or every[:1]
    return pd.DataFrame({name: _joined_column([part[name] for part in parts]) for name in parts[0]}, copy=False)


def _joined_column(pieces: list[pd.Series]) -> Any:
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
        return pd.api.types.union_categoricals(list(map(_with_plain_categories, pieces)))
    if all(isinstance(piece.dtype, np.dtype) and piece.dtype.kind in "if" for piece in pieces):
        return np.concatenate(pieces)
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1], ignore_index=True).array


def _with_plain_categories(piece: pd.Series) -> pd.Categorical:
    values = piece.array
    return values if values.categories.dtype == object else values.rename_categories(values.categories.astype(object))


def interleaved(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Their rows in the order of PLACE, and then of the frames. A column that some lack is NaN there."""
    names = max((list(frame) for frame in frames), key=len)
    order = np.argsort(np.concatenate([frame[PLACE] for frame in frames]), kind="stable")
    columns = {}
    for name in names:
        if name != PLACE:
            pieces = [frame[name] if name in frame else pd.Series(np.full(len(frame), np.nan)) for frame in frames]
            columns[name] = _joined_column(pieces).take(order)
    return pd.DataFrame(columns, copy=False)
