"""Catching data and life tables that are not in the same units."""

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.data.wording import shown
from msengine.markov.mortality import KnownMortality
from msengine_kernels.compiling import Floats

_OLDEST = 125  # years
_LEAST_LAST_AGE = 15  # of a table that is taken to be in years
_HIGHEST_RATE = 1.5  # per year, below the age of 90
_LOWEST_OLD_AGE_MORTALITY = 0.006  # per year, from the age of 70 on
_IMPLAUSIBLE_RATIO = 50
_ENOUGH_EVENTS = 20
_CALENDAR_YEARS = (1700, 2200)
_NEW_YEAR_DRIFT = 2 / 365.25  # A date in years of 365.25 days can lie outside its calendar year.


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _is_in_years(table: KnownMortality) -> bool:
    return bool(_LEAST_LAST_AGE <= table.ages[-1] <= _OLDEST)


def check_ages(sample: Sample, rows: Episodes, name: str, ages: Floats, last_band: float) -> None:
    """Of readings at the start of the rows, against a table whose last band starts there."""
    if not len(rows):
        return
    limit = _OLDEST if last_band <= _OLDEST else 10 * last_band
    reached = ages + (rows.stop - rows.start)
    oldest = int(np.argmax(reached))
    subject = f"Subject {shown(sample.ids[rows.subject[oldest]])}"
    if np.median(ages[rows.first]) > limit:
        raise ValueError(
            f"{subject} has {name!r} = {ages[oldest]:.6g}, but the table's last band of age starts "
            f"at {last_band:g}. If ages are in days or months, turn them and the times into years."
        )
    if reached[oldest] > limit:
        raise ValueError(
            f"{subject} reaches {name!r} = {reached[oldest]:.6g}, but the table's last band of age "
            f"starts at {last_band:g}. Age advances with time, so if times are in days or months, "
            "turn them into years. Otherwise correct this subject's age or end of follow-up."
        )
    if last_band > 10 * _OLDEST and reached[oldest] <= _OLDEST:
        raise ValueError(
            f"The table's ages run to {last_band:g}, and the subjects' to {reached[oldest]:.4g}. "
            "If the table's are in days, turn them into years."
        )


def check_rates(table: KnownMortality, *, is_mortality: bool) -> None:
    """A table in years whose values cannot be rates per year."""
    if table.has_stated_unit or not _is_in_years(table):
        return
    below_90 = table.rates[:, table.ages < 90]
    highest = np.median(below_90, axis=(0, 2)).max(initial=0)
    if highest > _HIGHEST_RATE:
        raise ValueError(
            f"The life table has rates of {highest:.4g} a year. If they are per 1,000 or 100,000, "
            "say so with ms.LifeTable(..., per=100_000); if they are right, with per=1."
        )
    old = table.rates[:, table.ages >= 70]
    if is_mortality and old.size and np.median(old[:, -1]) < _LOWEST_OLD_AGE_MORTALITY:
        raise ValueError(
            f"The life table's mortality at age {table.ages[-1]:g} is {np.median(old[:, -1]):.3g} "
            "a year. If it is per day, say so with ms.LifeTable(..., per=1 / 365.25); if it is "
            "right, with per=1."
        )


def ratio_notes(table: KnownMortality, observed: float, expected: float) -> list[str]:
    """Only the data can show that the rates of a rare disease are in another unit."""
    larger = max(observed, expected)
    if table.has_stated_unit or larger < _ENOUGH_EVENTS:
        return []
    if larger < _IMPLAUSIBLE_RATIO * min(observed, expected):
        return []
    per = "1 / 365.25 for rates per day" if observed > expected else "1000 or 100_000"
    return [
        f"There are {observed:,.0f} events where the life table expects {expected:,.4g}. Check its "
        f"unit, and state it with ms.LifeTable(..., per=): {per}, or 1 if it is right."
    ]


def outside_notes(
    scale: str, readings: Floats, lengths: Floats, weight: Floats, covered: tuple[float, float]
) -> tuple[float, list[str]]:
    """The share of time that is spent outside the table on one scale, and a note if any is."""
    low, high = covered
    ends = readings + lengths
    slack = 1e-4 * (high - low) if np.isfinite(high) else 1e-9 * abs(low)
    if _CALENDAR_YEARS[0] <= low <= _CALENDAR_YEARS[1]:
        slack = max(slack, _NEW_YEAR_DRIFT)
    if not lengths.any() or (readings.min() >= low - slack and ends.max() <= high + slack):
        return 0.0, []
    inside = np.maximum(np.minimum(ends, high) - np.maximum(readings, low), 0)
    share = 1 - float(weight @ inside / (weight @ lengths))
    covers = f"from {low:g} to {high:g}" if np.isfinite(high) else f"from {low:g} on"
    return share, [
        f"{scale!r} runs from {readings.min():.6g} to {ends.max():.6g}, but the life table covers "
        f"it {covers}, so {percent(share)} of the time lies outside."
    ]
