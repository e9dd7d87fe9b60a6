"""`meta_analyze`."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.meta.job import OpenedStudies
from pyspacrt.meta.sets.cohorts import ScoredCohorts
from pyspacrt.meta.sets.p_values import GenePValues
from pyspacrt.meta.sets.studies import opened_sets
from pyspacrt.meta.spool import ROWS_A_BLOCK
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.meta import MetaOptions
from pyspacrt.report.meta import unaligned_line
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.finish import tables_in_memory
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.identity import recorded_settings
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.screen.inputs.pair_types import families
from pyspacrt.workflow.gwas import results_with_notes
from pyspacrt.workflow.reading import MetaStudy
from pyspacrt.workflow.releases import meta_safeguards
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.study import Study

_BYTES_A_ROW, _BYTES_A_STUDY = 1000, 250
"""For each row of a block while it is combined: its own, and more for each study."""
_BYTES_A_SET_BLOCK = 100 << 20
"""One set's records and matrices, for up to some thousands of variants."""
_WARM_UP = "pyspacrt.workflow.warm_up:cohort_kernels"


@takes(MetaOptions)
def meta_analyze(studies: Sequence[str | Path | pd.DataFrame | Study], **options: object) -> pd.DataFrame:
    """Combine GWAS or set tests so that rare variants stay calibrated, or replicate screens. See docs/meta.md.

    Parameters
    ----------
    studies
        A list. Each is a run's folder, a study, a table of results or its path: ours, or in one of the layouts that
        docs/tables.md lists, such as GWAS-SSF, REGENIE, SAIGE, plink2 and METAL. Set tests need the folders of runs
        with `save_scores`, or their scores.npz; tables give only a combination of each gene's p-values.
    OPTIONS

    Returns
    -------
    pandas.DataFrame
        One row for each variant and trait, or each pair, with a test of heterogeneity. For sets, the rows of
        `run_set_tests`.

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
    if of_sets := opened_sets(studies, options):
        return _study_of_sets(of_sets, options)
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
            summary = {"notes": opened.notes, "warnings": warned, "of": opened.of}
            names = [study.name for study in opened.studies]
            in_memory = _run(job, _results_entry(opened, options), summary, names, resources, folder)
        return conclude(folder, options) if folder else MetaStudy(in_memory)


def _results_entry(opened: OpenedStudies, options: MetaOptions) -> dict[str, Any]:
    """What finishing needs to know of the table. Only screens' pairs get q-values."""
    entry: dict[str, Any] = {"name": "results"}
    if opened.of == "screens":
        entry["fdr"] = 0.1 if options.fdr is None else options.fdr
        if opened.safeguards.q_values_for_discoveries_only:
            entry |= families(sorted(opened.pair_types))
    return entry


def _study_of_sets(opened: ScoredCohorts | GenePValues, options: MetaOptions) -> Study:
    if options.as_in:
        raise InputError(f"Release {options.as_in} could not combine sets, so as_in does not apply.")
    with running(options) as (resources, folder):
        what = f"{len(opened.names)} studies of sets"
        threads, spare = allowance(resources.memory, opened.held_bytes, _BYTES_A_SET_BLOCK, resources.threads, what)
        if folder:
            folder.admit("meta", recorded_settings(options), opened.identity, options.overwrite)
        warned: list[str] = []
        with keeping_warnings(warned):
            job = replace(opened.job(threads), spare=spare)
        summary = {"notes": opened.notes, "warnings": warned, "of": opened.of}
        with job.helped(resources, _WARM_UP, folder.path if folder else None) as helped:
            in_memory = _run(job, {"name": "results"}, summary, opened.names, helped, folder)
        return conclude(folder, options) if folder else MetaStudy(in_memory)


def _run(
    job: Job,
    table: dict[str, Any],
    summary: dict[str, Any],
    names: list[str],
    resources: Resources,
    folder: RunFolder | None,
) -> RunInMemory:
    """Run the job into the folder, if there is one. The run that is returned then has no tables."""
    described = {"tables": [table], "summary": summary, "input_names": names}
    tables = {}
    if folder:
        folder.begin(blocks=job.count, **described)
        job.into_folder(folder, resources)
    else:
        tables = tables_in_memory(job.frames(resources), [table])
    return RunInMemory({"kind": "meta", "settings": {}, **described}, tables)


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
