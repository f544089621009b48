"""The first two passes: find the evidence in the samples, and weigh it into SOH.

The learned models run between them, on all the batch's windows at once. That is possible because windows depend on the
samples alone.
"""

import math

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record, Records
from cellgauge.data.screening import (
    BAD_SAMPLE,
    GAP,
    OUT_OF_RANGE,
    is_impossible_temperature,
    screen,
    screen_temperature,
)
from cellgauge.estimators.soh.classes import hold_class
from cellgauge.estimators.soh.counting import count_capacity
from cellgauge.estimators.soh.ocv_fit import fit_capacity
from cellgauge.estimators.soh.ocv_points import add_sample, see_ocv
from cellgauge.estimators.soh.plausibility import BROKEN, PASSED_OVER, judge_sample, miss_sample, plausible_temperature
from cellgauge.estimators.soh.polarisation import after_unseen_use, keep_polarisation, polarise
from cellgauge.estimators.soh.ranges import outside
from cellgauge.estimators.soh.tracker import (
    add_ocv_fit,
    add_window,
    end_run,
    health_now,
    is_measured,
    pass_sample,
    set_count,
)
from cellgauge.features.buffers import REST_C_RATE
from cellgauge.features.windows import RING_BUFFERS, describe_window, is_due, window_step
from cellgauge.serving.gauge.graphs import NOVELTY, SOH, SOH_STD
from cellgauge.serving.gauge.rows import Bounds

NOVELTY_LIMIT = 1.0
"""A window is set aside if a feature lies this far beyond the training windows, in the model's scaled units."""
DOUBT_PER_NOVELTY = 0.5
"""What less novelty adds to a window's deviation, in units of the prior's."""
STRANGE_NOVELTY, STRANGENESS_WINDOWS, DOUBT_PER_STRANGENESS = 0.15, 50.0, 1.0
"""Where many of the last windows were novel, the duty is not the lab's, and familiar ones are doubted too. That
holds for charges and discharges apart, unless a characterised cell's OCV fits well enough to do without both."""
MOST_MISFIT = 3.0
"""An OCV fit closer than this shows that the circuit covers the duty, even if the models do not."""


@kernel
def find_evidence(states: Records, packed: Records, rows: Records, bounds: Bounds, features: Floats) -> int:
    """Check each sample and cut the windows. Return how many rows of `features` were filled."""
    constants, count = packed[0], 0
    for cell in range(len(states)):
        state = states[cell]
        buffering = state.windowing.buffering
        for index in range(bounds[cell], bounds[cell + 1]):
            row, first = rows[index], not state.clock.started
            flags, row.step_s = screen(state.clock, constants.sample_limits, row.time_s, row.current_a, row.voltage_v)
            row.flags, row.window, row.new_run, row.drawn = flags, -1, False, math.nan
            if flags == BAD_SAMPLE:
                row.temperature_c = screen_temperature(row.temperature_c)
                miss_sample(state.plausibility)
                continue
            _check_sensors(state, constants, row, first)
            if row.verdict == PASSED_OVER or not constants.learned:
                continue
            direction, restart = buffering.direction, flags == GAP or row.verdict == BROKEN
            sample = row.trusted_s, restart, row.current_a, row.voltage_v
            if window_step(state.windowing, constants.windows, *sample) and is_due(state.windowing):
                describe_window(state.windowing, constants.windows, features[count])
                row.window, row.nested = count, buffering.run_buffers <= RING_BUFFERS
                count += 1
            if buffering.seen_full:
                row.drawn = 1.0 - buffering.soc
            row.direction, row.new_run = buffering.direction, restart or buffering.direction != direction
    return count


@kernel
def _check_sensors(state: Record, constants: Record, row: Record, first: bool) -> None:
    """Judge the thermometer and the sample's plausibility, and take the polarisation off its voltage."""
    reference, checks, polarisation = constants.reference, state.plausibility, state.polarisation
    if is_impossible_temperature(row.temperature_c):
        state.thermometer_failed, row.temperature_c = not math.isnan(polarisation.temperature_c), math.nan
    elif not math.isnan(row.temperature_c):
        state.thermometer_failed = 0
        polarisation.temperature_c = plausible_temperature(polarisation.temperature_c, row.temperature_c, row.step_s)
    row.thermometer_failed = state.thermometer_failed != 0

    unseen = row["flags"] & GAP != 0 or checks.voltage_v == 0.0
    row.trusted_s = row.step_s + checks.passed_over_s
    step_s = math.inf if first else row.trusted_s
    seen = polarise(polarisation, reference, step_s, unseen, row.current_a, polarisation.temperature_c)
    if unseen and checks.voltage_v != 0.0:
        seen = after_unseen_use(seen, row.voltage_v - seen.drop_v - (checks.voltage_v - checks.drop_v), row.voltage_v)
    row.verdict = judge_sample(checks, reference, seen, row.step_s, unseen, row.current_a, row.voltage_v)
    if row.verdict != PASSED_OVER:
        keep_polarisation(polarisation, seen)
    row.covered = not outside(constants.covered, row.current_a, row.voltage_v, row.temperature_c)
    see_ocv(row.ocv, reference, seen, row.covered, row.voltage_v)


@kernel
def _weigh_window(state: Record, constants: Record, row: Record, evidence: Floats) -> None:
    soh, soh_std, novelty = evidence[SOH], evidence[SOH_STD], evidence[NOVELTY]
    spec, charging = constants.health, row.direction > 0
    state.unfamiliar = state.run_left_range or not novelty <= NOVELTY_LIMIT
    strange, side = state.unfamiliar or novelty > STRANGE_NOVELTY, 1 if charging else 0
    state.strangeness[side] += ((1.0 if strange else 0.0) - state.strangeness[side]) / STRANGENESS_WINDOWS
    state.health.strange_duty = max(state.strangeness[0], state.strangeness[1])
    if not state.unfamiliar and math.isfinite(soh + soh_std):
        can_do_without = constants.characterised and state.circuit_fits
        strangeness = state.health.strange_duty if can_do_without else state.strangeness[side]
        doubt = spec.prior_std * (DOUBT_PER_NOVELTY * novelty + DOUBT_PER_STRANGENESS * strangeness**2)
        add_window(state.health, spec, charging, row.nested, soh, soh_std, doubt)


@large_kernel
def _weigh_points(state: Record, constants: Record) -> None:
    points, spec = state.ocv_points, constants.health
    soh_per_capacity, now = (
        constants.reference.capacity_ah / constants.rated_capacity_ah,
        health_now(state.health, spec),
    )
    fit = fit_capacity(points, constants.electrodes, 0.5 * (now.low + now.high) / soh_per_capacity)
    state.circuit_fits = fit.misfit < MOST_MISFIT
    if math.isfinite(fit.capacity + fit.std):
        fresh_share = points.unfitted / points.points
        soh_std = math.sqrt((fit.std * soh_per_capacity) ** 2 + constants.ocv_fit_std**2)
        add_ocv_fit(state.health, spec, fit.capacity * soh_per_capacity, soh_std, fresh_share)
    points.unfitted = 0


@kernel
def _weigh_sample(state: Record, constants: Record, row: Record) -> None:
    gap, c_rate = row["flags"] & GAP != 0, row.current_a / constants.rated_capacity_ah
    state.out_of_range = not row.covered
    pass_sample(state.health, row.step_s, gap, 0.0 if row.verdict == PASSED_OVER else c_rate)
    if row.verdict == PASSED_OVER:
        return
    broken, reference_c_rate = row.verdict == BROKEN, row.current_a / constants.reference.capacity_ah
    if add_sample(state.ocv_points, row.ocv, row.trusted_s, gap, broken, reference_c_rate):
        _weigh_points(state, constants)
    if not constants.learned:
        return
    if row.new_run:
        end_run(state.health)
        state.run_left_range = 0
    state.run_left_range |= outside(constants.ranges, row.current_a, row.voltage_v, row.temperature_c)
    moved = abs(c_rate) * row.trusted_s / 3600.0 if abs(c_rate) > REST_C_RATE and not gap else 0.0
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
                _weigh_window(state, constants, row, evidence[row.window])
            if state.out_of_range or (state.unfamiliar and not state.circuit_fits):
                row.flags |= OUT_OF_RANGE
            now = health_now(state.health, spec)
            row.soh, row.soh_low, row.soh_high = now.soh, now.low, now.high
            row.soh_class, row.soh_measured = hold_class(state.health, class_edges, now.soh), is_measured(state.health)
            row.capacity_ah = constants.rated_capacity_ah * now.soh
            row.capacity_std_ah = constants.rated_capacity_ah * now.std
            row.rival_std_ah = constants.rated_capacity_ah * now.rival_std
