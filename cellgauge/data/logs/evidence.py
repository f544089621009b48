"""What physics says about a stretch of one cell's readings. These functions measure; `conventions` decides."""

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats

MEDIAN = 0.5
PEAK_QUANTILE = 0.99
"""The peak of a current is taken here, below any single spike."""
SPIKE_FACTOR, LOAD_QUANTILE, SMALLEST_SPIKE_A = 50, 0.95, 100.0

# Shares of the peak current
LARGE_STEP = 0.2
UNDER_LOAD = 0.05
OFFSET = 0.05
"""A sensor's offset stays under this."""
FLOWING = 1e-3

# Shares of the present current by which it changes from one sample to the next
STEADY, NEW_LOAD, STEADY_FOR_COUNTING = 0.05, 0.1, 0.2

# Shares of the usual voltage
LARGEST_RESPONSE = 0.6
"""The most that the responses over one and two samples add up to. More is a glitch."""
SMALLEST_RESPONSE = 5e-4
LARGEST_STEADY_JUMP = 0.05
UNSIGNED_DRIFT, UNSIGNED_RUN_DRIFT = 0.08, 0.005
"""The drift both ways that shows an unsigned current: anywhere, and in runs whose first step agrees with it."""

LOWEST_CELL_V = 1.0
"""A lower voltage is a half cell's."""
NOISE_QUANTILE, NOISE_MARGIN = 0.25, 2
"""A response has to be this many times the voltage's smaller steps."""
FEWEST_CORRELATED_STEPS, LAG_MARGIN = 10, 0.2
"""A correlation counts if it rests on this many steps, and beats by this much the one that is a sample off."""
STRETCH_ROWS, STRETCH_STEPS = 16, 4
CLEAR_CORRELATION = 0.9
FEWEST_STRETCHES, FEWEST_STRETCHES_SHARE = 2, 0.1
"""How many stretches, each with a clear correlation, it takes to show a direction."""
FEWEST_RUN_ROWS, REST_ROWS = 5, 3
EDGE_ROWS = 1
"""This many rows at each end of a run are passed over, since a logger may read the voltage early or late."""
CALM_REST = 5
"""A step from a rest counts if it is this many times what the voltage still moves by in that rest."""
COUNTER_PARTS, FEWEST_COUNTER_PARTS = 9, 3
"""A counter is compared in parts, so that a reset in one of them does no harm."""
HOUR_S = 3600.0
_TINY = 1e-300


def level(values: Floats, share: float = MEDIAN) -> float:
    """The magnitude that this share of the readings stays under, or 0 without readings."""
    sizes = np.abs(values[np.isfinite(values)])
    rank = int(share * (len(sizes) - 1))
    return float(np.partition(sizes, rank)[rank]) if len(sizes) else 0.0


def peak(current: Floats) -> float:
    """The largest current, spikes aside."""
    return level(current, PEAK_QUANTILE)


def spikes(current_a: Floats) -> NDArray[np.bool_]:
    """The rows whose current is far beyond the usual loads."""
    return np.abs(current_a) > max(SMALLEST_SPIKE_A, SPIKE_FACTOR * level(current_a[current_a != 0], LOAD_QUANTILE))


def correlation(first: Floats, second: Floats) -> Floats:
    """Of two series of steps, along the last axis. It is 0 if either never moves."""
    products = [np.einsum("...i,...i", *pair) for pair in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(np.sqrt(products[1] * products[2]), _TINY)


def step_correlation(current: Floats, voltage: Floats) -> float:
    """How the voltage's steps follow those of a current that keeps changing, from 1 to -1, or 0 if that is unclear.

    Some loggers read one of them a sample late, so the lag with the strongest correlation counts.
    """
    step, jump = np.diff(current), np.diff(voltage)
    if np.count_nonzero(np.abs(step) > UNDER_LOAD * peak(current)) < FEWEST_CORRELATED_STEPS:
        return 0.0
    largest = level(jump, PEAK_QUANTILE)
    jump = np.clip(jump, -largest, largest) if largest else jump
    lagged = (correlation(step, jump), correlation(step[:-1], jump[1:]), correlation(step[1:], jump[:-1]))
    *_, second, best = sorted(map(float, lagged), key=abs)
    return best if abs(best) - abs(second) > LAG_MARGIN else 0.0


def step_response(current: Floats, voltage: Floats) -> tuple[float, int]:
    """How the voltage follows large steps in current, from 1 (with them) to -1, and the number of such steps.

    Some loggers read the voltage a sample late, so the response is taken over both one and two samples.
    """
    step, jump = np.diff(current)[:-1], np.diff(voltage)
    once, twice, usual_v = jump[:-1], jump[:-1] + jump[1:], level(voltage)
    large = (np.abs(step) > LARGE_STEP * peak(current)) & (np.abs(once) + np.abs(twice) < LARGEST_RESPONSE * usual_v)
    large &= np.abs(twice) > max(SMALLEST_RESPONSE * usual_v, NOISE_MARGIN * level(jump, NOISE_QUANTILE))
    if not large.any():
        return 0.0, 0
    scores = [
        np.sum(x) / max(np.sum(np.abs(x)), _TINY) for x in (step[large] * once[large], step[large] * twice[large])
    ]
    return float(max(scores) if scores[0] else scores[1]), int(large.sum())


def release_response(current: Floats, voltage: Floats) -> float:
    """Whether the voltage turns with large falls in load (1), against them (-1) or neither (0).

    The slope before each fall is taken off, since a voltage still rises while a charge passes into its hold.
    """
    step, jump, rise = np.diff(current), np.diff(voltage), np.diff(np.abs(current))
    large = LARGE_STEP * peak(current)
    slope = np.append(0.0, np.where(rise < large, jump, 0.0))[:-2]
    turn = jump[:-1] + jump[1:] - 2 * slope
    falls = (rise[:-1] < -large) & (np.abs(turn) < LARGEST_RESPONSE * level(voltage))
    return float(np.sign(np.sum(step[:-1][falls] * turn[falls])))


def drift(current: Floats, voltage: Floats) -> tuple[float, float]:
    """The furthest that the voltage moves with a steady current, and against it, as shares of the voltage."""
    usual_v, jump, size = level(voltage), np.diff(voltage), np.abs(current[1:])
    steady = (size > UNDER_LOAD * peak(current)) & (np.abs(np.diff(current)) < STEADY * size)
    steady &= np.abs(jump) < LARGEST_STEADY_JUMP * usual_v
    if not steady.any():
        return 0.0, 0.0
    path = np.cumsum(np.append(0.0, jump[steady] * np.sign(current[1:][steady]))) / usual_v
    return float(np.max(path - np.minimum.accumulate(path))), float(np.max(np.maximum.accumulate(path) - path))


def has_both_signs(current: Floats) -> bool:
    """Whether the current flows both ways by more than a sensor's offset."""
    highest, lowest = np.fmax.reduce(current), np.fmin.reduce(current)
    return bool(min(highest, -lowest) > OFFSET * max(highest, -lowest))


def is_unsigned(current: Floats, voltage: Floats) -> bool:
    """Whether a current of one sign both fills and empties the cell."""
    if has_both_signs(current) or level(voltage) <= LOWEST_CELL_V:
        return False
    sound = np.isfinite(current + voltage) & ~spikes(current)
    current, voltage = current[sound], voltage[sound]
    if not len(current) or has_both_signs(current):
        return False
    if min(drift(current, voltage)) > UNSIGNED_DRIFT:
        return True
    size = np.abs(current)
    return _runs_go_both_ways(size, voltage) or _steps_go_both_ways(size, voltage)


def _runs_go_both_ways(size: Floats, voltage: Floats) -> bool:
    """Whether one load lifts the voltage from a rest and keeps raising it, and another does the opposite."""
    peak_a, usual_v = peak(size), level(voltage)
    loaded = size > UNDER_LOAD * peak_a
    rest_v = np.pad(np.where(loaded, np.nan, voltage), REST_ROWS + 1, constant_values=np.nan)

    def lift(row: NDArray[np.intp], side: int) -> Floats:
        """The voltage under load less that of the rest beside it, or NaN unless the rest is calm by comparison."""
        near, far = (rest_v[REST_ROWS + 1 + row + side * rows] for rows in (REST_ROWS, REST_ROWS + 1))
        return np.where(np.abs(voltage[row] - near) > CALM_REST * np.abs(near - far), voltage[row] - near, np.nan)

    # A run ends at a rest. It is also tried up to the next change of load, which may be a change of direction.
    at_rest = loaded[1:] != loaded[:-1]
    directions: set[float] = set()
    for ends in at_rest, at_rest | (np.abs(np.diff(size)) > NEW_LOAD * size[1:]) & loaded[1:]:
        bounds = np.r_[0, np.flatnonzero(ends) + 1, len(size)]
        long = np.diff(bounds) > FEWEST_RUN_ROWS
        early, late = bounds[:-1][long] + EDGE_ROWS, bounds[1:][long] - 1 - EDGE_ROWS
        moved = (voltage[late] - voltage[early]) / usual_v
        shown = (np.abs(moved) > UNSIGNED_RUN_DRIFT) & (size[late] < (1 + LARGE_STEP) * size[early])
        shown &= (size[early] > LARGE_STEP * peak_a) & (np.fmin(lift(early, -1) * moved, lift(late, 1) * moved) > 0)
        directions |= set(np.sign(moved[shown]))
    return len(directions) > 1


def _steps_go_both_ways(size: Floats, voltage: Floats) -> bool:
    """Whether the voltage rises with a changing load in some stretches, and falls with it in others."""
    rows = max(len(size) - 1, 0) // STRETCH_ROWS * STRETCH_ROWS
    step, jump = (np.diff(values)[:rows].reshape(-1, STRETCH_ROWS) for values in (size, voltage))
    lively = np.count_nonzero(np.abs(step) > UNDER_LOAD * peak(size), axis=1) >= STRETCH_STEPS
    fit = correlation(step[lively], jump[lively])
    fewer, more = sorted(int(np.count_nonzero(side * fit > CLEAR_CORRELATION)) for side in (1, -1))
    return fewer >= max(FEWEST_STRETCHES, FEWEST_STRETCHES_SHARE * more)


def state_agreement(current: Floats, state: Floats) -> tuple[float, float]:
    """How the current's sign fits the rows marked charge, and those marked discharge: from 1 to -1, or 0 for none."""
    loaded = np.abs(current) > FLOWING * peak(current)
    charge, discharge = (side * np.sign(current[loaded & (state == side)]) for side in (1, -1))
    return float(charge.sum() / max(len(charge), 1)), float(discharge.sum() / max(len(discharge), 1))


def counter_ratio(time_s: Floats, current_a: Floats, counter_ah: Floats) -> float:
    """How much a charge counter moves per Ah of integrated current, or NaN if too little flows to tell."""
    flowed_ah, moved_ah, size_a = current_a[1:] * np.diff(time_s) / HOUR_S, np.diff(counter_ah), np.abs(current_a[1:])
    steady = (np.abs(np.diff(current_a)) < STEADY_FOR_COUNTING * size_a) & np.isfinite(moved_ah + flowed_ah)
    steady &= (size_a > UNDER_LOAD * peak(current_a)) & (np.diff(time_s) > 0)
    parts = [rows for rows in np.array_split(np.flatnonzero(steady), COUNTER_PARTS) if len(rows)]
    if len(parts) < FEWEST_COUNTER_PARTS:
        return np.nan
    return float(
        np.median(
            [np.sum(moved_ah[rows] * np.sign(flowed_ah[rows])) / np.sum(np.abs(flowed_ah[rows])) for rows in parts]
        )
    )
