"""Transition probabilities, state occupation and prevalence."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.partitioned import PartitionedHistories, sample_or_parts
from msengine.data.times import Grid, Times
from msengine.data.wording import check_choice
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import InferenceTimes, Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen, starters
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import (
    PATH_VARIANCES,
    VARIANCES,
    PathVariance,
    analysis_of,
    estimate_all,
)
from msengine.nonparametric.methods import (
    METHODS,
    check_fit,
    conditional_tasks,
    marginal_tasks,
    transient_states,
)
from msengine.nonparametric.pepe import pepe
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap

Method = Literal["aalen_johansen", "landmark", "pepe", "km_weighted", "km_complement"]
States = Hashable | Sequence[Hashable] | None


@labelled
def transition_probabilities(
    h: Histories | PartitionedHistories,
    *,
    s: float | Sequence[float] = 0,
    times: Times = None,
    from_state: States = None,
    by: By = None,
    method: Method = "aalen_johansen",
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    inference_times: InferenceTimes = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate P(s, t), the probability of each state at t given the state at s.

    Parameters
    ----------
    s : number or list
        The starting time. Transitions at s itself belong to the past.
    times : list, optional
        Report times, in any order; by default every jump point.
    from_state : label or list, optional
        By default every transient state that the method can estimate from.
    by : str or list, optional
        Columns whose groups are estimated apart.
    method : {"aalen_johansen", "landmark", "pepe", "km_weighted", "km_complement"}
        Only the first assumes that the process is Markov.
    variance : {"auto", "jackknife", "greenwood", "aalen", None}
        "auto" is the infinitesimal jackknife. "greenwood" and "aalen" are for the Aalen-Johansen
        methods, without sampling weights or clusters.
    bootstrap : Bootstrap, optional
        Takes the place of `variance`, and adds simultaneous bands.
    extend : bool
        Carry the last value past the end of follow-up, where estimates are otherwise missing.
    inference_times : int, list or "all", optional
        Where the two Kaplan-Meier-weighted methods give errors; by default at 100 to 1,000 times.
    missing : {"error", "drop"}
        What to do with subjects who lack a value that is needed.
    threads, progress : optional
        By default all usable cores, and a bar for long work in a terminal or notebook.
    client : dask.distributed.Client, optional
        Spreads the replicates, or else the groups, over its workers. The result is the same.

    Returns
    -------
    Result
        The `by` columns, s, from, to, time, estimate, se, lower and upper. A bootstrap adds
        band_lower and band_upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> result = ms.transition_probabilities(h, s=1, times=5, from_state="healthy")
    >>> result.to_frame()["estimate"].round(2).tolist()
    [0.56, 0.19, 0.26]
    """
    sample = sample_or_parts(h)
    check_choice("method", method, METHODS)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    if variance in ("greenwood", "aalen") and method not in ("aalen_johansen", "landmark"):
        raise ValueError(f"method={method!r} has no {variance} variance. Use variance='jackknife'.")
    if isinstance(h, PartitionedHistories) and method != "aalen_johansen":
        raise ValueError(f"method={method!r} needs the histories in memory. Use ms.read.")
    analysis = analysis_of(sample, by, missing, settings, PATH_VARIANCES)
    tasks = conditional_tasks(analysis, method, s, times, from_state)
    blocks = estimate_all(analysis, tasks, extend=extend, inference_times=inference_times)
    return analysis.result(f"Transition probabilities ({METHODS[method]})", "Probability", blocks)


@labelled
def state_occupation(
    h: Histories | PartitionedHistories,
    *,
    s: float | None = None,
    times: Times = None,
    by: By = None,
    initial_distribution: Literal["estimated", "fixed"] = "estimated",
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the probability of being in each state, without the Markov assumption.

    With one transient state these are the Kaplan-Meier and cumulative incidence curves. Options
    that are not described here are as for `transition_probabilities`.

    Parameters
    ----------
    s : number, optional
        The starting distribution is that of the subjects observed then; by default at the first
        entry time.
    initial_distribution : {"estimated", "fixed"}
        Whether the sampling of that distribution is part of the variance.

    Returns
    -------
    Result
        The `by` columns, s if it is given, to (the state), time, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.state_occupation(h, times=5).to_frame()["estimate"].round(2).tolist()
    [0.48, 0.2, 0.32]
    """
    sample = sample_or_parts(h)
    check_choice("initial_distribution", initial_distribution, ("estimated", "fixed"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    if isinstance(h, PartitionedHistories) and initial_distribution == "fixed":
        raise ValueError("initial_distribution='fixed' needs the histories in memory. Use ms.read.")
    analysis = analysis_of(sample, by, missing, settings, PATH_VARIANCES)
    graph = sample.graph

    def build(rows: Episodes, begin: float, grid: Grid) -> Estimand:
        return aalen_johansen(
            graph, rows, begin, None, grid, fixed_start=initial_distribution == "fixed"
        )

    tasks = marginal_tasks(analysis, s, times, [{"to": state} for state in graph.states], build)
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result("State occupation (Aalen-Johansen)", "Probability", blocks, stacked=True)


@labelled
def prevalence(
    h: Histories,
    *,
    state: States = None,
    s: float | None = None,
    times: Times = None,
    by: By = None,
    method: Literal["aalen_johansen", "pepe"] = "aalen_johansen",
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the share of the living, those not yet absorbed, who are in a transient state.

    Options that are not described here are as for `state_occupation`.

    Parameters
    ----------
    state : label or list, optional
        By default every transient state.
    method : {"aalen_johansen", "pepe"}
        The second needs a progressive graph, with everyone in one state at `s`.

    Returns
    -------
    Result
        The `by` columns, s if it is given, to (the state), time, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.prevalence(h, state="ill", times=[2, 5]).to_frame()["estimate"].round(2).tolist()
    [0.15, 0.29]
    """
    sample = sample_of(h)
    check_choice("method", method, ("aalen_johansen", "pepe"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    variances = PATH_VARIANCES if method == "aalen_johansen" else VARIANCES
    analysis = analysis_of(sample, by, missing, settings, variances)
    check_fit(method, analysis, fallback="aalen_johansen")
    graph = sample.graph
    states = transient_states(graph, "state", state)
    labels = [{"to": graph.states[code]} for code in states]

    def among_living(p: Any) -> Any:
        return p[states] / p[graph.transient].sum(axis=0)

    def build(rows: Episodes, begin: float, grid: Grid) -> Estimand:
        origins = np.unique(rows.origin[starters(rows, begin)])
        if method == "aalen_johansen":
            occupation = aalen_johansen(graph, rows, begin, None, grid)
        elif origins.size == 1:
            landmark_rows = rows.landmark(begin, origins[0])
            occupation = replace(pepe(graph, landmark_rows, begin, origins[0], grid), begin=begin)
        else:
            raise ValueError(
                "method='pepe' needs everyone to start in one state. "
                "method='aalen_johansen' fits any data."
            )
        assert occupation.start is not None
        return replace(
            occupation,
            labels=labels,
            readout=lambda masses: among_living(occupation.readout(masses)),
            linear=False,
            start=(begin, among_living(occupation.start[1])),
        )

    tasks = marginal_tasks(analysis, s, times, labels, build)
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result(f"Prevalence among the living ({METHODS[method]})", "Prevalence", blocks)
