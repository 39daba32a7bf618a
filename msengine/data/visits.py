"""States seen at visits, and the samples that were selected by their state."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.frames import as_frame
from msengine.data.graph import Graph, as_list, plain_label
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, require_columns, require_names, shown, suggestion
from msengine_kernels.compiling import Bools, Floats, Positions

Sets = Mapping[Hashable, Sequence[Hashable]] | None
States = Hashable | Sequence[Hashable] | None


class Visits:
    """Panel data: the state of each subject at some times, and not between them.

    Parameters
    ----------
    frame : DataFrame
        One row per visit, in any order. Other columns are covariates, which hold from their
        visit until the next.
    id, time, state : str
        The names of the columns.
    exact : state or list, optional
        States whose time of entry is known exactly, such as "dead". By default none is.
    sets : dict, optional
        Labels that stand for one of several states, as in {"alive": ["well", "ill"]}.
    initial_state : optional
        Everyone's state at time 0, as current-status data need. Without it a subject's
        likelihood starts from the state at the first visit.
    birth : str, optional
        The column with the calendar time at which `time` was 0, for rates that depend on it.
    """

    _selected = False  # by the state at the first visit

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        exact: States = None,
        sets: Sets = None,
        initial_state: Hashable | None = None,
        birth: str | None = None,
    ) -> None:
        frame = as_frame(frame)
        named = [("id", id), ("time", time), ("state", state), ("birth", birth)]
        require_names(id=id, time=time, state=state)
        require_columns(frame, named)
        if not isinstance(sets, Mapping | None):
            raise ValueError("sets= maps a label to its states, as in {'alive': ['well', 'ill']}.")
        if not len(frame):
            raise ValueError("There are no visits in the frame.")
        for option, name in named:
            if name is not None and (absent := frame[name].isna().to_numpy()).any():
                raise ValueError(
                    f"{name!r} is missing in rows {listed(frame.index[absent])}. Fill it in, or "
                    "remove them." + " sets= describes a partly known state." * (option == "state")
                )
        subject, self._ids = factorized(frame[id], sort=True)
        times = numbers(frame, time)
        order = np.lexsort((times, subject))
        self._frame, self._subject, self._time = frame.take(order), subject[order], times[order]
        self._covariates = self._frame.drop(columns=[id, time, state])
        self._code, labels = factorized(self._frame[state])
        self._labels = [plain_label(label) for label in labels]
        self._first = np.append(True, self._subject[1:] != self._subject[:-1])
        self._exact, self._initial, self._birth = as_list(exact), initial_state, birth
        self._sets = {plain_label(name): as_list(own) for name, own in (sets or {}).items()}
        self._onsets: dict[Hashable, Floats] = {}
        self._refuse(
            ~self._first & (self._time == np.roll(self._time, 1)), "has two visits at once"
        )
        if initial_state is not None:
            self._refuse(self._time < 0, "is seen before time 0, when initial_state holds")
        if birth is not None:
            self._refuse(self._changes(numbers(self._frame, birth)), f"changes its {birth!r}")

    def _changes(self, values: Floats) -> Bools:
        before = np.roll(values, 1)
        return ~self._first & (values != before) & ~(np.isnan(values) & np.isnan(before))

    def _refuse(self, wrong: Any, fault: str) -> None:
        if wrong.any():
            at = np.argmax(wrong)
            raise ValueError(
                f"Subject {shown(self._ids[self._subject[at]])} {fault} (row "
                f"{shown(self._frame.index[at])}, time {shown(self._time[at])}). Correct or "
                f"remove {counted(wrong.sum(), 'row')} of this kind."
            )

    def _masks(self, graph: Graph) -> Bools:
        """(labels, states): the states that each label stands for."""
        masks = np.zeros((len(self._labels), len(graph.states)), bool)
        texts = map(str, graph.states)
        if clash := set(map(str, self._sets)) & (known := set(texts)):
            raise ValueError(f"{listed(sorted(clash))} is both a state and a set. Rename the set.")
        for code, label in enumerate(self._labels):
            if label not in self._sets and str(label) not in known:
                self._refuse(
                    self._code == code,
                    f"is in {shown(label)}, which neither transitions= nor sets= names"
                    + suggestion(label, graph.states).replace(" Did", "; did"),
                )
            masks[code, [graph.state(own) for own in self._sets.get(label, [label])]] = True
        return masks

    def _condition(self, graph: Graph, seen: Bools) -> Bools:
        """The states that would have got each subject into the sample, given the states seen."""
        return seen

    def _of_subjects(self, subjects: Positions) -> "Visits":
        kept, rows = copy.copy(self), np.isin(self._subject, subjects)
        kept._frame, kept._covariates = self._frame[rows], self._covariates[rows]
        kept._time, kept._code, kept._first = self._time[rows], self._code[rows], self._first[rows]
        kept._subject, kept._ids = np.cumsum(kept._first) - 1, self._ids[subjects]
        kept._onsets = {label: onset[subjects] for label, onset in self._onsets.items()}
        used, kept._code = np.unique(kept._code, return_inverse=True)
        kept._labels = [self._labels[code] for code in used]
        return kept

    def _as_sample(self) -> Sample:
        """With a row for each visit, to carry the subjects and their covariates into groups."""
        n, nowhere = self._time.size, np.full(self._time.size, NO_STATE, np.int32)
        subject = self._subject.astype(np.int32)
        rows = Episodes(
            subject, nowhere + 1, nowhere, self._time, self._time, np.ones(n), np.arange(n)
        )
        graph = Graph(tuple(self._labels), (), frozenset())
        return Sample.of_sound_rows(graph, rows, self._covariates, self._ids)

    @property
    def n_subjects(self) -> int:
        return len(self._ids)

    def to_frame(self) -> pd.DataFrame:
        """The rows, sorted by subject and time."""
        return self._frame.copy()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__} of {counted(self.n_subjects, 'subject')} in "
            f"{counted(self._time.size, 'row')}. Seen in: {listed(self._labels)}."
        )


class Survey(Visits):
    """A cross-sectional sample: one row per subject, seen because alive at that age.

    `time` is the age. `among` names the states that were sampled, if not all living ones.
    The other options are those of `Visits`.
    """

    _selected = True

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        initial_state: Hashable,
        among: States = None,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        sets: Sets = None,
        birth: str | None = None,
    ) -> None:
        super().__init__(
            frame,
            id=id,
            time=time,
            state=state,
            sets=sets,
            initial_state=initial_state,
            birth=birth,
        )
        self._refuse(~self._first, "has a second row, but a survey sees each subject once")
        self._among = as_list(among)

    def _condition(self, graph: Graph, seen: Bools) -> Bools:
        sampled = np.isin(
            range(len(graph.states)), list(map(graph.state, self._among)) or graph.transient
        )
        self._refuse((seen & ~sampled).any(axis=1), "is in a state that the survey did not sample")
        return np.broadcast_to(sampled, seen.shape)


class PrevalentCohort(Visits):
    """Subjects recruited because of their state at the first visit, and followed from there.

    `time` is the age. `onsets` maps states to the columns with the exact age at which each was
    entered, as in {"ill": "age_ill"}; missing where it was not, or is not recalled.
    The other options are those of `Visits`.
    """

    _selected = True

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        initial_state: Hashable,
        onsets: Mapping[Hashable, str] | None = None,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        exact: States = None,
        sets: Sets = None,
        birth: str | None = None,
    ) -> None:
        columns: dict[str, Any] = {"id": id, "time": time, "state": state, "birth": birth}
        super().__init__(frame, exact=exact, sets=sets, initial_state=initial_state, **columns)
        require_columns(self._frame, [("onsets", name) for name in (onsets or {}).values()])
        for label, name in (onsets or {}).items():
            ages = numbers(self._frame, name, optional=True)
            onset = np.fmax.reduceat(ages, np.flatnonzero(self._first))
            self._refuse(ages < onset[self._subject], f"has two values of {name!r}")
            self._refuse(ages < 0, f"has a negative {name!r}")
            self._onsets[label] = onset


def numbers(frame: pd.DataFrame, name: str, *, optional: bool = False) -> Floats:
    if frame[name].dtype.kind not in "iuf" and not frame[name].isna().all():
        column = frame[name].dropna()
        wrong = column[pd.to_numeric(column.astype(str), errors="coerce").isna()]
        found = (
            f"{shown(wrong.iloc[0])} as in row {shown(wrong.index[0])}" if len(wrong) else "text"
        )
        raise ValueError(
            f"{name!r} must hold numbers, not {found}. Correct it; for dates, use ms.read with "
            "origin= and unit=."
        )
    values = frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
    if (wrong := np.isinf(values) if optional else ~np.isfinite(values)).any():
        raise ValueError(
            f"{name!r} is not finite in rows {listed(frame.index[wrong])}. Correct it."
        )
    return values
