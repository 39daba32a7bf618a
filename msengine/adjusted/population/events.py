"""The events that are compared with a population, and the time at risk of them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair, Transition, as_list, split_transition
from msengine.data.wording import listed
from msengine.disclosure.origins import witness
from msengine_kernels.compiling import Bools

Events = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True)
class CountedEvents:
    """Transitions that count as one kind of event."""

    name: str
    pairs: list[Pair]
    origins: list[int]  # the states in which subjects are at risk

    @classmethod
    def of(cls, graph: Graph, events: Events, tabled: Transition | None = None) -> "CountedEvents":
        """By default the state that the table's transition enters, or the only absorbing one."""
        if events is None and tabled is not None:
            events = _state_entered(graph, tabled)
        named = _only_absorbing_state(graph) if events is None else as_list(events)
        if _is_one_transition(graph, events):
            named = [events]
        if not named:
            raise ValueError("events= is empty. Name a state or a transition.")
        pairs: list[Pair] = []
        origins: list[int] = []
        for event in named:
            if _is_pair(event):
                own = graph.direct([event])
            else:
                state = graph.state(event)
                own = [pair for pair in graph.transitions if pair[1] == state]
                if state in graph.absorbing:  # It is a risk even where nobody was seen to die.
                    origins += graph.transient
                elif not own:
                    raise ValueError(f"No transition enters {listed([event])}. Name another event.")
            pairs += own
            origins += [origin for origin, _ in own]
        name = listed(graph.name(graph.pairs([e])[0]) if _is_pair(e) else e for e in named)
        counted = cls(name, list(dict.fromkeys(pairs)), sorted(set(origins)))
        witness(events=counted)
        return counted

    @property
    def targets(self) -> list[int]:
        return sorted({target for _, target in self.pairs})

    def at_risk(self, rows: Episodes) -> Bools:
        return np.isin(rows.origin, self.origins) & (rows.stop > rows.start)

    def ends(self, rows: Episodes) -> Bools:
        """The rows that end in one of the events."""
        ends = np.zeros(len(rows), dtype=bool)
        for origin, target in self.pairs:
            ends |= (rows.origin == origin) & (rows.target == target)
        return ends

    def require_final(self, graph: Graph) -> None:
        """Survival is a matter of events that nobody comes back from."""
        for _, target in self.pairs:
            if graph.reaches[target, self.origins].any():
                raise ValueError(
                    f"Subjects are still at risk after entering {listed([graph.states[target]])}. "
                    "Name the state of death with events=."
                )


def _is_pair(event: Any) -> bool:
    return isinstance(event, tuple | list) or "->" in str(event)


def _is_one_transition(graph: Graph, events: Events) -> bool:
    """A tuple of two states, unless nobody can leave the first: then both are events."""
    if not isinstance(events, tuple) or len(events) != 2 or any(map(_is_pair, events)):
        return False
    return graph.state(events[0]) not in graph.absorbing


def _state_entered(graph: Graph, tabled: Transition) -> Hashable:
    state = split_transition(tabled)[1]
    try:
        graph.state(state)
    except ValueError as error:
        raise ValueError(
            f"The life table is for the transition {tabled!r}. {error} Make the table without "
            "transition=, or name one of these histories."
        ) from None
    return state


def _only_absorbing_state(graph: Graph) -> list[Hashable]:
    final = [graph.states[state] for state in sorted(graph.absorbing)]
    if len(final) != 1:
        advice = (
            f" If all are causes of death, give events={final!r}. If only one is death, name it, "
            "and the others end follow-up as a censoring does."
        )
        raise ValueError(
            "Say which states or transitions are the event, with events=. The absorbing states "
            f"are {listed(final) or 'none'}.{advice if final else ''}"
        )
    return final
