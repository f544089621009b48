"""Drive a hybrid over its cycle under a strategy, and add up what that took."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.cell.circuit import SOC
from cellgauge.serving.gauge.estimate import Estimate
from cellgauge.serving.gauge.monitor import Monitor
from cellgauge.vehicle.cell_step import allowed_powers, carry, deliver
from cellgauge.vehicle.dp import dynamic_programming
from cellgauge.vehicle.mpc import Mpc
from cellgauge.vehicle.problem import Controller, Seen, SplitProblem, rested_state
from cellgauge.vehicle.rules import conventional, on_off

STRATEGIES: dict[str, Callable[[SplitProblem], Controller]] = {
    "conventional": conventional,
    "on-off": on_off,
    "mpc": Mpc,
    "dp": dynamic_programming,
}


@dataclass(frozen=True)
class Totals:
    """What a trip took. `fuel_g` is `burnt_g` corrected for the change in stored energy, and CO2 follows it.

    `co2_g_per_km` is None for a vehicle that never moves. `unmet_kj` is at the gearbox's input.
    """

    fuel_g: float
    burnt_g: float
    co2_g_per_km: float | None
    distance_km: float
    final_soc: float
    max_temperature_c: float
    max_cell_current_a: float
    engine_starts: int
    unmet_s: float
    unmet_kj: float


@dataclass(frozen=True, eq=False)
class Trip:
    """The split taken in each step, and one cell at that step's end. `estimated_soc` is NaN without the gauge."""

    problem: SplitProblem
    way: NDArray[np.intp]
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    estimated_soc: Floats

    def taken(self, table: NDArray[np.generic]) -> Floats:
        """The values along the trip of one of the tables in `Splits`."""
        return table[np.arange(len(self.way)), self.way].astype(float)

    def totals(self) -> Totals:
        """Add the trip up."""
        problem, splits, step_s = self.problem, self.problem.splits, self.problem.duty.step_s
        burnt_g = step_s * float(self.taken(splits.fuel_gps).sum())
        fuel_g = burnt_g + float(problem.correction_g(self.soc[-1]))
        distance_km = step_s * float(problem.demand.speed_mps.sum()) / 1000
        unmet_w = self.taken(splits.unmet_nm) * problem.demand.shaft_radps
        return Totals(
            fuel_g=fuel_g,
            burnt_g=burnt_g,
            co2_g_per_km=fuel_g * problem.vehicle.engine.co2_per_fuel / distance_km if distance_km else None,
            distance_km=distance_km,
            final_soc=float(self.soc[-1]),
            max_temperature_c=float(self.temperature_c.max()),
            max_cell_current_a=float(abs(self.current_a).max()),
            engine_starts=int(np.sum(np.diff(self.taken(splits.engine_on)) > 0)),
            unmet_s=step_s * int(np.count_nonzero(unmet_w)),
            unmet_kj=step_s * float(unmet_w.sum()) / 1000,
        )


class _Bms:
    """The gauge behind noisy sensors. Its `state` has the SPKF's SOC, and polarisation from the measured current."""

    def __init__(self, problem: SplitProblem) -> None:
        battery, study = problem.battery, problem.vehicle.study
        soh = battery.cell.capacity_ah / battery.bundle.manifest.rated_capacity_ah
        self._problem, self._monitor = problem, Monitor(battery.bundle, initial_soh=soh)
        self._random, self._noise = np.random.default_rng(0), (study.current_noise_a, study.voltage_noise_v)
        self.state = rested_state(0.5)
        self.estimate: Estimate
        self.measure(0.0, 0.0, battery.ocv_v(study.initial_soc), study.ambient_c)

    def measure(self, time_s: float, current_a: float, voltage_v: float, temperature_c: float) -> None:
        current_a, voltage_v = self._random.normal((current_a, voltage_v), self._noise)
        self.estimate = self._monitor.update(time_s, current_a, voltage_v, temperature_c)
        carry(self._problem.circuit, self._problem.duty, self.state, current_a)
        self.state[SOC] = self.estimate.soc


def drive(problem: SplitProblem, controller: Controller, use_estimate: bool = False) -> Trip:
    """Simulate the trip. With `use_estimate`, the controller and the limits know only what the gauge tells them."""
    circuit, duty, steps = problem.circuit, problem.duty, len(problem.cell_w)
    state, temperature_c = rested_state(problem.vehicle.study.initial_soc), duty.ambient_c
    bms = _Bms(problem) if use_estimate or problem.gauge_limits else None
    known = bms.state if bms and use_estimate else state
    ways, trace = np.zeros(steps, np.intp), np.empty((steps, 5))
    discharge_w = charge_w = math.inf
    for step, powers_w in enumerate(problem.cell_w):
        allowed = allowed_powers(circuit, duty, known, temperature_c, powers_w)
        if bms and problem.gauge_limits:
            discharge_w, charge_w = bms.estimate.discharge_limit_w, bms.estimate.charge_limit_w
            allowed &= (powers_w >= -discharge_w) & (powers_w <= charge_w)
        ways[step] = controller(step, Seen(known, temperature_c, discharge_w, charge_w, allowed))
        current_a, voltage_v, temperature_c = deliver(circuit, duty, state, temperature_c, powers_w[ways[step]])
        if bms:
            bms.measure((step + 1) * duty.step_s, current_a, voltage_v, temperature_c)
        trace[step] = current_a, voltage_v, temperature_c, state[SOC], bms.estimate.soc if bms else math.nan
    return Trip(problem, ways, *trace.T)
