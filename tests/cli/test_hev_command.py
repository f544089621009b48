import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
