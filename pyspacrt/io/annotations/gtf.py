"""Transcription start sites, from a GTF file or a table of positions."""

import re
from pathlib import Path
from typing import Any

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


def read_start_sites(source: Any) -> pd.DataFrame:
    """Columns id, name, chromosome, position, and the gene's first and last base (the position, if not known)."""
    is_gtf = isinstance(source, str | Path) and ".gtf" in Path(source).name.lower()
    sites = _from_gtf(source) if is_gtf else _from_table(source.var if hasattr(source, "var_names") else source)
    sites = sites[sites["position"].notna() & ~sites["chromosome"].isin(["", "NA"])].reset_index(drop=True)
    return sites.assign(chromosome=sites["chromosome"].map(plain_chromosome))


def _from_table(source: TableSource) -> pd.DataFrame:
    table = open_table(source, [*_GENE, *CHROMOSOME], "genes")
    gene = table.find(*_GENE) or table.row_names or table.column(*_GENE)
    name = table.find("gene_name", "symbol") or gene
    chromosome = table.column(*CHROMOSOME, "gene_chr")
    start = table.column("position", "tss", "pos", "start", "gene_start")
    is_span = start == table.find("start", "gene_start")
    end, strand = (table.find("end", "gene_end") or start, table.find("strand")) if is_span else (start, None)
    frame = table.read([gene], [start, end], [name, chromosome, *filter(None, [strand])])
    if not all(pd.api.types.is_numeric_dtype(frame[column]) for column in (start, end)):
        raise InputError(f"{table.path}: column {start!r} must hold base-pair positions.")
    first, last = frame[start].astype(float), frame[end].astype(float)
    position = first.where(~frame[strand].isin(["-", "-1"]), last) if strand else first
    labels = {"id": frame[gene], "name": frame[name], "chromosome": frame[chromosome]}
    return pd.DataFrame(labels | {"position": position, "first": first, "last": last})


def _from_gtf(path: str | Path) -> pd.DataFrame:
    spans = []
    require_streamable(path)
    with open_bytes(path) as stream:
        for number, line in enumerate(stream, 1):
            fields = line.decode("utf-8-sig", "replace").split("\t")
            if fields[0].startswith("#") or not line.strip():
                continue
            if len(fields) < 9 or not all(position.isdecimal() and len(position) <= 15 for position in fields[3:5]):
                raise InputError(f"{path}, line {number} is not GTF: nine tab-separated fields are needed.")
            if fields[2] in ("gene", "transcript") and (found := re.search(r'gene_id "([^"]+)"', fields[8])):
                name = re.search(r'gene_name "([^"]+)"', fields[8]) or found
                spans.append((found[1], name[1], fields[0], fields[6], int(fields[3]), int(fields[4])))
    if not spans:
        raise InputError(f"{path} has no 'gene' or 'transcript' lines with a gene_id.")
    sites = _copies(pd.DataFrame(spans, columns=["id", "name", "chromosome", "strand", "first", "last"]))
    return sites.assign(position=sites["first"].where(sites.pop("strand") != "-", sites["last"]))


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
