"""Keep sensor faults out of the evidence for SOH.

The SOC filter can correct a mistake at the next sample, but a capacity rests on hours of counting. So each sample must
follow from the last that was trusted: the voltage answers a change of current, and does not jump without one. A sample
that does not is passed over. If the next few do not either, the count of charge is broken and starts again.
"""

import math

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.estimators.soc.stuck import STUCK_FIELDS, UNSEEN_SHARE, current_is_stuck, voltage_is_stuck
from cellgauge.estimators.soh.polarisation import Polarisation

TRUSTED, PASSED_OVER, BROKEN = range(3)

MOST_PASSED_OVER = 2
LEAST_ANSWER, MOST_ANSWER = 0.15, 4.0
"""The voltage's move over the circuit's. Age, cold and a nearly empty cell all raise it."""
PLAIN_STEP_SHARE, SLACK_SHARE = 0.005, 0.01
"""Of the cell's voltage: the least move that must be answered, and a move that needs no cause."""
STEEPENING = 3.0
"""A move may be this many times the one before it, as it is at the steep ends of the curve."""
STEEP_SLOPE = 0.6
"""A large change of the OCV per unit of SOC, as a share of the voltage."""
FROZEN_STEPS, FROZEN_SHARE = 4.0, 0.0015
"""The voltage is stuck once the OCV has moved by this many steps of its resolution, and by this share of it."""
LOADED_C_RATE, SHORTEST_SLEEP_S = 0.05001, 1700.0
"""Charge has flowed unseen in a gap that began under this load, or that was shorter than this and ended under it."""
LEAP_K, LEAP_K_PER_S, CREEP_K_PER_S = 10.0, 0.02, 0.005
"""No cell's temperature changes by more than the first two allow. A reading that does is approached at the third."""

PLAUSIBILITY = np.dtype(
    [
        # At the last trusted sample. The voltage is 0 before the first.
        ("voltage_v", "f8"),
        ("drop_v", "f8"),
        ("move_v", "f8"),
        ("resolution_v", "f8"),  # the least change that was read, or 0
        ("passed_over", "i8"),
        ("passed_over_s", "f8"),
        ("missed", "i8"),  # bad samples in a row, counted only as far as it matters
        ("unanswered", "i8"),  # the current has stood still since a step that the voltage did not answer
        *STUCK_FIELDS,
    ]
)


@kernel
def judge_sample(
    state: Record, circuit: Record, seen: Polarisation, step_s: float, gap: bool, current_a: float, voltage_v: float
) -> int:
    """Judge an accepted sample. `seen` is the circuit after its step and `state.passed_over_s` together."""
    per_s = 0.0 if gap else current_a / (3600.0 * circuit.capacity_ah)
    drift_v = 0.0 if gap else _drift_gain(state, voltage_v) * seen.slope_v * per_s * step_s
    stuck = voltage_is_stuck(state, current_a, voltage_v, seen.r0_ohm, drift_v)
    if gap:  # the cell may have been used unseen, so the voltage's jump over the gap is no reversal
        state.last_voltage_v, state.last_jump_v = voltage_v, 0.0
    stuck |= current_is_stuck(state, current_a, voltage_v, circuit.fast_v)
    state.unanswered &= current_a == state.last_current_a and not gap
    stuck |= state.unanswered != 0
    around_a = max(abs(state.last_current_a), abs(current_a) if step_s < SHORTEST_SLEEP_S else 0.0)
    lost_charge = state.missed > MOST_PASSED_OVER or (gap and around_a > LOADED_C_RATE * circuit.capacity_ah)
    state.last_current_a, state.last_voltage_v, state.missed = current_a, voltage_v, 0

    verdict, move_v = BROKEN if stuck or lost_charge else TRUSTED, 0.0 if gap else voltage_v - state.voltage_v
    if not (
        stuck or gap or lost_charge or _follows(state, seen, voltage_v, abs(per_s) * (step_s + state.passed_over_s))
    ):
        if state.passed_over < MOST_PASSED_OVER:
            state.passed_over += 1
            state.passed_over_s += step_s
            return PASSED_OVER
        verdict, move_v, state.unanswered = BROKEN, 0.0, _is_unanswered(state, seen, voltage_v)
    state.voltage_v, state.drop_v, state.move_v = voltage_v, seen.drop_v, move_v
    state.passed_over, state.passed_over_s = 0, 0.0
    return verdict


@kernel
def miss_sample(state: Record) -> None:
    """Note a sample that was not accepted."""
    state.missed = min(state.missed + 1, MOST_PASSED_OVER + 1)


@kernel
def plausible_temperature(last_c: float, reading_c: float, step_s: float) -> float:
    """The reading, unless it has leapt from the last temperature, which may be NaN."""
    if abs(reading_c - last_c) > LEAP_K + LEAP_K_PER_S * step_s:
        return last_c + math.copysign(CREEP_K_PER_S * step_s, reading_c - last_c)
    return reading_c


@kernel
def _drift_gain(state: Record, voltage_v: float) -> float:
    """How many times sooner this sensor must show a drift than the coarsest, which `voltage_is_stuck` allows for."""
    change_v = abs(voltage_v - state.last_voltage_v)
    if change_v > 0.0 and not 0.0 < state.resolution_v < change_v:
        state.resolution_v = change_v
    return max(UNSEEN_SHARE / max(FROZEN_STEPS * state.resolution_v / voltage_v, FROZEN_SHARE), 1.0)


@kernel
def _is_unanswered(state: Record, seen: Polarisation, voltage_v: float) -> bool:
    expected_v, move_v = seen.drop_v - state.drop_v, voltage_v - state.voltage_v
    plain_step = abs(expected_v) > PLAIN_STEP_SHARE * voltage_v + abs(state.move_v)
    return plain_step and move_v * expected_v < LEAST_ANSWER * expected_v**2


@kernel
def _follows(state: Record, seen: Polarisation, voltage_v: float, soc_moved: float) -> bool:
    expected_v, move_v = seen.drop_v - state.drop_v, voltage_v - state.voltage_v
    if expected_v < 0.0:
        expected_v, move_v = -expected_v, -move_v
    if _is_unanswered(state, seen, voltage_v):
        return False
    slack_v = (SLACK_SHARE + STEEP_SLOPE * soc_moved) * voltage_v + STEEPENING * abs(state.move_v)
    return -slack_v < move_v < MOST_ANSWER * expected_v + slack_v
