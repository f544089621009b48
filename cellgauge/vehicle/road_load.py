"""The force and power that a vehicle needs at its wheels to follow a drive cycle."""

import math
from dataclasses import dataclass

import numpy as np

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.vehicle.cycle import DriveCycle

GRAVITY_MPS2 = 9.81


@dataclass(frozen=True)
class RoadLoad:
    """What resists a vehicle's motion. The defaults are Nejad's (2017) compact car, but the drag is assumed.

    Attributes
    ----------
    rotating_mass_kg
        The inertia of the wheels and the drivetrain, as a mass that resists acceleration but has no weight.
    """

    mass_kg: float = 1521.0
    rolling_coefficient: float = 0.012
    drag_coefficient: float = 0.29
    frontal_area_m2: float = 2.27
    air_density_kg_per_m3: float = 1.225
    rotating_mass_kg: float = 0.0
    headwind_mps: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value):
                raise CellgaugeError(f"The vehicle's {name} is {value:g}. Give a finite number.")
            if name != "headwind_mps" and (value < 0 or (name == "mass_kg" and value == 0)):
                raise CellgaugeError(f"The vehicle's {name} is {value:g}. Give a positive number.")

    def wheel_force_n(self, cycle: DriveCycle) -> Floats:
        """The tractive force in each step: negative when braking, and zero at a standstill."""
        speed_mps, slope = cycle.step_speed_mps, np.arctan(cycle.grade)
        air_mps = speed_mps + self.headwind_mps
        inertia_n = (self.mass_kg + self.rotating_mass_kg) * cycle.acceleration_mps2
        road_n = self.mass_kg * GRAVITY_MPS2 * (self.rolling_coefficient * np.cos(slope) + np.sin(slope))
        drag_n = self.air_density_kg_per_m3 * self.drag_coefficient * self.frontal_area_m2 * air_mps * abs(air_mps) / 2
        return np.where(speed_mps > 0, inertia_n + road_n + drag_n, 0.0)

    def wheel_power_w(self, cycle: DriveCycle) -> Floats:
        """The tractive power in each step."""
        return self.wheel_force_n(cycle) * cycle.step_speed_mps
