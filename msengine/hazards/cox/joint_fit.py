"""Transitions that are fitted together: their solution, its variance and its refits."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.fitting.newton import Solution
from msengine.hazards.cox.estimability import repeated_columns
from msengine.hazards.cox.frailty import with_frailty
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.cox.maximising import maximise
from msengine.hazards.cox.smoothing import Smooth, fit_smooths
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Stack, connected_baselines, stacks_of
from msengine.hazards.cox.terms import TransitionTerms
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class JointFit:
    """In one group, the transitions that share a baseline or a coefficient. Most stand alone."""

    spec: Specification
    group: Group
    stacks: list[Stack]  # one for each baseline
    smooths: list[Smooth]
    repeats: dict[int, str]  # why each of these coefficients was left out before fitting
    wanted: Bools  # (coefficients,) all the others
    solution: Solution

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.wanted.size

    @property
    def blocks(self) -> list[Block]:
        return [stack.block for stack in self.stacks]

    @property
    def transitions(self) -> list[TransitionTerms]:
        return [transition for stack in self.stacks for transition in stack.transitions]

    def label(self, transition: TransitionTerms) -> dict[str, Any]:
        """The `by` columns, from and to."""
        return self.group.labels | self.spec.sample.graph.labels(transition.pair)

    def sweeps(self) -> list[Sweep]:
        solution = self.solution
        return [Sweep(block, solution.beta, solution.log_frailty) for block in self.blocks]

    @cached_property
    def influence(self) -> Floats:
        """(units, coefficients)"""
        scores = np.zeros((self.spec.sample.units.count, self.size))
        for sweep in self.sweeps():
            scores[:, sweep.block.columns] += sweep.unit_scores(len(scores))
        return scores @ self.solution.covariance

    def covariance(self, *, robust: bool) -> Floats:
        if robust:
            return self.spec.sample.units.covariance(self.influence)
        return self.solution.covariance

    def submodel(self, wanted: Bools, blocks: list[Block], penalty: Floats) -> Solution:
        """The maximum over fewer coefficients, for a test against this fit."""
        return _with_any_frailty(self.spec, blocks, maximise(blocks, penalty, wanted))

    def refit(self, draws: Draws, lane: int, beta: Floats | None = None) -> "JointFit":
        """With the weights of one replicate, and the smoothing held as it was chosen.

        `beta` is that replicate's row of the bootstrap's coefficients, if they are at hand. Where
        it has all that were solved for, only `beta` of the solution differs from the sample's.
        """
        factors = draws.factors(slice(None), lane)
        blocks = [block.reweighted(factors) for block in self.blocks]
        stacks = [
            replace(stack, block=block) for stack, block in zip(self.stacks, blocks, strict=True)
        ]
        full = self.solution
        finite = full.free & (full.infinite == 0)
        if beta is not None and self.spec.frailty is None and np.isfinite(beta[finite]).all():
            solution = replace(full, beta=np.where(finite, beta, full.beta))
        else:
            start = np.where(full.infinite == 0, full.beta, 0.0)
            plain = maximise(blocks, full.penalty, self.wanted, start)
            solution = _with_any_frailty(self.spec, blocks, plain, factors)
        return replace(self, stacks=stacks, solution=solution)


def fit_all(spec: Specification, analysis: Analysis) -> list[JointFit]:
    """Of every group in turn. The specification has learned its formulas."""
    fits = analysis.settings.fitter.spread(
        lambda task: _fit_jointly(spec, *task),
        list(product(analysis.groups, connected_baselines(spec))),
        "Cox models",
        [spec, *analysis.groups],
    )
    return list(fits)


def _fit_jointly(spec: Specification, group: Group, baselines: list[list[Pair]]) -> JointFit:
    stacks, size, smooths = stacks_of(spec, _with_relative_weights(spec.sample, group), baselines)
    blocks = [stack.block for stack in stacks]
    wanted = np.ones(size, dtype=bool)
    solution = _with_any_frailty(spec, blocks, fit_smooths(blocks, smooths, wanted))
    repeats = repeated_columns(spec, stacks) if solution.null.size else {}
    if repeats:
        wanted[list(repeats)] = False
        solution = _with_any_frailty(spec, blocks, fit_smooths(blocks, smooths, wanted))
    return JointFit(
        spec=spec,
        group=group,
        stacks=stacks,
        smooths=smooths,
        repeats=repeats,
        wanted=wanted,
        solution=solution,
    )


def _with_any_frailty(
    spec: Specification, blocks: list[Block], plain: Solution, copies: Floats | None = None
) -> Solution:
    """From the fit without one. `copies` says how often a replicate drew each family."""
    if spec.frailty is None:
        return plain
    if copies is None:
        copies = np.ones(spec.frailty.labels.size)
    return with_frailty(blocks, plain, copies, spec.frailty.variance)


def _with_relative_weights(sample: Sample, group: Group) -> Group:
    """Sampling weights are scaled to a mean of 1 over the subjects, as they enter the study.

    Otherwise their unit would pass for information, against a penalty or in a likelihood.
    """
    if sample.weight_column is None or sample.has_frequencies:
        return group
    rows = group.rows
    return replace(group, rows=replace(rows, weight=rows.weight / rows.weight[rows.first].mean()))
