"""Sample checks: which samples count, and how much time each one stands for.

Training and serving both pass every sample through `screen`, so they agree on what is bad and where the gaps are.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record

if TYPE_CHECKING:
    from cellgauge.data.log import Log

BAD_SAMPLE, GAP, OUT_OF_RANGE, SENSOR_STUCK = 1, 2, 4, 8
FLAG_NAMES = ("bad_sample", "gap", "out_of_range", "sensor_stuck")

CLOCK_RESET_SAMPLES = 3
"""This many samples in a row that continue from an earlier time mean that the clock was reset."""

COLDEST_C, HOTTEST_C = -60.0, 150.0
SHORTEST_GAP_S = 120.0

STEADY_STEPS, STEADY_SHARE, SLOWEST_LOGGER_S = 3, 0.1, 3700.0
"""This many long steps in a row, equal to within this share, are a slow logger's sampling and no longer gaps."""
SLOW_STEP_S_AT_MOST_CURRENT = 18.0
"""Such a step may move the charge of this time at the largest believable current, which is a quarter of the capacity.
More would rest on a single reading, such as the first of a drive after hourly ones at rest."""


def _gap_s(steps_under_load_s: Floats) -> float:
    """Ten usual steps, or more where sparse sampling is routine, as it is in some cyclers' constant-voltage phase."""
    usual, sparse = np.quantile(steps_under_load_s, [0.9, 0.998])
    return float(np.clip(2 * sparse, 10 * usual, 60 * usual))


@dataclass(frozen=True)
class SampleLimits:
    """What a believable sample looks like. These are far wider than the cell's operating limits."""

    min_voltage_v: float
    max_voltage_v: float
    max_current_a: float
    gap_s: float

    @classmethod
    def from_logs(cls, logs: Sequence["Log"], capacity_ah: float, gap_s: float | None = None) -> "SampleLimits":
        """Set the limits from the levels and the sampling of the logs."""
        voltage = np.concatenate([log.voltage_v for log in logs])
        current = np.abs(np.concatenate([log.current_a for log in logs]))
        typical = np.nanmedian(voltage)
        if gap_s is None:
            steps = [np.diff(log.time_s)[np.abs(log.current_a[1:]) > 0.02 * capacity_ah] for log in logs]
            gap_s = max([SHORTEST_GAP_S, *(_gap_s(step[step > 0]) for step in steps if np.any(step > 0))])
        peak = np.quantile(current[np.isfinite(current)], 0.999)
        return cls(float(0.4 * typical), float(1.4 * typical), float(max(50 * capacity_ah, 5 * peak)), gap_s)

    def pack(self) -> Record:
        """The limits as the record that kernels read."""
        return np.array([astuple(self)], SAMPLE_LIMITS)[0]


SAMPLE_LIMITS = np.dtype([(field.name, "f8") for field in fields(SampleLimits)])

CLOCK = np.dtype(
    [
        ("started", "i8"),
        ("time_s", "f8"),  # of the last accepted sample
        ("early_time_s", "f8"),  # the run of samples that lie before it
        ("early_samples", "i8"),
        ("long_step_s", "f8"),  # the run of equal steps beyond the gap limit
        ("long_steps", "i8"),
    ]
)
"""All zeros is a fresh clock."""


@kernel
def screen(clock: Record, limits: Record, time_s: float, current_a: float, voltage_v: float) -> tuple[int, float]:
    """Judge one sample. Return its flags and the seconds since the last accepted sample.

    The step is infinite after a clock reset, since nobody knows how long the cell was unobserved.
    """
    believable = limits.min_voltage_v <= voltage_v <= limits.max_voltage_v and abs(current_a) <= limits.max_current_a
    if not (believable and math.isfinite(time_s)):
        return BAD_SAMPLE, 0.0
    step_s = time_s - clock.time_s if clock.started else 0.0
    if step_s < 0.0:
        continues = clock.early_samples > 0 and 0.0 <= time_s - clock.early_time_s <= limits.gap_s
        clock.early_samples = clock.early_samples + 1 if continues else 1
        clock.early_time_s = time_s
        if clock.early_samples < CLOCK_RESET_SAMPLES:
            return BAD_SAMPLE, 0.0
        step_s = math.inf
    clock.started, clock.time_s, clock.early_samples = 1, time_s, 0
    if step_s <= limits.gap_s:
        clock.long_steps *= step_s == 0.0
        return 0, step_s
    steady = abs(step_s - clock.long_step_s) <= STEADY_SHARE * clock.long_step_s
    clock.long_steps = min(clock.long_steps + 1, STEADY_STEPS) if steady else 1
    clock.long_step_s = step_s if step_s <= SLOWEST_LOGGER_S else 0.0
    small = abs(current_a) * step_s <= SLOW_STEP_S_AT_MOST_CURRENT * limits.max_current_a
    return (0 if small and clock.long_steps == STEADY_STEPS else GAP), step_s


@kernel
def is_impossible_temperature(temperature_c: float) -> bool:
    """Whether a thermometer is broken or unplugged. A missing reading says nothing about that."""
    return temperature_c < COLDEST_C or temperature_c > HOTTEST_C


@kernel
def screen_temperature(temperature_c: float) -> float:
    """Turn the reading of a broken or unplugged thermometer into a missing one."""
    return math.nan if is_impossible_temperature(temperature_c) else temperature_c


class Screened(NamedTuple):
    """The accepted samples of a log."""

    log: "Log"
    step_s: Floats
    """Seconds since the previous accepted sample. A sample's current is taken to have flowed for that long."""
    gap: NDArray[np.bool_]
    """Where that step is too long to integrate."""
    rows: NDArray[np.intp]
    """Each sample's row in the original log."""


@kernel
def _screen_all(
    clock: Record, limits: Record, time_s: Floats, current_a: Floats, voltage_v: Floats
) -> tuple[NDArray[np.uint8], Floats]:
    flags, step_s = np.empty(len(time_s), np.uint8), np.empty(len(time_s))
    for row in range(len(time_s)):
        flags[row], step_s[row] = screen(clock, limits, time_s[row], current_a[row], voltage_v[row])
    return flags, step_s


def screen_log(log: "Log", limits: SampleLimits) -> Screened:
    """Keep the samples of a log that a monitor would accept."""
    flags, step_s = _screen_all(np.zeros(1, CLOCK)[0], limits.pack(), log.time_s, log.current_a, log.voltage_v)
    rows = np.flatnonzero(flags != BAD_SAMPLE)
    accepted = log[rows]
    if accepted.temperature_c is not None:  # indexing made a copy, so the caller's log is untouched
        accepted.temperature_c[(accepted.temperature_c < COLDEST_C) | (accepted.temperature_c > HOTTEST_C)] = np.nan
    return Screened(accepted, step_s[rows], flags[rows] == GAP, rows)
