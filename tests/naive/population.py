"""Comparisons with a population, from their definitions.

A table is (starts of ages, starts of periods, rates by stratum, age and period).
"""

import math
from itertools import pairwise

import numpy as np


def rate_at(table, stratum, age, period):
    ages, periods, rates = table
    return rates[stratum][sum(a <= age for a in ages[1:])][sum(p <= period for p in periods[1:])]


def _steps(table, stratum, age, period, length):
    """(rate, length) of each stretch between birthdays and new years."""
    cuts = {a - age for a in table[0]} | {p - period for p in table[1]}
    cuts = [0, *sorted(cut for cut in cuts if 0 < cut < length), length]
    return [
        (rate_at(table, stratum, age + (a + b) / 2, period + (a + b) / 2), b - a)
        for a, b in pairwise(cuts)
    ]


def cumulative_rate(table, stratum, age, period, length):
    return sum(rate * width for rate, width in _steps(table, stratum, age, period, length))


def restricted_life(table, stratum, age, period, length):
    lived = cumulative = 0.0
    for rate, width in _steps(table, stratum, age, period, length):
        after = cumulative + rate * width
        gone = math.exp(-cumulative) - math.exp(-after)
        lived += gone / rate if rate else math.exp(-cumulative) * width
        cumulative = after
    return lived


def _cumulatives(table, spells, times):
    """(spells, times), missing off the risk set. A spell: stratum, age, period, start, stop, Λ."""
    return np.array(
        [
            [
                level + cumulative_rate(table, stratum, age, period, t - start)
                if start < t <= stop
                else np.nan
                for t in times
            ]
            for stratum, age, period, start, stop, level in spells
        ]
    )


def risk_sums(table, spells, times, sign, weights):
    terms = _cumulatives(table, spells, times)
    return weights.T @ np.nan_to_num(np.exp(sign * terms) if sign else terms)


def influences(table, spells, times, sign, terms, report):
    before, at, opening, at_exit, after_exit = terms
    y = risk_sums(table, spells, times, sign, np.eye(len(spells)))
    return np.array(
        [
            [
                y[i, :j] @ before[:j]
                + y[i, j] * at[j]
                + opening[i] * (start < times[j])
                + at_exit[i] * (stop <= times[j])
                + after_exit[i] * (stop < times[j])
                for j in report
            ]
            for i, (_, _, _, start, stop, _) in enumerate(spells)
        ]
    )


def matched_curve(table, rows, s, times, kind):
    """Net survival ("product" or "exponential"), "hakulinen" or "ederer2".

    A row has g, age and period at its start, start, stop, dies and w.
    """

    def since_s(row, t):
        back = row.start - s
        return cumulative_rate(table, row.g, row.age - back, row.period - back, t - s)

    ends = {t for row in rows for t in (row.start, row.stop) if t > s}
    curve = {s: 1.0}
    for a, b in pairwise(sorted({s, *ends, *times})):
        present = [row for row in rows if row.start <= a and b <= row.stop]
        factor = 1.0 if b <= max(ends) or curve[a] == 0 else np.nan
        if present and kind == "ederer2":
            hazards = [since_s(row, b) - since_s(row, a) for row in present]
            factor = math.exp(-np.average(hazards, weights=[row.w for row in present]))
        elif present:
            sign = -1 if kind == "hakulinen" else 1
            old, new = ([r.w * math.exp(sign * since_s(r, t)) for r in present] for t in (a, b))
            dying = sum(y for y, r in zip(new, present, strict=True) if r.dies and r.stop == b)
            share = dying / sum(new)
            steps = {"product": 1 - share, "exponential": math.exp(-share), "hakulinen": 1}
            factor = sum(new) / sum(old) * steps[kind]
        curve[b] = curve[a] * factor
    return np.array([curve[t] for t in times])
