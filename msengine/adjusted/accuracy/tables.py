"""From the scores of a cohort to blocks of curves, with their errors or replicates."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msengine.adjusted.accuracy.cohort import RiskGroups, ScoredCohort, ScoredTime
from msengine.adjusted.accuracy.given import Label
from msengine.adjusted.accuracy.measures import MEASURES
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.fitting.newton import square_root
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits, correction_of
from msengine.inference.resampling import resample
from msengine.inference.settings import Settings
from msengine.results.corrections import Correction
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats

CALIBRATION = "calibration"


class _Curve(NamedTuple):
    """Where a calibration curve stands among a cohort's outputs."""

    time: int
    model: int
    groups: int


@dataclass(frozen=True, eq=False)
class _Layout:
    """Which of a cohort's outputs each of its blocks holds."""

    cohort: ScoredCohort
    measures: list[int]
    curves: list[_Curve]

    def split(self, values: Floats) -> list[Floats]:
        """From (..., times, models, outputs) to (..., curves, points) for each block."""
        first = len(MEASURES)
        return [
            *(values[..., measure].swapaxes(-1, -2).copy() for measure in self.measures),
            *(
                values[..., time, model, None, first : first + groups].copy()
                for time, model, groups in self.curves
            ),
        ]


class Heading(NamedTuple):
    """What the rows of one cohort are about."""

    group: Label
    outcome: dict[str, Any]  # s, from and to
    grid: Grid


class AccuracyTables:
    """Collects the blocks of all cohorts."""

    def __init__(self, models: list[Label], measures: list[str], settings: Settings) -> None:
        self._models = models
        self._names = [name for name in measures if name != CALIBRATION]
        self._calibrated = CALIBRATION in measures
        self._settings = settings
        self.measures: list[Curves] = []
        self.calibration: list[Curves] = []
        self._layouts: list[_Layout] = []  # of the cohorts, for a bootstrap
        self._resampled: list[Curves] = []
        self.risk_groups: list[RiskGroups] = []  # for each calibration curve

    def _measure(self, about: Heading, name: str, estimate: Floats) -> Curves:
        labels = [about.group | model | about.outcome | {"measure": name} for model in self._models]
        return Curves(labels, about.grid.times, estimate, *MEASURES[name], shown=about.grid.shown)

    def add_empty(self, about: Heading) -> None:
        missing = np.full((len(self._models), about.grid.times.size), np.nan)
        for name in self._names:
            self.measures.append(self._measure(about, name, missing))
            self.measures[-1].columns = dict.fromkeys(self._settings.columns, missing)

    def add(self, about: Heading, cohort: ScoredCohort, scored: list[ScoredTime]) -> None:
        grid = about.grid
        shown = range(len(scored)) if grid.shown is None else dict.fromkeys(grid.shown.tolist())
        curves = {
            _Curve(time, model, groups.predicted.size): groups
            for model in range(len(self._models) * self._calibrated)
            for time in shown
            if (groups := scored[time].groups[model]) is not None
        }
        layout = _Layout(cohort, [list(MEASURES).index(name) for name in self._names], [*curves])
        estimates = iter(layout.split(np.array([each.outputs for each in scored])))
        measures = [self._measure(about, name, next(estimates)) for name in self._names]
        for name, block in zip(self._names, measures, strict=True):
            if name == "auc":
                self._rest_on(block, np.array([each.clusters for each in scored]))
        calibration = []
        for (time, model, count), groups in curves.items():
            when = {"time": float(grid.times[time])}
            label = about.group | self._models[model] | about.outcome | when
            # Notes on failed replicates speak of this time. `finish` puts the predictions here.
            times = np.full(count, grid.times[time])
            calibration.append(Curves([label], times, next(estimates), 0.0, 1.0))
            calibration[-1].columns["subjects"] = groups.subjects[None]
            self._rest_on(calibration[-1], groups.clusters)
            self.risk_groups.append(groups)
        if self._settings.analytic:
            variances = layout.split(np.array([each.variances for each in scored]))
            for block, variance in zip([*measures, *calibration], variances, strict=True):
                add_limits(block, np.sqrt(variance), self._settings)
            self._link(measures, layout, scored)
        elif self._settings.bootstrap:
            self._layouts.append(layout)
            self._resampled += [*measures, *calibration]
        self.measures += measures
        self.calibration += calibration

    def _rest_on(self, block: Curves, clusters: Floats) -> None:
        """For estimates that only some of the clusters bear on, so many at each point."""
        if correction_of(block, self._settings).is_needed:
            block.correction = Correction.of(clusters)

    def _link(self, blocks: list[Curves], layout: _Layout, scored: list[ScoredTime]) -> None:
        """Keep the covariances between the models and measures at each time, for contrasts."""
        roots = np.array([square_root(each.covariance) for each in scored]).swapaxes(0, 1)
        for block, measure in zip(blocks, layout.measures, strict=True):
            block.loadings = roots[measure :: len(MEASURES)].copy()
            if block.labels[0]["measure"] == "null_brier":  # Models must not differ by rounding.
                known = np.isfinite(block.estimate).argmax(axis=0)
                block.loadings[:] = block.loadings[known, np.arange(known.size)]
            block.source = len(self.measures)

    def finish(self, units: Units) -> list[str]:
        """Run any bootstrap, and return its notes."""
        notes = []
        if self._resampled:
            refit = partial(_refitted, self._layouts)
            linearised = partial(_linearised, self._layouts)
            notes = resample(self._resampled, units, self._settings, refit, linearised)
        for block, groups in zip(self.calibration, self.risk_groups, strict=True):
            block.times = groups.predicted
        return notes


def _refitted(layouts: list[_Layout], draws: Draws) -> list[Floats]:
    return [values for each in layouts for values in each.split(each.cohort.refitted(draws))]


def _linearised(layouts: list[_Layout], batches: list[Draws]) -> list[Floats]:
    return [values for each in layouts for values in each.split(each.cohort.linearised(batches))]
