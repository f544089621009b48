"""The figures that docs/filters.md sets beside each source's claim about its filter.

    python experiments/source_claims.py [--rows dolk li ...] [--pybamm pybamm-env/bin/python]

All filters have their default tuning. Errors are in points of SOC. The row `li` needs an environment with PyBaMM.

Data: P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1; A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1; and the
lead-acid telemetry of V. Sulzer (2019), arXiv:1902.01774.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from compare_filters import UNSCORED_S, fitted, unseen_runs
from drive_cycles import rms
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge import Bundle, Log, Monitor
from cellgauge._types import Floats
from cellgauge.bundle.manifest import Manifest
from cellgauge.cell.model import TABLE_SOC, CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.screening import SampleLimits
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soc.filters.names import FILTERS
from cellgauge.estimators.soh.ranges import Ranges
from cellgauge.training.circuit.cell_fit import fit_cell
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.identify import Prbs, identify_prbs

Rows = Iterator[tuple[str, ...]]
ON_RANDLES = ("sliding-mode", "sliding-mode-mapped", "linear-kf", "linear-kf-mapped")


def errors(bundle: Bundle, log: Log, soc: Floats, guess: float, **options: Any) -> Floats:
    """The error of each sample after the first 15 minutes."""
    error = Monitor(bundle, initial_soc=guess, **options).run(log).soc.to_numpy() - soc
    return error[log.time_s >= log.time_s[0] + UNSCORED_S]


def summary(label: str, runs: list[Floats]) -> tuple[str, ...]:
    error = 100 * np.abs(np.concatenate(runs))
    return label, f"{error.mean():.2f}", f"{rms(error):.2f}", f"{error.max():.2f}"


def simulated(model: CellModel, load: Log, soc: float, noise_v: float) -> tuple[Log, Floats]:
    load = replace(load, temperature_c=np.full(len(load), 25.0), net_capacity_ah=None)
    truth = simulate(model, load, soc)
    return replace(load, voltage_v=np.random.default_rng(0).normal(truth.voltage_v, noise_v)), truth.soc


def bundle_of(model: CellModel, log: Log) -> Bundle:
    capacity_ah = model.capacity_ah
    limits = (
        SampleLimits.from_logs([log], capacity_ah),
        Ranges.from_logs([log]),
        PowerLimits.from_logs([log], capacity_ah),
    )
    return Bundle(Manifest(capacity_ah, *limits), (model,))


def la92(scale: float) -> Log:
    """The measured LA92 current, scaled."""
    log, _ = next(unseen_runs("panasonic", pattern="25degC_LA92*"))
    return replace(log, current_a=scale * log.current_a)


def dolk() -> Rows:
    """Measured Panasonic cycles, from full and a guess of 50%."""
    for label, pattern in (("25 °C", "25degC*"), ("-10 to 25 °C", "*")):
        runs = list(unseen_runs("panasonic", pattern=pattern))
        for name in ("ekf", "ukf"):
            yield summary(f"{name}, {label}", [errors(fitted("panasonic"), *run, 0.5, filter=name) for run in runs])


def li(python: str) -> Rows:
    """Simulated by PyBaMM. One RC branch is fitted, and tried on another cycle from full and three guesses."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([python, str(Path(__file__).with_name("pybamm_cell.py")), folder], check=True)
        slow, fit, test = (cellgauge.read_log(Path(folder, f"{name}.bdf.csv")) for name in ("slow", "fit", "test"))
    capacity_ah = -slow.net_capacity_ah[-1]
    soc = 1 + test.net_capacity_ah / capacity_ah
    for label, tabulated in (("constant resistances", False), ("tables over SOC", True)):
        structure = Structure(branches=1, hysteresis=False, tabulated=tabulated, nonlinear=False)
        bundle = bundle_of(fit_cell([slow, fit], capacity_ah, structure).model, fit)
        for name in ("ekf", "joint-ekf", "joint-ekf-rc"):
            runs = [errors(bundle, test, soc, guess, filter=name) for guess in (0.5, 0.6, 0.7)]
            yield summary(f"{name}, {label}", runs)


def nejad_prbs() -> Rows:
    """Simulated: Nejad's NMC cell at 80%, and a bundle of his datasheet values, from a guess of 20%."""
    ocv_v = [3.2, 3.455, 3.536, 3.598, 3.636, 3.671, 3.740, 3.839, 3.937, 4.047, 4.18]
    cell = CellModel.constant(3.6, ocv_v, 0.02695, [(0.0032, 0.0032 * 17.08), (0.0126, 0.0126 * 1853)])
    log, soc = simulated(cell, la92(0.8), 0.8, 0.001)
    bundle = bundle_of(CellModel.constant(3.6, ocv_v, 0.02, [(0.01, 1.0), (0.01, 10.0)]), log)
    found = identify_prbs(simulated(cell, Prbs(0.4 * 3.6).profile(10), 0.8, 0.001)[0], branches=2)
    for label, start in (("datasheet", None), ("PRBS", found.start)):
        monitor = Monitor(bundle, initial_soc=0.2, filter="dual-ekf", start_from=start)
        monitor.run(log)
        slow = monitor.tracked_circuit.branches[-1]
        label = f"dual-ekf, {label} start; R1 ends {slow.r_ohm / 0.0126 - 1:+.0%}, tau1 {slow.tau_s / 23.35 - 1:+.0%}"
        yield summary(label, [errors(bundle, log, soc, 0.2, filter="dual-ekf", start_from=start)])


def nejad_lfp() -> Rows:
    """Measured A123 cycles, from a guess of 20%."""
    for label, from_soc in (("joined at 80%", 0.8), ("from full", 1.0)):
        runs = list(unseen_runs("a123", from_soc))
        for name in ("dual-ekf", "adaptive-ekf"):
            yield summary(f"{name}, {label}", [errors(fitted("a123"), *run, 0.2, filter=name) for run in runs])


def gould() -> Rows:
    """Simulated: Gould's 12 V test vector from a guess of empty. Then Rt triples near empty, unknown to the filter."""
    model = CellModel.constant(48.0, [11.38, 13.3], 0.08, [(0.03, 150.0)])
    growth = np.ones_like(model.resistance_ohm)
    growth[1] = np.interp(TABLE_SOC, [0.1, 0.4], [3.0, 1.0])[:, None]
    for label, cell in (("exact", model), ("Rt rises", replace(model, resistance_ohm=growth * model.resistance_ohm))):
        load = la92(1.0)
        load = replace(load, current_a=np.clip(16.5 * load.current_a, -30.0, 30.0))
        log, soc = simulated(cell, load, 1.0, 0.005)
        for name in ON_RANDLES:
            yield summary(f"{name}, {label}", [errors(bundle_of(model, log), log, soc, 0.0, filter=name)])


def lead_acid() -> Rows:
    """Measured 12 V telemetry, split by time: fitted on four cycles, and scored on the discharges of the next four.

    The truth is the charge drawn since each recharge, over 20 Ah. The filter runs on through the recharges.
    """
    log, capacity_ah = cellgauge.read_log(data_path("lead_acid/telemetry.csv")), 20.0
    log = log[np.isfinite(log.voltage_v + log.current_a)]
    loaded = np.flatnonzero(np.abs(log.current_a) > 0.3)
    starts = [0, *(row - 3 for before, row in pairwise(loaded) if log.current_a[before] > 0 > log.current_a[row])]
    bundle = cellgauge.fit_cell([log[first:stop] for first, stop in pairwise(starts[:5])], capacity_ah)
    later, soc = log[starts[4] :], []
    for first, stop in pairwise([*starts[4:], len(log)]):
        cycle = log[first:stop]
        counted = 1 + np.cumsum(cycle.current_a * np.diff(cycle.time_s, prepend=cycle.time_s[0])) / 3600 / capacity_ah
        soc.append(np.where(cycle.current_a < -0.3, counted, np.nan))
    for name in FILTERS:
        error = errors(bundle, later, np.concatenate(soc), 0.7, filter=name)
        yield summary(name, [error[np.isfinite(error)]])


def main() -> None:
    claims = {claim.__name__.replace("_", "-"): claim for claim in (dolk, li, nejad_prbs, nejad_lfp, gould, lead_acid)}
    parser = row_parser(__doc__, claims)
    parser.add_argument("--pybamm", default=sys.executable, metavar="PYTHON", help="an interpreter that has PyBaMM")
    options = parser.parse_args()
    for name in options.rows:
        print(f"{name}: {claims[name].__doc__.splitlines()[0]}\n")
        print_table(["", "Mean", "RMSE", "Worst"], li(options.pybamm) if name == "li" else claims[name]())


if __name__ == "__main__":
    main()
