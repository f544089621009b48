"""A circuit for each SOH class, from ageing logs that have no slow OCV test."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize

from cellgauge.cell.ageing import aged, extrapolated
from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.data.screening import Screened
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import middle_soh
from cellgauge.training.circuit.fit import CircuitFit, fit_circuit
from cellgauge.training.circuit.gradient import replay
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import Runs, join_runs, make_run
from cellgauge.training.parallel import Mapper

CYCLES_PER_CLASS = 18
SAMPLES_PER_CLASS = 9000
UNSEEN_ERROR = 2.0
UNSEEN_RESISTANCE_STD = 0.15
SHALLOWEST_CYCLE = 0.1
LAST_CLASS_WIDTH = 0.12
"""The last class has no lower edge. Cells far below its upper one are past use, and would spoil it for the rest."""
UNSEEN_DISCHARGE_SHARE, UNSEEN_DISCHARGE_DROP = 0.015, 1.0
"""Charges cannot tell the OCV from the drop that lies on it. A circuit from them may be off by this share of the
voltage, and by this share of the drop."""
_Item = TypeVar("_Item")
_RESCALED = Structure(rescaled=True)
_OF_CHARGES = Structure(branches=1, hysteresis=False, tabulated=False, nonlinear=False)


@dataclass(frozen=True)
class ClassSummary:
    """How a class got its circuit: from `cycles` of its own, from the classes in `borrowed_from`, or else from the
    starting circuit."""

    soh_class: int
    cycles: int
    rmse_mv: float | None
    borrowed_from: tuple[int, ...] = ()
    charges_only: bool = False


class _Cycle(NamedTuple):
    """The samples from one full charge to the next, or those of a charge alone."""

    cell: LabelledCell
    rows: slice
    soh: float


def fit_class_circuits(
    cells: Iterable[LabelledCell],
    rated_capacity_ah: float,
    class_edges: Sequence[float],
    start: CellModel | None = None,
    mapper: Mapper = map,
) -> tuple[list[CellModel], list[ClassSummary]]:
    """Fit a circuit to each SOH class, healthiest first.

    One circuit is fitted to the whole of life, and each class then departs from it as far as its own cycles demand.

    Parameters
    ----------
    class_edges
        The SOH values between the classes, in falling order.
    start
        A characterised cell of the same type. It supplies what ageing logs lack, such as other temperatures.
    """
    cells = list(cells)
    cycles = [cycle for cell in cells if cell.has_discharges for cycle in _cycles(cell)]
    if not cycles and start is not None:
        numbers = range(1, len(class_edges) + 2)
        scaled = [extrapolated(start, rated_capacity_ah * middle_soh(class_edges, number)) for number in numbers]
        return scaled, [ClassSummary(number, 0, None) for number in numbers]
    from_charges = not cycles
    if from_charges and not (cycles := [charge for cell in cells for charge in _charges(cell)]):
        raise CellgaugeError(
            "No labelled cycle has a full charge, or a charge from empty, so SOC is never known and no circuit can be "
            "fitted. Add such charges to the logs, or give --start-from a bundle from fit-cell."
        )
    classes = [_choose(cycles, upper, lower) for upper, lower in pairwise([np.inf, *class_edges, -np.inf])]
    life = [cycle for chosen in classes for cycle in chosen[::2]]
    runs, capacity_ah = _lay_out(life, rated_capacity_ah)
    structure = _OF_CHARGES if from_charges else Structure()
    if start is None:
        common = fit_circuit(runs, capacity_ah, structure).model
    else:
        common = fit_circuit(runs, capacity_ah, _RESCALED, extrapolated(start, capacity_ah)).model
    if not from_charges:
        common = replace(common, resistance_per_fade=_resistance_per_fade(common, runs))
    laid_out = {number: _lay_out(chosen, rated_capacity_ah) for number, chosen in enumerate(classes, 1) if chosen}
    fits = dict(zip(laid_out, mapper(partial(_fit_class, common, start, structure), laid_out.values()), strict=True))

    models, summaries = [], []
    for number, chosen in enumerate(classes, 1):
        if chosen:
            models.append(_for_unseen_cells(fits[number].model, common))
            summaries.append(ClassSummary(number, len(chosen), 1000 * fits[number].rmse_v, (), from_charges))
        else:
            nearest = min(fits, key=lambda other: abs(other - number))
            capacity_ah = rated_capacity_ah * middle_soh(class_edges, number)
            models.append(extrapolated(_for_unseen_cells(fits[nearest].model, common), capacity_ah))
            summaries.append(ClassSummary(number, 0, None, (nearest,)))
    return list(map(_for_unseen_discharges, models)) if from_charges else models, summaries


def _fit_class(
    common: CellModel, characterised: CellModel | None, structure: Structure, laid_out: tuple[Runs, float]
) -> CircuitFit:
    """Ageing cycles show little of a cell's dynamics, so those of a characterised cell are kept, with their errors."""
    runs, capacity_ah = laid_out
    if characterised is None:
        return fit_circuit(runs, capacity_ah, structure, aged(common, capacity_ah))
    start = extrapolated(replace(characterised, resistance_per_fade=common.resistance_per_fade), capacity_ah)
    fit = fit_circuit(runs, capacity_ah, _RESCALED, start)
    known, found = characterised.noise, fit.model.noise
    noise = replace(known, slow_v=np.maximum(known.slow_v, found.slow_v), fast_v=max(known.fast_v, found.fast_v))
    return replace(fit, model=replace(fit.model, noise=noise))


def _cycles(cell: LabelledCell) -> list[_Cycle]:
    full_rows = [phase.stop - 1 for phase in cell.phases if phase.ends_full]
    cycles = []
    for first, last in pairwise([*full_rows, len(cell.soc)]):
        # A log's opening charge may have no label yet, so a cycle begins at its first sample of known SOC.
        known = np.isfinite(cell.soc[first:last] + cell.soh[first:last])
        skipped = int(known.argmax())
        rows = slice(first + skipped, first + skipped + int(np.append(known[skipped:], False).argmin()))
        soc = cell.soc[rows]
        if len(soc) and soc[0] > 0.98 and soc.min() < 1 - SHALLOWEST_CYCLE:
            cycles.append(_Cycle(cell, rows, float(cell.soh[rows][soc.argmin()])))
    return cycles


def _charges(cell: LabelledCell) -> list[_Cycle]:
    return [
        _Cycle(cell, phase.rows, float(cell.soh[phase.start]))
        for phase in cell.phases
        if phase.kind == "charge" and np.ptp(cell.soc[phase.rows]) > SHALLOWEST_CYCLE
    ]


def _choose(cycles: Sequence[_Cycle], upper_soh: float, lower_soh: float) -> list[_Cycle]:
    """Spread a class's cycles evenly over its cells, and over each cell's time in the class."""
    inside = [cycle for cycle in cycles if lower_soh <= cycle.soh < upper_soh]
    if np.isinf(lower_soh) and np.isfinite(upper_soh):
        inside = [cycle for cycle in inside if cycle.soh >= upper_soh - LAST_CLASS_WIDTH] or inside
    cells = [list(own) for _, own in groupby(inside, key=lambda cycle: cycle.cell.name)]
    if len(cells) > CYCLES_PER_CLASS:
        cells = _spread(sorted(cells, key=lambda own: own[0].soh), CYCLES_PER_CLASS)
    return [cycle for own in cells for cycle in _spread(own, min(len(own), CYCLES_PER_CLASS // len(cells)))]


def _spread(items: Sequence[_Item], count: int) -> list[_Item]:
    return [items[int((place + 0.5) * len(items) / count)] for place in range(count)]


def _lay_out(cycles: Sequence[_Cycle], rated_capacity_ah: float) -> tuple[Runs, float]:
    """The cycles as one set of runs, and their mean capacity."""
    runs = []
    for cell, rows, soh in cycles:
        log, step_s, gap, source_rows = cell.screened
        part = Screened(log[rows], step_s[rows], gap[rows], source_rows[rows])
        hysteresis, most_compared = 1.0 if cell.has_discharges else -1.0, SAMPLES_PER_CLASS // len(cycles) + 50
        runs.append(make_run(part, cell.soc[rows], soh * rated_capacity_ah, hysteresis, most_compared))
    return join_runs(runs), rated_capacity_ah * float(np.mean([cycle.soh for cycle in cycles]))


def _resistance_per_fade(model: CellModel, runs: Runs) -> float:
    """Ageing shows in the discharge voltage's level from cycle to cycle, which the main fit mostly forgives."""

    def error_v(resistance_per_fade: float) -> float:
        circuit = pack_circuits([replace(model, resistance_per_fade=resistance_per_fade)])[0]
        return float((runs.weight * (runs.current_a < 0)) @ np.abs(replay(circuit, runs)[0] - runs.voltage_v))

    if np.ptp(runs.capacity_ah) < 0.02 * model.capacity_ah:
        return model.resistance_per_fade
    return float(optimize.minimize_scalar(error_v, bounds=(0.0, 6.0), options={"xatol": 0.05}).x)


def _for_unseen_cells(model: CellModel, common: CellModel) -> CellModel:
    """Take the ageing trend from the whole of life, and widen the noise.

    A few training cells sit closer to their own fit than the next cell will.
    """
    noise = replace(
        model.noise,
        slow_v=UNSEEN_ERROR * model.noise.slow_v,
        fast_v=UNSEEN_ERROR * model.noise.fast_v,
        slow_share=float(np.hypot(model.noise.slow_share, UNSEEN_RESISTANCE_STD)),
        capacity_std_ah=common.noise.capacity_std_ah,
    )
    return replace(model, noise=noise, resistance_per_fade=common.resistance_per_fade)


def _for_unseen_discharges(model: CellModel) -> CellModel:
    slow_v = np.hypot(model.noise.slow_v, UNSEEN_DISCHARGE_SHARE * np.median(model.ocv_v))
    return replace(model, noise=replace(model.noise, slow_v=slow_v, slow_share=UNSEEN_DISCHARGE_DROP))
