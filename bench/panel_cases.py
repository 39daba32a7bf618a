"""The benchmarks of panel models."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench import workloads as w
from bench.measure import growth, ratio, run_r, skipped, timed

CAV = ["well->mild", "well->dead", "mild->well", "mild->severe"]
CAV += ["mild->dead", "severe->mild", "severe->dead"]


def cav(frame):
    return ms.panel(ms.Visits(frame, exact="dead"), dict.fromkeys(CAV[:4], "sex"), transitions=CAV)


def registry_visits(count):
    """About so many irregular visits to the simulated registry, so that no two are alike."""
    stays, generator = w.registry(count // 4).to_frame(), np.random.default_rng(1)
    seen = stays.loc[stays.index.repeat(generator.poisson((stays["stop"] - stays["start"]) / 2))]
    seen["time"], seen["state"] = generator.uniform(seen["start"], seen["stop"]), seen["from"]
    opening = stays[stays["start"] == 0].assign(time=0.0, state="healthy")
    deaths = stays[stays["to"] == "dead"].eval("time = stop").assign(state="dead")
    return pd.concat([opening, seen, deaths])[["id", "time", "state", "age", "sex"]]


def b9():
    with tempfile.TemporaryDirectory() as folder:
        printed = run_r("msm", "cav.R", path := Path(folder) / "cav.csv")
        frame = pd.read_csv(path) if printed else None
    if printed is None:
        yield skipped("B9", "R msm")
    else:
        theirs, deviance = map(float, printed.split()[-2:])
        ours, model = timed(lambda: cav(frame), 15)
        difference = abs(2 * model.summary()["loglik"][0] + deviance)
        yield ratio("B9", "panel model of cav", ours, "msm", theirs, 50, difference, 1e-4)

    def fit(frame):
        visits = ms.Visits(frame, exact="dead")
        return ms.panel(visits, "age + sex", transitions=list(w.CONSTANT_RATES))

    small, large = registry_visits(10**5), registry_visits(10**6)
    seconds = timed(lambda: fit(small), 3)[0], timed(lambda: fit(large), warm=False)[0]
    yield growth("B9", f"{len(large):,} visits against a tenth", *seconds)
