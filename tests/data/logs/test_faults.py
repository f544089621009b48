"""A broken log is never called fine, a sound one raises no alarm, and each remedy works."""

import json

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, read_log
from cellgauge.data.logs.faults import CACHED_ROWS
from cellgauge.data.read import logs_by_cell, open_log
from cellgauge.data.screening import SampleLimits, screen_log
from experiments.sample_field_logs import duty

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")
TRUTH = pd.DataFrame(duty())
LOGGER = {"time_s": "Time (s)", "current_a": "Current (A)", "voltage_v": "Voltage (V)", "temperature_c": "Temp (C)"}
BDF = {"time_s": "Test Time / s", "current_a": "Current / A", "voltage_v": "Voltage / V"}
ODD_ROWS = [0, 60, 61]


def table(names=LOGGER, truth=TRUTH, **columns):
    return truth.drop(columns="percent").assign(**columns).rename(columns=names)


def with_odd(field, value, names=LOGGER, rows=ODD_ROWS):
    return table(names, **{field: TRUTH[field].mask(TRUTH.index.isin(rows), value)})


def drive(rows=300, late=0):
    """A load that changes at every sample, mostly by little. The voltage may be read a sample late."""
    rng = np.random.default_rng(1)
    current_a = np.convolve(rng.normal(-25, 60, rows + 5), np.ones(6) / 6, "valid").round(1)
    voltage_v = 380 + 0.002 * np.cumsum(current_a) + 0.1 * np.roll(current_a, late) + rng.normal(0, 0.1, rows)
    return pd.DataFrame({"time_s": 5.0 * np.arange(rows), "current_a": current_a, "voltage_v": voltage_v, "percent": 0})


@pytest.mark.parametrize(
    ("field", "code"),
    [
        *(("voltage_v", code) for code in (0, 65.535, 655.35, 6553.5, 65535, 9999, -9999)),
        *(("current_a", code) for code in (-3276.8, 3276.7, 327.67, -327.68, 6553.5, -999, 9999)),
        *(("temperature_c", code) for code in (-127, -40, 85, 255, 6553.5, -273.15)),
    ],
)
def test_a_loggers_no_data_code_is_a_missing_reading(field, code):
    with pytest.warns(CellgaugeWarning, match=f"no-data codes .{code:g}. in 3 of 200 rows"):
        log = read_log(with_odd(field, code))
    np.testing.assert_array_equal(getattr(log, field), TRUTH[field].mask(TRUTH.index.isin(ODD_ROWS)))


def test_a_code_in_most_rows_is_still_a_code():
    with pytest.warns(CellgaugeWarning) as caught:
        log = read_log(with_odd("voltage_v", 6553.5, rows=range(130)))
    assert any("no-data codes (6553.5)" in str(warning.message) for warning in caught)
    np.testing.assert_array_equal(log.voltage_v[130:], TRUTH.voltage_v[130:])


def test_a_reading_that_only_equals_a_code_is_kept():
    cold_c = np.linspace(-45, -35, 201)[:200].round(2)
    assert -40 in read_log(table(temperature_c=cold_c)).temperature_c


@pytest.mark.parametrize("names", [LOGGER, BDF])
@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("voltage_v", value) for value in (-49.0, 3.0, 80.0, 1e30, np.inf, np.nan, 655.35)),
        *(("current_a", value) for value in (-25_000.0, 1e9, np.inf, np.nan)),
        ("time_s", np.nan),
    ],
)
@pytest.mark.parametrize("rows", [[0], [70], [199], [60, 61, 62, 63]], ids=str)
def test_whatever_the_gauge_would_skip_is_named(names, field, value, rows):
    limits = SampleLimits.from_logs([read_log(table())], 20.0)
    with pytest.warns(CellgaugeWarning) as caught:
        log = read_log(with_odd(field, value, names, rows))
    assert len(screen_log(log, limits).rows) == len(TRUTH) - len(rows)
    assert any(f"{len(rows)} of 200 rows, first at measurement {rows[0] + 1}" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table(voltage_v=np.nan), "no row has a time, a current and a voltage"),
        (table(voltage_v=TRUTH.voltage_v[:100], current_a=TRUTH.current_a[100:]), "no row has a time"),
        (table(BDF, current_a=np.nan), "no row has a time, a current and a voltage"),
        (table(BDF, voltage_v=0.0), "impossible values (0) in 200 of 200"),
        (with_odd("voltage_v", 63.0, rows=[70]), "impossible values (63)"),
        (with_odd("temperature_c", 400.0), "impossible values (400)"),
    ],
)
def test_inspect_names_the_fault(cli, frame, message):
    frame.to_csv("log.csv", index=False)
    assert any(message in found for found in json.loads(cli("inspect", "log.csv", "--json").out)[0]["warnings"])
    assert "nothing wrong" not in cli("inspect", "log.csv").out


@pytest.mark.parametrize("span", [65.536, 655.36, 6553.6])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_current_that_wraps_is_mended_in_a_loggers_table(span, sign):
    with pytest.warns(CellgaugeWarning) as caught:
        log = read_log(table(current_a=(sign * TRUTH.current_a % span).round(3)))
    assert "wraps at 16 bits" in str(caught[-1].message)
    np.testing.assert_allclose(log.current_a, TRUTH.current_a)


def test_a_current_that_wraps_is_only_named_in_bdf():
    with pytest.warns(CellgaugeWarning) as caught:
        log = read_log(table(BDF, current_a=TRUTH.current_a % 655.36))
    assert "Subtract 655.36" in str(caught[-1].message)
    assert log.current_a.min() == 0


@pytest.mark.parametrize("late", [0, 1])
def test_a_drives_sign_is_found_from_its_steps(late):
    truth = drive(late=late)
    np.testing.assert_array_equal(read_log(table(truth=truth)).current_a, truth.current_a)
    with pytest.warns(CellgaugeWarning, match="sign was reversed"):
        np.testing.assert_array_equal(
            read_log(table(truth=truth, current_a=-truth.current_a)).current_a, truth.current_a
        )


@pytest.mark.parametrize("scale", [1, 1.6, 2])
def test_unsigned_current_is_refused_and_not_taken_for_a_wrapped_one(scale):
    with pytest.raises(CellgaugeError, match="looks unsigned"):
        read_log(table(current_a=scale * TRUTH.current_a.abs()))


def test_a_drive_that_never_charges_is_not_unsigned(measured):
    for name in ("0degC_US06", "n10degC_LA92"):
        assert read_log(measured / f"drive/panasonic/test/{name}.bdf.parquet").current_a.max() <= 0


def two_batteries(label, ids, apart_v=0.02, late_s=1.0):
    other = table(time_s=TRUTH.time_s + late_s, voltage_v=TRUTH.voltage_v + apart_v, **{label: ids[1]})
    return pd.concat([table(**{label: ids[0]}), other]).sort_index(kind="stable")


@pytest.mark.parametrize(("label", "ids"), [("Address", (2, 3)), ("Pack", "AB"), ("battery", (0, 1)), ("BMS", (1, 2))])
def test_batteries_in_turn_are_read_apart(label, ids):
    frame = two_batteries(label, ids)
    with pytest.raises(CellgaugeError, match=r"several cells.*--cell NAME"):
        read_log(frame)
    np.testing.assert_array_equal(read_log(frame, cell=str(ids[0])).voltage_v, TRUTH.voltage_v)


@pytest.mark.parametrize(("apart_v", "late_s"), [(0.02, 1.0), (1.5, 5.0), (0.02, 0.0), (0.3, 5.0)])
def test_batteries_in_turn_under_an_unknown_name_are_named(apart_v, late_s):
    frame = two_batteries("src", ("left", "right"), apart_v, late_s)
    with pytest.warns(CellgaugeWarning) as caught:
        read_log(frame)
    assert "give --column 'cell=src'" in str(caught[0].message)
    logs = logs_by_cell(open_log(frame.rename(columns={"src": "cell"})).chunks())
    np.testing.assert_array_equal(read_log(frame, columns={"cell": "src"}, cell="left").voltage_v, TRUTH.voltage_v)
    assert list(logs) == ["left", "right"]


def test_batteries_in_turn_are_named_although_some_rows_are_lost():
    frame = two_batteries("src", "AB", apart_v=0.3).reset_index(drop=True)
    with pytest.warns(CellgaugeWarning, match="--column 'cell=src'"):
        read_log(frame[frame.index % 7 != 3])


def test_batteries_in_turn_without_any_id_are_named():
    with pytest.warns(CellgaugeWarning) as caught:
        read_log(two_batteries("src", "AB", apart_v=1.5).drop(columns="src"))
    assert "2 batteries in turn" in str(caught[0].message)


@pytest.mark.parametrize(
    "readings",
    [
        TRUTH.percent,
        TRUTH.percent.astype(str) + " %",
        TRUTH.percent // 5 * 5,
        100 - TRUTH.index // 120,
        TRUTH.percent.mask(TRUTH.index == 5),
    ],
)
def test_a_battery_column_of_percentages_is_one_battery(readings):
    log = read_log(table(battery=readings))
    expected = pd.to_numeric(pd.Series(readings).astype(str).str.rstrip(" %"), errors="coerce") / 100
    np.testing.assert_allclose(log.bms_soc, expected)


def test_sparsely_sampled_cycles_are_one_battery():
    cycle = pd.DataFrame(
        {"current_a": [1.0] * 6 + [-1.0] * 6, "voltage_v": np.r_[3.6:4.2:6j, 4.0:3.0:6j], "percent": 0}
    )
    frame = table(truth=pd.concat([cycle] * 10, ignore_index=True), time_s=600.0 * np.arange(120))
    assert len(read_log(frame)) == 120


def test_a_battery_column_of_other_readings_is_one_battery():
    assert read_log(table(battery=TRUTH.voltage_v / 14)).bms_soc is None


def test_numbered_batteries_one_after_another_stay_apart():
    frame = pd.concat([table(battery=number) for number in (47, 48, 52)])
    assert list(logs_by_cell(open_log(frame).chunks())) == ["47", "48", "52"]


@pytest.mark.parametrize(
    ("label", "charge", "discharge"),
    [("Flow", "in", "out"), ("Charging", 1, 0), ("is_discharging", False, True), ("状態", "充電", "放電")],
)
def test_the_state_column_that_a_refusal_asks_for_gives_the_sign(label, charge, discharge):
    frame = table(current_a=TRUTH.current_a.abs(), **{label: np.where(TRUTH.current_a > 0, charge, discharge)})
    with pytest.raises(CellgaugeError, match="--column state=NAME"):
        read_log(frame)
    with pytest.warns(CellgaugeWarning, match="taken from that column"):
        np.testing.assert_array_equal(read_log(frame, columns={"state": label}).current_a, TRUTH.current_a)


def test_a_state_column_of_codes_is_refused_with_the_words_to_write():
    frame = table(current_a=TRUTH.current_a.abs(), Code=np.where(TRUTH.current_a > 0, 1, 3))
    with pytest.raises(CellgaugeError, match="write 'charge' and 'discharge' in column 'Code'"):
        read_log(frame, columns={"state": "Code"})
    frame["Code"] = frame.Code.map({1: "charge", 3: "discharge"})
    with pytest.warns(CellgaugeWarning, match="taken from that column"):
        np.testing.assert_array_equal(read_log(frame, columns={"state": "Code"}).current_a, TRUTH.current_a)


@pytest.mark.parametrize("row", [CACHED_ROWS - 1, CACHED_ROWS, CACHED_ROWS + 1, 2 * CACHED_ROWS])
def test_a_glitch_is_found_anywhere_in_a_long_log(row):
    frame = pd.DataFrame({"time_s": np.arange(2 * CACHED_ROWS + 2), "current_a": 0.0, "voltage_v": 3.7})
    frame.loc[row, "voltage_v"] = 4.5
    with pytest.warns(CellgaugeWarning, match=f"in 1 of {len(frame)} rows, first at measurement {row + 1}"):
        read_log(frame)


@pytest.mark.parametrize("code", [-999, 999.99, -9999.99, 999999])
def test_nines_in_amperes_are_a_code_however_often_they_come(code):
    with pytest.warns(CellgaugeWarning, match="no-data codes .* in 40 of 200 rows"):
        log = read_log(with_odd("current_a", code, rows=range(160, 200)))
    np.testing.assert_array_equal(log.current_a, TRUTH.current_a.mask(TRUTH.index >= 160))


def test_a_current_may_wrap_at_32_bits():
    frame = table(LOGGER | {"current_a": "Current (mA)"}, current_a=(1000 * TRUTH.current_a).round() % 2**32)
    with pytest.warns(CellgaugeWarning, match="wraps at 32 bits: a value near 4294967296"):
        np.testing.assert_allclose(read_log(frame).current_a, TRUTH.current_a)


def test_px4s_unknown_current_is_no_load():
    frame = pd.DataFrame(
        {"timestamp": 1e6 * TRUTH.time_s, "voltage_v": TRUTH.voltage_v, "current_a": -1.0, "remaining": 0.5}
    )
    with pytest.warns(CellgaugeWarning, match=r"no-data codes \(-1\) in 200 of 200"):
        assert np.isnan(read_log(frame.assign(cell_count=14)).current_a).all()
