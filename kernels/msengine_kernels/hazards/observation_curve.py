"""The chance K(t) of being under observation just before t, and its derivatives in the weights.

Without late entry it is the Kaplan-Meier curve of censoring, up to a constant.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, kernel
from msengine_kernels.simd.lanes import item

_LEAST_SURVIVAL = 1e-200  # Below it, K could overflow.


class ObservationGrid(NamedTuple):
    """The times of entry and exit in each censoring stratum, and a last point beyond them all.

    Subject i is under observation just before the points enter[i] + 1 to leave[i].
    """

    enter: Codes
    leave: Codes
    censored: Bools  # The others leave by an event of any kind.
    first_point: Positions  # (strata + 1,)


class CurvePoints(NamedTuple):
    """Each has an entry for every point of a grid."""

    at_risk: Floats  # Y
    events: Floats  # d
    survivors: Floats  # Y - d, less the censored too unless events come first
    level: Floats  # K
    spell: Codes  # It rises where the survivors run out.


class CurveTerms(NamedTuple):
    """What the derivatives of log K in the weights are made of."""

    inverse_size: Floats  # (points,) a
    drift: Floats  # (points,) b
    at_exit: Floats  # (subjects,) c


@kernel
def observation_curve(
    grid: ObservationGrid, weight: Floats, events_first: bool, out: CurvePoints
) -> None:
    """The weight under observation, over the share that has had no event.

        K_p = Y_p / S_p,    S_p = Π_{u < p} r_u / (r_u + d_u)

    Y, d, r, K : `at_risk`, `events`, `survivors` and `level` in `out`, which starts at 0.
    Where r = 0 < d, S starts again at 1 in a new `spell`.

    Source: Geskus (2011); docs/methods.md, "Fine-Gray".
    Twin: `weights_at` in tests/naive/fine_gray.py.
    """
    points = out.level.size
    lost = np.zeros(points)
    entering = np.zeros(points)
    heads = np.zeros((2, points), np.int32)  # Whole numbers tell an empty set from rounding.
    for i in range(grid.leave.size):
        enter = np.uint32(item(grid.enter, i))
        leave = np.uint32(item(grid.leave, i))
        # A factor of 0 or 1, since a branch would be a guess.
        censored = item(weight, i) * item(grid.censored, i)
        lost[leave] += censored
        out.events[leave] += item(weight, i) - censored
        entering[enter] += item(weight, i)
        heads[0, enter] += item(weight, i) > 0.0
        heads[1, leave] += item(weight, i) > 0.0
    spell = 0
    for stratum in range(grid.first_point.size - 1):
        first = grid.first_point[stratum]
        last = grid.first_point[stratum + 1] - 1
        size = 0.0
        present = 0
        for p in range(last, first - 1, -1):
            present -= heads[0, p]
            staying = size - entering[p] if present else 0.0
            present += heads[1, p]
            size = staying + (out.events[p] + lost[p])
            out.at_risk[p] = size
            out.survivors[p] = staying + lost[p] if events_first else staying
        inverse_survival = 1.0
        for p in range(first, last + 1):
            out.level[p] = out.at_risk[p] * inverse_survival
            out.spell[p] = spell
            survivors = out.survivors[p]
            if survivors > _LEAST_SURVIVAL * inverse_survival * out.events[p]:
                inverse_survival *= 1.0 + out.events[p] / survivors
            elif out.events[p] > 0.0:
                inverse_survival = 1.0
                spell += 1


@kernel
def curve_influence(grid: ObservationGrid, terms: CurveTerms, slopes: Floats, out: Floats) -> None:
    """Add the derivative in each subject's weight of a function of ratios of K.

        out[i] += Σ_{enter_i < p <= leave_i} (g_p a_p + Q_p b_p) + Q[leave_i] c_i
        Q_p = Σ_{u > p} g_u, within the stratum

    g : `slopes` (points,), the function's derivatives in log K. a, b, c : `terms`.

    Source: docs/internals.md, "Fine-Gray".
    Twin: `numerical_influence` in tests/naive/fine_gray.py.
    """
    later = np.empty(slopes.size)
    beyond = np.empty(slopes.size)
    for stratum in range(grid.first_point.size - 1):
        of_slopes = 0.0
        of_terms = 0.0
        for p in range(grid.first_point[stratum + 1] - 1, grid.first_point[stratum] - 1, -1):
            later[np.uint64(p)] = of_slopes
            beyond[np.uint64(p)] = of_terms
            slope = item(slopes, p)
            of_terms += slope * item(terms.inverse_size, p) + of_slopes * item(terms.drift, p)
            of_slopes += slope
    for i in range(grid.leave.size):
        leave = item(grid.leave, i)
        while_observed = item(beyond, item(grid.enter, i)) - item(beyond, leave)
        out[i] += while_observed + item(later, leave) * item(terms.at_exit, i)


@kernel
def curve_changes(grid: ObservationGrid, terms: CurveTerms, changes: Floats, out: Floats) -> None:
    """How log K follows changes v of the weights: the transpose of `curve_influence`.

        out[p] = a_p y_p + Σ_{u < p} (b_u y_u + Σ_{leave_i = u} c_i v_i)
        y_p = Σ_i v_i 1(enter_i < p <= leave_i)

    v : `changes` (subjects,). a, b, c : `terms`. out : (points,).

    Source: docs/internals.md, "Fine-Gray".
    Twin: `numerical_influence` in tests/naive/fine_gray.py.
    """
    net = np.zeros(out.size)
    at_exits = np.zeros(out.size)
    for i in range(grid.leave.size):
        leave = np.uint32(item(grid.leave, i))
        net[np.uint32(item(grid.enter, i))] += item(changes, i)
        net[leave] -= item(changes, i)
        at_exits[leave] += item(changes, i) * item(terms.at_exit, i)
    for stratum in range(grid.first_point.size - 1):
        size = 0.0
        earlier = 0.0
        for p in range(grid.first_point[stratum], grid.first_point[stratum + 1]):
            out[np.uint64(p)] = earlier + size * item(terms.inverse_size, p)
            earlier += size * item(terms.drift, p) + item(at_exits, p)
            size += item(net, p)
