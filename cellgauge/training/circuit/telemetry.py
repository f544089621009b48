"""Capacity and SOC from a vehicle's log, with its BMS's SOC as a coarse reference.

That SOC comes in whole percent, jumps when the BMS corrects itself, and goes on while the logger sleeps. So it only
places the count of charge, which gives the fine detail. All of this looks ahead, and must never feed an estimate.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC
from cellgauge.data.datasets.cycles import find_phases, step_charge_ah
from cellgauge.data.screening import Screened
from cellgauge.errors import CellgaugeError

JUMP_SOC = 0.025
"""A step of the BMS's SOC that is this much more than any likely capacity explains is a correction, or unseen use."""
CAUGHT_UP = (0.7, 1.6)
"""An SOC that is coarse or seldom refreshed steps by about this multiple of the count since it last changed."""
MOST_IMPOSSIBLE_SHARE = 0.005
"""Up to this share of samples with an impossible SOC are left out. More show that the scale is wrong."""
SPIKE_SAMPLES = 7
"""A reading that is far from the median of this many is a code for no data."""
LEAST_SPAN, FEWEST_SAMPLES = 0.1, 10
"""The SOC that a charge or a discharge must cover to measure a capacity, and the readings that it needs."""
READING_STD = 0.004
"""What rounding and lag leave unknown about the SOC at each end."""
DRIFT_SHARE = 0.01
"""How far a BMS's SOC strays from a count, per SOC moved."""
SMOOTHING_SOC, RESTING_SOC_PER_S = 0.03, 1e-6
"""The throughput over which the BMS's departure from the count is averaged, and what a second of rest adds to it."""
LEAST_SOH, MOST_SOH = 0.3, 1.3


class CapacityReading(NamedTuple):
    """Charge per unit of the BMS's SOC over one charge or discharge, which begins at accepted sample `start`."""

    start: int
    capacity_ah: float
    relative_std: float


def follow_bms(screened: Screened, rated_capacity_ah: float) -> tuple[Screened, Floats, float]:
    """The samples whose SOC the BMS places, that SOC, and the battery's present capacity."""
    capacity_ah = present_capacity_ah(screened, rated_capacity_ah)
    soc = smoothed_soc(screened, capacity_ah)
    impossible = (soc < OCV_SOC[0]) | (soc > OCV_SOC[-1])
    if impossible.mean() > MOST_IMPOSSIBLE_SHARE:
        raise CellgaugeError(
            f"The SOC of {screened.log.name} would run from {np.nanmin(soc):.2f} to {np.nanmax(soc):.2f}, which is "
            "impossible. Name a column that runs from 0 to 100% with --column soc=NAME, or rescale this one."
        )
    kept = np.flatnonzero(np.isfinite(soc) & ~impossible)
    # What was left out becomes a gap. A clock's reset makes a step infinite, which a difference of sums cannot take.
    step_s = np.add.reduceat(screened.step_s[: kept[-1] + 1], np.r_[0, kept[:-1] + 1])
    gap = screened.gap[kept] | (np.diff(kept, prepend=kept[0] - 1) > 1)
    return Screened(screened.log[kept], step_s, gap, screened.rows[kept]), soc[kept], capacity_ah


def believable_soc(screened: Screened) -> Floats:
    """The BMS's SOC, with NaN for a code that stands in for a reading."""
    log = screened.log
    soc = np.full(len(log), np.nan) if log.bms_soc is None else log.bms_soc.copy()
    # A BMS that is waking up reports zero, perhaps for long. A true zero is reached and left by small steps.
    known = np.flatnonzero(np.isfinite(soc))
    readings = np.r_[1.0, soc[known], 1.0]
    for start, stop in np.flatnonzero(np.diff(readings < JUMP_SOC)).reshape(-1, 2):
        if min(readings[start], readings[stop + 1]) > 3 * JUMP_SOC:
            soc[known[start:stop]] = np.nan
    known = np.flatnonzero(np.isfinite(soc))
    usual = ndimage.median_filter(soc[known], SPIKE_SAMPLES, mode="mirror")
    soc[known[np.abs(soc[known] - usual) > 2 * JUMP_SOC]] = np.nan
    return soc


def capacity_readings(screened: Screened, rated_capacity_ah: float) -> list[CapacityReading]:
    """A reading from each long stretch of a charge or a discharge that has neither a gap nor a jump of SOC."""
    soc, step_ah = believable_soc(screened), step_charge_ah(screened)
    charge_ah, known = np.cumsum(step_ah), np.isfinite(soc)
    cuts = screened.gap | _jumps(soc, step_ah / rated_capacity_ah)
    cuts[[phase.start for phase in find_phases(screened, rated_capacity_ah)]] = True
    # A logger takes snapshots, so the more the current changes between them, the less is known of the charge.
    unseen_ah = np.diff(screened.log.current_a, prepend=0.0) * np.where(screened.gap, 0.0, screened.step_s) / 3600
    readings = []
    for stretch in _stretches(cuts):
        rows = stretch[known[stretch]]
        # A BMS holds its SOC at the ends of its range, however much more flows.
        rows = rows[(soc[rows] > soc[rows].min(initial=1)) & (soc[rows] < soc[rows].max(initial=0))]
        if len(rows) < FEWEST_SAMPLES or (span := np.ptp(soc[rows])) < LEAST_SPAN or np.ptp(charge_ah[rows]) == 0:
            continue
        per_ah = float(np.polyfit(charge_ah[rows], soc[rows], 1)[0])
        unseen = np.linalg.norm(unseen_ah[rows]) / np.ptp(charge_ah[rows])
        if per_ah != 0:
            readings.append(
                CapacityReading(int(rows[0]), 1 / per_ah, math.hypot(READING_STD / span, DRIFT_SHARE, unseen))
            )
    return readings


def present_capacity_ah(screened: Screened, rated_capacity_ah: float) -> float:
    """The weighted median of a log's readings. Raise unless that is a possible capacity."""
    name = screened.log.name
    if not np.isfinite(believable_soc(screened)).any():
        raise CellgaugeError(
            f"{name} has no reading of its BMS's SOC, which --rated-capacity alone needs. Name the column with "
            "--column soc=NAME. For lab runs that start full, give --capacity."
        )
    readings = capacity_readings(screened, rated_capacity_ah)
    if not readings:
        raise CellgaugeError(
            f"The SOC of {name} never moves steadily by {100 * LEAST_SPAN:.0f} points without a gap, so it shows no "
            "capacity. Give a log with a longer charge or drive, and check --column soc=NAME and --unit soc=UNIT."
        )
    _, capacities_ah, stds = np.array(readings).T
    capacity_ah = float(np.quantile(capacities_ah, 0.5, weights=stds**-2, method="inverted_cdf"))
    if capacity_ah < 0:
        raise CellgaugeError(
            f"The SOC of {name} falls as it charges, which is impossible. Check the current's direction (--sign), "
            "and that the column is not the depth of discharge (--column soc=NAME)."
        )
    if not LEAST_SOH <= capacity_ah / rated_capacity_ah <= MOST_SOH:
        raise CellgaugeError(
            f"The rated capacity is {rated_capacity_ah:g} Ah, but by its SOC {name} holds {capacity_ah:.4g} Ah. Give "
            "the rated capacity in Ah of the whole battery that carries the current, and check the current's unit."
        )
    return capacity_ah


def smoothed_soc(screened: Screened, capacity_ah: float) -> Floats:
    """Each sample's SOC: the count, plus the BMS's mean departure from it nearby. NaN where it has no reading near."""
    soc, moved = believable_soc(screened), step_charge_ah(screened) / capacity_ah
    counted, smoothed = np.cumsum(moved), np.full(len(soc), np.nan)
    way = np.cumsum(np.abs(moved) + RESTING_SOC_PER_S * np.where(screened.gap, 0.0, screened.step_s))
    for stretch in _stretches(screened.gap | _jumps(soc, moved)):
        if len(rows := stretch[np.isfinite(soc[stretch])]):
            totals = np.r_[0.0, np.cumsum(soc[rows] - counted[rows])]
            first = np.searchsorted(way[rows], way[rows] - SMOOTHING_SOC)
            last = np.searchsorted(way[rows], way[rows] + SMOOTHING_SOC, "right")
            departure = (totals[last] - totals[first]) / (last - first)
            smoothed[stretch] = counted[stretch] + np.interp(stretch, rows, departure)
    return smoothed


def _jumps(soc: Floats, moved: Floats) -> np.ndarray:
    """Where the SOC moves far more than the charge since its last reading would take it, at any likely capacity."""
    known, jumps = np.flatnonzero(np.isfinite(soc)), np.zeros(len(soc), bool)
    explained = np.diff(np.cumsum(np.abs(moved))[known]) / LEAST_SOH
    jumps[known[1:]] = np.abs(np.diff(soc[known])) > JUMP_SOC + explained
    changes = known[np.diff(soc[known], prepend=np.inf) != 0]
    counted = np.diff(np.cumsum(moved)[changes])
    stepped, (least, most) = np.diff(soc[changes]) * np.sign(counted), np.outer(CAUGHT_UP, np.abs(counted))
    jumps[changes[1:][(least < stepped) & (stepped < most)]] = False
    return jumps


def _stretches(cuts: np.ndarray) -> Iterator[np.ndarray]:
    for start, stop in pairwise(np.unique(np.r_[0, np.flatnonzero(cuts), len(cuts)])):
        yield np.arange(start, stop)
