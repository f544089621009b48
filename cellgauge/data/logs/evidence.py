"""What physics says about a stretch of one cell's readings. These functions measure; `conventions` decides."""

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.tables.names import DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, NANOSECOND, SECOND, Unit

_TIME_UNITS = (SECOND, MILLISECOND, MINUTE, HOUR, DAY, MICROSECOND, NANOSECOND)


def level(values: Floats, share: float = 0.5) -> float:
    """The magnitude that this share of the readings stays under, or 0 without readings."""
    sizes = np.abs(values[np.isfinite(values)])
    rank = int(share * (len(sizes) - 1))
    return float(np.partition(sizes, rank)[rank]) if len(sizes) else 0.0


def step_response(current: Floats, voltage: Floats) -> tuple[float, int]:
    """How the voltage follows large steps in current, from 1 (with them) to -1, and the number of such steps.

    Some loggers read the voltage a sample late, so the response is taken over both one and two samples.
    """
    step, jump = np.diff(current)[:-1], np.diff(voltage)
    once, twice, usual_v = jump[:-1], jump[:-1] + jump[1:], level(voltage)
    large = (np.abs(step) > 0.2 * level(current, 0.99)) & (np.abs(once) + np.abs(twice) < 0.6 * usual_v)
    large &= np.abs(twice) > max(5e-4 * usual_v, 2 * level(jump, 0.25))
    if not large.any():
        return 0.0, 0
    scores = [
        np.sum(x) / max(np.sum(np.abs(x)), 1e-300) for x in (step[large] * once[large], step[large] * twice[large])
    ]
    return float(max(scores) if scores[0] else scores[1]), int(large.sum())


def drift(current: Floats, voltage: Floats) -> tuple[float, float]:
    """The furthest that the voltage moves with a steady current, and against it, as shares of the voltage."""
    usual_v, jump = level(voltage), np.diff(voltage)
    loaded = np.abs(current[1:]) > 0.05 * level(current, 0.99)
    steady = loaded & (np.abs(np.diff(current)) < 0.05 * np.abs(current[1:])) & (np.abs(jump) < 0.05 * usual_v)
    if not steady.any():
        return 0.0, 0.0
    path = np.cumsum(np.append(0.0, jump[steady] * np.sign(current[1:][steady]))) / usual_v
    return float(np.max(path - np.minimum.accumulate(path))), float(np.max(np.maximum.accumulate(path) - path))


def has_both_signs(current: Floats) -> bool:
    """Whether the current flows both ways by more than a sensor's offset."""
    highest, lowest = np.fmax.reduce(current), np.fmin.reduce(current)
    return bool(min(highest, -lowest) > 0.05 * max(highest, -lowest))


def is_unsigned(current: Floats, voltage: Floats) -> bool:
    """Whether a current of one sign both fills and empties the cell."""
    return not has_both_signs(current) and level(voltage) > 1 and min(drift(current, voltage)) > 0.08


def state_agreement(current: Floats, state: Floats) -> tuple[float, float]:
    """How the current's sign fits the rows marked charge, and those marked discharge: from 1 to -1, or 0 for none."""
    loaded = np.abs(current) > 1e-3 * level(current, 0.99)
    charge, discharge = (side * np.sign(current[loaded & (state == side)]) for side in (1, -1))
    return float(charge.sum() / max(len(charge), 1)), float(discharge.sum() / max(len(discharge), 1))


def time_unit_by_clock(time: Floats, date_s: Floats) -> tuple[Unit | None, float]:
    """The unit that makes elapsed time keep pace with the wall clock, and the seconds that pass per count."""
    ticks = np.flatnonzero(np.diff(date_s) > 0) + 1
    ticks = ticks[:: 1 + len(ticks) // 500]
    elapsed, passed_s = np.diff(time[ticks]), np.diff(date_s[ticks])
    running = (elapsed > 0) & (passed_s > 0)
    if running.sum() < 2:
        return None, np.nan
    pace = level(passed_s[running] / elapsed[running])
    return next((unit for unit in _TIME_UNITS if 0.6 < pace * unit.over / unit.times < 1.6), None), pace


def date_unit(values: Floats, *, spreadsheet: bool) -> Unit | None:
    """The unit in which numbers are dates between 1990 and 2100, if there is one."""
    usual = level(values)
    if spreadsheet and 32_874 < usual < 73_051 and level(np.diff(values)) < 0.05:
        return Unit("days since 1900", 86400, offset=-25569)
    units = (SECOND, MILLISECOND, MICROSECOND, NANOSECOND)
    return next((unit for unit in units if 6.3e8 < usual / unit.over < 4.1e9), None)


def restarts(time: Floats) -> np.ndarray:
    """The rows at which time falls to near zero and goes on from there."""
    rows = np.flatnonzero(np.diff(time[:-1]) < 0) + 1
    return rows[(time[rows] <= 0.5 * time[rows - 1]) & (time[rows + 1] <= time[rows] + 0.5 * time[rows - 1])]


def counter_ratio(time_s: Floats, current_a: Floats, counter_ah: Floats) -> float:
    """How much a charge counter moves per Ah of integrated current, or NaN if too little flows to tell."""
    flowed_ah, moved_ah = current_a[1:] * np.diff(time_s) / 3600, np.diff(counter_ah)
    steady = (np.abs(np.diff(current_a)) < 0.2 * np.abs(current_a[1:])) & np.isfinite(moved_ah + flowed_ah)
    steady &= (np.abs(current_a[1:]) > 0.05 * level(current_a, 0.99)) & (np.diff(time_s) > 0)
    parts = [rows for rows in np.array_split(np.flatnonzero(steady), 9) if len(rows)]
    if len(parts) < 3:
        return np.nan
    return float(
        np.median(
            [np.sum(moved_ah[rows] * np.sign(flowed_ah[rows])) / np.sum(np.abs(flowed_ah[rows])) for rows in parts]
        )
    )
