"""The unscented filter's correction (Dolk 2024), with alpha = 1, beta = 2 and kappa = 0.

Given the current, the cell's dynamics are linear. Sigma points would predict just what the EKF does, so they serve the
voltage alone.
"""

import math

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import CELL_STATES
from cellgauge.estimators.soc.filters.cell import Linearised, expected_voltage
from cellgauge.estimators.soc.filters.kalman import correct
from cellgauge.estimators.soc.filters.record import STATES, Sample

SPREAD = math.sqrt(CELL_STATES)
WEIGHT = 0.5 / CELL_STATES
BETA = 2.0
"""The centre's weight in the variance. In the mean it has none."""


@large_kernel
def correct_unscented(state: Record, circuit: Record, sample: Sample, centre: Linearised) -> None:
    """Correct the cell's states by the voltages of ten points around the mean."""
    root, point, cross = _cholesky(state.covariance), state.mean.copy(), np.zeros(STATES)
    centre_v, shift_v, square = sample.voltage_v - centre.residual_v, 0.0, 0.0
    for column in range(CELL_STATES):
        for reach in (-SPREAD, SPREAD):
            for row in range(CELL_STATES):
                point[row] = state.mean[row] + reach * root[row, column]
            change_v = expected_voltage(circuit, sample, point) - centre_v
            shift_v += WEIGHT * change_v
            square += WEIGHT * change_v**2
            for row in range(CELL_STATES):
                cross[row] += WEIGHT * reach * root[row, column] * change_v
    variance = square + (BETA - 1.0) * shift_v**2 + centre.noise
    correct(state, (0, CELL_STATES), CELL_STATES, cross, variance, centre.residual_v - shift_v)


@kernel
def _cholesky(covariance: Floats) -> Floats:
    """The lower factor of the cell's block. Where LAPACK's would raise, a direction without variance is left zero."""
    root = np.zeros((CELL_STATES, CELL_STATES))
    for column in range(CELL_STATES):
        for row in range(column, CELL_STATES):
            rest = covariance[row, column]
            for earlier in range(column):
                rest -= root[row, earlier] * root[column, earlier]
            if row == column and rest <= 1e-12 * covariance[row, row]:
                break
            root[row, column] = math.sqrt(rest) if row == column else rest / root[column, column]
    return root
