"""Tune the EKF's noise by expectation maximisation, with a Kalman smoother (Nejad 2017)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import CELL_STATES, conditions_at
from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.data.screening import Screened, screen_temperature
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soc.filters.cell import linearise, predict
from cellgauge.estimators.soc.filters.kalman import update
from cellgauge.estimators.soc.filters.noise import LARGEST_STD, SMALLEST_STD, SMALLEST_VOLTAGE_STD_V, FilterNoise
from cellgauge.estimators.soc.filters.record import FILTER_STATE, Sample
from cellgauge.estimators.soc.filters.step import cross_gap, keep_in_range, start_cell

FEWEST_SAMPLES = 100
MOST_ROUNDS = 200
PATIENCE, TOLERANCE = 10, 1e-3
"""Tuning ends when so many rounds together move the log-likelihood per sample by less than this."""

_LEAST_STDS = np.r_[SMALLEST_VOLTAGE_STD_V, np.full(CELL_STATES, SMALLEST_STD)]
_STEP = np.dtype(
    [
        ("seen_s", "f8"),  # zero across a gap
        ("kept", "f8", (CELL_STATES,)),
        ("gradient", "f8", (CELL_STATES,)),
        ("gain", "f8", (CELL_STATES,)),
        ("residual_v", "f8"),
        ("variance", "f8"),
        ("noise", "f8"),
    ]
)


@dataclass(frozen=True)
class Tuning:
    """The tuned noise, and the log-likelihood per sample at each round. The first is that of the bundle's noise."""

    noise: FilterNoise
    log_likelihoods: tuple[float, ...]
    converged: bool


class _Readings(NamedTuple):
    step_s: Floats
    gap: NDArray[np.bool_]
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats


def tune(model: CellModel, logs: Sequence[Screened]) -> Tuning:
    """Find the noise under which the EKF finds these logs most likely. No true SOC is needed."""
    circuit, runs = pack_circuits([model])[0], [_readings(screened) for screened in logs if len(screened.rows)]
    if sum(np.count_nonzero((run.step_s > 0) & ~run.gap) for run in runs) < FEWEST_SAMPLES:
        raise CellgaugeError(f"The logs have under {FEWEST_SAMPLES} samples that suit this cell. Give longer ones.")
    first, stds = _round(circuit, runs, np.zeros(1 + CELL_STATES))
    latest, proposed = _round(circuit, runs, stds)
    likelihoods, stretch, converged = [first, latest], 1.0, False
    while not converged and len(likelihoods) < MOST_ROUNDS:
        # Plain rounds creep, so each goes twice as far along its step as the last, until one overshoots.
        trial = np.clip(stds * np.exp(np.clip(stretch * np.log(proposed / stds), -1.0, 1.0)), _LEAST_STDS, LARGEST_STD)
        latest, following = _round(circuit, runs, trial)
        gained = latest > likelihoods[-1]
        if gained or stretch == 1.0:  # the EKF only approximates the likelihood, so plain rounds may dip on their way
            stds, proposed = trial, following
            likelihoods.append(latest)
            converged = len(likelihoods) > PATIENCE and bool(np.ptp(likelihoods[-1 - PATIENCE :]) < TOLERANCE)
        stretch = 2.0 * stretch if gained else 1.0
    voltage_std_v, soc_std, *branch_std_a, hysteresis_std = stds.tolist()
    return Tuning(
        FilterNoise(voltage_std_v, soc_std, tuple(branch_std_a), hysteresis_std), tuple(likelihoods), converged
    )


def _round(circuit: Record, runs: Sequence[_Readings], stds: Floats) -> tuple[float, Floats]:
    """The log-likelihood per sample under a noise, and the noise that its smoothed states imply.

    The voltage's standard deviation comes first, and then the states'. Zeros stand for the bundle's.
    """
    drifts, noises, surprises = [], [], []
    for run in runs:
        state, steps = np.zeros(1, FILTER_STATE)[0], np.zeros(len(run.step_s), _STEP)
        state["voltage_variance"], state["drift"] = stds[0] ** 2, stds[1:] ** 2
        steps = steps[: _filter(state, circuit, run, steps)]
        drift, noise = _smooth(steps, state["drift"])
        drifts.append(drift[steps["seen_s"] > 0])
        noises.append(noise)
        surprises.append(np.log(2 * np.pi * steps["variance"]) + steps["residual_v"] ** 2 / steps["variance"])
    variances = np.r_[np.concatenate(noises).mean(), np.concatenate(drifts).mean(axis=0)]
    return -0.5 * float(np.concatenate(surprises).mean()), np.clip(np.sqrt(np.abs(variances)), _LEAST_STDS, LARGEST_STD)


def _readings(screened: Screened) -> _Readings:
    log = screened.log
    columns = (np.array(values, float) for values in (log.current_a, log.voltage_v, log.cell_temperature_c()))
    return _Readings(screened.step_s, screened.gap, *columns)


@kernel
def _filter(state: Record, circuit: Record, run: _Readings, steps: NDArray[np.void]) -> int:
    """Run the EKF, and keep what the smoother needs of each step. Return how many there were."""
    count, temperature_c = 0, math.nan
    for row in range(len(run.step_s)):
        if not math.isnan(screen_temperature(run.temperature_c[row])):
            temperature_c = run.temperature_c[row]
        conditions = conditions_at(circuit, circuit.capacity_ah, temperature_c)
        readings = run.step_s[row], run.gap[row], run.current_a[row], run.voltage_v[row]
        sample = Sample(readings[0], readings[1], readings[2], readings[3], circuit.capacity_ah, conditions)
        if row == 0:
            start_cell(state, circuit, math.nan, 0.0, sample)
        elif sample.step_s > 0.0:
            kept, step = predict(state, circuit, sample), steps[count]
            if sample.gap:
                cross_gap(state, circuit, sample)
            seen = linearise(state, circuit, sample)
            cross, step.variance = update(state, (0, CELL_STATES), seen.gradient, seen.residual_v, seen.noise)
            keep_in_range(state)
            step.seen_s, step.residual_v, step.noise = 0.0 if sample.gap else sample.step_s, seen.residual_v, seen.noise
            for index in range(CELL_STATES):
                step.kept[index], step.gradient[index] = kept[index], seen.gradient[index]
                step.gain[index] = cross[index] / step.variance
            count += 1
        state.last_current_a = sample.current_a
    return count


@kernel
def _smooth(steps: NDArray[np.void], drift: Floats) -> tuple[Floats, Floats]:
    """The expected square of each step's disturbances per second, and of its voltage noise, given the whole log.

    This is the smoother in its disturbance form, which inverts no matrix. `pull` and `information` are
    the slope and the curvature of the later samples' log-likelihood along the state.
    """
    drifts, noises = np.zeros((len(steps), CELL_STATES)), np.zeros(len(steps))
    pull, information, weighted = np.zeros(CELL_STATES), np.zeros((CELL_STATES, CELL_STATES)), np.zeros(CELL_STATES)
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        surprise, weight = step.residual_v / step.variance, 1.0 / step.variance
        for row in range(CELL_STATES):
            weighted[row] = 0.0
            for column in range(CELL_STATES):
                weighted[row] += information[row, column] * step.gain[column]
            surprise -= step.gain[row] * pull[row]
            weight += step.gain[row] * weighted[row]
        noises[index] = step.noise + step.noise**2 * (surprise**2 - weight)
        for row in range(CELL_STATES):
            slope = step.gradient[row]
            pull[row] += slope * surprise
            for column in range(CELL_STATES):
                other = step.gradient[column]
                information[row, column] += slope * weight * other - slope * weighted[column] - weighted[row] * other
            drifts[index, row] = drift[row] + drift[row] ** 2 * step.seen_s * (pull[row] ** 2 - information[row, row])
            pull[row] *= step.kept[row]
            for column in range(CELL_STATES):
                information[row, column] *= step.kept[row] * step.kept[column]
    return drifts, noises
