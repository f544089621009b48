"""The limits of a cell that differs from its bundle, tried by holding them on that cell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge import Bundle, Log, Monitor, estimate_pack
from cellgauge.bundle.manifest import Manifest
from cellgauge.cell.model import CellModel, Thermal
from cellgauge.cell.simulate import simulate
from cellgauge.data.screening import SampleLimits
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soh.ranges import Ranges

OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]
CELL = CellModel.constant(3.0, OCV_V, 0.03, [(0.015, 10.0), (0.02, 120.0)])
LIMITS = PowerLimits(3.2, 4.1, 50.0, 50.0)
DRIVE_A = np.r_[0.0, np.repeat(np.random.default_rng(0).choice([-2.5, -1.0, 0.0, 2.0], 60), 10)]


def bundle_of(cell=CELL, **limits):
    ranges = Ranges(-20, 20, 2.5, 4.4, 22.0, 30.0)
    return Bundle(Manifest(3.0, SampleLimits(1.5, 5.2, 150.0, 120.0), ranges, replace(LIMITS, **limits)), (cell,))


def resistive(factor):
    return replace(CELL, resistance_ohm=factor * CELL.resistance_ohm)


def measured(cell, current_a, temperature_c=25.0, soc=0.6):
    rows = len(current_a)
    load = Log(np.arange(float(rows)), np.array(current_a), np.zeros(rows), np.full(rows, temperature_c))
    return replace(load, voltage_v=simulate(cell, load, soc).voltage_v)


def headroom_used(cell, history_a, sign, temperature_c=25.0):
    """The share of the way from the unloaded voltage to the limit that holding the current limit takes the cell."""
    monitor = Monitor(bundle_of(), initial_soh=1.0)
    monitor.run(measured(cell, history_a, temperature_c))
    held_v, rested_v = (
        measured(cell, np.r_[history_a, np.full(10, current_a)]).voltage_v[-10:]
        for current_a in (monitor.limit_current(sign * np.inf), 0.0)
    )
    limit_v = LIMITS.max_voltage_v if sign > 0 else LIMITS.min_voltage_v
    return ((held_v - rested_v) / (limit_v - rested_v)).max()


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("factor", "temperature_c"), [(1.0, 25.0), (2.0, 25.0), (4.0, -10.0)])
def test_after_some_steps_the_limit_is_safe_and_useful_whatever_the_resistance(sign, factor, temperature_c):
    used = [headroom_used(resistive(factor), DRIVE_A[:rows], sign, temperature_c) for rows in range(203, 600, 37)]
    assert max(used) <= 1.0
    assert np.mean(used) > (0.6 if temperature_c > 20 else 0.3)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_first_pulse_is_derated_below_the_fitted_temperatures_alone(sign):
    assert 0.5 < headroom_used(resistive(4.0), np.zeros(30), sign, -10.0) <= 1.0
    assert 0.8 < headroom_used(CELL, np.zeros(30), sign) <= 1.0


@pytest.mark.parametrize(("sign", "column"), [(-1, "discharge_limit_w"), (1, "charge_limit_w")])
def test_a_cell_that_is_smaller_than_believed_is_warned_before_its_limit_and_never_urged_past_it(sign, column):
    log = measured(replace(resistive(1.5), capacity_ah=1.5), np.r_[0.0, np.full(1000, sign * 3.0)])
    log = log[(log.voltage_v > 2.9) & (log.voltage_v < 4.3)]
    past = np.flatnonzero(sign * (log.voltage_v - (4.1 if sign > 0 else 3.2)) > 0.01)
    limit_w = Monitor(bundle_of(), initial_soh=1.0).run(log)[column].to_numpy()
    assert len(past) > 20
    assert (limit_w[past - 10] < 3.0 * log.voltage_v[past - 10]).all()


def test_noise_does_not_make_the_limit_chatter():
    log = measured(CELL, np.r_[0.0, np.full(600, -1.0)])
    noisy = replace(log, voltage_v=np.random.default_rng(0).normal(log.voltage_v, 0.003))
    limit_w = Monitor(bundle_of()).run(noisy).discharge_limit_w[100:]
    assert limit_w.diff().abs().mean() < 0.004 * limit_w.mean()


def limits_w(log):
    return Monitor(bundle_of(), initial_soh=1.0).run(log)[["discharge_limit_w", "charge_limit_w"]].to_numpy()


@pytest.mark.parametrize("spike_v", [-0.3, 0.3])
@pytest.mark.parametrize("row", [305, 455])
def test_a_spike_of_the_voltage_hardly_raises_a_limit(spike_v, row):
    log = measured(CELL, DRIVE_A)
    clean_w = limits_w(log)
    log.voltage_v[row] += spike_v
    assert (limits_w(log) < 1.15 * clean_w).all()


def test_a_voltage_that_is_read_a_sample_late_leaves_the_limits_alone():
    log = measured(CELL, DRIVE_A)
    ratio = limits_w(replace(log, voltage_v=np.r_[log.voltage_v[0], log.voltage_v[:-1]])) / limits_w(log)
    assert ratio.max() < 1.1
    assert ratio.min() > 0.8


@pytest.mark.parametrize("stuck_v", [3.5, 4.0])
def test_a_stuck_voltage_halves_the_circuits_limits_whatever_it_reads(stuck_v):
    log = measured(CELL, DRIVE_A)
    clean_w = limits_w(log)
    log.voltage_v[300:500] = stuck_v
    table = Monitor(bundle_of(), initial_soh=1.0, explain=True).run(log)
    stuck = table[table["flags"].str.contains("sensor_stuck")]
    assert len(stuck) > 150
    assert {*stuck.discharge_limited_by, *stuck.charge_limited_by} == {"sensor"}
    share = stuck[["discharge_limit_w", "charge_limit_w"]].to_numpy() / clean_w[stuck.index]
    assert share == pytest.approx(0.5, abs=0.1)


def test_every_way_to_ask_gives_the_corrected_limit():
    monitor = Monitor(bundle_of())
    last = monitor.run(measured(resistive(3.0), DRIVE_A[:300], 0.0)).iloc[-1]
    for asked in (monitor, Monitor(bundle_of(), state=monitor.save_state())):
        assert asked.forecast_power(10.0) == pytest.approx((last.discharge_limit_w, last.charge_limit_w))
        assert asked.can_meet(-0.99 * last.discharge_limit_w)
        assert not asked.can_meet(-1.01 * last.discharge_limit_w)


@pytest.mark.parametrize(
    ("bundle", "temperature_c", "expected"),
    [
        (bundle_of(), 25.0, ("voltage", "voltage")),
        (bundle_of(max_discharge_a=2.0), 25.0, ("current", "voltage")),
        (bundle_of(min_soc=0.6, max_charge_a=1.0), 25.0, ("soc", "current")),
        (bundle_of(min_charge_temperature_c=0.0), -5.0, ("voltage", "temperature")),
        (bundle_of(), 59.9, ("temperature", "temperature")),
        (bundle_of(replace(CELL, thermal=Thermal(40.0, 10.0))), 59.9, ("temperature", "temperature")),
    ],
)
def test_the_limit_that_binds_is_named(bundle, temperature_c, expected):
    now = Monitor(bundle).update(0.0, 0.0, 3.84, temperature_c)
    assert (now.discharge_limited_by, now.charge_limited_by) == expected
    assert len(tuple(now)) == 10


def test_a_sensors_fault_is_named_once_it_lowers_the_limits():
    log = measured(CELL, np.zeros(40))
    log.voltage_v[10:20], log.temperature_c[30:35] = np.nan, 200.0
    table = Monitor(bundle_of(), explain=True).run(log)
    assert table.columns[-1] == "soh_measured"
    for column in ("discharge_limited_by", "charge_limited_by"):
        assert np.flatnonzero(table[column] == "sensor").tolist() == [*range(13, 20), *range(30, 35)]


def test_a_pack_names_the_limit_of_its_tightest_group():
    log = pd.DataFrame({"time_s": [0.0, 1.0], "current_a": 0.0, "group_1_voltage_v": 3.9, "group_2_voltage_v": 3.3})
    last = estimate_pack(bundle_of(max_discharge_a=8.0, max_charge_a=1.0), log, "2s1p", explain=True).pack.iloc[-1]
    assert (last.discharge_limited_by, last.charge_limited_by) == ("voltage", "current")
