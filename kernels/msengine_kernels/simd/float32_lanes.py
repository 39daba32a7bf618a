"""LANES single-precision numbers side by side, for long sums of products at twice the speed."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, register_model

from msengine_kernels.simd.lanes import DOUBLES, LANES, fused, lanes_type, row_pointer

_FLOATS = ir.VectorType(ir.FloatType(), LANES)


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


@intrinsic
def load_float32(_: Any, array: Any, index: Any) -> Any:
    """array[index, :]"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(row_pointer(context, builder, signature, values), align=1)

    fits = array.layout == "C" and array.dtype == types.float32
    return (_float32_lanes_type(array, index), generate) if fits else None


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
