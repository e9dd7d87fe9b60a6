"""What surrounds any scan: its resources and folder beforehand, and its tables and report afterwards."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pyspacrt._checks import InputError, optional_module
from pyspacrt.gwas.findings.lead_variants import GENOME_WIDE, lead_variants
from pyspacrt.gwas.findings.tally import Tally
from pyspacrt.io.results.files import joined, read_table, write_table
from pyspacrt.io.results.gwas_ssf import write_ssf
from pyspacrt.io.results.score_file import SCORES, write_score_file
from pyspacrt.loco.finish import write_predictions
from pyspacrt.options.scan import RunOptions
from pyspacrt.qtl.finish import write_qtl_tables
from pyspacrt.report.page import versions
from pyspacrt.scan.budget import parse_memory
from pyspacrt.scan.execute import single_threaded_blas, thread_count
from pyspacrt.scan.finish import write_tables
from pyspacrt.scan.first_run import FOR_VARIANTS, first_run_help
from pyspacrt.scan.folder import TESTS_LEFT_OUT, RunFolder, save_arrays
from pyspacrt.scan.job import Resources
from pyspacrt.scan.lock import folder_lock
from pyspacrt.scan.stored import RunInFolder
from pyspacrt.screen.questions.guides import guides_table
from pyspacrt.screen.questions.targets import TargetTally, targets_table, with_effect_sizes
from pyspacrt.sets.settings import SHARED_OPTIONS
from pyspacrt.workflow.reading import study_of
from pyspacrt.workflow.study import Study


@contextmanager
def running(
    options: RunOptions, compiled_ahead: Sequence[str] = FOR_VARIANTS
) -> Iterator[tuple[Resources, RunFolder | None]]:
    parse_memory(options.memory)
    if options.out is None and (options.shard or options.overwrite or options.format != "tsv"):
        raise InputError("shard, overwrite and format apply to an output folder; give one as out.")
    if options.scheduler and options.client is not None:
        raise InputError("Give a scheduler's address or a client, not both.")
    if options.format == "parquet":
        optional_module("pyarrow", "parquet", "--format parquet")
    with ExitStack() as held:
        folder, client = None, options.client
        if options.out is not None:
            held.enter_context(folder_lock(Path(options.out).expanduser(), options.shard))
            folder = RunFolder(options.out)
        if options.scheduler:
            client = optional_module("distributed", "dask", "--scheduler").Client(options.scheduler)
            held.callback(client.close)
        threads = thread_count(options.threads)
        held.enter_context(first_run_help(threads, options.progress, compiled_ahead))
        try:
            yield Resources(threads, options.memory, client, options.progress, options.shard or (1, 1)), folder
        except KeyboardInterrupt as stop:
            if folder:
                stop.add_note(f"The finished blocks are kept in {folder.path}. Make the same call again to resume.")
            raise


def merge(first: RunFolder, others: Sequence[RunFolder], with_report: bool) -> Study:
    """Gather the other folders' shards into the first, and finish it."""
    with folder_lock(first.path, None):
        folder = RunFolder(first.path)  # read again, now that nothing can change it
        if folder.manifest["complete"]:
            raise InputError(f"{folder.path} already holds finished results; there is nothing to merge.")
        for other in others:
            folder.gather(other)
        return finish(folder, with_report)


def conclude(folder: RunFolder, options: RunOptions) -> Study:
    """A shard leaves the finishing to `pyspacrt merge`."""
    return study_of(folder, options.shard) if options.shard else finish(folder, options.report)


def finish(folder: RunFolder, with_report: bool) -> Study:
    folder.manifest["versions"] = versions()
    writers = {
        "screen": _write_screen_tables,
        "gwas": _write_gwas_files,
        "loco": write_predictions,
        "qtl": write_qtl_tables,
        "sets": _write_set_files,
    }
    with single_threaded_blas():
        written = writers.get(folder.manifest["kind"], write_tables)(folder)
    study = study_of(folder, written=written + ["report.html"] * with_report)
    if with_report:
        study.report()
    folder.complete()
    return study


def _write_screen_tables(folder: RunFolder) -> list[str]:
    tally = TargetTally()
    written = write_tables(folder, tally.add)

    # The shards of earlier releases have left fewer of these.
    staged = folder.staged("target_facts.tsv")
    facts = joined(read_table(staged)) if staged.exists() else None
    if facts is not None and (n_blocks := folder.manifest["summary"].get("effect_size_blocks")):
        facts = with_effect_sizes(facts, folder.tallies(range(n_blocks)))
    targets = targets_table(RunInFolder(folder), facts, tally)
    write_table(folder.output("targets.tsv"), [targets])
    written.append("targets.tsv")

    if parts := folder.staged_by_shards("guide_rates"):
        rates = joined(frame for part in parts for frame in read_table(part))
        of_guides = joined(read_table(folder.staged("guide_facts.tsv")))
        write_table(folder.output("guides.tsv"), [guides_table(of_guides, rates, tally.strongest_hits, targets)])
        written.append("guides.tsv")
    return written


def _write_set_files(folder: RunFolder) -> list[str]:
    written = write_tables(folder)
    settings = folder.manifest["settings"]
    if not settings.get("save_scores"):
        return written
    shared = {name: settings[name] for name in (*SHARED_OPTIONS, "masks")}
    write_score_file(folder.output(SCORES), folder.tallies(), folder.work, settings=shared)
    return [*written, SCORES]


def _write_gwas_files(folder: RunFolder) -> list[str]:
    tables = write_tables(folder)
    if is_truncated := "max_p" in folder.manifest["summary"]:
        tally = Tally({})
        for arrays in folder.tallies():
            tally.add_stored(arrays)
        save_arrays(folder.output(TESTS_LEFT_OUT), tally.stored())
    strong = [k for k, block in enumerate(folder.blocks(["p_value"])) if block["p_value"].min() < GENOME_WIDE]
    write_table(folder.output("lead_variants.tsv"), [lead_variants(folder.blocks(numbers=strong or [0]))])
    genome_build = folder.manifest["settings"].get("ssf")
    return [
        *tables,
        "lead_variants.tsv",
        *[TESTS_LEFT_OUT] * is_truncated,
        *(write_ssf(folder.blocks(), genome_build, folder.output, folder.work) if genome_build else ()),
    ]


@contextmanager
def keeping_warnings(kept: list[str]) -> Iterator[None]:
    """Our warnings are shown as usual, and kept for the report too."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        kept += dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
        for text, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
            warnings.warn(text, category, stacklevel=4)
