"""The saved format, apart from the classes that are built from it. docs/internals.md describes it.

Each module lists the types of one family in `KINDS`. To add a field, give it a default there. For
any other change raise `VERSION`, and add a function to `UPGRADES` under the version it reads.
"""

from msengine.storage.schema import (
    accuracy,
    additive,
    adjusted,
    common,
    cox,
    direct,
    fine_gray,
    markov,
    plans,
    rates,
)
from msengine.storage.schema.kinds import Kind, Upgrade

FORMAT = "msengine"
VERSION = 2

_FAMILIES = (common, cox, fine_gray, additive, rates, direct, markov, adjusted, accuracy, plans)

KINDS: dict[str, Kind] = {tag: kind for family in _FAMILIES for tag, kind in family.KINDS.items()}


def upgrades_from(version: int) -> dict[str, Upgrade]:
    """By type, the functions that lead from this version to the next."""
    return {
        tag: upgrade
        for family in _FAMILIES
        for tag, upgrade in family.UPGRADES.get(version, {}).items()
    }
