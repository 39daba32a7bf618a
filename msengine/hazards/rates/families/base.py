"""What a family of parametric hazards must give, and the arithmetic that several share.

A hazard is a function of the time t, the linear predictor eta = x'b, and the family's own shape
parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_ROOT_STEPS = 100
_ROOT_TOLERANCE = 1e-9  # of Newton's last step, which leaves about its square


class Differentiated(NamedTuple):
    """Values at n rows, with derivatives in eta (number 0) and the shape parameters (from 1)."""

    value: Floats
    slopes: list[Floats]
    curvatures: dict[tuple[int, int], Floats]  # by (j, k) with j >= k; those left out are 0

    def each(self, change: Callable[[Floats], Floats]) -> "Differentiated":
        """With a linear change made to the values and to all their derivatives."""
        return Differentiated(
            change(self.value),
            list(map(change, self.slopes)),
            {place: change(curvature) for place, curvature in self.curvatures.items()},
        )

    def add(self, other: "Differentiated", rows: Positions | slice = slice(None)) -> None:
        """In place, at some rows. Its arrays must be distinct, and include all of the other's."""
        self.value[..., rows] += other.value
        for slope, addition in zip(self.slopes, other.slopes, strict=False):
            slope[..., rows] += addition
        for place, addition in other.curvatures.items():
            curvature = self.curvatures.setdefault(place, np.zeros(self.value.shape))
            curvature[..., rows] += addition


class Start(NamedTuple):
    """Where a search for the maximum begins."""

    intercept: float
    shape: list[float]


@dataclass(frozen=True)
class HazardFamily(ABC):
    """Its parameters refer to a typical time or to knots, which frees them of time's unit.

    In all methods eta and the times have one value for each row. The log hazard and the cumulative
    hazard also take replicates side by side: eta (lanes, rows) and shape (parameters, lanes, 1).
    They may leave out the derivatives past `order`. A family with knots also takes a shape for each
    row, along a last axis, which is how effects change with time.
    """

    typical_time: float
    knots: tuple[float, ...] = ()  # ascending times

    shape_names: ClassVar[tuple[str, ...]]
    first_time: ClassVar[float] = -np.inf  # at which the hazard is defined
    has_one_maximum: ClassVar[bool] = True  # of its likelihood, at most
    has_knots: ClassVar[bool] = False
    is_proportional: ClassVar[bool] = True  # to exp(eta), at a given shape
    ratio: ClassVar[str] = "hazard ratio"  # what the exponential of an effect is
    intercept_is_log_rate: ClassVar[bool] = True

    @abstractmethod
    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated: ...

    @abstractmethod
    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        """Over (begin, end]."""

    @abstractmethod
    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        """For each life, a random wait from its time until the event."""

    @abstractmethod
    def reach(self, span: float) -> list[float]:
        """How far a unit of each shape parameter moves the log hazard, over so long a span."""

    @abstractmethod
    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        """The two as the table shows them, free of the typical time. They may be complex."""

    def shape_terms(self, scale: str) -> list[str]:
        """The names of the shape parameters in the table."""
        return list(self.shape_names)

    def start(self, log_rate: float) -> Start:
        """Given the log of the crude rate."""
        return Start(log_rate, [0.0] * len(self.shape_names))

    def first_stage(self, log_rate: float) -> Start | None:
        """The start of a first fit that holds the last parameter, if the family needs one."""
        return None

    def other_starts(self, log_rate: float) -> list[Start]:
        """To try in turn if the search finds no finite maximum."""
        return []

    def exponent(self, shape: Floats) -> float | None:
        """The power with which the cumulative hazard leaves time 0, if it is singular there."""
        return None

    def turns_negative(self, shape: Floats, begin: Floats, end: Floats) -> Bools:
        """Whether the formula for the hazard is below 0 within each span. It is then taken as 0."""
        return np.zeros(begin.shape, dtype=bool)


def between(
    from_zero: Callable[[Floats], Differentiated], begin: Floats, end: Floats
) -> Differentiated:
    """A cumulative hazard over (begin, end], from one that takes positive times."""
    if not begin.any():
        return from_zero(end)
    is_late = begin > 0
    lost = np.where(is_late, -1.0, 0.0)
    total = from_zero(np.where(is_late, begin, end)).each(lambda part: part * lost)
    total.add(from_zero(end))
    return total


def with_limit_at_zero(log_hazard: Floats, time: Floats, power: Floats | float) -> Floats:
    """For a cumulative hazard that leaves time 0 with this power."""
    if time.all():
        return log_hazard
    return np.where(time == 0, np.where(np.greater(power, 1), -np.inf, np.inf), log_hazard)


def rising_roots(
    excess_and_slope: Callable[[Floats, Positions], tuple[Floats, Floats]],
    low: Floats,
    high: Floats,
    start: Floats | float,
) -> Floats:
    """Of increasing functions, by Newton's steps within brackets. They are asked for by number."""
    roots = np.clip(start, low, high)
    left = np.arange(roots.size)
    for _ in range(_MOST_ROOT_STEPS):
        if not left.size:
            break
        at = roots[left]
        excess, slope = excess_and_slope(at, left)
        low = np.where(excess < 0, at, low)
        high = np.where(excess > 0, at, high)
        stepped = at - excess / slope
        roots[left] = np.where((low <= stepped) & (stepped <= high), stepped, (low + high) / 2)
        moving = np.abs(roots[left] - at) > _ROOT_TOLERANCE
        left = left[moving]
        low = low[moving]
        high = high[moving]
    return roots
