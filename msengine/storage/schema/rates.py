"""The saved types of Poisson and parametric models."""

from msengine.storage.schema.common import COEFFICIENT_FIELDS, with_hazard_record
from msengine.storage.schema.kinds import Upgrade, kind

_RATE = "graph since pairs name names design centre scales has_events solution reach sandwich"

KINDS = {
    "rate_design": kind("coding scales typical uses_state", curved=False, steps={}),
    "cubics": kind("first lower origin coefficients"),
    "scale_term": kind("scale names cubics knots"),
    "poisson_rate": kind(f"{_RATE} terms", ranges={}),
    "parametric_rate": kind(f"{_RATE} scale weibull p unit"),
    "rate_model": kind(f"{COEFFICIENT_FIELDS} hazards fits", sandwiches=None),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {1: {"rate_model": with_hazard_record}}
