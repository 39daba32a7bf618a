"""Bootstrap replicates of a coefficient path. Each is solved on the cells that it draws."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import ZERO, Bools, Codes, Floats, helper, kernel
from msengine_kernels.direct.binomial import Cells, Newton, has_full_rank
from msengine_kernels.direct.coefficient_path import CoefficientPath, solve_times
from msengine_kernels.direct.cohort import Cohort, Tally, start_tally
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.simd.lanes import LANES


class Room(NamedTuple):
    """Scratch space of the size of the whole cohort, for one thread."""

    x: Floats
    place: Codes  # (cells,)
    cohort: Cohort  # with its own cell, weight and stratum
    tally: Tally


@helper
def _packed(
    cells: Cells, cohort: Cohort, factors: NDArray[Any], room: Room
) -> tuple[Cells, Cohort]:
    """`drawn_part` for `refit`, which would compile its machine code twice if it called that."""
    x = cells.x
    packed = room.x
    place = room.place
    out = room.cohort
    for cell in range(place.size):
        place[cell] = 0
    # Who is drawn cannot be predicted, so that serves as a number, 0 or 1, and not as a branch.
    for i in range(cohort.cell.size):
        out.weight[i] = cohort.weight[i] * factors[i]
        place[cohort.cell[i]] |= factors[i] > 0
    used = np.uint64(0)
    lanes = np.uint64(LANES)
    for chunk in range(x.shape[0]):
        if chunk > 0 and cohort.stratum[chunk] != cohort.stratum[chunk - 1]:
            used = (used + lanes - np.uint64(1)) // lanes * lanes
        for lane in range(LANES):  # A cell that is not drawn is overwritten by the next.
            for j in range(x.shape[1]):
                packed[used // lanes, j, used % lanes] = x[chunk, j, lane]
            out.stratum[used // lanes] = cohort.stratum[chunk]
            drawn = place[chunk * LANES + lane]
            place[chunk * LANES + lane] = used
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
def drawn_part(
    cells: Cells, cohort: Cohort, factors: NDArray[Any], room: Room
) -> tuple[Cells, Cohort]:
    """The cells and the cohort of one resample, packed into `room`.

        w*_i = w_i f_i,    the cells that are kept = {cell of i : f_i > 0}

    w : `cohort.weight` (subjects,). f : `factors` (subjects,). Each stratum begins a new chunk.

    Source: docs/internals.md, "Kernels".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_replicates_and_constant_terms`.
    """
    return _packed(cells, cohort, factors, room)


@kernel
def refit(
    cells: Cells,
    cohort: Cohort,
    model: BinomialModel,
    newton: Newton,
    path: CoefficientPath,
    room: Room,
    factors: NDArray[Any],
    beta: Floats,
    deficient: Bools,
) -> None:
    """Solve the estimating equation of each replicate r at each time t.

        Σ_i f_ri w_i W_ri(t) u_i(β_r(t)) x_i = 0

    f : `factors` (replicates, subjects). w : `cohort.weight` (subjects,).
    W_r : the censoring weights of `advance`, estimated anew. u : as in `score_terms`.
    β : `beta` (replicates, times, p), which holds the starting values.
    deficient : (replicates,) marks those whose cells leave a direction undetermined. They are not
        solved.

    Source: docs/methods.md, "Direct regression";
    docs/internals.md, "Replicates of a large regression".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_replicates_and_constant_terms`.
    """
    for r in range(factors.shape[0]):
        drawn, part = _packed(cells, cohort, factors[r], room)
        start_tally(part, room.tally)
        replicate = CoefficientPath(path.updates, path.carry_on, beta[r], path.status, path.factors)
        at = ZERO
        times = path.updates.size
        while at < times and not deficient[r]:
            at = solve_times(drawn, part, room.tally, model, newton, replicate, at, times) + 1
            deficient[r] = at <= times and not has_full_rank(drawn, room.tally.weights, newton)
