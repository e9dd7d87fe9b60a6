"""What is learnt from all the genes before any pair is tested: each cell's depth, and the guides' noise."""

import warnings
from functools import cached_property

import numpy as np
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, GeneSource
from pyspacrt.screen.inputs.library import Guides
from pyspacrt.screen.preparation import guide_noise
from pyspacrt.screen.preparation.depth import FEWEST_VOTERS, WeightedDepth, depth_shifts, weighted_depth
from pyspacrt.screen.preparation.guide_noise import GuideNoise, TargetNoise
from pyspacrt.screen.preparation.pooled_model import PooledModel

_NARROW_MAJORITY = 1 / 3
"""If this share of the genes differ from the rest, it may as well be the rest that changed."""
_MOST_ROUNDS, _LARGE_TARGET, _LINEAR_SHIFT = 4, 0.01, 0.03
"""A target with this share of the reference cells, and this shift, distorts the fit that found it. That is redone."""
_ABUNDANT, _WIDELY_VARYING = 10.0, 0.5
"""A mean count, and a dispersion. Past both, a few high cells decide the sum of raw counts."""


class Survey:
    """`umis` has a value for each stored cell, and `cells` are those in use. `notes` collects what was found."""

    def __init__(self, genes: GeneSource, gene_names: np.ndarray, umis: np.ndarray, cells: np.ndarray) -> None:
        self._genes = genes
        self._gene_names = gene_names
        self._umis = umis
        self._cells = cells
        self.notes: list[str] = []
        self.active_controls: list[int] = []
        """The control guides that were found to have real effects."""

    @cached_property
    def weighted(self) -> WeightedDepth:
        return weighted_depth(self._genes.block(np.arange(self._gene_names.size)), self._umis)

    def counts(self, genes: np.ndarray, cells: np.ndarray) -> GeneCounts:
        return GeneCounts(self._genes.block(genes), cells, self._umis.size)

    def note_variable_genes(self) -> None:
        is_variable = (self.weighted.means > _ABUNDANT) & (self.weighted.dispersions > _WIDELY_VARYING)
        if is_variable.any():
            self.notes.append(
                f"Abundant genes that vary widely among cells: {_checks.some(self._gene_names[is_variable])}. "
                "For these, --transform log has more power."
            )

    def steady_depth(
        self,
        cells: np.ndarray,
        covariates: Covariates,
        controls: np.ndarray | None,
        targets: sparse.csc_array,
        names: np.ndarray,
    ) -> np.ndarray:
        """For each stored cell. The other arguments are of these `cells`, and `covariates` lack the depth."""
        depth = self.weighted.depth.copy()
        voters = self.weighted.voters()
        if voters.size < FEWEST_VOTERS:
            warnings.warn(
                f"Depth comes from only {voters.size} genes, so an effect on one may show in the others. Give a depth "
                "that was measured on more: as --depth-counts, or in --covariates with --no-adjust-depth.",
                stacklevel=3,
            )
            return depth
        is_reference = np.ones(covariates.n, bool) if controls is None else np.isin(np.arange(covariates.n), controls)
        is_large = np.diff(targets.indptr) > _LARGE_TARGET * cells.size
        for _ in range(_MOST_ROUNDS):
            model = PooledModel(covariates, depth[cells], is_reference)
            shifts = depth_shifts(self.counts(voters, cells), self.weighted.dispersions[voters], model, targets)
            depth[cells] *= np.exp(targets @ shifts.log_factor)
            if controls is not None or np.abs(shifts.log_factor[is_large]).max(initial=0) < _LINEAR_SHIFT:
                break
        if (sweeping := names[shifts.changed_share > _NARROW_MAJORITY]).size:
            warnings.warn(
                f"{_checks.some(sweeping)} changed over a third of the genes that were measured well. Depth rests on "
                "most genes not changing, so all the fold changes of such a target may be off by one factor, and "
                "genes that it leaves alone may be hits.",
                stacklevel=3,
            )
        return depth

    def noise(
        self,
        covariates: Covariates,
        depth: np.ndarray,
        guides: Guides,
        assigned: sparse.csc_array,
        members: sparse.csc_array,
        controls: np.ndarray | None,
    ) -> TargetNoise | None:
        """None if there is none to allow for. `assigned` is cells x guides, and `members` is guides x targets."""
        candidates = assigned if controls is None else sparse.csc_array(assigned[controls])
        chosen = guide_noise.measuring_guides(candidates, guides.is_control)
        if chosen.size < guide_noise.FEWEST_GUIDES:
            self.notes.append(
                f"Guide noise could not be checked: that takes {guide_noise.FEWEST_GUIDES} non-targeting guides with "
                f"{guide_noise.FEWEST_CELLS} cells each. If guides differ by chance, some hits are false."
            )
            return None
        rows = np.unique(candidates[:, chosen].indices)
        rows = rows if controls is None else controls[rows]
        is_used = np.isin(np.arange(covariates.n), rows)
        by_guide = sparse.csc_array(assigned[:, chosen] * is_used[:, None])
        by_guide.eliminate_zeros()
        model = PooledModel(covariates.take(rows), depth[self._cells[rows]], np.ones(rows.size, dtype=bool))
        found = guide_noise.deviations(
            self.counts(np.arange(self._gene_names.size), self._cells[rows]), model, by_guide[rows]
        )
        noise = GuideNoise.from_controls(found, self.weighted.means, self.weighted.dispersions)
        self._name_real_effects(noise, chosen, guides.ids)
        if not noise.is_evident():
            self.notes.append(f"Guide noise: none; {chosen.size} control guides differ no more than their cells do.")
            return None
        typical = np.median(noise.chances(self.weighted.voters(), []) @ guide_noise.NOISES)
        self.notes.append(
            f"Guide noise: {chosen.size} control guides differ by about {typical:.1%} in a typical gene, beyond what "
            "their cells explain. The p-values allow for that, and cell_p_value does not."
        )
        shares = guide_noise.noise_shares(assigned, members, controls, guides.is_control)
        places = sparse.csc_array(members[chosen])
        held_out = {
            unit: places.indices[slice(*places.indptr[unit : unit + 2])].tolist()
            for unit in np.flatnonzero(np.diff(places.indptr)).tolist()
        }
        return TargetNoise(noise, shares, held_out, by_guide)

    def _name_real_effects(self, noise: GuideNoise, chosen: np.ndarray, guide_ids: np.ndarray) -> None:
        for place, gene in noise.real_effects():
            guide = int(chosen[place])
            self.active_controls.append(guide)
            warnings.warn(
                f"The control guide {guide_ids[guide]!r} has real effects, most clearly on {self._gene_names[gene]}. "
                "The calibration check leaves it out. Give it a target of its own in the guide table, so that its "
                "cells are no controls. Other guides may have such effects, so trust the hits that several share.",
                stacklevel=3,
            )
