"""The voltage that the load adds to the OCV, by the reference circuit run open loop at half charge.

It owes nothing to the SOC filter or to the tracker, so evidence that rests on it cannot confirm their estimates.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import (
    BRANCH,
    CELL_STATES,
    HYSTERESIS,
    SOC,
    conditions_at,
    easing,
    look_up,
    overpotential,
    retention,
    surface_soc,
)
from cellgauge.cell.model import BRANCHES

MIDDLE_SOC, CHORD_SOC = 0.5, 0.1
LEAD_V = 0.5
"""A typical slope of the OCV, by which the surface's lead counts toward the size of the polarisation."""
SLOW_BRANCH_SHARE = 0.5
"""The share of their usual current that the slower branches are taken to carry when a load is first seen."""
PLAIN_USE_SHARE = 0.01
"""Of the voltage: more than a cell relaxes by."""

POLARISATION = np.dtype([("cell", "f8", (CELL_STATES,)), ("temperature_c", "f8")])
"""The circuit's state, whose SOC stays zero, and the last temperature."""


class Polarisation(NamedTuple):
    """The circuit at one sample."""

    cell: tuple[float, float, float, float, float]
    drop_v: float
    """Across the resistances."""
    hysteresis_v: float
    """At its full size, which the state's `HYSTERESIS` scales."""
    lead: float
    """How far the surface SOC is ahead of the bulk."""
    size_v: float
    """Like `drop_v`, but parts of opposite sign do not cancel, since their errors do not."""
    r0_ohm: float
    error_v: float
    """The circuit's error at rest."""
    slope_v: float
    """Of the OCV, just below half charge, where it is about at its flattest."""


@kernel
def polarise(
    state: Record, circuit: Record, step_s: float, gap: bool, current_a: float, temperature_c: float
) -> Polarisation:
    """The circuit after a step. The state takes it on only through `keep_polarisation`."""
    flowed_a = 0.0 if gap else current_a
    moved = 0.0 if gap else current_a * step_s / (3600.0 * circuit.capacity_ah)
    kept, before, sign = retention(circuit, step_s, moved), state.cell, math.copysign(1.0, moved)

    def branch_a(branch: int) -> float:
        unseen_a = circuit.branch_gain[branch] * current_a * (SLOW_BRANCH_SHARE if branch else 1.0) if gap else 0.0
        return flowed_a + unseen_a + kept[branch] * (before[BRANCH + branch] - flowed_a - unseen_a)

    # The circuit's kernels only index their state, so a tuple serves, and needs no memory.
    cell: Any = (0.0, branch_a(0), branch_a(1), branch_a(2), sign + kept[BRANCHES] * (before[HYSTERESIS] - sign))
    conditions = conditions_at(circuit, circuit.capacity_ah, temperature_c)
    elements, lead = look_up(circuit, conditions, MIDDLE_SOC), surface_soc(conditions, cell)
    drop_v, ohmic_v = overpotential(elements, easing(conditions, cell), cell, current_a), elements.r0_ohm * current_a
    size_v = abs(ohmic_v) + abs(drop_v - ohmic_v) + LEAD_V * abs(lead)
    slope_v = (elements.ocv_v - look_up(circuit, conditions, MIDDLE_SOC - CHORD_SOC).ocv_v) / CHORD_SOC
    return Polarisation(cell, drop_v, elements.hysteresis_v, lead, size_v, elements.r0_ohm, elements.error_v, slope_v)


@kernel
def after_unseen_use(seen: Polarisation, change_v: float, voltage_v: float) -> Polarisation:
    """A plain change of the unloaded voltage across a gap shows which way unseen use has turned the hysteresis."""
    if abs(change_v) <= PLAIN_USE_SHARE * voltage_v + seen.size_v:
        return seen
    cell = (0.0, seen.cell[1], seen.cell[2], seen.cell[3], math.copysign(1.0, change_v))
    return Polarisation(
        cell, seen.drop_v, seen.hysteresis_v, seen.lead, seen.size_v, seen.r0_ohm, seen.error_v, seen.slope_v
    )


@kernel
def keep_polarisation(state: Record, polarisation: Polarisation) -> None:
    """Move the state on to a sample that was trusted."""
    for index in range(SOC + 1, CELL_STATES):
        state.cell[index] = polarisation.cell[index]
