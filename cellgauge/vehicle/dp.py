"""Dynamic programming over the whole cycle: the bound on what a controller could save, within its grid's error.

The grid spans SOC, polarisation and temperature. Polarisation is one branch current, which stands for all branches.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats
from cellgauge.cell.circuit import BRANCH, CELL_STATES, HYSTERESIS, SOC, clip
from cellgauge.vehicle.cell_step import Duty, Thevenin, ends_within, linearise, load, too_cold, warmed
from cellgauge.vehicle.problem import Controller, Seen, SplitProblem

GRID = (17, 7, 15)
UNLIMITED_RISE_K = 100.0
"""How far above ambient the grid reaches at most."""

Costs = NDArray[np.float32]
Point = tuple[float, float, float]


def dynamic_programming(problem: SplitProblem, grid: tuple[int, int, int] = GRID) -> Controller:
    """Work out the least corrected fuel from every state and step. The controller follows it from the real state."""
    duty, cell, cost_gps = problem.duty, problem.battery.cell, problem.splits.cost_gps
    branch_ohm = cell.resistance_ohm[1:].mean(axis=(1, 2)) + 1e-12
    shares = branch_ohm / branch_ohm.sum()
    kept = math.exp(-duty.step_s / math.exp(shares @ np.log(cell.time_constant_s)))
    axes = _axes(problem, grid)
    frame = np.array([[axis[0] for axis in axes], [1 / (axis[1] - axis[0]) for axis in axes]])

    points = np.array(list(itertools.product(*axes)))
    sources = np.array([_source_at(problem, *point) for point in points])
    to_go_g = np.empty((len(cost_gps) + 1, *grid), np.float32)
    to_go_g[-1] = problem.correction_g(axes[0])[:, None, None]
    _sweep(duty, kept, frame, points, sources, problem.cell_w, cost_gps, to_go_g)

    def choose(step: int, seen: Seen) -> int:
        source = linearise(problem.circuit, duty, seen.state, seen.temperature_c)
        point = (seen.state[SOC], float(shares @ seen.state[BRANCH:HYSTERESIS]), seen.temperature_c)
        costs_gps = np.where(seen.allowed, cost_gps[step], np.inf)
        return _best(duty, kept, frame, point, source, problem.cell_w[step], costs_gps, to_go_g[step + 1])[0]

    return choose


def _axes(problem: SplitProblem, grid: tuple[int, int, int]) -> tuple[Floats, Floats, Floats]:
    duty, battery = problem.duty, problem.battery
    # A branch averages the current, so it stays well under the largest. The first two splits may be beyond the pack.
    reach_a = max(0.6 * abs(problem.cell_w[:, 2:]).max() / battery.ocv_v(0.5), 0.1 * battery.cell.capacity_ah)
    return (
        np.linspace(duty.min_soc, duty.max_soc, grid[0]),
        np.linspace(-reach_a, reach_a, grid[1]),
        np.linspace(duty.ambient_c, min(duty.max_temperature_c, duty.ambient_c + UNLIMITED_RISE_K), grid[2]),
    )


def _source_at(problem: SplitProblem, soc: float, branch_a: float, temperature_c: float) -> Thevenin:
    state = np.zeros(CELL_STATES)
    state[SOC], state[BRANCH:HYSTERESIS] = soc, branch_a
    return linearise(problem.circuit, problem.duty, state, temperature_c)


@kernel
def _interpolate(table: Costs, frame: Floats, point: Point) -> float:
    """Trilinear interpolation. `frame` holds the grid's first point, and its nodes per unit of each axis."""

    def locate(axis: int) -> tuple[int, float]:
        position = clip((point[axis] - frame[0, axis]) * frame[1, axis], 0.0, table.shape[axis] - 1.0)
        node = min(int(position), table.shape[axis] - 2)
        return node, position - node

    (row, fuller), (column, higher), (layer, warmer) = locate(0), locate(1), locate(2)

    def line(row: int, column: int) -> float:
        return (1 - warmer) * table[row, column, layer] + warmer * table[row, column, layer + 1]

    low = (1 - higher) * line(row, column) + higher * line(row, column + 1)
    high = (1 - higher) * line(row + 1, column) + higher * line(row + 1, column + 1)
    return low + fuller * (high - low)


@kernel
def _best(
    duty: Duty,
    kept: float,
    frame: Floats,
    point: Point,
    source: Thevenin,
    cell_w: Floats,
    cost_gps: Floats,
    to_go: Costs,
) -> tuple[int, float]:
    """The split that costs least from this point to the end, and that cost."""
    best, least_g = 0, math.inf
    # The temperature is linear in the heat, which saves an exponential for each split.
    resting_c = warmed(duty, point[2], 0.0)
    k_per_w = warmed(duty, point[2], 1.0) - resting_c
    for way in range(len(cell_w)):
        if way > 0 and cell_w[way] == cell_w[way - 1] and cost_gps[way] >= cost_gps[way - 1]:
            continue
        current_a, heat_w, possible = load(duty, source, cell_w[way])
        soc, temperature_c = point[0] + current_a * duty.soc_per_a, resting_c + k_per_w * heat_w
        if possible and not too_cold(duty, current_a, point[2]) and ends_within(duty, current_a, soc, temperature_c):
            after = (soc, current_a + kept * (point[1] - current_a), temperature_c)
            total_g = cost_gps[way] * duty.step_s + _interpolate(to_go, frame, after)
            if total_g < least_g:
                best, least_g = way, total_g
    return best, least_g


@large_kernel
def _sweep(
    duty: Duty, kept: float, frame: Floats, points: Floats, sources: Floats, cell_w: Floats, cost: Floats, to_go: Costs
) -> None:
    """Fill in the cost to go, backwards from the last step's."""
    for step in range(len(cost) - 1, -1, -1):
        now, after, powers_w, costs_gps = to_go[step].reshape(-1), to_go[step + 1], cell_w[step], cost[step]
        for node in range(len(points)):
            point = (points[node, 0], points[node, 1], points[node, 2])
            source = Thevenin(sources[node, 0], sources[node, 1], sources[node, 2])
            now[node] = _best(duty, kept, frame, point, source, powers_w, costs_gps, after)[1]
