"""Tables keyed by barcode, cell QC, and the covariates that a screen uses."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables import Table, require_unique
from pyspacrt.models.formula import apply_formula, formula_columns
from pyspacrt.screen.experiment import Experiment
from pyspacrt.screen.guides import GUIDE, TARGET

_BARCODE = ("barcode", "cell_barcode", "barcodes", "cell", "cell_id", "bc_wells")
_COMPUTED = (
    "response_n_umis",
    "response_depth",
    "response_n_nonzero",
    "response_p_mito",
    "grna_n_umis",
    "grna_n_nonzero",
    "run",
)


def _barcode_column(table: Table) -> str:
    return table.find(*_BARCODE) or table.row_names or table.columns[0]


def _cells_of(table: Table, frame: pd.DataFrame, experiment: Experiment) -> np.ndarray:
    run = table.find("run") if len(experiment.runs) > 1 else None
    runs = table.read([run])[run].loc[frame.index] if run else None
    return experiment.cells_of(frame[_barcode_column(table)], runs, table.path)


class AssignmentTable:
    """Rows of barcode and guide (or target). Cell Ranger's calls, joined by |, are understood."""

    def __init__(self, path: str | Path) -> None:
        self._table = table = Table(path, [*_BARCODE, *GUIDE, *TARGET])
        self._guide, target = table.column(*GUIDE, *TARGET), table.find(*TARGET)
        frame = table.read([_barcode_column(table), self._guide, *filter(None, [target])])
        frame = frame[frame[self._guide] != "None"]
        if table.find("feature_call"):
            frame = frame.assign(**{self._guide: frame[self._guide].str.split("|")}).explode(self._guide)
        self._frame, self.guides = frame, frame[self._guide]
        self.targets, self.names_targets_only = frame[target or self._guide], self._guide == target

    def cells(self, experiment: Experiment) -> np.ndarray:
        cells = _cells_of(self._table, self._frame, experiment)
        if len(unknown := self._frame[_barcode_column(self._table)][cells < 0].unique()):
            warnings.warn(
                f"{len(unknown):,} barcodes in {self._table.path} are not in the counts, and are ignored: "
                f"{_checks.some(unknown, 3)}.",
                stacklevel=2,
            )
        return cells


class CellCovariates:
    """Depth, the run and the cell table's columns by default; or the named columns; or a formula."""

    def __init__(
        self,
        experiment: Experiment,
        path: str | None,
        names: Sequence[str] | None,
        categorical: Sequence[str],
        formula: str | None,
        subset: bool,
    ) -> None:
        if names is not None and formula:
            raise InputError("Give --covariates or --formula, not both.")
        self._formula, n = formula, len(experiment.barcodes)
        self._several_runs = len(experiment.runs) > 1
        table = Table(path, _BARCODE) if path else None
        own = (
            [
                name
                for name in table.columns
                if name != _barcode_column(table) and not (name == table.find("run") and self._several_runs)
            ]
            if table
            else []
        )
        self._names = sorted(formula_columns(formula)) if formula else list(own if names is None else names)
        self._frame = pd.DataFrame({"run": pd.Categorical.from_codes(experiment.run_of_cell, experiment.run_names)})
        self.listed = np.ones(n, dtype=bool)
        found = {name: column for name in self._names if table and (column := table.find(name))}
        if table:
            self._read_table(table, found, experiment, subset)
        for name in set(self._names) - set(found) - set(_COMPUTED):
            if not experiment.has_column(name):
                known = _checks.some([*own, *experiment.runs[0].cell_columns, *_COMPUTED], 30)
                raise InputError(f"There is no covariate {name!r}. Those available are {known}.")
            self._frame[name] = experiment.column(name)
        if "run" in self._names and "run" not in found and experiment.has_column("run"):
            own_runs = pd.Series(experiment.column("run")).astype(str)
            self._frame["run"] = pd.Categorical(self._frame["run"].astype(str) + "_" + own_runs)
        for name in categorical:
            column = next((own for own in self._names if own.casefold() == name.casefold()), None)
            if column not in self._frame:
                raise InputError(f"--categorical names {name!r}, which is not among the covariates.")
            self._frame[column] = self._frame[column].astype("category")
        self._frame.index = experiment.barcodes

    def _read_table(self, table: Table, found: dict[str, str], experiment: Experiment, subset: bool) -> None:
        frame = table.read([_barcode_column(table)], list(found.values()))
        cells = _cells_of(table, frame, experiment)
        require_unique(experiment.barcodes[cells[cells >= 0]], "barcodes", table.path)
        frame = frame[cells >= 0].set_axis(cells[cells >= 0])
        self.listed = self._frame.index.isin(frame.index)
        if not (subset or self.listed.all()):
            raise InputError(
                f"{table.path} lacks {np.sum(~self.listed):,} of the barcodes "
                f"({_checks.some(experiment.barcodes[~self.listed], 3)}). "
                "Add them, or pass --subset-cells to analyse only those listed."
            )
        for name, column in found.items():
            self._frame[name] = frame[column]

    def frame(self, depth: pd.DataFrame, cells: np.ndarray) -> pd.DataFrame:
        frame = self._frame.iloc[cells]
        frame = frame.assign(**{name: depth[name].to_numpy()[cells] for name in depth if name not in frame})
        if absent := set(self._names) - set(frame):
            raise InputError(f"The covariate {_checks.some(absent)} needs guide counts, which --assignments replaces.")
        if self._formula:
            return apply_formula(self._formula, frame)
        umis = "response_n_umis" if depth["response_depth"].equals(depth["response_n_umis"]) else "response_depth"
        logs = {f"log({name})": np.log(depth[name].to_numpy()[cells]) for name in (umis, "response_n_nonzero")}
        names = dict.fromkeys(["run"] * self._several_runs + self._names)
        return pd.DataFrame(logs | {name: frame[name] for name in names}, index=frame.index)


@dataclass(frozen=True)
class CellFilters:
    min_umis: int = 1
    trim_depth: float = 0.0
    max_mito: float = 1.0
    low_moi: bool = False

    def apply(
        self, depth: pd.DataFrame, listed: np.ndarray, guides: np.ndarray, several: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[str, int]]]:
        """The cells that pass, and how many each rule removed of those that the earlier rules left."""
        rules = {
            "not in the cell table": ~listed,
            f"fewer than {self.min_umis} gene UMIs": depth["response_n_umis"] < self.min_umis,
        }
        for name, label in (("response_n_umis", "UMIs"), ("response_n_nonzero", "genes detected")):
            if self.trim_depth:
                limits = depth[name].quantile([self.trim_depth, 1 - self.trim_depth])
                rules[f"{label} in the top or bottom {self.trim_depth:.1%}"] = ~depth[name].between(*limits)
        if self.max_mito < 1 and not depth["response_p_mito"].any():
            warnings.warn("--max-mito removes nothing: no gene named MT-... or mt-... has a count.", stacklevel=2)
        rules[f"over {self.max_mito:.0%} mitochondrial"] = depth["response_p_mito"] > self.max_mito
        if self.low_moi:
            rules |= {"more than one guide": several, "no guide": guides == 0}
        kept, removed = np.ones(len(depth), dtype=bool), []
        for reason, fails in rules.items():
            if count := int(np.sum(kept & fails)):
                removed.append((reason, count))
            kept &= ~np.asarray(fails)
        if not kept.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in removed)
            raise InputError(f"No cell passes QC ({reasons}). Loosen the filters, or check the guide assignment.")
        return np.flatnonzero(kept), removed
