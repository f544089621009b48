import numpy as np
import pytest

from cellgauge import CellgaugeError, read_log
from cellgauge.training.identify import identify_pulse

BRANCHES = [(0.01, 4.0), (0.02, 60.0)]
TRUTH = {"r0_ohm": 0.025, "r1_ohm": 0.01, "tau1_s": 4.0, "r2_ohm": 0.02, "tau2_s": 60.0}


def pulses(*currents_a, on=60, off=600):
    return np.concatenate([np.zeros(20), *(np.r_[np.full(on, level_a), np.zeros(off)] for level_a in currents_a)])


def test_each_pulse_recovers_the_circuit_with_its_soc_and_direction(respond):
    result = identify_pulse(respond(pulses(-6.0, -6.0, 3.0), 1.0, 0.025, BRANCHES), capacity_ah=2.0, initial_soc=0.8)
    table = result.tables["pulses"]
    assert list(table.direction) == ["discharge", "discharge", "charge"]
    np.testing.assert_allclose(table[["soc", "temperature_c", "duration_s"]], [[z, 25, 60] for z in (0.75, 0.7, 0.725)])
    for name, truth in TRUTH.items():
        np.testing.assert_allclose(table[name], truth, rtol=0.04)
        assert (abs(table[name] - truth) < 4 * table[name.replace("_", "_std_")]).all()
    assert not result.warnings


def test_sparse_sampling_late_in_the_rests_changes_little(respond):
    log = respond(pulses(-6.0, -6.0), 1.0, 0.025, BRANCHES)
    rows = np.arange(len(log))
    result = identify_pulse(log[((rows - 20) % 660 < 120) | (rows % 20 == 19) | (rows < 20)])
    assert {name: result.parameters[name].value for name in TRUTH} == pytest.approx(TRUTH, rel=0.04)


def test_the_regression_is_ordinary_least_squares_and_refining_removes_its_bias(respond):
    log = respond(pulses(-6.0, -3.0, 3.0, -6.0), 1.0, 0.025, [(0.02, 72.0)], noise_v=1e-3)
    fits = identify_pulse(log).fits
    overpotential_v = log.voltage_v - 3.7 - np.cumsum(log.current_a) / 15000
    regressors = np.column_stack([overpotential_v[:-1], log.current_a[1:], log.current_a[:-1]])
    pole = np.linalg.lstsq(regressors, overpotential_v[1:])[0][0]
    assert fits["regression"].values["tau1_s"] == pytest.approx(-1 / np.log(pole), rel=0.03)
    assert fits["regression"].values["tau1_s"] < 65
    truth = {"r0_ohm": 0.025, "r1_ohm": 0.02, "tau1_s": 72.0}
    assert {name: fits["refined"].values[name] for name in truth} == pytest.approx(truth, rel=0.03)


def test_a_short_rest_leaves_the_slow_branch_undetermined(respond):
    result = identify_pulse(respond(pulses(-1.0, on=10, off=15), 1.0, 0.025, BRANCHES))
    assert not result.parameters["tau2_s"].determined
    assert any("undetermined" in warning for warning in result.warnings)


def test_a_log_without_pulses_is_refused(respond):
    with pytest.raises(CellgaugeError, match="no steady pulse"):
        identify_pulse(respond(np.sin(np.arange(300) / 5), 1.0, 0.025, BRANCHES))


def test_a_measured_test_agrees_with_the_cells_spectrum(measured):
    log = read_log(measured / "drive/panasonic/pulse/25degC_5Pulse_HPPC.bdf.parquet")
    table = identify_pulse(log, capacity_ah=2.9).tables["pulses"]
    assert len(table) > 60
    assert table[table.soc.between(0.44, 0.51)].r0_ohm.median() == pytest.approx(0.029, rel=0.1)  # |Z| at 1 Hz
