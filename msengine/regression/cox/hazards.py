"""A Cox model's hazards at some profiles, with Breslow's baseline."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.scales import ENTRY_TIME
from msengine.data.wording import listed
from msengine.regression.cox.component import Component
from msengine.regression.cox.likelihood import Block, Sweep
from msengine.regression.cox.newton import Solution, reach_of
from msengine.regression.cox.renewal import Stay, renewal_probabilities
from msengine.regression.cox.stacking import Part, Stack
from msengine.regression.hazard_design import any_readings, clocks_in
from msengine.regression.synthesis import Increments, JumpHazards, Question
from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False)
class _Transition:
    component: Component
    part: Part
    stack: Stack
    solution: Solution
    baseline: tuple[Floats, Floats, Floats]  # from `Sweep.breslow`
    number: int  # of the baseline
    offset: int  # of the component among all coefficients


class CoxHazards(JumpHazards):
    def __init__(
        self,
        fits: list[tuple[Component, list[Block], Solution]],
        newdata: pd.DataFrame,
        variance: str | None,
    ) -> None:
        from scipy.linalg import block_diag

        self._spec, self._newdata = fits[0][0].spec, newdata
        super().__init__(self._spec.h._graph, len(newdata))
        self.covariance = np.ascontiguousarray(
            block_diag(*(component.covariance(variance) for component, *_ in fits))
        )
        self._transitions: dict[Pair, _Transition] = {}
        self._rows: dict[Pair, tuple[Floats, Positions, Bools]] = {}
        offset = 0
        for component, blocks, solution in fits:
            for stack, block in zip(component.stacks, blocks, strict=True):
                baseline, number = (
                    Sweep(block, solution.beta, solution.log_frailty).breslow(),
                    len(self._transitions),
                )
                for part in stack.parts:
                    self._transitions[part.pair] = _Transition(
                        component, part, stack, solution, baseline, number, offset
                    )
            offset += component.size

    def _clocks(self, pair: Pair) -> list[str]:
        return clocks_in(self._spec.formulas[pair], self._spec.h)

    def _design(self, pair: Pair, frame: pd.DataFrame) -> Floats:
        """(rows, the component's coefficients), centred as in the fit."""
        own = self._transitions[pair]
        x = np.zeros((len(frame), own.component.size))
        x[:, own.part.coefficients] = own.part.columns.apply(frame)
        x[:, own.stack.block.columns] -= own.stack.block.centre
        return x

    def _any_clock_values(self, pair: Pair) -> dict[str, Any]:
        coding = self._transitions[pair].part.columns.coding
        return any_readings(self._spec.formulas[pair], coding, self._spec.h)

    def _profiles(self, pair: Pair) -> tuple[Floats, Positions, Bools]:
        """The design at some reading of the clocks, the stratum, and whether all is known."""
        if pair in self._rows:
            return self._rows[pair]
        own, name, frame = self._transitions[pair], self.graph.name(pair), self._newdata
        x, columns = (
            self._design(pair, frame.assign(**self._any_clock_values(pair))),
            self._spec.strata[pair],
        )
        if absent := [column for column in columns if column not in frame]:
            raise ValueError(f"The new data lack {listed(absent)}, which stratifies {name}.")
        numbers = {tuple(label.values()): k for k, label in enumerate(own.stack.strata)}
        stratum = np.array(
            [numbers.get(tuple(row), -1) for row in frame[columns].to_numpy(dtype=object)]
        )
        complete, solution = np.isfinite(x).all(axis=1), own.solution
        directions = solution.null / reach_of(own.component.blocks, own.component.size)[:, None]
        coding, clocks = own.part.columns.coding, set(self._clocks(pair))
        for term, used in zip(coding.spec.term_indices, coding.variables_by_term, strict=True):
            if used and used <= clocks:  # What the baseline absorbs of a clock does no harm.
                directions[own.part.coefficients[own.part.columns.of_term(str(term))]] = 0.0
        settled = solution.converged and not solution.infinite[own.stack.block.columns].any()
        determined = settled & ~(np.abs(x @ directions) > 1e-6).any(axis=1) | (
            not own.stack.block.events.any()
        )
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
        return self._transitions[pair].stack.block.at_risk.times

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
        own, (times, jump, noise, mean) = (
            self._transitions[pair],
            self._baseline(pair, profile, -np.inf, np.inf),
        )
        beta = own.solution.beta
        if change is not None:
            generator = np.random.default_rng(
                [change[1], own.number, int(self.strata(pair)[profile])]
            )
            jump = generator.gamma((jump / noise) ** 2, noise**2 / jump) * np.exp(-mean @ change[0])
            beta = beta + change[0][own.offset : own.offset + beta.size]

        def ratios(frame: pd.DataFrame | None) -> Floats:
            return np.exp(
                (self._profiles(pair)[0] if frame is None else self._design(pair, frame)) @ beta
            )

        return times, np.append(0, np.cumsum(jump)), ratios

    def kinds(self) -> Positions:
        strata = np.column_stack(
            [np.zeros(self.profiles), *(stratum for _, stratum, _ in self._rows.values())]
        )
        return np.unique(strata, axis=0, return_inverse=True)[1].ravel()

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return not any(self._spec.reset[pair] or self._clocks(pair) for pair in pairs)

    def _baseline(
        self, pair: Pair, profile: int, low: float, high: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The times in (low, high], the jumps, their noise, and the means of all coefficients."""
        own, stratum = self._transitions[pair], self._profiles(pair)[1][profile]
        at_risk = own.stack.block.at_risk
        begin, end = at_risk.sets.first_time[stratum : stratum + 2]
        kept = slice(
            *(begin + np.searchsorted(at_risk.times[begin:end], [low, high], side="right"))
        )
        jump, noise, means = (values[kept] for values in own.baseline)
        mean = np.zeros((jump.size, len(self.covariance)))
        mean[:, own.offset + own.stack.block.columns] = means
        return at_risk.times[kept], jump, noise, mean

    def _among_all(self, pair: Pair, x: Floats) -> Floats:
        offset, out = self._transitions[pair].offset, np.zeros((len(x), len(self.covariance)))
        out[:, offset : offset + x.shape[1]] = x
        return out

    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> Increments:
        own, x = self._transitions[pair], self._profiles(pair)[0][profiles]
        if self._spec.moves(pair):
            raise ValueError(
                f"The hazard of {self.graph.name(pair)} depends on two clocks, so it has no one "
                "cumulative hazard. Use predict()."
            )
        if ENTRY_TIME in self._clocks(pair):
            x = self._design(pair, self._newdata.iloc[profiles])
        time, jump, noise, mean = self._baseline(pair, profiles[0], low, high)
        ratio = np.exp(np.minimum(x @ own.solution.beta, 300))
        design = np.ascontiguousarray(self._among_all(pair, x).T)
        return Increments(
            time, jump[:, None] * ratio, noise[:, None] * ratio, mean, design, own.number
        )

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        if self.markov(question.factors):
            return super().occupy(question, infer)
        out = np.full((2, self.profiles, question.states, question.times.size), np.nan)
        for profile in (profile for own, _ in self.in_lanes(question.factors) for profile in own):
            stays = [self._stay(pair, profile) for pair in question.factors]
            out[:, profile] = renewal_probabilities(
                stays, question, self.covariance if infer else None, self.remarks
            )
        return out[0].reshape(-1, question.times.size), out[1].reshape(-1, question.times.size)

    def _stay(self, pair: Pair, profile: int) -> Stay:
        own, clocks, x = (
            self._transitions[pair],
            self._clocks(pair),
            self._profiles(pair)[0][[profile]],
        )
        if any(len(used & set(clocks)) > 1 for used in own.part.columns.coding.variables_by_term):
            raise ValueError(
                f"Predictions cannot follow a term of {self.graph.name(pair)} that has two clocks."
            )

        def shift(name: str, readings: Floats) -> Floats | None:
            if name not in clocks:
                return None
            frame = self._newdata.iloc[np.full(readings.size, profile)].assign(
                **self._any_clock_values(pair)
            )
            values = self._spec.steps.value(name, readings)
            if (
                levels := own.part.columns.coding.levels.get(name)
            ) is not None:  # A stay of length 0 is never at risk.
                values = np.where(np.isin(values, levels) | (readings > 0), values, levels[0])
            return self._among_all(
                pair, np.nan_to_num(self._design(pair, frame.assign(**{name: values})) - x)
            )

        beta = self._among_all(pair, own.solution.beta[None])[0]
        baseline = self._baseline(pair, profile, -np.inf, np.inf)
        return Stay(
            pair,
            self._spec.reset[pair],
            own.number,
            *baseline,
            self._among_all(pair, x)[0],
            beta,
            shift,
        )
