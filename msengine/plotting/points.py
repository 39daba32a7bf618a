"""Plots of estimates that have no time axis, such as standardised ratios."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.plotting.figures import COLOURS, curve_name, finish, panels, plain, plain_log_scale

_MOST_LINES = 150


def draw_points(table: pd.DataFrame, quantity: str, null: float | None, ax: Any) -> Axes:
    """A line for each row, with its estimate and limits. Ratios get a log scale."""
    if len(table) > _MOST_LINES:
        raise ValueError(f"This plot would have {len(table):,} lines. Use select() to choose some.")
    keys = list(table.columns[: table.columns.get_loc("estimate")])
    parts = [_names(table[key]) for key in keys] or [["All"] * len(table)]
    names = [", ".join(words) for words in zip(*parts, strict=True)]
    (panel,) = panels(ax, 1)
    if ax is None:
        panel.figure.set_size_inches(6.0, 1.2 + 0.24 * len(table))  # type: ignore[union-attr]
    places = np.arange(len(table))
    if "lower" in table:
        panel.hlines(places, table["lower"], table["upper"], color=COLOURS[0])
    panel.plot(table["estimate"], places, "o", color=COLOURS[0], markersize=4)
    if null is not None:
        panel.axvline(null, color="0.45", linewidth=0.7, zorder=0)
    if null == 1:
        plain_log_scale(panel, "x")
    elif null is None:
        panel.set_xlim(left=0)
    panel.set_yticks(places, names)
    panel.set_ylim(len(table) - 0.4, -0.6)
    finish(panel, "", quantity, "")
    return panel


def _names(column: pd.Series) -> list[str]:
    """A column that starts from minus infinity holds the starts of bands."""
    name = str(column.name)
    if column.dtype.kind != "f" or not np.isneginf(column).any():
        return [curve_name({name: value}, [name]) for value in column]
    second = column[np.isfinite(column)].min()
    bands = [f"below {second:g}" if np.isneginf(start) else f"from {start:g}" for start in column]
    return [plain(f"{name} {band}" if "nan" not in band else f"{name}: other") for band in bands]
