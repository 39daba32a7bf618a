"""Each transition's formula in a hazard model, with the clocks that it may use as covariates."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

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
from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_PIECES = 2 * 10**7


def clocks_in(formula: str, sample: Sample) -> list[str]:
    """The clocks that a formula names. A column of the same name takes precedence."""
    words = parse(formula, sample.covariates.columns).words
    return [name for name in CLOCKS if name in words and name not in sample.covariates]


def _typical_reading(clock: str, sample: Sample, origin: int) -> float:
    """Within what the clock reads in a state, since far outside it a hazard ratio overflows."""
    rows = sample.episodes
    there = at_risk_in(sample, [origin])
    if not there.any():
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


def _covariates_in(formula: str, sample: Sample) -> list[str]:
    """The columns that a formula uses, beside its clocks."""
    clocks = clocks_in(formula, sample)
    table = sample.covariates.iloc[:0].assign(**dict.fromkeys(clocks, 0.0))
    return [name for name in formula_variables(formula, table) if name not in clocks]


def require_covariates(analysis: Analysis, formulas: dict[Pair, str]) -> None:
    """Only the rows at risk of a transition need its covariates."""
    for formula in dict.fromkeys(formulas.values()):
        origins = [pair[0] for pair in formulas if formulas[pair] == formula]
        variables = _covariates_in(formula, analysis.sample)
        analysis.require(variables, partial(in_states, origins))
        analysis.compare_by(variables)
        analysis.remarks += [
            f"The time scale {name!r} is read at the start of each row, so split() sets its steps."
            for name in variables
            if name in analysis.sample.scales
        ]


@stored("steps")
@dataclass(frozen=True, eq=False)
class TimeSteps:
    """The breaks of the clocks that enter a formula as step functions."""

    breaks: dict[str, Floats] = field(default_factory=dict)
    digits: int = 12  # Differences of times are the same if they agree to so many decimals.
    earliest: float = 0.0  # The start of follow-up, if that is before time 0.

    @classmethod
    def of(cls, given: Any, sample: Sample) -> "TimeSteps":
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
            # A formula may compare with a round number. Other readings keep all their sure digits.
            short = np.round(time, self.digits - 3)
            return np.where(
                np.abs(time - short) <= self.slack, short, np.round(time, self.digits + 2)
            )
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


def in_states(origins: list[int], rows: Episodes) -> Bools:
    return np.isin(rows.origin, origins)


def at_risk_in(sample: Sample, origins: list[int]) -> Bools:
    return in_states(origins, sample.episodes) & (sample.episodes.weight > 0)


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
    *,
    reset: bool,
    times: Floats,
    steps: TimeSteps,
) -> tuple[Episodes, Sample]:
    """Cut rows, which are on the model's clock, wherever a moving covariate changes.

    `times` are the event times. Returns the pieces, and them as a sample to build a design of.
    """
    clocks = clocks_in(formula, sample)
    # A clock reads the model's own time plus its lead.
    same = np.zeros(len(rows))
    if reset:
        leads = {TIME_IN_STATE: same, CURRENT_TIME: entered}
    else:
        leads = {TIME_IN_STATE: -entered, CURRENT_TIME: same}
    leads = {name: leads[name] for name in clocks if name in leads}

    first = np.searchsorted(times, rows.start, side="right")
    last = np.searchsorted(times, rows.stop, side="right")
    if leads.keys() <= steps.breaks.keys():
        row, begin, end = _cut_at_breaks(first, last, times, leads, steps)
    else:
        row, begin, end = _cut_at_events(first, last, list(leads))
    if row.size:
        read_at = times[begin]
        whole = rows[row]
        ends_row = (end == last[row]) & (times[end - 1] == whole.stop)
        pieces = replace(
            whole,
            start=np.append(-np.inf, times)[begin],
            stop=times[end - 1],
            target=np.where(ends_row, whole.target, NO_STATE),
        )
    else:  # No events: the rows stand as they are, so that the terms have names.
        row = np.arange(len(rows))
        read_at = rows.stop
        pieces = rows

    readings = {name: steps.value(name, read_at + lead[row]) for name, lead in leads.items()}
    readings[ENTRY_TIME] = entered[row]
    table = sample.covariates[_covariates_in(formula, sample)].take(pieces.row)
    table = table.assign(**{name: readings[name] for name in clocks})
    return pieces, sample.changed(episodes=pieces.renumbered(), covariates=table)


class _Cuts(NamedTuple):
    """Pieces of rows, each at risk at the event times from `begin` to before `end`."""

    row: Positions
    begin: Positions
    end: Positions


def _cut_at_breaks(
    first: Positions, last: Positions, times: Floats, leads: dict[str, Floats], steps: TimeSteps
) -> _Cuts:
    """For rows that are at risk at the event times from `first` to before `last`."""
    inner = [
        np.searchsorted(times, at - lead - steps.slack)
        for name, lead in leads.items()
        for at in steps.breaks[name]
    ]
    edges = np.sort(np.clip(np.column_stack([first, *inner, last]), first[:, None], last[:, None]))
    row, piece = np.nonzero(np.diff(edges) > 0)
    return _Cuts(row, edges[row, piece], edges[row, piece + 1])


def _cut_at_events(first: Positions, last: Positions, clocks: list[str]) -> _Cuts:
    """As `_cut_at_breaks`, with a piece for each event time."""
    count = int((last - first).sum())
    if count > _MOST_PIECES:
        raise ValueError(
            f"Evaluating {listed(clocks)} at every event time takes {count:,} rows, about "
            f"{gigabytes(200 * count)}. Give its breaks, as in "
            f"time_steps={{{clocks[0]!r}: [1, 2, 5]}}."
        )
    row = np.repeat(np.arange(first.size), last - first)
    begin = np.arange(count) + (last - np.cumsum(last - first))[row]
    return _Cuts(row, begin, begin + 1)
