"""`meta_analyze`."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.meta.job import OpenedStudies
from pyspacrt.meta.spool import ROWS_A_BLOCK
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.meta import MetaOptions
from pyspacrt.report.meta import unaligned_line
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.finish import tables_in_memory
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.identity import recorded_settings
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.screen.inputs.pair_types import families
from pyspacrt.workflow.gwas import results_with_notes
from pyspacrt.workflow.reading import MetaStudy
from pyspacrt.workflow.releases import meta_safeguards
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.study import Study

_BYTES_A_ROW, _BYTES_A_STUDY = 1000, 250
"""For each row of a block while it is combined: its own, and more for each study."""


@takes(MetaOptions)
def meta_analyze(studies: Sequence[str | Path | pd.DataFrame | Study], **options: object) -> pd.DataFrame:
    """Combine GWAS so that rare variants stay calibrated, or combine replicate screens. See docs/meta.md.

    Parameters
    ----------
    studies
        A list. Each is a run's folder, a study, a table of results or its path: ours, or in one of the layouts that
        docs/tables.md lists, such as GWAS-SSF, REGENIE, SAIGE, plink2 and METAL.
    OPTIONS

    Returns
    -------
    pandas.DataFrame
        One row for each variant and trait, or each pair, with a test of heterogeneity.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> runs = [ps.run_gwas(*ps.simulate.gwas(rng=seed)) for seed in (0, 1)]
    >>> ps.meta_analyze(runs)["n_studies"].tolist()
    [2]
    """
    if not isinstance(studies, list | tuple):
        raise InputError(f"studies must be a list; got {type(studies).__name__}.")
    return results_with_alignment(meta_study(studies, checked_options(MetaOptions, options)))


def results_with_alignment(study: Study) -> pd.DataFrame:
    """The table, with a warning if some rows could not be matched between the studies."""
    frame = results_with_notes(study)
    if "alignment" in frame and (line := unaligned_line(frame["alignment"].value_counts())):
        warnings.warn(line, stacklevel=3)
    return frame


def meta_study(studies: Sequence[Any], options: MetaOptions) -> Study:
    opened = OpenedStudies(studies, options, meta_safeguards(options.as_in))
    with running(options) as (resources, folder):
        per_thread = ROWS_A_BLOCK * (_BYTES_A_ROW + _BYTES_A_STUDY * len(studies))
        threads = allowance(resources.memory, 0, per_thread, resources.threads, f"{len(studies)} studies").threads
        if folder:
            inputs = [part for study in opened.studies for part in study.source.identity]
            folder.admit("meta", recorded_settings(options), inputs, options.overwrite)
        with _scratch(folder, resources.shard) as scratch:
            warned: list[str] = []
            with keeping_warnings(warned):
                job = opened.job(scratch, threads)
            level: dict[str, Any] = {}
            if opened.of == "screens":
                level = {"fdr": 0.1 if options.fdr is None else options.fdr}
                level |= families(sorted(opened.pair_types)) if opened.safeguards.q_values_for_discoveries_only else {}
            described: dict[str, Any] = {
                "tables": [{"name": "results", **level}],
                "summary": {"notes": opened.notes, "warnings": warned, "of": opened.of},
                "input_names": [study.name for study in opened.studies],
            }
            if folder is None:
                tables = tables_in_memory(job.frames(resources), described["tables"])
                return MetaStudy(RunInMemory({"kind": "meta", "settings": {}, **described}, tables))
            folder.begin(blocks=job.count, **described)
            job.into_folder(folder, resources)
        return conclude(folder, options)


@contextmanager
def _scratch(folder: RunFolder | None, shard: tuple[int, int]) -> Iterator[Path]:
    """In the output folder it has a fixed name, so that a run which was killed leaves nothing once it resumes."""
    path = folder.work / f"studies-{shard[0]}-of-{shard[1]}" if folder else Path(tempfile.mkdtemp(prefix="pyspacrt-"))
    if folder:
        shutil.rmtree(path, ignore_errors=True)
        path.mkdir(parents=True)
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)
