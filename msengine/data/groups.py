"""Splitting subjects by the `by` columns, and leaving out those with missing values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.sample import Sample
from msengine.data.wording import check_choice, counted, listed, require_columns, shown
from msengine_kernels.compiling import Bools, Codes, Positions

By = str | Sequence[str] | None
MissingRows = Literal["error", "drop", "drop_rows"]
RESULT_COLUMNS = (
    "s",
    "from",
    "to",
    "term",
    "time",
    "estimate",
    "se",
    "lower",
    "upper",
    "band_lower",
    "band_upper",
    "p_value",
)
MOST_GROUPS = 10_000


@dataclass(frozen=True)
class Group:
    """The subjects who share their values of the `by` columns."""

    labels: dict[str, Hashable]
    rows: Episodes  # those of positive weight

    def about(self, note: str) -> str:
        return about(self.labels, note)


def described(labels: Mapping[str, Hashable]) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in labels.items())


def about(labels: Mapping[str, Hashable], note: str) -> str:
    """The note, saying which group it concerns."""
    return f"For {described(labels)}: {note}" if labels else note


def complete(
    sample: Sample,
    columns: Sequence[str],
    missing: str,
    notes: list[str],
    used: Bools | None = None,
    *,
    by_row: bool = False,
) -> Sample:
    """The subjects with a value in these columns, in all their rows or in those that are `used`.

    An estimator that works `by_row` can also leave out just the rows that lack one.
    """
    if missing == "drop_rows" and not by_row:
        raise ValueError(
            "missing='drop_rows' is for rates and models of hazards. This estimator needs whole "
            "histories, so use missing='drop'."
        )
    check_choice("missing", missing, get_args(MissingRows) if by_row else ("error", "drop"))
    rows = sample.episodes
    lacking = np.zeros(len(sample.episodes), dtype=bool)
    at_fault = []
    for name in columns:
        absent = sample.covariates[name].isna().to_numpy()[rows.row]
        absent = absent if used is None else absent & used
        if absent.any() and missing == "error":
            first = np.argmax(absent)
            only_rows = ", or only those rows with 'drop_rows'" if by_row else ""
            raise ValueError(
                f"{name!r} is missing in {counted(absent.sum(), 'row')} (first: subject "
                f"{shown(sample.ids[rows.subject[first]])}, row "
                f"{shown(sample.covariates.index[rows.row[first]])}), with "
                f"{counted((rows.target[absent] >= 0).sum(), 'event')}. Fill it in, or leave out "
                f"incomplete subjects with missing='drop'{only_rows}."
            )
        if absent.any():
            at_fault.append(name)
            lacking |= absent
    if not at_fault:
        return sample
    subjects = sample.units.headcount(rows.subject[rows.of_subjects(lacking) & rows.first])
    reason = f"with a missing value in {listed(at_fault)}"
    if missing == "drop":
        notes.append(f"Left out {counted(subjects, 'subject')} {reason}.")
        return sample.keeping(~rows.of_subjects(lacking))
    count = sample.units.headcount(rows.subject[lacking])
    events = sample.units.headcount(rows.subject[lacking & (rows.target >= 0)])
    notes.append(
        f"Left out {counted(count, 'row')} {reason}, which belong to "
        f"{counted(subjects, 'subject')} and hold {counted(events, 'event')}."
    )
    return sample.keeping_part(~lacking)


def named_columns(sample: Sample, option: str, value: Any) -> list[str]:
    columns = list(dict.fromkeys(as_list(value)))
    require_columns(sample.covariates, [(option, name) for name in columns])
    return columns


def by_columns(covariates: pd.DataFrame, by: By) -> list[str]:
    columns = list(dict.fromkeys(as_list(by)))
    require_columns(covariates, [("by", name) for name in columns])
    if clash := [name for name in columns if name in RESULT_COLUMNS]:
        raise ValueError(f"Rename the column {listed(clash)}: result tables use that name.")
    return columns


def combinations(
    sample: Sample, columns: list[str], rows: Episodes
) -> tuple[Codes, list[dict[str, Any]]]:
    """For each row the number of its combination of values, and the combinations in order."""
    codes = np.zeros(len(rows), dtype=np.int64)
    for name in columns:
        level, levels = pd.factorize(sample.covariates[name], sort=True)
        codes = pd.factorize(codes * len(levels) + level[rows.row], sort=True)[0]
    count = int(codes.max(initial=0)) + 1
    if count > MOST_GROUPS:
        raise ValueError(
            f"{listed(columns)} makes {count:,} groups, and the limit is {MOST_GROUPS:,}. "
            "Cut a continuous column into classes first."
        )
    if not columns or not len(rows):
        return codes.astype(np.int32), [{}]
    example = np.empty(count, dtype=np.int64)
    example[codes] = rows.row
    return codes.astype(np.int32), sample.covariates[columns].take(example).to_dict("records")


def split(sample: Sample, columns: list[str], *, changing: bool = False) -> list[Group]:
    """The groups that have members, in the order of their values.

    If the values may be `changing`, a subject's rows can lie in several groups.
    """
    rows = sample.episodes.part(sample.episodes.weight > 0)
    if not columns:
        return [Group({}, rows)]
    found = members(sample, columns, rows, changing=changing)
    return [
        Group(labels, rows.part(places) if changing else rows[places]) for labels, places in found
    ]


def changes_within_subjects(sample: Sample, name: str) -> bool:
    rows = sample.episodes[sample.episodes.weight > 0]
    codes = pd.factorize(sample.covariates[name])[0][rows.row]
    return bool((~rows.first & (codes != np.roll(codes, 1))).any())


def members(
    sample: Sample, columns: list[str], rows: Episodes, *, changing: bool = False
) -> list[tuple[dict[str, Any], Positions]]:
    """Each group's labels, and its places among the rows."""
    codes, labels = combinations(sample, columns, rows)
    changes = ~rows.first & (codes != np.roll(codes, 1))
    if changes.any() and not changing:
        first = np.argmax(changes)
        raise ValueError(
            f"Subject {shown(sample.ids[rows.subject[first]])} changes its {listed(columns)} at "
            f"time {shown(rows.start[first])}. Group by values that are fixed for a subject, such "
            "as those at entry, or make the change a state. In memory, person_time, "
            "occurrence_exposure, smoothed_hazards, nelson_aalen, logrank and standardized_ratios "
            "take groups that change, and hazard models take such covariates."
        )
    order = np.argsort(codes.astype(np.int16), kind="stable")
    return list(zip(labels, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def independent_columns(sample: Sample, groups: list[Group]) -> list[str]:
    """The `by` columns, unless a subject or cluster has rows in two groups."""
    if len(groups) > 1:
        unit_of = sample.units.of_subject
        seen = np.zeros(sample.units.count, dtype=bool)
        for group in groups:
            units = unit_of[group.rows.subject]
            if seen[units].any():
                return []
            seen[units] = True
    return list(groups[0].labels)
