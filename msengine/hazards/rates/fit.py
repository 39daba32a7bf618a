"""The fitted rate of a transition: all that predictions need of it, and no subject's data."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.wording import listed
from msengine.fitting.newton import NEGLIGIBLE, Solution
from msengine.hazards.rates.design import Moment, RateDesign, scale_readings
from msengine.storage.classes import require
from msengine_kernels.compiling import Bools, Floats, Positions

_COMPLEX_STEP = 1e-100


@dataclass(frozen=True, eq=False, kw_only=True)
class RateFit(ABC):
    """Of one transition in one group, or of several that are pooled.

    Its parameters, theta, go with centred columns. Those of the formula come first, from the
    intercept on, and then those of the baseline. Methods take theta, so that they serve replicates.
    """

    graph: Graph
    pairs: list[Pair]
    name: str
    names: list[str]  # of the parameters
    design: RateDesign
    centre: Floats  # of the formula's columns
    scales: list[str]  # all that the rate depends on
    since: dict[str, Hashable | None]  # for each scale of the data, the state that starts it
    has_events: bool
    solution: Solution
    reach: Floats  # of the centred columns
    sandwich: Floats | None = None  # the robust covariance, if errors or tests use it

    def _check(self) -> None:
        size = len(self.names)
        require(self.solution.beta.shape == self.reach.shape == (size,), "a rate's parameters")
        require(self.sandwich is None or self.sandwich.shape == (size, size), "a rate's errors")

    @abstractmethod
    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        """Of each life; missing where the data do not determine the rate."""

    @abstractmethod
    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        """In the parameters: (lives, parameters), or one row that serves all."""

    @abstractmethod
    def waits(
        self, theta: Floats, now: Moment, key: np.uint64, life: Positions, limit: Floats
    ) -> Floats:
        """A random time until the event for each life; anything past `limit` may be infinite."""

    @abstractmethod
    def coefficients(self, theta: Any) -> Any:
        """From the parameters, which may be complex, to the coefficients of the table."""

    @property
    def varying(self) -> Positions:
        """The intercept, and the parameters whose slopes are not its own times a fixed column."""
        fixed = np.flatnonzero(~self.design.moving & (not self.design.curved))
        return np.setdiff1d(np.arange(len(self.names)), fixed[1:])

    def varying_slopes(self, theta: Floats, now: Moment) -> Floats:
        """(`varying`, lives): those of `log_rate_slopes`, for a `profile` for each life."""
        slopes = self.log_rate_slopes(theta, now)
        return np.broadcast_to(slopes, (now.profile.size, theta.size)).T[self.varying]

    @property
    def known_coefficients(self) -> Bools:
        """Which rows of the table have an estimate."""
        return self.solution.known

    def coefficient_slopes(self) -> Floats:
        """(coefficients, parameters) at the solution, by complex steps."""
        steps = 1j * _COMPLEX_STEP * np.eye(len(self.names))
        moved = [self.coefficients(self.solution.beta + step) for step in steps]
        return np.imag(np.column_stack(moved)) / _COMPLEX_STEP

    def covariance(self, *, robust: bool) -> Floats:
        """Of the parameters."""
        if not robust:
            return self.solution.covariance
        assert self.sandwich is not None
        return self.sandwich

    def corners(self, scale: str, *, jumps_only: bool = False) -> Floats:
        """The readings at which the rate is not smooth, as far as they are known."""
        return np.empty(0)

    def knots(self) -> dict[str, Floats]:
        """Of the baseline's splines, by scale."""
        return {}

    def followed_range(self, scale: str) -> Floats | None:
        """The first and last readings in the data, if the model says nothing outside them."""
        return None

    def exponent(self, theta: Floats) -> float | None:
        """The power with which the cumulative hazard leaves a reading of 0, if it is singular."""
        return None

    def check_readings(self, readings: dict[str, Floats]) -> None:  # noqa: B027
        """That the rate is defined from these readings on."""

    def turns_negative(self, theta: Floats, now: Moment, span: float) -> Bools:
        """For which lives the rate is taken as 0 within the span, as its formula is below that."""
        return np.zeros(now.profile.size, dtype=bool)

    @property
    def is_proportional(self) -> bool:
        """Whether it is a baseline of its scales times the exponential of the formula."""
        return True

    def ratios(self) -> dict[int, str | None]:
        """What the exponential of each of the formula's effects is; None if it is no ratio."""
        return dict.fromkeys(range(1, self.centre.size), "rate ratio")

    def with_changes(self, columns: list[int]) -> list[int]:
        """Those of the formula, and then the parameters that change their effects with time."""
        return columns

    @property
    def effects(self) -> list[int]:
        """The parameters of the formula's terms, without the intercept."""
        return self.with_changes(list(range(1, self.centre.size)))

    def columns_of(self, term: str) -> list[int]:
        """Empty if there is no such term. The intercept cannot be tested."""
        with suppress(ValueError):
            columns = self.design.coding.columns_of(term)
            return self.with_changes([column for column in columns if column > 0])
        return [
            column
            for column, name in enumerate(self.names)
            if name == term or name.startswith((f"{term}(", f"ns({term})"))
        ]

    def can_predict(self, profiles: NewData, *, clocks: bool = False) -> Bools:
        """Which rows have their covariates and scales, and need no undetermined coefficient.

        What is undetermined at some readings only is missing in `log_rates`.
        """
        solution = self.solution
        readings = scale_readings(self.since, profiles.frame, self.scales, clocks=clocks)
        known = np.full(len(profiles.frame), solution.converged)
        for name, values in readings.items():
            known &= np.isfinite(values) | (self.since.get(name) is not None)
        if self.design.curved:
            return known
        fixed = np.flatnonzero(~self.design.moving)
        involves_time = (np.abs(np.delete(solution.null, fixed, axis=0)) > NEGLIGIBLE).any(axis=0)
        undetermined = solution.null[np.ix_(fixed, ~involves_time)] / self.reach[fixed, None]
        infinite = fixed[solution.infinite[fixed] != 0]
        for origin, _ in self.pairs:
            level = self.design.at(profiles, self.graph.states[origin]).level
            centred = (level - self.centre)[:, fixed]
            known &= np.isfinite(level).all(axis=1)
            known &= ~level[:, infinite].any(axis=1)
            known &= ~(np.abs(centred @ undetermined) > NEGLIGIBLE).any(axis=1)
        return known

    def remarks(self) -> list[str]:
        """What a reader of the table needs to know, though nothing is wrong."""
        return []

    def notes(self) -> list[str]:
        """On the coefficients that have no estimate."""
        if not self.has_events:
            return [
                f"{self.name} has no events; its effects cannot be estimated, and its rate is "
                "taken as 0."
            ]
        if not self.solution.converged:
            return [f"The fit of {self.name} does not converge, so its coefficients are missing."]
        return [
            self._why_missing(column) for column in np.flatnonzero(~self.solution.known).tolist()
        ]

    def _why_missing(self, column: int) -> str:
        term = self.names[column]
        sign = self.solution.infinite[column]
        if sign == 0:
            return f"{term!r} is constant or collinear on {self.name}, so its effect is missing."
        limit = "+infinity" if sign > 0 else "-infinity"
        return (
            f"The effect of {term!r} on {self.name} has no finite estimate (it tends to {limit})."
        )


def negative_rate_note(fit: RateFit, rows: Iterable[Hashable]) -> str:
    return (
        f"The fitted hazard of {fit.name} turns negative for rows {listed(rows)}, and is taken as "
        "0 there."
    )
