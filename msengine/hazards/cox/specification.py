"""What a Cox model is made of, with its formulas learned once for all transitions and groups."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.clock import merge_times
from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import ENTRY_TIME, Sample
from msengine.formulas.design import Design, build_design, learn_factors
from msengine.formulas.factors import Memory, needs_other_rows
from msengine.formulas.terms import Factor, parse
from msengine.hazards.clocks import (
    TimeSteps,
    at_risk_in,
    clocks_in,
    cut_for_clocks,
    design_with_entry,
    with_entry_times,
)
from msengine.hazards.cox.smoothing import PSpline
from msengine_kernels.compiling import Codes, Floats

Range = tuple[float, float]
_FEWEST_SPLINE_VALUES = 4


class RowsAtRisk(NamedTuple):
    """The rows at risk of a transition, on its clock."""

    pair: Pair
    rows: Episodes
    entered: Floats  # when the stay of each row began
    baseline: list[tuple[Pair, Episodes]]  # the transitions that share its baseline, with it


class Frailty(NamedTuple):
    """The families that share a frailty."""

    column: str
    labels: pd.Index  # of the families
    family: Codes  # of each row of the covariates
    variance: float | None  # None if it is to be estimated


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """The checked options of `cox`, by transition."""

    sample: Sample
    formulas: dict[Pair, str]
    reset: dict[Pair, bool]  # Its baseline runs on the time in the state.
    strata: dict[Pair, list[str]]
    baselines: list[list[Pair]]  # the transitions that have each
    shared: list[tuple[str, list[Pair] | None]]  # None: wherever the term appears
    splines: dict[str, PSpline]
    steps: TimeSteps
    efron: bool
    frailty: Frailty | None
    # What `learned` adds, by formula.
    designs: dict[str, Design] = field(default_factory=dict)  # of those without a moving clock
    memories: dict[str, Memory] = field(default_factory=dict)  # of those with one
    ranges: dict[str, dict[str, Range]] = field(default_factory=dict)  # of each spline term

    def moves(self, pair: Pair) -> bool:
        return bool(self.moving_clocks(self.formulas[pair]))

    def moving_clocks(self, formula: str) -> set[str]:
        return set(clocks_in(formula, self.sample)) - {ENTRY_TIME}

    def at_risk(self, group: Group, pairs: list[Pair]) -> list[RowsAtRisk]:
        """For the transitions of one baseline."""
        sample = self.sample
        clocked = [on_clock(sample, group.rows, pair[0], self.reset[pair]) for pair in pairs]
        rows = [in_state for in_state, _ in clocked]
        if len(pairs) > 1 and self.reset[pairs[0]]:
            starts = np.concatenate([in_state.start for in_state in rows])
            stops = np.concatenate([in_state.stop for in_state in rows])
            clock = merge_times(starts, stops, sample.clock.tolerance, sample.clock.typical)[0]
            rows = [replace(r, start=clock.snap(r.start), stop=clock.snap(r.stop)) for r in rows]
        baseline = list(zip(pairs, rows, strict=True))
        return [
            RowsAtRisk(pair, in_state, entered, baseline)
            for (pair, in_state), (_, entered) in zip(baseline, clocked, strict=True)
        ]

    def pieces(self, at_risk: RowsAtRisk) -> tuple[Episodes, Sample]:
        """The rows cut at the event times of their baseline, as `cut_for_clocks` gives them."""
        pair = at_risk.pair
        events = [rows.stop[rows.target == target] for (_, target), rows in at_risk.baseline]
        return cut_for_clocks(
            self.sample,
            self.formulas[pair],
            at_risk.rows,
            at_risk.entered,
            reset=self.reset[pair],
            times=np.unique(np.concatenate(events)),
            steps=self.steps,
        )

    def learned(self, groups: list[Group]) -> "Specification":
        """With the codings of all formulas, and the ranges of their splines."""
        if set(self.formulas.values()) <= self.ranges.keys():
            return self
        return _Learner(self, groups).specification()


class _Learner:
    """Covariates are learned from the subjects' rows, and moving clocks from all their readings."""

    def __init__(self, spec: Specification, groups: list[Group]) -> None:
        self._spec = spec
        self._groups = groups
        self._formulas = list(dict.fromkeys(spec.formulas.values()))

    def specification(self) -> Specification:
        spec = self._spec
        shared = Memory(takes_offsets=True)
        for factor, users in self._shared_factors():
            self._learn(shared, [factor], users)
        designs = {}
        memories = {}
        for formula in self._formulas:
            if spec.moving_clocks(formula):
                memories[formula] = shared.copy()
                self._learn(memories[formula], self._factors(formula), [formula])
            else:
                origins = self._origins([formula])
                designs[formula] = design_with_entry(spec.sample, formula, origins, shared)
        learned = replace(spec, designs=designs, memories=memories)
        return replace(learned, ranges=self._ranges(learned))

    def _factors(self, formula: str) -> list[Factor]:
        return parse(formula, self._spec.sample.covariates.columns).factors

    def _origins(self, formulas: list[str]) -> list[int]:
        return [pair[0] for pair, formula in self._spec.formulas.items() if formula in formulas]

    def _shared_factors(self) -> Iterator[tuple[Factor, list[str]]]:
        """A shared coefficient needs one meaning, though its formulas are known on other rows."""
        if not self._spec.shared:
            return
        columns = self._spec.sample.covariates.columns
        terms = [_as_named(term, columns) for term, _ in self._spec.shared]
        users: dict[str, list[str]] = {}
        factors = {}
        for formula in self._formulas:
            for factor in self._factors(formula):
                if any(_mentions(term, factor) for term in terms):
                    factors[factor.name] = factor
                    users.setdefault(factor.name, []).append(formula)
        for name, formulas in users.items():
            if len(formulas) > 1:
                yield factors[name], formulas

    def _learn(self, memory: Memory, factors: list[Factor], formulas: list[str]) -> None:
        sample = self._spec.sample
        clocks = self._spec.moving_clocks(formulas[0])
        if fixed := [factor for factor in factors if not factor.words & clocks]:
            used = at_risk_in(sample, self._origins(formulas))
            learn_factors(memory, fixed, [with_entry_times(sample)], used)
        moving = [
            factor
            for factor in factors
            if factor.words & clocks
            and needs_other_rows(factor)
            and factor.name not in memory.factors
        ]
        samples = list(self._readings(formulas)) if moving else []
        if samples:
            learn_factors(memory, moving, samples)

    def _readings(self, formulas: list[str]) -> Iterator[Sample]:
        """The pieces of every group and transition with one of these formulas."""
        spec = self._spec
        for pairs in spec.baselines:
            if any(spec.formulas[pair] in formulas for pair in pairs):
                for group in self._groups:
                    for at_risk in spec.at_risk(group, pairs):
                        if spec.formulas[at_risk.pair] in formulas and len(at_risk.rows):
                            yield spec.pieces(at_risk)[1]

    def _ranges(self, spec: Specification) -> dict[str, dict[str, Range]]:
        extremes = {formula: self._extremes(spec, formula) for formula in self._formulas}
        shared = {term for term, _ in spec.shared}
        ranges: dict[str, dict[str, Range]] = {formula: {} for formula in self._formulas}
        for formula, by_term in extremes.items():
            for name, values in by_term.items():
                if np.unique(values).size < _FEWEST_SPLINE_VALUES:
                    raise ValueError(f"{name!r} has fewer than four values, too few for a spline.")
                if name in shared:
                    values = np.concatenate(
                        [terms[name] for terms in extremes.values() if name in terms]
                    )
                ranges[formula][name] = (float(values.min()), float(values.max()))
        return ranges

    def _extremes(self, spec: Specification, formula: str) -> dict[str, Floats]:
        """For each spline term of a formula its least and greatest values, and a few others."""
        if not spec.splines:
            return {}
        designs: Iterator[Design]
        if formula in spec.designs:
            designs = iter([spec.designs[formula]])
        else:
            memory = spec.memories[formula]
            designs = (
                build_design(cut, formula, memory=memory) for cut in self._readings([formula])
            )
        extremes: dict[str, Floats] = {}
        for design in designs:
            for name in spec.splines:
                if name in design.coding.names and name not in design.coding.offsets:
                    values = _few_of(design.matrix[:, design.coding.names.index(name)])
                    extremes[name] = np.append(extremes.get(name, []), values)
        return extremes


def _few_of(values: Floats) -> Floats:
    """The extremes and enough distinct values for a spline, without sorting all if it can."""
    distinct = np.unique(values[:1000])
    if distinct.size < _FEWEST_SPLINE_VALUES:
        distinct = np.unique(values)
    return np.append(distinct[:_FEWEST_SPLINE_VALUES], [values.min(), values.max()])


def _as_named(term: str, columns: pd.Index) -> str:
    """A term as tables spell it. The name of one column, such as g[T.b], stays as it is."""
    try:
        return next(name for name in parse(term, columns).terms if name != "1")
    except (ValueError, StopIteration):
        return str(term)


def _mentions(term: str, factor: Factor) -> bool:
    return re.search(rf"(^|:)`?{re.escape(factor.name)}`?($|[:\[])", term) is not None


def on_clock(sample: Sample, rows: Episodes, origin: int, reset: bool) -> tuple[Episodes, Floats]:
    """The rows in a state, and when each stay began."""
    in_state = np.flatnonzero((rows.origin == origin) & (rows.stop > rows.start))
    entered = rows.entered.take(in_state)
    rows = rows[in_state]
    if reset and in_state.size:
        rows = replace(rows, start=rows.start - entered, stop=rows.stop - entered)
        # Durations inherit the rounding of the times that they are differences of.
        merge_times(rows.start, rows.stop, sample.clock.tolerance, sample.clock.typical)
    return rows, entered
