from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cellgauge import CellgaugeError, Log
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.model import OCV_SOC, CellModel, Thermal, pack_circuits
from cellgauge.cell.pack import Pack, Spread, simulate_pack
from cellgauge.cell.pack_step import load_pack, step_pack
from cellgauge.cell.simulate import simulate

SPREAD = Spread(soc=0.05, capacity=0.05, resistance=0.15, seed=1)
OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]


@pytest.fixture(scope="module")
def model(bundle):
    return replace(bundle.circuits[0], thermal=Thermal(70.0, 10.0))


def load(demand, step_s=1.0):
    return Log(step_s * np.arange(len(demand)), demand, np.zeros(len(demand)))


def drive(rows=1200):
    return np.repeat(np.random.default_rng(0).uniform(-8, 3, rows // 10), 10)


@pytest.mark.parametrize(("text", "counts"), [("14s6p", (14, 6)), (" 96S ", (96, 1)), ("4p", (1, 4))])
def test_layouts_are_read(text, counts):
    assert PackLayout.parse(text) == PackLayout(*counts)


@pytest.mark.parametrize("text", ["", "14x6", "0s2p", "-1s", "1.5s2p"])
def test_other_text_is_refused(text):
    with pytest.raises(CellgaugeError, match="pack"):
        PackLayout.parse(text)


def test_identical_cells_equal_the_scaled_cell_through_faults(model):
    log = load(drive())
    log.time_s[500:] += 5000
    log.time_s[900:] -= 9000
    log.current_a[50] = np.nan
    cell = simulate(model, log, 0.9, 20.0)
    pack = simulate_pack(model, Pack(PackLayout(14, 6)), replace(log, current_a=6 * log.current_a), 0.9, 20.0)
    np.testing.assert_allclose(pack.voltage_v, 14 * cell.voltage_v, rtol=1e-6)
    np.testing.assert_allclose(pack.soc, cell.soc, atol=1e-7)
    np.testing.assert_allclose(pack.temperature_c, cell.temperature_c, atol=1e-3)
    np.testing.assert_array_equal(pack.flags, cell.flags)


def test_parallel_currents_add_up_and_their_voltages_agree(model):
    result = simulate_pack(model, Pack(PackLayout(3, 4), SPREAD), load(np.r_[4 * drive(), -20.0]), 0.8, 25.0)
    cells = result.cells
    np.testing.assert_allclose(cells["current_a"].sum(axis=1), -20.0)
    assert np.ptp(cells["current_a"], axis=1).min() > 0.1
    assert np.ptp(cells["voltage_v"], axis=1).max() < 1e-9
    assert np.ptp(cells["temperature_c"]) > 0.1


def test_sharing_agrees_with_an_ode_solver():
    model, pack = CellModel.constant(3.0, OCV_V, 0.03, [(0.02, 40.0)]), Pack(PackLayout(1, 3), SPREAD)
    cells = pack.cells(model, 0.8)[0]
    r0_ohm, r1_ohm = 0.03 * cells["resistance_factor"], 0.02 * cells["resistance_factor"]

    def share(state):
        source_v = np.interp(state[:3], OCV_SOC, model.ocv_v) + r1_ohm * state[3:]
        voltage_v = (np.sum(source_v / r0_ohm) - 9.0) / np.sum(1 / r0_ohm)
        return (voltage_v - source_v) / r0_ohm, voltage_v

    def rates(_, state):
        return np.r_[share(state)[0] / (3600 * cells["capacity_ah"]), (share(state)[0] - state[3:]) / 40.0]

    end = solve_ivp(rates, (0, 1800), np.r_[cells["state"][:, 0], np.zeros(3)], rtol=1e-8, atol=1e-10).y[:, -1]
    for step_s in (1, 600):
        result = simulate_pack(model, pack, load(np.full(1800 // step_s + 1, -9.0), step_s), 0.8, 25.0)
        np.testing.assert_allclose(result.cells["state"][0, :, 0], end[:3], atol=3e-4)
        assert result.voltage_v[-1] == pytest.approx(share(end)[1], abs=2e-4)


def test_energy_from_the_cells_is_delivered_or_becomes_heat(model):
    insulated, pack = replace(model, thermal=Thermal(500.0, 1e9)), Pack(PackLayout(3, 4), SPREAD)
    result = simulate_pack(insulated, pack, load(4 * drive(3600)), 0.85, 25.0)
    soc = np.linspace(0, 1, 100_001)
    stored_j_per_ah = 3600 * np.cumsum(np.interp(soc, OCV_SOC, model.ocv_v)) * soc[1]

    def stored_j(cells):
        return np.sum(cells["capacity_ah"] * np.interp(cells["state"][..., 0], soc, stored_j_per_ah))

    drawn_j = stored_j(pack.cells(model, 0.85)) - stored_j(result.cells)
    delivered_j = -np.sum((result.current_a * result.voltage_v)[1:])
    heat_j = 500.0 * np.sum(result.cells["temperature_c"] - 25.0)
    assert heat_j > 0.02 * drawn_j
    assert delivered_j + heat_j == pytest.approx(drawn_j, rel=1e-3)


@pytest.mark.parametrize("step_s", [1.0, 100.0, 1e4, 1e7])
def test_one_step_of_any_length_brings_resting_cells_closer(model, step_s):
    cells, circuit = Pack(PackLayout(20, 4), replace(SPREAD, soc=0.3)).cells(model, 0.5), pack_circuits([model])[0]
    cells["temperature_c"] = 25.0
    before = cells["state"][..., 0].copy()
    load_pack(circuit, cells, 0.0, False)
    step_pack(circuit, (70.0, 10.0), cells, 0.0, False, step_s, 25.0)
    after = cells["state"][..., 0]
    assert np.all(np.ptp(after, axis=1) < np.ptp(before, axis=1))
    assert np.ptp(cells["voltage_v"], axis=1).max() < 1e-4
    np.testing.assert_allclose(np.sum((after - before) * cells["capacity_ah"], axis=1), 0, atol=1e-6)


def test_power_is_met_and_its_current_gives_the_same_voltage(model):
    pack, power_w = Pack(PackLayout(4, 3), SPREAD), 40 * drive()
    by_power = simulate_pack(model, pack, load(power_w), 0.8, 25.0, by_power=True)
    np.testing.assert_allclose(by_power.current_a * by_power.voltage_v, power_w)
    by_current = simulate_pack(model, pack, load(by_power.current_a), 0.8, 25.0)
    np.testing.assert_allclose(by_current.voltage_v, by_power.voltage_v, atol=1e-3)


def test_the_seed_decides_the_cells(model):
    first, again, other = (Pack(PackLayout(50, 20), replace(SPREAD, seed=seed)).cells(model, 0.5) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()
    assert np.std(first["capacity_ah"]) / model.capacity_ah == pytest.approx(0.05, rel=0.1)
