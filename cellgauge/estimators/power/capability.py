"""How much current and power a cell can hold for a horizon.

The limits are the largest constant current, and the largest constant power, that keep the full nonlinear circuit within
the operating limits. Usually one look at the horizon's end settles both. Otherwise the hold is simulated.

The kernels take the plain cell state, whichever filter made it.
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
    clip,
    conditions_at,
    easing,
    locate,
    look_up,
    overpotential,
    retention,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES, TABLE_SOC
from cellgauge.estimators.power.hold import CellState, Hold, Trial, largest_current, starting_voltage, stepped

DERATING_STDS = 2.0
STEPS = 12
"""Of a simulated hold."""
POWER_STRAIN = 0.996
"""A constant power is aimed this far short of its limit, for the error of those steps."""
SHORTFALL = 0.003
"""A constant power is simulated once its quick bound may stop this far short of the limit."""
HARMLESS_RELIEF = 0.08
"""A relief below this share of the voltage's whole move cannot turn it round before the end."""
WIDEST_MARGIN = 0.004
"""The most that a simulated hold keeps back from the voltage limit, as a share of it, for a peak between steps."""
TAPER_K = 5.0
"""Without a thermal model, the current limits fall to zero over this many kelvin below the temperature limit."""
HELD_SAMPLES, RAMP_SAMPLES = 3, 10
"""Bad samples are counted rather than timed, since their time may be what is wrong."""

POWER_STATE = np.dtype([("discharge_w", "f8"), ("charge_w", "f8"), ("bad_samples", "i8")])
"""The limits at the last good sample, and the run of bad ones since. All zeros allows no power."""


class Horizon(NamedTuple):
    """What the length of the hold decides. It changes only with the circuit."""

    duration_s: float
    kept: tuple[float, float, float]
    """The share of each branch's present current that is left at the end."""
    rise_k_per_w: float
    """NaN without a thermal model."""


class Capability(NamedTuple):
    """What a cell can hold. All four are magnitudes."""

    discharge_a: float
    charge_a: float
    discharge_w: float
    charge_w: float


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
) -> Capability:
    """The limits of a cell in this state. A `soc_std` of zero gives them before derating.

    Discharge is worked out for an emptier cell and charge for a fuller one. A NaN temperature is limited by nothing.
    """
    conditions = conditions_at(circuit, capacity_ah, temperature_c)
    history = state[BRANCH], state[BRANCH + 1], state[BRANCH + 2], state[HYSTERESIS]
    per_coulomb, shares = 1.0 / (3600.0 * capacity_ah), easing(conditions, state)
    share, heat_w = _thermal_allowance(limits, horizon, temperature_c)
    ocv_v = look_up(circuit, conditions, state[SOC]).ocv_v if heat_w < math.inf else 0.0

    def limit(sign: float, limit_v: float, limit_a: float, limit_soc: float) -> tuple[float, float, float]:
        cell: CellState = (state[SOC] + sign * DERATING_STDS * soc_std, *history)
        start = look_up(circuit, conditions, surface_soc(conditions, cell))
        unloaded_v, room_soc = _voltage(start, shares, cell, 0.0), sign * (limit_soc - cell[SOC])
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
            room_soc,
            heat_w,
        )
        current_a, power_w = _limit(circuit, conditions, horizon, hold, start)
        return current_a, clip(power_w, 0.0, limit_a * limits.max_voltage_v), unloaded_v

    most_charge_a = 0.0 if temperature_c < limits.min_charge_temperature_c else share * limits.max_charge_a
    discharge_a, discharge_w, low_v = limit(-1.0, limits.min_voltage_v, share * limits.max_discharge_a, limits.min_soc)
    charge_a, charge_w, high_v = limit(1.0, limits.max_voltage_v, most_charge_a, limits.max_soc)
    # The same watts take more current at a lower voltage, so charge too is priced at the emptier cell's.
    charge_w = clip(charge_w - charge_a * (high_v - low_v), 0.0, charge_w)
    return Capability(discharge_a, charge_a, discharge_w, charge_w)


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
    """The share of the rated currents that is allowed, and the losses."""
    if math.isnan(temperature_c):
        return 1.0, math.inf
    room_k = limits.max_temperature_c - temperature_c
    if math.isnan(horizon.rise_k_per_w) or room_k <= 0.0:
        return clip(room_k / TAPER_K, 0.0, 1.0), math.inf
    most_w = max(limits.max_discharge_a, limits.max_charge_a) * (limits.max_voltage_v - limits.min_voltage_v)
    return 1.0, room_k / horizon.rise_k_per_w if room_k < most_w * horizon.rise_k_per_w else math.inf


@kernel
def _voltage(elements: Elements, shares: tuple[float, float, float], cell: CellState, current_a: float) -> float:
    return elements.ocv_v + elements.hysteresis_v * cell[HYSTERESIS] + overpotential(elements, shares, cell, current_a)


@kernel
def _limit(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: Hold, start: Elements
) -> tuple[float, float]:
    """The current limit and the power limit in one direction."""
    sign, room_v = hold.sign, hold.sign * (hold.limit_v - hold.unloaded_v)
    if not (room_v > 0.0 and hold.limit_a > 0.0 and hold.room_soc > 0.0):
        return 0.0, 0.0
    soc_per_a, most_a = hold.duration_s * hold.soc_per_coulomb, min(hold.limit_a, room_v / hold.r0_ohm)
    current_a = min(most_a, hold.room_soc / soc_per_a)
    end_v, relief_v = _look_ahead(circuit, conditions, horizon, hold, start, current_a)
    if not sign * (hold.limit_v - end_v) >= 0.0 or hold.heat_w < math.inf:
        current_a = largest_current(circuit, conditions, hold, Trial(False, 1, 0.0, 1.0), current_a, current_a)[0]
        if current_a == 0.0:
            return 0.0, 0.0
        end_v, relief_v = _look_ahead(circuit, conditions, horizon, hold, start, current_a)

    build_up_v = max(sign * (end_v - starting_voltage(hold, current_a)), 0.0)
    overshoot_v = max(relief_v - HARMLESS_RELIEF * build_up_v, 0.0)
    lowest_v, margin_v = end_v - overshoot_v, min(relief_v / STEPS, WIDEST_MARGIN * hold.limit_v)
    if overshoot_v > sign * (hold.limit_v - end_v):  # too near the limit for a bound to do
        trial = Trial(False, STEPS, margin_v, 1.0)
        current_a, lowest_v = largest_current(circuit, conditions, hold, trial, current_a, current_a)
        lowest_v -= margin_v
    # These watts never take more than that current. They fall short as far as the voltage moves during the hold.
    power_w = current_a * min(lowest_v, starting_voltage(hold, current_a))
    shortfall = (build_up_v * abs(end_v - hold.unloaded_v) / end_v + overshoot_v) / end_v
    if shortfall > SHORTFALL and 0.0 < power_w < POWER_STRAIN * most_a * starting_voltage(hold, most_a):
        simulated_w = _simulated_power(circuit, conditions, hold, margin_v, power_w, most_a)
        power_w += min(shortfall / SHORTFALL - 1.0, 1.0) * max(simulated_w - power_w, 0.0)  # blended in, not to jump
    return current_a, power_w


@kernel
def _simulated_power(
    circuit: Record, conditions: Conditions, hold: Hold, margin_v: float, guess_w: float, most_a: float
) -> float:
    if hold.sign < 0.0:  # past half the voltage, more current gives less power
        most_a = min(most_a, 0.5 * hold.unloaded_v / hold.r0_ohm)
    guess_a = min(guess_w / starting_voltage(hold, guess_w / hold.unloaded_v), most_a)
    trial = Trial(True, STEPS, margin_v, POWER_STRAIN)
    current_a = largest_current(circuit, conditions, hold, trial, guess_a, most_a)[0]
    return current_a * starting_voltage(hold, current_a)


@kernel
def _look_ahead(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: Hold, start: Elements, current_a: float
) -> tuple[float, float]:
    """The voltage at the end of a constant current, and the volts given back on the way.

    That relief can put the worst moment before the end. It comes from elements that shrink as SOC moves, and from
    branches that recover from a heavier load.
    """
    sign, cell, moved = hold.sign, hold.cell, current_a * hold.duration_s * hold.soc_per_coulomb
    end = stepped(hold, cell, (*horizon.kept, math.exp(-circuit.hysteresis_rate * moved)), hold.duration_s, current_a)
    end_soc = surface_soc(conditions, end)
    last = look_up(circuit, conditions, end_soc)
    start_row, end_row = _table_row(surface_soc(conditions, cell)), _table_row(end_soc)
    before, relief_v = start, 0.0
    for passed in range(abs(end_row - start_row)):  # the tables are straight between their knots
        knot = start_row + 1 + passed if end_row > start_row else start_row - passed
        after = look_up(circuit, conditions, TABLE_SOC[knot])
        before, relief_v = after, relief_v + _given_back(hold, end, before, after, current_a)
    relief_v += _given_back(hold, end, before, last, current_a)
    for branch in range(BRANCHES):
        relief_v += start.branch_ohm[branch] * max(sign * (cell[BRANCH + branch] - end[BRANCH + branch]), 0.0)
    return _voltage(last, easing(conditions, end), end, sign * current_a), relief_v


@kernel
def _given_back(hold: Hold, end: CellState, before: Elements, after: Elements, current_a: float) -> float:
    """The most that a change of the elements can move the voltage away from its limit."""
    shrunk_v = hold.sign * (before.hysteresis_v - after.hysteresis_v)
    given_v = max(shrunk_v * hold.cell[HYSTERESIS], shrunk_v * end[HYSTERESIS])
    given_v += hold.sign * (before.ocv_v - after.ocv_v) + max(before.r0_ohm - after.r0_ohm, 0.0) * current_a
    for branch in range(BRANCHES):
        given_v += max(before.branch_ohm[branch] - after.branch_ohm[branch], 0.0) * abs(end[BRANCH + branch])
    return max(given_v, 0.0)


@kernel
def _table_row(soc: float) -> np.int64:
    """Signed, unlike the circuit's own index, so that rows can be subtracted."""
    return np.int64(locate(soc)[2])
