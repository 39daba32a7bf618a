"""The record of a run: what went in, which versions did the work, and how it went."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from msengine.batch.plan import Plan
from msengine.io.atomic import atomic

FORMAT, VERSION = "msengine run", 1
_PACKAGES = ("msengine", "numpy", "scipy", "pandas", "numba", "pyarrow", "formulaic")
Record = dict[str, Any]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def new_record(plan: Plan, input_digest: str) -> Record:
    return {
        "format": FORMAT,
        "version": VERSION,
        "status": "running",
        "started": now(),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        "seed": plan.seed,
        "input": {"path": plan.written["input"]["path"], "sha256": input_digest},
        "plan": {"path": plan.file.name, "sha256": plan.digest, "text": plan.text},
        "outputs": [step.name for analysis in plan.analyses for step in analysis.steps],
    }


def earlier_record(out: Path) -> Record | None:
    try:
        record = json.loads((out / "record.json").read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    if record.get("version") != VERSION:
        raise ValueError(
            f"{out} was written by a later release. Upgrade, or choose another folder."
        )
    return record


def changes(earlier: Record, record: Record) -> list[str]:
    found = [f"the {n}" for n in ("input", "plan") if earlier[n]["sha256"] != record[n]["sha256"]]
    if earlier["versions"] != record["versions"]:
        found.append("the software")
    return found


def write_record(out: Path, record: Record) -> None:
    with atomic(out / "record.json") as stream:
        stream.write(json.dumps(record, indent=2, ensure_ascii=False, default=str).encode() + b"\n")
