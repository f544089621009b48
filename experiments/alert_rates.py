"""How often the service's alerts of judgement are raised without cause, and how often a planted cause raises them.

The cells are those of service/, on bundles that `fit-cell` makes from their type's characterisation, and the measured
vehicles of fleet/, on the same simulated cells' bundles. Each log goes through the service's own code in one batch.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from harness import data_path, print_table

import cellgauge
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation.cells import Cells
from cellgauge.serving.service.estimation.ingest import Outcome, ingest
from cellgauge.serving.service.schemas import BatchOptions

CAPACITIES_AH = {"nmc": 5.113, "lfp": 2.251}
VEHICLES = {"vehicle01": ("nmc", 91, 150.0), "vehicle02": ("nmc", 91, 150.0), "vehicle08": ("lfp", 156, 645.0)}
"""Type, groups in series and rated Ah. The bus's groups are inferred from its pack and cell voltages."""
ALERTS = ("sensor_fault", "resistance_rise", "type_mismatch")
CONTACT_OHM_AH = 0.15

Case = tuple[str, cellgauge.Log]


def alerts_of(gauge: Gauge, log: cellgauge.Log) -> list[str]:
    """The alerts that are open at the log's end."""
    readings = np.array([log.time_s, log.current_a, log.voltage_v, log.cell_temperature_c()])
    batch = SampleBatch(["a"], [BatchOptions()], readings, np.array([0, len(log)]), [False])
    return ingest(partial(Cells, gauge, 0.0), batch, {}, Outcome()).latest["a"]["alerts"].split("|")


def vehicles() -> Iterator[Case]:
    for name, (kind, series, rated_ah) in VEHICLES.items():
        log = cellgauge.read_log(data_path(f"fleet/{name}.bdf.parquet"))
        yield (
            kind,
            replace(log, current_a=log.current_a * CAPACITIES_AH[kind] / rated_ah, voltage_v=log.voltage_v / series),
        )


def with_loose_contact(kind: str, log: cellgauge.Log) -> Case:
    ohm = (np.arange(len(log)) > len(log) // 2) * CONTACT_OHM_AH / CAPACITIES_AH[kind]
    return kind, replace(log, voltage_v=log.voltage_v + ohm * log.current_a)


def main() -> None:
    warnings.simplefilter("ignore", cellgauge.CellgaugeWarning)
    gauges, cells = {}, []
    for kind, capacity_ah in CAPACITIES_AH.items():
        gauges[kind] = Gauge.of(cellgauge.fit_cell(sorted(data_path(f"service/{kind}/fit").iterdir()), capacity_ah))
        cells += [(kind, cellgauge.read_log(path)) for path in sorted(data_path(f"service/{kind}/field").iterdir())]
    cases = {
        "Simulated duty": cells,
        "Measured vehicles": list(vehicles()),
        "Simulated duty, a loose contact from halfway": [with_loose_contact(*cell) for cell in cells],
        "Simulated duty, on the other chemistry's bundle": [({"nmc": "lfp", "lfp": "nmc"}[k], log) for k, log in cells],
        "Simulated duty, a cell 2.5 times as large": [
            (k, replace(log, current_a=2.5 * log.current_a)) for k, log in cells
        ],
    }
    rows = []
    for name, logs in cases.items():
        found = [alerts_of(gauges[kind], log) for kind, log in logs]
        rows.append([name, len(logs), *(sum(alert in alerts for alerts in found) for alert in ALERTS)])
    print_table(["Logs", "Count", *(f"`{alert}`" for alert in ALERTS)], rows)


if __name__ == "__main__":
    main()
