"""Where simulated lives begin: at rows of covariates, or where real histories end."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE
from msengine.data.graph import Graph
from msengine.data.sample import Sample
from msengine.data.scales import MOST_ROWS, reading
from msengine.data.wording import check_number, listed, shown
from msengine.hazards.context import FitContext
from msengine.hazards.rates.design import numeric_scale
from msengine_kernels.compiling import Codes, Floats, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class Starts:
    """Arrays have an entry for each profile. Life i has profile i modulo their number."""

    profiles: pd.DataFrame
    state: Codes
    time: Floats
    entered: Floats  # when the state was

    def zero_of(self, scale: str, since: int | None) -> Floats:
        """The time at which a scale read 0; missing if its state `since` is yet to be entered."""
        zero = self.time - numeric_scale(self.profiles, scale, optional=since is not None)
        if since is not None:
            return np.where(np.isnan(zero) & (self.state == since), self.entered, zero)
        if not np.isfinite(zero).all():
            rows = self.profiles.index[~np.isfinite(zero)]
            raise ValueError(f"The scale {scale!r} is missing in rows {listed(rows)}.")
        return zero


def fresh_starts(
    graph: Graph,
    contexts: list[FitContext | None],
    newdata: pd.DataFrame | None,
    *,
    s: float,
    from_state: Hashable | None,
    entered: float | None,
) -> Starts:
    """All in one state at time s. `contexts` are those of each transition's fitted model."""
    profiles = pd.DataFrame(index=[0]) if newdata is None else newdata
    if not isinstance(profiles, pd.DataFrame) or not len(profiles):
        raise TypeError(
            "newdata must be a DataFrame with a row for each profile, Histories, or None."
        )
    state = _first_state(graph) if from_state is None else graph.state(from_state)
    if state in graph.absorbing:
        raise ValueError(f"from_state={from_state!r} has no transition out of it.")
    start = check_number("s", s)
    if entered is None:
        entered = _default_entry(graph, contexts, state, start)
    if check_number("entered", entered) > start:
        raise ValueError(f"entered = {shown(entered)} is after s = {shown(s)}.")
    return Starts(
        profiles=profiles,
        state=np.full(len(profiles), state, dtype=np.int32),
        time=np.full(len(profiles), float(s)),
        entered=np.full(len(profiles), float(entered)),
    )


def _can_be_entered(graph: Graph, label: Hashable) -> bool:
    return any(
        origin != target and str(graph.states[target]) == str(label)
        for origin, target in graph.transitions
    )


def _first_state(graph: Graph) -> int:
    """One that cannot be entered, or else the one that the first transition leaves."""
    for state in graph.transient:
        if not _can_be_entered(graph, graph.states[state]):
            return state
    return graph.transitions[0][0]


def _default_entry(graph: Graph, contexts: list[FitContext | None], state: int, s: float) -> float:
    """As in `predict`: at s, or at the start of follow-up if the state cannot be entered."""
    fitted = [context for context in contexts if context is not None]
    graphs = [graph, *(context.graph for context in fitted)]
    if any(_can_be_entered(some, graph.states[state]) for some in graphs):
        return s
    # Where the rates come from several studies, the ones that leave the state decide.
    leaving = [
        context
        for (origin, _), context in zip(graph.transitions, contexts, strict=True)
        if origin == state and context is not None
    ]
    return min(s, min((context.groups[0].begin for context in leaving or fitted), default=0.0))


def continued_starts(graph: Graph, sample: Sample, *, repeat: bool) -> Starts:
    """Where each subject was last seen, if not absorbed; with `repeat`, as often as it counts."""
    rows = sample.episodes
    is_open = ~np.isin(rows.state_after, list(sample.graph.absorbing))
    chosen = np.flatnonzero(rows.last & (rows.weight > 0) & is_open)
    state_in_graph = np.zeros(len(sample.states), dtype=np.int32)
    for state in np.unique(rows.state_after[chosen]):
        state_in_graph[state] = graph.state(sample.states[state])
    chosen = chosen[~np.isin(state_in_graph[rows.state_after[chosen]], list(graph.absorbing))]
    if not chosen.size:
        raise ValueError(
            "Everyone in these histories is absorbed, so there is nothing to simulate."
        )
    if repeat and sample.has_frequencies:
        chosen = _repeated(chosen, rows.weight[chosen])
    last = rows[chosen]
    length = last.stop - last.start
    readings = {name: reading(sample, last, name) + length for name in sample.scales}
    profiles = sample.covariates.take(last.row).assign(**readings)
    return Starts(
        profiles=profiles.set_axis(sample.ids[last.subject]),
        state=state_in_graph[last.state_after],
        time=last.stop,
        entered=np.where(last.target == NO_STATE, rows.entered[chosen], last.stop),
    )


def _repeated(rows: Positions, frequencies: Floats) -> Positions:
    lives = int(frequencies.sum())
    if lives > MOST_ROWS // 2:
        raise ValueError(
            f"The frequencies add up to {lives:,} starting lives, and the limit is "
            f"{MOST_ROWS // 2:,}. Divide them by a common factor."
        )
    return np.repeat(rows, frequencies.astype(np.int64))
