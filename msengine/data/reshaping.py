"""The methods of `Histories` that give other histories of the same subjects."""

import copy
import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Self

import pandas as pd

from msengine.data import endings
from msengine.data import scales as time_scales
from msengine.data.conditions import rows_meeting
from msengine.data.describing import episode_table
from msengine.data.graph import as_list
from msengine.data.joins.origins import TimeOrigin
from msengine.data.labels import LabelledData, Labels, check_against, on_time_scale
from msengine.data.sample import CLOCKS, CURRENT_TIME, Sample
from msengine.exceptions import DataWarning, warn


class Reshaping(LabelledData):
    """Each method leaves the histories as they are, and returns new ones."""

    _sample: Sample
    _notes: tuple[str, ...]
    _origin = TimeOrigin()

    @property
    def _columns(self) -> pd.DataFrame:
        return self._sample.covariates

    def _check_labels(self, given: Labels) -> None:
        check_against(given, self._columns, self._sample.states, ("time", "state", *CLOCKS))

    def _derived(self, sample: Sample, notes: Iterable[str] = ()) -> Self:
        new = copy.copy(self)
        new._sample = sample
        notes = tuple(notes)
        new._notes = self._notes + notes
        warn(notes, DataWarning)
        return new

    def subset(self, condition: str) -> Self:
        """Choose the subjects whose first row meets a condition, such as "age > 60".

        Returns
        -------
        Histories
            With the same graph and columns.
        """
        rows = self._sample.episodes
        at_entry = episode_table(self._sample.spelled(condition))[rows.first]
        return self._derived(self._sample.keeping(rows_meeting(at_entry, condition)[rows.subject]))

    def end_at(
        self,
        state: Hashable | Iterable[Hashable] | None = None,
        *,
        time: str | float | datetime.date | None = None,
        on: str = "current_time",
    ) -> Self:
        """End each subject's follow-up when it first enters a state, or at a time.

        Parameters
        ----------
        state : label or list, optional
            These states become absorbing, and so compete with each other and with death. A subject
            who starts in one counts only in the starting distribution.
        time : number, date or str, optional
            When subjects are censored; an event at that very time counts. A column gives each
            subject's own time, in its first row, and is missing where follow-up goes on. Those who
            enter at their time or later are left out. Histories that were made from dates take
            a date, such as "2020-12-31", or a column of dates.
        on : str
            The time scale on which `time` is read.

        Returns
        -------
        Histories
            Without the states and transitions that lie only beyond `state`.

        Examples
        --------
        >>> h = ms.simulate_registry(1000, seed=1)
        >>> h.end_at("ill", time=5).transitions
        (('healthy', 'ill'), ('healthy', 'dead'))
        """
        if not as_list(state) and time is None:
            raise ValueError("Say where follow-up ends, as in end_at('relapse') or end_at(time=5).")
        h = self
        if time is not None:
            h = h._derived(*endings.end_at_time(h._sample.spelled(time), h._origin, time, on))
        if as_list(state):
            h = h._derived(*endings.end_at_states(h._sample, as_list(state)))
        return h

    def merge_states(self, states: Mapping[Hashable, Hashable | Iterable[Hashable]]) -> Self:
        """Make several states one, or give a state another name.

        Parameters
        ----------
        states : dict
            For each new state, those that it replaces. A move between them is no longer a
            transition. If one of them is absorbing, the new state is too, and ends follow-up.

        Returns
        -------
        Histories
            With the other states as they were.

        Examples
        --------
        >>> h = ms.simulate_registry(1000, seed=1)
        >>> h.merge_states({"alive": ["healthy", "ill"]}).transitions
        (('alive', 'dead'),)
        >>> h.merge_states({"ill or dead": ["ill", "dead"]}).transitions
        (('healthy', 'ill or dead'),)
        """
        return self._derived(*endings.merge_states(self._sample, states))

    def add_scale(
        self, name: str, *, at_entry: str | float | None = None, since: Hashable | None = None
    ) -> Self:
        """Add a time scale, from its reading `at_entry` or `since` a state is first entered.

        Returns
        -------
        Histories
            With the column `name`. It holds the reading at each row's start, and is missing
            before that state is entered.
        """
        return self._derived(
            time_scales.add_scale(self._sample.spelled(at_entry), name, at_entry, since)
        )

    def on_scale(self, name: str) -> Self:
        """Make this scale the time of every estimator.

        Returns
        -------
        Histories
            With start and stop read on the scale, and only the follow-up during which it runs.
        """
        h = self._derived(time_scales.on_scale(self._sample, name))
        if name != CURRENT_TIME:
            h._labels = on_time_scale(self._labels, name)
        return h

    def cut(
        self,
        at: str,
        state: Hashable,
        *,
        on: str = "current_time",
        from_state: Hashable | Iterable[Hashable] | None = None,
        split_later: bool | Mapping[Hashable, Hashable] = False,
    ) -> Self:
        """Add a state that is entered at the time in the column `at`, read on the scale `on`.

        From then on it replaces `from_state`, by default all transient states. `split_later`
        gives the other states new names after it: True for 'dead(state)', or a dict of names.

        Returns
        -------
        Histories
            With the new states, and rows cut where they are entered.
        """
        precursors = None if from_state is None else as_list(from_state)
        sample, notes = time_scales.cut(
            self._sample.spelled(at),
            at,
            state,
            on=on,
            from_state=precursors,
            split_later=split_later,
        )
        return self._derived(sample, notes)

    def split(self, breaks: Iterable[float] | Mapping[str, Iterable[float]]) -> Self:
        """Cut rows at these times, or at readings of scales, as in {"age": [50, 60]}.

        Returns
        -------
        Histories
            With the same follow-up and columns, in more rows.
        """
        return self._derived(time_scales.split(self._sample, breaks))
