"""A sensor's fault must not become the cell's health."""

from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from cellgauge import Log, Monitor
from cellgauge.cell.simulate import simulate
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.pipelines.demo import SERVICE_LOG

MOST_MOVE = 0.015
PLACES = 25
STUCK_S, TEN_YEARS_S = 900, 3.2e8


def looks_full(log, row, _):
    log.current_a[row], log.voltage_v[row] = 0.0, 4.2


def voltage_dips(log, row, _):
    log.voltage_v[row : row + 2] = 2.6


def current_spikes(log, row, _):
    log.current_a[row] = -100.0


def time_leaps(log, row, _):
    log.time_s[row] += TEN_YEARS_S


def current_reads_zero(log, _, span):
    log.current_a[span] = 0.0


def current_freezes(log, row, span):
    log.current_a[span] = log.current_a[row]


def voltage_freezes(log, row, span):
    log.voltage_v[span] = log.voltage_v[row]


def thermometer_reads_hot(log, _, span):
    log.temperature_c[span] = 149.0


def time_leaps_for_a_while(log, row, _):
    log.time_s[row : row + 8] += TEN_YEARS_S


def current_is_missing(log, row, _):
    log.current_a[row : row + 25] = np.nan


FAULTS = [looks_full, voltage_dips, current_spikes, time_leaps, current_reads_zero, current_freezes, voltage_freezes]
FAULTS += [thermometer_reads_hot, time_leaps_for_a_while, current_is_missing]


def copied(log):
    return log[np.arange(len(log))]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("duty", ["lab", "service"])
def test_a_glitch_or_a_stuck_sensor_hardly_moves_soh(bundle, unseen_log, duty, fault):
    """A fault costs the evidence around it. Where evidence is scarce, as on the car, that loss is itself a move.

    So the car may move by half a standard deviation, where that is more.
    """
    log = (
        unseen_log[(unseen_log.cycle >= 15) & (unseen_log.cycle < 25)]
        if duty == "lab"
        else cellgauge.read_log(SERVICE_LOG)
    )
    clean = Monitor(bundle).run(log)
    half_std = (clean.soh_high - clean.soh_low) / (4 * Z_90)
    most_move = np.maximum(MOST_MOVE, half_std) if duty == "service" else MOST_MOVE
    loaded = np.flatnonzero((np.abs(log.current_a) > 0.5) & (np.arange(len(log)) > len(log) // 4))
    for row in np.random.default_rng(FAULTS.index(fault)).choice(loaded, PLACES):
        faulty = copied(log)
        fault(faulty, row, slice(row, np.searchsorted(log.time_s, log.time_s[row] + STUCK_S)))
        assert ((Monitor(bundle).run(faulty).soh - clean.soh).abs() <= most_move).all(), row


def test_a_wrong_date_does_not_widen_the_interval_for_good_but_a_real_decade_does(bundle, unseen_log):
    def last_width(rows):
        log = copied(unseen_log[:3000])
        log.time_s[rows] += TEN_YEARS_S
        last = Monitor(bundle).run(log).iloc[-1]
        return last.soh_high - last.soh_low

    assert last_width(slice(2980, 2981)) == pytest.approx(last_width(slice(0)), abs=0.01)
    assert last_width(slice(2980, None)) > 0.2


@pytest.mark.parametrize("reading_c", [151.0, -273.0, 6553.5])
def test_a_thermometer_that_fails_is_flagged_and_derates_the_limits(cell_bundle_path, cell_logs, reading_c):
    log = copied(cell_logs.logs[1][:600])
    clean = Monitor(cell_bundle_path).run(log)
    log.temperature_c[300:400] = reading_c
    table = Monitor(cell_bundle_path).run(log)
    assert np.flatnonzero(table["flags"].str.contains("sensor_stuck")).tolist() == list(range(300, 400))
    share = table.discharge_limit_w / clean.discharge_limit_w
    assert share[300:400].max() < 0.6
    assert share[401:].to_numpy() == pytest.approx(1, abs=0.02)


def test_a_thermometer_that_never_worked_is_merely_missing(cell_bundle_path, cell_logs):
    log = copied(cell_logs.logs[1][:600])
    log.temperature_c[:] = -273.0
    assert (
        Monitor(cell_bundle_path)
        .run(log)
        .equals(Monitor(cell_bundle_path).run(Log(log.time_s, log.current_a, log.voltage_v)))
    )


@pytest.mark.parametrize(("step_s", "dead_band_a"), [(900.0, 0.0), (60.0, 0.06)])
def test_a_slow_drain_is_followed_by_a_slow_logger_and_through_a_dead_band(
    cell_bundle_path, cell_logs, step_s, dead_band_a
):
    time_s = np.arange(0, 30 * 3600, step_s)
    current_a = np.where(time_s < 3600, -0.3, -0.05)
    truth = simulate(cell_logs.model, Log(time_s, current_a, np.zeros(len(time_s))), 0.95, 25.0)
    read_a = np.where(np.abs(current_a) < dead_band_a, 0.0, current_a)
    table = Monitor(cell_bundle_path).run(Log(time_s, read_a, truth.voltage_v.round(3), truth.temperature_c))
    assert table["flags"].str.contains("gap").sum() <= 2
    assert np.abs(table.soc - truth.soc).max() < 0.03
    assert np.mean(np.abs(table.soc - truth.soc) <= 3 * table.soc_std) > 0.9
    assert table.soh.to_numpy() == pytest.approx(1, abs=MOST_MOVE)


def test_a_drive_after_hourly_readings_at_rest_is_not_counted_for_the_hour(cell_bundle_path, cell_logs):
    time_s = np.r_[np.arange(7) * 3600.0, 6 * 3600 + 3500 + np.arange(0, 100, 10)]
    woken = Log(np.insert(time_s, 7, time_s[7] - 10), np.r_[np.zeros(8), np.full(10, -2.0)], np.zeros(18))
    truth = simulate(cell_logs.model, woken, 0.8, 25.0)
    table = Monitor(cell_bundle_path).run(replace(woken, voltage_v=truth.voltage_v)[np.arange(18) != 7])
    assert table.soc.iloc[-1] == pytest.approx(truth.soc[-1], abs=0.03)
