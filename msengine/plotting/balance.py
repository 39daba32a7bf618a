"""Standardised differences between groups, before and after weighting."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msengine.plotting.figures import COLOURS, curve_name, finish, panels, plain

_NEGLIGIBLE = 0.1  # the customary bound
_INCHES_PER_TERM = 0.2


def draw_balance(table: pd.DataFrame, ax: Any) -> Axes:
    """A panel for each combination of the columns before `term`."""
    if not len(table):
        raise ValueError("The treatment model has no terms, so there is no balance to draw.")
    keys = list(table.columns[: table.columns.get_loc("term")])
    treatment = keys[keys.index("s") - 1]
    named = [key for key in keys if key == treatment or table[key].nunique() > 1]
    parts = [part for _, part in table.groupby(keys, sort=False, observed=True)]
    axes = panels(ax, len(parts))
    for panel, part in zip(axes, parts, strict=True):
        places = np.arange(len(part))
        panel.axvspan(-_NEGLIGIBLE, _NEGLIGIBLE, color="0.93", lw=0, zorder=0)
        panel.axvline(0, color="0.45", linewidth=0.7, zorder=1)
        panel.hlines(places, part["before"], part["after"], color="0.75", linewidth=0.8)
        panel.plot(part["before"], places, "o", color=COLOURS[1], mfc="white", label="before")
        panel.plot(part["after"], places, "o", color=COLOURS[0], markersize=5, label="after")
        panel.set_yticks(places, map(plain, part["term"]))
        panel.set_ylim(len(part) - 0.4, -0.6)
        title = curve_name(part.to_dict("records")[0], named)
        finish(panel, title, "Standardised difference", "")
    figure = axes[0].figure
    if ax is None and isinstance(figure, Figure):
        rows = len({panel.get_position().y0 for panel in axes})
        needed = rows * (1 + _INCHES_PER_TERM * max(map(len, parts)))
        figure.set_figheight(max(figure.get_figheight(), needed))
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, frameon=False, ncols=2, loc="outside lower center")
    else:
        axes[0].legend(frameon=False, fontsize="small")
    return axes[0]
