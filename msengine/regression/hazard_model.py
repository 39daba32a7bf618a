"""What hazard models share: predictions from their fitted hazards, with errors or the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Pair, Transition, Transitions
from msengine.data.times import Grid, Times, asked_grid, landmarks
from msengine.data.wording import (
    check_choice,
    check_number,
    counted,
    gigabytes,
    listed,
    shown,
    span,
)
from msengine.exceptions import warn
from msengine.inference.analysis import Analysis
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import MOST_BYTES, resample
from msengine.nonparametric.methods import transient_states
from msengine.nonparametric.probabilities import States
from msengine.regression.hazard_design import per_transition, require_new_data
from msengine.regression.synthesis import Hazards, Question, cumulative
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine_kernels.compiling import Floats
from msengine_kernels.lanes import LANES

Step = Literal["exponential", "product"]
Scale = Mapping[Transition, float] | None
_DEFAULT_TIMES = 20  # where a model has no jump points in common time


class _Task(NamedTuple):
    group: int
    labels: list[dict[str, Any]]
    grid: Grid
    # The estimates and variances (curves, times), from hazards and whether to infer.
    compute: Callable[[Any, bool], tuple[Floats, Floats]]


def _occupy(question: Question, hazards: Hazards, infer: bool) -> tuple[Floats, Floats]:
    return hazards.occupy(question, infer)


class Predictor(ABC):
    def __init__(self, analysis: Analysis, pairs: list[Pair], name: str) -> None:
        self._analysis, self._pairs, self._name = analysis, pairs, name

    @abstractmethod
    def _hazards(
        self, group: int, newdata: pd.DataFrame, draw: tuple[Draws, int] | None = None
    ) -> Hazards:
        """Of the profiles, from the fit or from its refit to one replicate."""

    def _delta_method_notes(self) -> list[str] | None:
        """Caveats of the errors of predictions, or None if there are to be none."""
        return []

    def _chosen(self, transitions: Transitions) -> list[Pair]:
        graph = self._analysis.h._graph
        pairs = self._pairs if transitions is None else graph.direct(transitions)
        if extra := [graph.name(pair) for pair in pairs if pair not in self._pairs]:
            raise ValueError(f"{listed(extra)} is not among the transitions that are modelled.")
        return pairs

    def predict(
        self,
        newdata: pd.DataFrame,
        *,
        s: float = 0,
        times: Times = None,
        from_state: States = None,
        step: Step = "exponential",
        scale: Scale = None,
        entered: float | None = None,
        extend: bool = False,
    ) -> Result:
        """P(s, t | x) for each row of `newdata`, whose label goes in the column `profile`.

        Parameters
        ----------
        step : {"exponential", "product"}
            Multiply exp(dA), which stays in [0, 1], or I + dA, as Aalen-Johansen does.
        scale : dict, optional
            Multiplies hazards, for a hypothetical world: {"ill->dead": 0} removes that transition.
        entered : float, optional
            When `from_state` was entered, if the model depends on that. By default at s, or at
            the start of follow-up for a state that cannot be entered.
        """
        return self._occupy(
            newdata, s, times, from_state, step, scale, entered, extend, areas=False
        )

    def time_in_state(
        self,
        newdata: pd.DataFrame,
        *,
        s: float = 0,
        times: Times = None,
        from_state: States = None,
        step: Step = "exponential",
        scale: Scale = None,
        entered: float | None = None,
        extend: bool = False,
    ) -> Result:
        """The restricted mean time in each state over (s, t]. Options are as for `predict`."""
        return self._occupy(newdata, s, times, from_state, step, scale, entered, extend, areas=True)

    def _occupy(
        self,
        newdata: pd.DataFrame,
        s: float,
        times: Times,
        from_state: Any,
        step: str,
        scale: Any,
        entered: float | None,
        extend: bool,
        *,
        areas: bool,
    ) -> Result:
        check_choice("step", step, ("exponential", "product"))
        h, graph, profiles = self._analysis.h, self._analysis.h._graph, require_new_data(newdata)
        check_number("s", s)
        (mark,) = landmarks(s, times, h._clock)
        if entered is not None and check_number("entered", entered) > s:
            raise ValueError(f"entered = {shown(entered)} is after s = {shown(s)}.")
        factors = per_transition(
            graph, list(graph.transitions), {} if scale is None else scale, 1.0
        )
        if not isinstance(scale, Mapping | None) or any(
            check_number("scale", f) < 0 for f in factors.values()
        ):
            raise ValueError(
                "scale= maps transitions to factors of 0 or more, as in {'ill->dead': 0.5}."
            )
        hazards, tasks = [self._hazards(g, newdata) for g in range(len(self._analysis.groups))], []
        for g, group in enumerate(self._analysis.groups):
            for origin in transient_states(graph, "from_state", from_state):
                needed = {
                    (a, b): f
                    for (a, b), f in factors.items()
                    if f and a != b and graph.reaches[origin, a]
                }
                if absent := [graph.name(pair) for pair in needed if pair not in self._pairs]:
                    raise ValueError(
                        f"Predictions from {shown(graph.states[origin])} need {listed(absent)}. "
                        "Model "
                        "it, choose another from_state, or remove it with "
                        f"scale={{{absent[0]!r}: 0}}."
                    )
                end = float(group.rows.stop.max())
                grid = mark.grid(np.concatenate([[], *map(hazards[g].times, needed)]), end)
                if mark.asked is None and not hazards[g].markov(needed):
                    grid = Grid.of(
                        np.linspace(mark.s, max(end, mark.s), _DEFAULT_TIMES + 1)[1:], h._clock
                    )
                opening = (
                    mark.s
                    if any(b == origin != a for a, b in graph.transitions)
                    else min(mark.s, group.rows.start.min())
                )
                question = Question(
                    needed,
                    len(graph.states),
                    origin,
                    mark.s,
                    opening if entered is None else entered,
                    grid.exact,
                    step == "exponential",
                    areas,
                )
                ends = [
                    {"s": mark.label} | graph.labels((origin, to))
                    for to in range(len(graph.states))
                ]
                labels = [group.labels | profile | pair for profile in profiles for pair in ends]
                tasks.append(_Task(g, labels, grid, partial(_occupy, question)))
        quantity = "Mean time" if areas else "Probability"
        return self._answer(
            quantity,
            newdata,
            hazards,
            tasks,
            lambda grid: grid.exact - mark.s if areas else 1.0,
            extend,
        )

    def _answer(
        self,
        quantity: str,
        newdata: pd.DataFrame,
        hazards: list[Hazards],
        tasks: list[_Task],
        ceiling: Callable[[Grid], float | Floats],
        extend: bool,
    ) -> Result:
        analysis, settings, caveats = (
            self._analysis,
            self._analysis.settings,
            self._delta_method_notes(),
        )
        if (
            size := 64 * sum(len(task.labels) * task.grid.times.size for task in tasks)
        ) > 2 * MOST_BYTES:
            raise ValueError(
                f"Curves for {counted(len(newdata), 'row')} need {gigabytes(size)}. Give fewer "
                "rows or times."
            )
        infer, blocks, notes = settings.analytic and caveats is not None, [], []
        for task in tasks:
            group, grid = analysis.groups[task.group], task.grid
            estimate, variance = task.compute(hazards[task.group], infer)
            end = group.rows.stop.max()
            if (late := (grid.exact > end) & (not extend)).any():
                estimate[:, late] = np.nan
                notes.append(
                    group.about(
                        f"Estimates are missing at {span(grid.times[late])}, past the end of "
                        "follow-up "
                        f"({shown(end)}). extend=True carries the last hazards on."
                    )
                )
            top = ceiling(grid)
            estimate = np.where(np.abs(estimate - top) < 1e-12 * np.abs(estimate), top, estimate)
            if ((estimate < -1e-12) | (estimate > top)).any():
                notes.append("Some predictions leave their natural range. They are not clipped.")
            start = (grid.times[0], estimate[:, 0]) if grid.jumps else None
            blocks.append(
                Curves(task.labels, grid.times, estimate, 0.0, top, shown=grid.shown, start=start)
            )
            if infer:
                add_limits(blocks[-1], np.sqrt(np.maximum(variance, 0)), settings.confidence_level)
        notes += [
            group.about(note)
            for group, own in zip(analysis.groups, hazards, strict=True)
            for note in own.problems
        ]
        if settings.bootstrap:

            def replicates(draws: Draws) -> list[Floats]:
                out = [np.full((LANES, *block.estimate.shape), np.nan) for block in blocks]
                for lane in range(draws.lanes):
                    stop_if_abandoned()
                    own = [self._hazards(g, newdata, (draws, lane)) for g in range(len(hazards))]
                    for task, values in zip(tasks, out, strict=True):
                        values[lane] = task.compute(own[task.group], False)[0]
                return out

            notes += resample(blocks, analysis.h._units, settings, replicates)
        elif settings.analytic:
            notes += (
                ["Predictions with a frailty get their errors from the bootstrap alone."]
                if caveats is None
                else caveats
            )
        warn(notes)
        remarks = (
            [f"Standard errors: delta method; {100 * settings.confidence_level:g}% limits."]
            if infer
            else settings.describe() * bool(settings.bootstrap)
        )
        remarks += [remark for own in hazards for remark in own.remarks]
        provenance: dict[str, Any] = analysis.provenance | (
            {} if infer or settings.bootstrap else {"settings": replace(settings, variance=None)}
        )
        return Result(
            f"{quantity} from {self._name}",
            remarks + notes,
            blocks,
            quantity=quantity,
            **provenance,
        )


class HazardModel(Predictor):
    """A model whose cumulative hazards are step functions."""

    def cumulative_hazards(
        self,
        newdata: pd.DataFrame,
        *,
        times: Times = None,
        transitions: Transitions = None,
        extend: bool = False,
    ) -> Result:
        """Each transition's cumulative hazard, on its own clock, for each row of `newdata`."""
        h, profiles, tasks = self._analysis.h, require_new_data(newdata), []
        pairs = self._chosen(transitions)
        hazards = [self._hazards(g, newdata) for g in range(len(self._analysis.groups))]
        for g, group in enumerate(self._analysis.groups):
            for pair in pairs:
                grid = asked_grid(times, h._clock) or Grid.at_jumps(
                    hazards[g].times(pair), group.rows.stop.max()
                )
                labels = [group.labels | profile | h._graph.labels(pair) for profile in profiles]
                tasks.append(_Task(g, labels, grid, partial(cumulative, pair, grid.exact)))
        return self._answer(
            "Cumulative hazard", newdata, hazards, tasks, lambda grid: np.inf, extend
        )
