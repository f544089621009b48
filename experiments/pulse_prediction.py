"""How well a model fitted on drive cycles predicts the voltage at the end of measured 10 s pulses.

Usage: python experiments/pulse_prediction.py DATA/drive/panasonic

The folder holds `fit/`, which the model is fitted on, and `pulse/`, which it never sees. Each pulse is simulated from
rest, at the SOC that the cycler's counter gives and the temperature before the pulse: what a power limit has to go on.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.data.read import read_log
from cellgauge.training.circuit.cell_fit import fit_cell

PULSE_S = 10.0
LOADED_A = 0.05


def pulses(log: Log) -> Iterator[Log]:
    """Each discharge pulse that ran its full time, from the rested sample before it to its last whole sample."""
    loaded = log.current_a < -LOADED_A
    starts, stops = np.flatnonzero(loaded[1:] & ~loaded[:-1]), np.flatnonzero(loaded[:-1] & ~loaded[1:])
    for start, stop in zip(starts, stops, strict=False):
        pulse = log[start : stop + 1]
        # The samples are averages over a second, so the first and the last may hold only part of the pulse.
        peak_a = pulse.current_a.min()
        if abs(np.sum(pulse.current_a[1:] * np.diff(pulse.time_s)) / peak_a - PULSE_S) < 0.5:
            yield pulse[: np.flatnonzero(pulse.current_a < 0.98 * peak_a)[-1] + 1]


def predict(model: CellModel, pulse: Log) -> dict[str, float]:
    """The errors of one pulse: of its last voltage, and of its drop from rest."""
    assert pulse.net_capacity_ah is not None
    soc = min(1 + pulse.net_capacity_ah[0] / model.capacity_ah, 1.0)
    held = replace(pulse, temperature_c=np.full(len(pulse), pulse.cell_temperature_c()[0]))
    error_v = simulate(model, held, soc).voltage_v - pulse.voltage_v
    return {
        "soc": soc,
        "current_a": round(-pulse.current_a[-1], 1),
        "error_mv": 1000 * error_v[-1],
        "error_percent": 100 * error_v[-1] / pulse.voltage_v[-1],
        "drop_percent": 100 * (error_v[-1] - error_v[0]) / (pulse.voltage_v[0] - pulse.voltage_v[-1]),
    }


def summarise(errors: pd.DataFrame) -> dict[str, float]:
    """A positive error is a prediction above the measurement, which is the optimistic side."""
    return {
        "Pulses": len(errors),
        "RMSE, mV": np.sqrt(np.mean(errors.error_mv**2)),
        "Mean, mV": errors.error_mv.mean(),
        "Most optimistic, mV": errors.error_mv.max(),
        "Median, % of voltage": errors.error_percent.abs().median(),
        "Median, % of drop": errors.drop_percent.abs().median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--capacity", type=float, default=2.9, metavar="AH")
    arguments = parser.parse_args()
    fitted, pulsed = ([*map(read_log, sorted((arguments.folder / part).iterdir()))] for part in ("fit", "pulse"))
    model = fit_cell(fitted, arguments.capacity).model
    errors = pd.DataFrame([{"log": log.name} | predict(model, pulse) for log in pulsed for pulse in pulses(log)])
    groups = {
        **dict(list(errors.groupby("log"))),
        "Up to 6 A": errors[errors.current_a <= 6],
        "Above 6 A": errors[errors.current_a > 6],
        "SOC from 0.25": errors[errors.soc >= 0.25],
        "SOC below 0.25": errors[errors.soc < 0.25],
        "All": errors,
    }
    print(pd.DataFrame(map(summarise, groups.values()), index=list(groups)).round(1).to_string())


if __name__ == "__main__":
    main()
