"""Hazard ratios over time, as the smoothed scaled Schoenfeld residuals give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from msengine.data.naming import Naming
from msengine.data.numerals import p_value
from msengine.plotting.curves import Panel, add_legends, draw_panels, lines_of, varying_keys
from msengine.plotting.figures import GREY, MOST_PANELS, colour
from msengine.plotting.lines import Drawable, Line
from msengine.plotting.spacing import make_room

_MOST_APART = 20  # With more curves, the transitions share the panel of a term.
_CONSTANT: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.0}


def draw_smooths(blocks: Sequence[Drawable], tests: pd.DataFrame, naming: Naming, ax: Any) -> Axes:
    """Each curve with its limits, the model's constant ratio, and the p-value of its test."""
    order = {key: tests[key].unique().tolist() for key in ("from", "to", "term")}
    lines = lines_of(blocks, naming, order)
    keys = list(lines[0].label)
    labels = map(tuple, tests[keys].astype(str).to_numpy())
    p_values = dict(zip(labels, tests["p_value"], strict=True))

    def p_of(line: Line) -> float:
        return p_values.get(tuple(str(line.label[key]) for key in keys), np.nan)

    note = ""
    terms = list(dict.fromkeys(line.label["term"] for line in sorted(lines, key=p_of)))
    if ax is None and len(terms) > MOST_PANELS:
        lines = [line for line in lines if line.label["term"] in terms[:MOST_PANELS]]
        note = f"the {MOST_PANELS} terms with the smallest P values"
    drawn = draw_panels(lines, naming, ax, _panel_keys(lines, ax), note=note)
    for panel in drawn:
        for line in panel.lines:
            panel.ax.plot(*line.points("constant"), color=colour(line.place), **_CONSTANT)
        if len(panel.lines) == 1 and not np.isnan(p := p_of(panel.lines[0])):
            words = f"P = {p_value(p)}".replace("= <", "< ").replace("= >", "> ")
            title = f"{panel.ax.get_title('left')}\n{words} for a constant ratio"
            panel.ax.set_title(title.strip(), fontsize="medium", loc="left")
    add_legends(drawn, _key(drawn), is_own=ax is None)
    for panel in drawn:
        make_room(panel.ax)
    return drawn[0].ax


def _panel_keys(lines: list[Line], ax: Any) -> list[str]:
    """The finest division for which there are Axes."""
    room = _MOST_APART if ax is None else np.size(np.array(ax, dtype=object))
    ends = ["from", "to"] if {"from", "to"} & set(varying_keys(lines)) else []
    for keys in ([*ends, "term"], ["term"] if ax is None else ends):
        if len({tuple(line.label[key] for key in keys) for line in lines}) <= room:
            return keys
    return ["term"] if ax is None else []


def _key(drawn: list[Panel]) -> dict[str, Line2D]:
    """The legend's entries for the two kinds of line."""
    shade = GREY if drawn[0].names else colour(0)
    return {
        "Smoothed Schoenfeld residuals": Line2D([], [], color=shade, linewidth=1.4),
        "Constant ratio of the model": Line2D([], [], color=shade, **_CONSTANT),
    }
