"""Transitions that are fitted together: their solution, its variance and its replicates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.data.wording import listed
from msengine.fitting.basis import Basis
from msengine.fitting.newton import Solution
from msengine.hazards.cox.frailty import with_frailty
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.cox.maximising import maximise
from msengine.hazards.cox.smoothing import fit_smooths
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Part, number_coefficients, parts_of, stack
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.resampling.draws import multiplied_sums
from msengine_kernels.simd.lanes import LANES


def _with_relative_weights(sample: Sample, group: Group) -> Group:
    """Sampling weights are scaled to a mean of 1 over the subjects, as they enter the study.

    Otherwise their unit would pass for information, against a penalty or in a likelihood.
    """
    if sample.weight_column is None or sample.has_frequencies:
        return group
    rows = group.rows
    return replace(group, rows=replace(rows, weight=rows.weight / rows.weight[rows.first].mean()))


class Component:
    def __init__(
        self, spec: Specification, group: Group, baselines: list[list[Pair]], family: Codes | None
    ) -> None:
        self.spec, self.group = spec, group
        weighted = _with_relative_weights(spec.sample, group)
        members = [parts_of(spec, weighted, pairs) for pairs in baselines]
        self.parts = [part for each in members for part, *_ in each]
        self.size, self.smooths = number_coefficients(spec, self.parts)
        self.stacks = [stack(spec, each, family) for each in members]
        self.blocks = [each.block for each in self.stacks]
        self._families = 0 if family is None else int(family.max()) + 1
        self.wanted = np.ones(self.size, dtype=bool)
        self.solution = self.solve(self.wanted)
        self._repeats = self._repeated_columns() if self.solution.null.size else {}
        if self._repeats:
            self.wanted[list(self._repeats)] = False
            self.solution = self.solve(self.wanted)

    def _repeated_columns(self) -> dict[int, str]:
        """Columns that repeat earlier ones in the full data: dropping them recodes nothing."""
        found = {}
        for part in self.parts:
            if self.spec.moves(part.pair):
                continue
            design = self.spec.designs[self.spec.formulas[part.pair]]
            names = ["", *design.coding.names]
            basis = Basis.of(np.column_stack([np.ones(len(design.matrix)), design.matrix]))
            for column, direction in zip(np.flatnonzero(~basis.kept), basis.free().T, strict=True):
                others = [
                    names[k]
                    for k in np.flatnonzero(np.abs(direction) * basis.scale > 1e-6)
                    if k not in (0, column)
                ]
                for k in part.columns.of_term(names[column]):
                    found[int(part.coefficients[k])] = (
                        f"is collinear with {listed(others)}" if others else "is constant"
                    )
        return found

    def solve(
        self,
        wanted: Bools,
        blocks: list[Block] | None = None,
        families: Floats | None = None,
        *,
        penalty: Floats | None = None,
        start: Floats | None = None,
    ) -> Solution:
        """The smoothing is chosen anew unless a penalty is given."""
        blocks = blocks or self.blocks
        if penalty is None:
            solution = fit_smooths(blocks, self.smooths, wanted)
        else:
            solution = maximise(blocks, penalty, wanted, start)
        if not self._families:
            return solution
        copies = np.ones(self._families) if families is None else families
        return with_frailty(blocks, solution, copies, self.spec.frailty_variance)

    def notes(self) -> list[str]:
        solution, notes = self.solution, []
        for part in self.parts:
            name, origins = self.spec.sample.graph.name(part.pair), part.columns.origins
            if not part.events and not solution.known[part.coefficients].all():
                notes.append(f"{name} has no events; its effects cannot be estimated.")
                continue
            for term, k in zip(origins, part.coefficients.tolist(), strict=True):
                if solution.infinite[k]:
                    notes.append(
                        f"The effect of {term!r} on {name} has no finite estimate (it tends to "
                        f"{'+' if solution.infinite[k] > 0 else '-'}infinity). Drop the term from "
                        "this transition, or share it with another."
                    )
                elif k in self._repeats:
                    notes.append(
                        f"{term!r} {self._repeats[k]} on {name}, so its effect is missing."
                    )
                elif not solution.converged:
                    notes.append(
                        f"The fit of {term!r} on {name} does not converge, so it is missing."
                    )
                elif not solution.known[k]:
                    tied: Any = (
                        np.abs(solution.null[:, np.abs(solution.null[k]) > 1e-6]) > 1e-6
                    ).any(axis=1)
                    others = dict.fromkeys(
                        t
                        for t, c in zip(origins, part.coefficients, strict=True)
                        if tied[c] and t != term
                    )
                    fault = f"is collinear with {listed(others)}" if others else "is constant"
                    notes.append(
                        f"{term!r} {fault} among those at risk of {name}, so its effect is missing."
                    )
        return [self.group.about(note) for note in notes]

    def sweeps(self) -> list[Sweep]:
        return [
            Sweep(block, self.solution.beta, self.solution.log_frailty) for block in self.blocks
        ]

    def part(self, pair: Pair) -> Part:
        return next(part for part in self.parts if part.pair == pair)

    @cached_property
    def influence(self) -> Floats:
        """(units, coefficients)"""
        scores = np.zeros((self.spec.sample.units.count, self.size))
        for sweep in self.sweeps():
            scores[:, sweep.block.columns] += sweep.unit_scores(len(scores))
        return scores @ self.solution.covariance

    def covariance(self, variance: str | None) -> Floats:
        if variance != "robust":
            return self.solution.covariance
        return self.spec.sample.units.covariance(self.influence)

    def refit(self, draws: Draws, lane: int) -> tuple[list[Block], Solution]:
        """With the weights of one replicate, and the smoothing held as it was chosen."""
        factors, blocks = draws.factors(slice(None), lane), []
        for block in self.blocks:
            own = np.zeros_like(block.weight)
            own[: block.unit.size] = factors.take(block.unit)
            copies = block.copies if draws.base else np.rint(block.copies * own)
            blocks.append(replace(block, weight=block.weight * own, copies=copies))
            blocks[-1].__dict__["reach"] = block.reach
        full = self.solution
        start = np.where(full.infinite == 0, full.beta, 0.0)
        return blocks, self.solve(self.wanted, blocks, factors, penalty=full.penalty, start=start)

    def replicates(self, draws: Draws) -> Floats:
        out = np.full((LANES, self.size, 1), np.nan)
        for lane in range(draws.lanes * bool(self.solution.known.any())):
            solution = self.refit(draws, lane)[1]
            out[lane, solution.known, 0] = solution.beta[solution.known]
        return out

    def linearised(self, draws: Sequence[Draws]) -> Floats:
        sums = np.zeros((len(draws), self.size, LANES))
        for each, total in zip(draws, sums, strict=True):
            multiplied_sums(self.influence, each.values, total)
        return np.concatenate(sums, axis=1).T[:, :, None]
