"""The benchmarks of Fine-Gray models and Gray's test, on the wide registry."""

import tempfile
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd

import msengine as ms
from bench import wide
from bench.measure import Line, gap, growth, peak_memory, ratio, run_r, skipped, timed

SUBJECTS = 10**5
_ILLNESS = "well->ill"


def fit(h, **options):
    return ms.fine_gray(h, wide.FORMULA, transition=_ILLNESS, progress=False, **options)


def _by_mets(n):
    """The seconds, and the coefficients and their errors by term; or None. It gets its design."""
    first = wide.episodes(n)[:n]
    design = formulaic.model_matrix(wide.FORMULA, first).drop(columns="Intercept")
    outcome = pd.DataFrame({"time": first["stop"], "cause": first["to"].cat.codes.clip(lower=0)})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "subjects.csv"
        pd.concat([outcome, design], axis=1).to_csv(path, index=False)
        printed = run_r("mets", "fine_gray.R", path)
    if printed is None:
        return None
    seconds, *numbers = map(float, printed.split()[-1 - 2 * design.shape[1] :])
    return seconds, pd.DataFrame(np.reshape(numbers, (2, -1)).T, design.columns, ["estimate", "se"])


def against_mets(n=SUBJECTS):
    if (found := _by_mets(n)) is None:
        return skipped("W8", "R mets")
    theirs, expected = found
    h = wide.registry(n)
    ours, model = timed(lambda: fit(h), 5)
    difference = gap(
        model.to_frame().set_index("term").loc[expected.index, list(expected)], expected
    )
    work = "Fine-Gray, 24 columns, with errors"
    return ratio("W8", work, ours, "mets cifreg", theirs, 30, difference, 1e-6)


def w8():
    yield against_mets()
    small = wide.registry(SUBJECTS)
    large = wide.registry(10 * SUBJECTS)
    tenth = timed(lambda: fit(small), 3)[0]
    yield growth("W8", "n = 1e6 against 1e5", tenth, timed(lambda: fit(large), warm=False)[0])
    seconds = timed(lambda: fit(small, bootstrap=ms.Bootstrap(200, seed=1)))[0]
    yield Line("W8", "the same with 200 refits", seconds, "s")
    seconds = timed(lambda: ms.gray_test(large, by="stage", transition=_ILLNESS))[0]
    yield Line("W8", "Gray's test of four groups, n = 1e6", seconds, "s")
    code = "from bench import fine_gray_cases, wide; fine_gray_cases.fit(wide.registry(10**6))"
    yield peak_memory("W8", "peak memory, n = 1e6", code, 2)
