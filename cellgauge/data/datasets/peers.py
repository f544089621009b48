"""Full and empty, judged by a campaign's other cells. One log alone cannot show that its only test stopped short."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cellgauge.data.datasets.cycles import Phase
from cellgauge.data.screening import Screened

FEWEST_PEERS = 3
SHORT_OF_FULL = 0.03
"""The share of the usual top voltage by which a charge may stop lower, and still fill the cell."""
SHORT_OF_EMPTY, CUT_SHORT_OF_EMPTY = 0.3, 0.05
"""The share of the usual voltage window by which a cell's cut-off may lie higher. It is less for a lone discharge
that is still under way where its log ends."""


def judged_by_peers(phases: Mapping[str, list[Phase]], screened: Mapping[str, Screened]) -> dict[str, list[Phase]]:
    """Each cell's phases, no longer marked full or empty if the cell stayed well inside the others' voltages."""
    tops_v = {name: top_v for name, own in phases.items() if (top_v := _top_v(own)) is not None}
    if len(tops_v) < FEWEST_PEERS:
        return dict(phases)
    top_v, judged = float(np.median(list(tops_v.values()))), dict(phases)
    for name, own_v in tops_v.items():
        if own_v < (1 - SHORT_OF_FULL) * top_v:
            judged[name] = [replace(phase, ends_full=False) for phase in judged[name]]
    emptied = {name: empty for name, own in phases.items() if (empty := [phase for phase in own if phase.ends_empty])}
    if len(emptied) < FEWEST_PEERS:
        return judged
    cutoffs_v = {
        name: min(screened[name].log.voltage_v[phase.rows].min() for phase in own) for name, own in emptied.items()
    }
    cutoff_v = float(np.median(list(cutoffs_v.values())))
    for name, own_v in cutoffs_v.items():
        cut = emptied[name][0] is phases[name][-1]
        if own_v > cutoff_v + (CUT_SHORT_OF_EMPTY if cut else SHORT_OF_EMPTY) * (top_v - cutoff_v):
            judged[name] = [replace(phase, ends_empty=False) for phase in judged[name]]
    return judged


def _top_v(phases: Sequence[Phase]) -> float | None:
    return max((phase.end_voltage_v for phase in phases if phase.ends_full), default=None)
