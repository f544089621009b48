import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgauge import Log, read_log
from cellgauge.cell.identified import IdentifiedCircuit
from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate

CELL = CellModel.constant(3.0, [3.4, 4.1], 0.03, [(0.015, 8.0)])


def write_response(load, path):
    voltage_v = simulate(CELL, load, 0.8, 25.0).voltage_v + np.random.default_rng(0).normal(0, 2e-4, len(load))
    pd.DataFrame(replace(load, voltage_v=voltage_v).columns()).to_csv(path, index=False)


def write_input(method, cli):
    if method == "eis":
        frequency_hz = np.geomspace(0.002, 100, 40)
        ohm = 0.03 + 0.015 / (1 + 2j * np.pi * frequency_hz * 8) + np.random.default_rng(0).normal(0, 2e-5, 40)
        pd.DataFrame({"Frequency": frequency_hz, "Zreal": ohm.real, "Zimag": ohm.imag}).to_csv("in.csv", index=False)
    elif method == "pulse":
        current_a = np.r_[np.zeros(20), np.tile(np.r_[np.full(30, -3.0), np.zeros(200)], 3)]
        write_response(Log(np.arange(710.0), current_a, np.zeros(710)), "in.csv")
    else:
        assert cli("identify", "design-prbs", "--amplitude", 1.2, "--band", 0.01, 0.8, "--out", "p.bdf.csv").status == 0
        write_response(read_log("p.bdf.csv", require_voltage=False), "in.csv")


@pytest.mark.parametrize("method", ["eis", "prbs", "pulse", "rolling"])
def test_each_method_needs_only_a_file(cli, method):
    write_input(method, cli)
    done = cli("identify", method, "in.csv", "--json", "--out", "found")
    result = json.loads(done.out)
    assert result["parameters"]["r0_ohm"]["value"] == pytest.approx(0.03, rel=0.02)
    assert all(warning in done.err for warning in result["warnings"])
    assert json.loads(Path(f"found/in.{method}.json").read_text()) == result
    assert IdentifiedCircuit.read(f"found/in.{method}.json").r0_ohm == result["parameters"]["r0_ohm"]["value"]
    assert Path(f"found/in.{method}.png").read_bytes().startswith(b"\x89PNG")
    for name, rows in result["tables"].items():
        assert len(pd.read_csv(f"found/in.{method}.{name}.csv")) == len(rows)
    assert "Standard error" in cli("identify", method, "in.csv").out


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("pulse", ["eis", "in.csv"], "no column frequency"),
        ("eis", ["pulse", "in.csv"], "in.csv"),
        ("eis", ["eis", "in.csv", "--branches", 9], "--branches"),
        ("eis", ["eis", "in.csv", "--band", 5, 1], "--band"),
        ("eis", ["eis", "in.csv", "--out", "in.csv"], "--out"),
        ("pulse", ["pulse", "in.csv", "--capacity", "nan"], "--capacity"),
        ("pulse", ["rolling", "in.csv", "--window", 5000], "--window"),
        ("eis", ["design-prbs", "--amplitude", 1, "--bits", 99, "--out", "p.csv"], "--bits"),
    ],
)
def test_a_mistake_ends_in_one_message(cli, method, arguments, message):
    write_input(method, cli)
    done = cli("identify", *arguments)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
