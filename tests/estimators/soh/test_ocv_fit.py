import numpy as np
import pytest

from cellgauge.cell.electrodes import ELECTRODE_SOC, aged_ocv, split_ocv
from cellgauge.cell.model import OCV_SOC
from cellgauge.estimators.soh import ocv_points
from cellgauge.estimators.soh.ocv_fit import ELECTRODES, fit_capacity
from cellgauge.estimators.soh.ocv_points import OCV_POINTS, POINTS, SEEN_OCV, add_sample

GRAPHITE_V = -0.5 * np.exp(-25 * OCV_SOC) + 0.03 * np.tanh((OCV_SOC - 0.2) / 0.03) + 0.02 * np.tanh(25 * OCV_SOC - 14)
SLOPED_V = 3.5 + 0.35 * OCV_SOC + 0.3 * OCV_SOC**2 + GRAPHITE_V
FLAT_V = 3.28 + 0.01 * OCV_SOC + 0.2 * np.exp(60 * (OCV_SOC - 1)) + GRAPHITE_V


def fit(new_v, capacity, soc, drop_v=0.0, resistance=0.0):
    """Fit points from a cell of known capacity, whose resistance exceeds the circuit's by a share."""
    state, electrodes = np.zeros(1, OCV_POINTS)[0], np.zeros(1, ELECTRODES)
    electrodes[0], state["points"], ring = split_ocv(new_v), len(soc), state["ring"][: len(soc)]
    noise_v = np.random.default_rng(0).normal(0, 0.001, len(soc))
    ring[:, ocv_points.OCV] = np.interp(soc, OCV_SOC, aged_ocv(new_v, capacity)) + resistance * drop_v + noise_v
    ring[:, ocv_points.CHARGE], ring[:, ocv_points.DROP], ring[:, ocv_points.VARIANCE] = capacity * soc, drop_v, 9e-6
    return fit_capacity(state, electrodes[0], 0.9)


@pytest.mark.parametrize("new_v", [SLOPED_V, FLAT_V])
def test_the_electrodes_add_up_to_the_cell_and_a_new_cell_keeps_its_curve(new_v):
    inside, electrodes = OCV_SOC[(OCV_SOC > 0.05) & (OCV_SOC < 0.95)], split_ocv(new_v)
    expected_v = np.interp(inside, OCV_SOC, new_v)
    summed_v = electrodes.positive_v + electrodes.negative_v
    assert np.interp(inside, ELECTRODE_SOC, summed_v) == pytest.approx(expected_v, abs=0.002)
    assert np.interp(inside, OCV_SOC, aged_ocv(new_v, 1.0)) == pytest.approx(expected_v, abs=0.002)


@pytest.mark.parametrize("capacity", [0.76, 0.88, 1.0])
def test_capacity_is_recovered_from_mid_range_whatever_the_resistance(capacity):
    swing, drop_v = np.linspace(0.15, 0.8, POINTS // 2), np.repeat([0.05, -0.08], POINTS // 2)
    found = fit(SLOPED_V, capacity, np.r_[swing, swing[::-1]], drop_v, resistance=0.5)
    assert found.capacity == pytest.approx(capacity, abs=0.02)
    assert found.std < 0.04


def test_a_worn_cell_is_found_far_from_the_estimate():
    assert fit(SLOPED_V, 0.55, np.linspace(0.1, 0.9, POINTS)).capacity == pytest.approx(0.55, abs=0.03)


def test_a_flat_stretch_says_nothing_but_the_curves_steps_and_its_top_do():
    assert fit(FLAT_V, 0.8, np.linspace(0.3, 0.5, 8)).std > 0.1
    assert fit(FLAT_V, 0.8, np.linspace(0.12, 0.99, POINTS)).capacity == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(("woke_v", "carried_on"), [(3.702, True), (3.9, False)])
def test_the_count_carries_across_a_gap_only_if_the_cell_slept(woke_v, carried_on):
    state, seen = np.zeros(1, OCV_POINTS)[0], np.array([(3.7, 0.0, 0.0, 4e-6, 1.0)], SEEN_OCV)[0]
    for _ in range(100):
        add_sample(state, seen, 36.0, False, False, -0.5)
    points, seen["ocv_v"] = state["points"], woke_v
    add_sample(state, seen, 86400.0, True, False, 0.0)
    add_sample(state, seen, 1.0, False, False, 0.0)
    assert points > 5
    assert (state["points"] >= points) == carried_on
