"""The gauge's work on a batch of samples, as three compiled passes over one table of rows.

The learned models run between the first two, on all the batch's windows at once. That is possible because windows
depend on the samples alone. A batch may hold many cells: cell k has `states[k]` and rows `bounds[k]:bounds[k + 1]`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import Record, kernel
from cellgauge.data.log import Floats
from cellgauge.data.screening import BAD_SAMPLE, GAP, OUT_OF_RANGE, SAMPLE_LIMITS, screen, screen_temperature
from cellgauge.estimators.health import HEALTH_SPEC, Z_90, add_window, end_run, health_std, pass_time
from cellgauge.estimators.power import Capability, capability, count_bad_sample, horizon_of, trusted_share
from cellgauge.estimators.power_limits import POWER_LIMITS
from cellgauge.estimators.ranges import RANGES, outside
from cellgauge.estimators.spkf import spkf_soc, spkf_start, spkf_step
from cellgauge.features.windows import WINDOW_SPEC, describe_window, window_step
from cellgauge.serving.graphs import NOVELTY, SOH, SOH_STD

Records = NDArray[np.void]
Bounds = NDArray[np.int64]

CONSTANTS = np.dtype(
    [
        ("rated_capacity_ah", "f8"),
        ("learned", "i8"),
        ("sample_limits", SAMPLE_LIMITS),
        ("ranges", RANGES),
        ("windows", WINDOW_SPEC),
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
        ("flags", "u1"),
        ("direction", "i1"),  # of the run of buffers
        ("new_run", "?"),
        ("soh_class", "i1"),
        ("window", "i4"),  # the number of the window that this sample completes, or -1
        # From `track_health`, like `soh_class`.
        ("soh", "f8"),
        ("soh_low", "f8"),
        ("soh_high", "f8"),
        # From `track_charge`.
        ("soc", "f8"),
        ("soc_std", "f8"),
        ("discharge_limit_w", "f8"),
        ("charge_limit_w", "f8"),
    ]
)

NOVELTY_LIMIT = 1.0
"""A window is out of range if a feature lies this far beyond the training windows, in the model's scaled units."""


@kernel
def find_evidence(states: Records, constants: Record, rows: Records, bounds: Bounds, features: Floats) -> int:
    """Check each sample and cut the windows. Return how many rows of `features` were filled."""
    count = 0
    for cell in range(len(states)):
        state = states[cell]
        buffering = state.windowing.buffering
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            flags, row.step_s = screen(state.clock, constants.sample_limits, row.time_s, row.current_a, row.voltage_v)
            row.flags, row.window, row.new_run = flags, -1, False
            row.temperature_c = screen_temperature(row.temperature_c)
            if flags == BAD_SAMPLE or not constants.learned:
                continue
            direction = buffering.direction
            if window_step(state.windowing, constants.windows, row.step_s, flags == GAP, row.current_a, row.voltage_v):
                describe_window(state.windowing, constants.windows, features[count])
                row.window = count
                count += 1
            row.direction, row.new_run = buffering.direction, flags == GAP or buffering.direction != direction
    return count


@kernel
def _weigh_window(state: Record, constants: Record, class_edges: Floats, row: Record, evidence: Floats) -> None:
    soh, soh_std = evidence[row.window, SOH], evidence[row.window, SOH_STD]
    novelty = evidence[row.window, NOVELTY]
    state.unfamiliar = state.run_left_range or novelty > NOVELTY_LIMIT
    # The models extrapolate wildly, so trust falls as soon as a window leaves the training windows.
    soh_std = math.hypot(soh_std, constants.health.prior_std * max(novelty, 0.8 * state.run_left_range))
    if math.isfinite(soh) and math.isfinite(soh_std):
        add_window(state.health, constants.health, class_edges, row.direction > 0, soh, soh_std)


@kernel
def track_health(
    states: Records, constants: Record, class_edges: Floats, rows: Records, bounds: Bounds, evidence: Floats
) -> None:
    """Fill in SOH, its interval and its class, and flag what lies out of range."""
    spec = constants.health
    for cell in range(len(states)):
        state = states[cell]
        health = state.health
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            if not row.flags & BAD_SAMPLE:
                moved_ah = 0.0 if row.flags & GAP else abs(row.current_a) * row.step_s / 3600.0
                pass_time(health, row.step_s if row.step_s < 1e9 else 0.0, moved_ah / constants.rated_capacity_ah)
                if row.new_run:
                    end_run(health, spec)
                    state.run_left_range = 0
                state.out_of_range = outside(constants.ranges, row.current_a, row.voltage_v, row.temperature_c)
                state.run_left_range |= state.out_of_range
                if row.window >= 0:
                    _weigh_window(state, constants, class_edges, row, evidence)
            soh_std = health_std(health, spec)
            if state.out_of_range or state.unfamiliar:
                row.flags |= OUT_OF_RANGE
                soh_std = math.hypot(soh_std, 0.7 * spec.prior_std)
            row.soh, row.soh_class = health.soh, health.soh_class
            row.soh_low, row.soh_high = max(health.soh - Z_90 * soh_std, 0.0), health.soh + Z_90 * soh_std


@kernel
def track_charge(states: Records, constants: Record, circuits: Records, rows: Records, bounds: Bounds) -> None:
    """Fill in SOC and the power limits, with the circuit of each row's class."""
    for cell in range(len(states)):
        state = states[cell]
        spkf, power = state.spkf, state.power
        horizon_s = state.horizon_s or constants.power.horizon_s
        horizon_class, horizon = 1, horizon_of(circuits[0], constants.power, horizon_s)
        for index in range(bounds[cell], bounds[cell + 1]):
            row = rows[index]
            circuit = circuits[min(row.soh_class, len(circuits)) - 1]
            capacity_ah, capacity_std_ah = constants.rated_capacity_ah, 0.0
            if constants.learned:
                capacity_std_ah = capacity_ah * (row.soh_high - row.soh) / Z_90
                capacity_ah *= row.soh
            sample = row.current_a, row.voltage_v, row.temperature_c
            if row.flags & BAD_SAMPLE:
                count_bad_sample(power)
            elif spkf.started:
                gap = row.flags & GAP != 0
                state.filter_flags = spkf_step(spkf, circuit, capacity_ah, capacity_std_ah, row.step_s, gap, *sample)
            else:
                spkf_start(spkf, circuit, state.initial_soc, state.initial_soc_std, *sample)
            row.flags |= state.filter_flags
            if spkf.started:
                row.soc, row.soc_std = spkf_soc(spkf)
            else:
                row.soc = 0.5 if math.isnan(state.initial_soc) else state.initial_soc
                row.soc_std = state.initial_soc_std
            if not row.flags & BAD_SAMPLE:
                if row.soh_class != horizon_class:
                    horizon_class, horizon = row.soh_class, horizon_of(circuit, constants.power, horizon_s)
                able = capability(
                    circuit, constants.power, horizon, spkf.mean, row.soc_std, capacity_ah, spkf.temperature_c
                )
                power.discharge_w, power.charge_w, power.bad_samples = able.discharge_w, able.charge_w, 0
            share = trusted_share(power)
            row.discharge_limit_w, row.charge_limit_w = share * power.discharge_w, share * power.charge_w


@kernel
def present_capability(state: Record, constants: Record, circuits: Records, horizon_s: float) -> Capability:
    """What a cell can hold from now on, derated like the columns. A horizon of 0 is the cell's usual one."""
    spkf, limits = state.spkf, constants.power
    if not spkf.started:
        return Capability(0.0, 0.0, 0.0, 0.0)
    circuit = circuits[min(state.health.soh_class, len(circuits)) - 1]
    capacity_ah = constants.rated_capacity_ah * (state.health.soh if constants.learned else 1.0)
    horizon = horizon_of(circuit, limits, horizon_s or state.horizon_s or limits.horizon_s)
    able = capability(circuit, limits, horizon, spkf.mean, spkf_soc(spkf)[1], capacity_ah, spkf.temperature_c)
    share = trusted_share(state.power)
    return Capability(share * able.discharge_a, share * able.charge_a, share * able.discharge_w, share * able.charge_w)
