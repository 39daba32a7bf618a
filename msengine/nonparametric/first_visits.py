"""The probability of having visited a state, which is the distribution of the time to it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, as_list
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Landmark, Times, asked_grid, landmarks
from msengine.data.wording import check_choice, shown
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen, starters
from msengine.nonparametric.estimand import Build, Estimand
from msengine.nonparametric.estimation import (
    PATH_VARIANCES,
    CurveTask,
    PathVariance,
    analysis_of,
    estimate_all,
)
from msengine.nonparametric.methods import (
    METHODS,
    conditional_task,
    marginal_task,
    starting_in_a_spell,
    transient_states,
)
from msengine.nonparametric.probabilities import States
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools

VisitMethod = Literal["competing_risks", "aalen_johansen", "landmark"]
VISIT_METHODS = {"competing_risks": "cumulative incidence"} | {
    name: METHODS[name] for name in ("aalen_johansen", "landmark")
}


@labelled
def ever_visited(
    h: Histories,
    *,
    state: States = None,
    s: float | Sequence[float] | None = None,
    times: Times = None,
    from_state: States = None,
    by: By = None,
    method: VisitMethod = "competing_risks",
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the probability of having been in a state by time t, whatever happened next.

    This is the cumulative incidence of the first visit, on any graph. Options that are not
    described here are as for `transition_probabilities`.

    Parameters
    ----------
    state : label or list, optional
        Each gets its own curve. By default every state that a transition leads to.
    s : number or list, optional
        Visits count from then on; by default from the first entry time.
    from_state : label or list, optional
        The state at `s`. For `state` itself, the curve is that of entering it again. By default
        the curve is for all who are observed at `s`, and those in `state` have visited it.
    method : {"competing_risks", "aalen_johansen", "landmark"}
        The first pools all who can still make the visit into one risk set, which gives the usual
        cumulative incidence, or one minus Kaplan-Meier. With `from_state` it takes those who are
        there at `s`. The other two keep the states apart, as in `transition_probabilities`.

    Returns
    -------
    Result
        The `by` columns, s and from if they are given, to (the state), time, estimate, se, lower
        and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.ever_visited(h, state="ill", times=[5, 10]).to_frame()["estimate"].round(2).tolist()
    [0.36, 0.54]
    """
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample_of(h), by, missing, settings, PATH_VARIANCES)
    tasks = visit_tasks(analysis, state, s=s, times=times, from_state=from_state, method=method)
    blocks = estimate_all(analysis, tasks, extend=extend)
    title = f"Probability of having visited a state ({VISIT_METHODS[method]})"
    return analysis.result(title, "Probability of a visit", blocks)


def visit_tasks(
    analysis: Analysis, state: States, *, s: Any, times: Times, from_state: States, method: str
) -> list[CurveTask]:
    """One task of one curve for each group, landmark, starting state and state to be visited.

    Without `times`, a curve's grid holds its jumps.
    """
    check_choice("method", method, VISIT_METHODS)
    graph = analysis.sample.graph
    clock = analysis.sample.clock
    origins: Sequence[int | None] = [None]
    if from_state is not None:
        origins = transient_states(graph, "from_state", from_state)
    routes = _routes(graph, origins, as_list(state))
    marks = None if s is None else landmarks(s, times, clock)
    tasks = []
    for group in analysis.groups:
        begin = float(group.rows.start.min())
        own_marks = marks or [Landmark(begin, begin, asked_grid(times, clock))]
        for mark, (origin, target) in product(own_marks, routes):
            task = _task(analysis, group, mark, (origin, target), method, chosen=s is not None)
            label: dict[str, Hashable] = {} if s is None else {"s": mark.label}
            label |= {} if origin is None else {"from": graph.states[origin]}
            tasks.append(replace(task, labels=[label | {"to": graph.states[target]}]))
    return tasks


def _routes(
    graph: Graph, origins: Sequence[int | None], named: list[Hashable]
) -> list[tuple[int | None, int]]:
    """The starting states, each with those of the states to be visited that it can lead to."""
    targets = list(dict.fromkeys(map(graph.state, named))) or range(len(graph.states))
    routes = [
        (origin, target)
        for origin, target in product(origins, targets)
        if any(
            b == target and (origin is None or graph.reaches[origin, a])
            for a, b in graph.transitions
        )
    ]
    unreached = [target for target in targets if target not in {to for _, to in routes}]
    if not routes or (named and unreached):
        start = "" if origins[0] is None else " from that starting state"
        raise ValueError(
            f"No transition leads to {shown(graph.states[unreached[0]])}{start}. Name another "
            "state, or declare transitions= if it is possible but was not seen."
        )
    return routes


def _task(
    analysis: Analysis,
    group: Group,
    mark: Landmark,
    route: tuple[int | None, int],
    method: str,
    *,
    chosen: bool,
) -> CurveTask:
    """The Aalen-Johansen estimator, where a visit leads to one more state that is never left."""
    origin, target = route
    graph = _with_visited_state(analysis.sample.graph, target)
    visited = len(graph.states) - 1
    rows = group.rows
    pooled = method == "competing_risks"
    if method == "landmark" or (pooled and origin is not None):
        method = "landmark"
        observed = starters(rows, mark.s) & (True if origin is None else rows.origin == origin)
        pooled &= bool(observed.any())
        rows = rows[rows.of_subjects(observed)] if observed.any() else rows
    rows = _with_visits(rows, mark.s, target, visited, returning=origin == target)
    final = np.flatnonzero(~graph.reaches[:-1, visited]).tolist() if pooled else []
    rows = _until(rows, mark.s, [*final, visited])
    if pooled:
        graph, rows = _pooled(graph, rows, origin)
    ended = Group(group.labels, rows)
    mark = replace(mark, asked=mark.grid(rows.stop[rows.target == visited], rows.stop.max()))
    if origin is None:
        build = partial(_from_all_states, graph)
        task = marginal_task(analysis, ended, mark, [], build, chosen=chosen)
    else:
        task = conditional_task(graph, ended, mark, origin, method=method)
        if method == "aalen_johansen":
            analysis.problems += starting_in_a_spell(graph, ended, origin, [mark])
    if isinstance(task.build, str):
        return task
    late = (rows.stop > rows.start) & (rows.start > mark.s) & ~np.roll(rows.continued, 1)
    nested = pooled and not late.any()
    return replace(task, build=partial(_one_curve, task.build, visited, nested=nested))


def _with_visited_state(graph: Graph, state: int) -> Graph:
    visited = len(graph.states)
    pairs = tuple((a, visited if b == state else b) for a, b in graph.transitions)
    return Graph((*graph.states, graph.states[state]), pairs, graph.absorbing | {visited})


def _with_visits(
    rows: Episodes, s: float, state: int, visited: int, *, returning: bool
) -> Episodes:
    """With each entry to the state after s as one to `visited`.

    Unless the question is one of `returning`, a subject who is found in the state has visited it.
    """
    enters = (rows.target == state) & (rows.stop > s)
    there = (rows.origin == state) & _reaches_past(rows, s) & (not returning)
    origin = np.where(there, visited, rows.origin)
    return replace(rows, origin=origin, target=np.where(enters, visited, rows.target))


def _reaches_past(rows: Episodes, s: float) -> Bools:
    return (rows.stop > s) | (rows.start >= s)


def _until(rows: Episodes, s: float, final: list[int]) -> Episodes:
    """Each subject's rows until it is in a final state, from s on. There it needs no follow-up."""
    there = np.isin(rows.origin, final) & _reaches_past(rows, s)
    found = np.maximum(rows.start, s)
    shortened = replace(
        rows,
        target=np.where(there, NO_STATE, rows.target),
        start=np.where(there, found, rows.start),
        stop=np.where(there, found, rows.stop),
    )
    return shortened.through(there | (np.isin(rows.target, final) & (rows.stop > s)))


def _pooled(graph: Graph, rows: Episodes, origin: int | None) -> tuple[Graph, Episodes]:
    """All the states from which a visit is still possible become one, and the others absorb."""
    labels = list(graph.states)
    before = np.flatnonzero(graph.reaches[:-1, -1])
    pool = int(before[0]) if origin is None else origin
    if origin is None and before.size > 1:
        labels[pool] = f"not yet {labels[-1]}"
    code = np.append(np.arange(len(labels)), NO_STATE).astype(np.int32)
    code[before] = pool
    others = frozenset(range(len(labels))) - {pool}
    target = np.where(code[rows.target] == pool, NO_STATE, rows.target)
    return (
        Graph(tuple(labels), tuple((pool, state) for state in sorted(others)), others),
        replace(rows, origin=code[rows.origin], target=target),
    )


def _from_all_states(graph: Graph, rows: Episodes, s: float, grid: Grid) -> Estimand:
    """If all start in one state, there is no starting distribution to sample."""
    alike = not np.ptp(rows.origin[starters(rows, s)])
    return aalen_johansen(graph, rows, s, None, grid, fixed_start=alike)


def _one_curve(build: Build, curve: int, grid: Grid, *, nested: bool) -> Estimand:
    return replace(build(grid).only([curve]), nested=nested)
