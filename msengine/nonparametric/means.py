"""Mean time in each state, and the mean number of events."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Transitions
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Times
from msengine.data.wording import check_choice
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import estimate_all
from msengine.nonparametric.methods import METHODS, conditional_tasks, marginal_tasks
from msengine.nonparametric.probabilities import States
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats


def time_in_state(
    h: Histories,
    *,
    s: float | Sequence[float] = 0,
    times: Times = None,
    from_state: States = None,
    marginal: bool = False,
    by: By = None,
    method: Literal["aalen_johansen", "landmark"] = "aalen_johansen",
    variance: Literal["jackknife"] | None = "jackknife",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the restricted mean time spent in each state over (s, t]: the area under P(s, ·).

    With `marginal`, the mean is over all who are observed at s, whatever their state. Other
    options are as for `transition_probabilities`.
    """
    sample = sample_of(h)
    check_choice("method", method, ("aalen_johansen", "landmark"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = Analysis(sample, by, missing, settings)
    graph = sample.graph

    def build(rows: Episodes, begin: float, grid: Grid) -> Estimand:
        if method == "landmark":
            rows = rows[rows.of_subjects(rows.at(begin))]
        return aalen_johansen(graph, rows, begin, None, grid, areas=True)

    if not marginal:
        tasks = conditional_tasks(analysis, method, s, times, from_state, areas=True)
    elif from_state is None:
        labels = [{"to": state} for state in graph.states]
        tasks = marginal_tasks(analysis, s, times, labels, build)  # type: ignore[arg-type]
    else:
        raise ValueError("marginal=True averages over the starting states. Leave out from_state.")
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result(
        f"Restricted mean time in state ({METHODS[method]})", "Mean time", blocks
    )


def mean_events(
    h: Histories,
    *,
    transitions: Transitions = None,
    s: float | None = None,
    times: Times = None,
    by: By = None,
    variance: Literal["jackknife"] | None = "jackknife",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the mean number of transitions per subject by time t, allowing for absorption.

    `transitions` are by default those that can recur, or all if none can. Other options are as
    for `state_occupation`.
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = Analysis(sample, by, missing, settings)
    graph = sample.graph
    pairs = graph.direct(transitions)
    if transitions is None:
        pairs = [(a, b) for a, b in pairs if graph.reaches[b, a]] or pairs

    def build(rows: Episodes, begin: float, grid: Grid) -> Estimand:
        return aalen_johansen(graph, rows, begin, None, grid, counts=pairs)

    def jumps(rows: Episodes) -> Floats:
        return np.concatenate(
            [rows.stop[(rows.origin == a) & (rows.target == b)] for a, b in pairs]
        )

    tasks = marginal_tasks(analysis, s, times, [graph.labels(pair) for pair in pairs], build, jumps)
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result("Mean number of events", "Mean number of events", blocks)
