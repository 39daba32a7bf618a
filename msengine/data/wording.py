"""Pieces of messages, and the checks of options that every module needs."""

import difflib
import html
import importlib
import math
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

Value = TypeVar("Value")


def shown(value: Any) -> str:
    """A label or number as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(values: Iterable[Any], most: int = 12) -> str:
    """Values as in "'a', 'b' and 'c'", with any beyond the `most` only counted."""
    words = [shown(value) for value in values]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def span(times: Any, noun: str = "time") -> str:
    """Some times, briefly: 'time 3' or '40 times from 1 to 9'."""
    distinct = np.unique(times)
    if distinct.size <= 3:
        return f"{noun}{'s' if distinct.size > 1 else ''} {listed(distinct)}"
    return f"{distinct.size:,} {noun}s from {shown(distinct[0])} to {shown(distinct[-1])}"


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def as_html(lines: Iterable[str], table: pd.DataFrame) -> str:
    heading = "<br>".join(html.escape(line) for line in lines)
    return f"<p>{heading}</p>{table.to_html(index=False, max_rows=30)}"


def suggestion(value: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known label, or nothing if none is near."""
    by_text = {str(label).casefold(): label for label in known}
    close = difflib.get_close_matches(str(value).strip().casefold(), by_text, n=1)
    return f" Did you mean {shown(by_text[close[0]])}?" if close else ""


def optional_module(name: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"{purpose} needs msengine's {extra!r} extra. In a clone: pip install '.[{extra}]'."
        ) from None


def check_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(
            f"{option}={value!r} is not known. The choices are {listed(choices)}."
            + suggestion(value, choices)
        )


def check_count(option: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _is_finite(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def check_number(option: str, value: Any, *, positive: bool = False) -> float:
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not _is_finite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{option} must be a {kind} number, not {value!r}.")
    return float(value)


def require_names(**columns: Any) -> None:
    if unnamed := [option for option, name in columns.items() if name is None]:
        raise ValueError(f"{unnamed[0]}= must name a column, and cannot be None.")


def require_columns(frame: pd.DataFrame, wanted: Iterable[tuple[str, Any]]) -> None:
    """Check for the columns named by (option, column) pairs; a column of None is not wanted."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a pandas, polars or Arrow table, not {type(frame).__name__}. Use ms.read "
            "for a file."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"More than one column is called {listed(twice)}. Rename one.")
    absent = [
        f"There is no column {name!r}; name the right one with {option}=."
        + suggestion(name, frame.columns)
        for option, name in wanted
        if name is not None and not (pd.api.types.is_hashable(name) and name in frame.columns)
    ]
    if absent:
        raise ValueError("\n".join([*absent, f"The columns are {listed(frame.columns, 30)}."]))


def either(
    name: str, value: Value | None, old_name: str, old_value: Value | None, default: Value
) -> Value:
    """The value of an option that is also known by an older name."""
    if value is not None and old_value is not None:
        raise ValueError(f"{old_name}= is the older name of {name}=. Give only {name}=.")
    if value is not None:
        return value
    return default if old_value is None else old_value
