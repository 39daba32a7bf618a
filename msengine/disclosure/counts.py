"""Tables of events and person-time, with all that a withheld count could be worked out from."""

from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.sample import CURRENT_TIME
from msengine.data.scales import Cuts, as_breaks, pieces_of, reading
from msengine.disclosure.people import group_columns, parts_of, people_by_cell, present, small
from msengine.disclosure.rules import INFERENCE, Cleared, Request, WithheldError, only
from msengine.disclosure.times import impersonal, impersonal_times
from msengine_kernels.compiling import Bools, Floats, Positions

_RATES = ("estimate", "rate", "crude")
_EXPOSURES = ("person_time", "expected")
_FEW_PEOPLE = "Rows are left out to which too few people contribute, and are not named."
_FEW_EVENTS = "Counts of too few events are blank, with their rates, ratios, limits and tests."
_SECONDARY = "Further counts are blank, so that a total would not give the others away."


def _bands(request: Request, rows: Episodes) -> dict[str, Cuts]:
    sample = request.sample
    cuts = {}
    for name, breaks in as_breaks("breaks", request.options.get("breaks")).items():
        begin = reading(sample, rows, name)
        observed = np.concatenate([begin, begin + (rows.stop - rows.start)])
        subjects = np.tile(rows.subject, 2)
        chosen = impersonal(breaks, sample, observed, subjects, request.minimum)
        if name == CURRENT_TIME:
            chosen = impersonal_times(breaks, sample, request.minimum)
        if not chosen.all():
            raise WithheldError(f"A break of {name!r} is a subject's own time. Give round breaks.")
        cuts[name] = Cuts.of(sample, begin, breaks)
    return cuts


def _band_of_rows(request: Request, name: str, breaks: Floats) -> Positions:
    frame = request.frame
    if request.origin.name == "occurrence_exposure":
        return np.searchsorted(breaks, frame["band_start"].to_numpy(), "right")
    start = frame[name].to_numpy(dtype=np.float64)
    return np.where(np.isnan(start), breaks.size + 1, np.searchsorted(breaks, start, "right"))


def _people(request: Request) -> tuple[Floats, Floats]:
    """For each row of the table, those who contribute time to it, and those who have an event."""
    sample = request.sample
    frame = request.frame
    rows = sample.episodes.part(sample.episodes.weight > 0)
    cuts = _bands(request, rows)
    pieces = pieces_of(rows.stop - rows.start, list(cuts.values()))
    row = pieces.row
    # Each key is coded for the pieces of follow-up, and for the rows of the table.
    keys: list[tuple[Any, Any]] = []
    for name, cut in cuts.items():
        band = np.where(
            np.isnan(cut.readings[row]), cut.breaks.size + 1, cut.band(row, pieces.begin)
        )
        keys.append((band, _band_of_rows(request, name, cut.breaks)))
    states = pd.Index(sample.states, tupleize_cols=False)
    for name in [*group_columns(request.origin, frame), *present(frame, "from")]:
        if name in sample.covariates and name != "from":
            codes, levels = pd.factorize(frame[name].astype(object))
            own = levels.get_indexer(sample.covariates[name].astype(object))[rows.row]
            keys.append((own[row] + 1, codes + 1))
        else:
            keys.append((rows.origin[row], states.get_indexer(frame[name].astype(object))))
    if "to" in frame:
        targets = states.get_indexer(frame["to"].astype(object))
        at_risk = np.ones(row.size, dtype=bool)
        outcomes = {target: (rows.target == target) for target in np.unique(targets)}
    else:
        targets = np.zeros(len(frame), dtype=np.int64)
        at_risk = request.origin.events.at_risk(rows)[row]
        outcomes = {0: request.origin.events.ends(rows)}

    cell = np.zeros(row.size + len(frame), dtype=np.int64)
    for codes in map(np.concatenate, keys):
        cell = pd.factorize(cell * (codes.max() + 2) + codes)[0]
    of_pieces, of_table = np.split(cell, [row.size])
    subjects = rows.subject[row]

    def people_in(chosen: Bools) -> Floats:
        return people_by_cell(sample, of_pieces[chosen], subjects[chosen], cell.max() + 1)[of_table]

    with_events = np.zeros(len(frame))
    for target, ends in outcomes.items():
        with_events += (targets == target) * people_in(ends[row] & pieces.last)
    return people_in(at_risk), with_events


def _with_secondary(frame: pd.DataFrame, hidden: Bools, events: Floats, minimum: int) -> Bools:
    """Within each transition, the blanks hold no event, or are several and hold enough."""
    hidden = hidden.copy()
    for _, part in parts_of(frame, present(frame, "from", "to")):
        own = part.index.to_numpy()
        for place in own[np.argsort(events[own], kind="stable")]:
            held = events[own[hidden[own]]]
            if not held.any() or (np.count_nonzero(held) > 1 and held.sum() >= minimum):
                break
            hidden[place] |= events[place] > 0
    return hidden


def _round(request: Request, frame: pd.DataFrame, count: str) -> None:
    """Rates follow the rounded count. Limits and tests would give away the exact one."""
    from scipy.special import gammaincinv

    exact = frame[count].to_numpy(dtype=np.float64)
    frame[count] = events = request.rules.rounded(exact)
    factor = np.divide(events, exact, out=np.ones(exact.size), where=exact > 0)
    for name in set(_RATES) & set(frame):
        frame[name] = frame[name] * factor
    has_limits = "lower" in frame and "crude" not in frame and request.sample.units.simple
    for name in set(INFERENCE) & set(frame):
        del frame[name]
    if has_limits:
        tail = (1 - request.options.get("confidence_level", 0.95)) / 2
        exposure = frame["expected" if "expected" in frame else "person_time"]
        place = frame.columns.get_loc("estimate") + 1
        frame.insert(place, "upper", gammaincinv(events + 1, 1 - tail) / exposure)
        frame.insert(place, "lower", np.where(events == 0, 0, gammaincinv(events, tail)) / exposure)


def clear_counts(request: Request) -> Cleared:
    count = "observed" if "observed" in request.frame else "events"
    first = "estimate" if "estimate" in request.frame else count
    frame = only(request.frame, first, (*INFERENCE, *_RATES, *_EXPOSURES, count, "band_start"))
    contributing, with_events = _people(request)
    events = frame[count].to_numpy(dtype=np.float64)
    unnamed = contributing < request.minimum
    primary = small(with_events, request.minimum) | small(events, request.minimum)
    least = np.minimum(events, with_events)
    hidden = _with_secondary(frame, unnamed | primary, least, request.minimum)
    if request.rules.rounding:
        _round(request, frame, count)
    frame.loc[hidden, present(frame, count, *_RATES, *INFERENCE)] = np.nan
    if "band_start" in frame:  # The outer bands begin and end with someone's own time.
        breaks = as_breaks("breaks", request.options.get("breaks")).get("current_time", np.empty(0))
        frame["band_start"] = frame["band_start"].where(frame["band_start"].isin(breaks), -np.inf)
        frame["time"] = frame["time"].where(frame["time"].isin(breaks), np.inf)
    reasons = {
        _FEW_PEOPLE: unnamed & (contributing > 0),
        _FEW_EVENTS: primary & ~unnamed,
        _SECONDARY: hidden & ~primary & ~unnamed,
    }
    return Cleared(frame[~unnamed], [reason for reason, rows in reasons.items() if rows.any()])
