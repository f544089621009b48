"""The sigma-point Kalman filter for SOC, by central differences.

The voltage bends sharply along one direction of the state only, the surface SOC. With that direction first, the first
column of the covariance's Cholesky factor gives the only two sigma points that see a curve; the others lie on straight
lines and reduce to Kalman's formulas. So a step costs three look-ups, and there is no factorisation that could fail.

A circuit's error lasts for minutes or hours. Treated as noise it would average away and leave a tiny, false error bar,
so the state carries it: a voltage bias, a resistance error, the current sensor's offset and the capacity's error.
"""

import math

import numpy as np

from cellgauge._compile import Record, kernel
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    SOC,
    Conditions,
    Elements,
    advance,
    clip,
    conditions_at,
    kinetic_share,
    look_up,
    overpotential,
    retention,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES
from cellgauge.estimators.stuck import STUCK_FIELDS

BIAS, RESISTANCE, OFFSET, CAPACITY = range(CELL_STATES, CELL_STATES + 4)
"""The error states. Each counts its own standard deviations, so it keeps its meaning when the circuit changes."""
STATES = CELL_STATES + 4

SPKF_STATE = np.dtype(
    [
        ("started", "i8"),
        ("mean", "f8", (STATES,)),
        ("covariance", "f8", (STATES, STATES)),
        ("temperature_c", "f8"),
        ("residual_v", "f8"),
        *STUCK_FIELDS,
    ]
)
"""All zeros is a filter that has not started. `mean` begins with the cell's state, as the circuit's kernels take it."""

SPREAD = math.sqrt(3.0)
OFFSET_C_RATE = 0.01
OFFSET_TIME_S = 1e6
BIAS_SOC = 0.3
BIAS_TIME_S = 20000.0
RESISTANCE_SOC = 0.5
CAPACITY_SOC = 5.0
FAST_TIME_S = 10.0
COUNT_STD = 0.003
RESISTANCE_PER_K = 0.03
FLOOR_STD = 0.003
OUTLIER = 3.0
GAP_C_RATE = 0.1
WIDEST_STD = 0.3
REST_SHARE = 0.2
HYSTERESIS_STD = 0.5


@kernel
def spkf_soc(state: Record) -> tuple[float, float]:
    """SOC and its standard deviation."""
    return clip(state.mean[SOC], 0.0, 1.0), math.sqrt(max(state.covariance[SOC, SOC], 0.0) + FLOOR_STD**2)


@kernel
def spkf_start(
    state: Record,
    circuit: Record,
    soc_guess: float,
    soc_guess_std: float,
    current_a: float,
    voltage_v: float,
    temperature_c: float,
) -> None:
    """Start from the first sample, which may be under load. A guess of NaN leaves SOC to the voltage."""
    state.started, state.temperature_c = 1, temperature_c
    state.last_current_a, state.last_voltage_v = current_a, voltage_v
    for index in range(STATES):
        _reset(state, index, 0.0, 1.0)
    if math.isnan(soc_guess):
        soc_guess, soc_guess_std = 0.5, 1.0
    _reset(state, SOC, soc_guess, soc_guess_std**2)
    _forget_load(state, circuit, current_a)
    _search(state, circuit, conditions_at(circuit, circuit.capacity_ah, temperature_c), current_a, voltage_v)


@kernel
def spkf_step(
    state: Record,
    circuit: Record,
    capacity_ah: float,
    capacity_std_ah: float,
    step_s: float,
    gap: bool,
    current_a: float,
    voltage_v: float,
    temperature_c: float,
) -> int:
    """Take in one accepted sample and return its flags. A missing temperature keeps the last one."""
    if not math.isnan(temperature_c):
        state.temperature_c = temperature_c
    conditions = conditions_at(circuit, capacity_ah, state.temperature_c)
    if gap:
        _cross_gap(state, circuit, conditions, step_s, current_a, voltage_v)
        return 0
    _predict(state, circuit, capacity_ah, capacity_std_ah, step_s, current_a)
    _correct(state, circuit, conditions, step_s, current_a, voltage_v)
    return 0


@kernel
def _reset(state: Record, index: int, mean: float, variance: float) -> None:
    """Give one state a new value that owes nothing to the others."""
    for other in range(STATES):
        state.covariance[index, other] = state.covariance[other, index] = 0.0
    state.mean[index], state.covariance[index, index] = mean, variance


@kernel
def _forget_load(state: Record, circuit: Record, current_a: float) -> None:
    load = min(abs(current_a) / (0.1 * circuit.capacity_ah), 1.0)
    for branch in range(BRANCHES):
        std_a = circuit.branch_std_a[branch] * max(load, REST_SHARE)
        _reset(state, BRANCH + branch, circuit.branch_gain[branch] * current_a, std_a**2)
    _reset(state, HYSTERESIS, 0.5 * math.copysign(load, current_a), HYSTERESIS_STD**2)


@kernel
def _cross_gap(
    state: Record, circuit: Record, conditions: Conditions, step_s: float, current_a: float, voltage_v: float
) -> None:
    moved = min(GAP_C_RATE * step_s / 3600.0, WIDEST_STD)
    _reset(state, SOC, state.mean[SOC], state.covariance[SOC, SOC] + moved**2)
    _reset(state, BIAS, 0.0, 1.0)
    _forget_load(state, circuit, current_a)
    _search(state, circuit, conditions, current_a, voltage_v)


@kernel
def _predict(
    state: Record, circuit: Record, capacity_ah: float, capacity_std_ah: float, step_s: float, current_a: float
) -> None:
    mean, covariance = state.mean, state.covariance
    per_a = step_s / (3600.0 * capacity_ah)
    per_offset = -per_a * OFFSET_C_RATE * circuit.capacity_ah
    per_capacity = -per_a * current_a * capacity_std_ah / capacity_ah
    moved = per_a * current_a + per_offset * mean[OFFSET] + per_capacity * mean[CAPACITY]
    cell = retention(circuit, step_s, moved)
    advance(mean, cell, moved, current_a)
    used = abs(per_a * current_a)
    kept = (
        1.0,
        *cell,
        1.0 / (1.0 + used / BIAS_SOC + step_s / BIAS_TIME_S),
        1.0 / (1.0 + used / RESISTANCE_SOC),
        1.0 / (1.0 + step_s / OFFSET_TIME_S),
        1.0 / (1.0 + used / CAPACITY_SOC),
    )
    for other in range(STATES):
        covariance[SOC, other] += per_offset * covariance[OFFSET, other] + per_capacity * covariance[CAPACITY, other]
    for other in range(STATES):
        covariance[other, SOC] += per_offset * covariance[other, OFFSET] + per_capacity * covariance[other, CAPACITY]
    for row in range(STATES):
        for column in range(STATES):
            covariance[row, column] *= kept[row] * kept[column]
    covariance[SOC, SOC] += COUNT_STD**2 * used
    for error in range(CELL_STATES, STATES):
        mean[error] *= kept[error]
        covariance[error, error] += 1.0 - kept[error] ** 2


@kernel
def _resistance_std(state: Record, circuit: Record) -> float:
    if math.isnan(state.temperature_c):
        return math.hypot(circuit.slow_share, RESISTANCE_PER_K * circuit.temperature_std_c)
    return circuit.slow_share


@kernel
def _voltage(state: Record, circuit: Record, conditions: Conditions, elements: Elements, current_a: float) -> float:
    drop_v = overpotential(elements, conditions, state.mean, current_a)
    scale = 1.0 + _resistance_std(state, circuit) * state.mean[RESISTANCE]
    return elements.ocv_v + elements.hysteresis_v * state.mean[HYSTERESIS] + scale * drop_v


@kernel
def _gradient(
    state: Record, circuit: Record, conditions: Conditions, elements: Elements, slope_v: float, drop_v: float
) -> tuple[float, ...]:
    lead, branch_ohm = conditions.soc_per_a, elements.branch_ohm
    return (
        slope_v,
        slope_v * lead[0] + branch_ohm[0] * kinetic_share(conditions, state.mean[BRANCH]),
        slope_v * lead[1] + branch_ohm[1],
        slope_v * lead[2] + branch_ohm[2],
        elements.hysteresis_v,
        elements.error_v,
        _resistance_std(state, circuit) * drop_v,
        -OFFSET_C_RATE * circuit.capacity_ah * (elements.r0_ohm + branch_ohm[0] + branch_ohm[1] + branch_ohm[2]),
        0.0,
    )


@kernel
def _dot(state: Record, row: int, gradient: tuple[float, ...]) -> float:
    total = 0.0
    for column in range(STATES):
        total += state.covariance[row, column] * gradient[column]
    return total


@kernel
def _update(state: Record, gradient: tuple[float, ...], residual_v: float, noise: float) -> None:
    mean, covariance = state.mean, state.covariance
    cross = (
        _dot(state, 0, gradient),
        _dot(state, 1, gradient),
        _dot(state, 2, gradient),
        _dot(state, 3, gradient),
        _dot(state, 4, gradient),
        _dot(state, 5, gradient),
        _dot(state, 6, gradient),
        _dot(state, 7, gradient),
        _dot(state, 8, gradient),
    )
    variance = 0.0
    for row in range(STATES):
        variance += gradient[row] * cross[row]
    variance = max(variance, 0.0) + noise
    weight = 1.0 / max(variance, (residual_v / OUTLIER) ** 2)
    for row in range(STATES):
        mean[row] += weight * cross[row] * residual_v
        for column in range(STATES):
            covariance[row, column] -= weight * (cross[row] * cross[column])
    for row in range(STATES):
        if not covariance[row, row] >= 0.0:
            _reset(state, row, mean[row], abs(covariance[row, row]))
    mean[SOC] = clip(mean[SOC], -0.1, 1.0)
    mean[HYSTERESIS] = clip(mean[HYSTERESIS], -1.0, 1.0)


@kernel
def _correct(
    state: Record, circuit: Record, conditions: Conditions, step_s: float, current_a: float, voltage_v: float
) -> None:
    mean, lead = state.mean, conditions.soc_per_a
    centre = surface_soc(conditions, mean)
    direction = (1.0, *lead)
    variance = 0.0
    for row in range(1 + BRANCHES):
        for column in range(1 + BRANCHES):
            variance += direction[row] * direction[column] * state.covariance[row, column]
    reach = SPREAD * math.sqrt(max(variance, 1e-8))
    elements = look_up(circuit, conditions, centre)
    centre_v = _voltage(state, circuit, conditions, elements, current_a)
    above_v = _voltage(state, circuit, conditions, look_up(circuit, conditions, centre + reach), current_a)
    below_v = _voltage(state, circuit, conditions, look_up(circuit, conditions, centre - reach), current_a)
    bend_v = (above_v + below_v - 2.0 * centre_v) / (2.0 * SPREAD**2)
    drop_v = overpotential(elements, conditions, mean, current_a)
    gradient = _gradient(state, circuit, conditions, elements, (above_v - below_v) / (2.0 * reach), drop_v)
    state.residual_v = voltage_v - (centre_v + bend_v + gradient[BIAS] * mean[BIAS] + gradient[OFFSET] * mean[OFFSET])
    noise = circuit.fast_v**2 + (circuit.fast_share * drop_v) ** 2 + (SPREAD**2 - 1.0) * bend_v**2
    if step_s > 0.0:
        _update(state, gradient, state.residual_v, noise * max(1.0, FAST_TIME_S / step_s))


@kernel
def _search(state: Record, circuit: Record, conditions: Conditions, current_a: float, voltage_v: float) -> None:
    mean, covariance = state.mean, state.covariance
    guess, guess_std = mean[SOC], math.sqrt(covariance[SOC, SOC]) + 1e-4
    lead = surface_soc(conditions, mean) - guess
    low, high = max(guess - 5 * guess_std, 0.0), min(guess + 5 * guess_std, 1.0)
    total = first = second = 0.0
    for point in range(101):
        soc = low + (high - low) * point / 100
        elements = look_up(circuit, conditions, soc + lead)
        drop_v = overpotential(elements, conditions, mean, current_a)
        slope_v = (look_up(circuit, conditions, soc + lead + 0.01).ocv_v - elements.ocv_v) / 0.01
        gradient = _gradient(state, circuit, conditions, elements, slope_v, drop_v)
        variance = circuit.fast_v**2 + (circuit.fast_share * drop_v) ** 2 + (slope_v * (high - low) / 100) ** 2
        for row in range(1, STATES):
            variance += gradient[row] ** 2 * covariance[row, row]
        miss = (voltage_v - _voltage(state, circuit, conditions, elements, current_a)) ** 2 / variance
        weight = math.exp(-0.5 * ((soc - guess) / guess_std) ** 2) / math.sqrt(variance) / (1.0 + miss / 7.0) ** 4
        total, first, second = total + weight, first + weight * soc, second + weight * soc * soc
    if total > 0.0:
        _reset(state, SOC, first / total, min(4.0 * max(second / total - (first / total) ** 2, 1e-5), guess_std**2))
