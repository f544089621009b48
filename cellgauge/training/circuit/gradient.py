"""The circuit's voltage over known SOC, and the normal equations of its error.

A sample touches a few dozen of the hundreds of parameters, so the Jacobian is sparse. Each of its rows is kept as
`columns`, the parameters' indices in rising order, and `derivatives`, those of the voltage by these parameters.

The voltage is that of `cell.circuit`, with i the cell's current, i_k that in branch k's resistor, and h the hysteresis:

    v   = OCV(z_s) + M(z_s) h + a R_0(z_s) i + sum_k a R_k(z_s) s_k i_k
    z_s = z + sum_k a D_k i_k / (3600 Q)      surface SOC, from bulk SOC z, diffusion times D_k and capacity Q
    s_k = (1 + (e_k i_k)^2)^(-1/4)            the share of R_k that is left at high current, with easing e_k
    a   = 1 + g f, or 1 / (1 - g f) if f < 0  growth of resistance with capacity fade f, at g per unit of fade

The time constants act only through i_k, and the hysteresis rate only through h.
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

_OCV, _TABLES, _DIFFUSION, _EASING = (
    START["ocv_v"],
    START["resistance_ohm"],
    START["diffusion_s"],
    START["easing_per_a"],
)
_TIME_CONSTANT, _HYSTERESIS_RATE = START["time_constant_s"], START["hysteresis_rate"]
_RESISTANCE_PER_FADE = START["resistance_per_fade"]
_R0_TABLE, _BRANCH_TABLE = 0, 1
_TABLE_SIZE = len(TABLE_SOC) * TEMPERATURES
_LINEAR, _BILINEAR = 2, 4
"""How many stored values an interpolation reads: on a curve, and in a table of SOC and temperature."""
_NONZEROS = (
    _LINEAR  # OCV
    + _BILINEAR * (1 + BRANCHES + 1)  # R_0, each R_k, and M
    + _LINEAR * 2 * BRANCHES  # each D_k and e_k
    + BRANCHES  # time constants
    + 2  # hysteresis rate, and resistance per fade
)
_SOC_STEP = 1e-6
"""For the finite difference that gives the voltage's slope in surface SOC."""


@kernel
def _step(circuit: Record, runs: Runs, row: int, state: Floats, sensitivity: Floats) -> None:
    """Move the state to a sample, along with its derivatives by the time constants and the hysteresis rate.

    Each derivative decays as its state does, and gains the parameter's direct effect on this step.
    """
    if math.isnan(runs.start_hysteresis[row]):
        moved, flowed_a = runs.soc[row] - state[SOC], runs.flowed_a[row]
        kept = retention(circuit, runs.step_s[row], moved)
        for branch in range(BRANCHES):
            direct = (state[BRANCH + branch] - flowed_a) * runs.step_s[row] / circuit.time_constant_s[branch] ** 2
            sensitivity[branch] = kept[branch] * (sensitivity[branch] + direct)
        direct = moved - state[HYSTERESIS] * abs(moved)
        sensitivity[BRANCHES] = kept[BRANCHES] * (sensitivity[BRANCHES] + direct)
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
    columns: NDArray[np.uint16],
    derivatives: Floats,
) -> float:
    """Return the voltage, and fill in its row of the Jacobian.

    `sensitivity` holds d i_k / d tau_k for each branch, and then d h / d rate.
    """
    surface, shares, hysteresis = surface_soc(conditions, state), easing(conditions, state), state[HYSTERESIS]
    elements, stepped = look_up(circuit, conditions, surface), look_up(circuit, conditions, surface + _SOC_STEP)
    drop_v = overpotential(elements, shares, state, current_a)
    voltage_v = elements.ocv_v + elements.hysteresis_v * hysteresis + drop_v
    stepped_v = stepped.ocv_v + stepped.hysteresis_v * hysteresis + overpotential(stepped, shares, state, current_a)
    dv_dsoc = (stepped_v - voltage_v) / _SOC_STEP
    ocv_knot, ocv_weight, soc_knot, soc_weight = locate(surface)
    temperature_knot, temperature_weight, scale = conditions.column, conditions.warmer, conditions.resistance_scale

    # Each of these appends to a row that has `filled` entries, and returns how many it then has.
    def scalar(filled: int, column: int, derivative: float) -> int:
        columns[filled], derivatives[filled] = column, derivative
        return filled + 1

    def linear(filled: int, column: int, derivative: float, weight: float) -> int:
        """An interpolated value's derivative goes to the two knots around it, by their weights."""
        filled = scalar(filled, column, derivative * (1.0 - weight))
        return scalar(filled, column + 1, derivative * weight)

    def by_temperature(filled: int, curves: int, curve: int, derivative: float) -> int:
        return linear(filled, curves + curve * TEMPERATURES + temperature_knot, derivative, temperature_weight)

    def by_soc_and_temperature(filled: int, table: int, derivative: float) -> int:
        curves = _TABLES + table * _TABLE_SIZE
        filled = by_temperature(filled, curves, soc_knot, derivative * (1.0 - soc_weight))
        return by_temperature(filled, curves, soc_knot + 1, derivative * soc_weight)

    # dv/dOCV = 1, dv/dR_0 = a i, dv/dR_k = a s_k i_k and dv/dM = h
    filled = linear(0, _OCV + ocv_knot, 1.0, ocv_weight)
    filled = by_soc_and_temperature(filled, _R0_TABLE, scale * current_a)
    for branch in range(BRANCHES):
        filled = by_soc_and_temperature(filled, _BRANCH_TABLE + branch, scale * shares[branch] * state[BRANCH + branch])
    filled = by_soc_and_temperature(filled, HYSTERESIS_TABLE, hysteresis)

    # dv/dD_k = dv/dz_s a i_k / (3600 Q)
    for branch in range(BRANCHES):
        dv_ddiffusion = dv_dsoc * scale * state[BRANCH + branch] / (3600.0 * capacity_ah)
        filled = by_temperature(filled, _DIFFUSION, branch, dv_ddiffusion)

    # dv/de_k = a R_k i_k ds_k/de_k = -a R_k e_k i_k^3 s_k^5 / 2
    for branch in range(BRANCHES):
        branch_a, ohm, share = state[BRANCH + branch], elements.branch_ohm[branch], shares[branch]
        dv_deasing = -0.5 * ohm * conditions.easing_per_a[branch] * branch_a**3 * share**5
        filled = by_temperature(filled, _EASING, branch, dv_deasing)

    # dv/dtau_k = dv/di_k di_k/dtau_k, where dv/di_k = a R_k s_k (1 + s_k^4) / 2 + dv/dz_s dz_s/di_k
    for branch in range(BRANCHES):
        ohm, share = elements.branch_ohm[branch], shares[branch]
        dv_dcurrent = ohm * share * (1.0 + share**4) / 2 + dv_dsoc * conditions.soc_per_a[branch]
        filled = scalar(filled, _TIME_CONSTANT + branch, dv_dcurrent * sensitivity[branch])

    # dv/drate = M dh/drate
    filled = scalar(filled, _HYSTERESIS_RATE, elements.hysteresis_v * sensitivity[BRANCHES])

    # The overpotential and z_s - z are both proportional to a, and (da/dg) / a = f / max(a, 1 / a).
    fade = clip(1.0 - capacity_ah / circuit.capacity_ah, -LARGEST_FADE, LARGEST_FADE)
    dv_dgrowth = (drop_v + dv_dsoc * (surface - state[SOC])) * fade / max(scale, 1.0 / scale)
    scalar(filled, _RESISTANCE_PER_FADE, dv_dgrowth)
    return voltage_v


@kernel
def _sparse_jacobian(circuit: Record, runs: Runs) -> tuple[Floats, NDArray[np.uint16], Floats]:
    """The error of each compared sample, and its row of the Jacobian as columns and derivatives."""
    count, compared = np.count_nonzero(runs.weight), 0
    error_v = np.empty(count)
    columns, derivatives = np.empty((count, _NONZEROS), np.uint16), np.empty((count, _NONZEROS))
    state, sensitivity = np.zeros(CELL_STATES), np.zeros(BRANCHES + 1)
    for row in range(len(runs.soc)):
        _step(circuit, runs, row, state, sensitivity)
        if runs.weight[row] != 0.0:
            current_a, capacity_ah = runs.current_a[row], runs.capacity_ah[row]
            conditions = conditions_at(circuit, capacity_ah, runs.temperature_c[row])
            voltage_v = _differentiate(
                circuit,
                conditions,
                state,
                sensitivity,
                current_a,
                capacity_ah,
                columns[compared],
                derivatives[compared],
            )
            error_v[compared] = voltage_v - runs.voltage_v[row]
            compared += 1
    return error_v, columns, derivatives


@kernel
def _sum_rows(columns: NDArray[np.uint16], derivatives: Floats, weight: Floats, block: NDArray[np.intp]) -> Floats:
    """The weighted sum of the Jacobian's rows in each block."""
    sums = np.zeros((block[-1] + 1, SIZE))
    for row in range(len(weight)):
        for entry in range(_NONZEROS):
            sums[block[row], columns[row, entry]] += weight[row] * derivatives[row, entry]
    return sums


@kernel
def _sum_products(columns: NDArray[np.uint16], derivatives: Floats, weight: Floats) -> Floats:
    """The upper triangle of the weighted product of the Jacobian with itself."""
    upper = np.zeros((SIZE, SIZE))
    for row in range(len(weight)):
        for first in range(_NONZEROS):
            column, weighted = columns[row, first], weight[row] * derivatives[row, first]
            for second in range(first, _NONZEROS):
                upper[column, columns[row, second]] += weighted * derivatives[row, second]
    return upper


def normal_equations(circuit: Record, runs: Runs, robust_v: float) -> tuple[float, Floats, Floats]:
    """Half the weighted square error, with its gradient and curvature by the model's values.

    Errors beyond `robust_v` count in proportion rather than squared (the pseudo-Huber loss). Most of a block's mean
    error is forgiven: logs differ by age and history, and a fit that had to explain that would invent slow dynamics.
    """
    error_v, columns, derivatives = _sparse_jacobian(circuit, runs)
    compared = runs.weight != 0.0
    weight, block = runs.weight[compared], np.cumsum(runs.opens_block)[compared]
    forgiven = SHARED_ERROR * weight / np.bincount(block, weight)[block]
    error_v -= np.bincount(block, forgiven * error_v)[block]
    softening = np.sqrt(1.0 + (error_v / robust_v) ** 2)
    cost = robust_v**2 * float(weight @ (softening - 1.0))
    weight = weight / softening

    # Forgiving takes the same row, `shared`, from every row of a block. Expanding the products keeps the rest sparse.
    shared, totals = _sum_rows(columns, derivatives, forgiven, block), _sum_rows(columns, derivatives, weight, block)
    gradient = (
        _sum_rows(columns, derivatives, weight * error_v, block).sum(0) - np.bincount(block, weight * error_v) @ shared
    )
    upper = _sum_products(columns, derivatives, weight)
    half = (
        upper - np.diag(upper.diagonal() / 2) + shared.T @ (np.bincount(block, weight)[:, None] * shared / 2 - totals)
    )
    return cost, gradient, half + half.T
