"""Rank circuit structures by their voltage error on data that was left out of their fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.training.circuit.cell_fit import LAB_RUNS, SocBasis, lay_out
from cellgauge.training.circuit.fit import fit_circuit
from cellgauge.training.circuit.gradient import replay
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import Runs, join_runs

STRETCHES = 21
STEP_C_RATE = 0.1
FEWEST_STEPS = 8
"""A log with fewer steps in its current is a slow run, which says little about a circuit's dynamics."""


@dataclass(frozen=True)
class StructureScore:
    """A structure's voltage RMSE, as the mean over logs, and whether its fit settled."""

    name: str
    left_out_rmse_mv: float
    fitted_rmse_mv: float
    converged: bool


@dataclass(frozen=True)
class Ranking:
    """The structures from the best to the worst, and the logs that were left out: whole, or in part if `by_time`."""

    scores: list[StructureScore]
    left_out: list[str]
    by_time: bool


def rank_structures(
    logs: Sequence[Log],
    capacity_ah: float,
    structures: Mapping[str, Structure],
    gap_s: float | None = None,
    progress: Callable[[str], None] = lambda step: None,
    basis: SocBasis = LAB_RUNS,
) -> Ranking:
    """Fit each structure without every third dynamic log, or without every third stretch of the only one."""
    prepared = lay_out(logs, capacity_ah, gap_s, basis)
    parts = prepared.parts
    dynamic = [index for index, run in enumerate(parts) if _is_dynamic(run)] or list(range(len(parts)))
    by_time = len(dynamic) == 1
    chosen = dynamic if by_time else dynamic[1::3]
    fitted, unseen = [run for index, run in enumerate(parts) if index not in chosen], [parts[index] for index in chosen]
    if by_time:
        kept, unseen[0] = _split_by_time(unseen[0], logs[chosen[0]].name)
        fitted.append(kept)
    runs = join_runs(fitted)

    @cache  # two names may stand for one system
    def errors(structure: Structure) -> tuple[float, float, bool]:
        fit = fit_circuit(runs, prepared.capacity_ah, structure, ocv_v=basis.ocv_v)
        return _rmse_mv(fit.model, unseen), _rmse_mv(fit.model, fitted), fit.converged

    scores = []
    for name, structure in structures.items():
        progress(f"Trying {name}")
        scores.append(StructureScore(name, *errors(structure)))
    return Ranking(sorted(scores, key=lambda score: score.left_out_rmse_mv), [logs[at].name for at in chosen], by_time)


def _is_dynamic(run: Runs) -> bool:
    return int(np.sum(np.abs(np.diff(run.current_a)) > STEP_C_RATE * run.capacity_ah[0])) >= FEWEST_STEPS


def _split_by_time(run: Runs, name: str) -> tuple[Runs, Runs]:
    """The run twice, comparing different samples. Leaving out its end instead would only test a guess at the OCV."""
    # Time is weighted as in the fit, so that no long rest makes up a stretch.
    hidden = (STRETCHES * np.cumsum(run.weight)).astype(int) % 3 == 1
    weights = run.weight * ~hidden, run.weight * hidden
    if not all(weight.any() for weight in weights):
        raise CellgaugeError(f"{name} is too short to leave a part of it out. Give a longer log, or another one.")
    kept, unseen = (run._replace(weight=weight / weight.sum()) for weight in weights)
    return kept, unseen


def _rmse_mv(model: CellModel, parts: Sequence[Runs]) -> float:
    circuit = pack_circuits([model])[0]
    squares = [np.average((replay(circuit, run)[0] - run.voltage_v) ** 2, weights=run.weight) for run in parts]
    return 1000 * float(np.mean(np.sqrt(squares)))
