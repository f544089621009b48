"""The likely cause when a request's samples are taken, but can tell little: a wrong unit, a pack, or their order."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Record, Records
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.features.buffers import REST_C_RATE
from cellgauge.serving.service.ordering.offsets import REFUSED, RESTARTED
from cellgauge.serving.service.schemas import BatchOptions

_ZERO_CELSIUS_K = 273.15
_LATEST_UNIX_S = 1e11
"""In seconds this is the year 5138, and in milliseconds 1973."""
_MOST_CAPACITIES = 5.0
"""No cell gives or takes this many times its rated charge in one go."""

_BACK_TO_SECONDS = " The first batch in seconds needs clock_reset: true."
_READING_CAUSES = (
    "voltage_v: looks like millivolts. Send volts.",
    "voltage_v: is above this cell's {high_v:.2g} V, and looks like a pack's. Send it to /v1/packs.",
    "voltage_v: is below this cell's {low_v:.2g} to {high_v:.2g} V. Check the sensor and the unit.",
    "current_a: is beyond this cell's {most_a:.0f} A, and looks like milliamperes or a pack's. Send a cell's amperes.",
    "time_s, current_a or voltage_v: is null in most samples. A sample needs all three.",
    "time_s: looks like milliseconds or a finer unit. Send seconds.",
    "time_s: steps by more than {gap_s:.0f} s under load, and looks like milliseconds. Send seconds, or sample faster."
    + _BACK_TO_SECONDS,
    "time_s and current_a: add up to several times the cell's charge. One looks like milliseconds or milliamperes."
    + _BACK_TO_SECONDS,
    "temperature_c: looks like kelvin, and is left out. Send degrees Celsius.",
)
_MILLIVOLTS, _PACK, _LOW, _CURRENT, _NULL, _UNIX_MS, _SPARSE, _CHARGE, _KELVIN = range(len(_READING_CAUSES))

_COUNTER_CAUSES = {
    RESTARTED: "offset: has gone back, but the samples are new. They were taken, as after a restart of the counter.",
    REFUSED: "offset: other samples were taken at these offsets. If the counter restarted, send clock_reset: true.",
}
_LATE = (
    "time_s: the battery has moved past these samples, so they were dropped. If its clock was reset, send clock_reset."
)
_PASSED = "offset: later samples came first, so these were dropped. If the counter restarted, send clock_reset: true."
_UNKEPT = " With serve --keep-days, delayed samples are worked in."
_BEYOND_KEPT = " They are older than what is kept, or contradict it."

_PACK_CAUSES = {
    _PACK: "voltage_v: gives cells above {high_v:.2g} V. Check the unit, the type, and the groups in series in pack.",
    _LOW: "voltage_v: gives cells below {low_v:.2g} V. Check the unit, the type, and the groups in series in pack.",
    _CURRENT: "current_a: gives cells over {most_a:.0f} A. Send amperes, and check the cells in parallel in pack.",
}


def reading_causes(
    rows: Records, bounds: NDArray[np.int64], receipts: Records, constants: Record, noun: str
) -> list[str | None]:
    """What is wrong with each battery's readings, if anything. The receipts are those from before the batch."""
    limits, capacity_ah = constants["sample_limits"], float(constants["rated_capacity_ah"])
    found = _judge(rows, bounds, receipts, limits, capacity_ah)
    causes: list[str | None] = [None] * len(found)
    for battery in np.flatnonzero(found >= 0):
        cause = (noun == "pack" and _PACK_CAUSES.get(found[battery])) or _READING_CAUSES[found[battery]]
        causes[battery] = cause.format(
            low_v=limits["min_voltage_v"],
            high_v=limits["max_voltage_v"],
            most_a=limits["max_current_a"],
            gap_s=limits["gap_s"],
        )
    return causes


def order_cause(options: BatchOptions, late: int, counter: int, keeping: bool) -> str | None:
    """Why a battery's samples were late, or that its counter restarted without saying so."""
    if counter in _COUNTER_CAUSES and not (options.clock_reset and counter == RESTARTED):
        return _COUNTER_CAUSES[counter]
    if late:
        return (_LATE if options.offset is None else _PASSED) + (_BEYOND_KEPT if keeping else _UNKEPT)
    return None


@kernel
def _judge(
    rows: Records, bounds: NDArray[np.int64], receipts: Records, limits: Record, capacity_ah: float
) -> NDArray[np.int64]:
    """The first cause that holds for most of a cell's samples, or -1."""
    found, votes = np.full(len(receipts), -1), np.zeros(_KELVIN + 1, np.int64)
    for cell, own in enumerate(receipts):
        size, votes[:] = bounds[cell + 1] - bounds[cell], 0
        last_s, charge_ah, loaded = own.accepted_s, 0.0, 0
        paused = own.settled_s < own.accepted_s  # the last sample followed a gap. One gap alone says nothing.
        for row in rows[bounds[cell] : bounds[cell + 1]]:
            time_s, current_a, voltage_v = row.time_s, row.current_a, row.voltage_v
            votes[_MILLIVOLTS] += limits.min_voltage_v <= voltage_v / 1000 <= limits.max_voltage_v
            votes[_PACK] += voltage_v > limits.max_voltage_v
            votes[_LOW] += voltage_v < limits.min_voltage_v
            votes[_NULL] += math.isnan(time_s + current_a + voltage_v)
            votes[_UNIX_MS] += time_s > _LATEST_UNIX_S
            votes[_KELVIN] += COLDEST_C <= row.temperature_c - _ZERO_CELSIUS_K <= HOTTEST_C
            step_s, last_s = time_s - last_s, time_s
            if abs(current_a) > REST_C_RATE * capacity_ah:
                loaded += 1
                votes[_CURRENT] += abs(current_a) > limits.max_current_a
                votes[_SPARSE] += paused and step_s > limits.gap_s
                if 0.0 < step_s <= limits.gap_s and abs(current_a) <= limits.max_current_a:
                    charge_ah += current_a * step_s / 3600.0
            paused = limits.gap_s < step_s < math.inf
            if abs(charge_ah) > _MOST_CAPACITIES * capacity_ah:
                votes[_CHARGE] = size
        for cause in range(len(votes)):
            if 2 * votes[cause] > (loaded if cause in (_CURRENT, _SPARSE) else size):
                found[cell] = cause
                break
    return found
