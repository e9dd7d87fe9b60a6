"""Cell Ranger's .h5 files."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.counts import GENE, Run, StoredMatrix
from pyspacrt.io.hdf5 import Hdf5Matrix, open_hdf5, strings


def open_run(path: Path) -> Run:
    with open_hdf5(path) as file:
        if "matrix" not in file and len(file) != 1:
            raise InputError(f"{path} has no group 'matrix' and not exactly one genome; is it from Cell Ranger?")
        group = file["matrix" if "matrix" in file else next(iter(file))]
        features, cells = group["shape"][:]
        matrix = Hdf5Matrix(path, group, (cells, features), by_cell=True)
        if "features" in group:
            ids, names, kinds = (strings(group["features"][key]) for key in ("id", "name", "feature_type"))
        else:
            ids, names = strings(group["genes"]), strings(group["gene_names"])
            kinds = np.full(ids.size, GENE, dtype=object)
        barcodes = pd.Index(strings(group["barcodes"]))
    matrix.check_labels(len(barcodes), ids.size)
    return Run([StoredMatrix(str(path), barcodes, ids, names, kinds, matrix.chunks)], [path])
