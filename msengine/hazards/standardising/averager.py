"""What a model must say about the predictions for many profiles, for them to be averaged."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msengine_kernels.compiling import Floats, Positions

# From outputs (curves[k], times[k]) to their gradients in a fit's parameters, (parameters, k).
GradientOf = Callable[[Positions, Positions], Floats]


class WeightedSum(NamedTuple):
    """Of the profiles' predictions. It is missing where one with any weight is."""

    values: Floats  # (curves, times)
    gradient_of: GradientOf | None = None


class Averager(ABC):
    """The predictions of one fit for some profiles, which are too many to hold at all times.

    A profile has a curve for each state. It collects what the user is to be told.
    """

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.remarks: list[str] = []
        self.extrapolations: list[str] = []  # problems, unless the user asked to extend

    @abstractmethod
    def weighted_sum(self, weights: Floats, *, gradient: bool) -> WeightedSum:
        """Under any weights (profiles,), which may be negative and need not add up to 1."""

    def gradient(self, weights: Floats) -> GradientOf:
        """Of that sum, for a caller that has its value already."""
        gradient_of = self.weighted_sum(weights, gradient=True).gradient_of
        assert gradient_of is not None
        return gradient_of

    @abstractmethod
    def predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        """(curves, times, profiles) for each span of the times. The spans follow on from 0."""

    def rough_predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        """The same for influence values, which need fewer digits."""
        return self.predictions(spans)
