"""Keeping NumPy's linear algebra on one thread while our own batches run.

Its threads would compete with ours, and their number changes the last digits of long sums.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any


class _Limit:
    """The setting belongs to the process, so the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock, self.callers, self.undo = threading.Lock(), 0, ExitStack()


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_limit, "lock", threading.Lock()))


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _limit.lock:
        if not _limit.callers:
            _limit.undo.enter_context(_libraries().limit(limits=1))
        _limit.callers += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.callers -= 1
            if not _limit.callers:
                _limit.undo.close()
