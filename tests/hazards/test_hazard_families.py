"""Every parametric family against differences, quadrature and its own draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from helpers import close
from msengine.hazards.rates.families.log_gamma import log_gamma_hazards
from msengine.hazards.rates.families.table import FAMILIES
from msengine.inference.bootstrap import exponential_draws
from naive import families as naive

ETA = np.array([-2.0, -0.5, 0.3])
BEGIN = np.array([0.0, 1.0, 2.5])
END = np.array([0.2, 6.0, 4.0])
KNOTS = (0.3, 1.5, 3.0, 5.0)


@pytest.fixture(params=FAMILIES)
def family(request):
    kind = FAMILIES[request.param]
    return kind(typical_time=3.0, knots=KNOTS if kind.has_knots else ())


def shape_of(family):
    if family.has_knots:
        return np.array([1.4, 0.1, -0.05])
    return np.array([0.25, -1.5])[: len(family.shape_names)]


@pytest.mark.parametrize(
    ("method", "times"), [("log_hazard", [END]), ("cumulative_hazard", [BEGIN, END])]
)
def test_derivatives_are_those_of_the_values(family, method, times):
    def at(change):
        return getattr(family, method)(ETA + change[0], shape_of(family) + change[1:], *times)

    size = 1 + shape_of(family).size
    exact = at(np.zeros(size))
    assert len(exact.slopes) == size
    for j, step in enumerate(1e-6 * np.eye(size)):
        above = at(step)
        below = at(-step)
        close(exact.slopes[j], (above.value - below.value) / 2e-6, 1e-8, rtol=1e-8)
        for k in range(j + 1):
            wanted = (above.slopes[k] - below.slopes[k]) / 2e-6
            close(exact.curvatures.get((j, k), np.zeros(3)), wanted, 1e-8, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "times"), [("log_hazard", [END]), ("cumulative_hazard", [BEGIN, END])]
)
def test_replicates_side_by_side_have_the_slopes_of_each_alone(family, method, times):
    moves = np.array([[0.0], [0.01], [-0.3], [0.2]])
    etas = ETA + moves
    shapes = shape_of(family)[:, None, None] - moves
    together = getattr(family, method)(etas, shapes, *times)
    for lane, eta in enumerate(etas):
        alone = getattr(family, method)(eta, shapes[:, lane, 0], *times)
        for slopes, wanted in zip(together.slopes, alone.slopes, strict=True):
            close(np.broadcast_to(slopes, etas.shape)[lane], wanted)


def test_the_cumulative_hazard_is_the_integral_of_the_hazard(family):
    shape = shape_of(family)

    def hazard(time, eta):
        return np.exp(family.log_hazard(np.array([eta]), shape, np.array([time])).value[0])

    wanted = [
        integrate.quad(hazard, begin, end, args=(eta,), epsabs=1e-12)[0]
        for eta, begin, end in zip(ETA, BEGIN, END, strict=True)
    ]
    close(family.cumulative_hazard(ETA, shape, BEGIN, END).value, wanted, 1e-9)


def test_the_hazard_accumulated_over_a_wait_is_a_unit_exponential(family):
    lives = np.arange(20_000)
    eta = np.resize(ETA, lives.size)
    begin = np.resize(BEGIN, lives.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        waits = family.waits(eta, shape_of(family), begin, np.uint64(7), lives)
    totals = family.cumulative_hazard(eta, shape_of(family), begin, begin + waits).value
    for share in (0.1, 0.5, 0.9):
        close((totals < -np.log1p(-share)).mean(), share, 0.012)


def test_a_falling_gompertz_hazard_spares_some_lives_for_ever():
    lives = np.arange(100)
    zeros = np.zeros(lives.size)
    with np.errstate(invalid="ignore"):
        waits = FAMILIES["gompertz"](0.0).waits(zeros, np.array([-1.0]), zeros, np.uint64(7), lives)
    assert (np.isinf(waits) == (exponential_draws(np.uint64(7), lives) > 1)).all()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("lognormal", [0.3]),
        ("loglogistic", [-0.5]),
        *(("generalized_gamma", [-0.2, q]) for q in (-4.0, -0.5, 0.0, 1e-9, 1.0, 6.0)),
    ],
)
def test_an_accelerated_wait_uses_up_its_draw_exactly(name, shape):
    family = FAMILIES[name](3.0)
    lives = np.arange(3000)
    eta = np.resize(ETA, lives.size)
    begin = np.resize([0.0, 0.05, 2.5, 4.0], lives.size) * np.exp(eta)
    with np.errstate(divide="ignore", invalid="ignore"):
        waits = family.waits(eta, np.array(shape), begin, np.uint64(7), lives)
    totals = family.cumulative_hazard(eta, np.array(shape), begin, begin + waits).value
    close(totals, exponential_draws(np.uint64(7), lives), 1e-10)


@settings(max_examples=8)
@given(seed=st.integers(0, 999))
def test_a_spline_that_falls_has_no_hazard_there(seed):
    family = FAMILIES["royston_parmar"](3.0, KNOTS)
    lives = np.arange(12)
    shapes = np.random.default_rng(seed).normal([[1], [0], [0]], 0.4, (3, lives.size))
    begin = np.resize([0.01, 0.7, 2.0, 4.0], lives.size)
    eta = np.zeros(lives.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        waits = family.waits(eta, shapes, begin, np.uint64(seed), lives)
    end = np.minimum(begin + waits, 20.0)
    falls = family.turns_negative(shapes, begin, end)
    for life, draw in enumerate(exponential_draws(np.uint64(seed), lives)):
        intercept, gamma = family.reported(0.0, shapes[:, life])
        times = np.geomspace(begin[life], end[life], 20_000)
        steps = np.diff(np.exp(naive.royston_parmar([intercept, *gamma], KNOTS, times)))
        assert falls[life] == (steps < 0).any()
        if end[life] < 20:
            close(steps[steps > 0].sum(), draw, 1e-6)
        else:
            assert steps[steps > 0].sum() < draw


SHAPES = st.one_of(st.floats(-6, 6), st.sampled_from([0.0, 1e-12, -1e-7, 1e-4, -0.01]))


@settings(max_examples=25)
@given(q=SHAPES, w=st.one_of(st.floats(-4, 4), st.floats(-300, 300)))
def test_log_gamma_hazards_are_those_of_the_density(q, w):
    w = w if q * w < 12 else 12 / q
    log_hazard, cumulative = log_gamma_hazards(np.array([w]), q)
    wanted_log_hazard, wanted_cumulative = naive.log_gamma_hazards(w, q)
    close(log_hazard.value, wanted_log_hazard, 1e-10, rtol=1e-12)
    close(cumulative.value, wanted_cumulative, 1e-300, rtol=1e-9)


@given(q=SHAPES, w=st.floats(-20, 20))
def test_log_gamma_derivatives_are_those_of_the_values(q, w):
    w = np.array([w if q * w < 4 else 4 / q])
    exact = log_gamma_hazards(w, q)
    for j, (along_w, along_q) in enumerate(1e-6 * np.eye(2)):
        above = log_gamma_hazards(w + along_w, q + along_q)
        below = log_gamma_hazards(w - along_w, q - along_q)
        for at, up, down in zip(exact, above, below, strict=True):
            close(at.slopes[j], (up.value - down.value) / 2e-6, 1e-6, rtol=1e-6)
            for k in range(j + 1):
                close(at.curvatures[j, k], (up.slopes[k] - down.slopes[k]) / 2e-6, 1e-5, rtol=1e-5)


def test_the_log_gamma_has_the_normal_and_extreme_value_distributions_in_their_far_tails():
    w = np.array([-150.0, -30, -3, 0, 3, 30, 150])
    close(log_gamma_hazards(w, 0.0)[1].value, -stats.norm.logsf(w), 0, rtol=1e-12)
    log_hazard, cumulative = log_gamma_hazards(w, 1.0)
    close(log_hazard.value, w, 1e-12, rtol=1e-13)
    close(cumulative.value, np.exp(w), 0, rtol=1e-12)
    close(log_gamma_hazards(w[2:], -1.0)[1].value, -stats.gumbel_r.logsf(w[2:]), 0, rtol=1e-12)


@pytest.mark.parametrize("q", [np.nan, np.inf, -1e300, -50.0, 0.0, 50.0, 1e300])
def test_no_input_takes_the_log_gamma_outside_its_tables(q):
    with np.errstate(all="ignore"):
        _, cumulative = log_gamma_hazards(np.array([np.nan, -np.inf, -1e30, 0, 1e30, np.inf]), q)
    assert np.isnan(cumulative.value[0])
    assert not abs(q) < 100 or (np.diff(cumulative.value[1:]) >= 0).all()
