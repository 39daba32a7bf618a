"""One regression over time with its data: its solution, its influence values and its refits."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.wording import listed, span
from msengine.direct.design import RegressionDesign
from msengine.direct.equations import Equations
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.influence import EquationInfluence
from msengine.direct.linearisation import PathInfluence
from msengine.direct.record import FittedPath, PathSolution, SampleCounts
from msengine.direct.replicate_solver import ReplicateSolver
from msengine.direct.solver import Nulls, derivatives
from msengine.direct.sparse_design import SparseDesign
from msengine.fitting.basis import Basis
from msengine.fitting.row_blocks import RowView, blocks_of, picked, rows_at
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.links import CAUCHIT, IDENTITY
from msengine_kernels.simd.lanes import LANES

_FAR_OUT = 30  # standard deviations


@dataclass(frozen=True, eq=False, kw_only=True)
class PathScope:
    """Which group and outcome a regression is about, and at which times."""

    group: Group
    outcome_label: dict[str, Any]  # those that apply of s, from and to
    s: float
    grid: Grid

    @property
    def label(self) -> dict[str, Any]:
        return self.group.labels | self.outcome_label

    def about(self, note: str) -> str:
        """The note, after the group and the outcome that it concerns."""
        label = self.outcome_label
        target = label.get("to", "total")
        where = f"{label['from']}->{target}" if "from" in label else f"{target}"
        if "s" in label:
            where += f" from s = {listed([label['s']])}"
        return self.group.about(f"{where}: {note}")


class RegressionProblem(ABC):
    """Subclasses set `equations`. Solving leaves the solution in `beta` and `nulls`.

    Attributes
    ----------
    subjects : each subject's row at the landmark.
    inferred : the positions of the times that get errors.
    x_view : (subjects, columns) the design, in the order of `design.columns`. A large one is not
        copied, so read it in blocks.
    rows_view : (subjects, rank) the same in the uncorrelated columns of `basis`.
    varying : how many of those have a coefficient for each time. They come first.
    beta : (times, rank) the coefficients of `rows`.
    units : the independent units in the sample, by their numbers among all.
    unit : (subjects,) each subject's place in `units`.
    """

    equations: Equations
    horizon: float | None = None  # the end of follow-up, for a path that can be read between times

    def __init__(
        self, design: RegressionDesign, scope: PathScope, subjects: Episodes, inferred: Positions
    ) -> None:
        self.design = design
        self.scope = scope
        self.grid = scope.grid
        self.subjects = subjects
        self.inferred = inferred
        whole = design.at_landmark[scope.s]
        self.x_view = picked(whole.matrix, whole.version[subjects.row], design.columns)
        self.basis = Basis.of(self.x_view)
        self.varying = int(self.basis.kept[: design.varying].sum())
        self.beta = np.full((self.grid.times.size, self.basis.mix.shape[1]), np.nan)
        self.nulls: Nulls = []
        self.unit = np.arange(len(subjects), dtype=np.int32)
        self.units = design.units.of_subject[subjects.subject]
        if design.units.count < design.units.of_subject.size:
            self.units, unit = np.unique(self.units, return_inverse=True)
            self.unit = unit.astype(np.int32)

    @property
    def rows_view(self) -> RowView:
        shape = (len(self.subjects), self.beta.shape[1])
        return RowView(shape, lambda chosen: self.basis.rows(rows_at(self.x_view, chosen)))

    @property
    def x(self) -> Floats:
        """All of `x_view`."""
        return self.x_view[:]

    @cached_property
    def rows(self) -> Floats:
        """All of `rows_view`, which is then kept."""
        return self.rows_view[:]

    def _column(self, column: int) -> Floats:
        blocks = blocks_of(*self.x_view.shape)
        return np.concatenate([self.x_view[block][:, column].copy() for block in blocks])

    @abstractmethod
    def follow_up(self) -> FollowUpEnds | None:
        """What the check of censoring needs, or None if there is nothing to check."""

    @abstractmethod
    def _events_and_censorings(self, time: float) -> tuple[Bools, Bools]:
        """Whose response has changed by the time, and who is last seen before it, unsettled."""

    @abstractmethod
    def _failures(self) -> list[str]:
        """Why times are missing."""

    @abstractmethod
    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        """Solve in place with each subject's weight multiplied by its factor."""

    def solution(self) -> PathSolution:
        return PathSolution(
            columns=self.design.columns,
            link=self.design.model.link,
            basis=self.basis,
            beta=self.beta,
            nulls=self.nulls,
            inferred=self.inferred,
        )

    def path(self) -> FittedPath:
        """What is kept without the data, as yet without errors."""
        return FittedPath(
            self.scope.label,
            self.grid,
            self.solution(),
            horizon=self.horizon,
            counts=self._counts(),
        )

    def _counts(self) -> SampleCounts:
        subject = self.subjects.subject
        headcount = self.design.units.headcount
        changed, censored = self._events_and_censorings(self.grid.exact[-1])
        return SampleCounts(
            subjects=headcount(subject),
            events=headcount(subject.compress(changed)),
            censored=headcount(subject.compress(censored)),
        )

    def coefficients(self, beta: Floats, nulls: Nulls) -> Floats:
        """From (..., times, rank) to (..., terms, times), missing where they are not determined."""
        columns = np.array(self.design.columns)
        by_time = np.full((*beta.shape[:-1], len(self.design.names)), np.nan)
        by_time[..., columns] = beta @ self.basis.to_coefficients.T
        coefficients = by_time.swapaxes(-1, -2)
        if self.basis.null.size:
            coefficients[..., columns[self.basis.undetermined()], :] = np.nan
        ends = [*(begin for begin, _ in nulls[1:]), None]
        for (begin, null), end in zip(nulls, ends, strict=False):
            if null.any():
                coefficients[..., columns[self.basis.undetermined(null)], begin:end] = np.nan
        return coefficients

    def notes(self, coefficients: Floats) -> list[str]:
        """What is missing from the coefficients (terms, times) and why, and what is doubtful."""
        notes = self._failures()
        lost = np.isnan(coefficients[self.design.columns]) & np.isfinite(self.beta[:, 0])
        for column in np.flatnonzero(lost.any(axis=1)).tolist():
            name = self._name_of(column)
            if not self._column(column).any():
                notes.append(f"nobody in the sample has {name!r}, so its effect is missing.")
            else:
                when = span(self.grid.times[lost[column]])
                notes.append(
                    f"those under observation cannot tell {name!r} from other terms at {when}."
                )
        return [self.scope.about(note) for note in notes + self._outlier_notes()]

    def _name_of(self, column: int) -> str:
        return self.design.names[self.design.columns[column]]

    def _outlier_notes(self) -> list[str]:
        model = self.design.model
        if (model.likelihood and model.link != CAUCHIT) or model.link == IDENTITY:
            return []  # These equations have one solution at most.
        reach = self.equations.cells.reach
        if self.design.units.frequency is not None:
            reach = self._reach_among_copies()
        return [
            f"{self._name_of(column)!r} has values over {_FAR_OUT} standard deviations out, which "
            "can give this equation several solutions. Check or transform them."
            for column in np.flatnonzero(self.basis.kept)[reach > _FAR_OUT]
            if np.unique(self._column(column)).size > 2
        ]

    def _reach_among_copies(self) -> Floats:
        """The largest size of each column, had the basis been made from the repeated rows."""
        share = self.subjects.weight / self.subjects.weight.sum()
        rows = self.rows_view
        blocks = list(blocks_of(*rows.shape))
        triangle = np.empty((0, rows.shape[1]))
        for block in blocks:
            stacked = np.vstack([triangle, rows[block] * np.sqrt(share[block])[:, None]])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        inverse = np.linalg.inv(triangle)
        return np.max([np.abs(rows[block] @ inverse).max(axis=0) for block in blocks], axis=0)

    def _solved_among(self, positions: Positions) -> Positions:
        return np.flatnonzero(np.isfinite(self.beta[positions, 0]))

    @cached_property
    def solved(self) -> Positions:
        """Which of `inferred` have a solution."""
        return self._solved_among(self.inferred)

    def influence(self, positions: Positions | None = None) -> PathInfluence:
        """On `beta` at these ascending positions, which are by default those that get errors."""
        on_equations = self._equation_influence
        if positions is None:
            positions = self.inferred
            solved = self.solved
        else:
            solved = self._solved_among(positions)
            on_equations = self._influence_at(positions[solved], pooled=on_equations)
        return PathInfluence(
            sweep=on_equations.sweep,
            times=positions.size,
            solved=solved,
            parameters=self.beta.shape[1],
            units=self.design.units,
            present=self.units,
            subjects=len(self.subjects),
        )

    @cached_property
    def _equation_influence(self) -> EquationInfluence:
        return self._influence_at(self.inferred[self.solved], pooled=None)

    def _influence_at(
        self, positions: Positions, pooled: EquationInfluence | None
    ) -> EquationInfluence:
        return EquationInfluence(
            equations=self.equations,
            positions=positions,
            beta=self._as_solved(self.beta[positions]),
            nulls=[self._null_at(position) for position in positions],
            exact_jacobian=self.design.exact_jacobian,
            pooled=pooled,
        )

    def _null_at(self, position: int) -> Floats:
        begun = bisect_right(self.nulls, position, key=lambda entry: entry[0])
        return self.nulls[begun - 1][1] if begun else np.zeros((self.varying, self.varying))

    def _as_solved(self, beta: Floats) -> Floats:
        """The coefficients on the scale of `equations`."""
        return beta

    @abstractmethod
    def prepare_replicates(self, runner: Runner) -> None:
        """Do once what all refits share."""

    def _replicate_solver(
        self, order: Positions, known: Positions, runner: Runner
    ) -> ReplicateSolver:
        """For sweeps whose rows are the subjects in this order, of whom so many count at a time."""
        positions = self.inferred[self.solved]
        pieces = np.array_split(positions, min(positions.size, runner.thread_count()))
        jacobians = Runner(runner.threads, progress=False).map(self._jacobians, pieces, "")
        return ReplicateSolver(
            design=SparseDesign.of(self.x_view, self.basis, order),
            rows=self.rows_view,
            reach=self.equations.cells.reach,
            order=order,
            unit=self.units[self.unit],
            known=known,
            beta=self._as_solved(self.beta[positions]),
            jacobians=np.concatenate(list(jacobians)) / self.subjects.weight.mean(),
            varying=self.varying,
            model=self.design.model,
        )

    def _jacobians(self, positions: Positions) -> Floats:
        """Minus those of the sample's scores, at these ascending positions with a solution."""
        equations = self.equations
        jacobians = []
        for position, snapshot in zip(positions, equations.sweep(positions), strict=True):
            assert snapshot is not None
            beta = self._as_solved(self.beta[position])
            values = derivatives(equations.cells, snapshot.weights, equations.model, beta)
            jacobians.append(values.jacobian)
        return np.array(jacobians)

    def replicates(self, draws: Draws) -> Floats:
        """(LANES, terms, times that get errors), from a full refit of each."""
        replicates = np.full((LANES, len(self.design.names), self.inferred.size), np.nan)
        positions = self.inferred[self.solved]
        if not positions.size:
            return replicates
        beta = np.repeat(self.beta[None, positions], draws.lanes, axis=0)
        done = self._refit_together(draws, beta)
        coefficients = self.coefficients(beta, [])
        for lane in np.flatnonzero(~done.all(axis=1)):
            (factors,) = self._weight_factors(draws, np.array([lane]))
            left = ~done[lane]
            refitted = self._refitted(factors, positions[left]) if factors.any() else np.nan
            coefficients[lane][:, left] = refitted
        replicates[: draws.lanes, :, self.solved] = coefficients
        return replicates

    def _refitted(self, factors: Floats, positions: Positions) -> Floats:
        beta = self.beta[positions]
        nulls = self._refit(factors, positions, beta)
        return self.coefficients(beta, nulls)

    @abstractmethod
    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        """Solve in place whatever has a faster way, and return which (lanes, times) those are."""

    def _weight_factors(self, draws: Draws, lanes: Positions) -> Floats:
        """(lanes, subjects): what each of these replicates multiplies the weights by."""
        return draws.values.T[lanes].take(self.units[self.unit], axis=1)
