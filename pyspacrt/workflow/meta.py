"""`meta_analyze`."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.meta.job import OpenedStudies
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.meta import MetaOptions
from pyspacrt.report.meta import unaligned_line
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.finish import tables_in_memory
from pyspacrt.scan.identity import recorded_settings
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.workflow.gwas import results_with_notes
from pyspacrt.workflow.reading import MetaStudy
from pyspacrt.workflow.running import conclude, running
from pyspacrt.workflow.study import Study

_BYTES_A_STUDY = 60 << 20
"""For one part of a sequenced genome, while it is combined."""


@takes(MetaOptions)
def meta_analyze(studies: Sequence[Any], **options: object) -> pd.DataFrame:
    """Combine GWAS so that rare variants stay calibrated, or combine replicate screens. See docs/meta.md.

    Parameters
    ----------
    studies
        A list. Each is a run's folder, a study, a table of results or its path, or a GWAS-SSF file.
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
    chosen = checked_options(MetaOptions, options)
    frame = results_with_notes(meta_study(studies, chosen), chosen.shard is not None)
    if "alignment" in frame and (line := unaligned_line(frame["alignment"].value_counts())):
        warnings.warn(line, stacklevel=2)
    return frame


def meta_study(studies: Sequence[Any], options: MetaOptions) -> Study:
    opened = OpenedStudies(studies, options)
    with running(options) as (resources, folder):
        what = f"{len(studies)} studies"
        threads = allowance(resources.memory, 0, _BYTES_A_STUDY * len(studies), resources.threads, what).threads
        if folder:
            inputs = [own for study in opened.studies for own in study.identity]
            folder.admit("meta", recorded_settings(options), inputs, options.overwrite)
        with tempfile.TemporaryDirectory(prefix="pyspacrt-") as scratch:
            job = opened.job(Path(scratch), threads)
            level = {"fdr": 0.1 if options.fdr is None else options.fdr} if opened.of == "screens" else {}
            described: dict[str, Any] = {
                "tables": [{"name": "results", **level}],
                "summary": {"notes": opened.notes, "of": opened.of},
                "input_names": [study.name for study in opened.studies],
            }
            if folder is None:
                tables = tables_in_memory(job.frames(resources), described["tables"])
                return MetaStudy(RunInMemory({"kind": "meta", "settings": {}, **described}, tables))
            folder.begin(blocks=job.count, **described)
            job.into_folder(folder, resources)
        return conclude(folder, options)
