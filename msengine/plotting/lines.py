"""The curves of one panel: lines with their limits, or stacked areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from matplotlib.axes import Axes

from msengine.plotting.figures import COLOURS, colour
from msengine.plotting.scales import FARTHEST, mark_null, plain_log_scale
from msengine_kernels.compiling import Floats, Positions

FEW_POINTS = 12  # So few are drawn one by one, with bars for their limits.
_DASHES = ("-", "--", ":", "-.")
_LIMITS = (("band_lower", "band_upper", 0.13), ("lower", "upper", 0.22))  # with their opacity
_MOST_POINTS = 3000
_LARGEST_LOG = 50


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
    end: float | None
    inferred_at: Positions | None


@dataclass(frozen=True)
class Line:
    """One curve of a block."""

    label: dict[str, Any]
    block: Drawable
    curve: int
    holds_logs: bool = False  # and is drawn as ratios
    place: int = 0  # in the legend, which gives it its colour
    shift: float = 0.0  # along the axis

    def points(self, column: str = "estimate") -> tuple[Floats, Floats]:
        """The times and values to draw, thinned if there are more than a figure can show."""
        block = self.block
        values = (block.estimate if column == "estimate" else block.columns[column])[self.curve]
        at = np.arange(values.size)
        if column != "estimate" and block.inferred_at is not None:
            at = block.inferred_at
        if at.size > _MOST_POINTS:
            grid = np.linspace(block.times[at[0]], block.times[at[-1]], _MOST_POINTS)
            at = np.unique(at[np.searchsorted(block.times[at], grid, side="right") - 1])
        times = block.times[at] + self.shift
        values = values[at]
        if block.start is not None:
            times = np.append(block.start[0], times)
            values = np.append(block.start[1][self.curve], values)
            end = block.end
            if end is not None and end > times[-1] == block.times[-1]:
                times = np.append(times, end)
                values = np.append(values, values[-1])
        if self.holds_logs:
            values = np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))
        return times, values

    @property
    def step(self) -> Literal["post"] | None:
        return None if self.block.start is None else "post"

    @property
    def is_ratio(self) -> bool:
        return self.holds_logs or (self.block.null == 1 and self.block.floor == 0)

    @property
    def is_sparse(self) -> bool:
        return self.step is None and self.block.times.size <= FEW_POINTS

    @property
    def never_moves(self) -> bool:
        """As for a state that cannot be reached, which only clutters the axis."""
        return self.block.floor == 0 and not np.nan_to_num(self.block.estimate[self.curve]).any()


def draw_stack(ax: Axes, lines: Sequence[Line]) -> list[Any]:
    """From the bottom up. Returns the handles for a legend."""
    handles: list[Any] = []
    below = np.zeros(1)
    for line in lines:
        times, values = line.points()
        style: dict[str, Any] = {"color": colour(line.place), "lw": 0, "alpha": 0.85}
        if times.size == 1:
            handles.append(ax.bar(times, values, bottom=below, **style))
            ax.set_xticks(times)
        else:
            handles.append(ax.fill_between(times, below, below + values, step=line.step, **style))
        below = below + values
    _start_at_zero(ax)
    ax.margins(x=0, y=0)
    return handles


def draw_lines(ax: Axes, lines: Sequence[Line]) -> list[Any]:
    """Returns the handles for a legend."""
    handles = []
    is_sparse = all(line.is_sparse for line in lines)
    for line in _side_by_side(ax, lines):
        shade = colour(line.place)
        for low, high, alpha in _LIMITS:
            if low not in line.block.columns:
                continue
            times, lower = line.points(low)
            upper = line.points(high)[1]
            if is_sparse or times.size == 1:
                ax.vlines(times, lower, upper, color=shade, alpha=3 * alpha, linewidth=1.4)
            else:
                ax.fill_between(times, lower, upper, step=line.step, color=shade, alpha=alpha, lw=0)
        handles += ax.plot(
            *line.points(),
            color=shade,
            linewidth=0.8 if is_sparse else 1.4,
            linestyle=_DASHES[line.place // len(COLOURS) % len(_DASHES)],
            drawstyle="steps-post" if line.step else "default",
            marker="o" if is_sparse or line.points()[0].size == 1 else "",
            markersize=3.5,
        )
    _start_at_zero(ax)
    ax.margins(x=0.04 if is_sparse else 0)
    return handles


def _start_at_zero(ax: Axes) -> None:
    """Curves that begin at their first event would just miss the tick at 0."""
    first, last = ax.dataLim.intervalx
    if 0 < first < 0.05 * last:
        ax.update_datalim([(0, 0)], updatey=False)


def _side_by_side(ax: Axes, lines: Sequence[Line]) -> Sequence[Line]:
    """Estimates at one and the same time would hide each other's limits."""
    times = np.concatenate([line.points()[0] for line in lines])
    if times.size != len(lines) or np.ptp(times) or ax.has_data():
        return lines
    reach = abs(times[0]) / 10 or 1.0
    ax.set_xticks(times[:1])
    ax.update_datalim([(times[0] - reach, 0), (times[0] + reach, 0)], updatey=False)
    shifts = np.linspace(-reach / 2, reach / 2, len(lines) + 2)[1:-1]
    return [replace(line, shift=shift) for line, shift in zip(lines, shifts, strict=True)]


def scale_values(ax: Axes, lines: Sequence[Line], *, is_effect: bool = True) -> None:
    """Ratios get a log scale, effects a line at no effect, and amounts an axis from 0."""
    null = 1.0 if lines[0].is_ratio else lines[0].block.null
    if lines[0].is_ratio:
        if not any((line.points()[1] > 0).any() for line in lines):
            ax.set_ylim(0.5, 2)
        plain_log_scale(ax, "y")
    if null is not None:
        if is_effect:
            mark_null(ax, "y", null)
        _zoom_past_wild_ends(ax, lines, null if is_effect else None)
    elif all(line.block.floor == 0 for line in lines):
        # Unlike a fixed limit, this lets the axis grow with whatever the user adds.
        ax.update_datalim([(0, 0)], updatex=False)
        ax.lines[-1].sticky_edges.y.append(0)
        ax.autoscale_view()


def _settled(line: Line, column: str) -> Floats:
    """The values that can be drawn, without the first and last few of a long curve."""
    if column != "estimate" and column not in line.block.columns:
        return np.empty(0)
    times, values = line.points(column)
    seen = np.isfinite(values) & ((values > 0) | (not line.is_ratio))
    if line.step and times.size > FEW_POINTS:
        margin = 0.03 * np.ptp(times)
        seen &= (times > times[0] + margin) & (times < times[-1] - margin)
    return values[seen]


def _zoom_past_wild_ends(ax: Axes, lines: Sequence[Line], null: float | None) -> None:
    """Effects at the first few events can be so large that the rest would look flat."""
    estimates = np.concatenate([_settled(line, "estimate") for line in lines])
    if not estimates.size:
        return
    estimates = np.append(estimates, [] if null is None else [null])
    columns = [column for *ends, _ in _LIMITS for column in ends]
    limits = np.concatenate([_settled(line, column) for line in lines for column in columns])
    if lines[0].is_ratio:
        limits = limits.clip(estimates.min() / FARTHEST, estimates.max() * FARTHEST)
    scale = ax.yaxis.get_transform()
    values = scale.transform(np.append(estimates, limits))
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    if top - bottom > 1.3 * np.ptp(values) > 0:
        reach = np.ptp(values) / 10
        ends = np.array([max(bottom, values.min() - reach), min(top, values.max() + reach)])
        ax.set_ylim(*scale.inverted().transform(ends))
