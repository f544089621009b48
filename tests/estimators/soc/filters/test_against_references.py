import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import expm

from cellgauge import Monitor
from cellgauge.cell.model import OCV_SOC, CellModel
from cellgauge.cell.randles import remap
from cellgauge.estimators.soc.filters.noise import FilterNoise

NOISE = FilterNoise(0.05, 1e-4, (0.01, 0.02, 0.01), 0.001)
OHM, TAU_S, HYSTERESIS_V = np.array([0.015, 0.02, 0.01]), np.array([5.0, 60.0, 400.0]), 0.01


@pytest.fixture
def case(known):
    cell = known.model(branches=list(zip(OHM, TAU_S, strict=True)), hysteresis_v=HYSTERESIS_V)
    return cell, known.drive(cell, soc=0.7)[0][:800]


def dynamics(current_a):
    """The transition matrix and the input's effect over one second, written from the manual's equations."""
    kept = np.r_[1.0, np.exp(-1 / TAU_S), np.exp(-30 * abs(current_a) / 10800)]
    return np.diag(kept), np.r_[current_a / 10800, (1 - kept[1:4]) * current_a, (1 - kept[4]) * np.sign(current_a)]


def voltage(x, cell, current_a):
    return np.array([np.interp(x[0], OCV_SOC, cell.ocv_v) + 0.03 * current_a + OHM @ x[1:4] + HYSTERESIS_V * x[4]])


def start(peer):
    peer.x, peer.P = np.array([0.5, 0, 0, 0, 0.0]), np.diag([0.1**2, 1e-30, 1e-30, 1e-30, 0.5**2])
    peer.Q, peer.R = np.diag(np.square(NOISE.state_stds)), np.array([[NOISE.voltage_std_v**2]])
    return peer


def ours(known, case, name):
    return (
        Monitor(known.bundle(case[0]), filter=name, noise=NOISE, initial_soc=0.5, initial_soc_std=0.1).run(case[1]).soc
    )


def test_ekf_agrees_with_filterpy(known, case):
    (cell, log), peer, soc = case, start(ExtendedKalmanFilter(5, 1)), [0.5]

    def jacobian(x):
        low_v, high_v = np.interp([x[0] - 0.01, x[0] + 0.01], OCV_SOC, cell.ocv_v)
        return np.array([[(high_v - low_v) / 0.02, *OHM, HYSTERESIS_V]])

    for current_a, voltage_v in zip(log.current_a[1:], log.voltage_v[1:], strict=True):
        (peer.F, pushed), peer.B = dynamics(current_a), np.eye(5)
        peer.predict(pushed)
        peer.update(np.array([voltage_v]), jacobian, voltage, hx_args=(cell, current_a))
        peer.x[4] = np.clip(peer.x[4], -1, 1)
        soc.append(peer.x[0])
    np.testing.assert_allclose(ours(known, case, "ekf"), soc, atol=1e-9, rtol=0)


def test_ukf_agrees_with_filterpy(known, case):
    (cell, log), points, soc = case, MerweScaledSigmaPoints(5, alpha=1.0, beta=2.0, kappa=0.0), [0.5]

    def move(x, _, current_a):
        matrix, pushed = dynamics(current_a)
        return matrix @ x + pushed

    peer = start(UnscentedKalmanFilter(5, 1, 1.0, hx=voltage, fx=move, points=points))
    for current_a, voltage_v in zip(log.current_a[1:], log.voltage_v[1:], strict=True):
        peer.predict(current_a=current_a)
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn afresh, so that they hold the process noise
        peer.update(np.array([voltage_v]), cell=cell, current_a=current_a)
        peer.x[4] = np.clip(peer.x[4], -1, 1)
        soc.append(peer.x[0])
    np.testing.assert_allclose(ours(known, case, "ukf"), soc, atol=1e-9, rtol=0)


def test_goulds_vector_gives_the_printed_mapping():
    mapped = remap(90_000.0, 5_000.0, 0.030)
    assert mapped == pytest.approx((85_263, 4_736.8, 0.03343), rel=2e-4)


@pytest.mark.parametrize("name", ["linear-kf", "linear-kf-mapped"])
def test_the_linear_filter_agrees_with_filterpy_on_goulds_equations(known, name):
    cell, bulk_f, surface_f = CellModel.constant(3.0, [3.2, 4.2], 0.03, [(0.02, 60.0)]), 10_800.0, 3_000.0
    log, peer, soc = known.drive(cell)[0][:800], KalmanFilter(2, 1), [0.5]
    if name == "linear-kf":
        rates, peer.H, peer.x = [[0, 0, 1 / bulk_f], [0, -1 / 60, 1 / surface_f]], np.ones((1, 2)), np.array([3.7, 0])
        weights = np.array([1.0, 0.0])
    else:
        cn_f, cp_f, rn_ohm = remap(bulk_f, surface_f, 0.02)
        rates = [np.array([-1, 1, 0]) / (rn_ohm * cn_f), np.array([1, -1, rn_ohm]) / (rn_ohm * cp_f)]
        peer.H, peer.x, weights = np.array([[0.0, 1.0]]), np.full(2, 3.7), np.array([cn_f, cp_f]) / bulk_f
    exact = expm(np.array([*rates, [0, 0, 0]]))
    peer.F, peer.B, peer.P, peer.Q, peer.R = exact[:2, :2], exact[:2, 2:], 10 * np.eye(2), np.diag([0.01, 0.1]), 10.0
    for current_a, voltage_v in zip(log.current_a[1:], log.voltage_v[1:], strict=True):
        peer.predict(np.array([current_a]))
        peer.update(voltage_v - 0.03 * current_a)
        counted = soc[-1] + current_a / bulk_f
        soc.append(counted + (1 - np.exp(-0.00628)) * (weights @ peer.x - 3.2 - counted))
    np.testing.assert_allclose(Monitor(known.bundle(cell), filter=name, initial_soc=0.5).run(log).soc, soc, atol=1e-6)
