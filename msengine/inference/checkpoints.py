"""Bootstrap batches kept on disk, so that a run that was cut short need not repeat them."""

import io
import itertools
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from msengine.io.atomic import atomic
from msengine.io.bounded import ARCHIVE_FAULTS, read_member
from msengine_kernels.compiling import Floats

Batches = Callable[[Sequence[int]], Iterator[list[Floats]]]
Shape = tuple[int, ...]
_shelf: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("shelf", default=None)


@contextmanager
def keeping_batches(folder: Path) -> Iterator[None]:
    """The folder must belong to one sequence of calls on one set of data."""
    token = _shelf.set((folder, itertools.count()))
    try:
        yield
    finally:
        _shelf.reset(token)


def _array_in(archive: zipfile.ZipFile, name: str, shape: Shape) -> Floats:
    """np.load would take as much memory as the file asks for, and accept any shape."""
    expected = io.BytesIO()
    description = {"descr": np.dtype(np.float64).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(expected, description)
    header = expected.getvalue()
    content = read_member(archive, name, len(header) + 8 * math.prod(shape))
    if not content.startswith(header):
        raise ValueError(f"{name} holds another array")
    return np.frombuffer(content, offset=len(header)).reshape(shape)


def _read(file: Path, replicates: int, shapes: list[Shape]) -> list[Floats] | None:
    """None if the file is absent or damaged, or holds anything but this batch."""
    try:
        with zipfile.ZipFile(file) as archive:
            return [
                _array_in(archive, f"arr_{number}.npy", (replicates, *shape))
                for number, shape in enumerate(shapes)
            ]
    except (OSError, *ARCHIVE_FAULTS):
        return None


def resumed(make: Batches, firsts: range, shapes: list[Shape]) -> Iterator[list[Floats]]:
    """As make(firsts), but only for the batches that are not on the shelf.

    A batch holds an array for each of the `shapes`, which are those of one replicate.
    """
    shelf = _shelf.get()
    if shelf is None:
        yield from make(firsts)
        return
    folder, calls = shelf
    call = next(calls)
    folder.mkdir(parents=True, exist_ok=True)

    def file_of(first: int) -> Path:
        return folder / f"{call}-{firsts.step}-{first}.npz"

    def shelved(first: int) -> list[Floats] | None:
        return _read(file_of(first), min(firsts.step, firsts.stop - first), shapes)

    absent = {first for first in firsts if shelved(first) is None}
    fresh = make(sorted(absent))
    for first in firsts:
        if first not in absent:
            # If it has gone since, the next fresh batch is another one and cannot stand in.
            yield shelved(first) or next(make([first]))
            continue
        values = next(fresh)
        with atomic(file_of(first)) as stream:
            np.savez(stream, *(np.ascontiguousarray(array, dtype=np.float64) for array in values))
        yield values
