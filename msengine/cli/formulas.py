"""Options that give a formula for all transitions, and others for single ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import click

import msengine as ms


class TransitionFormulas(NamedTuple):
    """The values of a repeated option, such as 'age + sex' and 'ill->dead: age'."""

    common: str | None
    by_transition: dict[str, str]

    @classmethod
    def of(cls, option: str, given: Sequence[str]) -> TransitionFormulas:
        common = [each for each in given if "->" not in each]
        if len(common) > 1:
            raise click.UsageError(f"Give one common {option}, and others as 'from->to: terms'.")
        parts = (each.partition(":") for each in given if "->" in each)
        return cls(common[0] if common else None, {name.strip(): text for name, _, text in parts})

    def for_model(self, h: ms.Histories, chosen: list[str] | None = None) -> dict[Any, str]:
        """The common formula goes to the chosen transitions, which by default are all."""
        from msengine.data.histories import sample_of

        if self.common is None:
            return self.by_transition
        graph = sample_of(h).graph
        return self.spread_over([graph.name(pair) for pair in graph.direct(chosen)])

    def spread_over(self, transitions: list[str]) -> dict[str, str]:
        """With the common value for those of the transitions that have none of their own."""
        common = {} if self.common is None else dict.fromkeys(transitions, self.common)
        return common | self.by_transition
