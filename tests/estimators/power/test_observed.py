"""Inferred operating limits are where the tests stop or hold, whatever faults the logs have."""

import numpy as np
import pytest

from cellgauge import Log, read_log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.estimators.power.observed import observe_limits

CLEAN = (2.7, 4.2, 2.0, 1.0, 25.0)


def cycle(top_v=4.2, bottom_v=2.7, hold=True):
    """Current and voltage, for samples 10 s apart: a charge, perhaps its hold, a rest, a discharge and a rest."""
    parts = [
        (np.full(300, 1.0), np.r_[np.linspace(3.4, top_v, 299), top_v]),
        (np.geomspace(1.0, 0.05, 100 * hold), np.full(100 * hold, top_v)),
        (np.zeros(40), np.full(40, top_v - 0.03)),
        (
            np.full(200, -2.0),
            np.r_[np.linspace(top_v - 0.2, 3.2, 150), np.linspace(3.19, bottom_v, 48), [bottom_v] * 2],
        ),
        (np.zeros(40), np.full(40, 3.2)),
    ]
    return np.concatenate(parts, axis=1)


def log_of(*cycles):
    current_a, voltage_v = np.concatenate(cycles, axis=1)
    noise_v = np.random.default_rng(0).normal(0, 0.0005, len(voltage_v))
    return Log(10.0 * np.arange(len(current_a)), current_a, voltage_v + noise_v, np.full(len(current_a), 25.0))


@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [
        ("voltage_v", slice(100, 108), 4.99),
        ("voltage_v", slice(100, 108), 1.8),
        ("voltage_v", slice(-30, None), 4.99),
        ("current_a", slice(100, 108), 40.0),
        ("current_a", slice(-20, -12), -40.0),
        ("temperature_c", slice(100, 108), 85.0),
        ("voltage_v", slice(100, 108), np.nan),
    ],
)
def test_a_run_of_wild_readings_moves_no_limit(hold, column, rows, value):
    log = log_of(cycle(hold=hold))
    if column == "current_a":
        log.voltage_v[rows.start - 3 : rows.stop + 3] = log.voltage_v[rows.start]
    getattr(log, column)[rows] = value
    assert observe_limits([log], 2.0) == CLEAN
    assert getattr(log, column)[rows] == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("hold", [True, False])
def test_a_cut_off_that_failed_once_is_no_limit(hold):
    usual = [cycle(hold=hold)] * 15
    assert observe_limits([log_of(*usual, cycle(4.5, 2.0, hold=False), *usual)], 2.0) == CLEAN


@pytest.mark.parametrize("hold", [True, False])
def test_rare_check_ups_among_shallow_cycles_set_the_limits(hold):
    block = [cycle(hold=hold), *[cycle(4.0, 3.1, hold)] * 99]
    assert observe_limits([log_of(*block * 3)], 2.0) == CLEAN


def test_a_hold_counts_and_not_the_overshoot_before_it():
    log = log_of(cycle())
    log.voltage_v[297:300] = 4.24
    assert observe_limits([log], 2.0) == CLEAN


def test_a_hold_for_storage_is_not_the_ceiling():
    assert observe_limits([log_of(cycle(hold=False), cycle(3.8)[:, :400])], 2.0) == CLEAN


def test_a_short_pulse_that_the_voltage_answers_counts():
    log = log_of(cycle())
    log.current_a[500:503], log.voltage_v[500:503] = -10.0, log.voltage_v[500:503] - 0.4
    assert observe_limits([log], 2.0).max_discharge_a == 10


def test_logs_that_only_discharge_start_from_their_ceiling():
    assert observe_limits([log_of(cycle()[:, 400:])], 2.0) == (2.7, 4.17, 2.0, 0.0, 25.0)


@pytest.mark.parametrize(
    ("pattern", "capacity_ah", "voltages_v"),
    [
        ("ageing/nasa/B0005*", 2.0, (2.7, 4.2)),
        ("ageing/calce/CS2_35*", 1.1, (2.7, 4.2)),
        ("ageing/samsung/A*", 3.0, (2.5, 4.2)),
        ("drive/panasonic/fit/*", 2.9, (2.5, 4.2)),
        ("drive/a123/fit/*P25*", 2.578, (2.0, 3.6)),
    ],
)
@pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
def test_measured_tests_give_their_protocols_voltages(measured, pattern, capacity_ah, voltages_v):
    logs = [read_log(path) for path in sorted(measured.glob(pattern))]
    believable = SampleLimits.from_logs(logs, capacity_ah)
    found = observe_limits([screen_log(log, believable).log for log in logs], capacity_ah)
    assert found[:2] == pytest.approx(voltages_v, abs=0.011)


def test_two_like_readings_either_side_of_a_sleep_are_no_hold():
    log = log_of(cycle(), [[1.0, 1.0, 0.0], [3.5, 3.9, 3.9]], cycle())
    log.time_s[len(cycle()[0]) + 1 :] += 3600
    assert observe_limits([log], 2.0) == CLEAN
