from typing import Any

import click

from pyspacrt.cli import common

METHODS = (
    "glm_rr",
    "fastspa",
    "spage",
    "regenie",
    "spacox",
    "spare",
    "spamix",
    "trajgwas",
    "saige",
    "fastgwa_glmm",
    "saige_qtl",
    "gate",
    "polmm",
)
_VARIANT_OPTIONS = ("normal_below", "noncarriers", "coding", "min_mac", "max_missing", "firth_below", "effect_size")


@click.command("gwas")
@click.argument("genotypes")
@click.option("--pheno", metavar="FILE", help="A table with IID (and perhaps FID), traits and covariates.")
@common.names_option("--trait", help="The traits to test.")
@common.names_option("--covariates", help="[default: none, or all of --covariate-file]")
@click.option("--covariate-file", "--covar", metavar="FILE", help="A separate table of covariates.")
@common.names_option("--categorical", help="Numeric covariates that are labels.")
@click.option("--method", type=click.Choice(METHODS), default="glm_rr")
@click.option(
    "--family", type=click.Choice(["binomial", "poisson", "negative_binomial", "gaussian"]), default="binomial"
)
@common.dispersion_option
@click.option("--published", is_flag=True, help="Each method exactly as published, even where it is not calibrated.")
@click.option("--inverse-normal", is_flag=True, help="Test the normal quantiles of a quantitative trait's ranks.")
@click.option("--offset", metavar="COLUMN", help="Added to the linear predictor.")
@click.option("--time", metavar="COLUMN", help="The end of follow-up, or the time of a visit.")
@click.option("--start", metavar="COLUMN", help="The start of a start-stop row.")
@click.option("--event", metavar="COLUMN", help="The event indicator; the same as --trait.")
@click.option("--environment", metavar="COLUMN", help="The exposure, for spage.")
@click.option("--residuals", is_flag=True, help="The traits are residuals of a model fitted elsewhere.")
@common.names_option("--ancestry", help="The PCs, for spamix. [default: covariates named PC1, PC2, ...]")
@click.option("--loco", metavar="FILE", help="REGENIE's .loco or _pred.list file.")
@click.option("--grm", metavar="PATH", help="A sparse GRM: GCTA's prefix, or SAIGE's .mtx.")
@click.option("--repair-grm", is_flag=True, help="Zero the GRM's negative eigenvalues.")
@click.option("--null-model", metavar="FILE", help="SAIGE's .rda.")
@click.option(
    "--variance-ratio", metavar="FILE|NUMBER", callback=common.number_or_text, help="SAIGE's file, or a number."
)
@click.option("--ref-last", is_flag=True, help="The BGEN file has the reference allele last.")
@click.option("--region", multiple=True, help="Test only this, as 2 or 2:1000-5000.")
@click.option("--extract", metavar="FILE", help="Test only the variant IDs listed here.")
@click.option("--min-mac", default=0.0, help="Filter variants with fewer minor alleles.")
@click.option("--max-missing", default=1.0, help="Filter variants with a larger share of missing calls.")
@click.option("--coding", type=click.Choice(["additive", "dominant", "recessive"]), default="additive")
@click.option("--normal-below", default=2.0, help="Smaller |z| get the normal p-value.")
@click.option(
    "--noncarriers", type=click.Choice(["exact", "normal"]), default="exact", help="normal is fastSPA's shortcut."
)
@click.option("--firth-below", default=1e-4, help="Firth's effect size below this p-value.")
@common.tail_options
@common.scan_options
def command(**options: Any) -> None:
    """Test variants against traits.

    GENOTYPES is a PLINK prefix, or a .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file.
    """
    from pyspacrt.gwas.job import checked_settings
    from pyspacrt.gwas.pipeline import GwasChoices, run_into_folder

    settings = checked_settings(
        **common.take(options, *_VARIANT_OPTIONS, *common.SCAN_TAIL_OPTIONS), two_sided="outward"
    )
    with common.scan(options) as destination:
        choices = GwasChoices(**common.take(options, *GwasChoices.__dataclass_fields__))
        run_into_folder(choices, options, settings, *destination)
