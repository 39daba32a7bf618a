"""The benchmark of joins: ten records for each subject, in no order."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench.measure import Line, growth, ratio, run_r, skipped, timed

KINDS = {
    "periods of exposure": {"kind": "exposure", "name": "treated", "expiry": 90, "grace": 30},
    "moves to a state": {"kind": "state", "name": "tested"},
}


def tables(n):
    generator = np.random.default_rng(1)
    people = pd.DataFrame({"id": np.arange(1, n + 1), "exit": generator.integers(365, 7300, n)})
    people["status"] = generator.integers(0, 2, n)
    people["age"] = generator.uniform(40, 80, n).round(1)
    people["sex"] = generator.integers(0, 2, n)
    subject = generator.integers(0, n, 10 * n)
    days = generator.integers(-365, people["exit"].to_numpy()[subject] + 100)
    values = generator.uniform(1, 6, 10 * n).round(2)
    return people, pd.DataFrame({"id": subject + 1, "day": days, "ldl": values})


def joining(people, labs):
    h = ms.Histories.from_wide(people, initial="alive", events={"dead": ("exit", "status")})
    return partial(h.join, labs, time="day")


def against_tmerge(people, labs, ours, joined):
    with tempfile.TemporaryDirectory() as folder:
        people.to_csv(Path(folder, "people.csv"), index=False)
        labs.to_csv(Path(folder, "labs.csv"), index=False)
        printed = run_r("survival", "tmerge.R", folder)
    if printed is None:
        return skipped("joins", "R survival")
    theirs, count, moment = map(float, printed.split()[-3:])
    rows = joined.to_frame()
    found = (rows["ldl"] * rows["id"] * (rows["stop"] ** 2 - rows["start"] ** 2)).sum()
    difference = max(abs(found / moment - 1), abs(len(rows) - count))
    work = "1e6 measurements into 1e5 subjects"
    return ratio("joins", work, ours, "tmerge", theirs, 20, difference, 1e-12)


def joins():
    people, labs = tables(10**5)
    small, joined = timed(partial(joining(people, labs), same_time="last"), 5)
    yield against_tmerge(people, labs, small, joined)
    join = joining(*tables(10**6))
    large = timed(partial(join, same_time="last"), warm=False)[0]
    yield growth("joins", "ten times as many", small, large)
    for name, options in KINDS.items():
        joining(*tables(100))(**options)
        seconds = timed(partial(join, **options), warm=False)[0]
        yield Line("joins", f"1e7 records as {name}", seconds, "s")
