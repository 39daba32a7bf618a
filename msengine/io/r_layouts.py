"""The tables of R's packages mstate and Epi, as histories."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.clock import merge_times
from msengine.data.coding import factorized, sorted_codes
from msengine.data.faults import Faults
from msengine.data.frames import folded
from msengine.data.histories import Histories, derived, sample_of
from msengine.data.layouts import event_rows
from msengine.data.wording import listed, require_columns, shown
from msengine.io.labels import text_of
from msengine_kernels.compiling import Bools, Floats, Positions

_ROUNDING = 1e-9  # of a Lexis table's times, which are differences of calendar years
_START = "lex.start"
_STOP = "lex.stop"


def from_msdata(
    frame: pd.DataFrame,
    *,
    id: str = "id",
    from_state: str = "from",
    to_state: str = "to",
    start: str = "Tstart",
    stop: str = "Tstop",
    status: str = "status",
    **options: Any,
) -> Histories:
    """From one row for each stay and each transition that could end it, as msprep gives them."""
    layout: dict[str, Any] = {"id": id, "from_state": from_state, "to_state": to_state}
    layout |= {"start": start, "stop": stop}
    require_columns(frame, [*layout.items(), ("status", status)])
    if frame.empty:
        raise ValueError("The table has no rows.")
    faults = Faults(frame[id])
    moved = event_rows(frame, [stop, status], faults)
    _require_states(frame[[from_state, to_state]], faults)
    faults.raise_any()
    transition = _numbered(frame, [from_state, to_state])
    stay = _numbered(frame, [id, from_state, start, stop])
    # A subject may have two stays of zero length in one state at one time.
    turn = pd.Series(stay).groupby([stay, transition]).cumcount().to_numpy()
    twice = (turn > 0) & (frame[start] != frame[stop]).to_numpy()
    faults.add("repeated row", twice, lambda _: "has a transition twice", "Remove one of them.")
    stay = pd.factorize(stay + turn * len(frame))[0]
    origin = factorized(frame[from_state])[0]
    examples = np.unique(transition, return_index=True)[1]
    faults.add(
        "missing transition",
        np.bincount(stay)[stay] < np.bincount(origin[examples])[origin],
        lambda i: f"lacks a way out of {shown(frame[from_state].iloc[i])}",
        "Each stay needs a row, with the same times, for every transition from its state.",
    )
    faults.add(
        "two transitions",
        moved & (np.bincount(stay, moved)[stay] > 1),
        lambda i: f"leaves {shown(frame[from_state].iloc[i])} in two ways at once",
        f"Give one row of a stay {status!r} = 1.",
    )
    faults.raise_any()

    chosen = np.unique(stay, return_index=True)[1]
    chosen[stay[moved]] = np.flatnonzero(moved)
    bookkeeping = [name for name in frame if folded(name) in ("trans", "time") or name == status]
    others = [name for name in frame if name not in (*bookkeeping, *layout.values())]
    varying = [name for name in others if _differs(frame[name], chosen[stay])]
    episodes = frame.drop(columns=[*bookkeeping, *varying]).take(chosen)
    episodes[to_state] = episodes[to_state].where(moved[chosen])
    if options.get("transitions") is None:
        pairs = frame.take(examples)
        pairs = pairs.sort_values("trans" if "trans" in pairs else [from_state, to_state])
        options["transitions"] = list(zip(pairs[from_state], pairs[to_state], strict=True))
    notes = []
    if lost := [name for name in varying if not _holds_row_names(name)]:
        notes.append(
            f"Left out {listed(lost)}, which differ between the transitions of a stay, as those of "
            "expand.covs do. Models here give each transition its own coefficients."
        )
    h = Histories(episodes, **layout, **options)
    return derived(h, sample_of(h), notes)


def _require_states(states: pd.DataFrame, faults: Faults) -> None:
    advice = f"Give {listed(states.columns)} in every row."
    faults.add("missing state", states.isna().any(axis=1), lambda _: "lacks a state", advice)


def _numbered(frame: pd.DataFrame, names: list[str]) -> Positions:
    """The distinct rows of these columns, in the order of their appearance."""
    number = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        codes, distinct = factorized(frame[name])
        number = pd.factorize(number * (len(distinct) + 1) + codes + 1)[0]
    return number


def _differs(column: pd.Series, other_rows: Positions) -> bool:
    codes = factorized(column)[0]
    return bool((codes != codes[other_rows]).any())


def from_lexis(
    frame: pd.DataFrame,
    *,
    id: str = "lex.id",
    from_state: str = "lex.Cst",
    to_state: str = "lex.Xst",
    duration: str = "lex.dur",
    scales: Sequence[str] | str | None = None,
    time: str | None = None,
    **options: Any,
) -> Histories:
    """From a Lexis table. Time runs from each subject's entry, or on the scale named by `time`."""
    layout: dict[str, Any] = {"id": id, "from_state": from_state, "to_state": to_state}
    given = [scales] if isinstance(scales, str) else list(scales or ())
    wanted = [("duration", duration), ("time", time), *(("scales", name) for name in given)]
    require_columns(frame, [*layout.items(), *wanted])
    if frame.empty:
        raise ValueError("The table has no rows.")
    named = [*given, *([time] if time is not None and time not in given else [])]
    names = given or _before_duration(frame, duration, from_state, id)
    faults = Faults(frame[id])
    _require_states(frame[[from_state, to_state]], faults)
    lengths = faults.numbers(_in_days(frame[duration]))
    readings = {
        name: faults.numbers(_in_days(frame[name]), required=name == time)
        for name in dict.fromkeys([*names, *named])
    }
    faults.raise_any()
    complete = [name for name, values in readings.items() if not np.isnan(values).any()]
    if not complete:
        raise ValueError("Name the columns of the Lexis table's time scales with scales=.")
    subject = sorted_codes(frame[id])[0]
    clock = readings[time or complete[0]]
    order = np.lexsort((lengths, clock, subject))
    first = np.diff(subject[order], prepend=-2) != 0
    for name in list(readings):
        if (behind := _out_of_step(readings[name][order], clock[order], first)).any():
            if name in named:
                advice = "All time scales advance alike; scales= names them."
                faults.add("no time scale", behind, lambda _: "is out of step", advice, order)
            del readings[name]
    faults.raise_any()

    entry = pd.Series(clock).groupby(subject).transform("min").to_numpy() if time is None else 0
    start = clock - entry
    stop = start + lengths
    merge_times(start, stop, options.setdefault("time_tolerance", _ROUNDING))
    stays = frame[from_state].map(text_of).astype(str) == frame[to_state].map(text_of).astype(str)
    episodes = frame.drop(columns=duration).assign(
        **readings, **{_START: start, _STOP: stop, to_state: frame[to_state].mask(stays)}
    )
    h = Histories(episodes, start=_START, stop=_STOP, **layout, **options)
    return _with_scales(h, list(readings), start)


def _before_duration(frame: pd.DataFrame, duration: str, from_state: str, id: str) -> list[str]:
    """Epi puts the time scales first, and then lex.dur and lex.Cst."""
    names = list(frame)
    place = names.index(duration)
    if names[place + 1 : place + 2] != [from_state]:
        return []
    return [
        name
        for name in names[:place]
        if name != id and frame[name].dtype.kind in "iufM" and not _holds_row_names(name)
    ]


def _holds_row_names(name: Any) -> bool:
    """As the readers of pandas, R and this package call the first column of R's write.csv."""
    return str(name).casefold().startswith("unnamed") or name in ("", "X", "...1", "rownames")


def _in_days(column: pd.Series) -> pd.Series:
    """As R counts dates."""
    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None) - np.datetime64(0, "s")
    return column.dt.total_seconds() / 86400 if column.dtype.kind == "m" else column


def _out_of_step(readings: Floats, clock: Floats, first: Bools) -> Bools:
    """Of sorted rows: whether the scale has advanced otherwise than the clock since the last."""
    lag = np.abs(np.diff(readings - clock, prepend=np.nan))
    return ~first & (lag > _ROUNDING * (np.abs(readings) + np.abs(clock)))


def _with_scales(h: Histories, names: list[str], given_starts: Floats) -> Histories:
    """A scale with gaps counts from entry to the one state in which it starts."""
    sample = sample_of(h)
    rows = sample.episodes
    table = sample.covariates.take(rows.row)
    moved = rows.start - given_starts[rows.row]  # by a repair
    scales: dict[str, Hashable | None] = {}
    notes = []
    for name in names:
        table[name] = table[name].to_numpy() + moved
        running = table[name].notna().to_numpy()
        begins = running & (rows.first | ~np.roll(running, 1))
        seen = begins & (~rows.first | (table[name].to_numpy() == 0))
        states = np.unique(rows.origin[seen if seen.any() else begins])
        if running.all() or states.size == 1:
            scales[name] = None if running.all() else h.states[states[0]]
        elif running.any():
            notes.append(
                f"The scale {name!r} starts in several states, so it is only a covariate here: "
                "its reading at the start of each row."
            )
    return derived(h, sample.with_rows(rows, table).changed(scales=scales), notes)
