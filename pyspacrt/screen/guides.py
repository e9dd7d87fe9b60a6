"""The guide table, and which cells have which guides."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.gtf import CHROMOSOME
from pyspacrt.io.tables import Table, normalised, require_unique

GUIDE = ("grna_id", "guide_id", "guide", "grna", "sgrna", "feature_call", "id")
TARGET = ("grna_target", "target", "target_gene_name", "target_gene", "gene")
_NON_TARGETING = ("non_targeting", "nontargeting", "nt", "ntc")
_DOMINANT_SHARE = 0.8
_POSTERIOR = 0.8


@dataclass(frozen=True)
class Guides:
    ids: np.ndarray
    targets: np.ndarray
    is_control: np.ndarray
    positions: pd.DataFrame | None = None
    """Columns chromosome, start and end, if asked for."""

    def units(self, by: str) -> tuple[np.ndarray, np.ndarray]:
        """What is tested: each guide's unit, and the units' names. A non-targeting guide stands alone."""
        alone = self.is_control | (by == "guide")
        if clash := set(self.ids[alone]) & set(self.targets[~alone]):
            raise InputError(f"{_checks.some(clash)} names both a non-targeting guide and a target; rename one.")
        return pd.factorize(np.where(alone, self.ids, self.targets))


def guides_from(ids: Any, targets: Any, non_targeting: str | None, where: object, positions: Any = None) -> Guides:
    require_unique(pd.Index(ids), "guides with different targets", where)
    labels = (normalised(non_targeting),) if non_targeting else _NON_TARGETING
    is_control = np.array([normalised(target) in labels for target in targets])
    if non_targeting and not is_control.any():
        raise InputError(f"No guide in {where} has the target {non_targeting!r} that --non-targeting names.")
    return Guides(np.asarray(ids, dtype=object), np.asarray(targets, dtype=object), is_control, positions)


def read_guides(path: str | Path, non_targeting: str | None, with_positions: bool) -> Guides:
    table = Table(path, [*GUIDE, *TARGET])
    guide = table.find(*GUIDE) or table.row_names or table.column(*GUIDE)
    target = table.column(*TARGET)
    place = [table.column(*CHROMOSOME), table.column("start", "position", "pos")] if with_positions else []
    place += [table.find("end") or place[1]] if place else []
    frame = table.read([guide, target], place).drop_duplicates([guide, target])
    positions = frame[place].set_axis(["chromosome", "start", "end"], axis=1) if place else None
    return guides_from(frame[guide], frame[target], non_targeting, path, positions)


def indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csc_array:
    matrix = sparse.csc_array((np.ones(rows.size, dtype=np.float32), (rows, columns)), shape=shape)
    matrix.data[:] = 1
    return matrix


def assign(counts: sparse.csc_array, method: str, threshold: int) -> tuple[sparse.csc_array, np.ndarray]:
    """Cells by guides, and which cells have more than one guide."""
    entries = counts.tocoo()
    cell, guide, umis = entries.row, entries.col, entries.data
    if method == "mixture":
        cutoffs = np.array([_mixture_cutoff(part, threshold) for part in np.split(counts.data, counts.indptr[1:-1])])
        chosen = umis >= cutoffs[guide]
    else:
        chosen = umis >= threshold
    found = np.bincount(cell[chosen], minlength=counts.shape[0])
    several = found > 1
    if method == "maximum":
        chosen &= umis >= _DOMINANT_SHARE * counts.sum(axis=1)[cell]
        several = (found > 0) & (np.bincount(cell[chosen], minlength=counts.shape[0]) == 0)
    return indicator(cell[chosen], guide[chosen], counts.shape), several


def _mixture_cutoff(umis: np.ndarray, threshold: int) -> float:
    """EM on one guide's nonzero counts: geometric ambient reads against a log-normal for cells that carry it.

    The ambient mean is at most 4 and the carriers' median at least 8, so that the fit stays right when only
    one of the two is present.
    """
    if umis.size < 10:
        return threshold
    values, cells = np.unique(umis, return_counts=True)
    logs = np.log(values)
    carrier = np.where(values >= 8, 0.99, 0.01)
    for _ in range(300):
        ours, ambient = cells * carrier + 1e-12, cells * (1 - carrier) + 1e-12
        stay = 1 - 1 / np.clip(ambient @ values / ambient.sum(), 1.02, 4)
        centre = max(ours @ logs / ours.sum(), np.log(8))
        spread = max(np.sqrt(ours @ (logs - centre) ** 2 / ours.sum()), 0.25)
        log_ours = np.log(ours.sum() / (values * spread * np.sqrt(2 * np.pi))) - ((logs - centre) / spread) ** 2 / 2
        log_ambient = np.log(ambient.sum() * (1 - stay)) + (values - 1) * np.log(stay)
        previous, carrier = carrier, np.exp(log_ours - np.logaddexp(log_ours, log_ambient))
        if np.abs(carrier - previous).max() < 1e-7:
            break
    stay = 1 - 1 / np.clip(umis.mean(), 1.02, 4)
    ambient_only = np.log(umis.size * (1 - stay)) + (values - 1) * np.log(stay)
    if cells @ (np.logaddexp(log_ours, log_ambient) - ambient_only) < 1.5 * np.log(umis.size):
        return np.inf  # By BIC, no cell carries this guide.
    doubtful = values[(carrier < _POSTERIOR) & (logs <= centre)]
    return float(doubtful.max(initial=1) + 1)
