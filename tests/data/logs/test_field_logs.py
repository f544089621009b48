"""Field loggers' exports give the simulated truth with no options."""

import warnings

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, read_log
from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.tables import text
from experiments.sample_exports import EXPORTS, cycling
from experiments.sample_field_logs import FIELD_LOGS, START, FieldLog, duty

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
SAMPLES = duty()
TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C, PERCENT = np.transpose(SAMPLES)


@pytest.fixture
def read(tmp_path):
    def read_bytes(content, **settings):
        (tmp_path / "log.csv").write_bytes(content)
        return read_log(tmp_path / "log.csv", **settings)

    return read_bytes


def assert_is_the_duty(log):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, atol=1e-3)
    np.testing.assert_allclose(np.c_[log.current_a, log.voltage_v], np.c_[CURRENT_A, VOLTAGE_V], atol=1e-9)


@pytest.mark.parametrize("name", FIELD_LOGS)
def test_each_export_gives_the_truth(read, name):
    export = FIELD_LOGS[name]
    assert_is_the_duty(log := read(export.write(SAMPLES)))
    for field, truth in {"temperature_c": TEMPERATURE_C, "bms_soc": PERCENT / 100}.items():
        if field in export.has:
            np.testing.assert_allclose(getattr(log, field), truth)
        else:
            assert getattr(log, field) is None
    assert log.unix_time_s is None or log.unix_time_s[0] == pytest.approx(START.timestamp(), abs=0.1)


@pytest.mark.parametrize("name", FIELD_LOGS)
def test_the_result_does_not_depend_on_where_blocks_end(read, name, monkeypatch):
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", len(content := FIELD_LOGS[name].write(SAMPLES)) // 2)
    monkeypatch.setattr(text, "BLOCK_BYTES", 700)
    assert_is_the_duty(read(content))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("newest_first", "newest row comes first"),
        ("own_rows", "paired by time"),
        ("lost_seconds", "spread over it"),
        ("wrapped_current", "wraps at 16 bits"),
        ("unnamed_fields", "does not name"),
        ("notes_below", "holds no measurement"),
        ("victron", r"'Battery Monitor \[288\] Current' as current"),
    ],
)
def test_what_was_changed_is_told(read, name, message):
    with pytest.warns(CellgaugeWarning, match=message):
        read(FIELD_LOGS[name].write(SAMPLES))


def test_a_sensor_that_records_only_changes_is_held_until_it_is_unavailable(read):
    readings = [("current", 0, -2), ("voltage", 0, 13.1), ("voltage", 10, 13.0), ("current", 20, "unavailable")]
    readings += [("voltage", 30, 12.9), ("current", 40, -3)]
    rows = [f"sensor.bms_{name},{value},2024-01-01T00:00:{second:02}Z" for name, second, value in sorted(readings)]
    log = read("\n".join(["entity_id,state,last_changed", *rows, ""]).encode())
    np.testing.assert_array_equal(log.time_s, [0, 10, 20, 30, 40])
    np.testing.assert_array_equal(log.current_a, [-2, -2, np.nan, np.nan, -3])
    np.testing.assert_array_equal(log.voltage_v, [13.1, 13.0, 13.0, 12.9, 12.9])


def test_two_batteries_sensors_are_not_mixed(read):
    content = FieldLog(
        "entity_id,state,last_changed",
        lambda s: "\n".join(
            f"sensor.{place}_bms_voltage,{s.voltage_v + more},{s.iso()}\n"
            f"sensor.{place}_bms_current,{s.current_a + more},{s.iso()}"
            for place, more in (("attic", 1), ("shed", 0))
        ),
    ).write(SAMPLES)
    with pytest.raises(CellgaugeError, match=r"could both be the current\. Choose with --column"):
        read(content)
    assert_is_the_duty(read(content, columns={role: f"sensor.shed_bms_{role}" for role in ("current", "voltage")}))


def test_two_currents_under_other_names_are_given_as_options(read):
    content = FIELD_LOGS["charge_and_discharge"].write(SAMPLES).replace(b"Discharge (A)", b"Load (A)")
    with pytest.raises(CellgaugeError, match="--column discharge_current=NAME"):
        read(content)
    assert_is_the_duty(read(content, columns={"current": "Charge (A)", "discharge_current": "Load (A)"}))


def test_a_rest_without_a_current_column_joins_the_same_cells_test(read):
    head = "EC-Lab ASCII FILE\nNb header lines : 4\nOpen Circuit Voltage\nmode\terror\ttime/s\tEwe/V\t\n"
    rest = read((head + "3\t0\t0\t3,39\n3\t0\t5\t3,40\n").encode())
    joined = join_parts([("b", read(EXPORTS["biologic"].write(cycling(60)))), ("a", rest)], "cell")
    assert (len(joined), list(joined.current_a[:2]), list(joined.voltage_v[:2])) == (62, [0, 0], [3.39, 3.4])


def test_a_test_that_was_exported_without_its_current_is_no_rest(read):
    with pytest.raises(CellgaugeError, match="no column 'Current / A'"):
        read(b"EC-Lab ASCII FILE\nNb header lines : 4\nModulo Bat\nmode\tox/red\ttime/s\tEwe/V\n1\t0\t0\t3.39\n")


def test_biologics_settings_are_not_taken_for_the_table(read):
    settings = "Ns        0     1\ntime      I     Ewe\n0         1     2\n"
    table = "Ns\ttime/s\tEcell/V\tI/mA\t\n0\t03/25/2025 08:15:10.5\t3.9\t0\n1\t03/25/2025 08:15:15.5\t3.92\t500\n"
    log = read(f"BT-Lab ASCII FILE\nNb header lines : 6\n{settings}{table}".encode())
    assert np.c_[log.time_s, log.current_a, log.voltage_v].tolist() == [[0, 0, 3.9], [5, 0.5, 3.92]]


def test_a_real_fleet_export_needs_only_its_date_format(measured):
    log = read_log(measured / "raw/vehicle1.xlsx", date_format="%m%d%H%M%S")
    assert np.median(np.diff(log.time_s)) == 10 and np.diff(log.time_s).min() >= 0
    assert np.corrcoef(np.diff(log.current_a), np.diff(log.voltage_v))[0, 1] > 0.3
    assert 0 < np.nanmin(log.bms_soc) < np.nanmax(log.bms_soc) <= 1 and log.temperature_c is not None


@pytest.mark.parametrize("absent", ["undefined", ""])
def test_a_sensor_with_units_in_its_cells_may_start_late(read, absent, monkeypatch):
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", 2000)
    export = FieldLog(
        "Time,Voltage,Current,Temperature",
        lambda s: f"{s.stamp},{s.voltage_v} V,{s.current_a} A,{absent if s.time_s < 900 else '68 °F'}",
    )
    assert_is_the_duty(log := read(export.write(SAMPLES)))
    np.testing.assert_allclose(log.temperature_c, np.where(TIME_S < 900, np.nan, 20))


@pytest.mark.parametrize("form", ['"{:,}"', "{:_}", "{}.000"])
def test_an_soc_in_millionths_may_have_its_thousands_grouped(read, form):
    export = FieldLog(
        "Date/Time,Gids,SOC,Pack Volts,Pack Amps",
        lambda s: f"{s.stamp},210,{form.format(10_000 * s.percent).replace('_', '.')},{s.voltage_v},{-s.current_a}",
    )
    np.testing.assert_allclose(read(export.write(SAMPLES)).bms_soc, PERCENT / 100)


def test_a_note_may_start_with_its_number(read):
    export = FieldLog(
        "Index,Voltage (V),Time (s),Current (A),Step", lambda s: f"1,{s.voltage_v},{s.time_s},{s.current_a},1"
    )
    with pytest.warns(CellgaugeWarning, match="line 202 holds no measurement"):
        assert_is_the_duty(read(export.write(SAMPLES) + b"19.4,Ah taken out,,,\n"))
    with pytest.raises(CellgaugeError, match="'ERR' in column 'Voltage"):
        read(export.write(SAMPLES) + b"1,ERR,2000,0,1\n")


def test_names_may_have_full_width_brackets(read):
    content = FIELD_LOGS["charge_and_discharge"].write(SAMPLES)
    assert_is_the_duty(read(content.replace(b"(A)", "\uff08A\uff09".encode())))


@pytest.mark.parametrize("label", ["Time", "Date"])
@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_a_spreadsheets_days_follow_the_local_clock(read, label, day):
    moments = pd.date_range(f"{day} 00:50", periods=len(SAMPLES), freq="10s", tz="UTC")
    days = (moments.tz_convert("Europe/Berlin").tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    rows = "".join(f"{date:.10f},{s.voltage_v},{s.current_a}\n" for date, s in zip(days, SAMPLES, strict=True))
    content = f"{label},Voltage (V),Current (A)\n{rows}".encode()
    with pytest.warns(CellgaugeWarning, match="give --timezone"):
        read(content)
    with warnings.catch_warnings(action="error"):
        logs = [read(content, timezone="Europe/Berlin"), read(content.replace(b",", b" (Europe/Berlin),", 1))]
    for log in logs:
        assert_is_the_duty(log)
        assert log.unix_time_s[0] == moments[0].timestamp()


@pytest.mark.parametrize("note", ["Pack swapped at 10:15, see photo", "2024-05-14 10:15:00,logger stopped,"])
def test_a_note_may_hold_a_time(read, note):
    export = FieldLog("Time,Voltage (V),Current (A)", lambda s: f"{s.stamp},{s.voltage_v},{s.current_a}")
    with pytest.warns(CellgaugeWarning, match="line 202 holds no measurement"):
        assert_is_the_duty(read(export.write(SAMPLES) + f"{note}\n".encode()))
