"""`analyze_screen`: a screen from its counts to a study."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import CountsSource
from pyspacrt.io.results.files import write_table
from pyspacrt.options.checks import as_inputs, checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.report.page import versions
from pyspacrt.scan.execute import single_threaded_blas
from pyspacrt.scan.finish import tables_in_memory
from pyspacrt.scan.first_run import FOR_SCREENS
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.identity import input_name, recorded_settings
from pyspacrt.scan.job import Part, Resources
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import HeldCounts, Spool
from pyspacrt.screen.pair_tests.job import WARM_UP
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.asked import Questions
from pyspacrt.screen.questions.guide_effects import HIT_COLUMNS, guide_effects
from pyspacrt.screen.questions.guide_rates import guide_facts, guide_rates
from pyspacrt.screen.questions.guides import guides_table
from pyspacrt.screen.questions.targets import TargetTally, targets_table, with_effect_sizes
from pyspacrt.workflow.releases import screen_safeguards, with_screen_defaults
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.screen_study import ScreenStudy


@takes(ScreenOptions)
def analyze_screen(counts: CountsSource, **options: object) -> ScreenStudy:
    """Assign guides, filter cells, test pairs, and check calibration and power. See docs/screens.md.

    The keywords are the flags of `pyspacrt screen`. Wherever that takes a file, this also takes the same content
    in memory, which is never changed.

    Parameters
    ----------
    counts
        Raw UMI counts with cells in rows: a path, AnnData (also backed), MuData, a data frame, or a dense or sparse
        matrix. A list of them is several runs.
    OPTIONS

    Returns
    -------
    ScreenStudy
        The tables, with `report()` and `to_anndata()`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> cells = ps.simulate.perturb_seq(n_genes=20, n_targets=5, n_controls=500, rng=0)
    >>> study = ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", covariates=["batch"])
    >>> len(study.results)
    100
    """
    chosen = with_screen_defaults(checked_options(ScreenOptions, _with_covariate_table(options)))
    with running(chosen, FOR_SCREENS) as (resources, folder):
        notes: list[str] = []
        with keeping_warnings(notes):
            opened = OpenedScreen(as_inputs(counts), chosen, screen_safeguards(chosen.as_in))
        if folder is None:
            return _in_memory(opened, resources, notes)
        _into_folder(opened, resources, folder, notes)
        return cast(ScreenStudy, conclude(folder, chosen))


def _with_covariate_table(options: dict[str, Any]) -> dict[str, Any]:
    """Covariates that are given as values, not as names, are the cell table."""
    covariates = options.get("covariates")
    if not (hasattr(covariates, "iloc") or isinstance(covariates, np.ndarray) and covariates.dtype.kind in "biuf"):
        return options
    if options.get("cells") is not None:
        raise InputError("Give the table of covariates once: as cells, with covariates naming its columns.")
    return options | {"cells": pd.DataFrame(covariates), "covariates": None}


def _description(prepared: PreparedScreen, questions: Questions, notes: list[str]) -> dict[str, Any]:
    names = list(map(input_name, prepared.opened.named_inputs))
    summary = prepared.summary | {"warnings": notes, "checks_of_samples": questions.checks_of_samples}
    summary["effect_size_blocks"] = prepared.plan.count * prepared.settings.has_intervals
    return {"tables": questions.tables, "summary": summary, "input_names": names}


def _in_memory(opened: OpenedScreen, resources: Resources, notes: list[str]) -> ScreenStudy:
    """Prepare the screen and test its pairs. Then make the tables of guides and targets, which rest on the hits."""
    with _temporary_counts(opened, resources) as store:
        with keeping_warnings(notes), single_threaded_blas():
            prepared = PreparedScreen(opened, store, resources)
            questions = Questions(prepared, resources)
        with questions.job.helped(resources, WARM_UP) as helped:
            tallies: list[dict[str, np.ndarray]] = []
            tables = tables_in_memory(_frames(questions.job.parts(helped), tallies), questions.tables)
        tables |= {name: pd.concat(pieces, ignore_index=True) for name, pieces in prepared.side_tables().items()}
        tables["guide_effects"] = guide_effects(prepared, [tables["results"]], resources)
        with single_threaded_blas():
            rates = guide_rates(prepared, [tables["results"]])
    manifest = {"kind": "screen", "settings": recorded_settings(opened.options), "versions": versions()}
    run = RunInMemory(manifest | _description(prepared, questions, notes), tables)
    assert questions.target_facts is not None
    facts = with_effect_sizes(questions.target_facts, tallies) if tallies else questions.target_facts
    tally = TargetTally.of(run)
    tables["targets"] = targets_table(run, facts, tally)
    tables["guides"] = guides_table(guide_facts(prepared), rates, tally.strongest_hits, tables["targets"])
    return ScreenStudy(run)


def _frames(blocks: Iterator[list[Part]], tallies: list[dict[str, np.ndarray]]) -> Iterator[pd.DataFrame]:
    """The blocks' rows. Their tallies go into `tallies`."""
    for (part,) in blocks:
        if part.tally is not None:
            tallies.append(part.tally)
        yield part.frame


@contextlib.contextmanager
def _temporary_counts(opened: OpenedScreen, resources: Resources) -> Iterator[HeldCounts | Spool]:
    """Counts from files go through the disk, unless a cluster, which may not see it, has to be sent them."""
    if opened.experiment.is_in_memory or resources.client is not None:
        yield HeldCounts()
        return
    with tempfile.TemporaryDirectory(prefix="pyspacrt-") as scratch:
        yield Spool(Path(scratch) / "counts")


def _into_folder(opened: OpenedScreen, resources: Resources, folder: RunFolder, notes: list[str]) -> None:
    """As `_in_memory`, for one shard. It stages what the tables of guides and targets need, for `running.finish`."""
    folder.admit("screen", recorded_settings(opened.options), opened.inputs, opened.options.overwrite)
    folder.work.mkdir(parents=True, exist_ok=True)
    shard, shards = resources.shard
    spool = Spool(folder.work / f"counts-{shard}-of-{shards}")
    try:
        with keeping_warnings(notes), single_threaded_blas():
            prepared = PreparedScreen(opened, spool, resources)
            # The test of whole targets is one pass over the genes for all of them, so one shard does it for the others.
            questions = Questions(prepared, resources, with_target_facts=shard == 1)
        folder.begin(blocks=questions.job.count, **_description(prepared, questions, notes))
        facts = {} if questions.target_facts is None else {"target_facts": [questions.target_facts]}
        facts["guide_facts"] = [guide_facts(prepared)]
        for name, pieces in (prepared.side_tables() | facts).items():
            write_table(folder.staged(f"{name}.tsv"), pieces)
        with questions.job.helped(resources, WARM_UP, folder.path) as helped:
            questions.job.into_folder(folder, helped)

        def results() -> Iterator[pd.DataFrame]:
            """This shard's."""
            blocks = folder.blocks(["row", *HIT_COLUMNS], range(shard - 1, prepared.plan.count, shards))
            return (block[block["row"] < prepared.planned.tables[0]["rows"][1]] for block in blocks)

        write_table(folder.staged(f"guide_effects-{shard}.tsv"), [guide_effects(prepared, results(), resources)])
        with single_threaded_blas():
            write_table(folder.staged(f"guide_rates-{shard}.tsv"), [guide_rates(prepared, results())])
    finally:
        spool.path.unlink(missing_ok=True)
        if shards == 1:
            with contextlib.suppress(OSError):
                folder.work.rmdir()  # only if empty
