"""The data as estimators see them: a typed, frozen view of `Histories` or of `Visits`."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from msengine.data.clock import Clock, merge_times
from msengine.data.episodes import Episodes
from msengine.data.frames import respellings, words_in
from msengine.data.graph import Graph
from msengine.data.units import Units
from msengine_kernels.compiling import Bools, Codes, Positions

TIME_TOLERANCE = 1e-12
CLOCKS = ("entry_time", "time_in_state", "current_time")
ENTRY_TIME, TIME_IN_STATE, CURRENT_TIME = CLOCKS


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Checked rows of subjects, who are numbered from 0, with all that is known about them."""

    graph: Graph
    episodes: Episodes
    covariates: pd.DataFrame  # `episodes.row` points into it
    ids: pd.Index  # of the subjects, as the user labels them
    units: Units
    # The columns that are time scales, each with the state whose entry starts it, or None.
    scales: dict[str, Hashable | None] = field(default_factory=dict)
    weight_column: str | None = None
    cluster_column: str | None = None
    clusters: Codes | None = None  # for each row of the covariates
    checked_clock: Clock | None = None  # Simulated rows have none until `clock` is asked for.

    @classmethod
    def of_sound_rows(
        cls,
        graph: Graph,
        episodes: Episodes,
        covariates: pd.DataFrame,
        ids: pd.Index,
        scales: dict[str, Hashable | None] | None = None,
    ) -> Self:
        """From sorted, unweighted rows that need no checks."""
        units = Units(np.arange(len(ids), dtype=np.int32), len(ids), None, simple=True)
        return cls(
            graph=graph,
            episodes=episodes,
            covariates=covariates,
            ids=ids,
            units=units,
            scales=scales or {},
        )

    @cached_property
    def clock(self) -> Clock:
        if self.checked_clock is not None:
            return self.checked_clock
        distinct = merge_times(self.episodes.start, self.episodes.stop, 0.0)[0]
        return replace(distinct, tolerance=TIME_TOLERANCE)

    @property
    def states(self) -> tuple[Hashable, ...]:
        return self.graph.states

    @property
    def n_subjects(self) -> int:
        """Without weights."""
        return len(self.ids)

    @property
    def has_frequencies(self) -> bool:
        """The weights count identical subjects."""
        return self.units.frequency is not None

    @property
    def has_sampling_weights(self) -> bool:
        return self.weight_column is not None and not self.has_frequencies

    def changed(self, **changes: Any) -> Self:
        """With other fields, on the same clock unless another is given."""
        if "episodes" in changes:
            changes.setdefault("checked_clock", self.clock)
        return replace(self, **changes)

    def spelled(self, *mentions: Any) -> Self:
        """With covariates renamed as options and formulas spell them, if only the case differs."""
        words = [word for word in words_in(mentions) if word not in (*CLOCKS, "state")]
        fixed = [self.weight_column, self.cluster_column, *self.scales]
        names = respellings(self.covariates, [*words, *fixed])
        if not names:
            return self
        return self.changed(covariates=self.covariates.rename(columns=names))

    def keeping(self, rows: Bools | Positions) -> Self:
        """With only these rows, and their subjects and units numbered anew."""
        return self._holding(self.episodes[rows], self.clusters)

    def keeping_part(self, rows: Bools) -> Self:
        """As `keeping`, where a subject may lose only some of its rows."""
        return self._holding(self.episodes.part(rows), self.clusters)

    def of_subjects(self, subjects: Positions) -> Self:
        """As `keeping`, but without the covariates of all the others."""
        chosen = np.zeros(self.n_subjects, dtype=bool)
        chosen[subjects] = True
        rows = self.episodes[chosen[self.episodes.subject]]
        return self.with_rows(rows, self.covariates.take(rows.row), keep_clock=True)

    def with_rows(self, rows: Episodes, table: pd.DataFrame, *, keep_clock: bool = False) -> Self:
        """With rows that are cut from its own, and a table of covariates with a row for each."""
        clusters = None if self.clusters is None else self.clusters[rows.row]
        changes: dict[str, Any] = {"covariates": table}
        if not keep_clock and rows is not self.episodes:
            rows = replace(rows, start=rows.start.copy(), stop=rows.stop.copy())
            # Times on another scale keep the rounding of those that they were made from.
            changes["checked_clock"] = merge_times(
                rows.start, rows.stop, self.clock.tolerance, self.clock.typical
            )[0]
        return self._holding(rows.renumbered(), clusters, **changes)

    def _holding(self, rows: Episodes, clusters: Codes | None, **changes: Any) -> Self:
        episodes, ids, units = numbered(
            rows,
            self.ids,
            clusters,
            weighted=self.weight_column is not None,
            frequencies=self.has_frequencies,
        )
        return self.changed(episodes=episodes, ids=ids, units=units, clusters=clusters, **changes)


class OnDisk:
    """Marks histories whose rows are not in memory, which most estimators must refuse."""


def numbered(
    rows: Episodes, ids: pd.Index, clusters: Codes | None, *, weighted: bool, frequencies: bool
) -> tuple[Episodes, pd.Index, Units]:
    """The rows with their subjects numbered from 0, those subjects' ids, and their units."""
    if not (rows.weight > 0).any():
        raise ValueError("No subject with a positive weight is left to analyse.")
    first = rows.first
    ids = ids.take(rows.subject[first])
    unit = np.arange(len(ids), dtype=np.int32)
    if clusters is not None:
        unit = np.unique(clusters[rows.row[first]], return_inverse=True)[1].astype(np.int32)
    units = Units(
        of_subject=unit,
        count=int(unit.max()) + 1,
        frequency=rows.weight[first] if frequencies else None,
        simple=clusters is None and (frequencies or not weighted),
    )
    return replace(rows, subject=np.cumsum(first, dtype=np.int32) - np.int32(1)), ids, units
