"""A model that was fitted with `by` predicts for each subject from the fit of its own group."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.groups import described
from msengine.hazards.distinct import distinct_values
from msengine_kernels.compiling import Positions

_CHUNK_ROWS = 2**18


def members_of(
    groups: Sequence[Mapping[str, Any]], frame: pd.DataFrame
) -> Iterator[tuple[int, Positions]]:
    """The number of each of the model's groups that occurs, and its rows of the frame."""
    columns = list(groups[0])
    if not columns:
        yield 0, np.arange(len(frame))
        return
    numbers = {tuple(labels.values()): number for number, labels in enumerate(groups)}
    codes, keys = distinct_values(columns, frame)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for key, members in zip(keys, rows, strict=True):
        if key not in numbers:
            raise ValueError(
                f"The model has no fit for {described(dict(zip(columns, key, strict=True)))}. "
                "Leave those subjects out with subset()."
            )
        yield numbers[key], members


def row_chunks(count: int) -> list[slice]:
    """So that no design is made of all the subjects at once."""
    return [slice(first, first + _CHUNK_ROWS) for first in range(0, count, _CHUNK_ROWS)]
