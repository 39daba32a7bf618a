"""The saved types of Cox models."""

from msengine.storage.schema.common import COEFFICIENT_FIELDS, with_hazard_record
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "pspline": kind("smoothing df intervals"),
    "cox_columns": kind("coding splines ratio"),
    "cox_baseline": kind(
        "number columns centre strata first_time times jump noise means",
        coverage=None,
        influence=None,
    ),
    "cox_baseline_influence": kind("units first_term term_unit term_value jump_per_risk cross"),
    "cox_hazard": kind(
        "baseline reset strata clocks columns coefficients offset beta known free settled",
        absorbed=None,
    ),
    "cox_fit": kind("hazards steps size covariance sandwich choice", joint_covariance=None),
    "covariate": kind("typical low high"),
    "cox_model": kind(f"{COEFFICIENT_FIELDS} hazards covariates beta_replicates"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {1: {"cox_model": with_hazard_record}}
