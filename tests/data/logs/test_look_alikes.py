"""A plain log is not mistaken for a field logger's export that it resembles."""

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, read_log

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
TIME_S, START = 10.0 * np.arange(60), pd.Timestamp("2024-05-14 08:00:00")
DATES = START + pd.to_timedelta(TIME_S, "s")
READINGS = {"Current (A)": -1.0, "Voltage (V)": np.linspace(4.1, 3.8, 60)}
PLAIN = pd.DataFrame({"Time (s)": TIME_S} | READINGS)


def saved(folder, frame, above=""):
    (path := folder / "log.csv").write_text(above + frame.to_csv(index=False))
    return path


def assert_is_plain(log):
    np.testing.assert_allclose(np.c_[log.time_s, log.current_a, log.voltage_v], PLAIN)


@pytest.mark.parametrize("stamps", [TIME_S, START.timestamp() + TIME_S, DATES], ids=["elapsed", "unix", "text"])
@pytest.mark.parametrize("shared", ["discharged_mah", "cell_count"])
def test_a_tester_that_shares_names_with_px4(tmp_path, stamps, shared):
    columns = {"timestamp": stamps, "voltage_v": READINGS["Voltage (V)"], "current_a": -1.0, shared: 1}
    assert_is_plain(read_log(saved(tmp_path, pd.DataFrame(columns))))


@pytest.mark.parametrize("above", ["Parameter,Value\nCell,A1\n\n", "Name,Value,Unit\nCapacity,3,Ah\n\n"])
def test_settings_above_the_table_are_no_list_of_sensors(tmp_path, above):
    assert_is_plain(read_log(saved(tmp_path, PLAIN, above)))


@pytest.mark.parametrize("other", [{"Last updated": "2024-06-01 10:00:00"}, {"Device Time": 1000 * TIME_S}])
def test_a_column_named_date_comes_before_an_apps_stamps(tmp_path, other):
    assert_is_plain(log := read_log(saved(tmp_path, pd.DataFrame({"Date": DATES} | READINGS | other))))
    assert log.unix_time_s[0] == START.timestamp()


def test_steps_named_min_and_max_are_no_totals(tmp_path):
    assert_is_plain(read_log(saved(tmp_path, pd.DataFrame({"Step": np.repeat(["Min", "Max"], 30)}).join(PLAIN))))


@pytest.mark.parametrize(("first", "name"), [("Step", "CC"), ("Cell", "A1"), ("", "")])
def test_one_min_and_one_max_under_a_column_of_names_are_totals(tmp_path, first, name):
    path = saved(tmp_path, pd.DataFrame({first: [name] * 60}).join(PLAIN))
    path.write_text(path.read_text() + "Min,0,-1,3.8\nMax,590,-1,4.1\nAverage,295,-1,3.95\n")
    assert_is_plain(read_log(path))


@pytest.mark.parametrize("cold_c", [-10.5, -10.125])
def test_a_bms_thermometer_below_zero_may_have_a_decimal_comma(tmp_path, cold_c):
    PLAIN.assign(**{"Cell Temp 1": cold_c}).to_csv(path := tmp_path / "log.csv", sep=";", decimal=",", index=False)
    np.testing.assert_allclose(read_log(path).temperature_c, cold_c)


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(("label", "field", "value"), [("SOC", "bms_soc", 0.25), ("Cell Temp 1", "temperature_c", 25)])
def test_a_word_from_the_bms_is_a_lost_reading(tmp_path, kind, label, field, value):
    frame = PLAIN.assign(**{label: ["25"] * 59 + ["OPEN"]})
    frame.to_parquet(parquet := tmp_path / "log.parquet")
    assert_is_plain(log := read_log({"frame": frame, "csv": saved(tmp_path, frame), "parquet": parquet}[kind]))
    np.testing.assert_allclose(getattr(log, field), [value] * 59 + [np.nan])


def test_a_list_of_every_cells_soc_is_passed_over(tmp_path):
    PLAIN.assign(SOC=[[50, 51]] * 60).to_parquet(path := tmp_path / "log.parquet")
    assert_is_plain(log := read_log(path))
    assert log.bms_soc is None


def test_two_electrodes_voltages_do_not_stop_a_load_profile():
    frame = PLAIN.drop(columns="Voltage (V)").assign(**{"Anode Voltage (V)": 0.2, "Cathode Voltage (V)": 3.9})
    assert np.isnan(read_log(frame, require_voltage=False).voltage_v).all()


def test_sparse_unix_time_is_read_once_its_unit_is_given():
    frame = pd.DataFrame({"timestamp": START.timestamp() + 900 * TIME_S} | READINGS)
    with pytest.raises(CellgaugeError, match="--unit time=s"):
        read_log(frame)
    np.testing.assert_allclose(read_log(frame, units={"time": "s"}).unix_time_s, frame.timestamp)
