"""Checked histories that stay on disk, in parts that each hold whole subjects."""

import os
import secrets
import tempfile
import weakref
from collections.abc import Hashable
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data import leftovers
from msengine.data.clock import Clock
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.histories import Histories
from msengine.data.units import Units
from msengine.data.wording import counted, listed

_OWN = "\0"  # marks the columns of a part that are not covariates


class Part(NamedTuple):
    file: Path
    graph: Graph  # that its codes refer to
    subjects: int
    rows: int


def write_part(h: Histories, file: Path) -> Part:
    rows = h._episodes
    own = {_OWN + field.name: getattr(rows, field.name) for field in fields(rows)}
    table = h._covariates.take(rows.row)
    own |= {f"{_OWN}row": table.index, f"{_OWN}id": h._ids.take(rows.subject)}
    table.reset_index(drop=True).assign(**own).to_feather(file, compression="uncompressed")
    return Part(file, h._graph, h.n_subjects, len(rows))


class Scratch:
    """A folder that goes when this does, or the process. A copy on a worker leaves it alone."""

    def __init__(self, inside: str | os.PathLike[str] | None) -> None:
        parent = tempfile.gettempdir() if inside is None else os.path.expanduser(inside)
        self.path = Path(parent, f"msengine-{secrets.token_hex(8)}").resolve()
        leftovers.claim(self.path)
        weakref.finalize(self, leftovers.remove, self.path)
        self.path.mkdir(mode=0o700)


class PartitionedHistories:
    """Histories that are too large for memory. `ms.scan` makes them; users do not."""

    def __init__(
        self,
        scratch: Scratch,
        parts: list[Part],
        graph: Graph,
        clock: Clock,
        covariates: pd.DataFrame,
        weighted: bool,
        notes: list[str],
    ) -> None:
        self._scratch, self._parts, self._graph, self._clock = scratch, parts, graph, clock
        self._covariates, self._notes = covariates, tuple(notes)  # without rows
        self._units = Units(np.zeros(1, dtype=np.int32), 1, None, simple=not weighted)

    def _part(self, number: int, columns: dict[str, str]) -> Histories:
        """With these covariates under new names, on the graph and the clock of the whole."""
        part, names = self._parts[number], [field.name for field in fields(Episodes)]
        table = pd.read_feather(part.file, [*columns, *(_OWN + name for name in [*names, "id"])])
        rows = Episodes(*(table[_OWN + name].to_numpy() for name in names))
        code = np.array([*map(self._graph.state, part.graph.states), NO_STATE], dtype=np.int32)
        covariates = table[list(columns)].rename(columns=columns).set_axis(rows.row)
        rows = replace(
            rows.renumbered(),
            origin=code[rows.origin],
            target=code[rows.target],
            start=self._clock.snap(rows.start),
            stop=self._clock.snap(rows.stop),
        )
        h = Histories._of_sound_rows(rows, part.subjects, self._graph, covariates, {})
        h._ids = pd.Index(table[f"{_OWN}id"][rows.first])
        return h

    @property
    def n_subjects(self) -> int:
        return sum(part.subjects for part in self._parts)

    @property
    def states(self) -> tuple[Hashable, ...]:
        return self._graph.states

    @property
    def transitions(self) -> tuple[tuple[Hashable, Hashable], ...]:
        return tuple((self.states[a], self.states[b]) for a, b in self._graph.transitions)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was merged, repaired or excluded."""
        return self._notes

    def __repr__(self) -> str:
        rows = counted(sum(part.rows for part in self._parts), "row")
        return (
            f"Histories of {counted(self.n_subjects, 'subject')} in {rows}, on disk in "
            f"{counted(len(self._parts), 'part')}\nStates: {listed(self.states)}.\n"
            f"Covariates: {listed(self._covariates.columns) or 'none'}."
        )
