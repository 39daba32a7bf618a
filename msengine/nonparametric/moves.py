"""Laying histories out as the moves that the product-integral kernels sweep over."""

import math
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.sorting import stable_order
from msengine_kernels.compiling import Codes, Floats
from msengine_kernels.product_integral.estimate import NOWHERE, CountingProcess, group_moves

BEFORE_ALL = -np.inf


class Moves:
    """Collects moves in any order. The kernel `product_integral.estimate` says what they mean."""

    def __init__(self, initial: Any, risk_sets: int) -> None:
        self._initial = np.asarray(initial, dtype=np.float64)
        self._risk_sets = risk_sets
        slots = self._initial.size
        # A move's code is its place in an array of this shape: left, joined, gain and loss.
        self._shape = (risk_sets + 1, risk_sets + 1, slots + 1, slots + 1)
        self._code_type = np.int32 if math.prod(self._shape) < 2**20 else np.int64
        self._parts: list[tuple[Any, ...]] = []

    def add(
        self,
        time: Any,
        subject: Codes,
        weight: Floats,
        *,
        left: Any = NOWHERE,
        joined: Any = NOWHERE,
        gain: Any = NOWHERE,
        loss: Any = NOWHERE,
    ) -> None:
        """Add one move per subject; the other arguments are one value for all, or one each."""
        code: Any = np.zeros(subject.size, dtype=self._code_type)
        for size, slot in zip(self._shape, (left, joined, gain, loss), strict=True):
            code *= size
            code += slot + 1
        self._parts.append(tuple(np.broadcast_arrays(np.float64(time), code, subject, weight)))

    def tally(
        self,
        time: Any,
        subject: Codes,
        weight: Floats,
        *,
        risk_set: Any,
        gain: Any,
        loss: Any = NOWHERE,
    ) -> None:
        """Count events without moving anybody."""
        self.add(time, subject, weight, left=risk_set, joined=risk_set, gain=gain, loss=loss)

    def follow(self, rows: Episodes, s: float, here: Any, gain: Any, *, drain: bool = True) -> None:
        """Keep each row in risk set `here` from s on; at its stop, mass goes to slot `gain`.

        The mass is taken from `here` if `drain` is set. Rows must stop after s.
        """
        here = np.broadcast_to(here, len(rows))
        # A row that the next one carries on needs one move, or none if nothing changes.
        carried = rows.continued & (np.roll(rows.weight, -1) == rows.weight)
        joined = np.where(carried, np.roll(here, -1), NOWHERE)
        enters = np.flatnonzero(~np.roll(carried, 1))
        start = rows.start[enters]
        start[start <= s] = BEFORE_ALL
        self.add(start, rows.subject[enters], rows.weight[enters], joined=here[enters])
        loss = np.where(gain != NOWHERE, here, NOWHERE) if drain else NOWHERE
        self.add(
            rows.stop, rows.subject, rows.weight, left=here, joined=joined, gain=gain, loss=loss
        )
        idle = (joined == here) & (gain == NOWHERE)
        if idle.any():
            self._parts[-1] = tuple(column[~idle] for column in self._parts[-1])

    def build(self) -> tuple[CountingProcess, Floats]:
        """The counting process, with subjects as units, and the time of each step."""
        time, code, subject, weight = (
            np.concatenate(column) for column in zip(*self._parts, strict=True)
        )
        self._parts = []
        if self._code_type is np.int32:
            present = np.bincount(code) > 0
            codes = np.flatnonzero(present)
            kind = (np.cumsum(present, dtype=np.int32) - 1).take(code)
        else:
            kind, codes = pd.factorize(code, sort=True)
        order = stable_order(time)
        kinds = np.column_stack(np.unravel_index(codes, self._shape)).astype(np.int32) - np.int32(1)
        room = CountingProcess(
            first_move=np.empty(time.size + 1, dtype=np.int64),
            kind=np.empty(time.size, dtype=np.int32),
            first_member=np.empty(time.size + 1, dtype=np.int64),
            unit=np.empty_like(subject),
            weight=np.empty_like(weight),
            kinds=kinds,
            initial=self._initial,
            risk_sets=self._risk_sets,
        )
        times = np.empty_like(time)
        kind = kind.astype(np.int32, copy=False)
        steps, moves = group_moves(order, time, kind, subject, weight, room, times)
        process = room._replace(
            first_move=room.first_move[: steps + 1],
            kind=room.kind[:moves],
            first_member=room.first_member[: moves + 1],
        )
        return process, times[:steps]
