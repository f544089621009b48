"""An engine's fuel rate over speed and torque: measured, or from a simple model."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from cellgauge._types import Floats
from cellgauge.data.tables.names import Unit, spellings
from cellgauge.data.tables.small_table import Column, read_table
from cellgauge.errors import CellgaugeError, notice
from cellgauge.vehicle.spec import Engine

RADPS_PER_RPM = math.pi / 30
FASTEST_RADPS = 2000.0
"""No engine turns this fast, so a table that does is in rpm."""
BELIEVABLE_G_PER_KWH = (100.0, 2000.0)

_THROTTLE_COLUMNS = {
    "speed": Column(("speed", "engine speed"), spellings({Unit("rad/s"): "radps", Unit("rpm", RADPS_PER_RPM): "rpm"})),
    "torque": Column(("torque", "engine torque"), spellings({Unit("Nm"): "nm"})),
}
_MAP_FORM = "A fuel map has rising speeds in its header, rising torques in Nm in its first column, and g/s inside."


@dataclass(frozen=True, eq=False)
class FuelMap:
    """Fuel in g/s, with a row for each torque and a column for each speed."""

    torque_nm: Floats
    speed_radps: Floats
    fuel_gps: Floats

    def rate_gps(self, torque_nm: Floats, speed_radps: Floats) -> Floats:
        """Interpolate, and continue the edges outwards. Under the lowest torque the engine is only being dragged."""
        look_up = RegularGridInterpolator(
            (self.torque_nm, self.speed_radps), self.fuel_gps, bounds_error=False, fill_value=None
        )
        return np.maximum(look_up((np.maximum(torque_nm, self.torque_nm[0]), speed_radps)), 0.0)

    def best_g_per_j(self, engine: Engine) -> float:
        """The least fuel for a joule at the crankshaft, anywhere between idle and full throttle."""
        speed_radps = np.linspace(engine.idle_radps, engine.full_throttle_radps[-1], 50)
        torque_nm = np.outer(np.linspace(0.05, 1, 40), full_throttle_nm(engine, speed_radps))
        return float(np.min(self.rate_gps(torque_nm, speed_radps) / np.maximum(torque_nm * speed_radps, 1e-9)))


def full_throttle_nm(engine: Engine, speed_radps: Floats) -> Floats:
    """The most torque at each speed, and none beyond the highest."""
    return np.interp(speed_radps, engine.full_throttle_radps, engine.full_throttle_nm, right=0.0)


def willans_map(engine: Engine) -> FuelMap:
    """A Willans line: fuel does work at a fixed efficiency, and friction takes its share first."""
    speed_radps = np.linspace(0, engine.full_throttle_radps[-1], 60)
    friction_nm = engine.friction_nm + engine.friction_nm_per_radps * speed_radps
    torque_nm = np.array([-friction_nm.max() - 1, max(engine.full_throttle_nm)])
    indicated_w = np.add.outer(torque_nm, friction_nm) * speed_radps
    return FuelMap(torque_nm, speed_radps, indicated_w / (engine.indicated_efficiency * engine.fuel_j_per_g))


def read_fuel_map(path: Path, engine: Engine) -> FuelMap:
    """Read a grid of g/s. Its speeds are in rad/s, unless the corner's label says rpm."""
    table = read_table(path)
    corner, *labels = table.numbers
    try:
        speed_radps = np.array([float(label.replace(",", ".")) for label in labels])
    except ValueError as error:
        raise CellgaugeError(f"{path}: the header holds something other than speeds. {_MAP_FORM}") from error
    speed_radps *= RADPS_PER_RPM if "rpm" in corner.lower() else 1.0
    grid = np.column_stack(list(table.numbers.values()))
    torque_nm, fuel_gps = grid[:, 0], grid[:, 1:]
    if min(fuel_gps.shape) < 2 or not np.all(np.diff(speed_radps) > 0):
        raise CellgaugeError(f"{path} needs two or more rising speeds, and two or more torques. {_MAP_FORM}")
    for wrong, cause in (
        (~np.isfinite(grid).all(axis=1), "a number is missing"),
        ((fuel_gps < 0).any(axis=1), "a fuel rate is negative"),
        (np.diff(torque_nm, prepend=-np.inf) <= 0, "the torque does not rise"),
    ):
        if wrong.any():
            raise CellgaugeError(f"{table.place(int(wrong.argmax()))}: {cause}. {_MAP_FORM}")
    if speed_radps[-1] > FASTEST_RADPS:
        raise CellgaugeError(f"{path}: the speeds are too high for rad/s. If they are rpm, say so in the first label.")
    fuel_map = FuelMap(torque_nm, speed_radps, fuel_gps)
    best_g_per_kwh = 3.6e6 * fuel_map.best_g_per_j(engine)
    if not BELIEVABLE_G_PER_KWH[0] <= best_g_per_kwh <= BELIEVABLE_G_PER_KWH[1]:
        raise CellgaugeError(f"{path} gives {best_g_per_kwh:.3g} g/kWh at best, which no engine does. {_MAP_FORM}")
    if torque_nm[-1] < 0.9 * max(engine.full_throttle_nm) or speed_radps[-1] < 0.9 * engine.full_throttle_radps[-1]:
        notice(f"{path} ends short of the full-throttle curve, and is extrapolated. Give its own as --full-throttle.")
    return fuel_map


def read_full_throttle(path: Path) -> dict[str, list[float]]:
    """A table of speed and torque, as the keys of `Engine` that it replaces."""
    numbers = read_table(path, _THROTTLE_COLUMNS).numbers
    if numbers["speed"].max() > FASTEST_RADPS:
        raise CellgaugeError(f"{path}: the speeds are too high for rad/s. If they are rpm, write 'Speed (rpm)'.")
    return {"full_throttle_radps": numbers["speed"].tolist(), "full_throttle_nm": numbers["torque"].tolist()}
