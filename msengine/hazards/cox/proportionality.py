"""Score tests of proportional hazards: for adding x g(t) to a Cox model."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

from msengine.data.sorting import count_up_to
from msengine.data.wording import check_choice
from msengine.exceptions import warn
from msengine.fitting.newton import quadratic_form, solve_scaled
from msengine.hazards.cox.corrections import sandwich_correction
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.maximising import totals
from msengine.hazards.cox.schoenfeld import smoothed_coefficients
from msengine.hazards.cox.stacking import Stack
from msengine.inference.intervals import chi_square
from msengine.results.corrections import NO_CORRECTION
from msengine.results.curves import Curves
from msengine.results.hypothesis_tests import Tests
from msengine_kernels.compiling import Floats

TimeTransform = Literal["km", "identity", "log", "rank"]


def proportionality_tests(data: CoxData, transform: TimeTransform, effect: str) -> Tests:
    check_choice("transform", transform, ("km", "identity", "log", "rank"))
    rows = [row for fit in data.joint_fits for row in _rows(data, fit, transform)]
    notes = []
    if data.likelihood_holds and not data.units.simple:
        notes.append("With a frailty, these tests take no account of sampling weights or clusters.")
    warn(notes)
    table = pd.DataFrame(rows)
    title = f"Tests of proportional hazards (g = {transform})"
    return Tests(title, notes, table, table, effect=effect, smooths=_smooths(data, transform))


def _rows(data: CoxData, fit: JointFit, transform: TimeTransform) -> Iterator[dict[str, Any]]:
    """For each column, and for all of a transition's together."""
    robust = not data.likelihood_holds
    correction = sandwich_correction(fit, data.analysis.settings) if robust else NO_CORRECTION
    score, covariance = _timed_score(fit, transform, robust=robust)
    known = fit.solution.known
    for transition in fit.transitions:
        singly = [(term, [k] if known[k] else []) for term, k in transition.plain_terms()]
        together = [k for _, columns in singly for k in columns]
        for term, columns in [*singly, ("(all)", together)]:
            statistic = quadratic_form(covariance[np.ix_(columns, columns)], score[columns])
            yield (
                fit.label(transition)
                | {"term": term}
                | chi_square(statistic, len(columns), correction)
            )


def _timed_score(fit: JointFit, transform: TimeTransform, *, robust: bool) -> tuple[Floats, Floats]:
    """The score of the columns times g(t), and its covariance given the fitted coefficients."""
    solution = fit.solution
    sweeps = fit.sweeps()
    factors = _factors(fit, transform)
    score = np.zeros(fit.size)
    cross = np.zeros((fit.size, fit.size))  # the information between x and x g
    for sweep, g in zip(sweeps, factors, strict=True):
        columns = sweep.block.columns
        block_score, block_cross, _ = sweep.derivatives(g)
        score[columns] += block_score
        cross[np.ix_(columns, columns)] += block_cross
    used = solution.free & (solution.infinite == 0)
    information = totals(sweeps, fit.size)[1] + solution.penalty
    explained = solve_scaled(information[np.ix_(used, used)], cross[used])

    if robust:
        units = fit.spec.sample.units
        plain, timed = np.zeros((2, units.count, fit.size))
        for sweep, g in zip(sweeps, factors, strict=True):
            plain[:, sweep.block.columns] += sweep.unit_scores(units.count)
            timed[:, sweep.block.columns] += sweep.unit_scores(units.count, g)
        return score, units.covariance(timed - plain[:, used] @ explained)
    square = np.zeros((fit.size, fit.size))  # the information of x g
    for sweep, g in zip(sweeps, factors, strict=True):
        square[np.ix_(sweep.block.columns, sweep.block.columns)] += sweep.derivatives(g * g)[1]
    return score, square - cross[used].T @ explained


def _smooths(data: CoxData, transform: TimeTransform) -> list[Curves]:
    level = data.analysis.settings.confidence_level
    robust = not data.likelihood_holds
    return [
        curves
        for fit in data.joint_fits
        for curves in smoothed_coefficients(fit, _factors(fit, transform), level, robust=robust)
        if curves.labels
    ]


def _factors(fit: JointFit, transform: TimeTransform) -> list[Floats]:
    first = min(block.at_risk.times.min(initial=np.inf) for block in fit.blocks)
    return [_transformed_times(stack, transform, first) for stack in fit.stacks]


def _transformed_times(stack: Stack, transform: TimeTransform, first: float) -> Floats:
    """g at each event time, padded like the block's arrays. All strata count together.

    Time itself is counted from `first`, since a far origin would cost the test its digits.
    """
    times = stack.block.at_risk.times
    distinct, place = np.unique(times, return_inverse=True)
    events = np.bincount(place, stack.block.events[: times.size])
    if transform == "km":
        start, stop, weight = stack.span
        entries = np.bincount(count_up_to(distinct, start), weight, distinct.size + 1)
        exits = np.bincount(count_up_to(distinct, stop), weight, distinct.size + 1)
        survival = np.cumprod(1 - events / np.cumsum(entries - exits)[:-1])
        values = 1 - np.append(1.0, survival)[place]
    elif transform == "identity":
        values = times - first
    elif transform == "log":
        if (times <= 0).any():
            raise ValueError("transform='log' needs positive event times. Use 'km' or 'rank'.")
        values = np.log(times)
    else:
        values = (np.cumsum(events) - events / 2)[place]
    return np.pad(values, (0, stack.block.events.size - times.size))
