"""A constant current or power held for a horizon, and the search for the largest that stays within the limits.

A direction is a `sign` s, +1 to charge and -1 to discharge, and currents I are magnitudes. A hold's utilisation u is
the largest fraction of the headroom to any limit that it takes up, at any moment:

    voltage   (s (V - V0) + margin) / (s (V_limit - V0))    V0 is the terminal voltage now, at zero current
    current   I / I_limit
    losses    sqrt(s I (V - OCV) / P_limit)
    SOC       |SOC_end - SOC_start| / SOC headroom

Each is about proportional to the current, so the secant method solves u(I) = 1 in a few trials.
"""

import math
from typing import Any, NamedTuple

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import BRANCH, HYSTERESIS, SOC, Conditions, clip, retention, terminal_voltage

TOLERANCE = 0.004
"""The search ends this close to the utilisation that it aims for, and always below it."""
MOST_TRIALS, SECANT_TRIALS = 20, 6
POWER_TOLERANCE, MOST_CORRECTIONS = 0.001, 8
"""For Newton's method on the current that gives a constant power at one moment, with dP/dI = V + s R0 I."""
LEAST_POWER_SLOPE = 0.25
"""The floor of that slope, as a fraction of V0. The slope itself vanishes at maximum power transfer."""
COLLAPSE_UTILISATION = 2.0
"""The voltage has collapsed, so the rest of the hold is not simulated."""

CellState = Any
"""A cell's state as a tuple, which the circuit's kernels index like an array but which stays in registers."""


class Hold(NamedTuple):
    """The starting state and the limits of a hold in one direction."""

    sign: float
    duration_s: float
    cell: CellState
    soc_per_coulomb: float
    unloaded_v: float
    r0_ohm: float
    ocv_v: float
    limit_v: float
    limit_a: float
    headroom_soc: float
    limit_loss_w: float
    """The losses that would just reach the temperature limit, or infinity if none could."""


class Trial(NamedTuple):
    """How a hold is simulated."""

    constant_power: bool
    steps: int
    """They lengthen evenly, since the voltage moves fastest at first. One is exact for a constant current's end."""
    margin_v: float
    """Kept back from the voltage limit, for a peak between two steps."""
    target_utilisation: float


@kernel
def starting_voltage(hold: Hold, current_a: float) -> float:
    """The voltage at a hold's first moment."""
    return hold.unloaded_v + hold.sign * hold.r0_ohm * current_a


@kernel
def stepped(hold: Hold, cell: CellState, kept: tuple[float, ...], step_s: float, current_a: float) -> CellState:
    """The circuit's `advance`, given the step's `retention`."""
    signed_a = hold.sign * current_a
    return (
        cell[SOC] + signed_a * step_s * hold.soc_per_coulomb,
        signed_a + kept[0] * (cell[BRANCH] - signed_a),
        signed_a + kept[1] * (cell[BRANCH + 1] - signed_a),
        signed_a + kept[2] * (cell[BRANCH + 2] - signed_a),
        hold.sign + kept[3] * (cell[HYSTERESIS] - hold.sign),
    )


@large_kernel
def largest_current(
    circuit: Record, conditions: Conditions, hold: Hold, trial: Trial, guess_a: float, most_a: float
) -> tuple[float, float]:
    """The largest starting current up to `most_a` that can be held, and the lowest voltage after the start.

    Secant steps, then bisection if they stray or stall. Only a current that was tried and found safe is returned.
    """
    safe_a, safe_v, unsafe_a = 0.0, 0.0, math.inf
    current_a, last_a, last_utilisation = guess_a, 0.0, 0.0
    for attempt in range(MOST_TRIALS):
        utilisation, lowest_v = _simulate(circuit, conditions, hold, trial, current_a)
        if utilisation <= trial.target_utilisation:
            safe_a, safe_v = current_a, lowest_v
            if utilisation >= trial.target_utilisation - TOLERANCE or current_a == most_a:
                break
        else:
            unsafe_a = current_a
        step_a = (
            (trial.target_utilisation - 0.5 * TOLERANCE - utilisation)
            * (current_a - last_a)
            / (utilisation - last_utilisation)
        )
        current_a, last_a, last_utilisation = min(current_a + step_a, most_a), current_a, utilisation
        if attempt >= SECANT_TRIALS or not safe_a < current_a < unsafe_a:
            current_a = 0.5 * (safe_a + min(unsafe_a, most_a))
    return safe_a, safe_v


@kernel
def _simulate(
    circuit: Record, conditions: Conditions, hold: Hold, trial: Trial, current_a: float
) -> tuple[float, float]:
    """The utilisation of a hold that starts at this current, and its lowest voltage."""
    power_w, headroom_v = current_a * starting_voltage(hold, current_a), hold.sign * (hold.limit_v - hold.unloaded_v)
    cell, ramp_a, utilisation, lowest_v = hold.cell, 0.0, 0.0, math.inf
    for step in range(trial.steps):
        step_s = hold.duration_s * (2 * step + 1) / trial.steps**2
        kept = retention(circuit, step_s, (current_a + 0.5 * ramp_a) * step_s * hold.soc_per_coulomb)
        steady = stepped(hold, cell, kept, step_s, current_a)
        for _ in range(MOST_CORRECTIONS):
            cell, end_a = _ramped(circuit, hold, steady, kept, step_s, ramp_a), current_a + ramp_a
            voltage_v = terminal_voltage(circuit, conditions, cell, hold.sign * end_a)
            power_error_w = power_w - end_a * voltage_v if trial.constant_power else 0.0
            ramp_a += power_error_w / max(
                voltage_v + hold.sign * hold.r0_ohm * end_a, LEAST_POWER_SLOPE * hold.unloaded_v
            )
            if abs(power_error_w) <= POWER_TOLERANCE * abs(power_w):
                break
        current_a += ramp_a
        voltage_v += hold.sign * hold.r0_ohm * (current_a - end_a)
        lowest_v = min(lowest_v, voltage_v)
        used_v = hold.sign * (voltage_v - hold.unloaded_v) + trial.margin_v
        heating = math.sqrt(max(current_a * hold.sign * (voltage_v - hold.ocv_v) / hold.limit_loss_w, 0.0))
        utilisation = max(clip(used_v / headroom_v, utilisation, math.inf), current_a / hold.limit_a, heating)
        if not utilisation < COLLAPSE_UTILISATION:
            break
    return max(utilisation, hold.sign * (cell[SOC] - hold.cell[SOC]) / hold.headroom_soc), lowest_v


@kernel
def _ramped(
    circuit: Record, hold: Hold, steady: CellState, kept: tuple[float, ...], step_s: float, ramp_a: float
) -> CellState:
    """Superpose a linear current ramp dI on a step: each branch gains dI (1 - (1 - exp(-dt / tau)) tau / dt)."""
    signed_a = hold.sign * ramp_a

    def followed(branch: int) -> float:
        return steady[BRANCH + branch] + signed_a * (
            1.0 - (1.0 - kept[branch]) * circuit.time_constant_s[branch] / step_s
        )

    soc = steady[SOC] + 0.5 * signed_a * step_s * hold.soc_per_coulomb
    return soc, followed(0), followed(1), followed(2), steady[HYSTERESIS]
