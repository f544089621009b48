import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.pipelines.hev import Case, run_case


@pytest.fixture
def hev(cli):
    Path("town.csv").write_text("Time (s),Speed (km/h)\n0,0\n4,0\n16,45\n30,40\n40,0\n")
    return lambda *arguments: cli("hev", "town.csv", *arguments)


def test_json_is_all_that_is_printed_and_the_files_agree_with_it(hev):
    done = hev("--json", "--out", "out")
    result, steps = json.loads(done.out), pd.read_csv("out/town-mpc.csv")
    assert result["simulated"] and 0 < result["fuel_g"] < result["conventional_fuel_g"]
    assert result["burnt_g"] == pytest.approx(0.5 * steps.fuel_gps.sum())
    assert result["final_soc"] == pytest.approx(steps.soc.iloc[-1])
    assert result["max_temperature_c"] == pytest.approx(steps.temperature_c.max())
    assert Path("out/town-mpc.png").read_bytes().startswith(b"\x89PNG")


def test_unmet_demand_is_reported(hev):
    Path("lorry.toml").write_text("[body]\nmass_kg = 30000\n")
    done = hev("--vehicle", "lorry.toml", "--strategy", "on-off")
    assert done.status == 0 and "falls short of town" in done.err and "Simulated" in done.out


def test_a_parked_car_has_no_co2_per_km(cli):
    Path("parked.csv").write_text("Time (s),Speed (km/h)\n0,0\n10,0\n")
    assert json.loads(cli("hev", "parked.csv", "--json").out)["co2_g_per_km"] is None


def test_a_map_in_rpm_is_the_same_map(hev):
    fuels_g = []
    for corner, fastest in (("Nm by rad/s", 200 * np.pi), ("Nm by rpm", 6000)):
        Path("map.csv").write_text(f"{corner},0,{fastest}\n0,0,1\n400,0,17\n")
        fuels_g.append(json.loads(hev("--fuel-map", "map.csv", "--strategy", "conventional", "--json").out)["fuel_g"])
    assert fuels_g[0] == pytest.approx(fuels_g[1]) and fuels_g[0] > 10


@pytest.mark.filterwarnings("ignore:The bundle has no thermal model")
def test_a_bundle_gives_the_cell_of_its_class(hev, bundle, bundle_path):
    case = Case(Path("town.csv"), bundle=str(bundle_path), soh_class=3, use_estimate=True, gauge_limits=True)
    trip = run_case(case).trip
    moved_ah = 0.5 * trip.current_a.sum() / 3600
    assert moved_ah != 0 and trip.soc[-1] - 0.5 == pytest.approx(moved_ah / bundle.circuits[2].capacity_ah)


@pytest.fixture
def rated(hev, cell_bundle_path):
    """Write `rated.bundle`, whose cell has these limits, and give the options that use it."""

    def save(**limits):
        cell = cellgauge.load(cell_bundle_path)
        power = replace(cell.manifest.power, **{"max_discharge_a": 6, "max_charge_a": 2} | limits)
        replace(cell, manifest=replace(cell.manifest, power=power)).save("rated.bundle")
        return "--bundle", "rated.bundle"

    return save


def steps_of(strategy, **options):
    return run_case(Case(Path("town.csv"), strategy=strategy, bundle="rated.bundle", **options)).trip


@pytest.mark.parametrize("strategy", ["on-off", "mpc", "dp"])
def test_a_bundles_cell_keeps_to_its_own_limits(rated, strategy):
    rated()
    free = steps_of(strategy)
    assert -6.03 < free.current_a.min() < -0.5 and 0.5 < free.current_a.max() < 2.01
    rise_k, swing = free.temperature_c.max() - 20, abs(free.soc - 0.5).max()
    rated(max_temperature_c=20 + rise_k / 2)
    assert steps_of(strategy).temperature_c.max() - 20 < 0.51 * rise_k
    rated(min_soc=0.5 - swing / 2, max_soc=0.5 + swing / 2)
    assert abs(steps_of(strategy).soc - 0.5).max() < 0.51 * swing
    for no_charge in ({"min_charge_temperature_c": 25}, {"max_charge_a": 0}):
        rated(**no_charge)
        assert steps_of(strategy).current_a.max() <= 0


def test_a_number_only_tightens_a_bundles_limits_and_inf_lifts_them_aloud(hev, rated):
    def run(*options):
        done = hev(*rated(max_temperature_c=45), "--json", *options)
        return json.loads(done.out)["max_cell_current_a"], done.err

    assert "6 A of discharge, 2 A of charge, 45 °C" in hev(*rated(max_temperature_c=45)).out
    usual_a, told = run()
    assert "limit" not in told and run("--max-current", 1)[0] < 1.01 < usual_a
    kept_a, told = run("--max-current", 30, "--max-temperature", 70)
    assert kept_a == usual_a and "2 A of charge hold" in told and "45 °C holds" in told
    lifted_a, told = run("--max-current", "inf", "--max-temperature", "inf")
    assert lifted_a > 7 and "are lifted" in told and "45 °C is lifted" in told


@pytest.mark.parametrize(
    ("limits", "remedy"),
    [({"max_temperature_c": 15}, "ambient_c = 10"), ({"min_soc": 0.6}, "initial_soc = 0.7")],
)
def test_a_study_that_starts_beyond_the_cells_limits_is_refused(hev, rated, limits, remedy):
    done = hev(*rated(**limits))
    assert done.status == 2 and remedy.split()[0] in done.err
    Path("car.toml").write_text(f"[study]\n{remedy}")
    assert hev(*rated(**limits), "--vehicle", "car.toml").status == 0


@pytest.mark.parametrize(
    ("option", "value", "content", "message"),
    [
        ("--strategy", "best", None, "conventional, on-off, mpc, dp"),
        ("--pack", "big", None, "14s6p"),
        ("--soh-class", "6", None, "to 5"),
        ("--horizon-steps", "0", None, "--horizon-steps"),
        ("--max-temperature", "nan", None, "--max-temperature"),
        ("--max-temperature", "10", None, "above ambient_c"),
        ("--max-current", "-3", None, "positive"),
        ("--out", "town.csv", None, "--out"),
        ("--fuel-map", "absent.csv", None, "absent.csv"),
        ("--fuel-map", "map.csv", "Nm,0,600\n0,0,1\n400,,17\n", "line 3: a number is missing"),
        ("--fuel-map", "map.csv", "Nm,0,6000\n0,0,1\n400,0,17\n", "rpm"),
        ("--fuel-map", "map.csv", "Nm,0,600\n0,300,300\n400,250,250\n", "g/kWh"),
        ("--fuel-map", "town.csv", None, "other than speeds"),
        ("--full-throttle", "most.csv", "speed,torque\n300,200\n100,100\n", "must rise"),
        ("--vehicle", "car.toml", "[body]\nmass = 900\n", "car.toml: body.mass: there is no such key"),
        ("--vehicle", "car.toml", "body = 3\n", "car.toml: body"),
        ("--vehicle", "car.toml", "[gearbox]\nratios = [3, 1]\n", "one entry fewer"),
    ],
)
def test_a_mistake_gets_one_message(hev, option, value, content, message):
    if content:
        Path(value).write_text(content)
    done = hev(option, value)
    assert (done.status, done.out) == (2, "") and message in done.err and done.err.count("\n") == 1


def test_udds_with_the_measured_map(measured):
    conventional, rule, mpc, bound = (
        run_case(Case(measured / "vehicle/udds.csv", "14s6p", strategy, measured / "vehicle/fuel_map_gps.csv")).totals
        for strategy in ("conventional", "on-off", "mpc", "dp")
    )
    assert conventional.fuel_g == pytest.approx(699.9, rel=0.1)
    assert bound.fuel_g <= mpc.fuel_g < rule.fuel_g
    assert mpc.max_temperature_c < 55.5 and mpc.unmet_s == 0
