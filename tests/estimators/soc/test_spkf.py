import math
from dataclasses import replace

import numba
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from cellgauge.cell.model import OCV_SOC, CellModel, Noise, pack_circuits
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.data.screening import SENSOR_STUCK
from cellgauge.estimators.soc import spkf
from cellgauge.estimators.soc.spkf import spkf_soc, spkf_start, spkf_step
from cellgauge.estimators.soc.state import CAPACITY, OFFSET, OFFSET_C_RATE, SPKF_STATE, revise_capacity, update

BRANCHES = [(0.015, 3.0), (0.01, 40.0), (0.01, 400.0)]
OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]
CELL = replace(
    CellModel.constant(2.0, OCV_V, 0.04, BRANCHES, 0.005), noise=Noise(branch_std_a=np.ones(3), branch_rms_a=np.ones(3))
)
FLAT = replace(CELL, ocv_v=np.interp(OCV_SOC, [-0.2, 0.05, 0.95, 1.0, 1.1], [2.0, 3.28, 3.3, 3.55, 3.7]))


@numba.njit
def _run(state, circuits, number, capacity_ah, guess, guess_std, step_s, current_a, voltage_v, temperature_c):
    out = np.zeros((len(step_s), 3))
    for row in range(len(step_s)):
        circuit, sample = circuits[number[row]], (current_a[row], voltage_v[row], temperature_c[row])
        if state.started:
            out[row, 2] = spkf_step(state, circuit, capacity_ah[row], 0.0, step_s[row], step_s[row] > 120, *sample)
        else:
            spkf_start(state, circuit, guess, guess_std, *sample)
        out[row, :2] = spkf_soc(state)
    return out.T


def run(models, log, guess=np.nan, guess_std=0.3, number=0, state=None, step_s=None):
    """SOC, its standard deviation and the flags at each row."""
    circuits, number = pack_circuits(models), np.zeros(len(log), int) + number
    state = np.zeros(1, SPKF_STATE)[0] if state is None else state
    step_s = np.diff(log.time_s, prepend=log.time_s[0]) if step_s is None else step_s
    samples = log.current_a, log.voltage_v, log.temperature_c
    return _run(state, circuits, number, circuits["capacity_ah"][number], guess, guess_std, step_s, *samples)


def drive_a(count, mean_a=-1.0, seed=0):
    levels_a = np.random.default_rng(seed).normal(0, 1.5, count // 5)
    return np.repeat(levels_a - levels_a.mean() + mean_a, 5)


def measure(model, current_a, initial_soc, seed=0, start_s=0.0):
    """A log at 1 s with a noisy voltage, and the true SOC."""
    load = Log(start_s + np.arange(len(current_a)), current_a, np.zeros(len(current_a)))
    truth = simulate(model, load, initial_soc, 25.0)
    voltage_v = truth.voltage_v + np.random.default_rng(seed).normal(0, 0.002, len(load))
    return replace(load, voltage_v=voltage_v, temperature_c=truth.temperature_c), truth.soc


def prepared(model, soc_std):
    """A started filter with a full covariance."""
    state, circuit = np.zeros(1, SPKF_STATE)[0], pack_circuits([model])[0]
    spkf_start(state, circuit, 0.5, 0.1, 0.0, 3.7, 25.0)
    mixing = np.eye(9) + np.random.default_rng(0).normal(0, 0.1, (9, 9))
    root = np.diag([soc_std, 0.1, 0.1, 0.1, 0.1, 0.8, 0.8, 0.8, 0.8]) @ mixing
    state["mean"], state["covariance"] = [0.5, *[0] * 8], root @ root.T
    return state, circuit


def matrices(model, current_a, step_s):
    """One step of a constant circuit without hysteresis, as a textbook writes it: F, B, Q, H less the OCV, and R."""
    ohm, noise, used = model.resistance_ohm[:, 0, 0], model.noise, abs(current_a) * step_s / 7200
    rates = [
        used / spkf.BIAS_SOC + step_s / spkf.BIAS_S,
        used / spkf.RESISTANCE_SOC,
        step_s / spkf.OFFSET_S,
        used / spkf.CAPACITY_SOC,
    ]
    kept, lasting = np.exp(-step_s / model.time_constant_s), 1 / (1 + np.array(rates))
    transition = np.diag([1, *kept, 1, *lasting])
    transition[0, 7:] = -step_s / 7200 * np.array([2 * OFFSET_C_RATE, spkf.LEAST_CAPACITY_STD * current_a])
    drive = np.array([step_s / 7200, *(1 - kept), 0, 0, 0, 0, 0])
    process = np.diag([spkf.COUNT_STD**2 * used, 0, 0, 0, 0, *(1 - lasting**2)])
    output = np.array([0, *ohm[1:], 0, noise.slow_v[0, 0], 0, -2 * OFFSET_C_RATE * ohm.sum(), 0])
    return transition, drive, process, output, noise.fast_v**2 * spkf.FAST_S / step_s


LINEAR = replace(
    CellModel.constant(2.0, [3.2, 4.2], 0.04, BRANCHES, hysteresis_rate=0.0),
    noise=Noise(slow_share=0.0, fast_share=0.0, branch_rms_a=np.full(3, 1e9)),
)


def test_on_a_linear_model_it_is_a_kalman_filter():
    log, _ = measure(LINEAR, drive_a(500), 0.55)
    state, circuit = prepared(LINEAR, 0.05)
    peer = KalmanFilter(9, 1)
    peer.x, peer.P = state["mean"].copy(), state["covariance"].copy()
    misfit = last_v = 0.0
    for current_a, voltage_v in zip(log.current_a, log.voltage_v, strict=True):
        spkf_step(state, circuit, 2.0, 0.0, 1.0, False, current_a, voltage_v, 25.0)
        transition, drive, process, output, noise = matrices(LINEAR, current_a, 1.0)
        peer.predict(current_a, drive, transition, process)
        measured_v, output = voltage_v - 3.2 - 0.04 * current_a, output + np.eye(9)[0]
        residual_v = measured_v - output @ peer.x
        misfit, last_v = misfit + ((residual_v - last_v) ** 2 / 2 - misfit) / (1 + spkf.MISFIT_S), residual_v
        peer.update(measured_v, max(noise, spkf.MISFIT_GAIN * misfit * spkf.FAST_S), output[None])
        assert state["mean"] == pytest.approx(peer.x, abs=1e-9)
    assert state["covariance"] == pytest.approx(peer.P, abs=1e-9)


def test_on_a_curved_ocv_it_is_the_full_central_difference_filter():
    model, step_s, spread = replace(LINEAR, ocv_v=CELL.ocv_v), spkf.BEND_S, math.sqrt(3)
    state, circuit = prepared(model, 0.25)
    transition, drive, process, output, noise = matrices(model, -1.0, step_s)
    mean, covariance = transition @ state["mean"] - drive, transition @ state["covariance"] @ transition.T + process

    root = np.linalg.cholesky(covariance)
    centre, above, below = (
        np.interp(points[0], OCV_SOC, model.ocv_v) + output @ points - 0.04
        for points in (mean, mean[:, None] + spread * root, mean[:, None] - spread * root)
    )
    first, second = (above - below) / (2 * spread), (above + below - 2 * centre) / (2 * spread**2)
    state["residual_v"] = 3.6 - centre - second.sum()  # as at the sample before, so that no jump adds noise
    variance = first @ first + (spread**2 - 1) * second @ second + noise
    gain = root @ first / variance

    spkf_step(state, circuit, 2.0, 0.0, step_s, False, -1.0, 3.6, 25.0)
    assert abs(second[0]) > 0.01
    assert state["mean"] == pytest.approx(mean + gain * (3.6 - centre - second.sum()), abs=1e-9)
    assert state["covariance"] == pytest.approx(covariance - variance * np.outer(gain, gain), abs=1e-9)


def test_revising_the_capacity_equals_having_started_with_the_new_one():
    gradient, shift, ratio = (1.0, *[0.0] * 7, 0.03), 0.7, 0.4
    revised, fresh = np.zeros(2, SPKF_STATE)
    revised["covariance"] = fresh["covariance"] = np.diag([0.05**2, *[1.0] * 8])
    fresh["mean"][CAPACITY], fresh["covariance"][CAPACITY, CAPACITY] = shift, ratio**2
    for state in (revised, fresh):
        update(state, gradient, 0.04 - state["mean"] @ gradient, 0.01**2)
    revise_capacity(revised, shift, ratio)
    assert revised["mean"][0] == pytest.approx(fresh["mean"][0])
    assert shift + ratio * revised["mean"][CAPACITY] == pytest.approx(fresh["mean"][CAPACITY])
    assert revised["covariance"][0, 0] == pytest.approx(fresh["covariance"][0, 0])


def test_the_truth_stays_inside_a_useful_error_bar_when_the_circuit_is_wrong():
    random, errors, stds = np.random.default_rng(0), [], []
    for seed in range(30):
        cell = replace(
            CELL,
            ocv_v=CELL.ocv_v + random.normal(0, 0.007),
            resistance_ohm=CELL.resistance_ohm * random.normal(1, 0.05),
        )
        log, soc = measure(cell, drive_a(5000, seed=seed), random.uniform(0.8, 1), seed)
        joined = replace(log, current_a=log.current_a + random.normal(0, 0.02))[600:]
        estimate, std, flags = run([CELL], joined, guess=0.3)
        assert not flags.any()
        errors.append((estimate - soc[600:])[300:])
        stds.append(std[300:])
    assert np.mean(np.abs(errors) < 3 * np.array(stds)) > 0.97
    assert np.mean(stds) / 2 < np.sqrt(np.mean(np.square(errors))) < 0.015


def test_a_current_offset_is_learned():
    log, soc = measure(CELL, np.tile(np.r_[drive_a(4000), drive_a(4000, 1.0)], 4), 0.9)
    state = np.zeros(1, SPKF_STATE)[0]
    estimate, *_ = run([CELL], replace(log, current_a=log.current_a + 0.04), state=state)
    assert 2.0 * OFFSET_C_RATE * state["mean"][OFFSET] == pytest.approx(0.04, rel=0.15)
    assert np.abs(estimate - soc)[-8000:].max() < 0.01


def test_a_full_flat_cell_is_recognised_and_then_counted():
    log, soc = measure(FLAT, np.r_[np.zeros(30), drive_a(5000)], 1.0)
    estimate, std, _ = run([FLAT], log, guess=0.45)
    assert np.abs(estimate - soc).max() < 0.005 and std[30:].max() < 0.01


def test_the_middle_of_a_flat_cell_is_admitted_to_be_unknown():
    assert run([FLAT], measure(FLAT, np.zeros(600), 0.8)[0], guess=0.45)[1][-1] > 0.15


def test_a_confident_wrong_guess_is_given_up():
    log, soc = measure(CELL, drive_a(4000), 0.9)
    assert abs(run([CELL], log, guess=0.6, guess_std=0.005)[0][-1] - soc[-1]) < 0.03


@pytest.mark.parametrize(("cell", "moved"), [(FLAT, 0.0), (CELL, 0.0), (CELL, 0.4), (CELL, -0.3)])
def test_after_a_gap_sleep_keeps_soc_and_unseen_use_is_found(cell, moved):
    log, soc = measure(cell, np.r_[np.zeros(30), drive_a(3500), np.zeros(30)], 1.0)
    state, (later, _) = np.zeros(1, SPKF_STATE)[0], measure(cell, np.zeros(60), soc[-1] + moved)
    run([cell], log, state=state)
    estimate, std, _ = run([cell], later, state=state, step_s=np.r_[86400, np.ones(59)])
    assert abs(estimate[-1] - soc[-1] - moved) < min(0.015, 3 * std[-1])


@pytest.mark.parametrize("column", ["voltage_v", "current_a"])
def test_a_stuck_sensor_is_flagged_while_it_lasts(column):
    log, soc = measure(CELL, drive_a(4000), 0.9)
    getattr(log, column)[1000:1600] = getattr(log, column)[999]
    estimate, std, flags = run([CELL], log)
    assert np.all(flags[1060:1600] == SENSOR_STUCK) and not flags[:1000].any() and not flags[1600:].any()
    assert np.all(np.abs(estimate - soc)[1060:] < 3 * std[1060:])
    assert abs(estimate[-1] - soc[-1]) < 0.015


def test_rests_constant_currents_and_held_voltages_are_not_stuck_sensors():
    current_a = np.r_[np.zeros(600), np.full(2000, 2.0), 2 * np.exp(-np.arange(2000) / 600), np.zeros(600)]
    log, _ = measure(CELL, current_a, 0.25)
    log.voltage_v[:600], log.voltage_v[2600:4600] = 3.585, log.voltage_v[2599]
    assert not run([CELL], log)[2].any()


def test_a_missing_temperature_keeps_the_last_one():
    cell = replace(CELL, resistance_ohm=CELL.resistance_ohm * np.linspace(2, 0.5, 7), typical_temperature_c=60.0)
    log, _ = measure(cell, drive_a(1000), 0.9)
    assert np.array_equal(run([cell], log), run([cell], replace(log, temperature_c=np.r_[25.0, np.full(999, np.nan)])))


def test_soc_does_not_jump_when_the_circuit_changes():
    log, _ = measure(CELL, drive_a(3000), 0.9)
    aged = replace(CELL, capacity_ah=1.9, ocv_v=CELL.ocv_v - 0.02, resistance_ohm=1.2 * CELL.resistance_ohm)
    estimate, *_ = run([CELL, aged], log, number=np.arange(3000) // 1500)
    assert np.abs(np.diff(estimate[1400:]) - log.current_a[1401:] / 7200).max() < 0.001


def test_it_recovers_from_an_indefinite_covariance():
    log, soc = measure(CELL, drive_a(3000), 0.7)
    state, _ = prepared(CELL, 0.1)
    state["covariance"][0, 5] = state["covariance"][5, 0] = 3.0
    state["covariance"][2, 2] = -1.0
    estimate, *_ = run([CELL], log, state=state)
    assert abs(estimate[-1] - soc[-1]) < 0.01
    assert np.linalg.eigvalsh(state["covariance"]).min() > -1e-12


def test_a_million_random_steps_leave_it_finite_and_able_to_recover():
    random, count = np.random.default_rng(0), 1_000_000
    step_s = random.choice([0, 1e-6, 0.1, 1, 119, 1e7, np.inf], count, p=[0.05, 0.05, 0.3, 0.5, 0.098, 0.001, 0.001])
    current_a = np.repeat(random.choice([0, 0.01, 2, 100], count // 20), 20) * random.uniform(-1, 1, count)
    voltage_v = random.uniform(1.5, 5.2, count)[np.maximum.accumulate(np.arange(count) * (random.random(count) < 0.3))]
    temperature_c = np.where(random.random(count) < 0.2, np.nan, random.uniform(-60, 150, count))
    bent = replace(
        FLAT, capacity_ah=1.2, diffusion_s=np.full((3, 7), 100.0), easing_per_a=np.ones((3, 7)), resistance_per_fade=2.0
    )
    state, noise = np.zeros(1, SPKF_STATE)[0], Log(step_s, current_a, voltage_v, temperature_c)
    estimate, std, _ = run([CELL, bent], noise, number=np.arange(count) // 997 % 2, state=state, step_s=step_s)
    assert np.all((estimate >= 0) & (estimate <= 1) & (std > 0) & (std <= 0.5))
    assert np.isfinite(state["mean"]).all() and np.isfinite(state["covariance"]).all()

    log, soc = measure(CELL, np.r_[np.zeros(300), drive_a(4000)], 0.9)
    estimate, *_ = run([CELL], log, state=state, step_s=np.r_[np.inf, np.ones(4299)])
    assert abs(estimate[-1] - soc[-1]) < 0.02
