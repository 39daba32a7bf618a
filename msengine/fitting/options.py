"""Options that models take for each transition, and the new data that they predict at."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from msengine.data.graph import Graph, Pair, as_list
from msengine.data.wording import listed


def per_transition(graph: Graph, pairs: list[Pair], value: Any, default: Any) -> dict[Pair, Any]:
    """An option that is one value for all transitions, or a dict of them."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(pairs, value)
    given = {graph.direct([key])[0]: option for key, option in value.items()}
    if extra := [graph.name(pair) for pair in given if pair not in pairs]:
        raise ValueError(f"{listed(extra)} is not among the transitions that are modelled.")
    return {pair: given.get(pair, default) for pair in pairs}


def formulas_of(graph: Graph, formula: Any, transitions: Any) -> dict[Pair, str]:
    """The transitions that are modelled, each with its formula."""
    if not isinstance(formula, Mapping):
        return dict.fromkeys(graph.direct(transitions), formula)
    pairs = graph.direct(list(formula) if transitions is None else transitions)
    return per_transition(graph, pairs, formula, "1")


def require_new_data(newdata: pd.DataFrame) -> list[dict[str, Any]]:
    """The label of each row's curves."""
    if not isinstance(newdata, pd.DataFrame) or not len(newdata):
        raise ValueError("newdata must be a DataFrame with a row for each covariate profile.")
    labels = newdata.index if newdata.index.is_unique else range(len(newdata))
    return [{"profile": label} for label in labels]


def transition_sets(
    graph: Graph, option: str, value: Any, modelled: list[Pair]
) -> list[list[Pair]]:
    """One list of transitions, or a list of such lists."""
    entries = as_list(value)
    if not all(isinstance(entry, list) for entry in entries):
        entries = [entries]
    sets = [graph.direct(entry) for entry in entries]
    flat = [pair for pairs in sets for pair in pairs]
    if (
        len(set(flat)) < len(flat)
        or any(len(pairs) < 2 for pairs in sets)
        or not set(flat) <= set(modelled)
    ):
        raise ValueError(
            f"{option}= takes lists of two or more modelled transitions, with none in two lists."
        )
    return sets


def shared_terms(
    graph: Graph, shared: Any, modelled: list[Pair]
) -> list[tuple[str, list[Pair] | None]]:
    """Each term with the transitions that share its coefficient, or None for all."""
    if not isinstance(shared, Mapping):
        return [(term, None) for term in as_list(shared)]
    return [
        (term, pairs)
        for term, sets in shared.items()
        for pairs in transition_sets(graph, "shared", sets, modelled)
    ]
