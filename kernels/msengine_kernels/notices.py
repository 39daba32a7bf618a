"""What a user is told about compiling: on standard error, and once in a process."""

import contextlib
import sys

COMPILING = "msengine is compiling its kernels for first use. `msengine warmup` does all at once."
NO_CACHE = (
    "msengine cannot store its compiled kernels, so each run compiles them again. Set "
    "NUMBA_CACHE_DIR to a folder that you can write to and that has room."
)

_given: set[str] = set()


def compiling() -> None:
    """Only in a terminal, where somebody is waiting."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # The stream is gone or closed.
        if sys.stderr.isatty():
            _say(COMPILING)


def no_cache() -> None:
    """In a log too, as every batch job would lose the time."""
    _say(NO_CACHE)


def silence() -> None:
    """For a process whose parent does the talking."""
    _given.update((COMPILING, NO_CACHE))


def _say(notice: str) -> None:
    if notice in _given:
        return
    _given.add(notice)
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(f"{notice}\n")
        sys.stderr.flush()
