"""The constants of the cell type that windows need, measured on the training cells."""

from collections.abc import Sequence

import numpy as np

from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.features.buffers import REST_C_RATE, STEP_C_RATE
from cellgauge.features.windows import WindowSpec

LAG_SHARE = 0.15
"""The slow polarisation's resistance as a share of that to a step. Steady loads cannot show it."""
PLATEAU_SHARE, FULL_SHARE = 0.95, 0.975
"""A full cell that rests below the first share of the top voltage is on a flat curve's plateau. Then only the top of
the charge, above the second share, can mark full."""


def fit_window_spec(
    cells: Sequence[LabelledCell], rated_capacity_ah: float, buffer_soc: float, buffer_s: float
) -> WindowSpec:
    """Measure the constants that windows need."""
    rested_v, changes_a, changes_v = [], [], []
    for cell in cells:
        log = cell.screened.log
        loaded = np.abs(log.current_a) > REST_C_RATE * rated_capacity_ah
        before_load = ~loaded & np.append(loaded[1:], False)
        rested_v.append(log.voltage_v[before_load & (cell.soc > 0.995)])
        change_a = np.diff(log.current_a)
        steps = (np.abs(change_a) > STEP_C_RATE * rated_capacity_ah) & ~cell.screened.gap[1:] & ~(cell.soc[1:] < 0.15)
        changes_a.append(change_a[steps])
        changes_v.append(np.diff(log.voltage_v)[steps])
    top_v = float(np.median([np.quantile(cell.screened.log.voltage_v, 0.995) for cell in cells]))
    rested = np.concatenate(rested_v)
    full_v = np.quantile(rested, 0.05) - 0.005 * top_v if len(rested) else 0.99 * top_v
    ratios = np.concatenate(changes_v) / np.concatenate(changes_a)
    step_ohm = max(float(np.median(ratios)), 0.0) if len(ratios) else 0.0
    full_v = float(full_v) if full_v >= PLATEAU_SHARE * top_v else FULL_SHARE * top_v
    return WindowSpec(
        rated_capacity_ah, full_v, buffer_soc, buffer_s, step_ohm=step_ohm, lag_ohm=LAG_SHARE * step_ohm, sloped=True
    )
