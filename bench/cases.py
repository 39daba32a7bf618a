"""The benchmarks. Each yields lines of the report."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench import baselines
from bench import workloads as w
from bench.measure import Line, gap, growth, in_turns, peak_memory, ratio, run_r, skipped, timed
from msengine.data.histories import sample_of
from msengine.inference.bootstrap import draw


def our_counts(h, replicates):
    """So that the baseline can repeat our replicates."""
    return draw(ms.Bootstrap(seed=1), sample_of(h).units, 0).values.T[:replicates]


def _threads(name, work, repeats):
    """Two one-thread calls side by side show how much of a second core the machine gives."""
    with ThreadPoolExecutor(2) as pool:
        calls = (lambda: work(1), lambda: work(2), lambda: list(pool.map(work, (1, 1))))
        # In turns, so that a slow spell of the machine falls on all.
        turns = [[timed(call, warm=False)[0] for call in calls] for _ in range(repeats)]
    one, two, both = np.transpose(turns)
    gain = float(np.median(one / two))
    detail = f"{np.median(one):.3g} s on one; two separate calls {np.median(2 * one / both):.2f}x"
    return Line(name, "two threads against one", gain, "x", ">= 1.7x", gain >= 1.7, detail, True)


def _curves_side_by_side(name, work, h, times):
    baseline = baselines.SideBySide(h.to_frame(), h.states, times)
    ours, theirs, result = in_turns(
        lambda: w.curves(h, times=times),
        lambda: baseline(baselines.all_resamples(10**5, 1000)).std(axis=0),
        rounds=5,
    )
    difference = gap(result.replicates()[:8], baseline(our_counts(h, 8).T))
    return ratio(name, work, ours, "NumPy side by side", theirs, None, difference, 1e-10)


def _refits(work, h, times, target):
    baseline = baselines.DirectRegression(h.to_frame())
    full = baseline.path(baseline.censoring(np.ones(10**5)), times)

    def refit(counts):
        return baseline.coefficients(baseline.path(baseline.censoring(counts), times, full))

    ours, fit = timed(lambda: w.refits(h, times=times), 5)
    theirs, _ = timed(
        lambda: np.std([refit(c) for c in baselines.resamples(10**5, 200)], axis=0), warm=False
    )
    difference = gap(fit.replicates()[:4], [refit(counts) for counts in our_counts(h, 4)])
    return ratio("B2", work, ours, "NumPy", theirs, target, difference, 1e-5)


def b1():
    h, work = w.registry(10**5), "Aalen-Johansen, n = 1e5, 1,000 resamples"
    baseline = baselines.AalenJohansen(h.to_frame(), w.CURVE_TIMES)
    ours, theirs, result = in_turns(
        lambda: w.curves(h),
        lambda: np.std([baseline(c) for c in baselines.resamples(10**5, 1000)], axis=0),
        rounds=9,
    )
    difference = gap(result.replicates()[:8], [baseline(counts) for counts in our_counts(h, 8)])
    yield ratio("B1", work, ours, "NumPy", theirs, 50, difference, 1e-10)
    yield _threads("B1", lambda threads: w.curves(h, threads=threads), 51)
    yield _curves_side_by_side("B1", "against replicates side by side", h, w.CURVE_TIMES)
    yield _curves_side_by_side("B1", "in whole days", w.as_recorded(10**5), w.CURVE_DAYS)
    yield _curves_side_by_side("B1", "eight states", w.eight_states(10**5), w.CURVE_TIMES)
    large = w.registry(10**6)
    yield growth("B1", "n = 1e6 against 1e5", ours, timed(lambda: w.curves(large), 3)[0])
    yield peak_memory("B1", "peak memory, n = 1e6", "curves(registry(10**6))", 1.5)
    yield peak_memory("B1", "peak memory, n = 1e7", "curves(registry(10**7))", 8)


def b2():
    h = w.registry(10**5)
    yield _refits("direct regression, n = 1e5, 20 times, 200 refits", h, w.EFFECT_TIMES, 40)
    yield _threads("B2", lambda threads: w.refits(h, threads=threads), 11)
    yield _refits("in whole days", w.as_recorded(10**5), w.EFFECT_DAYS, None)
    yield _refits("eight states", w.eight_states(10**5), w.EFFECT_TIMES, None)
    large = w.registry(10**6)
    seconds = timed(lambda: w.refits(h), 3)[0], timed(lambda: w.refits(large), warm=False)[0]
    yield growth("B2", "n = 1e6 against 1e5", *seconds)
    yield peak_memory("B2", "peak memory, n = 1e6", "refits(registry(10**6))", 1.5)


def b3():
    small, h = w.registry(10**5), w.registry(10**6)
    few, times = w.death_times(small), w.death_times(h)
    tenth = timed(lambda: w.effects(small, times=few, variance=None))[0]
    ours, fit = timed(lambda: w.effects(h, times=times, variance=None), warm=False)
    path = fit.to_frame()["estimate"].to_numpy().reshape(5, -1)
    baseline = baselines.DirectRegression(h.to_frame())
    censoring, seconds, difference = baseline.censoring(np.ones(10**6)), [], 0.0
    # Runs of 5 deaths, each warm-started.
    for first in np.linspace(0, times.size - 6, 16).astype(int):
        beta = baseline.solve(
            censoring, times[first], np.linalg.solve(baseline.back, path[:, first])
        )
        for j in range(first + 1, first + 6):
            took, beta = timed(
                lambda j=j, beta=beta: baseline.solve(censoring, times[j], beta), warm=False
            )
            seconds.append(took)
            difference = max(difference, gap(path[:, j], baseline.coefficients(beta[None])))
    theirs = np.mean(seconds) * times.size
    work = f"direct regression, n = 1e6, all {times.size:,} deaths"
    yield ratio("B3", work, ours, "NumPy (extrapolated)", theirs, 2000, difference, 1e-6)
    yield growth("B3", "n = 1e6 against 1e5", tenth, ours)
    recorded = w.as_recorded(10**6)
    for work, call in {
        "default call, n = 1e6: every jump, with errors": lambda: w.effects(h),
        "the same in whole days and years, age + sex + smoker": lambda: w.effects(
            recorded, "age + sex + smoker"
        ),
        "that path without errors": lambda: w.effects(
            recorded, "age + sex + smoker", variance=None
        ),
    }.items():
        yield Line("B3", work, timed(call, warm=False)[0], "s")


def _rust_jackknife(frame):
    from survival import survfit

    data = frame[["id", "start", "stop"]].assign(
        event=pd.Categorical(frame["to"].fillna("censored"), ["censored", "ill", "dead"]),
        istate=pd.Categorical(frame["from"], ["healthy", "ill", "dead"]),
    )
    return survfit(
        "Surv(start, stop, event) ~ 1", data, id=data["id"], istate=data["istate"], timefix=False
    )


def b4():
    frame = w.registry(10**4).to_frame()
    ours, table = timed(lambda: w.jackknife(frame), 15)
    ill, work = table[table["to"] == "ill"], "jackknife at every time from the frame, n = 1e4"
    try:
        theirs, fit = timed(lambda: _rust_jackknife(frame), 3)
    except ImportError:
        yield skipped("B4", "survival from PyPI")
    else:
        at = np.searchsorted(fit.time, ill["time"])
        found = [np.asarray(values)[at, 1] for values in (fit.pstate, fit.std_err)]
        yield ratio(
            "B4",
            work,
            ours,
            "Rust survival",
            theirs,
            100,
            gap(ill[["estimate", "se"]].T, found),
            1e-9,
        )
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "registry.csv", index=False)
        for package, variance in (("survival", "jackknife"), ("etm", "greenwood")):
            if (printed := run_r(package, "aalen_johansen.R", package, path)) is None:
                yield skipped("B4", f"R {package}")
                continue
            theirs, *answer = map(float, printed.split())
            own = ms.transition_probabilities(
                ms.Histories(frame), times=10, variance=variance
            ).to_frame()
            difference = gap(own.loc[1, ["estimate", "se"]].astype(float), answer)
            yield ratio(
                "B4",
                f"against R {package} ({variance})",
                ours,
                f"R {package}",
                theirs,
                None,
                difference,
                1e-9,
            )
    frames = (w.registry(n).to_frame() for n in (10**5, 10**6))
    yield growth(
        "B4", "n = 1e6 against 1e5", *(timed(lambda f=f: w.jackknife(f), 5)[0] for f in frames)
    )


def _rust_cox(frame):
    from survival import coxph

    found = []
    for origin, target in (("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")):
        rows = frame[frame["from"] == origin]
        data = rows[["start", "stop", *w.COVARIATES]].assign(
            event=(rows["to"] == target).astype(int)
        )
        response = "Surv(stop, event)" if origin == "healthy" else "Surv(start, stop, event)"
        fit = coxph(f"{response} ~ {' + '.join(w.COVARIATES)}", data, timefix=False)
        found.append(np.column_stack([fit.coefficients, np.sqrt(np.diag(fit.var))]))
    return np.vstack(found)


def b5():
    small, h = w.registry(10**5), w.registry(10**6)
    ours, table = timed(lambda: w.cox(h), 5)
    frame = h.to_frame()
    try:
        _rust_cox(small.to_frame())
        theirs, found = timed(lambda: _rust_cox(frame), warm=False)
    except ImportError:
        yield skipped("B5", "survival from PyPI")
    else:
        difference = gap(table[["estimate", "se"]], found)
        yield ratio(
            "B5", "three Cox models, n = 1e6", ours, "Rust survival", theirs, 8, difference, 1e-7
        )
    yield growth("B5", "n = 1e6 against 1e5", timed(lambda: w.cox(small), 9)[0], ours)
    for power, limit in ((6, 1.5), (7, 15)):
        yield peak_memory("B5", f"peak memory, n = 1e{power}", f"cox(registry(10**{power}))", limit)
