"""Histories: the checked, immutable data that every estimator takes."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from msengine.data.coding import Declared
from msengine.data.dates import wide_from_dates
from msengine.data.describing import episode_table, transition_table
from msengine.data.early_censoring import CHOICES as EARLY_CENSORING
from msengine.data.event_layout import episodes_from_events
from msengine.data.frames import as_frame
from msengine.data.graph import Transition
from msengine.data.joins.method import Joining, remember_id_column, remember_origin
from msengine.data.joins.origins import TimeOrigin
from msengine.data.naming import Naming
from msengine.data.sample import TIME_TOLERANCE, OnDisk, Sample
from msengine.data.validation import EpisodeColumns, EpisodeRules, checked_sample
from msengine.data.wide_layout import EventColumns, episodes_from_wide
from msengine.data.wording import as_html, check_choice, counted, listed, require_names
from msengine.exceptions import DataWarning, warn


class Histories(Joining):
    """Event histories on any state graph, checked once and never changed.

    Parameters
    ----------
    frame : DataFrame
        One row per episode, in any order. A subject is at risk on (start, stop]. Columns that
        are not named below are covariates.
    id, from_state, to_state, start, stop : str
        Column names. `to_state` is missing where no transition happens at `stop`.
    weights : str, optional
        A column of case weights.
    weight_kind : {"sampling", "frequency"}
        A frequency counts as so many identical subjects; the scale of sampling weights is free.
    cluster : str, optional
        A column that groups dependent subjects, for variances and the bootstrap.
    transitions, states, absorbing : lists, optional
        The graph, inferred where not given. `states` also fixes the order in results. Follow-up
        ends at a state in `absorbing`, with a note if subjects were followed beyond it.
    censored : label or list, optional
        Values of `to_state` that mean no transition.
    zero_length : {"error", "merge", "earlier", "later"}
        For two transitions at one time: count them as one, or move one of them by `shift`.
    event_at_entry : {"error", "count", "exclude"}
        For an event at the time of entry: start the subject in the new state, or leave it out.
    gaps : {"error", "allow"}
        Whether a subject may be unobserved between two rows.
    time_tolerance : float
        Times closer than this, relative to their size, are one time. 0 turns merging off.

    Raises
    ------
    HistoryError
        With every fault that was found, by subject and row.

    Examples
    --------
    >>> frame = pd.DataFrame({"id": [1, 1, 2], "start": [0, 2, 0], "stop": [2, 5, 4]})
    >>> frame["from"] = ["well", "ill", "well"]
    >>> frame["to"] = ["ill", "dead", None]
    >>> ms.Histories(frame).transitions
    (('well', 'ill'), ('ill', 'dead'))
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        id: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        start: str = "start",
        stop: str = "stop",
        weights: str | None = None,
        weight_kind: Literal["sampling", "frequency"] = "sampling",
        cluster: str | None = None,
        transitions: Iterable[Transition] | None = None,
        states: Iterable[Hashable] | None = None,
        absorbing: Hashable | Iterable[Hashable] | None = None,
        censored: Hashable | Iterable[Hashable] | None = None,
        zero_length: Literal["error", "merge", "earlier", "later"] = "error",
        shift: float = 0.5,
        event_at_entry: Literal["error", "count", "exclude"] = "error",
        gaps: Literal["error", "allow"] = "error",
        time_tolerance: float = TIME_TOLERANCE,
    ) -> None:
        rules = EpisodeRules(
            weights=weights,
            weight_kind=weight_kind,
            cluster=cluster,
            censored=censored,
            zero_length=zero_length,
            shift=shift,
            event_at_entry=event_at_entry,
            gaps=gaps,
            time_tolerance=time_tolerance,
        )
        columns = EpisodeColumns(id, from_state, to_state, start, stop)
        declared = Declared.of(states, transitions, absorbing)
        self._sample, notes = checked_sample(as_frame(frame), columns, declared, rules)
        self._notes = tuple(notes)
        remember_id_column(self, id)
        warn(notes, DataWarning)

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        *,
        events: Mapping[Hashable, EventColumns],
        initial: Hashable,
        id: str | None = "id",
        entry: str | float = 0.0,
        exit: str | float | None = None,
        early_censoring: Literal["warn", "ignore", "censor"] = "warn",
        **options: Any,
    ) -> "Histories":
        """Build histories from one row per subject.

        Parameters
        ----------
        events : dict
            For each state that can be entered, its time and status (1 or 0) columns, or only a
            time column that is missing without the event. For a column of causes, add the state's
            code or a list of codes, as in ("time", "cause", 2); 0 and the codes in `censored` mean
            no event. Events at one time are taken in this order. The last state is absorbing
            unless the graph is declared.
        initial : label or str
            The state at entry, or a column that holds each subject's.
        id : str or None
            The id column; None takes the row labels.
        entry, exit : str or number
            When follow-up starts and ends. By default it ends at the row's latest time.
        early_censoring : {"warn", "ignore", "censor"}
            For an event that is censored before follow-up ends: count the subject as free of it
            until the end, with a warning or without; or end follow-up at the earlier time.
        **options
            As for `Histories`.

        Returns
        -------
        Histories
            With the columns that are not named here as covariates.
        """
        check_choice("early_censoring", early_censoring, EARLY_CENSORING)
        declared = _declared(options)
        episodes, notes = episodes_from_wide(
            as_frame(frame),
            events=events,
            initial=initial,
            id=id,
            entry=entry,
            exit=exit,
            declared=declared,
            early_censoring=early_censoring,
            censored=options.get("censored"),
        )
        if not declared.named:
            options["states"] = list(episodes["from"].cat.categories)
        if not (declared.transitions or options.get("absorbing") is not None):
            followed = set(episodes["from"].unique())
            options["absorbing"] = [state for state in list(events)[:-1] if state not in followed]
            options["absorbing"] += list(events)[-1:]
        h = cls(episodes, **options)
        remember_id_column(h, id)
        return derived(h, sample_of(h), notes)

    @classmethod
    def from_events(
        cls,
        frame: pd.DataFrame,
        *,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        initial: Hashable | None = None,
        entry: str | float = 0.0,
        exit: str | float | None = None,
        censored: Hashable | Iterable[Hashable] | None = None,
        repeated_state: Literal["event", "stay"] = "event",
        **options: Any,
    ) -> "Histories":
        """Build histories from one row per state entered.

        Parameters
        ----------
        id, time, state : str
            Column names. A missing state, or one in `censored`, ends follow-up. Covariates hold
            from their row's time on.
        initial, entry : label, and str or number
            The state and time at which everyone starts, or columns that hold them. Without
            `initial`, a subject's first row gives both.
        exit : str or number, optional
            The end of follow-up, where no row marks it.
        repeated_state : {"event", "stay"}
            Whether a row that repeats the current state is a recurrent event, or only confirms
            the state, as a last contact or a change of covariates does.
        **options
            As for `Histories`.

        Returns
        -------
        Histories
            With the columns that are not named here as covariates.
        """
        check_choice("repeated_state", repeated_state, ("event", "stay"))
        require_names(id=id, time=time, state=state)
        episodes, notes = episodes_from_events(
            as_frame(frame),
            id=id,
            time=time,
            state=state,
            initial=initial,
            entry=entry,
            exit=exit,
            censored=censored,
            repeats_stay=repeated_state == "stay",
            declared=_declared(options),
            allow_gaps=options.get("gaps") == "allow",
        )
        h = cls(episodes, **options)
        remember_id_column(h, id)
        return derived(h, sample_of(h), notes)

    @classmethod
    def from_dates(
        cls,
        frame: pd.DataFrame,
        *,
        entry: str,
        exit: str,
        events: Mapping[Hashable, str],
        initial: Hashable,
        scales: Mapping[str, str | None] | None = None,
        id: str | None = "id",
        **options: Any,
    ) -> "Histories":
        """Build histories, in years since entry, from one row of dates per subject.

        Parameters
        ----------
        entry, exit : str
            The columns of the dates at which follow-up starts and ends. Dates are datetimes, or
            decimal years.
        events : dict
            For each state the column of its date, which is missing without the event.
        initial, id
            As for `from_wide`.
        scales : dict, optional
            For each time scale the column of the date at which it reads 0, or None for calendar
            time, as in {"age": "born", "period": None}.
        **options
            As for `Histories`.

        Returns
        -------
        Histories
            With a column for each scale, and the other columns as covariates.
        """
        wide = wide_from_dates(
            as_frame(frame), id=id, entry=entry, exit=exit, events=events, scales=scales or {}
        )
        options.setdefault("time_tolerance", 1e-9)  # Calendar years carry more rounding than spans.
        h = cls.from_wide(wide, events=events, initial=initial, id=id, exit=exit, **options)
        remember_origin(h, TimeOrigin.at_entry(as_frame(frame), id, entry))
        for name in scales or {}:
            h = h.add_scale(name, at_entry=name)
        return h

    @property
    def scales(self) -> tuple[str, ...]:
        """The names of the added time scales."""
        return tuple(self._sample.scales)

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The labels, in the order of results."""
        return self._sample.graph.states

    @property
    def transitions(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The (from, to) pairs of the graph."""
        return tuple((self.states[a], self.states[b]) for a, b in self._sample.graph.transitions)

    @property
    def absorbing(self) -> tuple[Hashable, ...]:
        """The states that are never left."""
        return tuple(self.states[state] for state in sorted(self._sample.graph.absorbing))

    @property
    def n_subjects(self) -> int:
        """After any exclusions, and without weights."""
        return len(self._sample.ids)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was merged, repaired or excluded."""
        return self._notes

    def to_frame(self) -> pd.DataFrame:
        """The episodes as they are analysed, sorted by subject and time.

        Returns
        -------
        DataFrame
            The columns id, from, to, start and stop, and then the covariates.
        """
        return episode_table(self._sample)

    def summary(self) -> pd.DataFrame:
        """Count the events and person-time of each transition, without weights.

        Returns
        -------
        DataFrame
            The columns from, to, events, person_time (in `from`) and rate. A row with `to` missing
            counts the censorings in each transient state.
        """
        return transition_table(self._sample)

    def __repr__(self) -> str:
        table = readable_summary(self).to_string(index=False, float_format="{:.6g}".format)
        return "\n".join([*heading_of(self), table])

    def _repr_html_(self) -> str:
        return as_html(heading_of(self), readable_summary(self))


def heading_of(h: Histories) -> list[str]:
    """The lines above the summary in a printout: the size, the states, the covariates, notes."""
    sample = sample_of(h)
    rows = sample.episodes
    return [
        f"Histories of {counted(h.n_subjects, 'subject')} in {counted(len(rows), 'row')}, "
        f"from time {rows.start.min():.6g} to {rows.stop.max():.6g}"
        + (f" ({unit})" if (unit := h._labels.time_unit) else ""),
        f"States: {listed(h.states)}. Absorbing: {listed(h.absorbing) or 'none'}.",
        f"Covariates: {listed(sample.covariates.columns) or 'none'}.",
        *h.notes,
    ]


def readable_summary(h: Histories) -> pd.DataFrame:
    table = h.summary()
    state = Naming(h._labels).state
    table["from"] = [state(origin) for origin in table["from"]]
    table["to"] = ["(censored)" if pd.isna(target) else state(target) for target in table["to"]]
    return table


def histories_of(sample: Sample) -> Histories:
    """Histories around a sample that needs no checks."""
    h = Histories.__new__(Histories)
    h._sample = sample
    h._notes = ()
    return h


def derived(h: Histories, sample: Sample, notes: Iterable[str] = ()) -> Histories:
    """Histories of a sample that was made from `h`. They keep its notes, and warn of new ones."""
    return h._derived(sample, notes)


def sample_of(data: object, *mentions: Any) -> Sample:
    """The sample behind histories, with covariates spelled as these options mention them."""
    if isinstance(data, OnDisk):
        raise TypeError(
            "This needs the histories in memory, from ms.read. Those of ms.scan serve "
            "transition_probabilities, state_occupation and nelson_aalen."
        )
    if not isinstance(data, Histories):
        raise TypeError(
            f"Expected Histories, not {type(data).__name__}. Use ms.Histories(frame) or "
            "ms.read(path)."
        )
    return data._sample.spelled(*mentions)


def _declared(options: dict[str, Any]) -> Declared:
    return Declared.of(*map(options.get, ("states", "transitions", "absorbing")))
