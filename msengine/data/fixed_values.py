"""The check that a column keeps its value throughout each subject's follow-up."""

import numpy as np
from numpy.typing import NDArray

from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools


def require_fixed(
    sample: Sample,
    name: str,
    rows: Episodes,
    values: NDArray[np.number],
    *,
    advice: str,
    known: Bools | None = None,
) -> None:
    """Refuse a change of `values` within a subject. Rows that are not `known` are passed over."""
    places = np.arange(len(rows)) if known is None else np.flatnonzero(known)
    differs = (np.diff(values[places]) != 0) & (np.diff(rows.subject[places]) == 0)
    if differs.any():
        changes = places[1:][differs]
        subjects = sample.units.headcount(np.unique(rows.subject[changes]))
        first = shown(sample.ids[rows.subject[changes[0]]])
        raise ValueError(
            f"{name!r} changes during follow-up for {counted(subjects, 'subject')} (first: subject "
            f"{first} at time {shown(rows.start[changes[0]])}). {advice}"
        )
