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
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import Variance, analysis_of, estimate_all
from msengine.nonparametric.methods import METHODS, conditional_tasks, marginal_tasks
from msengine.nonparametric.probabilities import States
from msengine.nonparametric.state_quantity import StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats


@labelled
def time_in_state(
    h: Histories,
    *,
    s: float | Sequence[float] = 0,
    times: Times = None,
    from_state: States = None,
    marginal: bool = False,
    discount: float = 0.0,
    state_values: StateValues = None,
    by: By = None,
    method: Literal["aalen_johansen", "landmark"] = "aalen_johansen",
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the restricted mean time spent in each state over (s, t]: the area under P(s, ·).

    Options that are not described here are as for `transition_probabilities`.

    Parameters
    ----------
    marginal : bool
        Take the mean over all who are observed at s, whatever their state.
    discount : float
        A continuous rate per unit of time, from s: time at u counts exp(-discount (u - s)). For
        3.5% a year, with time in years, give log(1.035).
    state_values : dict, optional
        What a unit of time is worth in each state, such as a utility or a cost, as in
        {"healthy": 1, "ill": 0.6}. The result is then the total over the states. Every state that
        can be left needs a value, and an absorbing one that is not named is worth 0.
    method : {"aalen_johansen", "landmark"}
        Only the first assumes that the process is Markov.

    Returns
    -------
    Result
        The `by` columns, s, from (unless `marginal`), to (unless there are `state_values`), time,
        estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> years = ms.time_in_state(h, times=10, from_state="healthy")
    >>> years.to_frame()["estimate"].round(1).tolist()
    [5.2, 1.6, 3.1]
    >>> worth = {"healthy": 1, "ill": 0.6}
    >>> qalys = ms.time_in_state(h, times=10, marginal=True, discount=0.0344, state_values=worth)
    >>> qalys.to_frame()["estimate"].round(1).tolist()
    [5.4]
    """
    sample = sample_of(h)
    check_choice("method", method, ("aalen_johansen", "landmark"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample, by, missing, settings)
    graph = sample.graph
    quantity = StateQuantity.of(graph, "time_in_state", discount, state_values)
    analysis.remarks += quantity.remarks(graph)

    def build(rows: Episodes, begin: float, grid: Grid) -> Estimand:
        if method == "landmark":
            rows = rows[rows.of_subjects(rows.at(begin))]
        return aalen_johansen(graph, rows, begin, None, grid, quantity=quantity)

    if not marginal:
        tasks = conditional_tasks(analysis, method, s, times, from_state, quantity=quantity)
    elif from_state is None:
        labels = quantity.labels(graph)
        tasks = marginal_tasks(analysis, s, times, labels, build)  # type: ignore[arg-type]
    else:
        raise ValueError("marginal=True averages over the starting states. Leave out from_state.")
    blocks = estimate_all(analysis, tasks, extend=extend)
    title = f"{quantity.named('Restricted mean time in state')} ({METHODS[method]})"
    return analysis.result(title, quantity.named(), blocks)


@labelled
def mean_events(
    h: Histories,
    *,
    transitions: Transitions = None,
    s: float | None = None,
    times: Times = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the mean number of transitions per subject by time t, allowing for absorption.

    Options that are not described here are as for `state_occupation`.

    Parameters
    ----------
    transitions : transition or list, optional
        By default those that can recur, or all if none can.

    Returns
    -------
    Result
        The `by` columns, s if it is given, from, to, time, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> events = ms.mean_events(h, transitions="healthy->ill", times=[5, 10])
    >>> events.to_frame()["estimate"].round(2).tolist()
    [0.36, 0.54]
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample, by, missing, settings)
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

    labels = [graph.labels(pair) for pair in pairs]
    tasks = marginal_tasks(analysis, s, times, labels, build, jumps=jumps)
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result("Mean number of events", "Mean number of events", blocks)
