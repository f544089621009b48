"""Adaptive model predictive control: a quadratic program over the next steps, linearised again at each.

Stopping the engine is a discrete choice, so the program's inputs are weights on each step's splits, which sum to one.
Fuel, charge and heat are all linear in those, and the temperature limit is an ordinary constraint. The split with the
most weight in the first step is applied.

A step's variables are its weights, then the charge and the heat gathered since now. Its rows are the bounds on those,
then the sum of the weights, then the balances of charge and of heat.
"""

import math

import numpy as np
from scipy import sparse

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import SOC
from cellgauge.errors import require_extra
from cellgauge.vehicle.cell_step import Duty, carry, linearise, load, too_cold, warmed
from cellgauge.vehicle.problem import Seen, SplitProblem

SMOOTHING_GPS = 0.02
"""The curvature given to each weight, without which the solver would crawl. It keeps the order of a step's weights."""
MOST_ITERATIONS = 200
"""This bounds a step's time. An unfinished plan is still safe, since only an allowed split is applied."""

_CHARGE, _HEAT = -2, -1


class Mpc:
    """A `Controller` that sees the demand over its horizon.

    What lies beyond is priced at the horizon's end: charge costs more as SOC falls, and heat as the limit nears.
    """

    def __init__(self, problem: SplitProblem) -> None:
        require_extra("hev", "osqp")
        import osqp

        self._problem, duty, tuning = problem, problem.duty, problem.vehicle.mpc
        steps, ways = tuning.horizon, problem.cell_w.shape[1]
        self._cell_w, self._cost_gps = (
            np.pad(table, ((0, steps), (0, 0))) for table in (problem.cell_w, problem.splits.cost_gps)
        )

        # Charge and heat are counted in steps of about the largest load, which keeps the matrix's entries near one.
        ocv_v = problem.battery.ocv_v(problem.vehicle.study.initial_soc)
        self._unit_a = max(float(abs(problem.cell_w[:, 2:]).max()) / ocv_v, problem.battery.cell.capacity_ah)
        self._unit_w = 0.2 * ocv_v * self._unit_a
        kept = math.exp(-duty.step_s / (duty.heat_capacity_j_per_k * duty.resistance_k_per_w))
        self._warmth_kept = kept ** np.arange(1, steps + 1)
        self._unit_soc = self._unit_a * duty.soc_per_a
        self._unit_k = self._unit_w * duty.resistance_k_per_w * (1 - kept)

        gps_per_cell_w = problem.battery.layout.cells * problem.work_g_per_j / problem.vehicle.motor.efficiency
        self._charge_gps = gps_per_cell_w * ocv_v * self._unit_a
        span_k = duty.max_temperature_c - duty.ambient_c
        self._heat_gps_per_k = tuning.heat_price * gps_per_cell_w * self._unit_w / span_k
        curvature = np.zeros((steps, ways + 2))
        curvature[:, :ways] = SMOOTHING_GPS
        curvature[-1, _CHARGE] = self._charge_gps * tuning.soc_gain * self._unit_soc
        curvature[-1, _HEAT] = self._heat_gps_per_k * self._unit_k

        self._price, self._plan = np.zeros((2, steps, ways + 2))
        self._lower, self._upper, self._duals = np.zeros((3, steps, ways + 5))
        self._lower[:, ways + 2] = self._upper[:, ways + 2] = 1.0
        self._lower[:, ways + 1] = -np.inf
        rows = _constraint_rows(steps, ways, kept)
        column_ends = rows.indptr[1:].reshape(steps, -1)[:, :ways].ravel()
        self._load_entries = np.r_[column_ends - 2, column_ends - 1]
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(sparse.diags(curvature.ravel())),
            self._price.ravel(),
            rows,
            self._lower.ravel(),
            self._upper.ravel(),
            verbose=False,
            scaling=0,
            adaptive_rho=False,
            rho=0.05,
            eps_abs=3e-4,
            eps_rel=0.0,
            check_termination=10,
            max_iter=MOST_ITERATIONS,
        )

    def __call__(self, step: int, seen: Seen) -> int:
        problem, ways = self._problem, len(seen.allowed)
        ahead = slice(step, step + len(self._plan))
        cell_w, cost_gps = self._cell_w[ahead], self._cost_gps[ahead]
        current_a, heat_w, possible = _foresee(
            problem.circuit, problem.duty, seen.state, seen.temperature_c, cell_w, self._plan
        )
        self._upper[:, :ways] = possible * (cell_w >= -seen.discharge_limit_w) * (cell_w <= seen.charge_limit_w)
        self._upper[0, :ways] = seen.allowed
        self._price[:, :ways] = cost_gps - cost_gps[:, :1]
        self._bound_and_price_states(seen, ways)
        self._solver.update(q=self._price.ravel(), l=self._lower.ravel(), u=self._upper.ravel())
        loads = np.r_[current_a.ravel() / self._unit_a, heat_w.ravel() / self._unit_w]
        self._solver.update(Ax=loads, Ax_idx=self._load_entries)
        self._solver.warm_start(x=self._plan.ravel(), y=self._duals.ravel())
        solution = self._solver.solve(raise_error=False)

        plan, duals = solution.x.reshape(self._plan.shape), solution.y.reshape(self._duals.shape)
        self._plan, self._duals = np.r_[plan[1:], plan[-1:]], np.r_[duals[1:], duals[-1:]]
        self._plan[:, ways:] -= plan[0, ways:]
        return int(np.argmax(np.where(seen.allowed, plan[0, :ways], -np.inf)))

    def _bound_and_price_states(self, seen: Seen, ways: int) -> None:
        """The bounds always admit a resting pack, so the program has a solution and needs no slack."""
        duty, vehicle, soc = self._problem.duty, self._problem.vehicle, seen.state[SOC]
        resting_c = duty.ambient_c + (seen.temperature_c - duty.ambient_c) * self._warmth_kept
        self._lower[:, ways] = min(duty.min_soc - soc, 0) / self._unit_soc
        self._upper[:, ways] = max(duty.max_soc - soc, 0) / self._unit_soc
        self._upper[:, ways + 1] = np.maximum(duty.max_temperature_c - resting_c, 0) / self._unit_k
        self._price[-1, _CHARGE] = -self._charge_gps * (1 + vehicle.mpc.soc_gain * (vehicle.study.initial_soc - soc))
        self._price[-1, _HEAT] = self._heat_gps_per_k * (resting_c[-1] - duty.ambient_c)


def _constraint_rows(steps: int, ways: int, warmth_kept: float) -> sparse.csc_matrix:
    """The constraints' matrix. The last two entries of a weight's column hold the place of its current and heat."""
    own = np.vstack([np.eye(ways + 2), np.zeros((3, ways + 2))])
    own[-3:, :ways] = 1.0
    own[_CHARGE, _CHARGE] = own[_HEAT, _HEAT] = -1.0
    before = np.zeros_like(own)
    before[_CHARGE, _CHARGE], before[_HEAT, _HEAT] = 1.0, warmth_kept
    rows = sparse.csc_matrix(sparse.kron(sparse.eye(steps), own) + sparse.kron(sparse.eye(steps, k=-1), before))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows


@kernel
def _foresee(
    circuit: Record, duty: Duty, state: Floats, temperature_c: float, cell_w: Floats, plan: Floats
) -> tuple[Floats, Floats, Floats]:
    """Linearise the cell along the last plan. Return each split's current and heat, and 1 where it is possible."""
    steps, ways = cell_w.shape
    currents_a, heats_w, possible = np.zeros((steps, ways)), np.zeros((steps, ways)), np.zeros((steps, ways))
    state = state.copy()
    for step in range(steps):
        source, planned_a, planned_w = linearise(circuit, duty, state, temperature_c), 0.0, 0.0
        for way in range(ways):
            current_a, heat_w, allowed = load(duty, source, cell_w[step, way])
            if allowed and not too_cold(duty, current_a, temperature_c):
                currents_a[step, way], heats_w[step, way], possible[step, way] = current_a, heat_w, 1.0
                planned_a += plan[step, way] * current_a
                planned_w += plan[step, way] * heat_w
        carry(circuit, duty, state, planned_a)
        temperature_c = warmed(duty, temperature_c, planned_w)
    return currents_a, heats_w, possible
