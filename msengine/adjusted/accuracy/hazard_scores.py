"""The score by which each kind of model ranks the rows at risk of a transition."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.adjusted.accuracy.fitted_groups import row_chunks
from msengine.adjusted.accuracy.given import GivenValues, require_scales
from msengine.adjusted.accuracy.model_risks import panel_columns, panel_features
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.sample import CLOCKS, CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE, Sample
from msengine.hazards.additive.model import AdditiveModel
from msengine.hazards.clocks import cut_for_clocks
from msengine.hazards.cox.fitted import Hazard
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.model import HazardModel, predictor_of
from msengine.hazards.rates.design import Moment, readings_of
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.model import RateModel, rate_predictor
from msengine.inference.batches import Runner
from msengine.markov.chains import runs
from msengine.markov.model import PanelModel
from msengine.results.fitted import FittedModel, record_in
from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_PIECES = 4 * 10**6
_FEWEST_BANDS = 16


class RowsToRank(NamedTuple):
    """Of one of the model's groups, on the clock of the comparison."""

    sample: Sample
    group: int
    pair: Pair  # among the model's states
    rows: Episodes
    entered: Floats
    reset: bool
    event_times: Floats

    def frame(self, columns: list[str], places: Positions | slice) -> pd.DataFrame:
        return self.sample.covariates[columns].take(self.rows.row[places])


Scored = tuple[Episodes, Floats]  # rows, perhaps cut into pieces, and the score of each
ScoreAt = Callable[[Positions, Floats], Floats]  # of rows in ascending order, each at its own time


class HazardScores(ABC):
    """A higher score means a higher hazard. Pairs are those of its own `graph`."""

    def __init__(
        self, graph: Graph, pairs: list[Pair], groups: list[dict[str, Any]], runner: Runner
    ) -> None:
        self.graph = graph
        self.pairs = pairs
        self.groups = groups
        self.runner = runner
        self.remarks: list[str] = []

    @abstractmethod
    def columns(self, pair: Pair) -> list[str]:
        """The covariates that the score needs."""

    def strata(self, pair: Pair) -> list[str]:
        return []

    def resets(self, pair: Pair) -> bool:
        """Whether its baseline runs on the time in the state."""
        return False

    @abstractmethod
    def scored(self, given: RowsToRank) -> Scored: ...

    def in_chunks(self, count: int, score: Callable[[slice], Floats]) -> Floats:
        return np.concatenate(list(self.runner.map(score, row_chunks(count), "Scores")))

    def in_bands(self, given: RowsToRank, score: ScoreAt) -> Scored:
        """For scores whose order changes with time.

        Each event time is a band of its own, unless that makes too many pieces.
        """
        rows = given.rows
        times = given.event_times
        count = min(max(_MOST_PIECES // len(rows), _FEWEST_BANDS), times.size)
        if count < times.size:
            self.remarks.append(
                f"The order of the hazards of {self.graph.name(given.pair)} can change with time. "
                f"It is read once in each of {count:,} bands of event times."
            )
        edges = np.arange(count + 1) * times.size // count
        ends = times[edges[1:] - 1]
        first = np.searchsorted(ends, rows.start, side="right")
        sizes = np.maximum(np.searchsorted(times[edges[:-1]], rows.stop, side="right") - first, 0)
        places = np.repeat(np.arange(len(rows)), sizes)
        band = runs(first, sizes)
        whole = rows[places]
        pieces = replace(
            whole,
            start=np.maximum(whole.start, np.append(-np.inf, ends)[band]),
            stop=np.minimum(whole.stop, ends[band]),
            target=np.where(whole.stop <= ends[band], whole.target, NO_STATE),
        )
        return pieces, self._at(score, places, times[(edges[:-1] + edges[1:]) // 2][band])

    def in_one_order(self, given: RowsToRank, score: ScoreAt) -> Scored:
        """For scores that keep their order. Any time will do at which the rate is above 0."""
        places = np.arange(len(given.rows))
        scores = np.empty(0)
        for time in np.quantile(given.event_times, [0.5, 0.25, 0.75, 0.0, 1.0]):
            scores = self._at(score, places, np.full(places.size, time))
            if np.isfinite(scores).any():
                break
        return given.rows, scores

    def _at(self, score: ScoreAt, places: Positions, times: Floats) -> Floats:
        return self.in_chunks(places.size, lambda some: score(places[some], times[some]))


class GivenScores(HazardScores):
    def __init__(self, given: Any, sample: Sample, runner: Runner) -> None:
        super().__init__(sample.graph, list(sample.graph.transitions), [{}], runner)
        self._values = GivenValues(given, sample)
        if self._values.width != 1:
            raise ValueError("Give one score for each subject. To compare several, use a dict.")

    def columns(self, pair: Pair) -> list[str]:
        return self._values.columns

    def scored(self, given: RowsToRank) -> Scored:
        (values,) = self._values.at(given.sample, given.rows)
        if any(name in given.sample.scales for name in self._values.columns):
            values = values - given.rows.start  # A scale advances alike for all who are at risk.
        return given.rows, values


class _OfHazardModel(HazardScores):
    def __init__(self, model: HazardModel, runner: Runner) -> None:
        self._predictor = predictor_of(model)
        context = self._predictor.context
        self._fits = self._predictor.record.fits
        groups = [group.labels for group in context.groups]
        super().__init__(context.graph, self._predictor.record.pairs, groups, runner)

    def columns(self, pair: Pair) -> list[str]:
        blank = self._predictor.hazards(0, self._fits[0], NewData(pd.DataFrame()))
        return list(dict.fromkeys(blank.covariates(pair)))


class CoxScores(_OfHazardModel):
    """The linear predictor, without any frailty."""

    def __init__(self, model: CoxModel, runner: Runner) -> None:
        super().__init__(model, runner)
        # By group and transition: rows of the covariates, with scores that are not used yet.
        self._spare: dict[tuple[int, Pair], tuple[Positions, Floats]] = {}

    def strata(self, pair: Pair) -> list[str]:
        return list(self._fits[0].hazards[pair].strata)

    def resets(self, pair: Pair) -> bool:
        return bool(self._fits[0].hazards[pair].reset)

    def scored(self, given: RowsToRank) -> Scored:
        fit = self._fits[given.group]
        hazard = fit.hazards[given.pair]
        if hazard.moves:
            pieces, cut = cut_for_clocks(
                given.sample,
                hazard.columns.coding.formula,
                given.rows,
                given.entered,
                reset=given.reset,
                times=given.event_times,
                steps=fit.steps,
            )
            return pieces, self._predictors([hazard], cut.covariates)[:, 0]
        rows, scores = self._spare.pop((given.group, given.pair), (None, None))
        if rows is not None and scores is not None and np.array_equal(rows, given.rows.row):
            return given.rows, scores
        # Coding the formula is most of the work, and the exits of a state often share it.
        alike = {
            pair: other
            for pair, other in fit.hazards.items()
            if pair[0] == given.pair[0] and other.columns.coding.key == hazard.columns.coding.key
        }
        frame = given.frame(self.columns(given.pair), slice(None))
        frame = frame.assign(**dict.fromkeys(hazard.clocks, given.entered))
        for pair, own in zip(alike, self._predictors([*alike.values()], frame).T, strict=True):
            self._spare[given.group, pair] = given.rows.row, own.copy()
        return given.rows, self._spare.pop((given.group, given.pair))[1]

    def _predictors(self, hazards: list[Hazard], frame: pd.DataFrame) -> Floats:
        """(rows, hazards), which have one formula."""

        def of_rows(rows: slice) -> Floats:
            coded = hazards[0].columns.coding.apply(frame.iloc[rows])
            return np.column_stack(
                [each.columns.expand(coded) @ each.beta[each.coefficients] for each in hazards]
            )

        return self.in_chunks(len(frame), of_rows)


class AdditiveScores(_OfHazardModel):
    """The cumulative hazard, averaged over the model's event times. One jump is mostly noise."""

    def scored(self, given: RowsToRank) -> Scored:
        fit = next(fit for fit in self._fits[given.group] if fit.pair == given.pair)
        mean = np.linspace(1, 0, fit.times.size, endpoint=False) @ fit.jumps()
        columns = self.columns(given.pair)
        return given.rows, self.in_chunks(
            len(given.rows),
            lambda some: fit.coding.apply(given.frame(columns, some))[:, fit.kept] @ mean,
        )


class RateScores(_OfHazardModel):
    """The log rate, with each subject's own readings of the time scales."""

    def __init__(self, model: RateModel, runner: Runner) -> None:
        super().__init__(model, runner)
        self._rates = rate_predictor(model).fits

    def _fit(self, group: int, pair: Pair) -> tuple[RateFit, Floats]:
        fits = zip(self._rates[group], self._fits[group], strict=True)
        return next((fit, theta) for fit, theta in fits if pair in fit.pairs)

    def resets(self, pair: Pair) -> bool:
        scales = self._fit(0, pair)[0].scales
        return TIME_IN_STATE in scales and CURRENT_TIME not in scales

    def scored(self, given: RowsToRank) -> Scored:
        fit, theta = self._fit(given.group, given.pair)
        if not fit.has_events:
            return given.rows, np.zeros(len(given.rows))
        require_scales(given.sample, [name for name in fit.scales if name not in CLOCKS])
        at_start = {name: readings_of(given.sample, given.rows, name) for name in fit.scales}
        score = partial(self._log_rates, given, self.columns(given.pair), fit, theta, at_start)
        own_clock = TIME_IN_STATE if given.reset else CURRENT_TIME
        on_own_clock = set(fit.scales) <= {own_clock, ENTRY_TIME}
        if on_own_clock and fit.is_proportional and own_clock not in fit.design.scales:
            return self.in_one_order(given, score)
        return self.in_bands(given, score)

    def _log_rates(
        self,
        given: RowsToRank,
        columns: list[str],
        fit: RateFit,
        theta: Floats,
        at_start: dict[str, Floats],
        places: Positions,
        time: Floats,
    ) -> Floats:
        profiles = NewData(given.frame(columns, slice(places[0], places[-1] + 1)))
        start = given.rows.start[places]
        state = self.graph.states[given.pair[0]]
        slack = given.sample.clock.slack(np.array(given.sample.clock.largest))

        def after(elapsed: Floats, rows: Bools) -> Floats:
            # An event at the very end of a band belongs to that band, whatever the rounding.
            readings = {
                name: (values[places] + (elapsed - slack) * (name != ENTRY_TIME))[rows]
                for name, values in at_start.items()
            }
            now = Moment(profiles, places[rows] - places[0], state, readings)
            return np.array(fit.log_rates(theta, now))

        # A row that is not at risk at this time may have no rate then. It is read at its nearest.
        within = np.clip(time - start, 2 * slack, given.rows.stop[places] - start)
        own_clock = TIME_IN_STATE if given.reset else CURRENT_TIME
        unstarted = np.zeros(start.size, dtype=bool)
        for name in set(at_start) - {own_clock, ENTRY_TIME}:
            unstarted |= (at_start[name][places] + (time - start) <= slack) & (time <= start)
        scores = after(np.where(unstarted, within, time - start), np.ones(start.size, dtype=bool))
        if (unknown := np.isnan(scores)).any() and not unknown.all():
            scores[unknown] = after(within, unknown)
        return scores


class PanelScores(HazardScores):
    """The log intensity."""

    def __init__(self, model: PanelModel, runner: Runner) -> None:
        self._record = record_in(model)
        graph = self._record.intensities.graph
        groups = [group.labels for group in self._record.groups]
        super().__init__(graph, list(graph.transitions), groups, runner)

    def columns(self, pair: Pair) -> list[str]:
        return panel_columns(self._record)

    def scored(self, given: RowsToRank) -> Scored:
        intensities = self._record.intensities
        theta = self._record.groups[given.group].theta

        def score(places: Positions, time: Floats) -> Floats:
            frame = given.frame(self.columns(given.pair), places)
            features, births = panel_features(self._record, frame)
            age = time + given.entered[places] * given.reset
            rates = intensities.rates(theta, features, age, age + births)
            with np.errstate(divide="ignore"):
                return np.log(rates[:, self.pairs.index(given.pair)])

        if intensities.periods.size or given.pair in intensities.tabled or given.reset:
            return self.in_bands(given, score)
        return self.in_one_order(given, score)


def scores_of(model: Any, sample: Sample, runner: Runner) -> HazardScores:
    if isinstance(model, CoxModel):
        return CoxScores(model, runner)
    if isinstance(model, AdditiveModel):
        return AdditiveScores(model, runner)
    if isinstance(model, RateModel):
        return RateScores(model, runner)
    if isinstance(model, PanelModel):
        return PanelScores(model, runner)
    if isinstance(model, FittedModel):
        raise TypeError(
            f"A {type(model).__name__} has no hazard of a transition to rank the subjects by. "
            "ms.accuracy gives the AUC of its predictions."
        )
    return GivenScores(model, sample, runner)
