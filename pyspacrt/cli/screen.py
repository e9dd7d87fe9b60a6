from typing import Any

import click

from pyspacrt.cli import common


@click.command("screen")
@click.argument("counts", nargs=-1, required=True)
@click.option("--guides", metavar="FILE", help="A table of grna_id and grna_target.")
@click.option("--cells", metavar="FILE", help="A table of barcodes; its other columns are covariates.")
@click.option("--pairs", metavar="FILE", help="A table of response_id and grna_target. [default: every pair]")
@click.option("--cis", metavar="FILE", help="Pair targets with nearby genes, placed by this GTF or table.")
@click.option("--cis-distance", type=click.IntRange(0), default=500_000, help="In bases.")
@click.option("--guide-counts", multiple=True, metavar="PATH", help="Guide counts that are not in COUNTS; once a run.")
@click.option("--assignments", metavar="FILE", help="A ready-made table of barcode and grna_id.")
@click.option("--layer", help="The .h5ad or .h5mu layer with raw counts.")
@click.option("--modality", help="The .h5mu modality with the genes.")
@click.option("--guide-modality", help="The .h5mu modality with the guides.")
@click.option("--guide-layer", help="That modality's layer with raw counts. [default: as --layer, if it has one]")
@common.names_option("--covariates", help="Columns of --cells or obs to use beside depth. [default: all of --cells]")
@common.names_option("--categorical", help="Numeric covariates that are labels.")
@click.option("--formula", help="Replaces all default covariates, as '~ log(response_n_umis) + C(batch)'.")
@click.option(
    "--max-gene-share", type=click.FloatRange(0, 1), default=0.05, help="Leave larger genes out of the depth covariate."
)
@click.option("--moi", type=click.Choice(["high", "low"]), default="high", help="Low keeps only cells with one guide.")
@click.option(
    "--assign", type=click.Choice(["threshold", "maximum", "mixture"]), help="[default: threshold; maximum at low MOI]"
)
@click.option("--threshold", type=click.IntRange(1), default=5, help="The least UMIs that assign a guide.")
@click.option(
    "--control", type=click.Choice(["complement", "nt_cells"]), help="[default: complement; nt_cells at low MOI]"
)
@click.option(
    "--non-targeting", metavar="LABEL", help="The target of control guides. [default: non-targeting, NT, NTC]"
)
@click.option("--by", type=click.Choice(["target", "guide"]), default="target", help="What is tested.")
@click.option("--subset-cells", is_flag=True, help="Use only the cells that --cells lists.")
@click.option("--min-umis", type=click.IntRange(1), default=1, help="Drop cells with fewer gene UMIs.")
@click.option("--trim-depth", type=click.FloatRange(0, 0.5), default=0.0, help="Drop this share at each end of depth.")
@click.option(
    "--max-mito", type=click.FloatRange(0, 1), default=1.0, help="Drop cells with a higher mitochondrial share."
)
@click.option("--min-nonzero-trt", default=0, help="Filter pairs with fewer expressing treated cells.")
@click.option("--min-nonzero-cntrl", default=0, help="Filter pairs with fewer expressing control cells.")
@click.option(
    "--positive-controls", metavar="FILE", help="Pairs for the power check. [default: targets named as genes]"
)
@click.option("--calibration-pairs", type=click.IntRange(0), default=5000, help="Negative-control pairs to test.")
@click.option("--test", type=click.Choice(common.TESTS), default="spacrt")
@click.option("--fdr", default=0.1, help="The Benjamini-Hochberg level.")
@common.dispersion_option
@common.tail_options
@common.scan_options
def command(**options: Any) -> None:
    """Test perturbation-gene pairs in a CRISPR screen.

    COUNTS is one or more runs: Cell Ranger or Parse Biosciences folders, or .h5, .h5ad or .h5mu files.
    """
    from pyspacrt.io.counts import Selection
    from pyspacrt.screen.cells import CellFilters
    from pyspacrt.screen.pipeline import ScreenChoices, ScreenFiles, run_into_folder
    from pyspacrt.screen.table import checked_settings

    low = options.pop("moi") == "low"
    options["assign"] = options["assign"] or ("maximum" if low else "threshold")
    options["control"] = options["control"] or ("nt_cells" if low else "complement")
    options["categorical"] = options["categorical"] or ()
    settings = checked_settings(
        **common.take(
            options,
            "test",
            "dispersion",
            "min_nonzero_trt",
            "min_nonzero_cntrl",
            "effect_size",
            *common.SCAN_TAIL_OPTIONS,
        )
    )
    files = ScreenFiles(**common.take(options, *ScreenFiles.__dataclass_fields__))
    selection = Selection(**common.take(options, *Selection.__dataclass_fields__))
    filters = CellFilters(**common.take(options, "min_umis", "trim_depth", "max_mito"), low_moi=low)
    with common.scan(options) as destination:
        run_into_folder(files, ScreenChoices(selection, filters, **options), settings, *destination)
