import multiprocessing
import signal
import threading
import time
from contextvars import ContextVar
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, histories, quietly
from msengine.formulas.coding import Coding
from msengine.inference import resampling
from msengine.inference.batches import Runner, stop_if_abandoned
from real_data import colon, prothr

TIMES = [1.0, 3.0, 8.0]
ESTIMATORS = {
    "aalen_johansen": partial(ms.transition_probabilities, s=0.5, times=TIMES, by="sex"),
    **{
        m: partial(ms.transition_probabilities, s=0.5, times=TIMES, method=m, from_state="healthy")
        for m in ("landmark", "pepe", "km_weighted", "km_complement")
    },
    **{
        f.__name__: partial(f, times=TIMES)
        for f in (
            ms.state_occupation,
            ms.prevalence,
            ms.time_in_state,
            ms.mean_events,
            ms.nelson_aalen,
            ms.smoothed_hazards,
            ms.gap_times,
        )
    },
    "rates": partial(ms.occurrence_exposure, breaks=TIMES),
    "direct": partial(
        ms.direct_regression, formula="age + sex", transition="healthy->ill", times=TIMES
    ),
    "pseudo": partial(ms.pseudo_regression, formula="age + sex", state="ill", times=TIMES),
}


@cache
def registry():
    return ms.simulate_registry(3000, seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")
@pytest.mark.parametrize("kind", ["resample", "multiplier"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_bootstraps_alike_on_any_threads_and_near_its_own_errors(name, kind):
    estimator, boot = ESTIMATORS[name], ms.Bootstrap(250, seed=1, kind=kind)
    shuffled = ms.Histories(registry().to_frame().sample(frac=1, random_state=1))
    result = estimator(registry(), bootstrap=boot, threads=1)
    table = result.to_frame()
    pd.testing.assert_frame_equal(
        table, estimator(shuffled, bootstrap=boot, threads=3).to_frame(), check_exact=True
    )
    close(table["se"], column(estimator(registry()), "se"), rtol=0.2, atol=1e-8)
    assert (
        table[["band_lower", "lower", "estimate", "upper", "band_upper"]].diff(axis=1).iloc[:, 1:]
        >= 0
    ).all(axis=None)
    assert result.plot().figure.axes[0].has_data()


def test_limits_and_bands_come_from_the_replicates():
    options = {"times": [300, 900, 2000], "confidence_level": 0.9}
    boot = ms.Bootstrap(400, seed=3, interval="normal")
    result = ms.nelson_aalen(colon(), transitions="healthy->ill", bootstrap=boot, **options)
    table, values = result.to_frame(), result.replicates()
    close(table["se"], values.std())
    close(table["upper"], table["estimate"] + 1.6448536269514722 * values.std())
    critical = ((values - table["estimate"]).abs() / table["se"]).max(axis=1).quantile(0.9)
    close(table["band_upper"], table["estimate"] + critical * table["se"])
    boot = ms.Bootstrap(400, seed=3, interval="percentile")
    table = ms.nelson_aalen(
        colon(), transitions="healthy->ill", bootstrap=boot, **options
    ).to_frame()
    close(table[["lower", "upper"]].T, values.quantile([0.05, 0.95]))


def test_replicates_too_large_to_keep_give_the_same_bands(monkeypatch):
    run = partial(ms.state_occupation, prothr(), bootstrap=ms.Bootstrap(70, seed=1))
    kept = run()
    monkeypatch.setattr(resampling, "KEPT_BYTES", 0)
    pd.testing.assert_frame_equal(run().to_frame(), kept.to_frame(), atol=1e-12)
    with pytest.raises(ValueError, match="too many to keep"):
        run().replicates()
    assert kept.to_frame()[["band_lower", "band_upper"]].stack().between(0, 1).all()


def test_a_replicate_depends_on_the_seed_and_its_number_alone():
    def replicates(*arguments, **options):
        return ms.state_occupation(
            colon(), times=900, bootstrap=ms.Bootstrap(*arguments, **options)
        ).replicates()

    assert replicates(20, seed=1).equals(replicates(50, seed=1)[:20])
    assert not replicates(20, seed=1).equals(replicates(20, seed=2))
    assert ms.Bootstrap().seed != ms.Bootstrap().seed


def test_frequencies_are_resampled_as_so_many_subjects():
    h = histories(
        "1,H,D,0,1,700 | 2,H,,0,2,300 | 3,H,,0,2,0", "w", weights="w", weight_kind="frequency"
    )
    for kind in ("resample", "multiplier"):
        result = ms.state_occupation(h, times=1, bootstrap=ms.Bootstrap(2000, seed=1, kind=kind))
        close(column(result, "se"), (0.21 / 1000) ** 0.5, rtol=0.05)


def test_replicates_without_a_small_group_are_counted():
    h = histories(" | ".join(f"{i},H,D,0,{i},{i < 3}" for i in range(1, 11)), "g")
    with pytest.warns(ms.EstimationWarning, match="of 1,000 replicates gave no estimate"):
        result = ms.state_occupation(h, times=1, by="g", bootstrap=ms.Bootstrap(seed=1))
    close(result.usable_replicates(), [1000, 1000, *[1000 * (1 - 0.8**10)] * 2], atol=25)


@pytest.mark.parametrize("fit", [partial(ms.cox, strata="sex"), ms.additive, ms.poisson])
def test_replicates_share_the_design_of_new_data(fit, monkeypatch):
    new, calls, apply = pd.DataFrame({"age": [50, 60], "sex": [0, 1]}), [], Coding.apply
    monkeypatch.setattr(Coding, "apply", lambda *given: calls.append(1) or apply(*given))

    def designs(**options):
        model = fit(colon(), "age", **options)
        calls.clear()
        model.predict(new, times=900)
        return len(calls)

    assert designs(bootstrap=ms.Bootstrap(5, seed=1)) == designs() > 0


def test_progress_goes_to_standard_error_when_asked(capsys):
    for progress in (None, True):
        ms.state_occupation(colon(), times=900, bootstrap=ms.Bootstrap(64), progress=progress)
        captured = capsys.readouterr()
        assert (captured.out, "Bootstrap" in captured.err) == ("", bool(progress))


@pytest.fixture
def ctrl_c():
    """A shell's background jobs ignore the signal, and Python then sets no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(signal.pthread_kill, threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_abandons_running_and_waiting_batches(ctrl_c):
    started, ended, both = [], threading.Semaphore(0), threading.Barrier(2)
    deadline = time.monotonic() + 60

    def endless(task):
        started.append(task)
        try:
            if task < 2:
                both.wait(30)
            if task == 1:
                ctrl_c()
            while time.monotonic() < deadline:
                stop_if_abandoned()
                time.sleep(0.001)
        finally:
            ended.release()

    with pytest.raises(KeyboardInterrupt):
        list(Runner(threads=2).map(endless, range(1000), "Work"))
    assert all(ended.acquire(timeout=30) for _ in started)
    assert len(started) < 20


@pytest.mark.parametrize("threads", [2, 3])
def test_batches_come_in_order_from_so_many_threads_up_to_the_first_failure(threads):
    seen, setting, everyone = set(), ContextVar("setting", default=0), threading.Barrier(threads)

    def work(task):
        seen.add(threading.get_ident())
        if task < threads:
            everyone.wait(30)
        time.sleep(0.02 * (task == 30))
        if task >= 30:
            raise ValueError(f"task {task}")
        return task + setting.get()

    setting.set(100)
    outcomes = Runner(threads).map(work, range(50), "Work")
    assert [next(outcomes) for _ in range(30)] == list(range(30))
    with pytest.raises(ValueError, match="task 30"):
        next(outcomes)
    assert len(seen) == threads


def bootstrapped_error(_=None):
    with quietly():
        return column(
            ms.state_occupation(colon(), times=900, bootstrap=ms.Bootstrap(64, seed=1), threads=2),
            "se",
        )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_works_after_a_fork():
    here = bootstrapped_error()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(bootstrapped_error).get(120), here)


@pytest.mark.parametrize(
    "options",
    [{"n_resamples": 1}, {"n_resamples": 9.5}, {"seed": -1}, {"kind": "wild"}, {"interval": "bca"}],
)
def test_settings_are_checked(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ms.Bootstrap(**options)
