"""The saved types of additive hazard models."""

from msengine.storage.schema.common import CURVE_FIELDS, with_hazard_record
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "additive_hazard": kind(
        "pair coding kept basis times horizon effects firsts copies", follow_up=None
    ),
    "additive_model": kind(f"{CURVE_FIELDS} hazards"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {1: {"additive_model": with_hazard_record}}
