"""Capacity from points of OCV: how well each capacity near the present estimate can explain them.

For each, Gauss-Newton finds the rest: where on the curve the points lie, what is left of each electrode, the
resistance, a bias of the voltage and the current sensor's offset. Whatever these can explain says nothing about
capacity, so a flat stretch of the curve, or a load with no rest, gives a wide likelihood by itself.
"""

import math
from typing import NamedTuple

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import clip
from cellgauge.cell.electrodes import ELECTRODE_POINTS, Wear, electrode_at
from cellgauge.estimators.soh.ocv_points import CHARGE, DROP, HOURS, OCV, VARIANCE

ELECTRODES = np.dtype(
    [
        *((name, "f8", (ELECTRODE_POINTS,)) for name in ("positive_v", "negative_v")),
        *((name, "f8") for name in Wear._fields),
    ]
)

REACH, SPACING = 9, 0.025
"""The capacities tried: this many to either side of the estimate, this far apart."""
LEAST_CAPACITY = 0.2
POOR_MISFIT, FAR_POINTS = 0.4, 12
"""A poor fit to this many points may be a false minimum. Fewer have too many."""
FAR, FAR_MISFIT_SHARE = 0.33, 0.4
"""A fit this far away takes its place if it leaves only this share of the misfit."""
WEIGHING_STD = 0.07
"""The likelihood is summed up as the Gaussian that would change a belief of this width as it does."""
WEAKEST_STD = 0.15

PLACE, POSITIVE, NEGATIVE, RESISTANCE, BIAS, OFFSET = range(6)
UNKNOWNS = 6
PLACE_STD, MATERIAL_STD, RESISTANCE_STD, BIAS_SHARE, OFFSET_C_RATE = 1.0, 0.01, 0.4, 0.0015, 0.003
"""Their priors. The bias is a share of the voltage, and the electrodes' grow with the capacity that is lost."""
LEAST_MATERIAL = 0.3

PLACE_ERROR = 0.005
"""How far a feature of the curve may lie from its place, which counts where the curve is steep."""
TAIL = 8.0
"""Degrees of freedom of the Student distribution that a point's error is given."""
SHARED_POINTS, LEAST_MISFIT = 2.0, 0.3
"""Neighbours share their error, so this many count as one. A fit closer than the least misfit is taken for luck."""

PLACES, FIRST_STEPS, LATER_STEPS = 24, 4, 2
SCAN_VARIANCE = 4.0
"""The scan for a start leaves most unknowns at their priors, so it expects errors of this many times the variance."""


class OcvFit(NamedTuple):
    """Capacity over the reference's, with its standard deviation, which is infinite if the points say nothing."""

    capacity: float
    std: float
    misfit: float
    """The mean squared error of the best fit, over what was expected."""


class _Work(NamedTuple):
    points: Floats
    prior: Floats
    precision: Floats
    normal: Floats
    """The normal equations, with their right-hand side as one more row."""


@kernel
def fit_capacity(state: Record, electrodes: Record, estimate: float) -> OcvFit:
    """Fit the ring of `ocv_points` around an estimate of capacity, and far from it too if that fits poorly."""
    near = _fit_around(state, electrodes, estimate)
    if state.points < FAR_POINTS or not near.misfit > POOR_MISFIT:
        return near
    far = _fit_around(state, electrodes, estimate + (-FAR if estimate > 2.0 * FAR else FAR))
    return far if far.misfit < FAR_MISFIT_SHARE * near.misfit else near


@large_kernel
def _fit_around(state: Record, electrodes: Record, estimate: float) -> OcvFit:
    points = state.ring[: state.points].astype(np.float64)
    for column in (CHARGE, HOURS):
        points[:, column] -= points[:, column].mean()
    work = _Work(points, np.zeros(UNKNOWNS), np.zeros(UNKNOWNS), np.zeros((UNKNOWNS + 1, UNKNOWNS)))
    centre = max(estimate, LEAST_CAPACITY + REACH * SPACING)
    costs, found, misfit, least = np.empty(2 * REACH + 1), np.zeros((2 * REACH + 1, UNKNOWNS)), 0.0, math.inf
    for turn in range(2 * REACH + 1):  # outward from the centre, so that each starts from its neighbour's answer
        side = 1 if turn % 2 else -1
        index = REACH + side * ((turn + 1) // 2)
        capacity, unknowns = centre + (index - REACH) * SPACING, found[index]
        _set_priors(work, electrodes, capacity)
        if turn == 0:
            _scan(work, electrodes, capacity, unknowns)
        else:
            for unknown in range(UNKNOWNS):
                near = found[index - side, unknown]
                unknowns[unknown] = 2.0 * near - found[index - 2 * side, unknown] if turn > 1 else near
        error = 0.0
        for _ in range(LATER_STEPS if turn else FIRST_STEPS):
            error, costs[index] = _improve(work, electrodes, capacity, unknowns)
        if costs[index] < least:
            least, misfit = costs[index], error / len(points)
    return _summed_up(costs, least, centre, misfit)


@kernel
def _set_priors(work: _Work, electrodes: Record, capacity: float) -> None:
    lost = 1.0 - capacity
    work.prior[PLACE], work.precision[PLACE] = 0.5 * capacity, PLACE_STD**-2
    for electrode in (POSITIVE, NEGATIVE):
        work.prior[electrode] = 1.0 - electrodes.material_share * lost
        work.precision[electrode] = 1.0 / ((electrodes.material_share_std * lost) ** 2 + MATERIAL_STD**2)
    work.precision[RESISTANCE], work.precision[OFFSET] = RESISTANCE_STD**-2, OFFSET_C_RATE**-2
    work.precision[BIAS] = (BIAS_SHARE * work.points[0, OCV]) ** -2


@kernel
def _scan(work: _Work, electrodes: Record, capacity: float, unknowns: Floats) -> None:
    """Start from the priors, at the place on the curve that fits best with the resistance alone set free."""
    points, least = work.points, math.inf
    for unknown in range(UNKNOWNS):
        unknowns[unknown] = work.prior[unknown]
    for number in range(PLACES):
        place = capacity * (number + 0.5) / PLACES
        drops, cross, errors = work.precision[RESISTANCE], 0.0, 0.0
        for point in range(len(points)):
            charge, drop_v = place + points[point, CHARGE], points[point, DROP]
            error_v = points[point, OCV] - electrode_at(electrodes.negative_v, charge / unknowns[NEGATIVE])[0]
            error_v -= electrode_at(electrodes.positive_v, 1.0 - (capacity - charge) / unknowns[POSITIVE])[0]
            weight = 1.0 / (SCAN_VARIANCE * points[point, VARIANCE] + error_v**2 / TAIL**2)
            drops += weight * drop_v**2
            cross += weight * drop_v * error_v
            errors += weight * error_v**2
        if errors - cross**2 / drops < least:
            least, unknowns[PLACE], unknowns[RESISTANCE] = errors - cross**2 / drops, place, cross / drops


@large_kernel
def _improve(work: _Work, electrodes: Record, capacity: float, unknowns: Floats) -> tuple[float, float]:
    """Take one step. Return the points' cost and the whole cost, each -2 log of a probability, from before it."""
    points, normal, strayed, error = work.points, work.normal, 0.0, 0.0
    for electrode in (POSITIVE, NEGATIVE):
        unknowns[electrode] = clip(unknowns[electrode], LEAST_MATERIAL, 1.0 / LEAST_MATERIAL)
    for row in range(UNKNOWNS):
        for column in range(row):
            normal[row, column] = 0.0
        distance = work.prior[row] - unknowns[row]
        normal[row, row], normal[UNKNOWNS, row] = work.precision[row], work.precision[row] * distance
        strayed += work.precision[row] * distance**2

    per_positive, per_negative = 1.0 / unknowns[POSITIVE], 1.0 / unknowns[NEGATIVE]
    for point in range(len(points)):
        drop_v, hours = points[point, DROP], points[point, HOURS]
        charge = unknowns[PLACE] + points[point, CHARGE] - unknowns[OFFSET] * hours
        emptied, filled = (capacity - charge) * per_positive, charge * per_negative
        positive_v, positive_slope = electrode_at(electrodes.positive_v, 1.0 - emptied)
        negative_v, negative_slope = electrode_at(electrodes.negative_v, filled)
        positive_slope, negative_slope = positive_slope * per_positive, negative_slope * per_negative
        slope = positive_slope + negative_slope
        error_v = points[point, OCV] - positive_v - negative_v - unknowns[RESISTANCE] * drop_v - unknowns[BIAS]
        spread = TAIL * (points[point, VARIANCE] + (PLACE_ERROR * slope) ** 2)
        error += (TAIL + 1.0) * math.log(1.0 + error_v**2 / spread)
        weight = (TAIL + 1.0) / (spread + error_v**2)
        gradient = (slope, positive_slope * emptied, -negative_slope * filled, drop_v, 1.0, -slope * hours)
        for row in range(UNKNOWNS):
            normal[UNKNOWNS, row] += weight * gradient[row] * error_v
            for column in range(row + 1):
                normal[row, column] += weight * gradient[row] * gradient[column]

    _solve(normal)
    for row in range(UNKNOWNS):
        unknowns[row] += normal[UNKNOWNS, row]
    return error, error + strayed


@kernel
def _solve(normal: Floats) -> None:
    """Cholesky's method on the lower triangle. The solution takes the place of the right-hand side."""
    for column in range(UNKNOWNS):
        for row in range(column, UNKNOWNS + 1):
            for earlier in range(column):
                normal[row, column] -= normal[row, earlier] * normal[column, earlier]
        root = math.sqrt(normal[column, column])
        for row in range(column, UNKNOWNS + 1):
            normal[row, column] /= root
    for column in range(UNKNOWNS - 1, -1, -1):
        for later in range(column + 1, UNKNOWNS):
            normal[UNKNOWNS, column] -= normal[later, column] * normal[UNKNOWNS, later]
        normal[UNKNOWNS, column] /= normal[column, column]


@kernel
def _summed_up(costs: Floats, least: float, centre: float, misfit: float) -> OcvFit:
    """The likelihood as a Gaussian, by matching moments. A poor fit widens it."""
    total = first = second = outermost = 0.0
    for index, cost in enumerate(costs):
        distance = (index - REACH) * SPACING
        tempered = (cost - least) / (SHARED_POINTS * max(misfit, LEAST_MISFIT))
        weight = math.exp(-0.5 * (tempered + (distance / WEIGHING_STD) ** 2))
        total, first, second = total + weight, first + weight * distance, second + weight * distance**2
        outermost += weight if index in (0, 2 * REACH) else 0.0
    shift = first / total
    variance = max(second / total - shift**2, (SPACING / 2.0) ** 2)
    information = 1.0 / variance - WEIGHING_STD**-2
    if not (information > WEAKEST_STD**-2 or abs(shift) > SPACING):
        return OcvFit(centre, math.inf, misfit)
    information = max(information, WEAKEST_STD**-2)
    beyond = outermost / total * WEIGHING_STD**2  # the best capacity may lie past those that were tried
    capacity = centre + shift * (1.0 + WEIGHING_STD**-2 / information)
    return OcvFit(capacity, math.sqrt(1.0 / information + beyond), misfit)
