"""Every case, by name."""

from validation.cases import (
    accuracy,
    adjusted,
    competing_risks,
    contrasts,
    cox,
    curves,
    direct,
    discounted,
    early,
    families,
    panel,
    population,
    rank_tests,
    rates,
    standardised,
)

_FAMILIES = [
    curves,
    early,
    families,
    rank_tests,
    direct,
    cox,
    competing_risks,
    rates,
    panel,
    contrasts,
    accuracy,
    adjusted,
    standardised,
    discounted,
    population,
]
CASES = {case.name: case for family in _FAMILIES for case in family.CASES}
