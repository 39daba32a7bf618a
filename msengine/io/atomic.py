"""Writing a file so that it is whole or absent, even after a kill or on a full disk."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from msengine.data import leftovers
from msengine.io.permissions import copy_permissions, put_in_place

UNFINISHED = ".unfinished"
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def atomic(path: Path, *, permissions_of: Path | None = None) -> Iterator[BinaryIO]:
    """The new file has the permissions of the old one, or else those of `permissions_of`."""
    draft = path.absolute().with_name(f".{secrets.token_hex(6)}{UNFINISHED}")
    leftovers.claim(draft)
    try:
        model = next((file for file in (path, permissions_of) if file and file.is_file()), None)
        # Whoever opened the draft before its permissions were narrowed could go on reading it.
        opener = partial(os.open, mode=0o600 if model else 0o666)
        with open(draft, "xb", opener=opener) as stream:
            if model:
                copy_permissions(model, stream.fileno())
            yield stream
            _sync(stream)
        put_in_place(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        leftovers.remove(draft)


def _sync(stream: BinaryIO) -> None:
    stream.flush()
    try:
        os.fsync(stream.fileno())
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:  # Some shares lack it.
            raise


def named_output(name: str | os.PathLike[str]) -> AbstractContextManager[BinaryIO]:
    """As `atomic`, for a path that the user gave. A link is followed, and a device written to."""
    path = Path(os.path.expanduser(name))
    # /dev/stdout can lead to a plain file, which the caller holds open.
    is_descriptor = path.is_symlink() and path.as_posix().startswith(("/dev/", "/proc/"))
    if is_descriptor or (path.exists() and not path.is_file()):
        return path.open("wb")
    return atomic(Path(os.path.realpath(path)) if path.is_symlink() else path)
