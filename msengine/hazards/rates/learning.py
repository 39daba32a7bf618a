"""Learning a rate model's formula once, from all follow-up, however its rows are cut."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.sample import ENTRY_TIME, Sample
from msengine.data.scales import Cuts
from msengine.data.wording import shown
from msengine.formulas.design import Design, build_design, learn_factors
from msengine.formulas.factors import Memory, needs_other_rows
from msengine.formulas.terms import INTERCEPT, parse
from msengine.hazards.rates.design import STATE, RateDesign, readings_of, supplied, variables_of
from msengine.hazards.rates.terms import categorised, is_linear
from msengine_kernels.compiling import Bools, Floats

_READINGS_FOR_LEVELS = 200_000
_MOST_READINGS_OF_A_SPELL = 64


class LearnedFormula(NamedTuple):
    """It serves all groups, and all transitions with this formula."""

    design: RateDesign
    coded: Design | None  # of every row, if the formula has covariates alone


def covariates_of(sample: Sample, formula: str) -> list[str]:
    return [name for name in variables_of(sample, formula) if name not in supplied(sample)]


def _joined(
    sample: Sample, rows: Episodes, columns: list[str], joins: Bools
) -> tuple[Bools, Bools]:
    """The first and last row of each run. A row `joins` the next if their columns agree too."""
    at = np.flatnonzero(joins & rows.continued)
    for name in columns:
        values = pd.factorize(sample.covariates[name].take(rows.row[np.append(at, at + 1)]))[0]
        at = at[values[: at.size] == values[at.size :]]
    last = np.ones(len(rows), dtype=bool)
    last[at] = False
    return np.roll(last, 1), last


def unsplit(sample: Sample, rows: Episodes, formula: str) -> Episodes:
    """Join the rows of a stay between which neither the weight nor a covariate changes."""
    joins = (rows.target == NO_STATE) & (rows.weight == np.roll(rows.weight, -1))
    joins &= rows.origin == np.roll(rows.origin, -1)
    first, last = _joined(sample, rows, covariates_of(sample, formula), joins)
    if last.all():
        return rows
    return replace(rows[first], stop=rows.stop[last], target=rows.target[last])


def _spells(
    sample: Sample, rows: Episodes, covariates: list[str], readings: dict[str, Floats]
) -> tuple[Bools, Bools]:
    """Runs of rows through which the covariates stay the same and no scale starts anew."""
    joins = np.ones(len(rows), dtype=bool)
    for name, at in readings.items():
        reached = at if name == ENTRY_TIME else at + (rows.stop - rows.start)
        following = np.roll(at, -1)
        runs_on = np.abs(reached - following) <= 1000 * Cuts.of(sample, at, np.empty(0)).slack
        joins &= runs_on | (np.isnan(at) & np.isnan(following))
    return _joined(sample, rows, covariates, joins)


def _steps(
    sample: Sample, categories: list[str | None], split: dict[str, Floats]
) -> dict[str, Floats]:
    """The breaks of the scales that are categories as they stand."""
    steps = {}
    for name in categories:
        if name is not None and name != ENTRY_TIME:
            if name not in split:
                raise ValueError(
                    f"C({name}) needs bands, as {shown(name)} advances with time. Give them, as in "
                    f"split={{{name!r}: [1, 2, 5]}}, or use breaks=."
                )
            lowest = np.nan_to_num(readings_of(sample, sample.episodes, name)).min()
            below = [min(lowest, 0.0)] if lowest < split[name][0] else []
            steps[name] = np.unique(np.append(below, split[name]))
    return steps


def _shares(sample: Sample, spells: Episodes, *, has_levels: bool) -> Floats:
    """How far along each spell its scales are read."""
    if not has_levels:
        return np.array([0.0, 1.0])
    # A level may be passed between the ends, and one that begins just at the end is never held.
    count = spells.weight.sum() if sample.has_frequencies else len(spells)
    readings = int(np.clip(_READINGS_FOR_LEVELS // count, 2, _MOST_READINGS_OF_A_SPELL))
    return np.linspace(0, 1 - 1e-9, readings)


def _view(sample: Sample, rows: Episodes, table: pd.DataFrame) -> Sample:
    return sample.changed(episodes=rows, covariates=table)


def _built(view: Sample, formula: str, used: Bools, memory: Memory | None = None) -> Design:
    design = build_design(view, formula, used, memory)
    if INTERCEPT not in design.coding.names:
        raise ValueError("A rate model needs its intercept. Keep it in the formula.")
    return design


def _learned_from_rows(view: Sample, formula: str, extra: list[str], at_risk: Bools) -> Memory:
    """Factors of covariates alone learn what they would in a formula without scales."""
    memory = Memory()
    factors = parse(formula, covariates_of(view, formula) + extra).factors
    plain = [
        factor for factor in factors if factor.words.isdisjoint(extra) and needs_other_rows(factor)
    ]
    if plain:
        learn_factors(memory, plain, [view], at_risk)
    return memory


def learn(
    sample: Sample, formula: str, origins: list[int], states: list[int], split: dict[str, Floats]
) -> LearnedFormula:
    """The formula is used in the states `origins`, and `states` are the levels of `state`.

    Scales are read along each spell, from its start to its end.
    """
    rows = sample.episodes[sample.episodes.weight > 0]
    at_risk = np.isin(rows.origin, origins)
    covariates = covariates_of(sample, formula)
    extra = [name for name in variables_of(sample, formula) if name not in covariates]
    if not extra:
        design = _built(_view(sample, rows, sample.covariates), formula, at_risk)
        return LearnedFormula(RateDesign(design.coding, [], {}, uses_state=False), design)

    scales = [name for name in extra if name != STATE]
    readings = {name: readings_of(sample, rows, name) for name in scales}
    first, last = _spells(sample, rows, covariates, readings)
    for at in readings.values():
        if at_risk.any() and np.isfinite(at[at_risk]).all():  # Then it is never read as 0.
            first = first & np.isfinite(at)
            last = last & np.isfinite(at)
    spells = replace(rows[first], stop=rows.stop[last])
    categories = categorised(formula, covariates + extra, scales)
    shares = _shares(sample, spells, has_levels=bool(categories)) if scales else np.zeros(1)
    levels = states if STATE in extra else states[:1]
    grid = np.meshgrid(np.arange(len(spells)), levels, shares, indexing="ij")
    spell, level, share = (axis.ravel() for axis in grid)
    elapsed = (spells.stop - spells.start)[spell] * share
    steps = _steps(sample, categories, split)
    values = {}
    for name, at in readings.items():
        reached = at[first][spell] + (0.0 if name == ENTRY_TIME else elapsed)
        values[name] = RateDesign.stepped(steps.get(name), np.nan_to_num(reached))
    table = sample.covariates[covariates].take(spells.row[spell]).assign(**values)
    if STATE in extra:
        table[STATE] = pd.Categorical.from_codes(level, sample.states)
    used = at_risk[first][spell] & (share == 0)
    memory = _learned_from_rows(_view(sample, rows, sample.covariates), formula, extra, at_risk)
    coding = _built(_view(sample, spells[spell].renumbered(), table), formula, used, memory).coding
    typical = {name: float(np.round(np.median(at))) for name, at in values.items()}
    rate_design = RateDesign(
        coding=coding,
        scales=scales,
        typical=typical,
        uses_state=STATE in extra,
        curved=not is_linear(coding, scales),
        steps=steps,
    )
    return LearnedFormula(rate_design, coded=None)
