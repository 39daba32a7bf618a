"""Standardising over rates that are Markov, by Magnus's method with three Gauss nodes in a step.

Over a step, the logarithm of the transition matrix is Σ a_k E_k + Σ_(j<k) L_jk [E_j, E_k] + ...,
where a_k is the integral of a rate and L_jk = ½ ∫∫_(u<v) (q_j(u) q_k(v) - q_j(v) q_k(u)). Profiles
share most of the edges of their steps, and each has its own where one of its rates has a corner.
"""

from functools import partial

import numpy as np
from numpy.polynomial import legendre

from msengine.hazards.rates.population import PopulationRates
from msengine.hazards.rates.process import Runs
from msengine.hazards.standardising.averager import GradientOf
from msengine.hazards.standardising.generators import Generators
from msengine.hazards.standardising.markov import (
    ESTIMATE_SERIES,
    SLOPE_SERIES,
    Cohorts,
    MarkovAverager,
    ProfileSweep,
    by_risk,
    in_lanes,
    least_steps,
    pilots_of,
    refined,
)
from msengine.inference.batches import Runner
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.population_steps import Schedule
from msengine_kernels.simd.lanes import LANES

_ROOTS, _DOUBLE_WEIGHTS = legendre.leggauss(3)
_NODES = (_ROOTS[:, None] + 1) / 2
_WEIGHTS = _DOUBLE_WEIGHTS / 2
_TO_INTEGRAL = legendre.legint(np.linalg.inv(legendre.legvander(_ROOTS, 2)), lbnd=-1) / 2
_RUNNING = _WEIGHTS[:, None] * (legendre.legvander(_ROOTS, 3) @ _TO_INTEGRAL)
_ITERATED = (_RUNNING.T - _RUNNING) / 2  # L_jk = q_j' _ITERATED q_k, on the unit interval

_LARGEST_STEP = 0.5  # of hazard
_TOLERANCE = 1e-7
_MOST_STEPS = 4000
_HIGHEST_POWER = 40.0
_NOTABLE_ERROR = 1e-5


class RateSteps(ProfileSweep):
    def __init__(
        self,
        population: PopulationRates,
        members: Positions,
        hazard: float,
        fineness: float = 1.0,
        parts: int = 1,
        *,
        for_slopes: bool = False,
    ) -> None:
        """`hazard` is the most that any of the members would have up to the last time."""
        request = population.request
        self.generators = Generators(request)
        self.members = members
        self._population = population
        self._pairs = self.generators.pairs(squares=False)
        self._ends = np.maximum(request.times - request.s, 0.0)
        self._begins = np.append(0.0, self._ends[:-1])
        # Up to the first time, time runs as u ** power. That smooths a rate that is singular at 0.
        exponents = [rate.fit.exponent(rate.theta) for rate in population.rates]
        least = min((exponent for exponent in exponents if exponent is not None), default=np.inf)
        self._power = np.where(self._begins == 0, np.clip(3 / least, 1.0, _HIGHEST_POWER), 1.0)
        lengths = self._ends - self._begins
        density = np.maximum(
            min(fineness * max(hazard, 1.0) / _LARGEST_STEP, _MOST_STEPS) / self.generators.span,
            for_slopes * least_steps(population.known.size) / np.maximum(self._ends, 1e-300),
        )
        self._shared = parts * np.ceil(density * lengths * np.sqrt(self._power)).astype(np.int64)
        self._corners = self._corners_of_scales()
        counts = self._shared + sum(most for _, _, most in self._corners)
        first_step = np.append(0, np.cumsum(counts))
        tolerance = SLOPE_SERIES if for_slopes else ESTIMATE_SERIES
        self.schedule = Schedule(first_step, np.ones(first_step[-1], dtype=bool), tolerance)

    def _corners_of_scales(self) -> list[tuple[Floats, Floats, Positions]]:
        """Each scale's corners and readings, and the most that a member passes up to each time."""
        found: dict[tuple[str, bytes], tuple[Floats, Floats]] = {}
        for rate in self._population.rates:
            for name, scale in rate.scales.items():
                if not scale.runs(Runs.WITH_ENTRY):
                    key = (name, scale.at_start[self.members[:LANES]].tobytes())
                    earlier = found.get(key, (np.empty(0),))[0]
                    found[key] = np.union1d(earlier, rate.fit.corners(name)), scale.at_start
        scales = []
        for corners, at_start in found.values():
            readings = np.unique(at_start[self.members] if corners.size else [])[:, None]
            passed = np.searchsorted(corners, readings + self._ends)
            passed -= np.searchsorted(corners, readings + self._begins, side="right")
            scales.append((corners, at_start, passed.max(axis=0, initial=0)))
        return scales

    def _nodes(self, profiles: Positions, times: range) -> tuple[Floats, Floats]:
        """The times of the nodes and their speeds along a step, each (steps, nodes, profiles)."""
        elapsed = [np.empty((0, _NODES.size, profiles.size))]
        speeds = elapsed.copy()
        for time in times:
            begin = self._begins[time]
            length = self._ends[time] - begin
            power = self._power[time]
            if not length:
                continue
            evenly = np.linspace(0, 1, self._shared[time] + 1)[:, None]
            edges = [evenly.repeat(profiles.size, axis=1)]
            for corners, at_start, most in self._corners:
                readings = at_start[profiles] + begin
                places = (
                    np.searchsorted(corners, readings, "right") + np.arange(most[time])[:, None]
                )
                ahead = np.append(corners, np.inf).take(places, mode="clip") - readings
                edges.append(np.fmin(ahead / length, 1.0) ** (1 / power))
            cuts = np.sort(np.concatenate(edges), axis=0)[:, None]
            width = np.diff(cuts, axis=0)
            # A step without length is read in the middle of the span, where rates are known.
            u = np.where(width > 0, cuts[:-1] + width * _NODES, 0.5)
            share = u if power == 1 else np.maximum(u**power, 1e-300)
            elapsed.append(begin + length * share)
            speeds.append(power * length * width * share / u)
        return np.concatenate(elapsed), np.concatenate(speeds)

    def _hazards(self, profiles: Positions, times: range) -> tuple[Floats, list[Floats]]:
        """The nodes' times; and for each matrix, its rate at them times their speed."""
        population = self._population
        elapsed, speed = self._nodes(profiles, times)
        flat = elapsed.reshape(-1, profiles.size)
        hazards = [
            rate.rates(rate.moment(population.newdata, profiles, flat)).reshape(speed.shape) * speed
            for rate in population.rates
        ]
        quantity = population.request.quantity
        if quantity.areas:
            hazards.append(speed * quantity.factor(elapsed) / self.generators.span)
        return flat, hazards

    def sizes(self, profiles: Positions, times: slice) -> Floats:
        return self._sizes(*self._hazards(profiles, range(times.start, times.stop)))

    def _sizes(self, elapsed: Floats, hazards: list[Floats]) -> Floats:
        generators = self.generators
        terms = [np.empty((len(elapsed) // _NODES.size, 0, elapsed.shape[1]))]
        terms += [(_WEIGHTS @ hazard)[:, None] for hazard in hazards]
        terms += [
            (hazards[j] * (_ITERATED @ hazards[k])).sum(axis=1, keepdims=True)
            for j, k in self._pairs
        ]
        entries = np.vstack([generators.linear, *(generators.commutator(*p) for p in self._pairs)])
        return in_lanes(entries.T @ np.concatenate(terms, axis=1))

    def jumps(self, profile: int) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The middles of a profile's steps; and each rate's integrals, with their derivatives."""
        population = self._population
        profiles = np.array([profile])
        elapsed, hazards = self._hazards(profiles, range(self._ends.size))
        time, step = np.unique(elapsed[1 :: _NODES.size], return_inverse=True)
        of_rates = []
        for rate, hazard in zip(population.rates, hazards, strict=False):
            in_logs = rate.slopes(rate.moment(population.newdata, profiles, elapsed))
            at_nodes = (hazard * _WEIGHTS[:, None]).reshape(-1, 1)
            sums = np.zeros((time.size, 1 + rate.theta.size))
            np.add.at(sums, step.repeat(_NODES.size), np.hstack([at_nodes, at_nodes * in_logs]))
            of_rates.append((sums[:, 0], sums[:, 1:]))
        return time, of_rates

    def slopes(self, weights: Floats, places: slice) -> Floats:
        """(parameters, times, outputs), of the weighted sum over some of the members."""
        population = self._population
        rates = [(k, rate) for k, rate in enumerate(population.rates) if rate.fit.has_events]
        counts = [rate.fit.varying.size for _, rate in rates]
        transitions = np.repeat([k for k, _ in rates], counts).astype(np.int64)
        slopes = np.zeros((population.parameters, self._ends.size * self.generators.outputs))
        for chunk, profiles in self.chunks(places, self.steps) if rates else []:
            elapsed, hazards = self._hazards(profiles, range(self._ends.size))
            changes = []
            for k, rate in rates:
                # A derivative is taken to be constant within a step, so its middle node serves.
                middle = rate.moment(population.newdata, profiles, elapsed[1 :: _NODES.size])
                in_logs = rate.fit.varying_slopes(rate.theta, middle)
                in_logs = in_logs.reshape(len(in_logs), self.steps, profiles.size)
                changes.append((in_logs * (_WEIGHTS @ hazards[k])).swapaxes(0, 1))
            sizes = self._sizes(elapsed, hazards)
            tangents = self.tangents(sizes, transitions, in_lanes(np.concatenate(changes, axis=1)))
            members = self.members[chunk]
            weighted = tangents.reshape(transitions.size, -1, profiles.size)[..., : members.size]
            weighted = weighted * weights[members]
            for (_, rate), own in zip(rates, np.split(weighted, np.cumsum(counts)), strict=False):
                rate.add_slopes(population.newdata, members, own, slopes[rate.parameters])
        return slopes.reshape(population.parameters, self._ends.size, -1)


def _gradient(slopes: Floats, outputs: Positions, times: Positions) -> Floats:
    return slopes[:, times, outputs]


def _differentiated(
    population: PopulationRates,
    classes: list[tuple[Positions, float]],
    runner: Runner,
    weights: Floats,
) -> GradientOf:
    cohorts = [
        RateSteps(population, members[weights[members] != 0], hazard, 2.0, for_slopes=True)
        for members, hazard in classes
    ]
    tasks = [(cohort, task) for cohort in cohorts for task in cohort.tasks()]
    request = population.request
    slopes = np.zeros((population.parameters, request.times.size, request.reached.size))
    for part in runner.map(lambda task: task[0].slopes(weights, task[1]), tasks, "Errors"):
        slopes += part
    return partial(_gradient, slopes)


def rate_averager(population: PopulationRates, runner: Runner) -> MarkovAverager:
    known = np.flatnonzero(population.known)
    risks = np.zeros((len(population.rates), population.known.size))
    risks[:, known] = population.probed(known).max(axis=1)
    cohorts = []
    largest_error = 0.0
    together = risks.sum(axis=0)
    alike = by_risk(known, together[known]) if known.size else []
    classes = [(members, float(together[members].max())) for members in alike]
    for members, hazard in classes:
        cohort, error = refined(
            partial(RateSteps, population, members, hazard),
            pilots_of(members, risks[:, members]),
            _MOST_STEPS,
            _TOLERANCE,
        )
        cohorts.append(cohort)
        largest_error += error * members.size / known.size
    averager = MarkovAverager(
        population.request,
        Cohorts.ready(cohorts),
        partial(_differentiated, population, classes, runner),
        profiles=population.known.size,
        runner=runner,
    )
    if largest_error > _NOTABLE_ERROR:
        averager.problems.append(
            "Some rates change too abruptly to be integrated to full accuracy, so the estimates "
            f"may be off by {largest_error:.0e}."
        )
    return averager
