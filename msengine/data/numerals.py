"""Numbers as a journal prints them."""

import math
from typing import Any

import numpy as np

NO_NUMBER = "-"
_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e9
_SIGNIFICANT = 3
_WIDEST_RATIO = 100  # of limits that share their decimals


def numeral(value: float, decimals: int) -> str:
    if math.isnan(value):
        return NO_NUMBER
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if abs(value) >= _LARGEST_IN_FULL or decimals > _MOST_DECIMALS:
        return f"{value:.2e}" if value else "0"
    text = f"{value:,.{decimals}f}"
    return text if text.strip("-0.") else text.lstrip("-")


def exact(value: float) -> str:
    """A time, a break or a level, without the noise of rounding."""
    return f"{value:.10g}"


def _decimals(size: float, significant: int) -> int:
    if not 0 < size < math.inf:
        return 0
    return max(significant - 1 - math.floor(math.log10(size)), 0)


def decimals_for(values: Any) -> int:
    """For a column: three digits of its typical value, or fewer if the largest needs them."""
    sizes = np.abs(np.asarray(values, dtype=np.float64))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size:
        return 0
    largest = _decimals(sizes.max() * (1 - 1e-9), _SIGNIFICANT)
    return max(largest, min(_decimals(float(np.median(sizes)), _SIGNIFICANT - 1), largest + 2))


def with_two_digits(value: float, decimals: int) -> str:
    """With more decimals if it needs them, so that a small rate does not read as 0."""
    return numeral(value, max(decimals, _decimals(abs(value), 2)))


def _ratio_decimals(ratio: float) -> int:
    return max(min(_decimals(ratio, _SIGNIFICANT), 2), _decimals(ratio, 2))


def telling_decimals(least: int, lower: float, upper: float, null: float | None = None) -> int:
    """More than `least` if the limits would merge, or if one would seem to touch the null."""
    decimals = max(least, _decimals(upper - lower, 1) if upper - lower > 1e-12 * abs(upper) else 0)
    if null is None:
        return decimals
    limits = [limit for limit in (lower, upper) if limit != null]
    for more in (decimals, decimals + 1):
        if all(numeral(limit, more) != numeral(null, more) for limit in limits):
            return more
    return decimals + 2


def with_limits(
    estimate: float, lower: float = math.nan, upper: float = math.nan, decimals: int | None = None
) -> str:
    """As in "2.67 (2.25 to 3.17)". By default with the decimals that suit a ratio."""
    if math.isnan(estimate):
        return NO_NUMBER
    if decimals is None and upper > _WIDEST_RATIO * lower >= 0:
        first, low, high = (_on_its_own(value) for value in (estimate, lower, upper))
        return f"{first} ({low} to {high})"
    if decimals is None:
        least = max(_ratio_decimals(estimate), _decimals(lower, 1))
        decimals = telling_decimals(least, lower, upper, null=1.0)
    if math.isnan(lower) and math.isnan(upper):
        return numeral(estimate, decimals)
    return f"{numeral(estimate, decimals)} ({between(lower, upper, decimals)})"


def _on_its_own(value: float) -> str:
    """Limits that lie far apart cannot share their decimals."""
    if 0 < value < 1e-3 or 1e5 <= value < math.inf:
        return f"{value:.1e}"
    return numeral(value, _ratio_decimals(value))


def between(lower: float, upper: float, decimals: int) -> str:
    if math.isnan(lower) and math.isnan(upper):
        return NO_NUMBER
    ends = ["unknown" if math.isnan(end) else numeral(end, decimals) for end in (lower, upper)]
    return " to ".join(ends)


def p_value(p: float) -> str:
    """Two decimals, and three where the third could change the reading."""
    if p < 0.001:
        return "<0.001"
    if p > 0.99:
        return ">0.99"
    if 0.0495 <= p < 0.05:
        return f"{min(p, 0.0499):.4f}"
    return numeral(p, 3 if p < 0.1 else 2)


def band(low: float, high: float, closed: str | None = None) -> str:
    """As in "50 to 70". An open band says whether its end belongs to it, if `closed` tells."""
    if math.isinf(low) and math.isinf(high):
        return "all"
    if math.isinf(low):
        return f"up to {exact(high)}" if closed == "right" else f"under {exact(high)}"
    if math.isinf(high):
        return f"over {exact(low)}" if closed == "right" else f"{exact(low)} and over"
    return f"{exact(low)} to {exact(high)}"
