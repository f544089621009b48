"""What the measured voltage says of the circuit's error, for the power limits.

The circuit says how far a load takes the voltage from the OCV. A scalar Kalman filter follows the log of the factor by
which the cell exceeds that, from the voltage's answer to each step of current. Its prior is wide where the data never
was, so the first pulse there is derated before any step has been seen. The prediction then starts from the measured
voltage, takes the factor at its upper bound, and allows for a drift that the circuit does not explain.

It reads only a filter's belief, so it serves every filter.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import SOC, clip, conditions_at, look_up, terminal_voltage
from cellgauge.estimators.soc.state import RESISTANCE_PER_K

DERATING_STDS = 2.0
STD_PER_COLDER_K, STD_PER_FADE, LEAST_FACTOR_STD, WIDEST_FACTOR_STD = 0.025, 1.0, 0.01, 1.0
"""Of the factor's log: per kelvin below the data, per share of capacity lost or in doubt, and its bounds."""
LASTING_SHARE = 0.25
"""The share of that deviation which steps cannot remove, since a hold is longer and larger than they are."""
STEP_STD, LEAST_STEP_NOISES, LONGEST_STEP_S = 0.2, 4.0, 60.0
"""What one step tells at best, and the steps that count: larger than this multiple of the noise, and no slower."""
LEAST_RATIO, MOST_RATIO = 0.3, 10.0
"""A smaller answer is a sensor's glitch, or a reading from before the step. A larger one counts as this."""
MEMORY_SOC, MEMORY_S, FACTOR_MEMORIES = 0.2, 3600.0, 50.0
"""Over this much charge or time, the doubt returns. The factor is mostly the cell's own, and lasts far longer."""
NOISE_SHARE, SURPRISE_NOISES, SMOOTHING_S = 0.001, 3.0, 30.0
"""A sensor's noise, as a share of the voltage. A surprise well within this multiple is smoothed over this time."""
DRIFT_S, LONGEST_DRIFT_S, DRIFT_STEP_SHARE = 10.0, 30.0, 0.1
"""The drift is averaged over the first time and goes on for at most the second. A step of current has this share of
error, and says that much less about it."""

FEEDBACK = np.dtype(
    [
        ("log_factor", "f8"),
        ("known", "f8"),  # the share of the prior variance that steps have removed; negative after a surprise
        ("drift_v_per_s", "f8"),
        # At the last sample. The voltage is smoothed, and 0 before the first.
        ("voltage_v", "f8"),
        ("current_a", "f8"),
        ("load_v", "f8"),  # the circuit's voltage less its OCV
    ]
)
"""All zeros is the state before the first sample."""


class Correction(NamedTuple):
    """How the circuit is changed for a prediction. `UNCORRECTED` leaves it alone."""

    factor: float
    """On the resistances and the diffusion."""
    current_a: float
    voltage_v: float
    """A reading that the circuit is shifted to pass through, or 0."""
    drift_v_per_s: float


UNCORRECTED = Correction(1.0, 0.0, 0.0, 0.0)


@kernel
def factor_std(circuit: Record, coldest_c: float, temperature_c: float, capacity_ah: float, std_ah: float) -> float:
    """The prior deviation of the factor's log. `coldest_c` is that of the data, and either temperature may be NaN."""
    if math.isnan(temperature_c):
        thermal = RESISTANCE_PER_K * circuit.temperature_std_c
    else:
        thermal = STD_PER_COLDER_K * clip(coldest_c - temperature_c, 0.0, math.inf)
    faded = STD_PER_FADE * (abs(capacity_ah - circuit.capacity_ah) + std_ah) / circuit.capacity_ah
    return clip(math.sqrt(circuit.slow_share**2 + thermal**2 + faded**2), LEAST_FACTOR_STD, WIDEST_FACTOR_STD)


@kernel
def feed_back(
    state: Record, circuit: Record, belief: Record, capacity_ah: float, prior_std: float, row: Record, trusted: bool
) -> None:
    """Take an accepted row, after the filter has. Without a `trusted` sensor, the voltage follows the circuit."""
    cell: Floats = belief.cell
    step_s, current_a = row.step_s, row.current_a
    conditions = conditions_at(circuit, capacity_ah, belief.temperature_c)
    ocv_v = look_up(circuit, conditions, cell[SOC]).ocv_v
    load_v = terminal_voltage(circuit, conditions, cell, current_a) - ocv_v
    step_v, state.load_v, state.current_a = load_v - state.load_v, load_v, current_a
    moved = current_a * step_s / (3600.0 * capacity_ah) if step_s <= LONGEST_STEP_S else 0.0
    passed = abs(moved) / MEMORY_SOC + step_s / MEMORY_S
    state.log_factor /= 1.0 + passed / FACTOR_MEMORIES
    state.known /= (1.0 + passed) ** 2
    if state.voltage_v == 0.0 or step_s > LONGEST_STEP_S or not trusted:
        state.voltage_v = row.voltage_v if trusted else ocv_v + math.exp(state.log_factor) * load_v
        state.drift_v_per_s = 0.0
        return

    rested_v = state.voltage_v + ocv_v - look_up(circuit, conditions, cell[SOC] - moved).ocv_v
    noise_v, expected_v = NOISE_SHARE * state.voltage_v, rested_v + math.exp(state.log_factor) * step_v
    surprise_v = row.voltage_v - expected_v
    if abs(step_v) > LEAST_STEP_NOISES * noise_v:
        ratio = (row.voltage_v - rested_v) / step_v
        _learn_factor(state, prior_std, ratio, noise_v / step_v)
        if abs(ratio) <= LEAST_RATIO:  # the voltage was read before the step
            surprise_v = 0.0
    followed = max(surprise_v**2 / (surprise_v**2 + (SURPRISE_NOISES * noise_v) ** 2), step_s / (step_s + SMOOTHING_S))
    state.voltage_v = expected_v + followed * surprise_v
    steady = noise_v**2 / (noise_v**2 + (DRIFT_STEP_SHARE * step_v) ** 2)
    state.drift_v_per_s += (steady * followed * surprise_v - state.drift_v_per_s * step_s) / (step_s + DRIFT_S)


@kernel
def _learn_factor(state: Record, prior_std: float, ratio: float, noise: float) -> None:
    """A surprise that the variance cannot explain widens it, so that a wrong prior is left at once."""
    if not ratio > LEAST_RATIO:
        return
    surprise, step_variance = math.log(min(ratio, MOST_RATIO)) - state.log_factor, STEP_STD**2 + noise**2
    variance = max((1.0 - state.known) * prior_std**2, (surprise / DERATING_STDS) ** 2 - step_variance)
    gain = variance / (variance + step_variance)
    state.log_factor += gain * surprise
    state.known = 1.0 - (1.0 - gain) * variance / prior_std**2


@kernel
def drift_allowance_v(correction: Correction, sign: float, duration_s: float) -> float:
    """What to keep back from the voltage limit of this direction.

    A drift toward it is taken to go on. A recent move away from it, beyond noise, may be a spike, and counts only as it
    lasts.
    """
    toward_v_per_s = sign * correction.drift_v_per_s
    unproven_v = -toward_v_per_s * DRIFT_S - SURPRISE_NOISES * NOISE_SHARE * correction.voltage_v
    return max(toward_v_per_s * min(duration_s, LONGEST_DRIFT_S), unproven_v, 0.0)


@kernel
def correction_of(state: Record, prior_std: float) -> Correction:
    """The factor at its upper bound, which is never below the circuit's own."""
    std = min(prior_std * math.sqrt(1.0 - state.known * (1.0 - LASTING_SHARE**2)), WIDEST_FACTOR_STD)
    factor = math.exp(max(state.log_factor + DERATING_STDS * std, 0.0))
    return Correction(factor, state.current_a, state.voltage_v, state.drift_v_per_s)
