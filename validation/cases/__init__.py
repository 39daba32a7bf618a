"""Every case, by name."""

from validation.cases import cox, curves, direct, panel, rank_tests, rates

CASES = {
    case.name: case
    for family in (curves, rank_tests, direct, cox, rates, panel)
    for case in family.CASES
}
