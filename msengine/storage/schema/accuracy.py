"""The saved types of the accuracy of predictions."""

from msengine.storage.schema.common import CURVE_FIELDS
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {"accuracy": kind(f"{CURVE_FIELDS} calibration summary"), "calibration": kind(CURVE_FIELDS)}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
