"""The saved types of a plan's progress."""

from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "plan_output": kind("step title table notes warnings picture model"),
    "plan_job": kind("outputs error", exports=[], verdicts=[], may_be_named=False),
    "plan_verdict": kind("shown rule withheld"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
