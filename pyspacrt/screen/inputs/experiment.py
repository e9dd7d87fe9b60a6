"""One or more runs' files as a single experiment: labels first, then one streaming pass over the counts."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Names
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.labels import gem_wells
from pyspacrt.io.counts.matrix import Run, Selection, StoredMatrix
from pyspacrt.io.tables.table import Table, find_column, require_unique
from pyspacrt.kernels.pairs.tally import tally_cells
from pyspacrt.scan.identity import is_path
from pyspacrt.screen.inputs.counts_check import checked_pieces
from pyspacrt.screen.inputs.features import aligned, guide_columns, name_genes, response_columns
from pyspacrt.screen.inputs.gene_counts import HeldCounts, Spool
from pyspacrt.screen.inputs.guide_entries import GuideEntries
from pyspacrt.screen.inputs.panel_depth import DepthFeatures, given_depth_features, panel_depth_features
from pyspacrt.screen.preparation.large_genes import GeneShares

_PLAIN_FOLDERS = {"outs", "filtered_feature_bc_matrix", "raw_feature_bc_matrix", "sample_filtered_feature_bc_matrix"}

_ENDING = re.compile(r"\.(h5ad|h5mu|h5|zarr)$|[._-]?matrix(?=.*\.mtx)|\.mtx(\.gz)?$")


class Experiment:
    """`counts` and `guide_counts` hold a path or data in memory for each run. `choose_features` must come next."""

    def __init__(
        self, counts: Sequence[Any], guide_counts: Sequence[Any], selection: Selection, gene_names: Names
    ) -> None:
        if not counts or (guide_counts and len(guide_counts) != len(counts)):
            raise InputError("Give the counts, and any --guide-counts once for each run, in the same order.")
        self.notes: list[str] = []
        self.depth_features: DepthFeatures | None = None
        self._wants_proteins = selection.wants_proteins
        self.runs: list[Run] = [open_run(source, selection, "counts") for source in counts]
        self.is_in_memory = not any(run.files or run.matrices[0].is_backed for run in self.runs)
        self._held: list[Any] = [matrix for run in self.runs if not run.files for matrix in run.matrices]
        """The inputs that are no files. They count in the run's identity by their content."""
        for run, source in zip(self.runs, guide_counts, strict=False):
            self._add_guide_counts(run, source)
        self.run_names = _run_names(counts)

        # A run's first matrix has its genes, and its last the guides.
        of_genes = [run.matrices[0] for run in self.runs]
        if gene_names is not None:
            for matrix in of_genes:
                name_genes(matrix, gene_names)
        for run in self.runs:
            for matrix in run.matrices:
                require_unique(matrix.barcodes, "barcodes", matrix.source)
        self.has_cell_names = all(matrix.has_cell_names for matrix in of_genes)
        self.has_gene_names = of_genes[0].has_feature_names

        barcodes_by_run = [matrix.barcodes for matrix in of_genes]
        self.run_of_cell = np.repeat(np.arange(len(self.runs)), list(map(len, barcodes_by_run)))
        self.barcodes_within_runs = pd.Index(np.concatenate(barcodes_by_run), dtype=object)
        self.barcodes = self.barcodes_within_runs
        """Barcodes recur from run to run, so with several each has its run's name before it."""
        if len(self.runs) > 1:
            prefixes = self.run_names[self.run_of_cell] + "_"
            self.barcodes = pd.Index(prefixes + self.barcodes_within_runs.to_numpy(), dtype=object)
        self.batches = pd.Categorical.from_codes(self.run_of_cell, self.run_names)
        """Each cell's run, or its GEM well: what the covariate `run` holds."""

    def _add_guide_counts(self, run: Run, source: Any) -> None:
        """These take the place of any guide counts that came with the genes."""
        guides = open_run(source, Selection(), "guide_counts")
        matrix = guides.matrices[-1]
        run.matrices[1:] = [matrix]
        run.files = run.files + guides.files
        if not guides.files:
            self._held.append(matrix)

    def divide_into_wells(self) -> None:
        """A matrix that was merged from several GEM wells is several runs, for the model."""
        labels = []
        for name, run in zip(self.run_names, self.runs, strict=True):
            barcodes = run.matrices[0].barcodes
            wells = gem_wells(barcodes)
            prefix = f"{name}_" * (len(self.runs) > 1)
            labels.append(np.full(len(barcodes), name, object) if wells is None else prefix + np.asarray(wells, object))
        codes, names = pd.factorize(np.concatenate(labels))
        if len(names) > len(self.runs):
            self.batches = pd.Categorical.from_codes(codes, names)
            self.notes.append(
                f"Runs: the barcodes' prefixes or suffixes name {len(names)} GEM wells ({_checks.some(names, 4)}). "
                "Each counts as a run."
            )

    @property
    def has_wells(self) -> bool:
        return len(self.batches.categories) > len(self.runs)

    @property
    def guide_features(self) -> np.ndarray:
        return self.runs[0].matrices[-1].ids

    def choose_features(self, wanted: np.ndarray, others: np.ndarray) -> None:
        """Counts are read for the `wanted` guides. Where features have no types, `others` are no genes."""
        first = [run.matrices[0] for run in self.runs]
        self._guide_columns = [self._guides_in(run, wanted) for run in self.runs]
        self._n_guides = wanted.size
        self._gene_columns = aligned(
            first, [response_columns(matrix, others, self._wants_proteins) for matrix in first]
        )
        self.gene_ids = first[0].ids[self._gene_columns[0]]
        self.gene_names = first[0].names[self._gene_columns[0]]

    def choose_depth(self, depth_counts: Sequence[Any]) -> None:
        """From `depth_counts` if there are any, or else from what a small panel comes with."""
        if depth_counts and len(depth_counts) != len(self.runs):
            raise InputError("Give --depth-counts once for each run, in the same order as the counts.")
        given = [open_run(source, Selection(needs_guides=False), "depth_counts") for source in depth_counts]
        if given:
            self.depth_features = given_depth_features([run.matrices[0] for run in given], self.gene_names)
        else:
            self.depth_features = panel_depth_features(self.runs, self._gene_columns)
        if self.depth_features:
            self.notes.append(f"Depth: taken from {self.depth_features.origin}. Set it with --depth-counts.")
            for run, source, matrix in zip(self.runs, given or self.runs, self.depth_features.matrices, strict=True):
                run.files = list(dict.fromkeys(run.files + source.files))
                self._held += [matrix] * (not source.files)

    def _guides_in(self, run: Run, guides: np.ndarray) -> np.ndarray:
        matrix = run.matrices[-1]
        is_apart = len(run.matrices) > 1
        if is_apart and not matrix.has_feature_names and not np.isin(guides, matrix.ids).all():
            if matrix.ids.size != guides.size:
                raise InputError(
                    f"{matrix.source} has {matrix.ids.size} unnamed columns for the {guides.size} guides in the "
                    "guide table; name them."
                )
            self.notes.append(
                f"The columns of {matrix.source} have no names, and were taken in the guide table's order."
            )
            return np.arange(guides.size)
        return guide_columns(matrix, guides, is_apart)

    @property
    def inputs(self) -> list[Any]:
        """The files, and what is held in memory: matrices, and the annotations that have been asked for."""
        return [*(file for run in self.runs for file in run.files), *self._held]

    def has_column(self, name: str) -> bool:
        return all(find_column(list(run.cell_columns), name, run.matrices[0].source) for run in self.runs)

    def column(self, name: str, others: Sequence[str] = (), role: str = "column") -> Any:
        """An annotation of the cells. `others` are further names for the error message to offer."""
        if not self.has_column(name):
            known = _checks.some([*self.runs[0].cell_columns, *others], 30) or "none"
            raise InputError(f"There is no {role} {name!r}. Those available are {known}.")
        readers = (run.cell_columns[find_column(list(run.cell_columns), name, "") or name] for run in self.runs)
        column = pd.concat([pd.Series(read()) for read in readers], ignore_index=True)
        self._held += [column] * bool(self._held)
        return column.array

    def cells_by_position(self, index: pd.Index, where: object) -> np.ndarray:
        """For rows without names. A shuffled or filtered index shows that their order is not the counts'."""
        is_renumbered = index.dtype.kind in "iu" and not index.is_monotonic_increasing
        if len(index) != len(self.barcodes) or is_renumbered:
            raise InputError(
                f"{where} has {len(index):,} rows{', out of order,' * is_renumbered} for {len(self.barcodes):,} cells, "
                "and no barcodes to match them by. Label the rows of both it and the counts."
            )
        return np.arange(len(index))

    def cells_in(self, table: Table, barcodes: pd.Series) -> np.ndarray:
        """Positions of a table's barcodes, -1 where unknown. Several runs need the run named, or unique barcodes."""
        found = self.barcodes.get_indexer(barcodes)
        run = table.find("run")
        if len(self.runs) > 1 and found.max() < 0 and run:
            found = self.barcodes.get_indexer(table.read([run])[run] + "_" + barcodes)
        if len(self.runs) > 1 and found.max() < 0 and self.barcodes_within_runs.is_unique:
            found = self.barcodes_within_runs.get_indexer(barcodes)
        if found.max() < 0:
            runs_advice = (
                f" With several runs, write them so, or add a column 'run' with {_checks.some(self.run_names)}."
                * (len(self.runs) > 1)
            )
            raise InputError(
                f"No barcode in {table.path} matches the counts: it has {_checks.some(barcodes, 2)}, "
                f"and they have {_checks.some(self.barcodes, 2)}.{runs_advice}"
            )
        return found

    def read(
        self, spool: Spool | HeldCounts, max_entries: int, most_guide_entries: float
    ) -> tuple[pd.DataFrame, GuideEntries, GeneShares]:
        """Spool the genes. Returns each cell's depth statistics, the guide counts, and the genes' shares."""
        n = len(self.barcodes)
        totals = np.zeros((n, 5))
        guides = GuideEntries((n, self._n_guides), most_guide_entries)
        guide_umis, guides_seen = np.zeros((2, n))
        gene_totals = np.zeros(self.gene_ids.size)
        mitochondrial = _is_mitochondrial(self.gene_names)
        later_columns = self.depth_features.names.size if self.depth_features else 0

        def add_genes(genes: Any, first_cell: int) -> None:
            """`genes` is a run's cells x genes, by column. The depth features' columns come later, and are empty."""
            rows = genes.indices.astype(np.int32, copy=False) + np.int32(first_cell)
            tally_cells(genes.indptr.astype(np.int64), rows, genes.data, mitochondrial, totals, gene_totals)
            spool.append(np.pad(genes.indptr, (0, later_columns), "edge"), rows, genes.data)

        def add_guides(entries: Any, cells: np.ndarray, first_cell: int) -> None:
            """`cells` has each row's cell within its run, or -1 for a barcode that the genes lack."""
            is_known = (cells[entries.row] >= 0) & (entries.data != 0)
            places = cells[entries.row[is_known]] + first_cell
            values = entries.data[is_known]
            guides.add(places, entries.col[is_known], values)
            guide_umis[:] += np.bincount(places, values, n)
            guides_seen[:] += np.bincount(places, minlength=n)

        # One matrix may hold both genes and guides, and is then read once.
        for k, run in enumerate(self.runs):
            first_cell = int(np.searchsorted(self.run_of_cell, k))
            for matrix in run.matrices if self._n_guides else run.matrices[:1]:
                cells = _shared_cells(run.matrices[0], matrix, "guide")
                for piece in checked_pieces(matrix, max_entries):
                    if matrix is run.matrices[0]:
                        add_genes(_columns_of(piece, self._gene_columns[k]), first_cell)
                    if matrix is run.matrices[-1] and self._n_guides:
                        add_guides(piece[:, self._guide_columns[k]].tocoo(), cells, first_cell)

        umis, *_, top_count, top_gene = totals.T
        shares = GeneShares(gene_totals / max(umis.sum(), 1), top_gene.astype(int), top_count / np.maximum(umis, 1))
        depth = _depth_columns(totals)
        if self._n_guides:
            depth |= {"grna_n_umis": guide_umis, "grna_n_nonzero": guides_seen}
        return pd.DataFrame(depth), guides, shares

    def read_depth_features(self, spool: Spool | HeldCounts, max_entries: int) -> dict[str, np.ndarray]:
        """Spool them in the columns after the genes'. Returns each cell's depth statistics in them."""
        assert self.depth_features is not None
        features = self.depth_features
        totals = np.zeros((len(self.barcodes), 5))
        mitochondrial = _is_mitochondrial(features.names)
        for k, (matrix, columns) in enumerate(zip(features.matrices, features.columns, strict=True)):
            cells = _shared_cells(self.runs[k].matrices[0], matrix, "depth")
            known = np.flatnonzero(cells >= 0)
            places = (cells[known] + np.searchsorted(self.run_of_cell, k)).astype(np.int32)
            for piece in checked_pieces(matrix, max_entries):
                counts = sparse.csc_array(_columns_of(piece, columns)[known])
                ends, rows = counts.indptr.astype(np.int64), places[counts.indices]
                tally_cells(ends, rows, counts.data, mitochondrial, totals, np.zeros(columns.size))
                spool.append(np.pad(ends, (self.gene_ids.size, 0)), rows, counts.data)
        return _depth_columns(totals)


def _is_mitochondrial(names: np.ndarray) -> np.ndarray:
    return np.array([name.casefold().startswith("mt-") for name in names])


def _depth_columns(totals: np.ndarray) -> dict[str, np.ndarray]:
    umis, detected, mitochondrial_umis = totals.T[:3]
    return {
        "response_n_umis": umis,
        "response_n_nonzero": detected,
        "response_p_mito": mitochondrial_umis / np.maximum(umis, 1),
    }


def _columns_of(piece: sparse.csc_array, columns: np.ndarray) -> sparse.csc_array:
    """Without a copy when all are wanted."""
    return piece if np.array_equal(columns, np.arange(piece.shape[1])) else piece[:, columns]


def _shared_cells(genes: StoredMatrix, other: StoredMatrix, role: str) -> np.ndarray:
    """Each of the other matrix's cells' place among those of the genes, or -1. Its `role` is guide or depth."""
    if not (genes.has_cell_names and other.has_cell_names):
        if len(genes.barcodes) != len(other.barcodes):
            sizes = f"{other.source} has {len(other.barcodes):,} rows and {genes.source} has {len(genes.barcodes):,}"
            raise InputError(f"{sizes}. Put cells in rows, and label them if the two differ.")
        return np.arange(len(genes.barcodes))
    cells = genes.barcodes.get_indexer(other.barcodes)
    if cells.max(initial=-1) < 0:
        raise InputError(f"{other.source} shares no barcode with {genes.source}; they must come from one run.")
    if absent := len(genes.barcodes) - int(np.sum(cells >= 0)):
        warnings.warn(
            f"{absent:,} of {len(genes.barcodes):,} cells are absent from the {role} counts in {other.source}, "
            f"and count as having no {role}. Do the two come from one run?",
            stacklevel=2,
        )
    return cells


def _run_names(paths: Sequence[Any]) -> np.ndarray:
    """The shortest part of each path that tells the runs apart. Runs in memory are numbered."""
    if not all(map(is_path, paths)):
        return np.array([f"run{k + 1}" for k in range(len(paths))], dtype=object)
    parts = [
        [part for part in Path(os.path.abspath(path)).parts if part.split(".")[0] not in _PLAIN_FOLDERS]
        for path in paths
    ]
    for depth in range(1, max(map(len, parts)) + 1):
        names = [_ENDING.sub("", "-".join(path_parts[-depth:])) for path_parts in parts]
        if len(set(names)) == len(names):
            return np.array(names, dtype=object)
    raise InputError("Two runs have the same path, but for its ending. List each run once, under a name of its own.")
