"""Aalen's additive hazards model for each transition."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair, Transition, Transitions
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.new_data import NewData
from msengine.data.sample import Sample
from msengine.data.times import Grid, Times, asked_grid
from msengine.data.units import Units
from msengine.data.wording import counted, listed, shown, span
from msengine.fitting.basis import Basis, collinearity_notes
from msengine.fitting.options import formulas_of
from msengine.fitting.risk_sets import AtRisk
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design
from msengine.hazards.clocks import clocks_in, design_with_entry, require_covariates
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.coverage import Coverage, Followed, coverage_of
from msengine.hazards.jump_gradients import ProfileHazard
from msengine.hazards.jumps import Increments, JumpHazards
from msengine.hazards.model import HazardModel
from msengine.hazards.prediction import Predictor
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.linearisation import Linearisation
from msengine.inference.resampling import resample
from msengine.inference.settings import Missing, Settings
from msengine.results.curves import Curves, check_size
from msengine.results.fitted import CurveModel, CurveRecord
from msengine.results.uncertainty import Bootstrap
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.additive import event_effects
from msengine_kernels.simd.lanes import LANES


class _Transition:
    def __init__(
        self,
        sample: Sample,
        group: Group,
        pair: Pair,
        design: Design,
        kept: Bools,
        asked: Grid | None,
    ) -> None:
        self.group, self.pair, self.coding, self._kept = group, pair, design.coding, kept
        rows = group.rows[(group.rows.origin == pair[0]) & (group.rows.stop > group.rows.start)]
        self._at_risk = AtRisk.of(rows.start, rows.stop, rows.target == pair[1])
        self.end = float(group.rows.stop.max())
        rows, self.times = rows[self._at_risk.order], self._at_risk.times
        self.grid = asked or Grid.at_jumps(self.times, self.end)
        self._basis = Basis.of((design.of(rows) if len(rows) else design.matrix)[:, kept])
        self._x = self._basis.rows(design.of(rows)[:, kept])
        self._weight, self._unit = rows.weight, sample.units.of_subject[rows.subject]
        self._event = rows.target == pair[1]
        self._by_entry = np.argsort(self._at_risk.sets.entry, kind="stable")
        self._copies = (
            rows.weight[self._event] if sample.has_frequencies else np.ones(self._event.sum())
        )
        self.effects, self.solved = self.sweep()

    def sweep(self, draw: tuple[Draws, int] | None = None) -> tuple[Floats, Bools]:
        """What each event adds to the kept coefficients, and the times of full rank."""
        stop_if_abandoned()
        weight = (
            self._weight if draw is None else self._weight * draw[0].factors(self._unit, draw[1])
        )
        effects = np.zeros((self._copies.size, self._x.shape[1]))
        solved = np.zeros(self.times.size, dtype=bool)
        sets = self._at_risk.sets
        event_effects(
            self._x, weight, sets.entry, sets.exit, self._event, self._by_entry, effects, solved
        )
        return effects @ self._basis.to_coefficients.T, solved

    def hazard(self, sample: Sample, draw: tuple[Draws, int] | None = None) -> "_Hazard":
        firsts = np.flatnonzero(np.diff(self._at_risk.event_time, prepend=-1))
        shape = self.pair, self.coding, self._kept, self._basis, self.times, self.horizon
        if draw is None:
            coverage = coverage_of(sample, self.group.rows, [self.pair[0]])
            return _Hazard(*shape, self.effects, firsts, self._copies, coverage._asdict())
        return _Hazard(*shape, self.by_time(self.sweep(draw)[0]), None, None, None)

    def by_time(self, values: Floats, *, squares: bool = False) -> Floats:
        """Sums over the events at each time, of values (events, k) or their squares."""
        values = values**2 / self._copies[:, None] if squares else values
        firsts = np.flatnonzero(np.diff(self._at_risk.event_time, prepend=-1))
        return np.add.reduceat(values, firsts) if firsts.size else values

    @property
    def horizon(self) -> float:
        """From this time on, those at risk are too few to tell the effects apart."""
        last = np.flatnonzero(self.solved)[-1] + 1 if self.solved.any() else 0
        return float(np.append(self.times, np.inf)[last])

    def cumulative(self, effects: Floats, *, squares: bool = False) -> Floats:
        """(terms, times of the grid)"""
        sums = np.cumsum(
            np.vstack([np.zeros(effects.shape[1]), self.by_time(effects, squares=squares)]), axis=0
        )
        out = np.full((self._kept.size, self.grid.times.size), np.nan)
        out[self._kept] = sums[np.searchsorted(self.times, self.grid.exact, side="right")].T
        out[np.flatnonzero(self._kept)[self._basis.undetermined() | (not self.times.size)]] = np.nan
        out[:, (self.grid.exact >= self.horizon) | (self.grid.exact > self.end)] = np.nan
        return out

    def notes(self, graph: Graph) -> list[str]:
        name, times, notes = graph.name(self.pair), self.grid.times, []
        if not self.times.size:
            return [f"{name} has no events; its effects cannot be estimated."]
        if (lost := self._basis.undetermined()).any():
            terms = np.array(self.coding.names)[self._kept][lost].tolist()
            notes.append(
                f"Those at risk of {name} cannot tell {listed(terms)} from other terms, so they "
                "are missing."
            )
        if (skipped := ~self.solved & (self.times < self.horizon)).any():
            notes.append(
                f"The events of {name} at {span(self.times[skipped])} are not used: too few are at "
                "risk to tell the terms apart."
            )
        if (late := self.grid.exact >= self.horizon).any():
            notes.append(
                f"Estimates of {name} are missing at {span(times[late])}: from "
                f"{shown(self.horizon)} on, too few are at risk."
            )
        if (late := ~late & (self.grid.exact > self.end)).any():
            notes.append(
                f"Estimates are missing at {span(times[late])}, past the end of follow-up "
                f"({shown(self.end)})."
            )
        return notes


@stored("additive_hazard")
class _Hazard(NamedTuple):
    """One transition without its data. A replicate has its effects by time, and no errors."""

    pair: Pair
    coding: Coding
    kept: Bools
    basis: Basis
    times: Floats
    horizon: float
    effects: Floats  # (events, kept terms)
    firsts: Positions | None  # of the events at each time
    copies: Floats | None
    follow_up: dict[str, Any] | None  # the fields of its Coverage

    def _check(self) -> None:
        if self.follow_up is not None:
            Coverage(**self.follow_up).check(strata=1)


def _places(fits: list[_Hazard]) -> list[slice]:
    """Of each transition's parameters, which are the jumps (times, kept terms) in C order."""
    ends = np.cumsum([fit.times.size * fit.effects.shape[1] for fit in fits]).tolist()
    return list(map(slice, [0, *ends], ends))


@dataclass(frozen=True, eq=False)
class _ProfileJumps(ProfileHazard):
    time: Floats
    size: Floats
    x: Floats
    parameters: slice

    def add_gradient(self, slopes: Floats, gradient: Floats) -> None:
        by_term = slopes[:, None, :] * self.x[:, None]
        gradient[self.parameters] += by_term.reshape(-1, slopes.shape[1])

    def along(self, shifts: Floats) -> Floats:
        return (
            shifts[:, self.parameters].reshape(len(shifts), self.time.size, self.x.size) @ self.x
        ).T


@dataclass(frozen=True, eq=False)
class _AdditiveLinearisation(Linearisation[Floats]):
    fits: list[_Hazard]
    transitions: list[_Transition] | None = None

    @property
    def sources(self) -> int:
        return sum(len(fit.effects) for fit in self.fits)

    def root(self, gradient: Floats) -> Floats:
        roots = []
        for fit, place in zip(self.fits, _places(self.fits), strict=True):
            assert fit.firsts is not None
            assert fit.copies is not None
            in_jumps = gradient[place].reshape(
                fit.times.size, fit.effects.shape[1], gradient.shape[1]
            )
            by_event = in_jumps.repeat(np.diff(fit.firsts, append=len(fit.effects)), axis=0)
            roots.append(
                np.einsum("ej,ejk->ek", fit.effects, by_event) / np.sqrt(fit.copies)[:, None]
            )
        return np.vstack(roots)

    def influence(self, gradient: Floats) -> Floats:
        raise NotImplementedError

    def shifts(self, draws: Draws) -> Floats:
        assert self.transitions is not None
        nudged = draws._replace(base=1.0, scale=2.0**-17)
        return (
            np.array(
                [
                    np.concatenate(
                        [
                            each.by_time(each.sweep((nudged, lane))[0] - each.effects).ravel()
                            for each in self.transitions
                        ]
                    )
                    for lane in range(draws.lanes)
                ]
            )
            / nudged.scale
        )


class _AdditiveHazards(JumpHazards):
    covariance = np.zeros((0, 0))

    def __init__(self, graph: Graph, fits: list[_Hazard], newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fits = {
            fit.pair: (fit, newdata.once(fit.coding, fit.coding.apply)[:, fit.kept]) for fit in fits
        }
        self._places = dict(zip(self._fits, _places(fits), strict=True))
        self.parameters = _places(fits)[-1].stop

    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProfileHazard:
        fit, x = self._fits[pair]
        size = fit.effects @ x[profile]
        if fit.firsts is not None and fit.firsts.size:
            size = np.add.reduceat(size, fit.firsts)
        first, last = np.searchsorted(fit.times, [low, high], side="right").tolist()
        start = self._places[pair].start
        parameters = slice(start + first * x.shape[1], start + last * x.shape[1])
        return _ProfileJumps(fit.times[first:last], size[first:last], x[profile], parameters)

    def times(self, pair: Pair) -> Floats:
        return self._fits[pair][0].times

    def followed(self, pair: Pair) -> Followed | None:
        if (follow_up := self._fits[pair][0].follow_up) is None:
            return None
        stratum = np.zeros(self.profiles, dtype=np.int64)
        return Followed(self.graph.name(pair), Coverage(**follow_up), [{}], stratum)

    def known(self, pair: Pair) -> Bools:
        fit, x = self._fits[pair]
        if not (known := np.isfinite(x).all(axis=1) & ~fit.basis.cannot_predict(x, None)).all():
            self.problems.append(
                f"Estimates are missing for {counted((~known).sum(), 'row')} without a covariate "
                "or its effect."
            )
        return known

    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> Increments:
        fit, x = self._fits[pair]
        if fit.horizon <= high:
            self.problems.append(
                f"The hazard of {self.graph.name(pair)} is taken as 0 from {shown(fit.horizon)} "
                "on, where too few are at risk."
            )
        size = fit.effects @ x[profiles].T
        noise = np.zeros_like(size)
        if fit.firsts is not None and fit.copies is not None and fit.firsts.size:
            noise = np.sqrt(np.add.reduceat(size**2 / fit.copies[:, None], fit.firsts))
            size = np.add.reduceat(size, fit.firsts)
        kept = (low < fit.times) & (fit.times <= high)
        no_coefficients = np.empty((kept.sum(), 0)), np.empty((0, LANES))
        number = list(self._fits).index(pair)
        return Increments(fit.times[kept], size[kept], noise[kept], *no_coefficients, number)


class AdditivePredictor(Predictor[list[_Hazard]]):
    def hazards(self, group: int, fit: list[_Hazard], newdata: NewData) -> JumpHazards:
        return _AdditiveHazards(self.context.graph, fit, newdata)

    def linearisation(self, group: int) -> _AdditiveLinearisation:
        return _AdditiveLinearisation(self.record.fits[group])

    def parameters(self) -> int:
        return sum(_places(fits)[-1].stop for fits in self.record.fits)

    def jump_times(self) -> list[Floats]:
        return [fit.times for fits in self.record.fits for fit in fits]


@dataclass(frozen=True, eq=False)
class AdditiveData:
    analysis: Analysis
    transitions: list[_Transition]

    @property
    def units(self) -> Units:
        return self.analysis.sample.units

    def _in_group(self, group: int) -> list[_Transition]:
        return [each for each in self.transitions if each.group is self.analysis.groups[group]]

    @cached_property
    def hazards(self) -> HazardRecord[list[_Hazard]]:
        return HazardRecord(
            context=FitContext.of(self.analysis),
            pairs=list(dict.fromkeys(each.pair for each in self.transitions)),
            name="additive hazard models",
            fits=[
                [each.hazard(self.analysis.sample) for each in self._in_group(group)]
                for group in range(len(self.analysis.groups))
            ],
        )

    def refit(self, group: int, draws: Draws, lane: int) -> list[_Hazard]:
        return [each.hazard(self.analysis.sample, (draws, lane)) for each in self._in_group(group)]

    def linearisation(self, group: int) -> _AdditiveLinearisation:
        return _AdditiveLinearisation(self.hazards.fits[group], self._in_group(group))


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveRecord(CurveRecord):
    hazards: HazardRecord[list[_Hazard]] | None = None  # Until it is saved, the handle makes them.


@stored("additive_model", record=AdditiveRecord)
class AdditiveModel(CurveModel[AdditiveRecord, AdditiveData], HazardModel):
    """Cumulative coefficients of additive hazard models. `ms.additive` makes it; users do not."""

    @cached_property
    def _predictor(self) -> AdditivePredictor:
        return AdditivePredictor(self._record.hazards or self._data.hazards, self._handle)

    def _to_save(self) -> AdditiveRecord:
        return replace(self._record, hazards=self._predictor.record_to_save())


def additive(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    transitions: Transitions = None,
    times: Times = None,
    by: By = None,
    variance: Literal["aalen"] | None = "aalen",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> AdditiveModel:
    """Fit Aalen's model, hazard = x'b(t), to each transition, and report the integrals of b.

    Tied events share one risk set. The variance adds up the squared contributions of the events;
    with sampling weights or clusters, use the bootstrap. Other options are as for `cox`.
    """
    sample = sample_of(h, formula)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    if settings.analytic and not sample.units.simple:
        raise ValueError(
            "With sampling weights or clusters, pass bootstrap=ms.Bootstrap() or variance=None."
        )
    analysis, graph = Analysis(sample, by, missing, settings, ("aalen", None)), sample.graph
    formulas = formulas_of(graph, formula, transitions)
    if clocks := [name for own in formulas.values() for name in clocks_in(own, sample)]:
        raise ValueError(f"The additive model does not take {clocks[0]!r}. ms.cox does.")
    require_covariates(analysis, formulas)
    designs, kept, asked = {}, {}, asked_grid(times, sample.clock)
    for own in dict.fromkeys(formulas.values()):
        users = [pair for pair in formulas if formulas[pair] == own]
        designs[own] = design_with_entry(analysis.sample, own, [origin for origin, _ in users])
        kept[own] = (basis := Basis.of(designs[own].matrix)).kept
        analysis.problems += [
            f"On {listed(map(graph.name, users))}: {note}"
            for note in collinearity_notes(basis, designs[own].coding.names)
        ]

    def fit_one(task: tuple[Group, Pair]) -> _Transition:
        return _Transition(
            analysis.sample, *task, designs[formulas[task[1]]], kept[formulas[task[1]]], asked
        )

    rows = analysis.sample.episodes
    for (origin, target), own in formulas.items():
        events = int(((rows.origin == origin) & (rows.target == target)).sum())
        times_shown = asked.times.size * len(analysis.groups) if asked else 0
        check_size(max(events, times_shown) * len(designs[own].coding.names))
    tasks, blocks = list(product(analysis.groups, formulas)), []
    fits = list(settings.fitter.spread(fit_one, tasks, "Models", analysis.groups))
    for fit in fits:
        analysis.problems += map(fit.group.about, fit.notes(graph))
        labels = [
            fit.group.labels | graph.labels(fit.pair) | {"term": name} for name in fit.coding.names
        ]
        start = (
            (float(fit.group.rows.start.min()), np.zeros(len(labels))) if fit.grid.jumps else None
        )
        blocks.append(
            Curves(
                labels,
                fit.grid.times,
                fit.cumulative(fit.effects),
                null=0.0,
                shown=fit.grid.shown,
                start=start,
            )
        )
        if settings.analytic:
            add_limits(
                blocks[-1], np.sqrt(fit.cumulative(fit.effects, squares=True)), confidence_level
            )

    def replicates(draws: Draws) -> list[Floats]:
        return [
            np.array([fit.cumulative(fit.sweep((draws, lane))[0]) for lane in range(draws.lanes)])
            for fit in fits
        ]

    if bootstrap:
        analysis.problems += resample(blocks, analysis.sample.units, settings, replicates)
    title, notes = analysis.describe("Additive hazard models")
    context = FitContext.of(analysis)
    record = AdditiveRecord(
        title=title,
        notes=notes,
        blocks=blocks,
        settings=settings,
        quantity="Cumulative coefficient",
        independent=context.independent,
    )
    return AdditiveModel(record, AdditiveData(analysis, fits))
