"""The covariate values that an adjusted comparison sets, and the checks that they make sense."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.fixed_values import require_fixed
from msengine.data.graph import Graph, Pair, as_list
from msengine.data.groups import RESULT_COLUMNS
from msengine.data.sample import Sample
from msengine.data.wording import listed, shown, suggestion
from msengine.formulas.variables import holds_numbers

Values = Mapping[str, Sequence[Any] | Any]
Scenario = dict[str, Any]


def scenarios_of(
    values: Values, variables: Sequence[str], labels: Collection[str]
) -> list[Scenario]:
    """Every combination of the values. `labels` are the columns that the result has already."""
    if not variables:
        raise ValueError("The model has no covariates, so there is nothing to standardise.")
    advice = f"Give values for some of {listed(variables)}"
    if not isinstance(values, Mapping) or not values:
        name = values if isinstance(values, str) and values in variables else variables[0]
        raise ValueError(f"{advice}, in a dict such as {{{name!r}: [0, 1]}}.")
    for name in values:
        if name in labels and name not in RESULT_COLUMNS:
            raise ValueError(
                f"{name!r} already labels the result, as the model was fitted by it. To set it, "
                "put it in the formula instead. To compare the groups at one mix of covariates, "
                "set another covariate and give a population=."
            )
        if name not in variables:
            raise ValueError(
                f"{name!r} is not in the model, so setting it would change nothing. {advice}, or "
                f"add it to the formula.{suggestion(name, variables)}"
            )
        if name in RESULT_COLUMNS:
            raise ValueError(f"{name!r} already labels the result. Rename that covariate.")
    choices = [as_list(value) for value in values.values()]
    flat = [value for choice in choices for value in choice]
    if not all(choices) or any(not pd.api.types.is_scalar(v) or pd.isna(v) for v in flat):
        raise ValueError("Give at least one value for each covariate, and no missing ones.")
    distinct = [dict.fromkeys(choice) for choice in choices]
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*distinct)]


def under(scenario: Scenario, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows, had they all had the scenario's values."""
    frame = frame.copy(deep=False)
    for name, value in scenario.items():
        if isinstance(value, str):  # A million copies of a text are slow to make and to read.
            frame[name] = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [value])
        else:
            frame[name] = value
    return frame


def require_settled(sample: Sample, treatment: str, s: float) -> None:
    """That no subject has two values of the column after s. Rows that lack it do not count."""
    rows = sample.episodes
    codes = pd.factorize(sample.covariates[treatment])[0].take(rows.row)
    known = (codes >= 0) & (rows.weight > 0) & (rows.stop > s)
    advice = (
        "An adjusted comparison needs a treatment that is fixed for a subject. Use a column with "
        "its value at the start, give an s by which it is settled, or make the change of "
        "treatment a transition."
    )
    require_fixed(sample, treatment, rows, codes, known=known, advice=advice)


def check_seen(sample: Sample, treatment: str, values: Iterable[Any]) -> list[str]:
    """Refuse a level that nobody has, and give notes on numbers outside the range of the data.

    A numeric column counts as levels if it has only two values.
    """
    rows = sample.episodes
    column = sample.covariates[treatment].take(rows.row[rows.weight > 0]).dropna()
    seen = column.drop_duplicates().tolist()
    is_measured = holds_numbers(column) and len(seen) > 2
    notes = []
    for value in dict.fromkeys(values):
        if is_measured and isinstance(value, int | float | np.number):
            if not min(seen) <= value <= max(seen):
                notes.append(
                    f"{treatment} = {shown(value)} lies outside the data, which run from "
                    f"{shown(min(seen))} to {shown(max(seen))}, so its estimates are extrapolated."
                )
        elif value not in seen:
            raise ValueError(
                f"Nobody has {treatment} = {shown(value)}; the data have "
                f"{listed(sorted(seen, key=str))}.{suggestion(value, seen)}"
            )
    return notes


def require_modelled(
    graph: Graph, origin: int, needed: Iterable[Pair], modelled: Collection[Pair], remedy: str
) -> None:
    """That a model has the transitions that predictions from a state need.

    `remedy` says what else to do, and may have a place for the first transition that is lacking.
    """
    if absent := [graph.name(pair) for pair in needed if pair not in modelled]:
        raise ValueError(
            f"Predictions from {shown(graph.states[origin])} need {listed(absent)}. "
            + remedy.format(repr(absent[0]))
        )
