"""Limits on a plan, checked before it is parsed and before its calls are listed."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

from msengine.batch import catalogue
from msengine.batch.faults import PlanError
from msengine.batch.steps import PlannedAnalysis
from msengine.io.bounded import MOST_DEPTH

MOST_PLAN_BYTES = 2**24
MOST_CALLS = 100_000
_KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# The parser's memory grows with the square of the number of parts in a key.
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY}[ \t]*+\.[ \t]*+){{{MOST_DEPTH}}}", re.M)


def check_plan_file(file: Path) -> None:
    """Refuse a plan that is too large or too deeply nested."""
    with file.open("rb") as stream:
        raw = stream.read(MOST_PLAN_BYTES + 1)
    if len(raw) > MOST_PLAN_BYTES:
        fault = f"It is over {MOST_PLAN_BYTES:,} bytes long. Is it the right file?"
        raise PlanError(file, [fault])
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    if _is_too_deep(raw.decode(encoding, errors="replace")):
        raise PlanError(file, [f"Its tables or lists are nested over {MOST_DEPTH} deep."])


def _is_too_deep(text: str) -> bool:
    if _LONG_KEY.search(text):
        return True
    try:
        level: list[Any] = [tomllib.loads(text)]
    except RecursionError:
        return True
    except ValueError:
        return False
    for _ in range(MOST_DEPTH):
        level = [
            inner
            for outer in level
            for inner in (outer.values() if isinstance(outer, dict) else outer)
            if isinstance(inner, dict | list)
        ]
    return bool(level)


def check_calls(analysis: PlannedAnalysis) -> None:
    """Lists of landmarks, states and transitions multiply, from one step to the next too."""
    calls: dict[str | None, int] = {None: 1}
    for step in analysis.steps:
        calls[step.name] = calls[step.source] * math.prod(
            len(value)
            for name, value in step.arguments.items()
            if isinstance(value, list) and catalogue.takes_one(step.function, name)
        )
        if calls[step.name] > MOST_CALLS:
            raise ValueError(
                f"{step.name}: That is {calls[step.name]:,} calls for each group, and the limit "
                f"is {MOST_CALLS:,}. List fewer landmarks, states or transitions."
            )
