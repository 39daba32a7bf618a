"""Means of a Fine-Gray model's predictions over a population."""

from msengine.data.wording import check_number, counted, shown
from msengine.exceptions import warn
from msengine.hazards.fine_gray.first_entry import EVENT
from msengine.hazards.fine_gray.prediction import FineGrayPredictor, beginning_of
from msengine.hazards.standardising.scenarios import Values
from msengine.hazards.standardising.standardise import WhoIsAveraged, standardise
from msengine.hazards.tasks import OccupationOptions
from msengine.results.result import Result, contents_of


def checked_beginning(predictor: FineGrayPredictor, s: float | None) -> float:
    begin = beginning_of(predictor.context)
    if s is not None and predictor.clock.snap(check_number("s", s)) > begin:
        raise ValueError(
            f"This model's incidence counts from {shown(begin)}, where its follow-up begins. For "
            f"that from {shown(s)} on, fit it with s={shown(s)}."
        )
    return begin


def standardised_incidence(
    predictor: FineGrayPredictor,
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
    quantity = "Mean time since the event" if options.areas else "Cumulative incidence"
    return Result(
        f"Standardised {quantity.lower()} from {predictor.record.name}",
        [*both.notes, *notes],
        [block.only(list(range(EVENT, len(block.labels), 2))) for block in contents.blocks],
        quantity=quantity,
        settings=contents.settings,
        independent=contents.independent,
    )


def _few_present(predictor: FineGrayPredictor) -> list[str]:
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
