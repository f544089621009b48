"""What an imperfect campaign cannot teach: stray labels, impossible phases and cycles of unknown SOH or SOC."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import Capacities, Phase

HIGHEST_LABEL, STRAY_LABEL, NEIGHBOURS = 2.5, 0.1, 5
"""A label is stray above this SOH, or this far from the median of this many around it."""
LONGEST_PHASE = 1.4
"""No charge or discharge moves more than this many times the cell's capacity."""
NOTABLE_SHARE = 0.05
"""Any log has a few cycles of unknown SOH or SOC. They are named if they are more than this share."""
MOST_RANGES = 4


def stray_labels(capacities: Capacities, rated_capacity_ah: float) -> NDArray[np.bool_]:
    """Labels that no cell could have, or that stand alone. A step that lasts is no stray."""
    soh = capacities.capacity_ah / rated_capacity_ah
    alone = np.abs(soh - median_filter(soh, NEIGHBOURS, mode="nearest")) > STRAY_LABEL
    return (soh > HIGHEST_LABEL) | (alone & (len(soh) >= NEIGHBOURS))


def overlong_rows(phases: Sequence[Phase], capacity_ah_per_row: Floats) -> NDArray[np.bool_]:
    """The rows of phases that moved more than the cell holds, as where a log was cut and joined without a gap."""
    overlong = [
        phase.kind != "rest" and abs(phase.charge_ah) > LONGEST_PHASE * capacity_ah_per_row[phase.start]
        for phase in phases
    ]
    return np.repeat(overlong, [phase.stop - phase.start for phase in phases])


def unknown_cycles(cycle: Floats, soh: Floats, soc: Floats) -> Iterator[str]:
    """Say which cycles have no label, and which of the others have no SOC, if they are many."""
    every = np.unique(cycle)
    labelled, counted = np.unique(cycle[np.isfinite(soh)]), np.unique(cycle[np.isfinite(soh + soc)])
    for missing, consequence in (
        (np.setdiff1d(every, labelled), "no label, so nothing is learned from"),
        (np.setdiff1d(labelled, counted), "no full charge to count SOC from, so only SOH is learned from"),
    ):
        if len(missing) > max(NOTABLE_SHARE * len(every), 2):
            yield f"there is {consequence} {name_cycles(missing)}"


def name_cycles(cycles: Floats) -> str:
    """Such as ``cycle 7`` or ``5 cycles (2, 7 to 10)``."""
    cycles = np.unique(cycles)
    if len(cycles) == 1:
        return f"cycle {cycles[0]:g}"
    runs = np.split(cycles, np.flatnonzero(np.diff(cycles) > 1) + 1)
    longest = sorted(sorted(runs, key=len, reverse=True)[:MOST_RANGES], key=min)
    ranges = [f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in longest]
    return f"{len(cycles)} cycles ({', '.join(ranges)}{' and others' if len(runs) > MOST_RANGES else ''})"
