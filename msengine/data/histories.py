"""Histories: the checked, immutable data that every estimator takes."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from msengine.data import checks, layouts, repairs
from msengine.data import scales as time_scales
from msengine.data.clock import merge_times
from msengine.data.coding import (
    Declared,
    build_graph,
    code_states,
    observed_pairs,
    order_states,
    sorted_codes,
)
from msengine.data.conditions import rows_meeting
from msengine.data.early_censoring import CHOICES as EARLY_CENSORING
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.frames import as_frame
from msengine.data.graph import Transition, as_list
from msengine.data.sample import TIME_TOLERANCE, Sample, numbered
from msengine.data.wording import (
    as_html,
    check_choice,
    check_number,
    counted,
    listed,
    require_columns,
    require_names,
    shown,
)
from msengine.exceptions import DataWarning, warn


class Histories:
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
        The graph, inferred where not given. `states` also fixes the order in results.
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
        check_choice("weight_kind", weight_kind, ("sampling", "frequency"))
        check_choice("zero_length", zero_length, repairs.ZERO_LENGTH)
        check_choice("event_at_entry", event_at_entry, repairs.EVENT_AT_ENTRY)
        check_choice("gaps", gaps, ("error", "allow"))
        check_number("shift", shift, positive=True)
        if not 0 <= check_number("time_tolerance", time_tolerance) < 1e-3:
            raise ValueError(f"time_tolerance must lie in [0, 0.001), not {time_tolerance!r}.")
        frame = as_frame(frame)
        layout = dict(id=id, from_state=from_state, to_state=to_state, start=start, stop=stop)
        require_names(**layout)
        require_columns(frame, [*layout.items(), ("weights", weights), ("cluster", cluster)])
        if frame.empty:
            raise ValueError("The table has no rows.")
        if censored is None and checks.is_msdata(frame, from_state, to_state, start):
            raise ValueError(
                "This is mstate's msdata: it has a row for each possible transition, and 'status' "
                "says which of them happened. Use ms.read(table, layout='msdata')."
            )
        frequencies = weights is not None and weight_kind == "frequency"
        if frequencies and cluster is not None:
            raise ValueError("Frequency weights cannot be clustered. Repeat the rows instead.")

        declared, faults = Declared.of(states, transitions, absorbing), Faults(frame[id])
        subject, ids = sorted_codes(frame[id])
        faults.add("missing id", subject < 0, lambda _: "has no id", "Give every row an id.")
        labels, origin, target = code_states(
            frame[from_state], frame[to_state], declared, censored, faults
        )
        times = faults.numbers(frame[start]), faults.numbers(frame[stop])
        weight = checks.read_weights(frame, weights, frequencies, faults)
        rows = Episodes(subject, origin, target, *times, weight, np.arange(len(frame)))
        clusters = None if cluster is None else sorted_codes(frame[cluster])[0]
        if clusters is not None:
            advice = "Give every subject a cluster."
            faults.add("missing cluster", clusters < 0, lambda _: f"has no {cluster!r}", advice)
        rows = checks.without_faulty_subjects(rows, faults)

        clock, notes = merge_times(rows.start, rows.stop, time_tolerance)
        faults.add(
            "stop before start",
            rows.stop < rows.start,
            lambda i: f"starts at {shown(rows.start[i])} and stops at {shown(rows.stop[i])}",
            "Correct the times.",
            rows.row,
        )
        rows = checks.sort_rows(checks.without_faulty_subjects(rows, faults))
        graph = build_graph(labels, rows, declared)
        checks.check_sequence(rows, graph, faults, allow_gaps=gaps == "allow")
        if frequencies:
            advice = "A frequency counts whole subjects."
            checks.check_constant(rows, rows.weight, str(weights), advice, faults)
        if clusters is not None:
            advice = "A subject belongs to one cluster."
            checks.check_constant(rows, clusters[rows.row], str(cluster), advice, faults)
        if (empty := rows.start == rows.stop).any():
            idle = rows.row[empty & (rows.target == NO_STATE)]
            rows = repairs.repair_entry_events(rows, graph, event_at_entry, faults, notes)
            empty = (rows.start == rows.stop) & (
                (rows.target != NO_STATE) | np.isin(rows.row, idle)
            )
            rows = repairs.repair_zero_length(rows, graph, zero_length, shift, empty, faults, notes)
            if len(rows):
                clock = merge_times(rows.start, rows.stop, time_tolerance)[0]
                repairs.check_opened(rows, shift, faults)
            if not declared.transitions:
                pairs = {*graph.transitions, *observed_pairs(rows, len(labels))}
                graph = replace(graph, transitions=tuple(pairs))
        checks.check_transitions(rows, graph, faults, declared=bool(declared.transitions))
        faults.raise_any()

        graph, rows = order_states(graph, rows, declared)
        rows, ids, units = numbered(
            rows, ids, clusters, weighted=weights is not None, frequencies=frequencies
        )
        self._sample = Sample(
            graph=graph,
            episodes=rows,
            covariates=frame.drop(columns=list(layout.values())).copy(),
            ids=ids,
            units=units,
            weight_column=weights,
            cluster_column=cluster,
            clusters=clusters,
            checked_clock=clock,
        )
        self._notes = tuple(notes)
        warn(notes, DataWarning)

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        *,
        events: Mapping[Hashable, str | tuple[str, str]],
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
            time column that is missing without the event. Events at one time are taken in this
            order. The last state is absorbing unless the graph is declared.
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
        """
        check_choice("early_censoring", early_censoring, EARLY_CENSORING)
        declared = _declared(options)
        if not (declared.transitions or declared.absorbing) and isinstance(events, Mapping):
            declared = replace(declared, absorbing=list(events)[-1:])
        episodes, notes = layouts.episodes_from_wide(
            as_frame(frame), events, initial, id, entry, exit, declared, early_censoring
        )
        if not declared.named:
            options["states"] = list(episodes["from"].cat.categories)
        if not (declared.transitions or options.get("absorbing") is not None):
            followed = set(episodes["from"].unique())
            options["absorbing"] = [s for s in list(events)[:-1] if s not in followed]
            options["absorbing"] += declared.absorbing
        h = cls(episodes, **options)
        return derived(h, h._sample, notes)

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
        """
        check_choice("repeated_state", repeated_state, ("event", "stay"))
        require_names(id=id, time=time, state=state)
        stays, declared = repeated_state == "stay", _declared(options)
        frame, gaps = as_frame(frame), options.get("gaps") == "allow"
        episodes, notes = layouts.episodes_from_events(
            frame, id, time, state, initial, entry, exit, censored, stays, declared, gaps
        )
        h = cls(episodes, **options)
        return derived(h, h._sample, notes)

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

        Dates are datetimes, or decimal years. `events` maps each state to the column of its date,
        missing without the event. `scales` maps names to the column where each reads 0, or to
        None for calendar time, as in {"age": "born", "period": None}. `options` are as for
        `Histories`.
        """
        wide = time_scales.wide_from_dates(as_frame(frame), id, entry, exit, events, scales or {})
        options.setdefault("time_tolerance", 1e-9)  # Calendar years carry more rounding than spans.
        h = cls.from_wide(wide, events=events, initial=initial, id=id, exit=exit, **options)
        for name in scales or {}:
            h = h.add_scale(name, at_entry=name)
        return h

    def add_scale(
        self, name: str, *, at_entry: str | float | None = None, since: Hashable | None = None
    ) -> "Histories":
        """With another time scale, from its reading at entry or `since` a state is first entered.

        The column `name` holds the reading at each row's start, and is missing before that state.
        """
        return derived(
            self, time_scales.add_scale(self._sample.spelled(at_entry), name, at_entry, since)
        )

    def on_scale(self, name: str) -> "Histories":
        """With this scale as the time of every estimator, for as long as it runs."""
        return derived(self, time_scales.on_scale(self._sample, name))

    def cut(
        self,
        at: str,
        state: Hashable,
        *,
        on: str = "current_time",
        from_state: Hashable | Iterable[Hashable] | None = None,
        split_later: bool | Mapping[Hashable, Hashable] = False,
    ) -> "Histories":
        """With a new state, entered at the time in the column `at`, read on the scale `on`.

        From then on it replaces `from_state`, by default all transient states. `split_later`
        gives the other states new names after it: True for 'dead(state)', or a dict of names.
        """
        precursors = None if from_state is None else as_list(from_state)
        sample, notes = time_scales.cut(
            self._sample.spelled(at), at, state, on, precursors, split_later
        )
        return derived(self, sample, notes)

    def split(self, breaks: Iterable[float] | Mapping[str, Iterable[float]]) -> "Histories":
        """With rows cut at these times, or at readings of scales, as in {"age": [50, 60]}."""
        return derived(self, time_scales.split(self._sample, breaks))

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
        """The episodes as analysed: id, from, to, start, stop and the covariates."""
        rows, column = self._sample.episodes, self._sample.graph.column
        values = (self._sample.ids.take(rows.subject), column(rows.origin), column(rows.target))
        core = dict(zip(layouts.EPISODE_COLUMNS, (*values, rows.start, rows.stop), strict=True))
        covariates = self._sample.covariates.take(rows.row).reset_index(drop=True)
        covariates.columns = [f"{name}_" if name in core else name for name in covariates]
        return pd.concat([pd.DataFrame(core), covariates], axis=1)

    def subset(self, condition: str) -> "Histories":
        """The subjects whose first row meets a condition such as "age > 60", on the same graph."""
        rows = self._sample.episodes
        at_entry = histories_of(self._sample.spelled(condition)).to_frame()[rows.first]
        return derived(self, self._sample.keeping(rows_meeting(at_entry, condition)[rows.subject]))

    def summary(self) -> pd.DataFrame:
        """Events, person-time in `from`, and their ratio for each transition, without weights.

        A row with `to` missing counts the censorings in each transient state.
        """
        rows, graph, width = self._sample.episodes, self._sample.graph, len(self.states) + 1
        exposure = np.bincount(rows.origin, rows.stop - rows.start, minlength=width)
        moved = rows.target != NO_STATE
        events = np.bincount((rows.origin * width + rows.target)[moved], minlength=width**2)
        censorings = np.bincount(rows.state_after[~rows.continued], minlength=width)
        pairs = [*graph.transitions, *((state, NO_STATE) for state in graph.transient)]
        origin, target = np.array(pairs, dtype=int).reshape(-1, 2).T
        counts = np.where(target == NO_STATE, censorings[origin], events[origin * width + target])
        table = pd.DataFrame({"from": graph.column(origin), "to": graph.column(target)})
        table["events"], table["person_time"] = counts, exposure[origin]
        table["rate"] = table["events"] / table["person_time"]
        return table

    def __repr__(self) -> str:
        table = readable_summary(self).to_string(index=False, float_format="{:.6g}".format)
        return "\n".join([*heading_of(self), table])

    def _repr_html_(self) -> str:
        return as_html(heading_of(self), readable_summary(self))


def heading_of(h: Histories) -> list[str]:
    """The lines above the summary in a printout: the size, the states, the covariates, notes."""
    rows = h._sample.episodes
    return [
        f"Histories of {counted(h.n_subjects, 'subject')} in {counted(len(rows), 'row')}, "
        f"from time {rows.start.min():.6g} to {rows.stop.max():.6g}",
        f"States: {listed(h.states)}. Absorbing: {listed(h.absorbing) or 'none'}.",
        f"Covariates: {listed(h._sample.covariates.columns) or 'none'}.",
        *h._notes,
    ]


def readable_summary(h: Histories) -> pd.DataFrame:
    table = h.summary()
    table["to"] = table["to"].astype(object).where(table["to"].notna(), "(censored)")
    return table


def histories_of(sample: Sample) -> Histories:
    """Histories around a sample that needs no checks."""
    h = Histories.__new__(Histories)
    h._sample = sample
    h._notes = ()
    return h


def derived(h: Histories, sample: Sample, notes: Iterable[str] = ()) -> Histories:
    """Histories of a sample that was made from `h`. They keep its notes, and warn of new ones."""
    new = copy.copy(h)
    new._sample = sample
    new._notes = (*h._notes, *notes)
    warn(new._notes[len(h._notes) :], DataWarning)
    return new


def sample_of(data: Any, *mentions: Any) -> Sample:
    """The sample behind histories, with covariates spelled as these options mention them."""
    if not isinstance(data, Histories) and hasattr(data, "_sample"):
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
