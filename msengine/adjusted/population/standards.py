"""Standard populations, by which estimates for bands of age are averaged."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.times import as_numbers
from msengine.data.visits import numbers
from msengine.data.wording import check_choice, listed
from msengine.io.life_tables import bands_of
from msengine_kernels.compiling import Floats

AnyStandard: TypeAlias = str | Mapping[Any, float] | pd.DataFrame


def _in_fives(weights: str) -> dict[float, float]:
    return {5 * band: float(weight) for band, weight in enumerate(weights.split())}


def _of_cancer_patients(*weights: float) -> dict[float, float]:
    return dict(zip((15, 45, 55, 65, 75), weights, strict=True))


# By the age at which each band starts. docs/population.md names their sources.
_NAMED = {
    "world": _in_fives("12 10 9 9 8 8 6 6 6 6 5 4 4 3 2 1 0.5 0.5"),
    "who": _in_fives(
        "8860 8690 8600 8470 8220 7930 7610 7150 6590 6040 5370 4550 3720 2960 2210 1520 910 635"
    ),
    "europe1976": _in_fives("8 7 7 7 7 7 7 7 7 7 7 6 5 4 3 2 1 1"),
    "europe2013": _in_fives("5 5.5 5.5 5.5 6 6 6.5 7 7 7 7 6.5 6 5.5 5 4 2.5 1.5 1"),
    "nordic": _in_fives("59 66 62 58 61 68 73 73 70 69 74 61 48 41 39 35 24 19"),
    "us2000": _in_fives(
        "69135 72533 73032 72169 66478 64529 71044 80762 81851 72118 62716 48454 38793 34264 "
        "31773 26999 17842 15508"
    ),
    "icss1": _of_cancer_patients(7, 12, 23, 29, 29),
    "icss2": _of_cancer_patients(28, 17, 21, 20, 14),
    "icss3": _of_cancer_patients(60, 10, 10, 10, 10),
}


class Standard(NamedTuple):
    """Bands of age with their shares."""

    name: str
    edges: Floats  # (bands + 1,); the last may be infinite
    shares: Floats

    @classmethod
    def of(cls, standard: AnyStandard, ages: Sequence[float] | None = None) -> "Standard":
        """Truncated to `ages`: a first age, and perhaps one to end at."""
        name = "the given standard"
        if isinstance(standard, str):
            check_choice("standard", standard, _NAMED)
            name = f"the standard {standard!r}"
            standard = _NAMED[standard]
        if isinstance(standard, Mapping | pd.Series):
            standard = pd.DataFrame(list(standard.items()), columns=["standard", "weight"])
        frame = as_frame(standard)
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] != 2 or not len(frame):
            raise ValueError(
                f"standard= takes one of {listed(_NAMED)}; a dict from bands of age to weights, as "
                "in {'0-49': 7, '50+': 3}; or a table of those two columns."
            )
        bands = bands_of(frame.iloc[:, 0])
        weights = numbers(frame, frame.columns[1])
        if bands.starts.size < len(frame) or (weights <= 0).any():
            raise ValueError("A standard needs each band of age once, with a positive weight.")
        weights = weights[np.argsort(bands.of_row)]
        edges = np.append(bands.starts, np.inf if np.isnan(bands.end) else bands.end)
        if ages is not None:
            wanted = np.append(as_numbers("ages", ages), edges[-1])[:2]
            if np.size(ages) > 2 or not np.isin(wanted, edges).all() or wanted[0] >= wanted[1]:
                raise ValueError(
                    "ages= takes the age to start at, and perhaps a higher one to end at, among "
                    f"{listed(edges[np.isfinite(edges)], 25)}."
                )
            first, last = np.searchsorted(edges, wanted)
            edges = edges[first : last + 1]
            weights = weights[first:last]
        return cls(name, edges, weights / weights.sum())

    def band_name(self, band: int) -> str:
        return _span(*self.edges[band : band + 2])

    @property
    def description(self) -> str:
        return f"{self.name}, ages {_span(self.edges[0], self.edges[-1])}"


def _span(low: float, high: float) -> str:
    return f"{low:g} and over" if np.isinf(high) else f"{low:g} to {high:g}"
