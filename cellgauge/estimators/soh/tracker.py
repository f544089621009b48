"""The SOH tracker, which joins counted capacity, the OCV's evidence and the learned models in one `belief`.

The windows of one run overlap, so they share their error. They are pooled into one measurement, which is no more
certain than its windows. Like a counted capacity, it stays provisional until the run ends.
"""

import math
from dataclasses import astuple, dataclass, fields
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.estimators.soh.belief import (
    CHARGE_OFFSET,
    DISCHARGE_OFFSET,
    NO_OFFSET,
    OCV_OFFSET,
    PACE,
    SOH,
    SOH_BELIEF,
    Z_90,
    Measurement,
    copy_belief,
    drift,
    forget,
    measure,
    renew_rival,
    rival_reach,
)
from cellgauge.features.buffers import REST_C_RATE

LOWEST_SOH, HIGHEST_SOH = 0.05, 1.5
YEAR_S = 365.25 * 86400.0
LONGEST_SLEEP_S = 30 * YEAR_S

NEW_CELL_STD, USED_SOH, USED_LOG_ODDS = 0.005, 0.85, -2.0
"""Without ageing data or a guess, a cell is taken to be like the new one that was fitted, or else to be a used one."""

LEAST_PACE_STD = 0.003
"""Fade per rated capacity of throughput. However slowly the lab's cells aged, one in service may do so this fast."""
PACE_MEMORY, OFFSET_MEMORY = 60.0, 200.0
"""Charge throughput, in rated capacities, after which the pace and the offsets have become others."""
WIDEST_SOH_STD, LAST_ROOM = 0.12, 0.25
"""Use without evidence takes the doubt no further, and the pace fades out over this last share of its variance."""

RECOVERY_S, RELAPSE, RECOVERY_DOUBT = 40 * 3600.0, 12.0, 1.0
"""A cell regains some capacity over a rest of this length, and loses it again over this throughput."""
CONFIRMING_SAMPLES = 30
"""A gap counts as time passed once this many samples have gone on from it. Until then it may be a wrong date."""

NESTED_SHARE = 0.75
"""The weight that earlier windows keep when a new one contains them."""
UNIT_VARIANCE = 1e-4
"""A window of this variance has a weight of 1 in its pool."""
MOST_SHRINKAGE, LATER_SHRINKAGE = 0.5, 0.4
"""The bound on a run's variance over the prior's, and the share of that shrinkage which is undone after the first
evidence. To undo it all would magnify whatever bias the runs share."""
LEAST_LASTING, MOST_LASTING = 0.35, 0.7
"""The share of a run's variance that stays with the cell. Between the two, it is the offset that training measured."""
LEAST_OFFSET_STD = 0.01
DUTY_STD = 0.015
"""A lasting error that training cannot measure, since its few cells all had the lab's duty. A first run under that
same duty is what training did measure, so there it is no more than the offset between those cells."""
STRANGE_DUTY_OFFSETS = 2.0
"""A cell ages differently under a strange duty, even where its windows look familiar. As far as SOH rests on the
models, the interval then allows for a further error of this many times their offset."""

OCV_LASTING, OCV_FLOOR_STD = 0.7, 0.008
"""The same share for the OCV's evidence, and what a current sensor's gain adds to it."""
WEAK_FIT_STD = 0.05
"""A fit this wide rests as much on its priors as on its points, so its deviation is doubled."""


@dataclass(frozen=True)
class HealthSpec:
    """What training learned about the cell type's SOH. The defaults are for a bundle that learned nothing.

    Attributes
    ----------
    prior_soh, prior_std
        SOH before any evidence.
    fade, wander_std
        The lab's loss of SOH per rated capacity of charge throughput, and the random change over the same. The first
        only says how fast a cell might age: the tracker learns each cell's own pace.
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

HEALTH_STATE = np.dtype(
    [
        ("settled", SOH_BELIEF),  # from all but the present run's pool and count
        ("present", SOH_BELIEF),  # the same, with them
        ("established", "i8"),
        ("soh_class", "i8"),
        ("rested", "f8"),  # from 0 to 1
        # What has happened since the beliefs were last aged.
        ("throughput", "f8"),
        ("elapsed_s", "f8"),
        ("rested_before", "f8"),
        ("unconfirmed_s", "f8"),
        ("confirming_samples", "i8"),
        # The present run's evidence.
        ("pool_weight", "f8"),
        ("pool_soh", "f8"),
        ("pool_variance", "f8"),
        ("pool_doubt", "f8"),
        ("pool_offset", "i8"),
        ("strange_duty", "f8"),  # from 0, for the lab's duty, to 1
        ("count_soh", "f8"),
        ("count_variance", "f8"),  # 0 without a count
    ]
)


class Health(NamedTuple):
    """SOH, its standard deviation unless it has jumped, and its 90% interval, which leans toward a rival."""

    soh: float
    std: float
    low: float
    high: float
    rival_std: float
    """What the chance of a jump adds to `std`, in quadrature."""


@kernel
def _offset_std(spec: Record) -> float:
    return max(spec.offset_std, LEAST_OFFSET_STD)


@large_kernel
def forget_models(state: Record, spec: Record) -> None:
    """Keep the SOH, but start the offsets afresh, as for a new bundle."""
    end_run(state)
    _forget_offsets(state.settled, spec, 0.0)
    copy_belief(state.settled, state.present)


@kernel
def _forget_offsets(belief: Record, spec: Record, kept: float) -> None:
    forget(belief, CHARGE_OFFSET, kept, _offset_std(spec) ** 2)
    forget(belief, DISCHARGE_OFFSET, kept, _offset_std(spec) ** 2)
    forget(belief, OCV_OFFSET, kept, 1.0)


@kernel
def health_start(state: Record, spec: Record, soh: float, soh_std: float, maybe_used: bool) -> None:
    """Set a zeroed state to what is known before the first sample. `maybe_used` gives it a used cell as its rival."""
    belief = state.present
    belief.mean[SOH], belief.covariance[SOH, SOH], belief.covariance[PACE, PACE] = soh, soh_std**2, 1.0
    renew_rival(belief)
    if maybe_used:
        belief.rival.mean[SOH], belief.log_odds = USED_SOH, USED_LOG_ODDS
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
def pass_sample(state: Record, step_s: float, gap: bool, c_rate: float) -> None:
    """`pass_time` for an accepted sample. A reset of the clock takes back the gap just before it."""
    if step_s == math.inf:
        state.unconfirmed_s = 0.0
        return
    if state.unconfirmed_s > 0.0:
        state.confirming_samples += 1
        if state.confirming_samples >= CONFIRMING_SAMPLES:
            pass_time(state, state.unconfirmed_s, 0.0)
            state.unconfirmed_s, state.confirming_samples = 0.0, 0
    if gap:
        state.unconfirmed_s = min(state.unconfirmed_s + step_s, LONGEST_SLEEP_S)
    else:
        pass_time(state, step_s, c_rate)


@kernel
def _drift(state: Record, belief: Record, spec: Record, elapsed_s: float) -> tuple[float, float, float]:
    """What `drift` takes, for the time and use since the beliefs were aged."""
    recovered, throughput = spec.recovery * (state.rested - state.rested_before), state.throughput
    pace_std, kept = max(spec.fade, LEAST_PACE_STD), PACE_MEMORY / (PACE_MEMORY + throughput)
    variance = spec.wander_std**2 * throughput + spec.yearly_std**2 * elapsed_s / YEAR_S
    variance += (RECOVERY_DOUBT * recovered) ** 2 + (pace_std * throughput) ** 2 * kept * (1.0 - kept)
    room = max(1.0 - belief.covariance[SOH, SOH] / WIDEST_SOH_STD**2, 0.0)
    return (
        recovered,
        min(variance, room * WIDEST_SOH_STD**2),
        -pace_std * throughput * kept * min(room / LAST_ROOM, 1.0),
    )


@large_kernel
def _age(state: Record, spec: Record) -> None:
    """Bring the settled belief up to now."""
    belief = state.settled
    drift(belief, *_drift(state, belief, spec, state.elapsed_s))
    forget(belief, PACE, PACE_MEMORY / (PACE_MEMORY + state.throughput), 1.0)
    _forget_offsets(belief, spec, OFFSET_MEMORY / (OFFSET_MEMORY + state.throughput))
    state.throughput, state.elapsed_s, state.rested_before = 0.0, 0.0, state.rested


@kernel
def _pooled(state: Record, spec: Record) -> Measurement:
    """A regressor shrinks its estimate toward the training cells' mean, and the belief would do so once more.

    So the first run's shrinkage is undone, and its error grows by as much.
    """
    prior_variance, offset_std = spec.prior_std**2, _offset_std(spec)
    shrinkage = min(state.pool_variance / state.pool_weight / prior_variance, MOST_SHRINKAGE)
    stretch = 1.0 / (1.0 - (LATER_SHRINKAGE if state.established else 1.0) * shrinkage)
    soh = spec.prior_soh + (state.pool_soh / state.pool_weight - spec.prior_soh) * stretch
    variance = prior_variance * shrinkage / (1.0 - shrinkage) + stretch**2 * state.pool_doubt / state.pool_weight
    lasting = min(max(offset_std**2, LEAST_LASTING * variance), MOST_LASTING * variance)
    untested = 1.0 if state.established else state.strange_duty
    duty_std = DUTY_STD - (1.0 - untested) * max(DUTY_STD - spec.offset_std, 0.0)
    loading = math.sqrt(lasting + duty_std**2) / offset_std
    return Measurement(soh, variance - lasting, state.pool_offset, loading, state.count_variance > 0.0)


@large_kernel
def _weigh_run(state: Record, spec: Record) -> None:
    """Make the present belief from the settled one and this run's evidence."""
    _age(state, spec)
    copy_belief(state.settled, state.present)
    if state.pool_weight > 0.0:
        measure(state.present, _pooled(state, spec))
    if state.count_variance > 0.0:
        measure(state.present, Measurement(state.count_soh, state.count_variance, NO_OFFSET, 0.0, True))


@kernel
def is_measured(state: Record) -> bool:
    """Whether SOH rests on any evidence."""
    return state.established != 0 or state.pool_weight > 0.0 or state.count_variance > 0.0


@kernel
def end_run(state: Record) -> None:
    """Make the present run's evidence final."""
    state.established = is_measured(state)
    copy_belief(state.present, state.settled)
    state.pool_weight = state.pool_soh = state.pool_variance = state.pool_doubt = state.count_variance = 0.0


@kernel
def add_window(
    state: Record, spec: Record, charging: bool, nested: bool, soh: float, soh_std: float, doubt: float
) -> None:
    """Pool one window's estimate. Sure windows outweigh the others, and a long one those that it contains.

    `doubt` is a standard deviation that the model does not know of, because the window is unlike its training.
    """
    kept, weight = NESTED_SHARE if nested else 1.0, UNIT_VARIANCE / (soh_std**2 + doubt**2)
    state.pool_weight = kept * state.pool_weight + weight
    state.pool_soh = kept * state.pool_soh + weight * soh
    state.pool_variance = kept * state.pool_variance + weight * soh_std**2
    state.pool_doubt = kept * state.pool_doubt + weight * doubt**2
    state.pool_offset = CHARGE_OFFSET if charging else DISCHARGE_OFFSET
    _weigh_run(state, spec)


@kernel
def set_count(state: Record, spec: Record, soh: float, soh_std: float) -> None:
    """Take the present run's counted capacity. It has no offset, so the filter learns the others' offsets from it."""
    state.count_soh, state.count_variance = soh, soh_std * soh_std if soh_std < math.inf else 0.0
    _weigh_run(state, spec)


@large_kernel
def add_ocv_fit(state: Record, spec: Record, soh: float, soh_std: float, fresh_share: float) -> None:
    """Take what the OCV says. Only `fresh_share` of its points were in no earlier fit."""
    _age(state, spec)
    soh_std *= 1.0 + (soh_std / WEAK_FIT_STD) ** 2
    fresh, lasting = (1.0 - OCV_LASTING) * soh_std**2 / fresh_share, OCV_LASTING * soh_std**2 + OCV_FLOOR_STD**2
    measure(state.settled, Measurement(soh, fresh, OCV_OFFSET, math.sqrt(lasting), False))
    state.established = 1
    _weigh_run(state, spec)


@kernel
def health_now(state: Record, spec: Record) -> Health:
    """The present belief, brought up to now."""
    belief = state.present
    change, variance, per_pace = _drift(state, belief, spec, state.elapsed_s + state.unconfirmed_s)
    soh = min(max(belief.mean[SOH] + change + per_pace * belief.mean[PACE], LOWEST_SOH), HIGHEST_SOH)
    covariance = belief.covariance
    variance += max(
        covariance[SOH, SOH] + per_pace * (2.0 * covariance[SOH, PACE] + per_pace * covariance[PACE, PACE]), 0.0
    )
    for offset in (CHARGE_OFFSET, DISCHARGE_OFFSET):
        variance += (STRANGE_DUTY_OFFSETS * state.strange_duty * covariance[SOH, offset] / _offset_std(spec)) ** 2
    below, above, rivalry = rival_reach(belief)
    std = math.sqrt(variance)
    low, high = max(soh - max(Z_90 * std, below), 0.0), soh + max(Z_90 * std, above)
    return Health(soh, std, low, high, math.sqrt(max(rivalry, 0.0)))
