"""Transcription start sites, from a GTF file or a table of positions."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.text import open_bytes, require_streamable

CHROMOSOME = ("chr", "chromosome", "chrom", "seqnames")
_GENE = ("response_id", "gene_id", "gene", "gene_name")
_BETWEEN_COPIES = 1_000_000
"""No two transcripts of one gene lie so many bases apart."""
_MOST_DIGITS = 15
"""Of a position. A longer one is not exact as a float."""


class _GtfLine(NamedTuple):
    chromosome: str
    source: str
    feature: str
    start: str
    end: str
    score: str
    strand: str
    frame: str
    attributes: str


def read_start_sites(source: Any) -> pd.DataFrame:
    """Columns id, name, chromosome, position, and the gene's first and last base (the position, if not known)."""
    is_gtf = isinstance(source, str | Path) and ".gtf" in Path(source).name.lower()
    sites = _from_gtf(source) if is_gtf else _from_table(source.var if hasattr(source, "var_names") else source)
    sites = sites[sites["position"].notna() & ~sites["chromosome"].isin(["", "NA"])].reset_index(drop=True)
    return sites.assign(chromosome=sites["chromosome"].map(plain_chromosome))


def _from_table(source: TableSource) -> pd.DataFrame:
    """The table gives each start site itself, or each gene's span with perhaps its strand."""
    table = open_table(source, [*_GENE, *CHROMOSOME], "genes")
    gene = table.find(*_GENE) or table.row_names or table.column(*_GENE)
    name = table.find("gene_name", "symbol") or gene
    chromosome = table.column(*CHROMOSOME, "gene_chr")
    start = table.column("position", "tss", "pos", "start", "gene_start")
    end, strand = start, None
    if start == table.find("start", "gene_start"):
        end = table.find("end", "gene_end") or start
        strand = table.find("strand")

    frame = table.read([gene], [start, end], [name, chromosome, *filter(None, [strand])])
    if not all(pd.api.types.is_numeric_dtype(frame[column]) for column in (start, end)):
        raise InputError(f"{table.path}: column {start!r} must hold base-pair positions.")
    first = frame[start].astype(float)
    last = frame[end].astype(float)
    position = first
    if strand:  # A gene on the reverse strand starts at its last base.
        position = first.mask(frame[strand].isin(["-", "-1"]), last)
    labels = {"id": frame[gene], "name": frame[name], "chromosome": frame[chromosome]}
    return pd.DataFrame(labels | {"position": position, "first": first, "last": last})


def _from_gtf(path: str | Path) -> pd.DataFrame:
    """From the lines of genes and transcripts. Some files have only the second kind."""
    spans = []
    require_streamable(path)
    with open_bytes(path) as stream:
        for number, stored in enumerate(stream, 1):
            text = stored.decode("utf-8-sig", "replace")
            if text.startswith("#") or not stored.strip():
                continue
            line = _parsed_line(text)
            if line is None:
                raise InputError(f"{path}, line {number} is not GTF: nine tab-separated fields are needed.")
            if line.feature not in ("gene", "transcript"):
                continue
            if gene_id := re.search(r'gene_id "([^"]+)"', line.attributes):
                name = re.search(r'gene_name "([^"]+)"', line.attributes) or gene_id
                spans.append((gene_id[1], name[1], line.chromosome, line.strand, int(line.start), int(line.end)))
    if not spans:
        raise InputError(f"{path} has no 'gene' or 'transcript' lines with a gene_id.")
    sites = _copies(pd.DataFrame(spans, columns=["id", "name", "chromosome", "strand", "first", "last"]))
    is_reversed = sites.pop("strand") == "-"
    return sites.assign(position=sites["first"].mask(is_reversed, sites["last"]))


def _parsed_line(text: str) -> _GtfLine | None:
    """None if it lacks fields, or its positions are not whole numbers."""
    fields, count = text.split("\t"), len(_GtfLine._fields)
    if len(fields) < count:
        return None
    line = _GtfLine._make(fields[:count])
    has_positions = all(position.isdecimal() and len(position) <= _MOST_DIGITS for position in (line.start, line.end))
    return line if has_positions else None


def _copies(spans: pd.DataFrame) -> pd.DataFrame:
    """A row for each copy of a gene, in the file's order, from its transcripts.

    UCSC gives one ID to all the copies: on alternate contigs, on X and Y, and far apart on one chromosome.
    """
    place = ["id", "chromosome", "strand"]
    spans = spans.assign(line=spans.index).sort_values([*place, "first"])
    reach = spans.groupby(place)["last"].cummax().shift()
    is_new = ~spans.duplicated(place) | (spans["first"] - reach > _BETWEEN_COPIES)
    merged = dict.fromkeys([*place, "name"], "first") | {"first": "min", "last": "max", "line": "min"}
    return spans.groupby(is_new.cumsum()).agg(merged).sort_values("line", ignore_index=True).drop(columns="line")
