"""What is read off the state probabilities: themselves, the time in each state, or its value.

docs/methods.md, "Discounting and values", has the formulas.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Graph
from msengine.data.wording import check_choice, check_number, listed, shown
from msengine_kernels.compiling import Floats, Positions

Quantity = Literal["probability", "time_in_state"]
StateValues = Mapping[Any, float] | None

_EXAMPLE = "state_values= maps states to numbers, as in {'healthy': 1, 'ill': 0.6}."


class Bounds(NamedTuple):
    """As those of `Curves`."""

    floor: float
    ceiling: float | Floats


@dataclass(frozen=True)
class StateQuantity:
    """Every estimator of time in state takes its clock, curves, bounds and names from this."""

    areas: bool  # The integrals over (s, t] are asked for.
    discount: float = 0.0  # the continuous rate, from s
    values: tuple[float, ...] | None = None  # of each state, if one curve is to add them up

    @classmethod
    def of(
        cls, graph: Graph, quantity: str, discount: float, state_values: StateValues
    ) -> "StateQuantity":
        """From the user's options."""
        check_choice("quantity", quantity, ("probability", "time_in_state"))
        rate = check_number("discount", discount)
        if rate < 0:
            raise ValueError(
                f"discount is a continuous rate of 0 or more, such as log(1.035) for 3.5% in a "
                f"unit of time; not {shown(rate)}."
            )
        if quantity == "probability" and (rate or state_values is not None):
            option = "discount" if rate else "state_values"
            raise ValueError(f"{option}= is for time in state. Add quantity='time_in_state'.")
        values = None if state_values is None else _of_all_states(graph, state_values)
        return cls(quantity == "time_in_state", rate, values)

    def length(self, elapsed: Any) -> Any:
        """What so much time from s counts for: the integral of the discount factor."""
        return -np.expm1(-self.discount * elapsed) / self.discount if self.discount else elapsed

    def clock(self, times: Any, s: float) -> Any:
        """Readings whose differences are discounted time. Step curves need nothing more."""
        return self.length(times - s) if self.discount else times

    def factor(self, elapsed: Floats) -> Floats | float:
        """What a unit of time counts for, so long after s."""
        return np.exp(-self.discount * elapsed) if self.discount else 1.0

    def labels(self, graph: Graph) -> list[dict[str, Hashable]]:
        """Of its curves. A total is of no one state."""
        return [{"to": state} for state in graph.states] if self.values is None else [{}]

    def curves(self, states: Sequence[int]) -> list[int]:
        """Those that the time in these states goes into."""
        return list(states) if self.values is None else [0]

    def combined(self, of_states: Any, axis: int = 0) -> Any:
        """From an axis over all states to one over its curves."""
        if self.values is None:
            return of_states
        return np.expand_dims(np.tensordot(self.values, of_states, axes=(0, axis)), axis)

    @property
    def floor(self) -> float:
        return 0.0 if self.values is None or min(self.values) >= 0 else -np.inf

    def bounds(self, elapsed: Floats, reached: Positions | None = None) -> Bounds:
        """So long after s, if only these states can be reached.

        A total whose values are 0 or more is bounded as a mean time is. Any other is taken as
        free, and so is one that is certain because its values are all the same.
        """
        if not self.areas:
            return Bounds(0.0, 1.0)
        if self.values is None:
            return Bounds(0.0, self.length(elapsed))
        values = np.array(self.values) if reached is None else np.take(self.values, reached)
        if self.floor == 0 and values.min() < values.max():
            return Bounds(0.0, values.max() * self.length(elapsed))
        return Bounds(-np.inf, np.inf)

    def named(self, mean_time: str = "Mean time", probability: str = "Probability") -> str:
        """Its name, given what the caller calls the plain quantities."""
        if not self.areas:
            return probability
        name = mean_time if self.values is None else "Total value"
        return f"Discounted {name[0].lower()}{name[1:]}" if self.discount else name

    def remarks(self, graph: Graph) -> list[str]:
        """What a reader needs to know of the numbers, with the values that were left at 0."""
        notes = []
        if self.discount:
            notes.append(f"Time is discounted to the start at the rate {self.discount:.4g}.")
        if self.values is not None:
            pairs = zip(self.values, graph.states, strict=True)
            each = ", ".join(f"{value:.7g} in {shown(state)}" for value, state in pairs)
            notes.append(f"A unit of time is worth {each}.")
        return notes


PROBABILITY = StateQuantity(areas=False)
MEAN_TIME = StateQuantity(areas=True)


def _of_all_states(graph: Graph, given: Any) -> tuple[float, ...]:
    """An absorbing state that is not named is worth 0. Any other is more likely forgotten."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise ValueError(_EXAMPLE)
    values: dict[int, float] = {}
    for label, value in given.items():
        state = graph.state(label)
        if state in values:
            raise ValueError(f"state_values= names {shown(graph.states[state])} twice.")
        values[state] = check_number(f"The value of {shown(label)}", value)
    if absent := [graph.states[state] for state in graph.transient if state not in values]:
        raise ValueError(
            f"state_values= lacks {listed(absent)}. Give a value to every state that can be left, "
            "even if it is 0."
        )
    return tuple(values.get(state, 0.0) for state in range(len(graph.states)))
