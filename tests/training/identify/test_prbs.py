import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.training.identify import Prbs, identify_prbs

BRANCHES = [(0.008, 0.9), (0.013, 20.0)]
TRUTH = {"r0_ohm": 0.025, "r1_ohm": 0.008, "tau1_s": 0.9, "r2_ohm": 0.013, "tau2_s": 20.0}


def assert_recovered(result, within):
    assert "r3_ohm" not in result.parameters
    for name, truth in TRUTH.items():
        value, std = result.parameters[name]
        assert abs(value - truth) < min(4 * std, within * truth), name


def spectrum_error(result):
    table = result.tables["spectrum"]
    s = 2j * np.pi * table.frequency_hz.to_numpy()
    truth = 0.025 + sum(ohm / (1 + s * tau_s) for ohm, tau_s in BRANCHES) + 1 / (15000 * s)
    return np.abs((table.measured_real_ohm + 1j * table.measured_imaginary_ohm) / truth - 1).max()


def test_the_sequence_is_white_and_has_the_designed_band():
    design = Prbs(1.5)
    assert design.period_s == pytest.approx(102.3) and design.band_hz == pytest.approx((0.00978, 4.44), rel=0.002)
    lines = np.abs(np.fft.rfft(design.currents_a()))
    np.testing.assert_allclose(lines, [1.5, *[1.5 * 32] * 511])


@pytest.mark.parametrize("band_hz", [(0.01, 4.0), (0.002, 0.3), (0.5, 100.0)])
def test_a_design_covers_its_band(band_hz):
    low_hz, high_hz = Prbs.for_band(1.0, *band_hz).band_hz
    assert band_hz[0] / 2.2 < low_hz <= band_hz[0] and high_hz >= band_hz[1]


@pytest.mark.parametrize(("periods", "samples_per_tick"), [(1, 10), (2, 10), (3, 1)])
def test_parameters_are_recovered(respond, periods, samples_per_tick):
    profile = Prbs(1.4, periods=periods).profile(samples_per_tick)
    result = identify_prbs(respond(profile.current_a, 0.1 / samples_per_tick, 0.025, BRANCHES))
    assert_recovered(result, 0.1)
    assert any("does not repeat" in warning for warning in result.warnings) == (periods == 1)
    if periods > 1:
        assert spectrum_error(result) < 0.03
        assert result.tables["spectrum"].frequency_hz.iloc[0] == pytest.approx(1 / 102.3, rel=1e-3)


def test_a_discharge_before_the_test_and_a_bias_do_not_mislead(respond):
    test_a = Prbs(1.0, bits=8, clock_hz=2.0, periods=3).profile(5).current_a[1:] - 1.0
    current_a = np.r_[np.full(3000, -3.0), np.zeros(1000), test_a, np.zeros(300)]
    assert_recovered(identify_prbs(respond(current_a, 0.1, 0.025, BRANCHES)), 0.05)


@pytest.mark.parametrize("together", [True, False])
def test_sines_together_or_in_turn(respond, together):
    frequencies_hz = [0.01, 0.03, 0.07, 0.17, 0.41, 1.01]
    if together:
        current_a = sum(np.sin(2 * np.pi * hz * 0.02 * np.arange(15001)) for hz in frequencies_hz)
    else:
        current_a = np.concatenate([np.sin(2 * np.pi * hz * np.arange(0, 4 / hz, 0.02)) for hz in frequencies_hz])
    result = identify_prbs(respond(current_a, 0.02, 0.025, BRANCHES))
    assert_recovered(result, 0.05)
    assert spectrum_error(result) < 0.05


def test_one_sine_gives_one_point_and_says_so(respond):
    result = identify_prbs(respond(np.sin(2 * np.pi * 0.13 * 0.05 * np.arange(4000)), 0.05, 0.025, BRANCHES))
    assert list(result.tables["spectrum"].frequency_hz) == pytest.approx([0.13], rel=0.01)
    assert spectrum_error(result) < 0.01
    assert "One frequency" in result.warnings[0] and list(result.parameters) == ["r0_ohm"]


def test_a_plain_discharge_is_refused(respond):
    with pytest.raises(CellgaugeError, match="no alternating current"):
        identify_prbs(respond(np.r_[np.zeros(50), -np.ones(500)], 1.0, 0.025, BRANCHES))
