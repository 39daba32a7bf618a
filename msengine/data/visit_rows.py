"""Visits as estimators see them: a typed, frozen view of `Visits`, a survey or a cohort."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, shown, suggestion
from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitRows:
    """Arrays have an entry for each visit, sorted by subject and time."""

    frame: pd.DataFrame
    covariates: pd.DataFrame
    ids: pd.Index  # of the subjects, as the user labels them
    subject: Positions
    time: Floats
    code: Positions  # what was seen, among the labels
    labels: list[Hashable]  # of states, and of sets of states
    sets: dict[Hashable, list[Hashable]]
    exact_states: list[Hashable]
    initial_state: Hashable | None
    birth_column: str | None
    # A survey and a cohort hold a subject because of its state at the first visit.
    selection: Literal["survey", "cohort"] | None = None
    surveyed_states: list[Hashable] = field(default_factory=list)  # none for all living states
    onsets: dict[Hashable, Floats] = field(default_factory=dict)  # by state, for each subject

    @cached_property
    def first(self) -> Bools:
        """Each subject's first visit."""
        return np.append(True, self.subject[1:] != self.subject[:-1])

    def refuse(self, wrong: Bools, fault: str) -> None:
        """Raise an error that names the first of these visits, if there is one."""
        if wrong.any():
            at = np.argmax(wrong)
            raise ValueError(
                f"Subject {shown(self.ids[self.subject[at]])} {fault} (row "
                f"{shown(self.frame.index[at])}, time {shown(self.time[at])}). Correct or "
                f"remove {counted(wrong.sum(), 'row')} of this kind."
            )

    def seen(self, graph: Graph) -> Bools:
        """(visits, states): the states that the subject may be in."""
        states = set(map(str, graph.states))
        if clash := set(map(str, self.sets)) & states:
            raise ValueError(f"{listed(sorted(clash))} is both a state and a set. Rename the set.")
        meanings = np.zeros((len(self.labels), len(graph.states)), bool)
        for code, label in enumerate(self.labels):
            if label not in self.sets and str(label) not in states:
                self.refuse(
                    self.code == code,
                    f"is in {shown(label)}, which neither transitions= nor sets= names"
                    + suggestion(label, graph.states).replace(" Did", "; did"),
                )
            members = self.sets.get(label, [label])
            meanings[code, [graph.state(member) for member in members]] = True
        return meanings[self.code]

    def eligible(self, graph: Graph) -> Bools:
        """(subjects, states): those that would have got each subject into a selected sample."""
        seen = self.seen(graph)[self.first]
        if self.selection != "survey":
            return seen
        surveyed = np.zeros(len(graph.states), bool)
        surveyed[[graph.state(label) for label in self.surveyed_states] or graph.transient] = True
        self.refuse(
            np.any(seen & ~surveyed, axis=1), "is in a state that the survey did not sample"
        )
        return np.broadcast_to(surveyed, seen.shape)

    def of_subjects(self, subjects: Positions) -> Self:
        """With only the subjects at these rising positions, numbered anew."""
        kept = np.isin(self.subject, subjects)
        used, code = np.unique(self.code[kept], return_inverse=True)
        return replace(
            self,
            frame=self.frame[kept],
            covariates=self.covariates[kept],
            ids=self.ids[subjects],
            subject=np.cumsum(self.first[kept]) - 1,
            time=self.time[kept],
            code=code,
            labels=[self.labels[number] for number in used],
            onsets={label: ages[subjects] for label, ages in self.onsets.items()},
        )

    def sample(self) -> Sample:
        """With a row for each visit, to carry the subjects and their covariates into groups."""
        graph = Graph(tuple(self.labels), (), frozenset())
        episodes = stateless_episodes(self.subject, self.time, self.time)
        return Sample.of_sound_rows(graph, episodes, self.covariates, self.ids)


def stateless_episodes(subject: Positions, start: Floats, stop: Floats) -> Episodes:
    """The rows of a sample of visits, which say who is followed when, and hold no transitions."""
    return Episodes(
        subject=subject.astype(np.int32),
        origin=np.zeros(subject.size, np.int32),
        target=np.full(subject.size, NO_STATE, np.int32),
        start=start,
        stop=stop,
        weight=np.ones(subject.size),
        row=np.arange(subject.size),
    )
