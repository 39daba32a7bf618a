"""Pictures of the data: boxes and arrows, and the Lexis diagram."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msengine.data.histories import Histories, sample_of
from msengine.data.labels import labels_of
from msengine.data.naming import Naming
from msengine.data.scales import reading
from msengine.data.wording import check_count, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_BOX = 95  # points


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
    from msengine.plotting.boxes import draw_boxes
    from msengine.plotting.figures import plain
    from msengine.plotting.spacing import size_of, wrapped

    sample = sample_of(h)
    check_number("per", per, positive=True)
    naming = Naming(labels_of(h))
    graph = sample.graph
    rows = sample.episodes
    exposures = np.bincount(rows.origin, rows.stop - rows.start, len(graph.states))
    boxes = []
    for state, (label, exposure) in enumerate(zip(graph.states, exposures, strict=True)):
        text = wrapped(plain(naming.state(label)), _WIDEST_BOX, "medium")
        if state not in graph.absorbing:
            text += f"\n{exposure:,.0f}" if exposure > 1000 else f"\n{exposure:,.1f}"
        boxes.append(text)
    arrows = {
        pair: f"{row.events:,}\n({_three_digits(per * row.rate)})"
        for pair, row in zip(graph.transitions, h.summary().itertuples(), strict=False)
    }
    places = {graph.state(state): at for state, at in (positions or {}).items()}
    panel = draw_boxes(graph, boxes, arrows, places, ax)
    unit = naming.labels.time_unit
    exposure_name = f"Person-{unit}" if unit else "Person-time"
    rate = f"rate per {per:,.10g} {exposure_name.lower()}" if unit else f"rate per {per:,.10g}"
    title = plain(f"{exposure_name} in boxes; events ({rate}) on arrows")
    panel.set_title(wrapped(title, size_of(panel)[0]), fontsize="small")
    return panel


def _three_digits(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.10g}"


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
    from msengine.plotting.spacing import add_legend, make_room

    sample = sample_of(h)
    naming = Naming(labels_of(h))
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
    title = f"{np.unique(chosen).size:,} of {sample.n_subjects:,} subjects"
    finish(panel, title, *(replace(naming, axis_name=name).axis for name in (x, y)))
    names = [plain(naming.state(state)) for state in sample.states]
    add_legend(panel, panel.lines[-len(names) :], names)
    make_room(panel)
    return panel
