from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import cellgauge
from cellgauge.cell.model import OCV_SOC, TABLE_SOC, CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.training.circuit.cell_fit import fit_cell
from cellgauge.training.circuit.ocv import FORMULAS, LEAST_SLOPE, as_formula
from cellgauge.training.circuit.ranking import rank_structures
from cellgauge.training.circuit.structures import STRUCTURES, named_structure

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.errors.CellgaugeWarning")

OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]
ONE, TWO = [(0.025, 30.0)], [(0.015, 8.0), (0.02, 100.0)]
INSIDE = (OCV_SOC >= 0) & (OCV_SOC <= 1)


def cell(branches=(), hysteresis_v=0.0):
    return CellModel.constant(2.0, OCV_V, 0.04, branches, hysteresis_v, hysteresis_rate=50)


def combined_cell():
    soc = np.clip(OCV_SOC, 0.01, 0.99)
    return replace(cell(), ocv_v=3.6 - 0.004 / soc + 0.4 * OCV_SOC + 0.05 * np.log(soc) - 0.03 * np.log(1 - soc))


def huria_cell():
    return replace(cell(), hysteresis_v=np.outer(0.03 - 0.015 * TABLE_SOC, np.ones(7)), hysteresis_rate=50)


def measure(model, seed=0):
    """Draws about 90% of 2 Ah, with charging in between."""
    random = np.random.default_rng(seed)
    current_a = np.r_[0.0, np.repeat(random.permutation(np.tile([-5.0, -3.0, -1.5, 0.0, 2.4, 3.0], 31)), 25)]
    current_a[1:101] = -2.0
    load = Log(2.0 * np.arange(len(current_a)), current_a, np.zeros(len(current_a)), name=f"run{seed}")
    return replace(load, voltage_v=random.normal(simulate(model, load, 1.0, 25.0).voltage_v, 0.001))


CELLS = {
    "combined": combined_cell(),
    "rint": cell(),
    "huria": huria_cell(),
    "plett": cell(hysteresis_v=0.02),
    "randles": CellModel.constant(2.0, [3.3, 4.1], 0.04, ONE),
    "1rc": cell(ONE),
    "2rc": cell(TWO),
    "1rc-hysteresis": cell(ONE, 0.02),
    "2rc-hysteresis": cell(TWO, 0.02),
}


@pytest.mark.parametrize("name", CELLS)
def test_each_structure_recovers_a_cell_of_its_kind(name):
    truth, structure = CELLS[name], STRUCTURES[name]
    fit = fit_cell([measure(truth)], 2.0, structure)
    model, seen = fit.model, (OCV_SOC > 0.2) & (OCV_SOC < 0.9)
    assert fit.voltage_rmse_mv < 1.5
    assert model.resistance_ohm[:, 7, 3] == pytest.approx(truth.resistance_ohm[:, 7, 3], rel=0.08)
    assert model.hysteresis_v[[6, 9], 3] == pytest.approx(truth.hysteresis_v[[6, 9], 3], rel=0.1)
    used = slice(structure.branches)
    assert model.time_constant_s[used] == pytest.approx(truth.time_constant_s[used], rel=0.08)
    assert model.ocv_v[seen] == pytest.approx(truth.ocv_v[seen], abs=0.004)


def test_plett_has_one_gap_at_every_soc():
    assert np.ptp(fit_cell([measure(huria_cell())], 2.0, STRUCTURES["plett"]).model.hysteresis_v, axis=0).max() == 0


def test_the_modified_randles_circuit_is_the_randles_circuit():
    bulk_f, surface_f, transfer_ohm = 2 * 3600 / 0.8, 30 / 0.025, 0.025
    inner_f, outer_f = bulk_f**2 / (bulk_f + surface_f), bulk_f * surface_f / (bulk_f + surface_f)
    inner_ohm = transfer_ohm * (1 + surface_f / bulk_f) ** 2
    exchange = np.array([[-1 / inner_f, 1 / inner_f], [1 / outer_f, -1 / outer_f]]) / inner_ohm
    log = measure(CELLS["randles"])
    # SciPy holds an input after its sample, where a log's current flowed before it.
    system = exchange, [[0], [1 / outer_f]], [[0, 1]], [[0]]
    outer_v = signal.lsim(system, np.roll(log.current_a, -1), log.time_s, [4.1, 4.1], interp=False)[1]
    remapped = replace(log, voltage_v=outer_v + 0.04 * log.current_a)
    assert fit_cell([remapped], 2.0, STRUCTURES["modified-randles"]).voltage_rmse_mv < 0.3


@pytest.mark.parametrize("form", FORMULAS)
def test_a_formula_is_the_best_one_that_rises_on_a_plateau(form):
    ocv_v = 3.3 - 0.9 * np.exp(-np.maximum(OCV_SOC, 0) / 0.03) + 0.2 * np.exp((OCV_SOC - 1) / 0.05) + 0.004 * OCV_SOC
    fitted_v, soc, target_v = as_formula(ocv_v, form, 0.0, 1.0), OCV_SOC[INSIDE], ocv_v[INSIDE]
    terms, weight = FORMULAS[form](soc), np.gradient(soc)
    terms = np.linalg.qr(terms)[0]
    assert np.all(np.diff(fitted_v) > 0)
    assert terms @ (terms.T @ fitted_v[INSIDE]) == pytest.approx(fitted_v[INSIDE], abs=1e-8)
    rises = optimize.LinearConstraint(np.diff(terms, axis=0), LEAST_SLOPE * target_v.mean() * np.diff(soc))
    peer = optimize.minimize(
        lambda sizes: weight @ (terms @ sizes - target_v) ** 2, terms.T @ target_v, constraints=rises, tol=1e-14
    )
    assert fitted_v[INSIDE] == pytest.approx(terms @ peer.x, abs=2e-4)


@pytest.mark.parametrize("form", ["polynomial", "spline"])
def test_a_fit_keeps_the_form_of_its_ocv(form):
    truth = replace(cell(ONE), ocv_v=3.7 + 0.4 * (OCV_SOC - 0.5) + 2 * (OCV_SOC - 0.5) ** 3)
    fit = fit_cell([measure(truth)], 2.0, named_structure("1rc", form))
    seen = (fit.ranges["soc"][0] <= OCV_SOC) & (fit.ranges["soc"][1] >= OCV_SOC)
    assert np.linalg.lstsq(FORMULAS[form](OCV_SOC[seen]), fit.model.ocv_v[seen])[1] < 1e-16
    assert fit.model.ocv_v[seen] == pytest.approx(truth.ocv_v[seen], abs=0.003)


@pytest.mark.parametrize(("seeds", "left_out", "by_time"), [([0], ["run0"], True), ([0, 1], ["run1"], False)])
def test_the_true_structure_ranks_first(seeds, left_out, by_time):
    candidates = {name: STRUCTURES[name] for name in ("rint", "1rc-hysteresis", "randles")}
    ranking = rank_structures([measure(CELLS["1rc-hysteresis"], seed) for seed in seeds], 2.0, candidates)
    assert (ranking.left_out, ranking.by_time, ranking.scores[0].name) == (left_out, by_time, "1rc-hysteresis")
    assert ranking.scores[0].left_out_rmse_mv < 3 < ranking.scores[1].left_out_rmse_mv


def test_a_left_out_log_does_not_reach_the_fit():
    first, second = (measure(cell(), seed) for seed in (0, 1))
    shifted = replace(second, voltage_v=second.voltage_v + 0.05)
    (score,) = rank_structures([first, shifted], 2.0, {"rint": STRUCTURES["rint"]}).scores
    assert score.fitted_rmse_mv < 1.5 and score.left_out_rmse_mv == pytest.approx(50, abs=3)


def test_best_ranks_every_structure_and_says_how(cli):
    log = measure(CELLS["2rc-hysteresis"])
    pd.DataFrame(log.columns()).to_csv("drive.csv", index=False)
    done = cli("fit-cell", "drive.csv", "--capacity", 2, "--out", "b", "--structure", "best")
    assert done.status == 0 and "Split by time" in done.out and "holds 2rc-hysteresis" in done.out
    assert all(f"\n{name} " in done.out for name in STRUCTURES)
    soc = cellgauge.Monitor("b", initial_soc=0.6).run(log).soc.iloc[-1]
    assert soc == pytest.approx(1 + log.current_a.sum() / 3600, abs=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--structure", "3rc"], "2rc-hysteresis, or best"),
        (["--ocv", "line"], "table, polynomial, spline"),
        (["--structure", "randles", "--ocv", "spline"], "Leave out --ocv"),
    ],
)
def test_a_wrong_choice_is_refused_before_the_logs_are_read(cli, options, words):
    done = cli("fit-cell", "absent.csv", "--capacity", 2, "--out", "b", *options)
    assert done.status == 2 and words in done.err
