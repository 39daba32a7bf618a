"""The saved types of additive hazard models."""

from msengine.storage.schema.common import CURVE_FIELDS, with_hazard_record
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "additive_risk_sets": kind("design pattern weight entry exit event unit has_frequencies"),
    "additive_hazard": kind(
        "pair coding kept basis times horizon effects firsts copies", follow_up=None, risk_sets=None
    ),
    "additive_model": kind(f"{CURVE_FIELDS} hazards", asked=None),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {1: {"additive_model": with_hazard_record}}
