import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from cellgauge import Log
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.simulate import simulate
from cellgauge.vehicle.battery import make_battery
from cellgauge.vehicle.cycle import DriveCycle
from cellgauge.vehicle.engine import willans_map
from cellgauge.vehicle.powertrain import ENGINE_ONLY
from cellgauge.vehicle.problem import pose
from cellgauge.vehicle.spec import read_vehicle
from cellgauge.vehicle.trip import STRATEGIES, drive

HYBRID = ["on-off", "mpc", "dp"]


def cycle_of(time_s, speed_mps):
    return DriveCycle(np.array(time_s, float), np.array(speed_mps, float), np.zeros(len(time_s)))


TOWN = cycle_of([0, 5, 17, 35, 47, 55, 75, 90, 112, 120], [0, 0, 13, 12, 0, 0, 20, 19, 0, 0])


def problem_of(cycle=TOWN, soh_class=1, current_limit_a=math.inf, gauge_limits=False, **tables):
    vehicle = read_vehicle().changed(tables, "test")
    battery = make_battery(vehicle.cell, PackLayout(14, 6), soh_class)
    return pose(vehicle, willans_map(vehicle.engine), battery, cycle, current_limit_a, gauge_limits)


def trip_of(strategy, use_estimate=False, **changes):
    problem = problem_of(**changes)
    return drive(problem, STRATEGIES[strategy](problem), use_estimate)


@pytest.fixture(scope="module")
def trips():
    """Every strategy under a temperature limit that binds."""
    return {name: trip_of(name, study={"max_temperature_c": 24}) for name in STRATEGIES}


def test_cruising_burns_what_a_hand_calculation_gives():
    force_n = 2041 * 9.81 * 0.01 + 0.5 * 1.2 * 0.316 * 2.4207 * 25**2
    engine_radps = 25 / 0.37 * 4.41 * 0.6
    indicated_w = force_n * 25 / 0.9604 + 400 / 0.6 + (24 + 0.04 * engine_radps) * engine_radps
    totals = trip_of("conventional", cycle=cycle_of([0, 100], [25, 25])).totals()
    assert totals.fuel_g == pytest.approx(100 * indicated_w / 0.39 / 43000, rel=1e-4)
    assert totals.co2_g_per_km == pytest.approx(totals.fuel_g * 3.205 / 2.5)


def test_every_split_adds_up_to_the_demand_and_makes_no_energy():
    problem = problem_of()
    splits, demand = problem.splits, problem.demand
    total_nm = splits.engine_nm + splits.motor_nm + splits.brake_nm + splits.unmet_nm
    assert np.allclose(total_nm, demand.torque_nm[:, None])
    motor_w = splits.motor_nm * demand.shaft_radps[:, None]
    assert np.all(splits.pack_w + motor_w <= 0) and abs(motor_w).max() <= 27000.001
    assert not splits.engine_nm[~splits.engine_on].any() and not splits.pack_w[:, ENGINE_ONLY].any()


@pytest.mark.parametrize("strategy", HYBRID)
def test_the_plant_is_the_cell_simulator_and_delivers_the_power(trips, strategy):
    trip = trips[strategy]
    time_s = np.r_[0.0, trip.problem.demand.time_s]
    alone = simulate(trip.problem.battery.cell, Log(time_s, np.r_[0.0, trip.current_a], 0 * time_s), 0.5, 20.0)
    for name in ("voltage_v", "soc", "temperature_c"):
        assert np.allclose(getattr(alone, name)[1:], getattr(trip, name), atol=1e-9)
    assert np.allclose(84 * trip.current_a * trip.voltage_v, trip.taken(trip.problem.splits.pack_w), atol=0.01)


def test_strategies_rank_as_expected_and_hold_the_temperature(trips):
    fuel_g = {name: trip.totals().fuel_g for name, trip in trips.items()}
    assert fuel_g["dp"] <= fuel_g["mpc"] < fuel_g["on-off"] < fuel_g["conventional"]
    assert all(23 < trips[name].temperature_c.max() < 24.01 for name in HYBRID)
    assert trip_of("mpc", study={"max_temperature_c": math.inf}).temperature_c.max() > 26


def test_the_rule_stops_the_engine_whenever_the_motor_works(trips):
    trip, splits = trips["on-off"], trips["on-off"].problem.splits
    assert trip.taken(splits.motor_nm).max() > 0 and not trip.taken(splits.motor_nm * splits.engine_on).any()


def test_an_engine_that_cannot_stop_saves_little():
    running = trip_of("on-off", engine={"can_stop": False})
    assert running.taken(running.problem.splits.engine_on).all()
    assert trip_of("on-off").totals().fuel_g < running.totals().fuel_g < trip_of("conventional").totals().fuel_g


def test_foresight_saves_fuel_when_heat_is_scarce():
    near, far = (
        trip_of("mpc", study={"max_temperature_c": 22}, mpc={"horizon": horizon, "heat_price": 0}).totals().fuel_g
        for horizon in (1, 40)
    )
    assert far < near


def test_dp_matches_an_exhaustive_search():
    problem = problem_of(cycle_of([0, 1, 2, 3], [8, 6, 6, 6.3]), study={"step_s": 1})
    fuels_g = []
    for ways in itertools.product(range(12), repeat=3):
        trip = drive(problem, lambda step, seen, ways=ways: ways[step] if seen.allowed[ways[step]] else ENGINE_ONLY)
        fuels_g.append(trip.totals().fuel_g)
    found_g = drive(problem, STRATEGIES["dp"](problem)).totals().fuel_g
    assert found_g == pytest.approx(min(fuels_g), abs=0.02 * np.ptp(fuels_g))


def test_draining_the_pack_to_assist_the_engine_is_no_gain():
    problem = problem_of(cycle_of([0, 60], [25, 25]))
    drained = drive(problem, lambda step, seen: int(np.flatnonzero(seen.allowed)[-1])).totals()
    alone = drive(problem, STRATEGIES["conventional"](problem)).totals()
    assert drained.final_soc < 0.45 and drained.burnt_g < alone.fuel_g < drained.fuel_g


@pytest.mark.parametrize("strategy", HYBRID)
def test_limits_on_current_soc_and_voltage_hold(strategy):
    trip = trip_of(strategy, current_limit_a=10, study={"min_soc": 0.495, "max_soc": 0.505})
    assert 8 < abs(trip.current_a).max() < 10.01
    assert trip.soc.min() > 0.4949 and trip.soc.max() < 0.5051
    assert trip_of(strategy, study={"initial_soc": 0.88}).voltage_v.max() < 4.201


def test_the_controller_acts_on_the_estimate():
    narrow = {"min_soc": 0.49, "max_soc": 0.51, "voltage_noise_v": 0.02}
    knowing, believing = (trip_of("mpc", use_estimate, study=narrow) for use_estimate in (False, True))
    assert np.isnan(knowing.estimated_soc).all() and abs(believing.estimated_soc - believing.soc)[-1] < 0.02
    assert np.any(knowing.way != believing.way)


def test_the_gauges_limits_bind_before_the_current_ratings_do():
    problem = problem_of(gauge_limits=True, study={"initial_soc": 0.85})
    rated, gauged = (
        drive(posed, STRATEGIES["on-off"](posed)) for posed in (replace(problem, gauge_limits=False), problem)
    )
    assert gauged.current_a.max() < rated.current_a.max() < 6.61


def test_a_hard_launch_revs_the_engine():
    problem = problem_of(cycle_of([0, 3], [0, 12]))
    assert problem.demand.torque_nm[0] > 183 and not problem.splits.unmet_nm.any()


def test_an_aged_pack_saves_less(trips):
    assert trip_of("dp", soh_class=5, study={"max_temperature_c": 24}).totals().fuel_g > trips["dp"].totals().fuel_g


@pytest.mark.parametrize("strategy", HYBRID)
def test_the_motor_covers_some_of_what_the_engine_cannot(strategy):
    sprint = cycle_of([0, 5], [15, 40])
    assert (
        0 < trip_of(strategy, cycle=sprint).totals().unmet_kj < trip_of("conventional", cycle=sprint).totals().unmet_kj
    )
