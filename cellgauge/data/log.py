"""The measurements of one cell."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Log:
    """One cell's measurements, a row per sample, with any faults left in.

    Positive current charges. A missing reading is NaN, and a column that the source lacks is None.

    Attributes
    ----------
    time_s, current_a, voltage_v
        The voltage is all NaN in a log that was read as a load profile.
    temperature_c, ambient_c
        Temperature of the cell's surface and of its surroundings.
    cycle
        The cycler's cycle number, which labels refer to.
    net_capacity_ah
        The cycler's own charge counter.
    unix_time_s
        The wall clock.
    name
        The file's name without its known extensions.
    """

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    ambient_c: Floats | None = None
    cycle: Floats | None = None
    net_capacity_ah: Floats | None = None
    unix_time_s: Floats | None = None
    name: str = "log"

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Log":
        columns = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "name"}
        return replace(self, **{name: values[rows] for name, values in columns.items() if values is not None})
