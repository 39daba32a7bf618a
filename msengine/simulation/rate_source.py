"""What the simulation engine asks of a transition's rate."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np

from msengine.data.new_data import NewData
from msengine.hazards.context import FitContext
from msengine.hazards.rates.design import Moment
from msengine_kernels.compiling import Floats, Positions


class RateSource(ABC):
    """One transition's rate. `theta` is None, or else parameters from `perturbed`."""

    owner: object = None  # Sources with one owner share their draws of the parameters.
    reaches_infinity = False  # `waits` takes a limit that is infinite.

    def __init__(self, name: str) -> None:
        self.name = name
        self.scales: dict[str, Hashable | None] = {}
        self.context: FitContext | None = None  # of a fitted model

    def check(self, profiles: NewData) -> None:  # noqa: B027
        """That the rate is known for these starting rows."""

    def perturbed(self, generator: np.random.Generator) -> Any:
        """A draw of the fitted parameters from their sampling distribution, if there are any."""
        return None

    @abstractmethod
    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        """Until the event, for each life; anything past `limit` may be infinite."""
