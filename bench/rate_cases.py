"""The benchmarks of rate models and simulation."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench import baselines
from bench import workloads as w
from bench.measure import Line, gap, peak_memory, ratio, run_r, skipped, timed


def b6_and_b7():
    with tempfile.TemporaryDirectory() as folder:
        printed = run_r("Epi", "dmlate.R", path := Path(folder) / "dmlate.csv")
        frame = pd.read_csv(path) if printed else None
    if printed is None:
        yield skipped("B6", "R Epi")
        return
    fitting, *deviances, simulating, on_insulin = map(float, printed.split()[-6:])
    ours, model = timed(lambda: w.diabetes_rates(frame), 7)
    difference = gap(np.sort(model.summary()["deviance"]), np.sort(deviances))
    yield ratio(
        "B6", "DMlate: split, then three Poisson fits", ours, "Epi", fitting, 20, difference, 1e-3
    )
    ours, lives = timed(lambda: w.diabetes_lives(model, 10**6), 3)
    share = len(lives.to_frame().query("`from` == 'ins' and start <= 10 < stop")) / 10**6
    work = "DMlate: 10,000 lives (ours timed on 1e6)"
    allowed = 3.5 * (share * (1 - share) / 10**4) ** 0.5
    yield ratio(
        "B7", work, ours / 100, "Epi simLexis", simulating, 1000, abs(share - on_insulin), allowed
    )


def b8():
    ours, lives = timed(lambda: w.constant_lives(10**7), 5)
    theirs, stays = timed(lambda: baselines.illness_death(10**7, *w.CONSTANT_RATES.values(), 25), 3)
    events = [
        np.count_nonzero((stays[1] == a) & (stays[2] == b)) for a, b in ((0, 1), (0, 2), (1, 2))
    ]
    difference = gap(lives.summary()["events"][:3], events) / 10**7
    yield ratio(
        "B8",
        "competing exponentials, 1e7 lives to episodes",
        ours,
        "NumPy",
        theirs,
        2,
        difference,
        1e-3,
    )
    del lives, stays
    code = "ms.simulate_counts(CONSTANT_RATES, n=10**8, times=[5, 10], seed=1)"
    yield peak_memory("B8", "peak memory, counts of 1e8 lives", code, 0.5)
    h = w.registry(10**6)
    seconds = timed(lambda: w.quarterly_rates(h), warm=False)[0]
    yield Line("B6", "three Poisson fits by quarter, n = 1e6", seconds, "s")
    yield peak_memory("B6", "their peak memory", "quarterly_rates(registry(10**6))", 1.5)
