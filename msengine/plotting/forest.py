"""Forest plots: of a model's ratios, and of estimates that have no time axis."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.data.naming import Naming, common_columns, varying_columns
from msengine.data.numerals import decimals_for, exact, telling_decimals, with_limits
from msengine.formulas.terms import INTERCEPT
from msengine.plotting.figures import curve_name, plain
from msengine.plotting.lines import Line
from msengine.plotting.rows import INDENT, ForestRow, Scale, draw_rows

_MOST_ROWS = 150
Record = dict[Any, Any]


def _grouped(records: Sequence[Record], keys: Sequence[str]) -> list[list[Record]]:
    groups: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(str(record[key]) for key in keys), []).append(record)
    return list(groups.values())


def _numbers(record: Record) -> tuple[float, float, float]:
    return record["estimate"], record.get("lower", math.nan), record.get("upper", math.nan)


def draw_forest(table: pd.DataFrame, naming: Naming, ax: Any, absent: str = "no estimate") -> Axes:
    """Ratios with a panel for each transition. `absent` stands in place of missing numbers.

    The table is as from `readable`: the `by` columns, from, to, term and the ratios.
    """
    if not len(table):
        raise ValueError(
            "There are no coefficients to draw. For spline terms, plot hazard_ratios(variable)."
        )
    keys = list(table.columns[: table.columns.get_loc("term")])
    ends = [key for key in ("from", "to") if key in keys]
    if isinstance(ax, Axes) and varying_columns(table, ends):
        ends = []
    sections = [key for key in keys if key not in ends]
    tables = []
    for part in _grouped(table.to_dict("records"), ends):
        rows = []
        for section in _grouped(part, sections):
            name = curve_name(section[0], sections, naming)
            rows += [ForestRow((name,), name, "section")] if sections else []
            rows += _term_rows(section, name, naming, absent)
        tables.append((curve_name(part[0], ends, naming), rows))
    return draw_rows(tables, Scale(naming, null=1.0, is_log=True), ax)


def _term_rows(
    records: list[Record], section: str, naming: Naming, absent: str
) -> Iterator[ForestRow]:
    """Levels stand under their variable if its reference is among them."""
    terms = [naming.words.term(record["term"]) for record in records]
    headed = {term.variable for term in terms if term.is_reference}
    last = None
    for record, term in zip(records, terms, strict=True):
        name = plain(term)
        if term.variable in headed and term.level:
            if term.variable != last:
                yield ForestRow((section, term.variable, None), plain(term.variable), "heading")
            name = INDENT + plain(term.level)
        last = term.variable if term.level else None
        key = (section, record["term"])
        numbers = _numbers(record)
        if record.get("is_reference") is True:
            yield ForestRow(key, name, "reference", 1.0, text="1 (reference)")
        else:
            text = absent if math.isnan(numbers[0]) else with_limits(*numbers)
            yield ForestRow(key, name, "estimate", *numbers, text)


def draw_effects(logs: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
    """From a table of the logs of ratios and their `se`."""
    margin = NormalDist().inv_cdf(0.5 + naming.confidence_level / 2) * logs["se"]
    estimate = logs["estimate"].astype(float)
    with np.errstate(over="ignore"):
        ratios = logs.assign(
            estimate=np.exp(estimate),
            lower=np.exp(estimate - margin.astype(float)),
            upper=np.exp(estimate + margin.astype(float)),
        )
    return draw_forest(ratios, naming, ax)


def fits_in_rows(lines: Sequence[Line]) -> bool:
    """Whether these are a few estimates at one time."""
    if len(lines) > _MOST_ROWS or any(line.step or line.block.times.size != 1 for line in lines):
        return False
    return len({line.block.times[0] for line in lines}) == 1


def _record(line: Line) -> Record:
    columns = ["estimate", *(name for name in ("lower", "upper") if name in line.block.columns)]
    return line.label | {name: line.points(name)[1][0] for name in columns}


def draw_points(lines: Sequence[Line], naming: Naming, ax: Any, note: str = "") -> Axes:
    """A row for each estimate, in sections by transition or term. Ratios get a log scale."""
    if len(lines) > _MOST_ROWS:
        raise ValueError(f"This plot would have {len(lines):,} lines. Use select() to choose some.")
    title = [note]
    if naming.axis_column:
        title.append(plain(f"{naming.axis} = {exact(lines[0].block.times[0])}"))
        lines = [line for line in lines if not line.never_moves] or lines
    if naming.exponentiated:
        lines = [line for line in lines if line.label.get("term") != INTERCEPT] or lines
    keys = list(lines[0].label)
    null = lines[0].block.null
    records = [_record(line) for line in lines]
    table = pd.DataFrame(records)
    varying = varying_columns(table, keys)
    common = common_columns(table, keys, varying)
    title.insert(0, curve_name(records[0], common, naming))
    sections = [key for key in varying if key in ("from", "to")] or varying[:-1]
    if sections == varying:
        sections = []
    named = [key for key in varying if key not in sections]
    is_log = naming.exponentiated or null == 1
    least = decimals_for(table["estimate"])
    rows: list[ForestRow] = []
    for section in _grouped(records, sections):
        if sections:
            rows.append(ForestRow(len(rows), curve_name(section[0], sections, naming), "section"))
        for record in section:
            name = INDENT * bool(sections) + (curve_name(record, named, naming) or "All")
            numbers = _numbers(record)
            decimals = None if is_log else telling_decimals(least, *numbers[1:], null)
            rows.append(
                ForestRow(len(rows), name, "estimate", *numbers, with_limits(*numbers, decimals))
            )
    scale = Scale(naming, 1.0 if is_log else null, is_log)
    return draw_rows([(", ".join(filter(None, title)), rows)], scale, ax)
