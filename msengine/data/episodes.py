"""The arrays behind a Histories: one entry per row, sorted by subject and time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions

NO_STATE = -1
MOST_STAYS = 10_000  # of one simulated life
_SHELF_SIZE = 2

Kept = TypeVar("Kept")


class _Shelf:
    """The few things that were made last."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        made = self._made
        if key not in made:  # Replaced whole, so that threads need no lock.
            made = dict(list(made.items())[1 - _SHELF_SIZE :]) | {key: make()}
            self._made = made
        return made[key]


@dataclass(frozen=True, eq=False)
class Episodes:
    """Spells (start, stop] in the state `origin`. Every field has one entry for each row."""

    subject: Codes
    origin: Codes
    target: Codes  # NO_STATE where no transition happens at `stop`
    start: Floats
    stop: Floats
    weight: Floats
    row: Positions  # in the table of covariates

    @classmethod
    def joined(cls, parts: list["Episodes"]) -> "Episodes":
        """One after another, and so no longer sorted."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*map(np.concatenate, columns))

    def renumbered(self) -> "Episodes":
        """For a table of covariates with one row for each of these."""
        return replace(self, row=np.arange(len(self)))

    def __len__(self) -> int:
        return self.subject.size

    def __getitem__(self, rows: Bools | Positions) -> "Episodes":
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return type(self)(*(getattr(self, field.name).take(rows) for field in fields(self)))

    def part(self, rows: Bools | Positions) -> "Episodes":
        """Some of the rows, which still know when their stays began if those are broken up."""
        some = self[rows]
        if some is self or np.array_equal(some.entered, self.entered[rows]):
            return some
        columns = {field.name: getattr(some, field.name) for field in fields(Episodes)}
        return BrokenStays(**columns, began=self.entered[rows])

    @cached_property
    def first(self) -> Bools:
        """The row is its subject's first."""
        first = np.ones(len(self), dtype=bool)
        first[1:] = self.subject[1:] != self.subject[:-1]
        return first

    @cached_property
    def last(self) -> Bools:
        """The row is its subject's last."""
        return np.roll(self.first, -1)

    @cached_property
    def continued(self) -> Bools:
        """The subject's next row starts where this one stops."""
        return ~self.last & (np.roll(self.start, -1) == self.stop)

    @cached_property
    def state_after(self) -> Codes:
        """The state that the subject is in just after `stop`."""
        return np.where(self.target == NO_STATE, self.origin, self.target)

    @cached_property
    def _shelf(self) -> "_Shelf":
        return _Shelf()

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` derives from these rows. The latest few are kept for later fits."""
        return self._shelf.get(key, make)

    def at(self, time: float) -> Bools:
        """The rows of those under observation just after `time`."""
        return (self.start <= time) & (time < self.stop)

    def of_subjects(self, rows: Any) -> Bools:
        """All rows of the subjects who own the given rows."""
        chosen = np.zeros(self.subject.max(initial=-1) + 1, dtype=bool)
        chosen[self.subject[rows]] = True
        return chosen[self.subject]

    def landmark(self, s: float, state: int) -> "Episodes":
        """The rows after s of the subjects who are observed in the state at s."""
        return self[self.of_subjects(self.at(s) & (self.origin == state)) & (self.stop > s)]

    def run_start(self, starts: Bools) -> Positions:
        """For each row, the latest row at or before it for which `starts` holds."""
        return np.maximum.accumulate(np.where(starts, np.arange(len(self)), 0))

    def after(self, marked: Bools) -> Bools:
        """An earlier row of the same subject is marked."""
        before: Positions = np.cumsum(marked) - marked
        return before > before[self.run_start(self.first)]

    def through(self, ends: Bools) -> "Episodes":
        """Each subject's rows up to and including the first for which `ends` holds."""
        return self[~self.after(ends)]

    @cached_property
    def entered(self) -> Floats:
        """When the stay that holds each row began, or came under observation."""
        split = np.roll((self.target == NO_STATE) & (np.roll(self.origin, -1) == self.origin), 1)
        return self.start[self.run_start(self.first | ~split)]


@dataclass(frozen=True, eq=False)
class BrokenStays(Episodes):
    """Rows whose stays cannot be told from them alone, as other rows were left out."""

    began: Floats

    @cached_property
    def entered(self) -> Floats:
        return self.began
