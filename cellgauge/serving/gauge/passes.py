"""The gauge's work on a batch of samples, as three compiled passes over one table of rows.

The learned models run between the first two, on all the batch's windows at once. That is possible because windows
depend on the samples alone. A batch may hold many cells: cell k has `states[k]` and rows `bounds[k]:bounds[k + 1]`.
The constants come `packed` in an array of one, since numba takes microseconds to accept a bare record from Python.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record, Records
from cellgauge.cell.circuit import SOC
from cellgauge.data.screening import BAD_SAMPLE, GAP, OUT_OF_RANGE, SAMPLE_LIMITS, screen, screen_temperature
from cellgauge.estimators.power.capability import (
    Capability,
    Horizon,
    capability,
    count_bad_sample,
    horizon_of,
    trusted_share,
)
from cellgauge.estimators.power.limits import POWER_LIMITS
from cellgauge.estimators.soc.belief import believe, believed_soc
from cellgauge.estimators.soc.spkf import spkf_start, spkf_step
from cellgauge.estimators.soh.counting import KNEE, count_capacity
from cellgauge.estimators.soh.ranges import RANGES, outside
from cellgauge.estimators.soh.resistance import track_resistance
from cellgauge.estimators.soh.tracker import (
    HEALTH_SPEC,
    YEAR_S,
    Z_90,
    add_window,
    end_run,
    health_now,
    hold_class,
    is_measured,
    pass_time,
    set_count,
)
from cellgauge.features.buffers import REST_C_RATE
from cellgauge.features.windows import RING_BUFFERS, WINDOW_SPEC, describe_window, is_due, window_step
from cellgauge.serving.gauge.graphs import NOVELTY, SOH, SOH_STD

Bounds = NDArray[np.int64]

CONSTANTS = np.dtype(
    [
        ("rated_capacity_ah", "f8"),
        ("learned", "i8"),
        ("sample_limits", SAMPLE_LIMITS),
        ("ranges", RANGES),
        ("windows", WINDOW_SPEC),
        ("knee", KNEE),
        ("health", HEALTH_SPEC),
        ("power", POWER_LIMITS),
    ]
)

ROW = np.dtype(
    [
        # The sample.
        ("time_s", "f8"),
        ("current_a", "f8"),
        ("voltage_v", "f8"),
        ("temperature_c", "f8"),
        # From `find_evidence`.
        ("step_s", "f8"),
        ("drawn", "f8"),  # since full, over rated capacity; NaN if unknown
        ("flags", "u1"),
        ("direction", "i1"),  # of the run of buffers
        ("new_run", "?"),
        ("nested", "?"),  # the window holds the whole run
        ("window", "i4"),  # the number of the window that this sample completes, or -1
        # From `track_health`.
        ("soh_class", "i8"),
        ("soh", "f8"),
        ("soh_low", "f8"),
        ("soh_high", "f8"),
        ("soh_measured", "?"),
        ("capacity_ah", "f8"),
        ("capacity_std_ah", "f8"),
        # From `track_charge`.
        ("soc", "f8"),
        ("soc_std", "f8"),
        ("discharge_limit_w", "f8"),
        ("charge_limit_w", "f8"),
    ],
    align=True,
)

NOVELTY_LIMIT = 1.0
"""A window is out of range if a feature lies this far beyond the training windows, in the model's scaled units."""
DOUBT_PER_NOVELTY, OUT_OF_RANGE_DOUBT, FLAGGED_DOUBT = 0.5, 0.8, 0.7
"""In units of the prior's deviation: what novelty and a run out of range add to a window's, and the flag to SOH's."""
LONGEST_SLEEP_S = 30 * YEAR_S
"""A longer step is a clock that was set."""
UNKNOWN_SOC = 0.5


@kernel
def find_evidence(states: Records, packed: Records, rows: Records, bounds: Bounds, features: Floats) -> int:
    """Check each sample and cut the windows. Return how many rows of `features` were filled."""
    constants, count = packed[0], 0
    for cell in range(len(states)):
        state = states[cell]
        buffering = state.windowing.buffering
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            flags, row.step_s = screen(state.clock, constants.sample_limits, row.time_s, row.current_a, row.voltage_v)
            row.flags, row.window, row.new_run, row.drawn = flags, -1, False, math.nan
            row.temperature_c = screen_temperature(row.temperature_c)
            if flags == BAD_SAMPLE or not constants.learned:
                continue
            direction = buffering.direction
            sample = row.step_s, flags == GAP, row.current_a, row.voltage_v
            if window_step(state.windowing, constants.windows, *sample) and is_due(state.windowing):
                describe_window(state.windowing, constants.windows, features[count])
                row.window, row.nested = count, buffering.run_buffers <= RING_BUFFERS
                count += 1
            if buffering.seen_full:
                row.drawn = 1.0 - buffering.soc
            row.direction, row.new_run = buffering.direction, flags == GAP or buffering.direction != direction
    return count


@kernel
def _weigh_window(state: Record, spec: Record, row: Record, evidence: Floats) -> None:
    soh, soh_std, novelty = evidence[SOH], evidence[SOH_STD], evidence[NOVELTY]
    state.unfamiliar = state.run_left_range or novelty > NOVELTY_LIMIT
    # Trust falls as soon as a window leaves the training windows, well before it is flagged.
    doubt = max(DOUBT_PER_NOVELTY * novelty, OUT_OF_RANGE_DOUBT * state.run_left_range)
    soh_std = math.hypot(soh_std, spec.prior_std * doubt)
    if math.isfinite(soh) and math.isfinite(soh_std):
        add_window(state.health, spec, row.direction > 0, row.nested, soh, soh_std)


@kernel
def _weigh_sample(state: Record, constants: Record, row: Record) -> None:
    step_s = row.step_s if row.step_s < LONGEST_SLEEP_S else 0.0
    c_rate = 0.0 if row.flags & GAP else row.current_a / constants.rated_capacity_ah
    pass_time(state.health, step_s, c_rate)
    if row.new_run:
        end_run(state.health)
        state.run_left_range = 0
    state.out_of_range = outside(constants.ranges, row.current_a, row.voltage_v, row.temperature_c)
    state.run_left_range |= state.out_of_range
    moved = abs(c_rate) * step_s / 3600.0 if abs(c_rate) > REST_C_RATE else 0.0
    soh, soh_std = count_capacity(state.count, constants.knee, row.drawn, moved, row.current_a, row.voltage_v)
    if soh_std > 0.0 and not state.run_left_range:
        set_count(state.health, constants.health, soh, soh_std)


@kernel
def track_health(
    states: Records, packed: Records, class_edges: Floats, rows: Records, bounds: Bounds, evidence: Floats
) -> None:
    """Fill in SOH, its interval and its class, and flag what lies out of range."""
    constants, spec = packed[0], packed[0].health
    for cell in range(len(states)):
        state = states[cell]
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            if not row.flags & BAD_SAMPLE:
                _weigh_sample(state, constants, row)
            if row.window >= 0:
                _weigh_window(state, spec, row, evidence[row.window])
            soh, soh_std = health_now(state.health, spec)
            if state.out_of_range or state.unfamiliar:
                row.flags |= OUT_OF_RANGE
                soh_std = math.hypot(soh_std, FLAGGED_DOUBT * spec.prior_std)
            row.soh, row.soh_class = soh, hold_class(state.health, class_edges, soh)
            row.soh_low, row.soh_high = max(soh - Z_90 * soh_std, 0.0), soh + Z_90 * soh_std
            row.soh_measured = is_measured(state.health)
            row.capacity_ah = constants.rated_capacity_ah * (soh if constants.learned else 1.0)
            row.capacity_std_ah = constants.rated_capacity_ah * soh_std if constants.learned else 0.0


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
                readings = row.current_a, row.voltage_v, belief.temperature_c
                track_resistance(state.resistance, circuits[0], believed_soc(belief), row.step_s, *readings)
                if row.soh_class != horizon_class:
                    horizon_class, horizon = row.soh_class, horizon_of(circuit, constants.power, horizon_s)
                able = _capability(belief, circuit, constants.power, horizon, row.capacity_ah)
                power.discharge_w, power.charge_w, power.bad_samples = able.discharge_w, able.charge_w, 0
            if belief.started:
                row.soc, row.soc_std = believed_soc(belief), belief.soc_std
            else:
                row.soc = UNKNOWN_SOC if math.isnan(state.initial_soc) else state.initial_soc
                row.soc_std = state.initial_soc_std
            row.flags |= belief["flags"]
            share = trusted_share(power)
            row.discharge_limit_w, row.charge_limit_w = share * power.discharge_w, share * power.charge_w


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
    believe(state.belief, spkf.mean, spkf.covariance[SOC, SOC], spkf.temperature_c)


@kernel
def _capability(belief: Record, circuit: Record, limits: Record, horizon: Horizon, capacity_ah: float) -> Capability:
    return capability(circuit, limits, horizon, belief.cell, belief.soc_std, capacity_ah, belief.temperature_c)


@kernel
def present_capacity_ah(state: Record, constants: Record) -> float:
    """The capacity that the filter and the limits work with."""
    return constants.rated_capacity_ah * (health_now(state.health, constants.health)[0] if constants.learned else 1.0)


@kernel
def present_capability(state: Record, constants: Record, circuits: Records, horizon_s: float) -> Capability:
    """What a cell can hold from now on, derated like the columns. A horizon of 0 is the cell's usual one."""
    if not state.belief.started:
        return Capability(0.0, 0.0, 0.0, 0.0)
    circuit, limits = circuit_of(circuits, state.health.soh_class), constants.power
    horizon = horizon_of(circuit, limits, horizon_s or state.horizon_s or limits.horizon_s)
    able = _capability(state.belief, circuit, limits, horizon, present_capacity_ah(state, constants))
    share = trusted_share(state.power)
    return Capability(share * able.discharge_a, share * able.charge_a, share * able.discharge_w, share * able.charge_w)
