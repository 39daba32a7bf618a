"""Placing the times, dates and durations of a joined table on the time of the histories."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.clock import Clock
from msengine.data.dates import in_years
from msengine.data.faults import Faults
from msengine.data.joins.options import seconds_in
from msengine.data.joins.origins import (
    DECIMAL_YEARS,
    UNITS,
    TimeOrigin,
    as_dates,
    dates_of_subjects,
    zeros_of,
)
from msengine.data.joins.reader import RecordColumns, record_reader
from msengine.data.joins.running_scales import require_steady
from msengine.data.sample import TIME_IN_STATE, Sample
from msengine.data.wording import check_choice, shown
from msengine_kernels.compiling import Codes, Floats

_DATE_OPTIONS = ("unit", "dayfirst", "date_format", "first_year")


class Placing:
    """Reads a table's times as those of the histories' own table were read, or as options say."""

    def __init__(
        self, sample: Sample, origin: TimeOrigin, on: str | None, reading: Mapping[str, Any]
    ) -> None:
        self._sample = sample
        self._origin = origin
        self._on = on
        self._reading = reading
        self.unit = reading.get("unit") or origin.unit
        check_choice("unit", self.unit, (*UNITS, None))
        if origin.unit not in (None, self.unit):
            raise ValueError(
                f"The histories count in {origin.unit}, so unit={self.unit!r} cannot be. If the "
                f"table's numbers are {self.unit}, give times_in={self.unit!r}."
            )
        if reading.get("origin") is not None and (origin.zero is not None or on is not None):
            source = "on= gives" if on is not None else "The histories' own dates give"
            raise ValueError(f"{source} the origin of time already. Leave out origin=.")
        if on == TIME_IN_STATE:
            raise ValueError(f"Records cannot be placed on {on!r}: it starts anew in each stay.")
        inherited = None if on is not None or origin.times_in == DECIMAL_YEARS else origin.times_in
        self._times_in = reading.get("times_in") or inherited

    def times(self, column: pd.Series, subject: Codes, faults: Faults) -> Floats:
        """Missing where a record has no time, and infinite where its scale never starts."""
        if column.isna().all():
            return np.full(len(column), np.nan)
        is_dated = column.dtype.kind == "M"
        if self._on is not None:
            require_steady(self._sample, self._on)
            if is_dated and self._origin.zero is not None:
                raise ValueError(f"The dates in {column.name!r} need no scale. Leave out on=.")
            zeros = np.nan_to_num(zeros_of(self._sample, self._on), nan=np.inf)
            readings = in_years(column).to_numpy() if is_dated else self._in_unit(column, faults)
            return readings + zeros[subject]
        if is_dated:
            times = self._since_origin(column, subject)
        elif column.dtype.kind == "m" or self._reading.get("times_in") is not None:
            times = self._in_unit(column, faults)
        elif self._origin.times_in == DECIMAL_YEARS:
            years = pd.Series(faults.numbers(column, required=False), name=column.name)
            times = self._since_origin(as_dates(years), subject)
        elif self._origin.zero is None and self._reading.get("origin") is None:
            times = self._in_unit(column, faults)
        else:
            raise ValueError(
                f"The histories count from dates, but {column.name!r} holds none. If it is meant "
                "to, give date_format=, as in '%Y%m%d', 'excel', 'sas' or 'stata'. For times "
                "since the origin give their unit, as in times_in='days', or name a scale with on=."
            )
        if self._origin.shift is not None:
            times = times + self._origin.shifts(self._sample.ids)[subject]
        return times

    def lengths(self, column: pd.Series, faults: Faults, *, beside_dates: bool) -> Floats:
        """Of periods. Numbers beside dates are mostly days, whatever the histories count in."""
        in_doubt = beside_dates and self._times_in is None and self.unit not in (None, "days")
        if in_doubt and column.dtype.kind != "m":
            raise ValueError(
                f"The histories count in {self.unit}. Say what the lengths in {column.name!r} "
                "count in, as in times_in='days'."
            )
        return self._in_unit(column, faults)

    def _in_unit(self, column: pd.Series, faults: Faults) -> Floats:
        if column.dtype.kind == "m":
            unit = seconds_in(self.unit, f"The column of durations {column.name!r}")
            return column.dt.total_seconds().to_numpy(dtype=np.float64, na_value=np.nan) / unit
        numbers = faults.numbers(column, required=False)
        if self._times_in in (None, self.unit):
            return numbers
        return numbers * UNITS[self._times_in] / seconds_in(self.unit, "times_in=")

    def _since_origin(self, dates: pd.Series, subject: Codes) -> Floats:
        zero = self._dates_at_zero(dates.name).to_numpy(dtype="M8[us]")
        seconds = (dates.to_numpy(dtype="M8[us]") - zero[subject]) / np.timedelta64(1, "s")
        return seconds / seconds_in(self.unit, f"The column of dates {dates.name!r}")

    def _dates_at_zero(self, needed_by: Any) -> pd.Series:
        """For each subject."""
        sample = self._sample
        if self._origin.zero is not None:
            return dates_of_subjects(self._origin.zero, sample.ids)
        origin = self._reading.get("origin")
        covariates = sample.spelled(origin).covariates
        if isinstance(origin, str) and origin in covariates:
            rows = sample.episodes
            given = covariates[origin].take(rows.row[rows.first])
        elif isinstance(origin, datetime.date) or any(map(str.isdigit, str(origin))):
            given = pd.Series([origin])
        else:
            raise ValueError(
                f"{needed_by!r} holds dates, but the histories were made from numbers. Say when "
                "their time is 0 with origin=, a date or a column of the histories, and give unit=."
            )
        options = {name: self._reading.get(name) for name in _DATE_OPTIONS}
        table = given.rename("origin").to_frame()
        dates = record_reader()(table, RecordColumns([], ["origin"]), options)["origin"]
        if dates.dtype.kind != "M":
            raise ValueError(f"origin={origin!r} is neither a date nor a column of dates.")
        if dates.isna().any():
            subject = sample.ids[dates.isna().to_numpy().argmax()]
            raise ValueError(f"The origin {origin!r} is missing for subject {shown(subject)}.")
        return dates if len(dates) == sample.n_subjects else dates.repeat(sample.n_subjects)


class Aligner:
    """Makes new times equal to those within rounding of them, so that merges can compare exactly.

    A time that is known already never moves, and so the histories keep theirs.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = Clock(clock.times, max(clock.tolerance, 1e-15), clock.typical)

    def __call__(self, times: Floats) -> Floats:
        clock = self._clock
        distinct = np.unique(times)
        distinct = distinct[np.isfinite(distinct)]
        above = np.minimum(np.searchsorted(clock.times, distinct), clock.times.size - 1)
        higher = clock.times[above]
        lower = clock.times[np.maximum(above - 1, 0)]
        aligned = np.where(np.abs(higher - distinct) <= np.abs(distinct - lower), higher, lower)
        is_new = np.abs(aligned - distinct) > clock.slack(distinct)
        new = distinct[is_new]
        leads = np.diff(new, prepend=-np.inf) > clock.slack(new)
        aligned[is_new] = new[leads][np.cumsum(leads) - 1]
        known = np.sort(np.concatenate([clock.times, new[leads]]))
        self._clock = Clock(known, clock.tolerance, clock.typical)
        changed = aligned != distinct
        if not changed.any():
            return times
        place = pd.Index(distinct[changed]).get_indexer(times)
        return np.where(place < 0, times, aligned[changed][place])
