"""Observations that depend on one another within blocks, such as families, and not between them.

With B_k the members of block k, S = sum_k T_k for the block totals T_k = sum_{i in B_k} a_i (W_i - E W_i). Those are
independent, and each takes one value for each joint outcome of its block. So S is a sum of categorical terms, and has
every tail in docs/tails.md.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Shape
from pyspacrt.tails.laws.base import KernelTerms, Law
from pyspacrt.tails.laws.standard import Categorical


class Blocks(Law):
    """Independent blocks, each with a table of its members' joint outcomes. A block's weighted total is one term.

    Parameters
    ----------
    outcomes
        For each block, a matrix with one row an outcome and one column a member. The observations are the first
        block's members, then the second's, and so on.
    probabilities
        For each block, one probability an outcome.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> twins = ps.laws.Blocks([[[0, 0], [1, 1]]] * 3, [[0.5, 0.5]] * 3)
    >>> round(ps.tail_probability(twins, [1] * 6, 3, tail="exact").pvalue, 6)
    0.125
    """

    def __init__(self, outcomes: Sequence[ArrayLike], probabilities: Sequence[ArrayLike]) -> None:
        if len(outcomes) != len(probabilities) or len(outcomes) == 0:
            raise InputError("outcomes and probabilities must each have one entry for every block.")
        self._outcomes = [_checks.finite("outcomes", block) for block in outcomes]
        if any(block.ndim != 2 or block.size == 0 for block in self._outcomes):
            raise InputError("Each block's outcomes must be a matrix, with one row an outcome and one column a member.")
        self._masses = [
            _checks.vector("probabilities", masses, len(block))
            for block, masses in zip(self._outcomes, probabilities, strict=True)
        ]
        self._describe_members()

    def _describe_members(self) -> None:
        """Set `Law`'s attributes from each member's marginal distribution, whose values are one column of its block."""
        marginals = []
        for block, masses in zip(self._outcomes, self._masses, strict=True):
            marginals.append(Categorical(block.T, masses))
        self.mean = np.concatenate([law.mean for law in marginals])
        self.variance = np.concatenate([law.variance for law in marginals])
        self.bernstein_scale = np.concatenate([law.bernstein_scale for law in marginals])
        least, greatest = np.concatenate([law.support for law in marginals], axis=1)
        self.support = least, greatest

    def _independent_terms(self, weights: np.ndarray) -> tuple[Law, np.ndarray]:
        """The blocks' weighted totals as a categorical law with one table a block, and one weight a block.

        `weights` has one entry for each member.
        """
        if weights.size != self.mean.size:
            raise InputError(f"weights has {weights.size} values but the blocks have {self.mean.size} members.")
        most_outcomes = max(len(block) for block in self._outcomes)
        totals = np.zeros((len(self._outcomes), most_outcomes))
        masses = np.zeros(totals.shape)
        start = 0
        for k, block in enumerate(self._outcomes):
            n_outcomes, n_members = block.shape
            block_weights = weights[start : start + n_members]
            # A short table is padded with repeats of its totals, which have no mass and leave its range as it is.
            totals[k] = np.resize(block @ block_weights, most_outcomes)
            masses[k, :n_outcomes] = self._masses[k]
            start += n_members

        # The engine tells large terms from small by their weights, so each table is given a unit range.
        ranges = np.ptp(totals, axis=1)
        scales = np.where(ranges > 0, ranges, 1)
        return Categorical(totals / scales[:, None], masses), ranges

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        raise InputError("The members of a block are not independent, so they have no CGF of their own to add up.")

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        """Each block draws one joint outcome, a row of its matrix, for all its members."""
        draws_shape = tuple(np.atleast_1d(size)[:-1])
        by_block = []
        for block, masses in zip(self._outcomes, self._masses, strict=True):
            picked = rng.choice(len(block), draws_shape, p=masses / masses.sum())
            by_block.append(block[picked])
        return np.concatenate(by_block, axis=-1)
