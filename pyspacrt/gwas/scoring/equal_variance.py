"""Traits in which everyone has the same variance. Those with the same samples and covariates share one projection.

A variant's sums over the covariates are then taken once, and each further trait adds one column to the table, not all.
"""

import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyspacrt.gwas.scoring.projector import (
    LOADINGS,
    CarrierSums,
    Projector,
    SampleTable,
    aligned_table,
    constant_first_basis,
    table_sums,
)
from pyspacrt.io.genotypes.carriers import Genotypes
from pyspacrt.models.design import Design

_lock = threading.Lock()
_in_use: "weakref.WeakSet[_CommonPart]" = weakref.WeakSet()


class _CommonPart:
    def __init__(self, samples: np.ndarray, n_file: int, design: Design) -> None:
        self.people = SampleTable(samples, n_file)
        self.design = design
        self.basis = constant_first_basis(design, np.ones(samples.size))
        self.largest_fit = float(np.sqrt(np.einsum("ij,ij->j", self.basis, self.basis).max()))
        self.basis_by_person = np.ascontiguousarray(self.basis.T)
        self.neighbourhood_labels: np.ndarray | None = None
        self._tables: dict[tuple[EvenProjector, ...], np.ndarray] = {}

    def serves(self, samples: np.ndarray, n_file: int, design: Design) -> bool:
        ours = self.people.samples, self.people.n_file, self.design.bounds, self.design.order, self.design.columns
        theirs = samples, n_file, design.bounds, design.order, design.columns
        return all(map(np.array_equal, ours, theirs))  # type: ignore[arg-type]

    def sums(self, genotypes: Genotypes, members: tuple["EvenProjector", ...]) -> list[CarrierSums]:
        with _lock:
            if members not in self._tables:
                columns = [self.basis[1:], *(member.score for member in members)]
                # LOCO fits change with the chromosome, and two tables cover the threads at a boundary.
                self._tables = dict(list(self._tables.items())[-1:])
                self._tables[members] = aligned_table(self.people.samples, self.people.n_file, columns)
            table = self._tables[members]
        joint, rank = table_sums(genotypes, table), len(self.basis)
        return [member.sums_for_trait(joint, rank + k) for k, member in enumerate(members)]


class EvenProjector(Projector):
    """A `Projector` whose `information` and `extra` are each one number."""

    def __init__(
        self, samples: np.ndarray, n_file: int, design: Design, score: np.ndarray, information: float, extra: float
    ) -> None:
        with _lock:
            common = next((projection for projection in _in_use if projection.serves(samples, n_file, design)), None)
            self.common = common or _CommonPart(samples, n_file, design)
            _in_use.add(self.common)
        people, self.basis = self.common.people, self.common.basis
        self.basis_by_person = self.common.basis_by_person
        self.samples = samples
        self.n_file = n_file
        self.all_in_order = people.all_in_order
        self.group, self.n = people.group, people.n
        self.score = score - (self.basis @ score) @ self.basis
        self._information, self._extra = information, extra
        self._total = information * samples.size
        self._cross = None
        self.largest_fit = self.common.largest_fit / np.sqrt(information)

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        return slopes / np.sqrt(self._information)

    def diagonal(self) -> np.ndarray:
        return self._information * np.bincount(self.samples, minlength=self.n_file)

    def sums(self, genotypes: Genotypes) -> CarrierSums:
        return self.common.sums(genotypes, (self,))[0]

    def sums_for_trait(self, joint: CarrierSums, score_column: int) -> CarrierSums:
        """The joint table's sums, laid out and scaled as a `Projector`'s."""
        columns = [0, score_column, 0, 0, *range(1, len(self.basis))]
        scales = np.full(len(columns), np.sqrt(self._information))
        scales[:LOADINGS] = 1, 1, self._information, self._extra
        return CarrierSums(*(part[:, columns] * scales for part in joint))


def sums_of_each(tables: Sequence[SampleTable | None], genotypes: Genotypes) -> list[CarrierSums | None]:
    """As each table's `sums`, in one pass for those that can share it."""
    sums: dict[SampleTable | None, CarrierSums | None] = {}
    groups: dict[_CommonPart, list[EvenProjector]] = defaultdict(list)
    for table in tables:
        if isinstance(table, EvenProjector):
            groups[table.common].append(table)
        else:
            sums[table] = table.sums(genotypes) if table else None
    for common, members in groups.items():
        sums.update(zip(members, common.sums(genotypes, tuple(members)), strict=True))
    return [sums[table] for table in tables]
