"""Sensors that write rows of their own keep every reading, in its unit and at its time."""

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeWarning, read_log
from experiments.sample_field_logs import duty

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
TRUTH = pd.DataFrame(duty())
layouts = pytest.mark.parametrize("grouped", [False, True], ids=["in turn", "one after another"])


@pytest.fixture
def read(tmp_path):
    def read_frame(frame, **settings):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return read_log(tmp_path / "log.csv", **settings)

    return read_frame


def readings(time, grouped=False, **columns):
    series = {"current": TRUTH.current_a, "voltage": TRUTH.voltage_v, "temperature": TRUTH.temperature_c}
    frame = pd.concat(pd.DataFrame({"time": time, "sensor": name, "value": x} | columns) for name, x in series.items())
    return frame if grouped else frame.sort_index(kind="stable")


def wall_clock(start, form):
    return pd.date_range(start, periods=len(TRUTH), freq="10s", tz="UTC").tz_convert("Europe/Berlin").strftime(form)


def assert_is_the_duty(log, time_s=TRUTH.time_s):
    np.testing.assert_allclose(log.time_s - log.time_s[0], time_s, atol=1e-3)
    np.testing.assert_allclose(np.c_[log.current_a, log.voltage_v], TRUTH[["current_a", "voltage_v"]], atol=1e-9)


@layouts
@pytest.mark.parametrize(
    ("start", "form"),
    [("2023-10-29 00:45", "%Y-%m-%d %H:%M:%S"), ("2023-06-20 21:45", "%H:%M:%S"), ("2023-06-20", "%d.%m.%Y %H:%M")],
    ids=["repeated hour", "midnight", "lost seconds"],
)
def test_each_sensor_is_followed_through_what_the_clock_does(read, grouped, start, form):
    log = read(readings(wall_clock(start, form), grouped), timezone="Europe/Berlin")
    assert_is_the_duty(log)
    np.testing.assert_allclose(log.temperature_c, TRUTH.temperature_c)


@layouts
def test_a_repeated_hour_without_a_zone_asks_for_one(read, grouped):
    with pytest.warns(CellgaugeWarning, match="give --timezone"):
        read(readings(wall_clock("2023-10-29 00:45", "%Y-%m-%d %H:%M:%S"), grouped))


@layouts
def test_the_rows_after_a_reboot_stay_after_it(read, grouped):
    with pytest.warns(CellgaugeWarning, match="time runs backwards at 1 of 200 rows"):
        assert_is_the_duty(read(readings(TRUTH.time_s % 1200, grouped, status="ok")), TRUTH.time_s % 1200)


def test_rows_in_no_order_are_sorted(read):
    assert_is_the_duty(read(readings(TRUTH.time_s).sample(frac=1, random_state=0)))


def test_a_second_battery_is_not_dropped_unnoticed(read):
    other = readings(TRUTH.time_s, host="attic")
    frame = pd.concat([readings(TRUTH.time_s, host="shed"), other.assign(value=other.value + 1)])
    frame = frame.sort_values("time", kind="stable")
    with pytest.warns(CellgaugeWarning, match="200 readings of the current were left out.*--column cell=NAME"):
        read(frame)
    assert_is_the_duty(read(frame, columns={"cell": "host"}, cell="shed"))


@pytest.mark.parametrize("scaled_from_s", [0, 700])
def test_each_reading_has_the_unit_of_its_own_row(read, scaled_from_s):
    frame = readings(TRUTH.time_s + 10).reset_index(drop=True)
    frame["unit"] = frame.sensor.map({"current": "A", "voltage": "V", "temperature": "°C"})
    scaled = (frame.sensor == "current") & (frame.time >= scaled_from_s)
    frame.loc[scaled, "value"] *= 1000
    frame.loc[scaled, "unit"] = "mA"
    absent = pd.DataFrame([{"time": 0, "sensor": "current", "value": "unavailable", "unit": ""}])
    assert_is_the_duty(read(pd.concat([absent, frame])))


def split(**columns):
    halves = {"Charge (A)": TRUTH.current_a.clip(lower=0), "Discharge (A)": (-TRUTH.current_a).clip(lower=0)}
    return pd.DataFrame({"Time (s)": TRUTH.time_s, "Voltage (V)": TRUTH.voltage_v} | halves | columns)


def test_the_two_directions_of_a_current_may_have_rows_of_their_own(read):
    frame = split()
    own_rows = pd.concat(frame[["Time (s)", label]] for label in frame.columns[1:])
    assert_is_the_duty(read(own_rows.sort_index(kind="stable")))


def test_no_data_codes_in_both_directions_do_not_cancel(read):
    frame = split()
    frame.loc[60:62, ["Charge (A)", "Discharge (A)"]] = 655.35
    with pytest.warns(CellgaugeWarning, match=r"no-data codes \(655.35\) in 3 of 200"):
        np.testing.assert_array_equal(read(frame).current_a, TRUTH.current_a.mask(TRUTH.index.isin([60, 61, 62])))


def test_a_blank_direction_is_idle_unless_the_logger_writes_zeros(read):
    frame, lost = split(), TRUTH.index[TRUTH.current_a < 0][:5]
    idle = {"Charge (A)": TRUTH.current_a.where(TRUTH.current_a >= 0)}
    assert_is_the_duty(read(split(**idle, **{"Discharge (A)": -TRUTH.current_a.where(TRUTH.current_a < 0)})))
    frame.loc[lost, "Discharge (A)"] = np.nan
    with pytest.warns(CellgaugeWarning, match="missing in 5 of 200"):
        np.testing.assert_array_equal(read(frame).current_a, TRUTH.current_a.mask(TRUTH.index.isin(lost)))
