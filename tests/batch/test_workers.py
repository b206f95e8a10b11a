import os
import time
from functools import partial
from types import SimpleNamespace

import dask
from distributed import LocalCluster

from lpmdp.batch import workers as batch

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_windows_gets_at_most_61_workers(monkeypatch):
    counts = []
    monkeypatch.setattr(batch, "_on_processes", lambda tasks, record, workers: counts.append(workers))
    for platform in ("win32", "linux"):
        monkeypatch.setattr(batch, "sys", SimpleNamespace(platform=platform))
        batch.run_all([], print, 64, None)
    assert counts == [61, 64]


def test_a_cluster_that_grows_is_kept_busy(tmp_path):
    def meet(number):
        (tmp_path / str(number)).touch()
        deadline = time.monotonic() + 20
        while len(os.listdir(tmp_path)) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        return {"met": len(os.listdir(tmp_path)) >= 3}

    def tasks():
        cluster.scale(4)
        yield from ((str(number), partial(meet, number)) for number in range(6))

    found = {}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOCAL) as cluster:
        batch.run_all(tasks(), found.__setitem__, None, cluster.scheduler_address)
    assert [row["met"] for row in found.values()] == [True] * 6


def test_a_healthy_task_is_not_blamed_for_its_neighbours_crash(tmp_path):
    def healthy():
        if not (tmp_path / "started").exists():
            (tmp_path / "started").touch()
            time.sleep(60)
        if not (tmp_path / "unlucky").exists():
            (tmp_path / "unlucky").touch()
            os._exit(1)  # Its next worker dies too, as one that is still starting may.
        return {}

    def fatal():
        while not (tmp_path / "started").exists():
            time.sleep(0.01)
        os._exit(1)

    found = {}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster,
    ):
        tasks = [("healthy", healthy), ("fatal", fatal)]
        batch.run_all(tasks, found.__setitem__, None, cluster.scheduler_address)
        # Closing a cluster in the middle of a worker's restart raises errors inside Dask.
        cluster.wait_for_workers(1)
    assert found == {"healthy": {"status": "ok"}, "fatal": batch.DIED}
