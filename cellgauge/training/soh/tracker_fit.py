"""The constants of the SOH tracker and of capacity counting, from the training cells' lives."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import step_throughput_ah
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.estimators.soh.counting import KNEE_POINTS, Knee
from cellgauge.estimators.soh.tracker import HealthSpec, recover
from cellgauge.features.buffers import REST_C_RATE
from cellgauge.features.windows import WindowSpec
from cellgauge.training.soh.examples import Examples, balancing_weights

KNEE_SOC = 0.08
"""Counting starts to trust the voltage about here."""

FEWEST_KNEE_SAMPLES = 5
LEAST_MEASURED_OFFSET = 0.003


def fit_tracker(
    cells: Sequence[LabelledCell],
    rated_capacity_ah: float,
    left_out: Examples,
    errors: Floats,
    trained_soh: Floats,
    classifier_weight: float,
) -> HealthSpec:
    """Measure how SOH moves from one discharge to the next, and how much of the models' error stays with a cell."""
    steps = np.concatenate([_steps(cell, rated_capacity_ah) for cell in cells])
    change, throughput, rested = steps.T
    fade = recovery = wander = 0.0
    if len(steps) > 3:
        # A random walk's steps vary in proportion to their length, which weights them.
        causes, root = np.c_[-throughput, rested], np.sqrt(throughput + 0.1)
        (fade, recovery), miss = nnls(causes / root[:, None], change / root)
        wander = miss / np.sqrt(len(steps))
    weight = balancing_weights(trained_soh)
    prior_soh = float(weight @ trained_soh)
    offsets = [errors[left_out.cell == cell].mean() for cell in np.unique(left_out.cell)]
    return HealthSpec(
        prior_soh=prior_soh,
        prior_std=max(float(np.sqrt(weight @ (trained_soh - prior_soh) ** 2)), 0.03),
        fade=float(fade),
        wander_std=float(max(wander, 2 * fade, 2e-4)),
        recovery=float(min(recovery, 0.1)),
        offset_std=max(float(np.sqrt(np.mean(np.square(offsets or [0.0])))), LEAST_MEASURED_OFFSET),
        classifier_weight=classifier_weight,
    )


def _steps(cell: LabelledCell, rated_capacity_ah: float) -> Floats:
    """From each labelled cycle's start to the next one's: the change in SOH, the throughput, and that in rest."""
    samples = cell.screened
    c_rate = np.where(samples.gap, 0.0, samples.log.current_a / rated_capacity_ah)
    step_s = np.where(np.isfinite(samples.step_s), samples.step_s, 0.0)
    starts = np.array([phase.start for phase in cell.phases if phase.kind == cell.scored_kind], int)
    starts = starts[np.isin(cell.cycle[starts], cell.capacities.cycle) & np.isfinite(cell.soh[starts])]
    starts = np.sort(starts[np.unique(cell.cycle[starts], return_index=True)[1]])
    history = np.c_[cell.soh, np.cumsum(step_throughput_ah(samples)) / rated_capacity_ah, _rested(step_s, c_rate)]
    return np.diff(history[starts], axis=0)


@kernel
def _rested(step_s: Floats, c_rate: Floats) -> Floats:
    rested, level = np.empty(len(step_s)), 0.0
    for row in range(len(step_s)):
        level = rested[row] = recover(level, step_s[row], c_rate[row])
    return rested


def fit_knee(cells: Sequence[LabelledCell], spec: WindowSpec) -> Knee | None:
    """Tabulate SOC against voltage at the steep end of the discharges. None if they never get there."""
    ohm = spec.step_ohm + spec.lag_ohm
    parts = []
    for cell in cells:
        log = cell.screened.log
        loaded = (log.current_a < -REST_C_RATE * spec.rated_capacity_ah) & np.isfinite(cell.soc)
        loaded &= np.append(False, loaded[:-1])  # the first sample of a load has not sagged yet
        parts.append(np.c_[log.voltage_v - ohm * log.current_a, cell.soc][loaded])
    unloaded_v, soc = np.concatenate(parts).T
    near = np.abs(soc - KNEE_SOC) < 0.02
    if near.sum() < FEWEST_KNEE_SAMPLES:
        return None
    top_v = float(np.median(unloaded_v[near]))
    knots, step_v = np.linspace(np.quantile(unloaded_v[unloaded_v <= top_v], 0.02), top_v, KNEE_POINTS, retstep=True)
    table = []
    for knot in knots:
        around = np.abs(unloaded_v - knot) <= step_v
        if around.sum() < FEWEST_KNEE_SAMPLES or step_v == 0:
            return None
        powers = np.vander((unloaded_v[around] - knot) / step_v, 3, increasing=True)
        curve = np.linalg.lstsq(powers, soc[around])[0]
        miss = soc[around] - powers @ curve
        table.append((float(curve[0]), float(np.quantile(np.abs(miss), 0.9) / Z_90)))
    socs, stds = zip(*table, strict=True)
    return Knee(ohm, float(knots[0]), top_v, socs, stds)
