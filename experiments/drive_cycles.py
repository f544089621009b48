"""SOC, voltage and temperature on measured drive cycles that the fit never saw, with default settings throughout.

    python experiments/drive_cycles.py [--rows panasonic a123] [--each]

Each cell is fitted on drive/CELL/fit and tried on drive/CELL/test. The truth is the cycler's charge counter, which the
gauge never sees. The gauge is always told 45%, and is scored from five minutes on, in three trials:

from full     the whole cycle
under load    joined once a quarter of the charge has gone
cheap sensor  the same, with simulated faults: an offset of 0.02 C, and noise of 0.005 C and 3 mV

Voltage is simulated from the current and the measured temperature. Surface temperature is simulated from the current
and the first reading alone. Every figure is a mean over the cycles.

Data: P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1, and A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge import Bundle, Log
from cellgauge._types import Floats

CAPACITY_AH = {"panasonic": 2.9, "a123": 2.578}
WRONG_SOC, JOINED_AT_SOC, SETTLING_S = 0.45, 0.75, 300.0
OFFSET_C_RATE, NOISE_C_RATE, NOISE_V = 0.02, 0.005, 0.003


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def trials(log: Log, capacity_ah: float, random: np.random.Generator) -> Iterator[tuple[str, Log, Floats]]:
    """Each trial's name, what the gauge is shown, and the true SOC."""
    assert log.net_capacity_ah is not None
    true_soc, shown = 1 + log.net_capacity_ah / capacity_ah, replace(log, net_capacity_ah=None, cycle=None)
    yield "from full", shown, true_soc
    late = slice(int(np.argmax(true_soc < JOINED_AT_SOC)), None)
    shown, true_soc = shown[late], true_soc[late]
    yield "under load", shown, true_soc
    current_a = shown.current_a + capacity_ah * random.normal(OFFSET_C_RATE, NOISE_C_RATE, len(shown))
    yield (
        "cheap sensor",
        replace(shown, current_a=current_a, voltage_v=random.normal(shown.voltage_v, NOISE_V)),
        true_soc,
    )


def soc_figures(bundle: Bundle, log: Log, random: np.random.Generator) -> dict[str, float]:
    errors, covered, claimed = {}, [], []
    for trial, shown, true_soc in trials(log, bundle.manifest.rated_capacity_ah, random):
        table = cellgauge.Monitor(bundle, initial_soc=WRONG_SOC).run(shown)
        scored = table.assign(error=table.soc - true_soc)[shown.time_s >= shown.time_s[0] + SETTLING_S]
        errors[f"SOC RMSE {trial}, points"] = 100 * rms(scored.error)
        covered.append(100 * (scored.error.abs() <= 3 * scored.soc_std).mean())
        claimed.append(100 * rms(scored.soc_std))
    return errors | {"Truth within 3 `soc_std`, %": np.mean(covered), "RMS `soc_std`, points": np.mean(claimed)}


def simulation_figures(bundle: Bundle, log: Log) -> dict[str, float]:
    load = replace(log, voltage_v=np.full(len(log), np.nan), net_capacity_ah=None)
    figures = {"Voltage RMSE, mV": 1000 * rms(cellgauge.simulate(bundle, load, 1.0).voltage_v - log.voltage_v)}
    if log.temperature_c is not None and bundle.circuits[0].thermal:
        blind = replace(load, temperature_c=np.full(len(log), log.temperature_c[0]), ambient_c=None)
        predicted_c = cellgauge.simulate(bundle, blind, 1.0, predict_temperature=True).temperature_c
        figures["Surface temperature RMSE, K"] = rms(predicted_c - log.temperature_c)
    return figures


def score_cell(cell: str) -> pd.DataFrame:
    """A row of figures for each test cycle."""
    folder, random = data_path(f"drive/{cell}"), np.random.default_rng(1)
    bundle = cellgauge.fit_cell(sorted((folder / "fit").iterdir()), CAPACITY_AH[cell])
    logs = map(cellgauge.read_log, sorted((folder / "test").iterdir()))
    return pd.DataFrame(
        {log.name: soc_figures(bundle, log, random) | simulation_figures(bundle, log) for log in logs}
    ).T


def show(table: pd.DataFrame) -> None:
    texts = table.map(lambda figure: "-" if np.isnan(figure) else f"{figure:.2f}")
    print_table(["", *table.columns], texts.itertuples())


def main() -> None:
    parser = row_parser(__doc__, CAPACITY_AH)
    parser.add_argument("--each", action="store_true", help="also print the figures of every cycle")
    options = parser.parse_args()
    scores = {cell: score_cell(cell) for cell in options.rows}
    for cycles in scores.values() if options.each else ():
        show(cycles)
    means = {f"{cell}, {len(cycles)} cycles": cycles.mean() for cell, cycles in scores.items()}
    show(pd.concat(means, axis=1, sort=False))


if __name__ == "__main__":
    main()
