"""The standardised differences of a baseline table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msengine.plotting.figures import COLOURS, finish, panels, plain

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
    panel.set_yticks(places, map(plain, names))
    panel.set_ylim(len(names) - 0.4, -0.6)
    finish(panel, "", f"Standardised difference against {reference}", "")
    panel.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1))
    if ax is None and isinstance(panel.figure, Figure):
        panel.figure.set_figheight(1.5 + _INCHES_PER_ROW * len(names))
    return panel
