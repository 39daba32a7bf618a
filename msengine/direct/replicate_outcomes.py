"""The responses and censoring weights of LANES replicates of a landmark sample, time by time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msengine.direct.outcome import LandmarkOutcome
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.direct.cohort import CENSORED, GOES_ON, SETTLES
from msengine_kernels.direct.replicate_scores import WeightedRows, inverse_survivals
from msengine_kernels.simd.float32_lanes import Floats32
from msengine_kernels.simd.lanes import LANES

NO_RISKS = np.empty((0, LANES), dtype=np.float32)
_RESPONSES = np.repeat([[0.0], [1.0]], LANES, axis=1).astype(np.float32)


def relative_weights(weight: Floats) -> Floats32:
    """With a mean of 1, as single precision has little range."""
    return (weight / weight.mean()).astype(np.float32)


class ReplicateOutcomes:
    """Censoring is described by a table, whose slots hold its state after certain subjects.

    The first slots, one for each stratum, serve the subjects who are still open. The next holds
    the state before anybody has left.

    Attributes
    ----------
    order : the subject in each row. The censored come last, and the earliest of them at the very
        end, so at any time the known outcomes are the first rows.
    known : (times,) how many those are.
    marked : the subjects after whom the table holds the state, from the slot `first_slot` on.
    """

    def __init__(self, outcome: LandmarkOutcome, updates: Positions) -> None:
        """`updates` says how many of the outcome's have happened by each time."""
        lost = outcome.fate == CENSORED
        self.order = np.concatenate(
            [np.flatnonzero(~outcome.censored), outcome.subject[lost][::-1]]
        )
        self.known = self.order.size - np.append(0, np.cumsum(lost))[updates]
        self._outcome = outcome
        self._bounds = np.append(0, updates)
        self._first_subject = np.append(0, np.cumsum(np.bincount(outcome.stratum)))
        strata = self._first_subject.size - 1
        self.first_slot = strata + 1

        departed = np.zeros((updates.size, strata), dtype=np.int64)
        for time, some in enumerate(self._stretches()):
            leavers = outcome.subject[some][outcome.fate[some] != GOES_ON]
            departed[time] = np.bincount(outcome.stratum[leavers], minlength=strata)
        departed = departed.cumsum(axis=0)
        latest = self._first_subject[:-1] + departed - 1
        is_marked = outcome.settled.copy()
        is_marked[latest[departed > 0]] = True
        is_marked[-1] = True
        self.marked = np.flatnonzero(is_marked)
        self._slot = (self.first_slot + np.cumsum(is_marked) - is_marked).astype(np.int32)
        self._open_slots = np.where(departed > 0, self._slot[latest], strata)

        row = np.empty_like(self.order)
        row[self.order] = np.arange(row.size)
        self._updated_row = row[outcome.subject]
        self._slot_after = np.where(
            outcome.fate == SETTLES, self._slot[outcome.subject], outcome.stratum[outcome.subject]
        )
        self._weight = relative_weights(outcome.at_s.weight)[self.order]
        self._stratum = outcome.stratum[self.order].astype(np.int32)

    def _stretches(self) -> Iterator[slice]:
        """The updates since the time before."""
        return map(slice, self._bounds[:-1], self._bounds[1:])

    def new_table(self, start: float) -> Floats32:
        return np.full((self.first_slot + self.marked.size, LANES), start, dtype=np.float32)

    def kaplan_meier(self, drawn: NDArray[Any]) -> Floats32:
        """The table of 1 / G, under the factors `drawn` (subjects, LANES) on the weights."""
        if drawn.shape != (self.order.size, LANES):
            raise ValueError("The draws do not fit the sample.")
        outcome = self._outcome
        table = self.new_table(1.0)
        inverse_survivals(
            drawn, outcome.at_s.weight, outcome.censored, self._first_subject, self._slot, table
        )
        return table

    def sweep(self, drawn: NDArray[Any], table: Floats32, risk: Floats32) -> Iterator[WeightedRows]:
        """The rows at each time, valid until the next. `drawn` and `risk` are in their order."""
        outcome = self._outcome
        slot = self._stratum.copy()
        response = np.full(slot.size, outcome.first_response, dtype=np.int32)
        for time, some in enumerate(self._stretches()):
            # A subject's last update is the one that stays.
            response[self._updated_row[some]] = outcome.response[some]
            slot[self._updated_row[some]] = self._slot_after[some]
            table[: self.first_slot - 1] = table[self._open_slots[time]]
            yield WeightedRows(
                known=int(self.known[time]),
                drawn=drawn,
                weight=self._weight,
                slot=slot,
                censoring=table,
                risk=risk,
                response=response,
                responses=_RESPONSES,
            )
