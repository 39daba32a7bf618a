"""Every kernel names its twin or its test, and the small kernels agree with their twins."""

import ast
import importlib
import math
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import close
from msengine_kernels.direct import links
from msengine_kernels.hazards.partial_likelihood import (
    RiskSets,
    event_sums,
    risk_sums,
    while_at_risk,
)
from msengine_kernels.hazards.scale_curves import Ceilings, Cubics, cubic_columns, thin
from msengine_kernels.product_integral.estimate import CountingProcess, group_moves
from msengine_kernels.simd.lanes import LANES
from naive import binomial, streams, sweeps

ROOT = Path(__file__).parents[2]
KERNELS = {
    f"{path.stem}.{node.name}": ast.get_docstring(node) or ""
    for path in sorted(ROOT.glob("kernels/**/*.py"))
    for node in ast.parse(path.read_text(encoding="utf-8")).body
    if "kernel" in map(ast.unparse, getattr(node, "decorator_list", []))
}
seeds = st.integers(0, 2**32)


@cache
def source_of_tests():
    return "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))


def test_the_kernels_are_found():
    assert {"estimate.integrate", "panel_likelihood.sweep_chains"} < set(KERNELS)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_names_a_twin_or_a_test_that_exists(kernel):
    twins = re.findall(r"Twin: `(\w+)` in tests/naive/(\w+)\.py", KERNELS[kernel])
    tests = re.findall(r"(?:Test|Twin): `(test_\w+)`", KERNELS[kernel])
    assert twins or tests, "Add 'Twin: `name` in tests/naive/file.py' or 'Test: `test_name`'."
    for name, module in twins:
        assert hasattr(importlib.import_module(f"naive.{module}"), name)
        used = re.search(rf"\b(naive\w*|{module})\.{name}\b", source_of_tests())
        assert used, f"No test uses {name}."
    for name in tests:
        defined = f"\ndef {name}(" in source_of_tests()
        assert defined, f"There is no {name}."


@given(seeds, st.integers(1, 60), st.integers(1, 30))
def test_members_are_grouped_by_time_and_kind(seed, members, distinct_times):
    generator = np.random.default_rng(seed)
    time = generator.integers(distinct_times, size=members).astype(float)
    kind = generator.integers(3, size=members, dtype=np.int32)
    unit = generator.integers(9, size=members, dtype=np.int32)
    weight = generator.random(members)
    out = CountingProcess(
        first_move=np.empty(members + 1, np.int64),
        kind=np.empty_like(kind),
        first_member=np.empty(members + 1, np.int64),
        unit=np.empty_like(unit),
        weight=np.empty_like(weight),
        kinds=np.zeros((3, 4), np.int32),
        initial=np.zeros(1),
        risk_sets=1,
    )
    times = np.empty(members)
    order = np.argsort(time, kind="stable")
    steps, moves = group_moves(order, time, kind, unit, weight, out, times)
    grouped = {}
    for step in range(steps):
        for move in range(out.first_move[step], out.first_move[step + 1]):
            part = slice(out.first_member[move], out.first_member[move + 1])
            pairs = zip(out.unit[part], out.weight[part], strict=True)
            grouped[times[step], out.kind[move]] = list(pairs)
    assert grouped == sweeps.grouped_moves(time, kind, unit, weight)
    assert moves == len(grouped)
    assert times[:steps].tolist() == sorted(set(time))


def random_risk_sets(generator, times_by_stratum, late):
    """Each time has a row that ends there, as the kernels require."""
    first_time = np.cumsum([0, *times_by_stratum])
    times = first_time[-1]
    exit = np.sort(np.append(np.arange(times), generator.integers(times, size=20))) + 1
    opening = first_time[np.searchsorted(first_time, exit) - 1]
    entry = generator.integers(opening, exit) if late else opening
    return RiskSets(
        entry=entry.astype(np.int32),
        exit=exit.astype(np.int32),
        events=np.flatnonzero(generator.random(exit.size) < 0.6).astype(np.int32),
        late=np.flatnonzero(entry > opening).astype(np.int32),
        first_row=np.searchsorted(exit, first_time, side="right"),
        first_time=first_time,
    )


@given(seeds, st.lists(st.integers(1, 6), min_size=1, max_size=3), st.booleans())
def test_sweeps_over_risk_sets(seed, times_by_stratum, late):
    generator = np.random.default_rng(seed)
    sets = random_risk_sets(generator, times_by_stratum, late)
    rows = sets.exit.size
    times = sum(times_by_stratum)
    event = np.isin(np.arange(rows), sets.events)
    weight = generator.random(rows)
    x = generator.normal(size=(2, rows))

    at_risk = np.zeros((2, times))
    risk_sums(sets, weight, x, at_risk)
    close(at_risk, sweeps.risk_sums(sets.entry, sets.exit, weight, x, times))

    failing = np.zeros((2, times))
    event_sums(sets, weight, x, failing)
    close(failing, sweeps.event_sums(sets.exit, event, weight, x, times))

    increments, spared = generator.random((2, times))
    accumulated = np.empty(rows)
    while_at_risk(sets, increments, spared, accumulated)
    close(accumulated, sweeps.while_at_risk(sets.entry, sets.exit, event, increments, spared))


def random_cubics(generator, pieces, columns):
    edges = np.sort(generator.uniform(0, 3, pieces - 1))
    return Cubics(
        first=np.array([0, pieces], np.int32),
        lower=np.append(-np.inf, edges),
        origin=np.append(0.0, edges),
        coefficients=generator.uniform(-1, 1, (pieces, columns, 4)) * [1, 0.3, 0.1, 0.03],
    )


@given(seeds, st.integers(1, 9))
def test_cubic_columns_inside_and_at_the_edges_of_pieces(seed, pieces):
    generator = np.random.default_rng(seed)
    cubics = random_cubics(generator, pieces, columns=2)
    x = np.append(generator.uniform(-1, 4, 20), cubics.origin)
    out = np.empty((2, x.size))
    cubic_columns(cubics, x, out)
    close(out.T, [sweeps.piecewise_cubic(*cubics[1:], at) for at in x])


@given(seeds, st.floats(-0.5, 0.5), st.sampled_from([0.0, 1.0]))
def test_thinning_draws_the_waits_of_its_twin(seed, slope, speed):
    lives = 8
    level = -1.0
    reading = 0.7
    limit = 2.2
    width = 0.5
    cubics = random_cubics(np.random.default_rng(seed), pieces=3, columns=1)
    # No coefficient of the curve exceeds its scale, so this bounds it on each cell and the next.
    heights = np.polynomial.polynomial.polyval(width * np.arange(2, 10), [1, 0.3, 0.1, 0.03])

    def rate(t):
        (curve,) = sweeps.piecewise_cubic(*cubics[1:], reading + speed * t)
        return math.exp(level + slope * t + curve)

    def ceiling(a, b):
        cell = int((reading + speed * a) / width)
        return math.exp(level + max(slope * a, slope * b) + heights[cell])

    waits = np.empty(lives)
    thin(
        np.uint64(seed),
        life=np.arange(lives),
        level=np.full(lives, level),
        slope=np.full(lives, slope),
        readings=np.full((lives, 1), reading),
        speed=np.full((lives, 1), speed),
        cubics=cubics,
        ceilings=Ceilings(width, np.zeros(1), heights[None]),
        limit=np.full(lives, limit),
        out=waits,
    )
    close(waits, [streams.thinned_wait(seed, i, rate, ceiling, width, limit) for i in range(lives)])


@given(seeds, st.sampled_from(list(binomial.LINKS)))
def test_weighted_predictions(seed, link):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (7, 3))
    beta = generator.uniform(-1, 1, (3, LANES))
    weights = generator.random((7, LANES))
    out = np.zeros((1, LANES))
    links.weighted_predictions(x, beta, getattr(links, link.upper()), weights, out)
    close(out[0], sweeps.weighted_predictions(x, beta, link, weights), rtol=1e-12)
