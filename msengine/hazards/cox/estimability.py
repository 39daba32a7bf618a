"""Which coefficients of a Cox model are missing, and why."""

from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from msengine.data.wording import listed
from msengine.fitting.basis import Basis
from msengine.fitting.newton import Solution
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Stack
from msengine.hazards.cox.terms import TransitionTerms

_NEGLIGIBLE = 1e-6  # of a column's share in a direction that the data do not determine


def repeated_columns(spec: Specification, stacks: list[Stack]) -> dict[int, str]:
    """The fault of each column that repeats earlier ones in the full data.

    Dropping those recodes nothing, so the others keep their meaning.
    """
    faults: dict[int, str] = {}
    for transition in (transition for stack in stacks for transition in stack.transitions):
        if spec.moves(transition.pair):
            continue
        design = spec.designs[spec.formulas[transition.pair]]
        estimated = ~np.isin(design.coding.names, design.coding.offsets)
        names = ["", *compress(design.coding.names, estimated)]
        matrix = design.matrix if estimated.all() else design.matrix[:, estimated]
        basis = Basis.of(np.column_stack([np.ones(len(matrix)), matrix]))
        for column, direction in zip(np.flatnonzero(~basis.kept), basis.free().T, strict=True):
            involved = np.flatnonzero(np.abs(direction) * basis.scale > _NEGLIGIBLE)
            fault = _fault(names[k] for k in involved if k not in (0, column))
            faults |= dict.fromkeys(transition.of_term(names[column]).tolist(), fault)
    return faults


def missing_notes(
    name: str, transition: TransitionTerms, solution: Solution, repeats: dict[int, str]
) -> Iterator[str]:
    """On the coefficients of the transition that is called `name`."""
    if not transition.events and not all(solution.known[k] for _, k in transition.numbered_terms()):
        yield f"{name} has no events; its effects cannot be estimated."
        return
    for term, coefficient in transition.numbered_terms():
        if solution.infinite[coefficient]:
            sign = "+" if solution.infinite[coefficient] > 0 else "-"
            yield (
                f"The effect of {term!r} on {name} has no finite estimate (it tends to "
                f"{sign}infinity). Drop the term from this transition, or share it with another."
            )
        elif coefficient in repeats:
            yield f"{term!r} {repeats[coefficient]} on {name}, so its effect is missing."
        elif not solution.converged:
            yield f"The fit of {term!r} on {name} does not converge, so it is missing."
        elif not solution.known[coefficient]:
            involved = np.abs(solution.null) > _NEGLIGIBLE
            tied = np.flatnonzero(involved[:, involved[coefficient]].any(axis=1))
            fault = _fault(
                other for other, k in transition.numbered_terms() if k in tied and other != term
            )
            yield f"{term!r} {fault} among those at risk of {name}, so its effect is missing."


def _fault(collinear: Iterable[str]) -> str:
    others = list(dict.fromkeys(collinear))
    return f"is collinear with {listed(others)}" if others else "is constant"
