"""Sets of variants: a table of variants or of regions, REGENIE's three files, or SAIGE's group file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.table import require_unique
from pyspacrt.io.text import open_bytes, read_text

_SET = ("set", "set_id", "gene", "gene_id", "group", "name")
_VARIANT = ("id", "variant", "variant_id", "snp", "rsid", "marker")
_REGION = ("chr", "chromosome", "chrom"), ("start", "first"), ("end", "stop", "last")
_SAIGE_LINES = {"var": "id", "anno": "annotation", "weight": "weight"}


class Definitions(NamedTuple):
    members: pd.DataFrame
    """A row has `set`; then `id`, or `chromosome`, `start` and `end`; and perhaps `annotation` and `weight`."""
    names: list[str]
    """Of all the sets, in order, even those with no member."""


def read_sets(source: Any) -> Definitions:
    if isinstance(source, Mapping) and not {"set", "id"} <= set(source):
        pairs = [(name, own) for name, ids in source.items() for own in ([ids] if isinstance(ids, str) else ids)]
        return Definitions(_from_table(pd.DataFrame(pairs, columns=["set", "id"])), list(map(str, source)))
    first = next(iter(_lines(source)), []) if isinstance(source, str | Path) and not _is_parquet(source) else []
    if first[1:2] == ["var"]:
        return _from_saige(source)
    if len(first) == 4 and first[2].isdigit() and not re.fullmatch(r"[\d.]+", first[3]):
        return _from_regenie(source)
    members = _from_table(source)
    return Definitions(members, list(members["set"].unique()))


def _is_parquet(path: str | Path) -> bool:
    with open_bytes(path) as stream:
        return stream.read(4) == b"PAR1"


def _lines(path: str | Path) -> list[list[str]]:
    """Each line's fields, without the quotes that R and spreadsheets add."""
    lines = read_text(path).replace('"', "").split("\n")
    return [fields for line in lines if (fields := line.split()) and fields[0][0] != "#"]


def _weights(values: Any, where: object) -> np.ndarray:
    weights = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError(f"The weights in {where} must be numbers of 0 or more, with none missing.")
    return weights


def _from_table(source: TableSource) -> pd.DataFrame:
    table = open_table(source, [*_SET, *_VARIANT, *(name for own in _REGION for name in own)], "sets")
    columns = {"set": table.column(*_SET)}
    if table.find(*_VARIANT) or not table.find(*_REGION[0]):
        columns["id"] = table.column(*_VARIANT)
    else:
        columns |= {role: table.column(*own) for role, own in zip(("chromosome", "start", "end"), _REGION, strict=True)}
    columns |= {role: found for role in ("annotation", "weight") if (found := table.find(role))}
    numbers = [columns[role] for role in ("start", "end", "weight") if role in columns]
    texts = [columns[role] for role in ("set", "id", "chromosome") if role in columns]
    frame = table.read(texts, numbers, [columns["annotation"]] if "annotation" in columns else [])
    frame = pd.DataFrame({role: frame[name] for role, name in columns.items()})
    if "weight" in frame:
        frame["weight"] = _weights(frame["weight"], table.path)
    if "start" in frame and not (
        all(frame[own].dtype.kind in "iuf" for own in ("start", "end")) and (frame["start"] <= frame["end"]).all()
    ):
        raise InputError(f"In {table.path}, each region needs a start and an end that is not before it.")
    return frame.reset_index(drop=True)


def _from_saige(path: str | Path) -> Definitions:
    """For each set, a line of its variants, and perhaps lines of their annotations and weights."""
    sets: dict[str, dict[str, list[str]]] = {}
    for name, *rest in _lines(path):
        role = _SAIGE_LINES.get(rest[0] if rest else "")
        if role is None or role in sets.setdefault(name, {}):
            raise InputError(f"{path}: each line of {name!r} must say var, anno or weight, and none may repeat.")
        sets[name][role] = rest[1:]
    for name, lines in sets.items():
        if "id" not in lines or any(len(own) != len(lines["id"]) for own in lines.values()):
            raise InputError(f"{path}: {name!r} needs a line of variants, and as many annotations and weights.")
    roles = [role for role in _SAIGE_LINES.values() if any(role in lines for lines in sets.values())]
    columns = {
        role: [value for lines in sets.values() for value in lines.get(role, [""] * len(lines["id"]))] for role in roles
    }
    members = pd.DataFrame(
        {"set": [name for name, lines in sets.items() for _ in lines["id"]], **columns}, dtype=object
    )
    if "weight" in members:
        members["weight"] = _weights(members["weight"], path)
    return Definitions(members, list(sets))


def _from_regenie(path: str | Path) -> Definitions:
    """A line has a set's name, chromosome, position and variants, the last joined by commas."""
    lines = _lines(path)
    if bad := next((own for own in lines if len(own) != 4), None):
        raise InputError(f"{path}: the line of {bad[0]!r} must have a set, a chromosome, a position and its variants.")
    pairs = [(name, own) for name, _, _, ids in lines for own in ids.split(",") if own]
    return Definitions(
        pd.DataFrame(pairs, columns=["set", "id"], dtype=object), list(dict.fromkeys(own[0] for own in lines))
    )


def read_annotations(source: TableSource) -> pd.DataFrame:
    """REGENIE's: a variant, its set and its annotation on each line, and perhaps a weight. Or a table of those."""
    if not isinstance(source, str | Path):
        frame = _from_table(source)
    else:
        lines = _lines(source)
        if len({len(own) for own in lines}) != 1 or len(lines[0]) not in (3, 4):
            raise InputError(
                f"Each line of {source} must have a variant, its set, its annotation and perhaps a weight."
            )
        frame = pd.DataFrame(lines, columns=["id", "set", "annotation", "weight"][: len(lines[0])], dtype=object)
        if "weight" in frame:
            frame["weight"] = _weights(frame["weight"], f"{source} (its fourth column; domains are not read)")
    if not {"id", "annotation"} <= set(frame):
        raise InputError("annotations needs the columns set, id and annotation.")
    return frame


def read_masks(source: Any) -> dict[str, frozenset[str]]:
    """Each mask's annotations: from REGENIE's file, from a dictionary, or from text such as "lof,lof+missense"."""
    if isinstance(source, Mapping):
        masks = {str(name): frozenset(np.atleast_1d(own).astype(str).tolist()) for name, own in source.items()}
    elif isinstance(source, Path) or isinstance(source, str) and (Path(source).expanduser().is_file() or "/" in source):
        lines = _lines(source)
        if any(len(own) != 2 for own in lines):
            raise InputError(f"Each line of {source} must have a mask's name, and its annotations joined by commas.")
        require_unique(pd.Index([name for name, _ in lines]), "masks", source)
        masks = {name: frozenset(own.split(",")) for name, own in lines}
    else:
        names = [own.strip() for own in source.split(",")] if isinstance(source, str) else list(map(str, source))
        masks = {name: frozenset(re.split("[+;]", name)) for name in names if name}
    if not masks:
        raise InputError("masks names no mask; leave it out to use every variant.")
    return masks
