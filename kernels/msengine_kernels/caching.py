"""The cache of compiled kernels on disk. It saves time, and no fault of it may stop an analysis."""

import contextlib
import glob
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.sigutils import normalize_signature

from msengine_kernels import notices


class _Files(FunctionCache):
    """One kernel's files in the first folder that can be written, where damage is only a miss."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            self.discard()
            return None
        # Two processes that save different signatures at one moment can choose the same file.
        if compiled is None or compiled.signature.args != normalize_signature(signature)[0]:
            return None
        return compiled

    def discard(self) -> None:
        """Remove the code with the index, or a new index could point to another signature's."""
        with contextlib.suppress(OSError):
            for path in Path(self.cache_path).glob(f"{glob.escape(self._impl.filename_base)}.*"):
                path.unlink(missing_ok=True)


def _to_read(locator: Any) -> Any:
    """`_Files` in the folder of one of Numba's locators, which would pass over a read-only one."""

    class Locator(locator):
        def ensure_cache_path(self) -> None:
            pass

    class Layout(CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Files(_Files):
        _impl_class = Layout

    return Files


# Under NUMBA_CACHE_DIR, and beside the sources: where an administrator or an image may fill one.
_PREPARED = [_to_read(locator) for locator in CompileResultCacheImpl._locator_classes[:2]]

CACHES: list["KernelCache"] = []  # of the kernels that have been imported


class KernelCache(NullCache):
    """Writes where Numba would, and also reads a cache that was filled and is now read-only.

    It does not touch the disk before the kernel's first call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.failed_to_save = False
        CACHES.append(self)

    def _open(self, kind: Any) -> _Files | None:
        try:
            return kind(self._function)
        except (RuntimeError, OSError):  # There is no such folder.
            return None

    @cached_property
    def _writable(self) -> _Files | None:
        return self._open(_Files)

    @property
    def cache_path(self) -> str | None:
        """The folder that is written to, if there is one."""
        return None if self._writable is None else self._writable.cache_path

    def _readable(self) -> Iterator[_Files]:
        """Those that rank above the writable one come first. Those below it are not used."""
        for kind in _PREPARED:
            files = self._open(kind)
            if files is None:
                continue
            if files.cache_path == self.cache_path:
                break
            yield files
        if self._writable is not None:
            yield self._writable

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        for files in self._readable():
            compiled = files.load_overload(signature, target_context)
            if compiled is not None:
                return compiled
        notices.compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is not None:
            try:
                self._writable.save_overload(signature, compiled)
                return
            except Exception:
                self._writable.discard()
        self.failed_to_save = True
        notices.no_cache()
