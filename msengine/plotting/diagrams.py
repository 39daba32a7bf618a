"""Pictures of the data: boxes and arrows, and the Lexis diagram."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from msengine.data.graph import Graph
from msengine.data.histories import Histories, sample_of
from msengine.data.scales import reading
from msengine.data.wording import check_count, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    """
    from msengine.plotting.figures import COLOURS, panels, plain

    sample = sample_of(h)
    check_number("per", per, positive=True)
    graph, table, (panel,) = sample.graph, h.summary(), panels(ax, 1)
    places = _places(graph) | {graph.state(state): at for state, at in (positions or {}).items()}
    rows, boxes = sample.episodes, {}
    for state, label in enumerate(graph.states):
        exposure = (rows.stop - rows.start)[rows.origin == state].sum()
        text = plain(label) + (
            "" if state in graph.absorbing else f"\n{exposure:,.{0 if exposure > 1000 else 1}f}"
        )
        style = {
            "boxstyle": "round,pad=0.7",
            "facecolor": "0.93" if state in graph.absorbing else "white",
        }
        boxes[state] = panel.text(
            *places[state], text, ha="center", va="center", bbox=style, zorder=3
        )
    for (a, b), row in zip(graph.transitions, table.itertuples(), strict=False):
        start, end = np.array(places[a]), np.array(places[b])
        bend = 0.2 if (b, a) in graph.transitions else 0.0
        middle = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
        arrow: dict[str, Any] = {
            "arrowstyle": "-|>",
            "color": COLOURS[0],
            "connectionstyle": f"arc3,rad={bend}",
        }
        if a == b:
            middle = start + np.array([0, 0.14])
        else:
            arrow |= {"patchA": boxes[a].get_bbox_patch(), "patchB": boxes[b].get_bbox_patch()}
            panel.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=4)
        text = "↻ " * (a == b) + f"{row.events:,}\n({per * row.rate:.3g})"
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 2}
        panel.text(
            middle[0],
            middle[1],
            text,
            ha="center",
            va="center",
            fontsize="small",
            bbox=backing,
            zorder=5,
        )
    panel.set(xlim=(0, 1), ylim=(0, 1))
    panel.set_axis_off()
    panel.set_title(f"Person-time in boxes; events (rate per {per:,g}) on arrows", fontsize="small")
    return panel


def lexis_diagram(h: Histories, x: str, y: str, ax: Any = None, *, subjects: int = 200) -> "Axes":
    """Draw life lines on two time scales, coloured by state, with a dot at each transition.

    At most `subjects` are shown, taken evenly through the ids.
    """
    from matplotlib.collections import LineCollection

    from msengine.plotting.figures import COLOURS, finish, panels, plain

    sample = sample_of(h)
    count = check_count("subjects", subjects, 1)
    chosen = np.arange(sample.n_subjects)
    if count < sample.n_subjects:
        chosen = np.linspace(0, sample.n_subjects - 1, count).astype(int)
    rows, (panel,) = sample.episodes[np.isin(sample.episodes.subject, chosen)], panels(ax, 1)
    begin = np.column_stack([reading(sample, rows, name) for name in (x, y)])
    end = begin + (rows.stop - rows.start)[:, None]
    for state in range(len(sample.states)):
        colour, own = COLOURS[state % len(COLOURS)], rows.origin == state
        panel.add_collection(
            LineCollection(
                list(np.stack([begin[own], end[own]], axis=1)), colors=colour, linewidths=0.7
            )
        )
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
