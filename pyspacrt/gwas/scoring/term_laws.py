"""The shape and the spread of each genotyped sample's term in a score, as a set's statistics need them."""

from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.tails.approximate.quadratic import TermShape, shapes_of
from pyspacrt.tails.laws.standard import Law

if TYPE_CHECKING:
    from scipy import sparse


class TermLaws:
    """`law` and `factor` are those of the trait's rows."""

    def __init__(self, people: SampleTable, law: Law, factor: np.ndarray | float, clusters: Clusters | None) -> None:
        self._samples = people.samples
        self._shapes, shape_of = shapes_of(law)
        self._shape_of = np.broadcast_to(shape_of, self._samples.size)
        self._spreads = np.broadcast_to(np.sqrt(law.variance) * factor, self._samples.size)
        self._clusters = clusters
        self._cluster_shapes: dict[int, TermShape] = {}

    def of_carriers(
        self, carriers: np.ndarray, genotypes: "sparse.csr_array"
    ) -> tuple[list[TermShape], np.ndarray, np.ndarray]:
        """Some shapes, and each carrier's place among them and spread. Relatives who share variants move as one."""
        rows = np.searchsorted(self._samples, carriers)
        shapes, shape_of, spreads = list(self._shapes), self._shape_of[rows], self._spreads[rows]
        if self._clusters is not None:
            sizes = self._clusters.sizes(rows, genotypes)
            for size in np.unique(sizes[sizes > 1]).tolist():
                law = self._clusters.law_of(size)
                shape_of[sizes == size], spreads[sizes == size] = len(shapes), np.sqrt(law.variance)
                shapes.append(self._cluster_shapes.setdefault(size, TermShape(law, 0)))
        return shapes, shape_of, spreads
