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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.data.wording import shown
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws, draw_in_parts
from msengine.nonparametric.estimand import Build, Estimand, steps_until
from msengine.nonparametric.moves import Moves
from msengine.nonparametric.pooling import PooledGroup, merged
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.product_integral.estimate import NOWHERE
from msengine_kernels.resampling.draws import add_to_cells
from msengine_kernels.simd.lanes import LANES

BuildFromRows = Callable[[Episodes, Grid], Estimand]
_KIND = ["left", "joined", "gain", "loss"]


def over(group: Group, make: BuildFromRows) -> Build:
    """The group's estimand, wherever its rows are."""
    if isinstance(group, PooledGroup):
        return partial(_pooled, group, make)
    return partial(make, group.rows)


def pooled_replicates(
    estimands: Sequence[Estimand], bootstrap: Bootstrap, part_sizes: list[int], draws: Draws
) -> list[Floats]:
    """The subjects get the draws that they would in memory, and each cell their mean."""
    sums = [np.zeros((estimand.process.kind.size, LANES)) for estimand in estimands]
    for part, values in enumerate(draw_in_parts(bootstrap, draws.first, part_sizes)):
        stop_if_abandoned()
        for estimand, total in zip(estimands, sums, strict=True):
            assert isinstance(estimand, _PooledEstimand)
            if part in estimand.files:
                add_to_cells(*_members(estimand.files[part]), values, total)
    replicates = []
    for estimand, total in zip(estimands, sums, strict=True):
        means = np.divide(total, estimand.process.weight[:, None], out=total)
        replicates.append(estimand.replicates(draws._replace(values=means)))
    return replicates


class _Members(NamedTuple):
    """The moves of one part's subjects, in the order of their cells."""

    cell: Codes
    unit: Codes
    weight: Floats


def _members(file: Path) -> _Members:
    raw = np.fromfile(file, dtype=np.int32)
    count = raw.size // 4
    return _Members(raw[:count], raw[count : 2 * count], raw[2 * count :].view(np.float64))


def _arrays(file: Path) -> list[Any]:
    with np.load(file) as arrays:
        return [arrays[name] for name in arrays.files]


@dataclass(frozen=True, eq=False, kw_only=True)
class _PooledEstimand(Estimand):
    """Each move has one member, the cell itself."""

    files: dict[int, Path]

    def with_units(self, units: Units) -> Estimand:
        return self

    def typical_weight(self, moves: Bools) -> float:
        sums = np.zeros(2)
        for cell, _, weight in map(_members, self.files.values()):
            chosen = weight[moves[cell]]
            sums += chosen @ chosen, chosen.sum()
        return float(sums[0] / sums[1])

    def variances(self, kind: str, units: Units) -> Floats:
        if kind != "jackknife":
            return super().variances(kind, units)
        total = np.zeros((len(self.labels), self.report.size))
        for file in self.files.values():
            stop_if_abandoned()
            cell, unit, weight = _members(file)
            first = np.searchsorted(cell, np.arange(self.process.kind.size + 1))
            process = self.process._replace(first_member=first, unit=unit, weight=weight)
            total += self.squared_influences(process, weight, int(unit.max(initial=0)) + 1)
        return total


def _cells_of(estimand: Estimand) -> pd.DataFrame:
    """A row for each move: its time, its kind and its total weight."""
    process = estimand.process
    assert estimand.step_times is not None
    cells = pd.DataFrame(process.kinds[process.kind], columns=_KIND)
    cells.insert(0, "time", np.repeat(estimand.step_times, np.diff(process.first_move)))
    return cells.assign(weight=np.add.reduceat(process.weight, process.first_member[:-1]))


def _pooled(group: PooledGroup, make: BuildFromRows, grid: Grid) -> Estimand:
    """Lay out each part's rows in turn, and add up their cells."""
    name = secrets.token_hex(8)
    files = {part: file.with_name(f"{name}-{part}.npz") for part, file in group.files.items()}
    cells = None
    end = -np.inf
    for part, file in group.files.items():
        stop_if_abandoned()
        of_part = make(Episodes(*_arrays(file)), grid)
        part_cells = _cells_of(of_part)
        end = max(end, of_part.end)
        members = (
            np.diff(of_part.process.first_member),
            of_part.process.unit,
            of_part.process.weight,
        )
        np.savez(files[part], part_cells["time"], part_cells[_KIND], *members)
        cells = merged(cells, part_cells, "weight", "sum")
    assert cells is not None
    moves = Moves(of_part.process.initial, of_part.process.risk_sets)
    numbers = np.arange(len(cells), dtype=np.int32)
    kinds = {column: cells[column].to_numpy() for column in _KIND}
    moves.add(cells["time"].to_numpy(), numbers, cells["weight"].to_numpy(), **kinds)
    process, step_times = moves.build()
    cells = cells.take(process.unit)
    _number_the_members(files, pd.MultiIndex.from_frame(cells[["time", *_KIND]]))
    shared = {field.name: getattr(of_part, field.name) for field in fields(of_part)}
    estimand = replace(
        _PooledEstimand(**shared, files=files),
        process=process._replace(unit=numbers),
        report=steps_until(step_times, grid),
        # A replicate has no estimate unless it has somebody who starts where the mass does.
        units=numbers[cells["joined"] == np.argmax(process.initial)],
        end=end,
        step_times=step_times,
        notes=_empty_risk_sets(cells, grid.until),
    )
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


def _empty_risk_sets(cells: pd.DataFrame, until: float) -> list[str]:
    """Under delayed entry, a risk set that runs empty early spoils all that follows."""
    if (cells["loss"] == NOWHERE).all():  # Hazards only add up.
        return []
    late = cells[(cells["left"] == NOWHERE) & np.isfinite(cells["time"])]
    for risk_set, last in late.groupby("joined")["time"].max().items():
        arriving = cells["weight"].where(cells["joined"] == risk_set, 0.0)
        leaving = cells["weight"].where(cells["left"] == risk_set, 0.0)
        at_risk = (arriving - leaving).groupby(cells["time"]).sum().cumsum()
        empty = (at_risk < 1e-9 * at_risk.cummax()) & (at_risk.index < last)
        if empty.any() and empty.idxmax() <= until:
            return [
                f"Nobody is left at risk in a state at time {shown(empty.idxmax())}, and others "
                "come under observation there later. Consider a later s."
            ]
    return []
