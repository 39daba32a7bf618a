"""The smooth rates of some profiles: their values, their integrals, and state probabilities."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.joins.running_scales import SINCE_RECORD
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import Coverage, ObservedSpan
from msengine.hazards.profiles import Estimates, Hazards, LogHazards, PredictionRequest, Wanted
from msengine.hazards.rates.accumulation import accumulate
from msengine.hazards.rates.backward import solve_backward
from msengine.hazards.rates.design import STATE, Moment, scale_readings
from msengine.hazards.rates.fit import RateFit, negative_rate_note
from msengine.hazards.rates.forward import solve_forward
from msengine.hazards.rates.population import PopulationRates, ScaleReadings, TransitionRate
from msengine.hazards.rates.process import Exit, RateProcess, Reading, Runs, SolvedProfile
from msengine.hazards.rates.proportional import proportional_averager
from msengine.hazards.rates.record import Thetas, parameter_slices
from msengine.hazards.rates.standardising import rate_averager
from msengine.hazards.standardising.averager import Averager
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.linearisation import Gradients, KnownGradients
from msengine_kernels.compiling import Bools, Floats, Positions

_NOTABLE_ERROR = 1e-6
_MOST_ONE_BY_ONE = 4
_MOST_NOT_PROPORTIONAL = 5000  # Such rates need many steps, so more profiles are interpolated.
_EARLY_SHARE = 0.1  # of a prediction's span, which may lie before the follow-up without a warning


@dataclass(frozen=True, eq=False)
class OneFitGradients(Gradients[Floats]):
    """Of curves that depend on a single fit, and so on a slice of their group's parameters."""

    within: KnownGradients
    parameters: slice
    size: int  # of all the group's parameters

    @classmethod
    def among(cls, fits: list[RateFit], number: int, slopes: Floats) -> Self:
        """From the slopes (curves, times, parameters) in the parameters of fits[number]."""
        slices = parameter_slices(fits)
        return cls(KnownGradients(slopes), slices[number], slices[-1].stop)

    def of(self, curves: Positions, times: Positions) -> Floats:
        gradient = np.zeros((self.size, curves.size))
        gradient[self.parameters] = self.within.of(curves, times)
        return gradient

    def along(self, shifts: Floats) -> Floats:
        return self.within.along(shifts[:, self.parameters])


def rate_slopes(rates: Floats, in_logs: Floats) -> Floats:
    """From those of the log rates, which are infinite where a Weibull rate starts from 0."""
    return rates[..., None] * np.where(rates[..., None] > 0, in_logs, 0.0)


def stay_request(graph: Graph, pair: Pair, s: float, times: Floats) -> PredictionRequest:
    """For one transition alone, out of a stay that begins at s."""
    return PredictionRequest(
        factors={pair: 1.0},
        states=len(graph.states),
        origin=pair[0],
        s=s,
        entered=s,
        times=times,
        exponential=True,
    )


class RateHazards(Hazards):
    """The fits of one group at given parameters. A transition without events has a rate of 0."""

    def __init__(self, fits: list[RateFit], thetas: Thetas, newdata: NewData) -> None:
        super().__init__(fits[0].graph, len(newdata.frame))
        self._fits = fits
        self._thetas = thetas
        self._newdata = newdata
        self._number = {pair: number for number, fit in enumerate(fits) for pair in fit.pairs}
        self._parameters = parameter_slices(fits)
        self.parameters = self._parameters[-1].stop
        self._readings: dict[Hashable, dict[str, ScaleReadings]] = {}

    def _fit(self, pair: Pair) -> RateFit:
        return self._fits[self._number[pair]]

    def times(self, pair: Pair) -> Floats:
        return np.empty(0)

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return False

    def depends_on_entry(self, pair: Pair) -> bool:
        return bool({TIME_IN_STATE, ENTRY_TIME} & set(self._fit(pair).scales))

    def followed(self, pair: Pair) -> ObservedSpan:
        """Bands of the time in a state say nothing past the longest stay."""
        stays = self._fit(pair).followed_range(TIME_IN_STATE)
        coverage = Coverage(
            begin=np.array([-np.inf]),
            end=np.array([np.inf]),
            longest=np.array([np.inf if stays is None else stays[1]]),
            gap_stratum=np.empty(0, dtype=np.int64),
            gaps=np.empty((0, 2)),
        )
        stratum = np.zeros(self.profiles, dtype=np.int64)
        return ObservedSpan(self.graph.name(pair), coverage, [{}], stratum)

    def support(self, request: PredictionRequest, end: float) -> tuple[Floats, list[str]]:
        """Each profile has its own readings of the scales, and so its own end of their bands."""
        ends, notes = super().support(request, end)
        margin = _EARLY_SHARE * (request.times[-1] - request.s)
        for pair in request.factors:
            fit = self._fit(pair)
            if (is_negative := self._turns_negative(pair, request)).any():
                notes.append(negative_rate_note(fit, self._newdata.frame.index[is_negative]))
            for scale in fit.scales if fit.has_events else []:
                followed = fit.followed_range(scale)
                if followed is None:
                    continue
                first, last = followed
                reading = self.readings_of_all(pair, request, opening=True)[scale]
                at_s = np.where(reading.with_time, reading.at_start, np.nan)
                ends = np.fmin(ends, request.s + (last - at_s))
                if pair[0] == request.origin and (at_s + margin < first).any():
                    notes.append(
                        f"Nobody is at risk of {fit.name} before {scale!r} reads "
                        f"{shown(first)}, so the rate of its first band is used there."
                    )
        return ends, notes

    def _turns_negative(self, pair: Pair, request: PredictionRequest) -> Bools:
        """For which profiles the rate's formula does so before the last time."""
        fit = self._fit(pair)
        if not fit.knots():
            return np.zeros(self.profiles, dtype=bool)
        scales = self.readings_of_all(pair, request, opening=pair[0] == request.origin)
        readings = {name: scale.at_start for name, scale in scales.items()}
        now = Moment(self._newdata, np.arange(self.profiles), self.graph.states[pair[0]], readings)
        span = request.times[-1] - request.s
        return self.known(pair) & fit.turns_negative(self._thetas[self._number[pair]], now, span)

    def readings_of_all(
        self, pair: Pair, request: PredictionRequest, *, opening: bool
    ) -> dict[str, ScaleReadings]:
        """Of the opening stay, which began at `entered`, or of any later stay in the state."""
        key = (pair, request.origin, request.s, request.entered, opening)
        if key not in self._readings:
            fit = self._fit(pair)
            given = self._newdata.once(
                (fit, "scales"), lambda frame: scale_readings(fit.since, frame, fit.scales)
            )
            self._readings[key] = {
                name: self._scale(pair, name, given.get(name), request, opening=opening)
                for name in fit.scales
            }
        return self._readings[key]

    def _scale(
        self,
        pair: Pair,
        name: str,
        given: Floats | None,
        request: PredictionRequest,
        *,
        opening: bool,
    ) -> ScaleReadings:
        graph = self.graph
        so_far = request.s - request.entered
        if given is None:
            clocks = {
                CURRENT_TIME: Reading(request.s, Runs.WITH_TIME),
                TIME_IN_STATE: Reading(so_far if opening else 0.0, Runs.WITH_STAY),
                ENTRY_TIME: Reading(request.entered if opening else request.s, Runs.WITH_ENTRY),
            }
            return ScaleReadings(np.broadcast_to(np.nan, self.profiles), clocks[name])
        otherwise: Reading | None = Reading(np.nan, Runs.WITH_TIME)
        if (since := self._fit(pair).since[name]) not in (None, SINCE_RECORD):
            start = graph.state(since)
            again = any(b == start and graph.reaches[start, a] for a, b in graph.transitions)
            on_the_way = graph.reaches[request.origin, start] and graph.reaches[start, pair[0]]
            if start == request.origin:
                otherwise = Reading(so_far, Runs.WITH_TIME)
            elif start == pair[0] and not again:
                otherwise = Reading(0.0, Runs.WITH_STAY)
            elif not opening and on_the_way:
                otherwise = None
        return ScaleReadings(given, otherwise)

    def _readings_of(
        self, pair: Pair, profile: int, request: PredictionRequest, *, opening: bool
    ) -> dict[str, Reading]:
        fit = self._fit(pair)
        readings = {}
        for name, scale in self.readings_of_all(pair, request, opening=opening).items():
            if np.isfinite(scale.given[profile]):
                readings[name] = Reading(scale.given[profile], Runs.WITH_TIME)
            elif scale.otherwise is not None:
                readings[name] = scale.otherwise
            else:
                raise ValueError(
                    f"{fit.name} depends on {name!r}, the time since an earlier stay in "
                    f"{shown(fit.since[name])}. Use ms.simulate_counts."
                )
        fit.check_readings({name: np.array([at.at_start]) for name, at in readings.items()})
        return readings

    def known(self, pair: Pair) -> Bools:
        fit = self._fit(pair)
        if not fit.has_events:
            return np.ones(self.profiles, dtype=bool)
        return self._can_predict(fit) & np.isfinite(self._thetas[self._number[pair]]).all()

    def covariates(self, pair: Pair) -> list[str]:
        design = self._fit(pair).design
        supplied = [*design.scales, *[STATE] * design.uses_state]
        return [name for name in design.coding.variables if name not in supplied]

    def running_scales(self, pair: Pair) -> list[str]:
        fit = self._fit(pair)
        return [name for name in fit.scales if name in fit.since]

    def _of_population(self, request: PredictionRequest) -> PopulationRates:
        rates = []
        for pair, factor in request.factors.items():
            number = self._number[pair]
            is_entered = any(target == pair[0] for _, target in request.factors)
            rates.append(
                TransitionRate(
                    fit=self._fits[number],
                    theta=self._thetas[number],
                    factor=factor,
                    parameters=self._parameters[number],
                    state=self.graph.states[pair[0]],
                    scales=self.readings_of_all(pair, request, opening=not is_entered),
                    is_entered=is_entered,
                )
            )
        known = self.known_for_all(request.factors)
        return PopulationRates(request, rates, self._newdata, known, self.parameters)

    def averager(self, request: PredictionRequest) -> Averager | None:
        """A few profiles are quicker one by one, and then exact."""
        rates = self._of_population(request)
        if self.profiles <= _MOST_ONE_BY_ONE or not rates.is_markov:
            return None
        rates.check_readings()
        is_costly = not all(rate.fit.is_proportional for rate in rates.rates)
        if is_costly and self.profiles > _MOST_NOT_PROPORTIONAL:
            return None
        return proportional_averager(rates, self.runner) or rate_averager(rates, self.runner)

    def log_hazards(self, request: PredictionRequest) -> LogHazards:
        return self._of_population(request).log_hazards()

    def _exits(
        self, state: int, profile: int, request: PredictionRequest, *, opening: bool = False
    ) -> list[Exit]:
        return [
            Exit(
                target=pair[1],
                factor=factor,
                fit=self._fit(pair),
                theta=self._thetas[self._number[pair]],
                parameters=self._parameters[self._number[pair]],
                profiles=self._newdata,
                profile=profile,
                state=self.graph.states[state],
                readings=self._readings_of(pair, profile, request, opening=opening),
            )
            for pair, factor in sorted(request.factors.items())
            if pair[0] == state and self._fit(pair).has_events
        ]

    def _process(self, request: PredictionRequest, profile: int, parameters: int) -> RateProcess:
        opening = self._exits(request.origin, profile, request, opening=True)
        exits: dict[int, list[Exit]] = {}
        waiting = [exit.target for exit in opening]
        while waiting:
            state = waiting.pop()
            if state not in exits:
                exits[state] = self._exits(state, profile, request)
                waiting += [exit.target for exit in exits[state]]
        exits = {state: exits[state] for state in sorted(exits) if exits[state]}
        return RateProcess(request.states, request.origin, opening, exits, parameters)

    def linearised(
        self, request: PredictionRequest, profile: int, *, gradient: bool
    ) -> SolvedProfile:
        """The profile's prediction, and if asked its gradient in the parameters of all fits."""
        parameters = self._parameters[-1].stop if gradient else 0
        process = self._process(request, profile, parameters)
        elapsed, place = np.unique(request.times - request.s, return_inverse=True)
        quantity = request.quantity
        ceiling = (quantity.length(elapsed) if quantity.areas else np.ones(elapsed.size))[:, None]
        value = ceiling * np.eye(request.states)[request.origin]
        slopes = np.zeros((*value.shape, parameters))
        error = 0.0
        later = elapsed > 0
        if process.opening and later.any():
            remembers = any(exit.remembers_entry for exit in process.later_exits)
            solve = solve_backward if remembers else solve_forward
            value[later], slopes[later], error = solve(process, elapsed[later], quantity)
        value[np.isnan(value).any(axis=1)] = np.nan
        return SolvedProfile(np.clip(value, 0, ceiling)[place], slopes[place], error)

    def _can_predict(self, fit: RateFit) -> Bools:
        return self._newdata.once((fit, "known"), lambda _: fit.can_predict(self._newdata))

    def _predictable(self, pairs: Iterable[Pair]) -> list[int]:
        """The profiles for which all these rates are known."""
        return [int(profile) for profile in np.flatnonzero(self.known_for_all(pairs))]

    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        gradient = wanted is not Wanted.NOTHING
        values: Floats = np.full((self.profiles, request.states, request.times.size), np.nan)
        slopes = np.full((*values.shape, self._parameters[-1].stop if gradient else 0), np.nan)
        errors = np.zeros(self.profiles)
        for profile in self._predictable(request.factors):
            solved = self.linearised(request, profile, gradient=gradient)
            values[profile] = solved.value.T
            slopes[profile] = solved.gradient.swapaxes(0, 1)
            errors[profile] = solved.error
        self._note_missing(values)
        self._note_rough(
            errors, "probabilities may be off by {}. Check them with ms.simulate_counts"
        )
        values = values.reshape(-1, request.times.size)
        if not gradient:
            return Estimates(values)
        return Estimates(values, KnownGradients(slopes.reshape(*values.shape, -1)))

    def intensity(self, pair: Pair, times: Floats, wanted: Wanted, s: float = 0.0) -> Estimates:
        """The transition's rate in a stay that begins at s: a curve for each profile."""
        values, slopes = self._blank_curves(pair, times, wanted)
        entry = np.zeros((1, 1))
        elapsed = np.maximum(times - s, 0.0)[None]
        for exit in self._exits_by_profile(pair, s, times):
            (rates,) = np.exp(exit.log_rates(entry, elapsed))
            values[exit.profile] = rates
            if wanted is not Wanted.NOTHING:
                slopes[exit.profile] = rate_slopes(rates, exit.slopes(entry, elapsed)[0])
        return self._of_one_fit(pair, values, slopes, wanted)

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted, s: float = 0.0) -> Estimates:
        """The integral of `intensity` from s on."""
        values, slopes = self._blank_curves(pair, times, wanted)
        errors = np.zeros(self.profiles)
        later = times > s
        elapsed, place = np.unique(times[later] - s, return_inverse=True)
        for exit in self._exits_by_profile(pair, s, times):
            values[exit.profile] = 0.0
            if later.any():
                integral = accumulate(exit, elapsed, gradient=wanted is not Wanted.NOTHING)
                values[exit.profile, later] = integral.value[place]
                slopes[exit.profile, later] = integral.gradient[place]
                errors[exit.profile] = integral.error
        self._note_rough(errors, "cumulative hazards may be off by {} of their size")
        return self._of_one_fit(pair, values, slopes, wanted)

    def _blank_curves(self, pair: Pair, times: Floats, wanted: Wanted) -> tuple[Floats, Floats]:
        """Values (profiles, times) and their slopes, as they are for a profile without an exit."""
        fit = self._fit(pair)
        values = np.full((self.profiles, times.size), np.nan if fit.has_events else 0.0)
        parameters = 0 if wanted is Wanted.NOTHING else len(fit.names)
        return values, np.zeros((*values.shape, parameters))

    def _exits_by_profile(self, pair: Pair, s: float, times: Floats) -> Iterator[Exit]:
        request = stay_request(self.graph, pair, s, times)
        for profile in self._predictable([pair]):
            stop_if_abandoned()
            yield from self._exits(pair[0], profile, request, opening=True)

    def _of_one_fit(self, pair: Pair, values: Floats, slopes: Floats, wanted: Wanted) -> Estimates:
        self._note_missing(values)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        return Estimates(values, OneFitGradients.among(self._fits, self._number[pair], slopes))

    def _note_missing(self, values: Floats) -> None:
        """The profiles are along the first axis."""
        missing = np.isnan(values).reshape(self.profiles, -1).any(axis=1)
        if missing.any():
            self.problems.append(
                f"Rows {listed(self._newdata.frame.index[missing])} lack a covariate, a scale or a "
                "coefficient, or reach readings at which nobody was at risk. From then on, their "
                "estimates are missing."
            )

    def _note_rough(self, errors: Floats, consequence: str) -> None:
        """The consequence has a place for the largest error."""
        rough = errors > _NOTABLE_ERROR
        if rough.any():
            largest = f"{errors[rough].max():.0e}"
            self.problems.append(
                f"The rates of rows {listed(self._newdata.frame.index[rough])} change too abruptly "
                f"to be integrated to full accuracy, so {consequence.format(largest)}."
            )
