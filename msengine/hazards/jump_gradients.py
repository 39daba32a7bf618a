"""The gradients of predictions from step hazards, in a fit's coefficients and jumps."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from msengine.data.graph import Pair
from msengine.hazards.profiles import PredictionRequest
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.linearisation import Gradients
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.markov_gradients import Path, jump_gradients, responses, tangents
from msengine_kernels.hazards.markov_steps import CERTAIN
from msengine_kernels.simd.lanes import LANES

Prepared = TypeVar("Prepared")
_PROFILES_KEPT = 4


class ProfileHazard(ABC):
    """Jumps of one transition's cumulative hazard for one profile."""

    time: Floats
    size: Floats

    @abstractmethod
    def add_gradient(self, slopes: Floats, gradient: Floats) -> None:
        """From derivatives in the sizes (jumps, k), add those in the parameters (parameters, k)."""

    @abstractmethod
    def along(self, shifts: Floats) -> Floats:
        """(jumps, replicates): how the sizes follow shifts (replicates, parameters)."""


class HazardsOfProfiles(Protocol):
    parameters: int

    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProfileHazard: ...


class ProfileGradients(Gradients[Floats], Generic[Prepared]):
    """Of curves that come profile by profile. They are missing for a profile that is not known."""

    def __init__(self, parameters: int, known: Bools, curves_each: int, times: int) -> None:
        self._parameters = parameters
        self._known = known
        self._shape = curves_each, times
        self._recent: dict[int, Prepared] = {}

    @abstractmethod
    def prepare(self, profile: int) -> Prepared:
        """What all outputs of the profile share."""

    @abstractmethod
    def add_gradient(
        self, prepared: Prepared, curves: Positions, times: Positions, gradient: Floats
    ) -> None:
        """Add to (parameters, outputs), for up to LANES of its outputs in order of time."""

    def profile_along(self, prepared: Prepared, shifts: Floats) -> Floats:
        """As `along`, for its curves."""
        times, curves = np.divmod(np.arange(self._shape[0] * self._shape[1]), self._shape[0])
        changes = np.empty((len(shifts), *self._shape))
        for first in range(0, times.size, LANES):
            batch = slice(first, first + LANES)
            gradient = np.zeros((self._parameters, times[batch].size))
            self.add_gradient(prepared, curves[batch], times[batch], gradient)
            changes[:, curves[batch], times[batch]] = shifts @ gradient
        return changes

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recent": {}}

    def _prepared(self, profile: int) -> Prepared:
        stop_if_abandoned()
        prepared = self._recent.get(profile)
        if prepared is None:
            prepared = self.prepare(profile)
            # A new dict, as other threads may be reading the old one.
            self._recent = dict([*self._recent.items(), (profile, prepared)][-_PROFILES_KEPT:])
        return prepared

    def of(self, curves: Positions, times: Positions) -> Floats:
        profiles, curves = np.divmod(curves, self._shape[0])
        gradient = np.full((self._parameters, curves.size), np.nan)
        for profile in np.unique(profiles[self._known[profiles]]).tolist():
            prepared = self._prepared(profile)
            outputs = np.flatnonzero(profiles == profile)
            outputs = outputs[np.argsort(times[outputs], kind="stable")]
            for first in range(0, outputs.size, LANES):
                batch = outputs[first : first + LANES]
                part = np.zeros((self._parameters, batch.size))
                self.add_gradient(prepared, curves[batch], times[batch], part)
                gradient[:, batch] = part
        return gradient

    def along(self, shifts: Floats) -> Floats:
        if shifts.shape[1] != self._parameters or len(shifts) > LANES:
            raise ValueError(f"Replicates of the shape {shifts.shape} do not fit the model.")
        changes = np.full((len(shifts), self._known.size, *self._shape), np.nan)
        for profile in np.flatnonzero(self._known).tolist():
            changes[:, profile] = self.profile_along(self._prepared(profile), shifts)
        return changes.reshape(len(shifts), -1, self._shape[1])


class CumulativeGradients(ProfileGradients[ProfileHazard]):
    """Of one transition's cumulative hazard."""

    def __init__(self, hazards: HazardsOfProfiles, known: Bools, pair: Pair, times: Floats) -> None:
        super().__init__(hazards.parameters, known, 1, times.size)
        self._hazards = hazards
        self._pair = pair
        self._times = times

    def prepare(self, profile: int) -> ProfileHazard:
        return self._hazards.of_profile(self._pair, profile, -np.inf, self._times[-1])

    def add_gradient(
        self, prepared: ProfileHazard, curves: Positions, times: Positions, gradient: Floats
    ) -> None:
        counted = prepared.time[:, None] <= self._times[times]
        prepared.add_gradient(counted.astype(np.float64), gradient)

    def profile_along(self, prepared: ProfileHazard, shifts: Floats) -> Floats:
        sums = np.cumsum(np.vstack([np.zeros(len(shifts)), prepared.along(shifts)]), axis=0)
        return sums[np.searchsorted(prepared.time, self._times, side="right")].T[:, None]


class _MarkovPath(NamedTuple):
    """The jumps of all transitions of one profile, in order of time."""

    hazards: list[ProfileHazard]
    places: list[Positions]  # of each hazard's jumps on the path
    path: Path
    response: Floats  # (jumps, states) of the probabilities after a jump, to the hazard's size


class MarkovGradients(ProfileGradients[_MarkovPath | None]):
    """Of the state probabilities of a Markov model, or of their integrals."""

    def __init__(
        self, hazards: HazardsOfProfiles, known: Bools, request: PredictionRequest
    ) -> None:
        super().__init__(hazards.parameters, known, request.states, request.times.size)
        self._hazards = hazards
        self._request = request

    def prepare(self, profile: int) -> _MarkovPath | None:
        """None if no transition matters."""
        request = self._request
        hazards = [
            self._hazards.of_profile(pair, profile, request.s, request.times[-1])
            for pair in request.factors
        ]
        if not hazards:
            return None
        time = np.concatenate([hazard.time for hazard in hazards])
        order = np.argsort(time, kind="stable")
        time = time[order]
        size = np.concatenate([hazard.size for hazard in hazards])[order]
        transition = np.repeat(np.arange(len(hazards)), [hazard.time.size for hazard in hazards])
        transition = transition[order]
        ends = np.array(list(request.factors), dtype=np.int32)[transition]
        factor = np.array(list(request.factors.values()), dtype=np.float64)[transition]
        opens_step = np.diff(time, prepend=-np.inf) > 0
        if request.exponential:  # As in the estimate, a state empties at a finite rate.
            leaving = np.cumsum(opens_step) * request.states + ends[:, 0]
            totals = np.bincount(leaving, np.abs(size) * factor)[leaving]
            factor *= CERTAIN / np.maximum(totals, CERTAIN)
        path = Path(
            time=np.append(request.clock(time[opens_step]), np.inf),
            first_jump=np.append(np.flatnonzero(opens_step), time.size),
            ends=ends,
            size=size * factor,
            exponential=request.exponential,
        )
        response = np.empty((time.size, request.states))
        responses(path, request.origin, response)
        response *= factor[:, None]
        places = [np.flatnonzero(transition == k) for k in range(len(hazards))]
        return _MarkovPath(hazards, places, path, response)

    def add_gradient(
        self, prepared: _MarkovPath | None, curves: Positions, times: Positions, gradient: Floats
    ) -> None:
        if prepared is None:
            return
        request = self._request
        wanted = np.zeros((request.states, LANES))
        wanted[curves, np.arange(curves.size)] = 1.0
        until = np.resize(request.clock(request.times[times]), (1, LANES))
        slopes = np.empty((len(prepared.response), LANES))
        jump_gradients(prepared.path, prepared.response, wanted, until, request.areas, slopes)
        for hazard, places in zip(prepared.hazards, prepared.places, strict=True):
            hazard.add_gradient(slopes[places, : curves.size], gradient)

    def profile_along(self, prepared: _MarkovPath | None, shifts: Floats) -> Floats:
        """One pass forward serves all times, where gradients would take a pass for every few."""
        request = self._request
        changes = np.zeros((request.times.size, request.states, LANES))
        if prepared is not None:
            sizes = np.zeros((len(prepared.response), LANES))
            for hazard, places in zip(prepared.hazards, prepared.places, strict=True):
                sizes[places, : len(shifts)] = hazard.along(shifts)
            until = request.clock(request.times)
            tangents(prepared.path, prepared.response, sizes, until, request.areas, changes)
        return changes.T[: len(shifts)]
