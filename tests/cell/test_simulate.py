from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cellgauge.cell.model import CellModel, Thermal
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.data.screening import BAD_SAMPLE, GAP, OUT_OF_RANGE
from cellgauge.errors import CellgaugeError, CellgaugeWarning

PLAIN = CellModel.constant(2.0, [3.2, 4.2], 0.05)
WARMING = replace(PLAIN, thermal=Thermal(40.0, 10.0))


def load(time_s, current_a, **columns):
    time_s = np.asarray(time_s, float)
    return Log(time_s, np.broadcast_to(current_a, time_s.shape).astype(float), np.full(len(time_s), np.nan), **columns)


def test_irregular_steps_agree_with_the_differential_equations():
    ohm, tau_s, lead_s, easing = np.array([[0.02, 0.01, 0.03], [3, 40, 500], [5, 30, 100], [0.5, 0.2, 1.0]])
    model = CellModel.constant(2.0, [3.2, 4.2], 0.05, list(zip(ohm, tau_s, strict=True)), 0.02, 30.0)
    model = replace(model, diffusion_s=np.outer(lead_s, np.ones(7)), easing_per_a=np.outer(easing, np.ones(7)))
    random = np.random.default_rng(0)
    step_s, current_a = np.r_[0, random.uniform(0.1, 60, 30)], random.uniform(-6, 4, 31)

    def rates(_, state, current):
        return np.r_[current / 7200, (current - state[1:4]) / tau_s, 30 * (current - abs(current) * state[4]) / 7200]

    state, expected_v = np.array([0.5, 0, 0, 0, 0]), []
    for step, current in zip(step_s, current_a, strict=True):
        state = solve_ivp(rates, (0, step + 1e-12), state, args=(current,), rtol=1e-9, atol=1e-11).y[:, -1]
        branch_a = state[1:4]
        drop_v = 0.05 * current + ohm @ (branch_a / (1 + (easing * branch_a) ** 2) ** 0.25)
        expected_v.append(3.2 + state[0] + lead_s @ branch_a / 7200 + 0.02 * state[4] + drop_v)
    assert simulate(model, load(np.cumsum(step_s), current_a), 0.5, 25).voltage_v == pytest.approx(expected_v, abs=1e-7)


def test_temperature_follows_the_closed_form():
    time_s = np.arange(0, 1500, 10)
    result = simulate(WARMING, load(time_s, -4.0), 1.0, ambient_c=10)
    assert result.temperature_c == pytest.approx(10 + 0.05 * 16 * 10 * (1 - np.exp(-time_s / 400)))


def test_predicted_temperature_feeds_back_into_the_resistance():
    model = replace(WARMING, resistance_ohm=WARMING.resistance_ohm * np.linspace(2, 0.5, 7))
    log = load(np.arange(0, 1500, 10), -4.0, temperature_c=np.zeros(150))
    held, warmed = simulate(model, log, 1.0), simulate(model, log, 1.0, predict_temperature=True)
    assert np.all(held.temperature_c == 0)
    assert warmed.temperature_c[0] == 0 and warmed.voltage_v[-1] > held.voltage_v[-1] + 0.02


def test_ambient_comes_from_the_argument_then_the_log_then_the_first_reading():
    log = load(np.arange(0, 9000, 60), 0.0, temperature_c=np.r_[np.nan, 20.0, np.full(148, 99.0)])
    with_column = replace(log, ambient_c=np.full(150, 30.0))
    for source, ambient_c, expected_c in [(with_column, 5.0, 5), (with_column, None, 30), (log, None, 20)]:
        assert simulate(WARMING, source, 0.5, ambient_c, True).temperature_c[-1] == pytest.approx(expected_c)
    with pytest.warns(CellgaugeWarning, match="taken as 25"):
        simulate(WARMING, replace(log, temperature_c=None), 0.5)


def test_bad_rows_repeat_and_gaps_are_not_integrated():
    log = load([np.nan, 0, 36, 72, 10, 108, 9000, 9036], [-2, -2, -2, np.nan, -2, -2, -2, -2])
    result = simulate(PLAIN, log, 0.9, 25, gap_s=100)
    assert result.soc == pytest.approx([0.9, 0.9, 0.89, 0.89, 0.89, 0.87, 0.87, 0.86])
    assert result.flags.tolist() == [BAD_SAMPLE, 0, 0, BAD_SAMPLE, BAD_SAMPLE, 0, GAP, 0]


def test_running_past_empty_is_flagged():
    result = simulate(PLAIN, load(np.arange(0, 7200, 60), -2.0), 0.5, 25)
    assert np.isfinite(result.voltage_v).all()
    assert (result.flags[20], result.flags[-1]) == (0, OUT_OF_RANGE)


@pytest.mark.parametrize(
    ("current_a", "options", "message"),
    [
        (-1.0, {"initial_soc": 80}, "fraction"),
        (-1.0, {"initial_soc": 1, "ambient_c": 298}, "Celsius"),
        (-1.0, {"initial_soc": 1, "predict_temperature": True}, "no thermal model"),
        (np.nan, {"initial_soc": 1}, "no row"),
    ],
)
def test_mistakes_are_explained(current_a, options, message):
    with pytest.raises(CellgaugeError, match=message):
        simulate(PLAIN, load([0, 1], current_a), **options)
