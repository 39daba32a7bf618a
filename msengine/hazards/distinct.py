"""Finding the rows of new data that are equal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine_kernels.compiling import Positions


def numbered_rows(count: int, columns: Sequence[Any]) -> Positions:
    """The combinations of values in some columns, from 0 in the order in which they first occur."""
    numbers = np.zeros(count, dtype=np.int64)
    combinations = 1
    # Measurements come first, as one of them often tells all rows apart.
    for column in sorted(columns, key=lambda column: column.dtype.kind != "f"):
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        if len(distinct) == count:
            return np.arange(count)
        if combinations * len(distinct) >= 2**62:
            numbers, kept = pd.factorize(numbers)
            combinations = len(kept)
        numbers = numbers * len(distinct) + codes
        combinations *= len(distinct)
    return pd.factorize(numbers)[0] if combinations > 1 else numbers


def first_of_each(numbers: Positions) -> Positions:
    """The first row with each of the numbers that `numbered_rows` gave."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def distinct_values(
    columns: list[str], frame: pd.DataFrame
) -> tuple[Positions, list[tuple[Any, ...]]]:
    """The number of each row's combination of values in these columns, and the combinations."""
    numbers = numbered_rows(len(frame), [frame[name] for name in columns])
    examples = frame[columns].take(first_of_each(numbers))
    return numbers, list(map(tuple, examples.to_numpy(object)))
