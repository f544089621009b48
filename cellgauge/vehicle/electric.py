"""The current that an electric vehicle draws from each of its cells (Nejad 2017)."""

import math
from dataclasses import dataclass

import numpy as np

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError


@dataclass(frozen=True)
class ElectricDrive:
    """A pack at a fixed voltage, and the drivetrain between it and the wheels. The defaults are Nejad's, lossless.

    Attributes
    ----------
    efficiency
        From the pack to the wheels, and the same on the way back.
    regeneration
        The share of braking that the motor does.
    """

    pack_voltage_v: float = 360.0
    pack_capacity_ah: float = 65.0
    efficiency: float = 1.0
    regeneration: float = 1.0
    auxiliary_w: float = 0.0

    def __post_init__(self) -> None:
        fraction = "a fraction up to 1, not percent"
        for name, valid, remedy in (
            ("pack_voltage_v", 0 < self.pack_voltage_v < math.inf, "a positive number"),
            ("pack_capacity_ah", 0 < self.pack_capacity_ah < math.inf, "a positive number"),
            ("efficiency", 0 < self.efficiency <= 1, f"{fraction}, and above 0"),
            ("regeneration", 0 <= self.regeneration <= 1, fraction),
            ("auxiliary_w", 0 <= self.auxiliary_w < math.inf, "zero or more"),
        ):
            if not valid:
                raise CellgaugeError(f"The vehicle's {name} is {getattr(self, name):g}. Give {remedy}.")

    def pack_power_w(self, wheel_power_w: Floats) -> Floats:
        """The power into the pack, which is negative while it drives the wheels."""
        share = np.where(wheel_power_w > 0, 1 / self.efficiency, self.efficiency * self.regeneration)
        return 0.0 - share * wheel_power_w - self.auxiliary_w

    def c_rate(self, wheel_power_w: Floats) -> Floats:
        """The current of any cell of the pack, per Ah of that cell."""
        return self.pack_power_w(wheel_power_w) / (self.pack_voltage_v * self.pack_capacity_ah)
