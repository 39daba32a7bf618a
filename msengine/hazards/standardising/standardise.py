"""From the options of `standardize` to the curves that it is to estimate, and its result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.new_data import NewData
from msengine.data.times import Grid, Landmark, landmarks
from msengine.data.wording import check_choice, counted, shown, span
from msengine.exceptions import warn
from msengine.hazards.prediction import Predictor
from msengine.hazards.profiles import Hazards, PredictionRequest
from msengine.hazards.sizes import mean_sizes
from msengine.hazards.standardising.averager import Averager
from msengine.hazards.standardising.interpolation import InterpolatedAverager
from msengine.hazards.standardising.means import Standardisation, standardised
from msengine.hazards.standardising.population import (
    GivenPeople,
    TargetPopulation,
    present_at,
    sample_population,
)
from msengine.hazards.standardising.scenarios import (
    Values,
    check_seen,
    require_settled,
    scenarios_of,
    under,
)
from msengine.hazards.tasks import OccupationOptions, checked_factors, occupation_request
from msengine.hazards.totals import TotalAverager
from msengine.nonparametric.methods import nobody, transient_states
from msengine.results.result import Result
from msengine_kernels.compiling import Bools, Floats

_MOST_DEFAULT_TIMES = 100
_MOST_VALUES = 5 * 10**7


class WhoIsAveraged(NamedTuple):
    """The options of `standardize` that choose the population."""

    among: str | None
    population: Any
    population_weights: str | None


def thinned(grid: Grid) -> Grid:
    """Default times, evenly spread among all jumps, as each costs a step for every subject."""
    if not grid.jumps or grid.times.size <= _MOST_DEFAULT_TIMES:
        return grid
    ranks = np.arange(1, _MOST_DEFAULT_TIMES + 1) * grid.times.size // _MOST_DEFAULT_TIMES
    return grid.at(ranks - 1)


def _check_size(scenarios: int, profiles: int, request: PredictionRequest) -> None:
    """Each scenario holds its profiles, and each time the covariances between all curves."""
    covariances = (scenarios * request.curves) ** 2 * request.times.size
    if max(scenarios * profiles, covariances) > _MOST_VALUES:
        raise ValueError(
            f"{counted(scenarios, 'combination')} of values, for {counted(profiles, 'profile')} "
            f"at {counted(request.times.size, 'time')}, need too much memory. Give fewer values "
            "or times in one call."
        )


def averager_of(
    predictor: Predictor[Any],
    group: int,
    fit: Any,
    request: PredictionRequest,
    profiles: NewData,
    entered: Floats | None = None,
    *,
    threaded: bool = True,
) -> tuple[Averager, Hazards]:
    """For a group's fit or refit. `entered` gives each profile its own time of entry."""
    hazards = predictor.hazards(group, fit, profiles)
    if threaded:
        hazards.runner = replace(predictor.context.settings.runner, client=None)
    averager = hazards.averager(request) if entered is None else None
    if averager is None:
        hazards_at = partial(predictor.hazards, group, fit)
        averager = InterpolatedAverager(request, hazards, hazards_at, profiles, entered)
    if request.quantity.values is not None:
        averager = TotalAverager(request, averager)
    return averager, hazards


def _refitted(
    predictor: Predictor[Any],
    group: int,
    request: PredictionRequest,
    profiles: list[NewData],
    entered: Floats | None,
    fit: Any,
) -> list[Averager]:
    return [
        averager_of(predictor, group, fit, request, rows, entered, threaded=False)[0]
        for rows in profiles
    ]


class _Planner:
    """Makes the tasks of one call, and collects what the user is to be told."""

    def __init__(
        self,
        predictor: Predictor[Any],
        values: Values,
        options: OccupationOptions,
        who: WhoIsAveraged,
        *,
        extend: bool,
    ) -> None:
        self._predictor = predictor
        self._options = options
        self._among = who.among
        self._extend = extend
        self.problems: list[str] = []
        self.remarks: list[str] = []
        context = predictor.context
        self._marks = landmarks(options.s, options.times, predictor.clock)
        self._factors = checked_factors(context.graph, options, self._marks)
        self._given = None
        if who.population is not None:
            self._given = GivenPeople(who.population, who.population_weights, who.among)
        elif who.population_weights is not None:
            raise ValueError("population_weights= names a column of population=. Give that too.")
        elif not predictor.has_data:
            raise ValueError(
                "A saved model does not hold the subjects to average over. Give a population=, "
                "or standardise before saving and save the result."
            )
        blank = self._blank_hazards(0)
        variables = [
            name
            for pair in predictor.record.pairs
            for name in (*blank.covariates(pair), *blank.running_scales(pair))
        ]
        self._scenarios = scenarios_of(
            values, [*dict.fromkeys(variables)], context.groups[0].labels
        )
        for name in values if predictor.has_data else []:
            sample = predictor.subjects()[0]
            if name not in sample.scales:
                require_settled(sample, name, min(mark.s for mark in self._marks))
                self.problems += check_seen(sample, name, (each[name] for each in self._scenarios))

    def _blank_hazards(self, group: int) -> Hazards:
        fit = self._predictor.record.fits[group]
        return self._predictor.hazards(group, fit, NewData(pd.DataFrame()))

    def tasks(self) -> Iterator[Standardisation]:
        """One for each group, landmark and starting state."""
        context = self._predictor.context
        origins = transient_states(context.graph, "from_state", self._options.from_state)
        groups = range(len(context.groups))
        if self._given is not None:
            for group, mark, origin in product(groups, self._marks, origins):
                yield self._task(group, mark, origin, None)
            return
        sample, members = self._predictor.subjects()
        present = {
            (group, mark, origin): present_at(
                sample, members[group].rows, mark.s, origin, self._among
            )
            for group, mark, origin in product(groups, self._marks, origins)
        }
        occupied = {(mark, origin) for (_, mark, origin), rows in present.items() if len(rows)}
        if not occupied:
            raise ValueError(
                f"{self._nobody(self._marks[0], origins[0])} Give another s or from_state, or a "
                "population= to average over."
            )
        for (group, mark, origin), rows in present.items():
            has_any = any((mark, state) in occupied for state in origins)
            if self._options.from_state is not None or (mark, origin) in occupied or not has_any:
                yield self._task(group, mark, origin, rows)

    def _nobody(self, mark: Landmark, origin: int) -> str:
        note = nobody(self._predictor.context.graph, origin, mark.label)
        return note if self._among is None else note.replace(" is ", f" with {self._among} is ", 1)

    def _population(
        self, hazards: Hazards, group: int, request: PredictionRequest, rows: Episodes | None
    ) -> TargetPopulation:
        def free(names: Iterator[str]) -> list[str]:
            return [name for name in dict.fromkeys(names) if name not in self._scenarios[0]]

        columns = free(name for pair in request.factors for name in hazards.covariates(pair))
        scales = free(name for pair in request.factors for name in hazards.running_scales(pair))
        if rows is None:
            assert self._given is not None
            return self._given.population(columns, scales)
        sample, members = self._predictor.subjects()
        entered = None
        exits = [pair for pair in request.factors if pair[0] == request.origin]
        if self._options.entered is None and any(map(hazards.depends_on_entry, exits)):
            whole = members[group].rows
            at_s = whole.at(request.s)
            entered = whole.entered[at_s][np.searchsorted(whole.subject[at_s], rows.subject)]
        return sample_population(sample, rows, request.s, columns, scales=scales, entered=entered)

    def _task(
        self, group: int, mark: Landmark, origin: int, rows: Episodes | None
    ) -> Standardisation:
        predictor = self._predictor
        graph = predictor.context.graph
        follow_up = predictor.context.groups[group]
        blank = self._blank_hazards(group)
        request, grid = occupation_request(
            blank,
            self._options,
            factors=self._factors,
            modelled=predictor.record.pairs,
            clock=predictor.clock,
            group=follow_up,
            mark=mark,
            origin=origin,
        )
        grid = thinned(grid)
        request = request._replace(times=grid.exact)
        labels = [
            follow_up.labels | scenario | {"s": mark.label, "from": graph.states[origin]} | to
            for scenario in self._scenarios
            for to in request.quantity.labels(graph)
        ]
        population = None
        entered = None
        profiles = []
        if rows is None or len(rows):
            population = self._population(blank, group, request, rows)
            _check_size(len(self._scenarios), len(population.frame), request)
            profiles = [NewData(under(scenario, population.frame)) for scenario in self._scenarios]
            if population.entered is not None:
                request = request._replace(entered=float(population.entered.max()))
                entered = population.entered if np.ptp(population.entered) else None
            self.remarks.append(follow_up.about(self._described(population, mark, origin)))
        else:
            self.problems.append(follow_up.about(self._nobody(mark, origin)))
        averagers = []
        of_scenarios = []
        late = np.zeros((len(self._scenarios), grid.times.size), dtype=bool)
        for newdata, is_late in zip(profiles, late, strict=False):
            fit = predictor.record.fits[group]
            averager, hazards = averager_of(predictor, group, fit, request, newdata, entered)
            averagers.append(averager)
            of_scenarios.append(hazards)
            is_late[:] = self._unsupported(hazards, group, request, grid)
        floor, ceiling = request.bounds
        return Standardisation(
            group=group,
            labels=labels,
            grid=grid,
            states=request.states,
            floor=floor,
            ceiling=ceiling,
            population=population,
            averagers=averagers,
            late=late,
            refitted=partial(_refitted, predictor, group, request, profiles, entered),
            sizes=partial(mean_sizes, request, of_scenarios),
        )

    def _described(self, population: TargetPopulation, mark: Landmark, origin: int) -> str:
        condition = "" if self._among is None else f" with {self._among}"
        if population.subject is None:
            rows = counted(population.headcount, "row")
            return f"Averaged over a given population of {rows}{condition}, taken as fixed."
        state = shown(self._predictor.context.graph.states[origin])
        subjects = counted(population.headcount, "subject")
        return f"Averaged over {subjects}{condition} in {state} at s = {shown(mark.label)}."

    def _unsupported(
        self, hazards: Hazards, group: int, request: PredictionRequest, grid: Grid
    ) -> Bools:
        """The times past the end of follow-up for any profile, with notes on the hazards."""
        follow_up = self._predictor.context.groups[group]
        ends, gap_notes = hazards.support(request, follow_up.end)
        self.problems += map(follow_up.about, [*hazards.problems, *gap_notes])
        (late,) = self._predictor.late(grid.exact, ends.min(keepdims=True), extend=self._extend)
        if late.any():
            whose = " for some of the population" if ends.min() < ends.max() else ""
            note = (
                f"Estimates are missing at {span(grid.times[late])}, past the end of follow-up"
                f"{whose} ({shown(ends.min())}). extend=True carries the last hazards on."
            )
            is_asked = self._options.times is not None
            (self.problems if is_asked or late.all() else self.remarks).append(
                follow_up.about(note)
            )
        return late


def standardise(
    predictor: Predictor[Any],
    values: Values,
    options: OccupationOptions,
    who: WhoIsAveraged,
    *,
    extend: bool,
) -> Result:
    check_choice("extend", extend, (True, False))
    planner = _Planner(predictor, values, options, who, extend=extend)
    tasks = list(planner.tasks())
    fits, error_notes = predictor.fit_errors()
    settings = fits.settings
    if who.population is None and settings.analytic:
        settings = replace(settings, variance="jackknife")
    blocks, failures = standardised(tasks, fits)
    problems = planner.problems
    remarks = options.quantity.remarks(predictor.context.graph) + planner.remarks
    for task, curves in zip(tasks, blocks, strict=True):
        about = predictor.context.groups[task.group].about
        for averager in task.averagers:
            problems += map(about, averager.problems)
            remarks += map(about, averager.remarks)
            if not extend:
                asked = options.times is not None
                (problems if asked else remarks).extend(map(about, averager.extrapolations))
        if ((curves.estimate < task.floor - 1e-9) | (curves.estimate > task.ceiling)).any():
            problems.append("Some estimates leave their natural range. They are not clipped.")
    problems += failures + error_notes
    warn(problems)
    quantity = options.quantity.named()
    return Result(
        f"Standardised {quantity.lower()} from {predictor.record.name}",
        [*settings.describe(), *remarks, *problems],
        blocks,
        quantity=quantity,
        settings=settings,
        independent=predictor.context.independent,
    )
