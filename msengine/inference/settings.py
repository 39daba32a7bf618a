"""The options of inference that all estimators share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from msengine.data.wording import check_count, check_number, listed
from msengine.inference.batches import Runner
from msengine.results.uncertainty import Bootstrap, Uncertainty
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats, Positions

Missing = Literal["error", "drop"]
InferenceTimes = int | Sequence[float] | Floats | Literal["all"] | None

MOST_RESAMPLES = 10**7


def check_resamples(bootstrap: Bootstrap) -> None:
    if bootstrap.n_resamples > MOST_RESAMPLES:
        raise ValueError(
            f"That is {bootstrap.n_resamples:,} resamples, and the limit is {MOST_RESAMPLES:,}. "
            "A few thousand are enough for limits and bands."
        )


@stored("settings")
@dataclass(frozen=True)
class Settings(Uncertainty):
    """The uncertainty that a call asks for, and the threads or cluster that compute it."""

    runner: Runner = Runner()  # noqa: RUF009

    def __post_init__(self) -> None:
        if self.bootstrap is not None and not isinstance(self.bootstrap, Bootstrap):
            raise TypeError(
                f"bootstrap= takes ms.Bootstrap(n_resamples=...) or None, not {self.bootstrap!r}."
            )
        if self.bootstrap is not None:
            check_resamples(self.bootstrap)
        if not 0 < check_number("confidence_level", self.confidence_level) < 1:
            raise ValueError(
                f"confidence_level lies between 0 and 1, as 0.95 does; not {self.confidence_level}."
            )

    @classmethod
    def without_errors(cls, runner: Runner | None = None) -> "Settings":
        """For a table or a test that has no standard errors."""
        return cls(variance=None, bootstrap=None, confidence_level=0.95, runner=runner or Runner())

    @property
    def fitter(self) -> Runner:
        """For groups and transitions. With a bootstrap, only its replicates go to a cluster."""
        return replace(self.runner, client=None) if self.bootstrap else self.runner


def inference_positions(times: Floats, cost: int, choice: InferenceTimes) -> Positions:
    """Which of the times get inference, for methods where that costs a pass each.

    cost : of one time, in subjects.
    choice : None, "all", a number of times, or times; each picks the last time not after it.
    """
    if isinstance(choice, str):
        if choice != "all":
            raise ValueError(
                f"inference_times is 'all', a count or a list of times, not {choice!r}."
            )
        return np.arange(times.size)
    if isinstance(choice, Iterable) and np.ndim(choice):
        wanted = np.array([check_number("Each of inference_times", time) for time in choice])
        picked = np.unique(np.searchsorted(times, wanted, side="right") - 1)
        if not (picked >= 0).any():
            raise ValueError(f"inference_times has no time from {listed(times[:1])} on.")
        return picked[picked >= 0]
    most = max(2 * 10**7 // cost, 100)
    if choice is not None:
        most = check_count("inference_times", choice, 1)
    if times.size <= most:
        return np.arange(times.size)
    # The middles of equal shares keep clear of the ends, where estimates rest on a few events.
    return ((np.arange(most) + 0.5) * times.size / most).astype(np.int64)


def thinning_note(inferred: int, times: int) -> list[str]:
    if inferred == times:
        return []
    return [
        f"Standard errors and limits are given at {inferred:,} of the {times:,} times; "
        "inference_times= changes that."
    ]
