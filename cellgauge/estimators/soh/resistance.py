"""Resistance health: how the voltage answers current steps, against how the healthiest circuit would answer them.

The circuit is read at the present SOC and temperature, which corrects for both as far as the bundle's tables allow.
"""

import math
from typing import Any

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import conditions_at, easing, look_up, retention
from cellgauge.cell.model import BRANCHES
from cellgauge.features.buffers import STEP_C_RATE

LOWEST_SOC = 0.15
"""Nearer empty, resistance depends on SOC more than on health."""

LONGEST_STEP_S = 60.0

MEMORY = 10.0
"""Charge throughput, in rated capacities, over which old steps are forgotten."""

RESISTANCE_STATE = np.dtype([("current_a", "f8"), ("voltage_v", "f8"), ("measured", "f8"), ("expected", "f8")])
"""The last sample, and the two sums of a least-squares ratio."""


@kernel
def track_resistance(
    state: Record, new: Record, soc: float, step_s: float, current_a: float, voltage_v: float, temperature_c: float
) -> None:
    """Take an accepted sample. `new` is the circuit of the healthiest class."""
    change_a, change_v = current_a - state.current_a, voltage_v - state.voltage_v
    started, state.current_a, state.voltage_v = state.voltage_v != 0.0, current_a, voltage_v
    if not (started and step_s <= LONGEST_STEP_S):
        return
    kept = 1.0 / (1.0 + abs(current_a) * step_s / (3600.0 * MEMORY * new.capacity_ah))
    if state.expected > 1e-12:  # the ratio outlives any stretch without steps
        state.measured *= kept
        state.expected *= kept
    if abs(change_a) > STEP_C_RATE * new.capacity_ah and soc > LOWEST_SOC:
        conditions = conditions_at(new, new.capacity_ah, temperature_c)
        elements, left = look_up(new, conditions, soc), retention(new, step_s, 0.0)
        loaded: Any = (soc, current_a, current_a, current_a)
        ohm, shares = elements.r0_ohm, easing(conditions, loaded)
        for branch in range(BRANCHES):
            ohm += elements.branch_ohm[branch] * shares[branch] * (1.0 - left[branch])
        state.measured += change_v * ohm * change_a
        state.expected += (ohm * change_a) ** 2


@kernel
def resistance_ratio(state: Record) -> float:
    """Resistance over the healthiest circuit's, or NaN before the first step."""
    return state.measured / state.expected if state.expected > 0.0 else math.nan
