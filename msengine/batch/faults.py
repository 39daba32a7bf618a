"""The error that lists the faults of a plan."""

from pathlib import Path

from msengine.data.wording import counted


class PlanError(ValueError):
    def __init__(self, file: Path, faults: list[str]) -> None:
        heading = f"{file} has {counted(len(faults), 'fault')}, so nothing was run."
        super().__init__("\n".join([heading, *(f"  {fault}" for fault in faults)]))
