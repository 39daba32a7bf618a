"""On a real Dask cluster of two processes, on loopback."""

import os
import signal

import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import planned, run, tables_in
from helpers import quietly
from msengine.inference import cluster
from msengine.inference.batches import Runner
from saved_examples import ILLNESS_DEATH, PROFILES, registry, visits

pytestmark = pytest.mark.xdist_group("cluster")
BOOT = ms.Bootstrap(40, seed=1)
DIRECT = {"transition": "healthy->dead", "times": [4, 8]}
ADJUSTED = {f"{model}_formula": "age" for model in ("treatment", "outcome", "censoring")}
ADJUSTED |= {"times": [4, 8]}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


WORK = {
    "curves": lambda h, **o: ms.transition_probabilities(h, times=[2, 5], bootstrap=BOOT, **o),
    "curves by group": lambda h, **o: ms.state_occupation(h, by="sex", **o),
    "markov test": lambda h, **o: ms.markov_test(
        h, bootstrap=ms.Bootstrap(600, seed=1, kind="multiplier"), **o
    ),
    "direct": lambda h, **o: ms.direct_regression(h, "age + place", bootstrap=BOOT, **DIRECT, **o),
    "direct by group": lambda h, **o: ms.direct_regression(
        h, "age", by="sex", **DIRECT, **o
    ).predict(PROFILES),
    "cox": lambda h, **o: ms.cox(h, "age", bootstrap=BOOT, **o).predict(PROFILES, times=[5]),
    "cox by group": lambda h, **o: ms.cox(h, "bs(age, df=3)", by="sex", **o).predict(
        PROFILES, times=[5]
    ),
    "additive by group": lambda h, **o: ms.additive(h, "age", by="sex", **o).predict(
        PROFILES, times=[5]
    ),
    "rates by group": lambda h, **o: ms.poisson(h, "age", breaks=[3], by="sex", **o),
    "panel by group": lambda _, **o: ms.panel(
        visits(), "age", transitions=list(ILLNESS_DEATH), by="sex", **o
    ),
    "adjusted": lambda h, **o: ms.adjusted_probabilities(h, "place", by="sex", **ADJUSTED, **o),
    "adjusted with resamples": lambda h, **o: ms.adjusted_probabilities(
        h, "place", bootstrap=BOOT, **ADJUSTED, **o
    ),
    "accuracy": lambda h, **o: ms.accuracy(ms.cox(h, "age"), h, bootstrap=BOOT, **DIRECT, **o),
    "concordance": lambda h, **o: ms.concordance("age", h, bootstrap=BOOT, **o),
    "lives": lambda h, **o: ms.simulate(
        ms.poisson(h, "age"), PROFILES, n=140_000, horizon=3, seed=1, **o
    ),
    "counts": lambda h, **o: ms.simulate_counts(
        ms.cox(h, "age"), PROFILES, n=100, times=[3], parameter_draws=4, seed=1, **o
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_results_are_those_of_one_thread(client, name):
    h, before = registry(), tasks_run(client)
    with quietly():
        here, there = (
            WORK[name](h, **options).to_frame() for options in ({"threads": 1}, {"client": client})
        )
    assert_frame_equal(there, here, check_exact=True)
    assert tasks_run(client) > before


def test_histories_on_disk(client, tmp_path):
    registry().to_frame().drop(columns="band").to_parquet(file := tmp_path / "registry.parquet")
    tables = [
        ms.state_occupation(
            ms.scan(file, part_rows=100, **own), times=[5], by="sex", bootstrap=BOOT, **own
        ).to_frame()
        for own in ({}, {"client": client})
    ]
    assert_frame_equal(*tables, check_exact=True)


def test_the_data_go_out_once(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: sent.append(1) or scatter(*a, **k))
    ms.transition_probabilities(
        registry(), times=[5], by="sex", bootstrap=ms.Bootstrap(200), client=client
    )
    assert len(sent) == 1


def test_an_error_on_a_worker_reaches_the_caller(client):
    with pytest.raises(ValueError, match="three or more distinct knots"):
        ms.poisson(registry(), "age", splines={"current_time": 2}, client=client)
    assert list(Runner(client=client).spread(abs, [-1, -2], "")) == [1, 2]


@pytest.mark.slow
def test_a_plan_gives_the_same_bytes(client, tmp_path):
    plan = planned(tmp_path)
    run("run", plan, "--out", tmp_path / "here", "--threads", 1)
    run("run", plan, "--out", tmp_path / "there", "--scheduler", client.scheduler.address)
    assert tables_in(tmp_path / "there") == tables_in(tmp_path / "here")


@pytest.mark.slow
@pytest.mark.parametrize("killed", [1, 2])
def test_workers_killed_in_the_middle_of_a_run(client, monkeypatch, killed):
    client.wait_for_workers(2, timeout=60)
    h = ms.simulate_registry(20_000, seed=1)
    options = {"times": [5], "bootstrap": ms.Bootstrap(3200, seed=1), "threads": 1}
    workers, unpack, arrived = list(client.run(os.getpid).values()), cluster._unpack, []

    def kill_at_the_third(*arguments):
        arrived.append(1)
        for worker in workers[: killed * (len(arrived) == 3)]:
            os.kill(worker, signal.SIGKILL)
        return unpack(*arguments)

    monkeypatch.setattr(cluster, "_unpack", kill_at_the_third)
    there = ms.transition_probabilities(h, client=client, **options).to_frame()
    assert_frame_equal(
        there, ms.transition_probabilities(h, **options).to_frame(), check_exact=True
    )
    assert len(arrived) == 50
