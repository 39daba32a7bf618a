"""The methods of `Histories` that join tables, and what they must remember."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal, Self

import pandas as pd

from msengine.data.graph import Transition
from msengine.data.joins.options import JoinOptions, Labels, Span
from msengine.data.joins.origins import TimeOrigin
from msengine.data.joins.tally import JoinTally
from msengine.data.reshaping import Reshaping

Kind = Literal["value", "ever", "count", "total", "time_since", "exposure", "state"]


class Joining(Reshaping):
    """A part of `Histories`."""

    _id_column = "id"  # in the table that the histories were made from
    _tallies: tuple[JoinTally, ...] = ()

    def join(
        self,
        table: Any,
        *,
        time: str,
        kind: Kind = "value",
        id: str | None = None,
        name: Hashable | None = None,
        values: str | Sequence[str] | Mapping[str, str] | None = None,
        label: str | None = None,
        labels: Labels | None = None,
        condition: str | None = None,
        lag: Span = 0,
        expiry: Span | None = None,
        same_time: Literal["last", "first", "mean", "min", "max"] | None = None,
        otherwise: Hashable | None = None,
        update: bool = False,
        since: Literal["last", "first"] = "last",
        breaks: Sequence[float] | None = None,
        end: str | None = None,
        duration: str | None = None,
        grace: Span = 0,
        overlap: Literal["merge", "extend"] = "merge",
        counting: Sequence[Hashable] | None = None,
        transitions: Iterable[Transition] | None = None,
        absorbing: Hashable | Iterable[Hashable] | None = None,
        not_allowed: Literal["error", "ignore"] = "error",
        on: str | None = None,
        **reading: Any,
    ) -> Self:
        """Join a table of dated records by id, as covariates that change or as changes of state.

        A record holds from its time on, so it cannot explain an event at that time. Records up to
        entry set the starting values and state.

        Parameters
        ----------
        table : path, or a pandas, polars or Arrow table
            One row per record, in any order.
        time, id : str
            Its columns of times or dates, and of ids. They are read as those of the table that
            the histories were made from, even after `on_scale`. By default the ids are in the
            column that is named as it was there, or else in "id".
        kind : {"value", "ever", "count", "total", "time_since", "exposure", "state"}
            What the records give: the latest value; 1 once there is one; their number; the sum of
            their values; a time scale; 1 during a period; or a move to another state.
        name : str or label, optional
            The one column or state that the records give.
        values : str, list or dict, optional
            The columns of values, or {new name: column}. By default all the others. A record
            without a value is passed over.
        label, labels : str, and list or dict, optional
            A column that says what each record is of, and which of its labels to take. Each gives
            a column or state. A dict names groups, as in {"diabetes": ["E10*", "E11*"]}, where *
            stands for any ending.
        condition : str, optional
            Take only the records that meet it, such as "dose > 0".
        lag, expiry : number or str, optional
            How long after its time a record takes effect, and how long it then holds. Both are in
            the histories' unit, or written as "30 days".
        same_time : {"last", "first", "mean", "min", "max"}, optional
            What stands for a subject's records at one time. By default all are counted, and the
            last value in the table holds, with a warning if it differs. For states, "first" puts
            the records before a transition of the histories at that time.
        otherwise, update : optional
            Where no record holds, a value is missing, or `otherwise`. With `update=True` a column
            that the histories have already keeps its own value there.
        since, breaks : optional
            For "time_since": from the "last" record or the "first"; and breaks that make it a
            category, whose first level is "never".
        end, duration : str, optional
            The column of a period's end, which is missing if it has none, or of its length.
        grace, overlap : optional
            How long each period lasts beyond its end; and whether periods that overlap "merge",
            or "extend" each other as supplies of a drug do.
        counting : list, optional
            States for 0, 1, 2, ... different labels so far, or without `label` for so many times
            with a record. The first is a state of the histories, and the last takes any more.
        transitions, absorbing : lists, optional
            The moves that records may make besides those of the graph, by default any to or from
            a new state; and the new states that end follow-up.
        not_allowed : {"error", "ignore"}
            What to do with a record of any other move.
        on : str, optional
            The time scale that the times are read on, or "current_time".
        **reading
            The options of `ms.read` for files and dates, such as `date_format` and `times_in`.
            `origin` and `unit` are needed only if the histories were made without them.

        Returns
        -------
        Histories
            With the new columns or states, and rows cut where they change.

        Examples
        --------
        >>> people = pd.DataFrame({"id": [1, 2], "day": [90, 60], "died": [1, 0]})
        >>> h = ms.Histories.from_wide(people, initial="alive", events={"dead": ("day", "died")})
        >>> labs = pd.DataFrame({"id": [1, 1, 2], "day": [-5, 30, 10], "ldl": [3.1, 4.2, 2.5]})
        >>> h.join(labs, time="day").to_frame()[["id", "start", "stop", "ldl"]]
           id  start  stop  ldl
        0   1    0.0  30.0  3.1
        1   1   30.0  90.0  4.2
        2   2    0.0  10.0  NaN
        3   2   10.0  60.0  2.5
        """
        ids = list(dict.fromkeys([self._id_column, "id"])) if id is None else [id]
        given = locals()
        options = JoinOptions(**{field.name: given[field.name] for field in fields(JoinOptions)})
        from msengine.data.joins.joining import join  # Only now is Numba needed.

        joined = join(self._sample, self._origin, table, options, reading)
        h = self._derived(joined.sample, joined.notes)
        h._tallies = (*self._tallies, *joined.tallies)
        h._origin = replace(self._origin, unit=self._origin.unit or reading.get("unit"))
        return h

    def join_summary(self) -> pd.DataFrame:
        """Count where the records of each join fell, by their own times and without any lag.

        Returns
        -------
        DataFrame
            A row for each joined column or state, with its name, kind and number of records.
            They are divided into before_entry (or at it), within follow-up, in_gap, after_exit,
            unknown_id and missing (a time or a value). same_time counts those that share their
            subject and time with an earlier one.
        """
        return pd.DataFrame(list(self._tallies), columns=list(JoinTally._fields))

    def on_scale(self, name: str) -> Self:
        h = super().on_scale(name)
        h._origin = self._origin.moved_to(self._sample, name)
        return h


def remember_id_column(h: Joining, name: str | None) -> None:
    """For those who make histories, before anybody else sees them."""
    h._id_column = name if isinstance(name, str) else "id"


def remember_origin(h: Joining, origin: TimeOrigin) -> None:
    """For those who make histories from dates, before anybody else sees them."""
    h._origin = origin
    h._labels = replace(h._labels, time_unit=origin.unit)
