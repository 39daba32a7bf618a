"""The exact likelihood of a parametric rate: log hazards at events, less cumulative hazards."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.wording import listed
from msengine.fitting.side_by_side import blocked_design
from msengine.hazards.rates.families import FAMILIES, Differentiated, Start
from msengine.hazards.rates.learning import LearnedFormula
from msengine.hazards.rates.likelihood import RateLikelihood, ScoreChanges, TransitionRows
from msengine.hazards.rates.parametric import ParametricFit, require_running
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Floats
from msengine_kernels.hazards.rate_replicates import add_column_sums, design_products
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BlockedDesign

_CHUNK_ROWS = 2048  # whose values in all lanes stay in the cache


class _Chunk(NamedTuple):
    """Some rows, at the sample's parameters."""

    rows: slice
    design: BlockedDesign
    eta: Floats
    slopes: list[Floats]  # of each row's log likelihood, in eta and the shape parameters


class ParametricLikelihood(RateLikelihood):
    def __init__(
        self, at_risk: TransitionRows, formula: LearnedFormula, family_name: str, scale: str
    ) -> None:
        if formula.design.scales:
            raise ValueError(
                "A parametric rate runs on one scale, given as time_scale=. Take "
                f"{listed(formula.design.scales)} out of the formula, or use ms.poisson."
            )
        super().__init__(at_risk, formula)
        self._begin = at_risk.readings(scale)
        self._end = self._begin + at_risk.lengths
        require_running(FAMILIES[family_name], scale, self._begin, at_risk.name)
        self._family_name = family_name
        self._family = FAMILIES[family_name](typical_time=float(np.median(self._end)))
        self._events = np.flatnonzero(at_risk.event)
        self.has_one_maximum = self._family.has_one_maximum
        self.scales = [scale]
        self.names = [*self.design.coding.names, *self._family.shape_names]

    def _parameters(self, start: Start) -> Floats:
        return np.concatenate([[start.intercept], np.zeros(self.centre.size - 1), start.shape])

    @cached_property
    def start(self) -> Floats:
        log_rate = self.at_risk.log_crude_rate
        start = self._parameters(self._family.start(log_rate))
        first_stage = self._family.first_stage(log_rate)
        if first_stage is None:
            return start
        wanted = np.arange(start.size) < start.size - 1
        solution = self._maximum(self._parameters(first_stage), wanted, self.at_risk.rows.weight)
        return np.where(wanted, solution.beta, start)

    def _column_sizes(self) -> Floats:
        span = float(self._end.max() - self._begin.min())
        return np.append(np.abs(self._x).max(axis=1), self._family.reach(span))

    def _hazards(self, theta: Floats) -> tuple[Differentiated, Differentiated]:
        """The log hazard at each event, and the cumulative hazard of each row."""
        beta, shape = np.split(theta, [self.centre.size])
        eta = beta @ self._x
        return (
            self._family.log_hazard(eta[self._events], shape, self._end[self._events]),
            self._family.cumulative_hazard(eta, shape, self._begin, self._end),
        )

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        log_hazard, cumulative = self._hazards(theta)
        gained = _weighted_sum(log_hazard, self._x[:, self._events], weight[self._events])
        lost = _weighted_sum(cumulative, self._x, weight)
        return gained[0] - lost[0], gained[1] - lost[1], lost[2] - gained[2]

    def row_scores(self, theta: Floats) -> Floats:
        beta, shape = np.split(theta, [self.centre.size])
        in_eta, *in_shape = self._slopes(slice(None), beta @ self._x, shape)
        return np.vstack([self._x * in_eta, *in_shape])

    def _slopes(self, rows: slice, eta: Floats, shape: Floats) -> list[Floats]:
        """Of the rows' log likelihoods, in eta and the shape parameters; in lanes if those are."""
        events = np.flatnonzero(self.at_risk.event[rows])
        end = self._end[rows]
        gained = self._family.log_hazard(eta[..., events], shape, end[events])
        lost = self._family.cumulative_hazard(eta, shape, self._begin[rows], end)
        slopes = [-slope for slope in lost.slopes]
        for slope, at_events in zip(slopes, gained.slopes, strict=True):
            slope[..., events] += at_events
        return slopes

    def event_slopes(self, theta: Floats) -> Floats:
        in_eta, *in_shape = self._hazards(theta)[0].slopes
        return np.vstack([self._x[:, self._events] * in_eta, *in_shape])

    def score_changes(self, theta: Floats) -> ScoreChanges:
        beta, shape = np.split(theta, [self.centre.size])
        chunks = []
        for first in range(0, self._end.size, _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            x = self._x[:, rows].copy()
            eta = beta @ x
            design = blocked_design(x, np.arange(eta.size))
            chunks.append(_Chunk(rows, design, eta, self._slopes(rows, eta, shape)))
        return partial(self._changes, chunks, shape)

    def _changes(self, chunks: list[_Chunk], shape: Floats, draws: Draws, shifts: Floats) -> Floats:
        size = self.centre.size
        shapes = (shape[:, None] + shifts[size:])[:, :, None]
        changes = np.zeros(shifts.shape)
        for rows, design, eta, unshifted in chunks:
            moves = np.empty((eta.size, LANES))
            design_products(design, shifts[:size], moves)
            drawn = draws.values.take(self.at_risk.unit[rows], axis=0)
            weight = np.multiply(drawn.T, self.at_risk.rows.weight[rows], order="C")
            with np.errstate(all="ignore"):  # A replicate that overflows gets a plain refit.
                slopes = self._slopes(rows, np.add(moves.T, eta, order="C"), shapes)
                for slope, before in zip(slopes, unshifted, strict=True):
                    slope -= before
                    slope *= weight
                for number, slope in enumerate(slopes[1:], size):
                    changes[number] += slope.sum(axis=1)
            each_row = np.arange(eta.size, dtype=np.int32)
            add_column_sums(design, each_row, slopes[0].T.copy(), changes)
        return changes

    def rank_matrix(self, information: Floats, theta: Floats, weight: Floats) -> Floats:
        """Away from the maximum the information can be indefinite, so the design decides."""
        matrix = np.eye(len(information))
        matrix[: self.centre.size, : self.centre.size] = self._x @ self._x.T
        return matrix

    def _record(self, **shared: Any) -> ParametricFit:
        return ParametricFit(
            family_name=self._family_name, typical_time=self._family.typical_time, **shared
        )


def _weighted_sum(terms: Differentiated, x: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
    """The sum, with its gradient and Hessian in the coefficients of x and then in the shape."""
    in_eta, *in_shape = terms.slopes
    gradient = np.append(x @ (weight * in_eta), [weight @ slope for slope in in_shape])
    hessian = np.zeros((gradient.size, gradient.size))
    size = len(x)
    for (j, k), curvature in terms.curvatures.items():
        row = size + j - 1
        column = size + k - 1
        if j == 0:
            hessian[:size, :size] = (x * (weight * curvature)) @ x.T
        elif k == 0:
            hessian[row, :size] = hessian[:size, row] = x @ (weight * curvature)
        else:
            hessian[row, column] = hessian[column, row] = weight @ curvature
    return float(weight @ terms.value), gradient, hessian
