"""The sigma-point Kalman filter for SOC, by central differences.

The voltage bends sharply along one direction of the state only, the surface SOC. With that direction first, the first
column of the covariance's Cholesky factor gives the only two sigma points that see a curve; the others lie on straight
lines and reduce to Kalman's formulas. So a step costs three look-ups, and there is no factorisation that could fail.
"""

import math

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    LOWEST_SOC,
    SOC,
    Conditions,
    advance,
    clip,
    conditions_at,
    easing,
    look_up,
    overpotential,
    retention,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES
from cellgauge.data.screening import SENSOR_STUCK, SHORTEST_GAP_S
from cellgauge.estimators.soc.belief import WIDEST_STD, reported_std
from cellgauge.estimators.soc.search import search_soc
from cellgauge.estimators.soc.state import (
    BIAS,
    CAPACITY,
    OFFSET,
    OFFSET_C_RATE,
    STATES,
    circuit_voltage,
    error_voltage,
    reset,
    revise_capacity,
    update,
    voltage_gradient,
)
from cellgauge.estimators.soc.stuck import current_is_stuck, voltage_is_stuck

SPREAD = math.sqrt(3.0)
"""The sigma points' distance in standard deviations, which matches a Gaussian's fourth moment."""
LEAST_REACH = 0.002

# How long each error lasts, in seconds and in SOC moved. The fit gives their sizes.
FAST_S = 600.0
SHARE_S = 300.0
BEND_S = 60.0
BIAS_S = 10_000.0
BIAS_SOC = 0.15
RESISTANCE_SOC = 5.0
OFFSET_S = 1e6
CAPACITY_SOC = 5.0

COUNT_STD = 0.003
"""The error of counting one whole capacity, apart from offset and capacity."""
SLOW_STEP_VARIANCE = 1 / 3
"""The mean square of a uniform share of a step."""
LEAST_CAPACITY_STD = 0.001
LEAST_ERROR_VARIANCE = 0.001
SOC_SHIFT_PER_FADE, CLASS_REACH = 0.5, 0.05
"""How far fade moves the middle of the OCV curve, and the fade that a class's own errors already allow for."""
FOLLOW_S = 60.0
FOLLOW_DEADBAND = 0.02
"""A smaller change of capacity, or of its deviation, is not followed. It counts standard deviations."""
BRANCH_DOUBT = 0.7
"""The relative doubt about a slow branch's current, once that is far beyond any in the fit."""
FITTED_BRANCH_RMS = 3.0
"""At this multiple of its RMS in the fit, a branch's current has half that doubt."""
LEAST_BRANCH_A = 1e-9
MISFIT_S, MISFIT_GAIN = 300.0, 2.0
"""The noise is at least this multiple of what the residual has shown over this time. Under a load unlike the fit's,
the residual jumps with every step of current, and the filter then leans on counting."""
LOST_BIAS = 3.0
LOST_VARIANCE_PER_S = 1e-7
"""A bias beyond `LOST_BIAS` means that SOC is wrong, and lets its variance grow until the voltage can pull it back."""
LARGEST_ERROR = 2.0 * LOST_BIAS
"""The bound on each error state, in its standard deviations."""
UNKNOWN_SOC, UNKNOWN_SOC_STD = 0.5, 1.0
"""A prior so wide that the first voltage decides."""

LOADED_C_RATE = 0.1
ZERO_READING_C_RATE, DEAD_BAND_C_RATE, RESOLVED_C_RATE = 0.002, 0.01, 0.005
"""The deviation of a current that reads as zero, without a dead band and with one, and a reading so small that
it rules a dead band out."""
IDLE_SAMPLES = 10
USED_CHANCE = 0.05
"""The chance that a cell which was idle before a gap was used during it."""
LOADED_USED_CHANCE = 0.2
"""The same for a cell that was under load."""
GAP_C_RATE = 0.5
"""The least load that unseen use is taken to have had."""

# What is assumed about a load that was not seen.
STEADY_SHARE = 0.25
HISTORY_STD = 0.6
REST_SHARE = 0.3
HYSTERESIS_MEAN = 0.7
HYSTERESIS_STD = 0.5


@kernel
def spkf_soc(state: Record) -> tuple[float, float]:
    """SOC and its standard deviation."""
    return clip(state.mean[SOC], 0.0, 1.0), reported_std(state.covariance[SOC, SOC])


@kernel
def soc_variance(state: Record, circuit: Record, further_std_ah: float) -> float:
    """SOC's variance if the capacity has a further error, which the filter is not to look for in the voltage.

    That suits a capacity which is most likely right, but may be far off: looking would spoil the count for nothing.
    A cell so far from its circuit's capacity also has the middle of its OCV curve elsewhere.
    """
    covariance, soc = state.covariance, clip(state.mean[SOC], 0.0, 1.0)
    sensitivity = covariance[SOC, CAPACITY] / max(covariance[CAPACITY, CAPACITY], LEAST_ERROR_VARIANCE)
    beyond_class = max(abs(state.capacity_ah / circuit.capacity_ah - 1.0) - CLASS_REACH, 0.0)
    unknown_fade = (further_std_ah / circuit.capacity_ah) ** 2 + beyond_class**2
    displaced = unknown_fade * (SOC_SHIFT_PER_FADE * 4.0 * soc * (1.0 - soc)) ** 2
    return covariance[SOC, SOC] + (sensitivity * further_std_ah / state.capacity_std_ah) ** 2 + displaced


@kernel
def spkf_start(
    state: Record,
    circuit: Record,
    soc_guess: float,
    soc_guess_std: float,
    current_a: float,
    voltage_v: float,
    temperature_c: float,
) -> None:
    """Start from the first sample, which may be under load. A guess of NaN leaves SOC to the voltage."""
    state.started, state.temperature_c = 1, temperature_c
    state.capacity_ah = circuit.capacity_ah
    state.capacity_std_ah = max(circuit.capacity_std_ah, LEAST_CAPACITY_STD * circuit.capacity_ah)
    for index in range(STATES):
        reset(state, index, 0.0, 1.0)
    if math.isnan(soc_guess):
        soc_guess, soc_guess_std = UNKNOWN_SOC, UNKNOWN_SOC_STD
    reset(state, SOC, soc_guess, min(soc_guess_std, 1.0) ** 2)
    _guess_history(state, circuit, current_a)
    conditions = conditions_at(circuit, circuit.capacity_ah, temperature_c)
    search_soc(state, circuit, conditions, current_a, voltage_v, 1.0, 0.0)
    state.last_current_a, state.last_voltage_v = current_a, voltage_v


@kernel
def spkf_step(
    state: Record,
    circuit: Record,
    capacity_ah: float,
    capacity_std_ah: float,
    step_s: float,
    gap: bool,
    current_a: float,
    voltage_v: float,
    temperature_c: float,
) -> int:
    """Take in one accepted sample and return its flags. A missing temperature keeps the last one."""
    if not math.isnan(temperature_c):
        state.temperature_c = temperature_c
    _follow_capacity(state, capacity_ah, max(capacity_std_ah, LEAST_CAPACITY_STD * capacity_ah), step_s)
    conditions = conditions_at(circuit, state.capacity_ah, state.temperature_c)
    if gap:
        stuck = _cross_gap(state, circuit, conditions, step_s, current_a, voltage_v)
    else:
        _predict(state, circuit, step_s, current_a)
        stuck = _correct(state, circuit, conditions, step_s, current_a, voltage_v)
        _zero_offset(state, circuit, step_s, current_a)
    mean = state.mean
    mean[SOC], mean[HYSTERESIS] = clip(mean[SOC], LOWEST_SOC, 1.0), clip(mean[HYSTERESIS], -1.0, 1.0)
    for error in range(CELL_STATES, STATES):
        mean[error] = clip(mean[error], -LARGEST_ERROR, LARGEST_ERROR)
    state.last_current_a, state.last_voltage_v = current_a, voltage_v
    return SENSOR_STUCK if stuck else 0


@kernel
def _follow_capacity(state: Record, capacity_ah: float, capacity_std_ah: float, step_s: float) -> None:
    """Take on the caller's capacity a little at each step, so that SOC does not jump."""
    shift = (capacity_ah - state.capacity_ah) / state.capacity_std_ah
    growth = capacity_std_ah / state.capacity_std_ah - 1.0
    if max(abs(shift), abs(growth)) > FOLLOW_DEADBAND:
        share = 1.0 - FOLLOW_S / (FOLLOW_S + step_s)
        revise_capacity(state, share * shift, 1.0 + share * growth)


@kernel
def _guess_history(state: Record, circuit: Record, current_a: float) -> None:
    """Set the branches and the hysteresis from the present load: like the fit's loads, but perhaps steadier."""
    load = min(abs(current_a) / (LOADED_C_RATE * circuit.capacity_ah), 1.0)
    for branch in range(BRANCHES):
        usual_a = circuit.branch_gain[branch] * current_a
        steadier_a = STEADY_SHARE * (current_a - usual_a)
        std_a = HISTORY_STD * circuit.branch_std_a[branch] * max(load, REST_SHARE)
        reset(state, BRANCH + branch, usual_a + steadier_a, std_a**2 + (steadier_a / 2.0) ** 2)
    hysteresis = (1.0 - load) * state.mean[HYSTERESIS] + load * math.copysign(HYSTERESIS_MEAN, current_a)
    reset(state, HYSTERESIS, hysteresis, HYSTERESIS_STD**2)


@kernel
def _cross_gap(
    state: Record, circuit: Record, conditions: Conditions, step_s: float, current_a: float, voltage_v: float
) -> bool:
    """Let the voltage weigh sleep against unseen use. Return whether it is stuck, and so cannot."""
    kept, before = retention(circuit, step_s, 0.0), state.mean.copy()
    _guess_history(state, circuit, current_a)
    for branch in range(BRANCHES):
        state.mean[BRANCH + branch] += kept[branch] * (before[BRANCH + branch] - state.mean[BRANCH + branch])
    reset(state, BIAS, 0.0, 1.0)
    c_rate = max(abs(current_a), abs(state.last_current_a)) / circuit.capacity_ah
    used_std = min(max(c_rate, GAP_C_RATE) * step_s / 3600.0, WIDEST_STD)
    if voltage_is_stuck(state, current_a, voltage_v, 0.0, 0.0):
        state.covariance[SOC, SOC] += used_std**2
        return True
    idle = abs(state.last_current_a) < LOADED_C_RATE * circuit.capacity_ah
    search_soc(state, circuit, conditions, current_a, voltage_v, USED_CHANCE if idle else LOADED_USED_CHANCE, used_std)
    return False


@kernel
def _predict(state: Record, circuit: Record, step_s: float, current_a: float) -> None:
    """Count the step's charge. Given that charge the dynamics are linear, so sigma points would give just this."""
    mean, covariance = state.mean, state.covariance
    per_a = step_s / (3600.0 * state.capacity_ah)
    per_offset = -per_a * OFFSET_C_RATE * circuit.capacity_ah
    per_capacity = -per_a * current_a * state.capacity_std_ah / state.capacity_ah
    moved, used = per_a * current_a + per_offset * mean[OFFSET] + per_capacity * mean[CAPACITY], abs(per_a * current_a)
    cell = retention(circuit, step_s, moved)
    advance(mean, cell, moved, current_a)
    kept = (
        1.0,
        *cell,
        1.0 / (1.0 + used / BIAS_SOC + step_s / BIAS_S),
        1.0 / (1.0 + used / RESISTANCE_SOC),
        1.0 / (1.0 + step_s / OFFSET_S),
        1.0 / (1.0 + used / CAPACITY_SOC),
    )
    for other in range(STATES):
        covariance[SOC, other] += per_offset * covariance[OFFSET, other] + per_capacity * covariance[CAPACITY, other]
    for other in range(STATES):
        covariance[other, SOC] += per_offset * covariance[other, OFFSET] + per_capacity * covariance[other, CAPACITY]
    for row in range(STATES):
        for column in range(STATES):
            covariance[row, column] *= kept[row] * kept[column]

    lost = max(mean[BIAS] ** 2 - LOST_BIAS**2, 0.0)
    covariance[SOC, SOC] += COUNT_STD**2 * used + LOST_VARIANCE_PER_S * step_s * lost
    if step_s > SHORTEST_GAP_S:  # nobody saw when in so long a step the current changed
        covariance[SOC, SOC] += SLOW_STEP_VARIANCE * (per_a * (current_a - state.last_current_a)) ** 2
    for branch in range(1, BRANCHES):
        size_a = abs(mean[BRANCH + branch])
        std_a = BRANCH_DOUBT * size_a**2 / (size_a + FITTED_BRANCH_RMS * circuit.branch_rms_a[branch] + LEAST_BRANCH_A)
        covariance[BRANCH + branch, BRANCH + branch] += std_a**2 * (1.0 - cell[branch] ** 2)
    for error in range(CELL_STATES, STATES):
        mean[error] *= kept[error]
        covariance[error, error] += 1.0 - kept[error] ** 2


@kernel
def _correct(
    state: Record, circuit: Record, conditions: Conditions, step_s: float, current_a: float, voltage_v: float
) -> bool:
    """Correct the state by the voltage, unless a sensor is stuck. Return whether one is."""
    mean, shares = state.mean, easing(conditions, state.mean)
    centre, reach = surface_soc(conditions, mean), max(SPREAD * _surface_std(state, conditions), LEAST_REACH)
    elements = look_up(circuit, conditions, centre)
    centre_v = circuit_voltage(state, circuit, elements, shares, current_a)
    above_v = circuit_voltage(state, circuit, look_up(circuit, conditions, centre + reach), shares, current_a)
    below_v = circuit_voltage(state, circuit, look_up(circuit, conditions, centre - reach), shares, current_a)
    per_soc_v, bend_v = (above_v - below_v) / (2.0 * reach), (above_v + below_v - 2.0 * centre_v) / (2.0 * SPREAD**2)
    drop_v = overpotential(elements, shares, mean, current_a)
    gradient = voltage_gradient(state, circuit, conditions, elements, shares, per_soc_v, drop_v)
    residual_v = voltage_v - (centre_v + bend_v + error_voltage(state, gradient))
    state.misfit += (0.5 * (residual_v - state.residual_v) ** 2 - state.misfit) * step_s / (step_s + MISFIT_S)
    state.residual_v = residual_v

    hours = step_s / 3600.0
    if voltage_is_stuck(
        state, current_a, voltage_v, elements.r0_ohm, per_soc_v * hours * current_a / state.capacity_ah
    ):
        return True
    if current_is_stuck(state, current_a, voltage_v, circuit.fast_v):
        _widen(state, hours)  # the true current is unknown, so the doubt grows as if at 1C
        return True
    if step_s > 0.0:
        # Samples within an error's lifetime share it, so each counts for less: faster sampling brings no more trust.
        noise = circuit.fast_v**2 * max(FAST_S, step_s) + (circuit.fast_share * drop_v) ** 2 * max(SHARE_S, step_s)
        noise += (SPREAD**2 - 1.0) * bend_v**2 * max(BEND_S, step_s)
        noise = max(noise, MISFIT_GAIN * state.misfit * max(FAST_S, step_s))
        update(state, gradient, state.residual_v, noise / step_s)
    return False


@kernel
def _widen(state: Record, by: float) -> None:
    """Add to SOC's standard deviation, and not to its variance, as an unseen current does that lasts."""
    std = math.sqrt(clip(state.covariance[SOC, SOC], 0.0, WIDEST_STD**2))
    state.covariance[SOC, SOC] += (2.0 * std + by) * by


@kernel
def _surface_std(state: Record, conditions: Conditions) -> float:
    direction, variance = (1.0, *conditions.soc_per_a), 0.0
    for row in range(1 + BRANCHES):
        for column in range(1 + BRANCHES):
            variance += direction[row] * direction[column] * state.covariance[row, column]
    return math.sqrt(max(variance, 0.0))


@kernel
def _zero_offset(state: Record, circuit: Record, step_s: float, current_a: float) -> None:
    """A reading that stays at zero shows that the sensor has no offset: a real current would hardly cancel one.

    It shows less, and may hide a drain, until the sensor has shown that it has no dead band.
    """
    state.resolves_zero |= 0.0 < abs(current_a) < RESOLVED_C_RATE * circuit.capacity_ah
    if current_a == 0.0 and not state.resolves_zero:
        _widen(state, DEAD_BAND_C_RATE * step_s / 3600.0)
    state.idle_samples = state.idle_samples + 1 if abs(current_a) < ZERO_READING_C_RATE * circuit.capacity_ah else 0
    if state.idle_samples == IDLE_SAMPLES:
        state.idle_samples = 0
        residual = current_a / circuit.capacity_ah - OFFSET_C_RATE * state.mean[OFFSET]
        std = ZERO_READING_C_RATE if state.resolves_zero else DEAD_BAND_C_RATE
        update(state, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, OFFSET_C_RATE, 0.0), residual, std**2)
