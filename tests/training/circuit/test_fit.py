from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.model import OCV_SOC, CellModel, Thermal, pack_circuits
from cellgauge.cell.simulate import simulate
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.data.log import Log
from cellgauge.data.read import read_log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.errors import CellgaugeError, CellgaugeWarning
from cellgauge.training.circuit.cell_fit import fit_cell
from cellgauge.training.circuit.classes import fit_class_circuits
from cellgauge.training.circuit.fit import first_guess
from cellgauge.training.circuit.gradient import normal_equations
from cellgauge.training.circuit.parameters import INDEX, SIZE, Structure, to_model, to_vector, value_jacobian
from cellgauge.training.circuit.runs import make_run

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.errors.CellgaugeWarning")

OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]
CELL = CellModel.constant(2.0, OCV_V, 0.04, [(0.025, 25.0)])
ONE_RC = Structure(branches=1, hysteresis=False, tabulated=False, nonlinear=False)


def measure(model, current_a, initial_soc=1.0, ambient_c=25.0, step_s=2.0):
    load = Log(step_s * np.arange(len(current_a)), np.asarray(current_a, float), np.zeros(len(current_a)))
    truth = simulate(model, load, initial_soc, ambient_c)
    noise_v = np.random.default_rng(1).normal(0, 0.001, len(load))
    return replace(load, voltage_v=truth.voltage_v + noise_v, temperature_c=truth.temperature_c)


def drive_a(seed=0):
    """Draws 95% of 2 Ah in steps of 2 s."""
    levels_a = np.tile([-5.0, -3.0, -1.5, -0.5, 0.0, 2.4], 18)
    return np.r_[0.0, np.repeat(np.random.default_rng(seed).permutation(levels_a[6:]), 25), np.full(150, -1.2)]


def test_the_gradient_agrees_with_finite_differences():
    log = replace(measure(CELL, drive_a()), temperature_c=np.linspace(5, 40, len(drive_a())))
    screened = screen_log(log, SampleLimits.from_logs([log], 2.0))
    runs = make_run(screened, 1 + np.cumsum(log.current_a) / 3600, 1.9, 1.0, 500)
    guess, random = first_guess(runs, 2.0, Structure()), np.random.default_rng(0)
    vector = to_vector(guess) + random.normal(0, 0.05, SIZE)

    def equations(at):
        return normal_equations(pack_circuits([to_model(at, Structure(), guess)])[0], runs, 0.02)

    gradient = value_jacobian(vector).T @ equations(vector)[1]
    for name, index in INDEX.items():
        nudge = np.zeros(SIZE)
        nudge[index] = random.uniform(0.5e-6, 1e-6, index.shape)
        change = (equations(vector + nudge)[0] - equations(vector - nudge)[0]) / 2
        assert gradient @ nudge == pytest.approx(change, rel=2e-3, abs=0), name


def test_a_constant_circuit_and_its_thermal_model_are_recovered():
    fit = fit_cell([measure(replace(CELL, thermal=Thermal(45.0, 12.0)), drive_a())], 2.0, ONE_RC)
    model, inside = fit.model, (OCV_SOC > 0.12) & (OCV_SOC < 1)
    assert fit.converged and fit.voltage_rmse_mv < 1.5 and fit.logs[0].temperature_rmse_k < 0.05
    assert model.resistance_ohm[:, 5, 3] == pytest.approx([0.04, 0.025, 0, 0], rel=0.02)
    assert model.time_constant_s[0] == pytest.approx(25, rel=0.03)
    assert model.ocv_v[inside] == pytest.approx(CELL.ocv_v[inside], abs=0.003)
    assert not (model.hysteresis_v.any() or model.diffusion_s.any() or model.easing_per_a.any())
    assert model.thermal.heat_capacity_j_per_k == pytest.approx(45, rel=0.03)
    assert model.thermal.resistance_k_per_w == pytest.approx(12, rel=0.03)


def test_tables_predict_a_new_load_at_a_temperature_between_the_fitted_ones():
    cell = CellModel.constant(2.0, OCV_V, 0.04, [(0.015, 4.0), (0.02, 60.0)], hysteresis_v=0.015, hysteresis_rate=40)
    cell = replace(cell, resistance_ohm=cell.resistance_ohm * np.exp(-0.03 * (cell.temperature_c - 25)))
    fit = fit_cell([measure(cell, drive_a(seed), ambient_c=at_c) for seed, at_c in enumerate([-5.0, 10.0, 40.0])], 2.0)
    unseen = measure(cell, drive_a(9), ambient_c=25.0)
    assert np.sqrt(np.mean((simulate(fit.model, unseen, 1.0).voltage_v - unseen.voltage_v) ** 2)) < 0.006
    assert fit.ranges["temperature_c"] == (-5, 40)


def test_a_log_starts_full_unless_it_charges_from_empty_and_its_counter_is_trusted():
    discharge = measure(CELL, drive_a())
    counter_ah = np.cumsum(discharge.current_a) / 1800
    with_hole = replace(discharge, net_capacity_ah=counter_ah + 7.0)[np.r_[:800, 1400 : len(discharge)]]
    charges = [measure(CELL, np.full(count, 1.0), start, step_s=36.0) for count, start in [(195, 0.03), (100, 0.0)]]
    holed, whole, part = fit_cell([with_hole, *charges], 2.0, ONE_RC).logs
    assert holed.soc[[0, -1]] == pytest.approx([1, 1 + counter_ah[-1] / 2])
    assert whole.soc[[0, -1]] == pytest.approx([0.03, 1])
    assert part.soc[0] == 0


def test_without_a_thermometer_the_thermal_model_is_left_out():
    with pytest.warns(CellgaugeWarning, match="No log has a surface temperature"):
        fit = fit_cell([replace(measure(CELL, drive_a()), temperature_c=None)], 2.0, ONE_RC)
    assert fit.model.thermal is None and "temperature_c" not in fit.ranges


@pytest.mark.parametrize(("capacity_ah", "message"), [(2000, "not mAh"), (0.5, "a log moves"), (-1, "positive")])
def test_a_wrong_capacity_is_refused(capacity_ah, message):
    with pytest.raises(CellgaugeError, match=message):
        fit_cell([measure(CELL, drive_a())], capacity_ah)


def test_classes_follow_the_ageing_and_an_empty_class_borrows(tmp_path):
    cycles = []
    for before, soh in pairwise([0.98, 0.98, 0.98, 0.97, 0.93, 0.92, 0.83, 0.82]):
        aged = replace(CELL, capacity_ah=2 * soh, resistance_ohm=CELL.resistance_ohm * (3 - 2 * soh))
        charge_a = np.r_[np.zeros(20), np.full(460, 1.5 * before), np.full(300, 0.1 * before)]
        cycles += [
            measure(replace(aged, capacity_ah=2 * before), charge_a, 0.0, step_s=10.0),
            measure(aged, np.r_[0, 0, np.full(360, -2 * soh)], step_s=10.0),
        ]
    columns = {name: np.concatenate([getattr(log, name) for log in cycles]) for name in ("current_a", "voltage_v")}
    table = pd.DataFrame({"Current / A": columns["current_a"], "Voltage / V": columns["voltage_v"]})
    table.assign(**{"Test Time / s": 10.0 * table.index}).to_csv(tmp_path / "cell.csv", index=False)

    models, summaries = fit_class_circuits(read_dataset(tmp_path, 2.0).cells.values(), 2.0, (0.95, 0.9, 0.85, 0.8))
    assert [summary.cycles for summary in summaries] == [3, 2, 0, 2, 0]
    assert [summary.borrowed_from for summary in summaries] == [(), (), (2,), (), (4,)]
    assert max(summary.rmse_mv or 0 for summary in summaries) < 5
    assert [model.capacity_ah / 2 for model in models] == pytest.approx([0.977, 0.925, 0.875, 0.825, 0.775], abs=0.004)
    loaded_v = [simulate(model, cycles[1][:100], 0.8).voltage_v[-1] for model in models]
    assert np.all(np.diff(loaded_v) < 0)


@pytest.mark.parametrize(("name", "capacity_ah", "most_mv"), [("panasonic", 2.9, 20), ("a123", 2.578, 25)])
def test_measured_drive_cycles_left_out_of_the_fit(measured, name, capacity_ah, most_mv):
    fitted, unseen = (
        [read_log(path) for path in sorted((measured / "drive" / name / part).iterdir())] for part in ("fit", "test")
    )
    model = fit_cell(fitted, capacity_ah).model
    errors_v = [np.sqrt(np.mean((simulate(model, log, 1.0).voltage_v - log.voltage_v) ** 2)) for log in unseen]
    assert 1000 * np.mean(errors_v) <= most_mv
