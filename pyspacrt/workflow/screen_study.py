"""A finished screen."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import optional_module
from pyspacrt.options.screen import GENE_FITS
from pyspacrt.report.screen import ScreenReport
from pyspacrt.screen.pair_tests.fold_change import above_zero
from pyspacrt.screen.questions.targets import TargetTally, targets_table
from pyspacrt.tails.result import STATUSES, TAILS
from pyspacrt.workflow.study import Study

_CODED = {"tail": TAILS, "status": STATUSES, "gene_fit": GENE_FITS}
_EARLIER_HALF_A_COUNT = 0.37
"""In the standard errors of 0.3.0 and before, which were wider."""


class ScreenStudy(Study):
    """What `analyze_screen` and `read_run` return. docs/outputs.md describes the tables' columns."""

    _TABLES = ("results", "calibration", "power", "assignments", "cells", "guide_effects", "targets", "guides")

    def _new_report(self) -> ScreenReport:
        return ScreenReport(self._run, self.targets)

    def _pairs(self, name: str) -> pd.DataFrame:
        if self._run.has(name):
            return self._table(name)
        self._require_whole()
        return next(self._run.chunks("results")).iloc[:0]

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """The negative-control pairs, with the columns of `results`. Empty if there were none."""
        return self._pairs("calibration")

    @cached_property
    def power(self) -> pd.DataFrame:
        """The positive-control pairs, with the columns of `results`. Empty if there were none."""
        return self._pairs("power")

    @cached_property
    def assignments(self) -> pd.DataFrame:
        """One row for each cell, guide and target."""
        return self._table("assignments")

    @cached_property
    def cells(self) -> pd.DataFrame:
        """One row a cell: whether it was used, its depth, its guides and its covariates.

        Release 0.1.0 stored only the cells that have a guide, and nothing of them but those guides.
        """
        if self._run.has("cell_qc"):
            return self._table("cell_qc")
        counted = self.assignments.groupby("barcode", sort=False)["grna_id"].nunique()
        return counted.rename("n_guides").reset_index()

    @cached_property
    def guide_effects(self) -> pd.DataFrame:
        """For the strongest hits, each guide's own test, and whether it alone carries the hit."""
        return self._if_asked("guide_effects")

    @cached_property
    def targets(self) -> pd.DataFrame:
        """One row a target, the strongest first: its cells, knockdown and hits, and whether it changes anything."""
        self._require_whole()
        if self._run.has("targets"):
            return self._table("targets")
        return targets_table(self._run, None, TargetTally.of(self._run))

    @cached_property
    def guides(self) -> pd.DataFrame:
        """One row for each guide and its target: its cells, knockdown and hits, and whether it agrees with the others.

        Empty for a run of release 0.3.0 or earlier.
        """
        return self._if_asked("guides")

    @cached_property
    def group_shares(self) -> pd.DataFrame:
        """One row for each target and group: whether the target moves cells into it. Empty without `groups`."""
        return self._if_asked("group_shares")

    @cached_property
    def group_results(self) -> pd.DataFrame:
        """One row for each pair in each group. Empty without `groups`."""
        return self._if_asked("group_results")

    @cached_property
    def group_differences(self) -> pd.DataFrame:
        """One row a pair: whether its fold change differs between the groups. Empty without `groups`."""
        return self._if_asked("group_differences")

    @cached_property
    def interactions(self) -> pd.DataFrame:
        """One row for each gene and each two targets that share enough cells. Empty without `interactions`."""
        return self._if_asked("interactions")

    def _if_asked(self, name: str) -> pd.DataFrame:
        return self._table(name) if self._run.has(name) else pd.DataFrame()

    @cached_property
    def gene_sets(self) -> pd.DataFrame:
        """One row for each set of genes and each target. Empty without `gene_sets`."""
        return self._if_asked("gene_sets")

    @cached_property
    def gene_set_calibration(self) -> pd.DataFrame:
        """The sets against the negative controls, with the columns of `gene_sets`."""
        return self._if_asked("gene_set_calibration")

    def to_anndata(self) -> Any:
        """The results as targets x genes. This needs the extra `singlecell`.

        A pair that was not asked for is NaN, or false. Columns of text hold positions in the lists of their names in
        `uns`, and -1 for such a pair.

        Returns
        -------
        anndata.AnnData
            Each column is a layer. `X` is the log2 fold change, which is finite for every pair that was asked for:
            0 where there is none, and that of half a count where the treated cells have no count.

        Examples
        --------
        >>> import pyspacrt as ps
        >>> cells = ps.simulate.perturb_seq(n_genes=20, n_targets=5, n_controls=500, rng=0)
        >>> study = ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", covariates=["batch"])
        >>> study.to_anndata().shape
        (5, 20)
        """
        anndata = optional_module("anndata", "singlecell", "to_anndata")
        self._require_whole()
        labels: dict[str, dict[str, None]] = {"grna_target": {}, "response_id": {}}
        for frame in self._run.chunks("results", list(labels)):
            for name, seen in labels.items():
                seen.update(dict.fromkeys(frame[name].unique()))
        targets, genes = (pd.Index(list(seen), dtype=object, name=name) for name, seen in labels.items())
        layers: dict[str, np.ndarray] = {}
        coded = _CODED | {"pair_type": self._run.manifest["summary"].get("pair_types", ())}
        coded["best_guide"] = ["", *dict.fromkeys(self.guides.get("grna_id", ()))]
        for frame in self._run.chunks("results"):
            place = _positions(frame["grna_target"], targets), _positions(frame["response_id"], genes)
            for name, column in frame.drop(columns=list(labels)).items():
                if name not in coded:
                    values = column.to_numpy()
                else:
                    signed_type = np.min_scalar_type(-len(coded[name]) - 1)
                    values = _positions(column, pd.Index(coded[name])).astype(signed_type)
                if name not in layers:
                    layers[name] = _blank((targets.size, genes.size), values.dtype, name in coded)
                layers[name][place] = values
        symbols = self._run.table("genes").astype(object).set_index("response_id").reindex(genes)
        of_earlier_release = {} if "fold_change_upper" in layers else {"half_a_count": _EARLIER_HALF_A_COUNT}
        folds = above_zero(layers["fold_change"], layers["se_fold_change"], **of_earlier_release)
        finite = np.log2(np.where(folds > 0, folds, 1))
        finite[layers["status"] < 0] = np.nan
        data = anndata.AnnData(finite, pd.DataFrame(index=targets), symbols, layers=layers)
        data.uns.update({name: list(levels) for name, levels in coded.items() if name in layers})
        return data


def _positions(column: pd.Series, labels: pd.Index) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return labels.get_indexer(np.asarray(distinct, dtype=object))[codes]


def _blank(shape: tuple[int, int], kind: np.dtype, is_coded: bool) -> np.ndarray:
    if is_coded or kind.kind == "b":
        return np.full(shape, -1 if is_coded else False, dtype=kind)
    return np.full(shape, np.nan, dtype=kind if kind.kind == "f" else np.float32)
