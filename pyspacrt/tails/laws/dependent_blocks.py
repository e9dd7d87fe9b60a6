"""Observations that depend on one another within blocks, such as families, and not between them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Shape
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.tails.laws.standard import Categorical, Law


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
        members = [Categorical(block.T, masses) for block, masses in zip(self._outcomes, self._masses, strict=True)]
        self.mean, self.variance, self.bernstein_scale = (
            np.concatenate([getattr(law, name) for law in members]) for name in ("mean", "variance", "bernstein_scale")
        )
        low, high = np.concatenate([law.support for law in members], axis=1)
        self.support = low, high

    def _independent_terms(self, weights: np.ndarray) -> tuple[Law, np.ndarray]:
        if weights.size != self.mean.size:
            raise InputError(f"weights has {weights.size} values but the blocks have {self.mean.size} members.")
        totals, masses = np.zeros((2, len(self._outcomes), max(map(len, self._outcomes))))
        by_block = np.split(weights, np.cumsum([block.shape[1] for block in self._outcomes[:-1]], dtype=int))
        for k, (block, block_weights) in enumerate(zip(self._outcomes, by_block, strict=True)):
            totals[k] = np.resize(block @ block_weights, totals.shape[1])
            masses[k, : len(block)] = self._masses[k]
        # The engine tells large terms from small by their weights, so each table is given a unit range.
        ranges = np.ptp(totals, axis=1)
        return Categorical(totals / np.where(ranges > 0, ranges, 1)[:, None], masses), ranges

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        raise InputError("The members of a block are not independent, so they have no CGF of their own to add up.")

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        leading = np.atleast_1d(size)[:-1]
        drawn = [
            block[rng.choice(len(block), tuple(leading), p=masses / masses.sum())]
            for block, masses in zip(self._outcomes, self._masses, strict=True)
        ]
        return np.concatenate(drawn, axis=-1)
