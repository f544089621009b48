"""Counts since boot, packed dates, and options that find nothing to act on."""

import re

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, read_log
from experiments.sample_field_logs import START, duty

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")
SAMPLES = duty()
TRUTH = pd.DataFrame(SAMPLES)


def table(**clocks):
    return pd.DataFrame(clocks | {"Current (A)": TRUTH.current_a, "Voltage (V)": TRUTH.voltage_v})


def assert_keeps_time(log, pace=1.0):
    np.testing.assert_allclose(log.time_s - log.time_s[0], pace * TRUTH.time_s, atol=1e-5)


@pytest.mark.parametrize("label", ["timestamp", "time", "t"])
@pytest.mark.parametrize("boot_us", [0, 4e7, 7e8, 1.7e9, 3e9])
@pytest.mark.parametrize("pace", [0.001, 0.02])
def test_microseconds_since_boot_are_questioned_and_the_option_settles_it(label, boot_us, pace):
    frame = table(**{label: boot_us + np.round(1e6 * pace * TRUTH.time_s)})
    with pytest.raises((CellgaugeError, CellgaugeWarning), match="--unit time="):
        read_log(frame)
    assert_keeps_time(log := read_log(frame, units={"time": "us"}), pace)
    assert log.unix_time_s is None


@pytest.mark.parametrize("label", ["time_us", "Timestamp (µs)", "timestamp_us", "TimeUS", "micros", "time_boot_us"])
@pytest.mark.parametrize("boot_us", [0, 1.7e9])
def test_microseconds_that_are_labelled_need_no_option(label, boot_us):
    assert_keeps_time(read_log(table(**{label: boot_us + 1e6 * TRUTH.time_s})))


@pytest.mark.parametrize(("unit", "per_s"), [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)])
@pytest.mark.parametrize("given", [False, True])
def test_unix_time_stays_a_date(unit, per_s, given):
    log = read_log(table(timestamp=per_s * (START.timestamp() + TRUTH.time_s)), units={"time": unit} if given else {})
    assert_keeps_time(log)
    assert log.unix_time_s[0] == START.timestamp()


@pytest.mark.parametrize("form", ["%m%d%H%M%S", "%Y%m%d%H%M%S", "%y%m%d%H%M%S", "%H%M%S"])
def test_a_dates_digits_are_refused_with_the_format_that_reads_them(form):
    frame = table(time=[int(sample.date.strftime(form)) for sample in SAMPLES])
    with pytest.raises(CellgaugeError, match="looks like a date's digits") as refusal:
        read_log(frame)
    assert_keeps_time(log := read_log(frame, date_format=re.search(r"--date-format ([%\w]+)", str(refusal.value))[1]))
    assert log.unix_time_s[0] == START.timestamp() if "y" in form.lower() else log.unix_time_s is None


@pytest.mark.parametrize("form", ["%m%d%H%M%S", "%H%M%S"])
def test_dates_without_a_year_or_a_day_run_on_into_the_next(form):
    dates = pd.Timestamp("2022-12-31 23:45") + pd.to_timedelta(TRUTH.time_s, "s")
    assert_keeps_time(read_log(table(time=dates.dt.strftime(form).astype(int)), date_format=form))


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"units": {"time": "us"}}, "--unit time=us"),
        ({"units": {"temperature": "degF"}}, "--unit temperature=degF"),
        ({"date_order": "dmy"}, "--date-order"),
        ({"timezone": "Asia/Tokyo"}, "--timezone"),
        ({"cell": "B7"}, "--cell"),
        ({"sheet": "Data"}, "--sheet"),
    ],
)
def test_an_option_that_changes_nothing_is_named(tmp_path, settings, flag):
    table(time=[sample.iso() for sample in SAMPLES]).to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(CellgaugeWarning, match=f"{flag} has no effect"):
        assert_keeps_time(read_log(tmp_path / "log.csv", **settings))


@pytest.mark.parametrize(("zone", "ahead_s"), [("UTC", 0), ("local", 0), ("Europe/Berlin", 7200)])
def test_what_follows_the_name_of_a_column_of_dates_is_no_unit(zone, ahead_s):
    log = read_log(table(**{f"Time ({zone})": [sample.stamp for sample in SAMPLES]}))
    assert_keeps_time(log)
    assert log.unix_time_s[0] == START.timestamp() - ahead_s


@pytest.mark.parametrize(("label", "start", "per_minute"), [("Date", 45155, 1 / 1440), ("Time (h)", 0, 1 / 60)])
@pytest.mark.parametrize("decimals", [5, 6, 8, 10])
def test_whole_minutes_in_another_unit_are_named(label, start, per_minute, decimals):
    with pytest.warns(CellgaugeWarning, match="many rows share each value"):
        read_log(table(**{label: (start + TRUTH.time_s // 60 * per_minute).round(decimals)}))


@pytest.mark.parametrize("unset", ["1970-01-01 00:00:00", "2000-01-01 00:00:00"])
def test_a_clock_that_was_set_late_is_named(unset):
    with pytest.warns(CellgaugeWarning, match="leaps by years at measurement 2,"):
        read_log(table(Time=[unset, *(sample.stamp for sample in SAMPLES[1:])]))
