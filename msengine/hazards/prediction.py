"""What hazard models share: predictions from their fitted hazards, with errors or the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from msengine.data.clock import Clock
from msengine.data.frames import as_frame
from msengine.data.graph import Graph, Pair, Transitions
from msengine.data.groups import Group
from msengine.data.new_data import NewData
from msengine.data.sample import Sample
from msengine.data.units import Units
from msengine.data.wording import counted, gigabytes, listed, shown, span
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.hazards.context import Fit, HazardRecord
from msengine.hazards.profiles import Hazards, Wanted
from msengine.hazards.standardising.means import FitErrors
from msengine.hazards.tasks import Profiles, Task
from msengine.inference.analysis import Analysis
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import Linearisation, Prediction, Replayed, infer
from msengine.inference.resampling import KEPT_BYTES, MOST_BYTES, OWN_DRAWS, each_batch, resample
from msengine.inference.settings import Settings, inference_positions
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lanes import LANES

_NO_REPLICATES = "The replicates are too large to save, so the saved model predicts without limits."
_EXTEND = "extend=True carries the last hazards on."

Refitted = TypeVar("Refitted", covariant=True)


class HazardData(Protocol[Refitted]):
    """What predictions need of a model's handle to its data."""

    @property
    def units(self) -> Units: ...

    @property
    def analysis(self) -> Analysis: ...

    def refit(self, group: int, draws: Draws, lane: int) -> Refitted:
        """The fit of a group under the weights of one replicate."""

    def linearisation(self, group: int) -> Linearisation[Floats]:
        """With the units' influence values."""


class Predictor(ABC, Generic[Fit]):
    """Predicts from a model's record. Each kind of model has a subclass, and holds an instance."""

    def __init__(self, record: HazardRecord[Fit], data: HazardData[Fit] | None) -> None:
        self.record = record
        self.context = record.context
        self._data = data
        self._kept_refits: dict[int, list[Fit]] = {}  # by replicate, for later calls

    @abstractmethod
    def hazards(self, group: int, fit: Fit, newdata: NewData) -> Hazards:
        """The hazards of each row of newdata, under a group's fit or one of its refits."""

    @abstractmethod
    def linearisation(self, group: int) -> Linearisation[Floats]:
        """From the record alone, so that a prediction holds no data."""

    @abstractmethod
    def parameters(self) -> int:
        """How many the fits of all groups have, baseline jumps included."""

    def jump_times(self) -> list[Floats]:
        """Of each cumulative hazard that is a step function."""
        return []

    @property
    def has_data(self) -> bool:
        return self._data is not None

    def subjects(self) -> tuple[Sample, list[Group]]:
        """Those that the model was fitted to, if it `has_data`."""
        assert self._data is not None
        return self._data.analysis.sample, self._data.analysis.groups

    def error_notes(self) -> list[str]:
        """What the user should know of the analytic errors of predictions."""
        return []

    @cached_property
    def clock(self) -> Clock:
        ends = [[group.begin, group.end] for group in self.context.groups]
        times = np.unique(np.concatenate([*ends, *self.jump_times()]))
        clock = Clock(times, self.context.tolerance, self.context.typical_time)
        # A duration and a time may differ by rounding. From the later, both jumps have happened.
        return clock.latest_of_ties()

    def chosen(self, transitions: Transitions) -> list[Pair]:
        """The transitions that an option names, or all that are modelled."""
        return chosen_pairs(self.context.graph, self.record.pairs, transitions)

    def profiles(self, newdata: pd.DataFrame) -> Profiles:
        frame = as_frame(newdata)
        labels = require_new_data(frame)
        rows = NewData(frame.copy())  # A contrast may read them much later.
        hazards = self._at(self.record.fits, rows)
        for of_group in hazards:
            of_group.runner = replace(self.context.settings.runner, client=None)
        return Profiles(
            newdata=rows,
            context=self.context,
            modelled=self.record.pairs,
            clock=self.clock,
            labels=labels,
            hazards=hazards,
        )

    def _at(self, fits: list[Fit], newdata: NewData) -> list[Hazards]:
        return [self.hazards(group, fit, newdata) for group, fit in enumerate(fits)]

    def _refits(self, draws: Draws, lane: int) -> list[Fit]:
        stop_if_abandoned()
        if self._data is None:
            assert self.record.refits is not None
            return self.record.refits[draws.first + lane]
        replicate = draws.first + lane
        if replicate in self._kept_refits:
            return self._kept_refits[replicate]
        refits = [self._data.refit(group, draws, lane) for group in range(len(self.record.fits))]
        if 8 * (replicate + 1) * self.parameters() <= KEPT_BYTES:
            self._kept_refits[replicate] = refits
        return refits

    def record_to_save(self) -> HazardRecord[Fit]:
        """With the bootstrap's replicates, which a loaded model could not make."""
        settings = self.context.settings
        bootstrap = settings.bootstrap
        if bootstrap is None or self._data is None:
            return self.record
        size = 8 * bootstrap.n_resamples * self.parameters()
        if size > MOST_BYTES:
            warn([f"{_NO_REPLICATES} They would take {gigabytes(size)}."])
            return self.record
        firsts = range(0, bootstrap.n_resamples, LANES)
        units = self._data.units
        if bootstrap.kind == "multiplier":
            fits = list(map(self._data.linearisation, range(len(self.record.fits))))
            batches = each_batch(
                lambda draws: [fit.shifts(draws[0]) for fit in fits], units, settings, firsts
            )
            shifts = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
            return replace(self.record, shifts=shifts)
        refits = each_batch(
            lambda draws: [self._refits(draws[0], lane) for lane in range(draws[0].lanes)],
            units,
            settings,
            firsts,
        )
        return replace(self.record, refits=[fits for batch in refits for fits in batch])

    def _possible_settings(self) -> tuple[Settings, list[str]]:
        """The inference that predictions can have, and notes on it."""
        settings = self.context.settings
        record = self.record
        without = replace(settings, variance=None, bootstrap=None)
        if settings.bootstrap:
            lost = self._data is None and record.refits is None and record.shifts is None
            return (without, [_NO_REPLICATES]) if lost else (settings, [])
        if not settings.analytic:
            return settings, []
        return (settings if record.has_analytic_errors else without), self.error_notes()

    def _wanted(self, settings: Settings) -> Wanted:
        if settings.analytic:
            return Wanted.ERRORS
        # Release 0.2.0 saved multiplier replicates as refits.
        if (
            settings.bootstrap
            and settings.bootstrap.kind == "multiplier"
            and not self.record.refits
        ):
            return Wanted.GRADIENTS
        return Wanted.NOTHING

    def _linearisation_for(self, group: int, wanted: Wanted) -> Linearisation[Floats]:
        if wanted is Wanted.ERRORS:
            return self.linearisation(group)
        if self._data is not None:
            return self._data.linearisation(group)
        assert self.record.shifts is not None
        return Replayed(self.linearisation(group), self.record.shifts[group])

    def fit_errors(self) -> tuple[FitErrors, list[str]]:
        """What the errors of standardised curves follow from, and notes on them."""
        settings, notes = self._possible_settings()
        wanted = self._wanted(settings)
        fits = FitErrors(
            settings=settings,
            units=OWN_DRAWS if self._data is None else self._data.units,
            uses_gradients=wanted is not Wanted.NOTHING,
            linearisation=partial(self._linearisation_for, wanted=wanted),
            with_influence=partial(self._linearisation_for, wanted=Wanted.GRADIENTS),
            refits=self._refits,
        )
        return fits, notes

    def answer(
        self,
        quantity: str,
        profiles: Profiles,
        tasks: list[Task],
        *,
        extend: bool,
        about: Sequence[str] = (),
    ) -> Result:
        """Compute the tasks, with the inference that the model was fitted with.

        `about` has remarks on the quantity.
        """
        size = 64 * sum(len(task.labels) * task.grid.times.size for task in tasks)
        if size > 2 * MOST_BYTES:
            raise ValueError(
                f"Curves for {counted(len(profiles.labels), 'row')} need {gigabytes(size)}. Give "
                "fewer rows or times."
            )
        settings, error_notes = self._possible_settings()
        wanted = self._wanted(settings)
        lates = [self.late(task.grid.exact, task.ends, extend=extend) for task in tasks]
        blocks = []
        inference_notes = []
        predictions = []
        fits: dict[int, Linearisation[Floats]] = {}
        for task, late in zip(tasks, lates, strict=True):
            hazards = profiles.hazards[task.group]
            estimates = task.compute(hazards, task.grid.exact, wanted)
            blocks.append(_curves(task, estimates.values, late))
            if task.sizes is not None and settings.wanted:
                blocks[-1].sizes = partial(task.sizes, hazards)
            if estimates.gradients is None:
                continue
            if task.group not in fits:
                fits[task.group] = self._linearisation_for(task.group, wanted)
            predictions.append(
                Prediction(
                    curves=blocks[-1],
                    gradients=estimates.gradients,
                    linearisation=fits[task.group],
                    source=task.group,
                    variance=estimates.variance,
                    inferred=_thinned(task, hazards) if wanted is Wanted.ERRORS else None,
                )
            )
        notes, remarks = _notes(profiles, tasks, blocks, lates, extend=extend)
        units = OWN_DRAWS if self._data is None else self._data.units
        if wanted is not Wanted.NOTHING:
            inference_notes = infer(predictions, settings, units)
        elif settings.bootstrap:
            inference_notes = resample(
                blocks, units, settings, lambda draws: self._replicates(profiles, tasks, draws)
            )
        notes += inference_notes + error_notes
        warn(notes)
        return Result(
            f"{quantity} from {self.record.name}",
            [*_described(settings, profiles, blocks), *about, *remarks, *notes],
            blocks,
            quantity=quantity,
            settings=settings,
            independent=self.context.independent,
        )

    def late(self, times: Floats, ends: Floats, *, extend: bool) -> Bools:
        """Which estimates, (profiles, times), lie past their end by more than rounding."""
        if extend:
            return np.zeros((ends.size, times.size), dtype=bool)
        slack = self.context.tolerance * np.maximum(np.abs(times), self.context.typical_time)
        return np.asarray(times - slack > ends[:, None])

    def _replicates(self, profiles: Profiles, tasks: list[Task], draws: Draws) -> list[Floats]:
        out = [np.full((LANES, len(task.labels), task.grid.times.size), np.nan) for task in tasks]
        for lane in range(draws.lanes):
            hazards = self._at(self._refits(draws, lane), profiles.newdata)
            for task, values in zip(tasks, out, strict=True):
                estimates = task.compute(hazards[task.group], task.grid.exact, Wanted.NOTHING)
                values[lane] = estimates.values
        return out


def chosen_pairs(graph: Graph, modelled: list[Pair], transitions: Transitions) -> list[Pair]:
    pairs = modelled if transitions is None else graph.direct(transitions)
    if extra := [graph.name(pair) for pair in pairs if pair not in modelled]:
        raise ValueError(f"{listed(extra)} is not among the transitions that are modelled.")
    return pairs


def _curves(task: Task, values: Floats, late: Bools) -> Curves:
    grid = task.grid
    values[np.repeat(late, len(values) // len(late), axis=0)] = np.nan
    at_ceiling = np.abs(values - task.ceiling) < 1e-12 * np.abs(values)
    values = np.where(at_ceiling, task.ceiling, values)
    return Curves(
        task.labels,
        grid.times,
        values,
        floor=task.floor,
        ceiling=task.ceiling,
        shown=grid.shown,
        start=(grid.times[0], values[:, 0]) if grid.jumps else None,
    )


def _thinned(task: Task, hazards: Hazards) -> Positions | None:
    """The default times that get errors, if each costs a pass over the units and they are many."""
    if task.asked or not hazards.units_per_error:
        return None
    inferred = inference_positions(task.grid.times, hazards.units_per_error, None)
    return inferred if inferred.size < task.grid.times.size else None


def _described(settings: Settings, profiles: Profiles, blocks: list[Curves]) -> list[str]:
    """How the errors were made."""
    if not settings.analytic:
        return settings.describe()
    method = "infinitesimal jackknife" if profiles.hazards[0].units_per_error else "delta method"
    level = f"{100 * settings.confidence_level:g}%"
    return [f"Standard errors: {method}; {level} limits.", *thinning_remarks(blocks)]


def thinning_remarks(blocks: list[Curves]) -> list[str]:
    """On the curves that have errors at only some of their default times."""
    return [
        f"Errors are given at {block.inferred_at.size:,} evenly spread times of each curve. Give "
        "times= for others."
        for block in blocks
        if block.inferred_at is not None
    ]


def _notes(
    profiles: Profiles, tasks: list[Task], blocks: list[Curves], lates: list[Bools], *, extend: bool
) -> tuple[list[str], list[str]]:
    """What to warn of, and what only to remark on."""
    notes: list[str] = []
    remarks: list[str] = []
    groups = profiles.context.groups
    for task, curves, late in zip(tasks, blocks, lates, strict=True):
        group = groups[task.group]
        notes += map(group.about, task.gap_notes)
        if late.any():
            note = group.about(_past_the_end(task, late, profiles.newdata.frame.index))
            # The default times serve all strata, so some are bound to end before the last.
            (notes if task.asked or late.all() else remarks).append(note)
        if ((curves.estimate < task.floor - 1e-12) | (curves.estimate > task.ceiling)).any():
            notes.append("Some predictions leave their natural range. They are not clipped.")
    for group, hazards in zip(groups, profiles.hazards, strict=True):
        notes += map(group.about, hazards.problems)
        if not extend:
            (notes if tasks[0].asked else remarks).extend(map(group.about, hazards.extrapolations))
        remarks += hazards.remarks
    return notes, remarks


def _past_the_end(task: Task, late: Bools, rows: pd.Index) -> str:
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
