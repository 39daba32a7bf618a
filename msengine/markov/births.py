"""When a population was born."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.times import as_numbers
from msengine.data.wording import check_number, shown
from msengine_kernels.compiling import Floats

BirthRates = tuple[float, float] | pd.Series


@dataclass(frozen=True, eq=False)
class Births:
    """A birth rate that is linear between dates and zero outside them, seen from a later date."""

    dates: Floats
    rates: Floats
    date: float

    @classmethod
    def of(cls, births: Any, date: float | None) -> "Births":
        """From the options `births=` and `date=`."""
        if isinstance(births, pd.Series):
            dates = as_numbers("The dates of births", births.index)
            rates = as_numbers("births", births)
        else:
            dates = as_numbers("births", births)
            rates = np.ones(2)
        if (
            not 1 < dates.size == rates.size
            or (np.diff(dates) <= 0).any()
            or rates.min() < 0
            or not rates.any()
        ):
            raise ValueError(
                "births= is (first, last) for a steady rate, or a Series of rates by rising date."
            )
        date = float(dates[-1]) if date is None else check_number("date", date)
        if date <= dates[np.maximum(np.argmax(rates > 0) - 1, 0)]:
            raise ValueError(f"Nobody is born by date = {shown(date)}. Give a later date.")
        return cls(dates, rates, date)

    def at_age(self, ages: Floats) -> Floats:
        """The birth rate when those who now have these ages were born."""
        return np.interp(self.date - ages, self.dates, self.rates, left=0, right=0)

    def draw(self, generator: np.random.Generator, n: int) -> Floats:
        """Random dates of birth, up to `date`."""
        dates = np.unique(np.minimum(self.dates, self.date))
        rates = np.interp(dates, self.dates, self.rates)
        # Each stretch is a mixture of a falling and a rising triangle.
        mass = np.diff(dates) * np.array([rates[:-1], rates[1:]])
        triangle = generator.choice(mass.size, n, p=mass.ravel() / mass.sum())
        rising, stretch = np.divmod(triangle, dates.size - 1)
        part = np.sqrt(generator.random(n))
        return dates[stretch] + np.diff(dates)[stretch] * np.where(rising, part, 1 - part)
