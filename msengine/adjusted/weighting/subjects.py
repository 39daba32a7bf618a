"""The subjects of one comparison: those of a group who are observed in a state at a landmark."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from msengine.adjusted.weighting.treatment import NOT_COMPARED, Treatment
from msengine.data.episodes import Episodes
from msengine.data.fixed_values import require_fixed
from msengine.data.groups import Group, about
from msengine.data.sample import Sample
from msengine.data.times import Landmark
from msengine.data.wording import shown
from msengine.formulas.design import Design
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.cox.likelihood import centred_columns
from msengine_kernels.compiling import Bools, Codes, Floats

_FIXED_TREATMENT = (
    "These weights are for a treatment that is fixed from s on. Give a column with each subject's "
    "treatment at s, or a later s."
)


class NotComparableError(ValueError):
    """The arms cannot be compared among these subjects."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparedSubjects:
    """They are numbered from 0, arm by arm. Sampling weights are scaled to a mean of 1."""

    sample: Sample
    treatment: Treatment
    group: dict[str, Any]
    mark: Landmark
    origin: int
    at_s: Episodes  # each subject's row at s, with its number in the sample
    rows: Episodes  # from s on, each with the covariates of its subject at s
    arm: Codes  # (subjects,)
    # (arms, subjects): who would meet the condition `among` under each level; None without one.
    eligible: Bools | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        treatment: Treatment,
        group: Group,
        *,
        mark: Landmark,
        origin: int,
        eligible: Bools | None,
    ) -> "ComparedSubjects":
        """`eligible` has a column for each row of the covariates."""
        rows = group.rows.landmark(mark.s, origin)
        arm_of_row = treatment.arm[rows.row]
        require_fixed(sample, treatment.name, rows, arm_of_row, advice=_FIXED_TREATMENT)
        order = np.argsort(arm_of_row.astype(np.int8), kind="stable")
        rows = rows[order[np.count_nonzero(arm_of_row == NOT_COMPARED) :]]
        if not sample.has_frequencies and len(rows):
            rows = replace(rows, weight=rows.weight / rows.weight[rows.first].mean())
        at_s = rows[rows.first]
        place = np.cumsum(rows.first, dtype=np.int32) - np.int32(1)
        start = np.maximum(rows.start, mark.s)
        return cls(
            sample=sample,
            treatment=treatment,
            group=group.labels,
            mark=mark,
            origin=origin,
            at_s=at_s,
            rows=replace(rows, subject=place, start=start, row=at_s.row[place]),
            arm=treatment.arm[at_s.row],
            eligible=None if eligible is None else eligible[:, at_s.row],
        )

    @property
    def count(self) -> int:
        return self.arm.size

    @property
    def weight(self) -> Floats:
        """The sampling weights or frequencies."""
        return self.at_s.weight

    @cached_property
    def arms(self) -> list[slice]:
        first = np.searchsorted(self.arm, np.arange(len(self.treatment.levels) + 1))
        return [slice(begin, end) for begin, end in pairwise(first.tolist())]

    @cached_property
    def in_target(self) -> Bools:
        """Who belongs to the population that the estimates speak of."""
        if self.eligible is None:
            return np.ones(self.count, dtype=bool)
        return self.eligible[self.arm, np.arange(self.count)]

    @property
    def reachable(self) -> list[int]:
        return np.flatnonzero(self.sample.graph.reaches[self.origin]).tolist()

    def label(self, arm: int | None = None) -> dict[str, Any]:
        """The `by` columns, the treatment if an arm is given, s and from."""
        level = {} if arm is None else self.treatment.label(arm)
        start = {"s": self.mark.label, "from": self.sample.graph.states[self.origin]}
        return self.group | level | start

    def about(self, note: str, arm: int | None = None) -> str:
        return about(self.label(arm), note)

    def headcount(self, chosen: Bools | slice) -> int:
        return self.sample.units.headcount(self.at_s.subject[chosen])

    def rows_of(self, arm: int) -> Episodes:
        """With the arm's subjects numbered from 0."""
        members = self.arms[arm]
        rows = self.rows[
            np.arange(*np.searchsorted(self.rows.subject, [members.start, members.stop]))
        ]
        return replace(rows, subject=rows.subject - np.int32(members.start))

    def columns(self, design: Design) -> tuple[list[str], Floats]:
        """The names of the terms; and (1 + terms, padded subjects), ones and the centred terms."""
        names = design.coding.names
        kept = [place for place, name in enumerate(names) if name != INTERCEPT]
        version = design.version[self.at_s.row]

        def with_room_for_ones(subjects: slice) -> Floats:
            return design.matrix.take(version[subjects], axis=0).take([0, *kept], axis=1)

        x = centred_columns(with_room_for_ones, self.count)[0]
        x[0, : self.count] = 1.0
        return [names[place] for place in kept], x

    def require_everybody(self) -> None:
        """Every arm must have subjects, and so must the target population."""
        if not self.count:
            raise NotComparableError(self.about("Nobody is in that state then."))
        for arm, members in enumerate(self.arms):
            if members.start == members.stop:
                raise NotComparableError(
                    self.about(
                        f"Nobody has the level {shown(self.treatment.levels[arm])} of "
                        f"{self.treatment.name!r}. Leave out that group, or name the levels to "
                        "compare with levels=."
                    )
                )
        if not self.in_target.any():
            raise NotComparableError(self.about("Nobody meets the condition in among=."))
