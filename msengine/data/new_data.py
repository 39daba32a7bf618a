"""The rows at which a model predicts."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import pandas as pd

T = TypeVar("T")


class NewData:
    """Keeps what is made of the rows, since a formula can cost more than a replicate's refit."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[pd.DataFrame], T]) -> T:
        """The same object for each call with this key, so callers must not change it."""
        if key not in self._made:
            self._made[key] = make(self.frame)
        return self._made[key]
