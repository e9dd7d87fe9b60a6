"""The table with one row a target, and its test of whether the target changes anything."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.scan.fdr import QValues, with_q_values
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun

_PAIR_COLUMNS = ["response_id", "grna_target", "n_trt", "neg_log_10_p_value", "significant", "status"]
_BEST_GENES = 20
"""Simes's test is nearly always decided by the first few p-values. Leaving out the others can only raise it."""
_LOG_TEN = math.log(10)


def simes(log_pvalues: np.ndarray, count: np.ndarray | None = None) -> np.ndarray:
    """For each row, the log of the least m p_(k) / k. That holds its level under positive correlation.

    NaN marks a missing test. If a row has only the smallest of its p-values, `count` is the number m of them all.
    """
    count = np.count_nonzero(~np.isnan(log_pvalues), axis=1) if count is None else count
    ordered = np.sort(log_pvalues, axis=1) - np.log(np.arange(1, log_pvalues.shape[1] + 1))
    return np.minimum(np.fmin.reduce(ordered, axis=1) + np.log(np.maximum(count, 1)), 0)


class TargetTally:
    """Gathers what the results say of each target, from pieces of any number."""

    def __init__(self) -> None:
        self._counts: list[pd.DataFrame] = []
        self._best = pd.DataFrame({"grna_target": [], "response_id": [], "strength": []})
        self._weakest_kept = pd.Series(dtype=float)

    def add(self, results: pd.DataFrame) -> None:
        """Adds to each target's counts, and keeps its _BEST_GENES smallest p-values so far, for Simes's test."""
        codes, targets = pd.factorize(results["grna_target"])
        targets = pd.Index(np.asarray(targets, dtype=object), dtype=object)
        strength = results["neg_log_10_p_value"].to_numpy()
        is_tested = ~np.isnan(strength) & (results["status"] != "degenerate").to_numpy()
        sizes = np.zeros(targets.size, dtype=np.int64)
        sizes[codes] = results["n_trt"]
        counts = {
            "n_trt": sizes,
            "n_tested": np.bincount(codes[is_tested], minlength=targets.size),
            "n_significant": np.bincount(codes[results["significant"].to_numpy(bool)], minlength=targets.size),
        }
        self._counts = [_totals([*self._counts, pd.DataFrame(counts, targets)])]

        rows = np.flatnonzero(is_tested & ~(strength <= self._weakest_kept.reindex(targets).to_numpy()[codes]))
        contenders = plain_text(results[["grna_target", "response_id"]].iloc[rows]).assign(strength=strength[rows])
        pooled = pd.concat([self._best, contenders]) if len(self._best) else contenders
        pooled = pooled.sort_values("strength", ascending=False, kind="stable", ignore_index=True)
        pooled["place"] = pooled.groupby("grna_target", sort=False).cumcount()
        self._best = pooled[pooled["place"] < _BEST_GENES]
        self._weakest_kept = pooled[pooled["place"] == _BEST_GENES - 1].set_index("grna_target")["strength"]

    def table(
        self, facts: pd.DataFrame | None, knockdowns: pd.DataFrame | None, settings: dict[str, Any]
    ) -> pd.DataFrame:
        """The strongest first. `facts` are those found before the tests, which earlier releases did not store."""
        counts = self._counts[0]
        if facts is None:
            facts = counts[["n_trt"]].rename_axis("grna_target").reset_index()
            facts = facts.assign(is_control=False, broad_neg_log_10_p_value=np.nan)
        table = plain_text(facts).astype({"grna_target": object}).set_index("grna_target")
        counts = counts.reindex(table.index, fill_value=0)
        best = self._best[self._best["grna_target"].isin(table.index)]
        log_pvalues = np.full((len(table), _BEST_GENES), np.nan)
        log_pvalues[table.index.get_indexer(best["grna_target"]), best["place"]] = -_LOG_TEN * best["strength"]
        by_genes = simes(log_pvalues, counts["n_tested"].to_numpy())
        broadly = -_LOG_TEN * table.pop("broad_neg_log_10_p_value").to_numpy(float)
        log_pvalue = simes(np.column_stack([by_genes, broadly]))

        columns = {
            "n_trt": table.pop("n_trt"),
            **_own_genes(knockdowns, table.index),
            "n_tested": counts["n_tested"],
            "n_significant": counts["n_significant"],
            "top_response_id": best[best["place"] == 0]
            .set_index("grna_target")["response_id"]
            .reindex(table.index)
            .fillna(""),
            "p_value": np.exp(log_pvalue),
            "neg_log_10_p_value": 0.0 - log_pvalue / _LOG_TEN,
            "gene_p_value": np.exp(by_genes),
            "broad_p_value": np.exp(broadly),
        }
        frame = pd.DataFrame(columns, table.index).join(table).reset_index()
        frame["status"] = np.select([frame["n_trt"] == 0, np.isnan(log_pvalue)], ["empty", "filtered"], "ok")
        counted = frame["p_value"].mask(frame["is_control"].astype(bool)).to_numpy()
        with_q_values(frame, QValues(counted.copy(), settings.get("correction", "bh")).of(counted), settings["fdr"])
        return frame.sort_values("neg_log_10_p_value", ascending=False, kind="stable", ignore_index=True)


def own_gene_table(run: StoredRun) -> str | None:
    """The name of the table that pairs each target with its own gene."""
    has_named_controls = "positive_controls" in run.manifest["settings"].get("tables", ())
    in_earlier_releases = "knockdown" if has_named_controls or run.has("knockdown") else "power"
    name = run.manifest["summary"].get("own_genes", in_earlier_releases)
    return name if name and run.has(name) else None


def targets_table(run: StoredRun, facts: pd.DataFrame | None, tally: TargetTally | None = None) -> pd.DataFrame:
    """Without a `tally`, the results are read for one."""
    if tally is None:
        tally = TargetTally()
        for results in run.chunks("results", _PAIR_COLUMNS):
            tally.add(results)
    name = own_gene_table(run)
    return tally.table(facts, run.table(name) if name else None, run.manifest["settings"])


def _totals(counts: list[pd.DataFrame]) -> pd.DataFrame:
    by_target = pd.concat(counts).groupby(level=0, sort=False)
    return by_target.sum().assign(n_trt=by_target["n_trt"].max())


def _own_genes(knockdowns: pd.DataFrame | None, targets: pd.Index) -> dict[str, Any]:
    """The fold change and the p-value of the gene that each target is named after."""
    names = {"fold_change": "own_fold_change", "p_value": "own_p_value"}
    if knockdowns is None:
        return dict.fromkeys(names.values(), np.nan)
    by_target = plain_text(knockdowns).drop_duplicates("grna_target").set_index("grna_target").reindex(targets)
    return {new: by_target[old].to_numpy(float) for old, new in names.items()}
