"""The median and other quantiles of the time to a state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.graph import as_list
from msengine.data.groups import By, described
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, as_numbers
from msengine.data.units import Units
from msengine.data.wording import listed, shown
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits, correction_of, normal_quantile
from msengine.inference.resampling import for_refit, resample
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import PATH_VARIANCES, CurveTask, PathVariance, analysis_of
from msengine.nonparametric.first_visits import VISIT_METHODS, VisitMethod, visit_tasks
from msengine.nonparametric.probabilities import States
from msengine.results.curves import INFERRED, Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats, Positions

_AT_LEVEL = 2.0**-26  # A curve so close to a level is at it, as in R.
_MOST_LEVELS = 1000
_NEAR = 8  # standard errors, beyond which no replicate of a curve strays
_FAR_TIMES = 512


@labelled
def time_to_state(
    h: Histories,
    *,
    state: States = None,
    quantiles: float | Sequence[float] | Floats = 0.5,
    s: float | Sequence[float] | None = None,
    from_state: States = None,
    by: By = None,
    method: VisitMethod = "competing_risks",
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the median, or other quantiles, of the time at which a state is first visited.

    A quantile is the time at which the curve of `ever_visited` reaches its level, and is missing if
    the curve stays below. The other options are as for that function.

    Parameters
    ----------
    quantiles : number or list
        The levels, between 0 and 1.
    variance : {"auto", "jackknife", "greenwood", "aalen", None}
        That of the curve. The quantile's limits are where the curve's limits reach the level
        (Brookmeyer and Crowley), and its standard error is their distance over 2z.

    Returns
    -------
    Result
        The `by` columns, s and from if they are given, to (the state), quantile, estimate, se,
        lower and upper. Times are counted from the origin, not from `s`.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> median = ms.time_to_state(h, state="dead").to_frame()
    >>> median[["estimate", "lower", "upper"]].round(1).to_numpy().tolist()
    [[7.8, 7.3, 8.6]]
    """
    asked = as_numbers("quantiles", quantiles)
    if asked.size > _MOST_LEVELS or ((asked <= 0) | (asked >= 1)).any():
        raise ValueError(
            f"quantiles takes up to {_MOST_LEVELS:,} levels between 0 and 1, as 0.5 is for the "
            f"median; not {listed(asked, 3)}."
        )
    if "quantile" in as_list(by):
        raise ValueError("Rename the column 'quantile': the result's table uses that name.")
    levels, order = np.unique(asked, return_inverse=True)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample_of(h), by, missing, settings, PATH_VARIANCES)
    tasks = visit_tasks(analysis, state, s=s, times=None, from_state=from_state, method=method)
    work = partial(_estimate, levels, analysis.sample.units, analysis.settings)
    outcomes = list(settings.fitter.spread(work, tasks, "Estimates"))
    for task, outcome in zip(tasks, outcomes, strict=True):
        outcome.curves.shown = order
        analysis.problems += map(task.group.about, outcome.notes)
    if bootstrap is not None:
        _bootstrap(analysis, outcomes, bootstrap)
    elif settings.analytic:
        analysis.remarks.append("Limits are where those of the curve reach the level.")
    return analysis.result(
        f"Quantiles of the time to a state ({VISIT_METHODS[method]})",
        "Time",
        [outcome.curves for outcome in outcomes],
        axis=("quantile", "Quantile"),
    )


def first_crossings(times: Floats, curves: Floats, levels: Floats, end: float) -> Floats:
    """(curves, levels): when each step curve first reaches each level, or missing if it never does.

    A curve that stays at a level gives the middle of that stretch, which stops by the `end`.
    """
    highest = np.maximum.accumulate(np.nan_to_num(curves, nan=0.0), axis=1)
    reached = np.array([np.searchsorted(curve, levels - _AT_LEVEL) for curve in highest])
    passed = np.array([np.searchsorted(curve, levels + _AT_LEVEL) for curve in highest])
    return (np.append(times, np.nan)[reached] + np.append(times, end)[passed]) / 2


@dataclass(frozen=True, eq=False)
class _Inversion:
    """A distribution function, and its quantiles as a function of its values."""

    estimand: Estimand
    levels: Floats

    def quantiles(self, curves: Floats) -> Floats:
        """(curves, levels), from values (curves, times)."""
        return first_crossings(self.estimand.grid.times, curves, self.levels, self.estimand.end)

    def replicates(self, draws: Draws) -> Floats:
        return self.quantiles(self.estimand.replicates(draws)[:, 0])[:, None]

    def changes(self, nudging: Draws) -> Floats:
        """A quantile has no derivative in the weights, so the multipliers move the whole curve."""
        curve = self.estimand.estimate()
        moved = curve + (self.estimand.replicates(nudging)[:, 0] - curve) / nudging.scale
        return (self.quantiles(moved) - self.quantiles(curve))[:, None]


class _Quantiles(NamedTuple):
    curves: Curves
    notes: list[str]
    inversion: _Inversion | None = None  # kept only for a bootstrap


def _estimate(levels: Floats, units: Units, settings: Settings, task: CurveTask) -> _Quantiles:
    labels = [task.group.labels | label for label in task.labels]
    nothing = np.full((1, levels.size), np.nan)
    found = Curves(labels, levels, nothing, columns=dict.fromkeys(settings.columns, nothing))
    if isinstance(task.build, str):
        return _Quantiles(found, [task.build])
    begin = task.build(task.grid).begin
    times = np.union1d([begin], task.grid.times)
    grid = Grid(times, times, None, jumps=True)
    estimand = task.build(grid).with_units(units)
    inversion = _Inversion(estimand, levels)
    curve = Curves(labels, times, estimand.estimate(), floor=0.0, ceiling=1.0)
    found.estimate = inversion.quantiles(curve.estimate)
    found.floor = begin
    notes = list(estimand.notes)
    if notes and np.isfinite(last := found.estimate.max(axis=1)).all():
        notes = list(task.build(Grid(last, last, None)).notes)  # What follows moves no quantile.
    name = _curve_name(task.labels[0])
    if (unreached := np.isnan(found.estimate[0])).any():
        notes.append(
            f"The {name} rises only to {curve.estimate[0, -1]:.3g}, so there is no "
            f"quantile for {listed(levels[unreached], 3)}. Ask for a lower one."
        )
    if not settings.wanted:
        return _Quantiles(found, notes)
    kind = str(settings.variance) if settings.analytic else "jackknife"
    se = np.sqrt(estimand.variances(kind, units))
    if settings.bootstrap:
        near = _near_levels(curve.estimate[0], se[0], levels)
        estimand = task.build(replace(grid.at(near), jumps=True)).with_units(units)
        return _Quantiles(found, notes, replace(inversion, estimand=estimand))
    add_limits(curve, se, settings)
    limits = np.vstack([curve.columns["upper"], curve.columns["lower"]])
    limits[:, curve.estimate[0] > 1 - 1e-12] = np.nan  # A curve that has reached 1 has no limits.
    lower, upper = inversion.quantiles(limits)[:, None]
    lower = np.fmin(lower, found.estimate)
    z = normal_quantile(settings.confidence_level)
    se = (upper - lower) / (2 * correction_of(curve, settings).critical(z))
    found.columns = {"se": se, "lower": lower, "upper": upper}
    if (unbounded := np.isnan(upper[0]) & ~unreached).any():
        notes.append(
            f"The lower limit of the {name} does not reach "
            f"{listed(levels[unbounded], 3)}, so that quantile has no upper limit or error."
        )
    return _Quantiles(found, notes)


def _curve_name(label: dict[str, Any]) -> str:
    start = described({name: value for name, value in label.items() if name != "to"})
    return f"probability of a visit to {shown(label['to'])}" + (f" ({start})" if start else "")


def _near_levels(curve: Floats, se: Floats, levels: Floats) -> Positions:
    """The times at which a replicate can cross a level, their neighbours, and a few others."""
    margin = _NEAR * se.max()
    near = np.searchsorted(levels, curve + margin, "right") > np.searchsorted(
        levels, curve - margin
    )
    near[np.searchsorted(curve[:-1], levels - _AT_LEVEL)] = True
    near |= np.roll(near, 1) | np.roll(near, -1)
    near[:: max(curve.size // _FAR_TIMES, 1)] = True
    near[-1] = True
    return np.flatnonzero(near)


def _bootstrap(analysis: Analysis, outcomes: list[_Quantiles], bootstrap: Bootstrap) -> None:
    inversions = [outcome.inversion for outcome in outcomes if outcome.inversion is not None]
    blocks = [outcome.curves for outcome in outcomes if outcome.inversion is not None]
    if not blocks:
        return
    refit = partial(_replicates, inversions)
    linearised = partial(_changes, inversions, bootstrap)
    resample(blocks, analysis.sample.units, analysis.settings, refit, linearised, keep=True)
    for block in blocks:
        analysis.problems += _without_biased_limits(block, bootstrap, analysis.settings)


def _replicates(inversions: list[_Inversion], draws: Draws) -> list[Floats]:
    return [inversion.replicates(draws) for inversion in inversions]


def _changes(
    inversions: list[_Inversion], bootstrap: Bootstrap, batch: list[Draws]
) -> list[Floats]:
    return [
        np.concatenate([inversion.changes(for_refit(draws, bootstrap)) for draws in batch])
        for inversion in inversions
    ]


def _without_biased_limits(block: Curves, bootstrap: Bootstrap, settings: Settings) -> list[str]:
    """The replicates that never reach a level are the latest, so only a few may be left out."""
    assert block.usable is not None
    assert block.replicates is not None
    lost = np.where(np.isnan(block.estimate), 0, bootstrap.n_resamples - block.usable)[0]
    too_many = lost > bootstrap.n_resamples * (1 - settings.confidence_level) / 2
    block.replicates[:, :, too_many] = np.nan
    for name in block.columns.keys() & set(INFERRED):
        block.columns[name][:, too_many] = np.nan
    if not lost.any():
        return []
    consequence = "They are left out."
    if too_many.any():
        consequence = (
            f"That leaves no error or limits for {listed(block.times[too_many], 3)}; without a "
            "bootstrap there is a lower limit."
        )
    return [
        f"For the {_curve_name(block.labels[0])}, up to {lost.max():,} of "
        f"{bootstrap.n_resamples:,} replicates do not reach {listed(block.times[lost > 0], 3)}. "
        f"{consequence}"
    ]
