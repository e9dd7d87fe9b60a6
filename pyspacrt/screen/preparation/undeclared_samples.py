"""Columns of the cells that the targets are nested in or confounded with, and that the run does not allow for."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.screen.inputs.library import is_usual_control
from pyspacrt.screen.noise.measured import Layout, MeasuredNoise, set_codes
from pyspacrt.screen.noise.nesting import NESTED, between_shares, typical
from pyspacrt.screen.preparation.outcome_covariates import LARGE_SHIFT

_NAMES_A_SAMPLE = re.compile(
    r"sample|batch|lane|donor|patient|subject|individual|animal|mouse|well|plate|replicate|library|channel|orig.ident"
    r"|cage|litter|flowcell|hash|dataset|(?<![a-z])(rep|run|gem|pool)(?![a-z])",
    re.IGNORECASE,
)
_NAMES_A_TARGET = re.compile(
    r"target|gene|guide|grna|pert|treat|condition|control|drug|dose|compound|label|group|class|type", re.IGNORECASE
)
_NAMES_A_GUIDE = re.compile(r"guide|grna|protospacer", re.IGNORECASE)
_MOST_BATCHES = 3
_NAMES_AN_OUTCOME = re.compile(r"leiden|louvain|cluster|mixscape|phase", re.IGNORECASE)
_CELLS_A_LEVEL = 10
"""A column with fewer, on average, is a measurement or an identifier."""


class Suspect(NamedTuple):
    name: str
    is_nested: bool
    """Else it is only confounded."""
    names_a_sample: bool
    targets: np.ndarray
    """Those that it concerns most."""

    def warning(self, has_samples: bool) -> str:
        if not self.is_nested:
            return (
                f"The targets are confounded with the column {self.name!r}, which is no covariate. The cells of "
                f"{_checks.some(self.targets)} fall in it in other shares than their controls do. If it was fixed "
                "before the perturbation, as a batch is, add it to --covariates."
            )
        if _NAMES_A_GUIDE.search(self.name):
            cure = "If it names guides, give it as --perturbation, with --guides."
        elif has_samples:
            cure = "If it is the true unit, give it as --samples. If it is a batch, no analysis can remove it."
        else:
            cure = "If it names samples, such as animals or wells, give it as --samples."
        return (
            f"The targets are nested in the column {self.name!r}, so any difference between its levels looks like an "
            f"effect of {_checks.some(self.targets)}. {cure}"
        )


def label_columns(columns: Iterable[tuple[str, pd.Series]]) -> dict[str, pd.Categorical]:
    """Those that divide the cells into a few kinds. A missing value is one more."""
    found = {}
    for name, column in columns:
        with contextlib.suppress(TypeError):  # such as a list of each cell's guides
            codes, levels = pd.factorize(column)
            if 1 < levels.size + (codes.min() < 0) < codes.size / _CELLS_A_LEVEL:
                found[name] = pd.Categorical.from_codes(codes, np.asarray(levels))
    return found


def blocking_columns(
    columns: Iterable[tuple[str, pd.Categorical]], layout: Layout, targets: sparse.csc_array
) -> list[str]:
    """Those of an arrayed screen that are named as samples are, and hold whole samples of both sides in every level."""
    is_treated = targets.sum(axis=1) > 0
    adjusted = _crossed(layout.cells.size, *(factor.codes for factor in layout.covariates.factors))
    found = []
    for name, column in columns:
        codes = _codes(column)
        has_both_sides = _crossed(codes.size, codes, is_treated * 1).max() + 1 == 2 * (codes.max() + 1)
        if _NAMES_A_SAMPLE.search(name) and has_both_sides and _tells(layout.sample_codes, codes):
            found += [name] * (not _tells(adjusted, codes))
    return found


def suspect_columns(
    columns: Iterable[tuple[str, pd.Categorical]], measured: MeasuredNoise, targets: sparse.csc_array, names: np.ndarray
) -> list[Suspect]:
    """The worst first. `columns` have a row for each cell in use, and `targets` are the real ones."""
    layout, sizes = measured.layout, np.diff(targets.indptr)
    units = measured.samples.units.of_cell if measured.samples else None
    compared = sizes + (layout.cells.size - sizes if layout.controls is None else layout.controls.size)
    strata = _crossed(layout.cells.size, *(factor.codes for factor in layout.covariates.factors))
    adjusted = between_shares(strata, targets, layout.controls)
    guides = set_codes(layout.assigned)
    found = []
    for name, column in columns:
        codes, names_a_sample = _codes(column), bool(_NAMES_A_SAMPLE.search(name))
        names_the_units = units is not None and _tells(codes, units)
        if names_the_units or (layout.is_arrayed and _tells(codes, layout.sample_codes)):
            continue
        if not names_a_sample and (_NAMES_AN_OUTCOME.search(name) or _renames_targets(name, column, guides, names)):
            continue
        joint = between_shares(_crossed(codes.size, strata, codes), targets, layout.controls)
        shares = (joint - adjusted) / np.maximum(1 - adjusted, 1 - NESTED)
        # This is the chi-square distance between the two sides' levels, which does not shrink with a target's size.
        distances = shares * compared / np.maximum(sizes, 1)
        is_nested = shares > NESTED
        is_label = names_a_sample or not pd.api.types.is_numeric_dtype(column.categories.dtype)
        if typical(shares, sizes) > NESTED or (names_a_sample and np.any(is_nested & (sizes >= _CELLS_A_LEVEL))):
            found.append(Suspect(name, True, names_a_sample, names[is_nested]))
        elif is_label and not layout.is_arrayed and typical(distances, sizes) > LARGE_SHIFT:
            found.append(Suspect(name, False, names_a_sample, names[distances > LARGE_SHIFT]))
    return sorted(found, key=lambda suspect: (not suspect.is_nested, not suspect.names_a_sample))


def _codes(column: pd.Categorical) -> np.ndarray:
    return column.codes.astype(np.int64) % (column.categories.size + 1)


def _renames_targets(name: str, column: pd.Categorical, guides: np.ndarray, targets: np.ndarray) -> bool:
    """A column that the guides decide has the very pattern of a confounded batch. Only its words can tell them apart.

    With many levels, it is taken to describe the targets, as their genes' IDs do.
    """
    if not _tells(guides, _codes(column)):
        return False
    levels = set(map(str, column.categories))
    has_their_labels = any(map(is_usual_control, levels)) or not levels.isdisjoint([*targets, "True", "False"])
    return len(levels) > _MOST_BATCHES or has_their_labels or bool(_NAMES_A_TARGET.search(name))


def _crossed(n: int, *factors: np.ndarray) -> np.ndarray:
    """A code for each combination of levels."""
    crossed = np.zeros(n, dtype=np.int64)
    for codes in factors:
        crossed = pd.factorize(crossed * (codes.max() + 1) + codes)[0]
    return crossed


def _tells(known: np.ndarray, other: np.ndarray) -> bool:
    """Whether cells that share a code of `known` all share one of `other`."""
    levels = known.max() + 1
    return levels < known.size and _crossed(known.size, known, other).max() + 1 == levels
