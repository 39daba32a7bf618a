"""The life years that are lost to each cause, and those that the population would lose."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from msengine.adjusted.population.errors import add_errors, analysis_for
from msengine.adjusted.population.events import CountedEvents, Events
from msengine.adjusted.population.expected_survival import METHODS
from msengine.adjusted.population.follow_up import followed_after, start_of
from msengine.adjusted.population.matched_loss import LossFromStart, LossWhileFollowed
from msengine.adjusted.population.matching import AnyLifeTable, Population, sample_and_table
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Times
from msengine.data.units import Units
from msengine.data.wording import check_choice, listed, shown
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import Variance, point_estimates
from msengine.nonparametric.state_quantity import MEAN_TIME
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_VALUES = 2 * 10**8  # of subjects times times
_TOTAL, _EXPECTED, _EXCESS = "total", "population", "excess"


@labelled
def life_years_lost(
    h: Histories,
    life_table: AnyLifeTable | None = None,
    *,
    times: Times,
    s: float = 0,
    method: Literal["auto", "ederer1", "ederer2"] = "auto",
    by: By = None,
    events: Events = None,
    age: str = "age",
    period: str = "period",
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the years of life that are lost to each cause of death between s and each time.

    Options that are not described here are as for `net_survival`.

    Parameters
    ----------
    life_table : LifeTable, DataFrame or path, optional
        Adds the years that matched people in the population lose, and the excess over them.
    times : number or list
        The horizons. For years lost between two ages, use `h.on_scale("age")`.
    method : {"auto", "ederer1", "ederer2"}
        That of `expected_survival` for the population. "auto" takes the second if some subjects
        enter after s, so that the rates are those of the ages and years that were observed.
    events : state or list, optional
        The causes of death, by default all absorbing states. Entry to any other is censoring.
    variance : {"auto", "jackknife", None}
        "auto" is the infinitesimal jackknife.

    Returns
    -------
    Result
        The `by` columns, cause, time, estimate, se, lower and upper. The causes are the states and
        "total"; and with a life table, "population" and "excess", which is their difference.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    >>> ms.life_years_lost(h, table, times=10).to_frame()["estimate"].round(1).tolist()
    [3.1, 3.1, 1.2, 2.0]
    """
    sample, table = (sample_of(h), None) if life_table is None else sample_and_table(h, life_table)
    check_choice("method", method, ("auto", "ederer1", "ederer2"))
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_for(sample, by, missing, settings)
    graph = sample.graph
    if events is None and graph.absorbing:
        events = [graph.states[state] for state in sorted(graph.absorbing)]
    deaths = CountedEvents.of(graph, events)
    deaths.require_final(graph)
    causes = deaths.targets
    names = [*(graph.states[state] for state in causes), _TOTAL]
    names += [] if table is None else [_EXPECTED, _EXCESS]
    if len(set(names)) < len(names) or "cause" in analysis.groups[0].labels:
        raise ValueError(
            f"The result has a column 'cause', with the rows {listed(names[len(causes) :])}. "
            "Rename the state or the `by` column that has such a name."
        )
    mark = start_of(sample, s, times)
    if (grid := mark.asked) is None:
        raise ValueError("Give times=, the horizons up to which years are counted.")
    used = followed_after(deaths, mark.s)
    population = None
    title = f"Life years lost from time {shown(mark.label)}"
    if table is not None:
        population = Population.of(analysis, table, {"age": age, "period": period}, used)
        chosen = _checked_method(analysis, population, used, mark.s, grid, method)
        title += f", against the population by {METHODS[chosen]}"
        loss = LossFromStart if chosen == "ederer1" else LossWhileFollowed

    blocks = []
    statistics = []
    for group in analysis.groups:
        rows = group.rows[used(group.rows)]
        if not len(rows):
            raise ValueError(group.about(f"Nobody is at risk after time {shown(mark.label)}."))
        units = analysis.sample.units
        matched = None
        if population is not None:
            matched = loss.of(population, rows, units, mark.s, grid)
        every_curve = list(range(len(names)))
        lost = _YearsLost(
            *_competing_risks(rows, deaths), mark.s, grid, units, matched, every_curve
        )
        block, notes = lost.curves([group.labels | {"cause": name} for name in names])
        analysis.problems += map(group.about, notes)
        blocks.append(block)
        statistics.append(lost)
    if analysis.settings.wanted:
        parts = [part for pair in zip(blocks, statistics, strict=True) for part in _parts(*pair)]
        add_errors(analysis, *zip(*parts, strict=True))
        blocks = [block for block, _ in parts]
    return analysis.result(title, "Years lost", blocks)


def _checked_method(
    analysis: Analysis,
    population: Population,
    used: Callable[[Episodes], Bools],
    s: float,
    grid: Grid,
    method: str,
) -> str:
    """With "auto" resolved. The table must cover the time that the matches are followed."""
    rows = analysis.sample.episodes
    rows = rows[used(rows) & (rows.weight > 0)]
    if method == "ederer2" or (method == "auto" and (rows.start[rows.first] > s).any()):
        rows = rows[rows.start < grid.exact[-1]]
        stop = np.minimum(rows.stop, grid.exact[-1])
        population.check_coverage(analysis, rows, np.maximum(rows.start, s), stop)
        return "ederer2"
    rows = rows[rows.first]
    if len(rows) * grid.times.size > _MOST_VALUES:
        raise ValueError(f"With so many subjects, give at most {_MOST_VALUES // len(rows)} times.")
    population.check_coverage(analysis, rows, *np.full((2, len(rows)), [[s], [grid.exact[-1]]]))
    return "ederer1"


def _competing_risks(rows: Episodes, deaths: CountedEvents) -> tuple[Graph, Episodes]:
    """All who are at risk are in the state 0, and the causes follow it."""
    causes = len(deaths.targets)
    labels: tuple[Hashable, ...] = ("alive", *range(causes))
    numbers = range(1, causes + 1)
    graph = Graph(labels, tuple((0, cause) for cause in numbers), frozenset(numbers))
    cause = 1 + np.searchsorted(deaths.targets, rows.target)
    target = np.where(deaths.ends(rows), cause, NO_STATE).astype(np.int32)
    return graph, replace(rows, origin=np.zeros_like(rows.origin), target=target)


@dataclass(frozen=True, eq=False)
class _YearsLost:
    """Curves that are sums of those of the causes and that of the population."""

    graph: Graph
    rows: Episodes
    s: float
    grid: Grid
    units: Units
    matched: LossFromStart | LossWhileFollowed | None
    chosen: list[int]  # of the curves

    def __getstate__(self) -> dict[str, Any]:
        """Without the estimands, which hold closures and are kept by the rows too."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"rows": replace(self.rows)}

    def _areas(self, grid: Grid) -> Estimand:
        estimand = aalen_johansen(self.graph, self.rows, self.s, 0, grid, quantity=MEAN_TIME)
        return estimand.only(sorted(self.graph.absorbing)).with_units(self.units)

    @cached_property
    def _estimand(self) -> Estimand:
        return self._areas(self.grid)

    @cached_property
    def _mix(self) -> Floats:
        """(curves, causes), with a last column for the population if there is one."""
        causes = len(self.graph.absorbing)
        if self.matched is None:
            return np.vstack([np.eye(causes), np.ones(causes)])[self.chosen]
        each = np.eye(causes + 1)
        total = each[:-1].sum(axis=0)
        return np.vstack([each[:-1], total, each[-1], total - each[-1]])[self.chosen]

    def _mixed(self, areas: Floats, expected: Floats | None) -> Floats:
        """(sets, curves, times), from (sets, causes, times) and (sets, times)."""
        parts = areas if expected is None else np.concatenate([areas, expected[:, None]], axis=1)
        values = self._mix @ np.nan_to_num(parts)
        return np.where((self._mix != 0) @ np.isnan(parts), np.nan, values)

    def curves(self, labels: list[dict[str, object]]) -> tuple[Curves, list[str]]:
        areas, notes = point_estimates(self._estimand, [], extend=None)
        first = self.rows.start.min()
        if first > self.s:
            notes.append(
                f"Nobody is at risk before time {shown(first)}. Consider s >= {shown(first)}."
            )
        expected = None if self.matched is None else self.matched.estimate[None]
        values = self._mixed(areas.estimate[None], expected)[0]
        return Curves(labels, self.grid.times, values, floor=0.0, shown=self.grid.shown), notes

    def replicates(self, draws: Draws) -> Floats:
        expected = None if self.matched is None else self.matched.replicates(draws)
        return self._mixed(self._estimand.replicates(draws), expected)

    def influence(self, curves: Positions, times: Positions) -> Floats:
        distinct, place = np.unique(times, return_inverse=True)
        units = self.units.count
        parts = list(self._areas(self.grid.at(distinct)).influences(units))
        if self.matched is not None:
            parts += [self.matched.influence(time, units)[:, None] for time in distinct]
        mix = np.zeros((self._mix.shape[1], distinct.size, times.size))
        mix[:, place, np.arange(times.size)] = self._mix[curves].T
        return np.hstack(parts) @ mix.reshape(-1, times.size)


def _parts(block: Curves, lost: _YearsLost) -> list[tuple[Curves, _YearsLost]]:
    """The excess can be negative, so it has plain limits, in a block of its own."""
    if lost.matched is None:
        return [(block, lost)]
    *others, excess = lost.chosen
    return [
        (block.only(others), replace(lost, chosen=others)),
        (replace(block.only([excess]), floor=-np.inf), replace(lost, chosen=[excess])),
    ]
