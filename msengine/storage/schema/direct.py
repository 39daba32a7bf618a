"""The saved types of direct and pseudo-value regression."""

from msengine.storage.schema.common import CURVE_FIELDS
from msengine.storage.schema.kinds import Fields, Objects, Upgrade, kind, taken_apart

_FIT = kind(
    f"{CURVE_FIELDS} coding constant fits predicts", tolerance=1e-12, typical=0.0, floor=0.0
)

KINDS = {
    "coefficient_path": kind("columns link basis beta nulls at"),
    "sample_counts": kind("subjects events censored"),
    "fitted_path": kind(
        "label grid solved covariances", replicates=None, horizon=None, counts=None
    ),
    "regression_fit": _FIT,
    "direct_fit": _FIT,
}


def _path_with_replicates(fields: Fields, objects: Objects) -> Fields:
    """A path referred to its block of curves, of which it needs only the replicates."""
    block, path = taken_apart(fields, "curves")
    return path | {"replicates": objects.fields_of(block["curves"]).get("replicates")}


UPGRADES: dict[int, dict[str, Upgrade]] = {1: {"fitted_path": _path_with_replicates}}
