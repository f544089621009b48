from dataclasses import replace

import numpy as np
import pytest

from cellgauge import Log, read_log
from cellgauge.cell.circuit import advance, conditions_at, retention, terminal_voltage
from cellgauge.cell.model import TABLE_SOC, CellModel, Thermal, pack_circuits
from cellgauge.cell.simulate import rested_hysteresis, simulate
from cellgauge.estimators.power.capability import capability, horizon_of
from cellgauge.estimators.power.feedback import UNCORRECTED
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.training.circuit.cell_fit import fit_cell

LINEAR = CellModel.constant(3.0, [3.0, 3.6, 3.7, 3.9, 4.2], 0.03, [(0.02, 2.0), (0.03, 30.0), (0.02, 400.0)], 0.02)
CURVED = replace(
    LINEAR,
    resistance_ohm=LINEAR.resistance_ohm * np.outer(1 + 3 * np.exp(-8 * abs(TABLE_SOC)), np.geomspace(5, 0.4, 7)),
    diffusion_s=np.outer([20.0, 60.0, 100.0], np.ones(7)),
)
LIMITS = PowerLimits(2.8, 4.2, 15.0, 8.0, min_soc=0.01)
STEPS = 100


def able(model, limits, state, temperature_c=25.0, soc_std=0.0):
    circuit, packed = pack_circuits([model])[0], limits.pack(model.thermal)
    horizon = horizon_of(circuit, packed, limits.horizon_s)
    return capability(circuit, packed, horizon, state, soc_std, model.capacity_ah, temperature_c, UNCORRECTED)


def rested(soc):
    return np.array([soc, 0.0, 0.0, 0.0, rested_hysteresis(soc)])


def stepped(circuit, state, step_s, current_a):
    state, moved = state.copy(), current_a * step_s / 3600 / circuit["capacity_ah"]
    advance(state, retention(circuit, step_s, moved), moved, current_a)
    return state


def room_left(model, limits, state, temperature_c, current_a, power_w=None):
    """Hold a current, or a power. Return the least room to any limit on the way, as a share of that limit."""
    circuit, sign, room = pack_circuits([model])[0], np.sign(current_a), np.inf
    conditions = conditions_at(circuit, model.capacity_ah, temperature_c)
    limit_v, limit_a, limit_soc = (
        (limits.max_voltage_v, limits.max_charge_a, limits.max_soc)
        if sign > 0
        else (limits.min_voltage_v, limits.max_discharge_a, limits.min_soc)
    )
    for step_s in np.r_[0.0, np.full(STEPS, limits.horizon_s / STEPS)]:
        for _ in range(100):
            after = stepped(circuit, state, step_s, current_a)
            voltage_v = terminal_voltage(circuit, conditions, after, current_a)
            if power_w is None or abs(voltage_v * abs(current_a) - power_w) < 1e-5 * power_w:
                break
            current_a = sign * power_w / voltage_v
        state = after
        room = min(room, sign * (1 - voltage_v / limit_v), 1 - abs(current_a) / limit_a, sign * (limit_soc - state[0]))
    return room


def rooms_left(model, limits, coldest_c, cases):
    """A row per hold: the room left at constant current, then at constant power. Half the cases are near empty."""
    random, circuit, rooms = np.random.default_rng(0), pack_circuits([model])[0], []
    for case in range(cases):
        temperature_c, state = random.uniform(coldest_c, 40), rested(random.uniform(0.02, 0.2 if case % 2 else 1))
        for duration_s in (60.0, 3.0):
            before = able(model, replace(limits, horizon_s=duration_s), state, temperature_c)
            state = stepped(circuit, state, duration_s, random.choice([-before.discharge_a, 0.0, before.charge_a]))
        now = able(model, limits, state, temperature_c)
        for current_a, power_w in ((-now.discharge_a, now.discharge_w), (now.charge_a, now.charge_w)):
            if current_a:
                rooms.append([room_left(model, limits, state, temperature_c, current_a, w) for w in (None, power_w)])
    assert len(rooms) > 1.5 * cases
    return np.array(rooms)


def assert_reached_and_unbroken(rooms):
    print("\nRoom left, %: least, median, 90th percentile, most. A row for constant current, one for constant power.")
    print(100 * np.quantile(rooms, [0, 0.5, 0.9, 1], axis=0).T.round(5), len(rooms), "holds")
    assert rooms.min() > -1e-4
    assert rooms.max() < 0.01


@pytest.mark.parametrize("horizon_s", [1.0, 10.0, 60.0])
@pytest.mark.parametrize("model", [LINEAR, CURVED], ids=["linear", "curved"])
def test_a_held_limit_is_reached_and_not_broken(model, horizon_s):
    assert_reached_and_unbroken(rooms_left(model, replace(LIMITS, horizon_s=horizon_s), -15, 30))


@pytest.mark.parametrize(("cell", "capacity_ah", "coldest_c"), [("panasonic", 2.9, -10), ("a123", 2.578, 5)])
def test_the_same_holds_on_fitted_cells(measured, cell, capacity_ah, coldest_c):
    logs = [read_log(path) for path in sorted((measured / "drive" / cell / "fit").iterdir())]
    model, limits = fit_cell(logs, capacity_ah).model, PowerLimits.from_logs(logs, capacity_ah)
    assert_reached_and_unbroken(rooms_left(model, limits, coldest_c, 150))


def test_a_resistor_gives_the_textbook_limits():
    model = CellModel.constant(3.0, [3.6, 3.6], 0.1)
    assert able(model, LIMITS, rested(0.5))[:4] == pytest.approx((8.0, 6.0, 8.0 * 2.8, 6.0 * 4.2), rel=0.005)


@pytest.mark.parametrize("soc", [0.1, 0.5, 0.9])
def test_the_simulator_ends_at_the_voltage_limit(soc):
    limits, time_s = replace(LIMITS, max_discharge_a=100.0), np.linspace(0, 10, 101)
    current_a = np.full(101, -able(CURVED, limits, rested(soc), 0.0).discharge_a)
    voltage_v = simulate(CURVED, Log(time_s, current_a, time_s * np.nan, np.zeros(101)), soc).voltage_v
    assert 2.8 <= voltage_v.min() < 2.8 * 1.01


def test_the_simulator_stays_just_below_the_temperature_limit():
    model, time_s = replace(LINEAR, thermal=Thermal(50.0, 8.0)), np.linspace(0, 10, 101)
    current_a = np.full(101, -able(model, LIMITS, rested(0.7), 59.0).discharge_a)
    log = Log(time_s, current_a, time_s * np.nan, np.full(101, 59.0))
    assert 59.6 < simulate(model, log, 0.7, predict_temperature=True).temperature_c.max() <= 60.0


def test_temperature_limits_without_a_thermal_model():
    limits = replace(LIMITS, max_discharge_a=4.0, min_charge_temperature_c=0.0)
    assert [able(LINEAR, limits, rested(0.5), warmth).discharge_a for warmth in (55.0, 57.5, 61.0)] == [4.0, 2.0, 0.0]
    assert able(LINEAR, limits, rested(0.5), -1.0).charge_w == 0 < able(LINEAR, limits, rested(0.5), np.nan).charge_w


@pytest.mark.parametrize("soc", [0.1, 0.5, 0.9])
def test_uncertain_soc_lowers_both_limits(soc):
    watts = np.array([able(LINEAR, LIMITS, rested(soc), soc_std=std)[2:4] for std in (0.0, 0.02, 0.04)])
    assert (np.diff(watts, axis=0) < 0).all()


def test_wild_states_give_finite_limits():
    random = np.random.default_rng(1)
    for _ in range(1000):
        state = np.r_[
            random.uniform(-0.5, 1.5), random.normal(0, 10 ** random.uniform(-2, 3), 3), random.uniform(-1, 1)
        ]
        state[random.integers(5)] *= random.choice([1, 1, 1, np.nan, np.inf])
        limits = np.array(able(CURVED, LIMITS, state, random.choice([np.nan, -60, 25, 150]), random.random() ** 4))
        assert (np.isfinite(limits) & (limits >= 0)).all()
