"""A drive cycle: a vehicle's speed over time."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.read import log_name
from cellgauge.data.tables.names import TIME_UNITS, Unit, spellings
from cellgauge.data.tables.small_table import Column, SmallTable, read_table
from cellgauge.errors import CellgaugeError, notice

FASTEST_MPS = 100.0
HARDEST_MPS2 = 12.0
"""More than tyres can give, so a trace that exceeds it is in other units than it was read in."""
STEEPEST_GRADE = 0.5

_SPEED_UNITS = spellings(
    {
        Unit("m/s"): "mps ms1 meterspersecond metrespersecond",
        Unit("km/h", over=3.6): "kph kmph kmhr kmh1",
        Unit("mph", 0.44704): "mih",
    }
)
_COLUMNS = {
    "time": Column(("time", "test time", "cycSecs", "seconds", "t"), TIME_UNITS),
    "speed": Column(("speed", "vehicle speed", "target speed", "velocity", "cycMps", "v"), _SPEED_UNITS),
    "grade": Column(("grade", "cycGrade", "slope", "gradient"), required=False),
    "fastsim": Column(("cycMps",), required=False),  # a name that holds its unit
}


@dataclass(frozen=True, eq=False)
class DriveCycle:
    """Speed and road grade (rise over run) at rising times.

    As with a log's current, a quantity per step belongs to the sample that ends the step, and is zero on the first.
    """

    time_s: Floats
    speed_mps: Floats
    grade: Floats
    name: str = "cycle"

    @property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def step_speed_mps(self) -> Floats:
        """The mean speed of each step, with which the work of accelerating equals the gain in kinetic energy."""
        return np.r_[0.0, (self.speed_mps[1:] + self.speed_mps[:-1]) / 2]

    @property
    def acceleration_mps2(self) -> Floats:
        return np.r_[0.0, np.diff(self.speed_mps) / np.diff(self.time_s)]

    @property
    def distance_km(self) -> float:
        return float(self.step_s @ self.step_speed_mps) / 1000


def read_cycle(path: str | os.PathLike[str]) -> DriveCycle:
    """Read a table of time, speed and optionally grade. Units come from the header, as in ``Speed (km/h)``."""
    table = read_table(path, _COLUMNS)
    time_s, speed_mps = table.numbers["time"], table.numbers["speed"]
    if len(time_s) < 2:
        raise CellgaugeError(f"{table.source} has one row. A drive cycle needs at least two.")
    cycle = DriveCycle(time_s, speed_mps, table.numbers.get("grade", np.zeros(len(time_s))), log_name(path))
    _check(cycle, table)
    if "speed" not in table.units and "fastsim" not in table.numbers:
        notice(f"{table.source} gives no unit for its speed, so it is read as m/s. Write one as in 'Speed (km/h)'.")
    return cycle


def _check(cycle: DriveCycle, table: SmallTable) -> None:
    def refuse(wrong: NDArray[np.bool_], message: str) -> None:
        if wrong.any():
            raise CellgaugeError(f"{table.place(int(wrong.argmax()))}: {message}")

    units = "Put the units in the header, as in 'Time (s)' and 'Speed (km/h)'."
    refuse(~np.isfinite(cycle.time_s + cycle.speed_mps + cycle.grade), "a number is missing. Fill or delete the row.")
    refuse(np.diff(cycle.time_s, prepend=-np.inf) <= 0, "the time does not rise. Sort the rows, and drop repeats.")
    refuse(cycle.speed_mps < 0, "the speed is negative. Give it without a sign.")
    refuse(cycle.speed_mps > FASTEST_MPS, f"the speed is over {3.6 * FASTEST_MPS:g} km/h. {units}")
    refuse(abs(cycle.acceleration_mps2) > HARDEST_MPS2, f"the speed changes faster than tyres allow. {units}")
    refuse(abs(cycle.grade) > STEEPEST_GRADE, "the road is too steep. Give the grade as a fraction, not percent.")
