"""The circuit's voltage over known SOC, and the normal equations of its error.

A sample touches a few dozen of the hundreds of parameters, so the Jacobian is kept as short lists.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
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
    easing,
    locate,
    look_up,
    overpotential,
    retention,
    surface_soc,
    terminal_voltage,
)
from cellgauge.cell.model import BRANCHES, HYSTERESIS_TABLE, TABLE_SOC, TEMPERATURES
from cellgauge.training.circuit.parameters import SIZE, START
from cellgauge.training.circuit.runs import Runs

SHARED_ERROR = 0.7

_OCV, _TABLES, _, _DIFFUSION, _EASING, _TIME_CONSTANT, _RATE, _FADE = START.values()
_TABLE_SIZE = len(TABLE_SOC) * TEMPERATURES
_TOUCHED = 2 + 4 * (2 + BRANCHES) + 5 * BRANCHES + 2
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
        drop_v[row] = overpotential(elements, easing(conditions, state), state, runs.current_a[row])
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
    places: NDArray[np.uint16],
    slopes: Floats,
) -> float:
    """Return the voltage, and list its derivatives by the parameters that it touches, in rising order of place."""
    surface, shares = surface_soc(conditions, state), easing(conditions, state)
    elements, nudged = look_up(circuit, conditions, surface), look_up(circuit, conditions, surface + _NUDGE)
    drop_v = overpotential(elements, shares, state, current_a)
    voltage_v = elements.ocv_v + elements.hysteresis_v * state[HYSTERESIS] + drop_v
    nudged_v = nudged.ocv_v + nudged.hysteresis_v * state[HYSTERESIS] + overpotential(nudged, shares, state, current_a)
    per_soc = (nudged_v - voltage_v) / _NUDGE
    knot, above, row, fuller = locate(surface)
    column, warmer, scale = conditions.column, conditions.warmer, conditions.resistance_scale

    def pair(slot: int, place: int, slope: float, upper: float) -> int:
        places[slot], places[slot + 1] = place, place + 1
        slopes[slot], slopes[slot + 1] = slope * (1.0 - upper), slope * upper
        return slot + 2

    def corners(slot: int, table: int, slope: float) -> int:
        place = _TABLES + table * _TABLE_SIZE + row * TEMPERATURES + column
        slot = pair(slot, place, slope * (1.0 - fuller), warmer)
        return pair(slot, place + TEMPERATURES, slope * fuller, warmer)

    slot = corners(pair(0, _OCV + knot, 1.0, above), 0, scale * current_a)
    for branch in range(BRANCHES):
        slot = corners(slot, 1 + branch, scale * shares[branch] * state[BRANCH + branch])
    slot = corners(slot, HYSTERESIS_TABLE, state[HYSTERESIS])
    for branch in range(BRANCHES):
        branch_a, ohm, share = state[BRANCH + branch], elements.branch_ohm[branch], shares[branch]
        place, easing_per_a = branch * TEMPERATURES + column, conditions.easing_per_a[branch]
        pair(slot + 2 * branch, _DIFFUSION + place, per_soc * scale * branch_a / (3600.0 * capacity_ah), warmer)
        pair(
            slot + 2 * (BRANCHES + branch), _EASING + place, -0.5 * ohm * easing_per_a * branch_a**3 * share**5, warmer
        )
        per_a = ohm * share * (1.0 + share**4) / 2 + per_soc * conditions.soc_per_a[branch]
        places[slot + 4 * BRANCHES + branch] = _TIME_CONSTANT + branch
        slopes[slot + 4 * BRANCHES + branch] = per_a * sensitivity[branch]
    fade = clip(1.0 - capacity_ah / circuit.capacity_ah, -LARGEST_FADE, LARGEST_FADE)
    places[-2], slopes[-2] = _RATE, elements.hysteresis_v * sensitivity[BRANCHES]
    places[-1], slopes[-1] = _FADE, (drop_v + per_soc * (surface - state[SOC])) * fade / max(scale, 1.0 / scale)
    return voltage_v


@kernel
def _list_derivatives(circuit: Record, runs: Runs) -> tuple[Floats, NDArray[np.uint16], Floats]:
    """The error of each compared sample, and its row of the Jacobian as places and slopes."""
    count, compared = np.count_nonzero(runs.weight), 0
    error_v, places, slopes = np.empty(count), np.empty((count, _TOUCHED), np.uint16), np.empty((count, _TOUCHED))
    state, sensitivity = np.zeros(CELL_STATES), np.zeros(BRANCHES + 1)
    for row in range(len(runs.soc)):
        _step(circuit, runs, row, state, sensitivity)
        if runs.weight[row] != 0.0:
            current_a, capacity_ah = runs.current_a[row], runs.capacity_ah[row]
            conditions = conditions_at(circuit, capacity_ah, runs.temperature_c[row])
            voltage_v = _differentiate(
                circuit, conditions, state, sensitivity, current_a, capacity_ah, places[compared], slopes[compared]
            )
            error_v[compared] = voltage_v - runs.voltage_v[row]
            compared += 1
    return error_v, places, slopes


@kernel
def _sum_rows(places: NDArray[np.uint16], slopes: Floats, weight: Floats, block: NDArray[np.intp]) -> Floats:
    """The weighted sum of the Jacobian's rows in each block."""
    sums = np.zeros((block[-1] + 1, SIZE))
    for row in range(len(weight)):
        for slot in range(_TOUCHED):
            sums[block[row], places[row, slot]] += weight[row] * slopes[row, slot]
    return sums


@kernel
def _sum_products(places: NDArray[np.uint16], slopes: Floats, weight: Floats) -> Floats:
    """The upper triangle of the weighted product of the Jacobian with itself."""
    upper = np.zeros((SIZE, SIZE))
    for row in range(len(weight)):
        for first in range(_TOUCHED):
            place, weighted = places[row, first], weight[row] * slopes[row, first]
            for second in range(first, _TOUCHED):
                upper[place, places[row, second]] += weighted * slopes[row, second]
    return upper


def normal_equations(circuit: Record, runs: Runs, robust_v: float) -> tuple[float, Floats, Floats]:
    """Half the weighted square error, with its gradient and curvature by the model's values.

    Errors beyond `robust_v` count in proportion rather than squared (the pseudo-Huber loss). Most of a block's mean
    error is forgiven: logs differ by age and history, and a fit that had to explain that would invent slow dynamics.
    """
    error_v, places, slopes = _list_derivatives(circuit, runs)
    compared = runs.weight != 0.0
    weight, block = runs.weight[compared], np.cumsum(runs.opens_block)[compared]
    forgiven = SHARED_ERROR * weight / np.bincount(block, weight)[block]
    error_v -= np.bincount(block, forgiven * error_v)[block]
    softening = np.sqrt(1.0 + (error_v / robust_v) ** 2)
    cost = robust_v**2 * float(weight @ (softening - 1.0))
    weight = weight / softening

    # Forgiving takes the same row, `shared`, from every row of a block. Expanding the products keeps the rest sparse.
    shared, totals = _sum_rows(places, slopes, forgiven, block), _sum_rows(places, slopes, weight, block)
    gradient = _sum_rows(places, slopes, weight * error_v, block).sum(0) - np.bincount(block, weight * error_v) @ shared
    upper = _sum_products(places, slopes, weight)
    half = (
        upper - np.diag(upper.diagonal() / 2) + shared.T @ (np.bincount(block, weight)[:, None] * shared / 2 - totals)
    )
    return cost, gradient, half + half.T
