"""The innermost loops of `carrier_sums`, written as vector instructions so that their sums stay in registers.

Each loop is a numba intrinsic. Its `generate` function runs once, at compile time, and emits the loop's instructions.
So the Python loops and conditions inside `generate` are unrolled, and only `cgutils.for_range` and its like remain in
the machine code. `table_layout` describes the arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspacrt.kernels.instructions import WORD, Vectors
from pyspacrt.kernels.variants.table_layout import FIELDS, FIELDS_OF_POWER, INFORMATION, LONE_FIELDS

TRAITS_AT_ONCE = 4
"""The sums of three vectors of columns, for so many traits, fill twelve of the sixteen registers."""


class PowerArguments(NamedTuple):
    """The arguments of the intrinsics that `_power_adder` makes, for one variant and one group of traits."""

    fields: np.ndarray
    level: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    """The carriers' samples."""
    values: np.ndarray
    """Their genotypes g."""
    weighted: np.ndarray
    """Receives g w, as carriers x lanes."""
    powers: np.ndarray
    by_level: np.ndarray
    by_column: np.ndarray


def _new_power_sums(vectors: Vectors, traits: int) -> dict[tuple[int, int], Any]:
    """A register of zeros for each power of g, and for each vector of a sample's row that has a field of that power.

    A key is the power's index, and the offset of that vector within the row.
    """
    lanes = vectors.lanes
    sums = {}
    for power, fields in enumerate(FIELDS_OF_POWER):
        offsets = {field * traits // lanes * lanes for field in fields}
        for offset in sorted(offsets):
            sums[power, offset] = vectors.new_sum(lanes)
    return sums


def _power_adder(has_levels: bool, column_vectors: int) -> Any:
    """An intrinsic that adds some carriers to one group's `powers` and `by_level`, and leaves g w in `weighted`.

    It takes the fields of `PowerArguments`, in order. A single trait has registers to spare, and so adds its first
    `column_vectors` vectors of the columns in the same loop. For a group of several traits, `column_vectors` is 0.
    """
    is_single_trait = column_vectors > 0

    def generate(*details: Any) -> None:
        vectors = Vectors(*details)
        fields, level, columns, rows, values, weighted, powers, by_level, by_column = vectors.arguments
        builder = vectors.builder
        lanes = vectors.lanes
        traits = 1 if is_single_trait else lanes
        width = LONE_FIELDS if is_single_trait else FIELDS * lanes
        power_sums = _new_power_sums(vectors, traits)
        column_sums = [vectors.new_sum(lanes) for _ in range(column_vectors)]

        # What follows writes the machine code of one loop over the carriers, whose sums stay in registers.
        with cgutils.for_range(builder, rows.nitems) as loop:
            sample = vectors.index(rows, loop.index)
            value = vectors.item(values, loop.index)
            row = builder.mul(sample, WORD(width))

            # Add g^k times the sample's fields.
            g = vectors.spread(value, lanes)
            square = builder.fmul(g, g)
            cube = builder.fmul(square, g)
            powers_of_g = g, square, cube
            for (power, offset), total in power_sums.items():
                some_fields = vectors.load(fields, row, offset, lanes)
                vectors.multiply_add(total, powers_of_g[power], some_fields)

            # Form g w, with a lane for each trait. A single trait also adds g w x for its first columns.
            if is_single_trait:
                weight = vectors.item(fields, builder.add(row, WORD(INFORMATION)))
                product = builder.fmul(g, vectors.spread(weight, lanes))
                column_count = builder.extract_value(columns.shape, 1)
                row_of_columns = builder.mul(sample, column_count)
                for k, total in enumerate(column_sums):
                    covariates = vectors.load(columns, row_of_columns, k * lanes, lanes)
                    vectors.multiply_add(total, product, covariates)
                product = vectors.first_lane(product)
            else:
                weights = vectors.load(fields, row, INFORMATION * traits, traits)
                product = builder.fmul(g, weights)
            row_of_weighted = builder.mul(loop.index, WORD(traits))
            vectors.store(product, weighted, row_of_weighted, 0)
            if has_levels:
                row_of_level = builder.mul(vectors.index(level, sample), WORD(traits))
                vectors.add_to(product, by_level, row_of_level, 0)

        # After the loop, the registers are added to the totals in double precision.
        for (power, offset), total in power_sums.items():
            vectors.add_in_double(builder.load(total), powers, WORD(power * width), offset)
        for k, total in enumerate(column_sums):
            vectors.add_in_double(builder.load(total), by_column, WORD(0), k * lanes)

    @intrinsic
    def add(_: Any, *arrays: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arrays)), generate

    return add


def _column_adder(is_single_trait: bool, column_vectors: int) -> Any:
    """An intrinsic that adds g w x to `by_column`, for `column_vectors` vectors of the columns. Its arguments are:

    columns     samples x columns
    first       the first column to add
    rows        the carriers' samples
    step        only every step-th carrier is added
    weighted    g w, as `_power_adder` left it
    lane        the first of the TRAITS_AT_ONCE traits to add, or 0 for a single trait
    by_column   the rows of the result, from that trait's on
    """

    def generate(*details: Any) -> None:
        vectors = Vectors(*details)
        columns, first, rows, step, weighted, lane, by_column = vectors.arguments
        builder = vectors.builder
        lanes = vectors.lanes
        width = builder.extract_value(columns.shape, 1)
        traits = 1 if is_single_trait else TRAITS_AT_ONCE
        weighted_width = 1 if is_single_trait else lanes
        sums = []
        for _ in range(traits):
            sums.append([vectors.new_sum(lanes) for _ in range(column_vectors)])

        # A carrier's covariates are loaded once, and serve all the traits.
        with cgutils.for_range_slice(builder, WORD(0), rows.nitems, step) as (carrier, _):
            sample = vectors.index(rows, carrier)
            row = vectors.place(sample, width, first)
            covariates = [vectors.load(columns, row, k * lanes, lanes) for k in range(column_vectors)]
            for trait, trait_sums in enumerate(sums):
                trait_lane = builder.add(lane, WORD(trait))
                place = vectors.place(carrier, WORD(weighted_width), trait_lane)
                weight = vectors.item(weighted, place)
                for total, x in zip(trait_sums, covariates, strict=True):
                    vectors.multiply_add(total, vectors.spread(weight, lanes), x)

        # After the loop, the registers are added to the totals in double precision.
        for trait, trait_sums in enumerate(sums):
            for k, total in enumerate(trait_sums):
                start = vectors.place(WORD(trait), width, first)
                vectors.add_in_double(builder.load(total), by_column, start, k * lanes)

    @intrinsic
    def add(_: Any, *arguments: Any) -> Any:
        argument_types = [types.unliteral(argument) for argument in arguments]
        return types.void(types.StarArgTuple.from_types(argument_types)), generate

    return add


# A name says what is added ("two" and "three" count vectors of columns), and whether for one trait or for several.
powers_of_several = _power_adder(has_levels=False, column_vectors=0)
powers_and_levels_of_several = _power_adder(has_levels=True, column_vectors=0)
powers_and_two_of_one = _power_adder(has_levels=False, column_vectors=2)
powers_and_three_of_one = _power_adder(has_levels=False, column_vectors=3)
powers_levels_and_two_of_one = _power_adder(has_levels=True, column_vectors=2)
powers_levels_and_three_of_one = _power_adder(has_levels=True, column_vectors=3)
two_of_one = _column_adder(is_single_trait=True, column_vectors=2)
three_of_one = _column_adder(is_single_trait=True, column_vectors=3)
two_of_several = _column_adder(is_single_trait=False, column_vectors=2)
three_of_several = _column_adder(is_single_trait=False, column_vectors=3)
