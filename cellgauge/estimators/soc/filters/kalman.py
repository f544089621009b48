"""Kalman's update for one measurement, on a span of a state's `mean` and `covariance`."""

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.estimators.soc.filters.record import STATES, Span


@kernel
def project(state: Record, span: Span, gradient: Floats) -> tuple[Floats, float]:
    """Each state's covariance with a linear measurement, and that measurement's variance before noise."""
    cross, variance = np.zeros(STATES), 0.0
    for row in range(*span):
        for column in range(*span):
            cross[row] += state.covariance[row, column] * gradient[column]
        variance += gradient[row] * cross[row]
    return cross, max(variance, 0.0)


@kernel
def correct(state: Record, span: Span, held: int, cross: Floats, variance: float, residual: float) -> None:
    """Correct a span. States from `held` on keep their values, while their doubt still counts (Schmidt's filter)."""
    covariance = state.covariance
    for row in range(span[0], held):
        gain = cross[row] / variance
        state.mean[row] += gain * residual
        for column in range(row, span[1]):
            covariance[column, row] = covariance[row, column] = covariance[row, column] - gain * cross[column]
        covariance[row, row] = max(covariance[row, row], 0.0)


@large_kernel
def update(state: Record, span: Span, gradient: Floats, residual: float, noise: float) -> tuple[Floats, float]:
    """The whole update of a span. Return the gain's numerators and its denominator, the residual's variance."""
    cross, variance = project(state, span, gradient)
    correct(state, span, span[1], cross, variance + noise, residual)
    return cross, variance + noise
