"""States and the transitions between them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import listed, shown, suggestion
from msengine_kernels.compiling import Bools

Transition = str | tuple[Hashable, Hashable]
Transitions = Transition | Sequence[Transition] | None
Pair = tuple[int, int]
MOST_STATES = 200


def check_state_count(count: int) -> None:
    if count > MOST_STATES:
        raise ValueError(
            f"That is {count:,} states, and the limit is {MOST_STATES}. Merge some, or make what "
            "tells them apart a covariate."
        )


def plain_label(label: Any) -> Hashable:
    """The label as a Python value. A column with gaps turns 0 into 0.0, which is the same state."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def split_transition(transition: Any) -> tuple[Hashable, Hashable]:
    ends = (
        [e.strip() for e in transition.split("->")] if isinstance(transition, str) else transition
    )
    if not isinstance(ends, tuple | list) or len(ends) != 2 or "" in ends:
        raise ValueError(
            f"Write a transition as 'ill->dead' or ('ill', 'dead'), not {transition!r}."
        )
    return plain_label(ends[0]), plain_label(ends[1])


def as_list(value: Any) -> list[Any]:
    """One label or several, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def as_transitions(value: Any) -> list[tuple[Hashable, Hashable]]:
    """One transition or several, as pairs of labels."""
    single = isinstance(value, tuple) and not all(
        isinstance(end, tuple | list) or "->" in str(end) for end in value
    )
    return [
        split_transition(transition)
        for transition in ([value] if single and value else as_list(value))
    ]


@dataclass(frozen=True)
class Graph:
    """States are numbered by their position in `states`."""

    states: tuple[Hashable, ...]
    transitions: tuple[Pair, ...]
    absorbing: frozenset[int]

    def _check(self) -> None:
        used = {state for pair in self.transitions for state in pair} | self.absorbing
        if not all(type(state) is int and 0 <= state < len(self.states) for state in used):
            raise ValueError("its transitions lead to states that it lacks")

    @property
    def transient(self) -> list[int]:
        return [state for state in range(len(self.states)) if state not in self.absorbing]

    @cached_property
    def reaches(self) -> Bools:
        """reaches[h, j]: some path, perhaps empty, leads from h to j."""
        reach = np.eye(len(self.states), dtype=bool)
        for pair in self.transitions:
            reach[pair] = True
        for via in range(len(self.states)):
            reach |= reach[:, [via]] & reach[[via]]
        return reach

    def state(self, label: Any) -> int:
        """The code of a label. Labels match by their text."""
        texts = [str(state) for state in self.states]
        text = str(plain_label(label))
        if text not in texts:
            raise ValueError(
                f"There is no state {shown(label)}. The states are {listed(self.states)}."
                + suggestion(label, self.states)
            )
        return texts.index(text)

    def pairs(self, transitions: Any) -> list[Pair]:
        """Pairs of states, which need not be joined by a direct transition."""
        pairs = [(self.state(a), self.state(b)) for a, b in as_transitions(transitions)]
        if not pairs:
            raise ValueError(f"Name at least one transition, such as {self.example()!r}.")
        return list(dict.fromkeys(pairs))

    def direct(self, transitions: Any) -> list[Pair]:
        """The named transitions of the graph, or all of them for None."""
        chosen = list(self.transitions) if transitions is None else self.pairs(transitions)
        known = listed(map(self.name, self.transitions)) or "none"
        for pair in chosen:
            if pair not in self.transitions:
                raise ValueError(f"{self.name(pair)} is not a transition. They are: {known}.")
        if not chosen:
            raise ValueError("No transition was seen or declared. Declare them with transitions=.")
        return chosen

    def name(self, pair: Pair) -> str:
        return f"{self.states[pair[0]]}->{self.states[pair[1]]}"

    def example(self) -> str:
        return self.name(self.transitions[0]) if self.transitions else "ill->dead"

    def labels(self, pair: Pair) -> dict[str, Hashable]:
        return {"from": self.states[pair[0]], "to": self.states[pair[1]]}

    def column(self, codes: Any) -> Any:
        """The labels of state codes, with -1 as missing."""
        labels = pd.Series(self.states).array
        if labels.dtype.kind in "ib" and (np.asarray(codes) < 0).any():
            labels = pd.array(list(self.states))
        return labels.take(np.asarray(codes, dtype=np.intp), allow_fill=True)


def natural_order(labels: Sequence[Hashable], pairs: Iterable[Pair], absorbing: Any) -> list[int]:
    """Numbers ascend. Names follow the process: after what leads to them, absorbing ones last."""
    check_state_count(len(labels))
    codes = range(len(labels))
    if all(isinstance(label, int | float) for label in labels):
        return sorted(codes, key=lambda code: labels[code])  # type: ignore[arg-type,return-value]
    earlier = Graph(tuple(labels), tuple(pairs), frozenset()).reaches.sum(axis=0)
    transient = [code for code in codes if code not in absorbing]
    transient.sort(key=lambda code: earlier[code])
    return transient + [code for code in codes if code in absorbing]


def graph_of(ends: Sequence[tuple[Hashable, Hashable]]) -> Graph:
    """The graph with just these transitions, in their order."""
    if twice := [f"{a}->{b}" for (a, b), count in Counter(ends).items() if count > 1]:
        raise ValueError(f"The transition {twice[0]} is given twice.")
    labels = list(dict.fromkeys(state for pair in ends for state in pair))
    check_state_count(len(labels))
    pairs = [(labels.index(a), labels.index(b)) for a, b in ends]
    order = natural_order(labels, pairs, set(range(len(labels))) - {a for a, _ in pairs})
    pairs = [(order.index(a), order.index(b)) for a, b in pairs]
    absorbing = frozenset(range(len(labels))) - {a for a, _ in pairs}
    return Graph(tuple(labels[k] for k in order), tuple(pairs), absorbing)
