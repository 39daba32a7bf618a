"""Giving a new file the permissions of the one that it replaces."""

import ctypes
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


def copy_permissions(model: Path, descriptor: int) -> None:
    """Copy the owner, group, access list and mode. What cannot be copied grants nothing more."""
    if sys.platform == "win32":
        return
    old = model.stat()
    mode = old.st_mode & 0o777
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    if os.fstat(descriptor).st_gid != old.st_gid or not _copy_access_list(model, descriptor):
        # The group's rights would go to other people, who so far had only everyone's.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):  # Some shares have one mode for all files.
        os.fchmod(descriptor, mode)
    with suppress(OSError):  # Only root can give a file away.
        os.fchown(descriptor, old.st_uid, -1)


def _copy_access_list(model: Path, descriptor: int) -> bool:
    """Whether the new file now has the same list as the model, or like it has none."""
    if not hasattr(os, "getxattr"):
        return True
    try:
        entries = os.getxattr(model, _ACCESS_LIST)
    except OSError:
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)  # It may have inherited the folder's.
        return True
    try:
        os.setxattr(descriptor, _ACCESS_LIST, entries)
    except OSError:
        return False
    return True


def put_in_place(draft: Path, path: Path) -> None:
    """Rename the draft. On Windows, it is this step that keeps the old file's access list."""
    windows = getattr(ctypes, "windll", None)
    if windows and windows.kernel32.ReplaceFileW(str(path), str(draft), None, 0, None, None):
        return
    draft.replace(path)
