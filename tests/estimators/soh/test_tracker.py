import numpy as np
import pytest

from cellgauge.estimators.soh import tracker as health
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.estimators.soh.classes import classifier_pull, hold_class
from cellgauge.estimators.soh.counting import COUNT_STATE, Knee, count_capacity
from cellgauge.estimators.soh.tracker import HEALTH_STATE, HealthSpec

EDGES = np.array([0.95, 0.90, 0.85, 0.80])
SPEC = HealthSpec(prior_soh=0.85, prior_std=0.1, wander_std=0.001, offset_std=0.015, recovery=0.04).pack()


def tracker():
    state = np.zeros(1, HEALTH_STATE)[0]
    health.health_start(state, SPEC, 0.85, 0.1, False)
    return state


def run(state, soh, std=0.025, windows=1):
    health.pass_time(state, 3600.0, -1.0)
    for _ in range(windows):
        health.add_window(state, SPEC, False, False, soh, std, 0.0)
    health.end_run(state)
    return health.health_now(state, SPEC)[:2]


def test_one_window_comes_back_nearly_as_it_went_in_with_the_doubt_about_the_duty():
    assert run(tracker(), 0.92) == pytest.approx((0.92, np.hypot(0.025, health.DUTY_STD)), abs=0.002)


def test_neighbouring_windows_are_not_averaged_as_if_independent():
    assert run(tracker(), 0.92, windows=50) == pytest.approx(run(tracker(), 0.92))


def test_runs_narrow_the_interval_but_not_below_the_models_offset():
    state = tracker()
    stds = [run(state, 0.9)[1] for _ in range(30)]
    assert stds[0] > stds[3] > stds[-1] > 0.9 * 0.015


def test_a_counted_capacity_teaches_the_offset():
    state = tracker()
    for _ in range(10):
        health.set_count(state, SPEC, 0.88, 0.003)
        run(state, 0.91)
    assert [run(state, 0.91)[0] for _ in range(15)][-1] == pytest.approx(0.88, abs=0.005)


def test_time_and_use_without_evidence_widen_the_interval():
    state = tracker()
    _, before = run(state, 0.9, 0.01)
    health.pass_time(state, health.YEAR_S, 0.0)
    parked = health.health_now(state, SPEC).std
    health.pass_time(state, 3600.0 * 2000, 1.0)
    assert before < 0.02 < parked < health.health_now(state, SPEC)[1]


def test_rests_give_back_no_more_than_the_recovery():
    state = tracker()
    for _ in range(300):
        health.pass_time(state, 86400.0, 0.0)
        health.pass_time(state, 600.0, -1.0)
    assert 0.87 < health.health_now(state, SPEC)[0] <= 0.89


def test_the_interval_holds_the_truth_nine_times_in_ten():
    random, hits = np.random.default_rng(0), []
    for _ in range(400):
        state, truth = tracker(), random.normal(0.85, 0.1)
        offset = random.normal(0, 0.015) + random.normal(0, health.DUTY_STD)
        pace = abs(random.normal(0, health.LEAST_PACE_STD))
        shrink = 0.1**2 / (0.1**2 + 0.025**2)
        for _ in range(8):
            truth += random.normal(-pace, 0.001)
            measured = truth + offset + random.normal(0, 0.02)
            soh, std = run(state, 0.85 + shrink * (measured - 0.85), 0.025 * np.sqrt(shrink))
        hits.append(abs(soh - truth) < Z_90 * std)
    assert 0.86 < np.mean(hits) < 0.94


def settled_at(soh):
    state = tracker()
    for _ in range(10):
        health.set_count(state, SPEC, soh, 0.003)
        run(state, soh)
    return state


def test_repeating_a_biased_ocv_fit_does_not_narrow_the_interval():
    state = tracker()
    for _ in range(200):
        health.add_ocv_fit(state, SPEC, 0.9, 0.02, 0.5)
    assert health.health_now(state, SPEC).std > np.sqrt(health.OCV_LASTING) * 0.02


def test_a_contradiction_is_doubted_first_and_believed_if_it_persists():
    state, after = settled_at(0.8), []
    for _ in range(5):
        health.set_count(state, SPEC, 0.98, 0.003)
        run(state, 0.98)
        after.append(health.health_now(state, SPEC))
    assert after[0].soh < 0.815
    assert next(now for now in after if now.soh > 0.9 or now.high > 0.9).high > 0.97
    assert after[-1].soh == pytest.approx(0.98, abs=0.005)


def test_one_wild_count_is_forgotten():
    state = settled_at(0.9)
    health.set_count(state, SPEC, 0.5, 0.003)
    assert run(state, 0.9)[0] == pytest.approx(0.9, abs=0.005)
    assert [run(state, 0.9) for _ in range(5)][-1][1] < 0.015


@pytest.mark.parametrize("fade", [0.0, 0.002])
def test_the_pace_of_fade_is_the_cells_own_and_not_the_labs(fade):
    spec, state = HealthSpec(0.85, 0.1, fade=0.001).pack(), np.zeros(1, HEALTH_STATE)[0]
    health.health_start(state, spec, 0.85, 0.1, False)
    for throughput in range(0, 100, 2):
        health.set_count(state, spec, 1.0 - fade * throughput, 0.002)
        health.end_run(state)
        health.pass_time(state, 2 * 3600.0, 1.0)
    before = health.health_now(state, spec).soh
    health.pass_time(state, 5 * 3600.0, 1.0)
    assert before - health.health_now(state, spec).soh == pytest.approx(5 * fade, abs=0.003)


def test_only_an_established_class_is_held_at_an_edge():
    state, wobble = tracker(), [0.903, 0.897, 0.903, 0.897, 0.894, 0.903]
    assert [hold_class(state, EDGES, soh) for soh in wobble] == [2, 3, 2, 3, 3, 2]
    run(state, 0.9)
    assert [hold_class(state, EDGES, soh) for soh in wobble] == [2, 2, 2, 2, 3, 3]


def test_the_classifier_pulls_only_when_it_disagrees():
    probabilities = np.array([[0, 1, 0, 0, 0], [0, 0.5, 0, 0.5, 0]])
    assert classifier_pull(np.array([0.92, 0.92]), probabilities, EDGES) == pytest.approx([0, -0.035])


def counts(drawn, voltage_v):
    knee = Knee(0.0, 2.7, 3.4, tuple(np.linspace(0, 0.07, 8)), tuple(np.linspace(0.001, 0.02, 8))).pack()
    state = np.zeros(1, COUNT_STATE)[0]
    said = [count_capacity(state, knee, q, 0.001, -1.0, v) for q, v in zip(drawn, voltage_v, strict=True)]
    return [count for count in said if count[1]]


def test_counting_recovers_a_known_capacity_and_grows_surer_down_the_knee():
    drawn = np.arange(1, 820) / 1000
    soh, std = np.transpose(counts(drawn, np.minimum(2.7 + 10 * (1 - drawn / 0.82), 3.7)))
    assert soh == pytest.approx(0.82)
    assert std[-1] < 0.004 < 0.015 < std[0]


def test_a_glitch_is_no_count_and_a_false_end_is_withdrawn():
    drawn, voltage_v = np.arange(1, 600) / 1000, np.full(599, 3.7)
    voltage_v[300] = 2.8
    assert counts(drawn, voltage_v) == []
    voltage_v[301] = 2.8
    assert counts(drawn, voltage_v)[-1][1] == np.inf
