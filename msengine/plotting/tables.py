"""Plots of tables without a time axis: bars, forests and distributions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.plotting.figures import COLOURS, curve_name, finish, panels, plain, plain_log_scale


def _by_transition(table: pd.DataFrame, ax: Any, x_label: str) -> list[tuple[Axes, pd.DataFrame]]:
    """Panels with one labelled line for each row of the table."""
    if not len(table):
        raise ValueError(
            "There are no coefficients to draw. For spline terms, plot hazard_ratios(variable)."
        )
    keys = list(table.columns[: table.columns.get_loc("from")])
    if "term" in table:
        keys.append("term")
    parts = (
        [table]
        if isinstance(ax, Axes)
        else [part for _, part in table.groupby(["from", "to"], sort=False)]
    )
    drawn = list(zip(panels(ax, len(parts)), parts, strict=True))
    for panel, part in drawn:
        mixed = len(part[["from", "to"]].drop_duplicates()) > 1
        rows = part.to_dict("records")
        named = [*keys, "from", "to"] if mixed else keys
        panel.set_yticks(range(len(part)), [curve_name(row, named) for row in rows])
        panel.set_ylim(len(part) - 0.4, -0.6)
        finish(panel, "" if mixed else curve_name(rows[0], ["from", "to"]), x_label, "")
    return drawn


def bars(table: pd.DataFrame, ax: Any) -> Axes:
    """Observed and expected events side by side, or else test statistics."""
    columns = ["observed", "expected"] if "observed" in table else ["statistic"]
    drawn = _by_transition(table, ax, "Events" if "observed" in table else "Chi-square")
    for panel, part in drawn:
        for k, column in enumerate(columns):
            places = np.arange(len(part)) + 0.4 * k - 0.2 * (len(columns) - 1)
            panel.barh(places, part[column], 0.4, color=COLOURS[k], label=column)
    if len(columns) > 1:
        drawn[-1][0].figure.legend(
            *drawn[0][0].get_legend_handles_labels(),
            frameon=False,
            ncols=2,
            loc="lower right" if ax else "outside lower center",
        )
    return drawn[0][0]


def forest(table: pd.DataFrame, ax: Any) -> Axes:
    """Hazard ratios with their limits, from a table of log hazard ratios."""
    if "lower" not in table and "se" in table:
        table = table.assign(
            lower=table["estimate"] - 1.96 * table["se"],
            upper=table["estimate"] + 1.96 * table["se"],
        )
    drawn = _by_transition(table, ax, "Hazard ratio")
    for panel, part in drawn:
        if "lower" in part:
            panel.hlines(
                range(len(part)), np.exp(part["lower"]), np.exp(part["upper"]), color=COLOURS[0]
            )
        panel.plot(np.exp(part["estimate"]), range(len(part)), "o", color=COLOURS[0], markersize=4)
        panel.axvline(1, color="0.45", linewidth=0.7, zorder=0)
        plain_log_scale(panel, "x")
    return drawn[0][0]


def distributions(table: pd.DataFrame, quantity: str, ax: Any) -> Axes:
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
        for time, values in part.groupby("time")["estimate"]:
            name = f"{plain(state)}, time {time:g}" if one_panel else f"time {time:g}"
            colour = COLOURS[len(panel.lines) % len(COLOURS)]
            panel.plot(np.quantile(values, levels), levels, color=colour, label=name)
        finish(panel, "" if one_panel else plain(state), quantity, "Share at or below")
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0]
