"""One regression over time, for one group and outcome: its coefficients and their inference."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.data.wording import listed, span
from msengine.direct.equations import Equations, Influence
from msengine.direct.follow_up import FollowUp
from msengine.direct.path import Nulls
from msengine.fitting.basis import Basis, collinearity_notes
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design
from msengine.formulas.terms import INTERCEPT
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.links import CAUCHIT, IDENTITY, Model
from msengine_kernels.resampling.draws import multiplied_sums
from msengine_kernels.simd.lanes import LANES

_FAR_OUT = 30


@dataclass(frozen=True, eq=False)
class Terms:
    """What the regressions of one call share."""

    coding: Coding
    designs: dict[float, Design]  # at each landmark
    columns: list[int]  # of the design: the time-varying ones, then the constant ones
    varying: int
    model: Model
    exact: bool  # Inference uses the exact Jacobian.
    units: Units

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        designs: dict[float, Design],
        constant: Any,
        model: Model,
        *,
        exact: bool,
    ) -> "Terms":
        """`constant` names terms, or is True for all but the intercept."""
        design = next(iter(designs.values()))  # They share their coding and their matrix.
        names = design.coding.names
        if constant is True:
            constant = [name for name in names if name != INTERCEPT]
        fixed = {column for term in as_list(constant) for column in design.coding.columns_of(term)}
        whole = Basis.of(design.matrix)
        analysis.problems += collinearity_notes(whole, names)
        kept = np.flatnonzero(whole.kept).tolist()
        varying = [column for column in kept if column not in fixed]
        if not varying or (INTERCEPT in names and names.index(INTERCEPT) in fixed):
            raise ValueError(
                "The intercept must be free to vary over time. Keep it out of constant=."
            )
        columns = varying + [column for column in kept if column in fixed]
        return cls(
            design.coding, designs, columns, len(varying), model, exact, analysis.sample.units
        )

    @property
    def names(self) -> list[str]:
        return self.coding.names


class Problem(ABC):
    """Subclasses set `equations`, and leave the solution in `beta` and `nulls`."""

    equations: Equations

    def __init__(
        self,
        terms: Terms,
        group: Group,
        label: dict[str, Any],
        s: float,
        grid: Grid,
        at: Positions,
        subjects: Episodes,
    ) -> None:
        self.terms = terms
        self.group = group
        self.label = label
        self.s = s
        self.grid = grid
        self.subjects = subjects
        self.at = at  # the positions of the times that get inference
        x = terms.designs[s].of(subjects)
        self.x = x if terms.columns == list(range(x.shape[1])) else x.take(terms.columns, axis=1)
        self.basis = Basis.of(self.x)
        self.rows = self.basis.rows(self.x)
        self.varying = int(self.basis.kept[: terms.varying].sum())
        self.beta = np.full((grid.times.size, self.rows.shape[1]), np.nan)  # for `rows`
        self.nulls: Nulls = []
        self.unit = np.arange(len(subjects), dtype=np.int32)  # of each subject, among `units`
        self.units = terms.units.of_subject[subjects.subject]
        if terms.units.count < terms.units.of_subject.size:
            self.units, unit = np.unique(self.units, return_inverse=True)
            self.unit = unit.astype(np.int32)

    @abstractmethod
    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        """Solve in place with each subject's weight multiplied by its factor."""

    def prepare_replicates(self, runner: Runner) -> None:  # noqa: B027
        """Do once what all refits share."""

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        """Solve in place whichever replicates have a faster way, and return those that are left."""
        return np.ones(draws.lanes, dtype=bool)

    def _factors_of(self, draws: Draws, lanes: Positions) -> Floats:
        """(lanes, subjects)"""
        return np.ascontiguousarray(draws.values.take(self.units[self.unit], axis=0).T[lanes])

    @abstractmethod
    def follow_up(self) -> FollowUp | None:
        """What the check of censoring needs, or None if there is nothing to check."""

    @abstractmethod
    def failures(self) -> list[str]:
        """Why times are missing."""

    def null_at(self, position: int) -> Floats:
        latest = bisect_right(self.nulls, position, key=lambda entry: entry[0])
        return self.nulls[latest - 1][1] if latest else np.zeros((self.varying, self.varying))

    def as_terms(self, values: Floats) -> Floats:
        """From (..., rank) for `rows` to (..., terms) for the user's design."""
        out = np.full((*values.shape[:-1], len(self.terms.names)), np.nan)
        out[..., self.terms.columns] = values @ self.basis.to_coefficients.T
        return out

    def coefficients(self, beta: Floats, nulls: Nulls) -> Floats:
        """(..., terms, times), missing where the data do not determine them."""
        out, columns = self.as_terms(beta).swapaxes(-1, -2), np.array(self.terms.columns)
        if self.basis.null.size:
            out[..., columns[self.basis.undetermined()], :] = np.nan
        for (begin, null), (end, _) in zip(nulls, [*nulls[1:], (None, None)], strict=False):
            if null.any():
                out[..., columns[self.basis.undetermined(null)], begin:end] = np.nan
        return out

    def notes(self, coefficients: Floats) -> list[str]:
        notes, names = self.failures(), self.terms.names
        lost = np.isnan(coefficients[self.terms.columns]) & np.isfinite(self.beta[:, 0])
        for k in np.flatnonzero(lost.any(axis=1)):
            name, when = names[self.terms.columns[k]], span(self.grid.times[lost[k]])
            if not self.x[:, k].any():
                notes.append(f"nobody in the sample has {name!r}, so its effect is missing.")
            else:
                notes.append(
                    f"those under observation cannot tell {name!r} from other terms at {when}."
                )
        notes += self._outlier_notes()
        where = f"{self.label['from']}->" if "from" in self.label else ""
        where += f"{self.label['to']}" + (
            f" from s = {listed([self.label['s']])}" if "s" in self.label else ""
        )
        return [self.group.about(f"{where}: {note}") for note in notes]

    def _outlier_notes(self) -> list[str]:
        model = self.terms.model
        if (model.likelihood and model.link != CAUCHIT) or model.link == IDENTITY:
            return []  # These equations have one solution at most.
        reach = self.equations.cells.reach
        if self.terms.units.frequency is not None:
            reach = self._reach_among_copies()
        columns = np.flatnonzero(self.basis.kept)
        far = [k for k in columns[reach > _FAR_OUT] if np.unique(self.x[:, k]).size > 2]
        return [
            f"{self.terms.names[self.terms.columns[k]]!r} has values over {_FAR_OUT} standard "
            "deviations out, which can give this equation several solutions. Check or transform "
            "them."
            for k in far
        ]

    def _reach_among_copies(self) -> Floats:
        """The largest size of each column, had the basis been made from the repeated rows."""
        share = self.subjects.weight / self.subjects.weight.sum()
        triangle = np.linalg.qr(self.rows * np.sqrt(share)[:, None], mode="r")
        return np.abs(self.rows @ np.linalg.inv(triangle)).max(axis=0, initial=0)

    @cached_property
    def solved(self) -> Positions:
        """Which of `at` have a solution."""
        return np.flatnonzero(np.isfinite(self.beta[self.at, 0]))

    @cached_property
    def influence(self) -> Influence:
        positions = self.at[self.solved]
        nulls = [self.null_at(position) for position in positions]
        beta = self._as_solved(self.beta[positions])
        return Influence(self.equations, positions, beta, nulls, self.terms.exact)

    def _as_solved(self, beta: Floats) -> Floats:
        """The coefficients on the scale of `equations`."""
        return beta

    def squares(self, scores: Floats) -> Floats:
        """The covariance of the sum of the units' rows."""
        if (frequency := self.terms.units.frequency) is not None:
            scores = scores / np.sqrt(frequency[self.units])[:, None]
        return scores.T @ scores

    def covariances(self, part: Positions) -> list[Floats]:
        """Of `beta`, for part of the solved times."""
        return [right.T @ self.squares(scores) @ right for scores, right in self.influence.at(part)]

    def replicates(self, draws: Draws) -> Floats:
        """(LANES, terms, at), from a full refit of each."""
        out = np.full((LANES, len(self.terms.names), self.at.size), np.nan)
        positions = self.at[self.solved]
        if not positions.size:
            return out
        beta = np.repeat(self.beta[None, positions], draws.lanes, axis=0)
        left = np.flatnonzero(self._refit_together(draws, beta))
        found = self.coefficients(beta, [])
        for r, factors in zip(
            left, self._factors_of(draws, left) if left.size else (), strict=True
        ):
            own = self.beta[positions]
            found[r] = (
                self.coefficients(own, self._refit(factors, positions, own))
                if factors.any()
                else np.nan
            )
        out[: draws.lanes, :, self.solved] = found
        return out

    def linearised(self, draws: Sequence[Draws]) -> Floats:
        """(replicates, terms, at): the influence values times the multipliers."""
        multipliers = [each.values.take(self.units, axis=0) for each in draws]
        out = np.full((len(draws) * LANES, self.at.size, self.beta.shape[1]), np.nan)
        every = self.influence.at(np.arange(self.solved.size))
        for position, (scores, right) in zip(self.solved, every, strict=True):
            sums = np.zeros((len(draws), scores.shape[1], LANES))
            for values, total in zip(multipliers, sums, strict=True):
                multiplied_sums(scores, values, total)
            out[:, position] = np.concatenate(sums, axis=1).T @ right
        return self.as_terms(out).swapaxes(1, 2)
