"""Wide rows in which one event is censored while the follow-up for others goes on."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.coding import Declared
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools, Floats, Positions

CHOICES = ("warn", "ignore", "censor")
_ROUNDING = 1e-9


class WideStays(NamedTuple):
    """Episodes, with their states as positions among the labels. A target of -1 is none."""

    subject: Positions
    origin: Positions
    target: Positions
    start: Floats
    stop: Floats


def unwatched_from(
    stays: WideStays, censored_at: Floats, entered: Positions, possible: Bools
) -> tuple[Floats, Positions]:
    """For each subject, when an event that could still happen is no longer watched, and which.

    censored_at : (subjects, events), missing where the event happened or has no time.
    entered : (events,) the state that each event leads to.
    possible : (states, states), whether there is such a transition.

    A time that ends a stay marks a competing event, and one at entry is a filler. Neither counts.
    """
    since = np.full(len(censored_at), np.inf)
    event = np.zeros(len(censored_at), dtype=np.int64)
    for column, state in enumerate(entered):
        at = censored_at[:, column][stays.subject]
        slack = _ROUNDING * np.abs(at)
        early = np.flatnonzero((stays.start + slack < at) & (at < stays.stop - slack))
        early = early[possible[stays.origin[early], state]]
        early = early[at[early] < since[stays.subject[early]]]
        since[stays.subject[early]] = at[early]
        event[stays.subject[early]] = column
    return since, event


def possible_transitions(stays: WideStays, states: Sequence[Hashable], declared: Declared) -> Bools:
    """Whether each state leads to each other: as declared, or else as seen."""
    if declared.transitions:
        pairs = {(str(origin), str(target)) for origin, target in declared.transitions}
        return np.array([[(str(a), str(b)) in pairs for b in states] for a in states])
    possible = np.zeros((len(states), len(states) + 1), dtype=bool)
    possible[stays.origin, stays.target] = True
    return possible


def censored_at_first(stays: WideStays, since: Floats) -> WideStays:
    """The stays with each subject's follow-up ended at its time in `since`."""
    end = since[stays.subject]
    ended = stays._replace(
        target=np.where(stays.stop > end, -1, stays.target), stop=np.minimum(stays.stop, end)
    )
    return WideStays._make(column[stays.start < end] for column in ended)


def note_on(ids: pd.Series, since: Floats, event: Hashable, choice: str) -> str:
    """`event` is that of the first subject who has such a time."""
    early = np.flatnonzero(np.isfinite(since))
    first = early[0]
    finding = (
        f"For {counted(early.size, 'subject')}, one event is censored before follow-up ends "
        f"(first: subject {shown(ids.iloc[first])}, for {shown(event)} at {shown(since[first])})."
    )
    if choice == "censor":
        return f"{finding} Their follow-up ends there, and later events are left out."
    return (
        f"{finding} They count as free of that event until the end. early_censoring='ignore' "
        "accepts this, and 'censor' ends their follow-up at the earlier time."
    )
