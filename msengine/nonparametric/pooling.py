"""The groups of histories on disk: an outline of each in memory, and its rows in files."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frames import respellings
from msengine.data.graph import as_list
from msengine.data.groups import MOST_GROUPS, By, Group, by_columns, complete, split
from msengine.data.partitioned import PartitionedSample, Scratch
from msengine.data.wording import counted, gigabytes, listed
from msengine.exceptions import DataWarning, warn
from msengine.inference.analysis import Analysis, Provenance, check_variance
from msengine.inference.settings import Settings

MOST_CELLS = 3 * 10**7


@dataclass(frozen=True)
class PooledGroup(Group):
    """Its `rows` are an outline: for each kind of exit and its time, the earliest start."""

    entries: pd.DataFrame  # how many subjects enter in each state at each time
    files: dict[int, Path]  # its rows in each part that has some


def merged(so_far: pd.DataFrame | None, more: pd.DataFrame, column: str, how: str) -> pd.DataFrame:
    """Both tables as one, with `column` aggregated over the rows that agree in all the others."""
    keys = [name for name in more if name != column]
    return pd.concat([so_far, more]).groupby(keys, as_index=False)[column].agg(how)


@dataclass
class _GroupSummary:
    """What is known of a group from some of the parts."""

    labels: dict[str, Hashable]
    exits: pd.DataFrame  # origin, target, stop, and the earliest start
    entries: pd.DataFrame  # origin, start, and the number of subjects
    files: dict[int, Path]

    def add(self, other: "_GroupSummary") -> None:
        self.exits = merged(self.exits, other.exits, "start", "min")
        self.entries = merged(self.entries, other.entries, "subjects", "sum")
        self.files |= other.files

    def as_group(self) -> PooledGroup:
        numbers = np.arange(len(self.exits))
        outline = Episodes(
            subject=numbers.astype(np.int32),
            origin=self.exits["origin"].to_numpy(),
            target=self.exits["target"].to_numpy(),
            start=self.exits["start"].to_numpy(),
            stop=self.exits["stop"].to_numpy(),
            weight=np.ones(numbers.size),
            row=numbers,
        )
        return PooledGroup(self.labels, outline, self.entries, self.files)


class PooledAnalysis(Analysis):
    """An analysis of histories on disk. Its groups are found one part at a time."""

    def __init__(
        self,
        sample: PartitionedSample,
        by: By,
        missing: str,
        settings: Settings,
        variances: Sequence[str | None],
    ) -> None:
        check_variance(settings, variances, sample.units)
        self.sample = sample
        self.settings = settings
        self.remarks = []
        self.problems = []
        self._scratch = Scratch(sample.scratch.path)
        spelled = respellings(sample.covariates, as_list(by))
        self._by = by_columns(sample.covariates.rename(columns=spelled), by)
        stored = {new: old for old, new in spelled.items()}
        columns = {stored.get(name, name): name for name in self._by}
        work = partial(_split_part, sample, columns, missing, self._scratch.path)
        parts = settings.runner.spread(work, range(len(sample.parts)), "Groups")
        self.part_sizes, self.groups = _gathered(parts)
        if dropped := sample.n_subjects - self.subjects:
            self.remarks.append(
                f"Left out {counted(dropped, 'subject')} with a missing value in "
                f"{listed(self._by)}."
            )
            warn(self.remarks, DataWarning)

    @property
    def subjects(self) -> int:
        return sum(self.part_sizes)

    @property
    def provenance(self) -> Provenance:
        return {"settings": self.settings, "independent": self._by}


def _gathered(parts: Iterable[tuple[int, list[_GroupSummary]]]) -> tuple[list[int], list[Group]]:
    """The number of subjects in each part, and the groups of all parts in order."""
    sizes = []
    by_values: dict[tuple[Hashable, ...], _GroupSummary] = {}
    for subjects, summaries in parts:
        sizes.append(subjects)
        for summary in summaries:
            values = tuple(summary.labels.values())
            if values in by_values:
                by_values[values].add(summary)
            else:
                by_values[values] = summary
        cells = sum(len(summary.exits) + len(summary.entries) for summary in by_values.values())
        _check_size(len(by_values), cells)
    if not by_values:
        raise ValueError("No subject with a positive weight is left to analyse.")
    return sizes, [by_values[values].as_group() for values in sorted(by_values)]


def _check_size(groups: int, cells: int) -> None:
    if groups > MOST_GROUPS:
        raise ValueError(
            f"by= makes over {MOST_GROUPS:,} groups. Cut a continuous column into classes first."
        )
    if cells > MOST_CELLS:
        raise ValueError(
            f"The groups have over {MOST_CELLS:,} distinct times of entry or exit between them, "
            f"which would take {gigabytes(250 * cells)} or more. Round the times, as to whole days."
        )


def _split_part(
    whole: PartitionedSample, columns: dict[str, str], missing: str, folder: Path, part: int
) -> tuple[int, list[_GroupSummary]]:
    """Write a file for each group of one part. Gives the part's subjects, and its groups."""
    sample = whole.part(part, columns)
    names = list(columns.values())
    if missing == "drop" and sample.covariates[names].isna().any(axis=1).all():
        return 0, []
    sample = complete(sample, names, missing, notes=[], used=sample.episodes.weight > 0)
    summaries = []
    for number, group in enumerate(split(sample, names)):
        rows = group.rows
        file = folder / f"rows-{part}-{number}.npz"
        np.savez(file, *(getattr(rows, field.name) for field in fields(Episodes)))
        exits = pd.DataFrame(
            {"origin": rows.origin, "target": rows.target, "stop": rows.stop, "start": rows.start}
        )
        entries = exits.loc[rows.first, ["origin", "start"]].assign(subjects=1)
        summaries.append(
            _GroupSummary(
                labels=group.labels,
                exits=merged(None, exits, "start", "min"),
                entries=merged(None, entries, "subjects", "sum"),
                files={part: file},
            )
        )
    return sample.n_subjects, summaries
