"""Sets of variants: a table of variants or of regions, REGENIE's three files, or SAIGE's group file.

An exome's list has millions of members, so they come in pieces. A row has `set`; then `id`, or `chromosome`, `start`
and `end`; and perhaps `annotation`, `domain` and `weight`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.long_table import LongTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import open_bytes, text_pieces
from pyspacrt.io.variant_names import named_place

_SET = ("set", "set_id", "gene", "gene_id", "group", "name")
VARIANT_HEADINGS = ("id", "variant", "variant_id", "snp", "rsid", "marker")
_REGION = ("chr", "chromosome", "chrom"), ("start", "first"), ("end", "stop", "last")
_HEADINGS = [*_SET, *VARIANT_HEADINGS, *chain(*_REGION)]
_SAIGE_LINES = {"var": "id", "anno": "annotation", "weight": "weight"}
_ROWS_AT_ONCE = 50_000
Columns = dict[str, list[str]]
"""One set's members."""


def read_sets(source: Any) -> Iterator[pd.DataFrame]:
    if _maps_sets_to_ids(source):
        pairs = [
            (name, variant_id)
            for name, ids in source.items()
            for variant_id in ([ids] if isinstance(ids, str) else ids)
        ]
        return _from_table(pd.DataFrame(pairs, columns=["set", "id"]))
    first = next(line_fields(source), []) if is_text_file(source) else []
    if first[1:2] == ["var"]:
        return _gathered(_from_saige(source), source)
    if len(first) > 1 and named_place(first[1].partition(";")[0]) and first[0].casefold() not in _HEADINGS:
        return _gathered(_from_early_saige(source), source)
    if len(first) >= 4 and first[2].isdigit() and not re.fullmatch(r"[\d.]+", first[3]):
        return _gathered(_from_regenie(source), source)
    return _from_table(source)


def sets_without_members(source: Any) -> list[str]:
    """Only a dictionary can name one."""
    return [str(name) for name, ids in source.items() if not len(ids)] if _maps_sets_to_ids(source) else []


def _maps_sets_to_ids(source: Any) -> bool:
    """A dictionary may also be a table, by its columns."""
    return isinstance(source, Mapping) and not {"set", "id"} <= set(source)


def is_text_file(source: Any) -> bool:
    if not isinstance(source, str | Path):
        return False
    with open_bytes(source) as stream:
        return stream.read(4) != b"PAR1"


def line_fields(path: str | Path) -> Iterator[list[str]]:
    """Each line's fields, without the quotes that R and spreadsheets add."""
    for piece in text_pieces(path):
        yield from (
            fields for line in piece.replace('"', "").split("\n") if (fields := line.split()) and fields[0][0] != "#"
        )


def _weights(values: Any, where: object) -> np.ndarray:
    weights = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError(f"The weights in {where} must be numbers of 0 or more, with none missing.")
    return weights


def _from_table(source: TableSource) -> Iterator[pd.DataFrame]:
    if not (isinstance(source, str | Path) and is_text_file(source)):
        yield _members(open_table(source, _HEADINGS, "sets"))
        return
    pieces = LongTable(source, _HEADINGS).pieces()
    if (first := next(pieces, None)) is None:
        raise InputError(f"{source} has a header but no rows.")
    yield from map(_members, chain([first], pieces))


def _member_columns(table: Table) -> dict[str, str]:
    """The heading for each role. A member is a variant's ID if the table has one, and otherwise a region."""
    columns = {"set": table.column(*_SET)}
    if table.find(*VARIANT_HEADINGS) or not table.find(*_REGION[0]):
        columns["id"] = table.column(*VARIANT_HEADINGS)
    else:
        for role, spellings in zip(("chromosome", "start", "end"), _REGION, strict=True):
            columns[role] = table.column(*spellings)
    for role in ("annotation", "domain", "weight"):
        if heading := table.find(role):
            columns[role] = heading
    return columns


def _members(table: Table) -> pd.DataFrame:
    """A table with a row for each member of a set, with its columns named by their roles."""
    columns = _member_columns(table)

    def headings(*roles: str) -> list[str]:
        return [columns[role] for role in roles if role in columns]

    read = table.read(
        headings("set", "id", "chromosome"), headings("start", "end", "weight"), headings("annotation", "domain")
    )
    frame = pd.DataFrame({role: read[heading] for role, heading in columns.items()})
    if "weight" in frame:
        frame["weight"] = _weights(frame["weight"], table.path)
    if "start" in frame:
        are_numbers = all(frame[end].dtype.kind in "iuf" for end in ("start", "end"))
        if not (are_numbers and (frame["start"] <= frame["end"]).all()):
            raise InputError(f"In {table.path}, each region needs a start and an end that is not before it.")
    return frame.reset_index(drop=True)


def _gathered(sets: Iterable[Columns], path: str | Path) -> Iterator[pd.DataFrame]:
    """A few sets at a time. Either all of a file's sets have weights, or none has."""
    held: list[Columns] = []
    size = 0
    has_weights = None
    for columns in chain(sets, [{}]):
        if held and (size >= _ROWS_AT_ONCE or not columns):
            roles = dict.fromkeys(chain(*held))
            cells = {role: list(chain(*(one.get(role, [""] * len(one["id"])) for one in held))) for role in roles}
            frame = pd.DataFrame(cells, dtype=object)
            has_weights = "weight" in frame if has_weights is None else has_weights
            yield (
                frame.assign(weight=_weights(frame.get("weight", [""]), path))
                if has_weights or "weight" in frame
                else frame
            )
            held, size = [], 0
        held.append(columns)
        size += len(columns.get("id", ()))


def _from_saige(path: str | Path) -> Iterator[Columns]:
    """For each set, a line of its variants, and perhaps lines of their annotations and weights."""
    seen = set()
    for name, lines in groupby(line_fields(path), itemgetter(0)):
        columns: Columns = {}
        for _, *rest in lines:
            role = _SAIGE_LINES.get(rest[0] if rest else "")
            if role is None or role in columns or name in seen:
                raise InputError(
                    f"{path}: the lines of {name!r} must stand together, and say var, anno or weight once."
                )
            columns[role] = rest[1:]
        if "id" not in columns or any(len(cells) != len(columns["id"]) for cells in columns.values()):
            raise InputError(f"{path}: {name!r} needs a line of variants, and as many annotations and weights.")
        seen.add(name)
        yield {"set": [name] * len(columns["id"]), **columns}


def _from_early_saige(path: str | Path) -> Iterator[Columns]:
    """A line has a set's name and its variants, each perhaps with a weight after a semicolon."""
    for name, *members in line_fields(path):
        parts = [member.partition(";") for member in members]
        weights = {"weight": [weight for _, _, weight in parts]} if any(weight for _, _, weight in parts) else {}
        yield {"set": [name] * len(parts), "id": [variant for variant, _, _ in parts], **weights}


def _from_regenie(path: str | Path) -> Iterator[Columns]:
    """A line has a set's name, chromosome, position and variants, the last joined by commas or spaces."""
    for fields in line_fields(path):
        if len(fields) < 4:
            raise InputError(
                f"{path}: the line of {fields[0]!r} must have a set, a chromosome, a position and its variants."
            )
        ids = " ".join(fields[3:]).replace(",", " ").split()
        yield {"set": [fields[0]] * len(ids), "id": ids}


def read_annotations(source: TableSource) -> Iterator[pd.DataFrame]:
    """REGENIE's lines: a variant, its set, perhaps its domain, its annotation and perhaps a weight. Or a table."""
    if not isinstance(source, str | Path):
        for frame in _from_table(source):
            if not {"id", "annotation"} <= set(frame):
                raise InputError("annotations needs the columns set, id and annotation.")
            yield frame
        return
    lines = line_fields(source)
    first = next(lines, [])
    has_weight = len(first) > 3 and not np.isnan(pd.to_numeric(first[-1], errors="coerce"))
    roles = ["id", "set", *["domain"] * (len(first) - has_weight == 4), "annotation", *["weight"] * has_weight]
    lines = chain([first], lines)
    while rows := list(islice(lines, _ROWS_AT_ONCE)):
        if set(map(len, rows)) != {len(roles)}:
            raise InputError(
                f"Each line of {source} must have a variant, its set, perhaps its domain, its annotation and perhaps "
                "a weight, all in the same way."
            )
        frame = pd.DataFrame(rows, columns=roles, dtype=object)
        yield frame.assign(weight=_weights(frame["weight"], source)) if has_weight else frame
