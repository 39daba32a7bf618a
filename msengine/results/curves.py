"""The arrays behind a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import gigabytes
from msengine.results.corrections import Correction
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats, Positions

INFERRED = ("se", "lower", "upper", "band_lower", "band_upper", "p_value")
MOST_ESTIMATES = 2 * 10**8


class Roots(ABC):
    """Computes on demand what `Curves.loadings` would hold, where that could be too large."""

    @property
    @abstractmethod
    def sources(self) -> int: ...

    @property
    def subtracted(self) -> int:
        """How many of the last sources take away from a covariance."""
        return 0

    @abstractmethod
    def at(self, curves: Positions, times: Positions) -> Floats:
        """As `Curves.root`."""


@dataclass(frozen=True, eq=False)
class _SelectedRoots(Roots):
    whole: Roots
    curves: Positions

    @property
    def sources(self) -> int:
        return self.whole.sources

    @property
    def subtracted(self) -> int:
        return self.whole.subtracted

    def at(self, curves: Positions, times: Positions) -> Floats:
        return self.whole.at(self.curves[curves], times)


@stored("curves")
@dataclass(eq=False)
class Curves:
    """Curves that share their times. Arrays of values have the shape (curves, times)."""

    labels: list[dict[str, Any]]
    times: Floats  # ascending and distinct
    estimate: Floats
    floor: float = -np.inf
    ceiling: float | Floats = np.inf  # one for all times, or one for each
    null: float | None = None  # the value that p_value tests
    columns: dict[str, Floats] = field(default_factory=dict)  # those of INFERRED, and any others
    shown: Positions | None = None  # the times in the order they were asked for
    start: tuple[float, Floats] | None = None  # where step curves begin; None if times are a grid
    end: float | None = None  # of follow-up, to which step curves are drawn
    inferred_at: Positions | None = None  # the times that have inference, if not all do
    replicates: Floats | None = None  # (resamples, curves, times with inference)
    usable: Positions | None = None  # (curves, times with inference): replicates that succeeded
    # (curves, times with inference, sources). At one time, the curves' covariance is L L'.
    loadings: Floats | None = None
    roots: Roots | None = None  # in place of the loadings, until the curves are saved
    source: int | None = None  # Blocks of a result with the same number share their sources.
    correction: Correction | None = None  # for few units, if not what the labels would give
    # How many subjects stand behind the estimates at or near a bound, (curves, times), given which
    # those are. It is infinite where a value is certain. Without it, their limits have no width.
    # It serves to make the limits, and is not saved.
    sizes: Callable[[Bools], Floats] | None = None

    @property
    def sources(self) -> int:
        """The number of independent sources of error, or 0 if no covariances are known."""
        if self.roots is not None:
            return self.roots.sources
        return 0 if self.loadings is None else self.loadings.shape[2]

    @property
    def subtracted(self) -> int:
        return 0 if self.roots is None else self.roots.subtracted

    def root(self, curves: Positions, times: Positions) -> Floats:
        """(sources, outputs): the loadings of curves[k] at times[k], among those with inference."""
        if self.roots is not None:
            return self.roots.at(curves, times)
        assert self.loadings is not None
        return self.loadings[curves, times].T

    def only(self, curves: list[int]) -> "Curves":
        return replace(
            self,
            labels=[self.labels[curve] for curve in curves],
            estimate=self.estimate[curves],
            columns={name: values[curves] for name, values in self.columns.items()},
            start=self.start and (self.start[0], self.start[1][curves]),
            replicates=None if self.replicates is None else self.replicates[:, curves],
            usable=None if self.usable is None else self.usable[curves],
            loadings=None if self.loadings is None else self.loadings[curves],
            roots=None if self.roots is None else _SelectedRoots(self.roots, np.array(curves)),
        )

    def at(self, positions: Positions) -> "Curves":
        """The estimates at some of the times, for inference to fill in."""
        ceiling = self.ceiling if isinstance(self.ceiling, float) else self.ceiling[positions]
        estimate = self.estimate[:, positions]
        part = Curves(self.labels, self.times[positions], estimate, self.floor, ceiling, self.null)
        part.correction = self.correction and Correction(*self.correction).at(positions)
        if self.sizes is not None:
            part.sizes = partial(_sizes_at, self.sizes, self.estimate.shape, positions)
        return part

    def adopt(self, part: "Curves", positions: Positions) -> None:
        """Take over the inference done on `self.at(positions)`."""
        for name, values in part.columns.items():
            self.columns[name] = np.full(self.estimate.shape, np.nan)
            self.columns[name][:, positions] = values
        self.inferred_at = positions if positions.size < self.times.size else None
        self.replicates = part.replicates
        self.usable = part.usable
        self.loadings = part.loadings
        self.roots = part.roots
        self.source = part.source
        self.sizes = None

    @property
    def inferred(self) -> Positions:
        return np.arange(self.times.size) if self.inferred_at is None else self.inferred_at

    @property
    def order(self) -> Positions:
        return np.arange(self.times.size) if self.shown is None else self.shown


def _sizes_at(
    sizes: Callable[[Bools], Floats], shape: tuple[int, ...], positions: Positions, wanted: Bools
) -> Floats:
    among_all = np.zeros(shape, dtype=bool)
    among_all[:, positions] = wanted
    return sizes(among_all)[:, positions]


def long_table(blocks: list[Curves], axis: str) -> pd.DataFrame:
    """One row per curve and time. Estimates without an axis stand at one time, which is hidden."""
    labels = pd.DataFrame([label for block in blocks for label in block.labels])
    lengths = np.repeat([b.order.size for b in blocks], [len(b.labels) for b in blocks])
    table = {name: labels[name].array.repeat(lengths) for name in labels}
    if axis:
        table[axis] = np.concatenate([np.tile(b.times[b.order], len(b.labels)) for b in blocks])
    present = dict.fromkeys(name for block in blocks for name in block.columns)
    others = [name for name in present if name not in INFERRED]
    for name in ("estimate", *(name for name in INFERRED if name in present), *others):
        table[name] = np.concatenate([_flat(block, name) for block in blocks])
    return pd.DataFrame(table, copy=False)


def _flat(block: Curves, name: str) -> Floats:
    values = block.estimate if name == "estimate" else block.columns.get(name)
    if values is None:
        return np.full(len(block.labels) * block.order.size, np.nan)
    return (values if block.shown is None else values[:, block.shown]).ravel()


def check_size(estimates: int) -> None:
    if estimates > MOST_ESTIMATES:
        raise ValueError(
            f"That is {estimates:,} estimates, about {gigabytes(80 * estimates)} as a table, and "
            f"the limit is {MOST_ESTIMATES:,}. Give times=, or fewer groups, landmarks or states."
        )
