"""The errors and warnings that users can catch and filter."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


class HistoryError(ValueError):
    """The histories have faults. `faults` lists each one, in columns fault, id and row."""

    def __init__(self, message: str, faults: "pd.DataFrame | None" = None) -> None:
        import pandas as pd

        super().__init__(message)
        self.faults = pd.DataFrame(columns=["fault", "id", "row"]) if faults is None else faults


class MsengineWarning(UserWarning):
    """The base of msengine's warnings."""


class DataWarning(MsengineWarning):
    """Input was merged, repaired or left out."""


class EstimationWarning(MsengineWarning):
    """Something is missing from a result, or rests on little data."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """This thread's warnings go to a list. Python's own way to do that holds for all threads."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def warn(notes: Iterable[str], category: type[MsengineWarning] = EstimationWarning) -> None:
    """Give all the notes as one warning, which points at the user's own line."""
    lines = list(dict.fromkeys(notes))
    collected = _collected.get()
    if collected is not None:
        collected += [line for line in lines if line not in collected]
        return
    if not lines:
        return
    package = str(Path(__file__).parent)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn("\n".join(lines), category, stacklevel=level)
