import numpy as np
import pandas as pd
import pytest

from cellgauge.errors import CellgaugeWarning
from cellgauge.vehicle.cycle import DriveCycle, read_cycle
from cellgauge.vehicle.electric import ElectricDrive
from cellgauge.vehicle.road_load import RoadLoad


@pytest.fixture
def trip(tmp_path):
    """Up to 72 km/h in 20 s, 60 s at that speed, and 20 s to stop: 1.6 km."""
    speed_kph = np.interp(np.arange(101), [0, 20, 80, 100], [0, 72, 72, 0])
    pd.DataFrame({"Time (s)": np.arange(101), "Speed (km/h)": speed_kph}).to_csv(tmp_path / "trip.csv", index=False)
    return tmp_path / "trip.csv"


def test_the_work_of_a_frictionless_car_is_its_kinetic_and_potential_energy():
    time_s = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, 40))
    cycle = DriveCycle(time_s, np.sqrt(time_s - time_s[0]), np.full(40, 0.05))
    work_j = RoadLoad(1000, 0, 0, rotating_mass_kg=50).wheel_power_w(cycle) @ cycle.step_s
    height_m = 1000 * cycle.distance_km * np.sin(np.arctan(0.05))
    assert work_j == pytest.approx(1050 * cycle.speed_mps[-1] ** 2 / 2 + 1000 * 9.81 * height_m)


def test_losses_cost_power_both_ways():
    drive = ElectricDrive(efficiency=0.8, regeneration=0.5, auxiliary_w=100)
    assert drive.pack_power_w(np.array([800.0, 0.0, -1000.0])) == pytest.approx([-1100, -100, 300])


@pytest.mark.parametrize(
    ("header", "speed_mps"), [("cycSecs,cycMps", 9), ("Time / s,Speed [km/h]", 2.5), ("time_s,speed_mph", 4.02336)]
)
def test_units_come_from_the_header(tmp_path, header, speed_mps):
    (tmp_path / "cycle.csv").write_text(f"{header}\n0,0\n1,9\n")
    assert read_cycle(tmp_path / "cycle.csv").speed_mps[-1] == pytest.approx(speed_mps)


def test_a_missing_unit_is_mentioned(tmp_path):
    (tmp_path / "cycle.csv").write_text("time,speed\n0,0\n1,2\n")
    with pytest.warns(CellgaugeWarning, match="m/s"):
        read_cycle(tmp_path / "cycle.csv")


def test_udds_has_its_published_length(measured):
    assert read_cycle(measured / "vehicle" / "udds.csv").distance_km == pytest.approx(7.45 * 1.609, abs=0.02)


def test_simulate_takes_the_profile(cli, trip, cell_bundle_path):
    done = cli("drive-profile", trip, "--capacity", 3, "--out", "load.bdf.csv", "--repeat", 3, "--rest", 50)
    assert done.status == 0 and "4.80 km in 450 s" in done.out
    current_a = pd.read_csv("load.bdf.csv")["Current / A"]
    cruising_w = 20 * (1521 * 9.81 * 0.012 + 0.5 * 1.225 * 0.29 * 2.27 * 20**2)
    assert current_a[[50, 200, 350]].tolist() == pytest.approx([-3 * cruising_w / (360 * 65)] * 3)
    assert current_a[85] > 0 and not current_a[101:151].any()
    assert cli("simulate", cell_bundle_path, "load.bdf.csv", "--out", "out", "--initial-soc", 0.8).status == 0
    assert pd.read_csv("out/load.csv").soc.iloc[-1] == pytest.approx(0.8 + current_a.sum() / 3600 / 3, abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("0,0\n1,2\n1,3", [], "line 4: the time does not rise"),
        ("0,0\n1,\n2,3", [], "line 3: a number is missing"),
        ("0,0\n1,50", [], "faster than tyres allow"),
        ("0,0\n1,2", ["--efficiency", 90], "not percent"),
        ("0,0\n1,2", ["--mass", 0], "mass_kg is 0"),
        ("0,0\n1,2", ["--rest", 1e30], "smaller --repeat or --rest"),
        ("0,0\n1,2", ["--out", "cycle.csv"], "is an input"),
    ],
)
def test_mistakes_are_named_and_write_nothing(cli, tmp_path, rows, options, message):
    (tmp_path / "cycle.csv").write_text(f"time_s,speed_mps\n{rows}\n")
    done = cli("drive-profile", "cycle.csv", "--capacity", 3, "--out", "load.csv", *options)
    assert done.status == 2 and message in done.err
    assert not (tmp_path / "load.csv").exists()
