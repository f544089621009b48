"""A circuit fit against PyBOP's, on the same drive cycle and the same circuit, to equal error, in CPU time.

    python -m venv pybop-env && pybop-env/bin/pip install pybop
    python experiments/benchmark_fit.py pybop-env/bin/python [--rows l-bfgs-b slsqp nelder-mead]

The circuit is R0 and two RC branches, all constant, and the data is the Panasonic cell's US06 cycle at 25 °C.
cellgauge's time covers the whole of `fit_cell`: it also finds the OCV curve and the filter's noise settings.
PyBOP is given that OCV curve, cellgauge's own first guess, logarithmic parameters and its recommended solver. Its clock
starts once its model is built, and stops at the first trial whose RMSE is within 1% of cellgauge's. Imports and
compilation count for neither. Each row is one of its optimisers, and the fair ratio is the smallest.
"""

import json
import os
import subprocess
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from harness import cpu_seconds, data_path, print_table, row_parser

import cellgauge
from cellgauge.cell.model import OCV_SOC
from cellgauge.data.screening import screen_log
from cellgauge.training.circuit.cell_fit import CellFit, fit_cell
from cellgauge.training.circuit.fit import first_guess
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import make_run

CAPACITY_AH = 2.9
STRUCTURE = Structure(branches=2, hysteresis=False, tabulated=False, nonlinear=False)
EQUAL_ERROR = 1.01


def peer_problem(log: cellgauge.Log, fit: CellFit) -> dict[str, object]:
    """What `pybop_fit.py` reads."""
    runs = make_run(screen_log(log, fit.limits), fit.logs[0].soc, CAPACITY_AH, 1.0, len(log))
    guess = first_guess(runs, CAPACITY_AH, STRUCTURE)
    return {
        "time_s": (log.time_s - log.time_s[0]).tolist(),
        "current_a": log.current_a.tolist(),
        "voltage_v": log.voltage_v.tolist(),
        "capacity_ah": CAPACITY_AH,
        "ocv_soc": OCV_SOC.tolist(),
        "ocv_v": fit.model.ocv_v.tolist(),
        "resistance_ohm": np.mean(guess.resistance_ohm[: 1 + STRUCTURE.branches], axis=(1, 2)).tolist(),
        "time_constant_s": guess.time_constant_s[: STRUCTURE.branches].tolist(),
        "target_rmse_v": EQUAL_ERROR * fit.voltage_rmse_mv / 1000,
    }


def table_rows(python: str, methods: Sequence[str], patience_s: float) -> Iterator[tuple[object, ...]]:
    measured = cellgauge.read_log(data_path("drive/panasonic/test/25degC_US06.bdf.parquet"))
    log = cellgauge.Log(measured.time_s, measured.current_a, measured.voltage_v)
    fit = fit_cell([log], CAPACITY_AH, STRUCTURE)
    ours_s = cpu_seconds(lambda: fit_cell([log], CAPACITY_AH, STRUCTURE))
    yield "cellgauge", f"{ours_s:.3f}", f"{fit.voltage_rmse_mv:.2f}", "", ""
    for method in methods:
        problem = json.dumps(peer_problem(log, fit) | {"method": method, "patience_s": patience_s})
        command = [python, str(Path(__file__).with_name("pybop_fit.py"))]
        peer = json.loads(subprocess.check_output(command, input=problem, text=True).splitlines()[-1])
        ratio = f"{peer['cpu_s'] / ours_s:.0f}"
        ratio = ratio if peer["reached"] else f"{ratio}, and still short of equal error"
        name = f"PyBOP {peer['version']}, {method}"
        yield name, f"{peer['cpu_s']:.1f}", f"{1000 * peer['rmse_v']:.2f}", peer["trials"], ratio


def main() -> None:
    parser = row_parser(__doc__, ["l-bfgs-b", "slsqp", "nelder-mead"])
    parser.add_argument("python", help="the interpreter of an environment that has PyBOP")
    parser.add_argument("--patience", type=float, default=40.0, help="CPU seconds for each optimiser (default: 40)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cellgauge.CellgaugeWarning)  # the thermal model is left out on purpose
    header = ["Fit", "CPU, s", "RMSE, mV", "Simulations", "Times cellgauge's"]
    print_table(header, table_rows(options.python, options.rows, options.patience))


if __name__ == "__main__":
    main()
