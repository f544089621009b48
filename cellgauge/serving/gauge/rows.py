"""What the gauge's passes work on: a table with a row per sample, and a bundle's constants.

A batch may hold many cells: cell k has `states[k]` and rows `bounds[k]:bounds[k + 1]`. The constants come `packed` in
an array of one, since numba takes microseconds to accept a bare record from Python.
"""

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.model import CIRCUIT
from cellgauge.data.screening import SAMPLE_LIMITS
from cellgauge.estimators.power.limits import POWER_LIMITS
from cellgauge.estimators.soh.counting import KNEE
from cellgauge.estimators.soh.ocv_fit import ELECTRODES
from cellgauge.estimators.soh.ocv_points import SEEN_OCV
from cellgauge.estimators.soh.ranges import RANGES
from cellgauge.estimators.soh.tracker import HEALTH_SPEC
from cellgauge.features.windows import WINDOW_SPEC

Bounds = NDArray[np.int64]

CONSTANTS = np.dtype(
    [
        ("rated_capacity_ah", "f8"),
        ("learned", "i8"),
        ("characterised", "i8"),  # the reference circuit comes from tests of its own, not from ageing cycles
        ("sample_limits", SAMPLE_LIMITS),
        ("ranges", RANGES),  # of the data that the models and the knee were learned from
        ("covered", RANGES),  # the same, with the characterisation
        ("coldest_c", "f8"),  # that the circuits were fitted at, or NaN
        ("reference", CIRCUIT),
        ("electrodes", ELECTRODES),
        ("ocv_fit_std", "f8"),
        ("windows", WINDOW_SPEC),
        ("knee", KNEE),
        ("health", HEALTH_SPEC),
        ("power", POWER_LIMITS),
    ]
)

ROW = np.dtype(
    [
        # The sample.
        ("time_s", "f8"),
        ("current_a", "f8"),
        ("voltage_v", "f8"),
        ("temperature_c", "f8"),
        # From `find_evidence`.
        ("step_s", "f8"),
        ("drawn", "f8"),  # since full, over rated capacity; NaN if unknown
        ("trusted_s", "f8"),  # since the last sample that was not passed over
        ("ocv", SEEN_OCV),
        ("flags", "u1"),
        ("thermometer_failed", "?"),
        ("covered", "?"),
        ("verdict", "u1"),  # of `plausibility`
        ("direction", "i1"),  # of the run of buffers
        ("new_run", "?"),
        ("nested", "?"),  # the window holds the whole run
        ("window", "i4"),  # the number of the window that this sample completes, or -1
        # From `track_health`.
        ("soh_class", "i8"),
        ("soh", "f8"),
        ("soh_low", "f8"),
        ("soh_high", "f8"),
        ("soh_measured", "?"),
        ("capacity_ah", "f8"),
        ("capacity_std_ah", "f8"),
        ("rival_std_ah", "f8"),  # what the chance of a jump adds, which widens `soc_std` but does not steer SOC
        # From `track_charge`.
        ("soc", "f8"),
        ("soc_std", "f8"),
        ("discharge_limit_w", "f8"),
        ("charge_limit_w", "f8"),
        ("discharge_limited_by", "u1"),
        ("charge_limited_by", "u1"),
    ],
    align=True,
)
