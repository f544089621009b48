"""How much current and power a cell can hold for a horizon.

The current limit is the largest constant current that keeps the full nonlinear circuit within the operating limits.
The power limit is that current times the lowest voltage on the way, so holding the watts never takes more current.

The kernels take the plain cell state, whichever filter made it. Inside, a direction is a `sign`, +1 to charge and -1
to discharge, and currents are magnitudes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cellgauge._compile import Record, kernel
from cellgauge.cell.circuit import (
    BRANCH,
    HYSTERESIS,
    SOC,
    Conditions,
    Elements,
    clip,
    conditions_at,
    locate,
    look_up,
    retention,
    surface_soc,
    terminal_voltage,
)
from cellgauge.cell.model import BRANCHES, TABLE_SOC
from cellgauge.data.log import Floats

DERATING_STDS = 2.0
TOLERANCE = 0.001
"""The search ends this close to the voltage limit, as a share of it, and always on the safe side."""
MOST_TRIALS, SECANT_TRIALS = 20, 6
CHECKS = 16
"""Moments at which a hold is checked, where its worst may come before its end."""
HARMLESS_RELIEF = 0.08
"""A relief below this share of the voltage's whole move cannot turn it round before the end."""
WIDEST_MARGIN = 0.004
"""The most that the checks keep back from the voltage limit, as a share of it, for a peak between two."""
TAPER_K = 5.0
"""Without a thermal model, the current limits fall to zero over this many kelvin below the temperature limit."""
HELD_SAMPLES, RAMP_SAMPLES = 3, 10
"""Bad samples are counted rather than timed, since their time may be what is wrong."""

POWER_STATE = np.dtype([("discharge_w", "f8"), ("charge_w", "f8"), ("bad_samples", "i8")])
"""The limits at the last good sample, and the run of bad ones since. All zeros allows no power."""

Cell = Any
"""A cell's state as a tuple, which the circuit's kernels index like an array but which stays in registers."""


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


class _Hold(NamedTuple):
    """A hold in one direction, but for its current."""

    sign: float
    cell: Cell
    soc_per_coulomb: float
    limit_v: float
    heat_w: float
    """The losses that would just reach the temperature limit, or infinity if none could."""
    ocv_v: float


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
    emptier: Cell = (state[SOC] - DERATING_STDS * soc_std, *history)
    fuller: Cell = (state[SOC] + DERATING_STDS * soc_std, *history)
    per_coulomb = 1.0 / (3600.0 * capacity_ah)

    share, heat_w = _thermal_allowance(limits, horizon, temperature_c)
    ocv_v = look_up(circuit, conditions, state[SOC]).ocv_v if heat_w < math.inf else 0.0
    soc_a = 3600.0 * capacity_ah / horizon.duration_s
    discharge_a = clip(soc_a * (emptier[SOC] - limits.min_soc), 0.0, share * limits.max_discharge_a)
    charge_a = clip(soc_a * (limits.max_soc - fuller[SOC]), 0.0, share * limits.max_charge_a)
    if temperature_c < limits.min_charge_temperature_c:
        charge_a = 0.0

    discharge = _Hold(-1.0, emptier, per_coulomb, limits.min_voltage_v, heat_w, ocv_v)
    charge = _Hold(1.0, fuller, per_coulomb, limits.max_voltage_v, heat_w, ocv_v)
    low_v = terminal_voltage(circuit, conditions, emptier, 0.0)
    high_v = terminal_voltage(circuit, conditions, fuller, 0.0)
    discharge_a, discharge_v = _limit(circuit, conditions, horizon, discharge, low_v, discharge_a)
    charge_a, charge_v = _limit(circuit, conditions, horizon, charge, high_v, charge_a)
    # The same watts take more current at a lower voltage, so charge too is priced at the emptier cell's.
    charge_v -= max(high_v - low_v, 0.0)
    discharge_w = discharge_a * clip(discharge_v, 0.0, limits.max_voltage_v)
    return Capability(discharge_a, charge_a, discharge_w, charge_a * clip(charge_v, 0.0, limits.max_voltage_v))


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
def _limit(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: _Hold, unloaded_v: float, most_a: float
) -> tuple[float, float]:
    """The limit in one direction, and the lowest voltage while it is held."""
    start = look_up(circuit, conditions, surface_soc(conditions, hold.cell))
    room_v = hold.sign * (hold.limit_v - unloaded_v) - 0.5 * TOLERANCE * hold.limit_v
    if not (room_v > 0.0 and most_a > 0.0):
        return 0.0, 0.0
    most_a = min(most_a, room_v / start.r0_ohm)
    current_a, lowest_v = _search(circuit, conditions, horizon, hold, room_v, most_a)
    if current_a == 0.0:
        return 0.0, 0.0
    relief_v = _relief(circuit, conditions, horizon, hold, start, current_a)
    build_up_v = max(hold.sign * (lowest_v - unloaded_v) - current_a * start.r0_ohm, 0.0)
    overshoot_v = max(relief_v - HARMLESS_RELIEF * build_up_v, 0.0)
    if overshoot_v <= hold.sign * (hold.limit_v - lowest_v):
        lowest_v -= overshoot_v  # far enough from the limit that a bound will do
    else:
        margin_v = min(relief_v / CHECKS, WIDEST_MARGIN * hold.limit_v)
        hold = _Hold(hold.sign, hold.cell, hold.soc_per_coulomb, hold.limit_v - hold.sign * margin_v, math.inf, 0.0)
        for check in range(1, CHECKS + 1):
            duration_s = horizon.duration_s * (check / CHECKS) ** 2  # closer where voltage moves fast
            earlier = Horizon(duration_s, retention(circuit, duration_s, 0.0)[:3], math.nan)
            current_a, voltage_v = _search(circuit, conditions, earlier, hold, room_v, current_a)
            lowest_v = min(lowest_v, voltage_v - margin_v)
    return current_a, min(lowest_v, unloaded_v + hold.sign * current_a * start.r0_ohm)


@kernel
def _relief(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: _Hold, start: Elements, current_a: float
) -> float:
    """The volts given back during a hold, which can put its worst moment before its end.

    They come from elements that shrink as SOC moves, and from branches that recover from a heavier load.
    """
    sign, cell, end = hold.sign, hold.cell, _end_state(circuit, horizon, hold, current_a)
    end_soc = surface_soc(conditions, end)
    start_row, end_row = _table_row(surface_soc(conditions, cell)), _table_row(end_soc)
    before, relief_v = start, 0.0
    for passed in range(abs(end_row - start_row) + 1):  # the tables are straight between their knots
        knot = start_row + 1 + passed if end_row > start_row else start_row - passed
        after = look_up(circuit, conditions, TABLE_SOC[knot] if passed < abs(end_row - start_row) else end_soc)
        shrunk_v = sign * (before.hysteresis_v - after.hysteresis_v)
        given_v = max(shrunk_v * cell[HYSTERESIS], shrunk_v * end[HYSTERESIS]) + sign * (before.ocv_v - after.ocv_v)
        given_v += max(before.r0_ohm - after.r0_ohm, 0.0) * current_a
        for branch in range(BRANCHES):
            given_v += max(before.branch_ohm[branch] - after.branch_ohm[branch], 0.0) * abs(end[BRANCH + branch])
        before, relief_v = after, relief_v + max(given_v, 0.0)
    for branch in range(BRANCHES):
        relief_v += start.branch_ohm[branch] * max(sign * (cell[BRANCH + branch] - end[BRANCH + branch]), 0.0)
    return relief_v


@kernel
def _table_row(soc: float) -> np.int64:
    """Signed, unlike the circuit's own index, so that rows can be subtracted."""
    return np.int64(locate(soc)[2])


@kernel
def _search(
    circuit: Record, conditions: Conditions, horizon: Horizon, hold: _Hold, unloaded_room_v: float, most_a: float
) -> tuple[float, float]:
    """The largest current up to `most_a` that ends the horizon within the limits, and the voltage there.

    Secant steps, then bisection if they stray or stall. Only a current that was tried and found safe is returned.
    """
    aim_v = 0.5 * TOLERANCE * hold.limit_v
    safe_a, safe_v, unsafe_a = 0.0, 0.0, most_a
    trial_a, last_a, last_room_v = most_a, 0.0, unloaded_room_v
    for trial in range(MOST_TRIALS):
        end = _end_state(circuit, horizon, hold, trial_a)
        voltage_v = terminal_voltage(circuit, conditions, end, hold.sign * trial_a)
        room_v = hold.sign * (hold.limit_v - voltage_v)
        if hold.heat_w < math.inf:
            room_v = min(room_v, hold.heat_w / trial_a - hold.sign * (voltage_v - hold.ocv_v))
        if room_v >= 0.0:
            safe_a, safe_v = trial_a, voltage_v
            if room_v <= 2.0 * aim_v or trial_a == most_a:
                break
        else:
            unsafe_a = trial_a
        step_a = (room_v - aim_v) * (trial_a - last_a) / (last_room_v - room_v)
        trial_a, last_a, last_room_v = trial_a + step_a, trial_a, room_v
        if trial >= SECANT_TRIALS or not safe_a < trial_a < unsafe_a:
            trial_a = 0.5 * (safe_a + unsafe_a)
    return safe_a, safe_v


@kernel
def _end_state(circuit: Record, horizon: Horizon, hold: _Hold, magnitude_a: float) -> Cell:
    """The circuit's `advance` in one step over the horizon, which is exact for a constant current."""
    cell, kept, current_a = hold.cell, horizon.kept, hold.sign * magnitude_a
    moved = magnitude_a * horizon.duration_s * hold.soc_per_coulomb
    return (
        cell[SOC] + hold.sign * moved,
        current_a + kept[0] * (cell[BRANCH] - current_a),
        current_a + kept[1] * (cell[BRANCH + 1] - current_a),
        current_a + kept[2] * (cell[BRANCH + 2] - current_a),
        hold.sign + math.exp(-circuit.hysteresis_rate * moved) * (cell[HYSTERESIS] - hold.sign),
    )
