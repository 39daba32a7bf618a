"""What hazard models share: predictions from their fitted hazards, with errors or the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.clock import Clock
from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transition, Transitions
from msengine.data.new_data import NewData
from msengine.data.times import Grid, Landmark, Times, asked_grid, landmarks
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
from msengine.fitting.options import per_transition, require_new_data
from msengine.hazards.context import Study
from msengine.hazards.profiles import Hazards, JumpHazards, Question
from msengine.inference.analysis import Analysis
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import MOST_BYTES, OWN_DRAWS, each_batch, for_refit, resample
from msengine.inference.settings import inference_positions
from msengine.nonparametric.methods import transient_states
from msengine.nonparametric.probabilities import States
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine.storage.classes import unsaved
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.simd.lanes import LANES

Step = Literal["exponential", "product"]
Scale = Mapping[Transition, float] | None
_NO_REPLICATES = "The replicates are too large to save, so the saved model predicts without limits."
_EXTEND = "extend=True carries the last hazards on."
_DEFAULT_TIMES = 20  # where a model has no jump points in common time


class _Task(NamedTuple):
    """Curves that share their times: those of the first profile, then of the second, and so on."""

    group: int
    labels: list[dict[str, Any]]
    grid: Grid
    # The estimates and variances (curves, times), from hazards, times and whether to infer.
    compute: Callable[[Any, Floats, bool], tuple[Floats, Floats]]
    ceiling: float | Floats
    ends: Floats  # (profiles,) the last time that the data support
    gap_notes: list[str]
    asked: bool  # The user chose the times.


def _occupy(
    question: Question, hazards: Hazards, times: Floats, infer: bool
) -> tuple[Floats, Floats]:
    return hazards.occupy(question._replace(times=times), infer)


def _accumulate(
    pair: Pair, hazards: JumpHazards, times: Floats, infer: bool
) -> tuple[Floats, Floats]:
    return hazards.cumulative(pair, times, infer)


def _gap_notes(hazards: Hazards, question: Question, end: float) -> list[str]:
    """Name the spells with nobody at risk that a prediction crosses."""
    until = min(question.times[-1], end)
    entered_again = {target for _, target in question.factors}
    notes = []
    for (state, _), own in hazards.all_followed(question.factors).items():
        if state == question.origin:
            notes += own.late_start_notes(question.s, until)
        if not own.reset:
            notes += own.gap_notes(question.s, until)
            continue
        if state == question.origin:
            notes += own.gap_notes(question.s - question.entered, until - question.entered)
        if state in entered_again:
            notes += own.gap_notes(0.0, until - question.s)
    return notes


def _past_the_end(task: _Task, late: Bools, rows: pd.Index) -> str:
    """The note on the estimates that are `late`, (profiles, times)."""
    times = span(task.grid.times[late.any(axis=0)])
    if (task.ends == task.ends[0]).all():
        note = f"Estimates are missing at {times}, past the end of follow-up"
        return f"{note} ({shown(task.ends[0])}). {_EXTEND}"
    some = late.any(axis=1)
    return (
        f"Estimates of rows {listed(rows[some])} are missing past the end of follow-up in their "
        f"own strata ({listed(np.unique(task.ends[some]))}), which concerns {times}. {_EXTEND}"
    )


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

    def _error_notes(self) -> list[str]:
        """What the user should know of the analytic errors of predictions."""
        if self._caveats is None:
            return ["Predictions with a frailty get their errors from the bootstrap alone."]
        return self._caveats

    @cached_property
    def _fitted(self) -> list[Any]:
        return [self._fit_of(group, None) for group in range(len(self._study.groups))]

    @cached_property
    def _clock(self) -> Clock:
        ends = [[group.begin, group.end] for group in self._study.groups]
        times = np.unique(np.concatenate([*ends, *self._jumps()]))
        # Durations on a reset clock round otherwise than the times that they equal. The latest
        # of such times stands for them all, so that it reaches the jumps of every transition.
        return Clock(times, self._study.tolerance, self._study.typical).latest_of_ties()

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
        batches = each_batch(batch, self._analysis.sample.units, settings, firsts)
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
        s: float | Sequence[float] = 0,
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
        s : float or list
            The times to predict from. Each is reported with the `times` from it on.
        step : {"exponential", "product"}
            Multiply exp(dA), which stays in [0, 1], or I + dA, as Aalen-Johansen does.
        scale : dict, optional
            Multiplies hazards, for a hypothetical world: {"ill->dead": 0} removes that transition.
        entered : float, optional
            When `from_state` was entered, if the model depends on that. By default at s, or at
            the start of follow-up for a state that cannot be entered.
        extend : bool
            Carry the last hazards past the follow-up of a profile's own strata and clocks, where
            estimates are otherwise missing.
        """
        return self._occupy(
            newdata, s, times, from_state, step, scale, entered, extend, areas=False
        )

    def time_in_state(
        self,
        newdata: pd.DataFrame,
        *,
        s: float | Sequence[float] = 0,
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
        s: float | Sequence[float],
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
        marks = landmarks(s, times, self._clock)
        first = min(mark.label for mark in marks)
        if entered is not None and check_number("entered", entered) > first:
            raise ValueError(f"entered = {shown(entered)} is after s = {shown(first)}.")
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
        hazards = self._at(self._fitted, rows)
        origins = transient_states(graph, "from_state", from_state)
        tasks = []
        for (g, group), mark, origin in product(enumerate(self._study.groups), marks, origins):
            needed = self._needed(hazards[g], factors, origin)
            grid = self._grid(hazards[g], needed, mark, group.end)
            can_enter = any(b == origin != a for a, b in graph.transitions)
            opening = mark.s if can_enter else min(mark.s, group.begin)
            question = Question(
                factors=needed,
                states=len(graph.states),
                origin=origin,
                s=mark.s,
                entered=opening if entered is None else min(entered, mark.s),
                times=grid.exact,
                exponential=step == "exponential",
                areas=areas,
            )
            labels = [
                group.labels | profile | {"s": mark.label} | graph.labels((origin, to))
                for profile in profiles
                for to in range(len(graph.states))
            ]
            tasks.append(
                _Task(
                    group=g,
                    labels=labels,
                    grid=grid,
                    compute=partial(_occupy, question),
                    ceiling=grid.exact - mark.s if areas else 1.0,
                    ends=np.minimum(hazards[g].last_times(question), group.end),
                    gap_notes=_gap_notes(hazards[g], question, group.end),
                    asked=times is not None,
                )
            )
        return self._answer("Mean time" if areas else "Probability", rows, hazards, tasks, extend)

    def _needed(
        self, hazards: Hazards, factors: dict[Pair, float], origin: int
    ) -> dict[Pair, float]:
        """The transitions that predictions from a state depend on, with their factors.

        One that leads back into its own state counts only where it restarts a clock.
        """
        graph = self._study.graph
        active = [
            (a, b) for (a, b), factor in factors.items() if factor and graph.reaches[origin, a]
        ]
        timed = {
            a
            for a, b in active
            if a != b and (a, b) in self._pairs and hazards.depends_on_entry((a, b))
        }
        needed = {(a, b): factors[a, b] for a, b in active if a != b or a in timed}
        if absent := [graph.name(pair) for pair in needed if pair not in self._pairs]:
            raise ValueError(
                f"Predictions from {shown(graph.states[origin])} need {listed(absent)}. Model it, "
                f"choose another from_state, or remove it with scale={{{absent[0]!r}: 0}}."
            )
        return needed

    def _grid(
        self, hazards: Hazards, needed: dict[Pair, float], mark: Landmark, end: float
    ) -> Grid:
        if mark.asked is None and not hazards.markov(needed):
            evenly = np.linspace(mark.s, max(end, mark.s), _DEFAULT_TIMES + 1)
            return Grid.of(evenly[1:], self._clock)
        return mark.grid(np.concatenate([[], *map(hazards.times, needed)]), end)

    def _late(self, task: _Task) -> Bools:
        """Which estimates, (profiles, times), lie past their end by more than rounding."""
        times = task.grid.exact
        slack = self._study.tolerance * np.maximum(np.abs(times), self._study.typical)
        return np.asarray(times - slack > task.ends[:, None])

    def _curves_for(self, task: _Task, hazards: Hazards, late: Bools, *, infer: bool) -> Curves:
        grid = task.grid
        inferred = np.arange(grid.times.size)
        if infer and hazards.units_per_error and not task.asked:
            inferred = inference_positions(grid.times, hazards.units_per_error, None)
        thinned = inferred.size < grid.times.size
        estimate, variance = task.compute(hazards, grid.exact, infer and not thinned)
        estimate[np.repeat(late, len(estimate) // len(late), axis=0)] = np.nan
        at_ceiling = np.abs(estimate - task.ceiling) < 1e-12 * np.abs(estimate)
        estimate = np.where(at_ceiling, task.ceiling, estimate)
        start = (grid.times[0], estimate[:, 0]) if grid.jumps else None
        curves = Curves(
            task.labels, grid.times, estimate, 0.0, task.ceiling, shown=grid.shown, start=start
        )
        level = self._study.settings.confidence_level
        if thinned:
            part = curves.at(inferred)
            variance = task.compute(hazards, grid.exact[inferred], True)[1]
            add_limits(part, np.sqrt(np.maximum(variance, 0)), level)
            curves.adopt(part, inferred)
        elif infer:
            add_limits(curves, np.sqrt(np.maximum(variance, 0)), level)
        return curves

    def _answer(
        self,
        quantity: str,
        newdata: NewData,
        hazards: list[Hazards],
        tasks: list[_Task],
        extend: bool,
    ) -> Result:
        study, settings, caveats = self._study, self._study.settings, self._caveats
        units = self._analysis.sample.units if "_analysis" in vars(self) else OWN_DRAWS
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
        remarks: list[str] = []
        for task in tasks:
            group = study.groups[task.group]
            late = self._late(task) & (not extend)
            curves = self._curves_for(task, hazards[task.group], late, infer=infer)
            blocks.append(curves)
            notes += map(group.about, task.gap_notes)
            if late.any():
                note = group.about(_past_the_end(task, late, newdata.frame.index))
                # The default times serve all strata, so some are bound to end before the last.
                (notes if task.asked or late.all() else remarks).append(note)
            if ((curves.estimate < -1e-12) | (curves.estimate > task.ceiling)).any():
                notes.append("Some predictions leave their natural range. They are not clipped.")
            if curves.inferred_at is not None:
                remarks.append(
                    f"Errors are given at {curves.inferred_at.size:,} evenly spread times of each "
                    "curve. Give times= for others."
                )
        for group, own in zip(study.groups, hazards, strict=True):
            notes += map(group.about, own.problems)
            if not extend:
                (notes if tasks[0].asked else remarks).extend(map(group.about, own.extrapolations))
            remarks += own.remarks
        if settings.bootstrap:

            def replicates(draws: Draws) -> list[Floats]:
                out = [np.full((LANES, *block.estimate.shape), np.nan) for block in blocks]
                for lane in range(draws.lanes):
                    own = self._at(self._replicate(draws, lane), newdata)
                    for task, values in zip(tasks, out, strict=True):
                        values[lane] = task.compute(own[task.group], task.grid.exact, False)[0]
                return out

            notes += resample(blocks, units, settings, replicates)
        elif settings.analytic:
            notes += self._error_notes()
        warn(notes)
        if infer:
            method = "infinitesimal jackknife" if hazards[0].units_per_error else "delta method"
            level = 100 * settings.confidence_level
            remarks.insert(0, f"Standard errors: {method}; {level:g}% limits.")
        elif settings.bootstrap:
            remarks = settings.describe() + remarks
        settings = settings if infer or settings.bootstrap else replace(settings, variance=None)
        return Result(
            f"{quantity} from {self._name}",
            list(dict.fromkeys(remarks + notes)),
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
                ends = np.full(len(profiles), group.end)
                if (followed := hazards[g].followed(pair)) is not None:
                    ends = followed.longest if followed.reset else followed.end
                grid = asked_grid(times, self._clock) or Grid.at_jumps(
                    hazards[g].times(pair), group.end if followed is None else followed.last
                )
                labels = [
                    group.labels | profile | self._study.graph.labels(pair) for profile in profiles
                ]
                tasks.append(
                    _Task(
                        group=g,
                        labels=labels,
                        grid=grid,
                        compute=partial(_accumulate, pair),
                        ceiling=np.inf,
                        ends=ends,
                        gap_notes=followed.gap_notes(-np.inf, grid.exact[-1]) if followed else [],
                        asked=times is not None,
                    )
                )
        return self._answer("Cumulative hazard", rows, hazards, tasks, extend)
