"""State probabilities from smooth rates: each profile's process, its solution and its errors."""

from collections.abc import Iterable

import numpy as np

from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import Coverage, Followed
from msengine.hazards.profiles import Estimates, Hazards, PredictionRequest, Wanted
from msengine.hazards.rates.backward import solve_backward
from msengine.hazards.rates.design import scale_readings
from msengine.hazards.rates.forward import solve_forward
from msengine.hazards.rates.likelihood import RateFit
from msengine.hazards.rates.process import Exit, Linearised, Process, Reading, Runs
from msengine.inference.linearisation import KnownGradients
from msengine_kernels.compiling import Bools, Floats

_NOTABLE_ERROR = 1e-6
_EARLY_SHARE = 0.1  # of a prediction's span, which may lie before the follow-up without a warning


class RateHazards(Hazards):
    def __init__(self, fits: list[RateFit], thetas: list[Floats], newdata: NewData) -> None:
        super().__init__(fits[0].graph, len(newdata.frame))
        self._fits = fits
        self._thetas = thetas
        self._newdata = newdata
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

    def support(self, request: PredictionRequest, end: float) -> tuple[Floats, list[str]]:
        """Each profile has its own readings of the scales, and so its own end of their bands."""
        ends, notes = super().support(request, end)
        margin = _EARLY_SHARE * (request.times[-1] - request.s)
        for pair in request.factors:
            fit = self._fits[self._fit_of[pair]]
            for name in fit.scales if fit.has_events else []:
                if (followed := fit.followed_range(name)) is None:
                    continue
                readings = [
                    self._readings(fit, pair[0], profile, request, opening=True)[name]
                    for profile in range(self.profiles)
                ]
                at = np.array(
                    [r.at_start if r.runs is Runs.WITH_TIME else np.nan for r in readings]
                )
                ends = np.fmin(ends, request.s + (followed[1] - at))
                if pair[0] == request.origin and (at + margin < followed[0]).any():
                    notes.append(
                        f"Nobody is at risk of {fit.name} before {name!r} reads "
                        f"{shown(followed[0])}, so the rate of its first band is used there."
                    )
        return ends, notes

    def _readings(
        self, fit: RateFit, state: int, profile: int, request: PredictionRequest, *, opening: bool
    ) -> dict[str, Reading]:
        """Of the opening stay, which began at `entered`, or of any later stay in the state."""
        graph = self.graph
        so_far = request.s - request.entered
        readings = {
            CURRENT_TIME: Reading(request.s, Runs.WITH_TIME),
            TIME_IN_STATE: Reading(so_far if opening else 0.0, Runs.WITH_STAY),
            ENTRY_TIME: Reading(request.entered if opening else request.s, Runs.WITH_ENTRY),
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
            if start == request.origin:
                readings[name] = Reading(so_far, Runs.WITH_TIME)
            elif start == state and not again:
                readings[name] = Reading(0.0, Runs.WITH_STAY)
            elif (
                not opening and graph.reaches[request.origin, start] and graph.reaches[start, state]
            ):
                raise ValueError(
                    f"{fit.name} depends on {name!r}, the time since an earlier stay in "
                    f"{shown(since)}. Use ms.simulate_counts."
                )
        fit.check_readings({name: np.array([own.at_start]) for name, own in readings.items()})
        return {name: readings[name] for name in fit.scales}

    def _exits(
        self, state: int, profile: int, request: PredictionRequest, *, opening: bool = False
    ) -> list[Exit]:
        exits = []
        for (origin, target), factor in sorted(request.factors.items()):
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
                        readings=self._readings(fit, state, profile, request, opening=opening),
                    )
                )
        return exits

    def _process(self, request: PredictionRequest, profile: int, parameters: int) -> Process:
        opening = self._exits(request.origin, profile, request, opening=True)
        exits: dict[int, list[Exit]] = {}
        waiting = [own.target for own in opening]
        while waiting:
            if (state := waiting.pop()) not in exits:
                exits[state] = self._exits(state, profile, request)
                waiting += [own.target for own in exits[state]]
        exits = {state: exits[state] for state in sorted(exits) if exits[state]}
        return Process(request.states, request.origin, opening, exits, parameters)

    def linearised(self, request: PredictionRequest, profile: int, *, gradient: bool) -> Linearised:
        """The profile's prediction, and if asked its gradient in the parameters of all fits."""
        parameters = self._parameters[-1].stop if gradient else 0
        process = self._process(request, profile, parameters)
        elapsed, place = np.unique(request.times - request.s, return_inverse=True)
        ceiling = elapsed[:, None] if request.areas else np.ones((elapsed.size, 1))
        value = ceiling * np.eye(request.states)[request.origin]
        slopes = np.zeros((*value.shape, parameters))
        error = 0.0
        if process.opening and (later := elapsed > 0).any():
            remembers = any(own.remembers_entry for e in process.exits.values() for own in e)
            solve = solve_backward if remembers else solve_forward
            value[later], slopes[later], error = solve(process, elapsed[later], areas=request.areas)
        value[np.isnan(value).any(axis=1)] = np.nan
        return Linearised(np.clip(value, 0, ceiling)[place], slopes[place], error)

    def _can_predict(self, fit: RateFit) -> Bools:
        return self._newdata.once((fit, "known"), lambda _: fit.can_predict(self._newdata))

    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        infer = wanted is not Wanted.NOTHING
        values: Floats = np.full((self.profiles, request.states, request.times.size), np.nan)
        slopes = np.full((*values.shape, self._parameters[-1].stop if infer else 0), np.nan)
        used = sorted({self._fit_of[pair] for pair in request.factors})
        used = [k for k in used if self._fits[k].has_events]
        known = np.ones(self.profiles, dtype=bool)
        for k in used:
            known &= self._can_predict(self._fits[k])
        errors = np.zeros(self.profiles)
        solved = all(np.isfinite(self._thetas[k]).all() for k in used)
        for profile in np.flatnonzero(known & solved).tolist():
            value, gradient, errors[profile] = self.linearised(request, profile, gradient=infer)
            values[profile] = value.T
            slopes[profile] = gradient.swapaxes(0, 1)
        labels = self._newdata.frame.index
        if (missing := np.isnan(values).any(axis=(1, 2))).any():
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
        values = values.reshape(-1, request.times.size)
        if not infer:
            return Estimates(values)
        return Estimates(values, KnownGradients(slopes.reshape(*values.shape, -1)))

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        raise NotImplementedError
