"""From a model's options to the stacked rows of the transitions that are fitted together."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group, combinations
from msengine.data.wording import listed
from msengine.fitting.risk_sets import AtRisk
from msengine.formulas.design import Design, build_design
from msengine.hazards.cox.likelihood import Block, centred_columns
from msengine.hazards.cox.smoothing import Smooth
from msengine.hazards.cox.specification import RowsAtRisk, Specification
from msengine.hazards.cox.terms import Columns, Numbering, TransitionTerms
from msengine_kernels.compiling import Codes, Floats, Positions

_LARGEST_OFFSET = 300  # The partial likelihood overflows beyond it.


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """The transitions that share a baseline. Arrays over rows follow the block, without padding."""

    transitions: list[TransitionTerms]
    block: Block
    transition: Codes  # of each row, among `transitions`
    subject: Codes
    strata: list[dict[str, Any]]
    span: tuple[Floats, Floats, Floats]  # the start, stop and weight of every row, in any order


class _TransitionRows(NamedTuple):
    """A transition with its rows at risk."""

    terms: TransitionTerms
    rows: Episodes
    design: Design | Floats  # of the sample, or with a moving clock a matrix of these very rows

    def matrix(self, picked: Positions) -> Floats:
        """(picked rows, columns)"""
        if isinstance(self.design, Design):
            versions = self.design.version.take(self.rows.row.take(picked))
            return self.terms.columns.expand(self.design.matrix.take(versions, axis=0))
        return self.terms.columns.expand(self.design.take(picked, axis=0))


def stacks_of(
    spec: Specification, group: Group, baselines: list[list[Pair]]
) -> tuple[list[Stack], int, list[Smooth]]:
    """A stack for each baseline, the number of their coefficients, and their spline terms."""
    numbering = Numbering(spec)
    stacks = []
    for pairs in baselines:
        members = [
            _transition_rows(spec, group, at_risk, numbering)
            for at_risk in spec.at_risk(group, pairs)
        ]
        stacks.append(_stack(spec, members))
    return stacks, numbering.size, numbering.smooths


def _transition_rows(
    spec: Specification, group: Group, at_risk: RowsAtRisk, numbering: Numbering
) -> _TransitionRows:
    pair = at_risk.pair
    rows = at_risk.rows
    formula = spec.formulas[pair]
    failed = rows.target == pair[1]
    events = int(rows.weight[failed].sum() if spec.sample.has_frequencies else failed.sum())
    design: Design | Floats
    if spec.moves(pair):
        if not len(rows):
            name = spec.sample.graph.name(pair)
            raise ValueError(group.about(f"Nobody is at risk of {name}. Leave it out."))
        rows, cut = spec.pieces(at_risk)
        moving = build_design(cut, formula, memory=spec.memories[formula])
        coding = moving.coding
        design = moving.of(cut.episodes)
    else:
        design = spec.designs[formula]
        coding = design.coding
    splines = {name: (spec.splines[name], *ends) for name, ends in spec.ranges[formula].items()}
    first_of_baseline, _ = at_risk.baseline[0]
    columns = Columns(coding, splines, ratio=pair != first_of_baseline)
    terms = TransitionTerms(pair, columns, events, numbering.add(pair, columns))
    return _TransitionRows(terms, rows, design)


def _stack(spec: Specification, members: list[_TransitionRows]) -> Stack:
    sample = spec.sample
    transitions = [member.terms for member in members]
    alone = len(members) == 1
    rows = members[0].rows if alone else Episodes.joined([member.rows for member in members])
    counts = [len(member.rows) for member in members]
    transition = np.repeat(np.arange(len(members), dtype=np.int32), counts)
    targets = np.array([terms.pair[1] for terms in transitions], dtype=np.int32)
    stratum, strata = combinations(sample, spec.strata[transitions[0].pair], rows)
    at_risk = AtRisk.of(rows.start, rows.stop, rows.target == targets.take(transition), stratum)

    order = at_risk.order
    transition = transition[: order.size] if alone else transition.take(order)
    columns = np.unique(np.concatenate([terms.coefficients for terms in transitions]))
    x, centre = centred_columns(
        lambda some: _stacked_design(members, columns, order[some], transition[some]), order.size
    )
    for terms in transitions:
        _check_offsets(spec, terms, x[np.searchsorted(columns, terms.held)])
    subject = rows.subject.take(order)
    ones = at_risk.ones[0]
    weight = ones if sample.weight_column is None else at_risk.arrange(rows.weight)
    block = Block(
        at_risk=at_risk,
        columns=columns,
        x=x,
        centre=centre,
        weight=weight,
        copies=weight if sample.has_frequencies else ones,
        unit=subject if sample.cluster_column is None else sample.units.of_subject.take(subject),
        efron=spec.efron,
        held=tuple(coefficient for terms in transitions for coefficient in terms.held),
        family=None if spec.frailty is None else spec.frailty.family.take(rows.row.take(order)),
    )
    return Stack(
        transitions=transitions,
        block=block,
        transition=transition,
        subject=subject,
        strata=strata,
        span=(rows.start, rows.stop, rows.weight),
    )


def _check_offsets(spec: Specification, terms: TransitionTerms, centred: Floats) -> None:
    reach = np.abs(centred).max(initial=0)
    if reach > _LARGEST_OFFSET:
        raise ValueError(
            f"The offset of {spec.sample.graph.name(terms.pair)} lies up to {reach:.3g} from its "
            "median. It is added to the logarithm of the hazard, so write offset(np.log(x)) for "
            "a factor x."
        )


def _stacked_design(
    members: list[_TransitionRows], columns: Positions, order: Positions, transition: Codes
) -> Floats:
    """(rows, columns), for the members' joined rows in this order. Others' columns are 0."""
    if len(members) == 1 and np.array_equal(columns, members[0].terms.coefficients):
        return members[0].matrix(order)
    matrix = np.zeros((order.size, columns.size))
    first_row = 0
    for number, member in enumerate(members):
        rows = np.flatnonzero(transition == number)
        places = np.searchsorted(columns, member.terms.coefficients)
        matrix[np.ix_(rows, places)] = member.matrix(order[rows] - first_row)
        first_row += len(member.rows)
    return matrix


def connected_baselines(spec: Specification) -> list[list[list[Pair]]]:
    """The baselines in sets that share coefficients, and so are fitted together."""
    sets = [[pairs] for pairs in spec.baselines]
    for _, linked in spec.shared:
        apart = []
        merged = []
        for baselines in sets:
            if linked is None or any(set(pairs) & set(linked) for pairs in baselines):
                merged += baselines
            else:
                apart.append(baselines)
        sets = [*apart, merged]
    return sets


def check_baselines(spec: Specification) -> None:
    for pairs in spec.baselines:
        if len({(spec.reset[pair], tuple(spec.strata[pair])) for pair in pairs}) > 1:
            names = listed(map(spec.sample.graph.name, pairs))
            raise ValueError(
                f"{names} have proportional baselines, so they need one clock and the same strata."
            )
