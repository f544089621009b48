"""One step of a pack: share the load among its cells, then move and warm each of them.

A step is implicit. Each cell carries the constant current that leaves it at its group's voltage when the step *ends*,
so no step is long enough to make cells overshoot each other.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    SOC,
    Conditions,
    advance,
    conditions_at,
    easing,
    look_up,
    overpotential,
    retention,
    surface_soc,
)
from cellgauge.cell.thermal import heat_w, warm

PACK_CELL = np.dtype(
    [
        ("state", "f8", (CELL_STATES,)),
        ("capacity_ah", "f8"),
        ("resistance_factor", "f8"),
        ("temperature_c", "f8"),
        ("current_a", "f8"),
        ("voltage_v", "f8"),
        ("slope_ohm", "f8"),  # how the voltage at the step's end rises with the current
    ]
)
Cells = NDArray[Record]
"""`PACK_CELL` records, with a row for each series group."""

TOLERANCE_V = 2e-5
"""A smaller correction is made along the slope, without another look at the circuit."""
LEAST_OHM = 1e-6
USUAL_V_PER_SOC = 1.0
"""The OCV's slope in the first guess."""
FREE_ROUNDS, MOST_ROUNDS = 5, 200
"""After the free rounds a slope may only steepen, which stops the search from circling a bend in the OCV."""


@large_kernel
def step_pack(
    circuit: Record,
    lump: tuple[float, float],
    cells: Cells,
    demand: float,
    by_power: bool,
    step_s: float,
    ambient_c: float,
) -> None:
    """Hold a current, or a power, for a step. Temperatures stay as they are if `lump` is NaN."""
    first, second, third, _ = retention(circuit, step_s, 0.0)
    kept = first, second, third
    _settle(circuit, cells, demand, by_power, step_s, kept)
    for cell in cells.ravel():
        moved = cell.current_a * step_s / (3600.0 * cell.capacity_ah)
        advance(cell.state, (*kept, math.exp(-circuit.hysteresis_rate * abs(moved))), moved, cell.current_a)
        if not math.isnan(lump[0]):
            power_w = heat_w(circuit, _conditions(circuit, cell), cell.state[SOC], cell.current_a, cell.voltage_v)
            cell.temperature_c = warm(cell.temperature_c, ambient_c, power_w, step_s, lump[0], lump[1])


@large_kernel
def load_pack(circuit: Record, cells: Cells, demand: float, by_power: bool) -> float:
    """Set each cell's current and voltage at this instant, when all are linear. Return the pack's current."""
    for cell in cells.ravel():
        cell.voltage_v, cell.slope_ohm = _look_ahead(circuit, cell, 0.0, (1.0, 1.0, 1.0))
    pack_a = _current_for_power(cells, demand) if by_power else demand
    for group in cells:
        source_v, group_ohm = _equivalent(group)
        for cell in group:
            _move_to(cell, source_v + group_ohm * pack_a)
    return pack_a


@kernel
def _settle(
    circuit: Record, cells: Cells, demand: float, by_power: bool, step_s: float, kept: tuple[float, float, float]
) -> None:
    """Find the step's currents by the secant method. Every round's currents add up to the pack's."""
    for cell in cells.ravel():
        cell.voltage_v, cell.slope_ohm = _look_ahead(circuit, cell, step_s, kept)
    for done in range(MOST_ROUNDS):
        pack_a, settled = _current_for_power(cells, demand) if by_power else demand, True
        for group in cells:
            source_v, group_ohm = _equivalent(group)
            for cell in group:
                before_a, before_v = cell.current_a, cell.voltage_v
                _move_to(cell, source_v + group_ohm * pack_a)
                if abs(cell.voltage_v - before_v) > TOLERANCE_V:
                    settled, cell.voltage_v = False, _look_ahead(circuit, cell, step_s, kept)[0]
                    secant_ohm = (cell.voltage_v - before_v) / (cell.current_a - before_a)
                    if secant_ohm > (LEAST_OHM if done < FREE_ROUNDS else cell.slope_ohm):
                        cell.slope_ohm = secant_ohm
        if settled:
            return


@kernel
def _conditions(circuit: Record, cell: Record) -> Conditions:
    usual = conditions_at(circuit, cell.capacity_ah, cell.temperature_c)
    scale = usual.resistance_scale * cell.resistance_factor
    return Conditions(usual.column, usual.warmer, scale, usual.easing_per_a, usual.soc_per_a, 0.0)


@kernel
def _look_ahead(circuit: Record, cell: Record, step_s: float, kept: tuple[float, float, float]) -> tuple[float, float]:
    """A cell's voltage after a step at its present current, and a guess at its slope that is exact for no step."""
    state, current_a, soc_per_a = cell.state, cell.current_a, step_s / (3600.0 * cell.capacity_ah)
    saved = state[SOC], state[BRANCH], state[BRANCH + 1], state[BRANCH + 2], state[HYSTERESIS]
    moved, conditions = current_a * soc_per_a, _conditions(circuit, cell)
    advance(state, (*kept, math.exp(-circuit.hysteresis_rate * abs(moved))), moved, current_a)
    elements, shares = look_up(circuit, conditions, surface_soc(conditions, state)), easing(conditions, state)
    rested_v = elements.ocv_v + elements.hysteresis_v * state[HYSTERESIS]
    voltage_v = rested_v + overpotential(elements, shares, state, current_a)
    state[SOC], state[BRANCH], state[BRANCH + 1], state[BRANCH + 2], state[HYSTERESIS] = saved
    slope_ohm = elements.r0_ohm + USUAL_V_PER_SOC * soc_per_a
    for branch in range(len(kept)):
        slope_ohm += elements.branch_ohm[branch] * shares[branch] * (1.0 - kept[branch])
    return voltage_v, max(slope_ohm, LEAST_OHM)


@kernel
def _equivalent(group: Cells) -> tuple[float, float]:
    """Parallel cells as one source behind one resistance."""
    short_circuit_a = siemens = 0.0
    for cell in group:
        short_circuit_a += cell.voltage_v / cell.slope_ohm - cell.current_a
        siemens += 1.0 / cell.slope_ohm
    return short_circuit_a / siemens, 1.0 / siemens


@kernel
def _move_to(cell: Record, voltage_v: float) -> None:
    cell.current_a += (voltage_v - cell.voltage_v) / cell.slope_ohm
    cell.voltage_v = voltage_v


@large_kernel
def _current_for_power(cells: Cells, power_w: float) -> float:
    """The smaller current that passes this power, or the one that gives the most if the pack has too little."""
    source_v = pack_ohm = 0.0
    for group in cells:
        group_v, group_ohm = _equivalent(group)
        source_v, pack_ohm = source_v + group_v, pack_ohm + group_ohm
    discriminant = source_v**2 + 4.0 * pack_ohm * power_w
    if power_w <= 0.0 and (discriminant <= 0.0 or source_v <= 0.0):
        return -0.5 * max(source_v, 0.0) / pack_ohm
    return 2.0 * power_w / (source_v + math.sqrt(discriminant))
