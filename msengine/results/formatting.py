"""From the numbers of a result to what people read: ratios, words and rounded cells."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.naming import Naming
from msengine.data.numerals import (
    band,
    between,
    decimals_for,
    numeral,
    p_value,
    telling_decimals,
    with_limits,
    with_two_digits,
)
from msengine.data.wording import check_count
from msengine.results.layout import Layout, Row

_LIMITS = ("lower", "upper", "band_lower", "band_upper")
_FIRST_NUMBERS = ("estimate", "statistic", "events", "observed", "subjects")
_TERM_COLUMNS = ("variable", "level", "is_reference")
_KEYS = ("from", "to", "term", "profile")
_MOST_ROWS = 10**6
_TIME_PRECISION = 1e-3


def exponentiated(logs: pd.DataFrame) -> pd.DataFrame:
    """Estimates and their limits as ratios, without `se`."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(logs[name]) for name in ("estimate", *_LIMITS) if name in logs}
    return logs.drop(columns="se", errors="ignore").assign(**ratios).reset_index(drop=True)


def with_references(ratios: pd.DataFrame, naming: Naming) -> pd.DataFrame:
    """With a row for each reference level, before the levels that are compared with it."""
    keys = list(ratios.columns[: ratios.columns.get_loc("term")])
    sources = []
    names = []
    last = None
    for place, (*key, name) in enumerate(ratios[[*keys, "term"]].itertuples(index=False)):
        reference = naming.words.term(name).reference
        if reference is not None and (key, reference) != last:
            sources.append(place)
            names.append(reference)
        sources.append(place)
        names.append(name)
        last = (key, reference)
    rows = ratios.take(sources).reset_index(drop=True)
    added = rows["term"].to_numpy() != np.array(names, dtype=object)
    rows.loc[added, [name for name in (*_LIMITS, "p_value") if name in rows]] = np.nan
    rows.loc[added, "estimate"] = 1.0
    terms = [naming.words.term(name) for name in names]
    described = {
        "variable": [term.variable for term in terms],
        "level": [term.level for term in terms],
        "is_reference": added,
    }
    # A `by` column keeps its name.
    return rows.assign(term=names, **{k: v for k, v in described.items() if k not in keys})


def key_columns(frame: pd.DataFrame) -> list[Any]:
    """Those that say what a row is about."""
    names = list(frame.columns)
    for first in _FIRST_NUMBERS:
        if first in names:
            return names[: names.index(first)]
    while names and names[-1] not in _KEYS and _is_numeric(frame[names[-1]]):
        names.pop()
    return names


def _is_numeric(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "iuf")


def _in_words(column: pd.Series, naming: Naming) -> list[str]:
    codes, values = pd.factorize(column, use_na_sentinel=False)
    words = [naming.value(column.name, value) for value in values]
    return [words[code] for code in codes]


def named(frame: pd.DataFrame, naming: Naming) -> pd.DataFrame:
    """With words for its headings and keys, and its numbers as they are."""
    keys = [name for name in key_columns(frame) if name not in ("s", naming.axis_column)]
    columns = [
        pd.Series(_in_words(column, naming), index=frame.index) if name in keys else column
        for name, column in frame.items()
    ]
    if not columns:
        return frame
    return pd.concat(columns, axis=1).set_axis(list(map(naming.column, frame)), axis=1)


def _number_columns(
    numbers: pd.DataFrame, naming: Naming, digits: int | None
) -> Iterator[tuple[str, list[str]]]:
    """Each heading with its cells. An estimate stands with its limits."""
    level = f"{100 * naming.confidence_level:g}%"
    for name, column in numbers.items():
        if name == "estimate":
            yield from _estimate_columns(numbers, naming, level, digits)
        elif name in ("se", *_LIMITS) and {"estimate", "lower"} <= set(numbers):
            continue
        elif not _is_numeric(column):
            yield naming.column(name), _in_words(column, naming)
        else:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
            yield naming.column(name), list(map(_writer(str(name), values), values))


def _writer(name: str, values: Any) -> Callable[[float], str]:
    if name.endswith("p_value"):
        return p_value
    known = values[np.isfinite(values)]
    most = decimals_for(known)  # Numbers that were rounded already get no further zeros.
    decimals = next((d for d in range(most) if (known == np.round(known, d)).all()), most)
    if name == "statistic":
        return lambda value: numeral(value, 2)
    if name in ("rate", "person_time"):
        return lambda value: with_two_digits(value, decimals)
    return lambda value: numeral(value, decimals)


def _estimate_columns(
    numbers: pd.DataFrame, naming: Naming, level: str, digits: int | None
) -> Iterator[tuple[str, list[str]]]:
    def floats(*names: str) -> list[Any]:
        return numbers.reindex(columns=names).to_numpy(np.float64, na_value=np.nan).tolist()

    rows = floats("estimate", "lower", "upper")
    least = decimals_for(numbers["estimate"]) if digits is None else digits
    is_ratio = "ratio" in naming.estimate.lower().split() and "Difference" not in naming.estimate
    null = 0.0 if "p_value" in numbers else None

    def decimals(row: list[float]) -> int | None:
        if digits is not None or is_ratio:
            return digits
        return telling_decimals(least, row[1], row[2], null)

    heading = naming.estimate
    if "lower" in numbers:
        has_unit = heading.endswith(")")
        heading = f"{heading[:-1]}; {level} CI)" if has_unit else f"{heading} ({level} CI)"
    yield heading, [with_limits(row[0], row[1], row[2], decimals(row)) for row in rows]
    if "band_lower" in numbers:
        bands = floats("band_lower", "band_upper")
        yield f"{level} band", [between(low, high, least) for low, high in bands]


def layout_of(
    frame: pd.DataFrame, naming: Naming, title: str, notes: Iterable[str], digits: int | None
) -> Layout:
    """The last keys name the rows, and the others head sections or, if constant, join the title."""
    if digits is not None:
        check_count("digits", digits, 0)
    if len(frame) > _MOST_ROWS:
        raise ValueError(
            f"That is {len(frame):,} rows, too many to format. Give times= to the estimator, or "
            "select() some curves."
        )
    frame = _with_rounded_times(frame, naming.axis_column)
    keys = key_columns(frame)
    numbers = frame.drop(columns=keys).drop(columns=list(_TERM_COLUMNS), errors="ignore")
    columns = list(_number_columns(numbers, naming, digits))
    constant, sections, stubs = _arranged(frame, keys)
    if constant:
        common = naming.describe(frame[constant].astype(object).iloc[0].to_dict())
        title = f"{title}; {common}" if title else common
    stub_columns = [(naming.column(name), _in_words(frame[name], naming)) for name in stubs]
    headings, cells = zip(*stub_columns, *columns, strict=True)
    body = list(zip(*cells, strict=True))
    if "is_reference" in frame:
        for place in np.flatnonzero(frame["is_reference"]):
            body[place] = (*body[place][: len(stubs)], "1", *[""] * (len(columns) - 1))
    rows = _in_sections(body, frame[sections], naming) if sections else map(Row, body)
    return Layout(title, headings, tuple(rows), tuple(notes), len(stubs))


def _with_rounded_times(frame: pd.DataFrame, axis: str) -> pd.DataFrame:
    """To the fewest decimals from two on that keep them apart. A rate's band reads "2 to 5"."""
    if axis not in frame or frame[axis].dtype.kind != "f":
        return frame
    times = frame[axis][np.isfinite(frame[axis])].unique()
    slack = _TIME_PRECISION * np.abs(times)
    for decimals in range(2, 16):
        rounded = times.round(decimals)
        if np.unique(rounded).size == times.size and not (np.abs(rounded - times) > slack).any():
            break
    shown = frame[axis].round(decimals)
    if "band_start" not in frame:
        return frame.assign(**{axis: shown})
    bands = list(map(band, frame["band_start"].round(decimals), shown))
    return frame.drop(columns="band_start").assign(**{axis: bands})


def _arranged(frame: pd.DataFrame, keys: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The keys for the title, for the sections, and for the rows."""
    if not len(frame):
        return [], [], keys
    ends = [name for name in ("from", "to") if name in keys]
    last = keys.index(ends[-1]) + 1 if ends else 0
    if last in (0, len(keys)):
        return [], [], keys
    outer = keys[:last]
    constant = [name for name in outer if frame[name].nunique(dropna=False) == 1]
    if not set(ends) <= set(constant):
        constant = [name for name in constant if name not in ends]
    sections = [name for name in outer if name not in constant]
    if sections and not frame.duplicated(sections).any():  # Each section would have one row.
        return constant, [], [name for name in keys if name not in constant]
    return constant, sections, keys[last:]


def _in_sections(body: list[tuple[str, ...]], keys: pd.DataFrame, naming: Naming) -> Iterator[Row]:
    records = keys.astype(object).where(keys.notna(), None).to_dict("records")
    for labels, members in groupby(zip(records, body, strict=True), key=lambda member: member[0]):
        yield Row((naming.describe(labels), *[""] * (len(body[0]) - 1)), "section")
        yield from (Row(cells, "indented") for _, cells in members)
