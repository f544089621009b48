"""The circuit's voltage over known SOC, and the normal equations of its error.

A sample touches a few dozen of the hundreds of parameters, so the equations are summed without storing a Jacobian.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import Record, kernel
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    LARGEST_FADE,
    SOC,
    Conditions,
    advance,
    clip,
    conditions_at,
    kinetic_share,
    locate,
    look_up,
    overpotential,
    retention,
    surface_soc,
    terminal_voltage,
)
from cellgauge.cell.model import BRANCHES, TABLE_SOC, TEMPERATURES
from cellgauge.data.log import Floats
from cellgauge.training.circuit_parameters import SIZE, START
from cellgauge.training.circuit_runs import Runs

_OCV, _TABLES, _, _DIFFUSION, _KINETIC, _TIME_CONSTANT, _RATE, _FADE = START.values()
_TABLE_SIZE = len(TABLE_SOC) * TEMPERATURES
_TOUCHED = 2 + 4 * (2 + BRANCHES) + 2 * (BRANCHES + 1) + BRANCHES + 2
_NUDGE = 1e-6


@kernel
def _step(circuit: Record, runs: Runs, row: int, state: Floats, sensitivity: Floats) -> None:
    """Move the state to a sample, along with its derivatives by the time constants and the hysteresis rate."""
    if math.isnan(runs.start_hysteresis[row]):
        moved, flowed_a = runs.soc[row] - state[SOC], runs.flowed_a[row]
        kept = retention(circuit, runs.step_s[row], moved)
        for branch in range(BRANCHES):
            pull = (state[BRANCH + branch] - flowed_a) * runs.step_s[row] / circuit.time_constant_s[branch] ** 2
            sensitivity[branch] = kept[branch] * (sensitivity[branch] + pull)
        pull = moved - state[HYSTERESIS] * abs(moved)
        sensitivity[BRANCHES] = kept[BRANCHES] * (sensitivity[BRANCHES] + pull)
        advance(state, kept, moved, flowed_a)
    else:
        for branch in range(BRANCHES):
            state[BRANCH + branch] = sensitivity[branch] = 0.0
        state[SOC], state[HYSTERESIS], sensitivity[BRANCHES] = runs.soc[row], runs.start_hysteresis[row], 0.0


@kernel
def replay(circuit: Record, runs: Runs) -> tuple[Floats, Floats, Floats]:
    """The model's voltage, its overpotential and its state at every sample."""
    count = len(runs.soc)
    voltage_v, drop_v, states = np.empty(count), np.empty(count), np.empty((count, CELL_STATES))
    state, sensitivity = np.zeros(CELL_STATES), np.zeros(BRANCHES + 1)
    for row in range(count):
        _step(circuit, runs, row, state, sensitivity)
        conditions = conditions_at(circuit, runs.capacity_ah[row], runs.temperature_c[row])
        elements = look_up(circuit, conditions, surface_soc(conditions, state))
        drop_v[row] = overpotential(elements, conditions, state, runs.current_a[row])
        voltage_v[row] = terminal_voltage(circuit, conditions, state, runs.current_a[row])
        for index in range(CELL_STATES):
            states[row, index] = state[index]
    return voltage_v, drop_v, states


@kernel
def _differentiate(
    circuit: Record,
    conditions: Conditions,
    state: Floats,
    sensitivity: Floats,
    current_a: float,
    capacity_ah: float,
    places: NDArray[np.uint32],
    slopes: Floats,
) -> float:
    """Return the voltage, and list its derivatives by the parameters that it touches, in rising order of place."""
    surface = surface_soc(conditions, state)
    elements, nudged = look_up(circuit, conditions, surface), look_up(circuit, conditions, surface + _NUDGE)
    drop_v = overpotential(elements, conditions, state, current_a)
    voltage_v = elements.ocv_v + elements.hysteresis_v * state[HYSTERESIS] + drop_v
    nudged_v = (
        nudged.ocv_v + nudged.hysteresis_v * state[HYSTERESIS] + overpotential(nudged, conditions, state, current_a)
    )
    per_soc = (nudged_v - voltage_v) / _NUDGE
    knot, above, row, fuller = locate(surface)
    column, warmer, scale = conditions.column, conditions.warmer, conditions.resistance_scale
    share, first_a = kinetic_share(conditions, state[BRANCH]), state[BRANCH]

    def pair(slot: int, place: int, slope: float, upper: float) -> int:
        places[slot], places[slot + 1] = place, place + 1
        slopes[slot], slopes[slot + 1] = slope * (1.0 - upper), slope * upper
        return slot + 2

    slot = pair(0, _OCV + knot, 1.0, above)
    drives = (
        scale * current_a,
        scale * share * first_a,
        scale * state[BRANCH + 1],
        scale * state[BRANCH + 2],
        state[HYSTERESIS],
    )
    for table, drive in enumerate(drives):
        place = _TABLES + table * _TABLE_SIZE + row * TEMPERATURES + column
        slot = pair(slot, place, drive * (1.0 - fuller), warmer)
        slot = pair(slot, place + TEMPERATURES, drive * fuller, warmer)
    for branch in range(BRANCHES):
        slope = per_soc * scale * state[BRANCH + branch] / (3600.0 * capacity_ah)
        slot = pair(slot, _DIFFUSION + branch * TEMPERATURES + column, slope, warmer)
    easing = -0.5 * elements.branch_ohm[0] * conditions.kinetic_per_a * first_a**2 * share**5
    slot = pair(slot, _KINETIC + column, easing * first_a, warmer)
    for branch in range(BRANCHES):
        ohm = (
            elements.branch_ohm[branch]
            if branch
            else elements.branch_ohm[0] * share + easing * conditions.kinetic_per_a
        )
        places[slot + branch] = _TIME_CONSTANT + branch
        slopes[slot + branch] = (ohm + per_soc * conditions.soc_per_a[branch]) * sensitivity[branch]
    fade = clip(1.0 - capacity_ah / circuit.capacity_ah, -LARGEST_FADE, LARGEST_FADE)
    places[-2], slopes[-2] = _RATE, elements.hysteresis_v * sensitivity[BRANCHES]
    places[-1], slopes[-1] = _FADE, (drop_v + per_soc * (surface - state[SOC])) * fade / max(scale, 1.0 / scale)
    return voltage_v


@kernel
def normal_equations(circuit: Record, runs: Runs, robust_v: float) -> tuple[float, Floats, Floats]:
    """Half the weighted square error, its gradient by the model's values, and the upper triangle of its curvature.

    Errors beyond `robust_v` count in proportion rather than squared (the pseudo-Huber loss).
    """
    cost, gradient, curvature = 0.0, np.zeros(SIZE), np.zeros((SIZE, SIZE))
    state, sensitivity = np.zeros(CELL_STATES), np.zeros(BRANCHES + 1)
    places, slopes = np.zeros(_TOUCHED, np.uint32), np.zeros(_TOUCHED)
    for row in range(len(runs.soc)):
        _step(circuit, runs, row, state, sensitivity)
        if runs.weight[row] == 0.0:
            continue
        current_a, capacity_ah = runs.current_a[row], runs.capacity_ah[row]
        conditions = conditions_at(circuit, capacity_ah, runs.temperature_c[row])
        voltage_v = _differentiate(circuit, conditions, state, sensitivity, current_a, capacity_ah, places, slopes)
        error_v = voltage_v - runs.voltage_v[row]
        softening = math.sqrt(1.0 + (error_v / robust_v) ** 2)
        cost += runs.weight[row] * robust_v**2 * (softening - 1.0)
        for first in range(_TOUCHED):
            place, weighted = places[first], slopes[first] * runs.weight[row] / softening
            gradient[place] += weighted * error_v
            for second in range(first, _TOUCHED):
                curvature[place, places[second]] += weighted * slopes[second]
    return cost, gradient, curvature
