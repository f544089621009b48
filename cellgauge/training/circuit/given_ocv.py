"""A given OCV table: the model's curve from it, and where on it a log lies."""

import numpy as np
from scipy import optimize

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC
from cellgauge.data.ocv_table import OcvTable
from cellgauge.data.screening import Screened
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.circuit.ocv import LEAST_SLOPE, OUTER_SLOPE

TIME_CONSTANTS_S = (10.0, 100.0, 1000.0)
LEADS_S, LEADING_CURRENT = (0.0, 50.0, 100.0, 200.0, 400.0), 2
"""The seconds of one lagged current by which the electrodes' surface may run ahead. A log else seems lower."""
OFFSET_COST = 0.1
"""A table is often one side of the hysteresis, so a constant error counts only this much of another."""
COUNTER_TOLERANCE = 0.05
"""A charge counter that starts below zero was set at full, if the voltage agrees to within this SOC."""
START_STEP, OVERSHOOT = 0.002, 0.02
"""The spacing of the starts that are tried, and how far past empty or full they may take a log."""
COMPARED_SAMPLES = 2000
LARGEST_MISFIT = 0.03
"""Of the voltage. A rough circuit leaves a tenth of this where the table is of the same cell."""
RIVAL_MISFIT, VAGUE_SOC = 1.1, 0.1
"""Starts that fit within this factor of the best are as good, and are reported if they span more than this."""


def model_ocv_v(table: OcvTable) -> Floats:
    """The table at the model's knots, rising throughout."""
    ramp = LEAST_SLOPE * table.ocv_v.mean()
    level_v = optimize.isotonic_regression(table.ocv_v - ramp * table.soc).x + ramp * table.soc
    beyond = OCV_SOC - np.clip(OCV_SOC, table.soc[0], table.soc[-1])
    return np.interp(OCV_SOC, table.soc, level_v) + OUTER_SLOPE * table.ocv_v.mean() * beyond


def place_on_curve(screened: Screened, gained: Floats, capacity_ah: float, ocv_v: Floats) -> Floats:
    """The SOC of a log that gains this much: from the start at which a rough circuit best explains its voltage."""
    log = screened.log
    lowest, highest = -OVERSHOOT - gained.min(), 1 + OVERSHOOT - gained.max()
    starts = np.arange(min(lowest, highest), max(lowest, highest) + START_STEP / 2, START_STEP)
    rows = np.unique(np.linspace(0, len(log) - 1, COMPARED_SAMPLES).astype(int))
    flowed_a = np.where(screened.gap, 0.0, log.current_a)
    currents_a = np.column_stack(
        [log.current_a, *(_lagged(flowed_a, screened.step_s, tau) for tau in TIME_CONSTANTS_S)]
    )

    terms = np.c_[currents_a[rows], np.ones(len(rows)), -np.ones(len(rows))]  # and an offset, which costs a little
    terms = np.r_[terms, np.c_[np.zeros((2, currents_a.shape[1])), np.sqrt(OFFSET_COST * len(rows)) * np.eye(2)]]

    def misfit_v(start: float, lead_s: float) -> float:
        surface = start + gained[rows] + lead_s * currents_a[rows, LEADING_CURRENT] / (3600 * capacity_ah)
        drop_v = log.voltage_v[rows] - np.interp(surface, OCV_SOC, ocv_v)
        return float(optimize.nnls(terms, np.r_[drop_v, 0.0, 0.0])[1] / np.sqrt(len(rows)))

    misfits_v = np.array([min(misfit_v(start, lead_s) for lead_s in LEADS_S) for start in starts])
    best = int(misfits_v.argmin())
    if misfits_v[best] > LARGEST_MISFIT * np.median(ocv_v):
        raise CellgaugeError(
            f"{log.name} fits the OCV table at no SOC: it is {misfits_v[best]:.3g} V off at best. Give the table and "
            "the capacity of this battery, and a log without unrecorded charge."
        )
    rivals = starts[misfits_v <= RIVAL_MISFIT * misfits_v[best]]
    if log.net_capacity_ah is not None and log.net_capacity_ah[0] < 0:
        counted = 1 + log.net_capacity_ah[0] / capacity_ah
        if np.abs(rivals - counted).min() <= COUNTER_TOLERANCE:
            return counted + gained
    if np.ptp(rivals) > VAGUE_SOC:
        notice(
            f"{log.name} may start anywhere from SOC {rivals[0]:.2f} to {rivals[-1]:.2f}, and is taken to start at "
            f"{starts[best]:.2f}. A log that reaches a steep part of the OCV is placed more surely."
        )
    return starts[best] + gained


def check_agreement(screened: Screened, soc: Floats, ocv_v: Floats) -> None:
    """Raise unless a log of known SOC lies near the curve."""
    apart_v = float(np.median(screened.log.voltage_v - np.interp(soc, OCV_SOC, ocv_v)))
    if abs(apart_v) > LARGEST_MISFIT * np.median(ocv_v):
        raise CellgaugeError(
            f"{screened.log.name} is {abs(apart_v):.3g} V off the OCV table at its own SOC. Give the table of this "
            "battery, a pack's for a pack's log, or leave out --ocv-table."
        )


@kernel
def _lagged(current_a: Floats, step_s: Floats, time_constant_s: float) -> Floats:
    lagged_a, last_a = np.empty(len(current_a)), 0.0
    for row in range(len(current_a)):
        last_a = current_a[row] + np.exp(-step_s[row] / time_constant_s) * (last_a - current_a[row])
        lagged_a[row] = last_a
    return lagged_a
