"""A pack's limits obey every thermometer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge

pytestmark = pytest.mark.filterwarnings("ignore:.*(temperatures for 6 groups|odd in degC)")

LIMITS = ["discharge_limit_a", "charge_limit_a", "discharge_limit_w", "charge_limit_w"]
ROWS = 30


@pytest.fixture(scope="module")
def cell(cell_bundle_path):
    """Its resistance doubles from 30 to 10 °C, and it takes no charge below freezing."""
    bundle = cellgauge.load(cell_bundle_path)
    model, power = bundle.circuits[0], replace(bundle.manifest.power, min_charge_temperature_c=0, max_discharge_a=40)
    colder = np.interp(model.temperature_c, [10, 30], [2.0, 1.0])
    model = replace(model, resistance_ohm=model.resistance_ohm * colder)
    return replace(bundle, manifest=replace(bundle.manifest, power=power), circuits=(model,))


def log_of(**temperatures):
    voltages = {f"V{group}": 3.75 for group in range(1, 7)}
    return pd.DataFrame({"time_s": np.arange(float(ROWS)), "current_a": 0.0, **voltages, **temperatures})


def pack_of(cell, sensors=None, **temperatures):
    return cellgauge.estimate_pack(cell, log_of(**temperatures), "6s1p", sensors=sensors).pack


def then(first, later):
    return np.r_[np.full(10, float(first)), np.full(ROWS - 10, later)]


@pytest.mark.parametrize("odd", ["T1", "T2", "T3"])
@pytest.mark.parametrize("sensors", [None, {"T1": [1, 2], "T2": "3-4", "T3": "5,6"}, {"T1": "1-6", "T2": 1}])
def test_the_hottest_and_the_coldest_reading_bind(cell, odd, sensors):
    mild = dict.fromkeys(("T1", "T2", "T3"), 28.0)
    hot, cold = (pack_of(cell, sensors, **mild | {odd: then(28, value)})[LIMITS] for value in (90, -5))
    assert (hot[:10] > 0).all(axis=None) and (hot[10:] == 0).all(axis=None)
    assert (cold.charge_limit_w[10:] == 0).all()
    all_cold_a = pack_of(cell, temperature_c=then(28, -5)).discharge_limit_a.iloc[-1]
    assert cold.discharge_limit_a.iloc[-1] == pytest.approx(all_cold_a, rel=0.05)
    assert all_cold_a < 0.8 * cold.discharge_limit_a[9]


@pytest.mark.parametrize(
    "others",
    [{"Pack temperature": 25.0}, {f"T{group}": 25.0 for group in range(1, 7)}],
    ids=["one for the pack", "one for each group"],
)
@pytest.mark.parametrize("name", ["T7", "Max Cell Temp", "NTC 2", "Module 2 Temperature (°C)", "temp_sensor_9", "Tmax"])
def test_a_further_thermometer_binds(cell, others, name):
    assert (pack_of(cell, **others, **{name: 90.0})[LIMITS] == 0).all(axis=None)


@pytest.mark.parametrize("name", ["FET temp", "Ambient Temperature", "Max temp cell", "Temp limit", "attempt 1"])
def test_what_is_no_cells_temperature_does_not(cell, name):
    pd.testing.assert_frame_equal(pack_of(cell, T1=25.0, **{name: 90.0}), pack_of(cell, T1=25.0))


def test_any_column_can_be_made_a_thermometer_or_left_out(cell):
    assert pack_of(cell, {"Busbar": 2}, T1=25.0, **{"Busbar (K)": 363.0}).discharge_limit_w.max() == 0
    for left_out, kept in (("T1", "T2"), ("T2", "T1")):
        without = pack_of(cell, {left_out: "none"}, **{left_out: 90.0, kept: 25.0})
        pd.testing.assert_frame_equal(without, pack_of(cell, T1=25.0))


def test_placed_thermometers_equal_one_for_each_group(cell):
    own = {f"T{group}": 10.0 if group < 3 else 30.0 for group in range(1, 7)}
    placed = pack_of(cell, {"T1": "1-2", "T2": range(3, 7)}, T1=10.0, T2=30.0)
    pd.testing.assert_frame_equal(placed, pack_of(cell, **own))


def test_a_placed_thermometer_spares_the_other_groups(cell):
    nearly_empty = {"V6": 3.5, "T1": 10.0, "T2": 30.0}
    placed, anywhere = (pack_of(cell, sensors, **nearly_empty) for sensors in ({"T1": "1-2", "T2": "3-6"}, None))
    assert (anywhere.discharge_limit_a < 0.9 * placed.discharge_limit_a).all()


@pytest.mark.parametrize("later", [np.nan, 999.0, -40.0])
def test_a_hot_thermometer_that_falls_silent_still_binds(cell, later):
    assert (pack_of(cell, T1=25.0, T2=then(90, later))[LIMITS] == 0).all(axis=None)


@pytest.mark.parametrize("code", [-127.0, -40.0])
def test_a_failed_thermometer_is_flagged_and_halves_the_limits(cell, code):
    failed, whole = pack_of(cell, T1=25.0, T2=then(25, code)), pack_of(cell, T1=25.0, T2=25.0)
    assert list(failed["flags"].str.contains("sensor_stuck")) == [False] * 10 + [True] * (ROWS - 10)
    np.testing.assert_allclose(failed[LIMITS][10:], whole[LIMITS][10:] / 2, rtol=0.02)


def test_a_blip_of_a_loggers_code_changes_nothing(cell):
    blips = np.full(ROWS, 25.0)
    blips[[5, 20]] = 85.0, -40.0
    pd.testing.assert_frame_equal(pack_of(cell, T1=25.0, T2=blips), pack_of(cell, T1=25.0, T2=25.0))


def test_a_thermometer_that_never_works_is_named(cell):
    with pytest.warns(cellgauge.CellgaugeWarning, match="no possible temperature in 'T2'"):
        pack = pack_of(cell, {"T1": "1-3", "T2": "4-6"}, T1=10.0, T2=-127.0)
    pd.testing.assert_frame_equal(pack, pack_of(cell, T1=10.0))


@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        (["Temp 1=1-3", "temp2=4", "temp2=5, 6"], 0, "Discharge limit:  0 W"),
        (["Temp 1"], 2, "as in T1=1-3,7"),
        (["Temp 9=1"], 2, "one of: 'Temp 1 (°C)', 'Temp 2 (°C)'."),
        (["Temp 1=7"], 2, "from 1 to 6"),
        (["Temp 1=3-1"], 2, "such as 1-3,7"),
        (["Temp 1="], 2, "such as 1-3,7"),
        (["Temp 1=1", "temp1=2"], 2, "given twice"),
    ],
)
def test_the_command_places_sensors(cli, cell_bundle_path, settings, status, words):
    log_of(**{"Temp 1 (°C)": 25.0, "Temp 2 (°C)": 90.0}).to_csv("bms.csv", index=False)
    done = cli("estimate-pack", cell_bundle_path, "bms.csv", "--pack", "6s1p", *(f"--sensor={s}" for s in settings))
    assert done.status == status and words in done.out + done.err
