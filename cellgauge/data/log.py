"""The measurements of one cell."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError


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
    bms_soc
        The SOC that the battery's own management system reported, as a fraction.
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
    bms_soc: Floats | None = None

    def __post_init__(self) -> None:
        for column, values in self.columns().items():
            object.__setattr__(self, column, _as_floats(values, f"{self.name}: {column}"))
        lengths = {column: len(values) for column, values in self.columns().items()}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{column} has {length}" for column, length in lengths.items())
            raise CellgaugeError(f"{self.name}: the columns differ in length ({listed}). Give one value per sample.")

    def columns(self) -> dict[str, Floats]:
        """The columns that are present, by field name."""
        columns = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "name"}
        return {column: values for column, values in columns.items() if values is not None}

    def cell_temperature_c(self) -> Floats:
        """The best reading of the cell's temperature that the log has: the surface, else the surroundings, else NaN."""
        for column in (self.temperature_c, self.ambient_c):
            if column is not None:
                return column
        return np.broadcast_to(np.nan, len(self))

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Log":
        return Log(**{column: values[rows] for column, values in self.columns().items()}, name=self.name)


def _as_floats(values: ArrayLike, place: str) -> Floats:
    """Give every column one memory layout, so that each kernel is compiled once."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mM":  # NumPy would cast these to a count of whatever unit they are stored in
            raise TypeError("it holds dates or durations")
        floats = np.require(array, np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
    except (TypeError, ValueError) as error:
        raise CellgaugeError(f"{place} is not numeric ({error}). Give plain numbers, with NaN for none.") from error
    if floats.ndim != 1:
        raise CellgaugeError(f"{place} has shape {floats.shape}. Give a flat sequence with one value per sample.")
    return floats
