"""Curves on a grid that someone chose. Their own times, by default, are those of the subjects."""

import inspect
from typing import Any

import numpy as np

from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.rules import Request, WithheldError
from msengine.disclosure.times import round_times

_MOST_STEPS = 20
# These have the times of the result that they are made from.
_FOLLOWING = ("Result.select", "contrast", "RegressionFit.predict", "RegressionFit.standardize")
_FROM_THE_START = ("transition_probabilities", "state_occupation", "nelson_aalen", "ever_visited")


def _estimation(origin: Origin) -> Origin:
    """The call that set the times."""
    while origin.function.__qualname__ in _FOLLOWING and origin.options.get("times") is None:
        if (earlier := origin_of(origin.source)) is None:
            break
        origin = earlier
    return origin


def _made_again(origin: Origin, times: Any) -> Any:
    """Reading curves off between their own times would not give all of them exactly."""
    options = {name: value for name, value in origin.options.items() if name != "inference_times"}
    if origin.function.__qualname__ in _FOLLOWING and (earlier := origin_of(origin.source)):
        options.pop("times", None)
        return origin.function(_made_again(earlier, times), **options)
    if "progress" in inspect.signature(origin.function).parameters:
        options["progress"] = False
    return origin.function(origin.source, **options | {"times": times})


def _default_grid(request: Request, estimation: Origin) -> Any:
    frame = request.frame
    times = frame["time"].to_numpy(dtype=np.float64)
    times = times[np.isfinite(times)]
    if not times.size:
        raise WithheldError("It has no times.")
    if "s" in frame:
        begin = float(frame["s"].min())
    elif estimation.sample is not None:
        begin = estimation.options.get("s") or estimation.sample.episodes.start.min()
    else:
        begin = min(times.min(), 0.0)
    grid = round_times(begin, times.max(), _MOST_STEPS)
    return grid if estimation.name in _FROM_THE_START else grid[grid > begin]


def on_a_grid(request: Request, times: Any = None) -> Request:
    """At these times, or those that were asked for, or else round ones."""
    estimation = _estimation(request.origin)
    if times is None and estimation.options.get("times") is not None:
        return request
    grid = _default_grid(request, estimation) if times is None else times
    return Request.of(_made_again(request.origin, grid), request.rules)
