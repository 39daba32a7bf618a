"""What all plots share: colours, labels, panels and saving."""

import math
import re
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes

from msengine.data.naming import Naming
from msengine.io.atomic import named_output

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#6B6B6B", "#F0E442")
GREY = "0.45"
MOST_PANELS = 48
_pyplot = threading.Lock()  # It keeps one list of figures for all threads.


def plain(text: Any) -> str:
    """The text as it stands, never read as mathematics."""
    return str(text).replace("$", r"\$")


def curve_name(label: Mapping[str, Any], keys: Iterable[str], naming: Naming | None = None) -> str:
    """These labels of a curve in words, as in "sex = 1, ill → dead"."""
    words = (naming or Naming()).describe({key: label[key] for key in keys})
    words = words.replace("state_at_s = ", "State at that time = ")
    return plain(re.sub(" = (?=[<>≤≥])", " ", words))


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def grid_shape(count: int) -> tuple[int, int]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    return math.ceil(count / columns), columns


def panels(ax: Any, count: int, columns: int | None = None) -> list[Axes]:
    """The user's Axes, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels. Pass {count} Axes, or select() less.")
        return axes[:count]
    if columns is None and count > MOST_PANELS:
        raise ValueError(f"This plot would have {count} panels. Use select() to choose some.")
    import matplotlib.pyplot as plt

    columns = columns or grid_shape(count)[1]
    rows = math.ceil(count / columns)
    size = (6.0, 4.0) if count == 1 else (3.6 * columns, 2.9 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows, columns, wspace=0.06, hspace=0.06)
    return [figure.add_subplot(grid[place]) for place in range(count)]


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
