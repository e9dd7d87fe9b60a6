"""The options of `run_gwas` and `pyspacrt gwas`."""

from dataclasses import dataclass
from typing import Any

from pyspacrt.options.declare import option
from pyspacrt.options.scan import CommonOptions, as_in_option

METHODS = (
    *("glm_rr", "fastspa", "spage", "regenie", "spacox", "spare", "spamix", "trajgwas"),
    *("saige", "fastgwa_glmm", "saige_qtl", "gate", "polmm", "spagrm"),
)
FAMILIES = ("binomial", "poisson", "negative_binomial", "gaussian", "auto")
GENOME_BUILDS = ("GRCh37", "GRCh38", "NCBI36")


@dataclass(frozen=True)
class MethodOptions:
    """Those that only some methods take."""

    published: bool = option(
        False, "Use each method's null distribution as published, even where it is not calibrated."
    )
    inverse_normal: bool = option(False, "Test the normal quantiles of a quantitative trait's ranks.")
    offset: Any = option(None, "Added to the linear predictor.", "column")
    time: Any = option(None, "The end of follow-up, or the time of a visit.", "column")
    start: Any = option(None, "The start of a start-stop row.", "column")
    event: Any = option(None, "The event indicator, which is then the trait.", "column")
    environment: Any = option(None, "The exposure, for spage.", "column")
    residuals: Any = option(False, "The traits are residuals of a model fitted elsewhere.", "flag or column")
    ancestry: tuple[str, ...] | None = option(None, "The PCs, for spamix.", "names", unset="covariates PC1, PC2, ...")
    loco: Any = option(
        None,
        "The pred.list of `pyspacrt loco` or of REGENIE's step 1, or one .loco file.",
        "table",
        accepts="str | Path",
    )
    grm: Any = option(
        None,
        "The GRM: GCTA's prefix, SAIGE's .mtx, plink2's .rel, or a table of related pairs such as a .kin0.",
        "table",
        metavar="PATH",
        accepts="str | Path | ArrayLike | sparse.sparray",
    )
    repair_grm: bool = option(False, "Zero the GRM's negative eigenvalues.")
    ibd: Any = option(None, "Pairwise sharing by descent, for spagrm: GRAB's, KING's or PLINK's table.", "table")
    null_model: Any = option(None, "SAIGE's .rda.", "table", accepts="str | Path")
    variance_ratio: Any = option(
        None, "SAIGE's file, or a number.", "number or text", metavar="FILE|NUMBER", accepts="float | str | Path"
    )


@dataclass(frozen=True)
class CohortOptions(MethodOptions, CommonOptions):
    """The people, their genotypes and the null model, as every test of variants needs them."""

    phenotypes: Any = option(
        None, "A table with IID (and perhaps FID), traits and covariates.", "table", aliases=("--pheno",)
    )
    id_column: str | None = option(None, "The tables' column of sample IDs.", metavar="COLUMN", unset="IID")
    trait: tuple[str, ...] | None = option(None, "The traits to test.", "names")
    covariates: Any = option(
        None, "The covariates, as age,PC1-PC10.", "names", unset="none, or all of the covariate file's"
    )
    covariate_file: Any = option(None, "A separate table of covariates.", "table", aliases=("--covar",))
    categorical: tuple[str, ...] | None = option(None, "Numeric covariates that are labels.", "names")
    method: str = option(
        "glm_rr",
        "The null model and its test: glm_rr for unrelated samples, saige or spagrm for relatives, spacox for "
        "survival, polmm for an ordinal trait. The manual has the others.",
        choices=METHODS,
    )
    family: str = option(
        "binomial",
        "The traits' family; auto is binomial for a trait coded 0/1 or 1/2, and else gaussian.",
        choices=FAMILIES,
    )
    ref_last: bool = option(False, "The BGEN file has the reference allele last.")
    sample: Any = option(
        None,
        "The BGEN files' .sample file.",
        "table",
        unset="the one beside each, or its own IDs",
        accepts="str | Path",
    )
    region: tuple[str, ...] = option((), "Test only this, as 2 or 2:1000-5000.", "texts", metavar="REGION")
    variants: Any = option(
        None,
        "Test only the variants listed here, by ID or as 1:1000:A:G.",
        "table",
        aliases=("--extract",),
        accepts="str | Path | Iterable[str]",
    )
    exclude: Any = option(None, "Do not test the variants listed here.", "table", accepts="str | Path | Iterable[str]")
    pass_only: bool = option(False, "Test only the records of a VCF or BCF whose FILTER is PASS or empty.")
    keep: Any = option(
        None,
        "Use only the samples listed here, by IID or by FID and IID.",
        "table",
        accepts="str | Path | Iterable[str]",
    )
    remove: Any = option(None, "Leave out the samples listed here.", "table", accepts="str | Path | Iterable[str]")
    condition: tuple[str, ...] | None = option(None, "Variants whose genotypes become covariates.", "names")
    as_in: str | None = as_in_option()
    sample_ids: Any = option(None, "Labels for the rows of a bare matrix.", "object", accepts="Iterable[str]")
    variant_ids: Any = option(None, "Labels for the columns of a bare matrix.", "object", accepts="Iterable[str]")


@dataclass(frozen=True)
class GwasOptions(CohortOptions):
    min_maf: float = option(0.0, "Filter variants with a lower minor allele frequency.", "number", low=0, high=0.5)
    min_info: float = option(0.0, "Filter variants with a lower imputation r squared.", "number", low=0, high=1)
    min_mac: float = option(0.0, "Filter variants with fewer minor alleles.", "number", low=0)
    max_missing: float = option(1.0, "Filter variants with a larger share of missing calls.", "number", low=0, high=1)
    coding: str = option("additive", "How genotypes count.", choices=("additive", "dominant", "recessive"))
    normal_below: float | None = option(
        None,
        "A smaller |z| gets the normal p-value, unless that is in doubt.",
        "number",
        low=0,
        unset="2, or 0 under the tails auto, exact and monte_carlo",
    )
    noncarriers: str = option("exact", "normal is fastSPA's shortcut.", choices=("exact", "normal"))
    firth_below: float = option(1e-4, "Firth's effect size below this p-value.", "number", low=0, high=1)
    max_p: float | None = option(
        None,
        "Keep only the rows with a smaller p-value. The summary and plots still describe all tests.",
        "number",
        low=0,
        high=1,
        unset="every row",
    )
    ssf: str | None = option(None, "Also write GWAS-SSF files, for this genome build.", choices=GENOME_BUILDS)
    two_sided: str = option(
        "outward",
        "outward is P(|S| >= |s|); double is twice the smaller tail.",
        "object",
        accepts="Literal['outward', 'double']",
    )
