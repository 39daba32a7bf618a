"""How labels pass from data to a result, and from one result or model to the next."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.labels import Labelled, Labels, labels_of, set_labels
from msengine.data.scales import as_breaks
from msengine.data.term_parts import compared
from msengine.disclosure.origins import set_origin, witnessing
from msengine.formulas.coding import Coding
from msengine.formulas.terms import parse

Options = ParamSpec("Options")
Made = TypeVar("Made")

_MOST_PROFILES = 50


def labelled(function: Callable[Options, Made]) -> Callable[Options, Made]:
    """What the function returns gets the labels of its first argument.

    It also learns the values of the profiles in `newdata`, and the bands that `breaks` makes.
    And it notes its origin, for numbers at risk and for exports.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def with_labels(*args: Options.args, **kwargs: Options.kwargs) -> Made:
        with witnessing() as witnessed:
            made = function(*args, **kwargs)
        call = signature.bind(*args, **kwargs)
        set_origin(made, witnessed.origin(with_labels, call))
        if isinstance(made, Labelled):
            set_labels(made, _inherited(made, call.arguments))
        return made

    return with_labels


def _inherited(made: Labelled, given: dict[str, Any]) -> Labels:
    first = next(iter(given.values()))
    first = list(first.values()) if isinstance(first, dict) else first  # models by name
    labels = Labels()
    for source in first if isinstance(first, list | tuple) else [first]:
        if isinstance(source, Labelled):
            labels = labels.updated(source._handed_on(made._variables))
    if given.get("newdata") is not None:
        inputs = first._inputs if isinstance(first, Labelled) else ()
        labels = replace(labels, profiles=_profiles(given["newdata"], inputs))
    if given.get("breaks") is not None and made._has_bands_in_columns:
        breaks = as_breaks("breaks", given["breaks"])
        labels = replace(labels, bands={scale: at.tolist() for scale, at in breaks.items()})
    return labels.updated(labels_of(made))


def _profiles(newdata: Any, inputs: Iterable[str]) -> dict[Hashable, dict[str, Any]]:
    """Their values in the columns that the model reads, so never an id."""
    frame = as_frame(newdata)
    if not isinstance(frame, pd.DataFrame):  # Histories that a simulation continues have none.
        return {}
    if len(frame) > _MOST_PROFILES or not frame.index.is_unique:
        return {}
    used = {name.casefold() for name in inputs}
    names = [name for name in frame if str(name).casefold() in used]
    rows = frame[names].astype(object).where(frame[names].notna(), None)
    return dict(zip(frame.index, rows.to_dict("records"), strict=False))


def factor_labels(codings: Iterable[Coding]) -> Labels:
    """The levels and the reference of each factor. One that differs between formulas has none."""
    factors: dict[str, list[Any]] = {}
    candidates: dict[str, list[Any]] = {}
    for coding in dict.fromkeys(codings):
        for factor in parse(coding.formula, coding.variables).factors:
            factors.setdefault(factor.name, [])
        for name, levels in coding.categories.items():
            known = factors.setdefault(name, [])
            known += [level for level in levels if level not in known]
            columns = ":" + "::".join(each for each in coding.names if name in each) + ":"
            absent = [level for level in levels if f":{compared(name, level)}:" not in columns]
            if len(absent) == 1:
                candidates.setdefault(name, []).extend(absent)
    references = {name: found[0] for name, found in candidates.items() if len(set(found)) == 1}
    return Labels(factors=factors, references=references)
