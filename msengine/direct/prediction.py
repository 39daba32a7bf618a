"""Fitted curves from a regression: for given covariates, and averaged over the sample."""

from typing import Any

import numpy as np

from msengine.data.sample import Sample
from msengine.direct.inference import Fitted, Solved, blank_curves, pieces
from msengine.direct.landmark_covariates import read_at
from msengine.direct.problem import Problem
from msengine.direct.solver import probabilities
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import resample, summarise
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.links import weighted_predictions
from msengine_kernels.simd.lanes import LANES

_ROWS_PER_BLOCK = 2**15


def _labels(fit: Fitted, settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    own = {name: fit.label[name] for name in ("s", "from", "to") if name in fit.label}
    groups = {name: value for name, value in fit.label.items() if name not in own}
    return [groups | setting | own for setting in settings]


def _beyond_reach(problem: Problem | Solved, x: Floats, positions: Positions) -> Bools:
    """(rows, positions): the row depends on a coefficient that is not determined then."""
    starts = [0, *(begin for begin, _ in problem.nulls)]
    nulls = [None, *(null for _, null in problem.nulls)]
    blocked = np.column_stack([problem.basis.cannot_predict(x, null) for null in nulls])
    return blocked[:, np.searchsorted(starts, positions, side="right") - 1]


def _linear(x: Floats, coefficients: Floats) -> Floats:
    """x @ coefficients (..., terms, times), where a missing coefficient counts only if used."""
    eta = x @ np.nan_to_num(coefficients)
    return np.where((x != 0).astype(float) @ np.isnan(coefficients) > 0, np.nan, eta)


def _square_root(covariances: Floats) -> Floats:
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    return np.where(
        np.isnan(covariances), np.nan, vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    )


def _limit_by_loadings(part: Curves, loadings: Floats, settings: Settings) -> None:
    part.loadings = loadings
    add_limits(part, np.linalg.norm(loadings, axis=2), settings.confidence_level)


def predicted(
    fit: Fitted,
    profiles: list[dict[str, Any]],
    design: Floats,
    settings: Settings,
    notes: list[str],
    *,
    bounded: bool,
) -> Curves:
    labels, problem, grid = _labels(fit, profiles), fit.solved, fit.grid
    if problem is None:
        return blank_curves(labels, grid, settings)
    x, link = design[:, problem.columns], problem.link
    rows = problem.basis.rows(x)
    estimate, slope = probabilities(rows @ problem.beta.T, link)
    estimate[_beyond_reach(problem, x, np.arange(grid.times.size))] = np.nan
    start = (grid.times[0], estimate[:, 0]) if grid.jumps else None
    curves = Curves(
        labels, grid.times, estimate, 0.0, 1.0 if bounded else np.inf, shown=grid.shown, start=start
    )
    part = curves.at(problem.at)
    if settings.bootstrap and fit.curves.replicates is not None:
        eta = _linear(x, fit.curves.replicates[:, problem.columns])
        notes += summarise(
            [part], [probabilities(eta, link)[0]], settings.bootstrap, settings.confidence_level
        )
    elif fit.covariances is not None:
        loadings = np.einsum("cj,tjk->ctk", rows, _square_root(fit.covariances))
        _limit_by_loadings(part, slope[:, problem.at, None] * loadings, settings)
    if settings.wanted:
        curves.adopt(part, problem.at)
    return curves


class _Standardiser:
    """The sample of one problem, under each setting of some covariates."""

    def __init__(
        self, sample: Sample, fit: Fitted, problem: Problem, settings: list[dict[str, Any]]
    ) -> None:
        self._fit, self._problem, self._link = fit, problem, problem.terms.model.link
        coding = problem.terms.coding
        covariates = read_at(sample, coding.variables, problem.s).covariates
        table = covariates[coding.variables].take(problem.subjects.row)
        self._designs = [
            coding.apply(table.assign(**setting)).take(problem.terms.columns, axis=1)
            for setting in settings
        ]
        self._share = problem.subjects.weight / problem.subjects.weight.sum()

    def _fitted(self, x: Floats, position: int) -> Floats:
        stop_if_abandoned()
        problem = self._problem
        return probabilities(
            x @ (problem.basis.to_coefficients @ problem.beta[position]), self._link
        )

    def estimate(self) -> Floats:
        problem = self._problem
        out = np.array(
            [[self._share @ self._fitted(x, j)[0] for j in problem.at] for x in self._designs]
        )
        out[[_beyond_reach(problem, x, problem.at).any(axis=0) for x in self._designs]] = np.nan
        return out

    def covariances(self, piece: Positions) -> list[Floats]:
        problem, found = self._problem, []
        for j, (scores, right) in zip(piece, problem.influence.at(piece), strict=True):
            influences = []
            for x in self._designs:
                p, slope = self._fitted(x, problem.at[problem.solved[j]])
                gradient = (self._share * slope) @ x @ problem.basis.to_coefficients
                own = np.bincount(problem.unit, self._share * (p - self._share @ p))
                influences.append(own + scores @ (right @ gradient))
            found.append(problem.squares(np.column_stack(influences)))
        return found

    def replicates(self, draws: Draws) -> Floats:
        """Each replicate's own coefficients, averaged under its own weights."""
        problem, curves = self._problem, self._fit.curves
        assert curves.replicates is not None
        beta = np.repeat(curves.estimate[None, :, problem.at], LANES, axis=0)
        kept = curves.replicates[draws.first : draws.first + draws.lanes]
        beta[: draws.lanes] += draws.scale * (kept - beta[: draws.lanes])
        beta = beta[:, problem.terms.columns]
        by_time = np.nan_to_num(beta).transpose(2, 1, 0).copy()
        sums, total = np.zeros((len(self._designs), problem.at.size, 1, LANES)), np.zeros(LANES)
        for begin in range(0, self._share.size, _ROWS_PER_BLOCK):
            stop_if_abandoned()
            own = slice(begin, begin + _ROWS_PER_BLOCK)
            weights = draws.factors(problem.units[problem.unit[own]]) * self._share[own, None]
            total += weights.sum(axis=0)
            for x, out in zip(self._designs, sums, strict=True):
                for j in problem.solved:
                    weighted_predictions(x[own], by_time[j], self._link, weights, out[j])
        means = sums[:, :, 0].transpose(2, 0, 1) / np.where(total > 0, total, np.nan)[:, None, None]
        used = np.array([x.any(axis=0) for x in self._designs], dtype=float)
        return np.where(np.isnan(_linear(used, beta)), np.nan, means)


def standardised(
    sample: Sample,
    fits: list[Fitted],
    values: list[dict[str, Any]],
    settings: Settings,
    notes: list[str],
    *,
    bounded: bool,
) -> list[Curves]:
    blocks, made = [], []
    for fit in fits:
        labels, problem = _labels(fit, values), fit.problem
        if problem is None:
            blocks.append(blank_curves(labels, fit.grid, settings))
            continue
        standardiser = _Standardiser(sample, fit, problem, values)
        curves = Curves(
            labels,
            fit.grid.times[problem.at],
            standardiser.estimate(),
            0.0,
            1.0 if bounded else np.inf,
        )
        curves.shown = fit.grid.shown if problem.at.size == fit.grid.times.size else None
        if settings.analytic:
            covariances = np.full((problem.at.size, len(values), len(values)), np.nan)
            parts = pieces(problem)
            for piece, found in zip(
                parts,
                settings.runner.spread(standardiser.covariances, parts, "Standard errors"),
                strict=True,
            ):
                covariances[problem.solved[piece]] = found
            _limit_by_loadings(curves, _square_root(covariances).swapaxes(0, 1), settings)
        blocks.append(curves)
        made.append((curves, standardiser))
    if settings.bootstrap and made:
        notes += resample(
            [curves for curves, _ in made],
            sample.units,
            settings,
            lambda draws: [standardiser.replicates(draws) for _, standardiser in made],
            keep=True,
        )
    return blocks
