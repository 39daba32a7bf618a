"""The processor time that Linux's control groups allow, as containers and schedulers set it."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_OWN_PROCESS = Path("/proc/self")


class _Mount(NamedTuple):
    """A hierarchy of control groups, and where its files are."""

    version: int
    top: str  # the group that is mounted, which in a container is often its own
    folder: Path


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


@cache
def _mounts(process: Path) -> list[_Mount]:
    """Where the hierarchies that can limit processor time are mounted. See proc(5)."""
    lines = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _text(process / "mountinfo"), re.M
    )
    return [
        _Mount(2 if kind == "cgroup2" else 1, _unescaped(top), Path(_unescaped(folder)))
        for top, folder, kind, options in lines
        if kind == "cgroup2" or "cpu" in options.split(",")
    ]


def cpu_quotas() -> Iterator[float]:
    """The quota, in cores, of each group that the process is in. Those above its own bind too."""
    memberships = _text(_OWN_PROCESS / "cgroup")
    groups = {
        1 if controllers else 2: PurePosixPath(group)
        for controllers, group in re.findall(r"^\d+:(.*?):(.*)$", memberships, re.M)
        if not controllers or "cpu" in controllers.split(",")
    }
    for version, top, folder in _mounts(_OWN_PROCESS):
        group = groups.get(version, PurePosixPath())
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below, *below.parents):
            if quota := _quota(folder / level, version):
                yield quota


def _quota(group: Path, version: int) -> float | None:
    names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    try:
        time, period = (int(word) for name in names for word in _text(group / name).split())
    except ValueError:  # It is "max", or this group has no such file.
        return None
    return time / period if time > 0 and period > 0 else None
