"""Covariates as at a landmark. A time scale has moved on since the start of its row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from msengine.data.clock import merge_times
from msengine.data.episodes import Episodes
from msengine.data.groups import By, Group, by_columns, split
from msengine.data.joins.running_scales import restarts
from msengine.data.sample import Sample
from msengine.data.wording import listed, shown
from msengine.formulas.design import Design, build_design
from msengine.formulas.variables import formula_variables
from msengine.inference.analysis import Analysis
from msengine.inference.settings import Settings
from msengine_kernels.compiling import Bools, Floats

# From all rows and a landmark, to the rows that are in a sample at that landmark.
InSample = Callable[[Episodes, float], Bools]


def read_at(sample: Sample, columns: Sequence[str], s: float) -> Sample:
    """The same subjects, with those of the columns that are scales fixed at their readings at s."""
    scales = [name for name in sample.scales if name in columns]
    if not scales:
        return sample
    covariates = sample.covariates.copy(deep=False)
    for name in scales:
        readings = np.full(len(sample.covariates), np.nan)
        readings[sample.episodes.row] = _readings(sample, name, s)[sample.episodes.subject]
        covariates[name] = readings
    running = {name: since for name, since in sample.scales.items() if name not in scales}
    return sample.changed(covariates=covariates, scales=running)


def _readings(sample: Sample, scale: str, s: float) -> Floats:
    """Each subject's reading at s, which is missing if the scale has yet to start."""
    rows = sample.episodes
    at_start = sample.covariates[scale].to_numpy(dtype=np.float64).take(rows.row)
    running = np.isfinite(at_start)
    # The first row with a reading is the one that no splitting can change.
    earliest = running & (rows.first | ~np.roll(running, 1) | restarts(sample, scale))
    if sample.scales[scale] is not None:
        earliest &= rows.start <= s
        places = np.flatnonzero(earliest)  # Of several starts by s, the latest counts.
        earliest[places[:-1]] = np.diff(rows.subject[places]) != 0
    values = at_start[earliest] - rows.start[earliest] + s
    if values.size:  # Rounding must not turn one reading into several, or a constant into a term.
        merge_times(values.copy(), values, sample.clock.tolerance, sample.clock.typical)
    readings = np.full(sample.n_subjects, np.nan)
    readings[rows.subject[earliest]] = values
    return readings


class LandmarkAnalysis(Analysis):
    """An analysis whose groups and designs are those at a landmark."""

    def __init__(
        self,
        sample: Sample,
        by: By,
        missing: str,
        settings: Settings,
        variances: Sequence[str | None],
    ) -> None:
        sample = sample.spelled(by)
        self._grouping = by_columns(sample.covariates, by)
        self.grouping_scales = [name for name in self._grouping if name in sample.scales]
        fixed = [name for name in self._grouping if name not in sample.scales]
        super().__init__(sample, fixed, missing, settings, variances)

    def require_at(
        self, columns: Sequence[str], marks: Sequence[float], in_sample: InSample
    ) -> None:
        """Keep the subjects who have these columns and a group wherever they are in a sample."""
        self.require(
            list(dict.fromkeys([*columns, *self.grouping_scales])),
            lambda rows: np.logical_or.reduce([in_sample(rows, s) for s in marks]),
        )

    def groups_at(self, marks: Sequence[float]) -> list[tuple[Group, int]]:
        """Each group with the number of each landmark. No subject may be left out after this."""
        if not self.grouping_scales:
            return list(product(self.groups, range(len(marks))))
        at_marks = [self._split_at(s) for s in marks]
        # A scale never stops, so the last landmark's groups hold everybody.
        self.regroup(at_marks[int(np.argmax(marks))])
        if not self.groups:
            raise ValueError(
                f"Nobody has a reading of {listed(self.grouping_scales)} by s = "
                f"{shown(max(marks))}. Give a later s."
            )
        return [(group, number) for number, groups in enumerate(at_marks) for group in groups]

    def _split_at(self, s: float) -> list[Group]:
        fixed = read_at(self.sample, self._grouping, s)
        rows = fixed.episodes
        running = fixed.covariates[self.grouping_scales].notna().all(axis=1).to_numpy()[rows.row]
        if not (running & (rows.weight > 0)).any():
            return []
        # Subjects keep the numbers by which they get their draws.
        return split(fixed.changed(episodes=rows[running]), self._grouping)


def designs_at(
    sample: Sample, formula: str, marks: Sequence[float], in_sample: InSample
) -> dict[float, Design]:
    """The design at each landmark. They share one coding, learned from the readings at all."""
    rows = sample.episodes
    variables = formula_variables(formula, sample.covariates)
    used = [in_sample(rows, s) & (rows.weight > 0) for s in marks]
    if not any(name in sample.scales for name in variables):
        return dict.fromkeys(marks, build_design(sample, formula, np.logical_or.reduce(used)))
    tables = [read_at(sample, variables, s).covariates[variables] for s in marks]
    offsets = len(sample.covariates) * np.arange(len(marks))
    episodes = Episodes.joined([replace(rows, row=rows.row + first) for first in offsets])
    stacked = sample.changed(episodes=episodes, covariates=pd.concat(tables), scales={})
    design = build_design(stacked, formula, np.concatenate(used))
    versions = np.split(design.version, offsets[1:])
    return {s: replace(design, version=version) for s, version in zip(marks, versions, strict=True)}
