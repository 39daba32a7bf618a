"""LANES single-precision numbers side by side, for long sums of products at twice the speed.

They support + - * / among themselves and with numbers, which are rounded to float32.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from msengine_kernels.simd.lanes import DOUBLES, LANES, fused, lanes_type, row_pointer

Floats32 = NDArray[np.float32]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_ROUNDER = 1.5 * 2.0**23  # Adding it leaves the nearest integer in the low bits.
_LARGEST_POWER = 40.0  # of two, whose cube is still a normal number
_POWER_OF_TWO = np.polynomial.Chebyshev.interpolate(np.exp2, 6, domain=(-0.5, 0.5)).convert(
    kind=np.polynomial.Polynomial
)


class _Float32LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Float32Lanes")


_float32_lanes_type = _Float32LanesType()


@register_model(_Float32LanesType)
class _Float32LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def narrow(_: Any, value: Any) -> Any:
    """Lanes of doubles, rounded to float32."""
    return _float32_lanes_type(lanes_type), lambda _, builder, __, x: builder.fptrunc(x[0], _FLOATS)


@intrinsic
def widen(_: Any, value: Any) -> Any:
    """Lanes of float32, as doubles."""
    return lanes_type(_float32_lanes_type), lambda _, builder, __, x: builder.fpext(x[0], DOUBLES)


def _lanewise(emit: Callable[..., Any], *argument_types: Any) -> tuple[Any, Any]:
    """Signature and code generator of an intrinsic that maps lanes, or numbers, to lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if kind == _float32_lanes_type
            else _spread(builder, context.cast(builder, value, kind, types.float32))
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return _float32_lanes_type(*argument_types), generate


@intrinsic
def spread_float32(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanewise(lambda builder, value: value, number)


@intrinsic
def multiply_add_float32(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term"""
    return _lanewise(fused, left, right, term)


@intrinsic
def larger_size(_: Any, size: Any, value: Any) -> Any:
    """max(size, |value|)"""

    def emit(builder: Any, largest: Any, x: Any) -> Any:
        for other in (x, builder.fneg(x)):
            largest = builder.select(builder.fcmp_ordered(">", largest, other), largest, other)
        return largest

    return _lanewise(emit, size, value)


@intrinsic
def exp_float32(_: Any, value: Any, sign: Any) -> Any:
    """exp(sign * value) to about 1e-7, held between 2⁻⁴⁰ and 2⁴⁰. A missing value gives 2⁻⁴⁰."""

    def emit(builder: Any, x: Any, factor: Any) -> Any:
        def constant(number: float) -> Any:
            return _FLOATS([float(number)] * LANES)

        power = builder.fmul(x, builder.fmul(factor, constant(1 / math.log(2))))
        for relation, limit in ((">", -_LARGEST_POWER), ("<", _LARGEST_POWER)):
            inside = builder.fcmp_ordered(relation, power, constant(limit))
            power = builder.select(inside, power, constant(limit))
        rounded = builder.fadd(power, constant(_ROUNDER))
        rest = builder.fsub(power, builder.fsub(rounded, constant(_ROUNDER)))
        series = constant(_POWER_OF_TWO.coef[-1])
        for term in _POWER_OF_TWO.coef[-2::-1]:
            series = fused(builder, series, rest, constant(term))
        exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)

    return _lanewise(emit, value, sign)


@intrinsic
def load_float32(_: Any, array: Any, index: Any) -> Any:
    """array[index, :], from any floats or signed integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = builder.load(row_pointer(context, builder, signature, values), align=1)
        if array.dtype == types.float32:
            return row
        convert = builder.fptrunc if array.dtype == types.float64 else builder.sitofp
        return convert(row, _FLOATS)

    return (_float32_lanes_type(array, index), generate) if array.layout == "C" else None


@intrinsic
def store_float32(_: Any, array: Any, index: Any, row: Any) -> Any:
    """array[index, :] = row"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], row_pointer(context, builder, signature, values), align=1)

    fits = array.layout == "C" and array.dtype == types.float32
    return (types.none(array, index, _float32_lanes_type), generate) if fits else None


@intrinsic
def store_product(_: Any, array: Any, index: Any, row: Any, number: Any) -> Any:
    """array[index, :] = row * number"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = row_pointer(context, builder, signature, values)
        builder.store(builder.fmul(values[2], _spread(builder, values[3])), pointer, align=1)

    fits = array.layout == "C" and array.dtype == types.float32
    return (
        (types.none(array, index, _float32_lanes_type, types.float32), generate) if fits else None
    )


@intrinsic
def plus_product(_: Any, total: Any, row: Any, number: Any) -> Any:
    """total + row * number"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return fused(builder, values[1], _spread(builder, values[2]), values[0])

    return _float32_lanes_type(_float32_lanes_type, _float32_lanes_type, types.float32), generate


def _define_operator(emit: Callable[..., Any], symbol: Any) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _float32_lanes_type if _float32_lanes_type in (left, right) else None

    generate = _lanewise(emit)[1]
    type_callable(symbol)(lambda _: result_type)
    lower_builtin(symbol, _Float32LanesType, _Float32LanesType)(generate)
    lower_builtin(symbol, _Float32LanesType, types.Number)(generate)
    lower_builtin(symbol, types.Number, _Float32LanesType)(generate)


_define_operator(ir.IRBuilder.fadd, operator.add)
_define_operator(ir.IRBuilder.fsub, operator.sub)
_define_operator(ir.IRBuilder.fmul, operator.mul)
_define_operator(ir.IRBuilder.fdiv, operator.truediv)
