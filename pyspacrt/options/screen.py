"""The options of `analyze_screen` and `pyspacrt screen`."""

from dataclasses import dataclass
from typing import Any

from pyspacrt.options.declare import option
from pyspacrt.options.scan import CommonOptions, as_in_option

TESTS = ("spacrt", "gcm", "score", "dcrt")
CORRECTIONS = ("bh", "by", "bonferroni", "holm", "hochberg", "none")
GENE_FITS = ("once", "pair")
TRANSFORMS = ("none", "log")
ASSIGNMENT_METHODS = ("threshold", "maximum", "mixture")


@dataclass(frozen=True)
class ScreenOptions(CommonOptions):
    guides: Any = option(None, "A table of grna_id and grna_target, or Cell Ranger's feature reference.", "table")
    guide_counts: tuple[Any, ...] = option((), "Guide counts that are not among the counts; one for each run.", "data")
    assignments: Any = option(
        None,
        "Ready-made calls: a table of barcode and grna_id or grna_target.",
        "table",
        accepts="str | Path | pd.DataFrame | anndata.AnnData | ArrayLike | sparse.sparray",
    )
    perturbation: str | None = option(None, "The obs column with each cell's target, or its guide.", metavar="COLUMN")
    cells: Any = option(None, "A table of barcodes; its other columns are covariates.", "table")
    pairs: Any = option(None, "A table of response_id and grna_target.", "table", unset="every pair")
    cis: Any = option(None, "Pair targets with nearby genes, placed by this GTF or table.", "table")
    cis_distance: int = option(500_000, "The greatest distance of a cis pair, in bases.", "whole", low=0)
    columns: dict[str, str] | None = option(
        None,
        "Other names for the columns grna_id, grna_target, response_id, barcode, chr, start and end.",
        "mapping",
        metavar="ROLE=NAME",
    )
    call_separators: str = option("+|;,", "The marks that may join a cell's calls; empty for none.", metavar="MARKS")
    layer: str | None = option(None, "The AnnData layer with raw counts.")
    modality: str | None = option(None, "The MuData modality to test; prot also selects Cell Ranger's antibodies.")
    guide_modality: str | None = option(None, "The MuData modality with the guides.")
    guide_layer: str | None = option(None, "The guides' layer with raw counts.", unset="as the genes', if they have it")
    genome: str | None = option(None, "The genome to use, where Cell Ranger counted several.")
    gene_names: Any = option(None, "Labels for the columns of a bare matrix.", "object", accepts="Iterable[str]")
    covariates: tuple[str, ...] | None = option(
        None,
        "Columns of the cell table or of obs to use beside depth.",
        "names",
        unset="all of the cell table's",
        accepts="str | Sequence[str] | pd.DataFrame | np.ndarray",
    )
    categorical: tuple[str, ...] = option((), "Numeric covariates that are labels.", "names")
    formula: str | None = option(None, "Replaces all default covariates, as '~ log(response_depth) + C(batch)'.")
    adjust_depth: bool = option(True, "Add depth to the covariates. Turn this off only if they hold it already.")
    depth_counts: tuple[Any, ...] = option(
        (), "Counts that give each cell's depth, such as the RNA beside a panel of proteins; one for each run.", "data"
    )
    max_gene_share: float | None = option(
        None,
        "Adjust for the genes detected, and for the UMIs of the genes with at most this share of them.",
        "number",
        low=0,
        high=1,
        unset="a depth that is robust to effects",
    )
    guide_load: str | None = option(
        None,
        "Adjust for each cell's number of guides: all of them, or those of the other targets.",
        choices=("all", "others", "none"),
        unset="by the library's size, at high MOI",
    )
    moi: str | None = option(None, "Low keeps only cells with one target.", choices=("high", "low"), unset="inferred")
    one_per_cell: str = option("target", "What a cell may have only one of, at low MOI.", choices=("target", "guide"))
    assign: str | None = option(
        None, "How guides are called.", choices=ASSIGNMENT_METHODS, unset="threshold; maximum at low MOI"
    )
    threshold: int = option(5, "The least UMIs that assign a guide.", "whole", low=1)
    control: str | None = option(
        None, "The control cells.", choices=("complement", "nt_cells"), unset="complement; nt_cells at low MOI"
    )
    non_targeting: tuple[str, ...] = option(
        (), "The targets of control guides.", "texts", metavar="LABELS", unset="usual labels, such as NT and control"
    )
    samples: str | None = option(
        None, "The column of independent samples, such as animals, wells or donors.", metavar="COLUMN"
    )
    guide_noise: str | None = option(
        None,
        "Allow for the differences between guides that the control guides show, or not.",
        choices=("auto", "none"),
        unset="auto",
    )
    by: str = option("target", "What is tested.", choices=("target", "guide"))
    combine_guides: str = option(
        "union",
        "Test a target's cells together; or also each guide, for libraries in which few guides work.",
        choices=("union", "best"),
    )
    subset_cells: bool = option(False, "Use only the cells that the cell table lists.")
    min_umis: int = option(1, "Drop cells with fewer gene UMIs.", "whole", low=1)
    trim_depth: float = option(0.0, "Drop this share of cells at each end of depth.", "number", low=0, high=0.5)
    max_mito: float = option(1.0, "Drop cells with a higher mitochondrial share.", "number", low=0, high=1)
    min_nonzero_trt: int = option(0, "Filter pairs with fewer expressing treated cells.", "whole", low=0)
    min_nonzero_cntrl: int = option(0, "Filter pairs with fewer expressing control cells.", "whole", low=0)
    positive_controls: Any = option(None, "Pairs for the power check.", "table", unset="targets named as genes")
    gene_sets: Any = option(
        None,
        "Also test these sets: a GMT file, or a table of set, gene and perhaps weight.",
        "table",
        accepts="str | Path | pd.DataFrame | Mapping[str, Iterable[str]]",
    )
    groups: str | None = option(
        None, "Also test within each group of this column, such as cell types, and between them.", metavar="COLUMN"
    )
    interactions: bool = option(False, "Also test whether two targets' joint fold change is the product of their own.")
    min_cells: int = option(10, "The fewest cells of a target in a group, or of a combination.", "whole", low=2)
    power_at: float | None = option(
        None,
        "Give each pair's chance of finding this fold change, such as 0.8.",
        "number",
        low=0,
        high=1000,
        metavar="FOLD",
    )
    calibration_pairs: int = option(5000, "Negative-control pairs to test.", "whole", low=0)
    test: str = option("spacrt", "The test of each pair.", choices=TESTS)
    transform: str = option("none", "Test raw counts, or log-normalised ones.", choices=TRANSFORMS)
    gene_fit: str | None = option(
        None,
        "Against non-targeting cells: fit each gene once, on those cells, or anew for each pair.",
        choices=GENE_FITS,
        unset="once from 100,000 pairs up",
    )
    fdr: float = option(0.1, "The level at which a q-value is significant.", "number", low=0, high=1)
    correction: str = option("bh", "How q-values allow for the number of tests.", choices=CORRECTIONS)
    as_in: str | None = as_in_option()
