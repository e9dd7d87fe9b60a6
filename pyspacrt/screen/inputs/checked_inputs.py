"""A screen's inputs, opened and checked against each other. This is quick, since no count is read."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.counts import cellranger
from pyspacrt.io.counts.matrix import GENE, LabelledMatrix, Selection
from pyspacrt.io.tables.frames import as_text
from pyspacrt.io.tables.table import normalised
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.scan.identity import input_name
from pyspacrt.screen.inputs import chosen_pairs, cis
from pyspacrt.screen.inputs.calls import LabelCalls, TableCalls
from pyspacrt.screen.inputs.cells import CellCovariates, CellTable
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, Pairs
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.experiment import Experiment
from pyspacrt.screen.inputs.library import ControlLabels, Guides, Units, guides_from, read_guides
from pyspacrt.screen.inputs.pair_types import POSITIVE, types_of_family
from pyspacrt.screen.pair_tests.settings import checked_settings
from pyspacrt.screen.questions.gene_sets import programmes
from pyspacrt.screen.safeguards import ScreenSafeguards

_TABLES = ("guides", "assignments", "cells", "pairs", "positive_controls", "cis")
_COLUMNS_AT_ONCE = 8
_UNREADABLE = (InputError, KeyError, TypeError, ValueError)
_TEST_OPTIONS = (
    *("test", "dispersion", "min_nonzero_trt", "min_nonzero_cntrl", "effect_size", "transform"),
    *("alternative", "tail", "fallback", "rtol", "n_resamples", "seed", "refine_below"),
)


class OpenedScreen:
    """A screen's inputs, opened and checked against each other. No count has been read yet."""

    def __init__(self, counts: tuple[Any, ...], options: ScreenOptions, safeguards: ScreenSafeguards) -> None:
        self.safeguards = safeguards
        self.notes: list[str] = []
        runs = self._samples(counts)
        options = self._with_feature_reference((*counts, *runs), options)
        _require_consistent(options)
        self.options = options
        self._columns = Columns(options.columns)
        test_options = {name: getattr(options, name) for name in _TEST_OPTIONS}
        settings = checked_settings(**test_options, gene_fit=options.gene_fit or "pair", safeguards=safeguards)
        self.settings = replace(settings, power_at=options.power_at, fits_depth=options.adjust_depth)

        # The counts come first, since every table is matched to their cells and genes.
        self.has_called_matrix = _is_matrix(options.assignments)
        """Whether the assignments are cells x guides. They are then read as guide counts."""
        has_calls = bool(options.perturbation) or (options.assignments is not None and not self.has_called_matrix)
        self.experiment = self._open_counts(runs, has_calls)
        first = self.experiment.runs[0].matrices[0]
        controls = ControlLabels(options.non_targeting, safeguards.control_labels)
        self._controls = replace(controls, genes=frozenset(first.names[first.kinds == GENE]))

        # The guides are those of the library, or else those that the cells' labels name.
        library = self._library()
        cells = None
        if options.cells is not None:
            cells = CellTable(options.cells, self._columns, self.experiment, options.subset_cells)
        self._cell_table = cells
        self.calls = self._calls(library, cells) if has_calls else None
        self.guides = library or self._called_guides()
        self.names_guides = library is not None or not (self.calls and self.calls.names_targets_only)
        """Whether the guides' IDs are their own, and not just their targets' names."""
        if options.combine_guides == "best" and not self.names_guides:
            raise InputError("--combine-guides best needs each cell's guide, and these labels name only targets.")
        self._choose_features(has_calls)

        self.covariates = CellCovariates(self.experiment, cells, options)
        self._choose_depth()
        self.groups = self._label_column(options.groups)
        self.samples = self._label_column(options.samples)
        """Each stored cell's."""

        # A lone label for all control cells is no test of its own.
        self.has_pooled_controls = bool(options.perturbation) and library is None
        self.units = Units(self.guides, options.by, without_controls=self.has_pooled_controls)
        if self.units.count == 0:
            raise InputError(f"The column {options.perturbation!r} names no target but the non-targeting one.")
        self._choose_pairs()
        self._columns.require_all_found()
        gene_labels = self.experiment.gene_ids, self.experiment.gene_names
        self.gene_sets = None if options.gene_sets is None else programmes(options.gene_sets, *gene_labels)

        # These tell whether a stored run had the same inputs.
        tables = [getattr(options, name) for name in _TABLES if getattr(options, name) is not None]
        self.named_inputs = [*runs, *tables]
        self._tables = [table for table in tables if not (self.has_called_matrix and table is options.assignments)]

    def _open_counts(self, runs: tuple[Any, ...], has_calls: bool) -> Experiment:
        """The counts must hold the guides too, unless those are called already or counted apart."""
        options = self.options
        guide_counts = (options.assignments,) if self.has_called_matrix else self._samples(options.guide_counts)
        parts = options.layer, options.modality, options.guide_modality, options.guide_layer, options.genome
        selection = Selection(*parts, needs_guides=not (has_calls or guide_counts))
        experiment = Experiment(runs, guide_counts, selection, options.gene_names)
        if self.safeguards.separates_wells:
            experiment.divide_into_wells()
        return experiment

    def _library(self) -> Guides | None:
        """The guide table. Without one, each column of a matrix of calls is its own target."""
        options = self.options
        if options.guides is not None:
            return read_guides(options.guides, self._columns, self._controls, options.cis is not None)
        if self.has_called_matrix:
            names = self.experiment.guide_features
            return guides_from(names, names, self._controls, "assignments")
        return None

    def _choose_features(self, has_calls: bool) -> None:
        """Tell the experiment which guides to count, and which features are no genes since they are guides."""
        ids = self.guides.ids
        none = ids[:0]
        # A label that is just a target's name must not hide the gene of that name.
        may_be_among_genes = self.names_guides and len(self.experiment.runs[0].matrices) == 1
        self.experiment.choose_features(none if has_calls else ids, ids if may_be_among_genes else none)

    def _choose_depth(self) -> None:
        options = self.options
        if self.covariates.uses_depth and options.max_gene_share is None:
            self.experiment.choose_depth(options.depth_counts)
        elif options.depth_counts:
            raise InputError("--depth-counts gives response_depth, which the other options replace or leave out.")

    def _label_column(self, name: str | None) -> Any:
        """Each stored cell's label in this column, with a warning if two labels look like one that was misspelt."""
        if name is None:
            return None
        labels = self._labels(name, self._cell_table)
        _checks.warn_of_misspelling(as_text(pd.Series(labels).drop_duplicates()), name)
        return labels

    def _samples(self, sources: tuple[Any, ...]) -> tuple[Any, ...]:
        """With each folder of several samples replaced by those."""
        every = [cellranger.samples(source) for source in sources]
        for source, samples in zip(sources, every, strict=True):
            if len(samples) > 1:
                self.notes.append(f"Runs: {input_name(source)} holds {len(samples)} samples. Each counts as a run.")
        return tuple(sample for samples in every for sample in samples)

    def _with_feature_reference(self, counts: tuple[Any, ...], options: ScreenOptions) -> ScreenOptions:
        """If nothing else names the guides, a Cell Ranger run's own table does."""
        if any(getattr(options, name) is not None for name in ("guides", "assignments", "perturbation")):
            return options
        if (reference := next(filter(None, map(cellranger.feature_reference, counts)), None)) is None:
            return options
        self.notes.append(f"Guides: read from {reference.name} in the run's folder. Give another table as --guides.")
        return replace(options, guides=str(reference))

    @property
    def inputs(self) -> list[Any]:
        """All that the results depend on: files, and data in memory."""
        tables = [table.var if hasattr(table, "var_names") else table for table in self._tables]
        return [*self.experiment.inputs, *tables, *(self.gene_sets or ())]

    def _calls(self, library: Guides | None, cells: CellTable | None) -> TableCalls | LabelCalls:
        options = self.options
        known = set(library.ids if library else options.non_targeting)
        if options.perturbation is None:
            calls = TableCalls(options.assignments, self._columns, known, options.call_separators)
            if calls.names_targets_only and library:
                raise InputError(f"{calls.where} names targets, not guides; leave out --guides, or add a grna_id.")
            return calls
        labels = self._labels(options.perturbation, cells)
        return LabelCalls(labels, options.perturbation, known, options.call_separators)

    def _labels(self, name: str, cells: CellTable | None) -> Any:
        """A column of the cell table, or else of the counts' own annotations."""
        in_table = cells and cells.find(name)
        if cells and in_table:
            return cells.labels(in_table)
        if name == "run" and not self.experiment.has_column(name):
            return np.asarray(self.experiment.batches, dtype=object)
        return self.experiment.column(name, cells.columns if cells else ())

    def _called_guides(self) -> Guides:
        assert self.calls is not None
        listed = self.calls.frame[["guide", "target"]].drop_duplicates()
        listed = listed.sort_values("guide") if self.options.perturbation else listed
        return guides_from(listed["guide"], listed["target"], self._controls, self.calls.where)

    def _choose_pairs(self) -> None:
        """The discovery pairs: those of a table, or else those in cis, or else all. Then the positive controls."""
        options = self.options
        experiment = self.experiment
        units = self.units
        self.discovery: Pairs | None = None
        """None means every gene with every unit."""
        listed, types = NO_PAIRS, np.empty(0, dtype=object)
        if options.pairs is not None:
            listed, types = chosen_pairs.read_pairs(options.pairs, "pairs", self._columns, experiment, units)
            self.discovery = listed
        elif options.cis is not None:
            sites = cis.measured_sites(options.cis, experiment.gene_ids, experiment.gene_names)
            found = cis.nearby(sites, units, options.cis_distance, input_name(options.cis))
            self.discovery = Pairs(found["gene"].to_numpy(), found["unit"].to_numpy())
        self.has_given_types = bool(np.any(types != ""))
        self._choose_positive_controls(listed, types)

    def _choose_positive_controls(self, listed: Pairs, types: np.ndarray) -> None:
        """Those of their own table, or else the `listed` pairs of a positive type, or else the targets' own genes."""
        options = self.options
        experiment = self.experiment
        units = self.units
        is_positive = pd.Series(types).isin(types_of_family(pd.unique(types), POSITIVE)).to_numpy()
        positive = Pairs(listed.gene[is_positive], listed.target[is_positive])
        if options.positive_controls is not None:
            named = options.positive_controls, "positive_controls"
            positive, _ = chosen_pairs.read_pairs(*named, self._columns, experiment, units)
        self.own_genes = own_genes = chosen_pairs.own_gene_pairs(experiment, units)
        self.positives_are_own_genes = positive.gene.size == 0
        self.positive = positive if positive.gene.size else own_genes
        self.knockdown = own_genes if positive.gene.size else NO_PAIRS
        """Each target with its own gene, unless those are the positive controls already."""
        controls = np.hstack([self.positive, self.knockdown])
        self.typed = Pairs(*np.hstack([listed, controls])), np.append(types, [POSITIVE] * controls.shape[1])
        """The pairs that may have a type, and those types. The pair table's own come first."""

    def other_columns(self) -> Iterator[tuple[str, pd.Series]]:
        """Every annotation of the stored cells that the run does not use already."""
        options, table, experiment = self.options, self._cell_table, self.experiment
        used = {normalised(name) for name in (options.perturbation, options.samples, *self.covariates.names) if name}
        in_table = [name for name in table.columns if normalised(name) not in used] if table else []
        # Nobody asked for these columns, so one that cannot be read must not end the run.
        for first in range(0, len(in_table), _COLUMNS_AT_ONCE):
            assert table is not None
            names = in_table[first : first + _COLUMNS_AT_ONCE]
            try:
                yield from table.values(names).items()
            except _UNREADABLE:
                for name in names:
                    with contextlib.suppress(*_UNREADABLE):
                        yield name, table.labels(name)
        used |= set(map(normalised, in_table))
        if experiment.has_wells and "run" not in used and not experiment.has_column("run"):
            yield "run", pd.Series(experiment.batches)
        stored = experiment.runs[0].cell_columns
        for name in stored:
            # A modality's column may stand both with its prefix and without.
            if normalised(name) not in used and (":" not in name or name.partition(":")[2] not in stored):
                with contextlib.suppress(*_UNREADABLE):
                    yield name, pd.concat([pd.Series(run.cell_columns[name]()) for run in experiment.runs])


def _is_matrix(assignments: TableSource) -> bool:
    if isinstance(assignments, pd.DataFrame):
        return all(pd.api.types.is_numeric_dtype(kind) for kind in assignments.dtypes) and bool(
            assignments.isin([0, 1]).all(axis=None)
        )
    return (
        hasattr(assignments, "tocsc")
        or hasattr(assignments, "var_names")
        or isinstance(assignments, np.ndarray | LabelledMatrix)
    )


def _require_consistent(options: ScreenOptions) -> None:
    given = [name for name in ("assignments", "perturbation") if getattr(options, name) is not None]
    if options.guides is None and not given:
        raise InputError("Give --guides (a table of grna_id and grna_target), --assignments or --perturbation.")
    if len(given) > 1:
        raise InputError("Give --assignments or --perturbation, not both.")
    if options.perturbation and (options.guide_counts or options.assign):
        raise InputError("--perturbation gives the calls, so --guide-counts and --assign do not apply.")
    if options.assignments is not None and (options.guide_counts or options.assign):
        warnings.warn("--assignments gives the calls, so --guide-counts and --assign are not used.", stacklevel=2)
    if options.cis is not None and (options.pairs is not None or options.guides is None):
        raise InputError("--cis needs --guides with the columns chr, start and end, and replaces --pairs.")
    if options.formula and options.covariates is not None:
        raise InputError("Give --covariates or --formula, not both.")
    if options.interactions and options.by == "guide":
        raise InputError("--interactions is for pairs of targets; leave out --by guide.")
    if options.combine_guides == "best" and (options.by == "guide" or options.power_at is not None):
        raise InputError("--combine-guides best does not go with --by guide or --power-at.")
    if options.power_at is not None:
        _require_power(options, options.power_at)


def _require_power(options: ScreenOptions, fold: float) -> None:
    if fold == 1:
        raise InputError("power_at is a fold change, and 1 is no change. For a fall of 20%, give 0.8.")
    if options.alternative == ("greater" if fold < 1 else "less"):
        raise InputError(f"A test with the alternative {options.alternative!r} cannot find a fold change of {fold:g}.")
    if options.transform != "none" or options.test not in ("spacrt", "dcrt") or options.tail == "normal":
        raise InputError("power_at is for the resampling test of raw counts; leave out --transform, --test and --tail.")
