"""Running batches on a Dask cluster. The work and its data go out once, and a task is a number."""

import importlib
import io
import pickle
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
from distributed import KilledWorker
from numba.core.dispatcher import Dispatcher

from msengine.inference.blas import one_blas_thread

_ATTEMPTS = 4
_unpacking = threading.Lock()


def _kernel(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class _Packer(cloudpickle.Pickler):
    """Objects that the other side already has travel as their place among them."""

    def __init__(self, stream: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(stream, protocol=5)
        self._places = {id(item): place for place, item in enumerate(shared)}

    def persistent_id(self, value: object) -> int | None:
        return self._places.get(id(value))

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, threading.local):
            return type(value), ()
        if isinstance(value, Dispatcher) and value.__module__.startswith("msengine_kernels"):
            return _kernel, (value.__module__, value.__name__)  # A copy would compile anew.
        return super().reducer_override(value)


def _pack(value: object, shared: Sequence[object] = ()) -> bytes:
    stream = io.BytesIO()
    _Packer(stream, shared).dump(value)
    return stream.getvalue()


def _unpack(packed: bytes, shared: Sequence[object] = ()) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return shared[place]

    return Unpacker(io.BytesIO(packed)).load()


class _Parcel:
    """Each worker opens it once."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._contents = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self._packed,)

    def __sizeof__(self) -> int:
        return len(self._packed)

    def contents(self) -> Any:
        with _unpacking:
            self._contents = self._contents or _unpack(self._packed)
        return self._contents


def _run(parcel: _Parcel, number: int) -> bytes:
    work, tasks, shared = parcel.contents()
    with one_blas_thread():
        return _pack(work(tasks[number]), shared)


def on_cluster(
    client: Any, work: Callable[[Any], Any], tasks: Sequence[Any], shared: Sequence[object]
) -> Generator[Any, None, None]:
    """The outcomes in order. If the parcel is lost with its workers, it is sent again."""
    parcel = _Parcel(_pack((work, tasks, shared)))
    done = 0
    losses = 0
    while done < len(tasks):
        pending: deque[Any] = deque()
        try:
            (sent,) = client.scatter([parcel], broadcast=True, hash=False, timeout=60)
            window = 4 * max(sum(client.nthreads().values()), 1)
            while done < len(tasks):
                for number in range(done + len(pending), min(done + window, len(tasks))):
                    pending.append(client.submit(_run, sent, number, pure=False))
                outcome = _unpack(pending[0].result(), shared)
                pending.popleft()
                done = done + 1
                losses = 0
                yield outcome
        except (CancelledError, KilledWorker, OSError) as error:
            raised_by_task = isinstance(error, OSError) and pending and pending[0].status == "error"
            if raised_by_task:
                raise
            losses += 1
            if losses == _ATTEMPTS or client.status != "running":
                raise ConnectionError(
                    f"The cluster keeps losing the work ({error!r}). See the workers' logs; they "
                    "may need more memory."
                ) from error
        finally:
            for future in pending:
                future.release()
