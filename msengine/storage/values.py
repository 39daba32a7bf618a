"""Labels, arrays and tables as plain JSON with a block of numbers, and back."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_NUMBERS = {
    "float64",
    "float32",
    "bool",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
_MOST_AXES = 32


def _column_parts(column: pd.Series) -> list[Any]:
    """The values, or codes into the distinct ones; then the type."""
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return [column.cat.codes.to_numpy(), kind.categories.tolist(), ["category", kind.ordered]]
    if isinstance(kind, np.dtype) and kind.name in _NUMBERS:
        return [column.to_numpy(), None, kind.name]
    codes, distinct = pd.factorize(column)
    return [codes.astype(np.int32), distinct.tolist(), str(kind)]


def _column(values: Any, distinct: list[Any] | None, kind: Any) -> Any:
    if distinct is None:
        return values
    if isinstance(kind, list):
        return pd.Categorical.from_codes(values, distinct, ordered=kind[1])
    dtype = pd.api.types.pandas_dtype(kind)
    if isinstance(dtype, np.dtype) and dtype.kind in "SUV" and dtype.itemsize:  # of any width
        raise ValueError(f"a column has the type {kind!r}")
    column = pd.Series([*distinct, None], dtype=object)
    typed = column.infer_objects() if kind == "str" else column.astype(kind)
    return typed.take(values).reset_index(drop=True)


# For each tag: the type, its parts, and the way back. The first type that fits is used.
VALUES: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "float": (float, lambda x: [str(x)], float),
    "tuple": (tuple, list, lambda *items: items),
    "set": (frozenset, sorted, lambda *items: frozenset(items)),
    "dict": (dict, lambda x: [list(pair) for pair in x.items()], lambda *pairs: dict(pairs)),
    "timestamp": (datetime.datetime, lambda x: [x.isoformat()], pd.Timestamp),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda x: [pd.Timedelta(x).isoformat()], pd.Timedelta),
    "period": (pd.Period, lambda x: [str(x), x.freqstr], pd.Period),
    "decimal": (decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "missing": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "keys": (pd.MultiIndex, list, lambda *keys: pd.MultiIndex.from_tuples(keys)),
    "index": (pd.Index, lambda x: x.tolist(), lambda *items: pd.Index(items, tupleize_cols=False)),
    "table": (
        pd.DataFrame,
        lambda x: [[name, *_column_parts(x[name])] for name in x],
        lambda *columns: pd.DataFrame({name: _column(*parts) for name, *parts in columns}),
    ),
}


def is_plain(value: Any) -> bool:
    """JSON holds it as it is."""
    finite = isinstance(value, float) and math.isfinite(value)
    return finite or value is None or isinstance(value, str | int)


class NumberBlock:
    """All arrays, one after another and little-endian. One that is used twice is kept once."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._places: dict[int, tuple[Any, list[Any]]] = {}
        self.size = 0

    def add(self, array: Any) -> list[Any]:
        if id(array) not in self._places:
            if array.dtype.name not in _NUMBERS:
                raise ValueError(f"An array of {array.dtype} cannot be saved.")
            self._places[id(array)] = array, [array.dtype.name, list(array.shape), self.size]
            self.arrays.append(array)
            self.size += -(-array.nbytes // 8) * 8
        return self._places[id(array)][1]

    def write(self, stream: Any) -> None:
        for array in self.arrays:
            stream.write(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
            stream.write(bytes(-array.nbytes % 8))


def array_in(block: bytearray, kind: str, shape: list[int], offset: int) -> Any:
    if kind not in _NUMBERS or len(shape) > _MOST_AXES or min(shape, default=0) < 0:
        raise ValueError(f"an array has the type {kind!r} and the shape {shape}")
    found = np.frombuffer(block, np.dtype(kind).newbyteorder("<"), math.prod(shape), offset)
    return found.astype(kind, copy=False).reshape(shape)
