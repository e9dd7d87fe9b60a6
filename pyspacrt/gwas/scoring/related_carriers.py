"""A cluster bootstrap: a second null distribution for a rare variant whose carriers are related.

Outcomes run in families, so five carriers who are siblings are all cases far more often than five strangers are. No
variance can express that. So in S = sum a_i r_i, each cluster of m related carriers becomes one term:

    (the mean of their weights a) x (the total of their residuals r, less its mean).

That total is resampled from the totals of m relatives who are chosen at random from the cohort. See "The tail" under
"The default null distributions" in docs/methods.md.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.tails.laws.standard import Empirical, Law
from pyspacrt.tails.laws.stratified import Stratified

if TYPE_CHECKING:
    from scipy import sparse

_DRAWS = 200_000
"""So many random clusters of each size give the distribution of its total."""
_LARGEST = 12
"""A larger cluster is cut into parts of at most this size."""


class Clusters:
    """One trait's relatives. `law` is the null distribution of each sample's `residual`.

    `links` is samples x samples, with an entry for each pair of relatives. The methods' `carriers` are rows of it.
    """

    def __init__(self, law: Law, residual: np.ndarray, links: "sparse.csr_array") -> None:
        assert isinstance(law, Stratified | Empirical)
        self._laws = law._laws if isinstance(law, Stratified) else [law]
        self._stratum = law._stratum if isinstance(law, Stratified) else np.zeros(residual.size, np.int32)
        """Each sample's place in `_laws`."""
        self._residual = residual
        self._links = links
        self._relative_counts = np.diff(links.indptr)
        self._law_by_size: dict[int, Empirical] = {}

    def are_related(self, carriers: np.ndarray) -> bool:
        """Whether any two of them are."""
        return self._links_among(carriers).nnz > 0

    def sizes(self, carriers: np.ndarray, genotypes: "sparse.csr_array") -> np.ndarray:
        """The size of each carrier's cluster in a set of variants. `genotypes` is carriers x variants.

        It is 1 plus the carrier's relatives, who count as far as they have the same variants: each by the squared
        cosine between the two rows of genotypes.
        """
        pairs = self._links_among(carriers).tocoo()
        squares = genotypes.power(2).sum(axis=1)
        products = genotypes[pairs.row].multiply(genotypes[pairs.col]).sum(axis=1)
        squared_cosines = products**2 / (squares[pairs.row] * squares[pairs.col])
        relatives = np.bincount(pairs.row, squared_cosines, carriers.size)
        sizes = 1 + np.rint(relatives).astype(int)
        return np.minimum(sizes, _LARGEST)

    def merged(self, a: np.ndarray, carriers: np.ndarray) -> tuple[Law, np.ndarray, float]:
        """The null distribution, the weights and the observed sum, with each cluster of carriers as one term.

        `a` has every sample's weight. A cluster's first member stands for all of it, and the others get the weight 0.
        """
        laws = list(self._laws)
        stratum = self._stratum.copy()
        weights = a.copy()
        s = float(a @ self._residual)
        for cluster in self._clusters_among(carriers):
            law = self.law_of(cluster.size)
            if law not in laws:
                laws.append(law)
            weight = a[cluster].mean()
            weights[cluster] = 0
            weights[cluster[0]] = weight
            stratum[cluster[0]] = laws.index(law)

            residuals = self._residual[cluster]
            as_one_term = weight * (residuals.sum() - law.mean[0])
            as_separate_terms = a[cluster] @ residuals
            s += as_one_term - as_separate_terms
        return Stratified(laws, stratum), weights, s

    def law_of(self, size: int) -> Empirical:
        """The distribution of the total residual of a random sample and `size` - 1 of its relatives."""
        if size not in self._law_by_size:
            self._law_by_size[size] = Empirical(self._random_totals(size))
        return self._law_by_size[size]

    def _links_among(self, carriers: np.ndarray) -> "sparse.csr_array":
        return self._links[carriers][:, carriers]

    def _clusters_among(self, carriers: np.ndarray) -> list[np.ndarray]:
        """The connected groups of two or more carriers, cut into parts that `law_of` can match."""
        from scipy.sparse.csgraph import connected_components

        _, family_of = connected_components(self._links_among(carriers), directed=False)
        largest = min(_LARGEST, self._relative_counts.max() + 1)
        clusters = []
        for family in np.flatnonzero(np.bincount(family_of) > 1):
            members = carriers[family_of == family]
            parts = math.ceil(members.size / largest)
            clusters += np.array_split(members, parts)
        return clusters

    def _random_totals(self, size: int) -> np.ndarray:
        """_DRAWS such totals, from a fixed seed. Only samples with enough relatives are drawn."""
        rng = np.random.default_rng(size)
        eligible = np.flatnonzero(self._relative_counts >= size - 1)
        probands = rng.choice(eligible, _DRAWS)
        totals = self._residual[probands]
        # Floyd's algorithm draws each proband's relatives without replacement. Each round has one more of them to
        # choose from, and a repeated pick is replaced by that newest one.
        earlier_picks: list[np.ndarray] = []
        for rounds_left in range(size - 2, -1, -1):
            choices = self._relative_counts[probands] - rounds_left
            pick = rng.integers(choices)
            is_repeat = np.any([pick == earlier for earlier in earlier_picks], axis=0)
            pick = np.where(is_repeat, choices - 1, pick)
            earlier_picks.append(pick)
            relatives = self._links.indices[self._links.indptr[probands] + pick]
            totals = totals + self._residual[relatives]
        return totals
