"""Errors and replicates of estimates that know each unit's influence on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from msengine.data.groups import By
from msengine.data.sample import Sample
from msengine.data.units import Units
from msengine.data.wording import check_choice
from msengine.inference.analysis import Analysis
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import resample
from msengine.inference.settings import Settings
from msengine.results.covariances import chunks, variances
from msengine.results.curves import Curves, Roots
from msengine_kernels.compiling import Floats, Positions


class Statistic(Protocol):
    """A block of curves, at its times with inference, as a function of the units' weights."""

    def influence(self, curves: Positions, times: Positions) -> Floats:
        """(units, outputs): the derivative of curves[k] at times[k] in each unit's log weight."""

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, curves, times)"""


@dataclass(frozen=True, eq=False)
class StatisticRoots(Roots):
    statistic: Statistic
    units: Units

    @property
    def sources(self) -> int:
        return self.units.count

    def at(self, curves: Positions, times: Positions) -> Floats:
        influence = self.statistic.influence(curves, times)
        if self.units.frequency is not None:
            influence /= np.sqrt(np.maximum(self.units.frequency, 1))[:, None]
        return influence


def analysis_for(
    sample: Sample,
    by: By,
    missing: str,
    settings: Settings,
    model_based: str = "jackknife",
    kind: type[Analysis] = Analysis,
) -> Analysis:
    """`variance="auto"` is the model-based one, unless there are sampling weights or clusters."""
    choices = list(dict.fromkeys([model_based, "jackknife", None]))
    check_choice("variance", settings.variance, ["auto", *choices])
    if settings.variance == "auto":
        settings = replace(settings, variance=model_based if sample.units.simple else "jackknife")
    return kind(sample, by, missing, settings, choices)


def link(curves: Curves, statistic: Statistic, units: Units) -> None:
    """Let contrasts allow for the units that these curves share with any others of the call."""
    curves.roots = StatisticRoots(statistic, units)
    curves.source = 0


def add_errors(
    analysis: Analysis, blocks: Sequence[Curves], statistics: Sequence[Statistic]
) -> None:
    """By the bootstrap, or else by the infinitesimal jackknife."""
    settings = analysis.settings
    units = analysis.sample.units
    if settings.bootstrap is not None:
        refit = partial(_replicates, statistics)
        analysis.problems += resample(list(blocks), units, settings, refit)
        return
    for block, statistic in zip(blocks, statistics, strict=True):
        roots = StatisticRoots(statistic, units)
        times, curves = np.nonzero(~np.isnan(block.estimate.T))
        parts = [(curves[chunk], times[chunk]) for chunk in chunks(times.size, units.count)]
        variance = np.full(block.estimate.shape, np.nan)
        found = settings.runner.spread(partial(_variances, roots), parts, "Standard errors")
        for part, values in zip(parts, found, strict=True):
            variance[part] = values
        add_limits(block, np.sqrt(variance), settings)
        link(block, statistic, units)


def _variances(roots: StatisticRoots, outputs: tuple[Positions, Positions]) -> Floats:
    stop_if_abandoned()
    return variances(roots.at(*outputs), 0)


def _replicates(statistics: Sequence[Statistic], draws: Draws) -> list[Floats]:
    return [statistic.replicates(draws) for statistic in statistics]
