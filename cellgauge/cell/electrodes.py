"""The OCV as the sum of what the two electrodes give, and how it changes with age (Birkl et al. 2017).

The positive electrode's part is a function of the charge below full, and the negative's of the charge above empty. Lost
lithium slides the two toward each other, and lost active material shrinks one. With capacity `c`, and `p` and `n` left
of the electrodes, all relative to the reference cell, the OCV at a charge `q` above empty is::

    positive(1 - (c - q) / p) + negative(q / n)
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.cell.circuit import clip
from cellgauge.cell.model import OCV_SOC

ELECTRODE_POINTS, ELECTRODE_START, ELECTRODE_STEP = 281, -0.2, 0.005
ELECTRODE_SOC = ELECTRODE_START + ELECTRODE_STEP * np.arange(ELECTRODE_POINTS)

CHORD_POINTS = 2
"""A slope is that of the chord over this many points either side, so that a search is not caught by a kink."""


class Wear(NamedTuple):
    """The share of an electrode that is lost per share of capacity, and how that varies from cell to cell."""

    material_share: float
    material_share_std: float


CELL_WEAR = Wear(0.35, 0.3)
BMS_WEAR = Wear(0.9, 0.2)
"""A BMS reads SOC from one OCV table for life, so against its SOC the curve keeps about its shape."""

_LOW_STAGES = (0.35, 0.45)
"""Graphite's dilute stages end between these SOCs."""
_HALF_FILLED = (0.45, 0.88)
"""Where its step at half filling can lie, which depends on how oversized it is."""
_STEP_V, _STEP_WIDTH, _WIDEST_PEAK = 0.04, 0.04, 0.2
_MIDDLE = (0.15, 0.6)
_POSITIVE_SHARE, _MOST_NEGATIVE_SHARE = 0.75, 0.95
"""The positive electrode's share of the least slope in the middle, and the most that the negative has of any."""
_FLAT_SLOPE = 0.03
"""Per volt of the cell's voltage. A positive electrode that is flatter than this is two-phase, as LFP is."""


class Electrodes(NamedTuple):
    """Each electrode's part of the OCV at `ELECTRODE_SOC`. Both rise with SOC. The rest is their `Wear`."""

    positive_v: Floats
    negative_v: Floats
    material_share: float
    material_share_std: float


def split_ocv(ocv_v: Floats, wear: Wear = CELL_WEAR) -> Electrodes:
    """Share a cell's OCV between its electrodes, as differential voltage analysis does.

    A graphite electrode gives the steep end and the peaks of slope at low SOC, and one step higher up. The rest is the
    positive electrode's.
    """
    soc = ELECTRODE_SOC
    beyond = np.maximum(soc - OCV_SOC[-1], 0.0) * (ocv_v[-1] - ocv_v[-2]) / (OCV_SOC[-1] - OCV_SOC[-2])
    voltage_v = np.interp(soc, OCV_SOC, ocv_v) + beyond
    slope_v = np.gradient(voltage_v, soc)
    positive_slope_v = _POSITIVE_SHARE * slope_v[_between(*_MIDDLE)].min()
    excess_v = np.maximum(slope_v - positive_slope_v, 0.0)

    peak = np.argmax(np.where(_between(*_HALF_FILLED), slope_v - _without_peaks(slope_v), -1.0))
    step_v = _STEP_V / (2 * _STEP_WIDTH) / np.cosh((soc - soc[peak]) / _STEP_WIDTH) ** 2
    negative_v = np.minimum(excess_v * np.interp(soc, _LOW_STAGES, (1, 0)) + step_v, _MOST_NEGATIVE_SHARE * slope_v)
    if positive_slope_v < _FLAT_SLOPE * np.median(voltage_v):
        negative_v = np.where(soc < _HALF_FILLED[1], np.maximum(negative_v, excess_v), negative_v)
    negative_v = ELECTRODE_STEP * (np.cumsum(negative_v) - negative_v / 2)
    negative_v -= np.interp(1.0, soc, negative_v)
    return Electrodes(voltage_v - negative_v, negative_v, *wear)


def _between(lowest: float, highest: float) -> np.ndarray:
    return (lowest < ELECTRODE_SOC) & (highest > ELECTRODE_SOC)


def _without_peaks(values: Floats) -> Floats:
    """The morphological opening, which cuts off whatever is narrower than `_WIDEST_PEAK`."""
    reach = round(_WIDEST_PEAK / ELECTRODE_STEP / 2)
    for extreme in (np.min, np.max):
        values = extreme(sliding_window_view(np.pad(values, reach, mode="edge"), 2 * reach + 1), axis=1)
    return values


def aged_ocv(ocv_v: Floats, capacity: float, wear: Wear = CELL_WEAR) -> Floats:
    """The OCV at `OCV_SOC` of a cell with this share of the capacity, and the usual loss of each electrode."""
    electrodes, left = split_ocv(ocv_v), 1.0 - wear.material_share * (1.0 - capacity)

    def at(soc: Floats) -> Floats:
        positive_v = np.interp(1.0 - (1.0 - soc) * capacity / left, ELECTRODE_SOC, electrodes.positive_v)
        return positive_v + np.interp(soc * capacity / left, ELECTRODE_SOC, electrodes.negative_v)

    # A charger ends at a voltage, so full keeps its own.
    lowered_v = np.interp(1.0, OCV_SOC, ocv_v) - at(np.ones(1))
    return np.maximum.accumulate(at(OCV_SOC) + lowered_v * np.interp(OCV_SOC, (_HALF_FILLED[1], 1.0), (0, 1)))


@kernel
def electrode_at(curve_v: Floats, soc: float) -> tuple[float, float]:
    """An electrode's part of the OCV, and its slope. Beyond the curve it holds its last value."""
    position = clip((soc - ELECTRODE_START) / ELECTRODE_STEP, CHORD_POINTS, ELECTRODE_POINTS - 2.0 - CHORD_POINTS)
    below = int(position)
    chord_v = curve_v[below + 1 + CHORD_POINTS] - curve_v[below - CHORD_POINTS]
    value_v = curve_v[below] + (position - below) * (curve_v[below + 1] - curve_v[below])
    return value_v, chord_v / ((2 * CHORD_POINTS + 1) * ELECTRODE_STEP)
