"""`fit_loco`."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import GenotypesSource, PeopleSource
from pyspacrt.gwas.inputs.checked_inputs import OpenedCohort
from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.results.files import atomic
from pyspacrt.io.samples.regenie import PRED_LIST, left_out_with
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.table import require_unique
from pyspacrt.loco.finish import LABELS, loco_name
from pyspacrt.loco.job import loco_job
from pyspacrt.loco.memory import traits_and_threads
from pyspacrt.loco.responses import Folds, Response, fit_response
from pyspacrt.loco.segments import Segments
from pyspacrt.options.checks import as_inputs, checked_options
from pyspacrt.options.declare import declared, takes
from pyspacrt.options.gwas import CohortOptions
from pyspacrt.options.loco import LocoOptions
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.identity import is_path
from pyspacrt.scan.job import Resources
from pyspacrt.workflow.gwas import people_keywords, results_with_notes
from pyspacrt.workflow.running import conclude, keeping_warnings, running
from pyspacrt.workflow.study import Study

_FEW_VARIANTS = 10_000
"""Fewer tag little of a human genome, and measure relatedness poorly."""
_MANY_VARIANTS = 1_000_000
"""More are imputed or sequenced variants. They take longer, and their linkage spans many blocks."""


@takes(LocoOptions)
def fit_loco(
    genotypes: GenotypesSource, phenotypes: PeopleSource = None, covariates: PeopleSource = None, **options: object
) -> pd.DataFrame:
    """Fit leave-one-chromosome-out polygenic predictions, as REGENIE's step 1 does. See docs/loco.md.

    It needs `out`, and writes pred.list there. Give that to `run_gwas` or `run_set_tests` as `loco`, with the method
    "regenie", or to REGENIE as --pred.

    Parameters
    ----------
    genotypes
        An array's variants, from all chromosomes: a PLINK prefix; a .bed, .pgen, .bgen, .vcf or .bcf path; or a list.
    phenotypes, covariates
        As in `run_gwas`.
    OPTIONS

    Returns
    -------
    pandas.DataFrame
        One row for each trait, with its cross-validated accuracy and its file.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.simulate.biobank("cohort", 200, rng=0)
    >>> ps.fit_loco("cohort/array", "cohort/traits.tsv", trait="ldl", family="gaussian", out="step1")["file"].tolist()
    ['pred_1.loco']
    """
    chosen = checked_options(LocoOptions, people_keywords(phenotypes, covariates, options))
    return results_with_notes(loco_study(genotypes, chosen))


def loco_study(genotypes: GenotypesSource, options: LocoOptions) -> Study:
    if options.out is None:
        raise InputError("The predictions are written to files, so give a folder as out.")
    if not all(map(is_path, as_inputs(genotypes))):
        raise InputError("A matrix has no chromosomes to leave out. Give the genotypes as a file.")
    with running(options) as (resources, folder):
        assert folder is not None
        _predict(genotypes, options, resources, folder)
        return conclude(folder, options)


def _predict(genotypes: GenotypesSource, options: LocoOptions, resources: Resources, folder: RunFolder) -> None:
    """Fit the null models and run the job, for as many traits at a time as the memory allows."""
    warned: list[str] = []
    with keeping_warnings(warned):
        opened = OpenedCohort(genotypes, _cohort_options(options), GeneticSafeguards(), resources.threads)
        source = opened.source
        labels = _sample_labels(source)
        segments = Segments(source)
        _warn_of_unsuitable_variants(segments)
    settings, inputs = opened.identity()
    own = {"tables", *(entry.name for entry in declared(options))}
    with keeping_warnings(warned):
        nulls = opened.null_models()
    names = nulls.names
    outputs = [PRED_LIST, *map(loco_name, range(len(names)))]
    folder.admit("loco", {name: settings[name] for name in settings if name in own}, inputs, options.overwrite, outputs)

    size, threads = traits_and_threads(len(names), len(labels), nulls.width, segments.n_variants, resources)
    folds = None
    for first in range(0, len(names), size):
        with keeping_warnings(warned):
            fitted: list[Any] = nulls.fit(names[first : first + size], threads, fit_response)
        traits: list[Response | str] = [model for (model,) in fitted]
        folds = folds or Folds.of(nulls.shared_covariates(), source.samples)

        summary = _summary(nulls, warned, options)
        if first == 0:
            described = {"tables": [{"name": "results"}], "summary": summary, "input_names": opened.input_names}
            folder.begin(blocks=segments.count, panels=len(names), **described)
            with atomic(folder.staged(LABELS)) as stream:
                stream.write("\n".join(labels).encode())
        folder.extend_summary(summary)
        job = loco_job(segments, folds, len(labels), traits, threads)
        replace(job, panels=range(first, first + len(traits))).into_folder(folder, resources)


def _cohort_options(options: LocoOptions) -> CohortOptions:
    """Those of a GWAS whose traits are read, and whose null models are fitted, as step 1 needs them."""
    if options.time is None and (options.event is not None or options.start is not None):
        raise InputError("event and start are for a survival trait; give its time too.")
    given = {entry.name: getattr(options, entry.name) for entry in declared(options)}
    if options.time is not None and options.family != "binomial":
        raise InputError("With time, the traits mark events, so family does not apply; leave it out.")
    return CohortOptions(method="glm_rr" if options.time is None else "spacox", **given)


def _sample_labels(source: GenotypeSource) -> list[str]:
    """FID_IID, as REGENIE names a sample. PLINK's FID is 0 where none is given, and other files' IDs stand alone."""
    index = SampleIndex(source.samples, source.families)
    is_plink = source.files[0].suffix in (".bed", ".pgen")
    labels = index.ids if source.families is None and not is_plink else index.full
    require_unique(labels, "sample IDs", source.files[0])
    if with_spaces := [label for label in labels if len(label.split()) != 1]:
        raise InputError(
            f"A .loco file cannot hold sample IDs with spaces, such as {_checks.some(with_spaces, 3)}. Rename them."
        )
    return list(labels)


def _warn_of_unsuitable_variants(segments: Segments) -> None:
    count = segments.n_variants
    if len(set(map(left_out_with, segments.chromosomes))) == 1:
        warnings.warn(
            f"All the variants are on chromosome {segments.chromosomes[0]}, so nothing is left to predict from when "
            "that is tested. Give the whole genome.",
            stacklevel=2,
        )
    if count < _FEW_VARIANTS:
        warnings.warn(
            f"{count:,} variants are too few to capture a polygenic trait or relatedness well. Give a whole array, "
            "or some 100,000 common variants.",
            stacklevel=2,
        )
    if count > _MANY_VARIANTS:
        warnings.warn(
            f"{count:,} variants are more than step 1 needs, and will be slow. Give an array's, or prune them with "
            "plink2 --maf 0.01 --indep-pairwise 1000 100 0.9.",
            stacklevel=2,
        )


def _summary(nulls: NullModels, warned: list[str], options: LocoOptions) -> dict[str, Any]:
    return {
        "notes": nulls.notes(),
        "warnings": list(dict.fromkeys(warned)),
        "traits": nulls.names,
        "cases_and_controls": nulls.cases_and_controls(),
        "time_column": options.time if isinstance(options.time, str) else None,
    }
