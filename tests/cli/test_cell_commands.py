import subprocess
import sys

import pandas as pd
import pytest

import cellgauge

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "torch", "onnx", "mlflow", "fastapi", *sys.argv[1].split()]))
from cellgauge.cli import main
main(sys.argv[2:])
"""


@pytest.fixture
def drive(cell_logs, tmp_path):
    path = tmp_path / "drive.bdf.csv"
    pd.DataFrame(cell_logs.logs[0].columns()).to_csv(path, index=False)
    return path


def test_fit_cell_writes_a_bundle_and_a_plot_and_says_what_it_covered(cli, drive, tmp_path):
    options = ["--min-voltage", 2.8, "--max-charge-current", 1.5, "--horizon", 30, "--gap", 45]
    done = cli("fit-cell", drive, "--capacity", 3, "--out", "nmc.bundle", *options)
    assert done.status == 0
    assert all(words in done.out for words in ("Voltage RMSE, mV", "Current, A", "-8.00", "nmc.bundle.png"))
    assert (tmp_path / "nmc.bundle.png").read_bytes().startswith(b"\x89PNG")
    manifest = cellgauge.load("nmc.bundle").manifest
    assert (manifest.power.min_voltage_v, manifest.power.max_charge_a, manifest.power.horizon_s) == (2.8, 1.5, 30)
    assert manifest.sample_limits.gap_s == 45
    printed = {" ".join(line.split()) for line in done.out.splitlines()}
    assert {
        "Lowest voltage, V 2.8 given --min-voltage",
        f"Highest voltage, V {manifest.power.max_voltage_v:g} inferred --max-voltage",
        "Discharge current, A 8 inferred --max-discharge-current",
        "Highest temperature, °C 60 default --max-temperature",
    } <= printed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "."], "not part of a bundle"),
        (["--plot", "b/fit.png"], "cannot share a place"),
        (["--plot", "drive.bdf.csv"], "ends in .png"),
        (["--plot", "log.png", "log.png"], "is an input"),
        (["--plot", "drive.bdf.csv/fit.png"], "not a writable folder"),
        (["--gap", "0"], "gap limit"),
        (["--min-soc", "10"], "min_soc"),
        (["--capacity", "3000"], "not mAh"),
        (["absent.csv"], "does not exist"),
    ],
)
def test_a_mistake_in_fit_cell_writes_nothing(cli, drive, tmp_path, options, words):
    (tmp_path / "log.png").write_bytes(drive.read_bytes())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("fit-cell", drive, "--capacity", 3, "--out", "b", *options)
    assert done.status == 2
    assert words in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_simulate_matches_the_library_and_carries_on_past_a_bad_log(cli, drive, cell_bundle_path):
    pd.read_csv(drive)[["time_s", "current_a"]].to_csv("load.csv", index=False)
    done = cli(
        "simulate", cell_bundle_path, "absent.csv", "load.csv", "--out", "r", "--initial-soc", 1, "--ambient", 15
    )
    assert done.status == 2
    assert "absent.csv does not exist" in done.err
    expected = cellgauge.simulate(cell_bundle_path, "load.csv", 1, ambient_c=15)
    pd.testing.assert_frame_equal(pd.read_csv("r/load.csv", dtype=float), expected)


@pytest.mark.parametrize(
    "options", [["--initial-soc", 80], ["--ambient", 298], ["--soh", 85], ["--out", "."]], ids=lambda option: option[0]
)
def test_a_mistake_in_simulate_is_one_message(cli, drive, cell_bundle_path, tmp_path, options):
    (tmp_path / "other.csv").write_bytes(drive.read_bytes())
    done = cli("simulate", cell_bundle_path, drive, "other.csv", "--out", "r", "--initial-soc", 1, *options)
    assert (done.status, len(done.err.splitlines())) == (2, 1)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_base_install_fits_simulates_and_estimates(drive, tmp_path):
    """Results are written without pandas too, whose import would be a good part of a short run."""
    for also_missing, *command in (
        ("", "fit-cell", drive, "--capacity", "3", "--out", "b"),
        ("pandas", "simulate", "b", drive, "--initial-soc", "1", "--out", "simulated"),
        ("pandas", "estimate", "b", drive, "--out", "estimated"),
    ):
        arguments = [sys.executable, "-c", WITHOUT_EXTRAS, also_missing, *command]
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert len(pd.read_csv(tmp_path / "simulated/drive.csv")) == len(pd.read_csv(tmp_path / "estimated/drive.csv"))
