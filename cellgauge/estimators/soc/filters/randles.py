"""Utkin's sliding-mode observer and a linear Kalman filter, on the Randles circuit or its remapping (Gould 2009).

The bundle's circuit is reduced at each sample: the OCV's slope gives the bulk capacitor, and the branches merge.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import BRANCH, HYSTERESIS, SOC, clip, easing
from cellgauge.cell.model import BRANCHES
from cellgauge.cell.randles import remap
from cellgauge.estimators.soc.filters.cell import chord_slope, ocv_at, scaled_elements, soc_at_ocv, time_constant_s
from cellgauge.estimators.soc.filters.kalman import update
from cellgauge.estimators.soc.filters.record import RANDLES, STATES, Sample

FIRST, SECOND = RANDLES, RANDLES + 1

# Gould's tuning, for steps of one second. Only the variances' ratios matter, so they suit a cell of any voltage.
START_VARIANCE, FIRST_DRIFT, SECOND_DRIFT, VOLTAGE_VARIANCE = 10.0, 0.01, 0.1, 10.0
SWITCHING_PER_S = 0.02 / 13.0
"""As a share of the voltage."""
SURFACE_GAIN = 0.002
SMOOTHING_PER_S = 0.00628
LEAST_OHM = 1e-9


class Randles(NamedTuple):
    """The reduced circuit at one sample."""

    bulk_f: float
    surface_f: float
    transfer_ohm: float
    direct_v: float
    """The voltage that lies across neither capacitor: the series drop, and the hysteresis."""
    surface_v: float
    """What the branches hold, going by the current alone."""


@large_kernel
def _reduce(state: Record, circuit: Record, sample: Sample) -> Randles:
    mean, conditions = state.mean, sample.conditions
    elements, shares = scaled_elements(circuit, conditions, mean), easing(conditions, mean)
    slope_v, transfer_ohm, log_tau, surface_v = chord_slope(circuit, mean[SOC]), LEAST_OHM, 0.0, 0.0
    for branch in range(BRANCHES):
        ohm = elements.branch_ohm[branch] * shares[branch] + slope_v * conditions.soc_per_a[branch]
        transfer_ohm += ohm
        log_tau += ohm * math.log(time_constant_s(circuit, mean, branch))
        surface_v += ohm * mean[BRANCH + branch]
    direct_v = elements.r0_ohm * sample.current_a + elements.hysteresis_v * mean[HYSTERESIS]
    surface_f = math.exp(log_tau / transfer_ohm) / transfer_ohm
    return Randles(3600.0 * sample.capacity_ah / slope_v, surface_f, transfer_ohm, direct_v, surface_v)


@large_kernel
def start_randles(state: Record, circuit: Record, mapped: bool, sample: Sample) -> None:
    """Charge the capacitors as the cell's state implies."""
    cell, bulk_v = _reduce(state, circuit, sample), ocv_at(circuit, state.mean[SOC])
    state.mean[FIRST] = bulk_v - cell.surface_f / cell.bulk_f * cell.surface_v if mapped else bulk_v
    state.mean[SECOND] = bulk_v + cell.surface_v if mapped else cell.surface_v
    state.covariance[FIRST, FIRST] = state.covariance[SECOND, SECOND] = START_VARIANCE
    state.covariance[FIRST, SECOND] = state.covariance[SECOND, FIRST] = 0.0


@large_kernel
def observe_randles(state: Record, circuit: Record, sliding: bool, mapped: bool, sample: Sample) -> None:
    """Step and correct the capacitor voltages, and draw the counted SOC towards the bulk voltage's."""
    mean, cell, step_s = state.mean, _reduce(state, circuit, sample), sample.step_s
    second_share = _step_mapped(state, cell, sample) if mapped else _step_plain(state, cell, sample)
    residual_v = sample.voltage_v - cell.direct_v - mean[SECOND] - (0.0 if mapped else mean[FIRST])
    if sliding:
        # Switching stops where the error would change sign, so a long step does not chatter.
        most_v = SWITCHING_PER_S * sample.voltage_v * step_s
        switched_v = clip(residual_v, -most_v, most_v)
        mean[FIRST] += switched_v
        mean[SECOND] += switched_v if mapped else SURFACE_GAIN * switched_v
    else:
        gradient = np.zeros(STATES)
        gradient[FIRST], gradient[SECOND] = 0.0 if mapped else 1.0, 1.0
        update(state, (FIRST, STATES), gradient, residual_v, VOLTAGE_VARIANCE / max(step_s, 1e-9))
    bulk_v = mean[FIRST] + second_share * (mean[SECOND] - mean[FIRST])
    # Smoothing only the correction, and not the count, spares SOC the low-pass filter's lag.
    kept, error = math.exp(-SMOOTHING_PER_S * step_s), soc_at_ocv(circuit, bulk_v) - mean[SOC]
    mean[SOC] += (1.0 - kept) * error
    state.covariance[SOC, SOC] = kept * state.covariance[SOC, SOC] + (1.0 - kept) * error**2


@kernel
def _step_plain(state: Record, cell: Randles, sample: Sample) -> float:
    """Move Vb and Vs. Return the second voltage's share in the bulk voltage."""
    kept = math.exp(-sample.step_s / (cell.transfer_ohm * cell.surface_f))
    rises = (sample.step_s / cell.bulk_f, cell.transfer_ohm * (1.0 - kept))
    _transform(state, (1.0, 0.0, 0.0, kept), rises, sample)
    return 0.0


@kernel
def _step_mapped(state: Record, cell: Randles, sample: Sample) -> float:
    """The same for Vn and Vp. Their charge adds up, while their difference settles through Rn."""
    cn_f, cp_f, rn_ohm = remap(cell.bulk_f, cell.surface_f, cell.transfer_ohm)
    near, far = cp_f / (cn_f + cp_f), cn_f / (cn_f + cp_f)
    settled = -math.expm1(-sample.step_s / (rn_ohm * cp_f * far))
    common, apart = sample.step_s / (cn_f + cp_f), rn_ohm * far * settled
    matrix = (1.0 - near * settled, near * settled, far * settled, 1.0 - far * settled)
    _transform(state, matrix, (common - near * apart, common + far * apart), sample)
    return near


@large_kernel
def _transform(
    state: Record, matrix: tuple[float, float, float, float], rises: tuple[float, float], sample: Sample
) -> None:
    """Kalman's prediction, given a matrix row by row and each voltage's rise per ampere."""
    (a, b, c, d), mean, covariance = matrix, state.mean, state.covariance
    first, second = mean[FIRST], mean[SECOND]
    mean[FIRST] = a * first + b * second + rises[0] * sample.current_a
    mean[SECOND] = c * first + d * second + rises[1] * sample.current_a
    first, both, second = covariance[FIRST, FIRST], covariance[FIRST, SECOND], covariance[SECOND, SECOND]
    covariance[FIRST, FIRST] = a * a * first + 2.0 * a * b * both + b * b * second + FIRST_DRIFT * sample.step_s
    covariance[SECOND, SECOND] = c * c * first + 2.0 * c * d * both + d * d * second + SECOND_DRIFT * sample.step_s
    covariance[FIRST, SECOND] = covariance[SECOND, FIRST] = a * c * first + (a * d + b * c) * both + b * d * second
