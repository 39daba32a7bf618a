"""Keeping NumPy's linear algebra on one thread while our own batches run.

Its threads would compete with ours, and their number changes the last digits of long sums.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _let_any_thread_set_it() -> None:
    """Recent threadpoolctl obeys only the thread that set a limit, until it leaves a `with`."""
    with _libraries().limit(limits=None):
        pass


class _Limit:
    """The setting belongs to the process, so the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._threads: dict[object, int] = {}  # of each caller
        self._limiter: Any = None

    def enter(self, caller: object) -> None:
        with self.lock:
            if self._limiter is None:
                self._limiter = _libraries().limit(limits=1)
                _let_any_thread_set_it()
            self._threads[caller] = threading.get_ident()

    def leave(self, caller: object) -> None:
        with self.lock:
            self._threads.pop(caller, None)
            if not self._threads and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None
                _let_any_thread_set_it()

    def forked(self) -> None:
        """Only the thread that forked lives on in the child, so the others would never leave."""
        self.lock.release()
        for caller, thread in list(self._threads.items()):
            if thread != threading.get_ident():
                self.leave(caller)


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_limit.lock.acquire,
        after_in_parent=_limit.lock.release,
        after_in_child=_limit.forked,
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    caller = object()
    _limit.enter(caller)
    try:
        yield
    finally:
        _limit.leave(caller)
