"""Cycles and capacities of a cell whose rated capacity is not known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellgauge.data.datasets.cycles import Capacities, cycle_numbers, find_phases, measure_capacities, step_charge_ah
from cellgauge.data.log import Log
from cellgauge.data.screening import SampleLimits, Screened, screen_log

HALF_CELL_V = 1.0


class Survey(NamedTuple):
    """A log's number of cycles, all the charge that went in and out, and the capacities of its full discharges."""

    cycles: int
    charged_ah: float
    discharged_ah: float
    capacities: Capacities


def longest_flow_ah(screened: Screened) -> float:
    """The most charge that flowed without a change of sign or a gap: a rough capacity that needs no threshold."""
    step_ah = step_charge_ah(screened)
    flow = np.cumsum(np.diff(step_ah > 0, prepend=False) | screened.gap)
    return float(np.abs(np.bincount(flow, step_ah)).max(initial=0.0))


def survey(log: Log, cutoff_v: float | None = None) -> Survey:
    """Count and measure a log. Thresholds scale with its own charge."""
    complete = np.isfinite(log.time_s + log.current_a + log.voltage_v)
    currents_a, nothing = np.abs(log.current_a[complete]), Survey(0, 0.0, 0.0, Capacities.from_readings([], []))
    if not currents_a.any():
        return nothing
    one_hour_ah = float(np.quantile(currents_a[currents_a > 0], 0.9))
    limits = SampleLimits.from_logs([log], one_hour_ah)
    if limits.max_voltage_v < HALF_CELL_V:  # its voltage spans a decade and more, and may cross zero
        limits = replace(limits, min_voltage_v=-5.0, max_voltage_v=5.0)
    screened = screen_log(log, limits)
    if len(screened.log) == 0 or not 0 < (rough_ah := longest_flow_ah(screened)) < np.inf:
        return nothing
    phases, step_ah = find_phases(screened, rough_ah), step_charge_ah(screened)
    cycle = cycle_numbers(screened, phases)
    flows_ah = float(step_ah[step_ah > 0].sum()), float(np.abs(step_ah[step_ah < 0]).sum())
    return Survey(len(np.unique(cycle)), *flows_ah, measure_capacities(screened, phases, cycle, cutoff_v))
