"""`read_run`: a run's folder as a study."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.gwas.findings.lead_variants import lead_variants
from pyspacrt.report.gwas import GwasReport
from pyspacrt.report.loco import LocoReport
from pyspacrt.report.meta import MetaReport, ReplicatesReport
from pyspacrt.report.qtl import QtlReport
from pyspacrt.report.runs import Report
from pyspacrt.report.sets import SetsReport
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.stored import RunInFolder, StoredRun
from pyspacrt.workflow.screen_study import ScreenStudy
from pyspacrt.workflow.study import Study


class GwasStudy(Study):
    """A finished GWAS. docs/outputs.md describes the columns of `results`."""

    _TABLES = ("results", "lead_variants")

    @cached_property
    def lead_variants(self) -> pd.DataFrame:
        """The strongest variant of each locus that has p < 5e-8."""
        self._require_whole()
        return lead_variants(self._run.chunks("results"))

    def _new_report(self) -> GwasReport:
        return GwasReport(self._run)


class SetsStudy(Study):
    """Finished tests of variant sets. docs/outputs.md describes the columns of `results`."""

    def _new_report(self) -> SetsReport:
        return SetsReport(self._run)


class MetaStudy(Study):
    """A finished meta-analysis. docs/outputs.md describes the columns of `results`."""

    def _new_report(self) -> Report:
        reports: dict[str, Callable[[StoredRun], Report]] = {"screens": ReplicatesReport, "sets": SetsReport}
        return reports.get(self._run.manifest["summary"]["of"], MetaReport)(self._run)


class LocoStudy(Study):
    """Finished LOCO predictions. `results` has each trait's accuracy and file."""

    def _new_report(self) -> LocoReport:
        return LocoReport(self._run)


class QtlStudy(Study):
    """A finished cis-QTL study. `results` has a row for each gene and variant. docs/outputs.md has the columns."""

    _TABLES = ("genes", "signals", "results")

    @cached_property
    def genes(self) -> pd.DataFrame:
        """Each gene's lead variant, p-value and q-value, in each cell type."""
        return self._table("genes")

    @cached_property
    def signals(self) -> pd.DataFrame:
        """The independent signals of the significant genes, each given those of a lower rank."""
        return self._table("signals")

    @cached_property
    def differences(self) -> pd.DataFrame | None:
        """For each gene, whether a variant's effect differs between the cell types. None without cell types."""
        self._require_whole()
        return self._table("differences") if self._run.has("differences") else None

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """The negative controls: genes that were tested against the windows of distant ones."""
        return self._table("calibration")

    def _new_report(self) -> QtlReport:
        return QtlReport(self._run)


STUDIES: dict[str, type[Study]] = {
    "loco": LocoStudy,
    "screen": ScreenStudy,
    "gwas": GwasStudy,
    "sets": SetsStudy,
    "meta": MetaStudy,
    "qtl": QtlStudy,
}


def study_of(folder: RunFolder, shard: tuple[int, int] | None = None, written: Sequence[str] = ()) -> Study:
    return STUDIES[folder.manifest["kind"]](RunInFolder(folder), shard, written)


def read_run(folder: str | Path) -> Study:
    """Open a finished run, from this release or an earlier one.

    Parameters
    ----------
    folder
        The run's output folder.

    Returns
    -------
    Study
        The object that `analyze_screen` returns, or its counterpart for a GWAS.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> cells = ps.simulate.perturb_seq(n_genes=20, n_targets=5, n_controls=500, rng=0)
    >>> _ = ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", out="stored", report=False)
    >>> len(ps.read_run("stored").results)
    100
    """
    run = RunFolder(folder).require_run()
    if not run.manifest["complete"]:
        raise InputError(f"The run in {folder} is unfinished. Run its command again, or `pyspacrt merge` after shards.")
    return study_of(run)
