"""SOC in hindsight for logs that hold charges and no discharge, so that no count can be closed."""

from collections.abc import Sequence

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import Phase, step_charge_ah
from cellgauge.data.screening import Screened

TAPERED_SHARE = 0.25
"""A charge that ends full, at less than this share of its peak current, filled the cell."""
STEEP_SOC, STEEP_SHARE = 0.1, 0.3
"""An empty cell climbs more than this share of a charge's voltage span within this much SOC."""
LEAST_SOC_FROM_EMPTY = 0.6
"""A shorter charge may owe that climb to its polarisation."""


def soc_of_charges(screened: Screened, capacity_ah_per_row: Floats, phases: Sequence[Phase]) -> Floats:
    """Each charge's SOC, counted back from a full cell or on from an empty one. It is NaN where a charge has neither.

    A charge that stops at the top voltage without a taper leaves the cell short of full, so an empty start is
    preferred to such an end.
    """
    log, step_ah = screened.log, step_charge_ah(screened)
    soc = np.full(len(log), np.nan)
    for phase in phases:
        if phase.kind != "charge":
            continue
        added = np.cumsum(step_ah[phase.rows]) / capacity_ah_per_row[phase.start]
        tapered = phase.end_current_a < TAPERED_SHARE * log.current_a[phase.rows].max()
        if _starts_empty(added, log.voltage_v[phase.rows]) and not (phase.ends_full and tapered):
            soc[phase.rows] = added
        elif phase.ends_full:
            soc[phase.rows] = 1 + added - added[-1]
    return soc


def _starts_empty(added_soc: Floats, voltage_v: Floats) -> bool:
    climb_v = np.interp(STEEP_SOC, added_soc, voltage_v) - voltage_v[0]
    return bool(added_soc[-1] > LEAST_SOC_FROM_EMPTY and climb_v > STEEP_SHARE * np.ptp(voltage_v))
