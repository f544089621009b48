"""The circuit structures and the forms of OCV, on measured drive cycles that the fit never saw.

    python experiments/compare_circuits.py [--rows rint 2rc ...] [--cells panasonic a123]

Each circuit is fitted on drive/CELL/fit and tried on drive/CELL/test, with the default filter. Voltage is simulated
from the current and the measured temperature. The SOC trials are those of drive_cycles.py: the gauge is told 45%,
and starts either from full or under load at 75%. Every figure is the mean over the cycles of an RMSE.

Data: P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1, and A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from drive_cycles import CAPACITY_AH, simulation_figures, soc_figures
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge import Log
from cellgauge.errors import CellgaugeWarning
from cellgauge.training.circuit.structures import STRUCTURES

ROWS = {name: (name, "table") for name in STRUCTURES} | {
    f"full-{ocv}": ("full", ocv) for ocv in ("polynomial", "spline")
}
COLUMNS = {
    "Voltage RMSE, mV": "voltage, mV",
    "SOC RMSE from full, points": "SOC from full",
    "SOC RMSE under load, points": "SOC under load",
}


@cache
def logs(cell: str, part: str) -> list[Log]:
    return [cellgauge.read_log(path) for path in sorted(data_path(f"drive/{cell}/{part}").iterdir())]


def figures(cell: str, structure: str, ocv: str) -> list[str]:
    bundle = cellgauge.fit_cell(logs(cell, "fit"), CAPACITY_AH[cell], structure=structure, ocv=ocv)
    random = np.random.default_rng(1)
    cycles = pd.DataFrame(
        soc_figures(bundle, log, random) | simulation_figures(bundle, log) for log in logs(cell, "test")
    )
    return [f"{cycles[column].mean():.{1 if 'mV' in column else 2}f}" for column in COLUMNS]


def main() -> None:
    parser = row_parser(__doc__, ROWS)
    parser.add_argument("--cells", nargs="+", choices=list(CAPACITY_AH), default=list(CAPACITY_AH))
    options = parser.parse_args()
    warnings.simplefilter("ignore", CellgaugeWarning)  # each structure would repeat the same notes on the data
    print_table(
        ["Structure", *(f"{cell}: {label}" for cell in options.cells for label in COLUMNS.values())],
        ([row, *(text for cell in options.cells for text in figures(cell, *ROWS[row]))] for row in options.rows),
    )


if __name__ == "__main__":
    main()
