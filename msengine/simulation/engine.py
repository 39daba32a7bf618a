"""Following a batch of lives, one stay at a time. Its draws depend on the lives' numbers alone."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data import scales
from msengine.data.episodes import MOST_STAYS, NO_STATE
from msengine.data.graph import Graph, as_list, as_transitions, graph_of
from msengine.data.histories import Histories, sample_of
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE, Sample
from msengine.data.wording import check_number, listed, shown
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.model import predictor_of
from msengine.hazards.rates.design import Moment, numeric_scale
from msengine.hazards.rates.model import RateModel
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import exponential_draws, stream_key, uniform_draws
from msengine.simulation.sources import Constant, Source, source_of
from msengine_kernels.compiling import Codes, Floats
from msengine_kernels.constant_rate_lives import Rates, Stays, simulate_lives


@dataclass(frozen=True, eq=False)
class Starts:
    """Arrays have an entry for each profile. Life i has profile i modulo their number."""

    profiles: pd.DataFrame
    state: Codes
    time: Floats
    entered: Floats
    origins: dict[str, Floats]  # the time at which each scale read 0; missing if it is yet to start


def _graph_and_sources(rates: Any) -> tuple[Graph, list[Source]]:
    if isinstance(rates, RateModel | CoxModel):
        record = predictor_of(rates).record
        graph = record.context.graph
        rates = {tuple(graph.labels(pair).values()): rates for pair in record.pairs}
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError("rates must be a fitted model, or a dict such as {'well->dead': 0.1}.")
    ends = [as_transitions([key])[0] for key in rates]
    return graph_of(ends), list(map(source_of, ends, rates.values()))


class Engine:
    def __init__(
        self,
        rates: Any,
        newdata: Any,
        s: float,
        from_state: Any,
        entered: float | None,
        extra_scales: Any,
        horizon: float,
        censoring: Any,
        seed: int,
        *,
        pooled: bool = True,
    ) -> None:
        """If the lives are `pooled`, a subject with a frequency starts that many times."""
        self.graph, self.sources = _graph_and_sources(rates)
        given = (
            extra_scales
            if isinstance(extra_scales, Mapping)
            else dict.fromkeys(as_list(extra_scales))
        )
        self.scales: dict[str, Hashable | None] = {
            name: since for source in self.sources for name, since in source.scales.items()
        }
        self.scales |= (sample_of(newdata).scales if isinstance(newdata, Histories) else {}) | dict(
            given
        )
        self._since = {
            name: self.graph.state(since)
            for name, since in self.scales.items()
            if since is not None
        }
        if isinstance(newdata, Histories) and (
            s != 0 or from_state is not None or entered is not None
        ):
            raise ValueError(
                "Histories bring their own state and time. Leave out s, from_state and entered."
            )
        self.starts = (
            self._onward(sample_of(newdata), repeat=pooled)
            if isinstance(newdata, Histories)
            else self._fresh(newdata, s, from_state, entered)
        )
        self._constant = all(isinstance(source, Constant) for source in self.sources)
        self.horizon = (
            np.inf if horizon == np.inf and self._constant else check_number("horizon", horizon)
        )
        if self.horizon <= self.starts.time.max():
            raise ValueError(
                f"horizon = {shown(horizon)} is the time at which lives end, and must be after "
                f"their start, {shown(self.starts.time.max())}."
            )
        self._censoring = _checked_censoring(censoring)
        self._seed = seed
        self._profiles = NewData(self.starts.profiles)
        for source in self.sources:
            source.check(self.starts.profiles)

    def _origins(
        self, profiles: pd.DataFrame, state: Codes, time: Floats, entered: Floats
    ) -> dict[str, Floats]:
        origins = {}
        for name in self.scales:
            origins[name] = time - numeric_scale(profiles, name, optional=name in self._since)
            if name in self._since:
                origins[name] = np.where(
                    np.isnan(origins[name]) & (state == self._since[name]), entered, origins[name]
                )
            elif not np.isfinite(origins[name]).all():
                raise ValueError(
                    f"The scale {name!r} is missing in rows "
                    f"{listed(profiles.index[~np.isfinite(origins[name])])}."
                )
        return origins

    def _fresh(self, newdata: Any, s: float, from_state: Any, entered: float | None) -> Starts:
        profiles, graph = pd.DataFrame(index=[0]) if newdata is None else newdata, self.graph
        if not isinstance(profiles, pd.DataFrame) or not len(profiles):
            raise TypeError(
                "newdata must be a DataFrame with a row for each profile, Histories, or None."
            )
        state = graph.transitions[0][0] if from_state is None else graph.state(from_state)
        if from_state is None and (
            sealed := [
                k for k in graph.transient if all(b != k or a == k for a, b in graph.transitions)
            ]
        ):
            state = sealed[0]
        if state in graph.absorbing:
            raise ValueError(f"from_state={from_state!r} has no transition out of it.")
        if entered is None:
            entered = self._default_entry(state, check_number("s", s))
        if check_number("entered", entered) > check_number("s", s):
            raise ValueError(f"entered = {shown(entered)} is after s = {shown(s)}.")
        arrays = (
            np.full(len(profiles), state, dtype=np.int32),
            np.full(len(profiles), float(s)),
            np.full(len(profiles), float(entered)),
        )
        return Starts(profiles, *arrays, self._origins(profiles, *arrays))

    def _default_entry(self, state: int, s: float) -> float:
        """As in `predict`: at s, or at the start of follow-up if the state cannot be entered."""
        label = self.graph.states[state]
        studies = [source.context for source in self.sources if source.context is not None]
        for graph in (self.graph, *(study.graph for study in studies)):
            if any(a != b and str(graph.states[b]) == str(label) for a, b in graph.transitions):
                return s
        # Where the rates come from several studies, the ones that leave the state decide.
        own = [
            source.context
            for (origin, _), source in zip(self.graph.transitions, self.sources, strict=True)
            if origin == state and source.context is not None
        ]
        return min(s, min((study.groups[0].begin for study in own or studies), default=0.0))

    def _onward(self, sample: Sample, *, repeat: bool) -> Starts:
        """From where each subject was last seen. Those who were absorbed have no future."""
        rows = sample.episodes
        going = (
            rows.last & (rows.weight > 0) & ~np.isin(rows.state_after, list(sample.graph.absorbing))
        )
        code = {
            own: self.graph.state(sample.states[own]) for own in np.unique(rows.state_after[going])
        }
        going &= ~np.isin(
            rows.state_after, [own for own, new in code.items() if new in self.graph.absorbing]
        )
        if not going.any():
            raise ValueError(
                "Everyone in these histories is absorbed, so there is nothing to simulate."
            )
        if repeat and sample.has_frequencies:
            if (count := int(rows.weight[going].sum())) > scales.MOST_ROWS // 2:
                raise ValueError(
                    f"The frequencies add up to {count:,} starting lives, and the limit is "
                    f"{scales.MOST_ROWS // 2:,}. Divide them by a common factor."
                )
            going = np.repeat(np.flatnonzero(going), rows.weight[going].astype(np.int64))
        last = rows[going]
        readings = {
            name: scales.reading(sample, last, name) + (last.stop - last.start)
            for name in sample.scales
        }
        profiles = (
            sample.covariates.take(last.row).assign(**readings).set_axis(sample.ids[last.subject])
        )
        state = np.array([code.get(own, 0) for own in range(len(sample.states))], dtype=np.int32)[
            last.state_after
        ]
        arrays = state, last.stop, np.where(last.target == NO_STATE, rows.entered[going], last.stop)
        return Starts(profiles, *arrays, self._origins(profiles, *arrays))

    def _key(self, *purpose: int) -> np.uint64:
        return stream_key(self._seed, *purpose)

    def _ends(self, life: Any, start: Any) -> Floats:
        if self._censoring is None:
            return np.full(life.size, self.horizon)
        if isinstance(self._censoring, float):
            ends = exponential_draws(self._key(0), life) / self._censoring
        else:
            ends = uniform_draws(self._key(0), life)
            ends *= self._censoring[1] - self._censoring[0]
            ends += self._censoring[0]
        ends += start
        return np.minimum(ends, self.horizon, out=ends)

    def stays(
        self, lives: range, thetas: Mapping[object, Any] | None = None
    ) -> Iterator[tuple[Stays, dict[str, Floats]]]:
        """Some stays of these lives, with their scales' readings, until all are done."""
        starts, life = self.starts, np.arange(lives.start, lives.stop)
        if self.all_at_once:
            yield self._constant_stays(lives, self._ends(life, starts.time[0])), {}
            return
        profile = life % starts.time.size
        state, now, entered = starts.state[profile], starts.time[profile], starts.entered[profile]
        origins = {name: at[profile] for name, at in starts.origins.items()}
        end = self._ends(life, now)
        for number in range(MOST_STAYS):
            stop_if_abandoned()
            readings = {name: now - at for name, at in origins.items()}
            wait, target = end - now, np.full(life.size, NO_STATE, dtype=np.int32)
            for own in np.unique(state).tolist():
                at = np.flatnonzero(state == own)
                clocks = {
                    CURRENT_TIME: now[at],
                    TIME_IN_STATE: now[at] - entered[at],
                    ENTRY_TIME: entered[at],
                }
                moment = Moment(
                    self._profiles,
                    profile[at],
                    self.graph.states[own],
                    {n: r[at] for n, r in readings.items()} | clocks,
                )
                wait[at], target[at] = self._first_exit(
                    own, moment, life[at], wait[at], number, thetas or {}
                )
            if np.isinf(wait).any():
                raise self._endless()
            stop = np.where(
                target == NO_STATE, end, np.clip(now + wait, np.nextafter(now, np.inf), end)
            )
            yield Stays(life.astype(np.int32), state, target, now, stop), readings
            on = np.flatnonzero(
                (target != NO_STATE) & ~np.isin(target, list(self.graph.absorbing)) & (stop < end)
            )
            if not on.size:
                return
            life, profile, state, now, end = life[on], profile[on], target[on], stop[on], end[on]
            entered, origins = now, {name: at[on] for name, at in origins.items()}
            for name, since in self._since.items():
                origins[name] = np.where(
                    np.isnan(origins[name]) & (state == since), now, origins[name]
                )
        raise self._endless()

    def _first_exit(
        self,
        state: int,
        now: Moment,
        life: Any,
        limit: Floats,
        number: int,
        thetas: Mapping[object, Any],
    ) -> tuple[Floats, Codes]:
        best = limit
        target = np.full(life.size, NO_STATE, dtype=np.int32)
        ties = np.zeros(life.size)
        for k, ((origin, to), source) in enumerate(
            zip(self.graph.transitions, self.sources, strict=True)
        ):
            if origin != state:
                continue
            wait = source.waits(now, self._key(1, number, k), life, limit, thetas.get(source.owner))
            if np.isnan(wait).any():
                raise ValueError(
                    f"The rate of {source.name} is not a number for some lives. Check their "
                    "covariates and scales, and whether anybody was at risk at those readings."
                )
            wins, tied = wait < best, (wait == best) & np.isfinite(wait)
            ties = np.where(wins, 1, ties + tied)
            if tied.any():  # Cox baselines can jump together; each of the tied has an equal chance.
                wins |= tied & (uniform_draws(self._key(2, number, k), life) * ties < 1)
            best, target = np.minimum(wait, best), np.where(wins, np.int32(to), target)
        return best, target

    @cached_property
    def all_at_once(self) -> bool:
        """One kernel can follow whole lives, and gives their stays in order."""
        return (
            self._constant
            and not self.scales
            and not np.ptp(self.starts.state)
            and not np.ptp(self.starts.time)
        )

    @cached_property
    def _constant_rates(self) -> Rates:
        order = np.argsort([origin for origin, _ in self.graph.transitions], kind="stable")
        origins, targets = np.array(self.graph.transitions, dtype=np.int32)[order].T
        first_exit = np.searchsorted(origins, np.arange(len(self.graph.states) + 1)).astype(
            np.int32
        )
        levels = np.array([getattr(source, "rate", 0.0) for source in self.sources])[order]
        return Rates(
            first_exit, targets.copy(), levels, np.zeros(levels.size), np.empty((levels.size, 0))
        )

    def _constant_stays(self, lives: range, end: Floats) -> Stays:
        stays = simulate_stays(
            self._constant_rates,
            np.empty((end.size, 0)),
            end,
            self._key(1),
            lives.start,
            int(self.starts.state[0]),
            float(self.starts.time[0]),
        )
        if stays is None or (self.horizon == np.inf and np.isinf(stays.stop).any()):
            raise self._endless()
        return stays

    def _endless(self) -> ValueError:
        return ValueError(
            f"Some lives never end, or make over {MOST_STAYS:,} transitions. Give a nearer "
            "horizon, "
            "lower the rates in the cycle, or add a way out of it."
        )


def simulate_stays(
    rates: Rates,
    covariates: Floats,
    end: Floats,
    key: np.uint64,
    first: int = 0,
    state: int = 0,
    start: float = 0.0,
) -> Stays | None:
    """Of lives first, first + 1, ...; None if one of them has too many."""
    parts, done, room = [], 0, max(2 * end.size, MOST_STAYS)
    while done < end.size:
        stop_if_abandoned()
        out = Stays(*np.empty((3, room), np.int32), *np.empty((2, room)))
        done, written = simulate_lives(key, first, done, rates, covariates, state, start, end, out)
        if not written or (
            done < end.size and np.bincount(out.life[:written] - out.life[0]).max() > MOST_STAYS
        ):
            return None
        parts.append([column[:written] for column in out])
    return Stays(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))


def _checked_censoring(censoring: Any) -> float | tuple[float, float] | None:
    if censoring is None or not np.ndim(censoring):
        return None if censoring is None else check_number("censoring", censoring, positive=True)
    if len(censoring) != 2 or not 0 <= check_number("censoring", censoring[0]) < check_number(
        "censoring", censoring[1]
    ):
        raise ValueError(
            "censoring= is a rate, or the (low, high) of a uniform time after the start."
        )
    return float(censoring[0]), float(censoring[1])
