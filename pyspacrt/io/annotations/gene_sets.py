"""Sets of genes: a GMT file, a table with optional weights, or a dictionary."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import as_text, open_table
from pyspacrt.io.text import read_text

_SET = ("set", "gene_set", "gs_name", "source", "term", "pathway")
_GENE = ("gene", "response_id", "gene_id", "gene_symbol", "id", "target")


class GeneSets(NamedTuple):
    members: pd.DataFrame
    """`set`, `gene` and `weight`."""
    names: list[str]
    """Of all the sets, in order, even those with no gene."""


def read_gene_sets(source: TableSource) -> GeneSets:
    """From a GMT file, a dictionary of each set's genes, or a table of `set`, `gene` and perhaps `weight`."""
    if isinstance(source, str | Path) and ".gmt" in map(str.lower, Path(source).suffixes):
        source = _from_gmt(source)
    # A dictionary with those columns' names as its keys is a table.
    if isinstance(source, Mapping) and not ("set" in source and set(source) & set(_GENE)):
        rows = []
        for name, genes in source.items():
            rows += [(str(name), gene, weight) for gene, weight in _weighted(genes)]
        members = pd.DataFrame(rows, columns=["set", "gene", "weight"])
        names = list(map(str, source))
        where = "gene_sets"
    else:
        table = open_table(source, [*_SET, *_GENE], "gene_sets")
        labels = [table.column(*_SET), table.column(*_GENE)]
        weight_column = table.find("weight")
        frame = table.read(labels, [weight_column] if weight_column else [])
        members = frame[labels].set_axis(["set", "gene"], axis=1)
        members["weight"] = frame[weight_column] if weight_column else 1.0
        names = list(members["set"].unique())
        where = str(table.path)
    members["weight"] = pd.to_numeric(members["weight"], errors="coerce").astype(float)
    if not np.isfinite(members["weight"]).all():
        raise InputError(f"The weights in {where} must be numbers, with none missing.")
    return GeneSets(members.reset_index(drop=True), names)


def _weighted(genes: Any) -> list[tuple[str, Any]]:
    if isinstance(genes, Mapping) or isinstance(genes, pd.Series) and genes.dtype.kind == "f":
        return list(zip(as_text(list(genes.keys())), dict(genes).values(), strict=False))
    return [(gene, 1.0) for gene in as_text([genes] if isinstance(genes, str) else list(genes))]


def _from_gmt(path: str | Path) -> dict[str, list[str]]:
    """A line has a set's name, a description and its genes, with tabs between."""
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        name, *rest = (field.strip().strip('"') for field in line.split("\t"))
        if not name and not any(rest):
            continue
        if not (name and rest) or name in sets:
            raise InputError(
                f"{path}, line {number} needs a new set's name, a description and genes, with tabs between."
            )
        sets[name] = [gene for gene in rest[1:] if gene]
    return sets
