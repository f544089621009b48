"""The latest stretch of service as a few points of OCV against counted charge.

A point is the mean of the samples over a few percent of charge, less their polarisation. The smaller that was, the more
a sample counts, so a rest outweighs the load around it. The count carries on across sleep if the voltage agrees.
"""

import math

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import HYSTERESIS
from cellgauge.estimators.soh.polarisation import Polarisation

POINTS = 24
FEWEST_POINTS = 6
EARLY_STRIDE, POINT_STRIDE, LAST_STRIDE = 3, 12, 2
"""The new points that make a fit due: while the ring fills, once it is full, and when the count is broken."""

POINT_SPAN, LEAST_THROUGHPUT, MOST_THROUGHPUT = 0.060001, 0.020001, 0.180001
"""Over the reference capacity: a point ends after this much net charge, or after the most throughput. They are not
round, or rounding would decide where logged currents add up to them exactly, one way here and another in C."""
POINT_SPAN_SHARE, POINT_SPAN_STDS = 0.04, 3.0
"""It also ends when the OCV has moved this far beyond its error, since a mean says little where the curve bends."""

SLEEP_SHARE, SLEEP_STDS = 0.002, 2.0
"""The OCV may change this much across a gap, beyond its error, before the cell is taken to have been used."""
UNCOVERED_SHARE = 0.4
"""The relative error of the polarisation in conditions that the circuit was not fitted to."""
LEAST_ERROR_SHARE = 0.0003
"""Of the voltage, for the sensor."""

CHARGE, OCV, DROP, VARIANCE, HOURS = range(5)
POINT_VALUES = 5

SEEN_OCV = np.dtype([(name, "f8") for name in ("ocv_v", "drop_v", "lead", "variance", "weight")])
"""What one sample says of the OCV."""

OCV_POINTS = np.dtype(
    [
        ("ring", "f4", (POINTS, POINT_VALUES)),  # oldest first; charge and hours count from the open point's start
        ("points", "i8"),
        ("unfitted", "i8"),  # how many of them no fit has seen
        ("broken", "i8"),  # the ring is to be emptied once it has been fitted
        # The open point.
        ("weight", "f8"),
        ("mean", "f8", (POINT_VALUES,)),
        ("charge", "f8"),
        ("hours", "f8"),
        ("throughput", "f8"),
        # The last sample.
        ("ocv_v", "f8"),
        ("variance", "f8"),
    ]
)
"""All zeros is the state before the first sample."""


@kernel
def see_ocv(seen: Record, circuit: Record, polarisation: Polarisation, covered: bool, voltage_v: float) -> None:
    """Fill in a `SEEN_OCV`."""
    seen.ocv_v = voltage_v - polarisation.drop_v - polarisation.hysteresis_v * polarisation.cell[HYSTERESIS]
    seen.drop_v, seen.lead = polarisation.drop_v, polarisation.lead
    rested = polarisation.error_v**2 + (LEAST_ERROR_SHARE * voltage_v) ** 2
    seen.variance = rested + ((circuit.slow_share if covered else UNCOVERED_SHARE) * polarisation.size_v) ** 2
    seen.weight = (rested / seen.variance) ** 2


@kernel
def add_sample(state: Record, seen: Record, step_s: float, gap: bool, broken: bool, c_rate: float) -> bool:
    """Take a sample that was not passed over. Return whether the ring is due to be fitted, before the next sample."""
    if state.broken:
        state.points = state.unfitted = state.broken = 0
    ocv_v, variance = seen.ocv_v, seen.variance
    if gap:
        broken |= abs(ocv_v - state.ocv_v) > SLEEP_SHARE * ocv_v + SLEEP_STDS * math.sqrt(variance + state.variance)
    hours = 0.0 if gap or broken else step_s / 3600.0
    moved = hours * c_rate

    ends = gap or abs(state.charge + moved) > POINT_SPAN or state.throughput > MOST_THROUGHPUT
    bends = abs(ocv_v - state.mean[OCV]) > POINT_SPAN_SHARE * ocv_v + POINT_SPAN_STDS * math.sqrt(variance)
    due = False
    if state.weight > 0.0 and (broken or ((ends or bends) and state.throughput > LEAST_THROUGHPUT)):
        _close_point(state)
        stride = LAST_STRIDE if broken else EARLY_STRIDE if state.points < POINTS else POINT_STRIDE
        due = state.points >= FEWEST_POINTS and state.unfitted >= stride
    state.broken = broken

    state.charge += moved
    state.hours += hours
    state.throughput += abs(moved)
    state.ocv_v, state.variance = ocv_v, variance
    state.weight += seen.weight
    for index, value in enumerate((state.charge + seen.lead, ocv_v, seen.drop_v, variance, state.hours)):
        state.mean[index] += (value - state.mean[index]) * seen.weight / state.weight
    return due


@kernel
def _close_point(state: Record) -> None:
    ring = state.ring
    if state.points == POINTS:
        for point in range(1, POINTS):
            for index in range(POINT_VALUES):
                ring[point - 1, index] = ring[point, index]
    state.points, state.unfitted = min(state.points + 1, POINTS), min(state.unfitted + 1, POINTS)
    for index in range(POINT_VALUES):
        ring[state.points - 1, index] = state.mean[index]
    for point in range(state.points):
        ring[point, CHARGE] -= state.charge
        ring[point, HOURS] -= state.hours
    state.weight = state.charge = state.hours = state.throughput = 0.0
