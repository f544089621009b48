"""Join the files of one cell by their own clocks, whatever they are named."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.read import join_logs
from cellgauge.errors import CellgaugeError, notice

SAME_VOLTAGE = 0.003
"""Two records of one moment agree to this share of the voltage."""


def join_parts(parts: Sequence[tuple[str, Log]], name: str) -> Log:
    """Join logs, each given with its file's name, in order of time. Rows that an earlier file holds are left out.

    With dates, time runs on across the pauses between files. Without them the pauses are unknown, so a clock that
    restarts is left to do so, which screening takes for a gap.
    """
    dated = all(log.unix_time_s is not None and np.isfinite(log.unix_time_s + log.time_s).any() for _, log in parts)
    ordered = sorted(parts, key=lambda part: np.fmin.reduce(_clock(part[1], dated)))
    if not dated and not _one_clock([log for _, log in ordered]):
        notice(f"The files of {name} do not all have dates, so they were joined by name, and time may restart.")
        ordered = list(parts)
    (earlier_source, earlier), *rest = ordered
    logs = [earlier]
    for source, log in rest:
        if repeated := _overlap(earlier, log, dated):
            if not _agree(earlier, log[:repeated], dated):
                raise CellgaugeError(
                    f"{earlier_source} and {source} cover the same time with different voltages, so they are not one "
                    "cell's. Give each cell its own folder, or convert them apart."
                )
            notice(f"{source}: {repeated} of {len(log)} rows overlap {earlier_source}, and were left out.")
        if repeated < len(log):
            log = _continue_counts(earlier, log[repeated:])
            earlier_source, earlier = source, _continue_time(earlier, log) if dated else log
            logs.append(earlier)
    return join_logs(logs, name)


def _clock(log: Log, dated: bool) -> Floats:
    return log.unix_time_s if dated and log.unix_time_s is not None else log.time_s


def _one_clock(logs: Sequence[Log]) -> bool:
    """Whether logs that are sorted by their first time are pieces of one test."""
    return all(
        np.fmin.reduce(log.time_s) >= np.fmax.reduce(earlier.time_s) or _overlap(earlier, log, dated=False)
        for earlier, log in pairwise(logs)
    )


def _overlap(earlier: Log, log: Log, dated: bool) -> int:
    """How many of a log's first rows the earlier one already covers."""
    clock, before = _clock(log, dated), _clock(earlier, dated)
    end = np.fmax.reduce(before)
    covered = (clock < end) | ((clock == end) & np.isin(log.voltage_v, earlier.voltage_v[before == end]))
    covered |= np.isnan(clock) & covered.any()
    rows = len(log) if covered.all() else int(covered.argmin())
    if dated or rows == 0:
        return rows
    # Without dates, only the very same readings show that a clock did not simply restart.
    again, first = (part.time_s + 1j * (part.voltage_v + part.current_a) for part in (log[:rows], earlier))
    return rows if (np.isin(again, first) | np.isnan(again)).all() else 0


def _agree(earlier: Log, log: Log, dated: bool) -> bool:
    before = _clock(earlier, dated)
    usable = np.flatnonzero(np.isfinite(before + earlier.voltage_v))
    usable = usable[np.argsort(before[usable], kind="stable")]
    if len(usable) == 0:
        return True
    expected_v = np.interp(_clock(log, dated), before[usable], earlier.voltage_v[usable])
    return bool(np.mean(np.abs(log.voltage_v - expected_v) > SAME_VOLTAGE * np.abs(expected_v)) < 0.5)


def _continue_time(earlier: Log, log: Log) -> Log:
    """Shift a file's time so that the pause before it is as long as the wall clock says."""
    last = np.flatnonzero(np.isfinite(earlier.time_s + _clock(earlier, True)))[-1:]
    first = np.flatnonzero(np.isfinite(log.time_s + _clock(log, True)))[:1]
    if len(last) == 0 or len(first) == 0:
        return log
    pause_s, step_s = _clock(log, True)[first] - _clock(earlier, True)[last], log.time_s[first] - earlier.time_s[last]
    if step_s[0] >= 0 and abs(pause_s - step_s)[0] <= 2:
        return log
    return replace(log, time_s=np.round(log.time_s + (pause_s - step_s), 9))


def _continue_counts(earlier: Log, log: Log) -> Log:
    """Number a file's cycles, and count its charge, on from the file before it, if the cycler started again."""
    new_test = log.time_s[0] < earlier.time_s[-1]
    if earlier.cycle is not None and log.cycle is not None:
        last, first = np.fmax.reduce(earlier.cycle), np.fmin.reduce(log.cycle)
        if first < last or (first == last and first <= 1 and new_test):
            log = replace(log, cycle=log.cycle + last + 1 - first)
    if earlier.net_capacity_ah is not None and log.net_capacity_ah is not None and new_test:
        shift_ah = np.nan_to_num(earlier.net_capacity_ah[-1] - log.net_capacity_ah[0])
        log = replace(log, net_capacity_ah=log.net_capacity_ah + shift_ah)
    return log
