"""The options of `run_qtl` and `pyspacrt qtl`. Those that are borrowed mean what they do in a GWAS."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspacrt.options.declare import borrowed, option
from pyspacrt.options.gwas import GwasOptions
from pyspacrt.options.scan import RunOptions

_as_in_gwas = partial(borrowed, GwasOptions)


@dataclass(frozen=True)
class QtlOptions(RunOptions):
    expression: Any = option(
        (),
        "A phenotype BED, or one for each cell type as TYPE=FILE; or cells, as AnnData or a Cell Ranger folder.",
        "data",
        aliases=("--pheno",),
    )
    covariates: Any = option(
        None,
        "The covariates' table; or their names, in the covariate file or among the cells' columns.",
        "names",
        unset="none, or all of the covariate file's",
        metavar="FILE|NAMES",
    )
    covariate_file: Any = _as_in_gwas("covariate_file", help="A table of covariates, with donors in rows or columns.")
    id_column: str | None = _as_in_gwas("id_column", help="The covariate table's column of donor IDs.")
    categorical: tuple[str, ...] | None = _as_in_gwas("categorical")
    genes: Any = option(
        None, "A GTF, or a table of the genes' start sites.", "table", unset="the BED's positions", aliases=("--gtf",)
    )
    family: str = option(
        "negative_binomial",
        "negative_binomial or poisson for counts, and gaussian for normalised values.",
        choices=("negative_binomial", "poisson", "gaussian"),
    )
    cis_distance: int = option(1_000_000, "The greatest distance of a variant from a gene's start.", "whole", low=0)
    expression_pcs: int = option(0, "Add so many principal components of expression as covariates.", "whole", low=0)
    offset: Any = _as_in_gwas(
        "offset", help="The covariate to add to the log mean of counts, or none.", unset="the log library size"
    )
    grm: Any = _as_in_gwas("grm")
    repair_grm: bool = _as_in_gwas("repair_grm")
    donor: str | None = option(None, "The cells' column of donor IDs.", metavar="COLUMN", unset="donor or donor_id")
    cell_type: str | None = option(
        None, "The cells' column of cell types.", metavar="COLUMN", unset="all cells together"
    )
    cells: Any = option(None, "A table of barcodes, with further columns of the cells.", "table")
    layer: str | None = option(None, "The AnnData layer with raw counts.")
    min_cells: int = option(1, "A donor needs so many cells of a type.", "whole", low=1)
    fdr: float = option(0.05, "The level at which a gene's q-value is significant.", "number", low=0, high=1)
    max_signals: int = option(10, "The most independent signals of one gene.", "whole", low=1)
    max_p: float | None = _as_in_gwas(
        "max_p", help="Keep only the pairs with a smaller p-value. The genes' p-values still rest on all."
    )
    tail: str = option(
        "saddlepoint",
        "checked compares small p-values with the exact tail, which is slow; normal is the t-test.",
        choices=("saddlepoint", "checked", "normal"),
    )
    seed: int = option(0, "Seeds the draws that measure linkage.", "whole", low=0)
    min_maf: float = _as_in_gwas("min_maf")
    min_mac: float = _as_in_gwas("min_mac")
    max_missing: float = _as_in_gwas("max_missing")
    ref_last: bool = _as_in_gwas("ref_last")
    sample: Any = _as_in_gwas("sample")
    region: tuple[str, ...] = _as_in_gwas("region", help="Test only these variants, as 2 or 2:1000-5000.")
    variants: Any = _as_in_gwas("variants")
    exclude: Any = _as_in_gwas("exclude")
    pass_only: bool = _as_in_gwas("pass_only")
    keep: Any = _as_in_gwas("keep")
    remove: Any = _as_in_gwas("remove")
