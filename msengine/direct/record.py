"""What a regression over time keeps of its fit. Nothing here is about any one subject."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msengine.data.times import Grid
from msengine.direct.solver import Nulls
from msengine.fitting.basis import Basis
from msengine.formulas.coding import Coding
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.fitted import CurveRecord
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

NOT_FITTED = -1  # in place of a position among a path's times


@stored("coefficient_path", attributes={"at": "inferred"})
@dataclass(frozen=True, eq=False)
class PathSolution:
    """The solution at each time, as coefficients of the uncorrelated columns of `basis`."""

    columns: list[int]  # of the formula's design, in the order that `basis` takes them
    link: int
    basis: Basis
    beta: Floats  # (times, rank)
    nulls: Nulls
    inferred: Positions  # the times that have errors

    def to_terms(self, terms: int) -> Floats:
        """(terms, rank): from `beta` to the coefficients of all the formula's columns."""
        matrix = np.zeros((terms, self.beta.shape[1]))
        matrix[self.columns] = self.basis.to_coefficients
        return matrix

    def undetermined(self, x: Floats, positions: Positions) -> Bools:
        """(rows, positions): a row of x depends on a coefficient that the data leave free then."""
        projectors = [None, *(null for _, null in self.nulls)]
        blocked = np.column_stack([self.basis.cannot_predict(x, null) for null in projectors])
        return blocked[:, self.nulls_begun(positions)]

    def nulls_begun(self, positions: Positions) -> Positions:
        """How many of the nulls have begun by each time. The last of them holds there."""
        return np.searchsorted([begin for begin, _ in self.nulls], positions, side="right")


@stored("sample_counts")
class SampleCounts(NamedTuple):
    """Numbers of subjects, up to the last time. Frequencies count, and sampling weights do not."""

    subjects: int
    events: int  # those whose response changes
    censored: int  # those who are last seen before it is settled


@stored("fitted_path", attributes={"solved": "coefficients"})
@dataclass(frozen=True, eq=False)
class FittedPath:
    """The regression of one group, landmark and outcome."""

    label: dict[str, Any]
    grid: Grid
    coefficients: PathSolution | None  # None if nobody is in the sample
    covariances: Floats | None = None  # (times with errors, rank, rank), of `beta`
    replicates: Floats | None = None  # (resamples, terms, times with errors)
    horizon: float | None = None  # the end of follow-up, if it is known
    counts: SampleCounts | None = None

    @property
    def times_estimated(self) -> int:
        if self.coefficients is None:
            return 0
        return int(np.isfinite(self.coefficients.beta[:, 0]).sum())

    def read_at(self, grid: Grid, positions: Positions) -> "FittedPath":
        """The path on another grid, whose times have the values at these positions."""
        if (whole := self.coefficients) is None:
            return FittedPath(self.label, grid, None)
        unfitted = positions == NOT_FITTED
        nulls = [
            (place, whole.nulls[begun - 1][1])
            for place, begun in enumerate(whole.nulls_begun(positions))
            if begun
        ]
        # A missing estimate has missing errors, whichever time they are taken from.
        inferred = np.flatnonzero(np.isin(positions, whole.inferred) | unfitted)
        kept = np.searchsorted(whole.inferred, positions[inferred])
        beta = np.where(unfitted[:, None], np.nan, whole.beta[positions])
        return FittedPath(
            label=self.label,
            grid=grid,
            coefficients=replace(whole, beta=beta, nulls=nulls, inferred=inferred),
            covariances=None if self.covariances is None else self.covariances[kept],
            replicates=None if self.replicates is None else self.replicates[:, :, kept],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionRecord(CurveRecord):
    """Its blocks are the coefficients of its paths, with a curve for each column of the design."""

    settings: Settings
    coding: Coding
    constant: list[str]  # the columns with one effect for all times
    paths: list[FittedPath]
    predicts: str  # the name of the quantity, such as "Probability" or "Mean time"
    floor: float  # of the limits of predictions
    tolerance: float  # with `typical`, says when two times are one, as for a `Clock`
    typical: float

    @property
    def ceiling(self) -> float:
        """Of the limits of predictions."""
        return 1.0 if self.predicts == "Probability" else np.inf

    def _check(self) -> None:
        require(len(self.paths) == len(self.blocks), "its paths and its curves")


def blank_curves(
    labels: list[dict[str, Any]], grid: Grid, settings: Settings, null: float | None = None
) -> Curves:
    """For a path with nobody in its sample: the usual columns, with every value missing."""
    missing = np.full((len(labels), grid.times.size), np.nan)
    columns = settings.columns
    if settings.wanted and null is not None:
        columns = [*columns, "p_value"]
    return Curves(
        labels,
        grid.times,
        missing,
        null=null,
        shown=grid.shown,
        columns=dict.fromkeys(columns, missing),
    )
