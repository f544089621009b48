"""Find SOC from one sample when little is known: at the start, and after a gap.

Three sigma points cannot describe a whole OCV curve, least of all a flat one with steep ends. So Bayes' rule is applied
on a grid of SOC, with a Kalman update of the other states at each point, and the filter carries on from the moments.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import (
    BRANCH,
    HYSTERESIS,
    SOC,
    Conditions,
    clip,
    easing,
    look_up,
    overpotential,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES
from cellgauge.estimators.soc.state import (
    STATES,
    circuit_voltage,
    error_voltage,
    reset,
    voltage_gradient,
)

FEWEST_POINTS, MOST_POINTS = 12.0, 64.0
FINEST_SPACING = 0.008
REACH_STD = 4.0
TAIL = 7.0
"""Degrees of freedom of the Student distribution that errors are given, so that no voltage is impossible.

The C library multiplies out the density's power, (TAIL + 1) / 2, so change it there too.
"""
FULL_SOC = 0.3
"""Being exactly full is as likely as this much of the SOC range."""
FULL_STD = 0.002
JUST_LOADED = 0.25
"""The share of a load that the fastest branch may already carry at the load's first sample."""
SLOPE_SOC = 0.02
LEAST_VARIANCE = 1e-8
"""Of SOC, so that the grid has a width."""


class _Sample(NamedTuple):
    conditions: Conditions
    current_a: float
    voltage_v: float


class _Moments(NamedTuple):
    """Weighted sums over the guesses. They are taken about `origin`, so that single precision is enough."""

    origin: Floats
    total: Floats
    first: Floats
    second: Floats
    change: Floats


@large_kernel
def search_soc(
    state: Record,
    circuit: Record,
    conditions: Conditions,
    current_a: float,
    voltage_v: float,
    moved_chance: float,
    moved_std: float,
) -> None:
    """Update a state whose parts are taken as independent, and whose SOC has a chance of having moved unseen."""
    sample = _Sample(conditions, current_a, voltage_v)
    moments = _Moments(state.mean.copy(), np.zeros(1), np.zeros(STATES), np.zeros((STATES, STATES)), np.zeros(STATES))
    guess, variance = clip(state.mean[SOC], 0.0, 1.0), max(state.covariance[SOC, SOC], LEAST_VARIANCE)
    wide_std = math.sqrt(variance + moved_std**2)
    if moved_chance < 1.0:
        _add_grid(state, circuit, sample, guess, math.sqrt(variance), 1.0 - moved_chance, moments)
    _add_grid(state, circuit, sample, guess, wide_std, moved_chance, moments)

    # Cells spend much of their life just charged, which deserves a guess of its own: full, and rested until now.
    reset(state, BRANCH, JUST_LOADED * current_a, (JUST_LOADED * current_a) ** 2)
    for branch in range(1, BRANCHES):
        reset(state, BRANCH + branch, 0.0, 0.0)
    reset(state, HYSTERESIS, 1.0, 0.0)
    reset(state, SOC, 1.0, FULL_STD**2)
    _add_guess(state, circuit, sample, moved_chance * FULL_SOC * _density(1.0, guess, wide_std), moments)

    total, first = moments.total[0], moments.first
    for row in range(STATES):
        state.mean[row] = moments.origin[row] + first[row] / total
        for column in range(row + 1):
            moment = moments.second[row, column] / total - (first[row] / total) * (first[column] / total)
            state.covariance[row, column] = state.covariance[column, row] = moment


@kernel
def _density(soc: float, guess: float, std: float) -> float:
    return math.exp(-0.5 * ((soc - guess) / std) ** 2) / std


@large_kernel
def _add_grid(
    state: Record, circuit: Record, sample: _Sample, guess: float, std: float, chance: float, moments: _Moments
) -> None:
    """Add a Gaussian guess of SOC, cut off at empty and full, as many narrow ones."""
    lowest = max(guess - REACH_STD * std, 0.0)
    width = min(guess + REACH_STD * std, 1.0) - lowest
    points = int(clip(width / FINEST_SPACING, FEWEST_POINTS, MOST_POINTS))
    spacing = width / points
    for point in range(points):
        soc = lowest + (point + 0.5) * spacing
        state.mean[SOC], state.covariance[SOC, SOC] = soc, (spacing / 2.0) ** 2
        _add_guess(state, circuit, sample, chance * spacing * _density(soc, guess, std), moments)


@large_kernel
def _add_guess(state: Record, circuit: Record, sample: _Sample, chance: float, moments: _Moments) -> None:
    """Add the state's Kalman update to the moments, weighted by its chance and by how well it foretold the voltage."""
    conditions, current_a, voltage_v = sample
    mean, covariance, change = state.mean, state.covariance, moments.change
    surface, shares = surface_soc(conditions, mean), easing(conditions, mean)
    elements = look_up(circuit, conditions, surface)
    per_soc_v = (elements.ocv_v - look_up(circuit, conditions, surface - SLOPE_SOC).ocv_v) / SLOPE_SOC
    drop_v = overpotential(elements, shares, mean, current_a)
    gradient = voltage_gradient(state, circuit, conditions, elements, shares, per_soc_v, drop_v)
    residual_v = (
        voltage_v - circuit_voltage(state, circuit, elements, shares, current_a) - error_voltage(state, gradient)
    )
    variance = circuit.fast_v**2 + (circuit.fast_share * drop_v) ** 2
    for row in range(STATES):
        variance += covariance[row, row] * gradient[row] ** 2
    weight = chance * (1.0 + residual_v**2 / (TAIL * variance)) ** (-(TAIL + 1.0) / 2.0) / math.sqrt(variance)
    gain = 1.0 / max(variance, residual_v**2 / TAIL)
    moments.total[0] += weight
    for row in range(STATES):
        cross = gain * covariance[row, row] * gradient[row]
        change[row] = mean[row] - moments.origin[row] + cross * residual_v
        moments.first[row] += weight * change[row]
        moments.second[row, row] += weight * covariance[row, row]
        for column in range(row + 1):
            explained = cross * covariance[column, column] * gradient[column]
            moments.second[row, column] += weight * (change[row] * change[column] - explained)
