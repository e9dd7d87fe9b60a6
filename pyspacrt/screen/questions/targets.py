"""The table with one row a target, and its test of whether the target changes anything.

Simes's (1986) combination of m p-values, with the order statistics p_(1) <= ... <= p_(m), is

    min over k of  m p_(k) / k.

It holds its level under positive correlation. A target's `gene_p_value` is that of all its pairs. Its `p_value` is that
of `gene_p_value` and `broad_p_value`, the test for many weak effects from `target_facts`. See "Targets" in
docs/screen_methods.md.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.scan.fdr import QValues, with_q_values
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun
from pyspacrt.screen.pair_tests.whole_effects import EffectSums, TargetFacts, effect_sizes

_PAIR_COLUMNS = ["response_id", "grna_target", "n_trt", "neg_log_10_p_value", "significant", "status"]
BEST_GENES = 20
"""Simes's test is nearly always decided by the first few p-values. Leaving out the others can only raise it."""
CORRELATION_COLUMNS = ["mean_squared_correlation", "share_along"]
"""The facts that serve only the effect sizes' intervals."""
_EFFECT_COLUMNS = ("effect_size", "effect_size_lower", "effect_size_upper")
_LOG_TEN = math.log(10)


def simes(log_pvalues: np.ndarray, count: np.ndarray | None = None) -> np.ndarray:
    """The log of Simes's combination of each row of `log_pvalues`. NaN marks a missing test.

    If the rows have only the smallest of their p-values, `count` has the number m of them all.
    """
    if count is None:
        count = np.count_nonzero(~np.isnan(log_pvalues), axis=1)
    ranks = np.arange(1, log_pvalues.shape[1] + 1)
    over_ranks = np.sort(log_pvalues, axis=1) - np.log(ranks)  # NaN sorts last, and fmin passes over it.
    least = np.fmin.reduce(over_ranks, axis=1)
    return np.minimum(least + np.log(np.maximum(count, 1)), 0)


class TargetTally:
    """Gathers what the results say of each target, from pieces of any number, in memory that does not grow with them.

    A pair's *strength* is its -log10 p.
    """

    def __init__(self) -> None:
        self._counts: pd.DataFrame | None = None
        """By target: its cells, and its pairs that were tested and that are significant."""
        self._best = pd.DataFrame({"grna_target": [], "response_id": [], "significant": [], "strength": []})
        """Each target's BEST_GENES strongest pairs so far. A column `place` ranks them from 0."""
        self._weakest_kept = pd.Series(dtype=float)
        """By target that has as many: the strength that a further pair must beat."""

    @classmethod
    def of(cls, run: StoredRun) -> "TargetTally":
        """From a finished run's results."""
        tally = cls()
        for results in run.chunks("results", _PAIR_COLUMNS):
            tally.add(results)
        return tally

    @property
    def strongest_hits(self) -> pd.DataFrame:
        """Those of each target's BEST_GENES strongest pairs that are significant."""
        return self._best.loc[self._best["significant"].astype(bool), ["grna_target", "response_id"]]

    def add(self, results: pd.DataFrame) -> None:
        """Take in some rows of the table of pairs."""
        codes, names = pd.factorize(results["grna_target"])
        targets = pd.Index(np.asarray(names, dtype=object), dtype=object)
        strength = results["neg_log_10_p_value"].to_numpy()
        is_degenerate = (results["status"] == "degenerate").to_numpy()
        is_tested = ~np.isnan(strength) & ~is_degenerate
        self._add_counts(results, targets, codes, is_tested)

        # This is NaN for a target that has room for more, and the comparison is then false.
        to_beat = self._weakest_kept.reindex(targets).to_numpy()[codes]
        is_too_weak = strength <= to_beat
        rows = np.flatnonzero(is_tested & ~is_too_weak)
        contenders = plain_text(results[["grna_target", "response_id", "significant"]].iloc[rows])
        self._keep_strongest(contenders.assign(strength=strength[rows]))

    def _add_counts(self, results: pd.DataFrame, targets: pd.Index, codes: np.ndarray, is_tested: np.ndarray) -> None:
        """`codes` has the place in `targets` of each row of `results`."""
        sizes = np.zeros(targets.size, dtype=np.int64)
        sizes[codes] = results["n_trt"]
        is_significant = results["significant"].to_numpy(bool)
        columns = {
            "n_trt": sizes,
            "n_tested": np.bincount(codes[is_tested], minlength=targets.size),
            "n_significant": np.bincount(codes[is_significant], minlength=targets.size),
        }
        counts = pd.DataFrame(columns, targets)
        if self._counts is not None:
            counts = pd.concat([self._counts, counts])
        # Pairs add up over the pieces, but a target's cells are the same in each.
        by_target = counts.groupby(level=0, sort=False)
        self._counts = by_target.sum().assign(n_trt=by_target["n_trt"].max())

    def _keep_strongest(self, contenders: pd.DataFrame) -> None:
        """Merge these pairs with the strongest so far, and keep BEST_GENES for each target."""
        pooled = pd.concat([self._best, contenders]) if len(self._best) else contenders
        pooled = pooled.sort_values("strength", ascending=False, kind="stable", ignore_index=True)
        pooled["place"] = pooled.groupby("grna_target", sort=False).cumcount()
        self._best = pooled[pooled["place"] < BEST_GENES]
        last_kept = pooled[pooled["place"] == BEST_GENES - 1]
        self._weakest_kept = last_kept.set_index("grna_target")["strength"]

    def table(
        self, facts: pd.DataFrame | None, knockdowns: pd.DataFrame | None, settings: dict[str, Any]
    ) -> pd.DataFrame:
        """The table of targets, with the strongest first.

        `facts` are those found before the tests, which earlier releases did not store. `knockdowns` has the tests of
        each target with the gene that it is named after, and `settings` are the run's.
        """
        assert self._counts is not None
        if facts is None:
            facts = self._counts[["n_trt"]].rename_axis("grna_target").reset_index()
            facts = facts.assign(is_control=False, broad_neg_log_10_p_value=np.nan)
        facts = plain_text(facts).astype({"grna_target": object}).set_index("grna_target")
        targets = facts.index
        counts = self._counts.reindex(targets, fill_value=0)
        best = self._best[self._best["grna_target"].isin(targets)]
        top_genes = best[best["place"] == 0].set_index("grna_target")["response_id"]

        gene_log_pvalue = simes(_smallest_log_pvalues(best, targets), counts["n_tested"].to_numpy())
        broad_log_pvalue = -_LOG_TEN * facts["broad_neg_log_10_p_value"].to_numpy(float)
        log_pvalue = simes(np.column_stack([gene_log_pvalue, broad_log_pvalue]))

        columns = {
            "n_trt": facts["n_trt"],
            **_own_genes(knockdowns, targets),
            "n_tested": counts["n_tested"],
            "n_significant": counts["n_significant"],
            "top_response_id": top_genes.reindex(targets).fillna(""),
            "p_value": np.exp(log_pvalue),
            "neg_log_10_p_value": 0.0 - log_pvalue / _LOG_TEN,
            "gene_p_value": np.exp(gene_log_pvalue),
            "broad_p_value": np.exp(broad_log_pvalue),
        }
        other_facts = facts.drop(columns=["n_trt", "broad_neg_log_10_p_value", *CORRELATION_COLUMNS], errors="ignore")
        frame = pd.DataFrame(columns, targets).join(other_facts).reset_index()
        frame["status"] = np.select([frame["n_trt"] == 0, np.isnan(log_pvalue)], ["empty", "filtered"], "ok")
        _add_q_values(frame, settings)
        return frame.sort_values("neg_log_10_p_value", ascending=False, kind="stable", ignore_index=True)


def _smallest_log_pvalues(best: pd.DataFrame, targets: pd.Index) -> np.ndarray:
    """Targets x BEST_GENES, from a tally's strongest pairs. It is NaN where a target has fewer."""
    log_pvalues = np.full((targets.size, BEST_GENES), np.nan)
    rows = targets.get_indexer(best["grna_target"])
    log_pvalues[rows, best["place"]] = -_LOG_TEN * best["strength"]
    return log_pvalues


def _add_q_values(frame: pd.DataFrame, settings: dict[str, Any]) -> None:
    """Add the q-values to the table of targets, in place.

    The control guides' rows are the table's negative controls, and stay out of the multiple-testing family.
    """
    is_control = frame["is_control"].astype(bool)
    p_values = frame["p_value"].mask(is_control).to_numpy()
    family = QValues(p_values.copy(), settings.get("correction", "bh"))
    with_q_values(frame, family.of(p_values), settings["fdr"])


def own_gene_table(run: StoredRun) -> str | None:
    """The name of the run's table that pairs each target with the gene that it is named after, if it has one."""
    # Earlier releases did not record it. There, those pairs were the power check unless the user named others for that.
    has_named_controls = "positive_controls" in run.manifest["settings"].get("tables", ())
    in_earlier_releases = "knockdown" if has_named_controls or run.has("knockdown") else "power"
    name = run.manifest["summary"].get("own_genes", in_earlier_releases)
    return name if name and run.has(name) else None


def with_effect_sizes(facts: pd.DataFrame, tallies: Iterable[dict[str, np.ndarray]]) -> pd.DataFrame:
    """The facts of each target, with its effect size from the blocks' `tallies` in place of the genes' correlations."""
    totals = np.zeros((len(EffectSums._fields), len(facts)))
    for tally in tallies:
        # A list of pairs may name the calibration check's groups of guides, which come after the library's targets.
        in_library = tally["targets"] < len(facts)
        totals[:, tally["targets"][in_library]] += tally["sums"][:, in_library]
    sizes = effect_sizes(EffectSums(*totals), TargetFacts(*(facts[name].to_numpy() for name in TargetFacts._fields)))
    return facts.assign(**dict(zip(_EFFECT_COLUMNS, sizes, strict=True)))


def targets_table(run: StoredRun, facts: pd.DataFrame | None, tally: TargetTally) -> pd.DataFrame:
    """The table of targets of a finished run."""
    name = own_gene_table(run)
    knockdowns = run.table(name) if name else None
    return tally.table(facts, knockdowns, run.manifest["settings"])


def _own_genes(knockdowns: pd.DataFrame | None, targets: pd.Index) -> dict[str, Any]:
    """The columns with the fold change and the p-value of the gene that each target is named after."""
    if knockdowns is None:
        return {"own_fold_change": np.nan, "own_p_value": np.nan}
    by_target = plain_text(knockdowns).drop_duplicates("grna_target").set_index("grna_target")
    by_target = by_target.reindex(targets)
    return {
        "own_fold_change": by_target["fold_change"].to_numpy(float),
        "own_p_value": by_target["p_value"].to_numpy(float),
    }
