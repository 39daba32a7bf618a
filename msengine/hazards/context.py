"""What a model remembers of the data that it was fitted to: nothing about any subject."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from msengine.data.graph import Graph
from msengine.data.groups import about
from msengine.inference.analysis import Analysis
from msengine.inference.settings import Settings
from msengine.storage.classes import stored


@stored("follow_up")
@dataclass(frozen=True)
class FollowUp:
    """Of one group."""

    labels: dict[str, Hashable]
    begin: float
    end: float

    def about(self, note: str) -> str:
        return about(self.labels, note)


@stored("study")
@dataclass(frozen=True, eq=False)
class Study:
    graph: Graph
    groups: list[FollowUp]
    settings: Settings
    independent: list[str]
    tolerance: float  # and `typical`: those of the data's clock
    typical: float

    @classmethod
    def of(cls, analysis: Analysis) -> "Study":
        groups = [
            FollowUp(group.labels, float(group.rows.start.min()), float(group.rows.stop.max()))
            for group in analysis.groups
        ]
        graph, clock = analysis.sample.graph, analysis.sample.clock
        independent = analysis.provenance["independent"]
        return cls(graph, groups, analysis.settings, independent, clock.tolerance, clock.typical)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"settings": self.settings, "independent": self.independent}
