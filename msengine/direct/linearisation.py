"""The linearisation of parameters that have a value at each time, as coefficient paths do.

Only the covariances at one time are kept. So a root holds among outputs at the same time, which is
all that errors and contrasts need. Multiplier replicates are joint over all times.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.data.units import Units
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import Gradients, Linearisation, Prediction
from msengine.inference.settings import Settings
from msengine.results.covariances import chunks
from msengine.results.curves import Curves
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.resampling.draws import multiplied_sums
from msengine_kernels.simd.lanes import LANES

_WORK_PER_TASK = 25 * 10**6  # subjects times passes times parameters
_MOST_TASKS = 8  # for one path


class FactoredInfluence(NamedTuple):
    """The influence at one time is scores() @ mix. Sums over units come first, which is cheaper.

    It is valid until that of the next time is made.
    """

    scores: Callable[[], Floats]  # (units in the sample, parameters)
    mix: Floats  # (parameters, parameters)
    products: Callable[[], Floats] | None = None  # a quicker way to `cross_product`

    def cross_product(self, frequency: Floats | None) -> Floats:
        """Of the scores, each over the frequency of its unit."""
        if self.products is not None:
            return self.products()
        scores = self.scores()
        if frequency is not None:
            scores = scores / np.sqrt(frequency)[:, None]
        return scores.T @ scores


@dataclass(frozen=True, eq=False, kw_only=True)
class PathInfluence:
    """Each unit's influence on a path of parameters. It is made one time after another."""

    # Given ascending places in `solved`, yields the influence at each.
    sweep: Callable[[Positions], Iterator[FactoredInfluence]]
    times: int
    solved: Positions  # the times that have estimates
    parameters: int  # at one time
    units: Units
    present: Codes  # the units in the sample
    subjects: int  # in the sample, which is the cost of a time

    def pieces(self) -> list[Positions]:
        """The places in `solved`, in parts that are each worth a task."""
        count = self.solved.size
        if not count:
            return []
        work = count * self.subjects * max(self.parameters, 5)
        tasks = np.clip(work // _WORK_PER_TASK, 1, min(count, _MOST_TASKS))
        return np.array_split(np.arange(count), int(tasks))

    def covariances(self, piece: Positions) -> Floats:
        """(times in the piece, parameters, parameters)"""
        frequency = self.units.frequencies_of(self.present)
        covariances = np.empty((piece.size, self.parameters, self.parameters))
        for place, influence in enumerate(self.sweep(piece)):
            covariances[place] = (
                influence.mix.T @ influence.cross_product(frequency) @ influence.mix
            )
        return covariances

    def multiplied(self, batches: Sequence[Draws]) -> Floats:
        """(batches, LANES, times, parameters): the sums of influence values times multipliers."""
        multipliers = [draws.values.take(self.present, axis=0) for draws in batches]
        shifts = np.full((len(batches), LANES, self.times, self.parameters), np.nan)
        influences = self.sweep(np.arange(self.solved.size))
        for time, influence in zip(self.solved, influences, strict=True):
            scores = influence.scores()
            sums = np.zeros((len(batches), self.parameters, LANES))
            for values, total in zip(multipliers, sums, strict=True):
                multiplied_sums(scores, values, total)
            shifts[:, :, time] = sums.swapaxes(1, 2) @ influence.mix
        return shifts


class TimedGradient(NamedTuple):
    """Each output depends on the parameters at one time."""

    times: Positions  # (outputs,)
    values: Floats  # (outputs, parameters)


@dataclass(frozen=True, eq=False)
class PathLinearisation(Linearisation[TimedGradient]):
    """Roots need the covariances. Influence values and shifts need the data."""

    covariances: Floats | None = None  # (times, parameters, parameters)
    unit_influence: PathInfluence | None = None

    @cached_property
    def _loadings(self) -> Floats:
        """(times, parameters, sources)"""
        assert self.covariances is not None
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariances))
        loadings = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        return np.where(np.isnan(self.covariances), np.nan, loadings)

    @property
    def sources(self) -> int:
        assert self.covariances is not None
        return self.covariances.shape[1]

    def root(self, gradient: TimedGradient) -> Floats:
        root = np.zeros((gradient.times.size, self.sources))
        for parameter, slopes in enumerate(gradient.values.T):
            root += slopes[:, None] * self._loadings[gradient.times, parameter]
        return root.T

    def influence(self, gradient: TimedGradient) -> Floats:
        path = self.unit_influence
        assert path is not None
        influence = np.zeros((path.units.count, gradient.times.size))
        influence[:, ~np.isin(gradient.times, path.solved)] = np.nan
        needed = np.flatnonzero(np.isin(path.solved, gradient.times))
        for time, factored in zip(path.solved[needed], path.sweep(needed), strict=True):
            outputs = np.flatnonzero(gradient.times == time)
            mix = factored.mix @ gradient.values[outputs].T
            influence[np.ix_(path.present, outputs)] = factored.scores() @ mix
        return influence

    def shifts(self, draws: Draws) -> Floats:
        return next(self.shifts_by_batch([draws]))

    def shifts_by_batch(self, batches: Sequence[Draws]) -> Iterator[Floats]:
        assert self.unit_influence is not None
        for draws, shifts in zip(batches, self.unit_influence.multiplied(batches), strict=True):
            yield shifts[: draws.lanes].reshape(draws.lanes, -1)

    def prediction(
        self, curves: Curves, rows: Floats, *, source: int, slopes: Floats | None = None
    ) -> Prediction[TimedGradient]:
        """Of curves that are a function of rows (curves, parameters) @ the parameters at each time.

        `slopes` (curves, times) is the derivative of that function, if it is not the identity.
        """
        if slopes is None:
            slopes = np.broadcast_to(1.0, curves.estimate.shape)
        variance = None
        if self.covariances is not None:
            variance = slopes**2
            for times in chunks(len(self.covariances), rows.size):
                variance[:, times] *= np.einsum("tcj,cj->ct", rows @ self.covariances[times], rows)
        return Prediction(curves, _RowGradients(rows, slopes), self, source, variance)


@dataclass(frozen=True, eq=False)
class _RowGradients(Gradients[TimedGradient]):
    """The gradient of a curve at a time is its row times its slope there."""

    rows: Floats  # (curves, parameters)
    slopes: Floats  # (curves, times)

    def of(self, curves: Positions, times: Positions) -> TimedGradient:
        return TimedGradient(times, self.rows[curves] * self.slopes[curves, times, None])

    def along(self, shifts: Floats) -> Floats:
        by_time = shifts.reshape(len(shifts), self.slopes.shape[1], -1)
        return (by_time @ self.rows.T).swapaxes(1, 2) * self.slopes


def linearise(influences: list[PathInfluence], settings: Settings) -> list[PathLinearisation]:
    """For analytic errors they hold only covariances, so that no result keeps the data alive."""
    if not settings.analytic:
        return [PathLinearisation(unit_influence=influence) for influence in influences]
    tasks = [
        (number, piece)
        for number, influence in enumerate(influences)
        for piece in influence.pieces()
    ]
    computed = settings.runner.spread(
        lambda task: influences[task[0]].covariances(task[1]), tasks, "Standard errors"
    )
    covariances = [
        np.full((influence.times, influence.parameters, influence.parameters), np.nan)
        for influence in influences
    ]
    for (number, piece), values in zip(tasks, computed, strict=True):
        covariances[number][influences[number].solved[piece]] = values
    return [PathLinearisation(values) for values in covariances]
