"""Parse Biosciences' folders: count_matrix.mtx (or DGE.mtx), all_genes.csv and cell_metadata.csv."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.io.counts.cellranger import find_file
from pyspacrt.io.counts.matrix import GENE, GUIDE, Run, StoredMatrix
from pyspacrt.io.counts.matrix_market import MatrixMarket
from pyspacrt.io.tables.table import Table


def recognises(folder: Path) -> bool:
    return any(any(folder.glob(f"{name}.csv*")) for name in ("all_genes", "all_guides"))


def open_run(folder: Path) -> Run:
    """The guides' own folder, which has all_guides.csv, is read the same way."""
    files = [
        find_file(folder, "count_matrix.mtx", "DGE.mtx"),
        find_file(folder, "all_genes.csv", "all_guides.csv"),
        find_file(folder, "cell_metadata.csv"),
    ]
    features = Table(files[1], ["gene_id", "gene_name"])
    cells = Table(files[2], ["bc_wells"])
    labels = [features.column("gene_id"), features.column("gene_name")]
    ids = features.read(labels[:1])[labels[0]]
    names = features.read(values=labels[1:])[labels[1]].fillna(ids).astype(str)
    barcode = cells.column("bc_wells")
    barcodes = pd.Index(cells.read([barcode])[barcode])
    matrix = MatrixMarket(files[0], len(barcodes), len(ids), cells_in_rows=True)
    kinds = np.full(len(ids), GUIDE if "all_guides" in files[1].name else GENE, dtype=object)
    stored = StoredMatrix(str(files[0]), barcodes, ids.to_numpy(object), names.to_numpy(object), kinds, matrix.chunks)
    return Run([stored], files, {name: partial(_values, cells, name) for name in cells.columns})


def _values(table: Table, name: str) -> Any:
    return table.read(values=[name])[name].to_numpy()
