"""The saved types of Fine-Gray models, whose baselines and hazards are those of Cox models."""

from msengine.storage.schema.common import COEFFICIENT_FIELDS
from msengine.storage.schema.kinds import Upgrade, kind

KINDS = {
    "fine_gray_outcomes": kind("start stop ending stratum censoring_stratum weight"),
    "fine_gray_influence": kind("outcomes events_first variance risk size unit scale cross"),
    "fine_gray_model": kind(f"{COEFFICIENT_FIELDS} hazards covariates beta_replicates"),
}

UPGRADES: dict[int, dict[str, Upgrade]] = {}
