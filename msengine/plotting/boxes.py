"""States as boxes and transitions as arrows, at a size at which their text has room."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from msengine.data.graph import Graph, Pair
from msengine.plotting.box_layout import Arrangement, arrange, placements
from msengine.plotting.figures import COLOURS, panels
from msengine.plotting.spacing import enlarge, font_points, size_of, width_of
from msengine_kernels.compiling import Floats

_PAD = 0.6  # within a box, in font sizes
_LABEL_SHARE = 0.83  # The font of the arrows, against that of the boxes.
_GROWTH = 1.12
_MOST_GROWTHS = 9


class _Layout(NamedTuple):
    """Lengths are in points, at the usual size of font."""

    canvas: Floats
    centres: Floats  # of the boxes, and then of the labels of recurrent events
    arrows: Arrangement


def _extent(text: str, size: float) -> Floats:
    return np.array([width_of([text], size), 1.25 * size * (text.count("\n") + 1)])


def draw_boxes(
    graph: Graph,
    boxes: list[str],
    arrows: Mapping[Pair, str],
    positions: Mapping[int, tuple[float, float]],
    ax: Any,
) -> Axes:
    """Our own figure grows until nothing collides. On the user's Axes, the text shrinks."""
    (panel,) = panels(ax, 1)
    moves = {pair: text for pair, text in arrows.items() if pair[0] != pair[1]}
    loops = {pair[0]: f"↻ {text}" for pair, text in arrows.items() if pair[0] == pair[1]}
    room = np.array(size_of(panel)) if ax is not None else np.array([420.0, 260.0])
    layout = _layout(graph, boxes, moves, loops, positions, room)
    font = font_points("medium")
    if ax is None:
        width, height = layout.canvas - room
        enlarge(panel, width=width, height=height)
    else:
        font *= room[0] / layout.canvas[0]
    centres = layout.centres / layout.canvas
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    drawn = []
    for state, text in enumerate(boxes):
        fill = "0.93" if state in graph.absorbing else "white"
        frame = {"boxstyle": f"round,pad={_PAD}", "facecolor": fill}
        x, y = centres[state]
        drawn.append(panel.text(x, y, text, size=font, bbox=frame, zorder=3, **centred))
    for (origin, target), bend in zip(moves, layout.arrows.bends, strict=True):
        arrow = {
            "arrowstyle": "-|>",
            "color": COLOURS[0],
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": drawn[origin].get_bbox_patch(),
            "patchB": drawn[target].get_bbox_patch(),
        }
        ends = (tuple(centres[target]), tuple(centres[origin]))
        panel.annotate("", *ends, arrowprops=arrow, size=font, zorder=4)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    spots = [*layout.arrows.labels / layout.canvas, *centres[len(boxes) :]]
    for (x, y), text in zip(spots, [*moves.values(), *loops.values()], strict=True):
        panel.text(x, y, text, size=_LABEL_SHARE * font, bbox=backing, zorder=5, **centred)
    panel.set(xlim=(0, 1), ylim=(0, 1))
    panel.set_axis_off()
    return panel


def _layout(
    graph: Graph,
    boxes: list[str],
    moves: Mapping[Pair, str],
    loops: Mapping[int, str],
    positions: Mapping[int, tuple[float, float]],
    room: Floats,
) -> _Layout:
    """The tidiest without collisions, on a canvas that has the shape of `room` and is small."""
    font = font_points("medium")
    small = _LABEL_SHARE * font
    box_sizes = np.array([_extent(text, font) + (2 * _PAD + 0.6) * font for text in boxes])
    loop_sizes = np.array([_extent(text, small) + 2 for text in loops.values()]).reshape(-1, 2)
    label_size = np.max([_extent(text, small) for text in ("", *moves.values())], axis=0) + 5
    rises = (box_sizes[list(loops)] + loop_sizes) * [0, 0.51]
    margin = box_sizes.max(axis=0) / 2 + [0, loop_sizes[:, 1].max(initial=0)] + font
    sizes = np.vstack([box_sizes, loop_sizes])
    tried = []
    for preference, places in enumerate(placements(graph)):
        for growths in range(_MOST_GROWTHS):
            canvas = room * _GROWTH**growths
            centres = margin + places * (canvas - 2 * margin)
            for state, position in positions.items():
                centres[state] = canvas * position
            centres = np.vstack([centres, centres[list(loops)] + rises])
            arrows = arrange(centres, sizes, list(moves), label_size)
            cost = (arrows.collisions, arrows.blemishes + growths + preference / 2)
            tried.append((cost, _Layout(canvas, centres, arrows)))
            if not arrows.collisions and arrows.blemishes <= 1:
                break
    return min(tried, key=lambda attempt: attempt[0])[1]
