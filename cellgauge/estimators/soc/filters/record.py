"""What the filters keep between samples, and what they are told about each.

All their unknowns lie in one vector with one covariance. A filter estimates a span of it, or several side by side.
"""

from typing import NamedTuple

import numpy as np

from cellgauge.cell.circuit import CELL_STATES, Conditions
from cellgauge.cell.model import BRANCHES
from cellgauge.estimators.soc.stuck import STUCK_FIELDS

R0 = CELL_STATES
BRANCH_R = R0 + 1
BRANCH_TAU = BRANCH_R + BRANCHES
"""Parameters are logarithms of factors on the bundle's tables. They stay positive, and follow SOC and temperature."""
RANDLES = BRANCH_TAU + BRANCHES
"""Two capacitor voltages: Vb and Vs, or Vn and Vp in the mapped form."""
STATES = RANDLES + 2
PARAMETERS = RANDLES - R0

WINDOW = 30

FILTER_STATE = np.dtype(
    [
        ("started", "i8"),
        ("mean", "f8", (STATES,)),
        ("covariance", "f8", (STATES, STATES)),
        ("temperature_c", "f8"),
        # Settings. Zero leaves one to the bundle.
        ("given", "f8", (PARAMETERS,)),  # ohms and seconds to start from,
        ("given_share", "f8", (PARAMETERS,)),  # and their relative errors
        ("drift", "f8", (CELL_STATES,)),  # variance per second
        ("voltage_variance", "f8"),
        # How lively the current is.
        ("usual_a", "f8"),
        ("swing_a", "f8"),
        # The dual filters' slope of each cell state along each parameter.
        ("sensitivity", "f8", (CELL_STATES, PARAMETERS)),
        # The adaptive filter's drift of SOC and voltage variance, and the latest evidence for each.
        ("adapted", "f8", (2,)),
        ("evidence", "f8", (2, WINDOW)),
        ("adaptations", "i8"),
        # How long the counter has seen a rest, and the end of a charge.
        ("rested_s", "f8"),
        ("tapered_s", "f8"),
        *STUCK_FIELDS,
    ]
)
"""Part of the saved format. A later filter that needs more gets a record of its own."""


class Sample(NamedTuple):
    """An accepted sample, and the cell's capacity and conditions at it."""

    step_s: float
    gap: bool
    current_a: float
    voltage_v: float
    capacity_ah: float
    conditions: Conditions


Span = tuple[int, int]
"""The first index of some states, and the one after their last."""
Kept = tuple[float, float, float, float, float]
"""The share of each cell state that outlasts a step: the diagonal of the transition matrix."""
