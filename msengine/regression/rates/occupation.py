"""State probabilities from smooth rates, by sums over two lattices and extrapolation."""

from collections.abc import Callable, Iterable

import numpy as np

from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.scales import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.inference.batches import stop_if_abandoned
from msengine.regression.rates.design import Moment, scale_readings
from msengine.regression.rates.likelihood import RateFit
from msengine.regression.synthesis import Hazards, Question
from msengine_kernels.compiling import Floats
from msengine_kernels.renewal import DURATION, ENTRY, TIME, Lattice, occupy

_STEPS = 480  # and twice as many
_STEPS_FOR_ERRORS = 60


class RateHazards(Hazards):
    def __init__(
        self, fits: list[RateFit], thetas: list[Floats], newdata: NewData, variance: str | None
    ) -> None:
        super().__init__(fits[0].graph, len(newdata.frame))
        self._fits, self._thetas, self._newdata, self._variance = fits, thetas, newdata, variance

    def times(self, pair: Pair) -> Floats:
        return np.empty(0)

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return False

    def _moment(
        self, fit: RateFit, state: int, profile: int, question: Question, opening: bool
    ) -> tuple[Moment, dict[str, int]]:
        """The readings at s, which is point 0, and the factor that each scale is in.

        The opening stay began at `entered`; any other begins at its point of the lattice.
        """
        graph = self.graph
        readings = scale_readings(fit.since, self._newdata.frame.iloc[[profile]], fit.scales)
        kinds = {}
        readings |= {
            CURRENT_TIME: np.array([question.s]),
            TIME_IN_STATE: np.array([(question.s - question.entered) * opening]),
        }
        readings[ENTRY_TIME] = np.array([question.entered if opening else question.s])
        for name in fit.scales:
            since = fit.since.get(name)
            kinds[name] = {TIME_IN_STATE: DURATION, ENTRY_TIME: ENTRY}.get(name, TIME)
            if since is None or np.isfinite(readings[name][0]):
                continue
            start = graph.state(since)
            again = any(b == start and graph.reaches[start, a] for a, b in graph.transitions)
            if start == question.origin:
                readings[name] = np.array([question.s - question.entered])
            elif start == state and not again:
                readings[name], kinds[name] = np.zeros(1), DURATION
            elif (
                not opening
                and graph.reaches[question.origin, start]
                and graph.reaches[start, state]
            ):
                raise ValueError(
                    f"{fit.name} depends on {name!r}, the time since an earlier stay in "
                    f"{shown(since)}. Use ms.simulate_counts."
                )
        return Moment(self._newdata, np.array([profile]), graph.states[state], readings), kinds

    def _solver(
        self, question: Question, profile: int, steps: int
    ) -> Callable[[list[Floats]], Floats]:
        """From each fit's parameters to the values (states, times)."""
        step, states, exits = (question.times[-1] - question.s) / steps or 1.0, question.states, []
        for (a, b), scale in sorted(question.factors.items()):
            k = next(k for k, fit in enumerate(self._fits) if (a, b) in fit.pairs)
            # The opening stay is a state of its own, after the others.
            for origin in ([a, states] if a == question.origin else [a]) * bool(
                self._fits[k].has_events
            ):
                moment, kinds = self._moment(self._fits[k], a, profile, question, origin == states)
                exits.append(
                    (
                        origin,
                        b,
                        k,
                        scale,
                        self._fits[k].lattice_factors(moment, kinds, step, steps + 1),
                    )
                )
        exits.sort(key=lambda each: each[0])
        place = np.minimum((question.times - question.s) / step, steps)
        cell = np.minimum(place.astype(int), steps - 1)

        def solve(thetas: list[Floats]) -> Floats:
            stop_if_abandoned()
            parts = [
                factors(thetas[k]) * np.array([scale, 1, 1])[:, None]
                for *_, k, scale, factors in exits
            ]
            ends = np.array(
                [each[:2] for each, part in zip(exits, parts, strict=True) for _ in part],
                dtype=np.int32,
            ).reshape(-1, 2)
            first = np.searchsorted(ends[:, 0], np.arange(states + 2)).astype(np.int32)
            inflow, p = np.zeros((2, states + 1, steps + 1))
            occupy(
                Lattice(
                    np.concatenate([np.empty((0, 3, steps + 1)), *parts]),
                    first,
                    ends[:, 1].copy(),
                    states,
                    0,
                    True,
                ),
                inflow,
                p,
            )
            p[question.origin] += p[states]
            low, rise, share = p[:states, cell], np.diff(p[:states])[:, cell], place - cell
            if not question.areas:
                return low + rise * share
            before = np.cumsum(p[:states], axis=1)[:, cell] - (p[:states, :1] + low) / 2
            return step * (before + share * (low + rise * share / 2))

        return solve

    def _extrapolated(
        self, question: Question, profile: int, steps: int
    ) -> Callable[[list[Floats]], Floats]:
        coarse, fine = (self._solver(question, profile, count) for count in (steps, 2 * steps))
        return lambda thetas: 2 * fine(thetas) - coarse(thetas)

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        out = np.full((2, self.profiles, question.states, question.times.size), np.nan)
        used = [
            k
            for k, fit in enumerate(self._fits)
            if set(fit.pairs) & set(question.factors) and fit.has_events
        ]
        known = np.ones(self.profiles, dtype=bool)
        for k in used:
            known &= self._fits[k].can_predict(self._newdata)
        if not known.all():
            self.problems.append(
                f"Rows {listed(self._newdata.frame.index[~known])} lack a covariate, a scale or a "
                "coefficient, so their estimates are missing."
            )
        solved = all(np.isfinite(self._thetas[k]).all() for k in used)
        for profile in np.flatnonzero(known & solved).tolist():
            out[0, profile] = np.maximum(
                self._extrapolated(question, profile, _STEPS)(self._thetas), 0
            )
            if not infer:
                continue
            rough, out[1, profile] = self._extrapolated(question, profile, _STEPS_FOR_ERRORS), 0.0
            base = rough(self._thetas)
            for k in used:  # One difference along each principal direction of the covariance.
                for direction in self._fits[k].spread(self._variance).T:
                    nudged = [
                        theta + 1e-6 * direction if j == k else theta
                        for j, theta in enumerate(self._thetas)
                    ]
                    out[1, profile] += ((rough(nudged) - base) / 1e-6) ** 2
        return out[0].reshape(-1, question.times.size), out[1].reshape(-1, question.times.size)
