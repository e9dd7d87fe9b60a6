"""Vector instructions for the few inner loops whose running sums numba would keep in memory.

`kernels.variants.carrier_sums` writes those loops directly in LLVM's intermediate representation (IR), with these
building blocks. They run while a kernel is compiled: each emits instructions, and takes and returns IR values.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 32
"""The width of an AVX2 register."""
CACHE_LINE = 64
"""A line of the processor's cache has this many bytes, and one prefetch brings in one line."""
WORD = ir.IntType(64)
"""The type of an index."""
_INT32 = ir.IntType(32)
_DOUBLE_BYTES = 8


class Vectors:
    """Builds instructions on vectors of one floating-point type: that of the first of an intrinsic's *arguments.

    It takes the four arguments that numba gives to an intrinsic's code generator. Arrays are contiguous and are
    indexed flat. In the methods, `place` is an index known at run time, `offset` a constant that is added to it, and
    `lanes` the number of elements in a vector.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        kinds = signature.args[0].types
        values = cgutils.unpack_tuple(builder, arguments[0])
        self.arguments: list[Any] = []
        """The intrinsic's arguments. An array is numba's structure, with `data`, `shape` and `nitems`."""
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value)
            self.arguments.append(value)

        element_type = kinds[0].dtype
        self._element = context.get_value_type(element_type)
        self._bytes = element_type.bitwidth // 8
        self.lanes = VECTOR_BYTES // self._bytes
        """How many elements fill a register."""

    def item(self, array: Any, place: Any) -> Any:
        """array[place]"""
        address = self.builder.gep(array.data, [place])
        return self.builder.load(address)

    def index(self, array: Any, place: Any) -> Any:
        """array[place], taken as unsigned and widened to an index."""
        return self.builder.zext(self.item(array, place), WORD)

    def place(self, row: Any, width: Any, column: Any) -> Any:
        """row * width + column: the flat index of a matrix's entry."""
        row_start = self.builder.mul(row, width)
        return self.builder.add(row_start, column)

    def _address(self, array: Any, place: Any, offset: int, vector_type: Any) -> Any:
        """A pointer to the vector that starts at array[place + offset]."""
        start = self.builder.add(place, WORD(offset))
        first_element = self.builder.gep(array.data, [start])
        return self.builder.bitcast(first_element, vector_type.as_pointer())

    def load(self, array: Any, place: Any, offset: int, lanes: int) -> Any:
        """The vector that starts at array[place + offset]. It need not be aligned beyond its elements."""
        address = self._address(array, place, offset, ir.VectorType(self._element, lanes))
        return self.builder.load(address, align=self._bytes)

    def store(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        """Write the vector from array[place + offset] on."""
        address = self._address(array, place, offset, vector.type)
        self.builder.store(vector, address, align=self._bytes)

    def add_to(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        """Add the vector to the elements from array[place + offset] on."""
        before = self.load(array, place, offset, vector.type.count)
        after = self.builder.fadd(before, vector)
        self.store(after, array, place, offset)

    def add_in_double(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        """As `add_to`, for an array of doubles, whatever the vector's type."""
        doubles = ir.VectorType(ir.DoubleType(), vector.type.count)
        address = self._address(array, place, offset, doubles)
        if vector.type != doubles:
            vector = self.builder.fpext(vector, doubles)
        before = self.builder.load(address, align=_DOUBLE_BYTES)
        after = self.builder.fadd(before, vector)
        self.builder.store(after, address, align=_DOUBLE_BYTES)

    def spread(self, value: Any, lanes: int) -> Any:
        """Broadcast a scalar to every lane."""
        undefined = ir.VectorType(self._element, lanes)(ir.Undefined)
        vector = self.builder.insert_element(undefined, value, WORD(0))
        all_from_lane_zero = ir.VectorType(_INT32, lanes)(None)
        return self.builder.shuffle_vector(vector, vector, all_from_lane_zero)

    def first_lane(self, vector: Any) -> Any:
        """A vector's first element, as a vector of one."""
        lane_zero = ir.VectorType(_INT32, 1)([0])
        return self.builder.shuffle_vector(vector, vector, lane_zero)

    def new_sum(self, lanes: int) -> Any:
        """A pointer to a vector of zeros, for `multiply_add`. LLVM keeps such a local variable in a register."""
        zeros = ir.VectorType(self._element, lanes)(None)
        return cgutils.alloca_once_value(self.builder, zeros)

    def multiply_add(self, total: Any, left: Any, right: Any) -> None:
        """total += left * right. The flag "contract" lets LLVM fuse the two into one instruction."""
        product = self.builder.fmul(left, right, flags=["contract"])
        before = self.builder.load(total)
        after = self.builder.fadd(before, product, flags=["contract"])
        self.builder.store(after, total)


@intrinsic
def prefetch(_: Any, array: Any, byte: Any) -> Any:
    """Ask for the cache line at this byte of the array, which may lie past its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array_value, byte_offset = arguments
        pointer = ir.IntType(8).as_pointer()
        array_structure = context.make_array(signature.args[0])
        start = array_structure(context, builder, array_value).data
        address = builder.gep(builder.bitcast(start, pointer), [byte_offset])

        function_type = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        for_reading = _INT32(0)
        into_second_level = _INT32(2)
        of_data = _INT32(1)
        builder.call(function, [address, for_reading, into_second_level, of_data])

    return types.void(array, types.int64), generate
