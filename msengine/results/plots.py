"""Drawing results with Matplotlib."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#6B6B6B", "#F0E442")
_DASHES = ("-", "--", ":", "-.")
_MOST_POINTS = 3000
_MOST_PANELS = 48
_pyplot = threading.Lock()  # It keeps one list of figures for all threads.


@dataclass(frozen=True)
class _Line:
    label: dict[str, Any]
    block: Curves
    curve: int

    def points(self, column: str) -> tuple[Floats, Floats]:
        block = self.block
        values = (block.estimate if column == "estimate" else block.columns[column])[self.curve]
        at = np.arange(values.size)
        if column != "estimate" and block.inferred_at is not None:
            at = block.inferred_at
        if at.size > _MOST_POINTS:
            grid = np.linspace(block.times[at[0]], block.times[at[-1]], _MOST_POINTS)
            at = np.unique(at[np.searchsorted(block.times[at], grid, side="right") - 1])
        if block.start is None:
            return block.times[at], values[at]
        time, first = block.start[0], block.start[1][self.curve]
        return np.append(time, block.times[at]), np.append(first, values[at])

    @property
    def step(self) -> Any:
        return None if self.block.start is None else "post"


def plain(text: Any) -> str:
    """The text as it stands, never read as mathematics."""
    return str(text).replace("$", r"\$")


def curve_name(label: dict[str, Any], keys: list[str]) -> str:
    words = []
    for key in keys:
        if key == "from" and "to" in keys:
            words.append(f"{label['from']} → {label['to']}")
        elif key == "from":
            words.append(f"from {label[key]}")
        elif key == "term" or (key == "to" and "from" not in keys):
            words.append(str(label[key]))
        elif key != "to":
            words.append(f"{key} = {label[key]}")
    return plain(", ".join(words))


def _grouped(lines: list[_Line], keys: list[str]) -> dict[str, list[_Line]]:
    groups: dict[str, list[_Line]] = {}
    for line in lines:
        groups.setdefault(curve_name(line.label, keys), []).append(line)
    return groups


def panels(ax: Any, count: int) -> list[Axes]:
    """The user's Axes, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels. Pass {count} Axes, or select() less.")
        return axes[:count]
    if count > _MOST_PANELS:
        raise ValueError(f"This plot would have {count} panels. Use select() to choose some.")
    import matplotlib.pyplot as plt

    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (6.0, 4.0) if count == 1 else (3.8 * columns, 3.1 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def finish(ax: Axes, title: str, x_label: str, y_label: str) -> None:
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    ax.set_title(title, fontsize="medium", loc="left")
    ax.spines[["top", "right"]].set_visible(False)


def draw(
    blocks: list[Curves],
    axis_labels: tuple[str, str],
    ax: Any,
    kind: str | None,
    prefer_stacked: bool,
) -> Axes:
    lines = [_Line(label, b, curve) for b in blocks for curve, label in enumerate(b.labels)]
    keys = list(lines[0].label)
    varying = [key for key in keys if len({line.label[key] for line in lines}) > 1]
    single, besides_state = isinstance(ax, Axes), [key for key in varying if key != "to"]
    stacked = kind == "stacked" or (
        kind is None and prefer_stacked and not (single and besides_state)
    )
    if stacked:
        across = besides_state
    elif single:
        across = []
    elif "term" in varying:
        across = ["term"]
    elif set(varying) - {"from", "to"} or "term" in keys:
        across = [key for key in keys if key in ("from", "to")]
    else:
        across = ["from"] if {"from", "to"} <= set(varying) else []
    within = [key for key in varying if key not in across]
    titled = across or [key for key in keys if key in ("from", "to", "term") and key not in varying]
    if not stacked:
        lines = [line for line in lines if not _never_moves(line)] or lines
    names = list(_grouped(lines, within))
    groups = _grouped(lines, titled)
    axes = panels(ax, len(groups))
    for panel, (title, members) in zip(axes, groups.items(), strict=True):
        order = [names.index(curve_name(line.label, within)) for line in members]
        handles = (_stack if stacked else _curves)(panel, members, order)
        finish(panel, title, *axis_labels)
        panel.margins(x=0)
        if within and (panel is axes[0] or across == ["from"]):
            named = [names[place] for place in order]
            panel.legend(
                handles, named, frameon=stacked, framealpha=0.9, edgecolor="none", fontsize="small"
            )
    return axes[0]


def _never_moves(line: _Line) -> bool:
    """A state that cannot be reached only clutters the axis."""
    return line.block.floor == 0 and not np.nan_to_num(line.block.estimate[line.curve]).any()


def _stack(ax: Axes, lines: list[_Line], order: list[int]) -> list[Any]:
    handles, below = [], np.zeros(1)
    for line, place in zip(lines, order, strict=True):
        times, values = line.points("estimate")
        colour = COLOURS[place % len(COLOURS)]
        handles.append(
            ax.fill_between(
                times, below, below + values, step=line.step, color=colour, lw=0, alpha=0.85
            )
        )
        below = below + values
    ax.margins(y=0)
    return handles


def _curves(ax: Axes, lines: list[_Line], order: list[int]) -> list[Any]:
    handles = []
    for line, place in zip(lines, order, strict=True):
        colour = COLOURS[place % len(COLOURS)]
        for low, high, alpha in (("band_lower", "band_upper", 0.13), ("lower", "upper", 0.22)):
            if low in line.block.columns:
                (times, lower), (_, upper) = line.points(low), line.points(high)
                if times.size == 1:
                    ax.vlines(times, lower, upper, color=colour, alpha=3 * alpha)
                ax.fill_between(
                    times, lower, upper, step=line.step, color=colour, alpha=alpha, lw=0
                )
        times, values = line.points("estimate")
        handles += ax.plot(
            times,
            values,
            color=colour,
            linewidth=1.4,
            linestyle=_DASHES[place // len(COLOURS) % len(_DASHES)],
            drawstyle="steps-post" if line.step else "default",
            marker="o" if line.step is None and times.size <= 12 else "",
            markersize=3.5,
            clip_on=line.block.null is not None,
        )
    if (null := lines[0].block.null) == 1 and lines[0].block.floor == 0:
        _plain_log_scale(ax, "y")
        ax.axhline(null, color="0.45", linewidth=0.7, zorder=0)
    elif null is not None:
        _zoom_past_wild_ends(ax, lines)
        bottom, top = ax.get_ylim()
        if 2 * bottom - top < null < 2 * top - bottom:
            ax.axhline(null, color="0.45", linewidth=0.7, zorder=0)
    elif lines[0].block.floor == 0:
        ax.set_ylim(bottom=0)
    return handles


def _zoom_past_wild_ends(ax: Axes, lines: list[_Line]) -> None:
    """Effects at the first few events can be so large that the rest would look flat."""
    wanted = ("estimate", "band_lower", "band_upper", "lower", "upper")
    values = np.concatenate(
        [
            ln.points(c)[1]
            for ln in lines
            for c in wanted
            if c == "estimate" or c in ln.block.columns
        ]
    )
    if (values := values[np.isfinite(values)]).size > 500:
        low, high = np.quantile(values, [0.005, 0.995])
        bottom, top = ax.get_ylim()
        if high > low:
            ax.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))


def _by_transition(table: pd.DataFrame, ax: Any, x_label: str) -> list[tuple[Axes, pd.DataFrame]]:
    """Panels with one labelled line for each row of the table."""
    if not len(table):
        raise ValueError(
            "There are no coefficients to draw. For spline terms, plot hazard_ratios()."
        )
    keys = [*table.columns[: table.columns.get_loc("from")], *["term"] * ("term" in table)]
    parts = (
        [table]
        if isinstance(ax, Axes)
        else [part for _, part in table.groupby(["from", "to"], sort=False)]
    )
    found = list(zip(panels(ax, len(parts)), parts, strict=True))
    for panel, part in found:
        mixed, rows = len(part[["from", "to"]].drop_duplicates()) > 1, part.to_dict("records")
        panel.set_yticks(
            range(len(part)), [curve_name(row, keys + ["from", "to"] * mixed) for row in rows]
        )
        panel.set_ylim(len(part) - 0.4, -0.6)
        finish(panel, "" if mixed else curve_name(rows[0], ["from", "to"]), x_label, "")
    return found


def bars(table: pd.DataFrame, ax: Any) -> Axes:
    """Observed and expected events side by side, or else test statistics."""
    columns = ["observed", "expected"] if "observed" in table else ["statistic"]
    found = _by_transition(table, ax, "Events" if "observed" in table else "Chi-square")
    for panel, part in found:
        for k, column in enumerate(columns):
            places = np.arange(len(part)) + 0.4 * k - 0.2 * (len(columns) - 1)
            panel.barh(places, part[column], 0.4, color=COLOURS[k], label=column)
    if len(columns) > 1:
        found[-1][0].figure.legend(
            *found[0][0].get_legend_handles_labels(),
            frameon=False,
            ncols=2,
            loc="lower right" if ax else "outside lower center",
        )
    return found[0][0]


def forest(table: pd.DataFrame, ax: Any) -> Axes:
    """Hazard ratios with their limits, from a table of log hazard ratios."""
    if "lower" not in table and "se" in table:
        table = table.assign(
            lower=table["estimate"] - 1.96 * table["se"],
            upper=table["estimate"] + 1.96 * table["se"],
        )
    found = _by_transition(table, ax, "Hazard ratio")
    for panel, part in found:
        if "lower" in part:
            panel.hlines(
                range(len(part)), np.exp(part["lower"]), np.exp(part["upper"]), color=COLOURS[0]
            )
        panel.plot(np.exp(part["estimate"]), range(len(part)), "o", color=COLOURS[0], markersize=4)
        panel.axvline(1, color="0.45", linewidth=0.7, zorder=0)
        _plain_log_scale(panel, "x")
    return found[0][0]


def _plain_log_scale(ax: Axes, name: str) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(
        MaxNLocator(4)
        if high < 5 * low
        else LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
    )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def distributions(table: pd.DataFrame, quantity: str, ax: Any) -> Axes:
    """Distribution functions of `estimate` at a few times, with a panel for each state."""
    times = np.unique(table["time"])
    times = times[np.unique(np.linspace(0, times.size - 1, 5).astype(int))]
    parts = list(
        table[table["time"].isin(times)].dropna(subset="estimate").groupby("to", sort=False)
    )
    axes = [ax] * len(parts) if isinstance(ax, Axes) else panels(ax, max(len(parts), 1))
    levels = np.linspace(0, 1, 501)
    for panel, (state, part) in zip(axes, parts, strict=False):
        for time, values in part.groupby("time")["estimate"]:
            name = f"{plain(state)}, " * isinstance(ax, Axes) + f"time {time:g}"
            colour = COLOURS[len(panel.lines) % len(COLOURS)]
            panel.plot(np.quantile(values, levels), levels, color=colour, label=name)
        finish(panel, "" if isinstance(ax, Axes) else plain(state), quantity, "Share at or below")
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0]


def save_plot(draw: Callable[[], Axes], target: Any, dpi: int = 200) -> None:
    """`draw` returns an Axes of a new figure, which goes to a file or as PNG to a stream."""
    import matplotlib.pyplot as plt

    with _pyplot:
        before = set(plt.get_fignums())
        try:
            plt.figure(draw().figure).savefig(target, dpi=dpi)
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
