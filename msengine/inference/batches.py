"""Running independent batches on threads or a cluster, with progress and prompt interruption."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import Context
from dataclasses import dataclass
from typing import Any, TypeVar

from msengine.data.wording import check_choice, check_count
from msengine.inference.blas import one_blas_thread
from msengine.inference.quotas import cpu_quotas

Client = Any  # a dask.distributed.Client, which is not imported unless it is used
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Each thread has buffers of its own, so a mistaken count must not start thousands.
_MOST_THREADS = max(os.cpu_count() or 1, 64)
_worker = threading.local()


def stop_if_abandoned() -> None:
    """Long batches call this between kernels, so that they end soon after Ctrl-C."""
    if getattr(_worker, "abandoned", None) and _worker.abandoned.is_set():
        raise KeyboardInterrupt


def usable_cores() -> int:
    """Those that the process may run on, or fewer if a container or scheduler has set a quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([cores or 1, *cpu_quotas()]))


@dataclass(frozen=True)
class Runner:
    """Where a call's batches run, and whether their progress is shown."""

    threads: int | None = None
    progress: bool | None = None
    client: Client = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_count("threads", self.threads, 1)
        check_choice("progress", self.progress, (True, False, None))
        if self.client is not None and not hasattr(self.client, "scatter"):
            raise TypeError(f"client= takes a dask.distributed.Client, not {self.client!r}.")

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a task has one thread and nobody to watch it."""
        return Runner, ((self.threads, self.progress) if self.client is None else (1, False))

    def thread_count(self) -> int:
        return min(self.threads or usable_cores(), _MOST_THREADS)

    def map(
        self, work: Callable[[Task], Outcome], tasks: Sequence[Task], what: str
    ) -> Iterator[Outcome]:
        """Yield work(task) in the order of the tasks, holding only a few outcomes at a time."""
        threads = min(self.thread_count(), len(tasks)) if len(tasks) > 1 else 1
        outcomes = _on_threads(work, tasks, threads) if threads > 1 else (work(t) for t in tasks)
        return self._watched(outcomes, len(tasks), what)

    def spread(
        self,
        work: Callable[[Task], Outcome],
        tasks: Sequence[Task],
        what: str,
        shared: Sequence[object] = (),
    ) -> Iterator[Outcome]:
        """As `map`, on the cluster if there is one. The work must act through its outcome alone.

        Where an outcome refers to one of the `shared` objects, it is not sent back as a copy.
        """
        # A model outlives the client that it was fitted with.
        if self.client is None or self.client.status == "closed" or len(tasks) < 2:
            return self.map(work, tasks, what)
        from msengine.inference.cluster import on_cluster

        return self._watched(on_cluster(self.client, work, tasks, shared), len(tasks), what)

    def _watched(
        self, outcomes: Generator[Outcome, None, None], count: int, what: str
    ) -> Iterator[Outcome]:
        """The outcomes, with a progress bar if one is wanted, and BLAS on one thread meanwhile."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        with one_blas_thread(), closing(outcomes):
            if count > 1 and (watched if self.progress is None else self.progress):
                from tqdm import tqdm

                delay = 0.0 if self.progress else 1.0
                yield from tqdm(
                    outcomes, desc=what, total=count, leave=False, delay=delay, unit="batch"
                )
            else:
                yield from outcomes


def _here(work: Callable[[Task], Outcome], task: Task) -> Future[Outcome]:
    """As on a thread of the pool: without the caller's context, and keeping a failure."""
    done: Future[Outcome] = Future()
    try:
        done.set_result(Context().run(work, task))
    except Exception as error:
        done.set_exception(error)
    return done


def _on_threads(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], threads: int
) -> Generator[Outcome, None, None]:
    """The caller is one of the threads. If it only waited, each waking would displace a worker."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(
        max_workers=threads - 1,
        thread_name_prefix="msengine",
        initializer=lambda: setattr(_worker, "abandoned", abandoned),
    )
    pending: deque[tuple[Future[Outcome], Task]] = deque()

    def oldest() -> Outcome:
        """The next outcome. Until it is ready, the caller takes on tasks that are still waiting."""
        for place in range(len(pending)):
            if pending[0][0].done():
                break
            future, task = pending[place]
            if future.cancel():  # Nobody has started it.
                pending[place] = _here(work, task), task
        # An endless wait hides Ctrl-C on Windows.
        while not wait([pending[0][0]], timeout=0.1).done:
            pass
        return pending.popleft()[0].result()

    try:
        for task in tasks:
            pending.append((pool.submit(work, task), task))
            if len(pending) > 4 * threads:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        abandoned.set()
        pool.shutdown(wait=not pending, cancel_futures=True)
