"""The analyses of a plan, and the calls that they consist of."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from msengine.batch import catalogue
from msengine.batch.catalogue import Function
from msengine.disclosure.rules import Rules


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    function: Function
    arguments: dict[str, Any]
    source: str | None = None  # the step whose outcome it acts on; None for the data

    def calls(self) -> list[dict[str, Any]]:
        """One for each landmark or transition, where the function takes one at a time."""
        several = {
            name: value
            for name, value in self.arguments.items()
            if isinstance(value, list) and catalogue.takes_one(self.function, name)
        }
        return [
            self.arguments | dict(zip(several, one, strict=True))
            for one in product(*several.values())
        ]


@dataclass(frozen=True, eq=False)
class PlannedAnalysis:
    steps: list[Step]  # the estimator, then what follows from its result
    groups: list[str]  # the columns whose groups run apart
    save: bool
    written: dict[str, Any]  # as it stands in the plan
    files: list[Path]  # that it reads, besides the input
    export: Rules | None = None

    @property
    def name(self) -> str:
        return self.steps[0].name

    @property
    def resamples(self) -> bool:
        return any("bootstrap" in step.arguments for step in self.steps)
