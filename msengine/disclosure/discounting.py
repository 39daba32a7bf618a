"""Time in state that is discounted or valued: what its title says, and how far it may be shown."""

from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Graph
from msengine.data.sample import Sample
from msengine.disclosure.origins import Origin, origin_of
from msengine_kernels.compiling import Bools, Positions

_STEEPEST = 5.0  # of the rate times the time: 145 years at 3.5% a year
TOO_STEEP = (
    "Times are left out where discounting is so steep that the earliest few events make up the "
    "estimate."
)


def _option(origin: Origin, name: str) -> Any:
    """Of this call, or of one that its result was made from. The first was made from data."""
    while name not in origin.options and (earlier := origin_of(origin.source)) is not None:
        origin = earlier
    return origin.options.get(name)


def valuation_of(origin: Origin) -> str:
    """For the end of a title. These are the user's own numbers."""
    text = ""
    if rate := _option(origin, "discount"):
        text += f", discounted at the rate {rate:.4g}"
    if (values := _option(origin, "state_values")) is not None:
        each = ", ".join(f"{state} = {value:.7g}" for state, value in values.items())
        text += f", added up with the values {each}"
    return text


def classes_by_value(origin: Origin, graph: Graph) -> Positions | None:
    """A total does not tell states of one value apart, so a move between them hides nobody."""
    if (given := _option(origin, "state_values")) is None:
        return None
    values = np.append(np.zeros(len(graph.states)), np.inf)  # The unobserved come last.
    for state, value in given.items():
        values[graph.state(state)] = value
    return np.unique(values, return_inverse=True)[1]


def too_steep(origin: Origin, sample: Sample, frame: pd.DataFrame) -> Bools:
    """The rows that could give away the time of the first event, however many others follow it."""
    if not (rate := _option(origin, "discount")):
        return np.zeros(len(frame), dtype=bool)
    start = frame["s"] if "s" in frame else sample.episodes.start.min()
    return np.asarray(rate * (frame["time"] - start) > _STEEPEST)
