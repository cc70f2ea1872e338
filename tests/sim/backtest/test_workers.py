"""Where a backtest's jobs run."""

import os

import joblib
import pytest

from gfs_sim.backtest import workers
from gfs_sim.backtest.sweep import sweep
from gfs_sim.backtest.trial import Backtest, Settings
from gfs_sim.backtest.workers import Workers
from tests.support.histories import site
from tests.support.waiting import absent


def where_they_run(count):
    seen = []
    crew = Workers(lambda done, total: seen.append((done, total)))
    crew.expect(count)
    processes = crew.run([os.getpid] * count)
    assert seen == [(done + 1, count) for done in range(count)]
    return processes


def test_little_work_starts_no_process():
    assert where_they_run(40) == [os.getpid()] * 40


@pytest.mark.slow
def test_much_work_is_spread(monkeypatch):
    monkeypatch.setattr(workers, "_PROBE_SECONDS", -1)
    monkeypatch.setattr(workers, "_WORTH_SECONDS", -1)
    with joblib.parallel_config(n_jobs=2):
        first, *rest = where_they_run(4)
    assert first == os.getpid() not in rest


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_figures():
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        absent("Dask's `distributed` is not installed")
    place = site(12)
    backtest = Backtest(place.readings(place.draw(60)), None, Settings(("learned", "turns-held")))
    backtest.prepare()
    quiet = {"dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    quiet["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **quiet) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert os.getpid() not in where_they_run(2)
        spread = sweep(backtest, [2, 5], 1.5)
    assert spread == sweep(backtest, [2, 5], 1.5)
