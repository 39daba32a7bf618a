"""The cache of compiled kernels on disk. It saves time, and no fault of it may stop an analysis."""

import contextlib
import glob
import hashlib
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


def digest_of_sources(folder: Path) -> str:
    """A short hash that changes with any Python file in `folder` or below it."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class ForgivingCache(FunctionCache):
    """Numba's cache, except that a kernel is compiled anew when the disk is full or damaged."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            self._discard_files()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._discard_files()

    def _discard_files(self) -> None:
        """Remove the code with the index, or a new index could point to another signature's."""
        with contextlib.suppress(OSError):
            for path in Path(self.cache_path).glob(f"{glob.escape(self._impl.filename_base)}.*"):
                path.unlink(missing_ok=True)
