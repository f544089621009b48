import hashlib
import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge import CellgaugeError, Monitor
from cellgauge.bundle.registry import resolve
from cellgauge.pipelines.register import register


@pytest.fixture(scope="module")
def store(tmp_path_factory, bundle):
    """A registry that holds `bundle` as version 1 of `nmc`, with its files in the store's folder."""
    folder = tmp_path_factory.mktemp("registry")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        register(bundle, "nmc")
    return f"sqlite:///{folder}/mlflow.db"


@pytest.fixture
def client(store, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    return mlflow.MlflowClient(store, store)


@pytest.fixture(scope="module")
def samples(unseen_log):
    names = ("time_s", "current_a", "voltage_v", "temperature_c")
    return pd.DataFrame({name: getattr(unseen_log, name)[:900] for name in names})


@pytest.fixture(scope="module")
def cells(demo_cells, tmp_path_factory):
    """The start of two lives: sim6 is new to `bundle`, and sim1 is not."""
    folder = tmp_path_factory.mktemp("cells")
    for name in ("sim1", "sim6"):
        table = pd.read_parquet(demo_cells / f"{name}.bdf.parquet")
        table[table["Cycle Count / 1"] <= 4].to_parquet(folder / f"{name}.parquet")
    return folder


def changed(bundle, **fields):
    return replace(bundle, manifest=replace(bundle.manifest, **fields))


def champion(name):
    return resolve(f"models:/{name}@champion").number


def test_a_version_or_an_alias_stands_for_a_bundle(client, cli, bundle, samples):
    client.set_registered_model_alias("nmc", "live", "1")
    for address in ("models:/nmc/1", "models:/nmc/latest", "models:/nmc@live", Path("models:/nmc@live")):
        assert cellgauge.load(address).id == resolve(str(address)).bundle_id == bundle.id
    samples.to_csv("a.csv", index=False)
    assert cli("estimate", "models:/nmc@live", "a.csv").status == 0
    assert cli("simulate", "models:/nmc@live", "a.csv", "--out", "out", "--initial-soc", 0.5).status == 0
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "out"]


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("models:/nmc", "not a model's address"),
        ("models:/lfp@champion", "no model lfp. Choose from: .*nmc"),
        ("models:/nmc@champion", "no alias champion"),
        ("models:/nmc/9", "no version 9. Its newest is 1"),
    ],
)
def test_a_wrong_address_says_what_there_is(client, address, message):
    with pytest.raises(CellgaugeError, match=message):
        cellgauge.load(address)


def test_a_failed_look_up_creates_no_store(cli, tmp_path):
    done = cli("estimate", "models:/nmc@champion", "a.csv")
    assert (done.status, "MLFLOW_TRACKING_URI" in done.err, list(tmp_path.iterdir())) == (2, True, [])
    with closing(sqlite3.connect("mlflow.db")) as other:
        other.execute("create table notes (text)")
        assert cli("rollback", "nmc").status == 2
        assert other.execute("select name from sqlite_master").fetchall() == [("notes",)]


def test_damaged_or_missing_files_are_named_by_their_address(client, bundle):
    address = register(bundle, "damaged").uri
    folder = Path(client.get_model_version("damaged", "1").source.removeprefix("file://"))
    (folder / "data/bundle/ann.onnx").write_bytes(b"")
    with pytest.raises(CellgaugeError, match=f"{address} is damaged"):
        cellgauge.load(address)
    shutil.rmtree(folder)
    with pytest.raises(CellgaugeError, match=f"{address} cannot be fetched"):
        cellgauge.load(address)


@pytest.mark.parametrize("name", ["a/b", "a@b", ""])
def test_a_name_that_no_address_could_hold_is_refused_before_training(cli, tmp_path, name):
    done = cli("train", "absent", "--rated-capacity", 5, "--out", "bundle", "--register", name)
    assert (done.status, "cannot name a model" in done.err, list(tmp_path.iterdir())) == (2, True, [])


def test_mlflow_runs_the_model_from_files_without_pickle(client, bundle, samples):
    folder = Path(client.get_model_version("nmc", "1").source.removeprefix("file://"))
    assert {path.suffix for path in folder.rglob("*")} == {"", ".json", ".onnx", ".txt", ".yaml"}
    model = mlflow.pyfunc.load_model("models:/nmc/1")
    expected = Monitor(bundle, initial_soc=0.4).run(samples)
    assert model.metadata.get_output_schema().input_names() == list(expected)
    pd.testing.assert_frame_equal(model.predict(samples, {"initial_soc": 0.4}), expected)
    mixed = pd.concat([samples.assign(cell="a"), samples[300:].assign(cell="b")]).sort_index(kind="stable")
    estimates = model.predict(mixed)[mixed.cell.to_numpy() == "b"]
    pd.testing.assert_frame_equal(estimates, Monitor(bundle).run(samples[300:]))


def test_mlflow_serves_the_model(client, bundle, samples):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def post(table, **params):
        body = {"dataframe_split": json.loads(table.to_json(orient="split", double_precision=15)), "params": params}
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", json.dumps(body).encode(), {"Content-Type": "application/json"}
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return pd.DataFrame(json.load(reply)["predictions"])

    command = f"-m mlflow models serve -m models:/nmc/1 --env-manager local -h 127.0.0.1 -p {port}".split()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    server = subprocess.Popen([sys.executable, *command], env=os.environ | {"PATH": path}, start_new_session=True)
    try:
        for _ in range(1200):
            assert server.poll() is None
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        faulty = samples.assign(voltage_v=samples.voltage_v.mask(samples.index == 5))
        served, expected = post(faulty), Monitor(bundle).run(faulty)
        np.testing.assert_allclose(served[["soc", "soh"]], expected[["soc", "soh"]], atol=1e-6)
        assert served["flags"][5] == "bad_sample"
        whole_numbers = pd.DataFrame({"time_s": [0, 1], "current_a": [0, -1], "voltage_v": [3.7, 3.68]})
        assert len(post(whole_numbers)) == 2
        with pytest.raises(urllib.error.HTTPError) as refused:
            post(samples, initial_soc=80.0)
        assert (refused.value.code, b"not percent" in refused.value.read()) == (400, True)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_the_champion_moves_only_to_a_version_that_is_no_worse_and_moves_back(client, cli, bundle, bundle_path, cells):
    shifted = tuple(replace(circuit, ocv_v=circuit.ocv_v + 0.1) for circuit in bundle.circuits)
    worse = replace(bundle, circuits=shifted, characterised=bundle.circuits[0])  # in SOC, and the same in SOH
    register(worse, "ladder")
    assert cli("promote", "ladder", cells).status == 0
    assert cli("register", bundle_path, "ladder").out == "Registered as models:/ladder/2\n"
    done = cli("promote", "ladder", cells)
    assert (done.status, champion("ladder"), "RMSE in points on sim6\n" in done.out) == (0, 2, True)

    done = cli("promote", "ladder", cells, "--version", 1)
    assert (done.status, champion("ladder"), "Declined" in done.out) == (3, 2, True)
    assert client.get_model_version("ladder", "1").tags["promotion.verdict"] == "declined"
    assert cli("promote", "ladder", cells, "--version", 1, "--tolerance", 100).status == 0
    assert "already" in cli("promote", "ladder", cells, "--version", 1).out
    assert [(cli("rollback", "ladder").status, champion("ladder")) for _ in range(3)] == [(0, 2), (0, 1), (2, 1)]


def test_an_equal_version_is_no_worse(client, cli, bundle, cells):
    for _ in range(2):
        register(bundle, "equal")
    client.set_registered_model_alias("equal", "champion", "1")
    assert (cli("promote", "equal", cells).status, champion("equal")) == (0, 2)


@pytest.mark.parametrize("knowing", [1, 2])
def test_a_cell_that_either_version_saw_decides_nothing(client, cli, bundle, cells, knowing):
    name, sha256 = f"seen{knowing}", hashlib.sha256((cells / "sim6.parquet").read_bytes()).hexdigest()
    for number in (1, 2):
        register(changed(bundle, data_sha256={"renamed": sha256}) if number == knowing else bundle, name)
    client.set_registered_model_alias(name, "champion", "1")
    done = cli("promote", name, cells)
    assert (done.status, "--test-cells" in done.err, champion(name)) == (2, True, 1)


def test_versions_for_different_cells_are_not_compared(client, cli, bundle, cells):
    register(bundle, "types")
    register(changed(bundle, rated_capacity_ah=4.0), "types")
    client.set_registered_model_alias("types", "champion", "1")
    done = cli("promote", "types", cells)
    assert (done.status, "different cells" in done.err) == (2, True)


def test_a_version_that_was_rolled_back_returns_only_on_request(client, cli, bundle, cells):
    for _ in range(2):
        register(bundle, "withdrawn")
        assert cli("promote", "withdrawn", cells).status == 0
    assert cli("rollback", "withdrawn").status == 0
    for _ in ("tagged", "as an earlier release left it"):
        done = cli("promote", "withdrawn", cells)
        assert (done.status, "--version 2" in done.err, champion("withdrawn")) == (2, True, 1)
        client.delete_model_version_tag("withdrawn", "2", "promotion.withdrawn")
    assert (cli("promote", "withdrawn", cells, "--version", 2).status, champion("withdrawn")) == (0, 2)


@pytest.mark.parametrize("names", [("a", "b"), (7, 8)])
def test_the_mlflow_model_tells_cells_apart_by_cell_id(client, bundle, samples, names):
    mixed = pd.concat([samples.assign(cell_id=names[0]), samples[300:].assign(cell_id=names[1])])
    mixed = mixed.sort_index(kind="stable")
    estimates = mlflow.pyfunc.load_model("models:/nmc/1").predict(mixed)[mixed.cell_id.to_numpy() == names[1]]
    pd.testing.assert_frame_equal(estimates, Monitor(bundle).run(samples[300:]))
