"""A Gaussian belief about SOH, the pace of its fade and each kind of evidence's lasting error, and its rival.

Evidence has an error that is new each time and one that stays with the cell and its duty. The second is a state here,
so repeating biased evidence does not narrow the interval. The offsets move only beside unbiased evidence. Otherwise
they are considered but not estimated (Schmidt 1966), since two biased sources cannot say which of them is wrong.

The rival says that SOH has jumped, as it does when a cell is swapped. Evidence that contradicts the belief hardly moves
it, but raises the rival's odds. That widens the interval at once, and if it persists the two change places.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record

SOH, CHARGE_OFFSET, DISCHARGE_OFFSET, OCV_OFFSET, PACE = range(5)
"""The models' offsets are in SOH. The last two count their own standard deviations."""
TRACKED = 5
NO_OFFSET = SOH

_GAUSSIAN = [("mean", "f8", (TRACKED,)), ("covariance", "f8", (TRACKED, TRACKED))]
SOH_BELIEF = np.dtype([*_GAUSSIAN, ("rival", _GAUSSIAN), ("log_odds", "f8")])

JUMP_STD, JUMP_LOG_ODDS = 0.1, -5.0
"""The size of a jump, and the odds of one before each piece of evidence."""
MOST_LOG_RATIO = 2.4
"""No piece moves the odds further, so it takes three to establish a jump."""
CONTRADICTION_STDS, SURPRISE_TAIL = 3.0, 4.0
"""Beyond this surprise, evidence counts as if its error explained it. The odds take surprise as Student's."""

Z_90 = 1.6448536269514722
"""Standard deviations either side of a 90% interval."""
TAIL_SHARE = 0.05
PROBIT_PER_LOGIT = 0.5875


class Measurement(NamedTuple):
    """SOH plus `loading` times an offset, with a fresh error of this variance.

    It `teaches` the offsets if it has none itself, or was taken beside a measurement that had none.
    """

    soh: float
    variance: float
    offset: int
    loading: float
    teaches: bool


@kernel
def _copy_gaussian(source: Record, target: Record) -> None:
    for row in range(TRACKED):
        target.mean[row] = source.mean[row]
        for column in range(TRACKED):
            target.covariance[row, column] = source.covariance[row, column]


@large_kernel
def copy_belief(source: Record, target: Record) -> None:
    """Make the target the same as the source."""
    _copy_gaussian(source, target)
    _copy_gaussian(source.rival, target.rival)
    target.log_odds = source.log_odds


@large_kernel
def renew_rival(belief: Record) -> None:
    """Let the rival say that SOH has jumped just now."""
    _copy_gaussian(belief, belief.rival)
    belief.rival.covariance[SOH, SOH] += JUMP_STD**2
    belief.log_odds = JUMP_LOG_ODDS


@kernel
def _forget(gaussian: Record, index: int, kept: float, variance: float) -> None:
    gaussian.mean[index] *= kept
    for other in range(TRACKED):
        gaussian.covariance[index, other] *= kept
        gaussian.covariance[other, index] *= kept
    gaussian.covariance[index, index] += (1.0 - kept * kept) * variance


@large_kernel
def forget(belief: Record, index: int, kept: float, variance: float) -> None:
    """Let one state become another of this variance, but for the share that is kept."""
    _forget(belief, index, kept, variance)
    _forget(belief.rival, index, kept, variance)


@kernel
def _drift(gaussian: Record, change: float, variance: float, per_pace: float) -> None:
    gaussian.mean[SOH] += change + per_pace * gaussian.mean[PACE]
    for other in range(TRACKED):
        gaussian.covariance[SOH, other] += per_pace * gaussian.covariance[PACE, other]
    for other in range(TRACKED):
        gaussian.covariance[other, SOH] += per_pace * gaussian.covariance[other, PACE]
    gaussian.covariance[SOH, SOH] += variance


@large_kernel
def drift(belief: Record, change: float, variance: float, per_pace: float) -> None:
    """Move SOH by a known change, a random one of this variance, and a multiple of the pace."""
    _drift(belief, change, variance, per_pace)
    _drift(belief.rival, change, variance, per_pace)


@kernel
def _update(gaussian: Record, measured: Measurement) -> float:
    """Kalman's update in Joseph's form, which holds for any gain.

    Return the log of the measurement's probability, but for a constant.
    """
    mean, covariance, offset, loading = gaussian.mean, gaussian.covariance, measured.offset, measured.loading

    def shared_by(row: int) -> float:
        return covariance[row, SOH] + loading * covariance[row, offset]

    shared = (shared_by(0), shared_by(1), shared_by(2), shared_by(3), shared_by(4))
    surprise = measured.soh - mean[SOH] - loading * mean[offset]
    spread = max(shared[SOH] + loading * shared[offset], 0.0) + measured.variance
    explained = max(spread, (surprise / CONTRADICTION_STDS) ** 2)
    toward = 1.0 / explained if shared[SOH] > 0.0 else 0.0  # SOH never moves away from the evidence
    learned = 1.0 / explained if measured.teaches else 0.0
    gain = (toward * shared[0], learned * shared[1], learned * shared[2], learned * shared[3], toward * shared[4])
    for row in range(TRACKED):
        mean[row] += gain[row] * surprise
        for column in range(TRACKED):
            covariance[row, column] += gain[row] * (explained * gain[column] - shared[column])
            covariance[row, column] -= shared[row] * gain[column]
    return -0.5 * (math.log(spread) + (SURPRISE_TAIL + 1.0) * math.log1p(surprise**2 / (SURPRISE_TAIL * spread)))


@large_kernel
def measure(belief: Record, measured: Measurement) -> None:
    """Take a piece of evidence."""
    if belief.log_odds <= JUMP_LOG_ODDS:
        renew_rival(belief)
    belief.log_odds += min(_update(belief.rival, measured) - _update(belief, measured), MOST_LOG_RATIO)
    belief.mean[PACE] = max(belief.mean[PACE], 0.0)  # use gives no capacity back
    if belief.log_odds > 0.0:
        rival, belief.log_odds = belief.rival, -belief.log_odds
        for row in range(TRACKED):
            belief.mean[row], rival.mean[row] = rival.mean[row], belief.mean[row]
            for column in range(TRACKED):
                own = belief.covariance[row, column]
                belief.covariance[row, column], rival.covariance[row, column] = rival.covariance[row, column], own


@kernel
def rival_reach(belief: Record) -> tuple[float, float, float]:
    """How far below and above the belief's SOH the rival would take the interval, and what it adds to the variance.

    A rival of less than even odds with the tail of a 90% interval leaves that interval alone.
    """
    if belief.log_odds < math.log(TAIL_SHARE / (1.0 - TAIL_SHARE)):
        return 0.0, 0.0, 0.0
    chance = 1.0 / (1.0 + math.exp(-belief.log_odds))
    distance, variance = belief.rival.mean[SOH] - belief.mean[SOH], max(belief.rival.covariance[SOH, SOH], 0.0)
    reach = PROBIT_PER_LOGIT * math.log(max(chance / TAIL_SHARE - 1.0, TAIL_SHARE)) * math.sqrt(variance)
    return reach - distance, reach + distance, (chance - TAIL_SHARE) * (distance**2 + variance)
