"""Following lives through a table whose rates are constant within bands of age and period."""

import math
from typing import NamedTuple

from msengine_kernels.compiling import Codes, Floats, inlined, kernel


class RateCells(NamedTuple):
    """A life table. The last band on each scale ends at infinity."""

    age_ends: Floats  # (ages,)
    period_ends: Floats  # (periods,)
    rates: Floats  # (strata, ages, periods)


class Lives(NamedTuple):
    """Spells (start, stop], and where in the table each of them starts."""

    start: Floats
    stop: Floats
    age: Floats
    period: Floats
    stratum: Codes
    age_band: Codes
    period_band: Codes


@inlined
def next_cell(
    table: RateCells, lives: Lives, life: int, age_band: int, period_band: int
) -> tuple[float, float, int, int]:
    """The rate of a cell, how long after its start the life leaves it, and the bands it enters."""
    until_age = table.age_ends[age_band] - lives.age[life]
    until_period = table.period_ends[period_band] - lives.period[life]
    return (
        table.rates[lives.stratum[life], age_band, period_band],
        min(until_age, until_period),
        age_band + (until_age <= until_period),
        period_band + (until_period <= until_age),
    )


@kernel
def cumulative_rates(table: RateCells, lives: Lives, out: Floats) -> None:
    """Write Λ_i = ∫ λ(age_i + u, period_i + u) du, over the length of each spell, to out (lives,).

    Source: Breslow and Day (1987), chapter 2; docs/methods.md, "Comparisons with a population".
    Twin: `cumulative_rate` in tests/naive/population.py.
    """
    for life in range(out.size):
        length = lives.stop[life] - lives.start[life]
        age_band = int(lives.age_band[life])
        period_band = int(lives.period_band[life])
        elapsed = 0.0
        total = 0.0
        while elapsed < length:
            rate, leaves, age_band, period_band = next_cell(
                table, lives, life, age_band, period_band
            )
            total += rate * (min(leaves, length) - elapsed)
            elapsed = leaves
        out[life] = total


@inlined
def _time_alive(rate: float, length: float) -> float:
    """∫ exp(-rate u) du over (0, length]."""
    return -math.expm1(-rate * length) / rate if rate > 0 else length


@kernel
def restricted_lives(table: RateCells, lives: Lives, lengths: Floats, out: Floats) -> None:
    """Write ∫ exp(-Λ_i(u)) du over (0, lengths[j]] to out[i, j], whenever the spells stop.

    lengths : (times,) ascending, finite and not negative. out : (lives, times).

    Source: docs/methods.md, "Comparisons with a population".
    Twin: `restricted_life` in tests/naive/population.py.
    """
    for life in range(len(out)):
        age_band = int(lives.age_band[life])
        period_band = int(lives.period_band[life])
        elapsed = 0.0
        alive = 1.0
        lived = 0.0
        time = 0
        while time < lengths.size:
            rate, leaves, age_band, period_band = next_cell(
                table, lives, life, age_band, period_band
            )
            while time < lengths.size and lengths[time] <= leaves:
                out[life, time] = lived + alive * _time_alive(rate, lengths[time] - elapsed)
                time += 1
            if time < lengths.size:
                more = alive * _time_alive(rate, leaves - elapsed)
                lived += more
                alive -= rate * more
                elapsed = leaves
