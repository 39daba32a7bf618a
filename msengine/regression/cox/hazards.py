"""A Cox model's hazards at some profiles."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.scales import ENTRY_TIME
from msengine.data.wording import listed
from msengine.regression.cox.fitted import FittedCox
from msengine.regression.cox.renewal import Stay, renewal_probabilities
from msengine.regression.synthesis import Increments, JumpHazards, Question
from msengine_kernels.compiling import Bools, Floats, Positions


class CoxHazards(JumpHazards):
    def __init__(self, graph: Graph, fitted: FittedCox, newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fitted, self._steps, self._newdata = fitted.hazards, fitted.steps, newdata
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
        complete, eventless = np.isfinite(x).all(axis=1), not own.baseline.times.size
        determined = own.settled & ~(np.abs(x @ own.free) > 1e-6).any(axis=1) | eventless
        for lacking, reason in (
            (~complete, "lack a covariate"),
            (stratum < 0, f"are in no stratum of {name}"),
            (complete & ~determined, f"need a coefficient of {name} that is missing"),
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

    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> Increments:
        own, x = self._fitted[pair], self._profiles(pair)[0][profiles]
        if own.moves:
            raise ValueError(
                f"The hazard of {self.graph.name(pair)} depends on two clocks, so it has no one "
                "cumulative hazard. Use predict()."
            )
        if ENTRY_TIME in own.clocks:
            x = own.design(self._newdata.frame.iloc[profiles])
        time, jump, noise, mean = self._baseline(pair, profiles[0], low, high)
        ratio = np.exp(np.minimum(x @ own.beta, 300))
        design = np.ascontiguousarray(self._among_all(pair, x).T)
        sizes = jump[:, None] * ratio, noise[:, None] * ratio
        return Increments(time, *sizes, mean, design, own.baseline.number)

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        if self.markov(question.factors):
            return super().occupy(question, infer)
        out = np.full((2, self.profiles, question.states, question.times.size), np.nan)
        profiles = [profile for own, _ in self.in_lanes(question.factors) for profile in own]
        for profile in profiles:
            stays = [self._stay(pair, profile) for pair in question.factors]
            out[:, profile] = renewal_probabilities(
                stays, question, self.covariance if infer else None, self.remarks
            )
        return out[0].reshape(-1, question.times.size), out[1].reshape(-1, question.times.size)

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

        baseline = self._baseline(pair, profile, -np.inf, np.inf)
        x_and_beta = self._among_all(pair, np.vstack([x, own.beta]))
        return Stay(
            pair, own.reset, own.baseline.number, *baseline, x_and_beta[0], x_and_beta[1], shift
        )
