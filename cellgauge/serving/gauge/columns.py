"""Between a log's columns and the rows that the passes work on."""

from typing import Any

from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Records


@kernel
def put_samples(rows: Records, samples: Floats) -> None:
    """Copy time, current, voltage and temperature into the rows."""
    for index, row in enumerate(rows):
        row.time_s, row.current_a = samples[0, index], samples[1, index]
        row.voltage_v, row.temperature_c = samples[2, index], samples[3, index]


@kernel
def take_estimates(rows: Records, start: int, columns: tuple[NDArray[Any], ...]) -> None:
    """Copy rows into a column for each of `FIELDS`. NumPy would go through the rows once per column."""
    time_s, soc, soc_std, soh, soh_low, soh_high, soh_class, discharge_w, charge_w, flags = columns[:10]
    discharge_by, charge_by, measured = columns[10:]
    for index, row in enumerate(rows, start):
        time_s[index], soc[index], soc_std[index], flags[index] = row.time_s, row.soc, row.soc_std, row["flags"]
        soh[index], soh_low[index], soh_high[index], soh_class[index] = (
            row.soh,
            row.soh_low,
            row.soh_high,
            row.soh_class,
        )
        discharge_w[index], charge_w[index] = row.discharge_limit_w, row.charge_limit_w
        discharge_by[index], charge_by[index] = row.discharge_limited_by, row.charge_limited_by
        measured[index] = row.soh_measured
