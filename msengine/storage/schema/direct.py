"""The saved types of direct and pseudo-value regression."""

from msengine.storage.schema.common import CURVE_FIELDS
from msengine.storage.schema.kinds import Upgrade, kind

_FIT = kind(f"{CURVE_FIELDS} coding constant fits predicts")

KINDS = {
    "coefficient_path": kind("columns link basis beta nulls at"),
    "fitted_path": kind("label grid solved curves covariances"),
    "regression_fit": _FIT,
    "direct_fit": _FIT,
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
