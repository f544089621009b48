"""The SOH tracker: a Kalman filter over the cell's SOH and the learned models' offset on this cell.

The windows of one run overlap, so they share their error. They are pooled into one measurement, which is no more
certain than its windows, and that measurement stays provisional until the next run begins. Runs in turn share the
models' offset on this cell, so no number of them takes the interval below it. Only a counted capacity does.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import Record, kernel
from cellgauge.data.log import Floats

Z_90 = 1.6448536269514722
"""Standard deviations either side of a 90% interval."""

CLASS_MARGIN = 0.005
"""How far SOH must pass an edge before an established class changes."""

ESTABLISHED_STD = 0.01
LOWEST_SOH, HIGHEST_SOH = 0.05, 1.5
YEAR_S = 365.25 * 86400.0

OFFSET_MEMORY = 400.0
"""Charge throughput, in rated capacities, after which the models' offset has become another."""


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
    offset_std: float = 0.0
    classifier_weight: float = 0.0

    def pack(self) -> Record:
        """The specification as the record that kernels read."""
        return np.array([astuple(self)], HEALTH_SPEC)[0]


HEALTH_SPEC = np.dtype([(field.name, "f8") for field in fields(HealthSpec)])

_SOH, _CHARGE_OFFSET, _DISCHARGE_OFFSET = range(3)

HEALTH_STATE = np.dtype(
    [
        ("mean", "f8", 3),
        ("covariance", "f8", (3, 3)),
        ("runs", "i8"),  # measurements that the mean holds
        ("throughput", "f8"),  # since the mean was last brought up to date,
        ("elapsed_s", "f8"),  # and likewise
        ("pool_weight", "f8"),  # the present run's windows, summed
        ("pool_soh", "f8"),
        ("pool_variance", "f8"),
        ("pool_offset", "i8"),
        ("soh", "f8"),  # the mean with the pool applied
        ("variance", "f8"),
        ("soh_class", "i8"),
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
def forget_offsets(state: Record, spec: Record) -> None:
    """Start the models' offsets afresh, as for a new cell or new models."""
    for offset in (_CHARGE_OFFSET, _DISCHARGE_OFFSET):
        state.mean[offset] = 0.0
        for other in range(3):
            state.covariance[offset, other] = state.covariance[other, offset] = 0.0
        state.covariance[offset, offset] = spec.offset_std**2


@kernel
def health_start(state: Record, spec: Record, class_edges: Floats, soh: float, soh_std: float) -> None:
    """Set a zeroed state to what is known before the first sample."""
    state.mean[_SOH] = state.soh = soh
    state.covariance[_SOH, _SOH] = state.variance = soh_std**2
    state.soh_class = classify(class_edges, soh)
    forget_offsets(state, spec)


@kernel
def _wander(state: Record, spec: Record) -> float:
    return spec.wander_std**2 * state.throughput + spec.yearly_std**2 * state.elapsed_s / YEAR_S


@kernel
def _catch_up(state: Record, spec: Record) -> None:
    """Age the filter by the charge and time that have passed."""
    kept = math.exp(-state.throughput / OFFSET_MEMORY)
    for offset in (_CHARGE_OFFSET, _DISCHARGE_OFFSET):
        state.mean[offset] *= kept
        for other in range(3):
            state.covariance[offset, other] *= kept
            state.covariance[other, offset] *= kept
        state.covariance[offset, offset] += (1.0 - kept * kept) * spec.offset_std**2
    state.mean[_SOH] -= spec.fade * state.throughput
    state.covariance[_SOH, _SOH] += _wander(state, spec)
    state.throughput = state.elapsed_s = 0.0


@kernel
def _pooled(state: Record, spec: Record) -> tuple[float, float]:
    """The pool as a measurement of SOH plus offset, and the variance of its own noise.

    A regressor has already shrunk its estimate toward the training cells' mean. That is undone here, or the prior would
    count once more with every run.
    """
    prior_variance = spec.prior_std**2
    variance = min(state.pool_variance / state.pool_weight, 0.95 * prior_variance)
    stretch = prior_variance / (prior_variance - variance)
    measured = spec.prior_soh + (state.pool_soh / state.pool_weight - spec.prior_soh) * stretch
    return measured, max(variance * stretch - spec.offset_std**2, 0.3 * variance * stretch)


@kernel
def _innovation(state: Record, measured: float, noise: float, offset: int) -> tuple[float, float, tuple[float, ...]]:
    """A measurement's surprise, its variance, and its covariance with each state. Offset 0 measures SOH alone."""
    mean, covariance, shifted = state.mean, state.covariance, 1.0 if offset else 0.0
    shared = (
        covariance[0, _SOH] + shifted * covariance[0, offset],
        covariance[1, _SOH] + shifted * covariance[1, offset],
        covariance[2, _SOH] + shifted * covariance[2, offset],
    )
    return measured - mean[_SOH] - shifted * mean[offset], shared[_SOH] + shifted * shared[offset] + noise, shared


@kernel
def _measure(state: Record, measured: float, noise: float, offset: int) -> None:
    surprise, spread, shared = _innovation(state, measured, noise, offset)
    for row in range(3):
        state.mean[row] += shared[row] * surprise / spread
        for column in range(3):
            state.covariance[row, column] -= shared[row] * shared[column] / spread
    state.runs += 1


@kernel
def _refresh(state: Record, spec: Record, class_edges: Floats) -> None:
    """Work out the estimate and its class from the filter and the pool."""
    soh, variance = state.mean[_SOH], state.covariance[_SOH, _SOH]
    if state.pool_weight > 0.0:
        measured, noise = _pooled(state, spec)
        surprise, spread, shared = _innovation(state, measured, noise, state.pool_offset)
        soh += shared[_SOH] * surprise / spread
        variance -= shared[_SOH] ** 2 / spread
    established = state.runs > 0 or state.variance < ESTABLISHED_STD**2
    state.soh, state.variance = min(max(soh, LOWEST_SOH), HIGHEST_SOH), max(variance, 1e-8)
    margin = CLASS_MARGIN if established else 0.0
    if not classify(class_edges, state.soh + margin) <= state.soh_class <= classify(class_edges, state.soh - margin):
        state.soh_class = classify(class_edges, state.soh)


@kernel
def end_run(state: Record, spec: Record) -> None:
    """Make the pooled windows part of the filter."""
    if state.pool_weight > 0.0:
        measured, noise = _pooled(state, spec)
        _measure(state, measured, noise, state.pool_offset)
    state.pool_weight = state.pool_soh = state.pool_variance = 0.0


@kernel
def add_window(state: Record, spec: Record, class_edges: Floats, charging: bool, soh: float, soh_std: float) -> None:
    """Pool one window's estimate. The surest windows, which are usually the longest, all but replace the others."""
    _catch_up(state, spec)
    variance = soh_std * soh_std
    weight = (1e-4 / variance) ** 3
    state.pool_weight += weight
    state.pool_soh += weight * soh
    state.pool_variance += weight * variance
    state.pool_offset = _CHARGE_OFFSET if charging else _DISCHARGE_OFFSET
    _refresh(state, spec, class_edges)


@kernel
def add_capacity(state: Record, spec: Record, class_edges: Floats, soh: float, soh_std: float) -> None:
    """Take a counted capacity. It is free of the models' offset, so the filter learns that offset from it."""
    _catch_up(state, spec)
    _measure(state, soh, soh_std * soh_std, 0)
    _refresh(state, spec, class_edges)


@kernel
def pass_time(state: Record, step_s: float, throughput: float) -> None:
    """Note time and use, which widen the interval until there is new evidence."""
    state.elapsed_s += step_s
    state.throughput += throughput


@kernel
def health_std(state: Record, spec: Record) -> float:
    """The standard deviation of `state.soh` now."""
    return math.sqrt(state.variance + _wander(state, spec) + (spec.fade * state.throughput) ** 2)


def classifier_pull(soh: Floats, probabilities: Floats, class_edges: Floats) -> Floats:
    """The distance from each estimate to the nearest SOH of a class, averaged by the classifier's probabilities."""
    nearest = np.clip(soh[:, None], np.append(class_edges, -np.inf), np.append(np.inf, class_edges))
    return np.einsum("wc,wc->w", probabilities, nearest) - soh


def soh_classes(soh: Floats, class_edges: Sequence[float]) -> NDArray[np.intp]:
    """`classify` for an array."""
    return 1 + np.sum(soh[:, None] < np.asarray(class_edges), axis=1)
