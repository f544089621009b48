"""The problem that every strategy solves: which split to take at each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats, Record
from cellgauge.bundle.migrations import trusted_limits
from cellgauge.cell.circuit import CELL_STATES, HYSTERESIS, SOC
from cellgauge.cell.model import pack_circuits
from cellgauge.cell.simulate import rested_hysteresis
from cellgauge.errors import CellgaugeError
from cellgauge.vehicle.battery import Battery, Ratings
from cellgauge.vehicle.cell_step import Duty, linearise
from cellgauge.vehicle.cycle import DriveCycle
from cellgauge.vehicle.engine import FuelMap
from cellgauge.vehicle.powertrain import Demand, Splits, demand_of, splits_of
from cellgauge.vehicle.spec import Study, Vehicle


class Seen(NamedTuple):
    """What a controller knows of a cell before a step. The power limits are positive, and infinite if not in use."""

    state: Floats
    temperature_c: float
    discharge_limit_w: float
    charge_limit_w: float
    allowed: NDArray[np.bool_]
    """Which of this step's splits keep within every limit. `ENGINE_ONLY` always does."""


Controller = Callable[[int, Seen], int]
"""Given a step's number and what is seen, return the column of an allowed split."""


@dataclass(frozen=True, eq=False)
class SplitProblem:
    """A vehicle and its battery on a cycle.

    Attributes
    ----------
    cell_w
        Each split's power per cell.
    work_g_per_j
        The fuel for a joule at the crankshaft, where the engine is at its best.
    gauge_limits
        Whether the gauge's power limits apply.
    """

    vehicle: Vehicle
    battery: Battery
    demand: Demand
    splits: Splits
    cell_w: Floats
    circuit: Record
    duty: Duty
    work_g_per_j: float
    gauge_limits: bool

    def correction_g(self, final_soc: Floats | float) -> Floats:
        """The fuel that would bring the pack back to its initial energy, or less that which a surplus would save.

        The losses of storage count against the strategy both ways, so that neither draining nor filling is a gain.
        """
        study = self.vehicle.study
        spent_j = self.battery.stored_j(study.initial_soc) - self.battery.stored_j(final_soc)
        return self.work_g_per_j * spent_j * study.storage_efficiency ** -np.sign(spent_j)


def rested_state(soc: float) -> Floats:
    """The state of a cell that has rested at this SOC."""
    state = np.zeros(CELL_STATES)
    state[SOC], state[HYSTERESIS] = soc, rested_hysteresis(soc)
    return state


def pose(
    vehicle: Vehicle,
    fuel_map: FuelMap,
    battery: Battery,
    cycle: DriveCycle,
    current_limit_a: float = math.inf,
    gauge_limits: bool = False,
) -> SplitProblem:
    """Work out all that does not depend on the strategy. The current limit is per cell, in either direction."""
    if not current_limit_a > 0:
        raise CellgaugeError(f"The current limit is {current_limit_a:g}. Give a positive number of amperes per cell.")
    circuit, cells = pack_circuits([battery.cell])[0], battery.layout.cells
    duty = _duty(vehicle, battery, float(current_limit_a), gauge_limits)

    # The splits are spread over the power that the cell can reach, so that few are wasted.
    emf_v, resistance_ohm, _ = linearise(circuit, duty, rested_state(0.5), duty.ambient_c)
    discharge_a = min(max(emf_v - max(duty.min_voltage_v, emf_v / 2), 0) / resistance_ohm, duty.max_discharge_a)
    charge_a = min(max(duty.max_voltage_v - emf_v, 0) / resistance_ohm, duty.max_charge_a)
    discharge_w = cells * discharge_a * (emf_v - resistance_ohm * discharge_a)
    charge_w = cells * charge_a * (emf_v + resistance_ohm * charge_a)

    demand = demand_of(vehicle, cycle)
    splits = splits_of(vehicle, fuel_map, demand, discharge_w, charge_w)
    work_g_per_j = fuel_map.best_g_per_j(vehicle.engine)
    return SplitProblem(
        vehicle, battery, demand, splits, splits.pack_w / cells, circuit, duty, work_g_per_j, gauge_limits
    )


def _check_start(study: Study, ratings: Ratings) -> None:
    if study.ambient_c >= ratings.max_temperature_c:
        raise CellgaugeError(
            f"The bundle's cell is limited to {ratings.max_temperature_c:g} °C, and the study's ambient_c is "
            f"{study.ambient_c:g}. Lower it in the [study] table of --vehicle, or give --max-temperature inf."
        )
    lowest, highest = max(study.min_soc, ratings.min_soc), min(study.max_soc, ratings.max_soc)
    if not (lowest <= study.initial_soc <= highest and lowest < highest):
        raise CellgaugeError(
            f"The bundle's cell is limited to SOC {ratings.min_soc:g} to {ratings.max_soc:g}, and the study starts at "
            f"{study.initial_soc:g}, within {study.min_soc:g} to {study.max_soc:g}. Set initial_soc, min_soc and "
            "max_soc to suit the cell in the [study] table of --vehicle."
        )


def _duty(vehicle: Vehicle, battery: Battery, current_limit_a: float, gauge_limits: bool) -> Duty:
    study, rated, kept = vehicle.study, trusted_limits(battery.bundle.manifest), battery.ratings
    _check_start(study, kept)
    duty = Duty(
        step_s=study.step_s,
        soc_per_a=study.step_s / (3600 * battery.cell.capacity_ah),
        ambient_c=study.ambient_c,
        heat_capacity_j_per_k=battery.thermal.heat_capacity_j_per_k,
        resistance_k_per_w=battery.thermal.resistance_k_per_w,
        max_temperature_c=min(study.max_temperature_c, kept.max_temperature_c),
        min_charge_temperature_c=kept.min_charge_temperature_c,
        min_soc=max(study.min_soc, kept.min_soc),
        max_soc=min(study.max_soc, kept.max_soc),
        min_voltage_v=rated.min_voltage_v,
        max_voltage_v=rated.max_voltage_v,
        max_discharge_a=min(current_limit_a, (rated if gauge_limits else kept).max_discharge_a),
        max_charge_a=min(current_limit_a, (rated if gauge_limits else kept).max_charge_a),
    )
    return Duty._make(map(float, duty))  # an integer would compile every kernel again
