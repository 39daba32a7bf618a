"""Every parametric family against differences, quadrature and its own draws."""

import numpy as np
import pytest
from scipy import integrate

from helpers import close
from msengine.hazards.rates.families import FAMILIES
from msengine.inference.bootstrap import exponential_draws

ETA = np.array([-2.0, -0.5, 0.3])
BEGIN = np.array([0.0, 1.0, 2.5])
END = np.array([0.2, 6.0, 4.0])


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param](typical_time=3.0)


def shape_of(family):
    return np.array([0.25, -1.5])[: len(family.shape_names)]


@pytest.mark.parametrize(
    ("method", "times"), [("log_hazard", [END]), ("cumulative_hazard", [BEGIN, END])]
)
def test_derivatives_are_those_of_the_values(family, method, times):
    def at(change):
        return getattr(family, method)(ETA + change[0], shape_of(family) + change[1:], *times)

    size = 1 + len(family.shape_names)
    exact = at(np.zeros(size))
    assert len(exact.slopes) == size
    for j, step in enumerate(1e-6 * np.eye(size)):
        above = at(step)
        below = at(-step)
        close(exact.slopes[j], (above.value - below.value) / 2e-6, 1e-8)
        for k in range(j + 1):
            wanted = (above.slopes[k] - below.slopes[k]) / 2e-6
            close(exact.curvatures.get((j, k), np.zeros(3)), wanted, 1e-8)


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
