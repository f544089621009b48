"""The filters' one interface: start, step, and the doubt about SOC. They differ only in how they use the voltage."""

import math

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import BRANCH, CELL_STATES, HYSTERESIS, SOC, clip, look_up
from cellgauge.cell.model import BRANCHES
from cellgauge.data.screening import SENSOR_STUCK
from cellgauge.estimators.soc.filters.cell import (
    WIDEST_STD,
    Linearised,
    implied_soc,
    linearise,
    predict,
    reading_std,
    scaled_elements,
)
from cellgauge.estimators.soc.filters.coulomb import reset_count, widen_count
from cellgauge.estimators.soc.filters.kalman import update
from cellgauge.estimators.soc.filters.names import (
    ADAPTIVE,
    COULOMB,
    DUAL,
    EKF,
    JOINT,
    JOINT_RC,
    LINEAR,
    LINEAR_MAPPED,
    SLIDING,
    SLIDING_MAPPED,
    UKF,
)
from cellgauge.estimators.soc.filters.parameter_ekfs import (
    LARGEST_LOG_FACTOR,
    PARAMETER_STD,
    correct_dual,
    correct_joint,
    follow_current,
    tracked_span,
)
from cellgauge.estimators.soc.filters.randles import observe_randles, start_randles
from cellgauge.estimators.soc.filters.record import PARAMETERS, R0, RANDLES, Kept, Sample
from cellgauge.estimators.soc.filters.unscented import correct_unscented
from cellgauge.estimators.soc.stuck import current_is_stuck, voltage_is_stuck

SOC_DRIFT, BRANCH_DRIFT, HYSTERESIS_DRIFT = 1e-8, 1e-5, 1e-6
"""Variance per second, unless the noise was tuned. A branch's is in C-rates squared."""
FIRST_READING_STD, HISTORY_SHARE, HYSTERESIS_STD = 0.05, 0.3, 0.5
LEAST_GIVEN_STD = 0.05
"""An identified value comes from one operating point, so it is never trusted better than this."""
IDENTIFIED_SOC = (0.2, 0.8)

ON_RANDLES = (SLIDING, SLIDING_MAPPED, LINEAR, LINEAR_MAPPED)
MAPPED = (SLIDING_MAPPED, LINEAR_MAPPED)


@large_kernel
def filter_start(state: Record, circuit: Record, kind: int, soc_guess: float, guess_std: float, sample: Sample) -> None:
    """Start from the first sample, which may be under load. A guess of NaN leaves SOC to the voltage."""
    start_cell(state, circuit, soc_guess, guess_std, sample)
    for index in range(*tracked_span(kind)):
        share = state.given_share[index - R0]
        state.covariance[index, index] = clip(share or PARAMETER_STD, LEAST_GIVEN_STD, PARAMETER_STD) ** 2
    if kind in ON_RANDLES:
        start_randles(state, circuit, kind in MAPPED, sample)


@large_kernel
def start_cell(state: Record, circuit: Record, soc_guess: float, guess_std: float, sample: Sample) -> None:
    """The part of the start that all filters share."""
    mean, covariance = state.mean, state.covariance
    state.started, state.usual_a = 1, sample.current_a
    state.last_current_a, state.last_voltage_v = sample.current_a, sample.voltage_v
    state.drift[SOC], state.drift[HYSTERESIS] = (
        state.drift[SOC] or SOC_DRIFT,
        state.drift[HYSTERESIS] or HYSTERESIS_DRIFT,
    )
    for branch in range(BRANCHES):
        index = BRANCH + branch
        state.drift[index] = state.drift[index] or BRANCH_DRIFT * sample.capacity_ah**2
        mean[index] = circuit.branch_gain[branch] * sample.current_a
        covariance[index, index] = HISTORY_SHARE**2 * (circuit.branch_std_a[branch] ** 2 + sample.current_a**2)
    covariance[HYSTERESIS, HYSTERESIS] = HYSTERESIS_STD**2
    _take_given(state, circuit, sample)
    if math.isnan(soc_guess):
        mean[SOC] = implied_soc(state, circuit, sample)
        covariance[SOC, SOC] = FIRST_READING_STD**2 + reading_std(state, circuit, sample) ** 2
    else:
        mean[SOC], covariance[SOC, SOC] = soc_guess, guess_std**2


@kernel
def _take_given(state: Record, circuit: Record, sample: Sample) -> None:
    """Scale the tables to pass through the identified values here, though not where they bend near empty and full."""
    elements = look_up(circuit, sample.conditions, clip(implied_soc(state, circuit, sample), *IDENTIFIED_SOC))
    tau_s = circuit.time_constant_s
    own = (elements.r0_ohm, *elements.branch_ohm, tau_s[0], tau_s[1], tau_s[2])
    for parameter in range(PARAMETERS):
        if state.given[parameter] > 0.0:
            log_factor = math.log(state.given[parameter] / own[parameter])
            state.mean[R0 + parameter] = clip(log_factor, -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)


@large_kernel
def filter_step(state: Record, circuit: Record, kind: int, sample: Sample, capacity_std_ah: float) -> int:
    """Take in one accepted sample and return its flags."""
    follow_current(state, sample)
    kept = predict(state, circuit, sample)
    if sample.gap:
        cross_gap(state, circuit, sample)
    elif kind == COULOMB:
        widen_count(state, sample, capacity_std_ah)
    seen = linearise(state, circuit, sample)
    stuck = _is_stuck(state, circuit, sample, seen)
    if kind in ON_RANDLES and (stuck or sample.gap):
        if not stuck:
            state.mean[SOC] = implied_soc(state, circuit, sample)
        start_randles(state, circuit, kind in MAPPED, sample)
    elif sample.step_s > 0.0 and not stuck:
        _use_voltage(state, circuit, kind, sample, kept, seen)
    keep_in_range(state)
    state.last_current_a, state.last_voltage_v = sample.current_a, sample.voltage_v
    return SENSOR_STUCK if stuck else 0


@kernel
def _use_voltage(state: Record, circuit: Record, kind: int, sample: Sample, kept: Kept, seen: Linearised) -> None:
    if kind == COULOMB:
        reset_count(state, circuit, sample)
    elif kind == EKF:
        update(state, (0, CELL_STATES), seen.gradient, seen.residual_v, seen.noise)
    elif kind == UKF:
        correct_unscented(state, circuit, sample, seen)
    elif kind in (JOINT, JOINT_RC):
        correct_joint(state, tracked_span(kind), sample, seen)
    elif kind in (DUAL, ADAPTIVE):
        correct_dual(state, circuit, kind == ADAPTIVE, sample, kept, seen)
    else:
        observe_randles(state, circuit, kind in (SLIDING, SLIDING_MAPPED), kind in MAPPED, sample)


@kernel
def filter_soc_std(state: Record, circuit: Record, kind: int, sample: Sample) -> float:
    """The filter's own doubt, and the lasting error of the voltage for those that follow it."""
    lasting = 0.0 if kind == COULOMB else reading_std(state, circuit, sample)
    return math.sqrt(state.covariance[SOC, SOC] + lasting**2)


@kernel
def cross_gap(state: Record, circuit: Record, sample: Sample) -> None:
    """Doubt SOC as far as the voltage now disagrees with it, if the gap was long enough to move it so far."""
    c_rate = max(abs(sample.current_a), abs(state.last_current_a)) / sample.capacity_ah
    reach = max(c_rate, 1.0) * sample.step_s / 3600.0
    state.covariance[SOC, SOC] += min(abs(implied_soc(state, circuit, sample) - state.mean[SOC]), reach) ** 2
    for branch in range(BRANCHES):
        state.covariance[BRANCH + branch, BRANCH + branch] += (HISTORY_SHARE * c_rate * sample.capacity_ah) ** 2


@kernel
def keep_in_range(state: Record) -> None:
    """Hold SOC, hysteresis and the parameters to what is possible."""
    mean = state.mean
    mean[SOC], mean[HYSTERESIS] = clip(mean[SOC], 0.0, 1.0), clip(mean[HYSTERESIS], -1.0, 1.0)
    for index in range(R0, RANDLES):
        mean[index] = clip(mean[index], -LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)


@kernel
def _is_stuck(state: Record, circuit: Record, sample: Sample, seen: Linearised) -> bool:
    hours = 0.0 if sample.gap else sample.step_s / 3600.0
    drift_v = seen.gradient[SOC] * hours * sample.current_a / sample.capacity_ah
    r0_ohm = scaled_elements(circuit, sample.conditions, state.mean).r0_ohm
    if voltage_is_stuck(state, sample.current_a, sample.voltage_v, r0_ohm, drift_v):
        return True
    if current_is_stuck(state, sample.current_a, sample.voltage_v, circuit.fast_v):
        # The true current is unknown, so the doubt grows as if at 1C.
        state.covariance[SOC, SOC] += (2.0 * min(math.sqrt(state.covariance[SOC, SOC]), WIDEST_STD) + hours) * hours
        return True
    return False
