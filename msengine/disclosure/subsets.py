"""The people behind one set of curves, and those among them whose own steps it could show."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.disclosure import cohorts
from msengine.disclosure.people import enough, few, rows_in
from msengine.disclosure.rules import Request
from msengine.disclosure.tallies import PeopleTally
from msengine.disclosure.terms import cells_by, design_at, term_cells
from msengine_kernels.compiling import Positions

# Each of their curves belongs to one transition.
OF_TRANSITIONS = (
    *("nelson_aalen", "mean_events", "smoothed_hazards", "additive"),
    *("cumulative_hazards", "intensities"),
)
_OF_FIRST_ENTRIES = ("ever_visited", "accuracy", "pseudo_regression", "cumulative_incidence")


class Behind(NamedTuple):
    """`fit` is the estimator, or the model that `request` predicts from."""

    request: Request
    fit: Request
    labels: dict[str, Any]  # those of the group, s, from and to that the curves share
    states: list[int]  # that have curves
    levels: list[Mapping[str, Any]]  # values of covariates, each of which needs its own people


def _split(rows: Episodes, cell: Positions) -> list[Episodes]:
    cells = range(cell.max(initial=-1) + 1)
    return [rows.part(cell == number) for number in cells] if len(cells) > 1 else []


def _levels(fit: Request, rows: Episodes, s: float, *, at_landmark: bool) -> Iterator[Episodes]:
    """A regression curve can be that of one level of a factor, or of one cell of several."""
    read = rows[rows.first] if at_landmark else rows
    times = np.maximum(read.start, s) if at_landmark else read.stop
    for coding in {coding.formula: coding for coding in fit.made._codings}.values():
        design = np.nan_to_num(design_at(coding, fit.sample, read, times))
        for found in term_cells(coding, design):
            of_rows = found.cell[np.cumsum(rows.first) - 1] if at_landmark else found.cell
            yield from _split(rows, of_rows)


def _strata(fit: Request, rows: Episodes) -> Iterator[Episodes]:
    given = fit.options.get("strata")
    for columns in given.values() if isinstance(given, dict) else [given]:
        yield from _split(rows, cells_by(fit.sample, rows, as_list(columns)))


def _subsets(behind: Behind, rows: Episodes, s: float) -> Iterator[Episodes]:
    request, fit, labels, states, _ = behind
    name = fit.origin.name
    yield from _strata(fit, rows)
    if name in ("direct_regression", "pseudo_regression", "additive"):
        yield from _levels(fit, rows, s, at_landmark=name != "additive")
    if name == "adjusted_probabilities":
        yield from (arm for _, arm in cohorts.arms_of(fit.made, rows, labels))
    if request.origin.name in _OF_FIRST_ENTRIES:  # Those who leave a state hide nobody here.
        for state in states:
            yield rows[rows.origin != state]
            yield cohorts.until_first_entry(rows, s, state)
    if request.origin.name not in OF_TRANSITIONS and "from" in labels:
        # Others share its transitions, but at first they carry next to none of the probability.
        there = (rows.origin == fit.sample.graph.state(labels["from"])) & (rows.stop > s)
        if len(some := rows[there | rows.after(there)]) < len(rows):
            yield some


def _shifted(rows: Episodes, by: Any) -> Episodes:
    return replace(rows, start=rows.start + by, stop=rows.stop + by)


def _on_reset_clock(fit: Request, rows: Episodes, s: float) -> Iterator[Episodes]:
    clock = fit.options.get("clock")
    if "reset" in (clock.values() if isinstance(clock, dict) else [clock]):
        yield _shifted(rows, (s if np.isfinite(s) else 0.0) - rows.entered)


def _scope(behind: Behind) -> dict[str, Any]:
    """The transitions and risk sets that the curves depend on, as options of a `PeopleTally`."""
    request, fit, labels, *_ = behind
    graph = fit.sample.graph
    if (events := fit.origin.events) is not None:
        return {"pairs": events.pairs, "states": events.origins, "as_one": True}
    if "from" not in labels:
        return {}
    origin = graph.state(labels["from"])
    if request.origin.name in OF_TRANSITIONS:
        # The mean number of events depends on the chance of being at risk, and so on all states.
        states = None if request.origin.name == "mean_events" else [origin]
        return {"pairs": [(origin, graph.state(labels["to"]))], "states": states, "as_one": True}
    reached = graph.reaches[origin]
    return {
        "pairs": [pair for pair in graph.transitions if reached[pair[0]]],
        "states": [state for state in graph.transient if reached[state]],
    }


def _under_kernel(whole: PeopleTally, width: float) -> Iterator[PeopleTally]:
    """The events that come under a kernel as it moves on, and those that are under it."""
    rows = whole.rows
    ((origin, target),) = whole.pairs
    events = rows[(rows.origin == origin) & (rows.target == target)]
    yield whole.of(_shifted(events, -width), states=[])
    yield whole.of(replace(events, start=events.stop - width, stop=events.stop + width))


def _kinds_of_event(behind: Behind, whole: PeopleTally) -> Iterator[PeopleTally]:
    """Where the curves set some transitions apart from the others."""
    request = behind.request
    if request.origin.name == "smoothed_hazards":
        yield from _under_kernel(whole, request.origin.details[whole.pairs[0]])
    if request.origin.name == "life_years_lost":
        for cause in request.origin.events.targets:
            yield whole.of(whole.rows, pairs=[pair for pair in whole.pairs if pair[1] == cause])
    if request.options.get("hazard_factors") is not None:
        yield from (whole.of(whole.rows, pairs=[pair], as_one=True) for pair in whole.pairs)


def tallies_of(behind: Behind, everyone: Episodes) -> list[PeopleTally] | None:
    """The whole and then its parts, from the rows of a group. None if any has too few people."""
    request, fit, labels, _, levels = behind
    sample = fit.sample
    s = cohorts.start_of(sample, labels, request.origin)
    at_landmark = cohorts.uses_landmarks(fit.origin, request.frame)
    rows = cohorts.at_landmark(sample, everyone, s, labels) if at_landmark else everyone
    bands: list[Episodes] = []
    if fit.origin.name == "net_survival":
        rows, bands = fit.origin.details(rows)
    needed = [rows, *(rows_in(sample, level, rows) for level in levels)]
    if not all(enough(sample, some.subject, request.minimum) for some in needed):
        return None
    subsets = [*needed[1:], *_subsets(behind, rows, s)]
    if any(few(sample, some.subject, request.minimum) for some in (*subsets, *bands)):
        return None
    if fit.origin.name == "accuracy":  # The predictions step with the events of their model.
        subsets.append(everyone)
    subsets += [new for some in (rows, *subsets) for new in _on_reset_clock(fit, some, s)]
    whole = PeopleTally(sample, rows, s, **_scope(behind))
    # A band of age is only a weight in the mean, so its deaths count with the others.
    weighted = [whole.of(band, pairs=[]) for band in bands]
    return [whole, *map(whole.of, subsets), *weighted, *_kinds_of_event(behind, whole)]


def states_in(fit: Request, curves: pd.DataFrame) -> list[int]:
    """Those that have curves; none if any curve is of something else."""
    named = list(curves["to"].unique()) if "to" in curves else []
    are_states = all(name in fit.sample.states for name in named)
    return [fit.sample.graph.state(name) for name in named] if are_states else []
