"""Every case, by name."""

from validation.cases import contrasts, cox, curves, direct, panel, population, rank_tests, rates

CASES = {
    case.name: case
    for family in (curves, rank_tests, direct, cox, rates, panel, contrasts, population)
    for case in family.CASES
}
