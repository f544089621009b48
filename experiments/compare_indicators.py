"""The indicators that need no training, beside the learned SOH, on NASA cells that the bundle never saw.

    python experiments/compare_indicators.py [--rows B0005 B0006] [--work DIR]

Each cell is left out in turn. The work folder is that of soh_accuracy.py: its bundles are reused, and missing ones are
trained. A figure is the mean absolute error in points against the listed capacity, and in brackets the correlation.

"Learned" is read at the end of each discharge, when the gauge has also counted the charge. "Learned, window only"
starts a fresh gauge on each discharge, and shows it only the part from 80% to 20% SOC, which the slopes use.
"Capacitance, calibrated" follows Gould: a straight line to capacity, fitted to the very cycles that are scored.

Data: B. Saha and K. Goebel (2007), NASA Ames Prognostics Data Repository.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import data_path, print_table, row_parser
from soh_accuracy import RATED_AH, left_out

from cellgauge import Bundle, Monitor
from cellgauge.analysis.indicators import LINEAR_SOC
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.pipelines.indicators import SOH_LABELS, indicator_table

CELLS = ("B0005", "B0006", "B0007", "B0018")
CUTOFF_V = 2.7
LABELS = SOH_LABELS | {"window_soh": "Learned, window only", "calibrated_soh": "Capacitance, calibrated"}


def learned_in_window(bundle: Bundle, cell: LabelledCell) -> pd.Series:
    inside = (cell.soc > LINEAR_SOC[0]) & (cell.soc < LINEAR_SOC[1])
    estimates = {}
    for phase in cell.phases:
        if phase.kind == "discharge" and inside[phase.rows].any():
            piece = cell.screened.log[phase.start + np.flatnonzero(inside[phase.rows])]
            estimates[cell.cycle[phase.start]] = Monitor(bundle).run(piece).soh.iloc[-1]
    return pd.Series(estimates)


def figures(bundle: Bundle, cell: LabelledCell) -> list[str]:
    table = indicator_table(cell.log, RATED_AH["nasa"], bundle, CUTOFF_V).set_index("cycle")
    table["window_soh"] = learned_in_window(bundle, cell)
    true_soh = pd.Series(cell.capacities.capacity_ah / RATED_AH["nasa"], cell.capacities.cycle)
    known = table.dropna(subset=["bulk_capacitance_f", "measured_soh"])
    table["calibrated_soh"] = np.polyval(
        np.polyfit(known.bulk_capacitance_f, known.measured_soh, 1), table.bulk_capacitance_f
    )
    return [
        f"{100 * (table[column] - true_soh).abs().mean():.2f} ({table[column].corr(true_soh):.2f})" for column in LABELS
    ]


def main() -> None:
    parser = row_parser(__doc__, CELLS)
    parser.add_argument("--work", type=Path, default=Path("soh-accuracy"), help="default: %(default)s")
    options = parser.parse_args()
    pairs = left_out("nasa", data_path("ageing/nasa"), options.rows, options.work)
    columns = [figures(bundle, cell) for bundle, cell in pairs]
    print_table(["SOH from", *options.rows], zip(LABELS.values(), *columns, strict=True))


if __name__ == "__main__":
    main()
