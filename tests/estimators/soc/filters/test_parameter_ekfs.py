import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge import CellgaugeError, Monitor
from cellgauge.cell.identified import IdentifiedCircuit, RcBranch
from cellgauge.cell.model import OCV_SOC
from cellgauge.data.screening import screen_log
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.training.circuit.noise_tuning import tune

SENSOR_ONLY = FilterNoise(0.002, 1e-6, (1e-4, 1e-4, 1e-4), 1e-6)


def tracked(known, name, cell, **options):
    monitor = Monitor(known.bundle(), filter=name, **options)
    monitor.run(known.drive(cell)[0])
    return monitor.tracked_circuit


def values(circuit):
    return [circuit.r0_ohm, *(value for branch in circuit.branches for value in (branch.r_ohm, branch.tau_s))]


@pytest.mark.parametrize("name", ["joint-ekf", "dual-ekf", "adaptive-ekf"])
def test_series_resistance_is_recovered(known, name):
    found = tracked(known, name, known.model(r0_ohm=0.045), initial_soc=0.6)
    assert found.r0_ohm == pytest.approx(0.045, rel=0.05) and abs(found.r0_ohm - 0.045) < 3 * found.r0_std_ohm


def test_branch_resistance_is_recovered(known):
    found = tracked(known, "joint-ekf-rc", known.model(branches=[(0.025, 10.0), (0.012, 120.0)]), noise=SENSOR_ONLY)
    assert values(found) == pytest.approx([0.03, 0.025, 10.0, 0.012, 120.0], rel=0.05) and found.r0_std_ohm is None


def test_the_dual_filter_recovers_the_whole_circuit(known):
    found = tracked(known, "dual-ekf", known.model(0.04, [(0.02, 6.0), (0.03, 90.0)]), noise=SENSOR_ONLY)
    assert values(found) == pytest.approx([0.04, 0.02, 6.0, 0.03, 90.0], rel=0.1)


@pytest.mark.parametrize("name", ["joint-ekf", "joint-ekf-rc", "dual-ekf", "adaptive-ekf"])
@pytest.mark.parametrize("current_a", [0.0, -2.0])
def test_parameters_hold_under_a_steady_current(known, name, current_a):
    monitor = Monitor(known.bundle(), filter=name, initial_soc=0.5)
    monitor.run(known.drive(known.model(r0_ohm=0.06), np.full(2000, current_a))[0])
    assert values(monitor.tracked_circuit) == pytest.approx([0.03, 0.015, 10.0, 0.02, 120.0])


@pytest.mark.parametrize(
    ("branches", "expected"),
    [
        ([(0.01, 4.0), (0.03, 25.0)], [0.02, 0.01, 4.0, 0.03, 25.0]),
        ([(0.005, 0.01), (0.01, 8.0)], [0.025, 0.01, 8.0, 0.02, 120.0]),
        ([(0.03, 200.0)], [0.02, 0.015 / 20, 10.0, 0.03, 200.0]),
        ([(0.01, 3.0), (0.02, 12.0), (0.03, 90.0)], [0.02, 0.03, 12.0, 0.03, 90.0]),
    ],
)
def test_an_identified_circuit_is_matched_to_the_bundles_branches(known, tmp_path, branches, expected):
    start, path = IdentifiedCircuit(0.02, tuple(RcBranch(*pair) for pair in branches), np.nan), tmp_path / "start.json"
    path.write_text(json.dumps(start.to_dict() | {"method": "eis"}))
    monitor = Monitor(known.bundle(), filter="dual-ekf", start_from=path)
    assert monitor.tracked_circuit is None
    monitor.update(0.0, 0.0, 3.8)
    assert values(monitor.tracked_circuit) == pytest.approx(expected)


def test_tuning_recovers_known_noise_and_never_loses_likelihood(known):
    cell = known.model(branches=())
    log, soc = known.drive(cell, noise_v=0.004)
    wandered = soc + np.cumsum(np.random.default_rng(2).normal(0, 4e-4, len(soc)))
    shift_v = np.interp(wandered, OCV_SOC, cell.ocv_v) - np.interp(soc, OCV_SOC, cell.ocv_v)
    screened = screen_log(replace(log, voltage_v=log.voltage_v + shift_v), known.bundle().manifest.sample_limits)
    tuning = tune(cell, [screened])
    assert tuning.converged and (np.diff(tuning.log_likelihoods) > 0).all()
    assert tuning.noise.voltage_std_v == pytest.approx(0.004, rel=0.05)
    assert tuning.noise.soc_std == pytest.approx(4e-4, rel=0.25)


def test_tuning_carries_on_through_a_dip_in_likelihood(measured):
    folder = measured / "drive/panasonic/fit"
    bundle = cellgauge.fit_cell(sorted(folder.glob("25degC*")), 2.9)
    log = cellgauge.read_log(folder / "25degC_Cycle_1.bdf.parquet")
    likelihoods = tune(bundle.circuits[0], [screen_log(log, bundle.manifest.sample_limits)]).log_likelihoods
    assert likelihoods[-1] > likelihoods[1] + 0.2 and likelihoods[-1] > max(likelihoods) - 0.05


def test_tuning_needs_samples(known):
    with pytest.raises(CellgaugeError, match="Give longer ones"):
        cellgauge.tune_noise(known.bundle(), known.drive()[0][:50])


def test_the_commands_hand_over_noise_and_a_start(known, cli, tmp_path):
    log, start = known.drive()[0], IdentifiedCircuit(0.04)
    known.bundle().save("b")
    start.write("start.json")
    pd.DataFrame({"time_s": log.time_s, "current_a": log.current_a, "voltage_v": log.voltage_v}).to_csv(
        "a.csv", index=False
    )
    assert cli("tune-noise", "b", "a.csv", "--out", "a.csv").status == 2
    assert cli("tune-noise", "b", "a.csv", "--out", "noise.json").status == 0
    command = ["estimate", "b", "a.csv", "--filter", "dual-ekf", "--out", "out", "--resume"]
    command += ["--noise", "noise.json", "--start-from", "start.json"]
    assert cli(*command).status == 0 and "1 already finished" in cli(*command).out
    expected = Monitor("b", filter="dual-ekf", noise="noise.json", start_from=start).run("a.csv")
    np.testing.assert_allclose(pd.read_csv("out/a.csv").soc, expected.soc, atol=1e-9)
    IdentifiedCircuit(0.05).write("start.json")
    assert "already finished" not in cli(*command).out
