"""Plots of the accuracy of predictions: measures over time, and calibration curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.data.naming import Naming
from msengine.plotting.figures import COLOURS, GREY, curve_name, finish, panels
from msengine.plotting.lines import FEW_POINTS
from msengine.plotting.scales import share
from msengine.plotting.spacing import add_legend, make_room, size_of, to_the_right, wrapped

# Each measure's name, and the value to draw a line at.
_MEASURES = {
    "auc": ("AUC", 0.5),
    "brier": ("Brier score", None),
    "null_brier": ("Brier score", None),
    "brier_gain": ("Gain over no covariates", 0.0),
    "observed_expected": ("Observed / expected", 1.0),
}


def _parts(
    table: pd.DataFrame, keys: list[str], naming: Naming
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows that share these labels, with their name."""
    parts = (
        (part for _, part in table.groupby(keys, sort=False, observed=True)) if keys else [table]
    )
    for part in parts:
        yield curve_name(part[keys].astype(object).iloc[0].to_dict(), keys, naming), part


def _varying(table: pd.DataFrame, until: str) -> list[str]:
    labels = table.columns[: table.columns.get_loc(until)]
    return [name for name in labels if table[name].nunique() > 1]


def _draw(ax: Axes, x: Any, rows: pd.DataFrame, colour: str, name: str, *, bars: bool) -> None:
    for low, high, alpha in (("band_lower", "band_upper", 0.12), ("lower", "upper", 0.22)):
        if low in rows and bars:
            ax.vlines(x, rows[low], rows[high], color=colour, alpha=3 * alpha, linewidth=1.2)
        elif low in rows:
            ax.fill_between(x, rows[low], rows[high], color=colour, alpha=alpha, linewidth=0)
    marker = "o" if bars else ""
    ax.plot(x, rows["estimate"], color=colour, lw=1.4, marker=marker, markersize=3.5, label=name)


def _add_legend(axes: list[Axes], *, is_own: bool) -> None:
    """One for all panels."""
    entries = {
        name: handle
        for panel in axes
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    add_legend(axes[0], list(entries.values()), list(entries), to_the_right(axes) if is_own else ())
    for panel in axes:
        make_room(panel)


def draw_measures(table: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
    """The score without covariates shares the panel of the Brier score."""
    keys = _varying(table, "measure")
    names = [name for name, _ in _parts(table, keys, naming)]
    heading = "" if {"from", "to"} & set(keys) else next(_parts(table, ["from", "to"], naming))[0]
    titles = table["measure"].map(lambda measure: _MEASURES[measure][0])
    times = np.unique(table["time"])
    bars = times.size <= FEW_POINTS
    # Bars at the same time stand side by side.
    step = (np.ptp(times) or abs(times[0]) or 1.0) / 60 * bars
    axes = panels(ax, titles.nunique())
    for panel, (title, rows) in zip(axes, table.groupby(titles, sort=False), strict=True):
        for number, (name, curve) in enumerate(
            _parts(rows.sort_values("time", kind="stable"), keys, naming)
        ):
            is_null = (curve["measure"] == "null_brier") & (rows["measure"] == "brier").any()
            shift = step * (names.index(name) - (len(names) - 1) / 2)
            colour = COLOURS[names.index(name) % len(COLOURS)]
            own = curve[~is_null]
            _draw(panel, own["time"] + shift, own, colour, name * (panel is axes[0]), bars=bars)
            if is_null.any():
                style: dict[str, Any] = {"color": GREY, "linestyle": "--", "marker": "_" * bars}
                label = "" if number else "No covariates"
                panel.plot(curve["time"][is_null], curve["estimate"][is_null], label=label, **style)
        if (level := _MEASURES[rows["measure"].iloc[0]][1]) is not None:
            panel.axhline(level, color=GREY, linewidth=0.7, zorder=0)
        if times.size == 1:
            panel.set(xticks=times, xlim=times[0] + step * (len(names) + 1) * np.array([-1, 1]))
        finish(panel, heading * (panel is axes[0]), naming.axis, str(title))
    share(axes, "x", is_own=ax is None)
    _add_legend(axes, is_own=ax is None)
    return axes[0]


def draw_calibration(table: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
    """Models share a panel. One Axes takes all curves."""
    varying = _varying(table, "predicted")
    within = varying if isinstance(ax, Axes) else [key for key in varying if key == "model"]
    across = [
        key
        for key in table.columns[: table.columns.get_loc("predicted")]
        if key not in within and (key in varying or key in ("from", "to", "time"))
    ]
    names = [name for name, _ in _parts(table, within, naming)]
    parts = list(_parts(table, across, naming))
    axes = panels(ax, len(parts))
    drawn = table.filter(["predicted", "estimate", "upper", "band_upper"]).to_numpy(dtype=float)
    limits = (min(np.nanmin(drawn), 0.0), 1.04 * np.nanmax(drawn) or 1.0)
    for panel, (title, rows) in zip(axes, parts, strict=True):
        for name, curve in _parts(rows, within, naming):
            colour = COLOURS[names.index(name) % len(COLOURS)]
            bars = len(curve) <= 2 * FEW_POINTS
            _draw(panel, curve["predicted"], curve, colour, name, bars=bars)
        panel.plot(limits, limits, color=GREY, linewidth=0.7, zorder=0)
        panel.set(xlim=limits, ylim=limits, aspect="equal")
        title = wrapped(title, min(size_of(panel)), "medium")
        finish(panel, title, "Predicted probability", "Observed probability")
    _add_legend(axes, is_own=ax is None)
    return axes[0]
