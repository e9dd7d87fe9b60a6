"""Every trait's sums over a piece's carriers, as products that several traits share.

`kernels.variants.carrier_sums` takes many traits at once if they share their covariates. Traits that also have the
same samples and equal weights need only one fit on those, and a further column each for their scores.
"""

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.kernels.instructions import VECTOR_BYTES
from pyspacrt.kernels.variants.carrier_sums import (
    CASE,
    EXTRA,
    FIELDS,
    INFORMATION,
    LONE_FIELDS,
    MEMBER,
    SCORE,
    Products,
    Tables,
    carrier_sums,
)
from pyspacrt.models.regressors import RowDesign, aligned_zeros, padded_zeros

TOTALS = FIELDS
"""Where, after a table's fields, the genotypes' weighted totals over the covariates start."""
Field = np.ndarray | float
_MOST_TABLES = 16
"""In one product."""
_SAMPLED_CARRIERS, _ROWS_A_COLUMN = 3000, 500
"""Rough totals over the covariates take every m-th carrier, so that about the first number are left. That lowers a
variance by about m x columns / rows of itself, which the second number keeps under 0.2%."""
_ROWS_IN_CACHE = 1024
_building = threading.Lock()


class Precision(NamedTuple):
    dtype: type
    least_share: float
    """A variance that is under this share of the sum of squares that it came from is lost to rounding."""
    samples_carriers: bool = False


DOUBLE, SINGLE, ROUGH = Precision(np.float64, 1e-10), Precision(np.float32, 0.01), Precision(np.float32, 0.2, True)
"""Single precision leaves errors of about 1e-6 in z. Rough sums only choose the tests that `max_p` could keep."""


class CarrierSums(NamedTuple):
    """Variants x columns: each column summed over the samples, weighted in four ways."""

    linear: np.ndarray
    square: np.ndarray
    cube: np.ndarray
    """These two are of the fields alone."""
    missing: np.ndarray | None
    """Over the samples without a call, whom the others leave out. None if there are none."""

    def take(self, variants: np.ndarray) -> "CarrierSums":
        missing = None if self.missing is None else self.missing[variants]
        return CarrierSums(self.linear[variants], self.square[variants], self.cube[variants], missing)

    def lacking(self, field: int) -> np.ndarray:
        """The field's total over the samples without a call."""
        return np.zeros(len(self.linear)) if self.missing is None else self.missing[:, field]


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
        self.design = design or RowDesign.constant(n_file)

    def by_sample(self, field: int) -> np.ndarray:
        """For each genotyped sample, the field's total over its rows."""
        if field == MEMBER:
            return self.group.members.astype(float)
        if self.n == self.samples.size:
            values = np.zeros(self.n_file)
            values[self.samples] = self.fields[field]
            return values
        return np.bincount(self.samples, np.broadcast_to(self.fields[field], self.samples.size), self.n_file)

    @property
    def has_equal_weights(self) -> bool:
        return np.ndim(self.fields[INFORMATION]) == np.ndim(self.fields[EXTRA]) == 0 and self.n == self.samples.size

    @cached_property
    def own_product(self) -> "_Product":
        return _Product([self], {}, DOUBLE)


class _Product:
    """Tables of one design, as the kernel takes them. Those that have `cases` count them too."""

    def __init__(self, tables: Sequence[SampleTable], cases: Mapping[SampleTable, Group], precision: Precision) -> None:
        design, n, dtype = tables[0].design, tables[0].n_file, precision.dtype
        lanes = 1 if len(tables) == 1 else VECTOR_BYTES // np.dtype(dtype).itemsize
        groups, width = -(-len(tables) // lanes), LONE_FIELDS if lanes == 1 else FIELDS * lanes
        fields = aligned_zeros(groups * n, width, dtype).reshape(groups, n, width)
        # Each field is scaled by a power of two, which is exact, so that it is in the range of single precision.
        self._scales = np.ones((groups * lanes, FIELDS))
        for group in range(groups):
            by_field: np.ndarray = np.zeros((FIELDS, lanes, n), dtype)
            for lane, table in enumerate(tables[group * lanes : (group + 1) * lanes]):
                by_field[CASE, lane] = cases[table].members if table in cases else 0
                for field in (SCORE, MEMBER, INFORMATION, EXTRA):
                    values = table.by_sample(field)
                    scale = self._scales[group * lanes + lane, field] = _power_of_two_above(values)
                    by_field[field, lane] = values / scale
            for first in range(0, n, _ROWS_IN_CACHE):
                some = slice(first, first + _ROWS_IN_CACHE)
                fields[group, some, : FIELDS * lanes] = by_field.reshape(-1, n)[:, some].T
        columns = design.columns if dtype is np.float64 else design.single_precision
        self._tables = Tables(fields, len(tables), design.level, design.levels, columns)
        self._width = design.columns.shape[1]
        least_rows = min(table.n for table in tables)
        is_sampled = precision.samples_carriers and lanes > 1
        self._longest_step = max(least_rows // (_ROWS_A_COLUMN * self._width), 1) if is_sampled else 1

    def sums(self, genotypes: CarrierLists) -> list[CarrierSums]:
        steps = np.clip(genotypes.carrier_counts // _SAMPLED_CARRIERS, 1, self._longest_step)
        called, missing, has_missing = carrier_sums(genotypes.arrays, self._tables, steps)
        if self._longest_step > 1:
            called.by_column[:] *= steps[:, None, None]
        powers, linear = self._by_trait(called)
        lacking: Sequence[np.ndarray | None] | np.ndarray = [None] * len(linear)
        if has_missing:
            of_ones, lacking = self._by_trait(missing)
            # The kernel sums EXTRA only with the squares, which for ones are the same.
            lacking[:, :, EXTRA] = of_ones[:, 1, :, EXTRA]
        return [CarrierSums(linear[k], powers[k, 1], powers[k, 2], lacking[k]) for k in range(self._tables.traits)]

    def _by_trait(self, found: Products) -> tuple[np.ndarray, np.ndarray]:
        """Traits x 3 x variants x FIELDS, and traits x variants x (the fields and then the totals)."""
        count, groups, levels, lanes = found.by_level.shape
        powers = found.powers[..., : FIELDS * lanes].reshape(count, groups, 3, FIELDS, lanes).transpose(1, 4, 2, 0, 3)
        powers = powers.reshape(groups * lanes, 3, count, FIELDS) * self._scales[:, None, None, :]
        linear = np.empty((groups * lanes, count, TOTALS + levels + self._width))
        linear[:, :, :TOTALS] = powers[:, 0]
        linear[:, :, TOTALS : TOTALS + levels] = found.by_level.transpose(1, 3, 0, 2).reshape(
            len(linear), count, levels
        )
        linear[:, :, TOTALS + levels :] = found.by_column[:, :, : self._width].transpose(1, 0, 2)
        linear[:, :, TOTALS:] *= self._scales[:, INFORMATION, None, None]
        if levels == 1:
            linear[:, :, TOTALS] = linear[:, :, INFORMATION]
        return powers, linear


def _power_of_two_above(values: np.ndarray) -> float:
    return 2.0 ** np.frexp(np.abs(values).max())[1]


class _EqualWeights:
    """Tables of one design and the same samples, in each of which everyone has the same weight."""

    def __init__(self, tables: Sequence[SampleTable], precision: Precision) -> None:
        first = tables[0]
        width = first.design.columns.shape[1]
        columns = padded_zeros(first.n_file, width + len(tables))
        columns[:, :width] = first.design.columns
        self._score_scales = np.empty(len(tables))
        for k, table in enumerate(tables):
            self._score_scales[k] = _power_of_two_above(score := table.by_sample(SCORE))
            columns[:, width + k] = score / self._score_scales[k]
        with_scores = RowDesign(first.design.level, first.design.levels, columns)
        self._product = _Product([SampleTable(first.samples, first.n_file, 0.0, 1.0, 1.0, with_scores)], {}, precision)
        self._first_score = TOTALS + first.design.levels + width
        self._weights = [(table.fields[INFORMATION], table.fields[EXTRA]) for table in tables]

    def sums(self, genotypes: CarrierLists) -> list[CarrierSums]:
        (joint,) = self._product.sums(genotypes)
        every = []
        for k, (information, extra) in enumerate(self._weights):
            columns = np.arange(self._first_score)
            scales = np.full(columns.size, information)
            scales[[SCORE, MEMBER, EXTRA]] = self._score_scales[k], 1, extra
            columns[SCORE] = self._first_score + k
            lacking = None if joint.missing is None else joint.missing[:, columns] * scales
            powers = joint.square * scales[:FIELDS], joint.cube * scales[:FIELDS]
            every.append(CarrierSums(joint.linear[:, columns] * scales, *powers, lacking))
        return every


class Plan:
    """Which tables are multiplied together: only those of one panel, so that no sum depends on the memory budget."""

    def __init__(
        self, panels: Iterable[Iterable[SampleTable]], cases: Mapping[SampleTable, Group], precision: Precision
    ) -> None:
        self.cases, self.precision = cases, precision
        self._products: dict[SampleTable, tuple[_Product | _EqualWeights, Sequence[SampleTable]]] = {}
        for tables in panels:
            self._add_panel(tables)

    def _add_panel(self, tables: Iterable[SampleTable]) -> None:
        alike: dict[tuple[RowDesign, bytes], list[SampleTable]] = defaultdict(list)
        for table in dict.fromkeys(tables):
            is_plain = table.has_equal_weights and table not in self.cases
            alike[table.design, table.group.members.tobytes() if is_plain else b""].append(table)
        others: dict[RowDesign, list[SampleTable]] = defaultdict(list)
        for (design, members), group in alike.items():
            if members and len(group) > 1:
                self._products |= dict.fromkeys(group, (_EqualWeights(group, self.precision), group))
            else:
                others[design] += group
        for group in others.values():
            # Two tables are quicker apart than in a vector that is mostly empty.
            size = _MOST_TABLES if len(group) > 2 else 1
            for some in (group[first : first + size] for first in range(0, len(group), size)):
                self._products |= dict.fromkeys(some, (_Product(some, self.cases, self.precision), some))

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
        self.plan = plan or Plan((), {}, DOUBLE)
        self._found: dict[SampleTable, CarrierSums] = {}

    def of(self, table: SampleTable) -> CarrierSums:
        if table not in self._found:
            product, tables = self.plan.product_with(table)
            self._found.update(zip(tables, product.sums(self.genotypes), strict=True))
        return self._found[table]

    def forget(self) -> None:
        """With hundreds of traits, all their sums together would take much memory."""
        self._found.clear()
