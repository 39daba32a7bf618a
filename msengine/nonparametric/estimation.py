"""From estimands to a result: the steps that all nonparametric estimators share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.wording import check_choice, shown, span
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import resample
from msengine.inference.settings import inference_positions, thinning_note
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.pooling import PooledAnalysis
from msengine.results.curves import Curves, check_size
from msengine_kernels.compiling import Floats

_LEAST_COST = 20_000  # In subjects: off a path, a time also costs as much as all other times.
PATH_VARIANCES = ("jackknife", "greenwood", "aalen", None)


@dataclass(frozen=True)
class Task:
    """Curves for one group. `build` makes them on any grid, or is a note on why it cannot."""

    group: Group
    labels: list[dict[str, Any]]
    grid: Grid
    build: Callable[[Grid], Estimand] | str


def estimate_all(
    analysis: Analysis,
    tasks: list[Task],
    *,
    extend: bool | None = False,
    inference_times: Any = None,
    infer: bool = True,
) -> list[Curves]:
    """Estimate the tasks. `extend` is None where the estimator has no such option."""
    check_choice("extend", extend, (True, False, None))
    check_size(sum(len(task.labels) * task.grid.times.size for task in tasks))
    settings, units = analysis.settings, analysis.sample.units
    settings = settings if infer else replace(settings, variance=None)

    def work(task: Task) -> tuple[Curves, Any, list[str]]:
        labels, grid = [task.group.labels | label for label in task.labels], task.grid
        if isinstance(task.build, str):
            nothing = np.full((len(labels), grid.times.size), np.nan)
            curves = Curves(labels, grid.times, nothing, 0.0, shown=grid.shown)
            curves.columns = dict.fromkeys(settings.columns, nothing)
            return curves, None, [task.build]
        estimand = task.build(grid).with_units(units)
        curves, notes = point_estimates(estimand, labels, extend)
        part, at = curves, None
        if settings.wanted and not estimand.on_path:
            subjects = (
                analysis.sample.n_subjects if units.frequency is None else units.frequency.sum()
            )
            at = inference_positions(grid.times, max(int(subjects), _LEAST_COST), inference_times)
            part = curves.at(at)
            if at.size < grid.times.size:
                estimand = task.build(grid.at(at)).with_units(units)
        if settings.analytic:
            se = np.sqrt(estimand.variances(str(settings.variance), units))
            se[(part.estimate == 0) | (part.estimate == part.ceiling)] *= not estimand.on_path
            add_limits(part, se, settings.confidence_level)
        return curves, (estimand if settings.bootstrap else None, part, at), notes

    outcomes = list(settings.fitter.spread(work, tasks, "Estimates"))
    for task, (_, _, notes) in zip(tasks, outcomes, strict=True):
        analysis.problems += map(task.group.about, notes)
    made: list[Any] = [(curves, *rest) for curves, rest, _ in outcomes if rest]
    if settings.bootstrap and made:
        estimands = [estimand for _, estimand, _, _ in made]
        refit = analysis.replicates if isinstance(analysis, PooledAnalysis) else _replicates
        parts = [part for _, _, part, _ in made]
        analysis.problems += resample(
            parts, units, settings, partial(refit, estimands), wide=refit is _replicates
        )
    thinned = [(curves, part, at) for curves, _, part, at in made if at is not None]
    for curves, part, at in thinned:
        curves.adopt(part, at)
    analysis.remarks += thinning_note(
        sum(at.size for _, _, at in thinned), sum(curves.times.size for curves, _, _ in thinned)
    )
    return [curves for curves, _, _ in outcomes]


def _replicates(estimands: list[Estimand], draws: Draws) -> list[Floats]:
    return [estimand.replicates(draws) for estimand in estimands]


def point_estimates(
    estimand: Estimand, labels: list[dict[str, Any]], extend: bool | None
) -> tuple[Curves, list[str]]:
    grid, values, notes = estimand.grid, estimand.estimate(), list(estimand.notes)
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
    if (undefined := np.isnan(values).any(axis=0) & ~late & ~early).any():
        notes.append(
            f"Estimates are missing at {span(grid.times[undefined])}: the denominator is 0."
        )
    values[:, late | early] = np.nan
    if (outside := ((values < -1e-12) | (values > estimand.ceiling)).any(axis=0)).any():
        notes.append(
            f"Estimates leave their natural range at {span(grid.times[outside])}, as differences "
            "of separate curves can. They are not clipped."
        )
    start = estimand.start if grid.jumps else None
    return Curves(
        labels, grid.times, values, 0.0, estimand.ceiling, shown=grid.shown, start=start
    ), notes
