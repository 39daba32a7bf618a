"""Checked histories that stay on disk, in parts that each hold whole subjects."""

import os
import secrets
import tempfile
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data import leftovers
from msengine.data.clock import Clock
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.histories import Histories, sample_of
from msengine.data.labels import Labelled, Labels, check_against
from msengine.data.sample import OnDisk, Sample
from msengine.data.units import Units
from msengine.data.wording import counted, listed

_RESERVED = "\0"  # marks the columns of a part that are not covariates


class PartFile(NamedTuple):
    """A file of whole subjects."""

    file: Path
    graph: Graph  # that its codes refer to
    subjects: int
    rows: int


def write_part(sample: Sample, file: Path) -> PartFile:
    rows = sample.episodes
    episode_columns = {_RESERVED + field.name: getattr(rows, field.name) for field in fields(rows)}
    table = sample.covariates.take(rows.row)
    episode_columns |= {
        f"{_RESERVED}row": table.index,
        f"{_RESERVED}id": sample.ids.take(rows.subject),
    }
    table.reset_index(drop=True).assign(**episode_columns).to_feather(
        file, compression="uncompressed"
    )
    return PartFile(file, sample.graph, sample.n_subjects, len(rows))


class Scratch:
    """A folder that goes when this does, or the process. A copy on a worker leaves it alone."""

    def __init__(self, inside: str | os.PathLike[str] | None) -> None:
        parent = tempfile.gettempdir() if inside is None else os.path.expanduser(inside)
        self.path = Path(parent, f"msengine-{secrets.token_hex(8)}").resolve()
        leftovers.claim(self.path)
        weakref.finalize(self, leftovers.remove, self.path)
        self.path.mkdir(mode=0o700)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedSample(Sample):
    """Its episodes, ids and covariates have no rows. Those are read one part at a time."""

    scratch: Scratch
    parts: list[PartFile]

    @classmethod
    def of_parts(
        cls,
        scratch: Scratch,
        parts: list[PartFile],
        graph: Graph,
        clock: Clock,
        covariates: pd.DataFrame,
        *,
        weighted: bool,
    ) -> "PartitionedSample":
        codes = np.empty(0, dtype=np.int32)
        times = np.empty(0)
        return cls(
            graph=graph,
            episodes=Episodes(
                subject=codes,
                origin=codes,
                target=codes,
                start=times,
                stop=times,
                weight=times,
                row=np.arange(0),
            ),
            covariates=covariates,
            ids=pd.Index([]),
            units=Units(np.zeros(1, dtype=np.int32), 1, None, simple=not weighted),
            checked_clock=clock,
            scratch=scratch,
            parts=parts,
        )

    @property
    def n_subjects(self) -> int:
        return sum(part.subjects for part in self.parts)

    def part(self, number: int, columns: dict[str, str]) -> Sample:
        """With these covariates under new names, on the graph and the clock of the whole."""
        part = self.parts[number]
        names = [field.name for field in fields(Episodes)]
        table = pd.read_feather(
            part.file, [*columns, *(_RESERVED + name for name in [*names, "id"])]
        )
        rows = Episodes(*(table[_RESERVED + name].to_numpy() for name in names))
        code = np.array([*map(self.graph.state, part.graph.states), NO_STATE], dtype=np.int32)
        covariates = table[list(columns)].rename(columns=columns).set_axis(rows.row)
        rows = replace(
            rows.renumbered(),
            origin=code[rows.origin],
            target=code[rows.target],
            start=self.clock.snap(rows.start),
            stop=self.clock.snap(rows.stop),
        )
        ids = pd.Index(table[f"{_RESERVED}id"][rows.first])
        return Sample.of_sound_rows(self.graph, rows, covariates, ids)


class PartitionedHistories(OnDisk, Labelled):
    """Histories that are too large for memory. `ms.scan` makes them; users do not."""

    def __init__(self, sample: PartitionedSample, notes: list[str]) -> None:
        self._sample = sample
        self._notes = tuple(notes)

    def _check_labels(self, given: Labels) -> None:
        """The values of the covariates are on disk, so levels are taken on trust."""
        check_against(given, self._sample.covariates.iloc[:0], self.states, ("time",))

    @property
    def n_subjects(self) -> int:
        """After any exclusions, and without weights."""
        return self._sample.n_subjects

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The labels, in the order of results."""
        return self._sample.graph.states

    @property
    def transitions(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The (from, to) pairs of the graph."""
        return tuple((self.states[a], self.states[b]) for a, b in self._sample.graph.transitions)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was merged, repaired or excluded."""
        return self._notes

    def __repr__(self) -> str:
        rows = counted(sum(part.rows for part in self._sample.parts), "row")
        return (
            f"Histories of {counted(self.n_subjects, 'subject')} in {rows}, on disk in "
            f"{counted(len(self._sample.parts), 'part')}\nStates: {listed(self.states)}.\n"
            f"Covariates: {listed(self._sample.covariates.columns) or 'none'}."
        )


def sample_or_parts(h: Histories | PartitionedHistories) -> Sample:
    """For the estimators that can also work on a `PartitionedSample`."""
    return h._sample if isinstance(h, PartitionedHistories) else sample_of(h)
