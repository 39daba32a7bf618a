"""The benchmarks of accuracy and concordance, on the wide registry."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench import wide
from bench.measure import Line, gap, growth, ratio, run_r, skipped, timed

_NAME = "accuracy"
# Score's error of the AUC is compared up to this size. At 1e5 it is a seventh of the bootstrap's.
_MOST_FOR_SCORE = 20_000
_ILLNESS = {"transition": "well->ill", "times": 5, "first_entry": True}


def _first_events(n):
    """With a prediction for each subject, rounded so that R reads the same ties."""
    rows = wide.episodes(n)
    rows = rows[rows["from"] == "well"]
    log_odds = (rows["age"] - 65) / 50 + (rows["bmi"] - 27) / 97 + 0.4 * rows["stage"].cat.codes
    risk = (1 / (1 + np.exp(1.2 - log_odds - rows["egfr"] / 1013))).round(9)
    return rows[["id", "from", "to", "start", "stop"]].assign(risk=risk)


def against_r(n):
    """Both sides get the same predictions, and give estimates with errors."""
    rows = _first_events(n)
    h = ms.Histories(rows, time_tolerance=0)
    status = np.select([rows["to"] == "ill", rows["to"] == "dead"], [1, 2], 0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "risks.csv")
        pd.DataFrame({"time": rows["stop"], "status": status, "risk": rows["risk"]}).to_csv(path)
        printed = {
            kind: run_r("riskRegression", "accuracy.R", kind, path)
            for kind in ("score", "concordance")
        }
    if None in printed.values():
        yield skipped(_NAME, "R riskRegression")
        return
    measures = ["auc", "brier", "null_brier"]
    for kind, work, peer, ours in (
        (
            "score",
            "AUC and Brier score",
            "Score",
            partial(ms.accuracy, measures=measures, **_ILLNESS),
        ),
        (
            "concordance",
            "concordance",
            "survival",
            partial(ms.concordance, transitions="well->ill"),
        ),
    ):
        seconds, result = timed(partial(ours, "risk", h), 3)
        theirs, *values = map(float, printed[kind].split())
        found = result.to_frame()[["estimate", "se"]].to_numpy()[:2].T.ravel()
        if kind == "score":
            found[2:] *= np.sqrt(n / (n - 1))
        if kind == "score" and n > _MOST_FOR_SCORE:
            found, values = np.delete([found, values], 2, axis=1)
        work = f"{work} with errors, n = {n:,}"
        yield ratio(_NAME, work, seconds, peer, theirs, None, gap(found, values), 1e-7)


def from_a_model(n):
    """The seconds for all measures at five times, and for the concordance of three transitions."""
    h = wide.registry(n)
    model = ms.cox(h, wide.FORMULA)
    judge = partial(ms.accuracy, model, h, transition="well->dead", times=[1, 3, 5, 7, 10])
    return timed(judge)[0], timed(partial(ms.concordance, model, h))[0]


def accuracy():
    for n in (_MOST_FOR_SCORE, 10**5, 10**6):
        yield from against_r(n)
    works = ("Cox model, 25 columns: all measures at 5 times", "its concordance, 3 transitions")
    for work, small, large in zip(works, from_a_model(10**5), from_a_model(10**6), strict=True):
        yield Line(_NAME, f"{work}, n = 1e6", large, "s")
        yield growth(_NAME, "the same against n = 1e5", small, large)
