"""Finding each subject's place in a life table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from msengine.adjusted.population.units import check_ages, check_rates, outside_notes
from msengine.data.episodes import Episodes
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import CURRENT_TIME, Sample
from msengine.data.scales import Cuts
from msengine.data.wording import listed
from msengine.hazards.rates.design import readings_of
from msengine.inference.analysis import Analysis
from msengine.io.life_tables import Files
from msengine.markov.life_table import LifeTable, population_rates
from msengine.markov.mortality import KnownMortality
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.population.lives import Lives, RateCells, cumulative_rates

AnyLifeTable: TypeAlias = LifeTable | pd.DataFrame | Files


def sample_and_table(
    h: Histories, life_table: AnyLifeTable, *mentions: object
) -> tuple[Sample, KnownMortality]:
    table = population_rates(life_table, sample_of(h).covariates.columns)
    return sample_of(h, table.by, *mentions), table


def require_scale(sample: Sample, option: str, name: str) -> None:
    if name in sample.scales or name == CURRENT_TIME:
        return
    column = name if name in sample.covariates else "..."
    others = f", or name one of {listed(sample.scales)} with {option}=" if sample.scales else ""
    raise ValueError(
        f"This needs the {option} as a time scale, and there is no scale {name!r}. Add it with "
        f"h.add_scale({name!r}, at_entry={column!r}){others}."
    )


def require_readings(
    analysis: Analysis, columns: list[str], used: Callable[[Episodes], Bools]
) -> None:
    """Keep the subjects who have these covariates and scales. The clock is always there."""
    analysis.require([name for name in columns if name != CURRENT_TIME], used)


@dataclass(frozen=True, eq=False)
class Population:
    """A life table, and where in it each row of a sample's covariates starts."""

    table: KnownMortality
    scales: dict[str, str]  # the data's name of "age" and "period", if the rates depend on them
    stratum: Codes
    age: Floats
    period: Floats

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        table: KnownMortality,
        scales: dict[str, str],
        used: Callable[[Episodes], Bools],
        *,
        is_mortality: bool = True,
    ) -> "Population":
        """For the rows that are `used`, which are checked against the table's units."""
        check_rates(table, is_mortality=is_mortality)
        bands = {"age": table.ages.size, "period": table.periods.size}
        scales = {option: name for option, name in scales.items() if bands[option] > 1}
        for option, name in scales.items():
            require_scale(analysis.sample, option, name)
        table.stratum(analysis.sample.covariates.iloc[:0])  # Names an absent column.
        require_readings(analysis, [*table.by, *scales.values()], used)
        sample = analysis.sample
        rows = sample.episodes
        rows = rows[used(rows) & (rows.weight > 0)]
        if not len(rows):
            raise ValueError("Nobody is at risk in the time that is asked for.")
        stratum = np.zeros(len(sample.covariates), dtype=np.int32)
        stratum[rows.row] = table.stratum(sample.covariates[table.by].take(rows.row))
        readings = {option: np.zeros(stratum.size) for option in bands}
        for option, name in scales.items():
            readings[option][rows.row] = readings_of(sample, rows, name)
        if "age" in scales:
            check_ages(sample, rows, scales["age"], readings["age"][rows.row], table.ages[-1])
        analysis.remarks += table.notes
        return cls(table, scales, stratum, readings["age"], readings["period"])

    @cached_property
    def cells(self) -> RateCells:
        table = self.table
        ends = (np.append(starts[1:], np.inf) for starts in (table.ages, table.periods))
        return RateCells(*ends, np.ascontiguousarray(table.rates))  # type: ignore[call-arg]

    def lives(self, row: Positions, begin: Floats, start: Floats, stop: Floats) -> Lives:
        """Spells that begin so long after the start of these rows of the covariates."""
        age = self.age[row] + begin
        period = self.period[row] + begin
        return Lives(
            start=start,
            stop=stop,
            age=age,
            period=period,
            stratum=self.stratum[row],
            age_band=np.searchsorted(self.table.ages[1:], age, "right").astype(np.int32),
            period_band=np.searchsorted(self.table.periods[1:], period, "right").astype(np.int32),
        )

    def during(self, rows: Episodes, start: Floats, stop: Floats) -> Lives:
        """The subjects of the sample's own rows over other times, which may lie outside them."""
        return self.lives(rows.row, start - rows.start, start, stop)

    def expected(self, lives: Lives) -> Floats:
        """The cumulative rate over each spell."""
        out = np.empty(lives.start.size)
        cumulative_rates(self.cells, lives, out)
        return out

    def rates_at_exit(self, sample: Sample, rows: Episodes) -> Floats:
        """An exit on a birthday or at the turn of a year belongs to the band that ends there."""
        at_exit = []
        for readings in (self.age, self.period):
            slack = Cuts.of(sample, readings[rows.row], np.empty(0)).slack
            at_exit.append(readings[rows.row] + (rows.stop - rows.start - slack))
        return self.table.at(self.stratum[rows.row], *at_exit)

    def check_coverage(
        self, analysis: Analysis, rows: Episodes, start: Floats, stop: Floats, until: float = np.inf
    ) -> None:
        """Refuse or note the time that these spells spend outside the table, up to `until`."""
        if stop.max(initial=-np.inf) > until:
            begun = start < until
            rows = rows[begun]
            start = start[begun]
            stop = np.minimum(stop[begun], until)
        table = self.table
        covered = {
            "age": (table.ages[0], table.age_end),
            "period": (table.periods[0], table.period_end),
        }
        for option, name in self.scales.items():
            readings = getattr(self, option)[rows.row] + (start - rows.start)
            share, notes = outside_notes(name, readings, stop - start, rows.weight, covered[option])
            if table.extend:
                analysis.remarks += [f"{note} The nearest band is used there." for note in notes]
            elif share > 0.5:
                raise ValueError(
                    f"{notes[0]} Check that times and scales are in the table's unit, or let the "
                    "nearest band serve with ms.LifeTable(..., extend=True)."
                )
            else:
                analysis.problems += [
                    f"{note} The nearest band is used there; ms.LifeTable(..., extend=True) "
                    "accepts that."
                    for note in notes
                ]

    def check_follow_up(self, analysis: Analysis, used: Callable[[Episodes], Bools]) -> None:
        """As `check_coverage`, for the rows that are used."""
        rows = analysis.sample.episodes
        rows = rows[used(rows) & (rows.weight > 0)]
        self.check_coverage(analysis, rows, rows.start, rows.stop)
