"""What a column of times shows about itself. These functions measure; `conventions` decides."""

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.logs.evidence import HOUR_S, level
from cellgauge.data.tables.names import DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, NANOSECOND, SECOND, Unit

MINUTE_S, DAY_S = 60.0, 86400.0
MOST_TICKS = 500
SAME_PACE = (0.6, 1.6)
"""The seconds of the wall clock per second of elapsed time, if the unit is right."""
UNIX_DATES_S, SPREADSHEET_DATES_D = (6.3e8, 4.1e9), (32_874, 73_051)
"""The years 1990 to 2100."""
LIKELY_DATES_S = (1.1e9, 2.5e9)
"""The years 2005 to 2049."""
SPREADSHEET_DAYS = Unit("days since 1900", DAY_S, offset=-25569)
LONGEST_SPREADSHEET_STEP_D = 0.05
LONGEST_STEP_S = 2 * HOUR_S
"""No battery is logged more sparsely, unless it is by the hour."""
FEWEST_PACE_ROWS = 20
"""A file's pace is judged only from more rows than this."""
RESTART_SHARE = 0.5
"""Time restarts if it falls under this share of what it was."""
FEWEST_CARRIES = 3

_TIME_UNITS = (SECOND, MILLISECOND, MINUTE, HOUR, DAY, MICROSECOND, NANOSECOND)
_PACKED_FORMATS = {6: "%H%M%S", 10: "%m%d%H%M%S", 12: "%y%m%d%H%M%S", 14: "%Y%m%d%H%M%S"}


def usual_step(time: Floats) -> float:
    """The median step from one moment to another."""
    step = np.diff(time)
    return level(step[step != 0])


def is_too_sparse(time_s: Floats) -> bool:
    """Whether these cannot be seconds, because the samples would lie too far apart."""
    step_s = usual_step(time_s)
    return len(time_s) > FEWEST_PACE_ROWS and step_s > LONGEST_STEP_S and step_s % HOUR_S != 0


def time_unit_by_clock(time: Floats, date_s: Floats) -> tuple[Unit | None, float]:
    """The unit that makes elapsed time keep pace with the wall clock, and the seconds that pass per count."""
    ticks = np.flatnonzero(np.diff(date_s) > 0) + 1
    ticks = ticks[:: 1 + len(ticks) // MOST_TICKS]
    elapsed, passed_s = np.diff(time[ticks]), np.diff(date_s[ticks])
    running = (elapsed > 0) & (passed_s > 0)
    if running.sum() < 2:
        return None, np.nan
    pace = level(passed_s[running] / elapsed[running])
    return next((unit for unit in _TIME_UNITS if within(pace * unit.over / unit.times, SAME_PACE)), None), pace


def date_unit(values: Floats, *, spreadsheet: bool) -> Unit | None:
    """The unit in which numbers are dates, if there is one."""
    usual = level(values)
    if spreadsheet and within(usual, SPREADSHEET_DATES_D) and level(np.diff(values)) < LONGEST_SPREADSHEET_STEP_D:
        return SPREADSHEET_DAYS
    units = (SECOND, MILLISECOND, MICROSECOND, NANOSECOND)
    return next((unit for unit in units if within(usual / unit.over, UNIX_DATES_S)), None)


def packed_format(values: Floats) -> str | None:
    """The likely format of numbers such as 401042909 that are a date's digits: they jump by 40 more at each 60."""
    values = values[np.isfinite(values)]
    if len(values) <= FEWEST_PACE_ROWS or np.any(values % 1 != 0) or np.any(values % 100 >= MINUTE_S):
        return None
    for digits in (values, values // 100):  # the seconds, or in a slower log the minutes
        step, carried = np.diff(digits), np.diff(digits // 100) == 1
        inside = step[(np.diff(digits // 100) == 0) & (step > 0)]
        skips = len(inside) and carried.any() and level(step[carried]) - level(inside) == 100 - MINUTE_S
        if skips and np.all(digits % 100 < MINUTE_S) and (carried.sum() >= FEWEST_CARRIES or level(inside) == 1):
            length = len(f"{values.max():.0f}")
            if length == len("YYYYmmddHHMM") and f"{values.max():.0f}".startswith("20"):
                return "%Y%m%d%H%M"
            return next((form for width, form in _PACKED_FORMATS.items() if length <= width), None)
    return None


def restarts(time: Floats) -> np.ndarray:
    """The rows at which time falls to near zero and goes on from there."""
    rows = np.flatnonzero(np.diff(time[:-1]) < 0) + 1
    near = RESTART_SHARE * time[rows - 1]
    return rows[(time[rows] <= near) & (time[rows + 1] <= time[rows] + near)]


def within(value: float, bounds: tuple[float, float]) -> bool:
    """Whether a value lies between two bounds."""
    return bounds[0] < value < bounds[1]
