"""What a hazard model keeps for its predictions: nothing that needs the subjects."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from msengine.data.graph import Graph, Pair
from msengine.data.groups import about, independent_columns
from msengine.inference.analysis import Analysis
from msengine.inference.settings import Settings
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats

Fit = TypeVar("Fit")  # what a model needs of one group to predict


@stored("follow_up")
@dataclass(frozen=True)
class FollowUp:
    """The span of one group's data."""

    labels: dict[str, Hashable]
    begin: float
    end: float

    def about(self, note: str) -> str:
        return about(self.labels, note)


@stored("study", attributes={"typical": "typical_time"})
@dataclass(frozen=True, eq=False, kw_only=True)
class FitContext:
    """What a model remembers of the call and the data that it was fitted to."""

    graph: Graph
    groups: list[FollowUp]
    settings: Settings
    independent: list[str]  # the `by` columns whose groups share no subject or cluster
    tolerance: float  # of the data's clock, relative to the larger of a time and `typical_time`
    typical_time: float

    @classmethod
    def of(cls, analysis: Analysis) -> "FitContext":
        sample = analysis.sample
        groups = [
            FollowUp(group.labels, float(group.rows.start.min()), float(group.rows.stop.max()))
            for group in analysis.groups
        ]
        return cls(
            graph=sample.graph,
            groups=groups,
            settings=analysis.settings,
            independent=independent_columns(sample, analysis.groups),
            tolerance=sample.clock.tolerance,
            typical_time=sample.clock.typical,
        )


@stored("hazard_record")
@dataclass(frozen=True, eq=False, kw_only=True)
class HazardRecord(Generic[Fit]):
    """The fitted hazards. Replicates are made only for saving, as a loaded model cannot refit."""

    context: FitContext
    pairs: list[Pair]  # the transitions that are modelled
    name: str  # of the model, for titles
    fits: list[Fit]  # for each group
    has_analytic_errors: bool = True
    refits: list[list[Fit]] | None = None  # for each replicate, as `fits`
    shifts: list[Floats] | None = None  # for each group, (multiplier replicates, parameters)

    def _check(self) -> None:
        bootstrap = self.context.settings.bootstrap
        resamples = bootstrap.n_resamples if bootstrap else 0
        require(len(self.fits) == len(self.context.groups), "its fits and its groups")
        counts = [len(shifts) for shifts in self.shifts or []]
        if self.refits is not None:
            counts.append(len(self.refits))
        require(all(count == resamples for count in counts), "its replicates and its bootstrap")
