"""The short tables of a report: estimates at a few round times, or ratios, laid side by side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.naming import Naming, common_columns, varying_columns
from msengine.data.wording import counted
from msengine.disclosure.times import round_times
from msengine.results.curves import Curves, long_table
from msengine.results.formatting import key_columns, layout_of
from msengine.results.layout import Layout, Row
from msengine.results.result import Result, contents_of
from msengine_kernels.compiling import Floats

MOST_COLUMNS = 5
SHORT_ROWS = 12
_MANY_TIMES = 50
_SPARE_ROWS = 4  # A table is not cut to save so few.
_INFERRED = ("lower", "upper", "p_value")


def at_round_times(result: Any, frame: pd.DataFrame, axis: str, most: int) -> pd.DataFrame:
    """Some rows of a result's table. Step curves are read at round times, between their jumps."""
    if not len(frame) or axis not in key_columns(frame):
        return frame
    if starts := starts_of_steps(result):
        blocks = contents_of(result).blocks
        times = round_times(min(starts), max(map(_end_of, blocks)), most)
        if len(read := long_table([_read_at(block, times) for block in blocks], axis)):
            return read
    shared = frame[axis].isin(_few_of(np.unique(frame[axis]), most))
    keys = [key for key in key_columns(frame) if key not in (axis, "id")]
    if not keys:
        return frame[shared]
    curve = frame.groupby(keys, dropna=False, observed=True).ngroup()
    cells = curve.nunique() * frame[axis][shared].nunique()
    if shared.sum() > cells / 2:
        return frame[shared]
    # The curves have times of their own.
    own = frame[axis].groupby(curve).transform(lambda t: t.isin(_few_of(np.unique(t), most)))
    return frame[own.astype(bool)]


def starts_of_steps(result: Any) -> list[float]:
    """When its curves begin, if they are given at all their jumps."""
    blocks = contents_of(result).blocks if isinstance(result, Result) else []
    return [block.start[0] for block in blocks if block.start is not None]


def _end_of(block: Curves) -> float:
    return float(block.times.max(initial=-np.inf) if block.end is None else block.end)


def _read_at(block: Curves, times: Floats) -> Curves:
    begin, opening = block.start or (np.inf, np.nan)  # Curves without a start have no estimates.
    times = times[(times > begin) & (times <= _end_of(block))]
    jumps = np.searchsorted(block.times, times, side="right")

    def read(values: Floats, before_any_jump: Any) -> Floats:
        first = np.reshape(before_any_jump, (-1, 1))
        return np.where(jumps > 0, values[:, jumps - 1], first)

    columns = {name: read(values, np.nan) for name, values in block.columns.items()}
    estimate = read(block.estimate, opening)
    return replace(block, times=times, estimate=estimate, columns=columns, shown=None)


def _few_of(times: Floats, most: int) -> Floats:
    """The round ones, or of many times the nearest to those, or else evenly spread ones."""
    if times.size <= most:
        return times
    finite = times[np.isfinite(times)]
    wanted = round_times(finite[0], finite[-1], most)
    wanted = wanted[wanted > finite[0]]  # Where a curve starts, it says little.
    if (rounded := np.intersect1d(times, wanted)).size > 1:
        return rounded
    if times.size > _MANY_TIMES:
        return times[np.abs(times - wanted[:, None]).argmin(axis=1)]
    return times[times.size * np.arange(1, most + 1) // most - 1]


def cut(layout: Layout, most: int, noun: str = "row") -> Layout:
    if len(layout.rows) <= most + _SPARE_ROWS:
        return layout
    rows = layout.rows[: most - (layout.rows[most - 1].kind == "section")]
    shown, whole = (sum(row.kind != "section" for row in each) for each in (rows, layout.rows))
    return layout._replace(rows=rows, notes=(f"The first {shown} of {counted(whole, noun)}.",))


def names_of(rows: pd.DataFrame, keys: Sequence[Any], naming: Naming) -> list[str]:
    if not keys:
        return [""] * len(rows)
    return [naming.describe(row) for row in rows[list(keys)].astype(object).to_dict("records")]


def times_in_words(rows: pd.DataFrame, naming: Naming) -> list[str]:
    axis = naming.axis_column
    timed = rows[[name for name in (axis, "band_start") if name in rows]]
    timed = timed.assign(estimate=0.0)  # What stands before an estimate is put in words.
    return [row.cells[0] for row in layout_of(timed, naming, "", (), None).rows]


def crossed(
    rows: pd.DataFrame,
    naming: Naming,
    *,
    down: Sequence[str],
    across: Sequence[str],
    corner: str = "",
    about: str = "",
) -> Layout:
    """Each estimate in a cell with its limits. `down` names its row, and `across` its column."""
    known = [name for name in _INFERRED if name in rows and rows[name].notna().any()]
    plain = layout_of(rows[["estimate", *known]], naming, "", (), None)
    cells: dict[str, dict[str, str]] = {}
    for name, column, row in zip(down, across, plain.rows, strict=True):
        cells.setdefault(name, {})[column] = row.cells[0]
    columns = list(dict.fromkeys(across))
    body = [Row((name, *(own.get(each, "") for each in columns))) for name, own in cells.items()]
    title = "; ".join(filter(None, [plain.headings[0], about]))
    return Layout(title, (corner, *columns), tuple(body), (), stubs=1)


def over_time(rows: pd.DataFrame, naming: Naming) -> Layout:
    """A row for each curve, and a column for each time. Curves that stay at 0 are left out."""
    axis = naming.axis_column
    keys = [key for key in key_columns(rows) if key not in (axis, "band_start")]
    changing = varying_columns(rows, keys)
    curve = pd.Series(names_of(rows, changing, naming), index=rows.index)
    moves = (rows["estimate"] != 0).groupby(curve).transform("any")
    rows = rows[moves] if moves.any() else rows
    order = list(dict.fromkeys(curve[rows.index]))
    rows = rows.sort_values(axis, kind="stable")
    common = common_columns(rows, keys, changing)
    layout = crossed(
        rows,
        naming,
        down=list(curve[rows.index]),
        across=times_in_words(rows, naming),
        corner=naming.axis,
        about=names_of(rows[:1], common, naming)[0],
    )
    in_order = sorted(layout.rows, key=lambda row: order.index(row.cells[0]))
    layout = cut(layout._replace(rows=tuple(in_order)), SHORT_ROWS, "curve")
    if "lower" in rows and rows["lower"].isna().mean() > 0.5 > rows["estimate"].isna().mean():
        note = "Not every time has limits. To have them at these times, give times."
        return layout._replace(notes=(*layout.notes, note))
    return layout


def by_transition(ratios: pd.DataFrame, naming: Naming) -> Layout | None:
    """Terms against transitions, whichever way round fits. None if neither does, or needs to."""
    keys = varying_columns(ratios, [key for key in key_columns(ratios) if key != "term"])
    if not keys:
        return None
    ratios = ratios[~ratios["is_reference"]]  # The names of the other terms tell the reference.
    models = names_of(ratios, keys, naming)
    terms = names_of(ratios, ["term"], naming)
    if len(set(models)) < MOST_COLUMNS:
        return cut(crossed(ratios, naming, down=terms, across=models), 2 * SHORT_ROWS)
    if len(set(terms)) > MOST_COLUMNS:
        return None
    return cut(crossed(ratios, naming, down=models, across=terms), SHORT_ROWS)
