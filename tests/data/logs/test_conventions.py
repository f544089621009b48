"""The physics checks: what is corrected, what is only questioned, and what raises no alarm."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from cellgauge import CellgaugeError, CellgaugeWarning, read_log
from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.datasets.survey import survey
from experiments.sample_exports import cycling

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")
ROWS = cycling()
TRUTH = pd.DataFrame(ROWS).assign(date=[row.date for row in ROWS])
LOGGER, BDF = ("Time (s)", "Current (A)", "Voltage (V)"), ("Test Time / s", "Current / A", "Voltage / V")
FAULTS = {
    "sign": ({"current": -TRUTH.current_a}, "sign", {"sign": "discharge-positive"}),
    "millivolts": ({"voltage": 1000 * TRUTH.voltage_v}, "mV", {"units": {"voltage": "mV"}}),
    "milliseconds": ({"time": 1000 * TRUTH.time_s, "Date": TRUTH.date}, "in ms", {"units": {"time": "ms"}}),
    "minutes": ({"time": TRUTH.time_s / 60, "Date": TRUTH.date}, "in min", {"units": {"time": "min"}}),
}


def table(names, time=TRUTH.time_s, current=TRUTH.current_a, voltage=TRUTH.voltage_v, **others):
    return pd.DataFrame(dict(zip(names, (time, current, voltage), strict=True)) | others)


def assert_is_the_test(log):
    np.testing.assert_allclose(
        np.c_[log.time_s, log.current_a, log.voltage_v], TRUTH[["time_s", "current_a", "voltage_v"]]
    )


@pytest.mark.parametrize(("columns", "message", "settings"), FAULTS.values(), ids=FAULTS)
def test_a_loggers_fault_is_corrected_but_bdf_is_only_questioned(columns, message, settings):
    with pytest.warns(CellgaugeWarning, match=message):
        assert_is_the_test(read_log(table(LOGGER, **columns)))
    with pytest.warns(CellgaugeWarning, match=message):
        log = read_log(frame := table(BDF, **columns))
    np.testing.assert_array_equal(np.c_[log.time_s, log.current_a, log.voltage_v], frame[list(BDF)])
    assert_is_the_test(read_log(frame, **settings))


@pytest.mark.parametrize("others", [{}, {"Date": TRUTH.date}])
def test_step_time_is_summed(others):
    with pytest.warns(CellgaugeWarning, match="restarts at each step"):
        assert_is_the_test(read_log(table(LOGGER, time=TRUTH.step_s, **others)))


def test_unsigned_current_needs_a_state_column():
    unsigned = table(
        LOGGER, current=TRUTH.current_a.abs(), what=[row.state("idle", "Charging", "Discharging") for row in ROWS]
    )
    with pytest.raises(CellgaugeError, match="looks unsigned"):
        read_log(unsigned)
    with pytest.warns(CellgaugeWarning, match="taken from that column"):
        assert_is_the_test(read_log(unsigned, columns={"state": "what"}))


def test_a_bare_current_in_the_thousands_needs_its_unit():
    frame = table(("Time (s)", "current", "Voltage (V)"), current=1000 * TRUTH.current_a)
    with pytest.raises(CellgaugeError, match="--unit current=mA"):
        read_log(frame)
    assert_is_the_test(read_log(frame, units={"current": "mA"}))


def test_unknown_names_and_units_are_given_as_options():
    frame = table(("a [min]", "b", "Voltage (furlongs)"), time=TRUTH.time_s / 60)
    with pytest.raises(CellgaugeError, match="--unit voltage"):
        read_log(frame)
    assert_is_the_test(
        read_log(frame, columns={"time": "a [min]", "current": "B"}, units={"current": "A", "voltage": "V"})
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"voltage": TRUTH.voltage_v - 4}, "half cell"),
        ({"time": 1000 * TRUTH.time_s}, "milliseconds"),
        ({"time": TRUTH.time_s.mask(TRUTH.number == 50, 0)}, "backwards at 1 of 360 rows, first at measurement 50"),
        ({"Net Capacity / Ah": TRUTH.net_ah / 60}, "times as fast"),
        ({"Surface Temperature / degC": TRUTH.temperature_c + 273}, "odd in degC"),
    ],
)
def test_an_odd_value_warns_and_keeps_every_row(columns, message):
    with pytest.warns(CellgaugeWarning, match=message):
        assert len(read_log(table(BDF, **columns))) == len(ROWS)


def test_no_piece_of_a_sound_log_raises_an_alarm(unseen_log):
    rng = np.random.default_rng(0)
    for start in rng.integers(len(unseen_log) - 500, size=300):
        piece = unseen_log[start : start + rng.integers(1, 500)]
        log = read_log(table(BDF, piece.time_s, piece.current_a, piece.voltage_v))
        np.testing.assert_array_equal(log.current_a, piece.current_a)


def test_a_sparsely_sampled_rest_adds_no_charge():
    sparse = TRUTH[(TRUTH.current_a != 0) | (TRUTH.step_s % 100 == 10)]
    found = survey(read_log(sparse[["time_s", "current_a", "voltage_v"]]))
    assert found.discharged_ah == pytest.approx(3 * 1.25 * 300 / 3600)


def part(start, stop, dated=True, offset_v=0.0):
    rows = TRUTH[start:stop]
    time_s = rows.time_s - rows.time_s.iloc[0] + 10 if dated else rows.time_s
    frame = table(BDF, time_s, rows.current_a, rows.voltage_v + offset_v, **({"Date": rows.date} if dated else {}))
    return f"rows {start}", read_log(frame)


@pytest.mark.parametrize("dated", [True, False])
def test_files_are_joined_by_their_clocks_without_overlap(dated):
    with pytest.warns(CellgaugeWarning, match="20 of 170 rows overlap"):
        assert_is_the_test(join_parts([part(250, 360, dated), part(0, 100, dated), part(80, 250, dated)], "cell"))


def test_two_cells_are_not_joined():
    with pytest.raises(CellgaugeError, match="not one cell's"):
        join_parts([part(0, 100), part(10, 200, offset_v=0.1)], "cell")


@pytest.mark.parametrize("names", [LOGGER, BDF])
def test_the_steps_between_charging_sessions_do_not_show_the_sign(names):
    current_a = np.tile(np.r_[np.ones(60), np.geomspace(1, 0.05, 30)], 8)
    voltage_v = np.tile(np.r_[np.linspace(3.6, 4.2, 60), np.full(30, 4.2)], 8)
    time_s = 30.0 * np.arange(720) + 86400 * np.repeat(np.arange(8), 90)
    np.testing.assert_array_equal(read_log(table(names, time_s, current_a, voltage_v)).current_a, current_a)
    with pytest.warns(CellgaugeWarning, match="voltage falls when the current is positive"):
        log = read_log(table(names, time_s, -current_a, voltage_v))
    np.testing.assert_array_equal(log.current_a, current_a if names == LOGGER else -current_a)


def assert_sign_is_found(time_s, current_a, voltage_v):
    np.testing.assert_array_equal(read_log(table(LOGGER, time_s, current_a, voltage_v)).current_a, current_a)
    with pytest.warns(CellgaugeWarning, match="sign was reversed"):
        np.testing.assert_array_equal(read_log(table(LOGGER, time_s, -current_a, voltage_v)).current_a, current_a)


def test_charging_sessions_in_stages_show_their_sign():
    current_a = np.tile(np.repeat([3.0, 2.0, 1.0], 30), 8)
    voltage_v = np.tile(np.linspace(3.4, 4.1, 90), 8) + 0.03 * current_a
    time_s = 30.0 * np.arange(720) + 86400 * np.repeat(np.arange(8), 90)
    assert_sign_is_found(time_s, current_a, voltage_v)


@pytest.mark.parametrize("taper_a", [[2.3, 1.3, 0.7, 0.4], [1.5, 0.4]])
def test_a_charge_that_passes_into_its_hold_between_samples_shows_its_sign(taper_a):
    steady_rows = 6, 5, 7, 4, 8
    current_a = np.concatenate([np.r_[np.full(rows, 3.0), taper_a] for rows in steady_rows])
    voltage_v = np.concatenate([np.minimum(4.15 + 0.07 * np.arange(1 - n, len(taper_a) + 1), 4.2) for n in steady_rows])
    day = np.repeat(np.arange(5), np.add(steady_rows, len(taper_a)))
    assert_sign_is_found(300.0 * np.arange(len(day)) + 86400 * day, current_a, voltage_v)


def test_the_recovery_between_pulses_is_not_taken_for_charging():
    current_a = np.tile(np.r_[-5.0, np.full(11, -0.5)], 40)
    voltage_v = 4.0 - 2e-4 * np.arange(480) + 0.03 * current_a + 0.03 * lfilter([0.4], [1, -0.6], current_a)
    assert_sign_is_found(10.0 * np.arange(480), current_a, voltage_v)
