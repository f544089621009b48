"""The lumped thermal model's equations."""

import math

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import Conditions, look_up


@kernel
def heat_w(circuit: Record, conditions: Conditions, soc: float, current_a: float, voltage_v: float) -> float:
    """The power lost in the cell: whatever passes its terminals without being stored at the OCV."""
    return current_a * (voltage_v - look_up(circuit, conditions, soc).ocv_v)


@kernel
def warm(
    temperature_c: float,
    ambient_c: float,
    power_w: float,
    step_s: float,
    heat_capacity_j_per_k: float,
    resistance_k_per_w: float,
) -> float:
    """The temperature after a step of constant heating. It is exact for a step of any length."""
    settled_c = ambient_c + power_w * resistance_k_per_w
    return settled_c + (temperature_c - settled_c) * math.exp(-step_s / (heat_capacity_j_per_k * resistance_k_per_w))
