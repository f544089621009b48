"""A table of open-circuit voltage against SOC, as a data sheet or a lab gives it."""

from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import SHARE_UNITS, VOLTAGE_UNITS
from cellgauge.data.tables.opening import TableSource
from cellgauge.data.tables.small_table import Column, read_table
from cellgauge.errors import CellgaugeError

FEWEST_POINTS = 5
LEAST_SPAN = 0.8
FULLEST_SOC, EMPTIEST_SOC = 1.1, -0.2
HIGHEST_V = 1500.0
"""No battery that is gauged reaches this, and a table in millivolts does."""
LARGEST_DIP = 0.005
"""The share of the voltage by which noise may take a measured curve down as SOC rises."""

_COLUMNS = {
    "soc": Column(("soc", "state of charge"), SHARE_UNITS),
    "ocv": Column(("ocv", "open circuit voltage", "voc", "uoc", "voltage", "cell voltage", "v", "u"), VOLTAGE_UNITS),
}


class OcvTable(NamedTuple):
    """Voltages at rising SOC, which is a fraction."""

    soc: Floats
    ocv_v: Floats


def read_ocv_table(source: TableSource, options: ReadOptions | None = None) -> OcvTable:
    """Read the columns of SOC and OCV, in any order of rows. An SOC without a unit is in percent if it must be."""
    options = options or ReadOptions()
    table = read_table(source, _COLUMNS, ReadOptions(decimal=options.decimal, encoding=options.encoding))
    soc, ocv_v = table.numbers["soc"], table.numbers["ocv"]
    if (half_given := np.isfinite(soc) != np.isfinite(ocv_v)).any():
        raise CellgaugeError(
            f"{table.place(int(half_given.argmax()))} lacks its SOC or its OCV. Give both, or neither."
        )
    soc, ocv_v = soc[np.isfinite(soc)], ocv_v[np.isfinite(soc)]
    if "soc" not in table.units and soc.max(initial=0) > 2 * FULLEST_SOC:
        soc = soc / 100
    if "ocv" not in table.units and ocv_v.max(initial=0) > HIGHEST_V:
        ocv_v = ocv_v / 1000
    points, members = np.unique(soc, return_inverse=True)
    if (
        len(points) < FEWEST_POINTS
        or np.ptp(points) < LEAST_SPAN
        or points[0] < EMPTIEST_SOC
        or points[-1] > FULLEST_SOC
    ):
        found = f", from {points[0]:g} to {points[-1]:g}" if len(points) else ""
        raise CellgaugeError(
            f"{table.source} has {len(points)} values of SOC{found}. Give at least {FEWEST_POINTS}, from near empty "
            "to near full, as fractions or in percent."
        )
    mean_v = np.bincount(members, ocv_v) / np.bincount(members)  # a charge's and a discharge's, if both are there
    dip_v = np.maximum.accumulate(mean_v) - mean_v
    if mean_v[0] <= 0 or mean_v[-1] <= mean_v[0] or dip_v.max() > LARGEST_DIP * mean_v.mean():
        raise CellgaugeError(
            f"The OCV in {table.source} is not positive and rising at SOC {points[dip_v.argmax()]:g}. Give one curve, "
            "against SOC and not the depth of discharge."
        )
    return OcvTable(points, mean_v)
