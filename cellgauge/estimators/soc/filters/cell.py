"""The bundle's circuit as the filters see it: scaled by their parameters, stepped, linearised and inverted."""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    SOC,
    Conditions,
    Elements,
    advance,
    clip,
    easing,
    locate,
    look_up,
    overpotential,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES, OCV_SOC
from cellgauge.estimators.soc.filters.record import BRANCH_R, BRANCH_TAU, R0, RANDLES, STATES, Kept, Sample

TANGENT_SOC, CHORD_SOC = 0.01, 0.05
"""How far to each side the OCV's slope is taken: for a Jacobian, and for the lie of the curve."""
FLATTEST = 0.005
"""The least slope of a chord, as a share of the voltage per unit of SOC."""
WIDEST_STD = 0.3
NOISE_S = 60.0
"""Samples this close share the circuit's error, so faster sampling brings no more trust."""


class Linearised(NamedTuple):
    """The measured voltage less the expected one, its slope along each state, and its noise's variance."""

    residual_v: float
    gradient: Floats
    noise: float


@large_kernel
def scaled_elements(circuit: Record, conditions: Conditions, mean: Floats) -> Elements:
    """The elements in this state, with its factors on the resistances."""
    ocv_v, hysteresis_v, r0_ohm, ohm, error_v = look_up(circuit, conditions, surface_soc(conditions, mean))
    branch_ohm = (
        ohm[0] * math.exp(mean[BRANCH_R]),
        ohm[1] * math.exp(mean[BRANCH_R + 1]),
        ohm[2] * math.exp(mean[BRANCH_R + 2]),
    )
    return Elements(ocv_v, hysteresis_v, r0_ohm * math.exp(mean[R0]), branch_ohm, error_v)


@kernel
def time_constant_s(circuit: Record, mean: Floats, branch: int) -> float:
    """A branch's time constant, with the state's factor on it."""
    return circuit.time_constant_s[branch] * math.exp(mean[BRANCH_TAU + branch])


@large_kernel
def expected_voltage(circuit: Record, sample: Sample, mean: Floats) -> float:
    """The terminal voltage in this state."""
    elements, shares = scaled_elements(circuit, sample.conditions, mean), easing(sample.conditions, mean)
    rested_v = elements.ocv_v + elements.hysteresis_v * mean[HYSTERESIS]
    return rested_v + overpotential(elements, shares, mean, sample.current_a)


@large_kernel
def predict(state: Record, circuit: Record, sample: Sample) -> Kept:
    """Move the cell's states and their covariance over the step. Through a gap the cell is taken to rest."""
    mean, covariance = state.mean, state.covariance
    flowed_a, seen_s = (0.0, 0.0) if sample.gap else (sample.current_a, sample.step_s)
    moved = flowed_a * seen_s / (3600.0 * sample.capacity_ah)
    cell = (
        math.exp(-sample.step_s / time_constant_s(circuit, mean, 0)),
        math.exp(-sample.step_s / time_constant_s(circuit, mean, 1)),
        math.exp(-sample.step_s / time_constant_s(circuit, mean, 2)),
        math.exp(-circuit.hysteresis_rate * abs(moved)),
    )
    advance(mean, cell, moved, flowed_a)
    kept = (1.0, *cell)
    for row in range(CELL_STATES):
        for other in range(RANDLES):
            covariance[row, other] *= kept[row]
            covariance[other, row] *= kept[row]
        covariance[row, row] += state.drift[row] * seen_s
    return kept


@large_kernel
def linearise(state: Record, circuit: Record, sample: Sample) -> Linearised:
    """Compare the sample with the mean state. The tables' own slope along SOC is left out, as it may have any sign."""
    mean, conditions, gradient = state.mean, sample.conditions, np.zeros(STATES)
    elements, shares = scaled_elements(circuit, conditions, mean), easing(conditions, mean)
    gradient[SOC] = ocv_slope(circuit, surface_soc(conditions, mean), TANGENT_SOC)
    gradient[HYSTERESIS], gradient[R0] = elements.hysteresis_v, elements.r0_ohm * sample.current_a
    for branch in range(BRANCHES):
        ohm = elements.branch_ohm[branch] * shares[branch]
        eased_ohm = ohm * (1.0 + shares[branch] ** 4) / 2.0
        gradient[BRANCH + branch] = eased_ohm + gradient[SOC] * conditions.soc_per_a[branch]
        gradient[BRANCH_R + branch] = ohm * mean[BRANCH + branch]
    drop_v = overpotential(elements, shares, mean, sample.current_a)
    residual_v = sample.voltage_v - (elements.ocv_v + elements.hysteresis_v * mean[HYSTERESIS] + drop_v)
    error = elements.error_v**2 + circuit.fast_v**2 + (circuit.fast_share * drop_v) ** 2
    noise = state.voltage_variance or error * clip(NOISE_S / sample.step_s, 1.0, 1e9)
    return Linearised(residual_v, gradient, noise)


@kernel
def ocv_at(circuit: Record, soc: float) -> float:
    """The open-circuit voltage."""
    knot, above, _, _ = locate(soc)
    return circuit.ocv_v[knot] + above * (circuit.ocv_v[knot + 1] - circuit.ocv_v[knot])


@large_kernel
def ocv_slope(circuit: Record, soc: float, reach: float) -> float:
    """Volts per unit of SOC. Past the curve's ends it is that of the ends, so that an estimate can come back."""
    soc = clip(soc, OCV_SOC[0] + reach, OCV_SOC[-1] - reach)
    return (ocv_at(circuit, soc + reach) - ocv_at(circuit, soc - reach)) / (2.0 * reach)


@kernel
def chord_slope(circuit: Record, soc: float) -> float:
    """A broad slope of the OCV between empty and full, which is safe to divide by."""
    slope_v = ocv_slope(circuit, clip(soc, CHORD_SOC, 1.0 - CHORD_SOC), CHORD_SOC)
    return max(slope_v, FLATTEST * abs(circuit.ocv_v[-1]))


@kernel
def soc_at_ocv(circuit: Record, ocv_v: float) -> float:
    """Invert the OCV curve."""
    knot = int(clip(np.searchsorted(circuit.ocv_v, ocv_v) - 1.0, 0.0, len(OCV_SOC) - 2.0))
    above = clip((ocv_v - circuit.ocv_v[knot]) / (circuit.ocv_v[knot + 1] - circuit.ocv_v[knot]), 0.0, 1.0)
    return clip(OCV_SOC[knot] + above * (OCV_SOC[knot + 1] - OCV_SOC[knot]), 0.0, 1.0)


@large_kernel
def implied_soc(state: Record, circuit: Record, sample: Sample) -> float:
    """The SOC that explains the voltage if the other states are right, by bisection."""
    trial, reach = state.mean.copy(), 0.25
    trial[SOC] = 0.5
    while reach > 1e-6:
        trial[SOC] += math.copysign(reach, sample.voltage_v - expected_voltage(circuit, sample, trial))
        reach /= 2.0
    return trial[SOC]


@large_kernel
def reading_std(state: Record, circuit: Record, sample: Sample) -> float:
    """The doubt about an SOC that rests on the voltage: the circuit's lasting error, which no averaging removes."""
    mean = state.mean
    elements = scaled_elements(circuit, sample.conditions, mean)
    drop_v = overpotential(elements, easing(sample.conditions, mean), mean, state.usual_a)
    return min(math.hypot(elements.error_v, circuit.slow_share * drop_v) / chord_slope(circuit, mean[SOC]), WIDEST_STD)
