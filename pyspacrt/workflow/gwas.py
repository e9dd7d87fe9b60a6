"""`run_gwas`."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.job import Study, checked_settings
from pyspacrt.gwas.matrix import MatrixSource
from pyspacrt.gwas.pipeline import model_files, scan_into_folder
from pyspacrt.gwas.restrictions import restrictions
from pyspacrt.io.genotype_formats import open_genotypes
from pyspacrt.io.genotypes import GenotypeSource, VariantFilter, parse_regions
from pyspacrt.options.checks import checked_options
from pyspacrt.options.gwas import GENOME_BUILDS
from pyspacrt.options.scan import RunOptions
from pyspacrt.scan.identity import input_name, is_path
from pyspacrt.scan.outcomes import seed_from
from pyspacrt.workflow.running import finish, running


def run_gwas(
    genotypes: Any,
    phenotypes: Any = None,
    covariates: Any = None,
    *,
    method: str = "glm_rr",
    family: str = "binomial",
    dispersion: str | float = "two_step",
    published: bool = False,
    inverse_normal: bool = False,
    offset: Any = None,
    time: Any = None,
    start: Any = None,
    event: Any = None,
    environment: Any = None,
    residuals: Any = None,
    ancestry: Sequence[str] | None = None,
    loco: str | Path | None = None,
    grm: Any = None,
    repair_grm: bool = False,
    null_model: str | Path | None = None,
    variance_ratio: str | Path | float | None = None,
    sample_ids: Sequence[Any] | None = None,
    variant_ids: Sequence[Any] | None = None,
    ref_last: bool = False,
    region: str | Sequence[str] | None = None,
    variants: Iterable[str] | None = None,
    exclude: Iterable[str] | None = None,
    keep: Any = None,
    remove: Any = None,
    condition: str | Sequence[str] | None = None,
    min_maf: float = 0,
    min_info: float = 0,
    min_mac: float = 0,
    max_missing: float = 1,
    coding: str = "additive",
    normal_below: float = 2.0,
    noncarriers: str = "exact",
    firth_below: float = 1e-4,
    effect_size: str = "fitted",
    alternative: str = "two-sided",
    two_sided: str = "outward",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    refine_below: float | None = None,
    n_resamples: int = 9999,
    rng: Any = None,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    progress: bool | None = None,
    out: str | Path | None = None,
    format: str = "tsv",
    overwrite: bool = False,
    report: bool = True,
    ssf: str | None = None,
) -> pd.DataFrame:
    """Test each variant against each trait. Returns one row for each; see docs/gwas.md and docs/methods.md.

    `result.attrs["notes"]` says how many samples each trait used, and why the others were left out.

    Parameters
    ----------
    genotypes : a PLINK prefix; a .bed, .pgen, .bgen, .vcf or .bcf path; a list of those; or a samples-by-variants
        matrix (dense, sparse or a data frame) of values from 0 to 2, with NaN for missing.
    phenotypes : a series or data frame indexed by sample ID, one column a trait.
    covariates : a data frame indexed by sample ID, an array in the phenotypes' order, or names of their columns.
    method, family, dispersion : the null model. `family` is "binomial", "poisson", "negative_binomial" or "gaussian";
        "auto" is binomial for a trait coded 0/1 or 1/2, and gaussian for the others.
    published : build each method's law as in the paper's Table S1, even where that is not calibrated.
    inverse_normal : replace a quantitative trait by the normal quantiles of its ranks.
    offset, time, start, event, environment : each a column name or a series. Without `event`, the traits are
        the event indicators.
    residuals : True if the traits are residuals of a model fitted elsewhere; or their column name or series.
    ancestry : for "spamix", the covariates that are principal components.
    loco : for "regenie", a .loco or _pred.list file.
    grm, repair_grm : a sparse GRM (a GCTA or SAIGE path, or a matrix), and whether to zero its negative eigenvalues.
    null_model, variance_ratio : SAIGE's step-1 files. The ratio may be a number, and replaces our own estimate.
    sample_ids, variant_ids : labels for a bare matrix.
    ref_last : whether a BGEN file has the reference allele last, as plink2 writes it by default.
    region, variants : test only these, as "2:1000-5000" and as IDs.
    exclude : the IDs of variants that are not to be tested.
    keep, remove : the only samples to use, and those to leave out: IDs, or a file as PLINK takes.
    condition : the IDs of variants whose genotypes become covariates.
    min_mac, min_maf, min_info, max_missing : variants with fewer or rarer minor alleles, a lower imputation
        r squared, or a larger missing share are "filtered".
    coding : "additive", "dominant" or "recessive".
    normal_below : scores with a smaller |z| get the normal p-value, unless a checked tail could be small.
    noncarriers : "normal" takes fastSPA's shortcut.
    firth_below : binary traits get Firth's effect size below this p-value.
    effect_size : "fitted" is the coefficient on the model's own scale; "one_step" is S / V, as in 0.1.0.
    alternative, two_sided, tail, fallback, rtol, n_resamples, rng : as in `glm_rr`.
    refine_below, threads, memory, client, progress : as in `run_screen`.
    out, format, overwrite, report : store the run in a folder, as the command does; `read_run` opens it.
    ssf : a genome build, as "GRCh38", for which to write GWAS-SSF files there.
    """
    settings = checked_settings(
        normal_below,
        noncarriers,
        coding,
        min_mac,
        max_missing,
        firth_below,
        effect_size,
        min_maf,
        min_info,
        alternative=alternative,
        two_sided=two_sided,
        tail=tail,
        fallback=fallback,
        rtol=rtol,
        refine_below=refine_below,
        n_resamples=n_resamples,
        seed=seed_from(rng),
    )
    if ssf is not None and _checks.choice("ssf", ssf, GENOME_BUILDS) and out is None:
        raise InputError("ssf writes files, so it needs an output folder; give one as out.")
    listed, leads = None if variants is None else frozenset(_ids(variants)), _ids(condition)
    chosen = VariantFilter(parse_regions(region), listed, frozenset(_ids(exclude)))
    is_list = isinstance(genotypes, list | tuple) and len(genotypes) > 0 and all(map(is_path, genotypes))
    paths = list(genotypes) if is_list else [genotypes] if is_path(genotypes) else []
    reopen: Callable[[VariantFilter], GenotypeSource] = partial(MatrixSource, genotypes, sample_ids, variant_ids)
    reopen = partial(open_genotypes, paths, ref_last=ref_last) if paths else reopen
    source = reopen(chosen)
    options = {
        "published": published,
        "inverse_normal": inverse_normal,
        "offset": offset,
        "time": time,
        "start": start,
        "event": event,
        "environment": environment,
        "residuals": residuals,
        "ancestry": None if ancestry is None else [ancestry] if isinstance(ancestry, str) else list(ancestry),
        "loco": loco,
        "grm": grm,
        "repair_grm": repair_grm,
        "null_model": null_model,
        "variance_ratio": variance_ratio,
    }
    stored = {"out": out, "format": format, "overwrite": overwrite, "report": report}
    run = checked_options(
        RunOptions, stored | {"threads": threads, "memory": memory, "client": client, "progress": progress}
    )
    with running(run) as (resources, folder):
        narrowed = restrictions(source, reopen, keep, remove, leads)
        study = Study(source, phenotypes, covariates, method, family, dispersion, options, resources, narrowed)
        for note in study.notes():
            logging.getLogger("pyspacrt").info(note)
        if folder is None:
            frame = study.job(settings).in_memory(resources)
        else:
            given = options | {"phenotypes": phenotypes, "covariates": covariates, "sample_ids": sample_ids}
            given |= {
                "variant_ids": variant_ids,
                "variants": listed and sorted(listed),
                "exclude": sorted(chosen.excluded),
            }
            given |= {"keep": narrowed.excluded, "genotypes": None if paths else genotypes}
            recorded, data = _settings_and_data(given)
            recorded |= {"method": method, "family": family, "dispersion": dispersion, "region": region}
            recorded |= {"condition": leads, "ref_last": ref_last, "format": format, "ssf": ssf}
            inputs = [*source.files, *model_files(options, study.traits), *data]
            folder.admit("gwas", recorded | asdict(settings) | asdict(settings.tail), inputs, overwrite)
            scan_into_folder(study, settings, list(map(input_name, paths or [genotypes])), resources, folder)
            frame = finish(folder, report).results
    frame.attrs["notes"] = study.notes()
    return frame


def _ids(given: str | Iterable[Any] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))


def _settings_and_data(given: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
    """Single values are recorded as they are. The rest count by their content."""
    plain = {name: value for name, value in given.items() if isinstance(value, str | Path | float | int | None)}
    data = {name: value for name, value in given.items() if name not in plain and _size(value)}
    return plain | {"tables": list(data)}, list(data.values())


def _size(value: Any) -> int:
    return value.shape[0] if hasattr(value, "shape") else len(value)
