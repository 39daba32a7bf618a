"""Plots of curves over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from matplotlib.axes import Axes

from msengine.plotting.figures import COLOURS, curve_name, finish, panels, plain_log_scale
from msengine_kernels.compiling import Floats, Positions

_DASHES = ("-", "--", ":", "-.")
_MOST_POINTS = 3000


class Drawable(Protocol):
    """What a plot needs of `results.curves.Curves`, which describes each of these."""

    labels: list[dict[str, Any]]
    times: Floats
    estimate: Floats
    floor: float
    ceiling: float | Floats
    null: float | None
    columns: dict[str, Floats]
    start: tuple[float, Floats] | None
    inferred_at: Positions | None


@dataclass(frozen=True)
class _Line:
    """One curve of a block."""

    label: dict[str, Any]
    block: Drawable
    curve: int
    shift: float = 0.0  # along the axis

    def points(self, column: str) -> tuple[Floats, Floats]:
        """The times and values to draw, thinned if there are more than a figure can show."""
        block = self.block
        values = (block.estimate if column == "estimate" else block.columns[column])[self.curve]
        at = np.arange(values.size)
        if column != "estimate" and block.inferred_at is not None:
            at = block.inferred_at
        if at.size > _MOST_POINTS:
            grid = np.linspace(block.times[at[0]], block.times[at[-1]], _MOST_POINTS)
            at = np.unique(at[np.searchsorted(block.times[at], grid, side="right") - 1])
        if block.start is None:
            return block.times[at] + self.shift, values[at]
        time = block.start[0]
        first = block.start[1][self.curve]
        return np.append(time, block.times[at]), np.append(first, values[at])

    @property
    def step(self) -> Literal["post"] | None:
        return None if self.block.start is None else "post"


def _grouped(lines: list[_Line], keys: list[str]) -> dict[str, list[_Line]]:
    groups: dict[str, list[_Line]] = {}
    for line in lines:
        groups.setdefault(curve_name(line.label, keys), []).append(line)
    return groups


def draw(
    blocks: Sequence[Drawable],
    axis_labels: tuple[str, str],
    ax: Any,
    kind: str | None,
    prefer_stacked: bool,
) -> Axes:
    """Draw the curves in panels, and return the first. The user's `kind` overrules the default."""
    lines = [
        _Line(label, block, curve) for block in blocks for curve, label in enumerate(block.labels)
    ]
    keys = list(lines[0].label)
    varying = [key for key in keys if len({line.label[key] for line in lines}) > 1]
    single = isinstance(ax, Axes)
    besides_state = [key for key in varying if key != "to"]
    stacked = kind == "stacked" or (
        kind is None and prefer_stacked and not (single and besides_state)
    )
    if stacked:
        across = besides_state
    elif single:
        across = []
    else:
        across = _panel_keys(keys, varying)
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


def _panel_keys(keys: list[str], varying: list[str]) -> list[str]:
    """The labels that get panels of their own. Curves that differ in the others share one."""
    if "term" in varying:
        return ["term"]
    if "measure" in varying:
        return ["measure"]
    if set(varying) - {"from", "to"} or "term" in keys:
        return [key for key in keys if key in ("from", "to")]
    return ["from"] if {"from", "to"} <= set(varying) else []


def _never_moves(line: _Line) -> bool:
    """A state that cannot be reached only clutters the axis."""
    return line.block.floor == 0 and not np.nan_to_num(line.block.estimate[line.curve]).any()


def _stack(ax: Axes, lines: list[_Line], order: list[int]) -> list[Any]:
    handles = []
    below = np.zeros(1)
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
    for line, place in zip(_side_by_side(ax, lines), order, strict=True):
        colour = COLOURS[place % len(COLOURS)]
        for low, high, alpha in (("band_lower", "band_upper", 0.13), ("lower", "upper", 0.22)):
            if low in line.block.columns:
                times, lower = line.points(low)
                _, upper = line.points(high)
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
    _scale_values(ax, lines)
    return handles


def _side_by_side(ax: Axes, lines: list[_Line]) -> list[_Line]:
    """Estimates at one and the same time would hide each other's limits."""
    times = np.concatenate([line.points("estimate")[0] for line in lines])
    if not 1 < times.size == len(lines) or np.ptp(times) or ax.has_data():
        return lines
    reach = abs(times[0]) / 10 or 1.0
    ax.set_xticks(times[:1])
    ax.update_datalim([(times[0] - reach, 0), (times[0] + reach, 0)], updatey=False)
    shifts = np.linspace(-reach / 2, reach / 2, len(lines) + 2)[1:-1]
    return [replace(line, shift=shift) for line, shift in zip(lines, shifts, strict=True)]


def _scale_values(ax: Axes, lines: list[_Line]) -> None:
    """Ratios get a log scale, effects a line at no effect, and amounts an axis from 0."""
    null = lines[0].block.null
    if null == 1 and lines[0].block.floor == 0:
        plain_log_scale(ax, "y")
        ax.axhline(null, color="0.45", linewidth=0.7, zorder=0)
    elif null is not None:
        _zoom_past_wild_ends(ax, lines)
        bottom, top = ax.get_ylim()
        if 2 * bottom - top < null < 2 * top - bottom:
            ax.axhline(null, color="0.45", linewidth=0.7, zorder=0)
    elif all(line.block.floor == 0 for line in lines):
        ax.set_ylim(bottom=0)


def _zoom_past_wild_ends(ax: Axes, lines: list[_Line]) -> None:
    """Effects at the first few events can be so large that the rest would look flat."""
    wanted = ("estimate", "band_lower", "band_upper", "lower", "upper")
    values = np.concatenate(
        [
            line.points(column)[1]
            for line in lines
            for column in wanted
            if column == "estimate" or column in line.block.columns
        ]
    )
    values = values[np.isfinite(values)]
    if values.size > 500:
        low, high = np.quantile(values, [0.005, 0.995])
        bottom, top = ax.get_ylim()
        if high > low:
            ax.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))
