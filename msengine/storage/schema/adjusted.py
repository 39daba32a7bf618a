"""The saved types of adjusted comparisons."""

from msengine.storage.schema.common import CURVE_FIELDS
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {"adjusted_probabilities": kind(f"{CURVE_FIELDS} balance summary")}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
