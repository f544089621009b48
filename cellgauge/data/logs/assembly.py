"""One cell's rows as a log: a time that runs on, and a charge counter that does not reset."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.logs.clocks import DAY_S, UNIX_DATES_S
from cellgauge.data.logs.conventions import Conventions
from cellgauge.data.logs.evidence import HOUR_S
from cellgauge.data.logs.faults import Faults
from cellgauge.data.tables.names import CLOCK_FACE
from cellgauge.errors import notice

CLOCK_SLACK_S = 2.0
"""Wall clocks are often written to the second."""
UNSET_CLOCK_S = 5 * 365 * DAY_S
"""A longer step is no pause. A clock that has not been set starts in 1970, 1980 or 2000."""
TURNED_BACK_S, SAME_CHANGE_S = 60.0, 30 * DAY_S
"""A fall by the first starts a repeated hour's second round. Such hours within the second are the same one."""
TURNED_FORWARD_S = (HOUR_S, 1.25 * HOUR_S)
CHANGE_MONTHS, CHANGE_WEEKDAY, LATEST_CHANGE_HOUR = (3, 4, 9, 10, 11), 6, 4
"""Daylight saving starts and ends early on a Sunday in spring or autumn."""
FLOW_MARGIN, SMALLEST_FLOW_AH = 1.5, 1e-9
RESET_FLOWS, SMALLEST_RESET_AH = 3, 1e-4
"""A net counter resets if it falls to zero from this many times what can have flowed since the last row."""
RESTART_SHARE = 0.99
"""A rising counter restarts if it falls under this share of what it was."""
SOC_OVERSHOOT = 0.1
"""A BMS may report a little under empty or over full. Anything further out is its code for no data."""


def _believable_soc(soc: Floats) -> Floats:
    return np.where((soc >= -SOC_OVERSHOOT) & (soc <= 1 + SOC_OVERSHOOT), soc, np.nan)


class Calendar(NamedTuple):
    """What is known of a file's dates."""

    dated: bool
    """They name the day, and do not only give elapsed time."""
    local_time: bool
    """They follow a local clock whose zone is not known."""
    period_s: float
    """The year or the day after which they start again, or else 0."""
    zone: str | None
    """The zone that they have yet to be put in."""


class Assembler:
    """Turns consecutive batches into chunks of a log, which do not depend on where the batches were cut."""

    def __init__(self, conventions: Conventions, name: str, place: str, calendar: Calendar) -> None:
        self.conventions, self.name, self.place, self._calendar = conventions, name, place, calendar
        self._last: dict[str, float] = {}
        self._carried: dict[str, float] = {}
        self._origin_s = np.nan
        self._repeated_days: set[float] = set()
        self._rows = self._backward_steps = self._first_backward_row = self._first_leap_row = 0
        self._told: set[str] = set()
        self._faults = Faults(conventions, place)

    def chunk(self, values: dict[str, Floats]) -> Log:
        """The next part of the log."""
        readings = self.conventions.convert(self._faults.decoded(self.conventions.by_role(values)))
        current_a = self.conventions.signed_current(readings)
        date_s = self._dates(readings) if "date" in readings else None
        time_s = self._time(readings, date_s)
        self._faults.check(time_s, readings)
        step_s = self._steps(time_s)
        if (backward := step_s < 0).any():
            self._first_backward_row = self._first_backward_row or self._rows + int(backward.argmax()) + 1
            self._backward_steps += int(backward.sum())
        if self.conventions.clock == "date" and (leaps := step_s > UNSET_CLOCK_S).any():
            self._first_leap_row = self._first_leap_row or self._rows + int(leaps.argmax()) + 1
        self._rows += len(time_s)
        return Log(
            time_s,
            current_a,
            readings["voltage"] if "voltage" in readings else np.full(len(time_s), np.nan),
            readings.get("temperature"),
            readings.get("ambient"),
            readings.get("cycle"),
            self._net_capacity(readings, current_a, step_s),
            date_s if self._calendar.dated else None,
            self.name,
            _believable_soc(readings["soc"]) if "soc" in readings else None,
        )

    def finish(self) -> None:
        """Report what only the whole log shows."""
        self._faults.finish()
        if self._first_leap_row:
            notice(
                f"{self.place}: the date leaps by years at measurement {self._first_leap_row}, as if the clock had not "
                "been set. The rows were kept, and the gauge takes the leap for a gap."
            )
        if self._backward_steps:
            notice(
                f"{self.place}: time runs backwards at {self._backward_steps} of {self._rows} rows, first at "
                f"measurement {self._first_backward_row}. The rows were kept."
                + (
                    " If time restarts at each step, give --column step_time=NAME; for many cells, --column cell=NAME."
                    if self._backward_steps > 1
                    else ""
                )
            )

    def _before(self, key: str, values: Floats) -> Floats:
        """For each row the last earlier value that is not missing, which may lie in an earlier batch."""
        filled = np.append(self._last.get(key, np.nan), values)
        if not np.isfinite(values).all():
            filled = filled[np.maximum.accumulate(np.where(np.isfinite(filled), np.arange(len(filled)), 0))]
        self._last[key] = filled[-1]
        return filled[:-1]

    def _steps(self, time_s: Floats) -> Floats:
        if not np.isfinite(time_s.sum()):
            return time_s - self._before("time_s", time_s)
        step_s = np.empty(len(time_s))  # the same, with no copy of the times
        np.subtract(time_s[1:], time_s[:-1], out=step_s[1:])
        step_s[0], self._last["time_s"] = time_s[0] - self._last.get("time_s", np.nan), time_s[-1]
        return step_s

    def _running(self, key: str, jumps: Floats) -> Floats:
        total = np.cumsum(np.append(self._carried.get(key, 0.0), jumps))[1:]
        self._carried[key] = total[-1]
        return total

    def _dates(self, readings: dict[str, Floats]) -> Floats:
        date_s, later_s = readings["date"], readings.get("later_date")
        if zone := self._calendar.zone:
            from cellgauge.data.tables.dates import in_zone  # Arrow's text functions are slow to import

            date_s, later_s = in_zone(date_s, zone).T
        if later_s is None and not self._calendar.local_time:
            return date_s
        later_s = date_s if later_s is None else later_s
        if period_s := self._calendar.period_s:
            wraps = self._before("date", date_s) - date_s > period_s / 2
            return date_s + self._running("date", np.where(wraps, period_s, 0.0))
        date_s, before_s = date_s.copy(), self._before("date", date_s)
        for row in np.flatnonzero(later_s > date_s):  # the hour that repeats: which time round is it?
            day = round(later_s[row] / SAME_CHANGE_S)
            if date_s[row] < before_s[row] - TURNED_BACK_S:
                self._repeated_days.add(day)
            if day in self._repeated_days:
                date_s[row] = later_s[row]
        if self._calendar.local_time and self.conventions.clock == "date":
            self._look_for_daylight_saving(date_s, date_s - before_s)
        return date_s

    def _look_for_daylight_saving(self, date_s: Floats, step_s: Floats) -> None:
        back = (step_s >= -HOUR_S) & (step_s < -HOUR_S / 2)
        for row in np.flatnonzero(back | (step_s >= TURNED_FORWARD_S[0]) & (step_s <= TURNED_FORWARD_S[1])):
            moment = datetime.fromtimestamp(np.clip(date_s[row], 0, UNIX_DATES_S[1]), UTC)
            early_sunday = moment.weekday() == CHANGE_WEEKDAY and moment.hour <= LATEST_CHANGE_HOUR
            if moment.month in CHANGE_MONTHS and early_sunday:
                self._tell(
                    f"the clock jumps by an hour at {moment:%Y-%m-%d %H:%M}, as it does for daylight saving. "
                    "If so, give --timezone, such as Europe/Berlin."
                )

    def _time(self, readings: dict[str, Floats], date_s: Floats | None) -> Floats:
        role = self.conventions.clock
        if role == "date":
            assert date_s is not None
            if np.isnan(self._origin_s):
                self._origin_s = date_s[np.isfinite(date_s).argmax()]
            return np.round(date_s - self._origin_s, 6)
        time_s = readings[role]
        if role == "step_time":
            before_s = self._before(role, time_s)
            lost_s = before_s
            if date_s is not None:  # the wall clock also knows of a pause between steps
                pause_s = date_s - self._before("step_date", date_s) - time_s
                lost_s = before_s + np.where(pause_s > CLOCK_SLACK_S, pause_s, 0.0)
            return np.round(time_s + self._running(role, np.where(time_s < before_s, lost_s, 0.0)), 9)
        if self.conventions.units[role] == CLOCK_FACE or self.conventions.known.daily:
            before_s = self._before(role, time_s)
            midnight = (before_s < DAY_S) & (before_s - time_s > DAY_S - HOUR_S)
            if midnight.any():
                self._tell("the time of day passes midnight, so a day was added each time that it does.")
            return time_s + self._running(role, np.where(midnight, DAY_S, 0.0))
        return time_s

    def _net_capacity(self, readings: dict[str, Floats], current_a: Floats, step_s: Floats) -> Floats | None:
        if "net_capacity" in readings:
            counter_ah = readings["net_capacity"]
            before_ah, before_a = self._before("net", counter_ah), self._before("current", current_a)
            largest_a = np.fmax(np.abs(current_a), np.abs(before_a))
            possible_ah = FLOW_MARGIN * largest_a * np.abs(step_s) / HOUR_S + SMALLEST_FLOW_AH
            reset = np.abs(counter_ah) <= possible_ah
            reset &= np.abs(before_ah) > RESET_FLOWS * possible_ah + SMALLEST_RESET_AH
            if not self.conventions.known.fixed:
                counter_ah = counter_ah + self._running("net", np.where(reset, before_ah, 0.0))
            elif reset.any():
                self._tell("the net capacity resets to zero. To go by the current, give --column net_capacity=")
        elif "charged" in readings:
            counter_ah = self._rising("charged", readings) - self._rising("discharged", readings)
        else:
            return None
        return counter_ah if self.conventions.counter_sign > 0 else 0.0 - counter_ah

    def _rising(self, role: str, readings: dict[str, Floats]) -> Floats:
        """A counter that only rises, until it restarts: at a step, a cycle or anywhere else."""
        counter_ah = np.abs(readings[role])
        before_ah = self._before(role, counter_ah)
        return counter_ah + self._running(role, np.where(counter_ah < RESTART_SHARE * before_ah, before_ah, 0.0))

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            notice(f"{self.place}: {message}")
