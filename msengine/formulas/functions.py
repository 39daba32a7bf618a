"""The functions that a formula can call, and what to write for those of R."""

import builtins
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_BUILTINS = ("abs", "bool", "dict", "float", "int", "len", "list", "max", "min", "object", "pow")
_BUILTINS_FOR_LISTS = ("range", "round", "set", "sorted", "str", "sum", "tuple", "zip")

_CATEGORY = "Write C(x) for a categorical term."
_NATURAL_SPLINE = "Write cr(x, df=3, constraints='center') for a natural cubic spline."
_FROM_R = {
    "factor": _CATEGORY,
    "as.factor": _CATEGORY,
    "ordered": "Write C(x, contr.poly), or C(x) to compare each level with the first.",
    "relevel": "Write C(x, contr.treatment('reference')).",
    "strata": "Give strata='x' to ms.cox, or by='x' for separate fits.",
    "cluster": "Give cluster='x' to ms.Histories.",
    "frailty": "Give frailty='x' to ms.cox.",
    "ns": _NATURAL_SPLINE,
    "rcs": _NATURAL_SPLINE,
    "Ns": _NATURAL_SPLINE,
    "pspline": "Write x, and give splines={'x': ms.PSpline(df=4)} to ms.cox.",
    "s": "Write x, and give splines={'x': ms.PSpline(df=4)} to ms.cox.",
    "tt": "Use a clock, as in x:np.log(current_time).",
    "cut": "Write C(np.digitize(x, [50, 70])), whose bands are closed on the left.",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(x, y).",
    "pmax": "Write np.maximum(x, y).",
    "c": "Write a list, as in [1, 2].",
    "sd": "Write x.std(), or scale(x).",
    "as.numeric": "Write I(x), or x.cat.codes for the positions of its levels.",
    "Surv": "The outcome comes from the histories. Give the covariates alone.",
}


class Categorised(NamedTuple):
    """What C() gives: values that are levels, and how they become columns."""

    values: Any
    contrasts: Any
    levels: list[Any] | None
    spans_intercept: bool


def categorise(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorised:
    """C(). Unlike formulaic's it leaves the values open, so that their levels can be checked."""
    if isinstance(contrasts, pd.Series | str | int | float):
        raise ValueError(
            "C() takes one column. Write C(a):C(b) for two, and C(a, contr.treatment('level')) "
            "to choose the reference."
        )
    return Categorised(data, contrasts, None if levels is None else list(levels), spans_intercept)


def offset(values: Any) -> Any:
    """A term whose coefficient is 1."""
    if getattr(values, "ndim", None) != 1 or values.dtype.kind not in "iufb":
        raise ValueError("offset() takes one number for each row, as in offset(np.log(x)).")
    return values.astype(np.float64)


@cache
def namespace() -> dict[str, Any]:
    """Formulaic's transforms, NumPy as `np`, and Python's plainest functions."""
    from formulaic.transforms import TRANSFORMS

    plain = {name: getattr(builtins, name) for name in _BUILTINS + _BUILTINS_FOR_LISTS}
    # Formulaic's exp10(x) is x ** 10.
    own = {"C": categorise, "offset": offset, "exp10": lambda x: np.power(10.0, x)}
    return plain | TRANSFORMS | own


def advice_on(function: str) -> str:
    """What to write in place of a function that formulas do not have."""
    if function in _FROM_R:
        return _FROM_R[function]
    if hasattr(np, function):
        return f"Write np.{function}(x)."
    return "Use NumPy's functions, as in np.sqrt(x), or compute the column first."
