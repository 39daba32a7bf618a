"""Axes of ratios, and axes that panels have in common."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, MaxNLocator, NullLocator

from msengine.plotting.figures import GREY

Direction = Literal["x", "y"]

FARTHEST = 10  # An axis shows limits up to this factor beyond the ratios themselves.
# Of the powers of ten, finest first.
_MULTIPLES = ((1, 1.5, 2, 3, 4, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
_MOST_TICKS = 8
_NARROW = 2.2  # Over a smaller factor, ticks at even steps look even too.


class RatioTicks(Locator):
    """Round ratios such as 0.5, 1 and 2, as many as there is room for."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Any:
        assert self.axis is not None
        most = int(np.clip(self.axis.get_tick_space() + 1, 3, _MOST_TICKS))
        if vmin <= 0 or vmax < _NARROW * vmin:
            return MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
        powers = np.arange(math.floor(math.log10(vmin)), math.floor(math.log10(vmax)) + 1)
        for multiples in _MULTIPLES:
            ticks = np.outer(10.0**powers, multiples).ravel()
            ticks = ticks[(ticks >= vmin) & (ticks <= vmax)]
            closest = np.diff(np.log(ticks)).min(initial=np.inf) / math.log(vmax / vmin)
            if ticks.size <= _MOST_TICKS and closest * most >= 0.9:
                return ticks
        stride = math.ceil((powers.size - 1) / (most - 1))
        return 10.0 ** powers[powers % max(stride, 1) == 0]


def plain_log_scale(ax: Axes, direction: Direction) -> None:
    ax.set(**{f"{direction}scale": "log"})
    axis = ax.xaxis if direction == "x" else ax.yaxis
    axis.set_major_locator(RatioTicks())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def mark_null(ax: Axes, direction: Direction, null: float) -> None:
    line = ax.axvline if direction == "x" else ax.axhline
    line(null, color=GREY, linewidth=0.7, zorder=0)


def share(axes: Sequence[Axes], direction: Direction, *, is_own: bool) -> None:
    """The user's Axes get the same limits. Those of our own figure also stay linked."""
    if len(axes) < 2:
        return
    limits = [getattr(panel, f"get_{direction}lim")() for panel in axes]
    for panel in axes:
        if is_own and panel is not axes[0]:
            getattr(panel, f"share{direction}")(axes[0])
        panel.set(**{f"{direction}lim": (np.min(limits), np.max(limits))})
