"""How histories got their time from a table, so that a joined table can get the same."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from msengine.data.dates import in_years, is_dated
from msengine.data.sample import Sample
from msengine.data.scales import reading
from msengine.data.wording import shown
from msengine_kernels.compiling import Floats

_DAY = 86400.0
UNITS = {  # in seconds
    "hours": _DAY / 24,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}
DECIMAL_YEARS = "decimal years"


@dataclass(frozen=True, eq=False)
class TimeOrigin:
    """What is known of the time in the table that histories were made from.

    Subjects are listed by id, so that it stays true for any choice of them or of their rows.
    """

    unit: str | None = None  # of the histories
    times_in: str | None = None  # of the table's numbers: another unit, or DECIMAL_YEARS
    zero: pd.Series | None = None  # by id, the date at time 0. An id may be repeated.
    shift: pd.Series | None = None  # by id, what `on_scale` has since added to every time

    @classmethod
    def of_dates(cls, ids: pd.Series, zero: pd.Series, unit: str) -> Self:
        """From the id and the date at time 0 in each row of a table."""
        dates = zero.to_numpy(dtype="M8[us]")
        again = ids.eq(ids.shift()).to_numpy(dtype=bool, na_value=False)
        new = ~again | (dates != np.roll(dates, 1))
        return cls(unit, zero=pd.Series(dates[new], pd.Index(ids.array[new])))

    @classmethod
    def at_entry(cls, frame: pd.DataFrame, id: str | None, entry: str) -> Self:
        """For years since the dates, or decimal years, in a column."""
        ids = frame.index.to_series() if id is None else frame[id]
        origin = cls.of_dates(ids, as_dates(pd.to_numeric(in_years(frame[entry]))), "years")
        return origin if is_dated(frame[entry]) else replace(origin, times_in=DECIMAL_YEARS)

    def moved_to(self, sample: Sample, scale: str) -> Self:
        """After the histories of this sample are put on one of its scales."""
        shift = self.shifts(sample.ids) - zeros_of(sample, scale)
        return replace(self, shift=pd.Series(shift, sample.ids))

    def shifts(self, ids: pd.Index) -> Floats:
        return np.zeros(len(ids)) if self.shift is None else self.shift.reindex(ids).to_numpy()


def dates_of_subjects(zero: pd.Series, ids: pd.Index) -> pd.Series:
    """One date for each of these subjects, from dates by id."""
    if zero.index.has_duplicates:
        zero = zero[~pd.DataFrame({"id": zero.index, "date": zero.array}).duplicated().to_numpy()]
    if zero.index.has_duplicates:
        subject = zero.index[zero.index.duplicated()][0]
        raise ValueError(
            f"The origin of time differs between the rows of subject {shown(subject)}, so a date "
            "has no one time. Read the histories with one origin for each subject."
        )
    return zero.reindex(ids)


def as_dates(years: pd.Series) -> pd.Series:
    """Decimal years as dates, to the second."""
    seconds = np.rint((years.to_numpy(dtype=np.float64, na_value=np.nan) - 1970) * UNITS["years"])
    seconds[np.abs(seconds) > 1e12] = np.nan
    return pd.Series(seconds.astype("M8[s]").astype("M8[us]"), years.index, name=years.name)


def zeros_of(sample: Sample, scale: str) -> Floats:
    """For each subject, the time at which a scale reads 0; missing if it never runs."""
    rows = sample.episodes
    zero = rows.start - reading(sample, rows, scale)
    running = np.isfinite(zero)
    opening = running & (rows.first | ~np.roll(running, 1))
    zeros = np.full(sample.n_subjects, np.nan)
    zeros[rows.subject[opening]] = zero[opening]
    return zeros
