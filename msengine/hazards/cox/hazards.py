"""A Cox model's hazards at some profiles."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.sample import ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import Followed
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.lattices import LEAST_STEPS, Spacing
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.cox.semi_markov import LatticeSums, SemiMarkovGradients, Served
from msengine.hazards.cox.simulated import Perturbation, SimulatedHazard
from msengine.hazards.cox.stays import ProportionalHazard, Stay
from msengine.hazards.jumps import Increments, JumpHazards
from msengine.hazards.profiles import Estimates, PredictionRequest, Wanted
from msengine.inference.batches import stop_if_abandoned
from msengine.results.covariances import chunks, variances
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lanes import LANES

LARGEST_PREDICTOR = 300.0
_MOST_STRANDED = 0.05  # of a state's mass, in stays that are longer than any in the data


class CoxHazards(JumpHazards):
    def __init__(self, graph: Graph, fit: FittedCox, newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fit = fit
        self._fitted = fit.hazards
        self._steps = fit.steps
        self._newdata = newdata
        self._linearisation = CoxLinearisation(fit)
        self.parameters = fit.parameters
        self.units_per_error = fit.robust_units
        unknown = np.zeros((fit.size, fit.size))
        self.covariance = unknown if fit.covariance is None else fit.covariance
        self._rows: dict[Pair, tuple[Floats, Positions, Bools]] = {}

    def _profiles(self, pair: Pair) -> tuple[Floats, Positions, Bools]:
        """The design at some reading of the clocks, the stratum, and whether all is known."""
        if pair in self._rows:
            return self._rows[pair]
        own, name, frame = self._fitted[pair], self.graph.name(pair), self._newdata.frame
        x = own.centred(
            self._newdata.once(own.columns, lambda at: own.columns.apply(at.assign(**own.clocks)))
        )
        if absent := [column for column in own.strata if column not in frame]:
            raise ValueError(f"The new data lack {listed(absent)}, which stratifies {name}.")
        numbers = {tuple(label.values()): k for k, label in enumerate(own.baseline.strata)}
        keys = self._newdata.once(tuple(own.strata), lambda at: at[own.strata].to_numpy(object))
        stratum = np.array([numbers.get(tuple(row), -1) for row in keys])
        complete = np.isfinite(x).all(axis=1)
        determined = own.determines(x, stratum)
        for lacking, reason in (
            (~complete, "lack a covariate"),
            (stratum < 0, f"are in no stratum of {name}"),
            (
                complete & (stratum >= 0) & ~determined,
                f"need a coefficient of {name} that is missing",
            ),
        ):
            if lacking.any():
                self.problems.append(
                    f"Rows {listed(frame.index[lacking])} {reason}, so their estimates are missing."
                )
        self._rows[pair] = x, stratum, complete & determined & (stratum >= 0)
        return self._rows[pair]

    def times(self, pair: Pair) -> Floats:
        return self._fitted[pair].baseline.times

    def known(self, pair: Pair) -> Bools:
        return self._profiles(pair)[2]

    def strata(self, pair: Pair) -> Positions:
        return self._profiles(pair)[1]

    def followed(self, pair: Pair) -> Followed | None:
        baseline = self._fitted[pair].baseline
        if baseline.coverage is None:
            return None
        return Followed(
            self.graph.name(pair), baseline.coverage, baseline.strata, self.strata(pair)
        )

    def design(self, pair: Pair) -> Floats:
        """(profiles, coefficients that were fitted together), at some reading of any clocks."""
        return self._profiles(pair)[0]

    def for_simulation(
        self, pair: Pair, profile: int, perturbation: Perturbation | None
    ) -> SimulatedHazard:
        """In a profile's stratum, as fitted or with perturbed parameters."""
        hazard = self._fitted[pair]
        times, jump, noise, mean = self._baseline(pair, profile, -np.inf, np.inf)
        beta = hazard.beta
        if perturbation is not None:
            shift, seed = perturbation
            stratum = int(self.strata(pair)[profile])
            generator = np.random.default_rng([seed, hazard.baseline.number, stratum])
            jump = generator.gamma((jump / noise) ** 2, noise**2 / jump) * np.exp(-mean @ shift)
            beta = beta + shift[hazard.offset : hazard.offset + beta.size]
        return SimulatedHazard(times, np.append(0, np.cumsum(jump)), beta)

    def kinds(self) -> Positions:
        strata = [np.zeros(self.profiles), *(stratum for _, stratum, _ in self._rows.values())]
        return np.unique(np.column_stack(strata), axis=0, return_inverse=True)[1].ravel()

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return not any(self._fitted[pair].reset or self._fitted[pair].clocks for pair in pairs)

    def depends_on_entry(self, pair: Pair) -> bool:
        own = self._fitted[pair]
        return own.reset or ENTRY_TIME in own.clocks or TIME_IN_STATE in own.clocks

    def _window(self, pair: Pair, profile: int, low: float, high: float) -> slice:
        """The baseline's jumps in (low, high], in the profile's stratum."""
        baseline = self._fitted[pair].baseline
        stratum = baseline.times_of(self.strata(pair)[profile])
        first, last = np.searchsorted(baseline.times[stratum], [low, high], side="right").tolist()
        return slice(stratum.start + first, stratum.start + last)

    def _baseline(
        self, pair: Pair, profile: int, low: float, high: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The times in (low, high], the jumps, their noise, and the means of all coefficients."""
        own = self._fitted[pair].baseline
        kept = self._window(pair, profile, low, high)
        times = own.times[kept]
        noise, mean = np.zeros(times.size), np.zeros((times.size, len(self.covariance)))
        if own.noise is not None and own.means is not None:
            noise[:] = own.noise[kept]
            mean[:, self._fitted[pair].offset + own.columns] = own.means[kept]
        return times, own.jump[kept], noise, mean

    def _among_all(self, pair: Pair, x: Floats) -> Floats:
        offset, out = self._fitted[pair].offset, np.zeros((len(x), len(self.covariance)))
        out[:, offset : offset + x.shape[1]] = x
        return out

    def _fixed_design(self, pair: Pair, profiles: Positions) -> Floats:
        """The design of a transition whose hazard ratios stay the same during a stay."""
        own = self._fitted[pair]
        if own.moves:
            raise ValueError(
                f"The hazard of {self.graph.name(pair)} depends on two clocks, so it has no one "
                "cumulative hazard. Use predict()."
            )
        if ENTRY_TIME in own.clocks:
            return own.design(self._newdata.frame.iloc[profiles])
        return self._profiles(pair)[0][profiles]

    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> Increments:
        own = self._fitted[pair]
        x = self._fixed_design(pair, profiles)
        time, jump, noise, mean = self._baseline(pair, profiles[0], low, high)
        ratio = np.exp(np.minimum(x @ own.beta, LARGEST_PREDICTOR))
        design = np.ascontiguousarray(self._among_all(pair, x).T)
        sizes = jump[:, None] * ratio, noise[:, None] * ratio
        return Increments(time, *sizes, mean, design, own.baseline.number)

    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProportionalHazard:
        hazard = self._fitted[pair]
        x = self._fixed_design(pair, np.array([profile]))
        ratio = float(np.exp(min(x[0] @ hazard.beta, LARGEST_PREDICTOR)))
        times = self._window(pair, profile, low, high)
        return ProportionalHazard(
            time=hazard.baseline.times[times],
            size=hazard.baseline.jump[times] * ratio,
            ratio=ratio,
            x=self._among_all(pair, x)[0],
            parameters=self._fit.jump_parameters(pair, times),
        )

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        estimates = super().cumulative(pair, times, wanted)
        if wanted is not Wanted.ERRORS or estimates.variance is not None:
            return estimates
        return estimates._replace(variance=partial(self._robust_cumulative_variances, pair, times))

    def _robust_cumulative_variances(self, pair: Pair, times: Floats, chosen: Positions) -> Floats:
        """The profiles of a stratum are multiples of one baseline, and share passes over units."""
        hazard = self._fitted[pair]
        linearisation = self._linearisation
        variance = np.full((self.profiles, chosen.size), np.nan)
        known = np.flatnonzero(self.known(pair))
        for stratum in np.unique(self.strata(pair)[known]).tolist():
            profiles = known[self.strata(pair)[known] == stratum]
            x = self._fixed_design(pair, profiles)
            ratios = np.exp(np.minimum(x @ hazard.beta, LARGEST_PREDICTOR))
            per_unit_of_hazard = self._among_all(pair, x) @ linearisation.loadings
            jumps = hazard.baseline.times_of(stratum)
            for chunk in chunks(chosen.size, linearisation.sources):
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
        variance = values.copy() if wanted is Wanted.ERRORS else None
        ends = self.last_times(request)
        for profile in np.flatnonzero(known).tolist():
            stop_if_abandoned()
            for served in gradients.prepare(profile):
                values[profile][:, served.times] = served.sums.estimates()
                if variance is not None:
                    variance[profile][:, served.times] = self._variances(served, request)
                self._note_rounding(served.spacing)
                part = request._replace(times=request.times[served.times])
                self._note_stranded(served.sums, part, ends[profile])
        values = values.reshape(-1, request.times.size)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        return Estimates(
            values, gradients, None if variance is None else variance.reshape(values.shape)
        )

    def _variances(self, served: Served, request: PredictionRequest) -> Floats:
        """(states, times), while the sums are at hand. States out of reach are exactly 0."""
        reached = np.unique([request.origin, *(target for _, target in request.factors)])
        times, places = np.divmod(np.arange(reached.size * served.times.size), reached.size)
        variance = np.zeros((request.states, served.times.size))
        for first in range(0, times.size, LANES):
            batch = slice(first, first + LANES)
            states = reached[places[batch]]
            gradient = np.zeros((self.parameters, states.size))
            served.sums.add_gradient(states, times[batch], gradient)
            root = self._linearisation.root(gradient)
            variance[states, times[batch]] = variances(root, self._linearisation.subtracted)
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
        if not (reported := int(np.searchsorted(request.times, end, side="right"))):
            return
        self.extrapolations += [
            f"The probability of {shown(self.graph.states[state])} may be overstated by over "
            f"{_MOST_STRANDED:.0%}: some stays there outlast all that were seen, and their hazard "
            "is then taken as 0."
            for state in range(request.states)
            if sums.stranded(state, reported - 1) > _MOST_STRANDED
        ]

    def _stay(self, pair: Pair, profile: int) -> Stay:
        own, x = self._fitted[pair], self._profiles(pair)[0][[profile]]
        coding = own.columns.coding
        if any(len(used & set(own.clocks)) > 1 for used in coding.variables_by_term.values()):
            raise ValueError(
                f"Predictions cannot follow a term of {self.graph.name(pair)} that has two clocks."
            )

        def shift(name: str, readings: Floats) -> Floats | None:
            if name not in own.clocks:
                return None
            values = self._steps.value(name, readings)
            if (levels := coding.levels.get(name)) is not None:
                # A stay of length 0 is never at risk, so its level may be unknown.
                values = np.where(np.isin(values, levels) | (readings > 0), values, levels[0])
            frame = self._newdata.frame.iloc[np.full(readings.size, profile)]
            moved = own.design(frame.assign(**own.clocks | {name: values}))
            return self._among_all(pair, np.nan_to_num(moved - x))

        stratum = int(self.strata(pair)[profile])
        jumps = own.baseline.times_of(stratum)
        coverage = own.baseline.coverage
        return Stay(
            pair=pair,
            reset=own.reset,
            parameters=self._fit.jump_parameters(pair, jumps),
            time=own.baseline.times[jumps],
            jump=own.baseline.jump[jumps],
            x=self._among_all(pair, x)[0],
            beta=self._among_all(pair, own.beta[None])[0],
            longest=np.inf if coverage is None else float(coverage.longest[stratum]),
            shift=shift,
        )
