"""Elementary functions of lanes, to about the last digit. Numba's own do not vectorise."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from msengine_kernels.compiling import inlined
from msengine_kernels.simd.lanes import DOUBLES, INTEGERS, LANES, Lanes, fused, if_less, lanewise

EXP_LIMIT = 300.0  # Squares of exp(±300) neither overflow nor turn subnormal.
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_LN2_HIGH = 0.693147180369123816490
_LN2_LOW = 1.90821492927058770002e-10
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MILLS_CENTRE = 4.0


def _polynomial(coefficients: Sequence[float]) -> Any:
    """An intrinsic for this polynomial, as two Horner chains that run side by side."""

    def emit(builder: Any, x: Any) -> Any:
        square = builder.fmul(x, x)
        halves = []
        for terms in (coefficients[0::2], coefficients[1::2]):
            value = DOUBLES([float(terms[-1])] * LANES)
            for term in terms[-2::-1]:
                value = fused(builder, value, square, DOUBLES([float(term)] * LANES))
            halves.append(value)
        return fused(builder, halves[1], x, halves[0])

    return intrinsic(lambda _, x: lanewise(emit, x))


def _interpolated(function: Callable[[float], float], degree: int) -> Any:
    """A polynomial that matches the function on [-1, 1]."""
    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(function), degree)
    return _polynomial(np.polynomial.chebyshev.cheb2poly(series).tolist())


def _flattened_mills_ratio(t: float) -> float:
    x = _MILLS_CENTRE * (1 + t) / (1 - t)
    if x < 2:
        ratio = math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2)
    else:  # Laplace's continued fraction.
        ratio = 0.0
        for depth in range(150, -1, -1):
            ratio = max(depth, 1) / (x + ratio)
    return ratio * (x + _MILLS_CENTRE)


def _flattened_arctangent(t: float) -> float:
    x = math.sqrt((t + 1) / 2)
    return math.atan(x) / x


_exp_near_zero = _polynomial([1 / math.factorial(k) for k in range(13)])
_log_series = _polynomial([2 / (2 * k + 1) for k in range(11)])
_mills_series = _interpolated(_flattened_mills_ratio, 24)
_atan_series = _interpolated(_flattened_arctangent, 20)


@intrinsic
def _times_power_of_two(_: Any, value: Any, rounded: Any) -> Any:
    def emit(builder: Any, x: Any, power: Any) -> Any:
        exponent = builder.shl(builder.bitcast(power, INTEGERS), INTEGERS([52] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(x, INTEGERS), exponent), DOUBLES)

    return lanewise(emit, value, rounded)


@intrinsic
def _nearest_exponent(_: Any, value: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = builder.sub(builder.bitcast(x, INTEGERS), INTEGERS([_ROOT_HALF_BITS] * LANES))
        exponent = builder.ashr(bits, INTEGERS([52] * LANES))
        return builder.sitofp(
            builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES)), DOUBLES
        )

    return lanewise(emit, value)


@intrinsic
def root(_: Any, value: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        name = f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return lanewise(emit, value)


@inlined
def clip(x: Lanes, low: float, high: float) -> Lanes:
    x = if_less(low, x, x, low)
    return if_less(x, high, x, high)


@inlined
def absolute(x: Lanes) -> Lanes:
    return if_less(-x, x, x, -x)


@inlined
def exp(x: Lanes) -> Lanes:
    """With x held within ±EXP_LIMIT."""
    x = clip(x, -EXP_LIMIT, EXP_LIMIT)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    return _times_power_of_two(_exp_near_zero(x - power * _LN2_HIGH - power * _LN2_LOW), rounded)


@inlined
def log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    power = _nearest_exponent(x)
    near_one = _times_power_of_two(x, _ROUNDER - power)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return ratio * _log_series(ratio * ratio) + power * math.log(2)


@inlined
def mills_ratio(x: Lanes) -> Lanes:
    """The normal upper tail over the normal density, for x >= 0."""
    inverse = 1.0 / (x + _MILLS_CENTRE)
    return _mills_series((x - _MILLS_CENTRE) * inverse) * inverse


@inlined
def arccot(x: Lanes) -> Lanes:
    """For x >= 0."""
    small = if_less(x, 1.0, x, 1.0 / x)
    angle = small * _atan_series(small * small * 2.0 - 1.0)
    return if_less(x, 1.0, math.pi / 2 - angle, angle)
