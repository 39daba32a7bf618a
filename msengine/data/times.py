"""The landmarks and report times that a user asks for."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine.data.clock import Clock
from msengine.data.wording import shown, span
from msengine_kernels.compiling import Floats, Positions

Times = float | Sequence[float] | Floats | None
MOST_LANDMARKS = 10_000
MOST_TIMES = 10**8  # over all landmarks
_MOST_WRITTEN = 10**7


def _check_how_many(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"That is {count:,} {what}, and the limit is {most:,}. Give fewer.")


def as_numbers(option: str, value: Any) -> Floats:
    """An option that is one finite number or a list of them, as an array."""
    # A range takes no memory until it is made an array.
    if isinstance(value, Sized) and getattr(value, "ndim", None) != 0:
        most = MOST_LANDMARKS if option == "s" else MOST_TIMES
        _check_how_many(f"values of {option}", len(value), most)
    values = np.atleast_1d(np.asarray(value))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise ValueError(f"{option} must be a number or a list of numbers, not {value!r}.")
    finite = np.isfinite(values)
    if not finite.all():
        raise ValueError(f"{option} must be finite, and holds {shown(values[~finite][0])}.")
    return values.astype(np.float64)


def parse_times(text: str) -> list[float]:
    """Numbers between commas, each of which may be a range first:last:count."""
    numbers: list[float] = []
    try:
        for part in text.split(","):
            if ":" not in part:
                numbers.append(float(part))
                continue
            first, last, count = part.split(":")
            too_many = len(numbers) + int(count) > _MOST_WRITTEN
            if too_many or not np.isfinite(float(last) - float(first)):
                raise ValueError(count)
            numbers += np.linspace(float(first), float(last), int(count)).round(12).tolist()
    except ValueError:
        raise ValueError(
            f"{text!r} is not like 1,5,10 or first:last:count, with up to {_MOST_WRITTEN:,} in all."
        ) from None
    return numbers


@dataclass(frozen=True, eq=False)
class Grid:
    """The times at which curves are reported."""

    times: Floats  # ascending and distinct, as the user wrote them
    exact: Floats  # the same, as they stand in the data
    shown: Positions | None  # the order they were asked in, if it is another
    jumps: bool = False  # these are all the jump points

    @classmethod
    def of(cls, times: Floats, clock: Clock) -> "Grid":
        if (times[1:] > times[:-1]).all():
            return cls(times, clock.snap(times), None)
        distinct, order = np.unique(times, return_inverse=True)
        return cls(distinct, clock.snap(distinct), order)

    @classmethod
    def at_jumps(cls, jumps: Floats, otherwise: float) -> "Grid":
        """Every jump point; a curve without any is reported once, so that it is not lost."""
        times = np.unique(jumps) if jumps.size else np.array([otherwise])
        return cls(times, times, None, jumps=True)

    @property
    def until(self) -> float:
        """The last time that notes should speak of. Without times asked for, there is no last."""
        return np.inf if self.jumps else float(self.exact.max(initial=-np.inf))

    def at(self, positions: Positions) -> "Grid":
        return Grid(self.times[positions], self.exact[positions], None)


@dataclass(frozen=True, eq=False)
class Landmark:
    """A starting time s, with the report times from it on if any were asked for."""

    label: float  # as the user wrote it
    s: float
    asked: Grid | None

    @property
    def until(self) -> float:
        return np.inf if self.asked is None else self.asked.until

    def grid(self, jumps: Floats, end: float) -> Grid:
        return self.asked or Grid.at_jumps(jumps[jumps > self.s], max(end, self.s))


def landmarks(s: Any, times: Times, clock: Clock) -> list[Landmark]:
    """Each landmark with the times from it on. A time before every landmark is a mistake."""
    as_numbers("s", s)
    labels = list(dict.fromkeys(np.atleast_1d(s).tolist()))
    exact = clock.snap(as_numbers("s", labels))
    if times is None:
        return [Landmark(label, float(at), None) for label, at in zip(labels, exact, strict=True)]
    asked = as_numbers("times", times)
    _check_how_many("times over all landmarks", len(labels) * asked.size, MOST_TIMES)
    marks = []
    used = np.zeros(asked.size, dtype=bool)
    for label, at in zip(labels, exact, strict=True):
        later = (asked >= label) | (clock.snap(asked) >= at) if asked.min() < label else slice(None)
        used[later] = True
        if not asked[later].size:
            raise ValueError(f"All the times are before s = {shown(label)}. Give later times.")
        marks.append(Landmark(label, float(at), Grid.of(asked[later], clock)))
    if not used.all():
        raise ValueError(
            f"P(s, t) needs t >= s, but s = {shown(min(labels))} is after {span(asked[~used])}. "
            "Times are counted from the origin, not from s."
        )
    return marks


def asked_grid(times: Times, clock: Clock) -> Grid | None:
    return None if times is None else Grid.of(as_numbers("times", times), clock)
