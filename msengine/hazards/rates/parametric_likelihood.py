"""The exact likelihood of a parametric rate: log hazards at events, less cumulative hazards."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.wording import counted, listed
from msengine.fitting.newton import Solution
from msengine.fitting.side_by_side import blocked_design
from msengine.hazards.rates.families.base import Differentiated, Start
from msengine.hazards.rates.families.table import FAMILIES
from msengine.hazards.rates.learning import LearnedFormula
from msengine.hazards.rates.likelihood import RateLikelihood, ScoreChanges, TransitionRows
from msengine.hazards.rates.parametric import ParametricFit, require_running
from msengine.hazards.rates.shapes import ShapeLayout
from msengine.hazards.rates.spline_options import ChangingEffect, KnotOptions, shape_counts
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.hazards.rate_replicates import add_column_sums, design_products
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BlockedDesign

_CLEARLY_HIGHER = 1e-8  # relative to a log likelihood
_CHUNK_VALUES = 2**15  # rows times lanes, whose arrays stay in the cache


class FamilyOptions(NamedTuple):
    """Those of `parametric` for one transition."""

    name: str
    scale: str
    knots: KnotOptions | None  # if the family has any
    effects: list[ChangingEffect]


class _Chunk(NamedTuple):
    """Some rows, at the sample's parameters."""

    rows: slice
    design: BlockedDesign
    eta: Floats
    slopes: list[Floats]  # of each row's log likelihood, in eta and the shape parameters


class ParametricLikelihood(RateLikelihood):
    def __init__(
        self, at_risk: TransitionRows, formula: LearnedFormula, options: FamilyOptions
    ) -> None:
        name, scale, knot_options, effects = options
        if formula.design.scales:
            raise ValueError(
                "A parametric rate runs on one scale, given as time_scale=. Take "
                f"{listed(formula.design.scales)} out of the formula, or use ms.poisson. With "
                "family='royston_parmar', effects may change along that one scale."
            )
        super().__init__(at_risk, formula)
        self._begin = at_risk.readings(scale)
        self._end = self._begin + at_risk.lengths
        require_running(FAMILIES[name], scale, self._begin, at_risk.name)
        self._family_name = name
        knots = knot_options.placed(at_risk, self._end) if knot_options else ()
        self._family = FAMILIES[name](float(np.median(self._end)), knots)
        shapes = self._family.shape_terms(scale)
        self._counts = shape_counts(self.design.coding, effects, len(shapes)) if knots else None
        self._layout = ShapeLayout(len(shapes), self.centre.size, self._counts)
        # Late entry hides the level of each cumulative hazard, and rewards one that falls.
        self.has_close_maxima = bool(self._layout.changing.size and self._begin.any())
        self.has_one_maximum = self._family.has_one_maximum
        self.scales = [scale]
        self.names = self._layout.names(self.design.coding.names, shapes)

    def _parameters(self, start: Start) -> Floats:
        theta = np.zeros(len(self.names))
        theta[0] = start.intercept
        self._layout.baseline(theta)[:] = start.shape
        return theta

    @cached_property
    def start(self) -> Floats:
        log_rate = self.at_risk.log_crude_rate
        start = self._parameters(self._family.start(log_rate))
        if self.has_close_maxima:  # So proportional hazards come first.
            return self._after_stage(start, start, self.centre.size + self._layout.shapes)
        first_stage = self._family.first_stage(log_rate)
        if first_stage is None:
            return start
        return self._after_stage(self._parameters(first_stage), start, start.size - 1)

    def without(self, dropped: Bools) -> Solution:
        best = super().without(dropped)
        if not self.at_risk.event.any():
            return best
        for start in self._family.other_starts(self.at_risk.log_crude_rate):
            if best.converged and not best.infinite.any():
                break
            theta = np.where(dropped, 0.0, self._parameters(start))
            other = self._maximum(theta, ~dropped, self.at_risk.rows.weight)
            if other.converged and other.loglik > best.loglik + _CLEARLY_HIGHER * abs(best.loglik):
                best = other
        return best

    def _after_stage(self, first: Floats, start: Floats, count: int) -> Floats:
        """The start, with so many of its parameters from a fit of those alone."""
        wanted = np.arange(start.size) < count
        solution = self._maximum(first, wanted, self.at_risk.rows.weight)
        return np.where(wanted, solution.beta, start)

    def _column_sizes(self) -> Floats:
        sizes = np.maximum(self._x.max(axis=1), -self._x.min(axis=1))
        of_shapes = np.array(self._family.reach(float(self._end.max() - self._begin.min())))
        return np.append(sizes, of_shapes[self._layout.shape] * sizes[self._layout.column])

    def _chunks(self, lanes: int = 1) -> list[slice]:
        size = _CHUNK_VALUES // lanes
        return [slice(first, first + size) for first in range(0, self._end.size, size)]

    def _predictors(self, theta: Floats, x: Floats) -> tuple[Floats, Floats]:
        return theta[: len(x)] @ x, self._layout.of_rows(theta, x[self._layout.changing])

    def _terms(self, rows: slice, eta: Floats, shape: Floats, order: int) -> Differentiated:
        """The rows' log likelihoods; in lanes if eta and the shape are."""
        events = np.flatnonzero(self.at_risk.event[rows])
        end = self._end[rows]
        lost = self._family.cumulative_hazard(eta, shape, self._begin[rows], end, order)
        of_events = shape[..., events] if self._layout.changing.size else shape
        gained = self._family.log_hazard(eta[..., events], of_events, end[events], order)
        if order < 2:
            lost.curvatures.clear()
            gained.curvatures.clear()
        terms = lost.each(np.negative)
        terms.add(gained, events)
        return terms

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        loglik = 0.0
        score = np.zeros(theta.size)
        hessian = np.zeros((theta.size, theta.size))
        places = [np.arange(self.centre.size), *(own for own, _ in self._layout.predictors)]
        for rows in self._chunks():
            stop_if_abandoned()
            x = self._x[:, rows]
            w = weight[rows]
            terms = self._terms(rows, *self._predictors(theta, x), order=2)
            # An event that a resample lacks may have a hazard of 0.
            loglik += float(w @ np.where(w > 0, terms.value, 0.0))
            designs = [x, *(x[columns] for _, columns in self._layout.predictors)]
            for own, design, slope in zip(places, designs, terms.slopes, strict=True):
                score[own] += design @ (w * slope)
            for (j, k), curvature in terms.curvatures.items():
                block = (designs[j] * (w * curvature)) @ designs[k].T
                hessian[places[j][:, None], places[k]] += block
                if j != k:
                    hessian[places[k][:, None], places[j]] += block.T
        return loglik, score, -hessian

    def _in_parameters(self, slopes: list[Floats], x: Floats) -> Floats:
        return np.vstack(
            [x * slopes[0], *self._layout.slopes(slopes[1:], x[self._layout.changing])]
        )

    def row_scores(self, theta: Floats) -> Floats:
        scores = np.empty((theta.size, self._end.size))
        for rows in self._chunks():
            x = self._x[:, rows]
            slopes = self._terms(rows, *self._predictors(theta, x), order=1).slopes
            scores[:, rows] = self._in_parameters(slopes, x)
        return scores

    def event_slopes(self, theta: Floats) -> Floats:
        x = self._x[:, self.at_risk.event]
        time = self._end[self.at_risk.event]
        slopes = self._family.log_hazard(*self._predictors(theta, x), time, order=1).slopes
        return self._in_parameters(slopes, x)

    def score_changes(self, theta: Floats) -> ScoreChanges:
        chunks = []
        for rows in self._chunks(LANES):
            x = self._x[:, rows].copy()
            eta, shape = self._predictors(theta, x)
            design = blocked_design(x, np.arange(eta.size))
            chunks.append(_Chunk(rows, design, eta, self._terms(rows, eta, shape, order=1).slopes))
        return partial(self._changes, chunks, theta)

    def _changes(self, chunks: list[_Chunk], theta: Floats, draws: Draws, shifts: Floats) -> Floats:
        size = self.centre.size
        thetas = theta[:, None] + shifts
        changes = np.zeros(shifts.shape)
        for rows, design, eta, unshifted in chunks:
            x = self._x[:, rows]
            moves = np.empty((eta.size, LANES))
            design_products(design, shifts[:size], moves)
            drawn = draws.values.take(self.at_risk.unit[rows], axis=0)
            weight = np.multiply(drawn.T, self.at_risk.rows.weight[rows], order="C")
            # A replicate that overflows, or makes one of its events impossible, gets a plain refit.
            with np.errstate(all="ignore"):
                etas = np.add(moves.T, eta, order="C")
                shapes = self._layout.of_rows(thetas, x[self._layout.changing])
                value, slopes, _ = self._terms(rows, etas, shapes, order=1)
                changes[:, ((value == -np.inf) & (weight > 0)).any(axis=1)] = np.nan
                for slope, before in zip(slopes, unshifted, strict=True):
                    slope -= before
                    slope *= weight
                for (own, columns), slope in zip(self._layout.predictors, slopes[1:], strict=True):
                    changes[own] += x[columns] @ slope.T
            each_row = np.arange(eta.size, dtype=np.int32)
            add_column_sums(design, each_row, slopes[0].T.copy(), changes)
        return changes

    def rank_matrix(self, information: Floats, theta: Floats, weight: Floats) -> Floats:
        """Away from the maximum the information can be indefinite, so the design decides."""
        products = self._x @ self._x.T
        matrix = np.zeros(information.shape)
        matrix[: self.centre.size, : self.centre.size] = products
        for own, columns in self._layout.predictors:
            matrix[np.ix_(own, own)] = products[np.ix_(columns, columns)]
        return matrix

    def notes(self, solution: Solution) -> list[str]:
        if not solution.converged:
            return []
        shape = self._layout.of_rows(solution.beta, self._x[self._layout.changing])
        is_negative = self._family.turns_negative(shape, self._begin, self._end)
        if not is_negative.any():
            return []
        subjects = np.unique(self.at_risk.rows.subject[is_negative])
        count = self.at_risk.sample.units.headcount(subjects)
        return [
            f"The fitted hazard of {self.at_risk.name} is negative during the follow-up of "
            f"{counted(count, 'subject')}. Predictions and simulations take it as 0 there. Use "
            "fewer knots, or fewer effects that change with time."
        ]

    def _record(self, **shared: Any) -> ParametricFit:
        family = self._family
        return ParametricFit(
            family_name=self._family_name,
            typical_time=family.typical_time,
            spline_knots=np.array(family.knots) if family.has_knots else None,
            shape_counts=self._counts,
            **shared,
        )
