"""Estimates in rows: a name, a point with its limits, and the numbers."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from msengine.data.naming import Naming
from msengine.plotting.figures import COLOURS, finish, panels, plain
from msengine.plotting.scales import FARTHEST, mark_null, plain_log_scale, share
from msengine.plotting.spacing import (
    POINTS,
    SMALL,
    WIDEST_NAME,
    beside,
    figure_of,
    font_points,
    make_room,
    size_of,
    width_of,
    wrapped,
)

INDENT = "    "
_TALLEST = 48  # in rows. Panels that would be taller in all stand side by side.
_ACROSS = 3
_EXTREME = 1e4  # Ratios beyond this do not stretch the axis.


class ForestRow(NamedTuple):
    key: Hashable  # the same in panels that have the same row
    name: str
    kind: Literal["section", "heading", "estimate", "reference", "blank"] = "estimate"
    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    text: str = ""


class Scale(NamedTuple):
    naming: Naming
    null: float | None
    is_log: bool


def draw_rows(tables: list[tuple[str, list[ForestRow]]], scale: Scale, ax: Any) -> Axes:
    """A panel for each title with its rows, on a common axis. Returns the first."""
    everything = [row for _, rows in tables for row in rows]
    heading = _heading(scale, everything)
    columns = 1
    if ax is None and len(everything) + 4 * len(tables) > _TALLEST:
        columns = math.ceil(len(tables) / math.ceil(len(tables) / _ACROSS))
        tables = _aligned(tables, columns)
    axes = panels(ax, len(tables), columns)
    names = {row.name: wrapped(row.name, WIDEST_NAME) for row in everything}
    # Bold letters are wider.
    indent = max(width_of([names[row.name]]) * _weight(row) for row in everything) + 8
    numbers = max(width_of(row.text for row in everything), 1.15 * width_of([heading]))
    lines = max(name.count("\n") + 1 for name in names.values())
    step = font_points() * (0.5 + 1.15 * lines)
    plot_width = 200 if columns == 1 else 130
    if ax is None:
        heights = [len(rows) + 0.4 for _, rows in tables[::columns]]
        axes[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
        width = indent + columns * (plot_width + numbers + 24)
        height = step * sum(heights) + 72 * len(heights)
        figure_of(axes[0]).set_size_inches(width / POINTS, height / POINTS)
    limits = _limits(everything, scale)
    for number, (panel, (title, rows)) in enumerate(zip(axes, tables, strict=True)):
        _draw_points(panel, rows, scale, limits)
        # The user's Axes may be too low for the rows at the usual size.
        room = size_of(panel)[1] / len(rows) / step if ax is not None else 1.0
        size = font_points() * float(np.clip(1.2 * room, 0.5, 1.0))
        named = [names.get(row.name, "") if number % columns == 0 else "" for row in rows]
        _write_names(panel, rows, named, indent * size / font_points(), size)
        _write_numbers(panel, rows, heading, size)
        finish(panel, "", wrapped(scale.naming.estimate, plot_width + 30, "medium"), "")
        title = wrapped(title, plot_width + numbers, "medium")
        panel.set_title(title, fontsize="medium", loc="left", pad=2.2 * size)
        make_room(panel)
    share(axes, "x", is_own=ax is None)
    return axes[0]


def _weight(row: ForestRow) -> float:
    return 1.15 if row.kind == "section" else 1.0


def _heading(scale: Scale, rows: Sequence[ForestRow]) -> str:
    """Of the column of numbers. The axis has the whole name."""
    naming = scale.naming
    short = "Ratio" if scale.is_log else "Estimate"
    name = naming.estimate if len(naming.estimate) <= 16 else short
    if all(math.isnan(row.lower) for row in rows):
        return plain(name)
    return plain(f"{name} ({100 * naming.confidence_level:g}% CI)")


def _aligned(
    tables: list[tuple[str, list[ForestRow]]], columns: int
) -> list[tuple[str, list[ForestRow]]]:
    """Panels side by side have the same rows, which are blank where a panel lacks them."""
    aligned = []
    for first in range(0, len(tables), columns):
        together = tables[first : first + columns]
        common: list[ForestRow] = []
        for _, rows in together:
            place = 0
            for row in rows:
                keys = [known.key for known in common]
                if row.key in keys:
                    place = keys.index(row.key) + 1
                    continue
                is_estimate = row.kind in ("estimate", "reference")
                common.insert(
                    place, ForestRow(row.key, row.name, "blank" if is_estimate else row.kind)
                )
                place += 1
        for title, rows in together:
            own = {row.key: row for row in rows}
            aligned.append((title, [own.get(row.key, row) for row in common]))
    return aligned


def _limits(rows: Sequence[ForestRow], scale: Scale) -> tuple[float, float]:
    values = np.array([(row.estimate, row.lower, row.upper) for row in rows])
    null = scale.null or 0.0
    if scale.is_log:
        values = values[(values[:, 0] > 1 / _EXTREME) & (values[:, 0] < _EXTREME)]
        estimates = np.append(values[:, 0], null)
        values = np.log(values.clip(estimates.min() / FARTHEST, estimates.max() * FARTHEST))
        null = 0.0
    seen = np.append(values[np.isfinite(values)], null)
    margin = 0.06 * np.ptp(seen) or 0.5
    starts_at_zero = scale.null is None and seen.min() == 0
    ends = np.array([seen.min() - margin * (not starts_at_zero), seen.max() + margin])
    low, high = np.exp(ends) if scale.is_log else ends
    return low, high


def _draw_points(
    ax: Axes, rows: list[ForestRow], scale: Scale, limits: tuple[float, float]
) -> None:
    """An arrowhead shows where a line runs on beyond the axis."""
    low, high = limits
    ax.set(xlim=limits, ylim=(len(rows) - 0.4, -0.6))
    if scale.is_log:
        plain_log_scale(ax, "x")
    else:
        ax.locator_params(axis="x", nbins=5)
    estimate, lower, upper = np.array([(row.estimate, row.lower, row.upper) for row in rows]).T
    places = np.arange(len(rows))
    is_reference = np.array([row.kind == "reference" for row in rows])
    shown = ~np.isnan(estimate) & ~is_reference
    style: dict[str, Any] = {"color": COLOURS[0], "markersize": 4, "linestyle": ""}
    ax.hlines(places[shown], *np.clip([lower[shown], upper[shown]], low, high), color=COLOURS[0])
    ax.plot(estimate[shown], places[shown], marker="s", **style)
    ax.plot(estimate[is_reference], places[is_reference], marker="s", mfc="white", **style)
    cuts = (
        ("<", low, np.fmin(lower, estimate) < low),
        (">", high, np.fmax(upper, estimate) > high),
    )
    for marker, end, is_cut in cuts:
        if is_cut.any():
            ax.plot(np.full(is_cut.sum(), end), places[is_cut], marker, clip_on=False, **style)
    if scale.null is not None:
        mark_null(ax, "x", scale.null)


def _write_names(
    ax: Axes, rows: list[ForestRow], names: list[str], indent: float, size: float
) -> None:
    ax.spines["left"].set_visible(False)
    if not any(names):
        ax.set_yticks([])
        return
    ax.set_yticks(range(len(rows)), names, ha="left", fontsize=size)
    ax.tick_params(axis="y", length=0, pad=indent)
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.kind == "section" else "normal")


def _write_numbers(ax: Axes, rows: list[ForestRow], heading: str, size: float) -> None:
    ax.tick_params(axis="x", labelsize=SMALL)
    beside(ax, heading, (1, 1), (8, 2), va="bottom", weight="bold", fontsize=size)
    for place, row in enumerate(rows):
        if row.text:
            beside(
                ax, row.text, (1, place), (8, 0), xycoords=("axes fraction", "data"), fontsize=size
            )
