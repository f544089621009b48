"""What the SOC filter believes, and how the voltage follows from it.

A circuit's error lasts for minutes or hours. Treated as noise it would average away and leave a tiny, false error bar,
so the state carries it: a voltage bias, a resistance error, the current sensor's offset and the capacity's error.
"""

import math

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import CELL_STATES, HYSTERESIS, Conditions, Elements, clip, overpotential
from cellgauge.estimators.soc.stuck import STUCK_FIELDS

BIAS, RESISTANCE, OFFSET, CAPACITY = range(CELL_STATES, CELL_STATES + 4)
"""The error states. Each counts its own standard deviations, so it keeps its meaning when the circuit changes."""
STATES = CELL_STATES + 4

SPKF_STATE = np.dtype(
    [
        ("started", "i8"),
        ("mean", "f8", (STATES,)),
        ("covariance", "f8", (STATES, STATES)),
        ("temperature_c", "f8"),
        ("capacity_ah", "f8"),
        ("capacity_std_ah", "f8"),
        ("residual_v", "f8"),
        ("idle_samples", "i8"),
        ("resolves_zero", "i8"),  # the sensor has read a current so small that it can have no dead band
        ("misfit", "f8"),  # the residual's variance, judged by its jumps
        *STUCK_FIELDS,
    ]
)
"""All zeros is a filter that has not started. `mean` begins with the cell's state, as the circuit's kernels take it."""

OFFSET_C_RATE = 0.01
"""Standard deviation of a current sensor's offset."""
RESISTANCE_PER_K = 0.03
OUTLIER_STD = 3.0

Shares = tuple[float, float, float]
Gradient = tuple[float, ...]
"""A slope along each state. Tuples live on the stack, where an array would be allocated at every step."""


@kernel
def reset(state: Record, index: int, mean: float, variance: float) -> None:
    """Give one state a new value that owes nothing to the others."""
    for other in range(STATES):
        state.covariance[index, other] = state.covariance[other, index] = 0.0
    state.mean[index], state.covariance[index, index] = mean, variance


@kernel
def resistance_std(state: Record, circuit: Record) -> float:
    """The relative doubt about the resistances. It is wider for a cell whose temperature was never measured."""
    if math.isnan(state.temperature_c):
        return math.sqrt(circuit.slow_share**2 + (RESISTANCE_PER_K * circuit.temperature_std_c) ** 2)
    return circuit.slow_share


@kernel
def circuit_voltage(state: Record, circuit: Record, elements: Elements, shares: Shares, current_a: float) -> float:
    """The voltage that these elements give in the mean state, before the bias and the sensor's offset."""
    scale = 1.0 + resistance_std(state, circuit) * state.mean[RESISTANCE]
    drop_v = scale * overpotential(elements, shares, state.mean, current_a)
    return elements.ocv_v + elements.hysteresis_v * state.mean[HYSTERESIS] + drop_v


@kernel
def voltage_gradient(
    state: Record,
    circuit: Record,
    conditions: Conditions,
    elements: Elements,
    shares: Shares,
    per_soc_v: float,
    drop_v: float,
) -> Gradient:
    """The voltage's slope along each state, given its slope along the surface SOC."""
    lead, ohm = conditions.soc_per_a, elements.branch_ohm
    first, second, third = ohm[0] * shares[0], ohm[1] * shares[1], ohm[2] * shares[2]
    return (
        per_soc_v,
        per_soc_v * lead[0] + first,
        per_soc_v * lead[1] + second,
        per_soc_v * lead[2] + third,
        elements.hysteresis_v,
        elements.error_v,
        resistance_std(state, circuit) * drop_v,
        -OFFSET_C_RATE * circuit.capacity_ah * (elements.r0_ohm + first + second + third),
        -circuit.resistance_per_fade * drop_v * state.capacity_std_ah / state.capacity_ah,
    )


@kernel
def error_voltage(state: Record, gradient: Gradient) -> float:
    """What the error states that `circuit_voltage` leaves out add to it."""
    mean = state.mean
    return gradient[BIAS] * mean[BIAS] + gradient[OFFSET] * mean[OFFSET] + gradient[CAPACITY] * mean[CAPACITY]


@kernel
def update(state: Record, gradient: Gradient, residual: float, noise_variance: float) -> None:
    """Kalman's update, in which an outlier counts as if the noise had been large enough to explain it."""
    mean, covariance = state.mean, state.covariance

    def dot(row: int) -> float:
        total = 0.0
        for column in range(STATES):
            total += covariance[row, column] * gradient[column]
        return total

    cross, variance = (dot(0), dot(1), dot(2), dot(3), dot(4), dot(5), dot(6), dot(7), dot(8)), 0.0
    for row in range(STATES):
        variance += gradient[row] * cross[row]
    variance = max(variance, 0.0) + noise_variance
    for row in range(STATES):
        # No true covariance lets one reading explain more than a state's whole variance. Rounding or a damaged state
        # can, and then the correlations are dropped: the variances alone are always a valid, cautious covariance.
        if cross[row] ** 2 > covariance[row, row] * variance:
            for index in range(STATES):
                reset(state, index, mean[index], abs(covariance[index, index]))
            return
    weight = 1.0 / max(variance, (residual / OUTLIER_STD) ** 2)
    for row in range(STATES):
        mean[row] += weight * cross[row] * residual
        for column in range(STATES):
            covariance[row, column] -= weight * (cross[row] * cross[column])


@kernel
def revise_capacity(state: Record, shift: float, ratio: float) -> None:
    """Move the assumed capacity by `shift` standard deviations and scale these by `ratio`, as if it had always been so.

    Swapping one Gaussian prior for another adds the difference of their information.
    """
    mean, covariance = state.mean, state.covariance
    information = 1.0 / ratio**2 - 1.0
    weight = 1.0 / (1.0 + information * clip(covariance[CAPACITY, CAPACITY], 0.0, 1.0))
    pull = weight * (shift / ratio**2 - information * mean[CAPACITY])
    for row in range(CAPACITY):
        mean[row] += pull * covariance[CAPACITY, row]
        for column in range(CAPACITY):
            covariance[row, column] -= weight * information * (covariance[CAPACITY, row] * covariance[CAPACITY, column])
    for row in range(CAPACITY):
        covariance[row, CAPACITY] = covariance[CAPACITY, row] = covariance[row, CAPACITY] * weight / ratio
    mean[CAPACITY] = (mean[CAPACITY] + pull * covariance[CAPACITY, CAPACITY] - shift) / ratio
    covariance[CAPACITY, CAPACITY] *= weight / ratio**2
    state.capacity_ah += shift * state.capacity_std_ah
    state.capacity_std_ah *= ratio
