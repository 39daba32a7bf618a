"""A Numba type for LANES doubles side by side, which compiles to vector instructions.

Numba vectorises short loops unreliably, so hot loops use this type instead. It supports
+ - * / with lanes or numbers, and LLVM splits it to fit the processor's registers. Arrays
given to `load` and `store` are C-contiguous, and an index names the first of LANES neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Lanes = Any  # The annotation for such a value in a kernel.
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
FUSE = ("contract",)  # Allows fused multiply-add, and no other rewriting.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


def _spread(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == lanes_type:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def lanewise(emit: Callable[..., Any], *argument_types: Any) -> tuple[Any, Any]:
    """Signature and code generator of an intrinsic that maps lanes, or numbers, to lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return lanes_type(*argument_types), generate


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        pairs = [(values[1], index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    indices += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(indices))
    array = context.make_array(array_type)(context, builder, values[0])
    return cgutils.get_item_pointer(
        context, builder, array_type, array, indices, boundscheck=context.enable_boundscheck
    )


def row_pointer(context: Any, builder: Any, signature: Any, values: Any, size: int = LANES) -> Any:
    """To `size` neighbours, as a vector."""
    array_type, pointer = signature.args[0], _pointer(context, builder, signature, values)
    if context.enable_boundscheck:
        array = context.make_array(array_type)(context, builder, values[0])
        last = builder.gep(pointer, [cgutils.intp_t(size - 1)])
        offset = builder.sub(*(builder.ptrtoint(at, cgutils.intp_t) for at in (last, array.data)))
        cgutils.do_boundscheck(context, builder, builder.sdiv(offset, array.itemsize), array.nitems)
    kind = ir.VectorType(context.get_data_type(array_type.dtype), size)
    return builder.bitcast(pointer, kind.as_pointer())


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index that slows a tight loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values))

    return array.dtype(array, index), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index, :], from doubles or signed integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = builder.load(row_pointer(context, builder, signature, values), align=1)
        return row if array.dtype == types.float64 else builder.sitofp(row, DOUBLES)

    return (lanes_type(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index, :] = value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = _spread(context, builder, values[2], signature.args[2])
        builder.store(row, row_pointer(context, builder, signature, values), align=1)

    fits = array.layout == "C" and array.dtype == types.float64
    return (types.none(array, index, value), generate) if fits else None


@intrinsic
def add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index, :] += value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = row_pointer(context, builder, signature, values)
        summed = builder.fadd(builder.load(pointer, align=1), values[2], flags=FUSE)
        builder.store(summed, pointer, align=1)

    fits = array.layout == "C" and array.dtype == types.float64 and value == lanes_type
    return (types.none(array, index, value), generate) if fits else None


@intrinsic
def copy_row(_: Any, target: Any, index: Any, source: Any, row: Any) -> Any:
    """target[index, :] = source[row, :], for any type of number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        origin = row_pointer(context, builder, types.none(source, row), values[2:])
        place = row_pointer(context, builder, signature, values)
        builder.store(builder.load(origin, align=1), place, align=1)

    fits = target.layout == source.layout == "C" and target.dtype == source.dtype
    return (types.none(target, index, source, row), generate) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word, address = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        pointer = builder.bitcast(_pointer(context, builder, signature, values), address)
        builder.call(hint, [pointer, word(0), word(3), word(1)])

    return types.none(array, index), generate


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return lanewise(lambda builder, value: value, number)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, width = values[0], LANES
        while width > 1:
            width //= 2
            mask = ir.VectorType(ir.IntType(32), width)
            low = builder.shuffle_vector(row, row, mask(list(range(width))))
            high = builder.shuffle_vector(row, row, mask(list(range(width, 2 * width))))
            row = builder.fadd(low, high)
        return builder.extract_element(row, ir.IntType(32)(0))

    return types.float64(value), generate


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """then where left < right, and otherwise elsewhere."""

    def emit(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return lanewise(emit, left, right, then, otherwise)


@intrinsic
def rounded_product(_: Any, left: Any, right: Any) -> Any:
    """left * right, which is never fused with an addition."""
    return lanewise(lambda builder, a, b: builder.fmul(a, b), left, right)


@intrinsic
def sum_of_rows(
    _: Any, array: Any, rows: Any, first: Any, last: Any, stride: Any, offset: Any
) -> Any:
    """The sum of the lanes at array[rows[i] * stride + offset], for i from `first` to `last` - 1.

    Bytes are added up as 16-bit integers, which takes a quarter of the instructions.
    """
    kind = DOUBLES if array.dtype == types.float64 else ir.VectorType(ir.IntType(16), LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        summed = cgutils.alloca_once_value(builder, kind(None))
        one = context.get_constant(types.intp, 1)
        with cgutils.for_range_slice(builder, values[2], values[3], one) as (i, _):
            row = builder.load(
                _pointer(context, builder, types.none(rows, types.intp), [values[1], i])
            )
            at = builder.add(
                builder.mul(context.cast(builder, row, rows.dtype, types.intp), values[4]),
                values[5],
            )
            pointer = row_pointer(context, builder, types.none(array, types.intp), [values[0], at])
            term, so_far = builder.load(pointer, align=1), builder.load(summed)
            exact = kind is not DOUBLES
            builder.store(
                builder.add(so_far, builder.sext(term, kind))
                if exact
                else builder.fadd(so_far, term),
                summed,
            )
        return (
            builder.load(summed)
            if kind is DOUBLES
            else builder.sitofp(builder.load(summed), DOUBLES)
        )

    return lanes_type(array, rows, *[types.intp] * 4), generate


def _define_operator(instruction: str, *symbols: Any) -> None:
    """Typed and lowered directly: `overload` would compile a function for each use."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=FUSE)

    def result_type(left: Any, right: Any) -> Any:
        return lanes_type if lanes_type in (left, right) else None

    generate = lanewise(emit)[1]
    for symbol in symbols:
        type_callable(symbol)(lambda _: result_type)
        lower_builtin(symbol, _LanesType, _LanesType)(generate)
        lower_builtin(symbol, _LanesType, types.Number)(generate)
        lower_builtin(symbol, types.Number, _LanesType)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
type_callable(operator.neg)(lambda _: lambda value: lanes_type if value == lanes_type else None)
lower_builtin(operator.neg, _LanesType)(lanewise(lambda builder, value: builder.fneg(value))[1])
