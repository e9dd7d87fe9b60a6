"""The column `power` against the share of planted effects that are found, and against pysceptre's closed form."""

import json
import subprocess
from itertools import product

import numpy as np
import pandas as pd

from validation.harness import Study
from validation.simulators import untreated as cells

_FOLDS = (0.4, 0.7, 0.85, 1.3)
_BINS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
_TARGETS = 12
_PEER = """
import json, sys
import pandas as pd
from pysceptre.analytical_power import compute_power
given = json.load(sys.stdin)
tables = [pd.DataFrame(given.pop(name)) for name in ("pairs", "guides", "genes")]
print(compute_power(*tables, fold_change_sd=0.0, side="both", **given)["power"].to_json(orient="values"))
"""


def _draw(source: str, is_high_moi: bool, fold: float, number: int) -> pd.DataFrame:
    """Each gene is changed by one target. Thinning cannot raise a gene, so for that the other cells are thinned."""
    rng = np.random.default_rng(
        [29, [*cells.SIMULATED, *cells.REAL].index(source), is_high_moi, int(10 * fold), number]
    )
    counts, table, _ = cells.untreated(source, rng)
    n, genes = counts.shape
    has = cells.scattered(rng, counts, _TARGETS, 0.02) if is_high_moi else cells.dealt(rng, n, _TARGETS, 0.5)
    has &= rng.random(has.shape) < np.geomspace(0.15, 1, _TARGETS)
    is_planted = rng.integers(_TARGETS, size=genes) == np.arange(_TARGETS)[:, None]
    kept = np.where(has @ is_planted, fold, 1) / max(fold, 1)
    options = {"moi": "high" if is_high_moi else "low", "power_at": fold}
    results = cells.analysed(rng.binomial(counts, kept), table, has, **options).results
    planted = results[is_planted[cells.places(results)]].dropna(subset="power")
    return planted[["power", "significant"]].assign(source=source, moi=options["moi"], fold=fold)


def _against_pysceptre(study: Study) -> None:
    """Its formula has one mean for each gene, so the cells are equally deep."""
    rng, n, genes = np.random.default_rng(30), 40_000, 120
    means, sizes = np.geomspace(0.05, 20, genes), rng.uniform(2, 10, genes)
    counts = rng.negative_binomial(sizes, sizes / (sizes + means), (n, genes))
    has = rng.random((n, 6)) < np.geomspace(0.004, 0.03, 6)
    options = {"moi": "high", "adjust_depth": False, "guide_load": "none", "correction": "none", "fdr": 0.001}
    ours = cells.analysed(counts, pd.DataFrame(index=range(n)), has, power_at=0.8, **options).results
    given = {
        "pairs": ours[["grna_target", "response_id"]].to_dict("list"),
        "guides": {"grna_target": [f"t{k}" for k in range(6)], "num_cells": has.sum(axis=0).tolist()},
        "genes": {
            "response_id": list(map(str, range(genes))),
            "expression_mean": means.tolist(),
            "expression_size": sizes.tolist(),
        },
        "fold_change_mean": 0.8,
        "cutoff": 0.001,
        "num_total_cells": n,
    }
    peer = subprocess.run(
        [study.options["peer_python"], "-c", _PEER], input=json.dumps(given), capture_output=True, text=True
    )
    if "No module named" in peer.stderr:
        study.skip("the comparison with pysceptre", "--peer-python does not have it")
        return
    peer.check_returncode()
    table = ours.assign(pysceptre=json.loads(peer.stdout))
    by_bin = table.groupby(pd.cut(table["power"], _BINS, include_lowest=True), observed=True)[
        ["power", "pysceptre"]
    ].mean()
    study.show("Mean power at 0.001 for a fold change of 0.8", by_bin)
    gaps = (table["power"] - table["pysceptre"]).abs()
    study.note(f"The gap from pysceptre is {gaps.mean():.3f} on average, and {gaps.max():.3f} at most.")
    study.check("gap from pysceptre in a bin, at most", (by_bin["power"] - by_bin["pysceptre"]).abs().max(), high=0.05)


def run(study: Study) -> None:
    tasks = list(product(cells.sources(study), (False, True), _FOLDS[: study.size(4, 2)], range(study.size(10, 1))))
    table = pd.concat(study.in_parallel(_draw, tasks), ignore_index=True)
    table["bin"] = pd.cut(table["power"], _BINS, include_lowest=True).astype(str)
    for kind in ("source", "moi", "fold"):
        bins = table.groupby([kind, "bin"]).agg(
            pairs=("power", "size"), power=("power", "mean"), found=("significant", "mean")
        )
        study.show(f"Planted pairs, by {kind}", bins.reset_index())
        chance = 2.5 * np.sqrt(bins["power"] * (1 - bins["power"]) / bins["pairs"])
        gaps = (bins["power"] - bins["found"]).abs()
        study.check(f"by {kind}: a bin's gap, where chance allows under 0.05", gaps[chance < 0.05].max(), high=0.05)
        study.check(f"by {kind}: any bin's gap, less what chance allows", (gaps - chance).max(), high=0.05)
    _against_pysceptre(study)
