"""The operating limits that a cell's tests kept to.

A log's extremes are its faults: a charger's open terminals, a loose sense wire, a cut-off that came late. A limit is
where the tests stop or hold, time after time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.screening import HOTTEST_C

LEAST_SHOWN_C_RATE = 0.02
"""A current below this may be a sensor's offset, so it shows nothing about what the cell can take."""
STEPS_PER_V, INSTRUMENT_ERROR_V = 100, 0.003
"""Tests are set in steps of 10 mV. A limit is rounded inwards to one, unless it misses the next by only this much."""

LONGEST_GLITCH = 30
"""In samples. A glitch is entered and left by jumps that nothing else in the log explains."""
JUMP_SHARE, JUMP_C_RATE, JUMP_K = 0.03, 1.0, 10.0
"""The least jump of voltage, as a share of the usual one, of current, and of temperature."""
STEADY_SHARE, STEADY_C_RATE = 0.0005, 0.02
"""A voltage or a current that moves less than this explains no jump of the other."""

RESTED_SAMPLES = 2
"""This many samples on either side of a load count too, so that the rested voltage is no spike."""
SWING_SHARE = 0.25
"""A turn of the voltage ends a charge or a discharge if it stands out by this share of the voltage's span."""
SAME_LEVEL_SHARE = 0.005
"""Voltages this close, as a share of the usual one, are the same level."""
REPEATS, MOST_STRAY_SHARE = 3, 0.05
"""A level that is reached fewer times is a stray one. At most this share of the levels is set aside as such."""

SHORTEST_HOLD_S, HOLD_TAPER = 60.0, 0.7
"""A constant-voltage hold lasts this long, and its current falls below this share of the first."""
MOST_SHARE_ABOVE_HOLD = 0.01
"""Holds that more of the samples lie above are not at the top, like one that sets the SOC for storage."""


class Observed(NamedTuple):
    """The currents are magnitudes, and zero for a direction that the logs lack. No temperature is minus infinity."""

    min_voltage_v: float
    max_voltage_v: float
    max_discharge_a: float
    max_charge_a: float
    max_temperature_c: float


def observe_limits(logs: Sequence[Log], capacity_ah: float) -> Observed:
    """Find where the logs stop and hold, and the most current and heat that two of three samples in a row show."""
    least_a = LEAST_SHOWN_C_RATE * capacity_ah
    logs = [log[np.isfinite(log.current_a) & np.isfinite(log.voltage_v)] for log in logs]
    usual_v = float(np.median(np.concatenate([log.voltage_v for log in logs])))
    logs = [_without_glitches(log, usual_v, capacity_ah) for log in logs if len(log)]
    in_use_v = [voltage_v for log in logs if len(voltage_v := _in_use_v(log, least_a))]
    in_use_v = in_use_v or [log.voltage_v for log in logs]
    level_v = SAME_LEVEL_SHARE * usual_v
    floor_v = -_stop_v([-voltage_v for voltage_v in in_use_v], level_v)
    ceiling_v = _hold_v(logs, least_a, level_v) or _stop_v(in_use_v, level_v)
    current_a = np.concatenate([_without_spikes(log.current_a) for log in logs])
    discharge_a, charge_a = (float(peak_a) * (peak_a > least_a) for peak_a in (-current_a.min(), current_a.max()))
    return Observed(
        -_rounded_down_v(-floor_v),
        _rounded_down_v(ceiling_v),
        round(float(abs(discharge_a)), 4),
        round(float(abs(charge_a)), 4),
        round(max(map(_hottest_c, logs)), 4),
    )


def _rounded_down_v(voltage_v: float) -> float:
    """The setting that a measured ceiling stands for."""
    return math.floor((voltage_v + INSTRUMENT_ERROR_V) * STEPS_PER_V) / STEPS_PER_V


def _without_glitches(log: Log, usual_v: float, capacity_ah: float) -> Log:
    """A cell's voltage and current jump together. One may be logged a sample after the other."""
    step_v, step_a = (np.diff(column, prepend=column[0]) for column in (log.voltage_v, log.current_a))
    steady_v = maximum_filter1d(np.abs(step_v), 3) < STEADY_SHARE * usual_v
    steady_a = maximum_filter1d(np.abs(step_a), 3) < STEADY_C_RATE * capacity_ah
    keep = np.ones(len(log), bool)
    for steps, least in ((step_v * steady_a, JUMP_SHARE * usual_v), (step_a * steady_v, JUMP_C_RATE * capacity_ah)):
        for glitch in _glitches(steps, least):
            keep[glitch] = False
    return log[keep]


def _glitches(steps: Floats, least: float) -> Iterator[slice]:
    """The short stretches between a jump and the next, where that goes back."""
    jumps, done = np.flatnonzero(np.abs(steps) > least), -1
    returns = (np.diff(jumps) <= LONGEST_GLITCH) & (steps[jumps[:-1]] * steps[jumps[1:]] < 0)
    for start, end in zip(jumps[:-1][returns], jumps[1:][returns], strict=True):
        if start != done:  # the way back from one glitch starts no other
            yield slice(start, done := end)


def _hottest_c(log: Log) -> float:
    temperature_c = log.cell_temperature_c()
    temperature_c = temperature_c[temperature_c <= HOTTEST_C]
    for glitch in _glitches(np.diff(temperature_c, prepend=temperature_c[:1]), JUMP_K):
        temperature_c[glitch] = -np.inf
    return float(_without_spikes(temperature_c).max(initial=-np.inf))


def _in_use_v(log: Log, least_a: float) -> Floats:
    """The voltages under load, and just beside it. In a longer rest the instrument may not be on the cell at all."""
    return log.voltage_v[maximum_filter1d(np.abs(log.current_a) > least_a, 2 * RESTED_SAMPLES + 1)]


def _stop_v(columns: Sequence[Floats], level_v: float) -> float:
    """The highest level at which the swings end. A cut-off's last sample overshoots, so it needs a second beside it."""
    steady_v = np.concatenate([_without_spikes(column) for column in columns])
    ends_v = np.concatenate([_peaks(column, SWING_SHARE * np.ptp(steady_v)) for column in columns])
    return min(_highest_repeated(ends_v, level_v), float(steady_v.max()))


@kernel
def _peaks(values: Floats, swing: float) -> Floats:
    """The top of each rise. A rise starts, and ends, where the values have turned by more than `swing`."""
    peaks, rising, extreme = [], True, values[0]
    for value in values:
        extreme = max(extreme, value) if rising else min(extreme, value)
        if abs(value - extreme) > swing:
            if rising:
                peaks.append(extreme)
            rising, extreme = not rising, value
    if rising:
        peaks.append(extreme)
    return np.array(peaks)


def _highest_repeated(levels_v: Floats, level_v: float) -> float:
    falling, most_strays = np.sort(levels_v)[::-1], int(MOST_STRAY_SHARE * len(levels_v))
    repeated = (place for place in range(most_strays) if falling[place] - falling[place + REPEATS - 1] <= level_v)
    return float(falling[next(repeated, most_strays)])


def _hold_v(logs: Sequence[Log], least_a: float, level_v: float) -> float | None:
    """The voltage of the constant-voltage holds at the top, if the logs have any."""
    holds_v = np.array([hold_v for log in logs for hold_v in _holds_v(log, least_a, level_v)])
    if not len(holds_v):
        return None
    top_v = _highest_repeated(holds_v, level_v)
    above = sum(np.count_nonzero(log.voltage_v > top_v + 2 * level_v) for log in logs)
    if above > MOST_SHARE_ABOVE_HOLD * sum(map(len, logs)):
        return None
    return float(np.median(holds_v[np.abs(holds_v - top_v) <= 2 * level_v]))


def _holds_v(log: Log, least_a: float, level_v: float) -> Iterator[float]:
    """The voltage of each charge that ends at one level, with a current that tapers."""
    edges = np.flatnonzero(np.diff(log.current_a > least_a, prepend=False, append=False)).reshape(-1, 2)
    for start, end in edges[log.time_s[edges[:, 1] - 1] - log.time_s[edges[:, 0]] >= SHORTEST_HOLD_S]:
        voltage_v = _without_spikes(log.voltage_v[start:end])
        elsewhere = np.flatnonzero(np.abs(voltage_v - voltage_v[-1]) > level_v / 2)
        held = slice(start + (elsewhere[-1] + 2 if len(elsewhere) else 0), end)
        time_s, current_a = log.time_s[held], log.current_a[held]
        tapers = len(current_a) and current_a[-1] < np.median(current_a) < HOLD_TAPER * current_a[0]
        if tapers and time_s[-1] - time_s[0] >= SHORTEST_HOLD_S:
            yield float(np.median(log.voltage_v[held]))


def _without_spikes(values: Floats) -> Floats:
    """The running median of three."""
    if len(values) < 3:
        return values
    before, after = values[:-2], values[2:]
    return np.asarray(np.clip(values[1:-1], np.minimum(before, after), np.maximum(before, after)))
