"""The standardised differences of a baseline table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msengine.plotting.figures import COLOURS, finish, panels, plain
from msengine.plotting.spacing import add_legend, figure_of, make_room, set_row_names

_INCHES_PER_ROW = 0.25


def draw_differences(
    names: list[str], differences: Mapping[str, Any], reference: str, ax: Any
) -> Axes:
    """A row for each name, with a point for each group."""
    if not names:
        raise ValueError("The table has no columns, so there is nothing to draw.")
    (panel,) = panels(ax, 1)
    places = np.arange(len(names))
    panel.axvline(0, color="0.45", linewidth=0.7)
    for number, (group, values) in enumerate(differences.items()):
        panel.plot(values, places, "o", color=COLOURS[number % len(COLOURS)], label=plain(group))
    set_row_names(panel, [plain(name) for name in names])
    finish(panel, "", f"Standardised difference against\n{reference}", "")
    if ax is None:
        figure_of(panel).set_figheight(1.2 + _INCHES_PER_ROW * len(names))
    add_legend(panel, *panel.get_legend_handles_labels())
    make_room(panel)
    return panel
