"""The benchmarks of standardised curves, on the wide registry."""

import tempfile
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd

import msengine as ms
from bench import wide
from bench.measure import Line, gap, growth, peak_memory, ratio, run_r, skipped, timed

SUBJECTS = 10**5
ARMS = {"treated": [0, 1]}


def standardised(model, times=wide.TIMES, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.EstimationWarning)
        return model.standardize(ARMS, times=times, **options)


def _timed_afresh(fit, repeats=1, **options):
    """The seconds of the fit and of its standardisation, and the result.

    A model keeps its influence values, so each round has a new one.
    """
    rounds = []
    for _ in range(repeats):
        fitting, model = timed(fit, warm=False)
        seconds, result = timed(lambda model=model: standardised(model, **options), warm=False)
        rounds.append((fitting, seconds))
    return *np.median(rounds, axis=0).tolist(), result


def _by_ate(first):
    """The seconds, and the risks of illness with their errors; or None. It gets its design."""
    design = formulaic.model_matrix(wide.FORMULA, first).drop(columns="Intercept")
    outcome = pd.DataFrame({"time": first["stop"], "cause": first["to"].cat.codes.clip(lower=0)})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "subjects.csv"
        pd.concat([outcome, design], axis=1).to_csv(path, index=False)
        printed = run_r("riskRegression", "ate.R", path, *wide.TIMES)
    if printed is None:
        return None
    seconds, *numbers = map(float, printed.split()[-1 - 4 * wide.TIMES.size :])
    return seconds, *np.reshape(numbers, (2, -1))


def against_ate(n=5000):
    """On the competing risks of illness and death, since ate takes no other graph."""
    first = wide.episodes(n)[:n]
    if (found := _by_ate(first)) is None:
        return skipped("W7", "R riskRegression")
    theirs, estimates, errors = found
    h = ms.Histories(first)
    _, ours, risks = _timed_afresh(lambda: ms.cox(h, wide.FORMULA), 7, step="product")
    table = risks.select(to_state="ill").to_frame()
    # ate's derivatives are those of exponential steps, so errors are compared to a hundredth.
    errors_agree = np.allclose(table["se"], errors, rtol=0.01, atol=0)
    difference = gap(table["estimate"], estimates) if errors_agree else np.inf
    work = f"standardised Cox curves with errors, n = {n:,}"
    return ratio("W7", work, ours, "riskRegression ate", theirs, 100, difference, 1e-6)


def w7(n=SUBJECTS):
    yield against_ate()
    small = wide.registry(n)
    large = wide.registry(10 * n)
    _, tenth, _ = _timed_afresh(lambda: ms.cox(small, wide.FORMULA), 3)
    fitting, whole, _ = _timed_afresh(lambda: ms.cox(large, wide.FORMULA))
    work = "illness-death, n = 1e6, against its Cox fit"
    detail = f"{whole:.3g} s; the fit {fitting:.3g} s"
    yield Line("W7", work, whole / fitting, "fits", "<= 15 fits", whole <= 15 * fitting, detail)
    yield growth("W7", "n = 1e6 against 1e5", tenth, whole)
    multipliers = ms.Bootstrap(1000, seed=1, kind="multiplier")
    for name, fit, times in (
        ("with 1,000 multipliers", lambda: ms.cox(small, wide.FORMULA, bootstrap=multipliers), 20),
        ("Weibull", lambda: ms.parametric(small, wide.FORMULA), 20),
        ("reset clocks, 3 times", lambda: ms.cox(small, wide.FORMULA, clock="reset"), 3),
    ):
        seconds = _timed_afresh(fit, times=np.linspace(1, 15, times))[1]
        yield Line("W7", f"n = 1e5, {name}", seconds, "s")
    code = (
        "import msengine as ms; from bench import standardising_cases, wide; "
        "standardising_cases.standardised(ms.cox(wide.registry(10**6), wide.FORMULA))"
    )
    yield peak_memory("W7", "peak memory, n = 1e6", code, 6)
