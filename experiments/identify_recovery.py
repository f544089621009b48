"""How well each method of `identify` recovers a known circuit from simulated data with noise.

A row gives the worst parameter's RMS error over the seeds, and how often the truth lies within two standard errors.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from harness import print_table, row_parser

from cellgauge import Log
from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.training.identify import Prbs, Spectrum, identify_eis, identify_prbs, identify_pulse, identify_rolling
from cellgauge.training.identify.elements import ladder

SEEDS = 10
NMC = {"r0_ohm": 0.0245, "r1_ohm": 0.0114, "tau1_s": 0.0923, "r2_ohm": 0.0184, "tau2_s": 31.3}
PULSED = {"r0_ohm": 0.025, "r1_ohm": 0.01, "tau1_s": 5.0, "r2_ohm": 0.02, "tau2_s": 100.0}
LEAD_ACID = {"r0_ohm": 0.08, "r1_ohm": 0.03, "tau1_s": 150.0}

Found = dict[str, tuple[float, float]]


def noisy_log(truth: dict[str, float], load: Log, random: np.random.Generator, lead_acid: bool = False) -> Log:
    """The cell's answer to a load, with 1 mV of noise."""
    branches = [(truth[f"r{k}_ohm"], truth[f"tau{k}_s"]) for k in range(1, 1 + len(truth) // 2)]
    capacity_ah, ocv_v = (48.0, [11.4, 13.32]) if lead_acid else (3.6, [3.4, 4.1])
    cell = CellModel.constant(capacity_ah, ocv_v, truth["r0_ohm"], branches)
    return replace(load, voltage_v=simulate(cell, load, 0.8, 25.0).voltage_v + random.normal(0, 1e-3, len(load)))


def each_second(current_a: np.ndarray) -> Log:
    return Log(np.arange(len(current_a)), current_a, np.zeros(len(current_a)))


def eis(random: np.random.Generator) -> Found:
    frequency_hz = np.geomspace(0.005, 5, 46)
    values = NMC | {f"c{k}_f": NMC[f"tau{k}_s"] / NMC[f"r{k}_ohm"] for k in (1, 2)}
    noise = random.normal(0, 0.005, (46, 2)) @ [1, 1j]
    spectrum = Spectrum(frequency_hz, ladder(2).impedance_ohm(frequency_hz, values) * (1 + noise))
    return dict(identify_eis(spectrum, branches=2).parameters)


def prbs(periods: int, fit: str) -> Callable[[np.random.Generator], Found]:
    load = Prbs(1.44, periods=periods).profile(samples_per_tick=10)
    return lambda random: dict(identify_prbs(noisy_log(NMC, load, random), branches=2).fits[fit].parameters)


def pulse(random: np.random.Generator) -> Found:
    load = each_second(np.r_[np.zeros(20), np.full(360, -3.6), np.zeros(1200)])
    return dict(identify_pulse(noisy_log(PULSED, load, random)).parameters)


def rolling(random: np.random.Generator) -> Found:
    load = each_second(np.repeat(random.uniform(-40, 25, 360), 5))
    window = identify_rolling(noisy_log(LEAD_ACID, load, random, lead_acid=True), every_s=800).tables["windows"].iloc[1]
    columns = {"r0_ohm": "ri_ohm", "r1_ohm": "rt_ohm", "tau1_s": "tau_s"}
    return {name: (window[column], window[column.replace("_", "_std_")]) for name, column in columns.items()}


ROWS = {
    "eis": (NMC, eis),
    "prbs-1-spectrum": (NMC, prbs(1, "spectrum")),
    "prbs-1-refined": (NMC, prbs(1, "refined")),
    "prbs-2-spectrum": (NMC, prbs(2, "spectrum")),
    "prbs-2-refined": (NMC, prbs(2, "refined")),
    "pulse": (PULSED, pulse),
    "rolling": (LEAD_ACID, rolling),
}


def row(name: str) -> list[str]:
    truth, method = ROWS[name]
    runs = [method(np.random.default_rng(seed)) for seed in range(SEEDS)]
    values, stds = np.moveaxis(np.array([[run[key] for key in truth] for run in runs]), -1, 0)
    errors = values - list(truth.values())
    shares = np.sqrt(np.mean(errors**2, axis=0)) / list(truth.values())
    worst = f"{shares.max():.1%} ({list(truth)[shares.argmax()]})"
    return [name, f"{shares[0]:.2%}", worst, f"{np.mean(np.abs(errors) < 2 * stds):.0%}"]


if __name__ == "__main__":
    chosen = row_parser(__doc__, ROWS).parse_args().rows
    print_table(["Method", "R0", "Worst parameter", "Within two standard errors"], map(row, chosen))
