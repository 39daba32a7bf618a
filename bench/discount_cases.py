"""What discounting and values add to the time of plain time in state."""

from functools import partial

import numpy as np
import pandas as pd

import msengine as ms
from bench.measure import Line, in_turns

FORMULA = "age + sex"
WORTH = {"discount": np.log(1.035), "state_values": {"healthy": 1, "ill": 0.6}}
MOST = 1.25


def discounting(n=10**5):
    h = ms.simulate_registry(n, seed=1)
    people = pd.DataFrame({"age": np.linspace(40, 80, 64), "sex": 1})
    cox = ms.cox(h, FORMULA)
    routes = {
        "Aalen-Johansen": partial(ms.time_in_state, h),
        "Cox predictions": partial(cox.time_in_state, people),
        "Weibull predictions": partial(ms.parametric(h, FORMULA).time_in_state, people),
        "standardised Cox": partial(cox.standardize, {"sex": [0, 1]}, quantity="time_in_state"),
    }
    for name, route in routes.items():
        ask = partial(route, times=[2, 5, 10], from_state="healthy")
        total, plain, _ = in_turns(partial(ask, **WORTH), ask, 3)
        work = f"{name}, QALYs against plain, n = {n:,}"
        detail = f"{total:.3g} s; plain {plain:.3g} s"
        yield Line("QALYs", work, total / plain, "x", f"<= {MOST}x", total <= MOST * plain, detail)
