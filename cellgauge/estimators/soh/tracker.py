"""The SOH tracker: a Kalman filter over the cell's SOH and the learned models' offsets on this cell.

The windows of one run overlap, so they share their error. They are pooled into one measurement, which is no more
certain than its windows. Like a counted capacity, it stays provisional until the run ends. Runs in turn share the
models' offset on this cell, so no number of them takes the interval below it. Only a counted capacity does.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.features.buffers import REST_C_RATE

Z_90 = 1.6448536269514722
"""Standard deviations either side of a 90% interval."""

CLASS_MARGIN = 0.005
"""How far SOH must pass an edge before an established class changes."""

LOWEST_SOH, HIGHEST_SOH = 0.05, 1.5
YEAR_S = 365.25 * 86400.0

OFFSET_MEMORY = 200.0
"""Charge throughput, in rated capacities, after which the models' offset has become another."""

RECOVERY_S, RELAPSE = 40 * 3600.0, 12.0
"""A cell regains some capacity over a rest of this length, and loses it again over this throughput."""

NESTED_SHARE = 0.65
"""The weight that earlier windows keep when a new one contains them."""

DRIFT_DOUBT = 0.5
"""The relative error of the fade and the recovery that are expected."""

MOST_SHRINKAGE, LEAST_FRESH_SHARE = 0.95, 0.3
"""Bounds on a run's variance over the prior's, and on the share of it that is not the models' lasting offset."""

UNIT_VARIANCE = 1e-4
"""A window of this variance has a weight of 1 in its pool."""


@dataclass(frozen=True)
class HealthSpec:
    """What training learned about the cell type's SOH. The defaults are for a bundle that learned nothing.

    Attributes
    ----------
    prior_soh, prior_std
        SOH before any evidence.
    fade, wander_std
        Usual loss of SOH per rated capacity of charge throughput, and the random change over the same.
    yearly_std
        Random change over a year.
    recovery
        The most SOH that a long rest gives back.
    offset_std
        The part of the models' error that stays with a cell.
    classifier_weight
        How far the classifier may pull the regressor's estimate toward the classes that it favours.
    """

    prior_soh: float = 1.0
    prior_std: float = 0.1
    fade: float = 0.0
    wander_std: float = 0.002
    yearly_std: float = 0.03
    recovery: float = 0.0
    offset_std: float = 0.0
    classifier_weight: float = 0.0

    def pack(self) -> Record:
        """The specification as the record that kernels read."""
        return np.array([astuple(self)], HEALTH_SPEC)[0]


HEALTH_SPEC = np.dtype([(field.name, "f8") for field in fields(HealthSpec)])

_SOH, _CHARGE_OFFSET, _DISCHARGE_OFFSET = range(3)
_BELIEF = np.dtype([("mean", "f8", 3), ("covariance", "f8", (3, 3))])

HEALTH_STATE = np.dtype(
    [
        ("settled", _BELIEF),  # from the runs that have ended
        ("present", _BELIEF),  # the same, with the present run's pool and count
        ("established", "i8"),
        ("soh_class", "i8"),
        ("rested", "f8"),  # from 0 to 1
        # What has happened since the beliefs were last aged.
        ("throughput", "f8"),
        ("elapsed_s", "f8"),
        ("rested_before", "f8"),
        # The present run's evidence.
        ("pool_weight", "f8"),
        ("pool_soh", "f8"),
        ("pool_variance", "f8"),
        ("pool_offset", "i8"),
        ("count_soh", "f8"),
        ("count_variance", "f8"),  # 0 without a count
    ]
)


@kernel
def classify(class_edges: Floats, soh: float) -> int:
    """The class of an SOH, from 1 for the healthiest. An SOH on an edge takes the healthier class."""
    soh_class = 1
    for edge in class_edges:
        soh_class += soh < edge
    return soh_class


@kernel
def _copy(source: Record, target: Record) -> None:
    for row in range(3):
        target.mean[row] = source.mean[row]
        for column in range(3):
            target.covariance[row, column] = source.covariance[row, column]


@kernel
def _fade_offsets(belief: Record, spec: Record, kept: float) -> None:
    for offset in (_CHARGE_OFFSET, _DISCHARGE_OFFSET):
        belief.mean[offset] *= kept
        for other in range(3):
            belief.covariance[offset, other] *= kept
            belief.covariance[other, offset] *= kept
        belief.covariance[offset, offset] += (1.0 - kept * kept) * spec.offset_std**2


@kernel
def forget_models(state: Record, spec: Record) -> None:
    """Keep the SOH, but start the models' offsets afresh, as for new models."""
    end_run(state)
    _fade_offsets(state.settled, spec, 0.0)
    _copy(state.settled, state.present)


@kernel
def health_start(state: Record, spec: Record, soh: float, soh_std: float) -> None:
    """Set a zeroed state to what is known before the first sample."""
    state.present.mean[_SOH], state.present.covariance[_SOH, _SOH] = soh, soh_std**2
    forget_models(state, spec)


@kernel
def recover(rested: float, step_s: float, c_rate: float) -> float:
    """How rested a cell is after one more step."""
    if abs(c_rate) < REST_C_RATE:
        return rested + (1.0 - rested) * step_s / (step_s + RECOVERY_S)
    return rested / (1.0 + abs(c_rate) * step_s / (3600.0 * RELAPSE))


@kernel
def pass_time(state: Record, step_s: float, c_rate: float) -> None:
    """Note time and use, which widen the interval until there is new evidence."""
    state.elapsed_s += step_s
    state.throughput += abs(c_rate) * step_s / 3600.0
    state.rested = recover(state.rested, step_s, c_rate)


@kernel
def _drift(state: Record, spec: Record) -> tuple[float, float]:
    """The expected change in SOH since the beliefs were aged, and its variance."""
    faded, recovered = spec.fade * state.throughput, spec.recovery * (state.rested - state.rested_before)
    wander = spec.wander_std**2 * state.throughput + spec.yearly_std**2 * state.elapsed_s / YEAR_S
    return recovered - faded, wander + DRIFT_DOUBT**2 * (faded**2 + recovered**2)


@kernel
def _measure(belief: Record, measured: float, noise: float, offset: int) -> None:
    """A Kalman update on a measurement of SOH plus an offset. Offset 0 stands for none."""
    mean, covariance, shifted = belief.mean, belief.covariance, 1.0 if offset else 0.0
    shared = (
        covariance[0, _SOH] + shifted * covariance[0, offset],
        covariance[1, _SOH] + shifted * covariance[1, offset],
        covariance[2, _SOH] + shifted * covariance[2, offset],
    )
    surprise, spread = measured - mean[_SOH] - shifted * mean[offset], shared[_SOH] + shifted * shared[offset] + noise
    for row in range(3):
        mean[row] += shared[row] * surprise / spread
        for column in range(3):
            covariance[row, column] -= shared[row] * shared[column] / spread


@kernel
def _weigh_run(state: Record, spec: Record) -> None:
    """Age the settled belief, and make the present one from it and this run's evidence."""
    change, variance = _drift(state, spec)
    state.settled.mean[_SOH] += change
    state.settled.covariance[_SOH, _SOH] += variance
    _fade_offsets(state.settled, spec, 1.0 / (1.0 + state.throughput / OFFSET_MEMORY))
    state.throughput, state.elapsed_s, state.rested_before = 0.0, 0.0, state.rested
    _copy(state.settled, state.present)
    if state.pool_weight > 0.0:
        # A regressor shrinks its estimate toward the training cells' mean. That is undone here, or the prior would
        # count once more with every run.
        prior_variance = spec.prior_std**2
        variance = min(state.pool_variance / state.pool_weight, MOST_SHRINKAGE * prior_variance)
        stretch = prior_variance / (prior_variance - variance)
        measured = spec.prior_soh + (state.pool_soh / state.pool_weight - spec.prior_soh) * stretch
        noise = max(variance * stretch - spec.offset_std**2, LEAST_FRESH_SHARE * variance * stretch)
        _measure(state.present, measured, noise, state.pool_offset)
    if state.count_variance > 0.0:
        _measure(state.present, state.count_soh, state.count_variance, 0)


@kernel
def is_measured(state: Record) -> bool:
    """Whether SOH rests on any evidence."""
    return state.established != 0 or state.pool_weight > 0.0 or state.count_variance > 0.0


@kernel
def end_run(state: Record) -> None:
    """Make the present run's evidence final."""
    state.established = is_measured(state)
    _copy(state.present, state.settled)
    state.pool_weight = state.pool_soh = state.pool_variance = state.count_variance = 0.0


@kernel
def add_window(state: Record, spec: Record, charging: bool, nested: bool, soh: float, soh_std: float) -> None:
    """Pool one window's estimate. Sure windows outweigh the others, and a long one those that it contains."""
    variance, kept = soh_std * soh_std, NESTED_SHARE if nested else 1.0
    weight = UNIT_VARIANCE / variance
    state.pool_weight = kept * state.pool_weight + weight
    state.pool_soh = kept * state.pool_soh + weight * soh
    state.pool_variance = kept * state.pool_variance + weight * variance
    state.pool_offset = _CHARGE_OFFSET if charging else _DISCHARGE_OFFSET
    _weigh_run(state, spec)


@kernel
def set_count(state: Record, spec: Record, soh: float, soh_std: float) -> None:
    """Take the present run's counted capacity. It has no offset, so the filter learns the models' offset from it."""
    state.count_soh, state.count_variance = soh, soh_std * soh_std if soh_std < math.inf else 0.0
    _weigh_run(state, spec)


@kernel
def health_now(state: Record, spec: Record) -> tuple[float, float]:
    """SOH and its standard deviation."""
    change, variance = _drift(state, spec)
    soh = min(max(state.present.mean[_SOH] + change, LOWEST_SOH), HIGHEST_SOH)
    return soh, math.sqrt(max(state.present.covariance[_SOH, _SOH], 0.0) + variance)


@kernel
def hold_class(state: Record, class_edges: Floats, soh: float) -> int:
    """The class of this SOH. Once a run has established it, it changes only when SOH is clearly past an edge."""
    margin = CLASS_MARGIN if state.established else 0.0
    if not classify(class_edges, soh + margin) <= state.soh_class <= classify(class_edges, soh - margin):
        state.soh_class = classify(class_edges, soh)
    return state.soh_class


def classifier_pull(soh: Floats, probabilities: Floats, class_edges: Floats) -> Floats:
    """The distance from each estimate to the nearest SOH of a class, averaged by the classifier's probabilities."""
    nearest = np.clip(soh[:, None], np.append(class_edges, -np.inf), np.append(np.inf, class_edges))
    return np.einsum("wc,wc->w", probabilities, nearest) - soh


def soh_classes(soh: Floats, class_edges: Sequence[float]) -> NDArray[np.intp]:
    """`classify` for an array."""
    return 1 + np.sum(soh[:, None] < np.asarray(class_edges), axis=1)
