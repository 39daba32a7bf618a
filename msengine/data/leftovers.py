"""Temporary copies of data that must go even if the process is told to end.

SIGTERM's default action skips all of Python's clean-up. So while there is a copy, and only for a
signal that nobody else handles or ignores, a handler removes it and then takes that action.
"""

import ctypes
import os
import shutil
import signal
import threading
from contextlib import suppress
from pathlib import Path
from types import FrameType

_ENDINGS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
_ATTEMPTS = 5

# No lock guards these, as the handler and the garbage collector can interrupt its holder.
_claimed: set[Path] = set()
_installed: dict[int, int | None] = {}  # the address of the system's handler, by signal

# signal.getsignal misses handlers that were set in C, as by faulthandler or an embedding program.
_system_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
    ("PyOS_getsig", ctypes.pythonapi)
)


def claim(path: Path) -> None:
    """Have this file or folder removed if the process is told to end. Call it before making it."""
    _claimed.add(path)
    if not _may_set_handlers():
        return
    for number in _ENDINGS:
        if signal.getsignal(number) is signal.SIG_DFL and _system_handler(number) is None:
            signal.signal(number, _remove_all_and_end)
            _installed[number] = _system_handler(number)


def remove(path: Path) -> None:
    """Remove what this process has claimed. In a forked child, the parent's copy is left alone."""
    if path not in _claimed:
        return
    _delete(path)
    _claimed.discard(path)
    if not _claimed:
        _withdraw_handlers()


def _may_set_handlers() -> bool:
    return threading.current_thread() is threading.main_thread()


def _delete(path: Path) -> None:
    for _ in range(_ATTEMPTS):  # Other threads may still be adding files.
        if os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            with suppress(OSError):
                path.unlink()
            return


def _withdraw_handlers() -> None:
    if not _may_set_handlers():
        return
    for number, address in list(_installed.items()):
        if signal.getsignal(number) is _remove_all_and_end and _system_handler(number) == address:
            signal.signal(number, signal.SIG_DFL)


def _remove_all_and_end(number: int, _: FrameType | None) -> None:
    while _claimed:
        for path in list(_claimed):
            _delete(path)
            _claimed.discard(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container is spared the default action.


def _disown() -> None:
    _claimed.clear()
    _withdraw_handlers()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
