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


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


def _spread(context: Any, builder: Any, value: Any, numba_type: Any, size: int = LANES) -> Any:
    if numba_type == lanes_type:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    empty = ir.VectorType(ir.DoubleType(), size)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), size)(None))


def fused(builder: Any, *terms: Any) -> Any:
    """terms[0] * terms[1] + terms[2], in one instruction where the processor has it."""
    vector = terms[0].type
    name = f"llvm.fmuladd.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), terms)


def _is_product(value: Any) -> bool:
    return isinstance(value, ir.Instruction) and value.opname == "fmul"


def _sum(builder: Any, left: Any, right: Any) -> Any:
    """Fused here or not at all. LLVM's own choice differs between fresh and cached code."""
    if _is_product(right):
        return fused(builder, *right.operands, left)
    return fused(builder, *left.operands, right) if _is_product(left) else builder.fadd(left, right)


def _difference(builder: Any, left: Any, right: Any) -> Any:
    if _is_product(right):
        return fused(builder, builder.fneg(right.operands[0]), right.operands[1], left)
    return _sum(builder, left, builder.fneg(right))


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
    array_type = signature.args[0]
    pointer = _pointer(context, builder, signature, values)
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
        summed = _sum(builder, builder.load(pointer, align=1), values[2])
        builder.store(summed, pointer, align=1)

    fits = array.layout == "C" and array.dtype == types.float64 and value == lanes_type
    return (types.none(array, index, value), generate) if fits else None


def _hint(builder: Any, pointer: Any) -> None:
    word = ir.IntType(32)
    address = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(pointer, address), word(0), word(3), word(1)])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _hint(builder, _pointer(context, builder, signature, values))

    return types.none(array, index), generate


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return lanewise(lambda builder, value: value, number)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = values[0]
        width = LANES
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
def multiply_add(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term, rounded in the same way whatever code stands around it."""
    return lanewise(fused, left, right, term)


@intrinsic(prefer_literal=True)
def add_rows(_: Any, out: Any, at: Any, array: Any, width: Any, chosen: Any, factor: Any) -> Any:
    """Add factor times the sum of some rows of a flat array to out[at : at + width].

    The width is a constant. chosen : (rows, first, last, ahead) names rows[first:last], and how
    far on to prefetch. Bytes are added as 16-bit integers, in a quarter of the instructions.
    """
    size = width.literal_value
    whole = array.dtype != types.float64
    doubles = ir.VectorType(ir.DoubleType(), size)
    kind = ir.VectorType(ir.IntType(16), size) if whole else doubles

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, first, last, ahead = cgutils.unpack_tuple(builder, values[4])

        def row(i: Any) -> Any:
            place = _pointer(context, builder, types.none(chosen[0], types.intp), [rows, i])
            number = context.cast(builder, builder.load(place), chosen[0].dtype, types.intp)
            where = [values[2], builder.mul(number, cgutils.intp_t(size))]
            return row_pointer(context, builder, types.none(array, types.intp), where, size)

        summed = cgutils.alloca_once_value(builder, kind(None))
        with cgutils.for_range_slice(builder, first, last, cgutils.intp_t(1)) as (i, _):
            _hint(builder, row(builder.add(i, ahead)))
            term = builder.load(row(i), align=1)
            so_far = builder.load(summed)
            term = builder.sext(term, kind) if whole else term
            builder.store((builder.add if whole else builder.fadd)(so_far, term), summed)
        total = builder.sitofp(builder.load(summed), doubles) if whole else builder.load(summed)
        home = row_pointer(context, builder, signature, values, size)
        terms = (
            total,
            _spread(context, builder, values[5], factor, size),
            builder.load(home, align=1),
        )
        builder.store(fused(builder, *terms), home, align=1)

    return types.none(out, at, array, width, chosen, factor), generate


def _define_operator(emit: Callable[..., Any], *symbols: Any) -> None:
    """Typed and lowered directly: `overload` would compile a function for each use."""

    def result_type(left: Any, right: Any) -> Any:
        return lanes_type if lanes_type in (left, right) else None

    generate = lanewise(emit)[1]
    for symbol in symbols:
        type_callable(symbol)(lambda _: result_type)
        lower_builtin(symbol, _LanesType, _LanesType)(generate)
        lower_builtin(symbol, _LanesType, types.Number)(generate)
        lower_builtin(symbol, types.Number, _LanesType)(generate)


_define_operator(_sum, operator.add, operator.iadd)
_define_operator(_difference, operator.sub, operator.isub)
_define_operator(ir.IRBuilder.fmul, operator.mul, operator.imul)
_define_operator(ir.IRBuilder.fdiv, operator.truediv, operator.itruediv)
type_callable(operator.neg)(lambda _: lambda value: lanes_type if value == lanes_type else None)
lower_builtin(operator.neg, _LanesType)(lanewise(lambda builder, value: builder.fneg(value))[1])
