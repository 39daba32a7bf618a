"""What all plots share: colours, labels, panels and saving."""

import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes

from msengine.io.atomic import named_output

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#6B6B6B", "#F0E442")
_MOST_PANELS = 48
_pyplot = threading.Lock()  # It keeps one list of figures for all threads.


def plain(text: Any) -> str:
    """The text as it stands, never read as mathematics."""
    return str(text).replace("$", r"\$")


def curve_name(label: dict[str, Any], keys: list[str]) -> str:
    """These labels of a curve in words, as in "sex = 1, ill → dead"."""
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
    """Give a panel its title, its axis labels and the common style."""
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    ax.set_title(title, fontsize="medium", loc="left")
    ax.spines[["top", "right"]].set_visible(False)


def save_plot(draw: Callable[[], Axes], target: Path | BinaryIO, dpi: int = 200) -> None:
    """`draw` returns an Axes of a new figure, which goes to a file or as PNG to a stream."""
    import matplotlib.pyplot as plt

    with _pyplot:
        before = set(plt.get_fignums())
        try:
            figure = plt.figure(draw().figure)
            if isinstance(target, Path):
                with named_output(target) as stream:
                    figure.savefig(stream, format=target.suffix[1:].lower(), dpi=dpi)
            else:
                figure.savefig(target, format="png", dpi=dpi)
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)


def plain_log_scale(ax: Axes, name: str) -> None:
    """Make the "x" or the "y" axis logarithmic, with ticks such as 0.5, 1 and 2."""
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
