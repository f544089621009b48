"""A pack's gauge: one cell's gauge for each series group, and what follows for the string.

A group counts as its average cell, which carries the pack's current over the number in parallel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record, Records
from cellgauge.cell.circuit import clip, conditions_at, terminal_voltage
from cellgauge.data.pack_log import PackLog
from cellgauge.data.screening import BAD_SAMPLE, GAP, SENSOR_STUCK
from cellgauge.data.thermometers import Marks
from cellgauge.serving.gauge.charge_pass import circuit_of, present_capability
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.rows import ROW

PACK_ROW = np.dtype(
    [
        ("time_s", "f8"),
        ("soc", "f8"),
        ("usable_charge_ah", "f8"),
        ("usable_capacity_ah", "f8"),
        ("imbalance", "f8"),
        ("lowest_soh", "f8"),
        ("weakest_group", "i8"),
        ("discharge_limit_a", "f8"),
        ("charge_limit_a", "f8"),
        ("discharge_limit_w", "f8"),
        ("charge_limit_w", "f8"),
        ("flags", "u1"),
        ("discharge_limited_by", "u1"),
        ("charge_limited_by", "u1"),
    ]
)

_GROUP = np.dtype(
    [
        ("number", "i8"),
        ("unseen_ah", "f8"),  # through one of its cells since its last good sample
        ("charge_a", "f8"),
        ("discharge_limited_by", "u1"),
        ("charge_limited_by", "u1"),
        ("unloaded_v", "f8"),
        ("charging_v", "f8"),  # at its own limit
        ("watched", "?"),  # whether the next three are set. If not, its own temperature is all that is known
        ("thermometer_failed", "?"),
        ("coldest_c", "f8"),
        ("hottest_c", "f8"),
    ]
)
_CHUNK_SAMPLES = 2**18


class PackRows(NamedTuple):
    """Estimates for a stretch of a log: a `PACK_ROW` per sample, and beside it a `ROW` for each group."""

    pack: Records
    groups: Records


def track_pack(gauge: Gauge, start: Records, log: PackLog, parallel: int) -> Iterator[PackRows]:
    """Estimate a log, stretch by stretch. Every group begins from the state `start`."""
    series = len(log.groups)
    states, bounds, groups = np.repeat(start, series), np.arange(series + 1), np.zeros(series, _GROUP)
    packed, length = np.array([gauge.constants]), max(_CHUNK_SAMPLES // series, 1)
    groups["number"] = log.groups
    for first in range(0, len(log.time_s), length):
        part = slice(first, first + length)
        rows = np.zeros(log.voltage_v[part].shape, ROW)
        rows["time_s"], rows["current_a"] = log.time_s[part, None], log.current_a[part, None] / parallel
        rows["voltage_v"], rows["temperature_c"] = log.voltage_v[part], log.temperature_c[part]
        pack = np.zeros(len(rows), PACK_ROW)
        for index, sample in enumerate(rows):  # one at a time, since the current limits need each sample's states
            gauge.advance(states, sample, bounds)
            if meters := log.thermometers:
                watch_groups(groups, meters.held_c[first + index], meters.failed[first + index], meters.binds)
            _combine(states, packed, gauge.circuits, sample, groups, parallel, pack, index)
        yield PackRows(pack, rows)


@kernel
def watch_groups(groups: Records, held_c: Floats, failed: Marks, binds: Marks) -> None:
    """Give each group the extremes of the thermometers that bind it, from one sample of `Thermometers`."""
    for number, group in enumerate(groups):
        group.thermometer_failed, group.coldest_c, group.hottest_c = False, math.inf, -math.inf
        for sensor, reading_c in enumerate(held_c):
            if binds[number, sensor] and not math.isnan(reading_c):
                group.coldest_c, group.hottest_c = min(group.coldest_c, reading_c), max(group.hottest_c, reading_c)
                group.thermometer_failed |= failed[sensor]
        group.watched = group.coldest_c <= group.hottest_c


@kernel
def _combine(
    states: Records,
    packed: Records,
    circuits: Records,
    rows: Records,
    groups: Records,
    parallel: int,
    table: Records,
    index: int,
) -> None:
    pack, constants = table[index], packed[0]
    pack.time_s = rows[0].time_s
    for number, row in enumerate(rows):
        pack["flags"] |= row["flags"] | SENSOR_STUCK * groups[number].thermometer_failed
    _count_unseen(states, rows, groups)
    _find_charge(states, rows, groups, parallel, pack)
    _find_limits(states, constants, circuits, rows, groups, parallel, pack)


@kernel
def _count_unseen(states: Records, rows: Records, groups: Records) -> None:
    """A group without a reading still carries the current. Its held SOC would otherwise look like imbalance."""
    step_s = math.inf
    for row in rows:
        if not row["flags"] & (BAD_SAMPLE | GAP):
            step_s = min(step_s, row.step_s)
    for number, row in enumerate(rows):
        group = groups[number]
        if not row["flags"] & BAD_SAMPLE:
            group.unseen_ah = 0.0
        elif states[number].belief.started:
            group.unseen_ah += row.current_a * step_s / 3600.0 if step_s < math.inf else 0.0
            row.soc = clip(row.soc + group.unseen_ah / row.capacity_ah, 0.0, 1.0)


@kernel
def _find_charge(states: Records, rows: Records, groups: Records, parallel: int, pack: Record) -> None:
    """The first group to empty ends a discharge, and the first to fill a charge. One never read is left out."""
    held_ah = room_ah = lowest_soc = lowest_soh = math.inf
    highest_soc, pack.weakest_group = -math.inf, -1
    for number, row in enumerate(rows):
        if states[number].belief.started:
            capacity_ah = parallel * row.capacity_ah
            if row.soc * capacity_ah < held_ah:
                held_ah, pack.weakest_group = row.soc * capacity_ah, groups[number].number
            room_ah, lowest_soh = min(room_ah, (1.0 - row.soc) * capacity_ah), min(lowest_soh, row.soh)
            lowest_soc, highest_soc = min(lowest_soc, row.soc), max(highest_soc, row.soc)
    if pack.weakest_group < 0:
        pack.soc = pack.usable_charge_ah = pack.usable_capacity_ah = pack.imbalance = pack.lowest_soh = math.nan
        return
    pack.usable_charge_ah, pack.usable_capacity_ah = held_ah, held_ah + room_ah
    pack.soc = held_ah / pack.usable_capacity_ah if held_ah > 0.0 else 0.0
    pack.imbalance, pack.lowest_soh = highest_soc - lowest_soc, lowest_soh


@kernel
def _find_limits(
    states: Records, constants: Record, circuits: Records, rows: Records, groups: Records, parallel: int, pack: Record
) -> None:
    """The tightest group's current flows through all, at a voltage that each group reaches or betters."""
    discharge_a = charge_a = math.inf
    discharging_v = charging_v = 0.0
    for number, row in enumerate(rows):
        group = groups[number]
        most_a, loaded_v = _limit_group(states[number], constants, circuits, row, group)
        if most_a < discharge_a:
            discharge_a, pack.discharge_limited_by = most_a, group.discharge_limited_by
        if group.charge_a < charge_a:
            charge_a, pack.charge_limited_by = group.charge_a, group.charge_limited_by
        discharging_v += loaded_v
    if charge_a > 0.0:
        for group in groups:  # below its own limit, a group charges at a lower voltage
            charging_v += group.unloaded_v + (group.charging_v - group.unloaded_v) * charge_a / group.charge_a
    pack.discharge_limit_a, pack.charge_limit_a = parallel * discharge_a, parallel * charge_a
    pack.discharge_limit_w, pack.charge_limit_w = (
        parallel * discharge_a * discharging_v,
        parallel * charge_a * charging_v,
    )


@kernel
def _limit_group(
    state: Record, constants: Record, circuits: Records, row: Record, group: Record
) -> tuple[float, float]:
    """What a group can hold whichever of its temperatures is true.

    Return the discharge current and the voltage under it, and leave the rest in `group`.
    """
    belief = state.belief
    own_c, own_failed = belief.temperature_c, belief.thermometer_failed
    belief.thermometer_failed |= group.thermometer_failed
    discharge_a = loaded_v = group.charge_a = rise_ohm = math.inf
    for turn, temperature_c in enumerate((own_c, group.coldest_c, group.hottest_c)):
        if turn > 0 and (not group.watched or temperature_c == own_c):
            continue
        belief.temperature_c = temperature_c
        able = present_capability(state, constants, circuits, 0.0)
        if able.discharge_a < discharge_a:
            discharge_a, group.discharge_limited_by = able.discharge_a, able.discharge_limited_by
        if able.charge_a < group.charge_a:
            group.charge_a, group.charge_limited_by = able.charge_a, able.charge_limited_by
        if able.discharge_a > 0.0:
            loaded_v = min(loaded_v, able.discharge_w / able.discharge_a)
        if group.charge_a > 0.0:
            charging_v = able.charge_w / able.charge_a
            if turn == 0:
                circuit = circuit_of(circuits, row.soh_class)
                group.unloaded_v = terminal_voltage(
                    circuit, conditions_at(circuit, row.capacity_ah, own_c), belief.cell, 0.0
                )
            group.unloaded_v = min(group.unloaded_v, charging_v)
            rise_ohm = min(rise_ohm, (charging_v - group.unloaded_v) / able.charge_a)
            group.charging_v = group.unloaded_v + rise_ohm * group.charge_a
    belief.temperature_c, belief.thermometer_failed = own_c, own_failed
    return discharge_a, loaded_v if discharge_a > 0.0 else 0.0
