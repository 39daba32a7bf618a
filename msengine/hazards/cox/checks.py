"""Tests and residuals of fitted Cox models. Each function gives rows of a table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.sorting import count_up_to
from msengine.fitting.newton import Solution, solve_scaled
from msengine.hazards.cox.component import Component
from msengine.hazards.cox.maximising import totals
from msengine.hazards.cox.smoothing import Smooth
from msengine.hazards.cox.spline_tests import leading_contrasts, penalised_count, penalised_p_value
from msengine.hazards.cox.stacking import Part, Stack
from msengine.inference.intervals import chi_square
from msengine_kernels.compiling import Bools, Floats

Row = dict[str, Any]


def label_of(component: Component, part: Part) -> Row:
    return component.group.labels | component.spec.sample.graph.labels(part.pair)


def _form(matrix: Floats, vector: Floats) -> float:
    return float(vector @ solve_scaled(matrix, vector))


def nested_tests(
    component: Component, tested: Bools, covariance: Floats, *, likelihood_holds: bool
) -> Iterator[Row]:
    """That the tested coefficients are 0. For splines the df only describe the fit."""
    full = component.solution
    tested = tested & full.free
    smooth = [each for each in component.smooths if tested[each.columns].any()]
    df = float(tested.sum()) + sum(
        each.test_df(full.information, full.covariance) - each.columns.size for each in smooth
    )
    df = df if smooth else int(df)
    unpenalised = int(tested.sum()) - sum(penalised_count(full, each) for each in smooth)

    def row(test: str, statistic: float) -> Row:
        found: Row = {"test": test} | chi_square(statistic, df)
        if smooth:
            ratio = test == "likelihood_ratio"
            found["p_value"] = penalised_p_value(statistic, full, smooth, unpenalised, ratio=ratio)
        return found

    finite = full.converged and not full.infinite[tested].any()
    if smooth and finite and covariance is not full.covariance:
        kept = leading_contrasts(full, smooth, tested)
        wald = _form(kept @ covariance[np.ix_(tested, tested)] @ kept.T, kept @ full.beta[tested])
        yield {"test": "wald"} | chi_square(wald, len(kept))
    else:
        wald = _form(covariance[np.ix_(tested, tested)], full.beta[tested]) if finite else np.nan
        yield row("wald", wald)
    if not likelihood_holds:
        return
    rest = component.solve(component.wanted & ~tested, penalty=full.penalty)
    both = np.ix_(*[full.free & (rest.infinite == 0)] * 2)
    pull = (rest.score - full.penalty @ rest.beta)[both[0][:, 0]]
    settled = full.converged and rest.converged
    if full.log_frailty is None:
        score = _form((rest.information + full.penalty)[both], pull) if settled else np.nan
        yield row("score", score)
    yield row("likelihood_ratio", 2 * (full.loglik - rest.loglik) if settled else np.nan)


def _straightened(component: Component, smooth: Smooth) -> Solution:
    """The fit with a line for this term: evenly rising coefficients, in its first column."""
    blocks, wanted, penalty = [], component.wanted.copy(), component.solution.penalty.copy()
    for block in component.blocks:
        x, at = block.x.copy(), np.flatnonzero(np.isin(block.columns, smooth.columns))
        x[at[:1]] = np.arange(1, at.size + 1) @ x[at]
        blocks.append(replace(block, x=x))
    wanted[smooth.columns[1:]], penalty[smooth.at] = False, 0.0
    return component.solve(wanted, blocks, penalty=penalty)


def smoothing_rows(component: Component) -> Iterator[Row]:
    full = component.solution
    for part in component.parts:
        for term in part.columns.splines:
            first = part.coefficients[part.columns.of_term(term)[0]]
            smooth = next(each for each in component.smooths if each.columns[0] == first)
            line = _straightened(component, smooth)
            usable = (
                full.known[smooth.columns].all()
                and line.converged
                and component.spec.sample.units.simple
            )
            test = chi_square(
                2 * (full.loglik - line.loglik) if usable else np.nan,
                max(smooth.test_df(full.information, full.covariance) - 1, 1.0),
            )
            test["p_value"] = penalised_p_value(test["statistic"], full, [smooth], 0, ratio=True)
            yield (
                label_of(component, part)
                | {
                    "term": term,
                    "smoothing": smooth.weight(full.penalty),
                    "effective_df": smooth.df(full.information, full.covariance),
                }
                | test
            )


def _transformed_times(stack: Stack, transform: str, first: float) -> Floats:
    """Time itself is counted from `first`, since a far origin would cost the test its digits."""
    at_risk, out = stack.block.at_risk, np.zeros_like(stack.block.events)
    times = at_risk.times
    distinct, place = np.unique(times, return_inverse=True)
    if transform == "km":  # Over all strata together.
        *ends, weight = stack.span
        entry, exit = (
            np.bincount(count_up_to(distinct, own), weight, distinct.size + 1) for own in ends
        )
        size = np.cumsum(entry - exit)[:-1]
        survival = np.cumprod(1 - np.bincount(place, stack.block.events[: times.size]) / size)
        values = 1 - np.append(1.0, survival)[place]
    elif transform == "identity":
        values = times - first
    elif transform == "log":
        if (times <= 0).any():
            raise ValueError("transform='log' needs positive event times. Use 'km' or 'rank'.")
        values = np.log(times)
    else:
        events = np.bincount(place, stack.block.events[: times.size])
        values = (np.cumsum(events) - events / 2)[place]
    out[: times.size] = values
    return out


def proportionality_rows(component: Component, transform: str, *, robust: bool) -> Iterator[Row]:
    """The score test for adding x g(t), for each column and for all of a transition's together."""
    p, full, sweeps = component.size, component.solution, component.sweeps()
    score, cross, square = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
    units = component.spec.sample.units
    plain, timed = np.zeros((2, units.count * robust, p))
    first = min(stack.block.at_risk.times.min(initial=np.inf) for stack in component.stacks)
    for stack, sweep in zip(component.stacks, sweeps, strict=True):
        g = _transformed_times(stack, transform, first)
        at = stack.block.columns
        own = sweep.derivatives(g)
        score[at] += own[0]
        cross[np.ix_(at, at)] += own[1]
        square[np.ix_(at, at)] += sweep.derivatives(g * g)[1]
        if robust:
            plain[:, at] += sweep.unit_scores(units.count)
            timed[:, at] += sweep.unit_scores(units.count, g)
    used = np.ix_(*[full.free & (full.infinite == 0)] * 2)
    through = cross[used[0][:, 0]]
    explained = solve_scaled((totals(sweeps, p)[1] + full.penalty)[used], through)
    if robust:
        left = units.covariance(timed - plain[:, used[0][:, 0]] @ explained)
    else:
        left = square - through.T @ explained
    for part in component.parts:
        terms = zip(part.columns.origins, part.coefficients.tolist(), strict=True)
        each = [
            (term, [k] if full.known[k] else [])
            for term, k in terms
            if term not in part.columns.splines
        ]
        every = [k for _, columns in each for k in columns]
        for term, columns in [*each, ("(all)", every)]:
            statistic = _form(left[np.ix_(columns, columns)], score[columns])
            yield label_of(component, part) | {"term": term} | chi_square(statistic, len(columns))


def residual_tables(component: Component, kind: str) -> Iterator[pd.DataFrame]:
    sample, known = component.spec.sample, component.solution.known
    for stack, sweep in zip(component.stacks, component.sweeps(), strict=True):
        block, count = stack.block, stack.subject.size
        for number, part in enumerate(stack.parts):
            group, ends = component.group.labels, sample.graph.labels(part.pair)
            if kind == "martingale":
                values = (
                    (block.event_weight - sweep.expected())
                    / np.where(block.weight > 0, block.weight, 1)
                )[:count]
                rows = component.group.rows
                subjects = np.unique(rows.subject[rows.origin == part.pair[0]])
                sums = np.bincount(
                    stack.subject, values * (stack.part == number), sample.n_subjects
                )[subjects]
                sums = sums if component.solution.converged else sums * np.nan
                yield pd.DataFrame(group | {"id": sample.ids[subjects]} | ends | {"residual": sums})
                continue
            events = block.at_risk.sets.events
            own, values = stack.part[events] == number, sweep.schoenfeld()
            for term, k in zip(part.columns.origins, part.coefficients, strict=True):
                if term not in part.columns.splines:
                    residuals = values[np.searchsorted(block.columns, k), own] * (
                        1 if known[k] else np.nan
                    )
                    columns = {
                        "term": term,
                        "time": block.at_risk.times[block.at_risk.event_time[own]],
                        "residual": residuals,
                    }
                    yield pd.DataFrame(
                        group | {"id": sample.ids[stack.subject[events[own]]]} | ends | columns
                    )
