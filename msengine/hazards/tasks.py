"""From the options of a prediction to the blocks of curves that it is to compute."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np

from msengine.data.clock import Clock
from msengine.data.graph import Graph, Pair, Transition
from msengine.data.new_data import NewData
from msengine.data.times import Grid, Landmark, Times, asked_grid, landmarks
from msengine.data.wording import check_choice, check_number, shown
from msengine.fitting.options import per_transition
from msengine.hazards.context import FitContext, FollowUp
from msengine.hazards.profiles import Estimates, Hazards, PredictionRequest, Wanted
from msengine.hazards.sizes import cumulative_sizes, occupation_sizes
from msengine.hazards.standardising.scenarios import require_modelled
from msengine.hazards.totals import totalled
from msengine.nonparametric.methods import transient_states
from msengine.nonparametric.probabilities import States
from msengine.nonparametric.state_quantity import PROBABILITY, StateQuantity
from msengine_kernels.compiling import Bools, Floats

Step = Literal["exponential", "product"]
HazardFactors = Mapping[Transition, float]
Label = dict[str, Any]

_DEFAULT_TIMES = 20  # where a model has no jump points in common time


class Task(NamedTuple):
    """Curves that share their times: those of the first profile, then of the second, and so on."""

    group: int
    labels: list[Label]
    grid: Grid
    compute: Callable[[Hazards, Floats, Wanted], Estimates]  # at the given times
    ceiling: float | Floats
    ends: Floats  # (profiles,) the last time that the data support
    gap_notes: list[str]
    asked: bool  # The user chose the times.
    sizes: Callable[[Hazards, Bools], Floats] | None = None  # for `Curves.sizes`
    floor: float = 0.0


class OccupationOptions(NamedTuple):
    """Those of `predict` and `time_in_state`, as the user gave them."""

    s: float | Sequence[float]
    times: Times
    from_state: States
    step: Step
    hazard_factors: HazardFactors
    entered: float | None
    quantity: StateQuantity = PROBABILITY


class Profiles(NamedTuple):
    """The rows of new data, under one model."""

    newdata: NewData
    context: FitContext
    modelled: list[Pair]
    clock: Clock  # of the model's jump times
    labels: list[Label]  # of the profiles
    hazards: list[Hazards]  # at the profiles, for each group


def _occupy(
    request: PredictionRequest, hazards: Hazards, times: Floats, wanted: Wanted
) -> Estimates:
    return totalled(request, hazards.occupy(request._replace(times=times), wanted))


def _accumulate(pair: Pair, hazards: Hazards, times: Floats, wanted: Wanted) -> Estimates:
    return hazards.cumulative(pair, times, wanted)


def checked_factors(
    graph: Graph, options: OccupationOptions, marks: list[Landmark]
) -> dict[Pair, float]:
    """What multiplies each transition's hazard. The other options are checked too."""
    check_choice("step", options.step, ("exponential", "product"))
    first = min(mark.label for mark in marks)
    if options.entered is not None and check_number("entered", options.entered) > first:
        raise ValueError(f"entered = {shown(options.entered)} is after s = {shown(first)}.")
    factors = per_transition(graph, list(graph.transitions), options.hazard_factors, 1.0)
    if not isinstance(options.hazard_factors, Mapping) or any(
        check_number("hazard_factors", factor) < 0 for factor in factors.values()
    ):
        raise ValueError(
            "hazard_factors= maps transitions to factors of 0 or more, as in {'ill->dead': 0.5}."
        )
    return factors


def occupation_request(
    hazards: Hazards,
    options: OccupationOptions,
    *,
    factors: dict[Pair, float],
    modelled: list[Pair],
    clock: Clock,
    group: FollowUp,
    mark: Landmark,
    origin: int,
) -> tuple[PredictionRequest, Grid]:
    """For one group, landmark and starting state."""
    graph = hazards.graph
    needed = _needed(hazards, modelled, factors, origin)
    grid = report_grid(hazards, needed, mark, group.end, clock)
    if options.entered is not None:
        entered = min(options.entered, mark.s)
    elif any(target == origin != source for source, target in graph.transitions):
        entered = mark.s
    else:
        entered = min(mark.s, group.begin)
    request = PredictionRequest(
        factors=needed,
        states=len(graph.states),
        origin=origin,
        s=mark.s,
        entered=entered,
        times=grid.exact,
        exponential=options.step == "exponential",
        quantity=options.quantity,
    )
    return request, grid


def occupation_tasks(profiles: Profiles, options: OccupationOptions) -> list[Task]:
    """One for each group, landmark and starting state."""
    graph = profiles.context.graph
    marks = landmarks(options.s, options.times, profiles.clock)
    factors = checked_factors(graph, options, marks)
    origins = transient_states(graph, "from_state", options.from_state)
    tasks = []
    for (number, group), mark, origin in product(
        enumerate(profiles.context.groups), marks, origins
    ):
        hazards = profiles.hazards[number]
        request, grid = occupation_request(
            hazards,
            options,
            factors=factors,
            modelled=profiles.modelled,
            clock=profiles.clock,
            group=group,
            mark=mark,
            origin=origin,
        )
        ends, gap_notes = hazards.support(request, group.end)
        start = {"s": mark.label, "from": graph.states[origin]}
        moves = [start | to for to in options.quantity.labels(graph)]
        floor, ceiling = request.bounds
        tasks.append(
            Task(
                group=number,
                labels=[group.labels | row | move for row in profiles.labels for move in moves],
                grid=grid,
                compute=partial(_occupy, request),
                floor=floor,
                ceiling=ceiling,
                ends=ends,
                gap_notes=gap_notes,
                asked=options.times is not None,
                sizes=partial(occupation_sizes, request),
            )
        )
    return tasks


def _needed(
    hazards: Hazards, modelled: list[Pair], factors: dict[Pair, float], origin: int
) -> dict[Pair, float]:
    """The transitions that predictions from a state depend on, with their factors.

    One that leads back into its own state counts only where it restarts a clock.
    """
    graph = hazards.graph
    active = [(a, b) for (a, b), factor in factors.items() if factor and graph.reaches[origin, a]]
    timed = {
        a for a, b in active if a != b and (a, b) in modelled and hazards.depends_on_entry((a, b))
    }
    needed = {(a, b): factors[a, b] for a, b in active if a != b or a in timed}
    remedy = "Model it, choose another from_state, or remove it with hazard_factors={{{}: 0}}."
    require_modelled(graph, origin, needed, modelled, remedy)
    return needed


def report_grid(
    hazards: Hazards, needed: dict[Pair, float], mark: Landmark, end: float, clock: Clock
) -> Grid:
    if mark.asked is None and not hazards.markov(needed):
        evenly = np.linspace(mark.s, max(end, mark.s), _DEFAULT_TIMES + 1)
        return Grid.of(evenly[1:], clock)
    return mark.grid(np.concatenate([[], *map(hazards.times, needed)]), end)


def cumulative_tasks(profiles: Profiles, pairs: list[Pair], times: Times) -> list[Task]:
    """One for each group and transition, on the transition's own clock."""
    graph = profiles.context.graph
    tasks = []
    for (number, group), pair in product(enumerate(profiles.context.groups), pairs):
        hazards = profiles.hazards[number]
        followed = hazards.followed(pair)
        if followed is None:
            ends = np.full(hazards.profiles, group.end)
        else:
            ends = followed.longest if followed.reset else followed.end
        begin = 0.0 if followed is not None and followed.reset else group.begin
        grid = asked_grid(times, profiles.clock) or Grid.at_jumps(
            hazards.times(pair), group.end if followed is None else followed.last
        )
        tasks.append(
            Task(
                group=number,
                labels=[group.labels | label | graph.labels(pair) for label in profiles.labels],
                grid=grid,
                compute=partial(_accumulate, pair),
                ceiling=np.inf,
                ends=ends,
                gap_notes=followed.gap_notes(-np.inf, grid.exact[-1]) if followed else [],
                asked=times is not None,
                sizes=partial(cumulative_sizes, pair, grid.exact > begin),
            )
        )
    return tasks
