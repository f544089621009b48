"""The EKFs that also track the circuit: joint (Li 2016), dual and decentralised adaptive (Nejad 2017)."""

import math

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record
from cellgauge.cell.circuit import BRANCH, CELL_STATES, SOC, clip
from cellgauge.cell.model import BRANCHES
from cellgauge.estimators.soc.filters.cell import Linearised, time_constant_s
from cellgauge.estimators.soc.filters.kalman import correct, project, update
from cellgauge.estimators.soc.filters.names import ADAPTIVE, DUAL, JOINT, JOINT_RC
from cellgauge.estimators.soc.filters.record import (
    BRANCH_R,
    BRANCH_TAU,
    PARAMETERS,
    R0,
    RANDLES,
    WINDOW,
    Kept,
    Sample,
    Span,
)

PARAMETER_STD = 0.3
"""The relative doubt about a parameter that comes from the bundle."""
PARAMETER_DRIFT = 0.1**2 / 3600.0
LARGEST_LOG_FACTOR = math.log(20.0)

SWING_S, SWING_C_RATE = 30.0, 0.03
"""The current carries information while it strays this far from its mean, both taken over that time."""

FORGETTING = 0.95
LEAST_SOC_DRIFT, MOST_SOC_DRIFT = 1e-12, 1e-6


@kernel
def tracked_span(kind: int) -> Span:
    """The parameters that a filter estimates."""
    if kind == JOINT:
        return R0, BRANCH_R
    if kind == JOINT_RC:
        return BRANCH_R, BRANCH_TAU
    return R0, RANDLES if kind in (DUAL, ADAPTIVE) else R0


@kernel
def follow_current(state: Record, sample: Sample) -> None:
    """Keep the current's recent mean and swing."""
    share = -math.expm1(-sample.step_s / SWING_S)
    state.usual_a += share * (sample.current_a - state.usual_a)
    state.swing_a += share * (abs(sample.current_a - state.usual_a) - state.swing_a)


@kernel
def _loosen_if_excited(state: Record, span: Span, sample: Sample) -> bool:
    """Let the parameters wander, unless the current is steady: then resistance cannot be told from SOC."""
    if state.swing_a < SWING_C_RATE * sample.capacity_ah:
        return False
    for index in range(*span):
        if state.covariance[index, index] < PARAMETER_STD**2:
            state.covariance[index, index] += PARAMETER_DRIFT * sample.step_s
    return True


@large_kernel
def correct_joint(state: Record, tracked: Span, sample: Sample, seen: Linearised) -> None:
    """One EKF over the cell's states and some resistances."""
    span = (0, tracked[1])
    held = span[1] if _loosen_if_excited(state, tracked, sample) else CELL_STATES
    cross, variance = project(state, span, seen.gradient)
    correct(state, span, held, cross, variance + seen.noise, seen.residual_v)


@large_kernel
def correct_dual(state: Record, circuit: Record, adaptive: bool, sample: Sample, kept: Kept, seen: Linearised) -> None:
    """One EKF for the cell's states and one for the parameters. If `adaptive`, SOC has a third to itself."""
    _carry_sensitivity(state, circuit, sample, kept)
    sensitivity, gradient = state.sensitivity, seen.gradient
    for parameter in range(PARAMETERS):
        for row in range(CELL_STATES):
            gradient[R0 + parameter] += gradient[row] * sensitivity[row, parameter]
    cross, variance = update(state, (BRANCH if adaptive else SOC, CELL_STATES), gradient, seen.residual_v, seen.noise)
    if adaptive:
        variance += _correct_soc(state, sample, seen)
    for row in range(CELL_STATES):
        for parameter in range(PARAMETERS):
            sensitivity[row, parameter] -= cross[row] / variance * gradient[R0 + parameter]
    if _loosen_if_excited(state, (R0, RANDLES), sample):
        # What the states' doubt can explain counts as noise here, so a wrong first SOC is not blamed on the circuit.
        update(state, (R0, RANDLES), gradient, seen.residual_v, variance)


@kernel
def _carry_sensitivity(state: Record, circuit: Record, sample: Sample, kept: Kept) -> None:
    for row in range(CELL_STATES):
        for parameter in range(PARAMETERS):
            state.sensitivity[row, parameter] *= kept[row]
    if not sample.gap:
        for branch in range(BRANCHES):
            steps = sample.step_s / time_constant_s(circuit, state.mean, branch)
            lag_a = state.mean[BRANCH + branch] - sample.current_a
            state.sensitivity[BRANCH + branch, BRANCH_TAU - R0 + branch] += steps * lag_a


@kernel
def _correct_soc(state: Record, sample: Sample, seen: Linearised) -> float:
    """A scalar filter that sets its own noise by Sage and Husa's rule. Return the voltage's variance due to SOC."""
    noise = state.adapted[1] if state.adaptations else seen.noise
    predicted = state.covariance[SOC, SOC]
    cross, variance = update(state, (SOC, BRANCH), seen.gradient, seen.residual_v, noise)
    if not sample.gap:
        moved = cross[SOC] / variance * seen.residual_v
        slot = state.adaptations % WINDOW
        state.evidence[0, slot] = state.drift[SOC] + (moved**2 + state.covariance[SOC, SOC] - predicted) / sample.step_s
        state.evidence[1, slot] = seen.residual_v**2 - (variance - noise)
        state.adaptations += 1
        share = (1.0 - FORGETTING) / (1.0 - FORGETTING ** min(state.adaptations, 1000))
        for which in range(2):
            recent = state.evidence[which].sum() / min(state.adaptations, WINDOW)
            state.adapted[which] += share * (recent - state.adapted[which])
        state.drift[SOC] = state.adapted[0] = clip(state.adapted[0], LEAST_SOC_DRIFT, MOST_SOC_DRIFT)
        state.adapted[1] = max(state.adapted[1], seen.noise)
    return variance - noise
