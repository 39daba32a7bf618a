"""From estimands to a result: the steps that all nonparametric estimators share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from msengine.data.graph import Graph
from msengine.data.groups import By, Group
from msengine.data.partitioned import PartitionedSample
from msengine.data.sample import Sample
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.data.wording import check_choice, shown, span
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import resample
from msengine.inference.settings import InferenceTimes, Settings, inference_positions, thinning_note
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.pooled_estimand import pooled_replicates
from msengine.nonparametric.pooling import PooledAnalysis
from msengine.nonparametric.sizes import sizes_of
from msengine.results.curves import Curves, check_size
from msengine_kernels.compiling import Floats, Positions

_LEAST_COST = 20_000  # In subjects: off a path, a time also costs as much as all other times.
Variance = Literal["auto", "jackknife"] | None
PathVariance = Literal["auto", "jackknife", "greenwood", "aalen"] | None
VARIANCES = ("auto", "jackknife", None)
PATH_VARIANCES = ("auto", "jackknife", "greenwood", "aalen", None)


def analysis_of(
    sample: Sample,
    by: By,
    missing: str,
    settings: Settings,
    variances: Sequence[str | None] = VARIANCES,
) -> Analysis:
    """The groups of a sample in memory or on disk."""
    settings = resolved(settings, variances)
    if isinstance(sample, PartitionedSample):
        return PooledAnalysis(sample, by, missing, settings, variances)
    return Analysis(sample, by, missing, settings, variances)


def resolved(settings: Settings, variances: Sequence[str | None]) -> Settings:
    """`variance="auto"` is the jackknife, which holds with sampling weights and clusters too."""
    check_choice("variance", settings.variance, variances)
    return replace(settings, variance="jackknife") if settings.variance == "auto" else settings


@dataclass(frozen=True)
class CurveTask:
    """Curves for one group. `build` makes them on any grid, or is a note on why it cannot."""

    group: Group
    labels: list[dict[str, Any]]
    grid: Grid
    build: Callable[[Grid], Estimand] | str


class _TaskCurves(NamedTuple):
    """What a task gives, before any bootstrap."""

    curves: Curves
    notes: list[str]
    inferred: Curves | None = None  # the curves at the times that get errors; None without any
    positions: Positions | None = None  # of those times, if they were chosen among all
    estimand: Estimand | None = None  # of `inferred`, kept only for a bootstrap


def estimate_all(
    analysis: Analysis,
    tasks: list[CurveTask],
    *,
    extend: bool | None = False,
    inference_times: InferenceTimes = None,
    infer: bool = True,
    linked: bool = False,
) -> list[Curves]:
    """The curves of each task, with their errors or bootstrap. The notes go to the analysis.

    `extend` is None where the estimator has no such option. Without `infer`, analytic errors are
    left to the caller. If `linked`, groups that share units keep their covariances, for contrasts.
    """
    check_choice("extend", extend, (True, False, None))
    check_size(sum(len(task.labels) * task.grid.times.size for task in tasks))
    settings = analysis.settings if infer else replace(analysis.settings, variance=None)
    work = partial(
        _estimate,
        graph=analysis.sample.graph,
        units=analysis.sample.units,
        settings=settings,
        extend=extend,
        inference_times=inference_times,
        cost=max(analysis.subjects, _LEAST_COST),
        linked=linked and len(analysis.groups) > 1 and not analysis.provenance["independent"],
    )
    outcomes = list(settings.fitter.spread(work, tasks, "Estimates"))
    for task, outcome in zip(tasks, outcomes, strict=True):
        analysis.problems += map(task.group.about, outcome.notes)
    _bootstrap(analysis, outcomes)
    inferred_times = all_times = 0
    for outcome in outcomes:
        if outcome.inferred is not None and outcome.positions is not None:
            outcome.curves.adopt(outcome.inferred, outcome.positions)
            inferred_times += outcome.positions.size
            all_times += outcome.curves.times.size
    analysis.remarks += thinning_note(inferred_times, all_times)
    return [outcome.curves for outcome in outcomes]


def _estimate(
    task: CurveTask,
    *,
    graph: Graph,
    units: Units,
    settings: Settings,
    extend: bool | None,
    inference_times: InferenceTimes,
    cost: int,
    linked: bool,
) -> _TaskCurves:
    """One task's estimates and analytic errors. `cost` is that of one time off a path."""
    labels = [task.group.labels | label for label in task.labels]
    grid = task.grid
    if isinstance(task.build, str):
        nothing = np.full((len(labels), grid.times.size), np.nan)
        curves = Curves(labels, grid.times, nothing, floor=0.0, shown=grid.shown)
        curves.columns = dict.fromkeys(settings.columns, nothing)
        return _TaskCurves(curves, [task.build])
    estimand = task.build(grid).with_units(units)
    curves, notes = point_estimates(estimand, labels, extend)
    inferred = curves
    positions = None
    if settings.wanted and not estimand.on_path:
        positions = inference_positions(grid.times, cost, inference_times)
        inferred = curves.at(positions)
        if positions.size < grid.times.size:
            estimand = task.build(grid.at(positions)).with_units(units)
    if settings.wanted:
        inferred.sizes = partial(sizes_of, estimand, labels, graph, units)
    if settings.analytic:
        se = np.sqrt(estimand.variances(str(settings.variance), units))
        if estimand.on_path:  # At a bound, all that the sweep leaves is rounding.
            se[(inferred.estimate == inferred.floor) | (inferred.estimate == inferred.ceiling)] *= (
                0.0
            )
        add_limits(inferred, se, settings)
        if linked:
            inferred.roots = estimand.influence_roots(units)
            inferred.source = 0
    return _TaskCurves(curves, notes, inferred, positions, estimand if settings.bootstrap else None)


def _bootstrap(analysis: Analysis, outcomes: list[_TaskCurves]) -> None:
    """Fill in errors, limits and bands. All tasks share each replicate's draws."""
    bootstrap = analysis.settings.bootstrap
    estimands = [outcome.estimand for outcome in outcomes if outcome.estimand is not None]
    if bootstrap is None or not estimands:
        return
    blocks = [outcome.inferred for outcome in outcomes if outcome.inferred is not None]
    refit = partial(_replicates, estimands)
    if isinstance(analysis, PooledAnalysis):
        refit = partial(pooled_replicates, estimands, bootstrap, analysis.part_sizes)
    in_memory = not isinstance(analysis, PooledAnalysis)
    analysis.problems += resample(
        blocks, analysis.sample.units, analysis.settings, refit, wide=in_memory
    )


def _replicates(estimands: list[Estimand], draws: Draws) -> list[Floats]:
    return [estimand.replicates(draws) for estimand in estimands]


def point_estimates(
    estimand: Estimand, labels: list[dict[str, Any]], extend: bool | None
) -> tuple[Curves, list[str]]:
    """The curves without errors, missing outside follow-up, and notes on what is missing or odd."""
    grid = estimand.grid
    values = estimand.estimate()
    notes = list(estimand.notes)
    # A sum of shares can round to just past its bound.
    at_ceiling = np.abs(values - estimand.ceiling) <= 1e-9 * np.abs(values)
    values = np.where(at_ceiling, estimand.ceiling, values)
    late = estimand.unfinished() & (not extend)
    advice = "" if extend is None else " extend=True carries the last value on."
    early = grid.exact < estimand.begin
    if late.any():
        notes.append(
            f"Estimates are missing at {span(grid.times[late])}, past the end of follow-up "
            f"({shown(estimand.end)}).{advice}"
        )
    if early.any():
        notes.append(
            f"Estimates are missing at {span(grid.times[early])}, before the start of follow-up "
            f"({shown(estimand.begin)})."
        )
    undefined = np.isnan(values).any(axis=0) & ~late & ~early
    if undefined.any():
        notes.append(
            f"Estimates are missing at {span(grid.times[undefined])}: the denominator is 0."
        )
    values[:, late | early] = np.nan
    outside = ((values < estimand.floor - 1e-12) | (values > estimand.ceiling)).any(axis=0)
    if outside.any():
        notes.append(
            f"Estimates leave their natural range at {span(grid.times[outside])}, as differences "
            "of separate curves can. They are not clipped."
        )
    start = estimand.start if grid.jumps else None
    curves = Curves(
        labels,
        grid.times,
        values,
        floor=estimand.floor,
        ceiling=estimand.ceiling,
        shown=grid.shown,
        start=start,
        end=float(estimand.end) if start and np.isfinite(estimand.end) else None,
    )
    return curves, notes
