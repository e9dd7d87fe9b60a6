"""The null distribution of each sample's term in a score, as the tests of sets of variants need it.

A term is a standard deviation times a standardised variable, its *shape*. Many samples share each shape, so that
`sets.skewed_tails` can work with a few.
"""

from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.tails.approximate.quadratic import TermShape, shapes_of
from pyspacrt.tails.laws.standard import Law

if TYPE_CHECKING:
    from scipy import sparse


class TermLaws:
    """The terms of one trait. Row i's term is factor[i] times a draw from row i of `law`, for a genotype of 1.

    `table` has the trait's samples, and `clusters` their relatives, if they have any.
    """

    def __init__(self, table: SampleTable, law: Law, factor: np.ndarray | float, clusters: Clusters | None) -> None:
        self._samples = table.samples
        n = self._samples.size
        self._shapes, shape_of = shapes_of(law)
        self._shape_of = np.broadcast_to(shape_of, n)
        """Each row's place in `_shapes`."""
        self._sds = np.broadcast_to(np.sqrt(law.variance) * factor, n)
        self._factors = np.broadcast_to(factor, n)
        self._clusters = clusters
        self._cluster_shapes: dict[int, TermShape] = {}
        """By the cluster's size."""

    def of_carriers(
        self, carriers: np.ndarray, genotypes: "sparse.csr_array"
    ) -> tuple[list[TermShape], np.ndarray, np.ndarray]:
        """A list of shapes, each carrier's place in that list, and each carrier's standard deviation.

        `carriers` are genotyped samples, and `genotypes` is carriers x the set's variants. Relatives who share variants
        move as one, so each of those gets the distribution of its whole cluster's total.
        """
        rows = np.searchsorted(self._samples, carriers)
        shapes = list(self._shapes)
        shape_of = self._shape_of[rows]
        sds = self._sds[rows]
        if self._clusters is None:
            return shapes, shape_of, sds

        sizes = self._clusters.sizes(rows, genotypes)
        for size in np.unique(sizes[sizes > 1]).tolist():
            law = self._clusters.law_of(size)
            has_this_size = sizes == size
            shape_of[has_this_size] = len(shapes)
            sds[has_this_size] = np.sqrt(law.variance) * self._factors[rows[has_this_size]]
            shape = self._cluster_shapes.setdefault(size, TermShape(law, 0))
            shapes.append(shape)
        return shapes, shape_of, sds

    def of_entries(self, genotypes: "sparse.csc_array") -> tuple[list[TermShape], np.ndarray, np.ndarray]:
        """The same for each stored entry of genotyped samples x variants, with each variant taken alone."""
        rows = np.searchsorted(self._samples, genotypes.indices)
        shapes = list(self._shapes)
        shape_of = self._shape_of[rows]
        sds = self._sds[rows]
        for variant in range(genotypes.shape[1]) if self._clusters else ():
            entries = slice(*genotypes.indptr[variant : variant + 2])
            carriers = genotypes.indices[entries]
            own_shapes, own_places, sds[entries] = self.of_carriers(carriers, genotypes[:, [variant]].tocsr()[carriers])
            shapes += [shape for shape in own_shapes[len(self._shapes) :] if shape not in shapes]
            shape_of[entries] = np.array([shapes.index(shape) for shape in own_shapes])[own_places]
        return shapes, shape_of, sds
