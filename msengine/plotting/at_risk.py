"""The numbers at risk, in rows beneath the panels of curves."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator

from msengine.data.naming import Naming
from msengine.data.times import as_numbers
from msengine.plotting.figures import colour, curve_name, grid_shape, plain
from msengine.plotting.lines import Line
from msengine.plotting.spacing import beside, enlarge, font_points, size_of, width_of

ROW_ID = "at-risk-row"
NUMBER_ID = "at-risk"
OF_A_VISIT = "Probability of a visit"  # the quantity of `ever_visited`
_HEADING = "Number at risk"
_MOST_ROWS = 10  # unless they are asked for
_OF_ONE_STATE = {"hazard", "rate", "intensity"}  # Only those in its first state are at risk of one.


class AtRiskRequest(NamedTuple):
    numbers: Callable[[Any], pd.DataFrame | None]  # at these times; None if they are not known
    option: bool | Sequence[float] | None  # the user's


class _Row(NamedTuple):
    name: str
    counts: dict[float, float] | None = None  # by time. A heading has none.
    colour: Any = "black"


def add_numbers_at_risk(
    drawn: list[tuple[Axes, list[Line]]], request: AtRiskRequest, naming: Naming, *, is_own: bool
) -> None:
    """Of our own panels, one that has the same numbers as one of the last row goes without."""
    if request.option is False:
        return
    chosen = None if isinstance(request.option, bool | None) else request.option
    times = _round_times(*drawn[0]) if chosen is None else as_numbers("at_risk", chosen)
    frame = request.numbers(times) if naming.axis_column == "time" else None
    if frame is None and request.option is not None:
        raise ValueError(
            "This result has no numbers at risk. Curves that are estimated from histories have "
            "them until they are saved; predictions and contrasts do not."
        )
    if frame is None:
        return
    tables = [_rows(frame, lines, naming) for _, lines in drawn]
    if request.option is None and max(map(len, tables)) > _MOST_ROWS + 1:
        return
    columns = grid_shape(len(drawn))[1]
    if is_own:
        lowest = (len(tables) - 1) // columns * columns
        tables[:lowest] = [[] if own in tables[lowest:] else own for own in tables[:lowest]]
    shown = np.unique(frame["time"])
    if chosen is None:
        shown = _with_room(drawn[0][0], shown, tables)
    sizes = np.zeros((len(drawn) + -len(drawn) % columns, 2))
    for place, ((ax, _), rows) in enumerate(zip(drawn, tables, strict=True)):
        if shown.size > 1:
            ax.set_xticks(shown)
        if rows:
            sizes[place] = _write(ax, rows, shown)
    if is_own:
        by_panel = sizes.reshape(-1, columns, 2)
        width = np.maximum(by_panel[..., 0].max(axis=0) - 4 * font_points(), 0).sum()
        enlarge(drawn[0][0], width=width, height=by_panel[..., 1].max(axis=1).sum())


def _round_times(ax: Axes, lines: list[Line]) -> np.ndarray:
    if all(line.is_sparse for line in lines):
        return np.unique(np.concatenate([line.block.times for line in lines]))
    low, high = sorted(ax.get_xlim())
    steps = int(np.clip(size_of(ax)[0] // (3.5 * font_points()), 4, 10))
    ticks = np.asarray(MaxNLocator(steps, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    # Of all times, readers most want the start, as long as it is fit to be a tick.
    return np.union1d(ticks, [low]) if low == round(low) else ticks


def _with_room(ax: Axes, times: np.ndarray, tables: list[list[_Row]]) -> np.ndarray:
    """Those of the times at which the numbers do not run into each other.

    The times that most rows have come first, since an export can withhold some.
    """
    counts = [count for rows in tables for row in rows for count in (row.counts or {}).values()]
    widest = width_of([f"{np.nanmax([0, *counts]):,.0f}"]) + font_points() / 2
    low, high = sorted(ax.get_xlim())
    widest = max(widest, width_of(f"{time:g}" for time in times) + 2 * font_points())
    least = widest * (high - low) / size_of(ax)[0]
    kept: list[float] = []
    rows_with = Counter(time for rows in tables for row in rows for time in row.counts or ())
    for time in sorted(times[(times >= low) & (times <= high)], key=lambda time: -rows_with[time]):
        if all(abs(time - other) >= least for other in kept):
            kept.append(time)
    return np.sort(kept)


def _rows(frame: pd.DataFrame, lines: list[Line], naming: Naming) -> list[_Row]:
    """A row for each group and state. With too many, the states are added up."""
    keys = [key for key in lines[0].label if key in frame and key not in ("time", "at_risk")]
    keys = [key for key in keys if key != "state"]
    groups: dict[tuple[Any, ...], list[Line]] = {}
    for line in lines:
        groups.setdefault(tuple(line.label[key] for key in keys), []).append(line)
    if _OF_ONE_STATE & set(naming.quantity.lower().split()) and "from" in lines[0].label:
        frame = frame[frame["state"].isin({line.label["from"] for line in lines})]
    # Whoever is in a state has made the first visit to it.
    visited = {line.label["to"] for line in lines} if naming.quantity == OF_A_VISIT else set()
    if len(visited) == 1:
        frame = frame[~frame["state"].isin(visited)]
    parts = [frame[(frame[keys] == list(group)).all(axis=1)] if keys else frame for group in groups]
    states = list(dict.fromkeys(state for part in parts for state in part["state"]))
    if not states:
        return []
    if len(groups) == 1:
        names = [plain(naming.state(state)) if len(states) > 1 else "" for state in states]
        counts = [_counts(parts[0], [state]) for state in states]
        return [_Row(_HEADING), *map(_Row, names, counts)]

    firsts = [members[0] for members in groups.values()]
    varying = [key for key in keys if len({line.label[key] for line in firsts}) > 1]
    has_colours = len(firsts) == len(lines)
    sections = {f"{_HEADING} in {plain(naming.state(state))}": [state] for state in states}
    if len(states) == 1:
        sections = {_HEADING: states}
    elif len(states) * (len(groups) + 1) > _MOST_ROWS:
        sections = {f"{_HEADING}, in all states": states}
    rows = []
    for heading, among in sections.items():
        rows.append(_Row(heading))
        for line, part in zip(firsts, parts, strict=True):
            shade = _darker(colour(line.place)) if has_colours else "black"
            rows.append(_Row(_short_name(line, varying, naming), _counts(part, among), shade))
    return rows


def _counts(part: pd.DataFrame, states: list[Any]) -> dict[float, float]:
    """A sum is left out where one of its terms is withheld."""
    own = part[part["state"].isin(states)]
    by_time = own["at_risk"].astype(float).groupby(own["time"])
    return dict(by_time.agg(lambda counts: counts.sum(skipna=False)).dropna().items())


def _short_name(line: Line, keys: list[str], naming: Naming) -> str:
    """The legend has the whole name. A level that is a number would pass for a count."""
    levels = [naming.value(key, line.label[key]) for key in keys]
    if any(level.lstrip("-").replace(".", "").isdigit() for level in levels):
        return curve_name(line.label, keys, naming)
    return plain(", ".join(levels))


def _darker(shade: str) -> tuple[float, ...]:
    """Thin letters need more contrast than lines do."""
    return tuple(0.8 * part for part in to_rgb(shade))


def _write(ax: Axes, rows: list[_Row], times: np.ndarray) -> tuple[float, float]:
    """Beneath the axis label and any earlier rows. Returns the width and height that it adds."""
    font = font_points()
    step = 1.4 * font
    earlier = sum(text.get_gid() == ROW_ID for text in ax.texts)
    top = 2.4 * font_points("medium") + 18 + step * earlier
    numbers = [
        {time: f"{row.counts[time]:,.0f}" for time in times if time in row.counts}
        for row in rows
        if row.counts is not None
    ]
    gap = width_of(text for own in numbers for text in own.values()) / 2 + 1.3 * font
    indent = gap + width_of(row.name for row in rows if row.counts is not None)
    cells = iter(numbers)
    for number, row in enumerate(rows):
        drop = -top - step * number
        weight = "bold" if row.counts is None else "normal"
        beside(ax, row.name, (0, 0), (-indent, drop), color=row.colour, weight=weight, gid=ROW_ID)
        for time, text in ({} if row.counts is None else next(cells)).items():
            beside(
                ax,
                text,
                (time, 0),
                (0, drop),
                xycoords=("data", "axes fraction"),
                annotation_clip=True,  # so that it goes if the user shortens the axis
                ha="center",
                color=row.colour,
                gid=NUMBER_ID,
            )
    return indent, step * len(rows) + font
