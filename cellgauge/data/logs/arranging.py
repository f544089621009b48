"""Rows that are not one sample each, in order of time: the newest first, a row per sensor, or stamped by the minute.

Such a table is held in memory, since its last rows may belong first.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.logs.clocks import MINUTE_S, restarts, usual_step
from cellgauge.data.logs.evidence import level

Columns = dict[str, Floats]

FEWEST_STEPS = 3
FALLING_SHARE = 0.9
"""The newest row comes first if this share of the steps in time go back."""
APART_SHARE = 1 / 3
"""Sensors write their own rows if more than this share have only one of current and voltage."""
SHARED_STAMPS = 0.3
"""A clock is too coarse if more than this share of the rows repeat the time before them."""
ROUNDING_S = 1.0
"""A minute in hours or in a spreadsheet's days is not exact."""
SAME_MOMENT = 0.25
"""Readings belong together if they lie within this share of the faster sensor's interval."""
HELD_INTERVALS, SLOW_INTERVAL_QUANTILE = 10, 0.9
"""A reading is held for this many of its sensor's slower intervals."""
RARE_RESTARTS = 0.1
"""A clock starts again, as at a boot or at midnight, at under this share of the rows. More is mere disorder."""
_MAIN = ("current", "voltage")
_CLOCKS = ("date", "later_date", "time", "step_time")
_SPREAD = (
    "the dates have no seconds, so the rows that share a minute were spread over it. For the true times, "
    "export the log with seconds, or name a finer column with --column time=NAME."
)


def needs_arranging(head: Columns, *, fixed: bool) -> bool:
    """Whether a cell's first rows show any of these. A `fixed` format is only ever put in order."""
    return _is_newest_first(head) or (not fixed and (sensors_are_apart(head) or _lost_seconds(head)))


def arranged(values: Columns, tell: Callable[[str], None], *, fixed: bool, by_sensor: bool) -> Columns:
    """All of a cell's rows as samples in order. `by_sensor` says that they come from a table with a row per reading."""
    if _is_newest_first(values):
        tell("the newest row comes first, so the rows were put in order of time.")
        values = _rows(values, np.arange(len(values["current"]))[::-1])
    if by_sensor or (not fixed and sensors_are_apart(values)):
        tell("each sensor has its own rows, so they were paired by time, and each reading was held until the next.")
        if by_sensor or _sensors_follow_each_other(values):
            values = _merged(values, tell)
        values = _paired(values, by_sensor)
    if not fixed and _lost_seconds(values):
        tell(_SPREAD)
        shift_s = _seconds_into_minute(values["date"])
        values = values | {role: values[role] + shift_s for role in ("date", "later_date")}
    return values


def shares_stamps(time_s: Floats) -> bool:
    """Whether many rows share each time, on a clock that moves by a minute or more."""
    step_s = np.diff(time_s)
    shared = int(np.count_nonzero(step_s == 0))
    return (
        shared >= max(FEWEST_STEPS, SHARED_STAMPS * len(step_s)) and not 0 < usual_step(time_s) < MINUTE_S - ROUNDING_S
    )


def clock(values: Columns) -> Floats:
    """The column that best shows the order of the rows, in its own unit."""
    columns = [values[role] for role in ("date", "time", "step_time") if role in values]
    if len(columns) > 1 and not usual_step(columns[0]):
        return columns[1]
    return columns[0]


def _rows(values: Columns, rows: NDArray[np.intp]) -> Columns:
    return {role: column[rows] for role, column in values.items()}


def _is_newest_first(values: Columns) -> bool:
    step = np.diff(clock(values))
    falling, rising = int(np.count_nonzero(step < 0)), int(np.count_nonzero(step > 0))
    return falling >= max(FEWEST_STEPS, FALLING_SHARE * (falling + rising))


def sensors_are_apart(values: Columns) -> bool:
    """Whether current and voltage are written on rows of their own."""
    if "voltage" not in values:
        return False
    current, voltage = (~np.isnan(values[role]) for role in _MAIN)
    if not (current.any() and voltage.any()) or np.array_equal(current, voltage):
        return False
    times = [clock(values)[rows] for rows in (current, voltage)]
    if max(map(np.fmin.reduce, times)) > min(map(np.fmax.reduce, times)):  # one ends before the other begins
        return False
    # A sensor that drops out for a while leaves one long hole. One that writes its own rows leaves many.
    holes = np.count_nonzero(np.diff((current != voltage).astype(np.int8)) > 0)
    often = np.count_nonzero(current != voltage) > APART_SHARE * np.count_nonzero(current | voltage)
    return bool(often and (holes >= FEWEST_STEPS or not (current & voltage).any()))


def _sensors_follow_each_other(values: Columns) -> bool:
    """Whether all the rows of one main sensor come before those of another."""
    read = [np.flatnonzero(~np.isnan(values[role])) for role in (*_MAIN, "discharge_current") if role in values]
    return all(map(len, read)) and bool(max(rows[0] for rows in read) > min(rows[-1] for rows in read))


def _merged(values: Columns, tell: Callable[[str], None]) -> Columns:
    """The sensors' series in one order of time. What the clock did shows only in each sensor's own rows."""
    read = {role: ~np.isnan(column) for role, column in values.items() if role not in _CLOCKS}
    main = [np.flatnonzero(read.pop(role)) for role in _MAIN if role in read]
    # A column that is filled in the rows of both main sensors is no series of its own.
    sensors = [np.flatnonzero(own) for own in read.values() if not all(own[rows].any() for rows in main)] + main
    if "later_date" in values:
        date_s = values["date"].copy()
        spread = any(_lost_seconds(_rows(values, rows)) for rows in main)
        for rows in filter(len, sensors):
            own_s = _through_repeated_hour(values["date"][rows], values["later_date"][rows])
            date_s[rows] = own_s + _seconds_into_minute(own_s) if spread else own_s
        values = values | {"date": date_s, "later_date": date_s}
        if spread:
            tell(_SPREAD)
    time = clock(values)
    run = _runs(time, sensors)
    if any(np.any((np.diff(time[rows]) < 0) & (np.diff(run[rows]) == 0)) for rows in main):
        tell(
            "time runs backwards in a sensor's rows, so they were sorted. If daylight saving ended, give --timezone; "
            "for several batteries, give --column cell=NAME."
        )
    values = _rows(values, order := np.lexsort((time, run)))
    for role in (role for role in _MAIN if role in values):
        own = np.isfinite(values[role])
        if lost := np.count_nonzero((np.diff(time[order][own]) == 0) & (np.diff(values[role][own]) != 0)):
            tell(
                f"{lost} readings of the {role} were left out, since another has the same time. "
                "If they are of several batteries, name the column that tells them apart with --column cell=NAME."
            )
            break
    return values


def _through_repeated_hour(date_s: Floats, later_s: Floats) -> Floats:
    """One sensor's dates, which are the later ones from where the clock is turned back."""
    date_s, repeated = date_s.copy(), np.flatnonzero(later_s > date_s)
    for rows in np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1):
        again = rows[1:][np.logical_or.accumulate(np.diff(date_s[rows]) < -MINUTE_S)]
        date_s[again] = later_s[again]
    return date_s


def _runs(time: Floats, sensors: list[NDArray[np.intp]]) -> NDArray[np.intp]:
    """How often the clock has started again before each row. A sensor that missed a start goes by the rows above."""
    run = np.zeros(len(time), np.intp)
    starts = [(rows, restarts(time[rows])) for rows in sensors]
    starts = [(rows, own) for rows, own in starts if len(own) < RARE_RESTARTS * len(rows)]
    most = max((len(own) for _, own in starts), default=0)
    if most:
        known = np.zeros(len(time), bool)
        for rows, own in starts:
            if len(own) == most:
                run[rows], known[rows] = np.searchsorted(own, np.arange(len(rows)), "right"), True
        run = run[np.maximum.accumulate(np.where(known, np.arange(len(time)), 0))]
    return run


def _paired(values: Columns, by_sensor: bool) -> Columns:
    """A row for each moment at which current or voltage was read, with the last reading of every sensor."""
    main = [role for role in (*_MAIN, "discharge_current") if role in values]
    fresh = [~np.isnan(values[role]) for role in main]
    if not all(map(np.any, fresh)):
        return values
    time = clock(values)
    interval = min(filter(None, (usual_step(time[rows]) for rows in fresh)), default=0.0)
    moment = np.cumsum(~(np.abs(np.diff(time, prepend=np.nan)) <= SAME_MOMENT * interval), dtype=np.intp)
    if not by_sensor:  # rows may share a coarse stamp, and still be samples of their own
        moment += _rounds(fresh, moment)
    last = np.flatnonzero(np.diff(moment, append=-1) != 0)
    last = last[np.isin(moment[last], moment[np.any(fresh, axis=0)])]
    held = {role: column if role in _CLOCKS else _held(column, time, by_sensor) for role, column in values.items()}
    begun = moment[last] >= max(moment[rows.argmax()] for rows in fresh)
    return _rows(held, last[begun])


def _rounds(fresh: list[NDArray[np.bool_]], moment: NDArray[np.intp]) -> NDArray[np.intp]:
    """Counts up wherever a sensor is read for the second time within one moment."""
    starts = np.zeros(len(moment), np.intp)
    for read in fresh:
        rows = np.flatnonzero(read)
        again = np.zeros(len(moment), np.intp)
        again[rows[1:][np.diff(moment[rows]) == 0]] = 1
        opens = np.isin(rows, np.flatnonzero(np.diff(moment, prepend=-1))).any()
        starts = again if opens and again.sum() > starts.sum() else starts
    return np.cumsum(starts)


def _held(column: Floats, time: Floats, until_changed: bool) -> Floats:
    """Each row's last reading. Infinity stands for a sensor that said that it had none."""
    read = ~np.isnan(column)
    last = np.maximum.accumulate(np.where(read, np.arange(len(column)), 0))
    held = np.where(np.isinf(column[last]), np.nan, column[last])
    if until_changed:  # such systems record a sensor only when its value changes
        return held
    longest = HELD_INTERVALS * level(np.diff(time[read]), SLOW_INTERVAL_QUANTILE)
    return np.where(np.abs(time - time[last]) > longest, np.nan, held) if longest else held


def _lost_seconds(values: Columns) -> bool:
    if "later_date" not in values or "time" in values or "step_time" in values:
        return False
    date_s = values["date"]
    return shares_stamps(date_s) and usual_step(date_s) == MINUTE_S and not np.any(date_s % MINUTE_S > 0)


def _seconds_into_minute(date_s: Floats) -> Floats:
    """Even steps. A minute in which the logger started is filled up to its end, and one where it stopped from 0."""
    first = np.flatnonzero(np.diff(date_s, prepend=np.nan) != 0)
    count = np.diff(first, append=len(date_s))
    follows = np.diff(date_s[first], prepend=np.nan) == MINUTE_S
    is_followed = np.append(follows[1:], False)
    slots = np.where(follows & is_followed, count, np.maximum(count, level(count.astype(float))))
    skipped = np.where(is_followed, slots - count, 0)
    return (np.arange(len(date_s), dtype=float) - np.repeat(first - skipped, count)) * np.repeat(
        MINUTE_S / slots, count
    )
