"""Cell Ranger's .h5 files."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.counts.hdf5 import Hdf5Matrix, open_hdf5, strings
from pyspacrt.io.counts.matrix import GENE, Run, StoredMatrix, chosen_genome


def open_run(path: Path, genome: str | None) -> Run:
    """Version 2 has a group for each genome. Later ones have one matrix, all of which is used by default."""
    with open_hdf5(path) as file:
        is_recent = "matrix" in file
        genomes = [name for name, group in file.items() if not hasattr(group, "dtype") and "barcodes" in group]
        if not genomes:
            raise InputError(f"{path} has no group 'matrix' and no genome; is it from Cell Ranger?")
        group = file["matrix" if is_recent else chosen_genome(path, genomes, genome)]
        if group["shape"].shape != (2,):
            raise InputError(f"{path} is damaged: its matrix does not have two dimensions.")
        features, cells = group["shape"][:]
        matrix = Hdf5Matrix(path, group, (cells, features), by_cell=True)
        keys = (
            ["features/id", "features/name", "features/feature_type"]
            if "features" in group
            else ["genes", "gene_names"]
        )
        keys += ["features/genome"] * bool(is_recent and genome)
        for key in keys:
            matrix.check_labels(group["barcodes"].size, group[key].size)
        ids, names, *more = (strings(group[key]) for key in keys)
        barcodes = pd.Index(strings(group["barcodes"]))
    kinds = more[0] if more else np.full(ids.size, GENE, dtype=object)
    if is_recent and genome:
        is_other = more[1] != chosen_genome(path, list(pd.unique(more[1][kinds == GENE])), genome)
        kinds = np.where(is_other & (kinds == GENE), "Another genome", kinds)
    return Run([StoredMatrix(str(path), barcodes, ids, names, kinds, matrix.chunks)], [path])
