"""Every trait's sums over the carriers of some variants, as matrix products that several traits share.

All that a score test needs of a genotype g is a few sums over its carriers, such as sum g r for the score and sum g^2 w
for its variance. A `SampleTable` holds one trait's r, w and covariates, and `CarrierSums` are its sums.

`kernels.variants.carrier_sums` takes many traits at once if they share their covariates. Traits that also have the
same samples and equal weights need only one fit on those, and a further column each for their scores. A `Plan` decides
which traits are multiplied together, and `PieceSums` carries that out for one piece of the genotype file.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.kernels.instructions import VECTOR_BYTES
from pyspacrt.kernels.variants.carrier_sums import carrier_sums
from pyspacrt.kernels.variants.table_layout import (
    CASE,
    EXTRA,
    FIELDS,
    INFORMATION,
    LONE_FIELDS,
    MEMBER,
    POWERS,
    SCORE,
    Products,
    Tables,
)
from pyspacrt.models.regressors import RowDesign, aligned_zeros, padded_zeros

TOTALS = FIELDS
"""The column of `CarrierSums.linear` at which, after the fields, the weighted totals over the covariates start."""
Field = np.ndarray | float
"""A value for each of a trait's rows, or one for all."""
_SQUARE = 1
"""The place of g^2 among the powers of g."""
_CUBE = 2
_MOST_TABLES = 16
"""One product has at most this many tables."""
_SAMPLED_CARRIERS = 3000
"""Rough totals over the covariates take every m-th carrier, with m such that about this many are left."""
_ROWS_A_COLUMN = 500
"""That sampling lowers a variance by about m x columns / rows of itself. So m is at most rows / (this x columns), which
keeps the loss under 0.2%."""
_ROWS_IN_CACHE = 1024
"""So many samples' fields are transposed at a time."""
_building = threading.Lock()


class Precision(NamedTuple):
    """How accurately the sums are found."""

    dtype: type
    least_share: float
    """A variance that is under this share of the sum of squares that it came from is lost to rounding."""
    samples_carriers: bool = False
    """Whether a common variant's totals over the covariates may come from a sample of its carriers."""


DOUBLE = Precision(np.float64, least_share=1e-10)
SINGLE = Precision(np.float32, least_share=0.01)
"""It leaves errors of about 1e-6 in z."""
ROUGH = Precision(np.float32, least_share=0.2, samples_carriers=True)
"""Rough sums only choose the tests that `max_p` could keep."""


class CarrierSums(NamedTuple):
    """One table's sums over the samples with a call. Each array has a row for each variant, whose genotypes are g."""

    linear: np.ndarray
    """The sums of g times each field; and from the column TOTALS on, g' W X, where W has the INFORMATION field on its
    diagonal and X is the design."""
    square: np.ndarray
    """The sums of g^2 times each field."""
    cube: np.ndarray
    """The sums of g^3 times each field."""
    missing: np.ndarray | None
    """The same as `linear`, but over the samples without a call and with g = 1. None if there are no such samples."""

    def take(self, variants: np.ndarray) -> "CarrierSums":
        missing = None if self.missing is None else self.missing[variants]
        return CarrierSums(self.linear[variants], self.square[variants], self.cube[variants], missing)

    def over_missing(self, field: int) -> np.ndarray:
        """For each variant, the field's total over the samples without a call."""
        if self.missing is None:
            return np.zeros(len(self.linear))
        return self.missing[:, field]


class SampleTable:
    """A trait's samples, and what is summed over each variant's carriers.

    `samples` has the genotyped sample of each of the trait's rows. `score`, `information` and `extra` are the fields of
    `kernels.variants.table_layout`. `design` has a row for each of the `n_file` genotyped samples; by default it is an
    intercept alone.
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
        self.samples = samples
        self.n_file = n_file
        self.all_in_order = np.array_equal(samples, np.arange(n_file))
        """Whether the trait's rows are just the genotyped samples."""
        self.group = Group.of(samples, n_file)
        self.n = self.group.size
        """The number of distinct samples, which is less than that of the rows if some sample has several."""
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
        by_row = np.broadcast_to(self.fields[field], self.samples.size)
        return np.bincount(self.samples, by_row, self.n_file)

    @property
    def has_equal_weights(self) -> bool:
        """Whether each sample has one row, and all have the same INFORMATION and the same EXTRA."""
        are_constant = np.ndim(self.fields[INFORMATION]) == 0 and np.ndim(self.fields[EXTRA]) == 0
        return are_constant and self.n == self.samples.size

    @cached_property
    def product_alone(self) -> "_Product":
        """For this table by itself, in double precision. It serves where a plan does not know the table."""
        return _Product([self], {}, DOUBLE)


class _Product:
    """Tables of one design, laid out as the kernel takes them. Those that are in `cases` also count their cases."""

    def __init__(self, tables: Sequence[SampleTable], cases: Mapping[SampleTable, Group], precision: Precision) -> None:
        design = tables[0].design
        dtype = precision.dtype
        lanes = 1 if len(tables) == 1 else VECTOR_BYTES // np.dtype(dtype).itemsize
        fields, scales = _interleaved_fields(tables, cases, lanes, dtype)
        columns = design.columns if dtype is np.float64 else design.single_precision
        self._tables = Tables(fields, len(tables), design.level, design.levels, columns)
        self._scales = scales
        """Traits x FIELDS: what each field was divided by."""
        self._width = design.columns.shape[1]

        self._longest_step = 1
        """The totals over the covariates take at least one in this many carriers."""
        if precision.samples_carriers and lanes > 1:  # The kernel cannot sample for a single trait.
            least_rows = min(table.n for table in tables)
            self._longest_step = max(least_rows // (_ROWS_A_COLUMN * self._width), 1)

    def sums(self, genotypes: CarrierLists) -> list[CarrierSums]:
        """The sums of each of the tables, in order, over these variants' carriers.

        In a rough product, a variant with many carriers gives only every m-th of them to the totals over the
        covariates, which are then multiplied by m. Its other sums stay whole.
        """
        steps = np.clip(genotypes.carrier_counts // _SAMPLED_CARRIERS, 1, self._longest_step)
        called, missing, has_missing = carrier_sums(genotypes.arrays, self._tables, steps)
        if self._longest_step > 1:
            called.by_column[:] *= steps[:, None, None]
        powers, linear = self._by_trait(called)

        over_missing = None
        if has_missing:
            powers_of_ones, over_missing = self._by_trait(missing)
            # The kernel sums EXTRA only with the squares, which for ones are the same.
            over_missing[:, :, EXTRA] = powers_of_ones[:, _SQUARE, :, EXTRA]

        sums = []
        for k in range(self._tables.traits):
            trait_missing = None if over_missing is None else over_missing[k]
            sums.append(CarrierSums(linear[k], powers[k, _SQUARE], powers[k, _CUBE], trait_missing))
        return sums

    def _by_trait(self, found: Products) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's results with the traits on the first axis, and with the fields' scaling undone.

        Returns the sums of the fields, as traits x POWERS x variants x FIELDS; and for each trait, the array
        `CarrierSums.linear`. Unused lanes count as traits here.
        """
        variants, groups, levels, lanes = found.by_level.shape
        traits = groups * lanes

        without_padding = found.powers[..., : FIELDS * lanes]
        powers = without_padding.reshape(variants, groups, POWERS, FIELDS, lanes)
        powers = powers.transpose(1, 4, 2, 0, 3)  # groups x lanes x POWERS x variants x FIELDS
        powers = powers.reshape(traits, POWERS, variants, FIELDS) * self._scales[:, None, None, :]

        by_level = found.by_level.transpose(1, 3, 0, 2)  # groups x lanes x variants x levels
        by_column = found.by_column[:, :, : self._width].transpose(1, 0, 2)  # traits x variants x columns
        first_column = TOTALS + levels
        linear = np.empty((traits, variants, first_column + self._width))
        linear[:, :, :TOTALS] = powers[:, 0]
        linear[:, :, TOTALS:first_column] = by_level.reshape(traits, variants, levels)
        linear[:, :, first_column:] = by_column
        linear[:, :, TOTALS:] *= self._scales[:, INFORMATION, None, None]
        if levels == 1:
            # The kernel leaves out a single level's total, since that is just sum g w.
            linear[:, :, TOTALS] = linear[:, :, INFORMATION]
        return powers, linear


def _interleaved_fields(
    tables: Sequence[SampleTable], cases: Mapping[SampleTable, Group], lanes: int, dtype: type
) -> tuple[np.ndarray, np.ndarray]:
    """The array `Tables.fields`, with `lanes` tables in each group; and the fields' scales, as traits x FIELDS.

    Each field is divided by a power of two, which is exact, so that it is in the range of single precision.
    """
    n = tables[0].n_file
    groups = math.ceil(len(tables) / lanes)
    width = LONE_FIELDS if lanes == 1 else FIELDS * lanes
    fields = aligned_zeros(groups * n, width, dtype).reshape(groups, n, width)
    scales = np.ones((groups * lanes, FIELDS))
    for group in range(groups):
        first_trait = group * lanes
        by_field: np.ndarray = np.zeros((FIELDS, lanes, n), dtype)
        for lane, table in enumerate(tables[first_trait : first_trait + lanes]):
            if table in cases:
                by_field[CASE, lane] = cases[table].members
            for field in (SCORE, MEMBER, INFORMATION, EXTRA):
                values = table.by_sample(field)
                scale = _power_of_two_above(values)
                scales[first_trait + lane, field] = scale
                by_field[field, lane] = values / scale
        # The kernel wants all of a sample's values side by side.
        for first in range(0, n, _ROWS_IN_CACHE):
            some = slice(first, first + _ROWS_IN_CACHE)
            fields[group, some, : FIELDS * lanes] = by_field.reshape(-1, n)[:, some].T
    return fields, scales


def _power_of_two_above(values: np.ndarray) -> float:
    """The least power of two that is over every |value|, or 1 if they are all 0."""
    _, exponent = np.frexp(np.abs(values).max())
    return 2.0**exponent


def _design_with_scores(tables: Sequence[SampleTable]) -> tuple[RowDesign, np.ndarray]:
    """The tables' shared design, with a further column for each one's scores; and the scales of those columns.

    As with the fields, each column is divided by a power of two, to keep it in the range of single precision.
    """
    design = tables[0].design
    width = design.columns.shape[1]
    columns = padded_zeros(tables[0].n_file, width + len(tables))
    columns[:, :width] = design.columns
    scales = np.empty(len(tables))
    for k, table in enumerate(tables):
        score = table.by_sample(SCORE)
        scales[k] = _power_of_two_above(score)
        columns[:, width + k] = score / scales[k]
    return RowDesign(design.level, design.levels, columns), scales


class _EqualWeights:
    """Tables of one design and the same samples, in each of which all samples have the same weight.

    Their sums differ only by constant factors, except for the scores'. So one table with unit weights serves them all,
    and has each trait's scores as a further column of its design.
    """

    def __init__(self, tables: Sequence[SampleTable], precision: Precision) -> None:
        first = tables[0]
        design = first.design
        with_scores, score_scales = _design_with_scores(tables)
        self._score_scales = score_scales
        """What each table's scores were divided by."""
        joint = SampleTable(first.samples, first.n_file, score=0.0, information=1.0, extra=1.0, design=with_scores)
        self._product = _Product([joint], {}, precision)
        self._first_score = TOTALS + design.levels + design.columns.shape[1]
        """The column of the joint table's linear sums that has the first table's scores."""
        self._weights = [(table.fields[INFORMATION], table.fields[EXTRA]) for table in tables]

    def sums(self, genotypes: CarrierLists) -> list[CarrierSums]:
        """The sums of each of the tables, in order, over these variants' carriers.

        A table's score is its own column of the joint sums. All else is the joint sum times the table's one weight.
        """
        (joint,) = self._product.sums(genotypes)
        sums = []
        for k, (information, extra) in enumerate(self._weights):
            # Which column of the joint sums gives each of this table's, and with what factor.
            columns = np.arange(self._first_score)
            columns[SCORE] = self._first_score + k
            scales = np.full(columns.size, information)
            scales[SCORE] = self._score_scales[k]
            scales[MEMBER] = 1
            scales[EXTRA] = extra

            linear = joint.linear[:, columns] * scales
            square = joint.square * scales[:FIELDS]
            cube = joint.cube * scales[:FIELDS]
            missing = None if joint.missing is None else joint.missing[:, columns] * scales
            sums.append(CarrierSums(linear, square, cube, missing))
        return sums


class Plan:
    """Which tables are multiplied together, and in what precision.

    Each of the `panels` has the tables of some traits. Only tables of one panel share a product, so that no sum depends
    on the memory budget. `cases` has the cases of each binary trait's table.
    """

    def __init__(
        self, panels: Iterable[Iterable[SampleTable]], cases: Mapping[SampleTable, Group], precision: Precision
    ) -> None:
        self.cases = cases
        self.precision = precision
        self._products: dict[SampleTable, tuple[_Product | _EqualWeights, Sequence[SampleTable]]] = {}
        """For each table: its product, and all the tables of that product."""
        for tables in panels:
            self._add_panel(tables)

    def _add_panel(self, tables: Iterable[SampleTable]) -> None:
        """Divide one panel's tables among products. A table that is given twice counts once.

        Two or more with equal weights, the same design and the same samples share an `_EqualWeights`, unless they must
        count cases. The others share a `_Product` with those of the same design.
        """
        # Tables with equal weights are grouped by their design and samples. The others have b"" for their samples.
        similar: dict[tuple[RowDesign, bytes], list[SampleTable]] = defaultdict(list)
        for table in dict.fromkeys(tables):
            can_share_fit = table.has_equal_weights and table not in self.cases
            members = table.group.members.tobytes() if can_share_fit else b""
            similar[table.design, members].append(table)

        by_design: dict[RowDesign, list[SampleTable]] = defaultdict(list)
        for (design, members), group in similar.items():
            if members and len(group) > 1:
                self._assign(_EqualWeights(group, self.precision), group)
            else:
                by_design[design] += group

        for group in by_design.values():
            # Two tables are quicker apart than in a vector that is mostly empty.
            size = _MOST_TABLES if len(group) > 2 else 1
            for first in range(0, len(group), size):
                some = group[first : first + size]
                self._assign(_Product(some, self.cases, self.precision), some)

    def _assign(self, product: _Product | _EqualWeights, tables: Sequence[SampleTable]) -> None:
        for table in tables:
            self._products[table] = product, tables

    def product_with(self, table: SampleTable) -> tuple[_Product | _EqualWeights, Sequence[SampleTable]]:
        """The product that has this table, and all of that product's tables."""
        if table in self._products:
            return self._products[table]
        with _building:
            return table.product_alone, [table]


class PieceSums:
    """One piece of the genotype file, with its sums for each table.

    A table's sums are found when it, or another table of its product, is first asked for. Without a `plan`, each table
    is multiplied alone and in double precision.
    """

    def __init__(self, genotypes: CarrierLists, plan: Plan | None = None) -> None:
        self.genotypes = genotypes
        self.plan = plan or Plan((), {}, DOUBLE)
        self._found: dict[SampleTable, CarrierSums] = {}

    def of(self, table: SampleTable) -> CarrierSums:
        """The table's sums, with a row for each variant of the piece."""
        if table not in self._found:
            product, tables = self.plan.product_with(table)
            sums = product.sums(self.genotypes)
            self._found.update(zip(tables, sums, strict=True))
        return self._found[table]

    def forget(self) -> None:
        """Drop the sums found so far. With hundreds of traits, all of them together would take much memory."""
        self._found.clear()
