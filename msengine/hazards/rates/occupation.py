"""State probabilities from smooth rates: each profile's process, its solution and its errors."""

from collections.abc import Callable, Iterable

import numpy as np

from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import Coverage, Followed
from msengine.hazards.profiles import Hazards, Question
from msengine.hazards.rates.backward import solve_backward
from msengine.hazards.rates.design import scale_readings
from msengine.hazards.rates.forward import solve_forward
from msengine.hazards.rates.likelihood import RateFit
from msengine.hazards.rates.process import Exit, Linearised, Process, Reading, Runs
from msengine_kernels.compiling import Bools, Floats

_NOTABLE_ERROR = 1e-6
_EARLY_SHARE = 0.1  # of a prediction's span, which may lie before the follow-up without a warning


class RateHazards(Hazards):
    def __init__(
        self,
        fits: list[RateFit],
        thetas: list[Floats],
        newdata: NewData,
        covariance: Callable[[], Floats],
    ) -> None:
        """`covariance` gives that of the parameters of all the fits together."""
        super().__init__(fits[0].graph, len(newdata.frame))
        self._fits = fits
        self._thetas = thetas
        self._newdata = newdata
        self._covariance = covariance
        self._fit_of = {pair: k for k, fit in enumerate(fits) for pair in fit.pairs}
        ends = np.cumsum([theta.size for theta in thetas]).tolist()
        self._parameters = list(map(slice, [0, *ends], ends))

    def times(self, pair: Pair) -> Floats:
        return np.empty(0)

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return False

    def depends_on_entry(self, pair: Pair) -> bool:
        return bool({TIME_IN_STATE, ENTRY_TIME} & set(self._fits[self._fit_of[pair]].scales))

    def followed(self, pair: Pair) -> Followed:
        """Bands of the time in a state say nothing past the longest stay."""
        stays = self._fits[self._fit_of[pair]].followed_range(TIME_IN_STATE)
        coverage = Coverage(
            begin=np.array([-np.inf]),
            end=np.array([np.inf]),
            longest=np.array([np.inf if stays is None else stays[1]]),
            gap_stratum=np.empty(0, dtype=np.int64),
            gaps=np.empty((0, 2)),
        )
        stratum = np.zeros(self.profiles, dtype=np.int64)
        return Followed(self.graph.name(pair), coverage, [{}], stratum)

    def support(self, question: Question) -> tuple[Floats, list[str]]:
        """When each profile passes the follow-up on a scale with bands; notes on early starts."""
        ends = np.full(self.profiles, np.inf)
        notes = []
        margin = _EARLY_SHARE * (question.times[-1] - question.s)
        for pair in question.factors:
            fit = self._fits[self._fit_of[pair]]
            for name in fit.scales if fit.has_events else []:
                if (followed := fit.followed_range(name)) is None:
                    continue
                readings = [
                    self._readings(fit, pair[0], profile, question, opening=True)[name]
                    for profile in range(self.profiles)
                ]
                at = np.array(
                    [r.at_start if r.runs is Runs.WITH_TIME else np.nan for r in readings]
                )
                ends = np.fmin(ends, question.s + (followed[1] - at))
                if pair[0] == question.origin and (at + margin < followed[0]).any():
                    notes.append(
                        f"Nobody is at risk of {fit.name} before {name!r} reads "
                        f"{shown(followed[0])}, so the rate of its first band is used there."
                    )
        return ends, notes

    def _readings(
        self, fit: RateFit, state: int, profile: int, question: Question, *, opening: bool
    ) -> dict[str, Reading]:
        """Of the opening stay, which began at `entered`, or of any later stay in the state."""
        graph = self.graph
        so_far = question.s - question.entered
        readings = {
            CURRENT_TIME: Reading(question.s, Runs.WITH_TIME),
            TIME_IN_STATE: Reading(so_far if opening else 0.0, Runs.WITH_STAY),
            ENTRY_TIME: Reading(question.entered if opening else question.s, Runs.WITH_ENTRY),
        }
        given = self._newdata.once(
            (fit, "scales"), lambda frame: scale_readings(fit.since, frame, fit.scales)
        )
        for name, values in given.items():
            readings[name] = Reading(values[profile], Runs.WITH_TIME)
            if (since := fit.since[name]) is None or np.isfinite(values[profile]):
                continue
            start = graph.state(since)
            again = any(b == start and graph.reaches[start, a] for a, b in graph.transitions)
            if start == question.origin:
                readings[name] = Reading(so_far, Runs.WITH_TIME)
            elif start == state and not again:
                readings[name] = Reading(0.0, Runs.WITH_STAY)
            elif (
                not opening
                and graph.reaches[question.origin, start]
                and graph.reaches[start, state]
            ):
                raise ValueError(
                    f"{fit.name} depends on {name!r}, the time since an earlier stay in "
                    f"{shown(since)}. Use ms.simulate_counts."
                )
        fit.check_readings({name: np.array([own.at_start]) for name, own in readings.items()})
        return {name: readings[name] for name in fit.scales}

    def _exits(
        self, state: int, profile: int, question: Question, *, opening: bool = False
    ) -> list[Exit]:
        exits = []
        for (origin, target), factor in sorted(question.factors.items()):
            k = self._fit_of[origin, target]
            fit = self._fits[k]
            if origin == state and fit.has_events:
                exits.append(
                    Exit(
                        target=target,
                        factor=factor,
                        fit=fit,
                        theta=self._thetas[k],
                        parameters=self._parameters[k],
                        profiles=self._newdata,
                        profile=profile,
                        state=self.graph.states[state],
                        readings=self._readings(fit, state, profile, question, opening=opening),
                    )
                )
        return exits

    def _process(self, question: Question, profile: int, parameters: int) -> Process:
        opening = self._exits(question.origin, profile, question, opening=True)
        exits: dict[int, list[Exit]] = {}
        waiting = [own.target for own in opening]
        while waiting:
            if (state := waiting.pop()) not in exits:
                exits[state] = self._exits(state, profile, question)
                waiting += [own.target for own in exits[state]]
        exits = {state: exits[state] for state in sorted(exits) if exits[state]}
        return Process(question.states, question.origin, opening, exits, parameters)

    def linearised(self, question: Question, profile: int, *, gradient: bool) -> Linearised:
        """The profile's prediction, and if asked its gradient in the parameters of all fits."""
        parameters = self._parameters[-1].stop if gradient else 0
        process = self._process(question, profile, parameters)
        elapsed, place = np.unique(question.times - question.s, return_inverse=True)
        ceiling = elapsed[:, None] if question.areas else np.ones((elapsed.size, 1))
        value = ceiling * np.eye(question.states)[question.origin]
        slopes = np.zeros((*value.shape, parameters))
        error = 0.0
        if process.opening and (later := elapsed > 0).any():
            remembers = any(own.remembers_entry for e in process.exits.values() for own in e)
            solve = solve_backward if remembers else solve_forward
            value[later], slopes[later], error = solve(
                process, elapsed[later], areas=question.areas
            )
        value[np.isnan(value).any(axis=1)] = np.nan
        return Linearised(np.clip(value, 0, ceiling)[place], slopes[place], error)

    def _can_predict(self, fit: RateFit) -> Bools:
        return self._newdata.once((fit, "known"), lambda _: fit.can_predict(self._newdata))

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        covariance = self._covariance() if infer else None
        out = np.full((2, self.profiles, question.states, question.times.size), np.nan)
        used = sorted({self._fit_of[pair] for pair in question.factors})
        used = [k for k in used if self._fits[k].has_events]
        known = np.ones(self.profiles, dtype=bool)
        for k in used:
            known &= self._can_predict(self._fits[k])
        errors = np.zeros(self.profiles)
        solved = all(np.isfinite(self._thetas[k]).all() for k in used)
        for profile in np.flatnonzero(known & solved).tolist():
            value, gradient, errors[profile] = self.linearised(question, profile, gradient=infer)
            out[0, profile] = value.T
            if covariance is not None:
                out[1, profile] = ((gradient @ covariance) * gradient).sum(axis=2).T
        labels = self._newdata.frame.index
        if (missing := np.isnan(out[0]).any(axis=(1, 2))).any():
            self.problems.append(
                f"Rows {listed(labels[missing])} lack a covariate, a scale or a coefficient, or "
                "reach readings at which nobody was at risk. From then on, their estimates are "
                "missing."
            )
        if (rough := errors > _NOTABLE_ERROR).any():
            self.problems.append(
                f"The rates of rows {listed(labels[rough])} change too abruptly to be integrated "
                f"to full accuracy, so probabilities may be off by {errors[rough].max():.0e}. "
                "Check them with ms.simulate_counts."
            )
        return out[0].reshape(-1, question.times.size), out[1].reshape(-1, question.times.size)
