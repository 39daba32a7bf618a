"""What a model must say about its hazards at some profiles, for predictions to be made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.hazards.coverage import ObservedSpan, last_times
from msengine.hazards.standardising.averager import Averager
from msengine.inference.batches import Runner
from msengine.inference.linearisation import Gradients, Variances
from msengine.nonparametric.state_quantity import PROBABILITY, Bounds, StateQuantity
from msengine_kernels.compiling import Bools, Floats, Positions


class PredictionRequest(NamedTuple):
    """The state probabilities from one state at time s, or their integrals."""

    factors: dict[Pair, float]  # the transitions that matter, and what multiplies their hazards
    states: int  # how many there are
    origin: int
    s: float
    entered: float  # when the stay in `origin` began
    times: Floats
    exponential: bool  # A step is exp(dA), and not I + dA.
    quantity: StateQuantity = PROBABILITY

    @property
    def areas(self) -> bool:
        return self.quantity.areas

    @property
    def curves(self) -> int:
        """Of each profile, in the result."""
        return self.states if self.quantity.values is None else 1

    def clock(self, times: Any) -> Any:
        """The readings that areas are measured on."""
        return self.quantity.clock(times, self.s)

    @property
    def bounds(self) -> Bounds:
        """Of the result's curves."""
        return self.quantity.bounds(self.times - self.s, self.reached)

    @property
    def reached(self) -> Positions:
        """The states that may hold any mass, in ascending order. All others have exactly 0."""
        return np.unique([self.origin, *(state for pair in self.factors for state in pair)])


class Wanted(Enum):
    """What is needed beside the estimates."""

    NOTHING = auto()
    GRADIENTS = auto()
    ERRORS = auto()  # the gradients, and the variances too if they come cheaply with the estimates


class Estimates(NamedTuple):
    """Curves of the first profile, then of the second, and so on."""

    values: Floats  # (curves, times)
    gradients: Gradients[Floats] | None = None
    variance: Variances | None = None


class LogHazards(NamedTuple):
    """A few numbers for each profile that its predictions are a smooth function of.

    Profiles whose log hazards differ by 1 on one transition are about 1 apart.
    """

    values: Floats  # (profiles, numbers)
    # From some profiles and slopes in their numbers (numbers, profiles, k), it adds their sum to a
    # gradient in the fit's parameters (parameters, k).
    add_gradient: Callable[[Positions, Floats, Floats], None]


class Hazards(ABC):
    """The fit of one group, at some profiles. It collects what the user is to be told."""

    parameters: int  # of the fit's linearisation, with any jumps

    def __init__(self, graph: Graph, profiles: int) -> None:
        self.graph = graph
        self.profiles = profiles
        self.problems: list[str] = []
        self.remarks: list[str] = []
        self.extrapolations: list[str] = []  # problems, unless the user asked to extend
        self.units_per_error = 0  # how many units the error at each time takes a pass over
        # For batches of profiles. The replicates of a bootstrap are on threads already.
        self.runner = Runner(threads=1, progress=False)

    @abstractmethod
    def times(self, pair: Pair) -> Floats:
        """Where the transition's cumulative hazard jumps."""

    @abstractmethod
    def markov(self, pairs: Iterable[Pair]) -> bool:
        """Whether the probabilities jump where these hazards do, and nowhere else."""

    @abstractmethod
    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        """A curve for each profile and state. With values, any variance is that of their total."""

    @abstractmethod
    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        """The transition's cumulative hazard: a curve for each profile."""

    @abstractmethod
    def known(self, pair: Pair) -> Bools:
        """For which profiles the hazard is estimated."""

    @abstractmethod
    def covariates(self, pair: Pair) -> list[str]:
        """The columns that a profile needs for the hazard, and that keep their values."""

    @abstractmethod
    def averager(self, request: PredictionRequest) -> Averager | None:
        """A quick way to the sum of the profiles' predictions, if the model is Markov."""

    def log_hazards(self, request: PredictionRequest) -> LogHazards:
        """For interpolation between the profiles. Only a model without an `averager` needs them."""
        raise NotImplementedError

    def running_scales(self, pair: Pair) -> list[str]:
        """The columns that give a reading at s, and advance with time in a prediction."""
        return []

    def known_for_all(self, pairs: Iterable[Pair]) -> Bools:
        return np.logical_and.reduce([np.ones(self.profiles, dtype=bool), *map(self.known, pairs)])

    def kinds(self) -> Positions:
        """Profiles of one kind share their baselines, on the transitions that were asked about."""
        return np.zeros(self.profiles, dtype=np.int64)

    def followed(self, pair: Pair) -> ObservedSpan | None:
        """When the transition was under observation, if more is known than its group's end."""
        return None

    def depends_on_entry(self, pair: Pair) -> bool:
        """Whether it matters to the hazard that a transition into the same state starts a stay."""
        return False

    def all_followed(self, pairs: Iterable[Pair]) -> dict[Pair, ObservedSpan]:
        spans = {pair: self.followed(pair) for pair in pairs}
        return {pair: followed for pair, followed in spans.items() if followed is not None}

    def last_times(self, request: PredictionRequest) -> Floats:
        """For each profile, the last time that the follow-up of its strata and clocks supports."""
        return last_times(
            self.all_followed(request.factors),
            origin=request.origin,
            s=request.s,
            entered=request.entered,
            profiles=self.profiles,
        )

    def support(self, request: PredictionRequest, end: float) -> tuple[Floats, list[str]]:
        """Each profile's last time, up to `end`; and notes on spells with nobody at risk."""
        until = min(request.times[-1], end)
        entered_again = {target for _, target in request.factors}
        notes = []
        for (state, _), followed in self.all_followed(request.factors).items():
            if state == request.origin:
                notes += followed.late_start_notes(request.s, until)
            if not followed.reset:
                notes += followed.gap_notes(request.s, until)
                continue
            if state == request.origin:
                notes += followed.gap_notes(request.s - request.entered, until - request.entered)
            if state in entered_again:
                notes += followed.gap_notes(0.0, until - request.s)
        return np.minimum(self.last_times(request), end), notes
