"""Columns of the cells that the targets are nested in or confounded with, and that the run does not allow for."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.screen.noise.measured import MeasuredNoise, set_codes
from pyspacrt.screen.noise.nesting import NESTED, between_shares, typical
from pyspacrt.screen.preparation.outcome_covariates import LARGE_SHIFT

_NAMES_A_SAMPLE = re.compile(
    r"sample|batch|lane|donor|patient|subject|individual|animal|mouse|well|plate|replicate|library|channel|orig.ident"
    r"|(?<![a-z])(rep|run|gem|pool)(?![a-z])",
    re.IGNORECASE,
)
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
        cure = (
            "If it is a batch, its effect cannot be told from theirs. If it is the true unit of replication"
            if has_samples
            else "If it names guides, give it as --perturbation, with --guides. If it names samples, such as animals"
        )
        return (
            f"The targets are nested in the column {self.name!r}, so any difference between its levels looks like an "
            f"effect of {_checks.some(self.targets)}. {cure}, give it as --samples."
        )


def suspect_columns(
    columns: Iterable[tuple[str, pd.Series]], measured: MeasuredNoise, targets: sparse.csc_array, names: np.ndarray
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
        if not pd.api.types.is_hashable(column.iloc[0]):  # such as a list of each cell's guides
            continue
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        names_a_sample = bool(_NAMES_A_SAMPLE.search(name))
        if not 1 <= codes.max() < codes.size / _CELLS_A_LEVEL:
            continue
        if units is not None and (
            _tells(codes, units) or layout.is_arrayed and _tells(codes, layout.sample_codes)
        ):  # It names the units of the tests, or parts of them.
            continue
        # Another name for the target, or for a kind of target, has the very pattern of a confounded batch.
        if not names_a_sample and (_tells(guides, codes) or _NAMES_AN_OUTCOME.search(name)):
            continue
        joint = between_shares(_crossed(codes.size, strata, codes), targets, layout.controls)
        shares = (joint - adjusted) / np.maximum(1 - adjusted, 1 - NESTED)
        # This is the chi-square distance between the two sides' levels, which does not shrink with a target's size.
        distances = shares * compared / np.maximum(sizes, 1)
        is_nested = shares > NESTED
        is_label = names_a_sample or not pd.api.types.is_numeric_dtype(column.dtype)
        if typical(shares, sizes) > NESTED or (names_a_sample and np.any(is_nested & (sizes >= _CELLS_A_LEVEL))):
            found.append(Suspect(name, True, names_a_sample, names[is_nested]))
        elif is_label and not layout.is_arrayed and typical(distances, sizes) > LARGE_SHIFT:
            found.append(Suspect(name, False, names_a_sample, names[distances > LARGE_SHIFT]))
    return sorted(found, key=lambda suspect: (not suspect.is_nested, not suspect.names_a_sample))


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
