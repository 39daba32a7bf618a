"""What a Markov process predicts for a covariate profile, with the errors of its parameters."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.times import as_numbers
from msengine.data.visits import numbers
from msengine.data.wording import check_number, listed, shown
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import summarise
from msengine.inference.settings import Settings
from msengine.markov.chains import Intervals, pack
from msengine.markov.intensities import Intensities
from msengine.results.curves import Curves, long_table
from msengine.results.result import Result
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats

Times = float | Sequence[float] | Floats
Quantity = Callable[[Floats], Floats]  # of the parameters
Labels = list[dict[str, Any]]

_NODES, _NUDGE = np.polynomial.legendre.leggauss(12), 1e-5


@stored("parameters")
@dataclass(frozen=True, eq=False)
class Parameters:
    """Those of one group."""

    labels: dict[str, Any]
    theta: Floats
    root: Floats  # times its transpose, the covariance
    reach: Floats
    unknown: Bools
    infinite: Bools
    replicates: Floats | None = None


def ends_of(spans: Intervals, model: Intensities, active: Bools | None = None) -> Quantity:
    """The chance of each state at the end of each interval: (intervals, states)."""
    count, states = spans.origin.size, len(model.graph.states)
    every = spans[np.repeat(np.arange(count), states)]
    batches, order = pack(
        replace(every, seen=np.tile(np.eye(states, dtype=bool), (count, 1))), model
    )

    def chances(theta: Floats) -> Floats:
        out, table = np.empty(order.size), model.table(theta)
        out[order] = np.concatenate([batch.chances(table, active) for batch in batches])
        return np.minimum(out, 1.0).reshape(count, states)

    return chances


@dataclass(frozen=True, eq=False)
class Life:
    """One profile under one group's parameters."""

    model: Intensities
    theta: Floats
    features: Floats
    birth: float

    def _points(self, ages: Floats) -> Floats:
        return np.broadcast_to(self.features, (ages.size, self.features.size))

    def rates(self, theta: Floats, ages: Floats) -> Floats:
        return self.model.rates(theta, self._points(ages), ages, ages + self.birth)

    def moves(
        self, origin: int, start: Any, stop: Any, active: Bools | None = None, birth: Any = None
    ) -> Quantity:
        """P(start, stop) from one state: (times, states)."""
        start, stop, birth = np.broadcast_arrays(
            start, stop, self.birth if birth is None else birth
        )
        no = np.zeros(start.size, bool)
        spans = Intervals(
            np.full(no.size, origin), no[:, None], no, start, stop, birth, self._points(stop)
        )
        return ends_of(spans, self.model, active)

    def _last_age(self, origin: int, since: float, active: Bools) -> float:
        """When nobody is left, if rates stay as they are after `since`."""
        graph = self.model.graph
        generator = np.zeros(graph.reaches.shape)
        generator[tuple(np.array(graph.transitions).T)] = (
            self.rates(self.theta, np.array([since + 1]))[0] * active
        )
        generator -= np.diag(generator.sum(axis=1))
        leaving = {a for (a, _), on in zip(graph.transitions, active, strict=True) if on}
        living = [state for state in leaving if graph.reaches[origin, state]]
        decay = -np.linalg.eigvals(generator[np.ix_(living, living)]).real.max()
        if not decay > 1e-12 * np.abs(generator).max():
            raise ValueError("Some lives never end in this model. Give a finite horizon or births.")
        return float(since + (40 + 4 * len(living)) / decay)

    def quadrature(
        self, origin: int, start: float, stop: float, active: Bools | None = None, kinks: Any = ()
    ) -> tuple[Floats, Floats]:
        """Nodes and weights on panels that double in width after each change of rates."""
        cuts = np.concatenate([self.model.breaks, self.model.periods - self.birth, kinks])
        edges = np.append(start, np.unique(cuts[(start < cuts) & (cuts < stop)]))
        if stop == np.inf:
            every = np.ones(len(self.model.graph.transitions), bool)
            stop = self._last_age(origin, edges[-1], every if active is None else active)
        edges = np.append(edges, stop)
        fastest = self.rates(self.theta, (edges[1:] + edges[:-1]) / 2).sum(axis=1)
        halvings = np.log2(np.maximum(fastest * np.diff(edges), 1)).astype(int)
        spans = zip(edges[:-1], np.diff(edges), halvings, strict=True)
        edges = np.unique(
            np.concatenate([edges, *(a + w * 0.5 ** np.arange(1, n + 1) for a, w, n in spans)])
        )
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + _NODES[0])).ravel(), (half * _NODES[1]).ravel()

    def time_in(
        self, origin: int, start: float, stop: float, active: Bools | None = None
    ) -> Quantity:
        ages, weights = self.quadrature(origin, start, stop, active)
        moves = self.moves(origin, start, ages, active)
        return lambda theta: weights @ moves(theta)


def later_times(times: Times, s: float) -> Floats:
    if (found := np.unique(as_numbers("times", times)))[0] < check_number("s", s):
        raise ValueError(f"The time {shown(found[0])} is before {shown(s)}. Give later times.")
    return found


class Process:
    """`newdata` has a row of covariates for each profile, and the date of birth if that matters."""

    def __init__(
        self, model: Intensities, sets: list[Parameters], settings: Settings, birth: str
    ) -> None:
        self._model, self._sets, self._settings, self._birth = model, sets, settings, birth

    def _profiles(
        self, newdata: pd.DataFrame | None, *, born: bool = True
    ) -> list[tuple[dict[str, Any], Floats, float]]:
        frame = pd.DataFrame(index=[0]) if newdata is None else as_frame(newdata)
        labels, births = require_new_data(frame), np.zeros(len(frame))
        if born and self._model.periods.size:
            if self._birth not in frame:
                raise ValueError(f"Rates depend on the period, so newdata needs {self._birth!r}.")
            births = numbers(frame, self._birth)
        if (absent := np.isnan(features := self._model.features(frame)).any(axis=1)).any():
            raise ValueError(
                f"A covariate is missing in rows {listed(frame.index[absent])} of newdata."
            )
        return list(zip([{}] if newdata is None else labels, features, births, strict=True))

    def _origin(self, from_state: Hashable | None) -> int:
        graph = self._model.graph
        state = graph.transitions[0][0] if from_state is None else graph.state(from_state)
        if state in graph.absorbing:
            raise ValueError(f"from_state={from_state!r} has no transition out of it.")
        return state

    def _origins(self, from_state: Hashable | None) -> list[int]:
        return self._model.graph.transient if from_state is None else [self._origin(from_state)]

    def _infer(self, own: Parameters, quantity: Quantity, curves: Curves) -> list[str]:
        """Fill in the curves, and return notes."""
        settings, notes = self._settings, []
        estimate = curves.estimate = quantity(own.theta).reshape(-1, curves.times.size)

        def at(theta: Floats) -> Floats:
            return quantity(theta).reshape(estimate.shape)

        steps = np.diag(_NUDGE / own.reach)
        wanted = own.unknown | settings.analytic
        slopes = np.zeros((*estimate.shape, own.theta.size))
        for j in np.flatnonzero(wanted):
            slopes[..., j] = (at(own.theta + steps[j]) - at(own.theta - steps[j])) / (
                2 * steps[j, j]
            )
        moved = np.abs(slopes / own.reach)[..., own.unknown] > 1e-8 * np.abs(estimate[..., None])
        if moved.any():
            estimate[moved.any(axis=-1)] = np.nan
            notes.append("Estimates that rest on unidentified coefficients are missing.")
        if own.infinite.any():
            notes.append("Coefficients without a finite estimate are held at their limits.")
        if settings.analytic:
            curves.loadings = slopes @ own.root
            add_limits(curves, np.linalg.norm(curves.loadings, axis=-1), settings.confidence_level)
        elif own.replicates is not None and settings.bootstrap:
            values = [estimate * np.nan if np.isnan(x).any() else at(x) for x in own.replicates]
            notes += summarise(
                [curves], [np.array(values)], settings.bootstrap, settings.confidence_level
            )
        return notes

    def _result(
        self,
        title: str,
        newdata: pd.DataFrame | None,
        labels: Labels,
        times: Floats,
        make: Callable[[Life], Quantity],
        ceiling: float = np.inf,
        *,
        born: bool = True,
    ) -> Result:
        blocks, notes, profiles = [], [], self._profiles(newdata, born=born)
        for own in self._sets:
            for profile, features, birth in profiles:
                named = [own.labels | profile | label for label in labels]
                blocks.append(Curves(named, times, times, 0.0, ceiling))
                notes += self._infer(
                    own, make(Life(self._model, own.theta, features, birth)), blocks[-1]
                )
        warn(notes)
        notes = self._settings.describe() + notes
        groups = self._sets[0].labels
        return Result(
            title, notes, blocks, settings=self._settings, quantity=title, independent=groups
        )

    def _tabulated(
        self,
        newdata: pd.DataFrame | None,
        labels: Labels,
        make: Any,
        ceiling: float = np.inf,
        *,
        born: bool = True,
    ) -> pd.DataFrame:
        return timeless(
            self._result("", newdata, labels, np.zeros(1), make, ceiling, born=born)._blocks
        )

    def intensities(self, newdata: pd.DataFrame | None = None, *, times: Times = 0) -> Result:
        """The intensity of each transition. At a break it is that of the band that ends there."""
        graph, at = self._model.graph, np.unique(as_numbers("times", times))
        labels = list(map(graph.labels, graph.transitions))
        return self._result(
            "Intensity", newdata, labels, at, lambda life: lambda theta: life.rates(theta, at).T
        )

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        s: float = 0,
        from_state: Hashable | None = None,
    ) -> Result:
        """P(s, t) from each transient state, or from one."""
        graph, at, origins = self._model.graph, later_times(times, s), self._origins(from_state)
        labels = [
            {"s": s} | graph.labels((a, b)) for a in origins for b in range(len(graph.states))
        ]

        def make(life: Life) -> Quantity:
            moves = [life.moves(origin, float(s), at) for origin in origins]
            return lambda theta: np.hstack([move(theta) for move in moves]).T

        return self._result("Probability", newdata, labels, at, make, 1.0)

    def cumulative_incidence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        s: float = 0,
        from_state: Hashable | None = None,
    ) -> Result:
        """The chance of having entered each state, by default from the first transition's state."""
        graph, at, origin = self._model.graph, later_times(times, s), self._origin(from_state)
        targets = [state for state in range(len(graph.states)) if state != origin]
        leaves = np.array([a for a, _ in graph.transitions])

        def make(life: Life) -> Quantity:
            moves = {b: life.moves(origin, float(s), at, leaves != b) for b in targets}
            return lambda theta: np.array([move(theta)[:, b] for b, move in moves.items()])

        labels = [{"s": s} | graph.labels((origin, b)) for b in targets]
        return self._result("Cumulative incidence", newdata, labels, at, make, 1.0)

    def sojourn_times(self, newdata: pd.DataFrame | None = None, *, s: float = 0) -> pd.DataFrame:
        """The mean length of one stay in each state, if it begins at time s."""
        graph, start = self._model.graph, check_number("s", s)
        leaves = np.array([a for a, _ in graph.transitions])

        def make(life: Life) -> Quantity:
            stays = {a: life.time_in(a, start, np.inf, leaves == a) for a in graph.transient}
            return lambda theta: np.array([stay(theta)[a] for a, stay in stays.items()])

        return self._tabulated(
            newdata, [{"s": s, "state": graph.states[a]} for a in graph.transient], make
        )

    def life_expectancy(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        s: float = 0,
        horizon: float = np.inf,
        from_state: Hashable | None = None,
    ) -> pd.DataFrame:
        """The mean time in each living state from s to the horizon; their sum has `to` missing."""
        graph, origins = self._model.graph, self._origins(from_state)
        if not (horizon if horizon == np.inf else check_number("horizon", horizon)) > check_number(
            "s", s
        ):
            raise ValueError(f"horizon = {shown(horizon)} must be after s = {shown(s)}.")
        names = [*(graph.states[b] for b in graph.transient), None]
        labels = [{"s": s, "from": graph.states[a], "to": b} for a in origins for b in names]

        def make(life: Life) -> Quantity:
            stays = [life.time_in(origin, float(s), horizon) for origin in origins]

            def means(theta: Floats) -> Floats:
                each = np.array([stay(theta)[graph.transient] for stay in stays])
                return np.column_stack([each, each.sum(axis=1)])

            return means

        return self._tabulated(newdata, labels, make)


def timeless(blocks: list[Curves]) -> pd.DataFrame:
    return long_table(blocks, "time").drop(
        columns=["time", "band_lower", "band_upper"], errors="ignore"
    )
