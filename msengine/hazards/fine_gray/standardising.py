"""Means of a Fine-Gray model's predictions over a population."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from msengine.data.graph import plain_label
from msengine.data.wording import check_number, counted, shown
from msengine.exceptions import warn
from msengine.hazards.cox.prediction import CoxPredictor
from msengine.hazards.fine_gray.first_entry import EVENT
from msengine.hazards.fine_gray.prediction import beginning_of
from msengine.hazards.standardising.scenarios import Values
from msengine.hazards.standardising.standardise import WhoIsAveraged, standardise
from msengine.hazards.tasks import OccupationOptions
from msengine.nonparametric.state_quantity import StateQuantity, StateValues
from msengine.results.result import Result, contents_of


def checked_beginning(predictor: CoxPredictor, s: float | None) -> float:
    begin = beginning_of(predictor.context)
    if s is not None and predictor.clock.snap(check_number("s", s)) > begin:
        raise ValueError(
            f"This model's incidence counts from {shown(begin)}, where its follow-up begins. For "
            f"that from {shown(s)} on, fit it with s={shown(s)}."
        )
    return begin


def checked_quantity(
    predictor: CoxPredictor, quantity: str, discount: float, state_values: StateValues
) -> StateQuantity:
    """The model knows the time since the event, and cannot divide the rest among the states."""
    graph = predictor.context.graph
    target = graph.states[EVENT]
    named = dict(state_values) if isinstance(state_values, Mapping | pd.Series) else {}
    if any(str(plain_label(state)) != str(target) for state in named):
        raise ValueError(
            f"A Fine-Gray model gives only the time since {shown(target)} was entered, so "
            "state_values= can name that state alone. To value others, use ms.cox."
        )
    only_the_target = replace(graph, absorbing=frozenset(range(len(graph.states))))
    return StateQuantity.of(only_the_target, quantity, discount, state_values)


def standardised_incidence(
    predictor: CoxPredictor,
    values: Values,
    options: OccupationOptions,
    who: WhoIsAveraged,
    *,
    extend: bool,
) -> Result:
    """The curves of the target. Those of the other state mix the origin with competing states."""
    both = standardise(predictor, values, options, who, extend=extend)
    notes = _few_present(predictor) if who.population is None else []
    warn(notes)
    contents = contents_of(both)
    quantity = options.quantity.named("Mean time since the event", "Cumulative incidence")
    blocks = contents.blocks
    if options.quantity.values is None:
        blocks = [block.only(list(range(EVENT, len(block.labels), 2))) for block in blocks]
    return Result(
        f"Standardised {quantity.lower()} from {predictor.record.name}",
        [*both.notes, *notes],
        blocks,
        quantity=quantity,
        settings=contents.settings,
        independent=contents.independent,
    )


def _few_present(predictor: CoxPredictor) -> list[str]:
    """Under late entry, those who are there at the beginning may be a handful."""
    sample, _ = predictor.subjects()
    rows = sample.episodes[sample.episodes.weight > 0]
    begin = beginning_of(predictor.context)
    present = sample.units.headcount(rows.subject[rows.start <= begin])
    later = sample.units.headcount(rows.subject[rows.start > begin])
    if present >= later:
        return []
    return [
        f"The mean is over {counted(present, 'subject')} at s = {shown(begin)}, without the "
        f"{later:,} who enter later. To average over others, give population=."
    ]
