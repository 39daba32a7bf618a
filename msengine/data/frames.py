"""Tables from other libraries as pandas frames, and column names however they are spelled."""

import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_SPACING = re.compile(r"[\s_]+")


def is_table(value: Any) -> bool:
    lazy = type(value).__name__ == "LazyFrame"
    return lazy or (hasattr(value, "__arrow_c_stream__") and not isinstance(value, pd.Series))


def as_frame(table: Any) -> Any:
    """A pandas, polars or Arrow table as a pandas frame. Anything else comes back as it is."""
    if isinstance(table, pd.DataFrame):
        return _with_usual_types(table)
    if not is_table(table):
        return table
    import pyarrow as pa

    table = pa.table(table if hasattr(table, "__arrow_c_stream__") else table.collect())
    return _with_usual_types(from_arrow(table))


def with_index_as_columns(table: Any) -> Any:
    """The named levels of a pandas index as columns, as after `set_index` or `groupby`."""
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        return table
    named = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(named) if named else table


def _with_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    for place, kind in enumerate(frame.dtypes):
        values = _in_usual_type(frame, place, kind)
        if values is not None:
            frame = frame.copy(deep=False)
            frame.isetitem(place, values)
    return frame


def _in_usual_type(frame: pd.DataFrame, place: int, kind: Any) -> Any | None:
    """The values of a column, or None if it can stay as it is.

    Pandas can hold sparse, half-precision and byte-swapped columns, but not sort them all. Numbers
    that it holds as objects would be taken for labels.
    """
    if pd.api.types.is_object_dtype(kind) or str(kind).startswith("decimal"):
        return _objects_as_numbers(frame.iloc[:, place].to_numpy(dtype=object))
    usual = kind.subtype if isinstance(kind, pd.SparseDtype) else kind
    if isinstance(usual, np.dtype) and (usual == np.float16 or not usual.isnative):
        usual = np.dtype(np.float64) if usual.kind == "f" else usual.newbyteorder("=")
    return None if usual is kind else np.asarray(frame.iloc[:, place]).astype(usual)


def _objects_as_numbers(cells: Any) -> Any | None:
    """None unless all are numbers or gaps, and no digit of a whole number is lost."""
    if any(isinstance(cell, str) for cell in cells[:100]):
        return None
    absent = pd.isna(cells)
    present = cells[~absent]
    kinds = set(map(type, present))
    numeric = (int, float, Decimal, np.integer, np.floating)
    if not kinds or bool in kinds or not all(issubclass(kind, numeric) for kind in kinds):
        return None
    whole = not any(issubclass(kind, float | np.floating) for kind in kinds)
    if whole and Decimal in kinds:
        decimals = (cell for cell in present if isinstance(cell, Decimal))
        whole = all(cell.is_finite() and int(cell.as_tuple().exponent) >= 0 for cell in decimals)
    try:
        if whole and not absent.any():
            return present.astype(np.int64)
        numbers = np.full(len(cells), np.nan)
        numbers[~absent] = present.astype(np.float64)
    except OverflowError:
        return None
    large = np.abs(numbers) >= 2**53
    return numbers if (cells[large] == numbers[large].astype(object)).all() else None


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a pandas frame, with its decimals as numbers."""
    import pyarrow as pa

    # Unless pandas wrote it, a dictionary's order is that of appearance, and means nothing.
    from_pandas = table.schema.pandas_metadata is not None
    for place, field in enumerate(table.schema):
        column = table.column(place)
        kind = field.type
        if pa.types.is_dictionary(kind):
            values = pa.large_string() if _is_text(kind.value_type) else kind.value_type
            column = column.cast(pa.dictionary(pa.int32(), values, kind.ordered))
            column = column if kind.ordered or from_pandas else column.cast(values)
        elif pa.types.is_decimal(kind):
            column = _decimals_as_numbers(column)
        elif pa.types.is_string_view(kind):
            column = column.cast(pa.large_string())
        else:
            continue
        table = table.set_column(place, field.name, column)
    return table.to_pandas(date_as_object=False, split_blocks=True, types_mapper=_text_types())


def _text_types() -> Callable[[Any], Any] | None:
    """Pandas 3 has a type for text, which Arrow chooses by itself only from version 19."""
    import pyarrow as pa

    if int(pa.__version__.split(".")[0]) >= 19:
        return None
    text = pd.Series([""]).dtype
    if not isinstance(text, pd.StringDtype):
        return None
    return {pa.string(): text, pa.large_string(): text}.get


def _is_text(kind: Any) -> bool:
    return "string" in str(kind)


def _decimals_as_numbers(column: Any) -> Any:
    import pyarrow as pa

    if column.type.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())  # The direct cast is not rounded well.
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:  # Only ids are so long.
        return column.cast(pa.string())


def folded(name: Any) -> str:
    """Without what differs between exports: letter case, and spaces for underscores."""
    return _SPACING.sub("_", str(name).strip().casefold())


def respellings(columns: Iterable[Any], wanted: Iterable[Any]) -> dict[Any, str]:
    """New names for the columns that are wanted under another spelling, where only one fits."""
    present = list(columns)
    names = [name for name in wanted if isinstance(name, str)]
    renamed = {}
    absent = [name for name in names if name not in present]
    for name in absent:
        alike = [
            column for column in present if folded(column) == folded(name) and column not in names
        ]
        if len(alike) == 1:
            renamed[alike[0]] = name
    return renamed


def words_in(value: Any) -> list[str]:
    """Whatever could name a column in some options or formulas."""
    if isinstance(value, str):
        code = re.sub(r"(`[^`]*`)|'[^']*'|\"[^\"]*\"", r"\1", value)
        names = re.findall(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)\b(?!\s*\()", code)
        dotted = re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", code)
        return [value, *(quoted or plain for quoted, plain in names), *dotted]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [word for item in value for word in words_in(item)]
    return []
