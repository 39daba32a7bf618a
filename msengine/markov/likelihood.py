"""The likelihood of one group's intervals, and its maximum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.fitting.newton import independent_columns, solve_scaled, square_root
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.markov.chains import CONTINUED, Intervals, pack, runs
from msengine.markov.intensities import LogLinear
from msengine.markov.observations import Observations
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lane_math import EXP_LIMIT

_MOST_STEPS, _MOST_HESSIANS = 500, 25
_LONGEST_STEP, _FORWARD, _CENTRAL = 2.0, 2e-7, 1e-4  # as changes in any log rate
_THREADED_FROM = 8  # batches


def _distinct(spans: Intervals, heads: Positions, sizes: Positions) -> tuple[Positions, Positions]:
    """One of each kind of chain, and the kind of each. Only single intervals are matched."""
    first = spans[heads]
    longer = np.where(sizes > 1, heads, -1)
    keys = [longer, first.origin, first.exact, first.start, first.stop, first.birth]
    keys += [*first.seen.T, *first.features.T]
    mixed = np.zeros(heads.size)
    for k, key in enumerate(keys):
        mixed += key * np.sqrt(np.pi + k)
    kind = pd.factorize(mixed)[0]
    example = np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))[kind]
    itself = np.arange(kind.size)
    example = np.where(np.all([key == key[example] for key in keys], axis=0), example, itself)
    return np.flatnonzero(example == itself), np.cumsum(example == itself)[example] - 1


class Likelihood:
    def __init__(
        self,
        found: Observations,
        rows: Episodes,
        features: Floats,
        model: LogLinear,
        runner: Runner,
    ) -> None:
        self.model, self._runner = model, Runner(runner.threads, progress=False)
        self.spans = spans = found.intervals(rows.row, features)
        if not model.periods.size:
            spans.birth[:] = 0
        heads, sizes = spans.chains()
        picked, kind = _distinct(spans, heads, sizes)
        self._batches, order = pack(spans[runs(heads[picked], sizes[picked])], model)
        self._edges = np.cumsum([0, *(batch.count for batch in self._batches)])
        self._place, self._sign = np.argsort(order)[kind], found.sign[rows.row[heads]]
        self._subject = rows.subject[heads]
        # A selected subject's chains make one conditional probability; others are one each.
        self._term = np.cumsum(rows.first[heads] | ~found.selected[rows.row[heads]]) - 1
        self._used = model.index >= 0
        self.size = len(model.names)

    def weights(self, of_subject: Floats | None = None) -> Floats:
        signed = self._sign if of_subject is None else self._sign * of_subject[self._subject]
        return np.asarray(np.bincount(self._place, signed), np.float64)

    def _each(self, work: Any, *, serial: bool = False) -> Any:
        numbers = range(len(self._batches))
        if serial or len(numbers) < _THREADED_FROM:
            return map(work, numbers)
        groups = np.array_split(numbers, min(len(numbers) // 4, 64))
        done = self._runner.map(lambda group: list(map(work, group)), groups, "Likelihood")
        return (outcome for group in done for outcome in group)

    def __call__(
        self, theta: Floats, weights: Floats, *, serial: bool = False
    ) -> tuple[float, Floats]:
        stop_if_abandoned()
        table, edges = self.model.table(theta), self._edges

        def totals(k: int) -> tuple[float, Floats]:
            return self._batches[k].totals(table, weights[edges[k] : edges[k + 1]])

        loglik, slopes = map(sum, zip(*self._each(totals, serial=serial), strict=True))
        score = np.bincount(self.model.index[self._used], np.asarray(slopes)[self._used])
        return loglik, np.asarray(score, np.float64)

    def scores(self, theta: Floats, subjects: int | None = None) -> Floats:
        """Of each factor of the likelihood, or of each of so many subjects."""
        from scipy import sparse

        table = self.model.table(theta)
        chains = np.concatenate(list(self._each(lambda k: self._batches[k].scores(table))))
        row = self._term if subjects is None else self._subject
        shape = subjects or row[-1] + 1, len(chains)
        return sparse.coo_array((self._sign, (row, self._place)), shape=shape) @ chains

    @cached_property
    def reach(self) -> Floats:
        """The most that a unit of each parameter changes a log rate."""
        reach = np.zeros(self.size)
        np.maximum.at(
            reach,
            self.model.index[self._used],
            np.abs(self._extremes).max(axis=0)[np.nonzero(self._used)[0]],
        )
        return np.where(reach > 0, reach, 1.0)

    @cached_property
    def _extremes(self) -> Floats:
        """The design where a column is least or greatest, and at some points besides."""
        columns = []
        for batch in self._batches:
            real = batch.design[:, batch.design.any(axis=0)]
            columns += [real[:, real.argmin(axis=1)], real[:, real.argmax(axis=1)]]
        return np.hstack(columns).T

    def swing(self, step: Floats) -> float:
        """About the most that a step changes a log rate."""
        return float(np.abs(self._extremes @ self.model.table(step)).max())

    def overflows(self, theta: Floats) -> bool:
        """Whether the kernels cap a rate, so that the score is no longer the likelihood's slope."""
        table = self.model.table(theta)
        return bool(np.abs(theta) @ self.reach > EXP_LIMIT) and any(
            (table.T @ batch.design).max() > EXP_LIMIT for batch in self._batches
        )

    def crude(self) -> Floats:
        """Rates as if each subject had moved straight from one known state to the next."""
        spans, model = self.spans, self.model
        states, known = spans.seen.shape[1], spans.origin != CONTINUED
        origin, length = spans.origin[known], (spans.stop - spans.start)[known]
        target = np.where(spans.seen.sum(axis=1) == 1, spans.seen.argmax(axis=1), spans.origin)[
            known
        ]
        moves = np.bincount(origin * states + target, minlength=states**2).reshape(states, states)
        time = np.bincount(origin, length, minlength=states)
        time = np.where(
            time > 0, time, max(length.sum(), 1e-300) / max(1, (origin != target).sum())
        )
        theta = np.zeros(self.size)
        for k, (a, b) in enumerate(model.graph.transitions):
            if (a, b) not in model.tabled:
                theta[model.index[model.intercepts, k].max()] = np.log(
                    (moves[a, b] + 0.5) / time[a]
                )
        return theta


@dataclass(frozen=True, eq=False)
class Maximum:
    theta: Floats
    loglik: float
    inverse: Floats  # of the information; zero for parameters that are held
    unidentified: Bools
    infinite: Bools
    converged: bool

    @property
    def known(self) -> Bools:
        return ~self.unidentified & ~self.infinite & self.converged


def _climb(
    evaluate: Any, likelihood: Likelihood, theta: Floats, inverse: Floats
) -> tuple[Floats, float, Floats]:
    """BFGS, until it expects to gain nothing. The iterates do not depend on any unit."""
    loglik, score = evaluate(theta)
    for _ in range(_MOST_STEPS):
        step = inverse @ score
        if not step @ score > 1e-13 or likelihood.overflows(theta):
            break
        step /= max(1.0, likelihood.swing(step) / _LONGEST_STEP)
        full = step.copy()
        for _ in range(30):
            value, slope = evaluate(theta + step)
            enough = loglik + 1e-4 * (step @ score) - 1e-13 * abs(loglik)
            if enough <= value < np.inf and np.isfinite(slope).all():
                break
            step /= 3
        else:
            break
        if value <= loglik and (step != full).any():  # It was cut until rounding hid its loss.
            break
        change = score - slope
        if (curvature := step @ change) > 0:
            left = np.eye(theta.size) - np.outer(step, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(step, step) / curvature
        theta, loglik, score = theta + step, value, slope
    return theta, loglik, score


def _curvatures(
    evaluate: Any, swing: Any, theta: Floats, score: Floats, axes: Floats, large: bool
) -> tuple[Floats, Floats]:
    """Conjugate axes, each worth a unit of log rate, and the information along each."""
    axes = axes / [max(swing(axis), 1e-300) for axis in axes.T]
    # One-sided differences do, unless a direction is weak or large terms cancel in the log rates.
    for central in (large, True):
        steps = axes.T * (_CENTRAL if central else _FORWARD)
        behind = np.array([evaluate(theta - step)[1] for step in steps]) if central else score
        changes = behind - np.array([evaluate(theta + step)[1] for step in steps])
        information = changes @ axes / (2 * _CENTRAL if central else _FORWARD)
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        if central or values[0] > 1e-3 * max(values[-1], 10):
            break
    sizes = np.array([max(swing(axis), 1e-150) for axis in (axes @ vectors).T])
    return axes @ vectors / sizes, values / sizes**2


def maximise(likelihood: Likelihood, weights: Floats, near: Maximum | None = None) -> Maximum:
    """From crude rates, or from a maximum with other weights."""
    size, swing, reach = likelihood.size, likelihood.swing, likelihood.reach

    def evaluate(theta: Floats) -> tuple[float, Floats]:
        return likelihood(theta, weights, serial=near is not None)

    if near is None:
        # Off any special point, scores are collinear just where parameters cannot be told apart.
        theta = likelihood.crude()
        scores = likelihood.scores(theta + 0.1 * np.sin(np.arange(1, size + 1)) / reach)
        outer = scores.T @ scores
        scale = np.maximum(outer.diagonal(), 1e-12 * len(scores) * reach**2)
        free, null = independent_columns(outer, scale, np.ones(size, bool), reach)
        unidentified, inverse = np.abs(null).max(axis=1, initial=0) > 1e-6, np.zeros((size, size))
        inverse[np.ix_(free, free)] = solve_scaled(outer[np.ix_(free, free)], np.eye(free.sum()))
    else:
        theta, inverse, unidentified = near.theta, near.inverse, near.unidentified
    free, infinite = inverse.diagonal() > 0, np.zeros(size, bool) if near is None else near.infinite
    axes = np.zeros((size, free.sum()))
    axes[free] = square_root(inverse[np.ix_(free, free)])
    for _ in range(_MOST_HESSIANS):
        theta, loglik, score = _climb(evaluate, likelihood, theta, inverse)
        if likelihood.overflows(theta):
            break
        if not free.any() or not np.isfinite(score).all():
            return Maximum(
                theta, loglik, inverse, unidentified, infinite, bool(np.isfinite(loglik))
            )
        axes, values = _curvatures(
            evaluate, swing, theta, score, axes, (np.abs(theta) * reach).max() > 30
        )
        flat = np.abs(values) < 1e-7  # A unit of log rate costs next to no likelihood.
        inverse = (axes[:, ~flat] / np.abs(values[~flat])) @ axes[:, ~flat].T
        step, reached = inverse @ score, np.abs(axes[:, flat]) * reach[:, None]
        if (values[~flat] > 0).all() and swing(step) < 1e-5:
            loose = (reached > 0.01 * reached.max(axis=0, initial=0)).any(axis=1) & ~unidentified
            return Maximum(theta + step, loglik, inverse, unidentified, infinite | loose, True)
        if (values[~flat] < 0).any() and swing(step) < 1e-5:  # a saddle
            theta = theta + 0.1 * axes[:, ~flat][:, 0]
    return Maximum(theta, loglik, inverse, unidentified, infinite, False)
