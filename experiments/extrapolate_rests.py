"""How well the start of a rest predicts its end, on the measured pulse tests of the Panasonic cell.

    python experiments/extrapolate_rests.py

Every rest of about twenty minutes is cut short and extrapolated. A figure is the RMS distance in mV from the voltage
at the rest's real end, which stands in for the settled voltage although the cell is still moving a little.

Data: P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1.
"""

import numpy as np
from drive_cycles import CAPACITY_AH, rms
from harness import data_path, print_table

import cellgauge
from cellgauge import Log
from cellgauge.pipelines.indicators import rest_voltages

WHOLE_REST_S, CUTS_S = 1100.0, (120.0, 300.0)


def row(log: Log, cut_s: float) -> list[object]:
    errors_v = []
    for whole in rest_voltages(log, CAPACITY_AH["panasonic"]):
        if whole.duration_s > WHOLE_REST_S:
            seen = (log.time_s >= whole.start_s - 5) & (log.time_s <= whole.start_s + cut_s)
            cut = rest_voltages(log[seen], CAPACITY_AH["panasonic"])[-1]
            errors_v.append(np.array([cut.last_v, cut.exponential_v, cut.power_law_v]) - whole.last_v)
    return [log.name, len(errors_v), f"{cut_s:g}", *(f"{1000 * rms(errors):.1f}" for errors in np.transpose(errors_v))]


def main() -> None:
    logs = [cellgauge.read_log(path) for path in sorted(data_path("drive/panasonic/pulse").iterdir())]
    header = ["Log", "Rests", "Cut at, s", "Last reading", "Exponential", "Power law"]
    print_table(header, (row(log, cut_s) for log in logs for cut_s in CUTS_S))


if __name__ == "__main__":
    main()
