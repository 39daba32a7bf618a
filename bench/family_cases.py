"""The benchmarks of splines and accelerated failure times, on the wide registry."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench import wide
from bench.measure import Line, gap, growth, ratio, run_r, skipped, timed

SUBJECTS = 10**5
# By their names in flexsurv.R: ours, and the terms beside the formula's.
MODELS = {
    "spline": ("royston_parmar", ""),
    "changing": ("royston_parmar", " + treated:current_time"),
    "lnorm": ("lognormal", ""),
    "llogis": ("loglogistic", ""),
    "gengamma": ("generalized_gamma", ""),
}
_ALLOWED = 0.01  # in standard errors, and in the log likelihood


def _title(name):
    family, changing = MODELS[name]
    return family + ", one changing effect" * bool(changing)


def fit(h, name, columns=5, transitions="well->ill", **options):
    family, changing = MODELS[name]
    formula = wide.FORMULAS[columns] + changing
    return ms.parametric(
        h, formula, family=family, transitions=transitions, progress=False, **options
    )


def against_flexsurv(name, n=SUBJECTS):
    first = wide.episodes(n)[:n]
    effects = wide.FORMULAS[5].split(" + ")
    outcome = pd.DataFrame({"time": first["stop"], "status": (first["to"] == "ill").astype(int)})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "subjects.csv"
        outcome.join(first[effects]).to_csv(path, index=False)
        printed = run_r("flexsurv", "flexsurv.R", path, name)
    if printed is None:
        return skipped("families", "R flexsurv")
    theirs, loglik, *numbers = map(float, printed.split()[-2 - 2 * len(effects) :])
    expected = np.reshape(numbers, (2, -1))
    h = wide.registry(n)
    ours, model = timed(lambda: fit(h, name), 5)
    found = model.to_frame().set_index("term").loc[effects, ["estimate", "se"]].to_numpy().T
    difference = max(
        gap(found / expected[1], expected / expected[1]), gap(model.summary()["loglik"], loglik)
    )
    return ratio("families", _title(name), ours, "flexsurv", theirs, 20, difference, _ALLOWED)


def families():
    yield from map(against_flexsurv, MODELS)
    small = wide.registry(SUBJECTS)
    large = wide.registry(10 * SUBJECTS)
    for name in MODELS:
        tenth = timed(partial(fit, small, name, 25), 3)[0]
        whole = timed(partial(fit, large, name, 25), warm=False)[0]
        yield growth("families", f"{_title(name)}, 25 columns, n = 1e6", tenth, whole)
        refits = partial(fit, small, name, 25, bootstrap=ms.Bootstrap(200, seed=1))
        yield Line("families", f"{_title(name)}, 200 refits", timed(refits, warm=False)[0], "s")
        model = fit(small, name, 25, transitions=None)
        curves = partial(model.standardize, {"treated": [0, 1]}, times=wide.TIMES)
        yield Line("families", f"{_title(name)}, standardised", timed(curves, warm=False)[0], "s")
