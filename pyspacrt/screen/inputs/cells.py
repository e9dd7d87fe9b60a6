"""The cell table, cell QC, and the covariates that a screen uses."""

import warnings

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.tables.table import normalised, require_unique
from pyspacrt.models.formula import apply_formula, formula_columns
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.experiment import Experiment
from pyspacrt.screen.preparation.assignment import Assignment

SEVERAL_GUIDES = "more than one guide"
"""Why a cell is left out at low MOI. It has passed all the other rules."""
_GUIDE_LOAD = ("grna_n_umis", "grna_n_nonzero", "n_guides")
_COMPUTED = ("response_n_umis", "response_depth", "response_n_nonzero", "response_p_mito", *_GUIDE_LOAD, "run")


class CellTable:
    """A table with a row for each cell, lined up with the counts."""

    def __init__(self, source: TableSource, columns: Columns, experiment: Experiment, subset: bool) -> None:
        self._table = table = columns.open(source, "cells", "barcode")
        self._n = len(experiment.barcodes)
        self.find = table.find
        if (
            isinstance(table, FrameTable)
            and not columns.find(table, "barcode")
            and not (table.row_names and experiment.has_cell_names)
        ):
            barcode = table.row_names
            self._cells = experiment.cells_by_position(table.index, "cells")
        else:
            barcode = columns.barcode(table)
            self._cells = experiment.cells_in(table, table.read([barcode])[barcode])
        require_unique(experiment.barcodes[self._cells[self._cells >= 0]], "barcodes", table.path)
        self.listed = np.isin(np.arange(self._n), self._cells)
        if not (subset or self.listed.all()):
            raise InputError(
                f"{table.path} lacks {np.sum(~self.listed):,} of the barcodes "
                f"({_checks.some(experiment.barcodes[~self.listed], 3)}). "
                "Add them, or pass --subset-cells to analyse only those listed."
            )
        # Our own cell_qc.tsv also holds what is computed anew.
        ours = ("used", "removed_for", *_COMPUTED[:-1]) if table.find("removed_for") else ()
        run = table.find("run") if len(experiment.runs) > 1 else None
        self.columns = [name for name in table.columns if name not in (barcode, run, *ours)]

    def _by_cell(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[self._cells >= 0].set_axis(self._cells[self._cells >= 0]).reindex(pd.RangeIndex(self._n))

    def rows(self) -> np.ndarray:
        """Each cell's row in the table, or -1."""
        rows = np.full(self._n, -1)
        is_stored = self._cells >= 0
        rows[self._cells[is_stored]] = np.flatnonzero(is_stored)
        return rows

    def values(self, names: list[str]) -> pd.DataFrame:
        return self._by_cell(self._table.read(values=names)) if names else pd.DataFrame(index=pd.RangeIndex(self._n))

    def labels(self, name: str) -> pd.Series:
        return self._by_cell(self._table.read(optional=[name]))[name]


def _offered_columns(table: CellTable | None, options: ScreenOptions) -> list[str]:
    """The cell table's columns, less those that hold the perturbations and the samples."""
    if not table:
        return []
    labels = [table.find(name) for name in (options.perturbation, options.samples) if name]
    return [name for name in table.columns if name not in labels]


def _covariate_names(
    experiment: Experiment, table: CellTable | None, options: ScreenOptions, offered: list[str]
) -> list[str]:
    if options.formula:
        available = [*_COMPUTED, *(table.columns if table else ()), *experiment.runs[0].cell_columns]
        return sorted(formula_columns(options.formula, available))
    named = offered if options.covariates is None else options.covariates
    # The design decides whether the samples are a covariate.
    samples = normalised(options.samples or "")
    return [name for name in named if normalised(name) != samples]


class CellCovariates:
    """Depth, the run and the cell table's columns by default; or the named columns; or a formula."""

    def __init__(self, experiment: Experiment, table: CellTable | None, options: ScreenOptions) -> None:
        self._formula = options.formula
        self.adjusts_for_run = True
        """Not where the runs are the samples of an arrayed screen, or parts of them."""
        self._adjusts_depth = options.adjust_depth
        self._has_share_rule = options.max_gene_share is not None
        offered = _offered_columns(table, options)
        self.names = _covariate_names(experiment, table, options, offered)
        self._table_rows = table.rows() if table and options.formula else None
        self.has_guide_load = any(name in _GUIDE_LOAD for name in self.names)
        self.uses_depth = "response_depth" in self.names or (options.adjust_depth and not options.formula)
        self.listed = table.listed if table else np.ones(len(experiment.barcodes), dtype=bool)

        self._frame = self._read_columns(experiment, table, offered)
        if options.covariates is None and table and options.groups:
            self._keep_ungrouped_cells(table.find(options.groups))
        for name in options.categorical:
            self._make_categorical(name)
        self._frame.index = experiment.barcodes

        self._several_runs = len(experiment.runs) > 1 or (experiment.has_wells and not self._has_wells_already())
        if self._several_runs and options.formula and "run" not in self.names and not self._has_wells_already():
            warnings.warn(
                "The cells are of several runs or GEM wells. Add run to the formula to adjust for them.", stacklevel=2
            )

    def _read_columns(self, experiment: Experiment, table: CellTable | None, offered: list[str]) -> pd.DataFrame:
        """The run, and each covariate that is not computed: from the cell table, or else from the counts' own file."""
        frame = pd.DataFrame({"run": experiment.batches})
        in_table = {name: column for name in self.names if table and (column := table.find(name))}
        if table:
            values = table.values(list(in_table.values()))
            frame = frame.assign(**{name: values[column] for name, column in in_table.items()})
        elsewhere = [name for name in self.names if name not in in_table]
        for name in elsewhere:
            # A file's own n_guides is preferred to the computed one.
            if name not in _COMPUTED or (name == "n_guides" and experiment.has_column(name)):
                frame[name] = experiment.column(name, [*offered, *_COMPUTED], "covariate")
        if "run" in elsewhere and experiment.has_column("run"):
            # The files' own column divides each of our runs further.
            own_runs = pd.Series(experiment.column("run")).astype(str)
            frame["run"] = pd.Categorical(frame["run"].astype(str) + "_" + own_runs)
        return frame

    def _keep_ungrouped_cells(self, groups: str | None) -> None:
        """The cells that are in no group stay in the main tests, as a level of their own."""
        if groups in self._frame and self._frame[groups].isna().any():
            self._frame[groups] = self._frame[groups].astype(object).fillna("").astype(str)

    def _make_categorical(self, name: str) -> None:
        column = next((covariate for covariate in self.names if covariate.casefold() == name.casefold()), None)
        if column not in self._frame:
            raise InputError(f"--categorical names {name!r}, which is not among the covariates.")
        self._frame[column] = self._frame[column].astype("category")

    def _has_wells_already(self) -> bool:
        """Whether a categorical covariate, or one of two values, tells every cell's well."""
        wells = self._frame["run"]
        for _, column in self._frame.drop(columns="run").items():
            is_labels = not pd.api.types.is_numeric_dtype(column.dtype) or column.nunique() == 2
            if is_labels and wells.groupby(column, observed=True).nunique().max() == 1:
                return True
        return False

    def given_columns(self) -> pd.DataFrame:
        """The covariates that were not computed from the counts."""
        has_runs = self._several_runs or "run" in self.names
        return self._frame.drop(columns=[] if has_runs else ["run"]).reset_index(drop=True)

    def made_from(self, name: str, columns: list[str]) -> list[str]:
        """Those of a design's `columns` that come from the column `name`. A formula's have it in their labels."""
        spellings = [own for own in self.names if normalised(own) == normalised(name)]
        if not self._formula:
            return [column for column in columns if column in spellings]
        return [column for column in columns if any(own in str(column) for own in spellings)]

    def suspects(self, depth: pd.DataFrame, cells: np.ndarray) -> pd.DataFrame:
        """The chosen covariates that a perturbation might change. A formula's are judged before it transforms them."""
        frame = self._values(depth, cells)
        return frame[[name for name in self.names if name not in ("response_depth", "run", *_GUIDE_LOAD)]].dropna(
            axis=1
        )

    def _values(self, depth: pd.DataFrame, cells: np.ndarray) -> pd.DataFrame:
        frame = self._frame.iloc[cells]
        frame = frame.assign(**{name: depth[name].to_numpy()[cells] for name in depth if name not in frame})
        if absent := set(self.names) - set(frame):
            raise InputError(
                f"The covariate {_checks.some(absent)} needs guide counts, which ready-made calls replace."
            )
        return frame

    def frame(self, depth: pd.DataFrame, cells: np.ndarray, with_depth: bool = True) -> pd.DataFrame:
        """`depth` has what was computed for each stored cell."""
        frame = self._values(depth, cells)
        if self._formula:
            table_rows = None if self._table_rows is None else self._table_rows[cells]
            columns = apply_formula(self._formula, frame, cells=cells, n_cells=len(depth), table_rows=table_rows)
            return columns if with_depth else columns.loc[:, ~columns.columns.str.contains("response_depth")]
        measures = ["response_depth"]
        if self._has_share_rule:
            is_total = depth["response_depth"].equals(depth["response_n_umis"])
            measures = ["response_n_umis" if is_total else "response_depth", "response_n_nonzero"]
        measures *= self._adjusts_depth and with_depth
        logs = {f"log({name})": np.log(depth[name].to_numpy()[cells]) for name in measures}
        names = dict.fromkeys(["run"] * (self._several_runs and self.adjusts_for_run) + self.names)
        return pd.DataFrame(logs | {name: frame[name] for name in names}, index=frame.index)


def removal_reasons(
    depth: pd.DataFrame, listed: np.ndarray, assignment: Assignment, moi: str, options: ScreenOptions
) -> pd.Categorical:
    """For each cell, the first QC rule that it fails; empty if it passes."""
    rules = {
        "not in the cell table": ~listed,
        f"fewer than {options.min_umis} gene UMIs": depth["response_n_umis"] < options.min_umis,
    }
    for name, label in (("response_n_umis", "UMIs"), ("response_n_nonzero", "genes detected")):
        if options.trim_depth:
            limits = depth[name].quantile([options.trim_depth, 1 - options.trim_depth])
            rules[f"{label} in the top or bottom {options.trim_depth:.1%}"] = ~depth[name].between(*limits)
    if options.max_mito < 1 and not depth["response_p_mito"].any():
        warnings.warn("--max-mito removes nothing: no gene named MT-... or mt-... has a count.", stacklevel=2)
    rules[f"over {options.max_mito:.0%} mitochondrial"] = depth["response_p_mito"] > options.max_mito
    if moi == "low":
        rules[SEVERAL_GUIDES] = assignment.several & ~assignment.is_diluted
        rules["no dominant guide"] = assignment.is_diluted
        rules["no guide"] = assignment.detected == 0
    first_broken = np.select(list(rules.values()), range(1, len(rules) + 1))
    reasons = pd.Categorical.from_codes(first_broken, ["", *rules])
    if not (reasons == "").any():
        counted = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.value_counts().items() if count)
        cure = "Is this a high-MOI screen?" if assignment.several.all() else "Loosen the filters, or check the guides."
        raise InputError(f"No cell passes QC ({counted}). {cure}")
    return reasons
