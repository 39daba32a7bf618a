"""The saved types of Poisson and parametric models."""

from msengine.storage.schema.common import COEFFICIENT_FIELDS, with_hazard_record
from msengine.storage.schema.kinds import Fields, Objects, Upgrade, kind, taken_apart

_RATE = "graph since pairs name names design centre scales has_events solution reach"

KINDS = {
    "rate_design": kind("coding scales typical uses_state", curved=False, steps={}),
    "cubics": kind("first lower origin coefficients"),
    "scale_term": kind("scale names cubics knots"),
    "poisson_rate": kind(f"{_RATE} terms", ranges={}, sandwich=None),
    "parametric_rate": kind(
        f"{_RATE} family typical_time", sandwich=None, spline_knots=None, shape_counts=None
    ),
    "rate_model": kind(f"{COEFFICIENT_FIELDS} hazards fits", sandwiches=None),
}


def _name_the_family(fields: Fields, _: Objects) -> Fields:
    """Version 1 had a flag for Weibull, and told the others by their number of parameters."""
    old, kept = taken_apart(fields, "scale weibull p unit")
    if old["weibull"]:
        family = "weibull"
    elif len(kept["names"]) == old["p"] + 1:
        family = "gompertz"
    else:
        family = "gompertz_makeham"
    return kept | {"family": family, "typical_time": old["unit"]}


UPGRADES: dict[int, dict[str, Upgrade]] = {
    1: {"parametric_rate": _name_the_family, "rate_model": with_hazard_record}
}
