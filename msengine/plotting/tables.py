"""Plots of tables: bars for tests, and distributions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.data.naming import Naming
from msengine.plotting.figures import colour, curve_name, finish, grid_shape, panels, plain
from msengine.plotting.scales import share
from msengine.plotting.spacing import (
    POINTS,
    add_legend,
    figure_of,
    make_room,
    set_row_names,
    to_the_right,
)


def bars(table: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
    """Observed and expected events side by side, or else test statistics."""
    if not len(table):
        raise ValueError("There are no statistics to draw.")
    columns = ["observed", "expected"] if "observed" in table else ["statistic"]
    keys = list(table.columns[: table.columns.get_loc("from")])
    keys += ["term"] if "term" in table else []
    parts = [part for _, part in table.groupby(["from", "to"], sort=False, observed=True)]
    titled = ["from", "to"]
    if isinstance(ax, Axes) and len(parts) > 1:
        parts = [table]
        keys = [*titled, *keys]
        titled = []
    axes = panels(ax, len(parts))
    if ax is None:
        height = max(90 + 14 * len(columns) * max(map(len, parts)), 160)
        figure_of(axes[0]).set_figheight(grid_shape(len(axes))[0] * height / POINTS)
    for panel, part in zip(axes, parts, strict=True):
        rows = part.to_dict("records")
        for k, column in enumerate(columns):
            places = np.arange(len(part)) + 0.4 * k - 0.2 * (len(columns) - 1)
            panel.barh(places, part[column], 0.4, color=colour(k), label=column)
        set_row_names(panel, [curve_name(row, keys, naming) for row in rows])
        quantity = "Number of events" if "observed" in table else "Chi-square statistic"
        finish(panel, curve_name(rows[0], titled, naming), quantity, "")
    share(axes, "x", is_own=ax is None)
    if len(columns) > 1:
        names = [name.capitalize() for name in columns]
        add_legend(axes[0], axes[0].containers[-2:], names, to_the_right(axes) * (ax is None))
    for panel in axes:
        make_room(panel)
    return axes[0]


def distributions(table: pd.DataFrame, quantity: str, naming: Naming, ax: Any) -> Axes:
    """Distribution functions of `estimate` at a few times, with a panel for each state."""
    times = np.unique(table["time"])
    times = times[np.unique(np.linspace(0, times.size - 1, 5).astype(int))]
    parts = list(
        table[table["time"].isin(times)].dropna(subset="estimate").groupby("to", sort=False)
    )
    one_panel = isinstance(ax, Axes)
    axes = [ax] * len(parts) if one_panel else panels(ax, max(len(parts), 1))
    levels = np.linspace(0, 1, 501)
    for panel, (state, part) in zip(axes, parts, strict=False):
        title = plain(naming.state(state))
        for time, values in part.groupby("time")["estimate"]:
            name = plain(f"{naming.axis} = {time:g}")
            name = f"{title}, {name}" if one_panel else name
            shade = colour(len(panel.lines))
            panel.plot(np.quantile(values, levels), levels, color=shade, label=name)
        finish(panel, "" if one_panel else title, quantity, "Share of subjects at or below")
    if not one_panel:
        share(axes, "x", is_own=ax is None)
    handles, names = axes[0].get_legend_handles_labels()
    add_legend(axes[0], handles, names, to_the_right(axes) * (ax is None))
    make_room(axes[0])
    return axes[0]
