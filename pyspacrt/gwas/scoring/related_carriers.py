"""A second reference law for a rare variant whose carriers are related: each cluster of them is one draw.

Outcomes run in families, so five carriers who are siblings are all cases far more often than five strangers are. No
variance can express that. The law of a cluster's total is taken from as many relatives, chosen at random.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.tails.laws.standard import Empirical, Law
from pyspacrt.tails.laws.stratified import Stratified

if TYPE_CHECKING:
    from scipy import sparse

_DRAWS = 200_000
_LARGEST = 12
"""A larger cluster is cut into parts of this size."""


class Clusters:
    """`links` has an entry for each pair of relatives, and `law` is that of one person's `residual`."""

    def __init__(self, law: Law, residual: np.ndarray, links: "sparse.csr_array") -> None:
        assert isinstance(law, Stratified | Empirical)
        self._laws = law._laws if isinstance(law, Stratified) else [law]
        self._stratum = law._stratum if isinstance(law, Stratified) else np.zeros(residual.size, np.int32)
        self._residual, self._links = residual, links
        self._relatives = np.diff(links.indptr)
        self._by_size: dict[int, Empirical] = {}

    def are_related(self, carriers: np.ndarray) -> bool:
        return self._links[carriers][:, carriers].nnz > 0

    def sizes(self, carriers: np.ndarray, genotypes: "sparse.csr_array") -> np.ndarray:
        """For each carrier of several variants, 1 and the relatives, who count as far as they have the same ones."""
        pairs = self._links[carriers][:, carriers].tocoo()
        squares = genotypes.power(2).sum(axis=1)
        products = genotypes[pairs.row].multiply(genotypes[pairs.col]).sum(axis=1)
        squared_cosines = products**2 / (squares[pairs.row] * squares[pairs.col])
        shared = np.bincount(pairs.row, squared_cosines, carriers.size)
        return np.minimum(1 + np.rint(shared).astype(int), _LARGEST)

    def merged(self, a: np.ndarray, carriers: np.ndarray) -> tuple[Law, np.ndarray, float]:
        """The law, weights and observed sum with each cluster as one term."""
        from scipy.sparse.csgraph import connected_components

        family = connected_components(self._links[carriers][:, carriers], directed=False)[1]
        largest = min(_LARGEST, self._relatives.max() + 1)
        laws = list(self._laws)
        stratum = self._stratum.copy()
        weights = a.copy()
        s = float(a @ self._residual)
        for number in np.flatnonzero(np.bincount(family) > 1):
            members = carriers[family == number]
            for part in np.array_split(members, math.ceil(members.size / largest)):
                law = self.law_of(part.size)
                if law not in laws:
                    laws.append(law)
                # The first member stands for the whole part.
                weight = a[part].mean()
                weights[part] = 0
                weights[part[0]] = weight
                stratum[part[0]] = laws.index(law)
                residuals = self._residual[part]
                s += weight * (residuals.sum() - law.mean[0]) - a[part] @ residuals
        return Stratified(laws, stratum), weights, s

    def law_of(self, size: int) -> Empirical:
        """Of the total residual of a random person and `size` - 1 of their relatives."""
        if size not in self._by_size:
            rng = np.random.default_rng(size)
            people = rng.choice(np.flatnonzero(self._relatives >= size - 1), _DRAWS)
            totals = self._residual[people]
            taken: list[np.ndarray] = []
            # Floyd's way of drawing without replacement.
            for left in range(size - 2, -1, -1):
                choices = self._relatives[people] - left
                pick = rng.integers(choices)
                is_repeat = np.any([pick == earlier for earlier in taken], axis=0)
                pick = np.where(is_repeat, choices - 1, pick)
                taken.append(pick)
                relatives = self._links.indices[self._links.indptr[people] + pick]
                totals = totals + self._residual[relatives]
            self._by_size[size] = Empirical(totals)
        return self._by_size[size]
