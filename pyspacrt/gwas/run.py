"""`run_gwas`."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt.gwas.job import Study, checked_settings
from pyspacrt.gwas.matrix import MatrixSource
from pyspacrt.io.genotypes import GenotypeSource, VariantFilter, open_genotypes, parse_regions
from pyspacrt.scan.execute import thread_count
from pyspacrt.scan.job import Resources
from pyspacrt.scan.outcomes import seed_from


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
) -> pd.DataFrame:
    """Test each variant against each trait. Returns one row for each; see docs/gwas.md and docs/methods.md.

    `result.attrs["notes"]` says how many samples each trait used, and why the others were left out.

    Parameters
    ----------
    genotypes : a PLINK prefix; a .bed, .pgen, .bgen, .vcf or .bcf path; or a samples-by-variants matrix
        (dense, sparse or a data frame) of values from 0 to 2, with NaN for missing.
    phenotypes : a series or data frame indexed by sample ID, one column a trait.
    covariates : a data frame indexed by sample ID, an array in the phenotypes' order, or names of their columns.
    method, family, dispersion : the null model. `family` is "binomial", "poisson", "negative_binomial" or "gaussian".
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
    min_mac, max_missing : variants with fewer minor alleles, or a larger missing share, are "filtered".
    coding : "additive", "dominant" or "recessive".
    normal_below : scores with a smaller |z| get the normal p-value, unless a checked tail could be small.
    noncarriers : "normal" takes fastSPA's shortcut.
    firth_below : binary traits get Firth's effect size below this p-value.
    effect_size : "fitted" is the coefficient on the model's own scale; "one_step" is S / V, as in 0.1.0.
    alternative, two_sided, tail, fallback, rtol, n_resamples, rng : as in `glm_rr`.
    refine_below, threads, memory, client, progress : as in `run_screen`.
    """
    settings = checked_settings(
        normal_below,
        noncarriers,
        coding,
        min_mac,
        max_missing,
        firth_below,
        effect_size,
        alternative=alternative,
        two_sided=two_sided,
        tail=tail,
        fallback=fallback,
        rtol=rtol,
        refine_below=refine_below,
        n_resamples=n_resamples,
        seed=seed_from(rng),
    )
    resources = Resources(thread_count(threads), memory, client, progress)
    listed = [variants] if isinstance(variants, str) else variants
    chosen = VariantFilter(parse_regions(region), None if listed is None else frozenset(map(str, listed)))
    source: GenotypeSource
    if isinstance(genotypes, str | Path):
        source = open_genotypes(genotypes, chosen, ref_last)
    else:
        source = MatrixSource(genotypes, sample_ids, variant_ids, chosen)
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
    study = Study(source, phenotypes, covariates, method, family, dispersion, options, resources)
    for note in study.notes():
        logging.getLogger("pyspacrt").info(note)
    frame = study.job(settings).in_memory(resources)
    frame.attrs["notes"] = study.notes()
    return frame
