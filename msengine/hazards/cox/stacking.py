"""From a model's options to sets of transitions that are fitted together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group, combinations
from msengine.data.wording import listed
from msengine.fitting.risk_sets import AtRisk
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design, build_design
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.cox.likelihood import Block, centred_columns
from msengine.hazards.cox.smoothing import PSpline, Smooth, spline_basis
from msengine.hazards.cox.specification import Specification
from msengine.storage.classes import stored
from msengine_kernels.compiling import Codes, Floats, Positions

BASELINE_RATIO = "log_baseline_ratio"


@stored("cox_columns")
@dataclass(frozen=True, eq=False)
class Columns:
    """A transition's design: its formula's columns less the intercept, with splines spelled out."""

    coding: Coding
    splines: dict[str, tuple[PSpline, float, float]]
    ratio: bool  # It ends in a column of ones, for the ratio to another transition's baseline.

    @property
    def origins(self) -> list[str]:
        """For each column, the one of the formula that it comes from."""
        names = [name for name in self.coding.names if name != INTERCEPT]
        widths = [
            self.splines[name][0].intervals + 2 if name in self.splines else 1 for name in names
        ]
        return [*np.repeat(names, widths).tolist(), *[BASELINE_RATIO] * self.ratio]

    def of_term(self, term: str) -> list[int]:
        """Empty if the formula has no such term."""
        try:
            names = (
                [term]
                if term == BASELINE_RATIO
                else [self.coding.names[k] for k in self.coding.columns_of(term)]
            )
        except ValueError:
            return []
        return [k for k, name in enumerate(self.origins) if name in names]

    def expand(self, matrix: Floats) -> Floats:
        if not self.splines and not self.ratio:
            return matrix[:, int(INTERCEPT in self.coding.names) :]
        parts = [np.empty((len(matrix), 0))]
        for name, values in zip(self.coding.names, matrix.T, strict=True):
            if name in self.splines:
                spline, low, high = self.splines[name]
                parts.append(spline_basis(values, low, high, spline.intervals))
            elif name != INTERCEPT:
                parts.append(values[:, None])
        return np.hstack([*parts, np.ones((len(matrix), int(self.ratio)))])

    def apply(self, frame: pd.DataFrame) -> Floats:
        return self.expand(self.coding.apply(frame))


@dataclass(eq=False)
class Part:
    """One transition."""

    pair: Pair
    columns: Columns
    events: int
    coefficients: Positions = field(init=False)  # of its columns, within the component


@dataclass(frozen=True, eq=False)
class Stack:
    """The transitions that share a baseline. Arrays over rows follow the block, without padding."""

    parts: list[Part]
    block: Block
    part: Codes
    subject: Codes
    strata: list[dict[str, Any]]
    span: tuple[Floats, Floats, Floats]  # the start, stop and weight of every row, in any order


def parts_of(
    spec: Specification, group: Group, pairs: list[Pair]
) -> list[tuple[Part, Episodes, Floats | Design]]:
    """For the transitions of one baseline: each with its rows and its design."""
    found = []
    for at_risk in spec.at_risk(group, pairs):
        pair, rows = at_risk.pair, at_risk.rows
        formula = spec.formulas[pair]
        failed = rows.target == pair[1]
        events = int(rows.weight[failed].sum() if spec.sample.has_frequencies else failed.sum())
        design: Floats | Design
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
        splines = {
            name: (spec.splines[name], *bounds) for name, bounds in spec.ranges[formula].items()
        }
        found.append((Part(pair, Columns(coding, splines, pair != pairs[0]), events), rows, design))
    return found


def number_coefficients(spec: Specification, parts: list[Part]) -> tuple[int, list[Smooth]]:
    """Give shared columns one number, and return the count and the spline terms."""
    numbers: dict[Any, int] = {}
    smooths: dict[int, Smooth] = {}
    for part in parts:
        origins, owner = part.columns.origins, dict[int, Any]()
        for index, (term, pairs) in enumerate(spec.shared):
            if pairs is None or part.pair in pairs:
                if pairs and not part.columns.of_term(term):
                    raise ValueError(
                        f"{term!r} is shared with {spec.sample.graph.name(part.pair)}, whose "
                        "formula "
                        "lacks it."
                    )
                owner |= dict.fromkeys(part.columns.of_term(term), index)
        keys = [
            (owner.get(k, part.pair), name, k - origins.index(name))
            for k, name in enumerate(origins)
        ]
        part.coefficients = np.array(
            [numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64
        )
        for name, (spline, *_) in part.columns.splines.items():
            columns = part.coefficients[part.columns.of_term(name)]
            smooths.setdefault(int(columns[0]), Smooth(spline, columns))
    return len(numbers), list(smooths.values())


def stack(
    spec: Specification, members: list[tuple[Part, Episodes, Floats | Design]], family: Codes | None
) -> Stack:
    sample, parts = spec.sample, [part for part, *_ in members]
    rows = members[0][1]
    if len(members) > 1:
        rows = Episodes.joined([own for _, own, _ in members])
    part = np.repeat(np.arange(len(parts), dtype=np.int32), [len(own) for _, own, _ in members])
    event = rows.target == np.array([each.pair[1] for each in parts], dtype=np.int32).take(part)
    stratum, strata = combinations(sample, spec.strata[parts[0].pair], rows)
    at_risk = AtRisk.of(rows.start, rows.stop, event, stratum)
    order, columns = at_risk.order, np.unique(np.concatenate([each.coefficients for each in parts]))

    def design_of(member: tuple[Part, Episodes, Floats | Design], picked: Positions) -> Floats:
        own, pieces, design = member
        if isinstance(design, Design):
            return own.columns.expand(
                design.matrix.take(design.version.take(pieces.row).take(picked), axis=0)
            )
        return own.columns.expand(design.take(picked, axis=0))

    part = part.take(order) if len(parts) > 1 else part[: order.size]
    if len(parts) == 1 and np.array_equal(columns, parts[0].coefficients):
        matrix = design_of(members[0], order)
    else:
        matrix, begin = np.zeros((order.size, columns.size)), 0
        for k, member in enumerate(members):
            at = np.flatnonzero(part == k)
            matrix[np.ix_(at, np.searchsorted(columns, member[0].coefficients))] = design_of(
                member, order[at] - begin
            )
            begin += len(member[1])
    subject = rows.subject.take(order)
    weight = at_risk.ones[0] if sample.weight_column is None else at_risk.arrange(rows.weight)
    block = Block(
        at_risk,
        columns,
        *centred_columns(matrix),
        weight,
        weight if sample.has_frequencies else at_risk.ones[0],
        subject if sample.cluster_column is None else sample.units.of_subject.take(subject),
        spec.efron,
        None if family is None else family.take(rows.row.take(order)),
    )
    return Stack(parts, block, part, subject, strata, (rows.start, rows.stop, rows.weight))


def connected_baselines(spec: Specification) -> list[list[list[Pair]]]:
    """The baselines in sets that share coefficients, and so are fitted together."""
    sets = [[pairs] for pairs in spec.baselines]
    for _, linked in spec.shared:
        touched = [
            each
            for each in sets
            if linked is None or any(set(pairs) & set(linked) for pairs in each)
        ]
        sets = [each for each in sets if each not in touched] + [
            [pairs for each in touched for pairs in each]
        ]
    return sets


def check_baselines(spec: Specification) -> None:
    for pairs in spec.baselines:
        if len({(spec.reset[pair], tuple(spec.strata[pair])) for pair in pairs}) > 1:
            names = listed(map(spec.sample.graph.name, pairs))
            raise ValueError(
                f"{names} have proportional baselines, so they need one clock and the same strata."
            )
