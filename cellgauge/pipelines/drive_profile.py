"""The drive-profile job: a speed trace as one cell's current, in a file for `simulate` or a cycler."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError, notice
from cellgauge.pipelines.files.outputs import check_bdf_file
from cellgauge.pipelines.files.profile import save_profile
from cellgauge.vehicle.cycle import read_cycle
from cellgauge.vehicle.electric import ElectricDrive
from cellgauge.vehicle.road_load import RoadLoad

MOST_ROWS = 20_000_000


@dataclass(frozen=True)
class ProfileSummary:
    """What a profile asks of the cell. The currents have no sign, and `soc_used` is net of regeneration."""

    rows: int
    duration_s: float
    distance_km: float
    soc_used: float
    max_discharge_a: float
    max_charge_a: float


def write_profile(
    source: Path,
    out: Path,
    capacity_ah: float,
    road_load: RoadLoad,
    drive: ElectricDrive,
    repeats: int = 1,
    rest_s: float = 0.0,
) -> ProfileSummary:
    """Write the time and current of a cell that drives a cycle `repeats` times, with a rest after each."""
    _check_options(capacity_ah, repeats, rest_s)
    check_bdf_file(out, [source])
    cycle = read_cycle(source)
    # A rest is sampled like the cycle, since one long step would be taken for a gap.
    rest_rows = math.ceil(min(rest_s / np.median(cycle.step_s[1:]), MOST_ROWS))
    if repeats * (len(cycle.time_s) + rest_rows) > MOST_ROWS:
        raise CellgaugeError(f"The profile would have over {MOST_ROWS:,} rows. Give a smaller --repeat or --rest.")

    def repeated(driving: Floats, resting: float) -> Floats:
        return np.r_[0.0, np.tile(np.r_[driving[1:], np.full(rest_rows, resting)], repeats)]

    step_s = repeated(cycle.step_s, rest_s / max(rest_rows, 1))
    current_a = repeated(capacity_ah * drive.c_rate(road_load.wheel_power_w(cycle)), 0.0)
    save_profile(out, np.cumsum(step_s).round(6), current_a)
    soc_used = 0.0 - float(step_s @ current_a) / (3600 * capacity_ah)
    if soc_used > 1:
        notice(f"The profile draws {soc_used:.2f} times the cell's capacity, so a full cell cannot finish it.")
    peaks_a = abs(float(current_a.min())), float(current_a.max())
    return ProfileSummary(len(step_s), float(step_s.sum()), repeats * cycle.distance_km, soc_used, *peaks_a)


def _check_options(capacity_ah: float, repeats: int, rest_s: float) -> None:
    if not 0 < capacity_ah < math.inf:
        raise CellgaugeError(f"The capacity is {capacity_ah:g}. Give a positive number of Ah, such as 2.9.")
    if repeats < 1:
        raise CellgaugeError(f"--repeat is {repeats}. Give 1 or more.")
    if not 0 <= rest_s < math.inf:
        raise CellgaugeError(f"--rest is {rest_s:g}. Give a number of seconds, zero or more.")
