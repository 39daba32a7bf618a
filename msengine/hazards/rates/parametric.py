"""A fitted rate from one of the parametric families."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.new_data import NewData
from msengine.data.term_parts import split_outside
from msengine.data.wording import listed
from msengine.hazards.rates.design import Moment, linear_predictor
from msengine.hazards.rates.families.base import Differentiated, HazardFamily
from msengine.hazards.rates.families.table import FAMILIES
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.shapes import ShapeLayout
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions


@stored("parametric_rate", attributes={"family": "family_name"})
@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricFit(RateFit):
    """It runs on one time scale. The baseline's parameters are the family's shape parameters."""

    family_name: str
    typical_time: float
    spline_knots: Floats | None = None
    shape_counts: Positions | None = None  # as `ShapeLayout` takes them

    def _check(self) -> None:
        super()._check()
        require(self.family_name in FAMILIES and len(self.scales) == 1, "a rate's family and scale")
        knots = self.spline_knots
        counts = self.shape_counts
        if FAMILIES[self.family_name].has_knots:
            require(knots is not None and knots.ndim == 1 and knots.size > 1, "a rate's knots")
            require((np.diff(self.family.knots, prepend=0.0) > 0).all(), "a rate's knots")
            require(counts is not None and counts.shape == self.centre.shape, "a rate's effects")
        else:
            require(knots is None and counts is None, "a rate's family and knots")
        size = self.centre.size + self.layout.shape.size
        require(len(self.names) == size, "a rate's family and parameters")

    @cached_property
    def family(self) -> HazardFamily:
        knots = () if self.spline_knots is None else tuple(self.spline_knots.tolist())
        return FAMILIES[self.family_name](self.typical_time, knots)

    @cached_property
    def layout(self) -> ShapeLayout:
        shapes = len(self.family.shape_terms(self.scales[0]))
        return ShapeLayout(shapes, self.centre.size, self.shape_counts)

    @property
    def is_proportional(self) -> bool:
        return self.family.is_proportional and not self.layout.changing.size

    def ratios(self) -> dict[int, str | None]:
        changing = self.layout.changing.tolist()
        return dict.fromkeys(range(1, self.centre.size), self.family.ratio) | dict.fromkeys(
            changing
        )

    def coefficients(self, theta: Any) -> Any:
        layout = self.layout
        beta = theta[: layout.columns].copy()
        shapes = layout.matrix(theta)
        beta[0] -= beta @ self.centre
        shapes[:, 0] -= shapes @ self.centre
        for column in (0, *layout.changing):
            beta[column], shapes[:, column] = self.family.reported(beta[column], shapes[:, column])
        return np.concatenate([beta, shapes[layout.shape, layout.column]])

    @property
    def known_coefficients(self) -> Bools:
        """The table mixes the parameters of an effect that changes, so it has all or none."""
        known = self.solution.known.copy()
        for column in self.layout.changing.tolist():
            own = self.with_changes([column])
            known[own] = known[own].all()
        return known

    def with_changes(self, columns: list[int]) -> list[int]:
        changes = np.isin(self.layout.column, [column for column in columns if column])
        return columns + (self.centre.size + np.flatnonzero(changes)).tolist()

    def columns_of(self, term: str) -> list[int]:
        """As in a formula, "x:time" is all that changes the effect of x with time."""
        if not self.family.has_knots:
            return super().columns_of(term)
        (scale,) = self.scales
        factors = split_outside(term, ":")
        timed = (scale, f"log({scale})", f"np.log({scale})")
        others = [factor for factor in factors if factor.replace("`", "") not in timed]
        if others and others != factors:
            with suppress(ValueError):
                columns = self.design.coding.columns_of(":".join(others))
                return self.with_changes(columns)[len(columns) :]
        # One column of a spline has another coefficient in the table than among the parameters.
        return [] if term in self.names[self.centre.size :] else super().columns_of(term)

    def remarks(self) -> list[str]:
        if not self.layout.changing.size:
            return []
        terms = self.design.coding.terms
        changing = [term for term, own in terms.items() if np.isin(own, self.layout.changing).any()]
        return [f"On {self.name}, no one ratio of {listed(changing)} holds at all times."]

    def _changing_columns(self, now: Moment) -> Floats:
        """(columns, lives) about the centre: those whose effects change with time."""
        changing = self.layout.changing[:, None]
        return now.coded(self.design).level[now.profile, changing] - self.centre[changing]

    def _shape(self, theta: Floats, now: Moment) -> Floats:
        shape = self.layout.of_rows(theta, self._changing_columns(now))
        return shape[:, 0] if shape.shape[1:] == (1,) else shape

    def _arguments(self, theta: Floats, now: Moment) -> tuple[Floats, Floats, Floats]:
        """The lives' linear predictors, the shape and their times, as a family takes them."""
        size = self.centre.size
        time = now.readings[self.scales[0]]
        eta = linear_predictor(now.coded(self.design).level, self.centre, theta[:size], now.profile)
        return np.broadcast_to(eta, time.shape), self._shape(theta, now), time

    def _log_hazard(self, theta: Floats, now: Moment, order: int) -> Differentiated:
        with np.errstate(divide="ignore", invalid="ignore"):  # It may be infinite at time 0.
            return self.family.log_hazard(*self._arguments(theta, now), order)

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        return self._log_hazard(theta, now, order=0).value

    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        in_eta, *in_shapes = self._log_hazard(theta, now, order=1).slopes
        x = self.design.columns(now) - self.centre
        others = self.layout.slopes(in_shapes, self._changing_columns(now))
        return np.column_stack([in_eta[:, None] * x, *others])

    def varying_slopes(self, theta: Floats, now: Moment) -> Floats:
        in_eta, *in_shapes = self._log_hazard(theta, now, order=1).slopes
        others = self.layout.slopes(in_shapes, self._changing_columns(now))
        return np.array(np.broadcast_arrays(in_eta, *others))

    def exponent(self, theta: Floats) -> float | None:
        exponent = self.family.exponent(self.layout.baseline(theta))
        # Where effects change with time, each profile has its own.
        return exponent / 2 if exponent and self.layout.changing.size else exponent

    def corners(self, scale: str, *, jumps_only: bool = False) -> Floats:
        return np.empty(0) if jumps_only else self.knots().get(scale, np.empty(0))

    def knots(self) -> dict[str, Floats]:
        if self.spline_knots is None or not self.has_events:
            return {}
        return {self.scales[0]: self.spline_knots}

    def turns_negative(self, theta: Floats, now: Moment, span: float) -> Bools:
        begin = now.readings[self.scales[0]]
        return self.family.turns_negative(self._shape(theta, now), begin, begin + span)

    def can_predict(self, profiles: NewData, *, clocks: bool = False) -> Bools:
        known = super().can_predict(profiles, clocks=clocks)
        columns = self.layout.column[self.solution.infinite[self.centre.size :] != 0]
        level = self.design.at(profiles, self.graph.states[self.pairs[0][0]]).level
        return known & ~level[:, columns[columns > 0]].any(axis=1)

    def check_readings(self, readings: dict[str, Floats]) -> None:
        (scale,) = self.scales
        require_running(FAMILIES[self.family_name], scale, readings[scale], self.name)

    def waits(
        self, theta: Floats, now: Moment, key: np.uint64, life: Positions, limit: Floats
    ) -> Floats:
        self.check_readings(now.readings)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.family.waits(*self._arguments(theta, now), key, life)


def require_running(family: type[HazardFamily], scale: str, readings: Floats, name: str) -> None:
    """That the family has a hazard at these readings, on the transition of this name."""
    if not (readings >= family.first_time).all():
        also = ", and not negative," if family.first_time == 0 else ""
        raise ValueError(f"{scale!r} must be running{also} for everyone at risk of {name}.")
