import csv
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest
from distributed import LocalCluster

import lpmdp
from lpmdp import backorder as forms
from lpmdp import progress
from lpmdp.batch import workers as batch
from tests.support import backorder

MODEL = lpmdp.load("backorder-one-product")
VARY = {"products.1.demand_rate": [k / 100 for k in range(31, 71)], "products.1.backorder_cost": [5.0, 20.0]}


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return lpmdp.sweep(MODEL, tmp_path_factory.mktemp("sweep") / "out.csv", vary=VARY, workers=1).path


def test_each_row_has_its_closed_form_cost(undisturbed):
    table = rows(undisturbed)
    assert len(table) == 80
    for row in table:
        product = backorder((row["products.1.demand_rate"], 1, 1, row["products.1.backorder_cost"])).products[
            0
        ]
        assert abs(float(row["cost"]) / forms.base_stock_cost(product) - 1) < 1e-8


def after(count, action):
    """A progress listener that acts once, when that many instances are done."""
    return progress.listening(lambda message: action() if message.startswith(f"{count} instances") else None)


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(tmp_path, undisturbed):
    killed = []
    with after(30, lambda: killed.append(multiprocessing.active_children()[0].kill())):
        result = lpmdp.sweep(MODEL, tmp_path / "out.csv", vary=VARY, workers=2)
    assert killed
    assert result.path.read_bytes() == undisturbed.read_bytes()


def test_a_task_that_kills_its_worker_is_recorded_and_the_rest_go_on(monkeypatch):
    monkeypatch.setattr(batch, "CRASHES", 1)
    found = {}
    batch.run_all([("a", dict), ("fatal", partial(os._exit, 1)), ("b", dict)], found.__setitem__, 2, None)
    assert {key: row["status"] for key, row in found.items()} == {"a": "ok", "fatal": "failed", "b": "ok"}


def journalled(path):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as journal:
        return journal.execute("select count(*) from results").fetchone()[0]
    return 0


def test_killing_the_whole_sweep_and_resuming(cli, undisturbed):
    vary = ["--vary", "products.1.demand_rate=0.31:0.7:40", "--vary", "products.1.backorder_cost=5,20"]
    command = ["sweep", "backorder-one-product", *vary, "-o", "out.csv", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "lpmdp", *command]) as process:
        while process.poll() is None and journalled("out.csv.journal") < 10:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert not Path("out.csv").exists()
    assert 10 <= cli(*command, "--json", "--plot", "out.png").json["reused"] < 80
    assert Path("out.csv").read_bytes() == undisturbed.read_bytes()


def test_changed_parameters_never_reuse_rows(tmp_path):
    vary, path = {"products.*.demand_rate": [0.3, 0.4]}, tmp_path / "out.csv"
    first = lpmdp.sweep(MODEL, path, vary=vary, workers=1).to_pandas()
    assert lpmdp.sweep(MODEL, path, vary=vary, workers=1).reused == 2
    assert lpmdp.sweep(MODEL, path, vary=vary, workers=1, tolerance=1e-4).reused == 0
    dearer = lpmdp.sweep(MODEL.with_parameters({"products.1.holding_cost": 2}), path, vary=vary, workers=1)
    assert dearer.reused == 0
    assert (dearer.to_pandas().cost > first.cost).all()


def test_a_table_of_instances_with_a_failure(cli):
    Path("cases.csv").write_text("Cases;\nName;Products.1.Demand rate\n=low;0,5\nover;120%\nhigh;4/5\n")
    outcome = cli("sweep", "backorder-one-product", "--table", "cases.csv", "-o", "out.csv", "--workers", 1)
    low, over, high = rows("out.csv")
    assert outcome.status == 1
    assert (low["name"], low["status"], high["hedging_point"]) == ("'=low", "ok", "10")
    assert "demand needs 1.20" in over["error"]

    Path("files.csv").write_text("instance\nmaintenance\nmissing.toml\n")
    cli("sweep", "--table", "files.csv", "-o", "out.csv", "--workers", 1)
    assert [row["status"] for row in rows("out.csv")] == ["ok", "failed"]
    assert "Did you mean" in cli("sweep", "backorder-2", "--vary", "products.1.demand=1,2", "-o", "x.csv").err


@pytest.mark.slow
def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path, undisturbed):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        victim, address = next(iter(cluster.workers.values())).pid, cluster.scheduler_address
        with after(30, lambda: os.kill(victim, signal.SIGKILL)):
            result = lpmdp.sweep(MODEL, tmp_path / "out.csv", vary=VARY, scheduler=address)
        suite = lpmdp.generate(tmp_path / "suite", systems=["lost-sales"], loads=[0.5], scheduler=address)
    assert result.path.read_bytes() == undisturbed.read_bytes()
    assert (len(suite.instances), suite.failed) == (2, 0)


def test_varying_the_base_stock_gives_one_such_column(tmp_path):
    frame = lpmdp.sweep(
        lpmdp.load("lost-sales-a1"), tmp_path / "out.csv", vary={"base_stock": [3, -1]}, workers=1
    ).to_pandas()
    assert (list(frame.base_stock), list(frame.status)) == ([3, -1], ["ok", "failed"])


def test_a_sweep_never_overwrites_an_instance_that_it_reads(cli):
    Path("cases.csv").write_text("instance\nplant.csv\n")
    assert "would be overwritten" in cli("sweep", "--table", "cases.csv", "-o", "plant.csv").err
