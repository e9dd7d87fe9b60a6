"""Testing each of a target's guides beside the target, for `combine_guides="best"`.

The guides are further targets of the screen. Each pair of a block is followed by the pairs of its target's guides, and
once they are tested, those rows are folded into it. `scan.guide_weights` then combines the two p-values.
"""

import math

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.scan.guide_weights import OF_BEST, OF_UNION, combined_strength
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.pair_tests.table import labelled
from pyspacrt.tails.sides import normal_scores

_SUPPORT = 1.645
"""The other guides support the best one if their pooled z, in its direction, passes this one-sided 5% point."""
_SECOND_LEVEL = 0.05
"""So does a second guide whose own p-value is under this, after Bonferroni's correction for the other guides."""


class PlanWithGuides(PairPlan):
    """The pairs of `plan`, each followed by its guides'. Those have its row, and the block keeps its genes.

    `tested` is the plan's targets x the screen's: for each, itself and then its guides, if it has several.
    """

    def __init__(self, plan: PairPlan, tested: sparse.csr_array) -> None:
        vars(self).update(vars(plan))
        self._tested = tested
        self.targets = np.unique(tested[plan.targets].indices)
        copies = np.diff(tested.indptr)[plan.targets].mean()
        added = int(plan.size * (copies - 1))
        self.size += added
        self.largest_block = int(plan.largest_block * copies)

    def block(self, number: int) -> PairBlock:
        pairs = super().block(number)
        tested = self._tested[pairs.target]
        copies = np.diff(tested.indptr)
        target = tested.indices.astype(pairs.target.dtype)
        return PairBlock(pairs.genes, np.repeat(pairs.gene, copies), target, np.repeat(pairs.row, copies))


def with_best_guides(frame: pd.DataFrame, is_guide: np.ndarray, side: str, sole_guides: np.ndarray) -> pd.DataFrame:
    """The targets' rows of `frame`, with what their guides' rows show. `side` is the tests' alternative.

    `sole_guides` has, for each target's row, the name of its guide if it has only one.
    """
    targets = frame[~is_guide].reset_index(drop=True)
    n_pairs = len(targets)
    pair_of_row = np.cumsum(~is_guide) - 1
    is_tested = is_guide & frame["neg_log_10_p_value"].notna().to_numpy() & (frame["status"] != "degenerate").to_numpy()
    guides = frame[is_tested]
    pair = pair_of_row[is_tested]
    strength = guides["neg_log_10_p_value"].to_numpy()
    n_guides = np.bincount(pair, minlength=n_pairs)

    # Each pair's guides lie together, so sorting puts its best one first. Ties go by name.
    order = np.lexsort((_ranks(guides["grna_target"]), -strength, pair))
    has_guides = n_guides > 0
    best = order[(np.cumsum(n_guides) - n_guides)[has_guides]]

    def of_best(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        column = np.full(n_pairs, otherwise, dtype=values.dtype)
        column[has_guides] = values[best]
        return column

    scores = normal_scores(-math.log(10) * strength, side).clip(-40, 40)
    if side == "two-sided":
        scores *= np.sign(guides["z"].to_numpy())
        scores *= np.sign(of_best(scores, 0))[pair]
    is_supported = _are_supported(scores, strength, pair, best, n_guides)

    union = targets["neg_log_10_p_value"].to_numpy()
    # With one guide that has cells, the two tests are the same, and need no correction.
    of_guide = np.where(n_guides > 1, of_best(strength, np.nan) - np.log10(np.maximum(n_guides, 1)), np.nan)
    at_even_weights = combined_strength(union, of_guide, 0.5)
    names = of_best(guides["grna_target"].to_numpy(dtype=object), sole_guides)
    return targets.assign(
        p_value=10**-at_even_weights,
        neg_log_10_p_value=at_even_weights,
        best_guide=labelled(names, np.arange(n_pairs)),
        best_guide_fold_change=of_best(guides["fold_change"].to_numpy(), targets["fold_change"].to_numpy()),
        only_one_guide=~is_supported,
        **{OF_UNION: union, OF_BEST: of_guide},
    )


def _ranks(labels: pd.Series) -> np.ndarray:
    """The place of each categorical label in alphabetical order."""
    return np.argsort(np.argsort(labels.cat.categories.to_numpy(dtype=object)))[labels.cat.codes]


def _are_supported(
    scores: np.ndarray, strength: np.ndarray, pair: np.ndarray, best: np.ndarray, n_guides: np.ndarray
) -> np.ndarray:
    """For each pair, whether its other guides show the best one's effect: together by Stouffer's method, or one alone.

    The first three arrays have an entry for each guide's test. Its score is positive in the best guide's direction.
    """
    is_other = np.ones(pair.size, dtype=bool)
    is_other[best] = False
    n_others = np.maximum(n_guides - 1, 1)
    pooled = np.bincount(pair, scores * is_other, n_guides.size) / np.sqrt(n_others)
    is_clear = is_other & (scores > 0) & (strength > np.log10(n_others / _SECOND_LEVEL)[pair])
    return (pooled > _SUPPORT) | (np.bincount(pair, is_clear, n_guides.size) > 0)
