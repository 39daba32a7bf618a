"""What hazard models share: predictions from their fitted hazards, with errors or the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.clock import Clock
from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transition, Transitions
from msengine.data.new_data import NewData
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
from msengine.inference.resampling import MOST_BYTES, OWN_DRAWS, each_batch, for_refit, resample
from msengine.nonparametric.methods import transient_states
from msengine.nonparametric.probabilities import States
from msengine.regression.hazard_design import per_transition, require_new_data
from msengine.regression.study import Study
from msengine.regression.synthesis import Hazards, Question, cumulative
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine.results.storage import unsaved
from msengine_kernels.compiling import Floats
from msengine_kernels.lanes import LANES

Step = Literal["exponential", "product"]
Scale = Mapping[Transition, float] | None
_NO_REPLICATES = "The replicates are too large to save, so the saved model predicts without limits."
_DEFAULT_TIMES = 20  # where a model has no jump points in common time


class _Task(NamedTuple):
    group: int
    labels: list[dict[str, Any]]
    grid: Grid
    # The estimates and variances (curves, times), from hazards and whether to infer.
    compute: Callable[[Any, bool], tuple[Floats, Floats]]


def _occupy(question: Question, hazards: Hazards, infer: bool) -> tuple[Floats, Floats]:
    return hazards.occupy(question, infer)


PREDICTOR_FIELDS = ("_study", "_pairs", "_name", "_fitted", "_refitted", "_caveats")


class Predictor(ABC):
    _analysis: Analysis = unsaved()

    def __init__(self, analysis: Analysis, pairs: list[Pair], name: str) -> None:
        self._analysis = analysis
        self._study = Study.of(analysis)
        self._pairs = pairs
        self._name = name
        self._caveats: list[str] | None = []  # of the delta method; None where it does not hold

    @abstractmethod
    def _fit_of(self, group: int, draw: tuple[Draws, int] | None) -> Any:
        """What predictions need of the fit, or of its refit to one replicate."""

    @abstractmethod
    def _hazards(self, group: int, fit: Any, newdata: NewData) -> Hazards:
        """Of the profiles."""

    def _jumps(self) -> list[Floats]:
        """The times at which each cumulative hazard jumps, once for every number kept there."""
        return []

    @cached_property
    def _fitted(self) -> list[Any]:
        return [self._fit_of(group, None) for group in range(len(self._study.groups))]

    @cached_property
    def _clock(self) -> Clock:
        ends = [[group.begin, group.end] for group in self._study.groups]
        times = np.unique(np.concatenate([*ends, *self._jumps()]))
        return Clock(times, self._study.tolerance, self._study.typical)

    def _replicate(self, draws: Draws, lane: int) -> list[Any]:
        stop_if_abandoned()
        if kept := vars(self).get("_refitted"):
            return kept[draws.first + lane]
        return [self._fit_of(group, (draws, lane)) for group in range(len(self._fitted))]

    @cached_property
    def _refitted(self) -> list[list[Any]] | None:
        """Every replicate's fit. It is made for saving, as a loaded model cannot refit."""
        settings = self._study.settings
        if (bootstrap := settings.bootstrap) is None:
            return None
        size = 8 * bootstrap.n_resamples * sum(times.size for times in self._jumps())
        if size > MOST_BYTES:
            warn([f"{_NO_REPLICATES} They would take {gigabytes(size)}."])
            return None

        def batch(draws: list[Draws]) -> list[list[Any]]:
            nudged = for_refit(draws[0], bootstrap)
            return [self._replicate(nudged, lane) for lane in range(nudged.lanes)]

        firsts = range(0, bootstrap.n_resamples, LANES)
        batches = each_batch(batch, self._analysis.h._units, settings, firsts)
        return [fits for some in batches for fits in some]

    def _at(self, fits: list[Any], newdata: NewData) -> list[Hazards]:
        return [self._hazards(group, fit, newdata) for group, fit in enumerate(fits)]

    def _chosen(self, transitions: Transitions) -> list[Pair]:
        graph = self._study.graph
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
        graph, profiles = self._study.graph, require_new_data(newdata := as_frame(newdata))
        check_number("s", s)
        (mark,) = landmarks(s, times, self._clock)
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
        rows = NewData(newdata)
        hazards, tasks = self._at(self._fitted, rows), []
        for g, group in enumerate(self._study.groups):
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
                end = group.end
                grid = mark.grid(np.concatenate([[], *map(hazards[g].times, needed)]), end)
                if mark.asked is None and not hazards[g].markov(needed):
                    grid = Grid.of(
                        np.linspace(mark.s, max(end, mark.s), _DEFAULT_TIMES + 1)[1:], self._clock
                    )
                opening = (
                    mark.s
                    if any(b == origin != a for a, b in graph.transitions)
                    else min(mark.s, group.begin)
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
            rows,
            hazards,
            tasks,
            lambda grid: grid.exact - mark.s if areas else 1.0,
            extend,
        )

    def _answer(
        self,
        quantity: str,
        newdata: NewData,
        hazards: list[Hazards],
        tasks: list[_Task],
        ceiling: Callable[[Grid], float | Floats],
        extend: bool,
    ) -> Result:
        study, settings, caveats = self._study, self._study.settings, self._caveats
        units = self._analysis.h._units if "_analysis" in vars(self) else OWN_DRAWS
        if (
            size := 64 * sum(len(task.labels) * task.grid.times.size for task in tasks)
        ) > 2 * MOST_BYTES:
            raise ValueError(
                f"Curves for {counted(len(newdata.frame), 'row')} need {gigabytes(size)}. Give "
                "fewer rows or times."
            )
        infer, blocks, notes = settings.analytic and caveats is not None, [], []
        if settings.bootstrap and units is OWN_DRAWS and self._refitted is None:
            settings = replace(settings, variance=None, bootstrap=None)
            notes.append(_NO_REPLICATES)
        for task in tasks:
            group, grid = study.groups[task.group], task.grid
            estimate, variance = task.compute(hazards[task.group], infer)
            end = group.end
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
            for group, own in zip(study.groups, hazards, strict=True)
            for note in own.problems
        ]
        if settings.bootstrap:

            def replicates(draws: Draws) -> list[Floats]:
                out = [np.full((LANES, *block.estimate.shape), np.nan) for block in blocks]
                for lane in range(draws.lanes):
                    own = self._at(self._replicate(draws, lane), newdata)
                    for task, values in zip(tasks, out, strict=True):
                        values[lane] = task.compute(own[task.group], False)[0]
                return out

            notes += resample(blocks, units, settings, replicates)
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
        settings = settings if infer or settings.bootstrap else replace(settings, variance=None)
        return Result(
            f"{quantity} from {self._name}",
            remarks + notes,
            blocks,
            quantity=quantity,
            settings=settings,
            independent=study.independent,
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
        profiles, tasks = require_new_data(newdata := as_frame(newdata)), []
        pairs, rows = self._chosen(transitions), NewData(newdata)
        hazards = self._at(self._fitted, rows)
        for g, group in enumerate(self._study.groups):
            for pair in pairs:
                grid = asked_grid(times, self._clock) or Grid.at_jumps(
                    hazards[g].times(pair), group.end
                )
                labels = [
                    group.labels | profile | self._study.graph.labels(pair) for profile in profiles
                ]
                tasks.append(_Task(g, labels, grid, partial(cumulative, pair, grid.exact)))
        return self._answer("Cumulative hazard", rows, hazards, tasks, lambda grid: np.inf, extend)
