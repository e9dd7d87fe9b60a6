"""Every trait's sums over a piece's carriers, as products that several traits share.

`kernels.variants.carrier_sums` takes four traits at once if they share their covariates. Traits that also have the
same samples and equal weights need only one fit on those, and a further column each for their scores.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.kernels.variants.carrier_sums import (
    EXTRA,
    FIELDS,
    INFORMATION,
    MEMBER,
    SCORE,
    TRAITS_AT_ONCE,
    carrier_sums,
)
from pyspacrt.models.regressors import RowDesign, padded_zeros

TOTALS = FIELDS
"""Where, after a table's fields, the genotypes' weighted totals over the covariates start."""
Field = np.ndarray | float
_building = threading.Lock()


class CarrierSums(NamedTuple):
    """Variants x columns: each column summed over the samples, weighted in four ways."""

    linear: np.ndarray
    square: np.ndarray
    cube: np.ndarray
    """These two are of the fields alone."""
    missing: np.ndarray
    """Over the samples without a call, whom the others leave out."""

    def take(self, variants: np.ndarray) -> "CarrierSums":
        return CarrierSums(*(part[variants] for part in self))


class SampleTable:
    """A trait's samples, and what is summed over each variant's carriers.

    Each field has a value for each of `samples`, or one for all. `design` has a row for each genotyped sample.
    """

    def __init__(
        self,
        samples: np.ndarray,
        n_file: int,
        score: Field = 0.0,
        information: Field = 1.0,
        extra: Field = 0.0,
        design: RowDesign | None = None,
    ) -> None:
        self.samples, self.n_file = samples, n_file
        self.all_in_order = np.array_equal(samples, np.arange(n_file))
        self.group = Group.of(samples, n_file)
        self.n = self.group.size
        self.fields = {SCORE: score, INFORMATION: information, EXTRA: extra}
        self.design = design or RowDesign(np.zeros(n_file, np.int32), 1, np.empty((n_file, 0)))

    def by_sample(self, field: int) -> np.ndarray:
        """For each genotyped sample, the field's total over its rows."""
        if field == MEMBER:
            return self.group.members.astype(float)
        return np.bincount(self.samples, np.broadcast_to(self.fields[field], self.samples.size), self.n_file)

    @property
    def has_equal_weights(self) -> bool:
        return np.ndim(self.fields[INFORMATION]) == np.ndim(self.fields[EXTRA]) == 0 and self.n == self.samples.size

    @cached_property
    def own_product(self) -> "_Product":
        return _Product([self], np.float64)

    def sums(self, genotypes: CarrierLists) -> CarrierSums:
        return PieceSums(genotypes).of(self)


class _Product:
    """Up to TRAITS_AT_ONCE tables of one design, as the kernel takes them."""

    def __init__(self, tables: Sequence[SampleTable], dtype: type) -> None:
        self._count, self._design = len(tables), tables[0].design
        n, traits = tables[0].n_file, 1 if len(tables) == 1 else TRAITS_AT_ONCE
        self._table = padded_zeros(n, FIELDS * traits, dtype, 1)
        self._columns = self._design.columns if dtype is np.float64 else self._design.single_precision
        # Each field is scaled by a power of two, which is exact, so that it is in the range of single precision.
        self._scales = np.ones((FIELDS, traits))
        for k, table in enumerate(tables):
            for field in range(FIELDS):
                values = table.by_sample(field)
                self._scales[field, k] = 2.0 ** np.frexp(np.abs(values).max())[1]
                self._table[:, field * traits + k] = values / self._scales[field, k]

    def _powers_and_totals(self, carriers: tuple) -> tuple[np.ndarray, np.ndarray]:
        """Traits x 3 x variants x FIELDS, and traits x variants x (the fields and then the totals)."""
        found = carrier_sums(carriers, self._table, self._design.level, self._design.levels, self._columns)
        powers = (found.powers.reshape(-1, 3, *self._scales.shape) * self._scales).transpose(3, 1, 0, 2)
        by_column = found.by_column[:, :, : self._design.columns.shape[1]].transpose(1, 0, 2)
        linear = np.concatenate([powers[:, 0], found.by_level.transpose(2, 0, 1), by_column], axis=2)
        linear[:, :, TOTALS:] *= self._scales[INFORMATION, :, None, None]
        return powers, linear

    def sums(self, called: tuple, missing: tuple | None) -> list[CarrierSums]:
        powers, linear = self._powers_and_totals(called)
        lacking = np.broadcast_to(0.0, linear.shape)
        if missing is not None:
            of_ones, lacking = self._powers_and_totals(missing)
            # The kernel sums EXTRA only with the squares, which for ones are the same.
            lacking[:, :, EXTRA] = of_ones[:, 1, :, EXTRA]
        return [CarrierSums(linear[k], powers[k, 1], powers[k, 2], lacking[k]) for k in range(self._count)]


class _EqualWeights:
    """Tables of one design and the same samples, in each of which everyone has the same weight."""

    def __init__(self, tables: Sequence[SampleTable], dtype: type) -> None:
        first = tables[0]
        self._width = first.design.columns.shape[1]
        columns = padded_zeros(first.n_file, self._width + len(tables))
        columns[:, : self._width] = first.design.columns
        scores = (table.by_sample(SCORE) for table in tables)
        self._score_scales = np.empty(len(tables))
        for k, score in enumerate(scores):
            self._score_scales[k] = 2.0 ** np.frexp(np.abs(score).max())[1]
            columns[:, self._width + k] = score / self._score_scales[k]
        with_scores = RowDesign(first.design.level, first.design.levels, columns)
        self._product = _Product([SampleTable(first.samples, first.n_file, 0.0, 1.0, 1.0, with_scores)], dtype)
        self._first_score = TOTALS + first.design.levels + self._width
        self._weights = [(table.fields[INFORMATION], table.fields[EXTRA]) for table in tables]

    def sums(self, called: tuple, missing: tuple | None) -> list[CarrierSums]:
        (joint,) = self._product.sums(called, missing)
        every = []
        for k, (information, extra) in enumerate(self._weights):
            columns = np.arange(self._first_score)
            scales = np.full(columns.size, information)
            scales[[SCORE, MEMBER, EXTRA]] = self._score_scales[k], 1, extra
            columns[SCORE] = self._first_score + k
            linear, lacking = (part[:, columns] * scales for part in (joint.linear, joint.missing))
            every.append(CarrierSums(linear, joint.square * scales[:FIELDS], joint.cube * scales[:FIELDS], lacking))
        return every


class Plan:
    """Which tables are multiplied together, and in what precision."""

    def __init__(self, tables: Iterable[SampleTable], dtype: type = np.float64) -> None:
        self.dtype = dtype
        self._products: dict[SampleTable, tuple[_Product | _EqualWeights, Sequence[SampleTable]]] = {}
        alike: dict[tuple[RowDesign, bytes], list[SampleTable]] = defaultdict(list)
        for table in dict.fromkeys(tables):
            alike[table.design, table.group.members.tobytes() if table.has_equal_weights else b""].append(table)
        others: dict[RowDesign, list[SampleTable]] = defaultdict(list)
        for (design, members), group in alike.items():
            if members and len(group) > 1:
                self._add(_EqualWeights(group, dtype), group)
            else:
                others[design] += group
        for group in others.values():
            for first in range(0, len(group), TRAITS_AT_ONCE):
                some = group[first : first + TRAITS_AT_ONCE]
                self._add(_Product(some, dtype), some)

    def _add(self, product: _Product | _EqualWeights, tables: Sequence[SampleTable]) -> None:
        self._products |= dict.fromkeys(tables, (product, tables))

    def product_with(self, table: SampleTable) -> tuple[_Product | _EqualWeights, Sequence[SampleTable]]:
        """And all of its tables."""
        if table in self._products:
            return self._products[table]
        with _building:
            return table.own_product, [table]


class PieceSums:
    """One piece's sums, each found when it or another of its product is first asked for."""

    def __init__(self, genotypes: CarrierLists, plan: Plan | None = None) -> None:
        self.genotypes = genotypes
        self._plan = plan or Plan(())
        self._found: dict[SampleTable, CarrierSums] = {}
        self._used: set[SampleTable] = set()

    @cached_property
    def parts(self) -> tuple[CarrierLists, CarrierLists | None]:
        return self.genotypes.called_and_missing()

    @cached_property
    def _arrays(self) -> list[tuple | None]:
        dtype = self._plan.dtype
        return [(part.ends, part.rows, part.values.astype(dtype, copy=False)) if part else None for part in self.parts]

    def of(self, table: SampleTable) -> CarrierSums:
        if table not in self._found:
            product, tables = self._plan.product_with(table)
            called, missing = self._arrays
            assert called is not None
            self._found.update(zip(tables, product.sums(called, missing), strict=True))
        self._used.add(table)
        return self._found[table]

    def forget(self) -> None:
        """Drop the sums that have been used. With hundreds of traits, all of them together would take much memory."""
        self._found = {table: sums for table, sums in self._found.items() if table not in self._used}
