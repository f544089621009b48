"""Small simulated input files, under the names that the docs' examples use."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from cellgauge.pipelines.demo import CELLS

TEXTS = {
    "udds.csv": "Time (s),Speed (km/h)\n0,0\n1,0\n5,20\n9,0\n",
    "fuel_map_gps.csv": "Nm by rpm,0,6000\n0,0,1\n400,0,17\n",
    "found/spectrum.eis.json": '{"r0_ohm": 0.025, "branches": [{"r_ohm": 0.018, "tau_s": 30}]}',
}


def write_stand_ins(folder: Path, bundle: Path) -> None:
    life = pd.read_parquet(CELLS / "sim6.bdf.parquet")
    cycles, drive = life[:3000], life[440:800]
    tables = {
        **dict.fromkeys(("drive.csv", "slow.csv", "load.bdf.csv", "export.txt", "logs/a.csv", "logs/b.csv"), drive),
        **dict.fromkeys(("drive1.csv", "drive2.csv", "drive3.csv"), drive[:120]),
        **dict.fromkeys(("B0005.csv", "cells/sim6.csv"), cycles),
        "capacity.csv": pd.DataFrame({"cell": "A", "cycle": range(60), "capacity_ah": np.linspace(2.0, 1.8, 60)}),
        "spectrum.csv": _spectrum(),
        "pulses.csv": _response(np.tile(np.repeat([0.0, -3.0, 0.0], [100, 20, 400]), 3), 1.0),
        "recorded.csv": _response(np.tile(np.random.default_rng(0).choice([-1.2, 1.2], 63).repeat(2), 3), 0.5),
    }
    for name, table in tables.items():
        (folder / name).parent.mkdir(exist_ok=True)
        table.to_csv(folder / name, index=False)
    for name, text in TEXTS.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    for name in ("nmc.bundle", "cell.bundle", "nasa.bundle", "cellgauge-demo/demo.bundle"):
        shutil.copytree(bundle, folder / name)


def _spectrum():
    frequency_hz = np.geomspace(0.005, 5, 30)
    ohm = 0.025 + 0.012 / (1 + 0.6j * frequency_hz) + 0.018 / (1 + 200j * frequency_hz)
    ohm *= 1 + np.random.default_rng(0).normal(0, 0.002, len(ohm))
    return pd.DataFrame({"Frequency / Hz": frequency_hz, "Re(Z) / Ohm": ohm.real, "Im(Z) / Ohm": ohm.imag})


def _response(current_a, step_s):
    """A resistance and one RC branch under this current."""
    time_s = step_s * np.arange(len(current_a))
    kept = np.exp(-step_s / 5.0)
    branch_a = np.convolve(current_a, (1 - kept) * kept ** np.arange(len(current_a)))[: len(current_a)]
    voltage_v = 3.8 + 0.03 * current_a + 0.02 * branch_a + np.cumsum(current_a) * step_s / 20_000
    voltage_v += np.random.default_rng(0).normal(0, 1e-4, len(time_s))
    return pd.DataFrame({"Test Time / s": time_s, "Current / A": current_a, "Voltage / V": voltage_v})
