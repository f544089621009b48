import os
import subprocess
import sys
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge import CellgaugeError, Log, Monitor
from cellgauge.cell.identified import IdentifiedCircuit
from cellgauge.estimators.soc.filters.names import OTHER_FILTERS
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.serving.gauge.state import STATE, decode_state
from tests.estimates import as_table

every_filter = pytest.mark.parametrize("name", OTHER_FILTERS)
followers = pytest.mark.parametrize("name", [name for name in OTHER_FILTERS if name != "coulomb"])
NOISE = FilterNoise(1e-5, 1e-9, (1e-9, 1e-9, 1e-9), 1e-9)


def spoiled(log):
    """With holes, a repeated time, a gap, a clock reset and a frozen voltage."""
    time_s, current_a, voltage_v = log.time_s.copy(), log.current_a.copy(), log.voltage_v.copy()
    voltage_v[[0, 40]], current_a[90], time_s[120], voltage_v[300:380] = np.nan, np.inf, time_s[119], voltage_v[300]
    time_s[200:] += 5000
    time_s[450:] -= 9000
    return replace(log, time_s=time_s, current_a=current_a, voltage_v=voltage_v)


@followers
def test_finds_soc_from_a_wrong_guess_with_a_true_error_bar(known, name):
    log, soc = known.drive()
    table = Monitor(known.bundle(), filter=name, initial_soc=0.5).run(log)[1800:]
    error = np.abs(table.soc - soc[1800:])
    assert error.max() < (0.01 if "ekf" in name or name == "ukf" else 0.04)
    assert (error < 3 * table.soc_std).all() and table.soc_std.max() < 0.05


@followers
def test_recovers_from_unseen_use_in_a_gap(known, name):
    log, soc = known.drive()
    seen = np.r_[:1000, 4500 : len(log)]
    table = Monitor(known.bundle(), filter=name).run(log[seen])
    assert soc[1000] - soc[4500] > 0.15 and table["flags"][1000] == "gap"
    assert abs(table.soc.iloc[-1] - soc[-1]) < 0.02


@every_filter
def test_gives_one_answer_whole_in_chunks_and_across_saves(known, name):
    bundle, log = known.bundle(), spoiled(known.drive()[0][:600])
    whole, monitor = Monitor(bundle, filter=name).run(log), Monitor(bundle, filter=name)
    state, estimates = monitor.save_state(), []
    for sample in zip(log.time_s, log.current_a, log.voltage_v, log.temperature_c, strict=True):
        restored = Monitor(bundle, state=state)
        estimates.append(restored.update(*sample))
        state = restored.save_state()
    chunks = pd.concat([monitor.run(log[start : start + 77]) for start in range(0, 600, 77)], ignore_index=True)
    for table in (chunks, as_table(estimates)):
        pd.testing.assert_frame_equal(table, whole, check_exact=True, check_dtype=False)
    assert restored.filter == name and {"bad_sample", "gap", "sensor_stuck"} <= set(whole["flags"])


@every_filter
@pytest.mark.parametrize("seed", range(6))
def test_extreme_input_gives_numbers(known, name, seed):
    random, rows = np.random.default_rng(seed), 4000
    steps_s = random.choice(
        [0, 1e-9, 1e-3, 1, 119, 1e3, 1e9, -50], rows, p=[0.1, 0.1, 0.1, 0.4, 0.27, 0.01, 0.01, 0.01]
    )
    current_a = random.choice([0, 1e-300, 1, -1, 149, -149, 1e300, np.nan], rows)
    log = Log(np.cumsum(steps_s), current_a, random.uniform(1.4, 5.3, rows), random.uniform(-100, 200, rows))
    cell = (
        known.model(hysteresis_v=0.02) if seed % 3 else replace(known.model(0.0, ()), ocv_v=0 * known.model().ocv_v + 3)
    )
    noise = NOISE if seed > 2 and ("ekf" in name or name == "ukf") else None
    monitor = Monitor(known.bundle(cell), filter=name, noise=noise)
    table = monitor.run(log).drop(columns="flags")
    assert np.isfinite(table).all(axis=None) and table.soc.between(0, 1).all() and (table.soc_std > 0).all()
    assert (
        np.isfinite(monitor._chosen._record["covariance"]).all() and np.isfinite(monitor._chosen._record["mean"]).all()
    )


@every_filter
def test_power_limits_and_resistance_health_match_the_default(known, name):
    log, _ = known.drive()
    start = {"initial_soc": 0.9, "initial_soc_std": 0.01, "initial_soh": 1.0}
    usual, monitor = (Monitor(known.bundle(), filter=kind, **start) for kind in (None, name))
    expected, last = usual.run(log).iloc[-1], monitor.run(log).iloc[-1]
    assert last.discharge_limit_w == pytest.approx(expected.discharge_limit_w, rel=0.05)
    assert monitor.forecast_power(10.0) == pytest.approx((last.discharge_limit_w, last.charge_limit_w))
    assert monitor.resistance_ratio == pytest.approx(1.0, abs=0.03)


@every_filter
def test_follows_an_ageing_cell(bundle, unseen_log, name):
    usual, table = (Monitor(bundle, filter=kind).run(unseen_log) for kind in (None, name))
    assert table.soh.equals(usual.soh) and (table.soc - usual.soc).abs().median() < 0.03


def test_the_counter_resets_after_a_long_rest_and_at_full_charge(known):
    log, _ = known.drive(current_a=np.zeros(4000), soc=0.7)
    soc = Monitor(known.bundle(), filter="coulomb", initial_soc=0.4).run(log).soc
    assert soc[3500] == 0.4 and soc[3700] == pytest.approx(0.7, abs=0.01)
    log, _ = known.drive(current_a=np.r_[np.full(300, 3.0), np.full(1200, 0.15)], soc=0.9)
    soc = Monitor(known.bundle(), filter="coulomb", initial_soc=0.4).run(log).soc
    assert soc[299] == pytest.approx(0.483, abs=0.001) and soc.iloc[-1] == 1.0


def test_a_saved_state_names_its_filter_and_the_default_adds_nothing(known):
    bundle = known.bundle()
    state = Monitor(bundle, filter="ukf").save_state()
    assert len(Monitor(bundle, filter="spkf").save_state()) == 12 + STATE.itemsize
    with pytest.raises(CellgaugeError, match="ukf, not ekf"):
        Monitor(bundle, filter="ekf", state=state)
    with pytest.raises(CellgaugeError, match="Monitor"):
        decode_state(state)
    later = state[12:].replace(b"ukf\0", b"particle\0")
    with pytest.raises(CellgaugeError, match=r"particle.*Upgrade"):
        Monitor(bundle, state=state[:8] + zlib.crc32(later).to_bytes(4, "little") + later)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": "kalman"}, "spkf, coulomb, ekf, ukf"),
        ({"start_from": IdentifiedCircuit(0.03)}, "such as dual-ekf"),
        ({"filter": "linear-kf", "noise": NOISE}, "takes no tuned noise"),
        ({"filter": "ekf", "noise": "absent.json"}, "absent.json cannot be read"),
        ({"filter": "ekf", "start_from": __file__}, "not an identified circuit"),
    ],
)
def test_mistakes_are_explained(known, options, message):
    with pytest.raises(CellgaugeError, match=message):
        Monitor(known.bundle(), **options)


def test_the_default_loads_no_other_filter(known, tmp_path):
    known.bundle().save(tmp_path / "b")
    script = "import sys, cellgauge; cellgauge.Monitor(sys.argv[1]).update(0, 0, 3.7); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script, os.fspath(tmp_path / "b")], text=True).split()
    assert [name for name in loaded if ".filters." in name] == ["cellgauge.estimators.soc.filters.names"]


@pytest.fixture(scope="module")
def panasonic(measured, tmp_path_factory):
    path = tmp_path_factory.mktemp("panasonic") / "cell.bundle"
    cellgauge.fit_cell(sorted((measured / "drive/panasonic/fit").glob("25degC*")), 2.9, out=path)
    return path


@followers
def test_la92_from_a_wrong_guess(cli, measured, panasonic, name):
    path = measured / "drive/panasonic/test/25degC_LA92.bdf.parquet"
    assert cli("estimate", panasonic, path, "--filter", name, "--initial-soc", 0.7, "--out", "out").status == 0
    log = cellgauge.read_log(path)
    error = (pd.read_csv("out/25degC_LA92.csv").soc - 1 - log.net_capacity_ah / 2.9)[log.time_s > log.time_s[0] + 1800]
    assert np.sqrt(np.mean(error**2)) <= (0.03 if "ekf" in name or name == "ukf" else 0.10)
