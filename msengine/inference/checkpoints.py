"""Bootstrap batches kept on disk, so that a run that was cut short need not repeat them."""

import itertools
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from msengine.io.atomic import atomic
from msengine_kernels.compiling import Floats

Batches = Callable[[Sequence[int]], Iterator[list[Floats]]]
_shelf: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("shelf", default=None)


@contextmanager
def keeping_batches(folder: Path) -> Iterator[None]:
    """The folder must belong to one sequence of calls on one set of data."""
    token = _shelf.set((folder, itertools.count()))
    try:
        yield
    finally:
        _shelf.reset(token)


def _read(file: Path) -> list[Floats] | None:
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            return [arrays[name] for name in arrays.files]
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def resumed(make: Batches, firsts: range) -> Iterator[list[Floats]]:
    """As make(firsts), but only for the batches that are not on the shelf."""
    if (shelf := _shelf.get()) is None:
        yield from make(firsts)
        return
    folder, call = shelf[0], next(shelf[1])
    folder.mkdir(parents=True, exist_ok=True)
    files = {first: folder / f"{call}-{firsts.step}-{first}.npz" for first in firsts}
    absent = [first for first in firsts if _read(files[first]) is None]
    fresh = make(absent)
    for first, file in files.items():
        values = None if first in absent else _read(file)
        if values is None:
            values = next(fresh)
            with atomic(file) as stream:
                np.savez(stream, *values)
        yield values
