import os
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock

import cellgauge
from cellgauge.cli import main

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run on every core


@pytest.fixture(scope="session")
def measured():
    """The folder of measured public data."""
    folder = os.environ.get("CELLGAUGE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CELLGAUGE_DATA to a folder of measured data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """One real run of `cellgauge demo`, shared by every test and every worker: its folder and what it printed."""
    root = shared_folder(tmp_path_factory)
    folder, printed = root / "demo", root / "demo.txt"
    with FileLock(root / "demo.lock"):
        if not printed.exists():
            done = run_cli("demo", "--out", folder)
            assert done.returncode == 0, done.stderr
            printed.write_text(done.stdout)
    return SimpleNamespace(folder=folder, printed=printed.read_text())


@pytest.fixture(scope="session")
def nasa(measured, tmp_path_factory):
    """One training on NASA's cells without B0005, shared like `demo`: the `bundle`, and the `unseen` cells' scores."""
    from cellgauge.pipelines.train import run_training
    from cellgauge.training.settings import Settings

    root = shared_folder(tmp_path_factory)
    path, scores = root / "nasa.bundle", root / "nasa.pickle"
    with FileLock(root / "nasa.lock"):
        if not scores.exists():
            cells, tracking = measured / "ageing/nasa", tmp_path_factory.mktemp("tracking")
            training = run_training(cells, 2.0, ["B0005"], Settings(), None, tracking_folder=tracking)
            training.bundle.save(path)
            scores.write_bytes(pickle.dumps(training.tests.unseen))
    return SimpleNamespace(bundle=cellgauge.load(path), unseen=pickle.loads(scores.read_bytes()))


@pytest.fixture(scope="session")
def bundle_path(request):
    """A bundle trained on the simulated cells, without sim6. CELLGAUGE_TEST_BUNDLE names one to reuse."""
    reused = os.environ.get("CELLGAUGE_TEST_BUNDLE")
    return Path(reused) if reused else request.getfixturevalue("demo").folder / "demo.bundle"


@pytest.fixture(scope="session")
def bundle(bundle_path):
    return cellgauge.load(bundle_path)


@pytest.fixture(scope="session")
def demo_cells():
    """The folder of simulated cells, rated 5 Ah."""
    return Path(cellgauge.__file__).parent / "pipelines" / "demo_cells"


@pytest.fixture(scope="session")
def unseen_log(demo_cells):
    """The whole life of the simulated cell that `bundle` never saw."""
    return cellgauge.read_log(demo_cells / "sim6.bdf.parquet")


@pytest.fixture(scope="session")
def cell_logs():
    """Simulated drive cycles of a known 3 Ah cell at 10 and 30 °C, from full: its `model`, and the `logs`."""
    from dataclasses import replace

    import numpy as np

    from cellgauge.cell.model import CellModel, Thermal
    from cellgauge.cell.simulate import simulate

    ocv_v = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]
    model = replace(CellModel.constant(3.0, ocv_v, 0.03, [(0.015, 10.0), (0.02, 120.0)]), thermal=Thermal(50.0, 10.0))
    random, logs = np.random.default_rng(0), []
    for ambient_c in (10.0, 30.0):
        current_a = np.repeat(random.permutation(np.tile([-8.0, -5.0, -2.5, -1.0, 0.0, 3.0], 25)), 15)
        load = cellgauge.Log(2.0 * np.arange(2265), np.r_[np.zeros(10), np.full(5, -8.0), current_a], np.zeros(2265))
        truth = simulate(model, load, 1.0, ambient_c)
        voltage_v = truth.voltage_v + random.normal(0, 0.001, len(load))
        logs.append(replace(load, voltage_v=voltage_v, temperature_c=truth.temperature_c, name=f"at{ambient_c:.0f}"))
    return SimpleNamespace(model=model, logs=logs)


@pytest.fixture(scope="session")
def cell_bundle_path(cell_logs, tmp_path_factory):
    """A `fit-cell` bundle of `cell_logs`, with a thermal model and no learned SOH."""
    path = tmp_path_factory.mktemp("cell") / "cell.bundle"
    cellgauge.fit_cell(cell_logs.logs, 3.0, out=path)
    return path


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process and in an empty folder. The result has `status`, `out` and `err`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=err)

    return run


def shared_folder(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    return root.parent if "PYTEST_XDIST_WORKER" in os.environ else root


def run_cli(*arguments):
    return subprocess.run([sys.executable, "-m", "cellgauge", *map(str, arguments)], capture_output=True, text=True)
