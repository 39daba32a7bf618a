"""From a user's ids and state labels to integer codes that do not depend on the row order."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import (
    MOST_STATES,
    Graph,
    Pair,
    as_list,
    as_transitions,
    check_state_count,
    natural_order,
    plain_label,
)
from msengine.data.wording import listed, shown, suggestion
from msengine_kernels.compiling import Codes


def factorized(column: pd.Series, *, sort: bool = False) -> tuple[Any, Any]:
    """As pd.factorize, but naming the row of a value that cannot serve as a label."""
    try:
        return pd.factorize(column, sort=sort)
    except TypeError:
        cells = list(column.dropna().items())
    for row, value in cells:
        if not pd.api.types.is_hashable(value):
            raise ValueError(
                f"Column {column.name!r} holds {shown(value)} in row {shown(row)}. Give one "
                "number or text in each row."
            )
    first_row, first = cells[0]
    row, value = next((cell for cell in cells if type(cell[1]) is not type(first)), cells[-1])
    raise ValueError(
        f"Column {column.name!r} holds values that have no order, such as {shown(first)} in "
        f"row {shown(first_row)} and {shown(value)} in row {shown(row)}. Use numbers or text."
    )


def sorted_codes(column: pd.Series) -> tuple[Codes, pd.Index]:
    """Codes in the order of the values, and the distinct values; missing is -1."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        values = column.to_numpy()
        if (values[1:] >= values[:-1]).all():
            new = np.append(True, values[1:] != values[:-1])
            return np.cumsum(new, dtype=np.int32) - np.int32(1), pd.Index(values[new])
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    codes, distinct = factorized(column, sort=True)
    return codes.astype(np.int32), pd.Index(distinct)


def _labels_in(column: pd.Series, blank: set[str]) -> tuple[Any, list[Hashable | None]]:
    """Codes, and the label of each code, which is None if its text is one of the `blank` ones."""
    codes, distinct = factorized(column)
    if len(distinct) > MOST_STATES + len(blank):
        raise ValueError(
            f"Column {column.name!r} holds {len(distinct):,} different states, and the limit is "
            f"{MOST_STATES}. Is it the right column?"
        )
    labels = [plain_label(label) for label in distinct]
    return codes, [None if str(label).strip() in blank else label for label in labels]


@dataclass(frozen=True)
class Declared:
    """What the user says of the graph; anything left empty is inferred."""

    states: list[Hashable]
    transitions: list[tuple[Hashable, Hashable]]
    absorbing: list[Hashable]

    @classmethod
    def of(cls, states: Any, transitions: Any, absorbing: Any) -> "Declared":
        return cls(
            [plain_label(state) for state in as_list(states)],
            as_transitions(transitions),
            [plain_label(state) for state in as_list(absorbing)],
        )

    @property
    def named(self) -> list[Hashable]:
        return self.states or [state for pair in self.transitions for state in pair]

    def ends_follow_up(self) -> set[str]:
        """The states known to be absorbing before the data are seen, as text."""
        left = {str(origin) for origin, _ in self.transitions}
        return {str(to) for _, to in self.transitions} - left | set(map(str, self.absorbing))


def code_states(
    origin: pd.Series, target: pd.Series, declared: Declared, censored: Any, faults: Faults
) -> tuple[list[Hashable], Codes, Codes]:
    """The state labels and both columns as positions among them. Labels match by their text."""
    origin_codes, origin_labels = _labels_in(origin, {""})
    blank = {"", *(str(plain_label(label)) for label in as_list(censored))}
    target_codes, target_labels = _labels_in(target, blank)
    seen = {str(label): label for label in target_labels + origin_labels if label is not None}
    texts = list(dict.fromkeys(map(str, declared.named))) or sorted(seen)
    check_state_count(len(texts))
    if not declared.named and isinstance(origin.dtype, pd.CategoricalDtype):
        levels = [str(plain_label(level)) for level in origin.cat.categories]
        texts.sort(key=lambda text: levels.index(text) if text in levels else len(levels))
    known = {str(label): label for label in declared.named} | seen
    numeric = all(isinstance(label, int) for label in seen.values())
    labels = [
        int(text) if numeric and text.removeprefix("-").isdecimal() else known[text]
        for text in texts
    ]
    if not declared.named:
        refuse_near_twins(labels)

    def recode(column: pd.Series, codes: Any, of_codes: list[Hashable | None]) -> Codes:
        for code, label in enumerate(of_codes):
            if label is not None and str(label) not in texts:
                faults.add(
                    "unknown state",
                    codes == code,
                    lambda i: f"has {column.name!r} = {shown(column.iloc[i])}",
                    f"The states are {listed(labels)}.{suggestion(label, labels)}",
                )
        table = [
            texts.index(str(label)) if label is not None and str(label) in texts else NO_STATE
            for label in of_codes
        ]
        return np.array([*table, NO_STATE], dtype=np.int32)[codes]

    origins = recode(origin, origin_codes, origin_labels)
    faults.add(
        "missing state",
        np.array([label is None for label in origin_labels] + [True])[origin_codes],
        lambda _: f"has nothing in {origin.name!r}",
        "Give the state that the subject is in.",
    )
    return labels, origins, recode(target, target_codes, target_labels)


def refuse_near_twins(labels: list[Hashable]) -> None:
    seen: dict[str, Hashable] = {}
    for label in labels:
        twin = seen.setdefault(str(label).strip().casefold(), label)
        if twin != label:
            raise ValueError(
                f"The states {twin!r} and {label!r} differ only in letter case or spaces. "
                f"Make them one with ms.read's relabel={{{label!r}: {twin!r}}}, or list both in "
                "states= if they are two states."
            )


def observed_pairs(episodes: Episodes, states: int) -> list[Pair]:
    """The transitions that the rows make, in order."""
    counts = np.bincount(episodes.origin * (states + 1) + episodes.target + 1)
    pairs = (divmod(int(code), states + 1) for code in np.flatnonzero(counts))
    return [(origin, target - 1) for origin, target in pairs if target]


def build_graph(labels: list[Hashable], episodes: Episodes, declared: Declared) -> Graph:
    """The graph over `labels` as they stand.

    Undeclared, a state is absorbing if nobody leaves it and some history ends on reaching it.
    """
    bare = Graph(tuple(labels), (), frozenset())
    absorbing = {bare.state(label) for label in declared.absorbing}
    if declared.transitions:
        pairs = bare.pairs(declared.transitions)
        for pair in pairs:
            if pair[0] in absorbing:
                raise ValueError(f"{bare.name(pair)} leaves a state that is declared absorbing.")
        closed = set(range(len(labels)))
    else:
        pairs = [pair for pair in observed_pairs(episodes, len(labels)) if pair[0] not in absorbing]
        stayed_in = np.bincount(episodes.origin, minlength=len(labels)) > 0
        reached_last = np.bincount(episodes.target[episodes.last] + 1, minlength=len(labels) + 1)
        closed = set(np.flatnonzero(~stayed_in | (reached_last[1:] > 0)).tolist())
    if declared.transitions or not declared.absorbing:
        absorbing |= closed - {origin for origin, _ in pairs}
    return Graph(tuple(labels), tuple(pairs), frozenset(absorbing))


def order_states(graph: Graph, episodes: Episodes, declared: Declared) -> tuple[Graph, Episodes]:
    """Renumber the states in the order for results."""
    order = list(range(len(graph.states)))
    if not declared.states:
        order = natural_order(graph.states, graph.transitions, graph.absorbing)
    code = np.append(np.argsort(order), NO_STATE).astype(np.int32)
    pairs = [(int(code[origin]), int(code[target])) for origin, target in graph.transitions]
    ordered = Graph(
        tuple(graph.states[old] for old in order),
        tuple(pairs if declared.transitions else sorted(pairs)),
        frozenset(int(code[state]) for state in graph.absorbing),
    )
    return ordered, replace(episodes, origin=code[episodes.origin], target=code[episodes.target])
