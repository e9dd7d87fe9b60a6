"""Transcription start sites, from a GTF file or a table of positions."""

import re
from pathlib import Path

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables import Table
from pyspacrt.io.text import open_bytes, require_streamable

CHROMOSOME = ("chr", "chromosome", "chrom", "seqnames")
_GENE = ("response_id", "gene_id", "gene", "gene_name")


def plain_chromosome(name: str) -> str:
    """chr1 and 1 are one chromosome, and so are X and PLINK's 23."""
    plain = re.sub(r"(?i)^chr", "", name).upper()
    return {"23": "X", "24": "Y", "26": "MT", "M": "MT"}.get(plain, plain)


def read_start_sites(path: str | Path) -> pd.DataFrame:
    """Columns id, name, chromosome and position."""
    if ".gtf" in Path(path).name.lower():
        return _from_gtf(path)
    table = Table(path, [*_GENE, *CHROMOSOME])
    gene, chromosome = table.column(*_GENE), table.column(*CHROMOSOME)
    start = table.column("position", "tss", "pos", "start")
    end = table.find("end")
    strand = table.find("strand")
    stranded = [end, strand] if end and strand and start == table.find("start") else []
    frame = table.read([gene, chromosome, *stranded[1:]], [start, *stranded[:1]])
    position = frame[start].where(frame[strand] != "-", frame[end]) if stranded else frame[start]
    if not pd.api.types.is_numeric_dtype(position):
        raise InputError(f"{path}: column {start!r} must hold base-pair positions.")
    return pd.DataFrame({"id": frame[gene], "name": frame[gene], "chromosome": frame[chromosome], "position": position})


def _from_gtf(path: str | Path) -> pd.DataFrame:
    genes: dict[str, list] = {}
    require_streamable(path)
    with open_bytes(path) as stream:
        for number, line in enumerate(stream, 1):
            fields = line.decode("utf-8-sig", "replace").split("\t")
            if fields[0].startswith("#") or not line.strip():
                continue
            if len(fields) < 9 or not (fields[3].isdigit() and fields[4].isdigit()):
                raise InputError(f"{path}, line {number} is not GTF: nine tab-separated fields are needed.")
            if fields[2] in ("gene", "transcript") and (found := re.search(r'gene_id "([^"]+)"', fields[8])):
                name = re.search(r'gene_name "([^"]+)"', fields[8]) or found
                site, outermost = (int(fields[4]), max) if fields[6] == "-" else (int(fields[3]), min)
                entry = genes.setdefault(found[1], [found[1], name[1], fields[0], site])
                entry[3] = outermost(entry[3], site)
    if not genes:
        raise InputError(f"{path} has no 'gene' or 'transcript' lines with a gene_id.")
    return pd.DataFrame(list(genes.values()), columns=["id", "name", "chromosome", "position"])
