"""The families of parametric hazards, by the names that users give."""

from typing import Literal

from msengine.hazards.rates.families.accelerated import GeneralizedGamma, LogLogistic, LogNormal
from msengine.hazards.rates.families.base import HazardFamily
from msengine.hazards.rates.families.classical import (
    Exponential,
    Gompertz,
    GompertzMakeham,
    Weibull,
)
from msengine.hazards.rates.families.royston_parmar import RoystonParmar

Family = Literal[
    "exponential",
    "weibull",
    "gompertz",
    "gompertz_makeham",
    "royston_parmar",
    "lognormal",
    "loglogistic",
    "generalized_gamma",
]

FAMILIES: dict[str, type[HazardFamily]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "gompertz": Gompertz,
    "gompertz_makeham": GompertzMakeham,
    "royston_parmar": RoystonParmar,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "generalized_gamma": GeneralizedGamma,
}
