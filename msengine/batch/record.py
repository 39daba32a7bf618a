"""The record of a run: what went in, which versions did the work, and how it went."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from msengine.batch.plan import Plan
from msengine.batch.progress import digest_of_files
from msengine.io.atomic import atomic
from msengine.io.bounded import parse_json

FORMAT = "msengine run"
VERSION = 1
_PACKAGES = ("msengine", "numpy", "scipy", "pandas", "numba", "pyarrow", "formulaic")
_MOST_BYTES = 2**27
_MOST_VALUES = 2**22
Record = dict[str, Any]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def new_record(plan: Plan) -> Record:
    tables = {
        name: {"path": plan.written["tables"][name]["path"], "sha256": digest_of_files(table.path)}
        for name, table in plan.tables.items()
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "status": "running",
        "started": now(),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        "seed": plan.seed,
        "input": {"path": plan.written["input"]["path"], "sha256": digest_of_files(plan.input)},
        "tables": tables,  # Records of release 0.2.0 lack them.
        "plan": {"path": plan.file.name, "sha256": plan.digest, "text": plan.text},
        **({} if plan.export is None else {"exported": str(plan.export)}),
        "outputs": [step.name for analysis in plan.analyses for step in analysis.steps],
    }


def earlier_record(out: Path) -> Record | None:
    """None if there is no record, or a damaged one."""
    try:
        with (out / "record.json").open("rb") as stream:
            record = parse_json(stream.read(_MOST_BYTES), _MOST_VALUES)
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    if record.get("version") != VERSION:
        raise ValueError(
            f"{out} was written by a later release. Upgrade, or choose another folder."
        )
    return record if _is_whole(record) else None


def _is_whole(record: Record) -> bool:
    match record:
        case {"input": {"sha256": _}, "plan": {"sha256": _}, "versions": _, "outputs": [*names]}:
            return all(isinstance(name, str) for name in names)
    return False


def changes(earlier: Record, record: Record) -> list[str]:
    found = [f"the {n}" for n in ("input", "plan") if earlier[n]["sha256"] != record[n]["sha256"]]
    before = earlier["tables"] if isinstance(earlier.get("tables"), dict) else {}
    found += [f"the table {n}" for n, now in record["tables"].items() if before.get(n, now) != now]
    if earlier["versions"] != record["versions"]:
        found.append("the software")
    return found


def write_record(out: Path, record: Record) -> None:
    text = json.dumps(record, indent=2, ensure_ascii=False, default=str) + "\n"
    with atomic(out / "record.json") as stream:
        # A file name can hold bytes that are no text. Python's escapes for them are JSON's too.
        stream.write(text.encode(errors="backslashreplace"))
