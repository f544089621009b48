"""Notice a sensor that repeats its last reading while the cell carries on.

A repeated reading alone proves nothing: rests, constant currents and constant-voltage charges all repeat. So each
sensor is judged by what the other one says.
"""

from cellgauge._compile import kernel
from cellgauge._types import Record

STUCK_FIELDS = [
    ("last_current_a", "f8"),
    ("last_voltage_v", "f8"),
    ("held_from_a", "f8"),
    ("held_samples", "i8"),
    ("unseen_v", "f8"),
    ("voltage_stuck", "i8"),
    ("last_jump_v", "f8"),
    ("reversals", "f8"),
]
"""What the checks keep between samples. A filter's state includes these fields, and updates the first two."""

FEWEST_HELD_SAMPLES = 5
UNSEEN_SHARE = 0.012
"""A working sensor, however coarse, shows a change of this share of the cell's voltage."""
LEAST_TAPER, MOST_TAPER = -0.02, 0.98
"""A current between these shares of what it was when the voltage stopped is tapering."""
JUMP_SHARE = 0.004
"""A jump of this share of the voltage, on top of the noise, takes a change of load."""
JUMP_NOISE_STDS = 3.0
FEWEST_REVERSALS = 4
MOST_REVERSALS = 3.0 * FEWEST_REVERSALS
"""The count stops here, so that the flag clears in a bounded time."""
REVERSALS_FORGOTTEN = 0.01
"""Per quiet sample, so that rare glitches in a long rest do not add up."""


@kernel
def voltage_is_stuck(state: Record, current_a: float, voltage_v: float, r0_ohm: float, drift_v: float) -> bool:
    """Whether the voltage has stood still while it should have moved. `drift_v` is this step's change of OCV."""
    if voltage_v != state.last_voltage_v:
        state.held_from_a, state.held_samples, state.unseen_v, state.voltage_stuck = current_a, 0, 0.0, 0
        return False
    state.held_samples = min(state.held_samples + 1, FEWEST_HELD_SAMPLES)
    state.unseen_v += r0_ohm * (current_a - state.last_current_a) + drift_v
    # A charger that holds the voltage lets the current taper, and the reading may stay on after the current has ended.
    tapering = LEAST_TAPER * state.held_from_a**2 < current_a * state.held_from_a < MOST_TAPER * state.held_from_a**2
    if state.held_samples == FEWEST_HELD_SAMPLES and abs(state.unseen_v) > UNSEEN_SHARE * voltage_v and not tapering:
        state.voltage_stuck = 1
    return state.voltage_stuck == 1


@kernel
def current_is_stuck(state: Record, current_a: float, voltage_v: float, noise_v: float) -> bool:
    """Whether the voltage jumps to and fro, which it cannot do under the constant current that is reported."""
    jump_v = voltage_v - state.last_voltage_v
    if current_a != state.last_current_a:
        state.reversals, state.last_jump_v = 0.0, 0.0
    elif abs(jump_v) > JUMP_SHARE * voltage_v + JUMP_NOISE_STDS * noise_v:
        state.reversals = min(state.reversals + (jump_v * state.last_jump_v < 0.0), MOST_REVERSALS)
        state.last_jump_v = jump_v
    else:
        state.reversals = max(state.reversals - REVERSALS_FORGOTTEN, 0.0)
    # The count often lands on the threshold itself, where rounding would decide, so half a step is allowed.
    return state.reversals > FEWEST_REVERSALS - REVERSALS_FORGOTTEN / 2.0
