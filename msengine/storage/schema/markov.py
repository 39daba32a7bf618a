"""The saved types of panel models."""

from msengine.storage.schema.common import COEFFICIENT_FIELDS
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "life_table": kind("by transition ages periods strata rates"),
    "log_linear": kind("graph life_table tabled breaks periods codings bands index"),
    "parameters": kind("labels theta root reach unknown infinite", replicates=None),
    "panel_model": kind(f"{COEFFICIENT_FIELDS} model sets settings birth", share_units=False),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
