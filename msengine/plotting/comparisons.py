"""Many groups side by side, at one time. The group is in the first column of a result table."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from msengine.data.naming import Naming
from msengine.plotting.figures import COLOURS, curve_name, finish, plain
from msengine.plotting.scales import mark_null, plain_log_scale
from msengine.plotting.spacing import wrapped

_MOST_PANELS = 12
_MOST_GROUPS = 100
_ACROSS = 4
_PANEL_POINTS = 140  # of width


def _keys(table: pd.DataFrame) -> list[str]:
    """The columns that say which curve a row belongs to."""
    labels = table.columns[1 : table.columns.get_loc("estimate")]
    return [name for name in labels if name not in ("time", "value")]


def comparable(table: pd.DataFrame) -> tuple[pd.DataFrame, str] | None:
    """The rows to draw and a caption, if the groups have estimates of the same things."""
    if "estimate" not in table or "id" in table or table.iloc[:, 0].nunique() > _MOST_GROUPS:
        return None
    group = table.columns[0]
    when = ""
    table = table[table["estimate"].notna()]
    if "term" in table and (table["term"] != "Intercept").any():
        table = table[table["term"] != "Intercept"]
    axes = [name for name in ("time", "value") if name in table and len(table)]
    for axis in axes:
        counts = table.groupby(axis)[group].nunique()
        last = counts.index[counts == counts.max()][-1]
        table = table[table[axis] == last]
        when = f" at {axis} {last:g}"
    keys = _keys(table)
    if not keys or table[group].nunique() < 2:
        return None
    table = table[table.groupby(keys, dropna=False)["estimate"].transform("nunique") > 1]
    curve = table.groupby(keys, sort=False, dropna=False).ngroup()
    if not len(table):
        return None
    limits = ", with pointwise limits" if "lower" in table else ""
    more = f" The first {_MOST_PANELS} curves are shown." if curve.max() >= _MOST_PANELS else ""
    return table[curve < _MOST_PANELS], f"Estimates{when}{limits}.{more}"


def across_groups(table: pd.DataFrame, naming: Naming | None = None) -> Axes:
    """A panel for each curve, with a line for each group.

    The table is from `comparable`, and on the scale that `naming` names.
    """
    import matplotlib.pyplot as plt

    keys = _keys(table)
    groups = pd.Index(table.iloc[:, 0].unique())
    keys = [key for key in keys if key != "s" or table[key].nunique() > 1]
    parts = [part for _, part in table.groupby(keys or (lambda _: 0), sort=False, dropna=False)]
    rows = math.ceil(len(parts) / _ACROSS)
    columns = math.ceil(len(parts) / rows)
    size = (1.8 + 2.1 * columns, rows * (1.1 + 0.15 * len(groups)))
    axes = plt.figure(figsize=size, layout="constrained").subplots(rows, columns, squeeze=False)
    for number, (panel, part) in enumerate(zip(axes.flat, parts, strict=False)):
        places = groups.get_indexer(part.iloc[:, 0])
        if "lower" in part:
            panel.hlines(places, part["lower"], part["upper"], color=COLOURS[0], linewidth=1)
        panel.plot(part["estimate"], places, "o", color=COLOURS[0], markersize=3)
        names = [plain(name[:50]) if number % columns == 0 else "" for name in groups]
        panel.set_yticks(range(len(groups)), names, fontsize="x-small")
        panel.set_ylim(len(groups) - 0.3, -0.7)
        panel.tick_params(axis="y", length=0)
        panel.tick_params(axis="x", labelsize="x-small")
        panel.xaxis.set_major_locator(MaxNLocator(4))
        if naming is not None and naming.exponentiated:
            mark_null(panel, "x", 1.0)
            plain_log_scale(panel, "x")
        panel.grid(axis="y", color="0.93")
        finish(panel, "", "" if naming is None else wrapped(naming.estimate, _PANEL_POINTS), "")
        panel.xaxis.label.set_fontsize("small")
        title = wrapped(curve_name(part.iloc[0].to_dict(), keys, naming), _PANEL_POINTS)
        panel.set_title(title, fontsize="small", loc="left")
    for panel in axes.flat[len(parts) :]:
        panel.remove()
    return axes[0, 0]
