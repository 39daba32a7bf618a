"""How many subjects stand behind a prediction that comes before any event, for `Curves.sizes`.

The next event moves a profile's cumulative hazard by one over the number like it who are at risk.
"""

import numpy as np

from msengine.data.graph import Pair
from msengine.hazards.profiles import Hazards, PredictionRequest, Wanted
from msengine.nonparametric.state_quantity import PROBABILITY
from msengine_kernels.compiling import Bools, Floats

_TRIED = 32  # of the first jumps, since some are those of other strata
_ROUNDING = 1e-14


def occupation_sizes(request: PredictionRequest, hazards: Hazards, wanted: Bools) -> Floats:
    """Of the curves of each profile and state."""
    if not (in_doubt := _in_doubt(request, wanted)).any():
        return np.full(wanted.shape, np.inf)
    sizes = _exit_sizes(request, hazards)
    return np.where(in_doubt, sizes.repeat(request.curves)[:, None], np.inf)


def mean_sizes(request: PredictionRequest, scenarios: list[Hazards], wanted: Bools) -> Floats:
    """Of the curves of each scenario and state. Its median profile stands for the population."""
    if not (in_doubt := _in_doubt(request, wanted)).any():
        return np.full(wanted.shape, np.inf)
    sizes = np.array([np.median(_exit_sizes(request, hazards)) for hazards in scenarios])
    return np.where(in_doubt, sizes.repeat(request.curves)[:, None], np.inf)


def _in_doubt(request: PredictionRequest, wanted: Bools) -> Bools:
    """A value is certain at s, and in a state that the transitions in use do not lead to."""
    reached = {request.origin}
    for _ in range(request.states):
        reached |= {target for source, target in request.factors if source in reached}
    curves = request.quantity.curves(sorted(reached))
    possible = np.isin(np.arange(request.curves), curves) & (len(reached) > 1)
    return wanted & np.resize(possible, len(wanted))[:, None] & (request.times > request.s)


def _exit_sizes(request: PredictionRequest, hazards: Hazards) -> Floats:
    """(profiles,), from the first step out of the starting state, on whichever clock it lies."""
    exits = [pair for pair in request.factors if pair[0] == request.origin]
    readings = np.concatenate([[], *map(hazards.times, exits)])
    clocks = [readings] if hazards.markov(exits) else [readings, request.entered + readings]
    times = np.unique(np.concatenate([np.unique(t[t > request.s])[:_TRIED] for t in clocks]))
    if not times.size:  # A smooth hazard has no steps, and leaves no estimate at a bound.
        return np.full(hazards.profiles, np.inf)
    first_steps = request._replace(times=times, quantity=PROBABILITY)
    values = hazards.occupy(first_steps, Wanted.NOTHING).values
    return _from_first_step(1 - values[request.origin :: request.states])


def cumulative_sizes(pair: Pair, begun: Bools, hazards: Hazards, wanted: Bools) -> Floats:
    """`begun` says which of the times lie after the start of the transition's clock."""
    times = np.unique(hazards.times(pair))[:_TRIED]
    if not times.size or not (wanted & begun).any():
        return np.full(wanted.shape, np.inf)
    sizes = _from_first_step(hazards.cumulative(pair, times, Wanted.NOTHING).values)
    return np.where(begun, sizes[:, None], np.inf)


def _from_first_step(curves: Floats) -> Floats:
    """One over the first value that is not 0, of each of the curves (profiles, times)."""
    moved = np.abs(curves) > _ROUNDING
    step = np.abs(curves[np.arange(len(curves)), moved.argmax(axis=1)])
    return np.divide(1.0, step, out=np.full(step.size, np.inf), where=moved.any(axis=1))
