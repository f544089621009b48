"""Coulomb counting, reset at full charge and after a long rest (Dolk 2024)."""

import math

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import SOC
from cellgauge.estimators.soc.filters.cell import implied_soc, ocv_at, reading_std
from cellgauge.estimators.soc.filters.record import Sample
from cellgauge.estimators.soc.state import OFFSET_C_RATE

REST_C_RATE, REST_S = 0.01, 3600.0
TAPER_C_RATE, TAPER_S = 0.06, 30.0
FULL_SHARE = 0.997
"""A charge is ending once a small current holds the cell at this share of its full OCV."""
FULL_STD = 0.01


@kernel
def widen_count(state: Record, sample: Sample, capacity_std_ah: float) -> None:
    """Errors of offset and capacity add up in proportion to time, not to its root as a Kalman filter's noise does."""
    c_rate = OFFSET_C_RATE + abs(sample.current_a) * capacity_std_ah / sample.capacity_ah**2
    state.covariance[SOC, SOC] = (math.sqrt(state.covariance[SOC, SOC]) + c_rate * sample.step_s / 3600.0) ** 2


@large_kernel
def reset_count(state: Record, circuit: Record, sample: Sample) -> None:
    """Replace the count where the voltage can be believed. A gap between two idle samples counts as rest."""
    c_rate = sample.current_a / sample.capacity_ah
    resting = max(abs(c_rate), abs(state.last_current_a) / sample.capacity_ah) < REST_C_RATE
    tapering = REST_C_RATE <= c_rate <= TAPER_C_RATE and sample.voltage_v >= FULL_SHARE * ocv_at(circuit, 1.0)
    state.rested_s = min(state.rested_s + sample.step_s, REST_S) if resting else 0.0
    state.tapered_s = state.tapered_s + sample.step_s if tapering and not sample.gap else 0.0
    if state.tapered_s >= TAPER_S:
        state.mean[SOC], state.covariance[SOC, SOC] = 1.0, FULL_STD**2
    elif state.rested_s >= REST_S:
        variance = reading_std(state, circuit, sample) ** 2
        if variance < state.covariance[SOC, SOC]:  # on a flat OCV curve the count is often the better of the two
            state.mean[SOC], state.covariance[SOC, SOC] = implied_soc(state, circuit, sample), variance
