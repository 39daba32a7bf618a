"""Every case, by name."""

from validation.cases import contrasts, cox, curves, direct, panel, rank_tests, rates

CASES = {
    case.name: case
    for family in (curves, rank_tests, direct, cox, rates, panel, contrasts)
    for case in family.CASES
}
