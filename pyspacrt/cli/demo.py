from pathlib import Path
from typing import Any

import click

from pyspacrt.cli import screen

_TARGETS, _CONTROLS, _EFFECTS = 10, 6, 5


@click.command("demo")
@click.option("--out", default="pyspacrt-demo", metavar="DIR", help="Where its inputs and results go.")
@click.option("--threads", type=click.IntRange(1), help="[default: all cores]")
@click.pass_context
def command(context: click.Context, out: str, threads: int | None) -> None:
    """Simulate a small screen with known effects, and analyse it with `pyspacrt screen`."""
    import pandas as pd

    from pyspacrt._checks import InputError
    from pyspacrt.scan.folder import RunFolder

    inputs = Path(out) / "demo-input"
    earlier = RunFolder(out).manifest
    is_rerun = bool(earlier) and Path(earlier["input_names"][0]).name == inputs.name
    if earlier and not is_rerun:
        raise InputError(f"{out} holds the results of another run. Choose another --out folder.")
    planted = write_inputs(inputs)
    arguments = [
        str(inputs),
        "--guides",
        str(inputs / "guides.csv"),
        "--cells",
        str(inputs / "cells.csv"),
        "--calibration-pairs",
        "500",
        "--out",
        out,
    ]
    click.echo("Running: pyspacrt screen " + " ".join(arguments))
    arguments += ["--overwrite"] * is_rerun + (["--threads", str(threads)] if threads else [])
    with screen.command.make_context("screen", arguments, context) as inner:
        screen.command.invoke(inner)
    found = planted.merge(pd.read_csv(Path(out) / "results.tsv", sep="\t"))
    click.echo(
        "\nThe planted effects:\n" + found[[*planted, "fold_change", "p_value", "significant"]].to_string(index=False)
    )


def write_inputs(folder: Path) -> Any:
    """A Cell Ranger folder with its guide and cell tables. Returns the pairs that have an effect."""
    import numpy as np
    import pandas as pd
    from scipy import sparse

    from pyspacrt import simulate
    from pyspacrt.io import counts
    from pyspacrt.io.counts import cellranger

    rng = np.random.default_rng(7)
    data = simulate.screen(6000, 80, _TARGETS, _EFFECTS, fold_change=0.4, prevalence=0.055, median_mean=8, rng=rng)
    planted = data.pairs
    n = data.counts.shape[0]
    # Each target takes its gene's name, which makes the planted pairs the positive controls.
    names = dict(zip(planted["grna_target"], planted["response_id"], strict=True))
    targets = [names.get(target, target) for target in data.target_names]
    guides = pd.DataFrame(
        {
            "grna_id": [f"guide_{k + 1}" for k in range(2 * _TARGETS + _CONTROLS)],
            "grna_target": 2 * targets + ["non-targeting"] * _CONTROLS,
        }
    )
    treated = data.perturbations.toarray() > 0
    first = rng.random((n, _TARGETS)) < 0.5
    carried = np.hstack([treated & first, treated & ~first, rng.random((n, _CONTROLS)) < 0.02])
    umis = rng.poisson(np.where(carried, 40, 0.05))
    barcodes = [f"cell{k + 1:04d}-1" for k in range(n)]
    features = [(name, name, counts.GENE) for name in data.gene_names] + [
        (name, name, counts.GUIDE) for name in guides["grna_id"]
    ]
    cellranger.write_run(folder, sparse.hstack([data.counts, sparse.csc_array(umis)]), barcodes, features)
    guides.to_csv(folder / "guides.csv", index=False)
    cells = (
        data.covariates[["log_n_guides", "p_mito"]].round(4).assign(batch=np.where(data.covariates["batch"], "b", "a"))
    )
    cells.set_axis(pd.Index(barcodes, name="barcode")).to_csv(folder / "cells.csv")
    return planted.replace({"grna_target": names})
