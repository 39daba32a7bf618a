"""A Cox model's hazards at some profiles."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.sample import ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import ObservedSpan
from msengine.hazards.cox.fitted import FittedCox, Hazard
from msengine.hazards.cox.lattices import LEAST_STEPS, Spacing
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.cox.log_hazards import log_hazards, ratio_design
from msengine.hazards.cox.semi_markov import LatticeSums, SemiMarkovGradients, Served
from msengine.hazards.cox.simulated import Perturbation, SimulatedHazard
from msengine.hazards.cox.stays import ProportionalHazard, Stay
from msengine.hazards.distinct import distinct_values, numbered_rows
from msengine.hazards.jumps import JumpHazards
from msengine.hazards.markov_sweep import LaneRatios, SharedJumps
from msengine.hazards.profiles import Estimates, LogHazards, PredictionRequest, Wanted
from msengine.hazards.standardising.jump_blocks import RatioDesign, StepHazard
from msengine.inference.batches import stop_if_abandoned
from msengine.results.covariances import chunks, variances
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lanes import LANES

_LARGEST_PREDICTOR = 300.0  # Linear predictors are cut off here, so that no product overflows.
_MOST_STRANDED = 0.05  # of a state's mass, in stays that are longer than any in the data


class _ProfileRows(NamedTuple):
    """What one transition makes of the profiles."""

    columns: Floats  # (profiles, its own columns) not centred, at some reading of any clocks
    stratum: Positions  # -1 for a profile that is in none
    known: Bools  # Its covariates, its stratum and the coefficients that it needs are all there.


class CoxHazards(JumpHazards):
    """The fitted hazards of each row of newdata, in one group."""

    proportional = True

    def __init__(self, graph: Graph, fit: FittedCox, newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fit = fit
        self._newdata = newdata
        self._linearisation = CoxLinearisation(fit)
        self.parameters = fit.parameters
        self.units_per_error = fit.robust_units
        unknown = np.zeros((fit.size, fit.size))
        self.covariance = unknown if fit.covariance is None else fit.covariance
        self._rows: dict[Pair, _ProfileRows] = {}
        self._designs: dict[Pair, Floats] = {}
        self._all_ratios: dict[Pair, tuple[Floats, RatioDesign]] = {}

    def _profiles(self, pair: Pair) -> _ProfileRows:
        if pair not in self._rows:
            self._rows[pair] = self._read_profiles(self._fit.hazards[pair], self.graph.name(pair))
        return self._rows[pair]

    def _read_profiles(self, hazard: Hazard, name: str) -> _ProfileRows:
        newdata = self._newdata
        columns = hazard.columns
        coded = newdata.once(
            (columns.coding.key, *hazard.clocks.items()),
            lambda at: columns.coding.apply(at.assign(**hazard.clocks)),
        )
        own = newdata.once(columns, lambda _: columns.expand(coded))
        if absent := [column for column in hazard.strata if column not in newdata.frame]:
            raise ValueError(f"The new data lack {listed(absent)}, which stratifies {name}.")
        numbers = {tuple(label.values()): k for k, label in enumerate(hazard.baseline.strata)}
        codes, keys = newdata.once(tuple(hazard.strata), partial(distinct_values, hazard.strata))
        stratum = np.array([numbers.get(key, -1) for key in keys], dtype=np.int64)[codes]
        complete = np.isfinite(coded[:, 0])  # A row is missing as a whole.
        placed = complete & (stratum >= 0)
        # Only directions that the data do not determine need the design, which may be large.
        shape = (self.profiles, hazard.beta.size)
        x = hazard.centred(own) if hazard.free.size else np.broadcast_to(0.0, shape)
        determined = hazard.determines(x, stratum)
        for lacking, reason in (
            (~complete, "lack a covariate"),
            (stratum < 0, f"are in no stratum of {name}"),
            (placed & ~determined, f"need a coefficient of {name} that is missing"),
        ):
            if lacking.any():
                rows = listed(newdata.frame.index[lacking])
                self.problems.append(f"Rows {rows} {reason}, so their estimates are missing.")
        return _ProfileRows(own, stratum, placed & determined)

    def times(self, pair: Pair) -> Floats:
        return self._fit.hazards[pair].baseline.times

    def known(self, pair: Pair) -> Bools:
        return self._profiles(pair).known

    def strata(self, pair: Pair) -> Positions:
        return self._profiles(pair).stratum

    def followed(self, pair: Pair) -> ObservedSpan | None:
        baseline = self._fit.hazards[pair].baseline
        if baseline.coverage is None:
            return None
        return ObservedSpan(
            self.graph.name(pair), baseline.coverage, baseline.strata, self.strata(pair)
        )

    def design(self, pair: Pair) -> Floats:
        """(profiles, coefficients that were fitted together), at some reading of any clocks."""
        if pair not in self._designs:
            self._designs[pair] = self._fit.hazards[pair].centred(self._profiles(pair).columns)
        return self._designs[pair]

    def for_simulation(
        self, pair: Pair, profile: int, perturbation: Perturbation | None
    ) -> SimulatedHazard:
        """In a profile's stratum, as fitted or with perturbed parameters."""
        hazard = self._fit.hazards[pair]
        jumps = self.shared_jumps(pair, profile, -np.inf, np.inf)
        size = jumps.size
        beta = hazard.beta
        if perturbation is not None:
            shift, seed = perturbation
            stratum = int(self.strata(pair)[profile])
            generator = np.random.default_rng([seed, hazard.baseline.number, stratum])
            size = generator.gamma((size / jumps.noise) ** 2, jumps.noise**2 / size)
            size *= np.exp(-jumps.mean @ shift[jumps.coefficients])
            beta = beta + shift[hazard.offset : hazard.offset + beta.size]
        return SimulatedHazard(jumps.time, np.append(0, np.cumsum(size)), beta)

    def kinds(self) -> Positions:
        return numbered_rows(self.profiles, [rows.stratum for rows in self._rows.values()])

    def covariates(self, pair: Pair) -> list[str]:
        hazard = self._fit.hazards[pair]
        names = [*hazard.columns.coding.variables, *hazard.strata]
        return [name for name in names if name not in hazard.clocks]

    def markov(self, pairs: Iterable[Pair]) -> bool:
        hazards = [self._fit.hazards[pair] for pair in pairs]
        return not any(hazard.reset or hazard.clocks for hazard in hazards)

    def depends_on_entry(self, pair: Pair) -> bool:
        hazard = self._fit.hazards[pair]
        return hazard.reset or ENTRY_TIME in hazard.clocks or TIME_IN_STATE in hazard.clocks

    def _window(self, pair: Pair, profile: int, low: float, high: float) -> slice:
        """The baseline's jumps in (low, high], in the profile's stratum."""
        baseline = self._fit.hazards[pair].baseline
        stratum = baseline.times_of(self.strata(pair)[profile])
        first, last = np.searchsorted(baseline.times[stratum], [low, high], side="right").tolist()
        return slice(stratum.start + first, stratum.start + last)

    def shared_jumps(self, pair: Pair, profile: int, low: float, high: float) -> SharedJumps:
        """Those of the baseline. A replicate has no noise and no means, so they are 0."""
        hazard = self._fit.hazards[pair]
        baseline = hazard.baseline
        kept = self._window(pair, profile, low, high)
        times = baseline.times[kept]
        return SharedJumps(
            time=times,
            size=baseline.jump[kept],
            noise=np.zeros(times.size) if baseline.noise is None else baseline.noise[kept],
            mean=(
                np.broadcast_to(0.0, (times.size, baseline.columns.size))
                if baseline.means is None
                else baseline.means[kept]
            ),
            coefficients=hazard.offset + baseline.columns,
            baseline=baseline.number,
        )

    def _among_all(self, pair: Pair, x: Floats) -> Floats:
        """Rows over the coefficients that were fitted together, with zeros for all others."""
        offset = self._fit.hazards[pair].offset
        widened = np.zeros((len(x), self._fit.size))
        widened[:, offset : offset + x.shape[1]] = x
        return widened

    def _fixed_design(self, pair: Pair, profiles: Positions) -> Floats:
        """The design of a transition whose hazard ratios stay the same during a stay."""
        hazard = self._fit.hazards[pair]
        if hazard.moves:
            raise ValueError(
                f"The hazard of {self.graph.name(pair)} depends on two clocks, so it has no one "
                "cumulative hazard. Use predict()."
            )
        if ENTRY_TIME in hazard.clocks:
            return hazard.design(self._newdata.frame.iloc[profiles])
        return self.design(pair)[profiles]

    def ratios(self, pair: Pair, profiles: Positions, low: float, high: float) -> LaneRatios:
        hazard = self._fit.hazards[pair]
        x = self._fixed_design(pair, profiles)
        ratios = np.exp(np.minimum(x @ hazard.beta, _LARGEST_PREDICTOR))[None]
        return LaneRatios(size=ratios, noise=ratios, design=x[:, hazard.baseline.columns].T)

    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProportionalHazard:
        hazard = self._fit.hazards[pair]
        x = self._fixed_design(pair, np.array([profile]))
        ratio = float(np.exp(min(x[0] @ hazard.beta, _LARGEST_PREDICTOR)))
        times = self._window(pair, profile, low, high)
        return ProportionalHazard(
            time=hazard.baseline.times[times],
            size=hazard.baseline.jump[times] * ratio,
            ratio=ratio,
            x=self._among_all(pair, x)[0],
            parameters=self._fit.jump_parameters(pair, times),
        )

    def step_hazard(self, pair: Pair, profile: int, low: float, high: float) -> StepHazard:
        if pair not in self._all_ratios:
            logs, design = ratio_design(self._fit, pair, self._profiles(pair).columns)
            self._all_ratios[pair] = np.exp(np.minimum(logs, _LARGEST_PREDICTOR))[:, None], design
        ratios, design = self._all_ratios[pair]
        baseline = self._fit.hazards[pair].baseline
        times = self._window(pair, profile, low, high)
        return StepHazard(
            time=baseline.times[times],
            jumps=baseline.jump[times, None],
            x=ratios,
            first_parameter=self._fit.jump_parameters(pair, times).start,
            design=design,
        )

    def log_hazards(self, request: PredictionRequest) -> LogHazards:
        columns = {pair: self._profiles(pair).columns for pair in request.factors}
        return log_hazards(self._fit, request, self._newdata.frame, columns)

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        estimates = super().cumulative(pair, times, wanted)
        if wanted is not Wanted.ERRORS or estimates.variance is not None:
            return estimates
        return estimates._replace(variance=partial(self._robust_cumulative_variances, pair, times))

    def _robust_cumulative_variances(self, pair: Pair, times: Floats, chosen: Positions) -> Floats:
        """The profiles of a stratum are multiples of one baseline, and share passes over units."""
        hazard = self._fit.hazards[pair]
        linearisation = self._linearisation
        variance = np.full((self.profiles, chosen.size), np.nan)
        known = np.flatnonzero(self.known(pair))
        for stratum in np.unique(self.strata(pair)[known]).tolist():
            profiles = known[self.strata(pair)[known] == stratum]
            x = self._fixed_design(pair, profiles)
            ratios = np.exp(np.minimum(x @ hazard.beta, _LARGEST_PREDICTOR))
            per_unit_of_hazard = self._among_all(pair, x) @ linearisation.loadings
            jumps = hazard.baseline.times_of(stratum)
            for chunk in chunks(chosen.size, max(linearisation.sources, self.parameters)):
                stop_if_abandoned()
                counted = hazard.baseline.times[jumps, None] <= times[chosen[chunk]]
                gradient = np.zeros((self.parameters, counted.shape[1]))
                gradient[self._fit.jump_parameters(pair, jumps)] = counted
                root = linearisation.root(gradient)
                total = hazard.baseline.jump[jumps] @ counted
                at_centre = variances(root, linearisation.subtracted)
                cross = per_unit_of_hazard @ root[linearisation.coefficient_rows]
                squares = (per_unit_of_hazard**2).sum(axis=1, keepdims=True)
                added = 2 * total * cross + total**2 * squares
                variance[profiles, chunk] = ratios[:, None] ** 2 * (at_centre + added)
        return variance

    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        if self.markov(request.factors):
            return super().occupy(request, wanted)
        known = self.known_for_all(request.factors)
        gradients = SemiMarkovGradients(self._stay, self.parameters, known, request)
        values: Floats = np.full((self.profiles, request.states, request.times.size), np.nan)
        variance = values[:, : request.curves].copy() if wanted is Wanted.ERRORS else None
        ends = self.last_times(request)
        profiles = np.flatnonzero(known).tolist()
        work = partial(self._on_lattices, gradients, request, with_variance=variance is not None)
        for profile, found in zip(
            profiles, self.runner.map(work, profiles, "Profiles"), strict=True
        ):
            for served, estimates, of_estimates in found:
                values[profile][:, served.times] = estimates
                if variance is not None:
                    variance[profile][:, served.times] = of_estimates
                self._note_rounding(served.spacing)
                part = request._replace(times=request.times[served.times])
                self._note_stranded(served.sums, part, ends[profile])
        values = values.reshape(-1, request.times.size)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        return Estimates(
            values,
            gradients,
            None if variance is None else variance.reshape(-1, request.times.size),
        )

    def _on_lattices(
        self,
        gradients: SemiMarkovGradients,
        request: PredictionRequest,
        profile: int,
        *,
        with_variance: bool,
    ) -> list[tuple[Served, Floats, Floats | None]]:
        """A profile's lattices with their estimates and variances. This leaves no notes."""
        stop_if_abandoned()
        return [
            (
                served,
                served.sums.estimates(),
                self._variances(served, request) if with_variance else None,
            )
            for served in gradients.prepare(profile)
        ]

    def _variances(self, served: Served, request: PredictionRequest) -> Floats:
        """(curves, times), while the sums are at hand. States out of reach are exactly 0."""
        reached = np.array(request.quantity.curves(request.reached.tolist()))
        worth = request.quantity.combined(np.eye(request.states))
        places, times = np.divmod(np.arange(reached.size * served.times.size), served.times.size)
        # A pass is quick if its times are early, or if few states lead to those that it is for.
        order = np.lexsort((places, (served.times.size - 1 - times) // LANES))
        variance = np.zeros((request.curves, served.times.size))
        for first in range(0, order.size, LANES):
            stop_if_abandoned()
            batch = order[first : first + LANES]
            curves = reached[places[batch]]
            gradient = np.zeros((self.parameters, curves.size))
            served.sums.add_gradient(worth[curves], times[batch], gradient)
            root = self._linearisation.root(gradient)
            variance[curves, times[batch]] = variances(root, self._linearisation.subtracted)
        return variance

    def _note_rounding(self, spacing: Spacing) -> None:
        if not spacing.exact:
            self.remarks.append(
                f"Times are rounded to a lattice of {LEAST_STEPS:,} steps or more, as the model "
                "is not Markov."
            )
        self.problems += [
            f"Stays in {shown(self.graph.states[state])} are short for the lattice that times are "
            "rounded to, so the estimates may be off by over 1%. Predict over a shorter span, or "
            "round the data's times to a unit such as days."
            for state in spacing.too_coarse
        ]

    def _note_stranded(self, sums: LatticeSums, request: PredictionRequest, end: float) -> None:
        reported = int(np.searchsorted(request.times, end, side="right"))
        if not reported:
            return
        self.extrapolations += [
            f"The probability of {shown(self.graph.states[state])} may be overstated by over "
            f"{_MOST_STRANDED:.0%}: some stays there outlast all that were seen, and their hazard "
            "is then taken as 0."
            for state in range(request.states)
            if sums.stranded(state, reported - 1) > _MOST_STRANDED
        ]

    def _clock_shift(self, pair: Pair, profile: int, clock: str, readings: Floats) -> Floats | None:
        """What each reading adds to a profile's design, or None if the formula lacks the clock."""
        hazard = self._fit.hazards[pair]
        if clock not in hazard.clocks:
            return None
        values = self._fit.steps.value(clock, readings)
        levels = hazard.columns.coding.levels.get(clock)
        if levels is not None:
            # A stay of length 0 is never at risk, so its level may be unknown.
            values = np.where(np.isin(values, levels) | (readings > 0), values, levels[0])
        frame = self._newdata.frame.iloc[np.full(readings.size, profile)]
        moved = hazard.design(frame.assign(**hazard.clocks | {clock: values}))
        return self._among_all(pair, np.nan_to_num(moved - self.design(pair)[profile]))

    def _stay(self, pair: Pair, profile: int) -> Stay:
        hazard = self._fit.hazards[pair]
        terms = hazard.columns.coding.variables_by_term
        if any(len(used & set(hazard.clocks)) > 1 for used in terms.values()):
            raise ValueError(
                f"Predictions cannot follow a term of {self.graph.name(pair)} that has two clocks."
            )
        stratum = int(self.strata(pair)[profile])
        jumps = hazard.baseline.times_of(stratum)
        coverage = hazard.baseline.coverage
        return Stay(
            pair=pair,
            reset=hazard.reset,
            parameters=self._fit.jump_parameters(pair, jumps),
            time=hazard.baseline.times[jumps],
            jump=hazard.baseline.jump[jumps],
            x=self._among_all(pair, self.design(pair)[[profile]])[0],
            beta=self._among_all(pair, hazard.beta[None])[0],
            longest=np.inf if coverage is None else float(coverage.longest[stratum]),
            shift=partial(self._clock_shift, pair, profile),
        )
