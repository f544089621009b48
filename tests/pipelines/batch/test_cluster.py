"""A real scheduler on loopback, with workers in processes of their own and in another working directory."""

import importlib
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import cellgauge
from cellgauge import CellgaugeError, CellgaugeWarning
from cellgauge.errors import WorkersDiedError, notice
from cellgauge.pipelines.batch.fleet import estimate_fleet
from cellgauge.pipelines.batch.workers import map_on, open_workers
from cellgauge.pipelines.train import run_training
from cellgauge.training.settings import Settings

distributed = pytest.importorskip("distributed")

LOOPBACK = "127.0.0.1:0"


@contextmanager
def running_cluster(folder, workers):
    processes = []

    def add_worker():
        options = ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, *options]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return processes[-1]

    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=LOOPBACK, scheduler_kwargs={"dashboard": False}
    ) as local:
        try:
            for _ in range(workers):
                add_worker()
            wait_for(lambda: len(local.scheduler.workers) == workers)
            yield SimpleNamespace(
                address=local.scheduler_address, local=local, add_worker=add_worker, workers=processes
            )
        finally:
            for process in processes:
                process.kill()
                process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("workers"), 1) as running:
        yield running


def wait_for(condition):
    for _ in range(60_000):
        if found := condition():
            return found
        time.sleep(0.002)
    pytest.fail("the cluster never got there")


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".jsonl"]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_a_run_with_a_worker_killed_midway_equals_the_local_run(cluster, bundle, demo_cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.read_parquet(demo_cells / "sim6.bdf.parquet")
    for number in range(10):
        (folder := tmp_path / f"data/cell={number}").mkdir(parents=True)
        table[1000 * number : 20_000].to_parquet(folder / "early.parquet")
        table[20_000:].to_parquet(folder / "late.parquet")
    data, here, there = Path("data"), Path("here"), Path("there")
    estimate_fleet(bundle, [data], here)

    with ThreadPoolExecutor(1) as background:
        run = background.submit(estimate_fleet, bundle, [data], there, scheduler=cluster.address)
        victim = cluster.workers[-1]
        wait_for(lambda: run.done() or (list(there.glob("*.csv")) and list(there.glob(".*.partial"))))
        victim.kill()
        cluster.add_worker()
        assert 0 < len(list(there.glob("*.csv"))) < 10
        assert not any(cell.error for cell in run.result().cells)
    assert contents(there) == contents(here)
    assert all(cell.resumed for cell in estimate_fleet(bundle, [data], there, resume=True).cells)


def test_a_bad_log_is_listed_by_the_command(cluster, cli, bundle_path, tmp_path):
    (tmp_path / "good.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,-1,3.68\n")
    done = cli("estimate", bundle_path, "absent.csv", "good.csv", "--out", "out", "--scheduler", cluster.address)
    assert (done.status, "absent.csv" in done.err, len(pd.read_csv("out/good.csv"))) == (2, True, 2)


def test_a_workers_notices_and_errors_reach_the_user(cluster):
    with open_workers(cluster.address) as workers:
        with pytest.warns(CellgaugeWarning, match="assumed"):
            map_on(workers, notice, ["assumed"])
        with pytest.raises(CellgaugeError, match="lacks absent_extra"):
            map_on(workers, importlib.import_module, ["absent_extra"])


def test_training_on_a_cluster_gives_the_local_bundle_and_scores(cluster, demo_cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "cells").mkdir()
    for name in ("sim1", "sim2", "sim3"):
        table = pd.read_parquet(demo_cells / f"{name}.bdf.parquet")
        table[table["Cycle Count / 1"] <= 8].to_parquet(folder / f"{name}.parquet")
    job = folder, 5.0, ["sim3"], Settings(neurons=8), None
    here, there = run_training(*job), run_training(*job, scheduler=cluster.address, register="small")
    assert there.bundle.id == here.bundle.id == cellgauge.load(there.registered.uri).id
    assert there.tests.to_dict() == here.tests.to_dict()
    pd.testing.assert_frame_equal(there.left_out, here.left_out, check_exact=True)


def test_a_part_that_kills_its_workers_and_a_lost_scheduler_are_clear_errors(tmp_path):
    with running_cluster(tmp_path, 1) as cluster, open_workers(cluster.address) as workers:
        cluster.local.scheduler.allowed_failures = 0
        ((_, outcome),) = workers.each(os._exit, [(1,)])
        assert isinstance(outcome, WorkersDiedError)
        with ThreadPoolExecutor(1) as background:
            tasks = set(cluster.local.scheduler.tasks)
            waiting = background.submit(map_on, workers, abs, [-1])
            wait_for(lambda: set(cluster.local.scheduler.tasks) - tasks)
            cluster.local.close()
            with pytest.raises(CellgaugeError, match="was lost"):
                waiting.result()


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "127.0.0.1:port", ""])
def test_an_unreachable_scheduler_is_one_message(cli, bundle_path, tmp_path, monkeypatch, address):
    monkeypatch.setattr("cellgauge.pipelines.batch.cluster.CONNECT_S", 0.5)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = address.format(port=not_listening.getsockname()[1])
        done = cli("estimate", bundle_path, "a.csv", "--out", "out", "--scheduler", address)
    assert (done.status, done.err.count("\n"), "dask scheduler" in done.err) == (2, 1, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, for a path that means another folder to a worker")
@pytest.mark.parametrize(("apart", "cause"), [("out", "does not share"), ("logs", "cannot see")])
def test_a_worker_with_a_disk_of_its_own_fails_the_run_and_says_why(cluster, cli, bundle_path, tmp_path, apart, cause):
    (tmp_path / "logs").mkdir()
    for name in "ab":
        (tmp_path / f"logs/{name}.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,-1,3.68\n")
    logs, out = (Path("/proc/self/cwd" if name == apart else tmp_path, name) for name in ("logs", "out"))
    done = cli("estimate", bundle_path, logs, "--out", out, "--scheduler", cluster.address)
    assert (done.status, done.err.count(cause), "0 estimated" in done.out) == (2, 2, True)
    assert "2 estimated, 0 already finished" in cli("estimate", bundle_path, logs, "--out", out, "--resume").out
