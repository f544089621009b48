"""The circuit's equations, shared by the simulator, the fit, the filters and the power limits.

A cell's state is an array that begins with SOC, the three branch currents and the hysteresis state.
A filter may keep more behind them.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.model import (
    BRANCHES,
    ERROR_TABLE,
    GRID_STEP,
    HYSTERESIS_TABLE,
    OCV_SOC,
    TABLE_SOC,
    TEMPERATURES,
)

SOC, BRANCH, HYSTERESIS = 0, 1, 1 + BRANCHES
CELL_STATES = 2 + BRANCHES

LOWEST_SOC, HIGHEST_SOC = float(OCV_SOC[0]), float(OCV_SOC[-1])
LARGEST_FADE = 0.2
"""Resistance follows capacity only this far from the circuit's own, since the fit saw no more."""

_CENTRES = np.arange(LOWEST_SOC + GRID_STEP / 2, HIGHEST_SOC + GRID_STEP, GRID_STEP)
_OCV_SEGMENT = np.searchsorted(OCV_SOC[1:-1], _CENTRES).astype(np.uint8)
_TABLE_SEGMENT = np.searchsorted(TABLE_SOC[1:-1], _CENTRES).astype(np.uint8)
_OCV_PER_SOC, _TABLE_PER_SOC = 1 / np.diff(OCV_SOC), 1 / np.diff(TABLE_SOC)


class Conditions(NamedTuple):
    """Everything that temperature and age decide, worked out once per sample."""

    column: int
    warmer: float
    """Weight of the next warmer column of the tables."""
    resistance_scale: float
    easing_per_a: tuple[float, float, float]
    soc_per_a: tuple[float, float, float]
    """How far each branch's current moves the surface SOC."""
    offset_v: float
    """Added to the OCV. It is zero unless a measured voltage has corrected the circuit."""


class Elements(NamedTuple):
    """The circuit's elements at one surface SOC."""

    ocv_v: float
    hysteresis_v: float
    r0_ohm: float
    branch_ohm: tuple[float, float, float]
    error_v: float


@kernel
def _between(low: float, high: float, weight: float) -> float:
    return low + weight * (high - low)


@kernel
def clip(value: float, lowest: float, highest: float) -> float:
    """Limit a value. NaN becomes the lowest, so the result is always safe to index with."""
    return min(value, highest) if value > lowest else lowest


@kernel
def conditions_at(circuit: Record, capacity_ah: float, temperature_c: float) -> Conditions:
    """Place a cell of this capacity and temperature in the tables. NaN means the typical temperature."""
    if math.isnan(temperature_c):
        temperature_c = circuit.typical_temperature_c
    position = clip((temperature_c - circuit.coldest_c) * circuit.columns_per_k, 0.0, TEMPERATURES - 1.0)
    column = min(int(position), TEMPERATURES - 2)
    warmer = position - column
    growth = circuit.resistance_per_fade * clip(1.0 - capacity_ah / circuit.capacity_ah, -LARGEST_FADE, LARGEST_FADE)
    scale = 1.0 + growth if growth >= 0.0 else 1.0 / (1.0 - growth)

    def by_branch(table: Floats, factor: float) -> tuple[float, float, float]:
        return (
            factor * _between(table[0, column], table[0, column + 1], warmer),
            factor * _between(table[1, column], table[1, column + 1], warmer),
            factor * _between(table[2, column], table[2, column + 1], warmer),
        )

    soc_per_a = by_branch(circuit.diffusion_s, scale / (3600.0 * capacity_ah))
    return Conditions(column, warmer, scale, by_branch(circuit.easing_per_a, 1.0), soc_per_a, 0.0)


@kernel
def adjusted(conditions: Conditions, factor: float, offset_v: float) -> Conditions:
    """The same with this factor on the resistances and the diffusion, and this offset of the OCV."""
    lead, scale = conditions.soc_per_a, factor * conditions.resistance_scale
    soc_per_a = factor * lead[0], factor * lead[1], factor * lead[2]
    return Conditions(conditions.column, conditions.warmer, scale, conditions.easing_per_a, soc_per_a, offset_v)


@kernel
def retention(circuit: Record, step_s: float, soc_moved: float) -> tuple[float, float, float, float]:
    """The share of each branch current, and of the hysteresis state, that outlasts a step."""
    return (
        math.exp(-step_s / circuit.time_constant_s[0]),
        math.exp(-step_s / circuit.time_constant_s[1]),
        math.exp(-step_s / circuit.time_constant_s[2]),
        math.exp(-circuit.hysteresis_rate * abs(soc_moved)),
    )


@kernel
def advance(state: Floats, kept: tuple[float, float, float, float], soc_moved: float, current_a: float) -> None:
    """Move a state over one step of constant current, given that step's `retention`."""
    state[SOC] += soc_moved
    for branch in range(BRANCHES):
        state[BRANCH + branch] = _between(current_a, state[BRANCH + branch], kept[branch])
    state[HYSTERESIS] = _between(math.copysign(1.0, soc_moved), state[HYSTERESIS], kept[BRANCHES])


@kernel
def surface_soc(conditions: Conditions, state: Floats) -> float:
    """The SOC at the electrodes' surface, which sets the voltage and runs ahead of the bulk under load."""
    lead = conditions.soc_per_a
    return state[SOC] + lead[0] * state[BRANCH] + lead[1] * state[BRANCH + 1] + lead[2] * state[BRANCH + 2]


@kernel
def locate(soc: float) -> tuple[int, float, int, float]:
    """The OCV segment that holds an SOC and the share of it below that SOC; then the same for the tables."""
    soc = clip(soc, LOWEST_SOC, HIGHEST_SOC)
    slot = int((soc - LOWEST_SOC) * (1.0 / GRID_STEP))
    knot, row = _OCV_SEGMENT[slot], _TABLE_SEGMENT[slot]
    return knot, (soc - OCV_SOC[knot]) * _OCV_PER_SOC[knot], row, (soc - TABLE_SOC[row]) * _TABLE_PER_SOC[row]


@kernel
def look_up(circuit: Record, conditions: Conditions, soc: float) -> Elements:
    """Interpolate the elements at a surface SOC. Beyond the tables they hold their last values."""
    knot, above, row, fuller = locate(soc)
    tables, column, scale = circuit.tables, conditions.column, conditions.resistance_scale

    def entry(table: int) -> float:
        low = _between(tables[row, column, table], tables[row, column + 1, table], conditions.warmer)
        high = _between(tables[row + 1, column, table], tables[row + 1, column + 1, table], conditions.warmer)
        return _between(low, high, fuller)

    ocv_v = _between(circuit.ocv_v[knot], circuit.ocv_v[knot + 1], above) + conditions.offset_v
    branch_ohm = (scale * entry(1), scale * entry(2), scale * entry(3))
    return Elements(ocv_v, entry(HYSTERESIS_TABLE), scale * entry(0), branch_ohm, entry(ERROR_TABLE))


@kernel
def easing(conditions: Conditions, state: Floats) -> tuple[float, float, float]:
    """The share of each branch's resistance left at its present current: a reaction eases as it is driven harder."""

    def share(branch: int) -> float:
        return 1.0 / math.sqrt(math.sqrt(1.0 + (conditions.easing_per_a[branch] * state[BRANCH + branch]) ** 2))

    return share(0), share(1), share(2)


@kernel
def overpotential(elements: Elements, shares: tuple[float, float, float], state: Floats, current_a: float) -> float:
    """The voltage across all the resistances, given the state's `easing`."""
    drop_v = elements.r0_ohm * current_a
    for branch in range(BRANCHES):
        drop_v += elements.branch_ohm[branch] * shares[branch] * state[BRANCH + branch]
    return drop_v


@kernel
def terminal_voltage(circuit: Record, conditions: Conditions, state: Floats, current_a: float) -> float:
    """The voltage of a cell in this state while it carries this current."""
    elements = look_up(circuit, conditions, surface_soc(conditions, state))
    rested_v = elements.ocv_v + elements.hysteresis_v * state[HYSTERESIS]
    return rested_v + overpotential(elements, easing(conditions, state), state, current_a)
