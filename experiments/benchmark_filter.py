"""The SOC filter and the whole monitor against filterpy's unscented Kalman filter, in CPU time on one core.

    python experiments/benchmark_filter.py [--rows spkf run update] [--bundle NASA_BUNDLE]

spkf    The SPKF against a UKF with the same circuit and the same nine states, on a Panasonic drive cycle. The UKF calls
        the circuit's compiled equations, so the ratio owes nothing to a slow model. Both SOC errors are shown.
run     `Monitor.run` (windows, ONNX, SOH, SOC and power) over the life of NASA's B0005, against a UKF with two states.
update  The median time of `Monitor.update` on that cell, against one step of that UKF.

Without --bundle, the last two first train on the other NASA cells.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"

import numba
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from harness import cpu_seconds, data_path, print_table, row_parser

import cellgauge
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import SOC, advance, conditions_at, retention, terminal_voltage
from cellgauge.cell.model import OCV_SOC, CellModel, pack_circuits
from cellgauge.data.log import Log
from cellgauge.data.screening import screen_log
from cellgauge.estimators.soc.spkf import spkf_soc, spkf_start, spkf_step
from cellgauge.estimators.soc.state import BIAS, CAPACITY, OFFSET, RESISTANCE, SPKF_STATE, STATES

PEER_SAMPLES = 3000
SINGLE_UPDATES = 50_000
Row = tuple[str, str, str, str]


@numba.njit
def run_spkf(state: Record, circuit: Record, samples: Floats) -> Floats:
    """SOC at each row of step, current, voltage and temperature."""
    soc = np.empty(len(samples))
    for row in range(len(samples)):
        step_s, current_a, voltage_v, temperature_c = samples[row, 0], samples[row, 1], samples[row, 2], samples[row, 3]
        if row == 0:
            spkf_start(state, circuit, 0.95, 0.05, current_a, voltage_v, temperature_c)
        else:
            spkf_step(state, circuit, circuit.capacity_ah, 0.0, step_s, False, current_a, voltage_v, temperature_c)
        soc[row] = spkf_soc(state)[0]
    return soc


def full_ukf(model: CellModel) -> partial[Floats]:
    """filterpy on the whole circuit. Its error states are in volts, a share, amperes and a share."""
    circuits = pack_circuits([model])

    @numba.njit
    def move(state: Floats, step_s: float, current_a: float) -> Floats:
        moved, true_a = state.copy(), current_a - state[OFFSET]
        charge = true_a * step_s / (3600 * circuits[0].capacity_ah * (1 + state[CAPACITY]))
        advance(moved, retention(circuits[0], step_s, charge), charge, true_a)
        return moved

    @numba.njit
    def measure(state: Floats, current_a: float, temperature_c: float) -> Floats:
        conditions = conditions_at(circuits[0], circuits[0].capacity_ah, temperature_c)
        seen_a = (current_a - state[OFFSET]) * (1 + state[RESISTANCE])
        return np.full(1, terminal_voltage(circuits[0], conditions, state, seen_a) + state[BIAS])

    std = np.array([0.05, 0.1, 0.1, 0.1, 0.5, 0.01, 0.05, 0.03, 0.001])
    assert len(std) == STATES
    return partial(run_ukf, move, measure, std, np.array([1e-5, 1e-3, 1e-3, 1e-3, 1e-3, 3e-4, 1e-3, 1e-5, 1e-6]))


def two_state_ukf(model: CellModel) -> partial[Floats]:
    """filterpy as most people use it: SOC and one RC branch of constant resistance."""
    r0_ohm, r1_ohm = np.median(model.resistance_ohm[0]), np.median(model.resistance_ohm[1:].sum(axis=0))

    def move(state: Floats, step_s: float, current_a: float) -> Floats:
        kept = np.exp(-step_s / 60)
        soc = state[0] + current_a * step_s / (3600 * model.capacity_ah)
        return np.array([soc, kept * state[1] + (1 - kept) * r1_ohm * current_a])

    def measure(state: Floats, current_a: float, temperature_c: float) -> Floats:
        return np.array([np.interp(state[0], OCV_SOC, model.ocv_v) + state[1] + r0_ohm * current_a])

    return partial(run_ukf, move, measure, np.array([0.05, 0.01]), np.array([1e-4, 1e-3]))


def run_ukf(move: object, measure: object, initial_std: Floats, step_std: Floats, samples: Floats) -> Floats:
    size = len(initial_std)
    ukf = UnscentedKalmanFilter(size, 1, 1.0, measure, move, MerweScaledSigmaPoints(size, 0.5, 2.0, 0.0))
    ukf.x[SOC], ukf.P, ukf.Q, ukf.R = 0.95, np.diag(initial_std**2), np.diag(step_std**2), np.array([[0.03**2]])
    soc = []
    for step_s, current_a, voltage_v, temperature_c in samples.tolist():
        ukf.predict(dt=step_s, current_a=current_a)
        ukf.update(voltage_v, current_a=current_a, temperature_c=temperature_c)
        soc.append(ukf.x[SOC])
    return np.array(soc)


def samples_of(log: Log, bundle: cellgauge.Bundle) -> Floats:
    accepted, step_s, *_ = screen_log(log, bundle.manifest.sample_limits)
    return np.column_stack([step_s, accepted.current_a, accepted.voltage_v, accepted.cell_temperature_c()])


def spkf_rows() -> Iterator[Row]:
    folder, capacity_ah = data_path("drive/panasonic"), 2.9
    bundle = cellgauge.fit_cell(sorted(folder.glob("fit/*_Cycle_1.*")), capacity_ah)
    log = cellgauge.read_log(folder / "test/25degC_LA92.bdf.parquet")
    samples, circuit, peer = samples_of(log, bundle), pack_circuits(bundle.circuits)[0], full_ukf(bundle.circuits[0])

    def spkf() -> Floats:
        return run_spkf(np.zeros(1, SPKF_STATE)[0], circuit, samples)

    ours = len(samples) / cpu_seconds(spkf, repeats=30)
    theirs = PEER_SAMPLES / cpu_seconds(lambda: peer(samples[:PEER_SAMPLES]))
    yield "SPKF, steps/s", f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.0f}"
    assert log.net_capacity_ah is not None
    errors = [
        100 * np.sqrt(np.mean((soc - 1 - log.net_capacity_ah / capacity_ah) ** 2)) for soc in (spkf(), peer(samples))
    ]
    yield "SOC RMSE on that cycle, points", f"{errors[0]:.2f}", f"{errors[1]:.2f}", ""


def nasa_bundle(path: str | None) -> cellgauge.Bundle:
    if path:
        return cellgauge.load(path)
    cells = data_path("ageing/nasa")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        os.environ.pop("MLFLOW_TRACKING_URI", None)  # the run is recorded in the scratch folder, and goes with it
        return cellgauge.train(cells, 2.0, test_cells=["B0005"])


def update_times_us(bundle: cellgauge.Bundle, log: Log) -> Floats:
    monitor, times_ns = cellgauge.Monitor(bundle), []
    columns = log.time_s, log.current_a, log.voltage_v, log.cell_temperature_c()
    for sample in np.column_stack(columns)[:SINGLE_UPDATES].tolist():
        start_ns = time.perf_counter_ns()
        monitor.update(*sample)
        times_ns.append(time.perf_counter_ns() - start_ns)
    return np.array(times_ns) / 1000


def monitor_rows(chosen: list[str], bundle: cellgauge.Bundle) -> Iterator[Row]:
    log = cellgauge.read_log(data_path("ageing/nasa/B0005.bdf.parquet"))
    peer, samples = two_state_ukf(bundle.circuits[0]), samples_of(log[:PEER_SAMPLES], bundle)
    theirs = len(samples) / cpu_seconds(lambda: peer(samples))
    if "run" in chosen:
        ours = len(log) / cpu_seconds(lambda: cellgauge.Monitor(bundle).run(log))
        yield "`Monitor.run`, samples/s", f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.0f}"
    if "update" in chosen:
        median_us, slow_us = np.quantile(update_times_us(bundle, log), [0.5, 0.99])
        peer_us = 1e6 / theirs
        yield "`Monitor.update`, median, µs", f"{median_us:.1f}", f"{peer_us:.0f}", f"{peer_us / median_us:.1f}"
        yield "`Monitor.update`, 99th percentile, µs", f"{slow_us:.0f}", "", ""


def main() -> None:
    parser = row_parser(__doc__, ["spkf", "run", "update"])
    parser.add_argument("--bundle", help="a bundle trained on the NASA cells")
    options = parser.parse_args()
    rows = list(spkf_rows()) if "spkf" in options.rows else []
    if {"run", "update"} & set(options.rows):
        rows += monitor_rows(options.rows, nasa_bundle(options.bundle))
    print_table(["", "cellgauge", "filterpy", "Times faster"], rows)


if __name__ == "__main__":
    main()
