from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import legendre

from cellgauge import Log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.features import windows
from cellgauge.features.buffers import BufferSpec, buffer_table
from cellgauge.features.windows import WindowSpec, find_windows

LIMITS = SampleLimits(1.0, 5.0, 100.0, 120.0)
SPEC = WindowSpec(2.0, 4.15, step_ohm=0.05)


def curve(drawn):
    return 4.0 - 0.8 * drawn + 0.5 * drawn**2


def discharge(current_a, step_s=1.0, ohm=0.05):
    current_a = np.asarray(current_a, float)
    drawn = -(np.cumsum(current_a) - current_a[0]) * step_s / 7200
    return Log(step_s * np.arange(len(current_a)), current_a, curve(drawn) + ohm * current_a)


def last_window(log):
    return find_windows(screen_log(log, LIMITS), SPEC).features[-1]


def test_buffers_close_after_a_set_charge_whatever_the_sampling():
    table = buffer_table(screen_log(discharge([-2.0] * 20, step_s=100.0), LIMITS), BufferSpec(2.0, 4.15, 0.01))
    assert len(table["dsoc"]) == 52
    np.testing.assert_allclose(table["dsoc"], -0.01)
    middle = 0.005 + 0.01 * np.arange(52)
    np.testing.assert_allclose(table["dsoe_wh"] / (2.0 * table["dsoc"]), curve(middle) - 0.1, atol=2e-4)


def test_buffers_close_after_a_set_time_and_count_from_full():
    log = discharge([0.0] + [-2.0] * 900)
    log.voltage_v[0] = 4.19
    table = buffer_table(screen_log(log, LIMITS), BufferSpec(2.0, 4.15, 0.0, 90.0))
    np.testing.assert_allclose(table["duration_s"], 90.0)
    np.testing.assert_allclose(table["soc"], 1 - 0.025 * np.arange(1, 11))
    np.testing.assert_allclose(table["soe_wh"], np.cumsum(table["dsoe_wh"]))
    assert table["dv_v"].sum() == pytest.approx(log.voltage_v[-1] - 4.19)


@pytest.mark.parametrize("step_s", [1.0, 30.0])
def test_features_are_the_legendre_coefficients_of_the_unloaded_curve(step_s):
    features = last_window(discharge([-2.0] * (int(1830 / step_s) + 1), step_s))
    x = np.linspace(-1, 1, 200)
    expected = legendre.legfit(x, curve(0.25 * (x + 1)), 5) / [1, *[0.5] * 5]
    np.testing.assert_allclose(features[windows.VOLTAGE : windows.C_RATE], expected, atol=1e-3)
    assert features[windows.C_RATE] == pytest.approx(-1.0)
    assert np.exp(features[windows.LOG_DSOC]) == pytest.approx(0.5)


def test_a_changing_load_reveals_the_cells_own_resistance_and_regeneration_does_not_end_the_run():
    current_a = np.repeat(np.random.default_rng(0).uniform(-5, 1, 170), 10)
    low, high = (last_window(discharge(current_a, ohm=ohm)) for ohm in (0.03, 0.09))
    np.testing.assert_allclose(low, high, atol=2e-3)
    assert np.exp(low[windows.LOG_DSOC]) > 0.4
    assert low[windows.UNSTEADINESS] > 0.99


def test_a_gap_starts_a_new_window():
    log = discharge([-2.0] * 1500)
    log.time_s[1000:] += 600
    assert np.exp(last_window(log)[windows.LOG_DSOC]) == pytest.approx(0.1375)


def test_a_discharge_from_full_gets_its_own_experts():
    log = discharge([0.0] + [-2.0] * 1000)
    joined = last_window(log)
    log.voltage_v[0] = 4.19
    from_full = last_window(log)
    bands = len(windows.SHORTEST_BUFFERS)
    assert (joined[windows.EXPERT] // bands, joined[windows.DRAWN]) == (windows.DISCHARGE, 0)
    assert from_full[windows.EXPERT] // bands == windows.FROM_FULL
    assert from_full[windows.DRAWN] == pytest.approx(0.275)


@pytest.mark.parametrize("buffers", [4, 7, 20])
def test_the_buffers_dv_makes_a_short_window_read_the_curves_slope(buffers):
    samples = screen_log(discharge([-2.0] * (45 * buffers + 3)), LIMITS)
    level, sloped = (find_windows(samples, replace(SPEC, sloped=sloped)).features[-1] for sloped in (False, True))
    x, dsoc = np.linspace(-1, 1, 200), 0.0125 * buffers
    slope = legendre.legfit(x, curve(dsoc * (x + 1) / 2), 5)[1] / dsoc
    assert abs(sloped[windows.VOLTAGE + 1] - slope) < 0.3 * abs(level[windows.VOLTAGE + 1] - slope)
