"""What every SOC filter tells the rest of the gauge."""

import math

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import CELL_STATES, SOC, clip

FLOOR_STD = 0.003
"""Full is itself only defined this well."""
WIDEST_STD = 0.5

BELIEF = np.dtype(
    [
        ("started", "i8"),
        ("cell", "f8", (CELL_STATES,)),  # as the circuit's kernels take it
        ("soc_std", "f8"),
        ("temperature_c", "f8"),  # the last reading; NaN if there never was one
        ("thermometer_failed", "i8"),
        ("flags", "i8"),  # what the filter made of its last sample
    ]
)
"""All zeros is the belief before the first sample."""


@kernel
def reported_std(soc_variance: float) -> float:
    """The standard deviation to report for a filter's own variance of SOC."""
    return min(math.sqrt(max(soc_variance, 0.0) + FLOOR_STD**2), WIDEST_STD)


@kernel
def believe(belief: Record, mean: Floats, soc_variance: float, temperature_c: float) -> None:
    """Take on a filter's answer. Its `mean` begins with the cell's state."""
    for index in range(CELL_STATES):
        belief.cell[index] = mean[index]
    belief.started, belief.soc_std, belief.temperature_c = 1, reported_std(soc_variance), temperature_c


@kernel
def believed_soc(belief: Record) -> float:
    """SOC as it is reported. A filter's own may lie a little beyond empty."""
    return clip(belief.cell[SOC], 0.0, 1.0)
