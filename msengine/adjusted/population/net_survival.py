"""Net survival: what survival would be if the population's mortality were taken away."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from msengine.adjusted.population.errors import add_errors, analysis_for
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
from msengine.adjusted.population.pohar_perme import PoharPerme
from msengine.adjusted.population.risk_sets import MatchedRiskSets
from msengine.adjusted.population.standards import AnyStandard, Standard
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.groups import By, Group
from msengine.data.histories import Histories
from msengine.data.sample import Sample
from msengine.data.scales import Cuts
from msengine.data.times import Grid, Landmark, Times, as_numbers
from msengine.data.wording import check_choice, counted, shown
from msengine.disclosure.origins import witness
from msengine.hazards.rates.design import readings_of
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.settings import (
    InferenceTimes,
    Missing,
    Settings,
    inference_positions,
    thinning_note,
)
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_CUMULATIVE_RATE = 25  # Past it, the weight of one subject leaves no digits of the others'.


@labelled
def net_survival(
    h: Histories,
    life_table: AnyLifeTable,
    *,
    times: Times = None,
    s: float = 0,
    by: By = None,
    window: Sequence[float] | None = None,
    standard: AnyStandard | None = None,
    step: Literal["product", "exponential"] = "product",
    events: Events = None,
    age: str = "age",
    period: str = "period",
    variance: Literal["auto", "aalen", "jackknife"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    inference_times: InferenceTimes = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate survival from the excess mortality alone, by Pohar Perme's method.

    Options that are not described here are as for `standardized_ratios` and
    `transition_probabilities`.

    Parameters
    ----------
    times : number or list, optional
        By default every time at which somebody dies or is censored.
    s : number
        The time that survival is counted from, among those who are alive then.
    window : list, optional
        For period analysis, the calendar years from and until which follow-up counts, as in
        [2015, 2020].
    standard : str, dict or DataFrame, optional
        Averages the curves of bands of age at s. It is "icss1", "icss2" or "icss3", or weights
        by band of age, as in {"15-64": 4, "65+": 6}.
    step : {"product", "exponential"}
        Whether deaths multiply the curve by 1 - dA, as in Kaplan-Meier's, or by exp(-dA).
    variance : {"auto", "aalen", "jackknife", None}
        "aalen" is Pohar Perme's own. "auto" takes it unless there are sampling weights or clusters.
    inference_times : int, list or "all", optional
        The times that get errors by the jackknife or the bootstrap, if all would cost too much.

    Returns
    -------
    Result
        The `by` columns, time, estimate, se, lower and upper. Estimates can exceed 1.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    >>> ms.net_survival(h, table, times=[1, 5]).to_frame()["estimate"].round(2).tolist()
    [0.97, 0.75]
    """
    sample, table = sample_and_table(h, life_table)
    check_choice("step", step, ("product", "exponential"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_for(sample, by, missing, settings, "aalen")
    settings = analysis.settings
    deaths = CountedEvents.of(sample.graph, events, table.transition)
    deaths.require_final(sample.graph)
    mark = start_of(sample, s, times)
    used = followed_after(deaths, mark.s)
    for option, name, value in (("period", period, window), ("age", age, standard)):
        if value is not None:
            require_scale(sample, option, name)
            require_readings(analysis, [name], used)
    population = Population.of(analysis, table, {"age": age, "period": period}, used)
    request = _Request(
        sample=analysis.sample,
        population=population,
        deaths=deaths,
        mark=mark,
        window=None if window is None else (period, _checked_window(window)),
        standard=None if standard is None else (age, Standard.of(standard)),
        is_product=step == "product",
    )
    witness(details=request.counted_rows)
    rows, start, stop, _ = request.spells(analysis.sample.episodes)
    if not len(rows):
        raise ValueError("Nobody is at risk within the window. Give it in the unit of the period.")
    population.check_coverage(analysis, rows, start, stop, mark.until)

    shared = [analysis.sample, population]
    work = partial(_estimate, request)
    outcomes = list(settings.fitter.spread(work, analysis.groups, "Estimates", shared))
    for group, outcome in zip(analysis.groups, outcomes, strict=True):
        analysis.problems += map(group.about, outcome.notes)
    blocks = [outcome.curves for outcome in outcomes]
    if settings.analytic and settings.variance == "aalen":
        for block, average, _ in outcomes:
            add_limits(block, np.sqrt(average.variance())[None], settings)
    elif settings.wanted:
        places = [inference_positions(b.times, analysis.subjects, inference_times) for b in blocks]
        parts = [block.at(at) for block, at in zip(blocks, places, strict=True)]
        averages = [own.average.at(at) for own, at in zip(outcomes, places, strict=True)]
        add_errors(analysis, parts, averages)
        for block, part, at in zip(blocks, parts, places, strict=True):
            block.adopt(part, at)
        analysis.remarks += thinning_note(sum(map(len, places)), sum(b.times.size for b in blocks))
    return analysis.result(request.title, "Net survival", blocks)


def _checked_window(window: Sequence[float]) -> Floats:
    years = as_numbers("window", window)
    if years.size != 2 or years[0] >= years[1]:
        raise ValueError(f"window= takes two rising years, as in [2015, 2020], not {window!r}.")
    return years


class _Followed(NamedTuple):
    """The parts of rows that count."""

    rows: Episodes
    start: Floats
    stop: Floats
    dies: Bools


@dataclass(frozen=True, eq=False, kw_only=True)
class _Request:
    sample: Sample
    population: Population
    deaths: CountedEvents
    mark: Landmark
    window: tuple[str, Floats] | None  # with the name of its scale
    standard: tuple[str, Standard] | None  # likewise
    is_product: bool

    @property
    def title(self) -> str:
        title = "Net survival (Pohar Perme)"
        if self.mark.label != 0:
            title += f" from time {shown(self.mark.label)}"
        if self.window is not None:
            title += ", in the period from {:g} to {:g}".format(*self.window[1])
        return title + (f", by {self.standard[1].description}" if self.standard else "")

    def spells(self, rows: Episodes) -> _Followed:
        rows = rows[followed_after(self.deaths, self.mark.s)(rows) & (rows.weight > 0)]
        start = np.maximum(rows.start, self.mark.s)
        stop = rows.stop
        if self.window is not None and len(rows):
            scale, years = self.window
            period, _, slack = Cuts.of(self.sample, readings_of(self.sample, rows, scale), years)
            opens, closes = self.sample.clock.snap(rows.start + (years[:, None] - period))
            start = np.where(opens > start + slack, opens, start)
            stop = np.where(closes < stop - slack, closes, stop)
            stop = np.where(stop > start + slack, stop, start)
        kept = stop > start
        dies = self.deaths.ends(rows) & (stop == rows.stop)
        return _Followed(rows[kept], start[kept], stop[kept], dies[kept])

    def bands(self, rows: Episodes) -> list[tuple[str, float, Bools]]:
        """For each band of the standard, the start of its notes, its share and its rows."""
        if self.standard is None:
            return [("", 1.0, np.ones(len(rows), dtype=bool))]
        scale, standard = self.standard
        at_s = readings_of(self.sample, rows, scale) - (rows.start - self.mark.s)
        cuts = Cuts.of(self.sample, at_s[rows.run_start(rows.first)], standard.edges)
        band = np.searchsorted(standard.edges, cuts.readings + cuts.slack, "right") - 1
        outside = rows.first & ((band < 0) | (band == standard.shares.size))
        if outside.any():
            first = int(np.argmax(outside))
            raise ValueError(
                f"The ages of {counted(outside.sum(), 'subject')} lie outside "
                f"{standard.description} (first: {shown(self.sample.ids[rows.subject[first]])}, "
                f"aged {at_s[first]:.4g}). Leave them out with h.subset()."
            )
        return [
            (f"At ages {standard.band_name(number)}: ", share, band == number)
            for number, share in enumerate(standard.shares)
        ]

    def counted_rows(self, rows: Episodes) -> tuple[Episodes, list[Episodes]]:
        """For an export: the rows cut to the window, and those of each band of age."""
        rows, start, stop, _ = self.spells(rows)
        target = np.where(stop == rows.stop, rows.target, np.int32(NO_STATE))
        cut = replace(rows, start=start, stop=stop, target=target)
        return cut, [cut[chosen] for *_, chosen in self.bands(rows)]

    def estimator(self, followed: _Followed, chosen: Bools, grid: Grid) -> PoharPerme | None:
        """None if nobody is chosen."""
        if not chosen.any():
            return None
        horizon = horizon_of(grid, followed.stop[chosen])
        chosen = chosen & (followed.start < horizon)
        rows = followed.rows[chosen]
        stop = followed.stop[chosen]
        lives = self.population.during(rows, followed.start[chosen], np.minimum(stop, horizon))
        sets = MatchedRiskSets.of(self.population, rows, lives, self.mark.s, grid.exact)
        if sets.at_exit.max() > _MOST_CUMULATIVE_RATE:
            worst = int(np.argmax(sets.at_exit))
            raise ValueError(
                f"By the life table, subject {shown(self.sample.ids[rows.subject[worst]])} had "
                f"almost no chance to live until time {shown(lives.stop[worst])}. Check the "
                "table's unit and this subject's follow-up, or ask for earlier times."
            )
        dies = followed.dies[chosen] & (stop <= horizon)
        return PoharPerme(sets, dies, self.sample.units.of_subject[rows.subject], self.is_product)


class _Term(NamedTuple):
    share: float
    estimator: PoharPerme
    knots: Positions  # of the times


@dataclass(frozen=True, eq=False)
class _Average:
    """Of the curves of bands of age. It has no terms, and is missing, if a band is empty."""

    terms: list[_Term]
    times: int
    units: int

    def at(self, places: Positions) -> "_Average":
        terms = [term._replace(knots=term.knots[places]) for term in self.terms]
        return replace(self, terms=terms, times=places.size)

    @property
    def _zero(self) -> Floats:
        return np.full(self.times, 0.0 if self.terms else np.nan)

    def estimate(self) -> Floats:
        return sum((share * own.estimate(knots) for share, own, knots in self.terms), self._zero)

    def variance(self) -> Floats:
        return sum((share**2 * own.variance(knots) for share, own, knots in self.terms), self._zero)

    def replicates(self, draws: Draws) -> Floats:
        curves = (share * own.replicates(draws, knots) for share, own, knots in self.terms)
        return sum(curves, np.tile(self._zero, (draws.lanes, 1)))[:, None]

    def influence(self, curves: Positions, times: Positions) -> Floats:
        distinct, order = np.unique(times, return_inverse=True)
        total = None
        for share, own, knots in self.terms:
            part = own.influence_on_log(knots[distinct], self.units)
            part *= share * own.estimate(knots[distinct])
            total = part if total is None else np.add(total, part, out=total)
        if total is None:
            return np.full((self.units, times.size), np.nan)
        return total if np.array_equal(distinct, times) else total[:, order]


class _GroupCurve(NamedTuple):
    curves: Curves
    average: _Average
    notes: list[str]


def _estimate(request: _Request, group: Group) -> _GroupCurve:
    mark = request.mark
    followed = request.spells(group.rows)
    goes_on = (followed.rows.continued & (followed.stop == followed.rows.stop)) & ~followed.dies
    grid = mark.grid(followed.stop[~goes_on], mark.s)
    terms = []
    notes = []
    bands = request.bands(followed.rows)
    for where, share, chosen in bands:
        estimator = request.estimator(followed, chosen, grid)
        if estimator is None:
            notes.append(where + nobody_note(mark))
            continue
        sets = estimator.risk_sets
        terms.append(_Term(share, estimator, sets.places(grid.exact)))
        own = gap_notes(sets.knots.times, sets.is_followed)
        own += late_notes(grid, estimator.estimate(terms[-1].knots))
        notes += [where + note for note in own]
    whole = len(terms) == len(bands)
    average = _Average(terms if whole else [], grid.times.size, request.sample.units.count)
    curves = Curves(
        [dict(group.labels)],
        grid.times,
        average.estimate()[None],
        floor=0.0,
        shown=grid.shown,
        start=(mark.s, np.ones(1)) if grid.jumps else None,
    )
    return _GroupCurve(curves, average, notes)
