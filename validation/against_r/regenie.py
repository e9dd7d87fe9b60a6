"""REGENIE's two steps on an `array_cohort`, if the program is on the path."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.io.samples.regenie import loco_file, read_loco
from validation.simulators.array_cohort import COVARIATES

BLOCK_SIZE = 200
"""REGENIE is faster with this than with the 1,000 of its manual."""


def is_installed() -> bool:
    return shutil.which("regenie") is not None


def command(step: int, folder: Path, traits: list[str], out: Path, *options: Any) -> list[str]:
    """The traits are of one kind, which their names give. A survival trait comes alone."""
    table = folder / "traits.tsv"
    if traits[0].startswith("event"):
        model = ["--t2e", "--phenoColList", traits[0].replace("event", "time"), "--eventColList", traits[0]]
    else:
        model = ["--qt" if traits[0].startswith("q") else "--bt", "--phenoColList", ",".join(traits)]
    inputs = [
        "--bed",
        folder / "array",
        "--phenoFile",
        table,
        "--covarFile",
        table,
        "--covarColList",
        ",".join(COVARIATES),
    ]
    arguments = ["regenie", "--step", step, *inputs, *model, "--bsize", BLOCK_SIZE, "--threads", 1, "--out", out]
    return list(map(str, [*arguments, *options]))


def accuracy(pred_list: Path, trait: str, people: pd.DataFrame, genetic: np.ndarray) -> float:
    """The squared correlation of the whole genome's prediction with the true `genetic` values, given the covariates."""
    labels, by_chromosome = read_loco(loco_file(pred_list, trait))
    # No variant is on X, so nothing is left out of its row.
    predicted = pd.Series(by_chromosome["X"], labels).reindex(people["FID"] + "_" + people["IID"]).to_numpy()
    is_known = ~np.isnan(predicted)
    design = np.column_stack([np.ones(len(people)), people[COVARIATES]])[is_known]
    both = np.column_stack([predicted, genetic])[is_known]
    residuals = both - design @ np.linalg.lstsq(design, both, rcond=None)[0]
    return float(np.corrcoef(residuals.T)[0, 1] ** 2) if both[:, 0].any() else 0.0
