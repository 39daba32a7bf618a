"""Bootstrap replicates of a coefficient path. Each is solved on the cells that it draws."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import ZERO, Bools, Codes, Floats, kernel
from msengine_kernels.direct.binomial import Cells, Newton, has_full_rank
from msengine_kernels.direct.coefficient_path import Path, solve_times
from msengine_kernels.direct.cohort import Cohort, Tally, start_tally
from msengine_kernels.direct.links import Model
from msengine_kernels.simd.lanes import LANES


class Room(NamedTuple):
    """Scratch space of the size of the whole cohort, for one thread."""

    x: Floats
    place: Codes  # (cells,)
    cohort: Cohort  # with its own cell, weight and stratum
    tally: Tally


@kernel
def drawn_part(
    cells: Cells, cohort: Cohort, factors: NDArray[Any], room: Room
) -> tuple[Cells, Cohort]:
    """The cohort with its weights times `factors`, less the cells that lose theirs."""
    x, packed, place, out = cells.x, room.x, room.place, room.cohort
    for cell in range(place.size):
        place[cell] = 0
    for i in range(cohort.cell.size):
        out.weight[i] = cohort.weight[i] * factors[i]
        place[cohort.cell[i]] |= factors[i] > 0
    used, lanes = np.uint64(0), np.uint64(LANES)
    for chunk in range(x.shape[0]):
        if chunk and cohort.stratum[chunk] != cohort.stratum[chunk - 1]:
            used = (used + lanes - np.uint64(1)) // lanes * lanes
        for lane in range(LANES):  # A cell that is not drawn is overwritten by the next.
            for j in range(x.shape[1]):
                packed[used // lanes, j, used % lanes] = x[chunk, j, lane]
            out.stratum[used // lanes] = cohort.stratum[chunk]
            drawn, place[chunk * LANES + lane] = place[chunk * LANES + lane], used
            used += np.uint64(drawn)
    for i in range(cohort.cell.size):
        out.cell[i] = place[cohort.cell[i]] * (out.weight[i] > 0.0)
    chunks = (np.int64(used) + LANES - 1) // LANES
    part = Cohort(
        out.cell,
        out.weight,
        out.stratum[:chunks],
        out.first_response,
        out.subject,
        out.response,
        out.fate,
    )
    return Cells(packed[:chunks], cells.offset, cells.reach, cells.level), part


@kernel
def refit(
    cells: Cells,
    cohort: Cohort,
    model: Model,
    newton: Newton,
    path: Path,
    room: Room,
    factors: NDArray[Any],
    beta: Floats,
    deficient: Bools,
) -> None:
    """Solve replicate r, given by factors[r], in place from beta[r] (times, p).

    A replicate whose cells leave a direction undetermined is marked `deficient`, and not solved.
    """
    for r in range(factors.shape[0]):
        drawn, part = drawn_part(cells, cohort, factors[r], room)
        start_tally(part, room.tally)
        own = Path(path.updates, path.carry_on, beta[r], path.status, path.factors)
        at, times = ZERO, path.updates.size
        while at < times and not deficient[r]:
            at = solve_times(drawn, part, room.tally, model, newton, own, at, times) + 1
            deficient[r] = at <= times and not has_full_rank(drawn, room.tally.weights, newton)
