"""States seen at visits, and the samples that were selected by their state."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.faults import Faults
from msengine.data.frames import as_frame
from msengine.data.graph import as_list, plain_label
from msengine.data.labels import LabelledData, Labels, check_against
from msengine.data.sampling_design import SamplingDesign
from msengine.data.visit_rows import VisitRows, stateless_episodes
from msengine.data.wording import counted, listed, require_columns, require_names, shown
from msengine_kernels.compiling import Floats, Positions

Sets = Mapping[Hashable, Sequence[Hashable]] | None
States = Hashable | Sequence[Hashable] | None
WeightKind = Literal["sampling", "frequency"]


class Visits(LabelledData):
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
    weights : str, optional
        A column of case weights. Like a covariate, a sampling weight holds from its visit until
        the next.
    weight_kind : {"sampling", "frequency"}
        A frequency counts as so many identical subjects; the scale of sampling weights is free.
    cluster : str, optional
        A column that groups dependent subjects, for variances and the bootstrap.
    """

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
        weights: str | None = None,
        weight_kind: WeightKind = "sampling",
        cluster: str | None = None,
    ) -> None:
        frame = as_frame(frame)
        named = [("id", id), ("time", time), ("state", state), ("birth", birth)]
        require_names(id=id, time=time, state=state)
        self._design = SamplingDesign(weights=weights, weight_kind=weight_kind, cluster=cluster)
        require_columns(frame, named + self._design.named_columns)
        if not isinstance(sets, Mapping | None):
            raise ValueError("sets= maps a label to its states, as in {'alive': ['well', 'ill']}.")
        if not len(frame):
            raise ValueError("There are no visits in the frame.")
        for option, name in named:
            if name is None:
                continue
            if (absent := frame[name].isna().to_numpy()).any():
                advice = " sets= describes a partly known state." if option == "state" else ""
                raise ValueError(
                    f"{name!r} is missing in rows {listed(frame.index[absent])}. Fill it in, or "
                    f"remove them.{advice}"
                )
        subject, ids = factorized(frame[id], sort=True)
        times = numbers(frame, time)
        order = np.lexsort((times, subject))
        frame = frame.take(order)
        code, found = factorized(frame[state])
        labels = [plain_label(label) for label in found]
        by_text = {str(label): label for label in labels}  # Plans and commands name sets as text.
        self._rows = VisitRows(
            frame=frame,
            covariates=frame.drop(columns=[id, time, state]),
            ids=ids,
            subject=subject[order],
            time=times[order],
            code=code,
            labels=labels,
            sets={
                by_text.get(str(name), plain_label(name)): as_list(members)
                for name, members in (sets or {}).items()
            },
            exact_states=as_list(exact),
            initial_state=initial_state,
            birth_column=birth,
        )
        _check_times(self._rows)
        if weights is not None or cluster is not None:
            _check_design(self._rows, self._design, id)

    @property
    def _columns(self) -> pd.DataFrame:
        return self._rows.covariates

    def _check_labels(self, given: Labels) -> None:
        """A model may have states that no visit finds, so any state can have a label."""
        check_against(given, self._columns, given.states, ("time", "period"))

    @property
    def n_subjects(self) -> int:
        return len(self._rows.ids)

    def to_frame(self) -> pd.DataFrame:
        """The rows, sorted by subject and time.

        Returns
        -------
        DataFrame
            The columns that were given.
        """
        return self._rows.frame.copy()

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__} of {counted(self.n_subjects, 'subject')} in "
            f"{counted(self._rows.time.size, 'row')}. Seen in: {listed(self._rows.labels)}."
        )


def _check_times(rows: VisitRows) -> None:
    rows.refuse(~rows.first & (rows.time == np.roll(rows.time, 1)), "has two visits at once")
    if rows.initial_state is not None:
        rows.refuse(rows.time < 0, "is seen before time 0, when initial_state holds")
    if rows.birth_column is not None:
        birth = numbers(rows.frame, rows.birth_column)
        changes = ~rows.first & (birth != np.roll(birth, 1))
        rows.refuse(changes, f"changes its {rows.birth_column!r}")


def _check_design(visits: VisitRows, design: SamplingDesign, id_column: str) -> None:
    faults = Faults(visits.frame[id_column])
    weight = design.weights_in(visits.frame, faults)
    clusters = design.clusters_in(visits.frame, faults)
    faults.raise_any()
    rows = stateless_episodes(visits.subject, visits.time, visits.time)
    design.check_fixed(replace(rows, weight=weight), clusters, faults)
    faults.raise_any()


class Survey(Visits):
    """A cross-sectional sample: one row per subject, seen because alive at that age.

    `time` is the age. `among` names the states that were sampled, if not all living ones.
    The other options are those of `Visits`.
    """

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
        weights: str | None = None,
        weight_kind: WeightKind = "sampling",
        cluster: str | None = None,
    ) -> None:
        super().__init__(
            frame,
            id=id,
            time=time,
            state=state,
            sets=sets,
            initial_state=initial_state,
            birth=birth,
            weights=weights,
            weight_kind=weight_kind,
            cluster=cluster,
        )
        self._rows.refuse(
            ~self._rows.first, "has a second row, but a survey sees each subject once"
        )
        self._rows = replace(self._rows, selection="survey", surveyed_states=as_list(among))


class PrevalentCohort(Visits):
    """Subjects recruited because of their state at the first visit, and followed from there.

    `time` is the age. `onsets` maps states to the columns with the exact age at which each was
    entered, as in {"ill": "age_ill"}; missing where it was not, or is not recalled.
    The other options are those of `Visits`.
    """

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
        weights: str | None = None,
        weight_kind: WeightKind = "sampling",
        cluster: str | None = None,
    ) -> None:
        super().__init__(
            frame,
            id=id,
            time=time,
            state=state,
            exact=exact,
            sets=sets,
            initial_state=initial_state,
            birth=birth,
            weights=weights,
            weight_kind=weight_kind,
            cluster=cluster,
        )
        columns = onsets or {}
        require_columns(self._rows.frame, [("onsets", name) for name in columns.values()])
        ages = {label: _onset_ages(self._rows, name) for label, name in columns.items()}
        self._rows = replace(self._rows, selection="cohort", onsets=ages)


def _onset_ages(rows: VisitRows, column: str) -> Floats:
    """For each subject, from whichever of its rows give one."""
    ages = numbers(rows.frame, column, optional=True)
    onset = np.fmax.reduceat(ages, np.flatnonzero(rows.first))
    rows.refuse(ages < onset[rows.subject], f"has two values of {column!r}")
    rows.refuse(ages < 0, f"has a negative {column!r}")
    return onset


def rows_of(visits: Visits) -> VisitRows:
    """The view that estimators work from."""
    return visits._rows


def design_of(visits: Visits) -> SamplingDesign:
    return visits._design


def weights_of(visits: Visits) -> Floats:
    """Of each visit, in the order of its rows."""
    name = visits._design.weights
    if name is None:
        return np.ones(visits._rows.time.size)
    return pd.to_numeric(visits._rows.frame[name]).to_numpy(dtype=np.float64)


def visits_of_subjects(visits: Visits, subjects: Positions) -> Visits:
    """A source of the same kind, with the subjects at these positions."""
    kept = copy.copy(visits)
    kept._rows = visits._rows.of_subjects(subjects)
    return kept


def numbers(frame: pd.DataFrame, name: str, *, optional: bool = False) -> Floats:
    """A column of finite numbers, which may have gaps if it is `optional`."""
    if frame[name].dtype.kind not in "iuf" and not frame[name].isna().all():
        column = frame[name].dropna()
        text = column[pd.to_numeric(column.astype(str), errors="coerce").isna()]
        example = f"{shown(text.iloc[0])} as in row {shown(text.index[0])}" if len(text) else "text"
        raise ValueError(
            f"{name!r} must hold numbers, not {example}. Correct it; for dates, use ms.read with "
            "origin= and unit=."
        )
    values = frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
    wrong = np.isinf(values) if optional else ~np.isfinite(values)
    if wrong.any():
        raise ValueError(
            f"{name!r} is not finite in rows {listed(frame.index[wrong])}. Correct it."
        )
    return values
