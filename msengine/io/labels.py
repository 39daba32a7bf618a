"""Labels that stand for another label or for a gap, and those that look as if they might."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import plain_label

_LIKE_A_GAP = {"-", "--", "?", "none", "missing", "cens", "censor", "censored", "censoring"}
_MOST_LEVELS = 200


def text_of(label: Any) -> str:
    return str(plain_label(label))


def as_number(value: Any) -> Any | None:
    """The number that a label or its text is, if it is one."""
    text = text_of(value).strip()
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-?inf", text):
        return plain_label(float(text))
    return None


def days_among(values: Iterable[Any]) -> Any:
    """Those that are dates, or dates written as 9999-12-31, as an array of days."""
    days = []
    for value in values:
        if isinstance(value, str | datetime.date | np.datetime64):
            found = re.fullmatch(r"(\d{4}-\d\d-\d\d)([ T]\d.*)?", str(value).strip())
            try:
                days += [np.datetime64(found[1])] if found else []
            except ValueError:  # Such as 0000-00-00, which can only match as text.
                continue
    return np.array(days, dtype="M8[D]")


def _matches(column: pd.Series, keys: Collection[Any]) -> dict[Any, Any]:
    """The values of a column that some key names, each with that key."""
    if column.dtype.kind not in "iuf":
        by_text = {text_of(key): key for key in keys}
        try:
            present = column.dropna().unique()
        except (TypeError, NotImplementedError):  # Lists and the like are no labels.
            return {}
        return {value: by_text[text_of(value)] for value in present if text_of(value) in by_text}
    by_number = {number: key for key in keys if (number := as_number(key)) is not None}
    for number, key in list(by_number.items()):
        if isinstance(number, float) and abs(number) < 1e38:  # 99.9 in single precision
            by_number.setdefault(float(np.float32(number)), key)
    present = column[column.isin(list(by_number))].unique()
    return {
        value: by_number[plain_label(value)] for value in present if plain_label(value) in by_number
    }


def without_gaps(column: pd.Series, gaps: Collection[Any]) -> pd.Series:
    """Numbers match by their value, dates by their day, and anything else by its text."""
    if not len(gaps):
        return column
    if column.dtype.kind == "M":
        days = column.dt.tz_localize(None).to_numpy(dtype="M8[us]").astype("M8[D]")
        return column.mask(np.isin(days, days_among(gaps)))
    if not (found := list(_matches(column, gaps))):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found))


def relabelled(
    frame: pd.DataFrame, names: Iterable[Any], changes: Mapping[Any, Any]
) -> pd.DataFrame:
    """Labels match by their text, and numbers by their value. None makes a gap."""
    frame = frame.copy(deep=False)
    for name in names:
        column = frame[name]
        found = {old: changes[key] for old, key in _matches(column, changes).items()}
        if found and all(new is None for new in found.values()):
            frame[name] = column.mask(column.isin(list(found)))
        elif found:
            frame[name] = column.astype(object).replace(found).infer_objects()
    return frame


def as_text(column: pd.Series) -> pd.Series:
    if pd.api.types.infer_dtype(column) == "string":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(text_of)
    codes, distinct = pd.factorize(column)
    texts = np.array([*map(text_of, distinct), None], dtype=object)
    return pd.Series(texts[codes], column.index, name=column.name)


def decoded(column: pd.Series) -> pd.Series:
    """Some writers of Parquet store text as bytes."""
    if column.dtype != object or pd.api.types.infer_dtype(column) != "bytes":
        return column
    return column.str.decode("utf-8", errors="backslashreplace")


def aligned_states(columns: list[pd.Series], gaps: Collection[str]) -> list[pd.Series]:
    """The states of episodes or events, whose last column is the state that is entered.

    There a spelling of a gap is one, unless a subject is in that state. And where that column is
    text and the first is numbers, "02" is the state 2.
    """
    *origins, target = columns
    if target.dtype.kind != "O" or pd.api.types.infer_dtype(target) not in (
        "string",
        "categorical",
    ):
        return columns
    entered = [label for label in target.unique() if isinstance(label, str)]
    blank = [label for label in entered if label.strip() in gaps]
    blank = [label for label in blank if not any(origin.isin([label]).any() for origin in origins)]
    target = without_gaps(target, blank)
    if origins and origins[0].dtype.kind in "iuf":
        left = set(origins[0].unique())
        numerals = {
            label: text_of(as_number(label)) for label in entered if as_number(label) in left
        }
        if any(old != new for old, new in numerals.items()):
            target = target.astype(object).replace(numerals)
    return [*origins, target]


def _essence(label: Any) -> str:
    return unicodedata.normalize("NFKC", str(label)).strip().casefold().rstrip(".")


def near_twin_notes(frame: pd.DataFrame, names: Iterable[Any]) -> list[str]:
    notes = []
    for name in names:
        column = frame[name]
        if column.dtype.kind != "O" or column[:2000].astype(str).nunique() > _MOST_LEVELS:
            continue
        if pd.api.types.infer_dtype(column[:2000]) not in ("string", "categorical"):
            continue
        seen: dict[str, Any] = {}
        for label in column.dropna().unique()[: 10 * _MOST_LEVELS]:
            if (twin := seen.setdefault(_essence(label), label)) != label:
                notes.append(
                    f"{name!r} has {twin!r} and {label!r}, which count as two labels. "
                    f"relabel={{{label!r}: {twin!r}}} makes them one."
                )
                break
    return notes


def gap_notes(absorbing: Collection[Any]) -> list[str]:
    """For states that were inferred to be absorbing."""
    return [
        f"{state!r} is read as an absorbing state. If it means that no transition happened, give "
        f"censored={state!r}."
        for state in absorbing
        if str(state).casefold() in _LIKE_A_GAP
    ]
