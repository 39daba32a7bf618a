"""Product integrals over histories on disk.

They depend on the data only through the weight of each kind of move at each time: a cell. Cells
add up over the parts, and so do their sums under a replicate, and the units' squared influences.
So memory follows the number of distinct times, and not that of the subjects.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frames import respellings
from msengine.data.graph import as_list
from msengine.data.groups import MOST_GROUPS, By, Group, by_columns, complete, split
from msengine.data.partitioned import PartitionedSample, Scratch
from msengine.data.sample import Sample
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.data.wording import counted, gigabytes, listed, shown
from msengine.exceptions import DataWarning, warn
from msengine.inference.analysis import Analysis, check_variance
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws, draw_in_parts
from msengine.inference.settings import Settings
from msengine.nonparametric.estimand import Estimand, steps_until
from msengine.nonparametric.moves import Moves
from msengine_kernels.compiling import Floats
from msengine_kernels.product_integral.estimate import NOWHERE
from msengine_kernels.resampling.draws import add_to_cells
from msengine_kernels.simd.lanes import LANES

Make = Callable[[Episodes, Grid], Estimand]
MOST_CELLS = 3 * 10**7
_KIND = ["left", "joined", "gain", "loss"]


@dataclass(frozen=True)
class PooledGroup(Group):
    """Its `rows` are an outline: for each kind of exit and its time, the earliest start."""

    entries: pd.DataFrame  # how many subjects enter in each state at each time
    files: dict[int, Path]  # its rows in each part that has some


def over(group: Group, make: Make) -> Callable[[Grid], Estimand]:
    """The group's estimand, wherever its rows are."""
    return (
        partial(_pooled, group, make)
        if isinstance(group, PooledGroup)
        else partial(make, group.rows)
    )


def analysis_of(
    sample: Sample, by: By, missing: str, settings: Settings, variances: Any
) -> Analysis:
    if isinstance(sample, PartitionedSample):
        return PooledAnalysis(sample, by, missing, settings, variances)
    return Analysis(sample, by, missing, settings, variances)


def _merged(so_far: pd.DataFrame | None, more: pd.DataFrame, column: str, how: str) -> pd.DataFrame:
    keys = [name for name in more if name != column]
    return pd.concat([so_far, more]).groupby(keys, as_index=False)[column].agg(how)


class PooledAnalysis(Analysis):
    def __init__(
        self,
        sample: PartitionedSample,
        by: By,
        missing: str,
        settings: Settings,
        variances: Sequence[str | None],
    ) -> None:
        check_variance(settings, variances, sample.units)
        self.sample, self.settings, self.remarks, self.problems = sample, settings, [], []
        self._scratch = Scratch(sample.scratch.path)
        spelled = respellings(sample.covariates, as_list(by))
        self._by = by_columns(sample.covariates.rename(columns=spelled), by)
        stored = {new: old for old, new in spelled.items()}
        columns = {stored.get(name, name): name for name in self._by}
        work = partial(_split_part, sample, columns, missing, self._scratch.path)
        found: dict[tuple[Any, ...], list[Any]] = {}
        self._sizes = []
        for part, (subjects, groups) in enumerate(
            settings.runner.spread(work, range(len(sample.parts)), "Groups")
        ):
            self._sizes.append(subjects)
            for labels, exits, entries, file in groups:
                own = found.setdefault(tuple(labels.values()), [labels, None, None, {}])
                own[1] = _merged(own[1], exits, "start", "min")
                own[2] = _merged(own[2], entries, "subjects", "sum")
                own[3][part] = file
            _check_size(len(found), sum(len(own[1]) + len(own[2]) for own in found.values()))
        if not found:
            raise ValueError("No subject with a positive weight is left to analyse.")
        self.groups = [
            PooledGroup(own[0], _outline(own[1]), own[2], own[3])
            for _, own in sorted(found.items())
        ]
        if dropped := sample.n_subjects - self.subjects:
            self.remarks.append(
                f"Left out {counted(dropped, 'subject')} with a missing value in "
                f"{listed(self._by)}."
            )
            warn(self.remarks, DataWarning)

    @property
    def subjects(self) -> int:
        return sum(self._sizes)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"settings": self.settings, "independent": self._by}

    def replicates(self, estimands: list[Any], draws: Draws) -> list[Floats]:
        """The subjects get the draws that they would in memory, and each cell their mean."""
        assert self.settings.bootstrap is not None
        sums = [np.zeros((own.flows.kind.size, LANES)) for own in estimands]
        for part, values in enumerate(
            draw_in_parts(self.settings.bootstrap, draws.first, self._sizes)
        ):
            stop_if_abandoned()
            for own, total in zip(estimands, sums, strict=True):
                if part in own.files:
                    add_to_cells(*_members(own.files[part]), values, total)
        return [
            own.replicates(
                draws._replace(values=np.divide(total, own.flows.weight[:, None], out=total))
            )
            for own, total in zip(estimands, sums, strict=True)
        ]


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
    sample: PartitionedSample, columns: dict[str, str], missing: str, folder: Path, part: int
) -> tuple[int, list[Any]]:
    own, names = sample.part(part, columns), list(columns.values())
    usable = own.episodes.weight > 0
    if missing == "drop" and own.covariates[names].isna().any(axis=1).all():
        return 0, []
    own, groups = complete(own, names, missing, [], usable), []
    for number, group in enumerate(split(own, names)):
        rows, file = group.rows, folder / f"rows-{part}-{number}.npz"
        np.savez(file, *(getattr(rows, field.name) for field in fields(rows)))
        exits = pd.DataFrame({n: getattr(rows, n) for n in ("origin", "target", "stop", "start")})
        entries = exits.loc[rows.first, ["origin", "start"]].assign(subjects=1)
        merged = _merged(None, exits, "start", "min"), _merged(None, entries, "subjects", "sum")
        groups.append((group.labels, *merged, file))
    return own.n_subjects, groups


def _outline(exits: pd.DataFrame) -> Episodes:
    columns = (exits[name].to_numpy() for name in ("origin", "target", "start", "stop"))
    numbers = np.arange(len(exits))
    return Episodes(numbers.astype(np.int32), *columns, np.ones(len(exits)), numbers)  # type: ignore[call-arg]


def _arrays(file: Path) -> list[Any]:
    with np.load(file) as arrays:
        return [arrays[name] for name in arrays.files]


def _members(file: Path) -> tuple[Any, Any, Any]:
    """Their cells, in order, their units and their weights."""
    raw = np.fromfile(file, dtype=np.int32)
    count = raw.size // 4
    return raw[:count], raw[count : 2 * count], raw[2 * count :].view(np.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PooledEstimand(Estimand):
    """Each move has one member, the cell itself."""

    files: dict[int, Path]

    def with_units(self, units: Units) -> Estimand:
        return self

    def variances(self, kind: str, units: Units) -> Floats:
        if kind != "jackknife":
            return super().variances(kind, units)
        total = np.zeros((len(self.labels), self.report.size))
        for file in self.files.values():
            stop_if_abandoned()
            cell, unit, weight = _members(file)
            first = np.searchsorted(cell, np.arange(self.flows.kind.size + 1))
            flows = self.flows._replace(first_member=first, unit=unit, weight=weight)
            total += self.squared_influences(flows, weight, int(unit.max(initial=0)) + 1)
        return total


def _cells_of(estimand: Estimand) -> pd.DataFrame:
    flows = estimand.flows
    assert estimand.step_times is not None
    cells = pd.DataFrame(flows.kinds[flows.kind], columns=_KIND)
    cells.insert(0, "time", np.repeat(estimand.step_times, np.diff(flows.first_move)))
    return cells.assign(weight=np.add.reduceat(flows.weight, flows.first_member[:-1]))


def _pooled(group: PooledGroup, make: Make, grid: Grid) -> Estimand:
    name, cells, end = secrets.token_hex(8), None, -np.inf
    files = {part: file.with_name(f"{name}-{part}.npz") for part, file in group.files.items()}
    for part, file in group.files.items():
        stop_if_abandoned()
        one = make(Episodes(*_arrays(file)), grid)
        own, end = _cells_of(one), max(end, one.end)
        members = np.diff(one.flows.first_member), one.flows.unit, one.flows.weight
        np.savez(files[part], own["time"], own[_KIND], *members)
        cells = _merged(cells, own, "weight", "sum")
    assert cells is not None
    moves = Moves(one.flows.initial, one.flows.risk_sets)
    numbers = np.arange(len(cells), dtype=np.int32)
    moves.add(cells["time"].to_numpy(), numbers, *(cells[n].to_numpy() for n in ("weight", *_KIND)))
    flows, step_times = moves.build()
    cells = cells.take(flows.unit)
    _number_the_members(files, pd.MultiIndex.from_frame(cells[["time", *_KIND]]))
    # A replicate has no estimate unless it has somebody who starts where the mass does.
    sources = numbers[cells["joined"] == np.argmax(flows.initial)]
    changes: dict[str, Any] = {
        "flows": flows._replace(unit=numbers),
        "report": steps_until(step_times, grid),
    }
    changes |= {
        "units": sources,
        "end": end,
        "step_times": step_times,
        "notes": _empty_risk_sets(cells),
    }
    shared = {field.name: getattr(one, field.name) for field in fields(one)}
    estimand = _PooledEstimand(**shared | changes, files=files)
    if estimand.opening_steps and estimand.start is not None:
        opened = replace(estimand, report=np.array([estimand.opening_steps]))
        return replace(estimand, start=(estimand.start[0], opened.estimate()[:, 0]))
    return estimand


def _number_the_members(files: dict[int, Path], cells: pd.MultiIndex) -> None:
    """Rewrite each part's members by their cells in the whole, for `_members`."""
    for file in files.values():
        time, kinds, sizes, unit, weight = _arrays(file)
        places = cells.get_indexer(pd.MultiIndex.from_arrays([time, *kinds.T]))
        cell = np.repeat(places.astype(np.int32), sizes)
        order = np.argsort(cell, kind="stable")
        with file.open("wb") as stream:
            for column in (cell, unit, weight):
                stream.write(column[order].tobytes())


def _empty_risk_sets(cells: pd.DataFrame) -> list[str]:
    """Under delayed entry, a risk set that runs empty early spoils all that follows."""
    if (cells["loss"] == NOWHERE).all():  # Hazards only add up.
        return []
    late = cells[(cells["left"] == NOWHERE) & np.isfinite(cells["time"])]
    for risk_set, last in late.groupby("joined")["time"].max().items():
        sign = 1 * (cells["joined"] == risk_set) - (cells["left"] == risk_set)
        at_risk = (sign * cells["weight"]).groupby(cells["time"]).sum().cumsum()
        empty = (at_risk < 1e-9 * at_risk.cummax()) & (at_risk.index < last)
        if empty.any():
            return [
                f"Nobody is left at risk in a state at time {shown(empty.idxmax())}, and others "
                "come under observation there later. Consider a later s."
            ]
    return []
