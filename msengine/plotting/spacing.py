"""Room for what stands outside a panel: legends, titles, columns and rows of numbers.

Lengths are in points. Such text is placed at a fixed distance from its panel, so that it keeps
its place when the figure is resized.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox, offset_copy

from msengine.plotting.figures import grid_shape

POINTS = 72  # in an inch
SMALL = "small"
_HINTING = 1.06  # On a screen, text can be so much wider than its outline.
_MOST_ENTRIES = 32  # of a legend. Beyond them, colours and dashes repeat.
WIDEST_NAME = 220  # of a row
_LEAST_SHARE = 0.3  # of its size, that a user's Axes keeps


def font_points(size: str | float = SMALL) -> float:
    return FontProperties(size=size).get_size_in_points()


def width_of(texts: Iterable[str], size: str | float = SMALL) -> float:
    """Of the widest line."""
    font = FontProperties(size=size)
    lines = {line for text in texts for line in text.split("\n")}
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return _HINTING * max(widths, default=0.0)


def wrapped(text: str, width: float, size: str | float = SMALL) -> str:
    """In lines that fit the width, unless a single word does not."""
    if "\n" in text:
        return "\n".join(wrapped(line, width, size) for line in text.split("\n"))
    if (whole := width_of([text], size)) <= width:
        return text
    letters = max(int(0.95 * len(text) * width / whole), 8)
    return textwrap.fill(text, letters, break_long_words=False)


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also from within a subfigure."""
    return ax.figure.figure


def size_of(ax: Axes) -> tuple[float, float]:
    scale = POINTS / figure_of(ax).dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def enlarge(ax: Axes, *, width: float = 0.0, height: float = 0.0) -> None:
    figure = figure_of(ax)
    figure.set_size_inches(*(figure.get_size_inches() + np.array([width, height]) / POINTS))


def add_legend(
    ax: Axes, handles: Sequence[Any], names: Sequence[str], neighbours: Sequence[Axes] = ()
) -> float:
    """Above the panel, where it can cover no data. Returns the height that it takes.

    It stands beneath the panel's title, unless it may run on above the `neighbours` to the right.
    """
    if not 0 < len(names) <= _MOST_ENTRIES:
        return 0.0
    font = font_points()
    width = size_of(ax)[0] + 0.8 * sum(size_of(other)[0] for other in neighbours)
    names = [wrapped(name, width - 3 * font) for name in names]
    columns = max(int((width + font) // (width_of(names) + 3.5 * font)), 1)
    rows = math.ceil(len(names) / columns)
    lift = 4.0
    if neighbours:
        lines = max(len(panel.get_title("left").splitlines()) for panel in (ax, *neighbours))
        lift += rcParams["axes.titlepad"] + 1.2 * font_points("medium") * lines
    legend = ax.legend(
        handles,
        names,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        bbox_transform=offset_copy(ax.transAxes, figure_of(ax), y=lift, units="points"),
        ncols=math.ceil(len(names) / rows),
        frameon=False,
        fontsize=SMALL,
        borderpad=0,
        borderaxespad=0,
        handlelength=1.6,
        handletextpad=0.5,
        columnspacing=1.4,
    )
    extent = legend.get_window_extent()
    height = extent.height * POINTS / figure_of(ax).dpi
    if not neighbours and (title := ax.get_title("left")):
        ax.set_title(title, fontsize="medium", loc="left", pad=lift + height + 6)
    if neighbours:
        # A layout engine would push the next panel aside, so it is told of the height alone.
        legend.set_in_layout(False)
        beside(ax, " ", (0, 1), (0, lift + height + 2), va="top")
    return height + 4


def to_the_right(axes: Sequence[Axes]) -> list[Axes]:
    """Of a figure of our own: the panels that stand in a row with the first."""
    return list(axes[1 : grid_shape(len(axes))[1]])


def beside(
    ax: Axes, text: str, anchor: tuple[float, float], offset: tuple[float, float], **style: Any
) -> Any:
    """Small text at an offset from a point, which is by default in fractions of the panel."""
    style = {"xycoords": "axes fraction", "fontsize": SMALL, "va": "center"} | style
    return ax.annotate(text, anchor, offset, textcoords="offset points", **style)


def set_row_names(ax: Axes, names: Sequence[str]) -> None:
    """From the top down."""
    ax.set_yticks(range(len(names)), [wrapped(name, WIDEST_NAME) for name in names], size=SMALL)
    ax.set_ylim(len(names) - 0.4, -0.6)


def make_room(ax: Axes) -> None:
    """Shrink the user's Axes until its text fits its share of a figure that has no layout."""
    if figure_of(ax).get_layout_engine() is not None or ax.get_axes_locator() is not None:
        return
    cell = _cell(ax)
    inner = ax.bbox.frozen()
    outer = ax.get_tightbbox(for_layout_only=True) or inner
    left, bottom = (max(gap, 0.0) for gap in np.subtract(cell.min, outer.min))
    right, top = (max(gap, 0.0) for gap in np.subtract(outer.max, cell.max))
    across = min((1 - _LEAST_SHARE) * inner.width / (left + right or 1), 1)
    up = min((1 - _LEAST_SHARE) * inner.height / (bottom + top or 1), 1)
    smaller = Bbox.from_extents(
        inner.x0 + across * left,
        inner.y0 + up * bottom,
        inner.x1 - across * right,
        inner.y1 - up * top,
    )
    ax.set_position(smaller.transformed(ax.figure.transSubfigure.inverted()))
    ax.set_in_layout(True)  # A later tight_layout() is still to place it.


def _cell(ax: Axes) -> Bbox:
    """In pixels: up to the figure's edges, or halfway to the next panels of its grid."""
    edges = [0.0, 0.0, 1.0, 1.0]
    if (spec := ax.get_subplotspec()) is not None:
        bottoms, tops, lefts, rights = spec.get_gridspec().get_grid_positions(figure_of(ax))
        rows = spec.rowspan
        columns = spec.colspan
        if columns.start > 0:
            edges[0] = (lefts[columns.start] + rights[columns.start - 1]) / 2
        if rows.stop < len(tops):
            edges[1] = (bottoms[rows.stop - 1] + tops[rows.stop]) / 2
        if columns.stop < len(lefts):
            edges[2] = (rights[columns.stop - 1] + lefts[columns.stop]) / 2
        if rows.start > 0:
            edges[3] = (tops[rows.start] + bottoms[rows.start - 1]) / 2
    return Bbox.from_extents(*edges).transformed(ax.figure.transSubfigure).padded(-3)
