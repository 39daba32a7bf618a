"""Pictures of the data: boxes and arrows, and the Lexis diagram."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.histories import Histories, sample_of
from msengine.data.scales import reading
from msengine.data.wording import check_count, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text


def _places(graph: Graph) -> dict[int, tuple[float, float]]:
    """Transient states down the left and absorbing ones down the right; with many, a ring."""
    columns = [graph.transient, sorted(graph.absorbing)]
    if max(map(len, columns)) > 2:
        angles = 2 * np.pi * np.arange(len(graph.states)) / len(graph.states)
        return {k: (0.5 - 0.38 * np.cos(a), 0.5 + 0.38 * np.sin(a)) for k, a in enumerate(angles)}
    return {
        state: (x, 0.5 if len(column) == 1 else 0.82 - 0.64 * k)
        for x, column in zip((0.18, 0.82), columns, strict=True)
        for k, state in enumerate(column)
    }


def box_diagram(
    h: Histories,
    ax: Any = None,
    *,
    positions: Mapping[Hashable, tuple[float, float]] | None = None,
    per: float = 1000,
) -> "Axes":
    """Draw the states with their person-time, and the transitions with their counts and rates.

    Rates are per `per` units of person-time. `positions` puts states at (x, y) in the unit square.

    Returns
    -------
    Axes
        `ax`, or that of a new figure.
    """
    from msengine.plotting.figures import panels, plain

    sample = sample_of(h)
    check_number("per", per, positive=True)
    graph = sample.graph
    rows = sample.episodes
    (panel,) = panels(ax, 1)
    places = _places(graph) | {graph.state(state): at for state, at in (positions or {}).items()}
    boxes = []
    for state, label in enumerate(graph.states):
        text = plain(label)
        if state not in graph.absorbing:
            exposure = (rows.stop - rows.start)[rows.origin == state].sum()
            text += f"\n{exposure:,.0f}" if exposure > 1000 else f"\n{exposure:,.1f}"
        colour = "0.93" if state in graph.absorbing else "white"
        style = {"boxstyle": "round,pad=0.7", "facecolor": colour}
        boxes.append(
            panel.text(*places[state], text, ha="center", va="center", bbox=style, zorder=3)
        )
    for pair, row in zip(graph.transitions, h.summary().itertuples(), strict=False):
        text = f"{row.events:,}\n({per * row.rate:.3g})"
        _draw_transition(panel, boxes, pair, text, bent=pair[::-1] in graph.transitions)
    panel.set(xlim=(0, 1), ylim=(0, 1))
    panel.set_axis_off()
    panel.set_title(f"Person-time in boxes; events (rate per {per:,g}) on arrows", fontsize="small")
    return panel


def _draw_transition(
    panel: "Axes", boxes: list["Text"], pair: Pair, text: str, *, bent: bool
) -> None:
    """An arrow with its text, bent to clear the one back. A recurrent event has only the text."""
    from msengine.plotting.figures import COLOURS

    origin, target = (boxes[state] for state in pair)
    start = np.array(origin.get_position())
    end = np.array(target.get_position())
    if origin is target:
        x, y = start + np.array([0, 0.14])
        text = f"↻ {text}"
    else:
        bend = 0.2 if bent else 0.0
        x, y = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
        arrow = {
            "arrowstyle": "-|>",
            "color": COLOURS[0],
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": origin.get_bbox_patch(),
            "patchB": target.get_bbox_patch(),
        }
        panel.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=4)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 2}
    panel.text(x, y, text, ha="center", va="center", fontsize="small", bbox=backing, zorder=5)


def lexis_diagram(h: Histories, x: str, y: str, ax: Any = None, *, subjects: int = 200) -> "Axes":
    """Draw life lines on two time scales, coloured by state, with a dot at each transition.

    At most `subjects` are shown, taken evenly through the ids.

    Returns
    -------
    Axes
        `ax`, or that of a new figure.
    """
    from matplotlib.collections import LineCollection

    from msengine.plotting.figures import COLOURS, finish, panels, plain

    sample = sample_of(h)
    count = check_count("subjects", subjects, 1)
    chosen = np.arange(sample.n_subjects)
    if count < sample.n_subjects:
        chosen = np.linspace(0, sample.n_subjects - 1, count).astype(int)
    rows = sample.episodes[np.isin(sample.episodes.subject, chosen)]
    (panel,) = panels(ax, 1)
    begin = np.column_stack([reading(sample, rows, name) for name in (x, y)])
    end = begin + (rows.stop - rows.start)[:, None]
    for state in range(len(sample.states)):
        colour = COLOURS[state % len(COLOURS)]
        in_state = rows.origin == state
        lines = list(np.stack([begin[in_state], end[in_state]], axis=1))
        panel.add_collection(LineCollection(lines, colors=colour, linewidths=0.7))
        panel.plot(*end[rows.target == state].T, "o", markersize=3, color=colour)
    panel.autoscale()
    finish(panel, f"{np.unique(chosen).size:,} of {sample.n_subjects:,} subjects", x, y)
    panel.legend(
        panel.lines[-len(sample.states) :],
        map(plain, sample.states),
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    return panel
