"""The sheet that tells an output checker, for each file, the rule applied and what was withheld."""

from collections.abc import Iterable
from typing import NamedTuple

from msengine.storage.classes import stored

SHEET = "checker-sheet.csv"
SHEET_COLUMNS = ["file", "status", "rule", "withheld"]


@stored("plan_verdict")
class Verdict(NamedTuple):
    """On one result."""

    shown: bool  # in part, at least
    rule: str
    withheld: list[str]


def _joined(sentences: Iterable[str]) -> str:
    return " ".join(dict.fromkeys(sentences))


def sheet_row(file: str, verdicts: list[Verdict]) -> list[str]:
    """For a file that holds these results."""
    withheld = _joined(reason for verdict in verdicts for reason in verdict.withheld)
    status = "cleared in part" if withheld else "cleared"
    if not any(verdict.shown for verdict in verdicts):
        status = "withheld, and not written"
    return [file, status, _joined(verdict.rule for verdict in verdicts), withheld or "Nothing."]
