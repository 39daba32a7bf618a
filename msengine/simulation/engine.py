"""Following a batch of lives, one stay at a time. Its draws depend on the lives' numbers alone."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import MOST_STAYS, NO_STATE
from msengine.data.graph import Graph, as_list, as_transitions, graph_of
from msengine.data.histories import Histories, sample_of
from msengine.data.joins.running_scales import state_that_starts
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import check_count, check_number, shown
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.model import predictor_of
from msengine.hazards.rates.design import Moment
from msengine.hazards.rates.model import RateModel
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import exponential_draws, stream_key, uniform_draws
from msengine.markov.population import PopulationPredictions, markov_predictor
from msengine.simulation.constant_rates import plain_rates, simulate_stays
from msengine.simulation.rate_source import RateSource
from msengine.simulation.sources import ConstantRate, refuse_model_without_rates, source_of
from msengine.simulation.starts import Starts, continued_starts, fresh_starts
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.constant_rate_lives import Rates, Stays

Scales = str | Sequence[str] | Mapping[str, Hashable | None] | None
Censoring = float | tuple[float, float] | None
Readings = dict[str, Floats]  # by scale, for each life
DrawnParameters = Mapping[object, Any]  # by the sources' owner

BATCH_SIZE = 2**16
_MOST_LIVES = 2**31 - 1
_CENSORING_STREAM, _EVENT_STREAM, _TIE_STREAM = range(3)


def in_batches(n: int, size: int = BATCH_SIZE) -> list[range]:
    return [range(first, min(first + size, n)) for first in range(0, n, size)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _OpenStays:
    """Lives that have just begun a stay. Arrays have an entry for each."""

    life: Positions
    profile: Positions
    state: Codes
    now: Floats
    entered: Floats
    end: Floats  # of follow-up
    zeros: dict[str, Floats]  # the time at which each scale read 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """All that decides a life, given its number."""

    graph: Graph
    sources: list[RateSource]  # for each transition
    scales: dict[str, Hashable | None]  # each with the state whose entry starts it, or None
    starts: Starts
    zeros: dict[str, Floats]  # as `Starts.zero_of` gives them
    profiles: NewData
    horizon: float
    censoring: Censoring
    seed: int

    def checked_size(self, n: int | None) -> int:
        """From the option `n=`."""
        profiles = len(self.starts.profiles)
        n = profiles if n is None else check_count("n", n, profiles)
        if n > _MOST_LIVES:
            raise ValueError(f"n is at most {_MOST_LIVES:,}.")
        return n

    @cached_property
    def plain_rates(self) -> Rates | None:
        """If one kernel can follow whole lives, which then come with their stays in order."""
        levels = [source.rate for source in self.sources if isinstance(source, ConstantRate)]
        starts_differ = np.ptp(self.starts.state) or np.ptp(self.starts.time)
        if len(levels) < len(self.sources) or self.scales or starts_differ:
            return None
        return plain_rates(self.graph, levels)

    def stays(
        self, lives: range, drawn: DrawnParameters | None = None
    ) -> Iterator[tuple[Stays, Readings]]:
        """Some stays of these lives, with their scales' readings, until all are done."""
        if self.plain_rates is not None:
            yield self._whole_lives(self.plain_rates, lives), {}
            return
        current = self._first_stays(lives)
        for number in range(MOST_STAYS):
            stop_if_abandoned()
            readings = {name: current.now - zero for name, zero in current.zeros.items()}
            stays = self._completed(current, readings, number, drawn or {})
            yield stays, readings
            current = self._next_stays(current, stays)
            if not current.life.size:
                return
        raise _endless()

    def _ends(self, life: Positions, start: Floats | float) -> Floats:
        """Of follow-up."""
        if self.censoring is None:
            return np.full(life.size, self.horizon)
        key = stream_key(self.seed, _CENSORING_STREAM)
        if isinstance(self.censoring, tuple):
            low, high = self.censoring
            ends = uniform_draws(key, life)
            ends *= high - low
            ends += low
        else:
            ends = exponential_draws(key, life) / self.censoring
        ends += start
        return np.minimum(ends, self.horizon, out=ends)

    def _whole_lives(self, rates: Rates, lives: range) -> Stays:
        start = float(self.starts.time[0])
        stays = simulate_stays(
            rates,
            covariates=np.empty((len(lives), 0)),
            end=self._ends(np.arange(lives.start, lives.stop), start),
            key=stream_key(self.seed, _EVENT_STREAM),
            first=lives.start,
            state=int(self.starts.state[0]),
            start=start,
        )
        if stays is None or (self.horizon == np.inf and np.isinf(stays.stop).any()):
            raise _endless()
        return stays

    def _first_stays(self, lives: range) -> _OpenStays:
        life = np.arange(lives.start, lives.stop)
        profile = life % self.starts.time.size
        now = self.starts.time[profile]
        return _OpenStays(
            life=life,
            profile=profile,
            state=self.starts.state[profile],
            now=now,
            entered=self.starts.entered[profile],
            end=self._ends(life, now),
            zeros={name: zero[profile] for name, zero in self.zeros.items()},
        )

    def _next_stays(self, current: _OpenStays, stays: Stays) -> _OpenStays:
        """Of the lives that go on."""
        is_over = np.isin(stays.target, [NO_STATE, *self.graph.absorbing])
        goes_on = np.flatnonzero(~is_over & (stays.stop < current.end))
        state = stays.target[goes_on]
        now = stays.stop[goes_on]
        zeros = {name: zero[goes_on] for name, zero in current.zeros.items()}
        for name, since in self.scales.items():
            if since is not None:
                begins = np.isnan(zeros[name]) & (state == state_that_starts(self.graph, since))
                zeros[name] = np.where(begins, now, zeros[name])
        return _OpenStays(
            life=current.life[goes_on],
            profile=current.profile[goes_on],
            state=state,
            now=now,
            entered=now,
            end=current.end[goes_on],
            zeros=zeros,
        )

    def _completed(
        self, current: _OpenStays, readings: Readings, number: int, drawn: DrawnParameters
    ) -> Stays:
        """Draw how each stay ends. It is stay `number` of its life."""
        now = current.now
        wait = current.end - now
        target = np.full(wait.size, NO_STATE, dtype=np.int32)
        for state in np.unique(current.state).tolist():
            here = np.flatnonzero(current.state == state)
            clocks = {
                CURRENT_TIME: now[here],
                TIME_IN_STATE: now[here] - current.entered[here],
                ENTRY_TIME: current.entered[here],
            }
            moment = Moment(
                profiles=self.profiles,
                profile=current.profile[here],
                state=self.graph.states[state],
                readings={name: values[here] for name, values in readings.items()} | clocks,
            )
            wait[here], target[here] = self._first_exit(
                state, moment, life=current.life[here], limit=wait[here], number=number, drawn=drawn
            )
        if np.isinf(wait).any():
            raise _endless()
        event_time = np.clip(now + wait, np.nextafter(now, np.inf), current.end)
        return Stays(
            life=current.life.astype(np.int32),
            origin=current.state,
            target=target,
            start=now,
            stop=np.where(target == NO_STATE, current.end, event_time),
        )

    def _first_exit(
        self,
        state: int,
        moment: Moment,
        *,
        life: Positions,
        limit: Floats,
        number: int,
        drawn: DrawnParameters,
    ) -> tuple[Floats, Codes]:
        """The shortest wait among the transitions out of a state, and where it leads."""
        shortest = limit
        target = np.full(life.size, NO_STATE, dtype=np.int32)
        ties = np.zeros(life.size)
        for transition, (origin, entered) in enumerate(self.graph.transitions):
            if origin != state:
                continue
            source = self.sources[transition]
            key = stream_key(self.seed, _EVENT_STREAM, number, transition)
            wait = source.waits(moment, key, life, limit, drawn.get(source.owner))
            if np.isnan(wait).any():
                raise ValueError(
                    f"The rate of {source.name} is not a number for some lives. Check their "
                    "covariates and scales, and whether anybody was at risk at those readings."
                )
            wins = wait < shortest
            tied = (wait == shortest) & np.isfinite(wait)
            ties[wins] = 1
            if tied.any():  # Cox baselines can jump together; each of the tied has an equal chance.
                ties[tied] += 1
                key = stream_key(self.seed, _TIE_STREAM, number, transition)
                wins |= tied & (uniform_draws(key, life) * ties < 1)
            shortest = np.minimum(wait, shortest)
            target = np.where(wins, np.int32(entered), target)
        return shortest, target


def _endless() -> ValueError:
    return ValueError(
        f"Some lives never end, or make over {MOST_STAYS:,} transitions. Give a nearer horizon, "
        "lower the rates in the cycle, or add a way out of it."
    )


def simulator_of(
    rates: Any,
    newdata: pd.DataFrame | Histories | None,
    *,
    s: float,
    from_state: Hashable | None,
    entered: float | None,
    scales: Scales,
    horizon: float,
    censoring: Censoring,
    seed: int,
    pooled: bool = True,
) -> Simulator:
    """From the options of `ms.simulate`. In `pooled` lives, a subject counts by its frequency."""
    graph, sources = _graph_and_sources(rates)
    all_scales = {name: since for source in sources for name, since in source.scales.items()}
    if isinstance(newdata, Histories):
        if s != 0 or from_state is not None or entered is not None:
            raise ValueError(
                "Histories bring their own state and time. Leave out s, from_state and entered."
            )
        all_scales |= sample_of(newdata).scales
        starts = continued_starts(graph, sample_of(newdata), repeat=pooled)
    else:
        contexts = [source.context for source in sources]
        starts = fresh_starts(graph, contexts, newdata, s=s, from_state=from_state, entered=entered)
    all_scales |= dict(scales) if isinstance(scales, Mapping) else dict.fromkeys(as_list(scales))
    simulator = Simulator(
        graph=graph,
        sources=sources,
        scales=all_scales,
        starts=starts,
        zeros={
            name: starts.zero_of(name, None if since is None else state_that_starts(graph, since))
            for name, since in all_scales.items()
        },
        profiles=NewData(starts.profiles),
        horizon=_checked_horizon(horizon, sources, starts),
        censoring=_checked_censoring(censoring),
        seed=seed,
    )
    for source in sources:
        source.check(simulator.profiles)
    return simulator


def _graph_and_sources(rates: Any) -> tuple[Graph, list[RateSource]]:
    refuse_model_without_rates(rates)
    if isinstance(rates, RateModel | CoxModel):
        record = predictor_of(rates).record
        graph = record.context.graph
        rates = {tuple(graph.labels(pair).values()): rates for pair in record.pairs}
    elif isinstance(rates, PopulationPredictions):
        graph = markov_predictor(rates).graph
        rates = {tuple(graph.labels(pair).values()): rates for pair in graph.transitions}
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError("rates must be a fitted model, or a dict such as {'well->dead': 0.1}.")
    ends = [as_transitions([key])[0] for key in rates]
    return graph_of(ends), list(map(source_of, ends, rates.values()))


def _checked_horizon(horizon: float, sources: list[RateSource], starts: Starts) -> float:
    if horizon == np.inf and all(source.reaches_infinity for source in sources):
        return np.inf
    end = check_number("horizon", horizon)
    if end <= starts.time.max():
        raise ValueError(
            f"horizon = {shown(horizon)} is the time at which lives end, and must be after "
            f"their start, {shown(starts.time.max())}."
        )
    return end


def _checked_censoring(censoring: Any) -> Censoring:
    if censoring is None:
        return None
    if not np.ndim(censoring):
        return check_number("censoring", censoring, positive=True)
    if len(censoring) == 2:
        low, high = (check_number("censoring", end) for end in censoring)
        if 0 <= low < high:
            return float(low), float(high)
    raise ValueError("censoring= is a rate, or the (low, high) of a uniform time after the start.")
