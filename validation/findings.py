"""Compare one result with the truth: does each limit and band cover, and each test reject?"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

LEVEL = 0.05
TIMES = (1.5, 2.0, 2.5, 3.0, 3.5, 4.0)  # that a band must cover
POINTWISE_TIMES = (2.0, 4.0)
_LABELS = ("from", "to", "term", "profile", "x", "z", "hypothesis", "test")


class Finding(NamedTuple):
    measure: str  # "limits", "band" or "size"
    target: str
    hit: float  # 1 if it covers or rejects, 0 if not, and NaN if there is no answer
    error: float = np.nan
    se: float = np.nan
    warned: bool = False  # The call said that the sample is too small.


def _warned(result: Any) -> bool:
    return any("The sample is too small" in note for note in getattr(result, "notes", ()))


def _rows(result: Any, where: dict[str, Any]) -> list[dict]:
    frame = result if isinstance(result, pd.DataFrame) else result.to_frame()
    rows = (dict(zip(frame.columns, values, strict=True)) for values in frame.to_numpy(object))
    return [row for row in rows if all(row[name] == value for name, value in where.items())]


def _curve(name: str, row: dict) -> str:
    return " ".join([name, *(f"{key}={row[key]}" for key in _LABELS if key in row)])


def _point(name: str, row: dict) -> str:
    return _curve(name, row) + (f" t={row['time']:g}" if "time" in row else "")


def _pointwise(row: dict) -> bool:
    return row.get("time") in POINTWISE_TIMES or row.get("time") not in TIMES


def _covers(lower: float, truth: float, upper: float) -> float:
    return np.nan if np.isnan(lower) or np.isnan(upper) else float(lower <= truth <= upper)


def coverage(
    name: str, result: Any, truth: Callable[[dict], float], **where: Any
) -> Iterator[Finding]:
    """For the rows that match `where`. A band with a missing time has no answer."""
    warned = _warned(result)
    bands: dict[str, list[float]] = {}
    for row in _rows(result, where):
        true = truth(row)
        if _pointwise(row):
            hit, error = _covers(row["lower"], true, row["upper"]), row["estimate"] - true
            yield Finding("limits", _point(name, row), hit, error, row.get("se", np.nan), warned)
        if "band_lower" in row and "time" in row:
            hit = _covers(row["band_lower"], true, row["band_upper"])
            bands.setdefault(_curve(name, row), []).append(hit)
    for curve, hits in bands.items():
        if len(hits) > 1:
            yield Finding("band", curve, float(np.min(hits)), warned=warned)


def size(name: str, result: Any, column: str = "p_value", **where: Any) -> Iterator[Finding]:
    """For the rows that match `where`, whose null hypotheses must all be true."""
    for row in filter(_pointwise, _rows(result, where)):
        p = row[column]
        hit = np.nan if np.isnan(p) else float(p <= LEVEL)
        yield Finding("size", _point(name, row), hit, warned=_warned(result))
