"""`run_gwas`."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import GenotypesSource, PeopleSource, Seed
from pyspacrt.gwas.findings.tally import Tally
from pyspacrt.gwas.inputs.checked_inputs import OpenedCohort, variant_settings
from pyspacrt.gwas.job import gwas_job
from pyspacrt.gwas.null_models.all_traits import Fitted, NullModels
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.gwas import GwasOptions
from pyspacrt.report import gwas_verdict
from pyspacrt.report.gwas import GwasReport, uneven_calls_warnings
from pyspacrt.scan.job import Job
from pyspacrt.scan.outcomes import seed_from
from pyspacrt.workflow.cohort_scan import cohort_study
from pyspacrt.workflow.releases import genetic_safeguards
from pyspacrt.workflow.study import Study


@takes(GwasOptions)
def run_gwas(
    genotypes: GenotypesSource,
    phenotypes: PeopleSource = None,
    covariates: PeopleSource = None,
    *,
    rng: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Test each variant against each trait. See docs/gwas.md and docs/methods.md.

    The keywords are the flags of `pyspacrt gwas`. A column may also be given as a series, and a list of IDs as a list.

    Parameters
    ----------
    genotypes
        A PLINK prefix; a .bed, .pgen, .bgen, .vcf or .bcf path; a list of those; or a samples-by-variants matrix
        (dense, sparse or a data frame) of values from 0 to 2, with NaN for missing.
    phenotypes
        A series or data frame indexed by sample ID, one column a trait; or a table's path, with `trait`.
    covariates
        A data frame indexed by sample ID, an array in the phenotypes' order, or the names of their columns.
    rng
        A seed or generator for Monte Carlo tails, in place of `seed`.
    OPTIONS

    Returns
    -------
    pandas.DataFrame
        One row for each variant and trait. `attrs["notes"]` says how many samples each trait used, and why the
        others were left out. With `max_p`, it also has each trait's number of tests and inflation factor.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> genotype, trait, covariates = ps.simulate.gwas(rng=0)
    >>> ps.run_gwas(genotype, trait, covariates)["status"].tolist()
    ['ok']
    """
    chosen = checked_options(GwasOptions, cohort_keywords(phenotypes, covariates, rng, options))
    return results_with_findings(gwas_study(genotypes, chosen))


def results_with_findings(study: Study) -> pd.DataFrame:
    """The table. What the command says in its summary, and a table cannot show, goes into its notes and warnings."""
    results = results_with_notes(study)
    if study._shard:
        return results
    summary = study._run.manifest["summary"]
    sizes = summary["cases_and_controls"]
    if "max_p" in summary:
        assert isinstance(report := study._report, GwasReport)
        results.attrs["notes"] = [*study.notes, *report.trait_lines()]
        texts = [*uneven_calls_warnings(report.tally), *gwas_verdict.grave(report.findings)]
    else:
        texts = gwas_verdict.grave(gwas_verdict.findings_in(results))
        if sizes and (results["n"].min() < max(map(sum, sizes.values()))):
            tally = Tally(sizes)
            tally.add_counts(tally.tests_of(results))
            texts += uneven_calls_warnings(tally)
    for text in texts:
        warnings.warn(text, stacklevel=3)
    return results


def cohort_keywords(
    phenotypes: PeopleSource, covariates: PeopleSource, rng: Seed, options: dict[str, Any]
) -> dict[str, Any]:
    """`people_keywords`, with the seed."""
    given = people_keywords(phenotypes, covariates, options)
    if rng is not None and "seed" in options:
        raise InputError("Give rng or seed, not both.")
    # A stored run keeps its seed, so that it can resume.
    if rng is not None or not ("seed" in options or options.get("out")):
        given["seed"] = seed_from(rng)
    return given


def people_keywords(phenotypes: PeopleSource, covariates: PeopleSource, options: dict[str, Any]) -> dict[str, Any]:
    """Python's ways to give these arguments, as the options that the command has."""
    listed = covariates if isinstance(covariates, list | tuple) else [covariates]
    are_names = all(isinstance(name, str) for name in listed)
    if not are_names and covariates is not None and options.get("covariate_file") is not None:
        raise InputError("Give the table of covariates once: as covariates, or as covariate_file.")
    given = options | {"phenotypes": phenotypes}
    given |= {} if covariates is None else {"covariates" if are_names else "covariate_file": covariates}
    for name in ("variants", "exclude"):
        if isinstance(ids := options.get(name), str) and not Path(ids).expanduser().is_file():
            given[name] = [ids]
        elif not (ids is None or isinstance(ids, str | Path)):
            given[name] = sorted(map(str, ids))
    return given


def results_with_notes(study: Study) -> pd.DataFrame:
    """A shard has no table of its own."""
    frame = pd.DataFrame() if study._shard else study.results
    frame.attrs["notes"] = study.notes
    return frame


def gwas_study(genotypes: GenotypesSource, options: GwasOptions) -> Study:
    if options.ssf and options.out is None:
        raise InputError("ssf writes files, so it needs an output folder; give one as out.")
    settings = variant_settings(options, genetic_safeguards(options.as_in))

    def job(opened: OpenedCohort, nulls: NullModels, panels: list[list[Fitted]], threads: int) -> Job:
        return gwas_job(opened.source, nulls, panels, settings, threads)

    return cohort_study("gwas", genotypes, partial(OpenedCohort, genotypes, options, settings.safeguards), options, job)
