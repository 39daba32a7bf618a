"""Each transition's formula in a hazard model, with the clocks that it may use as covariates."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Pair
from msengine.data.sample import CLOCKS, CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE, Sample
from msengine.data.times import as_numbers
from msengine.data.wording import check_choice, gigabytes, listed
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design, build_design
from msengine.formulas.factors import Memory
from msengine.formulas.terms import parse
from msengine.formulas.variables import formula_variables
from msengine.inference.analysis import Analysis
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats

_MOST_PIECES = 2 * 10**7


def clocks_in(formula: str, sample: Sample) -> list[str]:
    """The clocks that a formula names. A column of the same name takes precedence."""
    words = parse(formula, sample.covariates.columns).words
    return [name for name in CLOCKS if name in words and name not in sample.covariates]


def _typical_reading(clock: str, sample: Sample, origin: int) -> float:
    """Within what the clock reads in a state, since far outside it a hazard ratio overflows."""
    rows = sample.episodes
    if not (there := at_risk_in(sample, [origin])).any():
        return sample.clock.typical
    entered = rows.entered[there]
    stop = rows.stop[there]
    seen = {ENTRY_TIME: entered, CURRENT_TIME: stop, TIME_IN_STATE: stop - entered}[clock]
    return float(np.clip(sample.clock.typical, seen.min(), seen.max()))


def any_readings(formula: str, coding: Coding, sample: Sample, origin: int) -> dict[str, Any]:
    """A value for each of the formula's clocks that its coding accepts, for stays in `origin`."""
    readings = {
        name: coding.levels[name][0]
        if name in coding.levels
        else _typical_reading(name, sample, origin)
        for name in clocks_in(formula, sample)
    }
    if not readings or coding.example is None:
        return readings
    with contextlib.suppress(ValueError):  # No level of the fit, or outside a spline's range.
        if np.isfinite(coding.apply(pd.DataFrame([coding.example | readings]))).all():
            return readings
    return {name: float(coding.example[name]) for name in readings}


def require_covariates(analysis: Analysis, formulas: dict[Pair, str]) -> None:
    """Only the rows at risk of a transition need its covariates."""
    known = analysis.sample.covariates.iloc[:0]
    for formula in dict.fromkeys(formulas.values()):
        clocks = clocks_in(formula, analysis.sample)
        origins = [pair[0] for pair, own in formulas.items() if own == formula]
        variables = formula_variables(formula, known.assign(**dict.fromkeys(clocks, 0.0)))
        analysis.require(
            [name for name in variables if name not in clocks],
            lambda rows, origins=origins: np.isin(rows.origin, origins),  # type: ignore[misc]
        )
        analysis.remarks += [
            f"The time scale {name!r} is read at the start of each row, so split() sets its steps."
            for name in variables
            if name in analysis.sample.scales
        ]


@stored("steps")
@dataclass(frozen=True, eq=False)
class Steps:
    """The breaks of the clocks that enter a formula as step functions."""

    breaks: dict[str, Floats] = field(default_factory=dict)
    digits: int = 12  # Differences of times are rounded to so many decimals.
    earliest: float = 0.0  # The start of follow-up, if that is before time 0.

    @classmethod
    def of(cls, given: Any, sample: Sample) -> "Steps":
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(
                "time_steps= maps a clock to its breaks, as in {'time_in_state': [1, 5]}."
            )
        for name in given or {}:
            check_choice("time_steps", name, CLOCKS[1:])
        breaks = {
            name: np.unique(as_numbers("time_steps", at)) for name, at in (given or {}).items()
        }
        digits = 11 - int(np.log10(sample.clock.largest or 1.0))
        return cls(breaks, digits, min(float(sample.clock.times[0]), 0.0))

    @property
    def slack(self) -> float:
        """A reading so far short of a break has reached it."""
        return 0.5 * 10.0**-self.digits

    def value(self, name: str, time: Floats) -> Floats:
        """What the formula sees: the last break that is reached.

        Before the first that is 0, or the start of follow-up if the first break is 0 or less.
        """
        if name not in self.breaks:
            return np.round(time, self.digits)
        breaks = self.breaks[name]
        before = self.earliest if name == CURRENT_TIME and (breaks <= 0).any() else 0.0
        reached = np.searchsorted(breaks - self.slack, time, side="right")
        return np.append(before, breaks)[reached]


def with_entry_times(sample: Sample) -> Sample:
    """With the column `entry_time`, unless there is one."""
    if ENTRY_TIME in sample.covariates:
        return sample
    entered = np.zeros(len(sample.covariates))
    entered[sample.episodes.row] = sample.episodes.entered
    return sample.changed(covariates=sample.covariates.assign(**{ENTRY_TIME: entered}))


def at_risk_in(sample: Sample, origins: list[int]) -> Bools:
    return np.isin(sample.episodes.origin, origins) & (sample.episodes.weight > 0)


def design_with_entry(
    sample: Sample, formula: str, origins: list[int], memory: Memory | None = None
) -> Design:
    """For a formula whose covariates are fixed within a row."""
    if clocks_in(formula, sample):
        sample = with_entry_times(sample)
    return build_design(sample, formula, at_risk_in(sample, origins), memory)


def cut_for_clocks(
    sample: Sample,
    formula: str,
    rows: Episodes,
    entered: Floats,
    reset: bool,
    times: Floats,
    steps: Steps,
) -> tuple[Episodes, Sample]:
    """Cut rows, which are on the model's clock, wherever a moving covariate changes.

    `times` are the event times. Returns the pieces, and them as a sample to build a design of.
    """
    clocks, none = clocks_in(formula, sample), np.zeros(len(rows))
    # A clock reads the model's own time plus its lead.
    lead = {TIME_IN_STATE: none if reset else -entered, CURRENT_TIME: entered if reset else none}
    first, last = (np.searchsorted(times, ends, side="right") for ends in (rows.start, rows.stop))
    moving = [name for name in clocks if name in lead]
    if all(name in steps.breaks for name in moving):
        inner = [
            np.searchsorted(times, at - lead[name] - steps.slack)
            for name in moving
            for at in steps.breaks[name]
        ]
        cuts = np.sort(
            np.clip(np.column_stack([first, *inner, last]), first[:, None], last[:, None])
        )
        row, piece = np.nonzero(np.diff(cuts) > 0)
        begin, end = cuts[row, piece], cuts[row, piece + 1]
    elif (count := int((last - first).sum())) <= _MOST_PIECES:
        row = np.repeat(np.arange(len(rows)), last - first)
        begin = np.arange(count) + (last - np.cumsum(last - first))[row]
        end = begin + 1
    else:
        raise ValueError(
            f"Evaluating {listed(moving)} at every event time takes {count:,} rows, about "
            f"{gigabytes(200 * count)}. Give its breaks, as in "
            f"time_steps={{{moving[0]!r}: [1, 2, 5]}}."
        )
    if not row.size:  # No events: the rows stand as they are, so that the terms have names.
        row, at, pieces = np.arange(len(rows)), rows.stop, rows
    else:
        at, pieces = times[begin], rows[row]
        target = np.where(
            (end == last[row]) & (times[end - 1] == pieces.stop), pieces.target, NO_STATE
        )
        pieces = replace(
            pieces, start=np.append(-np.inf, times)[begin], stop=times[end - 1], target=target
        )
    values = {name: steps.value(name, at + lead[name][row]) for name in moving} | {
        ENTRY_TIME: entered[row]
    }
    table = sample.covariates.iloc[:0].assign(**dict.fromkeys(clocks, 0.0))
    table = sample.covariates[
        [name for name in formula_variables(formula, table) if name not in clocks]
    ]
    table = table.take(pieces.row).assign(**{name: values[name] for name in clocks})
    return pieces, sample.changed(episodes=pieces.renumbered(), covariates=table)
