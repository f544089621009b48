"""The last pass: SOC and the power limits."""

import math
from collections.abc import Callable
from typing import Any

from cellgauge._compile import kernel
from cellgauge._types import Record, Records
from cellgauge.data.screening import BAD_SAMPLE, GAP, SENSOR_STUCK
from cellgauge.estimators.power.capability import (
    BY_SENSOR,
    Capability,
    Horizon,
    capability,
    count_bad_sample,
    horizon_of,
    trusted_share,
)
from cellgauge.estimators.power.feedback import correction_of, factor_std, feed_back
from cellgauge.estimators.soc.belief import believe, believed_soc
from cellgauge.estimators.soc.spkf import UNKNOWN_SOC, soc_variance, spkf_start, spkf_step
from cellgauge.estimators.soh.plausibility import PASSED_OVER
from cellgauge.estimators.soh.resistance import track_resistance
from cellgauge.estimators.soh.tracker import health_now
from cellgauge.serving.gauge.rows import Bounds

BLIND_SHARE = 0.5
"""What is left of the limits while a sensor is stuck or has failed. They still obey a thermometer's last reading."""


@kernel
def circuit_of(circuits: Records, soh_class: int) -> Record:
    """The circuit of an SOH class."""
    return circuits[min(soh_class, len(circuits)) - 1]


@kernel
def track_charge(
    take_sample: Callable[..., None],
    filters: Any,
    states: Records,
    packed: Records,
    circuits: Records,
    rows: Records,
    bounds: Bounds,
) -> None:
    """Fill in SOC and the power limits, with the circuit of each row's class.

    `take_sample` is the filter: a kernel that moves `state.belief` on by an accepted row. It is handed `filters`, for
    whatever it keeps outside the state.
    """
    constants = packed[0]
    for cell in range(len(states)):
        state = states[cell]
        belief, power = state.belief, state.power
        horizon_s = state.horizon_s or constants.power.horizon_s
        horizon_class, horizon = 1, horizon_of(circuits[0], constants.power, horizon_s)
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            if row.flags & BAD_SAMPLE:
                count_bad_sample(power)
            else:
                circuit = circuit_of(circuits, row.soh_class)
                take_sample(filters, state, circuit, row)
                belief.thermometer_failed = row.thermometer_failed
                if row.verdict != PASSED_OVER:
                    sample = row.trusted_s, row.current_a, row.voltage_v, belief.temperature_c
                    track_resistance(state.resistance, circuits[0], believed_soc(belief), *sample)
                if row.soh_class != horizon_class:
                    horizon_class, horizon = row.soh_class, horizon_of(circuit, constants.power, horizon_s)
                std_ah = math.hypot(row.capacity_std_ah, row.rival_std_ah)
                prior_std = _factor_std(belief, circuit, constants, row.capacity_ah, std_ah)
                trusted = not belief["flags"] & SENSOR_STUCK
                feed_back(power.feedback, circuit, belief, row.capacity_ah, prior_std, row, trusted)
                able = _capability(state, circuit, constants.power, horizon, row.capacity_ah, prior_std)
                power.discharge_w, power.charge_w, power.bad_samples = able.discharge_w, able.charge_w, 0
                power.discharge_limited_by, power.charge_limited_by = able.discharge_limited_by, able.charge_limited_by
            if belief.started:
                row.soc, row.soc_std = believed_soc(belief), belief.soc_std
            else:
                row.soc = UNKNOWN_SOC if math.isnan(state.initial_soc) else state.initial_soc
                row.soc_std = state.initial_soc_std
            row.flags |= belief["flags"] | SENSOR_STUCK * belief.thermometer_failed
            share = trusted_share(power)
            row.discharge_limit_w, row.charge_limit_w = share * power.discharge_w, share * power.charge_w
            row.discharge_limited_by = power.discharge_limited_by if share == 1.0 else BY_SENSOR
            row.charge_limited_by = power.charge_limited_by if share == 1.0 else BY_SENSOR


@kernel
def track_with_spkf(states: Records, packed: Records, circuits: Records, rows: Records, bounds: Bounds) -> None:
    """`track_charge` with the default filter."""
    track_charge(_take_with_spkf, None, states, packed, circuits, rows, bounds)


@kernel
def _take_with_spkf(_: None, state: Record, circuit: Record, row: Record) -> None:
    spkf, sample = state.spkf, (row.current_a, row.voltage_v, row.temperature_c)
    if spkf.started:
        gap = row["flags"] & GAP != 0
        state.belief["flags"] = spkf_step(spkf, circuit, row.capacity_ah, row.capacity_std_ah, row.step_s, gap, *sample)
    else:
        spkf_start(spkf, circuit, state.initial_soc, state.initial_soc_std, *sample)
    believe(state.belief, spkf.mean, soc_variance(spkf, circuit, row.rival_std_ah), spkf.temperature_c)


@kernel
def _factor_std(belief: Record, circuit: Record, constants: Record, capacity_ah: float, std_ah: float) -> float:
    return factor_std(circuit, constants.coldest_c, belief.temperature_c, capacity_ah, std_ah)


@kernel
def _capability(
    state: Record, circuit: Record, limits: Record, horizon: Horizon, capacity_ah: float, prior_std: float
) -> Capability:
    belief, correction = state.belief, correction_of(state.power.feedback, prior_std)
    cell = belief.cell, belief.soc_std, capacity_ah, belief.temperature_c
    blind = belief.thermometer_failed != 0 or belief["flags"] & SENSOR_STUCK != 0
    return _derated(capability(circuit, limits, horizon, *cell, correction), BLIND_SHARE if blind else 1.0)


@kernel
def _derated(able: Capability, share: float) -> Capability:
    """What is left of the limits after a sensor's fault."""
    if share == 1.0:
        return able
    currents_a = share * able.discharge_a, share * able.charge_a
    return Capability(*currents_a, share * able.discharge_w, share * able.charge_w, BY_SENSOR, BY_SENSOR)


@kernel
def present_capacity_ah(state: Record, constants: Record) -> float:
    """The capacity that the filter and the limits work with."""
    return constants.rated_capacity_ah * health_now(state.health, constants.health).soh


@kernel
def present_capability(state: Record, constants: Record, circuits: Records, horizon_s: float) -> Capability:
    """What a cell can hold from now on, derated like the columns. A horizon of 0 is the cell's usual one."""
    if not state.belief.started:
        return Capability(0.0, 0.0, 0.0, 0.0, BY_SENSOR, BY_SENSOR)
    circuit, limits = circuit_of(circuits, state.health.soh_class), constants.power
    horizon = horizon_of(circuit, limits, horizon_s or state.horizon_s or limits.horizon_s)
    now, rated_ah = health_now(state.health, constants.health), constants.rated_capacity_ah
    std_ah = math.hypot(rated_ah * now.std, rated_ah * now.rival_std)
    prior_std = _factor_std(state.belief, circuit, constants, rated_ah * now.soh, std_ah)
    able = _capability(state, circuit, limits, horizon, rated_ah * now.soh, prior_std)
    return _derated(able, trusted_share(state.power))
