"""Vector instructions for the few inner loops whose running sums numba would keep in memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES, CACHE_LINE = 32, 64
WORD = ir.IntType(64)


class Vectors:
    """Builds instructions on vectors of one floating-point type: that of the first of an intrinsic's *arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        kinds, values = signature.args[0].types, cgutils.unpack_tuple(builder, arguments[0])
        self.arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(kinds, values, strict=True)
        ]
        self._element = context.get_value_type(kinds[0].dtype)
        self._bytes = kinds[0].dtype.bitwidth // 8
        self.lanes = VECTOR_BYTES // self._bytes

    def item(self, array: Any, place: Any) -> Any:
        return self.builder.load(self.builder.gep(array.data, [place]))

    def index(self, array: Any, place: Any) -> Any:
        return self.builder.zext(self.item(array, place), WORD)

    def place(self, row: Any, width: Any, column: Any) -> Any:
        return self.builder.add(self.builder.mul(row, width), column)

    def _address(self, array: Any, place: Any, offset: int, lanes: int) -> Any:
        first = self.builder.gep(array.data, [self.builder.add(place, WORD(offset))])
        return self.builder.bitcast(first, ir.VectorType(self._element, lanes).as_pointer())

    def load(self, array: Any, place: Any, offset: int, lanes: int) -> Any:
        return self.builder.load(self._address(array, place, offset, lanes), align=self._bytes)

    def store(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        self.builder.store(vector, self._address(array, place, offset, vector.type.count), align=self._bytes)

    def add_to(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        self.store(self.builder.fadd(self.load(array, place, offset, vector.type.count), vector), array, place, offset)

    def add_in_double(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        """To an array of doubles, whatever the vector's type."""
        doubles = ir.VectorType(ir.DoubleType(), vector.type.count)
        first = self.builder.gep(array.data, [self.builder.add(place, WORD(offset))])
        address = self.builder.bitcast(first, doubles.as_pointer())
        widened = vector if vector.type == doubles else self.builder.fpext(vector, doubles)
        self.builder.store(self.builder.fadd(self.builder.load(address, align=8), widened), address, align=8)

    def spread(self, value: Any, lanes: int) -> Any:
        vector = self.builder.insert_element(ir.VectorType(self._element, lanes)(ir.Undefined), value, WORD(0))
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), lanes)(None))

    def first_lane(self, vector: Any) -> Any:
        """As a vector of one."""
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), 1)([0]))

    def new_sum(self, lanes: int) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.VectorType(self._element, lanes)(None))

    def multiply_add(self, total: Any, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), product, flags=["contract"]), total)


@intrinsic
def prefetch(_: Any, array: Any, byte: Any) -> Any:
    """Ask for the cache line at this byte of the array, which may lie past its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_reading, into_second_level, of_data = number(0), number(2), number(1)
        address = builder.gep(builder.bitcast(start, pointer), [arguments[1]])
        builder.call(function, [address, for_reading, into_second_level, of_data])

    return types.void(array, types.int64), generate
