"""The saved types of a plan's progress."""

from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "plan_output": kind("step title table notes warnings picture model"),
    "plan_job": kind("outputs error"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
