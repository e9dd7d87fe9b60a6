"""`run_qtl`."""

from dataclasses import replace
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt._types import ExpressionSource, GenotypesSource, PeopleSource
from pyspacrt.io.results.files import joined
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.qtl import QtlOptions
from pyspacrt.qtl.finish import TABLES, small_tables
from pyspacrt.qtl.inputs.study_inputs import QtlInputs
from pyspacrt.qtl.job import qtl_job
from pyspacrt.qtl.memory import qtl_allowance
from pyspacrt.qtl.plan import BYTES_A_VARIANT, gene_blocks
from pyspacrt.qtl.rows import PANELS
from pyspacrt.qtl.settings import QtlSettings
from pyspacrt.report.page import versions
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.stored import RunInMemory
from pyspacrt.workflow.gwas import people_keywords
from pyspacrt.workflow.reading import QtlStudy
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.study import Study

_WARM_UP = "pyspacrt.workflow.warm_up:qtl_kernels"


@takes(QtlOptions)
def run_qtl(
    genotypes: GenotypesSource, expression: ExpressionSource, covariates: PeopleSource = None, **options: Any
) -> QtlStudy:
    """Map cis-QTLs: test each gene against the variants near its start. See docs/qtl.md.

    The keywords are the flags of `pyspacrt qtl`.

    Parameters
    ----------
    genotypes
        A PLINK prefix; a .bed, .pgen, .bgen, .vcf or .bcf path; or a list of those, as one for each chromosome.
    expression
        The phenotype BED of tensorQTL or jaxQTL, as a path or a data frame; or a mapping from each cell type to one.
        With `genes`, a table of genes by donors will do, or cells: AnnData, its file, or a Cell Ranger folder.
    covariates
        A table or its path, with the donors in its rows or in its columns; or the names of the cells' columns.
    OPTIONS

    Returns
    -------
    QtlStudy
        `genes` has each gene's lead variant, p-value and q-value, and `results` every pair. `signals` has the
        independent signals, and `differences` compares the cell types.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.qtl_study("study", n_donors=100, n_genes=60, rng=0)
    >>> qtl = ps.run_qtl("study/donors", "study/expression.bed", "study/covariates.tsv", cis_distance=50_000)
    >>> len(qtl.genes)
    60
    """
    given = people_keywords(None, covariates, options) | {"expression": expression}
    del given["phenotypes"]
    study = qtl_study(genotypes, checked_options(QtlOptions, given))
    assert isinstance(study, QtlStudy)
    return study


def qtl_study(genotypes: GenotypesSource, options: QtlOptions) -> Study:
    if options.max_p == 0:
        raise InputError("max_p must be over 0; leave it out to keep every pair.")
    with running(options) as (resources, folder):
        job, manifest = _prepare(genotypes, options, resources, folder)
        with job.helped(resources, _WARM_UP, folder.path if folder else None) as helped:
            if folder is None:
                return _in_memory(job, helped, manifest)
            job.into_folder(folder, helped)
        del job
        return conclude(folder, options)


def _prepare(
    genotypes: GenotypesSource, options: QtlOptions, resources: Resources, folder: RunFolder | None
) -> tuple[Job, dict[str, Any]]:
    """Read and check the inputs, and begin the folder. Returns the job, and the manifest of a run in memory."""
    warned: list[str] = []
    with keeping_warnings(warned):
        inputs = QtlInputs(genotypes, options, resources.threads)
        settings, contents = inputs.identity()
        if folder:
            outputs = [f"{table}.{options.format}" for table in TABLES]
            folder.admit("qtl", settings, contents, options.overwrite, outputs)
        cell_types = inputs.cell_types()
        n_samples = len(inputs.source.samples)
        blocks = gene_blocks(inputs.genes, inputs.listed, options.cis_distance, n_samples, len(cell_types))

    held = inputs.held_bytes + BYTES_A_VARIANT * sum(variants.size for variants in inputs.listed.values())
    kept_share = 0.0 if folder else options.max_p or 1.0
    threads, spare = qtl_allowance(blocks, cell_types, n_samples, held, kept_share, resources)
    job = qtl_job(inputs.source, inputs.genes, cell_types, blocks, QtlSettings.of(options), threads)

    notes = inputs.notes + [f"The results keep only the pairs with p < {options.max_p}."] * bool(options.max_p)
    described = {
        "tables": [{"name": name} for name in TABLES if name != "differences" or len(cell_types) > 1],
        "summary": {"notes": notes, "warnings": list(dict.fromkeys(warned))},
        "input_names": inputs.input_names,
    }
    if folder:
        folder.begin(blocks=job.count, panels=len(PANELS), **described)
    return replace(job, spare=spare), {"kind": "qtl", "settings": settings, **described}


def _in_memory(job: Job, resources: Resources, manifest: dict[str, Any]) -> QtlStudy:
    by_panel = zip(PANELS, zip(*job.parts(resources), strict=True), strict=True)
    panels = {name: joined(part.frame for part in parts) for name, parts in by_panel}
    tables = {"results": panels["results"], **small_tables(panels, manifest["settings"]["fdr"])}
    listed = {entry["name"]: tables[entry["name"]] for entry in manifest["tables"]}
    return QtlStudy(RunInMemory(manifest | {"versions": versions()}, listed))
