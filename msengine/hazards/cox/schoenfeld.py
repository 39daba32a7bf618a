"""Coefficients over time, from a natural spline through the scaled Schoenfeld residuals.

An event's scaled residual is β + D I⁻¹ r, where r is its Schoenfeld residual, I the information
and D the weight of all events. Its mean is close to the coefficient at that time (Grambsch and
Therneau, 1994). The spline is in g(t), and has the knots that R's `plot.cox.zph` gives it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msengine.fitting.newton import solve_scaled
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.likelihood import Sweep
from msengine.inference.intervals import normal_quantile
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats

_POINTS = 40
_KNOTS = (0, 1 / 3, 2 / 3, 1)  # as quantiles
_TIME_DIGITS = 4
_ROUNDING = 1e-9  # of a residual, as a share of its column's reach


class _Strata(NamedTuple):
    """Strata in which the same columns vary. A constant column tells nothing of its effect."""

    times: Bools  # (event times,) those of these strata
    varies: Bools  # (columns,)


def smoothed_coefficients(
    fit: JointFit, factors: list[Floats], confidence_level: float, *, robust: bool
) -> Iterator[Curves]:
    """For each transition, from the events of its baseline. `factors` has g for each baseline."""
    quantile = normal_quantile(confidence_level)
    for stack, sweep, padded_g in zip(fit.stacks, fit.sweeps(), factors, strict=True):
        block = stack.block
        g = padded_g[: block.at_risk.times.size]
        if not (fit.solution.known[block.columns].any() and g.size and np.ptp(g) > 0):
            continue
        g = (g - g.min()) / np.ptp(g)
        times, at = _grid(block.at_risk.times, g)
        estimate, se = _smoothed(fit, sweep, g, at, robust=robust)
        beta = fit.solution.beta[block.columns, None]
        columns = {
            "lower": estimate - quantile * se,
            "upper": estimate + quantile * se,
            "constant": np.repeat(beta, times.size, axis=1),
        }
        rows = {k: row for row, k in enumerate(block.columns) if np.isfinite(estimate[row]).all()}
        for transition in stack.transitions:
            terms = {term: rows[k] for term, k in transition.plain_terms() if k in rows}
            picked = list(terms.values())
            yield Curves(
                [fit.label(transition) | {"term": term} for term in terms],
                times,
                estimate[picked],
                null=0.0,
                columns={name: values[picked] for name, values in columns.items()},
            )


def _grid(times: Floats, g: Floats) -> tuple[Floats, Floats]:
    """Rounded times at even steps of g, and those steps. The ends, which are events, are cut."""
    distinct, first = np.unique(times, return_index=True)
    at = np.linspace(0, 1, _POINTS)[1:-1]
    decimals = _TIME_DIGITS - int(np.ceil(np.log10(np.ptp(distinct))))
    grid, kept = np.unique(np.interp(at, g[first], distinct).round(decimals), return_index=True)
    return grid, at[kept]


def _knots(g: Floats, events: Floats) -> Floats:
    """Quantiles of the events and the grid together. With few times, the ends alone."""
    if np.unique(g[events > 0]).size <= len(_KNOTS):
        return np.array([0.0, 1.0])
    values = np.append(g, np.linspace(0, 1, _POINTS))
    order = np.argsort(values, kind="stable")
    counts = np.cumsum(np.append(events, np.ones(_POINTS))[order])
    ranks = (counts[-1] - 1) * np.array(_KNOTS[1:-1])
    below, above = (
        values[order[np.searchsorted(counts, np.floor(ranks) + k, side="right")]] for k in (0, 1)
    )
    return np.unique([0, *(below + ranks % 1 * (above - below)), 1])


def _natural_basis(x: Floats, knots: Floats) -> Floats:
    """(knots, x), for knots that end at 1."""
    cubics = [np.maximum(x - knot, 0) ** 3 / (1 - knot) for knot in knots[:-1]]
    return np.array([np.ones_like(x), x, *(cubic - cubics[-1] for cubic in cubics[:-1])])


def _alike_strata(sweep: Sweep, residuals: Floats, known: Bools) -> list[_Strata]:
    at_risk = sweep.block.at_risk
    sizes = np.diff(at_risk.sets.first_time)
    starts = np.searchsorted(at_risk.sets.events, at_risk.sets.first_row[:-1][sizes > 0])
    largest = np.array([np.maximum.reduceat(np.abs(row), starts) for row in residuals]).T
    varies = known & (largest > _ROUNDING * sweep.block.reach)
    patterns, kind = np.unique(varies, axis=0, return_inverse=True)
    of_time = np.repeat(kind.ravel(), sizes[sizes > 0])
    return [_Strata(of_time == k, pattern) for k, pattern in enumerate(patterns) if pattern.any()]


def _mean_information(fit: JointFit, sweep: Sweep, alike: list[_Strata]) -> Floats:
    """For each pair of columns, over the events in whose strata they vary."""
    block = sweep.block
    own = np.ix_(block.columns, block.columns)
    is_whole = len(fit.stacks) == 1 and fit.spec.frailty is None
    information = fit.solution.information[own] if is_whole else sweep.derivatives()[1]
    events = np.zeros_like(information)
    for strata in alike:
        weight = block.events[: strata.times.size][strata.times].sum()
        events += weight * np.outer(strata.varies, strata.varies)
    return (information + fit.solution.penalty[own]) / np.where(events > 0, events, 1)


def _smoothed(
    fit: JointFit, sweep: Sweep, g: Floats, at: Floats, *, robust: bool
) -> tuple[Floats, Floats]:
    """The coefficients and their errors, both (columns, at). Missing where they are unknown."""
    block = sweep.block
    events = block.events[: g.size]
    knots = _knots(g, events)
    basis = _natural_basis(g, knots)
    residuals = sweep.schoenfeld()
    alike = _alike_strata(sweep, residuals, fit.solution.known[block.columns])
    information = _mean_information(fit, sweep, alike)
    event_weight = block.weight[block.at_risk.sets.events]
    units = fit.spec.sample.units
    size = len(residuals)
    gram = np.zeros((size, knots.size, knots.size))
    sums = np.zeros((size, knots.size))
    scores = np.zeros((size, knots.size, units.count if robust else 0))
    for strata in alike:
        own = basis * strata.times
        inverse = _inverse_among(information, strata.varies)
        gram[strata.varies] += (own * events) @ own.T
        sums += inverse @ (residuals @ (own[:, block.at_risk.event_time] * event_weight).T)
        for j, factor in enumerate(own if robust else ()):
            padded = np.pad(factor, (0, block.events.size - g.size))
            scores[:, j] += inverse @ sweep.unit_scores(units.count, padded).T

    used = gram[:, 0, 0] > 0
    spread = _inverse_among(information, used).diagonal()
    wanted = _natural_basis(at, knots)
    estimate = np.full((size, at.size), np.nan)
    variance = estimate.copy()
    for k in np.flatnonzero(used):
        loadings = solve_scaled(gram[k], wanted)
        covariance = units.covariance(scores[k].T) if robust else spread[k] * gram[k]
        estimate[k] = fit.solution.beta[block.columns[k]] + sums[k] @ loadings
        variance[k] = np.einsum("it,ij,jt->t", loadings, covariance, loadings)
    return estimate, np.sqrt(np.maximum(variance, 0))


def _inverse_among(matrix: Floats, chosen: Bools) -> Floats:
    """Of the chosen rows and columns, with zeros for the others."""
    inverse = np.zeros_like(matrix)
    among = np.ix_(chosen, chosen)
    inverse[among] = solve_scaled(matrix[among], np.eye(int(chosen.sum())))
    return inverse
