"""Results that rounding or overflow once spoiled, at particular times."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, quietly


@pytest.mark.parametrize("seed", range(6))
def test_no_time_is_spent_in_a_state_when_it_is_first_entered(seed):
    h = ms.simulate_registry(200, seed=seed)
    for state, first in h.to_frame().groupby("to", observed=True)["stop"].min().items():
        with quietly():
            result = ms.time_in_state(h, from_state="healthy", times=first)
        for name in ("estimate", "se", "lower"):
            assert column(result, name, to=state) == 0
        # Another sample could have entered the state sooner.
        assert 0 < column(result, "upper", to=state) < first / 20


def test_short_stays_in_a_long_follow_up_predict_as_they_do_alone():
    generator = np.random.default_rng(1)
    size = 300
    days = np.ceil(generator.exponential(generator.choice([2, 12], size)))
    stays = pd.DataFrame({"id": range(size), "from": "in", "to": "out", "start": 0, "stop": days})
    # Those who are never at risk of leaving change the typical time, and nothing else.
    others = pd.DataFrame({"id": range(size, 2 * size), "from": "away", "to": None, "start": 0})
    others["stop"] = 10**5 + others["id"]
    stays[["start", "stop"]] += generator.integers(0, 10, (size, 1))

    def still_in(frame):
        with quietly():
            model = ms.cox(ms.Histories(frame), {"in->out": "time_in_state"})
            result = model.predict(pd.DataFrame(index=[0]), times=[5, 10], from_state="in")
        return column(result, to="in")

    close(still_in(pd.concat([stays, others], ignore_index=True)), still_in(stays), 1e-10)


def test_time_in_state_is_the_same_in_a_tiny_unit():
    frame = ms.simulate_registry(200, seed=1).to_frame()
    tiny = frame.assign(start=frame["start"] * 1e-18, stop=frame["stop"] * 1e-18)
    plain = ms.time_in_state(ms.Histories(frame), from_state="healthy", times=5)
    scaled = ms.time_in_state(ms.Histories(tiny), from_state="healthy", times=5e-18)
    for name in ("estimate", "se"):
        close(column(scaled, name) * 1e18, column(plain, name), 1e-9)
