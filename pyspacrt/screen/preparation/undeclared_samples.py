"""Columns of the cells that the targets are nested in or confounded with, and that the run does not allow for.

Take a target's cells and its control cells, and the indicator of which is which. Let R^2 be the share of its variance
that the categorical covariates explain, and R^2_c the share once they are crossed with a column c. The column has the

    partial R^2 = (R^2_c - R^2) / max(1 - R^2, 1/2).

The target is *nested* in the column if that is over 1/2, as when each animal has one treatment. It is *confounded*
with it if the two sides fall in the column's levels in clearly different shares. Either way, a difference between the
levels looks like an effect. See "Calibration and the verdict" in docs/screen_methods.md.
"""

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
_NAMES_AN_OUTCOME = re.compile(r"leiden|louvain|cluster|mixscape|phase", re.IGNORECASE)

_MOST_BATCHES = 3
"""A column that the guides decide, and that has more levels, is taken to describe the targets."""
_CELLS_A_LEVEL = 10
"""A column with fewer, on average, is a measurement or an identifier."""
_LEAST_NESTED_CELLS = 10
"""One nested target with this many cells is enough for a warning, if the column is named as samples are."""


class Suspect(NamedTuple):
    """A column that gets a warning."""

    name: str
    is_nested: bool
    """Whether the targets are nested in it. Else they are only confounded with it."""
    names_a_sample: bool
    """Whether its name is one that samples have, such as "donor" or "lane"."""
    targets: np.ndarray
    """The names of those that it concerns most."""

    def warning(self, has_samples: bool) -> str:
        """The text, whose advice depends on whether the run was given a column of samples."""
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
    """Those of the named columns that divide the cells into a few levels. A missing value is one more level."""
    labels = {}
    for name, column in columns:
        try:
            codes, levels = pd.factorize(column)
            has_missing = codes.min() < 0
            n_levels = levels.size + int(has_missing)
            if 1 < n_levels < codes.size / _CELLS_A_LEVEL:
                labels[name] = pd.Categorical.from_codes(codes, np.asarray(levels))
        except TypeError:  # Its values are no labels, such as a list of each cell's guides.
            continue
    return labels


def blocking_columns(
    columns: Iterable[tuple[str, pd.Categorical]], layout: Layout, targets: sparse.csc_array
) -> list[str]:
    """The columns that may be blocks of an arrayed screen, as the donors of a paired design are.

    Such a column is named as samples are, and has both treated and untreated cells in every level. Each sample lies in
    one level, and the covariates do not tell the level already. `targets` is the cells in use x the real targets.
    """
    is_treated = (targets.sum(axis=1) > 0).astype(int)
    strata = _covariate_strata(layout)
    blocks = []
    for name, column in columns:
        if not _NAMES_A_SAMPLE.search(name):
            continue
        codes = _codes(column)
        levels_by_side = _crossed(codes.size, codes, is_treated)
        has_both_sides = _n_levels(levels_by_side) == 2 * _n_levels(codes)
        if has_both_sides and _determines(layout.sample_codes, codes) and not _determines(strata, codes):
            blocks.append(name)
    return blocks


def suspect_columns(
    columns: Iterable[tuple[str, pd.Categorical]], measured: MeasuredNoise, targets: sparse.csc_array, names: np.ndarray
) -> list[Suspect]:
    """The columns that the targets are nested in or confounded with, the worst first.

    `columns` have a row for each cell in use. `targets` is those cells x the real targets, which have these `names`.
    A column is judged by the target of the median treated cell. Passed over are the columns that the tests allow for
    already, and those that hold an outcome such as a cluster or only describe the targets, unless they are named as
    samples are.
    """
    layout = measured.layout
    sizes = np.diff(targets.indptr)
    n_controls = layout.cells.size - sizes if layout.controls is None else layout.controls.size
    n_compared = sizes + n_controls
    strata = _covariate_strata(layout)
    r_squared = between_shares(strata, targets, layout.controls)
    unexplained = np.maximum(1 - r_squared, 1 - NESTED)
    guide_codes = set_codes(layout.assigned)

    suspects = []
    for name, column in columns:
        codes = _codes(column)
        if _is_allowed_for(codes, measured):
            continue
        names_a_sample = bool(_NAMES_A_SAMPLE.search(name))
        if not names_a_sample and (
            _NAMES_AN_OUTCOME.search(name) or _describes_targets(name, column, guide_codes, names)
        ):
            continue

        crossed_r_squared = between_shares(_crossed(codes.size, strata, codes), targets, layout.controls)
        partial_r_squared = (crossed_r_squared - r_squared) / unexplained
        is_nested = partial_r_squared > NESTED
        most_are_nested = typical(partial_r_squared, sizes) > NESTED
        some_are_nested = np.any(is_nested & (sizes >= _LEAST_NESTED_CELLS))
        if most_are_nested or (names_a_sample and some_are_nested):
            suspects.append(Suspect(name, is_nested=True, names_a_sample=names_a_sample, targets=names[is_nested]))
            continue

        # This is the chi-square distance between the two sides' levels, which does not shrink with a target's size.
        distances = partial_r_squared * n_compared / np.maximum(sizes, 1)
        is_label = names_a_sample or not pd.api.types.is_numeric_dtype(column.categories.dtype)
        if is_label and not layout.is_arrayed and typical(distances, sizes) > LARGE_SHIFT:
            confounded = names[distances > LARGE_SHIFT]
            suspects.append(Suspect(name, is_nested=False, names_a_sample=names_a_sample, targets=confounded))
    return sorted(suspects, key=lambda suspect: (not suspect.is_nested, not suspect.names_a_sample))


def _is_allowed_for(codes: np.ndarray, measured: MeasuredNoise) -> bool:
    """Whether each of a column's levels lies inside one of the samples that are already the units of the tests."""
    if measured.samples and _determines(codes, measured.samples.units.of_cell):
        return True
    return measured.layout.is_arrayed and _determines(codes, measured.layout.sample_codes)


def _describes_targets(name: str, column: pd.Categorical, guide_codes: np.ndarray, target_names: np.ndarray) -> bool:
    """Whether a column only says what a cell's perturbation is. `guide_codes` tell each cell's set of guides.

    A column that the guides decide has the very pattern of a confounded batch. Only its words can tell them apart.
    With many levels, it is taken to describe the targets, as their genes' IDs do.
    """
    if not _determines(guide_codes, _codes(column)):
        return False
    levels = set(map(str, column.categories))
    has_control_label = any(map(is_usual_control, levels))
    has_target_label = not levels.isdisjoint([*target_names, "True", "False"])
    return len(levels) > _MOST_BATCHES or has_control_label or has_target_label or bool(_NAMES_A_TARGET.search(name))


def _codes(column: pd.Categorical) -> np.ndarray:
    """Each cell's level, where the code -1 of a missing value becomes one more level, after the others."""
    return column.codes.astype(np.int64) % (column.categories.size + 1)


def _n_levels(codes: np.ndarray) -> int:
    return codes.max() + 1


def _covariate_strata(layout: Layout) -> np.ndarray:
    """For each cell, a code for its levels of all the categorical covariates."""
    factor_codes = [factor.codes for factor in layout.covariates.factors]
    return _crossed(layout.cells.size, *factor_codes)


def _crossed(n_cells: int, *factors: np.ndarray) -> np.ndarray:
    """For each cell, a code for its combination of these factors' levels. The codes count from 0 without gaps."""
    crossed = np.zeros(n_cells, dtype=np.int64)
    for codes in factors:
        crossed, _ = pd.factorize(crossed * _n_levels(codes) + codes)
    return crossed


def _determines(known: np.ndarray, other: np.ndarray) -> bool:
    """Whether cells that share a code of `known` all share one of `other`.

    That would be trivially so if each cell had a code to itself, which does not count.
    """
    n_levels = _n_levels(known)
    if n_levels >= known.size:
        return False
    return _n_levels(_crossed(known.size, known, other)) == n_levels
