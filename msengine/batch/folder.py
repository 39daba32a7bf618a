"""The folder of a run: its lock, the names of its files, and replacing an earlier run's."""

import os
import re
import shutil
import urllib.parse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import filelock

from msengine.batch.plan import NAME
from msengine.batch.progress import digest
from msengine.io.atomic import atomic

REPORT = "report.html"
_WINDOWS_DEVICE = re.compile(r"^(con|prn|aux|nul|(com|lpt)[0-9\xb9\xb2\xb3])(?=\.|$)", re.I)


def file_stem(step: str) -> str:
    """A step's name as any system can hold it. No step has + or % in its own name."""
    stem = _WINDOWS_DEVICE.sub(r"\1+", step)
    try:
        os.fsencode(stem)
    except UnicodeEncodeError:
        return urllib.parse.quote(stem, safe="+")
    return stem


@contextmanager
def only_run_in(out: Path, say: Callable[[str], None]) -> Iterator[None]:
    (out / "progress").mkdir(parents=True, exist_ok=True)
    # A file that stood in for the lock would outlast a killed run, and stop it from resuming.
    lock = filelock.FileLock(out / "progress" / "lock", fallback_to_soft=False)
    with ExitStack() as held:
        try:
            held.enter_context(lock.acquire(timeout=0))
        except filelock.Timeout:
            raise ValueError(
                f"Another run is writing to {out}. Wait for it, or choose another folder."
            ) from None
        except (OSError, NotImplementedError) as error:
            say(f"Warning: {out} cannot be locked ({error}). Start no other run that writes there.")
        yield


def _stand_ins(out: Path) -> Path:
    """Empty files with the permissions of removed outputs. They outlast an interruption."""
    return out / "progress" / "permissions"


def _stand_in(out: Path, file: Path) -> Path:
    return _stand_ins(out) / digest(file.relative_to(out).as_posix())[:32]


def output_file(out: Path, file: Path) -> AbstractContextManager[BinaryIO]:
    """Write a file under `out`, with the permissions that it had after the last run."""
    file.parent.mkdir(parents=True, exist_ok=True)
    return atomic(file, permissions_of=_stand_in(out, file))


def _remove_file(out: Path, file: Path) -> None:
    if file.is_file():
        _stand_ins(out).mkdir(exist_ok=True)
        with atomic(_stand_in(out, file), permissions_of=file):
            pass
    file.unlink(missing_ok=True)


def _earlier_stems(step: str) -> set[str]:
    """Release 0.2.0 used a device's name as it was, where the system let it."""
    if not all(map(NAME.fullmatch, step.split("."))):
        return set()
    if os.name != "nt" and step.isascii():
        return {file_stem(step), step}
    return {file_stem(step)}


def remove_outputs(out: Path, earlier: list[str], planned: list[str]) -> None:
    """Remove what the earlier steps wrote. The folders of steps that are still planned stay."""
    _remove_file(out, out / REPORT)
    staying = set(map(file_stem, planned))
    for stem in {stem for step in earlier for stem in _earlier_stems(step)}:
        for ending in ("csv", "parquet"):
            _remove_file(out, out / "tables" / f"{stem}.{ending}")
        for folder in (out / "plots" / stem, out / "models" / stem):
            if stem not in staying:
                shutil.rmtree(folder, ignore_errors=True)
            elif not folder.is_symlink():
                for file in filter(Path.is_file, list(folder.glob("*"))):
                    _remove_file(out, file)


def forget_permissions(out: Path) -> None:
    shutil.rmtree(_stand_ins(out), ignore_errors=True)
