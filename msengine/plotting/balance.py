"""Standardised differences between groups, before and after weighting."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.data.naming import Naming
from msengine.plotting.figures import COLOURS, curve_name, finish, grid_shape, panels, plain
from msengine.plotting.scales import share
from msengine.plotting.spacing import add_legend, figure_of, make_room, set_row_names, to_the_right

_NEGLIGIBLE = 0.1  # the customary bound
_INCHES_PER_TERM = 0.24


def draw_balance(table: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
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
        panel.plot(part["before"], places, "o", color=COLOURS[1], mfc="white")
        panel.plot(part["after"], places, "o", color=COLOURS[0], markersize=5)
        set_row_names(panel, [plain(naming.term(term)) for term in part["term"]])
        title = curve_name(part.to_dict("records")[0], named, naming)
        finish(panel, title, "Standardised difference", "")
    if ax is None:
        height = 1.3 + _INCHES_PER_TERM * max(map(len, parts))
        rows, columns = grid_shape(len(axes))
        figure_of(axes[0]).set_size_inches(max(6.0, 5.0 * columns), rows * height)
    share(axes, "x", is_own=ax is None)
    names = ["Before weighting", "After weighting"]
    add_legend(axes[0], axes[0].lines[-2:], names, to_the_right(axes) * (ax is None))
    for panel in axes:
        make_room(panel)
    return axes[0]
