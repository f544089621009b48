"""Cut a cell's life into the short logs that a gauge meets in the field. The cuts depend on the cell's data alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import Phase, step_charge_ah
from cellgauge.data.datasets.dataset import LabelledCell

FROM_FULL, MID_DISCHARGE, CHARGE = "discharge from full", "mid-discharge", "charge"

SHORTEST, LONGEST = 0.05, 0.60
"""The charge that a piece moves, in rated capacities."""

PIECES_PER_KIND = 100
JOINS = 40
SHORTEST_JOINED = 0.2
FULL_SOC = 0.995

PARTIAL_LOWEST, PARTIAL_HIGHEST = (0.2, 0.4), (0.7, 0.9)
"""The ranges from which each cycle of a partial life gets its limits of SOC."""


class Piece(NamedTuple):
    """Consecutive accepted samples, and the net charge that they move in rated capacities."""

    kind: str
    rows: slice
    length: float


def labelled_phases(cell: LabelledCell, kind: str, least_ah: float) -> list[Phase]:
    """The charges or discharges of known SOH that move more than `least_ah`."""
    return [
        phase
        for phase in cell.phases
        if phase.kind == kind and abs(phase.charge_ah) > least_ah and np.isfinite(cell.soh[phase.rows]).all()
    ]


def draw_pieces(cell: LabelledCell, rated_capacity_ah: float) -> list[Piece]:
    """Pieces of each kind that the cell offers, of random length, from random places in its life."""
    random, steps = _random(cell), step_charge_ah(cell.screened) / rated_capacity_ah
    charges, discharges = (
        labelled_phases(cell, kind, SHORTEST * rated_capacity_ah) for kind in ("charge", "discharge")
    )
    from_full = [phase for phase in discharges if cell.soc[max(phase.start - 1, 0)] >= FULL_SOC]
    sources = {FROM_FULL: from_full, MID_DISCHARGE: discharges, CHARGE: charges}
    return [piece for kind, phases in sources.items() if phases for piece in _cut(kind, phases, steps, random)]


def draw_joins(cell: LabelledCell, rated_capacity_ah: float) -> Iterator[slice]:
    """Discharges spread over the cell's life, each from a loaded sample in its first half to its end."""
    random, steps_ah = _random(cell), step_charge_ah(cell.screened)
    phases = labelled_phases(cell, "discharge", SHORTEST_JOINED * rated_capacity_ah)
    for place in np.linspace(0, len(phases) - 1, min(JOINS, len(phases))).round().astype(int):
        phase = phases[place]
        drawn_ah = _moved(phase, steps_ah)
        # The running maximum first passes a level on a sample that draws charge, so that sample is under load.
        first = np.searchsorted(drawn_ah, random.uniform(0.05, 0.5) * drawn_ah[-1])
        yield slice(phase.start + int(first), phase.stop)


def draw_partial_life(cell: LabelledCell) -> NDArray[np.bool_]:
    """The accepted samples that remain of a life if the cell is never seen near full or near empty."""
    random, (cycles, cycle) = _random(cell), np.unique(cell.cycle, return_inverse=True)
    lowest, highest = (random.uniform(*limits, len(cycles))[cycle] for limits in (PARTIAL_LOWEST, PARTIAL_HIGHEST))
    return (lowest <= cell.soc) & (cell.soc <= highest)


def _random(cell: LabelledCell) -> np.random.Generator:
    return np.random.default_rng(int(cell.sha256, 16))


def _moved(phase: Phase, steps: Floats) -> Floats:
    """The furthest that the phase has got by each sample. Regenerative pulses do not take it back."""
    return np.maximum.accumulate(np.sign(phase.charge_ah) * np.cumsum(steps[phase.rows]))


def _cut(kind: str, phases: Sequence[Phase], steps: Floats, random: np.random.Generator) -> Iterator[Piece]:
    sizes = np.array([_moved(phase, steps)[-1] for phase in phases])
    # Under shallow use, a few deep reference cycles would otherwise supply most of the pieces.
    longest = min(LONGEST, np.quantile(sizes, 0.9, method="lower"))
    for length in random.uniform(min(SHORTEST, longest), longest, PIECES_PER_KIND):
        phase = phases[random.choice(np.flatnonzero(sizes >= length))]
        moved = _moved(phase, steps)
        skipped = 0.0 if kind == FROM_FULL else random.uniform(0.0, moved[-1] - length)
        first, last = phase.start + np.searchsorted(moved, [skipped, min(skipped + length, moved[-1])])
        if kind == FROM_FULL:  # the last sample before the load is what shows that the cell was full
            first = max(phase.start - 1, 0)
        yield Piece(kind, slice(int(first), int(last) + 1), abs(float(steps[first + 1 : last + 1].sum())))
