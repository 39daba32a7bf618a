"""What a user says of a Royston-Parmar model: its knots, and the effects that change with time."""

import ast
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from msengine.data.frequencies import repeated_quantiles
from msengine.data.sample import Sample
from msengine.data.times import as_numbers
from msengine.data.wording import check_count, counted, shown
from msengine.formulas.coding import Coding
from msengine.formulas.terms import Factor, column_named, parse
from msengine.hazards.rates.design import variables_of
from msengine.hazards.rates.likelihood import TransitionRows
from msengine_kernels.compiling import Floats, Positions

_DEFAULT_KNOTS = 2
_MOST_KNOTS = 20
_LEAST_LOG_GAP = 1e-6  # Closer knots come from tied times that differ by rounding.


class KnotOptions(NamedTuple):
    inner: int | Floats  # their number, or their times
    boundary: Floats | None

    @classmethod
    def checked(cls, knots: Any, boundary_knots: Any) -> "KnotOptions":
        inner: int | Floats
        if knots is None or isinstance(knots, Integral):
            count = inner = check_count("knots", _DEFAULT_KNOTS if knots is None else knots, 0)
        elif np.ndim(knots) != 1:
            raise ValueError(
                f"knots must be a whole number, or a list of times as in [1, 5], not {knots!r}."
            )
        else:
            inner = np.sort(as_numbers("knots", knots)) if len(knots) else np.empty(0)
            count = inner.size
        if count > _MOST_KNOTS:
            raise ValueError(f"A spline takes at most {_MOST_KNOTS} inner knots, not {count:,}.")
        if boundary_knots is None:
            return cls(inner, None)
        boundary = as_numbers("boundary_knots", boundary_knots)
        if boundary.size != 2 or not 0 < boundary[0] < boundary[1]:
            raise ValueError(
                "boundary_knots must be two ascending times above 0, as in [0.1, 10], not "
                f"{boundary_knots!r}."
            )
        return cls(inner, boundary)

    def placed(self, at_risk: TransitionRows, ends: Floats) -> tuple[float, ...]:
        """All knots, given the scale's readings at the ends of the rows."""
        at_events = ends[at_risk.event]
        count = self.inner if isinstance(self.inner, int) else self.inner.size
        if not at_events.size:  # Nothing is estimated, so any will do.
            return tuple(np.arange(1.0, count + 3).tolist())
        inner = self.inner
        if isinstance(inner, int):
            has_frequencies = at_risk.sample.has_frequencies
            frequencies = at_risk.rows.weight[at_risk.event] if has_frequencies else None
            shares = np.arange(1, count + 1) / (count + 1)
            inner = np.exp(repeated_quantiles(np.log(at_events), frequencies, shares))
        first, last = (at_events.min(), at_events.max()) if self.boundary is None else self.boundary
        knots = np.concatenate([[first], inner, [last]])
        if (knots > 0).all() and (np.diff(np.log(knots)) > _LEAST_LOG_GAP).all():
            return tuple(knots.tolist())
        if isinstance(self.inner, int) and self.boundary is None:
            raise ValueError(
                at_risk.group.about(
                    f"{at_risk.name} has too few distinct event times for "
                    f"{counted(count, 'inner knot')}. Give fewer, list them with knots= and "
                    "boundary_knots=, or choose another family for it."
                )
            )
        raise ValueError(
            at_risk.group.about(
                f"The knots of {at_risk.name} must be distinct times between the boundary knots, "
                f"{shown(first)} and {shown(last)}. Give times and not their logarithms, or move "
                "the boundary_knots=."
            )
        )


class ChangingEffect(NamedTuple):
    factors: frozenset[str]  # of the term whose effect changes
    is_linear: bool  # in log time; otherwise it follows the whole spline


def _spelled(factors: list[Factor]) -> str:
    texts = [ast.unparse(factor.tree) for factor in factors]
    bare = [isinstance(factor.tree, ast.Name | ast.Call) for factor in factors]
    return ":".join(t if is_bare else f"{{{t}}}" for t, is_bare in zip(texts, bare, strict=True))


def _is_log_of(factor: Factor, scale: str) -> bool:
    match factor.tree:
        case ast.Call(ast.Name("log") | ast.Attribute(ast.Name("np"), "log"), [argument], []):
            return column_named(argument) == scale
    return False


def apart_from_time(sample: Sample, formula: str, scale: str) -> tuple[str, list[ChangingEffect]]:
    """The formula of the covariates alone, and which of its terms interact with the scale.

    Such a term is added if it is absent, as the model would otherwise depend on the unit of time.
    """
    variables = variables_of(sample, formula)
    if scale not in variables:
        return formula, []
    terms = parse(formula, variables).terms
    kept = ["1" if "1" in terms else "0"]
    effects = []
    for name, factors in terms.items():
        others = [factor for factor in factors if scale not in factor.words]
        timed = [factor for factor in factors if scale in factor.words]
        kept += [_spelled(others)] if others else []
        if not timed:
            continue
        is_linear = _is_log_of(timed[0], scale)
        if len(timed) > 1 or not (is_linear or column_named(timed[0].tree) == scale):
            raise ValueError(
                f"A Royston-Parmar model cannot have the term {name!r}. An effect may change along "
                f"the spline, as in x:{scale}, or along log time alone, as in x:log({scale}). For "
                "other functions of time, use ms.poisson."
            )
        if others:
            effects.append(ChangingEffect(frozenset(factor.name for factor in others), is_linear))
    return " + ".join(kept), effects


def shape_counts(coding: Coding, effects: list[ChangingEffect], shapes: int) -> Positions:
    """For each column of the formula, how many of the shape parameters it moves."""
    counts = np.zeros(len(coding.names), dtype=np.int64)
    for name, factors in parse(coding.formula, coding.variables).terms.items():
        for effect in effects:
            if effect.factors == {factor.name for factor in factors}:
                columns = coding.terms[name]
                counts[columns] = np.maximum(counts[columns], 1 if effect.is_linear else shapes)
    return counts
