"""The backward model of a P2 hybrid: from a speed trace to the ways in which engine and motor can follow it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.vehicle.cycle import DriveCycle
from cellgauge.vehicle.engine import FuelMap, full_throttle_nm
from cellgauge.vehicle.road_load import RoadLoad
from cellgauge.vehicle.spec import Vehicle

MOST_STEPS = 40_000

ENGINE_ONLY, ELECTRIC = 0, 1
"""The first two columns of `Splits`. The rest generate and then assist, at these shares of the pack's power."""
_GENERATING = np.array([0.04, 0.08, 0.14, 0.21, 0.3, 0.4, 0.52, 0.65, 0.8, 0.95])
_ASSISTING = np.array([0.1, 0.25, 0.5, 0.8])

UNMET_G_PER_J = 1e-3
"""What a strategy pays for falling short. It is over ten times the price of work, so that it never does by choice."""


@dataclass(frozen=True, eq=False)
class Demand:
    """What each step asks of the gearbox's input shaft. `time_s` is the step's end, and gears count from 1."""

    time_s: Floats
    speed_mps: Floats
    gear: NDArray[np.intp]
    shaft_radps: Floats
    torque_nm: Floats


@dataclass(frozen=True, eq=False)
class Splits:
    """The ways to meet the demand, with a row for each step and a column for each way.

    Torques are at the gearbox's input, and add up to the demand. `brake_nm` is all that is braked away, by the dragged
    engine too. Positive `pack_w` charges. A way that a step does not offer is a copy of `ENGINE_ONLY`.
    """

    engine_on: NDArray[np.bool_]
    engine_nm: Floats
    motor_nm: Floats
    brake_nm: Floats
    unmet_nm: Floats
    fuel_gps: Floats
    pack_w: Floats
    cost_gps: Floats
    """Fuel, and the penalty for unmet demand: what strategies minimise."""


def demand_of(vehicle: Vehicle, cycle: DriveCycle) -> Demand:
    """Follow a cycle in even steps. The gear goes by speed, and drops where the engine alone would fall short."""
    cycle, body, gearbox = _resampled(cycle, vehicle.study.step_s), vehicle.body, vehicle.gearbox
    road_load = RoadLoad(**body.model_dump(exclude={"wheel_radius_m", "accessory_w"}))
    speed_mps, force_n = cycle.step_speed_mps[1:], road_load.wheel_force_n(cycle)[1:]
    radians_per_m = np.array(gearbox.ratios) * gearbox.final_drive / body.wheel_radius_m
    shaft_radps = np.outer(speed_mps, radians_per_m)
    torque_nm = np.outer(force_n * gearbox.efficiency ** -np.sign(force_n), 1 / radians_per_m)

    _, _, available_nm = _engine_at(vehicle, shaft_radps)
    short_w = np.maximum(torque_nm - available_nm, 0) * shaft_radps
    scheduled = np.searchsorted(gearbox.upshift_kmh, 3.6 * speed_mps)
    shifts = abs(np.arange(len(radians_per_m)) - scheduled[:, None])
    gear = np.lexsort((shifts, short_w))[:, 0]
    engaged = np.arange(len(gear)), gear
    return Demand(cycle.time_s[1:], speed_mps, gear + 1, shaft_radps[engaged], torque_nm[engaged])


def splits_of(vehicle: Vehicle, fuel_map: FuelMap, demand: Demand, discharge_w: float, charge_w: float) -> Splits:
    """List the ways to meet each step's demand, for a pack that can give and take about this much power.

    A running engine carries the accessories. A stopped one is declutched, and the pack carries them.
    """
    motor, accessory_w = vehicle.motor, vehicle.body.accessory_w
    shaft_radps, asked_nm = demand.shaft_radps[:, None], demand.torque_nm[:, None]
    engine_radps, alternator_nm, available_nm = _engine_at(vehicle, _launch_radps(vehicle, demand)[:, None])
    nm_per_w = np.divide(1, shaft_radps, out=np.zeros_like(shaft_radps), where=shaft_radps > 0)
    strongest_nm = np.minimum(motor.max_torque_nm * motor.ratio, motor.max_power_w * nm_per_w)
    driving, driving_nm = asked_nm > 0, np.maximum(asked_nm, 0)
    electric = driving_nm <= strongest_nm

    spare_nm = np.where(driving, np.maximum(available_nm - asked_nm, 0), -asked_nm)
    generating_nm = _GENERATING * min(charge_w / motor.efficiency, motor.max_power_w) * nm_per_w
    assisting_nm = _ASSISTING * min(discharge_w * motor.efficiency, motor.max_power_w) * nm_per_w
    motor_nm = np.hstack(
        [
            np.zeros_like(asked_nm),
            np.where(electric, driving_nm, 0),
            -np.minimum(generating_nm, np.minimum(spare_nm, strongest_nm)),
            np.minimum(assisting_nm, np.minimum(driving_nm, strongest_nm)),
        ]
    )
    engine_on = np.ones(motor_nm.shape, bool)
    if vehicle.engine.can_stop:
        engine_on[:, [ELECTRIC]] = ~electric
        engine_on[:, ELECTRIC + 1 : -len(_ASSISTING)] = driving

    left_nm = asked_nm - motor_nm
    engine_nm = engine_on * np.clip(left_nm, 0, available_nm)
    brake_nm, unmet_nm = np.minimum(left_nm, 0), np.maximum(left_nm - engine_nm, 0)
    dragged_nm = np.where(shaft_radps >= engine_radps, brake_nm, 0)  # a slipping clutch cannot turn the engine
    fuel_gps = engine_on * fuel_map.rate_gps(engine_nm + dragged_nm + alternator_nm, engine_radps)
    pack_w = -motor_nm * shaft_radps * motor.efficiency ** -np.sign(motor_nm) - accessory_w * ~engine_on
    cost_gps = fuel_gps + UNMET_G_PER_J * unmet_nm * shaft_radps
    return Splits(engine_on, engine_nm, motor_nm, brake_nm, unmet_nm, fuel_gps, pack_w, cost_gps)


def _engine_at(vehicle: Vehicle, shaft_radps: Floats) -> tuple[Floats, Floats, Floats]:
    """The engine's speed, the alternator's torque, and the torque left for the shaft. Below idle the clutch slips."""
    engine = vehicle.engine
    engine_radps = np.maximum(shaft_radps, engine.idle_radps)
    alternator_nm = vehicle.body.accessory_w / engine.alternator_efficiency / engine_radps
    return engine_radps, alternator_nm, np.maximum(full_throttle_nm(engine, engine_radps) - alternator_nm, 0)


def _launch_radps(vehicle: Vehicle, demand: Demand) -> Floats:
    """The shaft's speed, or in first gear a higher one that gives the engine enough torque while the clutch slips."""
    speeds_radps = np.linspace(vehicle.engine.idle_radps, vehicle.engine.full_throttle_radps[-1], 100)
    most_nm = np.maximum.accumulate(_engine_at(vehicle, speeds_radps)[2])
    needed_radps = speeds_radps[np.searchsorted(most_nm, np.minimum(demand.torque_nm, most_nm[-1]))]
    revving = (demand.gear == 1) & (demand.torque_nm > _engine_at(vehicle, demand.shaft_radps)[2])
    return np.maximum(demand.shaft_radps, revving * needed_radps)


def _resampled(cycle: DriveCycle, step_s: float) -> DriveCycle:
    duration_s = cycle.time_s[-1] - cycle.time_s[0]
    if duration_s > MOST_STEPS * step_s:
        raise CellgaugeError(
            f"{cycle.name} lasts {duration_s:,.0f} s, which is over {MOST_STEPS:,} steps of {step_s:g} s. "
            "Shorten it, or raise study.step_s in a --vehicle file."
        )
    time_s = cycle.time_s[0] + step_s * np.arange(math.ceil(duration_s / step_s) + 1)
    speed_mps, grade = (np.interp(time_s, cycle.time_s, values) for values in (cycle.speed_mps, cycle.grade))
    return DriveCycle(time_s, speed_mps, grade, cycle.name)
