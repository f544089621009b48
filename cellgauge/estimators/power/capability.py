"""How much current and power a cell can hold for a horizon.

The limits are the largest constant current, and the largest constant power, that keep the full nonlinear circuit within
the operating limits. In each direction, with the symbols of `hold.py`:

1. Bound the current by its rating, by the ohmic drop, s (V_limit - V0) / R0, and by the SOC headroom.
2. Lower it until the voltage V_end and the losses at the horizon's end are within their limits.
3. If voltage recovery could put a worse voltage before the end, search again over the whole simulated hold.
4. P = I min(V) can be held, as it never draws more than I. Where it is too cautious, simulate a constant power.

The kernels take the plain cell state, whichever filter made it, and a `Correction` of the circuit from `feedback.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import (
    BRANCH,
    HYSTERESIS,
    SOC,
    Conditions,
    Elements,
    adjusted,
    clip,
    conditions_at,
    easing,
    locate,
    look_up,
    overpotential,
    retention,
    surface_soc,
    terminal_voltage,
)
from cellgauge.cell.model import BRANCHES, TABLE_SOC
from cellgauge.estimators.power.feedback import DERATING_STDS, FEEDBACK, Correction, drift_allowance_v
from cellgauge.estimators.power.hold import CellState, Hold, Trial, largest_current, starting_voltage, stepped

STEPS = 12
"""Of a simulated hold."""
TARGET_UTILISATION = 0.996
"""Of a constant power. It is below 1 to allow for the error of those steps."""
TOLERATED_UNDERESTIMATE = 0.003
"""A constant power is simulated once I min(V) may lie this fraction below the true limit."""
MONOTONIC_RECOVERY = 0.08
"""While recovery is below this fraction of the polarisation, the worst voltage is taken to be the last."""
WIDEST_MARGIN = 0.004
"""The most that a simulated hold keeps back from the voltage limit, as a share of it, for a peak between steps."""
TAPER_K = 5.0
"""Without a thermal model, the current limits fall to zero over this many kelvin below the temperature limit."""
HELD_SAMPLES, RAMP_SAMPLES = 3, 10
"""Bad samples are counted rather than timed, since their time may be what is wrong."""

BINDING_SHARE = 0.99
"""A limit binds if the current is within this share of what that limit alone allows."""

BINDING_NAMES = ("sensor", "voltage", "current", "soc", "temperature")
BY_SENSOR, BY_VOLTAGE, BY_CURRENT, BY_SOC, BY_TEMPERATURE = range(5)

POWER_STATE = np.dtype(
    [
        ("discharge_w", "f8"),
        ("charge_w", "f8"),
        ("bad_samples", "i8"),
        ("discharge_limited_by", "i8"),
        ("charge_limited_by", "i8"),
        ("feedback", FEEDBACK),
    ]
)
"""The limits at the last good sample, and the run of bad ones since. All zeros allows no power."""


class Horizon(NamedTuple):
    """What the length of the hold decides. It changes only with the circuit."""

    duration_s: float
    kept: tuple[float, float, float]
    """The share of each branch's present current that is left at the end."""
    rise_k_per_w: float
    """R_th (1 - exp(-t / (R_th C_th))), or NaN without a thermal model."""


class Capability(NamedTuple):
    """What a cell can hold, as magnitudes, and which of `BINDING_NAMES` keeps it from more."""

    discharge_a: float
    charge_a: float
    discharge_w: float
    charge_w: float
    discharge_limited_by: int
    charge_limited_by: int


@kernel
def horizon_of(circuit: Record, limits: Record, duration_s: float) -> Horizon:
    """Prepare a horizon. The surroundings are taken to be as warm as the cell is now."""
    first, second, third, _ = retention(circuit, duration_s, 0.0)
    lag_s = limits.heat_capacity_j_per_k * limits.resistance_k_per_w
    return Horizon(duration_s, (first, second, third), -limits.resistance_k_per_w * math.expm1(-duration_s / lag_s))


@kernel
def capability(
    circuit: Record,
    limits: Record,
    horizon: Horizon,
    state: Floats,
    soc_std: float,
    capacity_ah: float,
    temperature_c: float,
    correction: Correction,
) -> Capability:
    """The limits of a cell in this state. A `soc_std` of zero and `UNCORRECTED` give the circuit's own.

    Discharge is worked out for an emptier cell and charge for a fuller one. A NaN temperature is limited by nothing.
    """
    scaled = adjusted(conditions_at(circuit, capacity_ah, temperature_c), correction.factor, 0.0)
    history = state[BRANCH], state[BRANCH + 1], state[BRANCH + 2], state[HYSTERESIS]
    per_coulomb, shares = 1.0 / (3600.0 * capacity_ah), easing(scaled, state)
    share, limit_loss_w = _thermal_allowance(limits, horizon, temperature_c)
    ocv_v = look_up(circuit, scaled, state[SOC]).ocv_v if limit_loss_w < math.inf else 0.0

    def limit(sign: float, limit_v: float, limit_a: float, limit_soc: float) -> tuple[float, float, float, int]:
        cell: CellState = (state[SOC] + sign * DERATING_STDS * soc_std, *history)
        conditions = _through_reading(circuit, scaled, cell, correction, sign, horizon)
        start = look_up(circuit, conditions, surface_soc(conditions, cell))
        # Full and empty are where the voltage says, so with a reading they need no margin for the doubt about SOC.
        by_voltage = correction.voltage_v != 0.0 and not 0.0 < limit_soc < 1.0
        headroom_soc = sign * (limit_soc - (state[SOC] if by_voltage else cell[SOC]))
        unloaded_v = _voltage(start, shares, cell, 0.0)
        hold = Hold(
            sign,
            horizon.duration_s,
            cell,
            per_coulomb,
            unloaded_v,
            start.r0_ohm,
            ocv_v,
            limit_v,
            limit_a,
            headroom_soc,
            limit_loss_w,
        )
        current_a, power_w, end_v = _limit(circuit, conditions, horizon, hold, start)
        tapered = limit_a < (limits.max_charge_a if sign > 0.0 else limits.max_discharge_a)
        binding = _binding(hold, current_a, end_v, tapered)
        return current_a, clip(power_w, 0.0, limit_a * limits.max_voltage_v), unloaded_v, binding

    most_charge_a = 0.0 if temperature_c < limits.min_charge_temperature_c else share * limits.max_charge_a
    most_discharge_a = share * limits.max_discharge_a
    discharge_a, discharge_w, low_v, discharge_by = limit(-1.0, limits.min_voltage_v, most_discharge_a, limits.min_soc)
    charge_a, charge_w, high_v, charge_by = limit(1.0, limits.max_voltage_v, most_charge_a, limits.max_soc)
    # The same watts take more current at a lower voltage, so charge power too uses the emptier cell's voltage.
    charge_w = clip(charge_w - charge_a * (high_v - low_v), 0.0, charge_w)
    return Capability(discharge_a, charge_a, discharge_w, charge_w, discharge_by, charge_by)


@kernel
def _through_reading(
    circuit: Record, conditions: Conditions, cell: CellState, correction: Correction, sign: float, horizon: Horizon
) -> Conditions:
    """Shift the circuit to pass through the measured voltage, and on toward this direction's limit for any drift."""
    if correction.voltage_v == 0.0:
        return conditions
    drift_v = drift_allowance_v(correction, sign, horizon.duration_s)
    error_v = correction.voltage_v - terminal_voltage(circuit, conditions, cell, correction.current_a)
    return adjusted(conditions, 1.0, error_v + sign * drift_v)


@kernel
def _binding(hold: Hold, current_a: float, end_v: float, tapered: bool) -> int:
    """Which limit a hold at this current meets. `tapered` says that temperature has lowered the current's rating."""
    if current_a >= BINDING_SHARE * hold.limit_a:
        return BY_TEMPERATURE if tapered else BY_CURRENT
    if current_a * hold.duration_s * hold.soc_per_coulomb >= BINDING_SHARE * hold.headroom_soc:
        return BY_SOC
    loss_w = current_a * hold.sign * (end_v - hold.ocv_v)
    return BY_TEMPERATURE if loss_w >= BINDING_SHARE**2 * hold.limit_loss_w else BY_VOLTAGE


@kernel
def trusted_share(state: Record) -> float:
    """How much of the limits is left after the present run of bad samples."""
    return clip((HELD_SAMPLES + RAMP_SAMPLES - state.bad_samples) / RAMP_SAMPLES, 0.0, 1.0)


@kernel
def count_bad_sample(state: Record) -> None:
    """Lengthen the run of bad samples. The count stops once the limits are zero, so it cannot overflow."""
    state.bad_samples = min(state.bad_samples + 1, HELD_SAMPLES + RAMP_SAMPLES)


@kernel
def _thermal_allowance(limits: Record, horizon: Horizon, temperature_c: float) -> tuple[float, float]:
    """The share of the rated currents that is allowed, and the losses: P_limit = (T_max - T) / `rise_k_per_w`."""
    if math.isnan(temperature_c):
        return 1.0, math.inf
    headroom_k = limits.max_temperature_c - temperature_c
    if math.isnan(horizon.rise_k_per_w) or headroom_k <= 0.0:
        return clip(headroom_k / TAPER_K, 0.0, 1.0), math.inf
    most_w = max(limits.max_discharge_a, limits.max_charge_a) * (limits.max_voltage_v - limits.min_voltage_v)
    return 1.0, headroom_k / horizon.rise_k_per_w if headroom_k < most_w * horizon.rise_k_per_w else math.inf


@kernel
def _voltage(elements: Elements, shares: tuple[float, float, float], cell: CellState, current_a: float) -> float:
    return elements.ocv_v + elements.hysteresis_v * cell[HYSTERESIS] + overpotential(elements, shares, cell, current_a)


@kernel
def _limit(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: Hold, start: Elements
) -> tuple[float, float, float]:
    """The current limit and the power limit in one direction, and the voltage at that current's end."""
    sign, headroom_v = hold.sign, hold.sign * (hold.limit_v - hold.unloaded_v)
    if not (headroom_v > 0.0 and hold.limit_a > 0.0 and hold.headroom_soc > 0.0):
        return 0.0, 0.0, hold.unloaded_v
    soc_per_a, most_a = hold.duration_s * hold.soc_per_coulomb, min(hold.limit_a, headroom_v / hold.r0_ohm)
    current_a = min(most_a, hold.headroom_soc / soc_per_a)
    end_v, recovery_v = _predict_end(circuit, conditions, horizon, hold, start, current_a)
    if not sign * (hold.limit_v - end_v) >= 0.0 or hold.limit_loss_w < math.inf:
        current_a = largest_current(circuit, conditions, hold, Trial(False, 1, 0.0, 1.0), current_a, current_a)[0]
        if current_a == 0.0:
            return 0.0, 0.0, hold.unloaded_v
        end_v, recovery_v = _predict_end(circuit, conditions, horizon, hold, start, current_a)

    # How far the voltage moves after the ohmic step, and how far it may lie beyond its end value on the way.
    polarisation_v = max(sign * (end_v - starting_voltage(hold, current_a)), 0.0)
    overshoot_v = max(recovery_v - MONOTONIC_RECOVERY * polarisation_v, 0.0)
    lowest_v, margin_v = end_v - overshoot_v, min(recovery_v / STEPS, WIDEST_MARGIN * hold.limit_v)
    if overshoot_v > sign * (hold.limit_v - end_v):  # the limit may be crossed before the end
        trial = Trial(False, STEPS, margin_v, 1.0)
        current_a, lowest_v = largest_current(circuit, conditions, hold, trial, current_a, current_a)
        lowest_v -= margin_v
    # P = I min(V) never draws more than I. It underestimates the limit by more, the more the voltage moves.
    power_w = current_a * min(lowest_v, starting_voltage(hold, current_a))
    underestimate = (polarisation_v * abs(end_v - hold.unloaded_v) / end_v + overshoot_v) / end_v
    if underestimate > TOLERATED_UNDERESTIMATE and 0.0 < power_w < TARGET_UTILISATION * most_a * starting_voltage(
        hold, most_a
    ):
        simulated_w = _simulated_power(circuit, conditions, hold, margin_v, power_w, most_a)
        blend = min(underestimate / TOLERATED_UNDERESTIMATE - 1.0, 1.0)  # keeps the limit continuous
        power_w += blend * max(simulated_w - power_w, 0.0)
    return current_a, power_w, end_v


@kernel
def _simulated_power(
    circuit: Record, conditions: Conditions, hold: Hold, margin_v: float, guess_w: float, most_a: float
) -> float:
    if hold.sign < 0.0:  # maximum power transfer: P = I (V0 - R0 I) peaks at I = V0 / (2 R0)
        most_a = min(most_a, 0.5 * hold.unloaded_v / hold.r0_ohm)
    guess_a = min(guess_w / starting_voltage(hold, guess_w / hold.unloaded_v), most_a)
    trial = Trial(True, STEPS, margin_v, TARGET_UTILISATION)
    current_a = largest_current(circuit, conditions, hold, trial, guess_a, most_a)[0]
    return current_a * starting_voltage(hold, current_a)


@kernel
def _predict_end(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: Hold, start: Elements, current_a: float
) -> tuple[float, float]:
    """The voltage at the end of a constant current, and a bound on the voltage recovery during it.

    Recovery is movement away from the voltage limit, and can put the worst moment before the end. It comes from
    elements that change with SOC, and from RC branches that relax after a heavier load: R_k max(s (i_k - i_k,end), 0).
    """
    sign, cell, moved = hold.sign, hold.cell, current_a * hold.duration_s * hold.soc_per_coulomb
    end = stepped(hold, cell, (*horizon.kept, math.exp(-circuit.hysteresis_rate * moved)), hold.duration_s, current_a)
    end_soc = surface_soc(conditions, end)
    last = look_up(circuit, conditions, end_soc)
    start_row, end_row = _table_row(surface_soc(conditions, cell)), _table_row(end_soc)
    before, recovery_v = start, 0.0
    for passed in range(abs(end_row - start_row)):  # the tables are straight between their knots
        knot = start_row + 1 + passed if end_row > start_row else start_row - passed
        after = look_up(circuit, conditions, TABLE_SOC[knot])
        before, recovery_v = after, recovery_v + _element_recovery(hold, end, before, after, current_a)
    recovery_v += _element_recovery(hold, end, before, last, current_a)
    for branch in range(BRANCHES):
        recovery_v += start.branch_ohm[branch] * max(sign * (cell[BRANCH + branch] - end[BRANCH + branch]), 0.0)
    return _voltage(last, easing(conditions, end), end, sign * current_a), recovery_v


@kernel
def _element_recovery(hold: Hold, end: CellState, before: Elements, after: Elements, current_a: float) -> float:
    """A bound on the voltage recovery between two SOC knots.

    With d = before - after, it is s d(OCV) + s d(M) h + max(d(R0), 0) I + sum of max(d(R_k), 0) |i_k,end|, where M is
    the hysteresis voltage and h the worse of its first and last states.
    """
    hysteresis_fall_v = hold.sign * (before.hysteresis_v - after.hysteresis_v)
    recovery_v = max(hysteresis_fall_v * hold.cell[HYSTERESIS], hysteresis_fall_v * end[HYSTERESIS])
    recovery_v += hold.sign * (before.ocv_v - after.ocv_v) + max(before.r0_ohm - after.r0_ohm, 0.0) * current_a
    for branch in range(BRANCHES):
        recovery_v += max(before.branch_ohm[branch] - after.branch_ohm[branch], 0.0) * abs(end[BRANCH + branch])
    return max(recovery_v, 0.0)


@kernel
def _table_row(soc: float) -> np.int64:
    """Signed, unlike the circuit's own index, so that rows can be subtracted."""
    return np.int64(locate(soc)[2])
