"""The work that is done so far, filed under a digest of all that it depends on."""

import hashlib
import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from msengine.batch.jobs import Outcome
from msengine.io.atomic import atomic
from msengine.io.parquet import files_under
from msengine.storage.archive import dump, restore


def digest_of_files(path: Path) -> str:
    """A file's SHA-256; for a folder, that of its files' names and digests."""
    if path.is_dir():
        return digest(
            [
                (file.relative_to(path).as_posix(), digest_of_files(file))
                for file in files_under(path)
            ]
        )
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def digest(value: Any) -> str:
    """The order of a table's keys counts, as it can set that of states and transitions."""
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


class Progress:
    """Of one analysis, by the number of the group."""

    def __init__(self, out: Path, key: str) -> None:
        self.folder = out / "progress" / key[:32]

    def _file(self, group: int, *, failed: bool = False) -> Path:
        return self.folder / f"{group}.{'failed' if failed else 'done'}"

    def batches(self, group: int) -> Path:
        return self.folder / f"{group}.batches"

    def is_done(self, group: int) -> bool:
        try:
            return isinstance(restore(self._file(group)), Outcome)
        except (OSError, ValueError):
            return False

    def keep(self, group: int, outcome: Outcome) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        failed = outcome.error is not None
        self._file(group, failed=not failed).unlink(missing_ok=True)
        with atomic(self._file(group, failed=failed)) as stream:
            dump(outcome, stream)
        shutil.rmtree(self.batches(group), ignore_errors=True)

    def outcome(self, group: int) -> Outcome:
        return restore(self._file(group, failed=not self._file(group).exists()))


def forget_all_but(out: Path, kept: Iterable[Progress]) -> None:
    folders = {progress.folder for progress in kept}
    for folder in out.glob("progress/" + "[0-9a-f]" * 32):
        if folder not in folders:
            shutil.rmtree(folder)
