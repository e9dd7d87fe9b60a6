"""The mixture's guide calls on three real screens, beside sceptre's mixture and a threshold of 5."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import pyspacrt as ps
import pyspacrt_r
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.matrix import GENE, Selection
from pyspacrt_r._session import call_r
from validation.harness import Study, public_data

SCREENS = {
    "papalexi": ["filtered_feature_bc_matrix"],
    "schraivogel": ["genes.h5ad", "gRNA_counts.h5ad"],
    "gasperini": ["filtered_feature_bc_matrix"],
}


def _counts(name: str) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Of genes and of guides, with cells in rows."""
    stored = [open_run(public_data(name) / file, Selection(), name).matrices[0] for file in SCREENS[name]]
    matrices = [sparse.csc_array(sum(matrix.chunks(1 << 26)), dtype=float) for matrix in stored]
    is_gene = stored[0].kinds == GENE
    return (matrices[0], matrices[1]) if len(stored) > 1 else (matrices[0][:, is_gene], matrices[0][:, ~is_gene])


def _agreement(left: Any, right: Any) -> float:
    return float((left * right).sum() / ((left + right) > 0).sum())


def run(study: Study) -> None:
    try:
        study.versions["sceptre"] = pyspacrt_r.package_version("sceptre")
    except pyspacrt_r.RUnavailableError as error:
        study.skip("the comparison with sceptre", error)
        return
    rows = []
    for name in list(SCREENS)[-study.size(3, 1) :]:
        genes, umis = _counts(name)
        ours = ps.assign_guides(umis, "mixture", depth=genes.sum(axis=1)) * 1.0
        called = call_r(
            "sceptre_mixture", packages=("sceptre",), counts=sparse.csc_array(genes.T), guides=sparse.csc_array(umis.T)
        )
        theirs = sparse.csc_array((np.ones(len(called)), (called["cell"] - 1, called["guide"] - 1)), shape=umis.shape)
        plain = (umis >= 5) * 1.0
        counts = {"ours": int(ours.sum()), "sceptre": int(theirs.sum()), "threshold": int(plain.sum())}
        shared = {"ours_with_sceptre": _agreement(ours, theirs), "threshold_with_sceptre": _agreement(plain, theirs)}
        single = {
            f"{who}_one_guide": np.mean(calls.sum(axis=1) == 1) for who, calls in (("ours", ours), ("sceptre", theirs))
        }
        rows.append({"screen": name, **counts, **shared, **single})
        study.check(f"{name}: calls that both make, of those that either makes", shared["ours_with_sceptre"], low=0.8)
    study.rows(pd.DataFrame(rows))
    study.show("Calls, and the share of them that agree", pd.DataFrame(rows))
