"""What the R package calls: one function from bytes to bytes. It never loads rpy2."""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt
from pyspacrt.io.r_wire import NamedSparse, decode, encode

PROTOCOL = 1
"""Checked against the R package's, since the two are installed separately."""


def _glm_rr(**arguments: Any) -> pd.DataFrame:
    fields = asdict(pyspacrt.glm_rr(**arguments))
    low, high = fields.pop("bounds") or (np.nan, np.nan)
    fields |= fields.pop("diagnostics")
    return pd.DataFrame([fields | {"lower_bound": low, "upper_bound": high}])


def _transposed(value: Any) -> tuple[Any, Any]:
    """R's features-by-samples matrix, turned round, and its features' names."""
    if isinstance(value, NamedSparse):
        return value.matrix.T, value.rows
    return value.T, None


def _run_screen(counts: Any, perturbations: Any, **arguments: Any) -> pd.DataFrame:
    (counts, genes), (perturbations, targets) = _transposed(counts), _transposed(perturbations)
    return pyspacrt.run_screen(counts, perturbations, **{"gene_names": genes, "target_names": targets} | arguments)


def _run_gwas(genotypes: Any, phenotypes: Any, covariates: Any, id_column: str, **arguments: Any) -> dict[str, Any]:
    def indexed(frame: Any) -> Any:
        return frame.set_index(id_column) if isinstance(frame, pd.DataFrame) and id_column in frame else frame

    if isinstance(genotypes, np.ndarray | pd.Series) and genotypes.ndim == 1 and isinstance(next(iter(genotypes)), str):
        genotypes = list(genotypes)
    if isinstance(genotypes, NamedSparse):
        arguments = {"sample_ids": genotypes.rows, "variant_ids": genotypes.columns} | arguments
        genotypes = genotypes.matrix
    if isinstance(grm := arguments.get("grm"), NamedSparse):
        arguments["grm"] = (
            grm.matrix if grm.rows is None else pd.DataFrame.sparse.from_spmatrix(grm.matrix, grm.rows, grm.columns)
        )
    table = pyspacrt.run_gwas(genotypes, indexed(phenotypes), indexed(covariates), **arguments)
    return {"table": table, "notes": np.array(table.attrs["notes"], dtype=object)}


def _score_test_spa(null: dict[str, Any], **arguments: Any) -> dict[str, Any]:
    fitted = pyspacrt.compat.ScoreTest_wSaddleApprox_NULL_Model(**null)
    return pyspacrt.compat.ScoreTest_SPA(obj_null=fitted, **arguments)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(pyspacrt.compat, name) for name in ("spaCRT", "dCRT", "GCM")},
    "ScoreTest_SPA": _score_test_spa,
    "null_means": lambda **null: pyspacrt.compat.ScoreTest_wSaddleApprox_NULL_Model(**null).mu,
    "glm_rr": _glm_rr,
    "run_screen": _run_screen,
    "run_gwas": _run_gwas,
    "echo": lambda value: value,
}


def call(payload: bytearray) -> bytearray:
    """Errors and warnings travel back as data, for R to raise as its own."""
    request, reply = decode(payload), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if request["protocol"] != PROTOCOL:
                raise pyspacrt.InputError("The R and Python packages are from different releases; reinstall both.")
            reply["value"] = _FUNCTIONS[request["name"]](**request["arguments"])
        except (ValueError, TypeError, OSError, ImportError) as error:
            reply["error"] = str(error)
    return encode(reply | {"warnings": np.array(list(dict.fromkeys(str(w.message) for w in caught)), dtype=object)})
