"""The saved types of a plan's progress."""

from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "plan_output": kind("step title table notes warnings picture model", digest=None),
    "plan_digest": kind("naming rows short long notes has_steps"),
    "plan_naming": kind("labels quantity axis_column axis_name confidence_level"),
    "plan_table": kind("title headings rows notes stubs"),
    "plan_table_row": kind("cells kind"),
    "plan_job": kind("outputs error", exports=[], verdicts=[], may_be_named=False),
    "plan_verdict": kind("shown rule withheld"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
