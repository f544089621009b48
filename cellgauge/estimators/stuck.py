"""Notice a sensor that repeats its last reading while the cell carries on.

A repeated reading alone proves nothing: rests, constant currents and constant-voltage charges all repeat. So each
sensor is judged by what the other one says.
"""

import numpy as np

from cellgauge._compile import Record, kernel

STUCK_FIELDS = [
    ("last_current_a", "f8"),
    ("last_voltage_v", "f8"),
    ("voltage_repeats", "i8"),
    ("unseen_v", "f8"),
    ("last_jump_v", "f8"),
    ("reversals", "i8"),
]
"""What `watch_sensors` keeps between samples. A filter's state includes these fields."""

STUCK_STATE = np.dtype(STUCK_FIELDS)

FEWEST_REPEATS = 5
FEWEST_REVERSALS = 4
UNSEEN_SHARE = 0.015
"""A working sensor, however coarse, shows a change of this share of the cell's voltage."""
JUMP_SHARE = 0.006
"""A jump of this share of the voltage is more than a sensor's noise."""


@kernel
def watch_sensors(
    state: Record, current_a: float, voltage_v: float, resistance_ohm: float, drift_v: float
) -> tuple[bool, bool]:
    """Return whether the current sensor, and whether the voltage sensor, is stuck.

    `resistance_ohm` is the cell's immediate resistance, and `drift_v` the change of OCV over this step.
    """
    change_a, change_v = current_a - state.last_current_a, voltage_v - state.last_voltage_v
    if change_v != 0.0:
        state.voltage_repeats, state.unseen_v = 0, 0.0
    else:
        state.voltage_repeats += 1
        # While a charger holds the voltage, the falling current cancels the drift. Otherwise the two add up.
        tapering = current_a * state.last_current_a > 0.0 and abs(current_a) < abs(state.last_current_a)
        state.unseen_v = state.unseen_v if tapering else state.unseen_v + abs(resistance_ohm * change_a + drift_v)

    # Under a truly constant current the voltage moves one way. Jumps to and fro mean that the load is changing.
    if change_a != 0.0:
        state.reversals, state.last_jump_v = 0, 0.0
    elif abs(change_v) > JUMP_SHARE * voltage_v:
        state.reversals += change_v * state.last_jump_v < 0.0
        state.last_jump_v = change_v

    state.last_current_a, state.last_voltage_v = current_a, voltage_v
    voltage_stuck = state.voltage_repeats >= FEWEST_REPEATS and state.unseen_v > UNSEEN_SHARE * voltage_v
    return state.reversals >= FEWEST_REVERSALS, voltage_stuck
