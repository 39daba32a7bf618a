"""Codes and their value labels. An option may name a state or a gap by either."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from msengine.data.graph import as_list, as_transitions, plain_label
from msengine.data.wording import listed
from msengine.io.labels import as_number, text_of

Labels = dict[Any, str]
_NAME_STATES = ("censored", "states", "absorbing", "exact", "among")
_NAME_ONE_STATE = ("initial", "initial_state")


@dataclass(frozen=True)
class Coded:
    """A table as its file holds it."""

    frame: pd.DataFrame
    labels: dict[Any, Labels] = field(default_factory=dict)  # by column
    scales: list[str] | None = None  # the time scales that a Lexis object declares


def without_labelled_gaps(
    frame: pd.DataFrame, labels: Mapping[Any, Labels], gaps: Collection[Any]
) -> pd.DataFrame:
    texts = set(map(text_of, gaps))
    frame = frame.copy(deep=False)
    for name, by_code in labels.items():
        if codes := [code for code, label in by_code.items() if label in texts]:
            frame[name] = frame[name].mask(frame[name].isin(codes))
    return frame


def labelled(column: pd.Series, labels: Labels, notes: list[str]) -> pd.Series:
    """The labels in the order of their codes; or the codes, if some have no label."""
    codes = sorted(column.dropna().unique())
    if bare := [code for code in codes if code not in labels]:
        if named := {plain_label(code): labels[code] for code in codes if code in labels}:
            notes.append(
                f"{column.name!r} keeps its codes, as {listed(bare, 3)} have no label. Those with "
                f"one are {listed((f'{code} = {text}' for code, text in named.items()), 5)}; "
                "missing_values= marks any that are gaps."
            )
        return column
    levels = list(dict.fromkeys(labels[code] for code in codes))
    return column.map(labels).astype(pd.CategoricalDtype(levels))


def labelled_states(
    columns: list[pd.Series], labels: list[Labels], censored: Any, notes: list[str]
) -> list[pd.Series]:
    """The columns of states, such that a code is the same state in all of them."""
    blank = set(map(text_of, as_list(censored)))
    codes = [set(column.dropna().unique()) for column in columns]
    shared = {code: label for by_code in labels for code, label in by_code.items()}
    agree = all(shared[code] == label for by_code in labels for code, label in by_code.items())
    if agree and len(columns) == 2 and not all(labels):
        # With a code that leads to itself, the unlabelled column has a coding of its own.
        agree = not (columns[0].astype(object) == columns[1].astype(object)).any()
    unlabelled_blanks = {c: text_of(c) for used in codes for c in used if text_of(c) in blank}
    complete = [unlabelled_blanks | (shared if agree else by_code) for by_code in labels]
    named = [
        labelled(column, by_code, notes) if agree or given else column
        for column, by_code, given in zip(columns, complete, labels, strict=True)
    ]
    in_part = any(new is old for new, old in zip(named, columns, strict=True))
    return columns if agree and in_part and set.intersection(*codes) else named


def with_states_as_held(
    options: dict[str, Any], columns: list[pd.Series], labels: Labels, relabel: Mapping[Any, Any]
) -> dict[str, Any]:
    """The options, with each state called as the columns call it: by label or by code."""
    numeric = all(column.dtype.kind in "iuf" for column in columns)
    if not (labels or numeric):
        return options
    by_code = {text_of(code): label for code, label in labels.items()}
    by_label = {label: plain_label(code) for code, label in labels.items()}
    renamed = {text_of(old): new for old, new in relabel.items()}
    held = {text_of(value) for column in columns for value in column.unique()} if labels else set()
    by_name = bool(held & set(by_label))

    def called(state: Any) -> Any:
        if not isinstance(state, str | int | float) or (text := text_of(state)) in held:
            return state
        if not labels:  # The file's "01" was read as 1.
            return state if (number := as_number(text)) is None or text == str(number) else number
        other = (None if text in by_label else by_code.get(text)) if by_name else by_label.get(text)
        return state if other is None else renamed.get(text_of(other), other)

    found = dict(options)
    for name, value in options.items():
        if name in _NAME_STATES and value is not None:
            found[name] = [called(state) for state in as_list(value)]
        elif name in _NAME_ONE_STATE:
            found[name] = called(value)
        elif name == "transitions" and value is not None:
            found[name] = [(called(a), called(b)) for a, b in as_transitions(value)]
        elif name == "onsets" and isinstance(value, Mapping):
            found[name] = {called(state): column for state, column in value.items()}
        elif name == "sets" and isinstance(value, Mapping):
            found[name] = {
                called(k): [*map(called, as_list(members))] for k, members in value.items()
            }
    return found


def states_named_in(options: Mapping[str, Any]) -> set[str]:
    """As text."""
    named: list[Hashable] = [s for pair in as_transitions(options.get("transitions")) for s in pair]
    for name in (*_NAME_STATES, *_NAME_ONE_STATE, "sets"):
        named += as_list(options.get(name))
    return set(map(text_of, named))
