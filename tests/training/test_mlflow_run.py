import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import mlflow
import numpy as np
import pytest
from matplotlib.figure import Figure

from cellgauge.bundle.mlflow_store import tracking_uri
from cellgauge.errors import CellgaugeError
from cellgauge.models import PLELMRegressor
from cellgauge.training.mlflow_run import start_run, ui_command
from cellgauge.training.soh.onnx_export import export_onnx


@pytest.fixture(autouse=True)
def no_outer_store(monkeypatch, tmp_path):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("store") / "my runs é"


def stored(run):
    return run.client.get_run(run.run_id)


def test_a_parent_and_its_child_hold_what_was_logged(folder):
    with start_run("train", folder) as parent:
        parent.log_params({"seed": 0, "elm": {f"setting{n}": n for n in range(150)}})
        parent.set_tags({"sha256": {"B0005": "abc"}})
        with parent.child("elm") as child:
            child.log_metrics({"rmse": {"B0005": np.float32(1.5)}, "coverage": np.nan})
    assert stored(parent).data.params["elm.setting149"] == "149"
    assert stored(parent).data.tags["sha256.B0005"] == "abc"
    assert stored(child).data.tags["mlflow.parentRunId"] == parent.run_id
    assert stored(child).data.metrics == pytest.approx({"rmse.B0005": 1.5, "coverage": np.nan}, nan_ok=True)
    assert stored(parent).info.status == stored(child).info.status == "FINISHED"


def test_any_cell_name_gets_its_own_metric(folder):
    names = ["a_b", "a/b", "a#b", "a.b", "a (b)", "..", "", " a", "电池", "x" * 300, "x" * 301]
    with start_run("train", folder) as run:
        run.log_metrics({"rmse": {name: index for index, name in enumerate(names)}})
    assert sorted(stored(run).data.metrics.values()) == list(range(len(names)))


def test_files_are_kept_beside_the_database(folder):
    Path("bundle").mkdir()
    Path("bundle/manifest.json").write_text("{}")
    with start_run("train", folder) as run:
        run.log_figure(Figure(), "plots/soh.png")
        run.log_text("<p>25 °C</p>", "report.html")
        run.log_path(Path("bundle"), "saved")
        run.log_path(Path("bundle/manifest.json"))
    files = folder / "mlruns" / run.run_id / "artifacts"
    assert (files / "plots/soh.png").read_bytes().startswith(b"\x89PNG")
    assert (files / "report.html").read_text(encoding="utf-8") == "<p>25 °C</p>"
    assert (files / "saved/manifest.json").read_text() == (files / "manifest.json").read_text() == "{}"
    assert [path.name for path in Path().iterdir()] == ["bundle"]


def test_mlflow_opens_a_logged_onnx_model(folder, monkeypatch):
    inputs = np.random.default_rng(0).normal(size=(50, 3))
    exported = export_onnx(PLELMRegressor(200).fit(inputs, inputs[:, 0]), inputs)
    with start_run("train", folder) as run:
        model_uri = run.log_onnx(exported)
    assert (folder / "mlruns" / run.run_id / "artifacts/model/model.onnx").read_bytes() == exported
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri(folder))
    assert mlflow.onnx.load_model(model_uri).SerializeToString() == exported


@pytest.mark.parametrize(("error", "status"), [(ZeroDivisionError, "FAILED"), (KeyboardInterrupt, "KILLED")])
def test_a_failed_job_marks_its_runs_and_keeps_its_error(folder, error, status):
    with pytest.raises(error), start_run("train", folder) as parent, parent.child("elm") as child:
        raise error
    assert stored(parent).info.status == stored(child).info.status == status


def test_a_deleted_experiment_says_how_to_restore_it(folder):
    with start_run("train", folder, "old") as run:
        pass
    run.client.delete_experiment(run.experiment_id)
    with pytest.raises(CellgaugeError, match="experiments restore"), start_run("train", folder, "old"):
        pass


def test_a_fresh_process_is_silent_and_left_as_it_was():
    code = """
import logging, os
from cellgauge.training.mlflow_run import start_run
mine = logging.getLogger("mine")
with start_run("train") as run:
    run.log_metrics({"rmse": 1})
import mlflow, mlflow.telemetry
assert mlflow.telemetry.get_telemetry_client() is None
assert mlflow.active_run() is None and not mlflow.is_tracking_uri_set()
assert [name for name in os.environ if name.startswith("MLFLOW")] == ["MLFLOW_DISABLE_TELEMETRY"]
assert not mine.disabled and not logging.getLogger().handlers
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MLFLOW")}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert Path("mlflow.db").exists()


@pytest.mark.parametrize("uri", ["nonsense://x", "sqlite:///notes.txt", "sqlite:///notes.txt/a.db", "sqlite:///."])
def test_an_unusable_store_is_a_clear_error(uri, monkeypatch):
    Path("notes.txt").write_text("not a database" * 20)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.raises(CellgaugeError, match="Set MLFLOW_TRACKING_URI"), start_run("train"):
        pass
    assert Path("notes.txt").read_text() == "not a database" * 20


@pytest.mark.parametrize("name", ["why?", "my%20runs"])
def test_a_folder_that_a_url_would_misread_is_refused(name):
    with pytest.raises(CellgaugeError, match="another folder"), start_run("train", Path(name)):
        pass
    assert not list(Path().iterdir())


def test_a_server_that_is_down_is_a_clear_error_without_the_password(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://user:secret@127.0.0.1:{not_listening.getsockname()[1]}")
        with pytest.raises(CellgaugeError, match="running server") as caught, start_run("train"):
            pass
    assert "secret" not in str(caught.value) + ui_command()


def test_the_ui_command_names_the_store(folder, monkeypatch):
    assert shlex.split(ui_command(folder)) == ["mlflow", "ui", "--backend-store-uri", f"sqlite:///{folder}/mlflow.db"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "postgresql://user:secret@localhost/runs")
    assert ui_command(folder) == 'mlflow ui --backend-store-uri "$MLFLOW_TRACKING_URI"'


def test_mlflows_variables_choose_the_experiment(folder, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "ours")
    with start_run("train", folder) as named:
        assert named.client.get_experiment(named.experiment_id).name == "ours"
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "0")
    with pytest.raises(CellgaugeError, match="Unset one"), start_run("train", folder):
        pass
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", named.experiment_id)
    with start_run("train", folder) as numbered:
        assert numbered.experiment_id == named.experiment_id
