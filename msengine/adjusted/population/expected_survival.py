"""The survival of people like the subjects, in the population."""

from typing import Literal

import numpy as np
import pandas as pd

from msengine.adjusted.population.events import CountedEvents, Events
from msengine.adjusted.population.follow_up import (
    followed_after,
    gap_notes,
    horizon_of,
    late_notes,
    nobody_note,
    start_of,
)
from msengine.adjusted.population.matching import (
    AnyLifeTable,
    Population,
    require_readings,
    require_scale,
    sample_and_table,
)
from msengine.adjusted.population.risk_sets import MatchedRiskSets
from msengine.data.dates import in_years
from msengine.data.episodes import Episodes
from msengine.data.groups import By
from msengine.data.histories import Histories
from msengine.data.sample import Sample
from msengine.data.times import Grid, Times
from msengine.data.visits import numbers
from msengine.data.wording import check_choice, check_number, require_columns, shown
from msengine.hazards.rates.design import readings_of
from msengine.inference.analysis import Analysis
from msengine.inference.settings import Missing, Settings
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine_kernels.compiling import Floats

METHODS = {"ederer1": "Ederer I", "ederer2": "Ederer II", "hakulinen": "Hakulinen"}


@labelled
def expected_survival(
    h: Histories,
    life_table: AnyLifeTable,
    *,
    times: Times = None,
    s: float = 0,
    method: Literal["ederer1", "ederer2", "hakulinen"] = "ederer1",
    closing: float | str | None = None,
    by: By = None,
    events: Events = None,
    age: str = "age",
    period: str = "period",
    missing: Missing = "error",
) -> Result:
    """Find the survival of people in the population who match the subjects.

    Options that are not described here are as for `net_survival`.

    Parameters
    ----------
    method : {"ederer1", "ederer2", "hakulinen"}
        A subject's match is followed for ever, or as long as the subject is, or as long as the
        subject would have been if alive.
    closing : number or str, optional
        For Hakulinen's method, when follow-up would have ended for those who died: a calendar
        year, or a column of years or dates. By default it is the last date of any follow-up.

    Returns
    -------
    Result
        The `by` columns, time and estimate. There are no errors, as the life table is known.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    >>> ms.expected_survival(h, table, times=[1, 5]).to_frame()["estimate"].round(2).tolist()
    [0.98, 0.89]
    """
    sample, table = sample_and_table(h, life_table, closing)
    check_choice("method", method, METHODS)
    if closing is not None and method != "hakulinen":
        raise ValueError("closing= is for method='hakulinen'.")
    analysis = Analysis(sample, by, missing, Settings.without_errors())
    deaths = CountedEvents.of(sample.graph, events, table.transition)
    deaths.require_final(sample.graph)
    mark = start_of(sample, s, times)
    used = followed_after(deaths, mark.s)
    if method == "hakulinen":
        require_scale(sample, "period", period)
        require_readings(analysis, [period], used)
        if isinstance(closing, str):
            require_columns(sample.covariates, [("closing", closing)])
            analysis.require([closing], deaths.ends)
    population = Population.of(analysis, table, {"age": age, "period": period}, used)
    sample = analysis.sample
    potential = np.zeros(len(sample.covariates))
    everyone = sample.episodes[used(sample.episodes) & (sample.episodes.weight > 0)]
    potential[everyone.row] = everyone.stop
    if method == "hakulinen":
        potential[everyone.row] = _potential_exits(sample, everyone, deaths, period, closing)

    def spells(rows: Episodes, grid: Grid) -> tuple[Episodes, Floats, Floats]:
        horizon = horizon_of(grid, potential[rows.row])
        if method == "ederer1":
            rows = rows[rows.first]
            return rows, np.full(len(rows), mark.s), np.full(len(rows), horizon)
        rows = rows[rows.start < horizon]
        return rows, np.maximum(rows.start, mark.s), np.minimum(potential[rows.row], horizon)

    rows, start, stop = spells(everyone, mark.grid(everyone.stop.max(keepdims=True), mark.s))
    population.check_coverage(analysis, rows, start, stop, mark.until)
    blocks = []
    for group in analysis.groups:
        rows = group.rows[used(group.rows)]
        grid = mark.grid(rows.stop[~rows.continued], mark.s)
        estimate = np.full(grid.times.size, np.nan)
        notes = [nobody_note(mark)]
        if len(rows):
            rows, start, stop = spells(rows, grid)
            lives = population.during(rows, start, stop)
            sets = MatchedRiskSets.of(population, rows, lives, mark.s, grid.exact)
            estimate = _survival(sets, method)[sets.places(grid.exact)]
            notes = gap_notes(sets.knots.times, sets.is_followed) + late_notes(grid, estimate)
        analysis.problems += map(group.about, notes)
        begins = (mark.s, np.ones(1)) if grid.jumps else None
        blocks.append(
            Curves(
                [dict(group.labels)],
                grid.times,
                estimate[None],
                0.0,
                1.0,
                shown=grid.shown,
                start=begins,
            )
        )
    return analysis.result(f"Expected survival ({METHODS[method]})", "Expected survival", blocks)


def _potential_exits(
    sample: Sample, rows: Episodes, deaths: CountedEvents, period: str, closing: float | str | None
) -> Floats:
    """Those who die would have been followed until the closing date."""
    at_exit = readings_of(sample, rows, period) + (rows.stop - rows.start)
    dies = deaths.ends(rows)
    if isinstance(closing, str):
        dates = pd.DataFrame({closing: in_years(sample.covariates[closing].take(rows.row[dies]))})
        closes = numbers(dates, closing)
    else:
        last = at_exit.max() if closing is None else check_number("closing", closing)
        closes = np.full(dies.sum(), last)
    more = closes - at_exit[dies]
    early = more < -1e-6 * np.abs(closes)
    if early.any():
        first = np.flatnonzero(dies)[early][0]
        raise ValueError(
            f"Subject {shown(sample.ids[rows.subject[first]])} dies at {period!r} = "
            f"{at_exit[first]:.7g}, after the closing date {closes[early][0]:.7g}. Correct one."
        )
    exits = rows.stop.copy()
    exits[dies] = sample.clock.snap(exits[dies] + np.maximum(more, 0))
    return exits


def _survival(sets: MatchedRiskSets, method: str) -> Floats:
    """At each knot. Between two of them the matched people change only by dying."""
    weight = sets.weight
    if method == "ederer2":
        hazard = sets.mean_hazards(weight[:, None])[0]
    else:
        alive = sets.at_risk(-1.0, weight[:, None])[0]
        entering = weight * np.exp(-sets.spells.at_entry)
        leaving = weight * np.exp(-sets.at_exit)
        after = sets.just_after(alive, entering, leaving, sets.counts(weight > 0)[1])
        followed = sets.is_followed
        hazard = np.zeros(followed.size)
        hazard[followed] = np.log(np.roll(after, 1)[followed] / alive[followed])
        hazard[np.flatnonzero(followed)[-1] + 1 :] = np.nan
    return np.exp(-np.cumsum(np.maximum(hazard, 0)))
