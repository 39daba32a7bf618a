"""A Cox model's hazards at some profiles."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.sample import ENTRY_TIME, TIME_IN_STATE
from msengine.data.wording import listed, shown
from msengine.hazards.coverage import Followed
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.lattices import LEAST_STEPS, Spacing, lattices
from msengine.hazards.cox.linearisation import baseline_errors, in_batches, variances
from msengine.hazards.cox.markov_gradients import LARGEST_PREDICTOR, markov_gradients
from msengine.hazards.cox.semi_markov import RenewalSums
from msengine.hazards.cox.stays import Gradients, Stay
from msengine.hazards.profiles import Increments, JumpHazards, Question
from msengine_kernels.compiling import Bools, Floats, Positions

_MOST_STRANDED = 0.05  # of a state's mass, in stays that are longer than any in the data


class CoxHazards(JumpHazards):
    def __init__(self, graph: Graph, fitted: FittedCox, newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fitted, self._steps, self._newdata = fitted.hazards, fitted.steps, newdata
        self._fit = fitted
        self._robust = fitted.joint_covariance is not None
        influences = [own.baseline.influence for own in fitted.hazards.values()]
        self.units_per_error = max((own.units for own in influences if own is not None), default=0)
        unknown = np.zeros((fitted.size, fitted.size))
        self.covariance = unknown if fitted.covariance is None else fitted.covariance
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

    def for_simulation(
        self, pair: Pair, profile: int, change: tuple[Floats, int] | None
    ) -> tuple[Floats, Floats, Callable[[pd.DataFrame | None], Floats]]:
        """A profile's baseline: its times, its sum before and after each, and a function that
        gives the hazard ratios of a frame, or of all profiles.

        `change` is a shift of all coefficients, and a seed for the baseline's own noise.
        """
        own = self._fitted[pair]
        times, jump, noise, mean = self._baseline(pair, profile, -np.inf, np.inf)
        beta = own.beta
        if change is not None:
            shift, seed = change
            stratum = int(self.strata(pair)[profile])
            generator = np.random.default_rng([seed, own.baseline.number, stratum])
            jump = generator.gamma((jump / noise) ** 2, noise**2 / jump) * np.exp(-mean @ shift)
            beta = beta + shift[own.offset : own.offset + beta.size]

        def ratios(frame: pd.DataFrame | None) -> Floats:
            return np.exp((self._profiles(pair)[0] if frame is None else own.design(frame)) @ beta)

        return times, np.append(0, np.cumsum(jump)), ratios

    def kinds(self) -> Positions:
        strata = [np.zeros(self.profiles), *(stratum for _, stratum, _ in self._rows.values())]
        return np.unique(np.column_stack(strata), axis=0, return_inverse=True)[1].ravel()

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return not any(self._fitted[pair].reset or self._fitted[pair].clocks for pair in pairs)

    def depends_on_entry(self, pair: Pair) -> bool:
        own = self._fitted[pair]
        return own.reset or ENTRY_TIME in own.clocks or TIME_IN_STATE in own.clocks

    def _baseline(
        self, pair: Pair, profile: int, low: float, high: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The times in (low, high], the jumps, their noise, and the means of all coefficients."""
        own, stratum = self._fitted[pair].baseline, self.strata(pair)[profile]
        begin, end = own.first_time[stratum : stratum + 2]
        kept = slice(*(begin + np.searchsorted(own.times[begin:end], [low, high], side="right")))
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

    def cumulative(self, pair: Pair, times: Floats, infer: bool) -> tuple[Floats, Floats]:
        estimate, variance = super().cumulative(pair, times, infer and not self._robust)
        if infer and self._robust:
            known = np.flatnonzero(self.known(pair))
            strata = self.strata(pair)[known]
            for stratum in np.unique(strata).tolist():
                profiles = known[strata == stratum]
                variance[profiles] = self._cumulative_variances(pair, stratum, profiles, times)
        return estimate, variance

    def _cumulative_variances(
        self, pair: Pair, stratum: int, profiles: Positions, times: Floats
    ) -> Floats:
        """The profiles are multiples of one baseline, so they share the passes over the units."""
        own = self._fitted[pair]
        jumps = own.baseline.times_of(stratum)
        x = self._fixed_design(pair, profiles)
        ratios = np.exp(np.minimum(x @ own.beta, LARGEST_PREDICTOR))
        out = np.empty((profiles.size, times.size))
        for batch in in_batches(times.size):
            counted = (own.baseline.times[jumps, None] <= times[batch]).astype(np.float64)
            total = own.baseline.jump[jumps] @ counted
            errors = baseline_errors(
                self._fit, {(own.baseline.number, stratum): counted}, total.size
            )
            out[:, batch] = [
                errors.with_coefficients(np.outer(row, total)) for row in self._among_all(pair, x)
            ]
        return out * ratios[:, None] ** 2

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        markov = self.markov(question.factors)
        if markov and not (infer and self._robust):
            return super().occupy(question, infer)
        shape = (self.profiles, question.states, question.times.size)
        estimate, variance = np.full((2, *shape), np.nan)
        if markov:
            estimate[:] = super().occupy(question, infer=False)[0].reshape(shape)
        ends = self.last_times(question)
        for profile in [each for own, _ in self.in_lanes(question.factors) for each in own]:
            stays = [self._stay(pair, profile) for pair in question.factors]
            if markov:
                variance[profile] = self._variances(markov_gradients(stays, question), question)
                continue
            for spacing, served in lattices(stays, question):
                part = question._replace(times=question.times[served])
                sums = RenewalSums(stays, part, spacing)
                estimate[profile][:, served] = sums.estimates()
                if infer:
                    variance[profile][:, served] = self._variances(sums.gradients(), part)
                self._note_rounding(spacing)
                self._note_stranded(sums, part, ends[profile])
        return estimate.reshape(-1, shape[2]), variance.reshape(-1, shape[2])

    def _variances(self, gradients: Gradients, question: Question) -> Floats:
        out = np.zeros((question.states, question.times.size))
        for outputs, gradient in gradients:
            out[outputs.states, outputs.times] = variances(self._fit, gradient)
        return out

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

    def _note_stranded(self, sums: RenewalSums, question: Question, end: float) -> None:
        if not (reported := int(np.searchsorted(question.times, end, side="right"))):
            return
        self.extrapolations += [
            f"The probability of {shown(self.graph.states[state])} may be overstated by over "
            f"{_MOST_STRANDED:.0%}: some stays there outlast all that were seen, and their hazard "
            "is then taken as 0."
            for state in range(question.states)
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
            baseline=(own.baseline.number, stratum),
            time=own.baseline.times[jumps],
            jump=own.baseline.jump[jumps],
            x=self._among_all(pair, x)[0],
            beta=self._among_all(pair, own.beta[None])[0],
            longest=np.inf if coverage is None else float(coverage.longest[stratum]),
            shift=shift,
        )
