"""Measurements with a known SOC, laid out for fitting a circuit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.cell.simulate import fill_readings
from cellgauge.data.screening import Screened

BLOCK_SOC = 0.2
LONGEST_WEIGHTED_STEP_S = 60.0
REST_WEIGHT_C_RATE = 0.2
"""A second at rest weighs as much as this C-rate adds to it, so that long rests do not outvote the load."""


class Runs(NamedTuple):
    """One or more stretches of samples, end to end. Every field has a value per sample."""

    step_s: Floats
    flowed_a: Floats
    """The current during the step. It differs from the sample's only across a gap."""
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    capacity_ah: Floats
    start_hysteresis: Floats
    """The hysteresis state where a stretch begins, from rest; NaN on its other samples."""
    weight: Floats
    """Samples of zero weight move the state but are not compared."""
    opens_block: NDArray[np.bool_]
    """Marks the first of a block of samples that are close enough in SOC to share most of their error."""


def cell_temperature(screened: Screened) -> Floats:
    """The surface temperature, or else the ambient. Holes take the last reading; with no reading it is all NaN."""
    for readings_c in (screened.log.temperature_c, screened.log.ambient_c):
        if (filled_c := fill_readings(readings_c)) is not None:
            return filled_c
    return np.full(len(screened.log), np.nan)


def make_run(screened: Screened, soc: Floats, capacity_ah: float, hysteresis: float, most_compared: int) -> Runs:
    """Lay out one stretch that begins at rest. Its weights sum to 1, over about `most_compared` samples at most."""
    current_a = screened.log.current_a
    step_s = np.minimum(screened.step_s, 1e9)
    held = np.roll(current_a, 1) * current_a > 0
    weight = np.clip(step_s, 1e-3, LONGEST_WEIGHTED_STEP_S) * (
        REST_WEIGHT_C_RATE + np.minimum(abs(current_a) / capacity_ah, 0.5)
    )
    moved = np.cumsum(np.abs(np.diff(soc, prepend=soc[0])))
    return Runs(
        step_s=step_s,
        flowed_a=np.where(screened.gap & ~held, 0.0, current_a),
        current_a=current_a,
        voltage_v=screened.log.voltage_v,
        temperature_c=cell_temperature(screened),
        soc=soc,
        capacity_ah=np.full(len(soc), capacity_ah),
        start_hysteresis=np.r_[hysteresis, np.full(len(soc) - 1, np.nan)],
        weight=_thin(weight / weight.sum(), most_compared),
        opens_block=np.diff(np.floor(moved / BLOCK_SOC), prepend=-1) > 0,
    )


def _thin(weight: Floats, count: int) -> Floats:
    """Keep samples in proportion to their weight. The golden ratio spaces them evenly, yet in step with no load."""
    chance = np.minimum(weight * count, 1.0) if len(weight) > count else np.ones(len(weight))
    kept = (np.arange(len(weight)) * (np.sqrt(5) - 1) / 2) % 1 < chance
    thinned = np.where(kept, weight / chance, 0.0)
    return thinned / thinned.sum()


def join_runs(runs: Sequence[Runs]) -> Runs:
    """Put stretches end to end."""
    return Runs(*(np.concatenate(columns) for columns in zip(*runs, strict=True)))
