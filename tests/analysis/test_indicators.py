import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.analysis.rest_voltage import exponential_limit_v, power_law_limit_v
from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeWarning
from cellgauge.pipelines.indicators import indicator_table

SOH = np.array([1.0, 1.0, 1.0, 0.95, 0.9, 0.85, 0.8])
GROWTH = 1 + 2 * (1 - SOH)
OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]


def life(model, load_c_rate, step_s=10.0):
    """Cycles of a cell that loses capacity and gains resistance: a full charge, 70 minutes of rest, and the load."""
    currents, voltages = [], []
    for soh, growth in zip(SOH, GROWTH, strict=True):
        aged = replace(model, capacity_ah=soh * model.capacity_ah, resistance_ohm=growth * model.resistance_ohm)
        load_a = model.capacity_ah * load_c_rate(soh)
        charge_a = np.r_[np.full(400, 1.0), np.full(200, 0.05)]
        charge_a *= -load_a.sum() / charge_a.sum()
        currents.append(np.r_[0, charge_a, np.zeros(420), load_a, np.zeros(40)])
        load = Log(step_s * np.arange(len(currents[-1])), currents[-1], np.zeros(len(currents[-1])))
        start = max(1 + load_a.sum() * step_s / 3600 / aged.capacity_ah, 0)
        voltages.append(simulate(aged, load, start, 25.0).voltage_v)
    voltage_v = np.random.default_rng(0).normal(np.concatenate(voltages), 0.0005)
    return Log(step_s * np.arange(len(voltage_v)), np.concatenate(currents), voltage_v)


def steady(soh):
    return np.full(round(720 * soh), -0.5)


@pytest.fixture(scope="module")
def steady_life():
    return life(CellModel.constant(2.0, OCV_V, 0.04, [(0.01, 20.0)]), steady)


def test_the_indicators_recover_a_known_fade(steady_life):
    table = indicator_table(steady_life, 2.0)
    assert table.cycle.tolist() == list(range(1, 8))
    for column in ("measured_soh", "capacity_soh", "slope_soh", "capacitance_soh"):
        assert table[column].to_numpy() == pytest.approx(SOH, abs=0.015), column
    assert table.power_soh.to_numpy() == pytest.approx(2 - GROWTH, abs=0.04)
    assert table.rest_s.tolist() == [3600] * 7
    assert table.rested_voltage_v.to_numpy() == pytest.approx(4.18, abs=0.002)


def test_a_straight_ocv_gives_its_capacitance_and_slope():
    table = indicator_table(life(CellModel.constant(2.0, [3.2, 4.2], 0.04), steady), 2.0)
    assert table.bulk_capacitance_f.to_numpy() == pytest.approx(7200 * SOH, rel=0.02)
    assert table.slope_ah_per_v.to_numpy() == pytest.approx(2 * SOH, rel=0.01)


def test_a_varying_load_gives_a_capacity_but_no_slope():
    def pulsed(soh):
        return np.resize(np.repeat([-0.8, -0.2], 6), round(720 * soh))

    table = indicator_table(life(CellModel.constant(2.0, OCV_V, 0.04, [(0.02, 40.0)]), pulsed), 2.0)
    assert table.capacity_soh.to_numpy() == pytest.approx(SOH, abs=0.015)
    assert table.slope_soh.isna().all()


def test_discharges_that_are_not_from_full_need_a_bundle(cell_logs, cell_bundle_path):
    aged = replace(cell_logs.model, capacity_ah=2.55, resistance_ohm=1.3 * cell_logs.model.resistance_ohm)
    load = cell_logs.logs[0][:1000]
    log = replace(load, voltage_v=simulate(aged, load, 0.85).voltage_v)
    with pytest.warns(CellgaugeWarning, match="no discharge from full to empty"):
        assert indicator_table(log, 3.0).capacity_soh.isna().all()
    table = indicator_table(log, 3.0, cellgauge.load(cell_bundle_path))
    assert table.capacity_soh.iloc[0] == pytest.approx(0.85, abs=0.03)
    assert "learned_soh" not in table


def test_the_command_sets_the_learned_soh_beside_them(cli, demo_cells, bundle_path, tmp_path):
    log = demo_cells / "sim6.bdf.parquet"
    done = cli("indicators", log, "--rated-capacity", 5, "--bundle", bundle_path, "--out", "r", "--json")
    printed, saved = pd.DataFrame(json.loads(done.out)["cycles"], dtype=float), pd.read_csv("r/sim6.indicators.csv")
    pd.testing.assert_frame_equal(printed, saved, check_dtype=False)
    assert (saved.learned_soh - saved.measured_soh).abs().mean() < 0.02
    assert (tmp_path / "r" / "sim6.indicators.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["indicators", "--rated-capacity", 2000], "no discharge"),
        (["indicators", "--rated-capacity", 0.2], "at a time"),
        (["indicators", "--rated-capacity", "nan"], "positive number"),
        (["indicators", "--rated-capacity", 2, "--out", "cell.csv"], "is a file"),
        (["rest-voltage", "--capacity", 2000], "no rest"),
    ],
)
def test_a_mistake_is_one_message(cli, steady_life, arguments, words):
    pd.DataFrame(steady_life[:3000].columns()).to_csv("cell.csv", index=False)
    done = cli(*arguments, "cell.csv")
    assert done.status == 2 and words in done.err


def test_each_law_finds_the_limit_of_its_own_curve():
    rested_s, noise_v = np.arange(30.0, 300.0), np.random.default_rng(0).normal(0, 5e-5, 270)
    assert exponential_limit_v(rested_s, 3.7 - 0.05 * np.exp(-rested_s / 200) + noise_v) == pytest.approx(3.7, abs=1e-3)
    falling_v = 3.7 + 0.5 / (rested_s**0.5 * np.log(rested_s) ** 0.4)
    assert falling_v[-1] > 3.71 and power_law_limit_v(rested_s, falling_v + noise_v) == pytest.approx(3.7, abs=2e-3)


def test_rest_voltage_finds_the_ocv_from_a_short_rest(cli):
    load = Log(np.arange(1801.0), np.r_[0, np.tile(np.repeat([-2.0, 0.0], [720, 180]), 2)], np.zeros(1801))
    voltage_v = simulate(CellModel.constant(2.0, OCV_V, 0.04, [(0.03, 150.0)]), load, 1.0, 25.0).voltage_v
    pd.DataFrame(replace(load, voltage_v=voltage_v).columns()).to_csv("pulses.csv", index=False)
    rests = pd.DataFrame(json.loads(cli("rest-voltage", "pulses.csv", "--capacity", 2, "--json").out)["rests"])
    assert rests.net_charge_ah.tolist() == pytest.approx([-0.4, -0.8])
    assert rests.exponential_v.tolist() == pytest.approx([4.0, 3.84], abs=1e-4)
    assert (rests.exponential_v - rests.last_v > 0.015).all()
