"""A QTL study's tables, from all its blocks: the q-values, and the signals that pass the run's threshold."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pyspacrt.io.results.files import PLACE, joined, write_table
from pyspacrt.qtl.rows import PANELS
from pyspacrt.scan.fdr import QValues, with_q_values
from pyspacrt.scan.finish import require_all_blocks
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.outcomes import plain_text

TABLES = ("results", "genes", "signals", "differences", "calibration", "by_genotype")
_WHOLE_NUMBERS = ["rank", "n", "n_variants", "n_cell_types", "genotype", "tss", "base_pair_location", "tss_distance"]


def _with_whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """As a table is when it is read from its file."""
    whole = [name for name in _WHOLE_NUMBERS if name in frame and frame[name].notna().all()]
    return frame.astype(dict.fromkeys(whole, np.int64)).reset_index(drop=True)


def _genes_and_signals(steps: pd.DataFrame, fdr: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each cell type's genes are one family of tests, for Benjamini and Hochberg's procedure.

    As in GTEx's stepwise regression, a further signal must have a p-value with which a gene would be significant, and
    so must each step before it.
    """
    is_first = (steps["rank"] == 1).to_numpy()
    gene = np.cumsum(is_first) - 1
    p_values = steps["p_value"].to_numpy()
    cell_types = steps["cell_type"].to_numpy() if "cell_type" in steps else np.zeros(len(steps))
    q_values = np.full(len(steps), np.nan)
    passes = np.zeros(len(steps), bool)
    for cell_type in pd.unique(cell_types):
        own = cell_types == cell_type
        family = QValues(p_values[own & is_first])
        q_values[own] = family.of(p_values[own])
        passes[own] = np.where(is_first[own], q_values[own] <= fdr, p_values[own] <= family.threshold(fdr))
    is_signal = pd.Series(passes).groupby(gene).cummin().to_numpy(bool)

    genes = with_q_values(steps[is_first].drop(columns="rank"), q_values[is_first], fdr)
    n_signals = np.bincount(gene[is_signal], minlength=len(genes))
    genes.insert(genes.columns.get_loc("significant") + 1, "n_signals", n_signals)
    return genes, steps[is_signal].drop(columns=["n_variants", "effective_variants", "status"])


def small_tables(panels: Mapping[str, pd.DataFrame], fdr: float) -> dict[str, pd.DataFrame]:
    """All of TABLES but `results`, from each panel's rows."""
    genes, signals = _genes_and_signals(plain_text(panels["steps"]), fdr)
    differences = plain_text(panels["differences"])
    p_values = differences["p_value"].to_numpy()
    differences = with_q_values(differences, QValues(p_values.copy()).of(p_values), fdr)
    by_genotype = plain_text(panels["by_genotype"])
    tables = (genes, signals, differences, plain_text(panels["calibration"]), by_genotype)
    return dict(zip(TABLES[1:], map(_with_whole_numbers, tables), strict=True))


def _stored(folder: RunFolder, panel: str) -> Iterator[pd.DataFrame]:
    for block in range(folder.manifest["blocks"]):
        yield folder.read_block(folder.file_number(block, PANELS.index(panel))).drop(columns=PLACE)


def write_qtl_tables(folder: RunFolder) -> list[str]:
    """Returns the files' names. The pairs go from block to file, so they need not fit in memory."""
    require_all_blocks(folder)
    settings = folder.manifest["settings"]
    small = small_tables({panel: joined(_stored(folder, panel)) for panel in PANELS[1:]}, settings["fdr"])
    names = []
    for table in (entry["name"] for entry in folder.manifest["tables"]):
        names.append(f"{table}.{settings['format']}")
        write_table(folder.output(names[-1]), [small[table]] if table in small else _stored(folder, table))
    return names
