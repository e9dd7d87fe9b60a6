"""python -m validation STUDY --out DIR"""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from validation.harness import Study, write_index

STUDIES = {
    "fastspa": "paper",
    "crosscheck": "against_r",
    "crispr": "paper",
    "rates": "paper",
    "auto": "studies",
    "checked": "studies",
    "imputed_tails": "studies",
    "fold_change": "studies",
    "screen": "paper",
    "planted": "studies",
    "assignment": "against_r",
    "sceptre": "against_r",
    "perturb_seq": "studies",
    "gwas_null": "paper",
    "genetics": "studies",
    "cohort_sweep": "studies",
    "families": "studies",
    "variant_sets": "studies",
    "meta_analysis": "studies",
    "set_meta": "studies",
    "loco": "studies",
    "qtl": "studies",
    "qtl_power": "studies",
    "intervals": "studies",
    "gene_sets": "studies",
    "questions": "studies",
    "findings": "studies",
    "power": "studies",
    "patients": "studies",
    "sweep": "studies",
}
"""Each one's package, in the order that `all` runs them."""
BENCHMARKS = (
    "speed",
    "scale",
    "cohort_scale",
    "cohort_memory",
    "full_size",
    "genome_scale",
    "loco_speed",
    "set_meta_scale",
    "qtl_speed",
)


@click.command()
@click.argument("names", metavar="STUDY...", nargs=-1, required=True, type=click.Choice(["all", *STUDIES, *BENCHMARKS]))
@click.option("--out", type=Path, default="validation-results", show_default=True)
@click.option("--quick", is_flag=True, help="Fewer data sets, as CI runs them.")
@click.option("--without", multiple=True, type=click.Choice(list(STUDIES)), help="Leave this study out of `all`.")
@click.option("--record", is_flag=True, help="Renew the recorded R results; needs the R packages.")
@click.option("--screen", "counts", help="For `screen`: your own counts, in place of the Papalexi screen.")
@click.option("--guides", help="With --screen: the guide table.")
@click.option("--cells", help="With --screen: the cell table.")
@click.option(
    "--scenario", multiple=True, help="For `genetics`, `checked`, `qtl`, `variant_sets` and `genome_scale`: only these."
)
@click.option(
    "--part",
    multiple=True,
    type=click.Choice(
        [
            "single_tests",
            "cohort",
            "exomes",
            "biobank",
            "imputed",
            "variant_sets",
            "dense_grm",
            "meta",
            "screens",
            "from_r",
            "small_screen",
            "all_pairs",
            "perturb_seq",
            "unfiltered",
        ]
    ),
    help="For `speed`.",
)
@click.option("--seed", default=33, help="For `sweep`: another set of screens.")
@click.option("--peer-python", default=sys.executable, help="A Python that has pysceptre, illico and PyDESeq2.")
def main(
    names: tuple[str, ...], out: Path, quick: bool, without: tuple[str, ...], record: bool, **options: Any
) -> None:
    """Run studies, or `all` of them. The benchmarks, from `speed` on, run only when named."""
    statuses = []
    every = [name for name in STUDIES if name not in without]
    for name in [listed for given in names for listed in (every if given == "all" else [given])]:
        study = Study(name, out / name, quick, record, options)
        statuses.append(study.conduct(import_module(f"validation.{STUDIES.get(name, 'benchmarks')}.{name}")))
        write_index(out)
    click.echo(f"Wrote {out / 'index.html'}.")
    sys.exit("failed" in statuses)


if __name__ == "__main__":
    main()
