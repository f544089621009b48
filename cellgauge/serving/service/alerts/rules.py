"""When an alert is raised, and when it clears. A pack has an alert if any of its groups gives cause."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record, Records
from cellgauge.bundle.migrations import trusted_limits
from cellgauge.data.screening import BAD_SAMPLE, GAP, SENSOR_STUCK
from cellgauge.estimators.soh.plausibility import PASSED_OVER
from cellgauge.estimators.soh.resistance import RESISTANCE_STATE, resistance_ratio, track_resistance
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.service.alerts.records import (
    COLD,
    CURRENT,
    EVENTS,
    HIGH,
    HOT,
    LOW,
    MISFIT,
    RISE,
    SENSOR,
    STORED,
    WORN,
)
from cellgauge.serving.service.ordering.leaps import LONGEST_DELAY_S

LIMIT_SAMPLES, FAULT_SAMPLES = 3, 5
"""How many samples in a row raise an alert. Fewer are a spike, or the two that a clock reset costs."""
VOLTAGE_MARGIN_V, CURRENT_MARGIN = 0.05, 1.2
"""A battery that is run at its limits overshoots them a little."""
CHARGING_C_RATE = 0.05
FAULT_MEMORY_S = 7 * 86400.0

RISE_RATIO, RISE_CAPACITIES, RISE_COOLING_K = 1.2, 6, 5.0
"""A sudden rise: by this ratio within this charge throughput, in a battery that has not cooled by more than this."""
LEAST_EVIDENCE_V2 = 0.03
"""The sum of the squared steps of voltage on which a ratio must rest. A load as smooth as home storage has too few."""

STRETCH_SOC, STRETCH_ERROR, MISFIT_STRETCHES = 0.2, 0.4, 4
"""Over each stretch of counted charge, SOC should move as far to within this share. The voltages of another type pull
it elsewhere. Each stretch that misses adds to a score, and each that fits takes from it."""
MISFIT_SOH = 1.25
"""A battery that surely holds more than this is of a larger type. A smaller one cannot be told from a worn one."""

SIGNS = np.dtype(
    [
        ("read", "<i8"),  # some sample was accepted
        ("runs", "<i8", (EVENTS,)),  # samples in a row that gave cause,
        ("runs_s", "<f8", (EVENTS,)),  # and the time of the first
        ("soc", "<f8"),
        ("counted", "<f8"),  # in the present stretch: the charge, as SOC,
        ("followed", "<f8"),  # and the change of the estimate
        ("misses", "<i8"),
        ("bundle_id", "<u8"),  # to which the ratios refer
        ("resistance", RESISTANCE_STATE),  # as the gauge's own, but blind to spikes
        ("moved", "<f8"),  # throughput since the last ratio was noted, in rated capacities
        ("warmth", "<f8", (2,)),  # the sums of the temperature's mean over that throughput
        ("ratios", "<f8", (RISE_CAPACITIES,)),  # one for each capacity of throughput, newest last, or 0
        ("ratios_c", "<f8", (RISE_CAPACITIES,)),
    ]
)
"""What is remembered of one cell or group. It belongs to the store's format."""

RECOUNT = np.dtype([("runs", "<i8", (EVENTS,)), ("ahead", "<i8", (EVENTS,))])
"""While samples are run again, and never stored: a group's `runs` as they were without the late samples. A battery's
first group also has the samples of the present runs that were counted before those runs came to count them."""

_LIMITS = ("max_temperature_c", "max_voltage_v", "min_voltage_v", "max_discharge_a", "max_charge_a")
_THRESHOLDS = np.dtype([(name, "f8") for name in (*_LIMITS, "min_charge_temperature_c", "capacity_ah", "soh")])


def thresholds(gauge: Gauge, alert_soh: float) -> Records:
    """An array of one. A current limit of 0 usually means that the logs never went that way, so it is not watched."""
    power = trusted_limits(gauge.manifest)
    limits = [getattr(power, name) for name in _LIMITS[:3]] + [getattr(power, name) or math.nan for name in _LIMITS[3:]]
    coldest_c = math.nan if power.min_charge_temperature_c is None else power.min_charge_temperature_c
    return np.array([(*limits, coldest_c, gauge.manifest.rated_capacity_ah, alert_soh)], _THRESHOLDS)


@kernel
def watch(
    alerts: Records,
    signs: Records,
    states: Records,
    circuits: Records,
    rows: Records,
    broken: NDArray[np.bool_],
    bounds: NDArray[np.int64],
    fresh: NDArray[np.bool_],
    recounts: Records,
    packed: Records,
) -> None:
    """Move the alerts on by rows that the gauge has filled in. A battery's rows come group by group.

    `broken` marks impossible temperatures. `fresh` is empty, or marks the late samples among those that are run again.
    Those have been watched before, so an event gains only what its runs now count beyond what they counted then.
    """
    limits, groups, hits = packed[0], len(signs) // len(alerts), np.zeros(STORED, np.int64)
    counted = np.zeros((2, EVENTS), np.int64)
    for battery in range(len(alerts)):
        own, own_signs = alerts[battery], signs[battery * groups : (battery + 1) * groups]
        start, size = bounds[battery] * groups, bounds[battery + 1] - bounds[battery]
        for group, sign in enumerate(own_signs):
            _note_bundle(sign, states[battery * groups + group].bundle_id)
        for sample in range(size):
            hits[:] = 0
            counted[:] = 0
            late, known = len(fresh) > 0, len(fresh) > 0 and not fresh[sample]
            sound = fitting = True
            for group, sign in enumerate(own_signs):
                index = start + group * size + sample
                row = rows[index]
                former = recounts[battery * groups + group]
                _watch_events(own, hits, counted, sign, former, group, row, broken[index], limits, late, known)
                if not row.flags & BAD_SAMPLE:
                    _follow_charge(sign, row, limits.capacity_ah)
                    _follow_resistance(sign, circuits[0], row)
                ratio, limit = resistance_ratio(sign.resistance), _highest_ratio(sign)
                if ratio > limit:
                    _note(own, hits, RISE, 1, row.time_s, row.time_s, ratio, limit, group, False)
                if row.soh_measured and row.soh_high < limits.soh:
                    _note(own, hits, WORN, 1, row.time_s, row.time_s, row.soh, limits.soh, group, False)
                large = row.soh_measured and row.soh_low > MISFIT_SOH
                if large or sign.misses >= MISFIT_STRETCHES:
                    _note(own, hits, MISFIT, 1, row.time_s, row.time_s, math.nan, math.nan, group, False)
                sound &= not (row.soh_measured and row.soh < limits.soh)
                fitting &= sign.misses == 0 and not (row.soh_measured and row.soh > MISFIT_SOH)
            if late:
                _discount(hits, counted, own_signs, recounts[battery * groups])
            for kind in range(STORED):
                own[kind].count = max(own[kind].count + hits[kind], 0)
            sound_s = rows[start + sample].time_s - own[SENSOR].last_s  # more than the longest delay is a wild date
            lapsed = FAULT_MEMORY_S < sound_s < LONGEST_DELAY_S and not hits[SENSOR]
            settled = own[RISE].acknowledged != 0 and not hits[RISE]
            for kind, over in ((WORN, sound), (MISFIT, fitting), (SENSOR, lapsed), (RISE, settled)):
                if over:
                    own[kind].count = own[kind].acknowledged = 0


@large_kernel
def _note(
    alerts: Records,
    hits: NDArray[np.int64],
    kind: int,
    samples: int,
    first_s: float,
    last_s: float,
    value: float,
    limit: float,
    group: int,
    late: bool,
) -> None:
    alert = alerts[kind]
    new = alert.count == 0 and hits[kind] == 0
    if new or math.isnan(alert.first_s) or (late and first_s < alert.first_s):
        alert.first_s = first_s
    if new or not (math.isnan(last_s) or (late and last_s < alert.last_s)):
        alert.last_s = last_s
    if new or abs(value - limit) > abs(alert.worst - alert.limit):
        alert.worst, alert.limit, alert.group = value, limit, group
    hits[kind] = max(hits[kind], samples)


@kernel
def _run_on(runs: NDArray[np.int64], kind: int, cause: bool, needed: int) -> int:
    """How many samples this one adds to an alert: its whole run as soon as that is long enough, and then itself."""
    runs[kind] = runs[kind] + 1 if cause else 0
    return needed if runs[kind] == needed else int(runs[kind] > needed)


@large_kernel
def _discount(hits: NDArray[np.int64], counted: NDArray[np.int64], signs: Records, recount: Record) -> None:
    """Take off what was counted before the late samples came. Only what the present run has added can be taken back."""
    for kind in range(EVENTS):
        running = False
        for sign in signs:
            running |= sign.runs[kind] > 0
        ahead = recount.ahead[kind] if running else 0
        hits[kind] = max(counted[0, kind] - counted[1, kind], -ahead)
        recount.ahead[kind] = ahead + hits[kind]


@kernel
def _watch_events(
    alerts: Records,
    hits: NDArray[np.int64],
    counted: NDArray[np.int64],
    sign: Record,
    former: Record,
    group: int,
    row: Record,
    broken: bool,
    limits: Record,
    late: bool,
    known: bool,
) -> None:
    """A bad sample's thermometer still counts: a cell that overheats may lose its voltage too."""
    bad, faulty = row.flags & BAD_SAMPLE != 0, broken or row.flags & (BAD_SAMPLE | SENSOR_STUCK) != 0
    temperature_c = math.nan if broken else row.temperature_c
    voltage_v, current_a = (math.nan, math.nan) if bad else (row.voltage_v, row.current_a)
    most_a = limits.max_charge_a if current_a > 0.0 else -limits.max_discharge_a
    charging, coldest_c = current_a > CHARGING_C_RATE * limits.capacity_ah, limits.min_charge_temperature_c
    for kind, value, limit, cause in (
        (SENSOR, math.nan, math.nan, faulty),
        (HOT, temperature_c, limits.max_temperature_c, temperature_c > limits.max_temperature_c),
        (HIGH, voltage_v, limits.max_voltage_v, voltage_v > limits.max_voltage_v + VOLTAGE_MARGIN_V),
        (LOW, voltage_v, limits.min_voltage_v, voltage_v < limits.min_voltage_v - VOLTAGE_MARGIN_V),
        (CURRENT, current_a, most_a, current_a / most_a > CURRENT_MARGIN),
        (COLD, math.nan if bad else temperature_c, coldest_c, charging and temperature_c < coldest_c),
    ):
        if kind != SENSOR and math.isnan(value):
            continue
        needed = FAULT_SAMPLES if kind == SENSOR else LIMIT_SAMPLES
        samples = _run_on(sign.runs, kind, cause, needed)
        before = _run_on(former.runs, kind, cause, needed) if known else 0
        if sign.runs[kind] == 1 or sign.runs[kind] > needed:
            sign.runs_s[kind] = row.time_s
        counted[0, kind], counted[1, kind] = max(counted[0, kind], samples), max(counted[1, kind], before)
        if samples > before:
            _note(alerts, hits, kind, samples, sign.runs_s[kind], row.time_s, value, limit, group, late)


@kernel
def _follow_charge(sign: Record, row: Record, rated_ah: float) -> None:
    if sign.read and not row.flags & GAP:
        charge_ah = row.current_a * row.step_s / 3600.0
        sign.counted += charge_ah / row.capacity_ah
        sign.followed += row.soc - sign.soc
        sign.moved += abs(charge_ah) / rated_ah
        if not math.isnan(row.temperature_c):
            sign.warmth[0] += abs(charge_ah) * row.temperature_c
            sign.warmth[1] += abs(charge_ah)
    sign.read, sign.soc = 1, row.soc
    if abs(sign.counted) > STRETCH_SOC:
        missed = abs(sign.followed / sign.counted - 1.0) > STRETCH_ERROR
        sign.misses = min(max(sign.misses + (1 if missed else -1), 0), MISFIT_STRETCHES)
        sign.counted = sign.followed = 0.0


@kernel
def _note_bundle(sign: Record, bundle_id: int) -> None:
    if sign.bundle_id != bundle_id:
        sign.bundle_id, sign.moved = bundle_id, 0.0
        sign.resistance.measured = sign.resistance.expected = 0.0
        sign.ratios[:] = 0.0


@kernel
def _follow_resistance(sign: Record, new: Record, row: Record) -> None:
    if row.verdict != PASSED_OVER:
        step_s = math.inf if row.flags & (GAP | SENSOR_STUCK) else row.trusted_s
        temperature_c = sign.warmth[0] / sign.warmth[1] if math.isnan(row.temperature_c) else row.temperature_c
        track_resistance(sign.resistance, new, row.soc, step_s, row.current_a, row.voltage_v, temperature_c)
    if sign.moved >= 1.0:
        for place in range(RISE_CAPACITIES - 1):
            sign.ratios[place], sign.ratios_c[place] = sign.ratios[place + 1], sign.ratios_c[place + 1]
        sign.ratios[-1] = resistance_ratio(sign.resistance) if sign.resistance.expected > LEAST_EVIDENCE_V2 else 0.0
        sign.ratios_c[-1] = sign.warmth[0] / sign.warmth[1]
        sign.moved = sign.warmth[0] = sign.warmth[1] = 0.0


@kernel
def _highest_ratio(sign: Record) -> float:
    """The resistance ratio above which it has risen suddenly."""
    lowest, now_c = math.inf, np.fmin(sign.warmth[0] / sign.warmth[1], sign.ratios_c[-1])
    for place in range(RISE_CAPACITIES):
        if 0.0 < sign.ratios[place] < lowest and not now_c < sign.ratios_c[place] - RISE_COOLING_K:
            lowest = sign.ratios[place]
    return RISE_RATIO * lowest
