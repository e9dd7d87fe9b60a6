"""From the segments' stored predictions to REGENIE's files, one trait at a time."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.gwas.null_models.effect_model import Curve
from pyspacrt.io.results.files import joined, write_table
from pyspacrt.io.samples.regenie import PRED_LIST, left_out_with, write_loco, write_pred_list
from pyspacrt.loco.responses import N_FOLDS
from pyspacrt.loco.stacking import Outcome, blended, stacking_weights
from pyspacrt.scan.finish import require_all_blocks
from pyspacrt.scan.folder import RunFolder

LABELS = "sample_labels.txt"
"""The staged file with each genotyped sample's FID_IID."""
_MOST_MAJOR = 32
"""So many of a trait's major blocks, the strongest, get weights of their own."""


def loco_name(trait: int) -> str:
    """That of the file of this trait, counting from 0."""
    return f"pred_{trait + 1}.loco"


def write_predictions(folder: RunFolder) -> list[str]:
    """Write each trait's .loco file, the list of those, and the table of accuracies. Returns the files' names."""
    require_all_blocks(folder)
    summary = folder.manifest["summary"]
    labels = folder.staged(LABELS).read_text("utf-8").split("\n")
    rows = []
    listed = {}
    for panel, trait in enumerate(summary["traits"]):
        row, by_chromosome = _stacked_trait(folder, panel, len(labels))
        file = loco_name(panel) if by_chromosome else ""
        if file:
            whole = sum(by_chromosome.values(), np.zeros(len(labels)))
            left_out = {chromosome: whole - own for chromosome, own in by_chromosome.items()}
            write_loco(folder.output(file), labels, left_out, whole)
            listed[trait] = folder.path / file
        n_cases, _ = summary["cases_and_controls"].get(trait, (math.nan, None))
        rows.append({"trait": trait, **row, "n_cases": float(n_cases), "file": file})

    # REGENIE knows a survival trait by its column of times.
    if summary["time_column"] and len(summary["traits"]) == 1:
        (listed[summary["time_column"]],) = listed.values()
    write_pred_list(folder.output(PRED_LIST), listed)

    table = f"results.{folder.manifest['settings']['format']}"
    columns = ["trait", "family", "n", "n_cases", "n_variants", "cv_r_squared", "prediction_sd", "file", "status"]
    write_table(folder.output(table), [pd.DataFrame(rows, columns=columns)])
    return [PRED_LIST, *(row["file"] for row in rows if row["file"]), table]


def _stacked_trait(folder: RunFolder, panel: int, n_file: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The trait's columns of the table; and each chromosome's own part of every genotyped sample's prediction."""
    numbers = [folder.file_number(block, panel) for block in range(folder.manifest["blocks"])]
    trait = next(folder.tallies(numbers[:1]))
    if "rows" not in trait:
        return {"family": "", "status": "fit_failed"}, {}
    segments = joined(map(folder.read_block, numbers))
    rows = trait["rows"]
    curve = Curve(trait["variance"], trait["shape"]) if "variance" in trait else None
    outcome = Outcome(trait["score"], curve, np.searchsorted(trait["fold"], np.arange(N_FOLDS + 1)))

    chromosomes = [left_out_with(chromosome) for chromosome in segments["chromosome"]]
    parts = _parts_by_chromosome(folder, numbers, chromosomes, rows, outcome)

    whole = sum(parts.values(), np.zeros(rows.size))
    columns = {
        "family": str(trait["family"]),
        "n": rows.size,
        "n_variants": int(segments["n_variants"].sum()),
        "cv_r_squared": max(np.corrcoef(whole, outcome.score)[0, 1], 0) ** 2 if whole.any() else 0.0,
        "prediction_sd": whole.std(),
        "status": "ok",
    }
    for chromosome, part in parts.items():
        parts[chromosome] = np.full(n_file, np.nan)
        parts[chromosome][trait["samples"]] = part
    return columns, parts


def _parts_by_chromosome(
    folder: RunFolder, numbers: list[int], chromosomes: list[str], rows: np.ndarray, outcome: Outcome
) -> dict[str, np.ndarray]:
    """Each chromosome's part of these rows' stacked prediction. `numbers` and `chromosomes` are by segment.

    The segments are read twice: to find the weights, and then to apply them.
    """
    sums, major = _gathered(folder, numbers, rows)
    weights = stacking_weights(outcome, np.vstack([sums, *(pair for _, pair in major)]))
    starts_of_pairs = len(sums) + 2 * np.arange(len(major))
    of_sums, *of_major = np.split(weights, starts_of_pairs, axis=1)

    parts = {chromosome: np.zeros(rows.size) for chromosome in chromosomes}
    for chromosome, stored in zip(chromosomes, folder.tallies(numbers), strict=True):
        parts[chromosome] += blended(of_sums, stored["sums"][:, rows], outcome.folds)
    for (segment, pair), of_pair in zip(major, of_major, strict=True):
        parts[chromosomes[segment]] += blended(of_pair, pair, outcome.folds)
    return parts


def _gathered(
    folder: RunFolder, numbers: list[int], rows: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """For these rows: each prior's genome-wide prediction; and the strongest major blocks', with their segments."""
    sums = np.zeros(1)
    major: list[tuple[float, int, np.ndarray]] = []
    for segment, stored in enumerate(folder.tallies(numbers)):
        sums = sums + stored["sums"][:, rows]
        for chi_square, pair in zip(stored["chi_squares"], stored["major"], strict=True):
            major.append((chi_square, segment, pair[:, rows]))
        major = sorted(major, key=lambda block: block[0])[-_MOST_MAJOR:]
    return sums, [(segment, pair) for _, segment, pair in major]
