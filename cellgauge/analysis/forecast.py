"""Cycles to end of life from one cell's SOH so far, with an interval, or the reason why there is none.

A fit's own error is the smaller part of a forecast's. The larger is that the cell may not go on as it did, which its
past cannot show. The constants below state how much is allowed for that. Times are in lengths of the record.
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from cellgauge._types import Floats
from cellgauge.analysis.forecast_curves import DRAWS, METHODS, Trend, fit_knee

RATE_DRIFT = 0.5
"""The fade rate's logarithm is a random walk, with this standard deviation after one record."""
KNEE_WAIT = 2.0
"""The mean wait for a knee that has not shown yet."""
KNEE_DOUBLING = (0.1, 0.5)
"""The range of times in which such a knee doubles the fade rate."""

FEWEST_READINGS = 8
FURTHEST_CROSSING = 5.0
HORIZON = 20.0
SMALLEST_OUTLIER = 0.05
PAST_POINTS, FUTURE_POINTS = 41, 300

Status = Literal["forecast", "past_end_of_life", "too_few_cycles", "no_fade", "too_far"]


@dataclass(frozen=True, eq=False)
class Curves:
    """What a plot shows: the fit through the readings, and the future with its 90% band."""

    fit_cycle: Floats
    fit_soh: Floats
    future_cycle: Floats
    future_soh: Floats
    future_low: Floats
    future_high: Floats


@dataclass(frozen=True)
class CellForecast:
    """One cell's end of life. A figure that the data cannot support is None.

    Attributes
    ----------
    status, reason
        ``forecast``, or else ``past_end_of_life``, ``too_few_cycles``, ``no_fade`` or ``too_far`` with a sentence.
    reference_ah
        The capacity at which SOH is 1.
    last_cycle, soh
        The last reading's cycle, and the median SOH of the last three readings.
    outliers
        How many readings were left out for lying far from their neighbours.
    end_of_life_cycle, end_of_life_low, end_of_life_high
        The cycle and its 90% interval. The upper end alone is None if it lies beyond 20 lengths of the record.
    cycles_left, cycles_left_low, cycles_left_high
        The same, counted from `last_cycle`.
    curves
        The arrays behind the plot, if there is a forecast.
    """

    status: Status
    reason: str | None
    reference_ah: float
    last_cycle: int
    soh: float
    outliers: int
    end_of_life_cycle: int | None = None
    end_of_life_low: int | None = None
    end_of_life_high: int | None = None
    cycles_left: int | None = None
    cycles_left_low: int | None = None
    cycles_left_high: int | None = None
    curves: Curves | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, object]:
        """Everything but the curves, ready for JSON."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name != "curves"}


def forecast_cell(
    cycle: Floats, capacity_ah: Floats, reference_ah: float, method: str = "knee", end_of_life: float = 0.8
) -> CellForecast:
    """Forecast from readings in rising order of cycle. The same readings always give the same answer."""
    soh = capacity_ah / reference_ah
    kept = ~_outliers(soh)
    last_cycle, cycle, soh = round(cycle[-1]), cycle[kept], soh[kept]
    known = CellForecast("forecast", None, reference_ah, last_cycle, float(np.median(soh[-3:])), int((~kept).sum()))
    if (ended := measured_end_of_life(cycle, soh, end_of_life)) is not None:
        return _already_ended(known, ended if ended > cycle[0] else None, end_of_life)
    if len(cycle) < FEWEST_READINGS:
        reason = f"A forecast needs the capacity of at least {FEWEST_READINGS} cycles, and this has {len(cycle)}."
        return replace(known, status="too_few_cycles", reason=reason)
    return _extrapolate(known, cycle, soh, method, end_of_life)


def measured_end_of_life(cycle: Floats, soh: Floats, end_of_life: float) -> float | None:
    """The cycle from which the running median of five readings stays at or below the limit, if it does."""
    above = np.flatnonzero(median_filter(soh, 5, mode="mirror") > end_of_life)
    first_below = above[-1] + 1 if len(above) else 0
    return float(cycle[first_below]) if first_below < len(cycle) else None


def _outliers(soh: Floats) -> NDArray[np.bool_]:
    """Readings far from their neighbours, as an interrupted discharge gives."""
    if len(soh) < FEWEST_READINGS:
        return np.zeros(len(soh), bool)
    limit = max(SMALLEST_OUTLIER, 6 * float(np.median(np.abs(np.diff(soh)))))
    return np.asarray(np.abs(soh - median_filter(soh, 7, mode="mirror")) > limit)


def _already_ended(known: CellForecast, ended: float | None, end_of_life: float) -> CellForecast:
    since = "its first reading" if ended is None else f"cycle {round(ended)}"
    return replace(
        known,
        status="past_end_of_life",
        reason=f"The cell is past its end of life: SOH has been at or below {100 * end_of_life:g}% since {since}.",
        end_of_life_cycle=None if ended is None else round(ended),
        cycles_left=0,
    )


def _extrapolate(known: CellForecast, cycle: Floats, soh: Floats, method: str, end_of_life: float) -> CellForecast:
    random, record = np.random.default_rng(0), cycle[-1] - cycle[0]
    ahead = HORIZON * np.linspace(0, 1, FUTURE_POINTS) ** 2
    past, future = np.linspace(cycle[0], cycle[-1], PAST_POINTS), cycle[-1] + record * ahead
    bending = fit_knee(cycle, soh, np.r_[past, future], random)
    if not _fades(bending):
        return replace(known, status="no_fade", reason="The readings show no fade that stands out from their scatter.")
    trend = bending if method == "knee" else METHODS[method](cycle, soh, np.r_[past, future], random)
    centre = trend.best[PAST_POINTS:]
    if centre[ahead <= FURTHEST_CROSSING].min() > end_of_life:
        reason = (
            f"The fitted curve is still above {100 * end_of_life:g}% at cycle "
            f"{cycle[-1] + FURTHEST_CROSSING * record:.0f}, too far beyond the data for a forecast."
        )
        return replace(known, status="too_far", reason=reason)
    low_soh, median_soh, high_soh = _future_band(bending, ahead, may_bend=True)
    if trend is bending:
        centre = median_soh
    else:
        # A curve that cannot bend keeps its own answer, but its own band would miss the cells that do bend.
        own_low, _, own_high = _future_band(trend, ahead, may_bend=False)
        low_soh, high_soh = np.minimum(low_soh, own_low), np.maximum(high_soh, own_high)
    low, middle, high = (_crossing(future, curve, end_of_life) for curve in (low_soh, centre, high_soh))
    curves = Curves(past, trend.best[:PAST_POINTS], future, centre, low_soh, high_soh)
    return _with_interval(replace(known, curves=curves), min(low, middle), middle, max(high, middle))


def _fades(trend: Trend) -> bool:
    """Whether 95% of the fits end below their start, or below their middle: some cells gain capacity at first."""
    lost = trend.draws[:, [0, PAST_POINTS // 2]] - trend.draws[:, [PAST_POINTS - 1]]
    return bool((lost > 1e-6).mean(axis=0).max() >= 0.95)


def _future_band(trend: Trend, ahead: Floats, *, may_bend: bool) -> Floats:
    """The 5%, 50% and 95% levels of the drawn curves, carried on at a drifting rate and perhaps into a knee."""
    random, curves = np.random.default_rng(1), trend.draws[:, PAST_POINTS:]
    steps = np.maximum(-np.diff(curves, prepend=curves[:, :1]), 0.0)
    if may_bend:
        onset = random.exponential(KNEE_WAIT, (DRAWS, 1))
        doubling = np.exp(random.uniform(math.log(KNEE_DOUBLING[0]), math.log(KNEE_DOUBLING[1]), (DRAWS, 1)))
        steps *= 1 + np.maximum(ahead - onset, 0.0) / doubling
    # A random walk's mean over the future differs from its mean over the record by this much.
    drift = RATE_DRIFT * np.sqrt((1 + ahead) / 3) * random.standard_normal((DRAWS, 1))
    start = curves[:, :1] + trend.scatter * random.standard_normal((DRAWS, 1))
    paths = np.minimum.accumulate(start - np.cumsum(steps, axis=1) * np.exp(drift), axis=1)
    return np.asarray(np.quantile(paths, [0.05, 0.5, 0.95], axis=0))


def _crossing(cycle: Floats, soh: Floats, limit: float) -> float:
    """Where a curve first meets the limit, or infinity."""
    below = np.flatnonzero(soh <= limit)
    if len(below) == 0:
        return math.inf
    around = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(limit, soh[around], cycle[around]))


def _with_interval(known: CellForecast, low: float, middle: float, high: float) -> CellForecast:
    last = known.last_cycle
    left_high = max(1, math.ceil(high) - last) if math.isfinite(high) else None
    left_low, left = max(0, math.floor(low) - last), max(0, round(middle) - last)
    return replace(
        known,
        end_of_life_cycle=last + left,
        end_of_life_low=last + left_low,
        end_of_life_high=None if left_high is None else last + left_high,
        cycles_left=left,
        cycles_left_low=left_low,
        cycles_left_high=left_high,
    )
