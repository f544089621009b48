import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

import cellgauge
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.training.scoring import metrics, pieces
from cellgauge.training.scoring.evaluation import evaluate_cells


@pytest.fixture(scope="module")
def cells(bundle, demo_cells):
    return read_dataset(demo_cells, 5.0, limits=bundle.manifest.sample_limits).cells


@pytest.fixture(scope="module")
def evaluation(bundle, cells):
    return evaluate_cells(bundle, [cells["sim6"], replace(cells["sim1"], name="renamed")])


def test_figures_agree_with_scikit_learn():
    random = np.random.default_rng(0)
    truth, true_class, soh_class = random.uniform(0.7, 1, 400), random.integers(1, 5, 400), random.integers(1, 5, 400)
    soh = truth + np.tile([0.01, -0.02, 0.0, -0.04], 100)
    table = pd.DataFrame({"soh": soh, "true_soh": truth, "true_class": true_class, "soh_class": soh_class})
    assert metrics.soh_figures(table.assign(soh_low=soh - 0.015, soh_high=soh + 0.015)) == pytest.approx(
        {
            "rmse": 100 * reference.root_mean_squared_error(truth, soh),
            "mae": 100 * reference.mean_absolute_error(truth, soh),
            "outside": 25,
            "coverage": 50,
            "width": 3,
            "class_accuracy": 100 * reference.accuracy_score(true_class, soh_class),
        }
    )
    expected = reference.precision_recall_fscore_support(
        true_class, soh_class, labels=range(1, 6), zero_division=np.nan
    )
    np.testing.assert_allclose(metrics.precision_and_recall(metrics.confusion(table, 5)), 100 * np.array(expected[:2]))


def test_pieces_are_repeatable_and_cover_the_lengths_and_the_phases(cells):
    cell = cells["sim6"]
    drawn = pieces.draw_pieces(cell, 5.0)
    assert drawn == pieces.draw_pieces(replace(cell, name="other"), 5.0)
    table = pd.DataFrame(
        [(kind, length, cell.soc[rows][0], cell.soc[rows][-1]) for kind, rows, length in drawn],
        columns=["kind", "length", "begins", "ends"],
    ).dropna()
    assert table.length.between(0.04, 0.62).all()
    assert (table.groupby("kind").length.agg(np.ptp) > 0.45).all()
    assert (table.begins[table.kind == pieces.FROM_FULL] > 0.99).all()
    assert np.ptp(table.begins[table.kind == pieces.MID_DISCHARGE]) > 0.6
    assert ((table.ends > table.begins) == (table.kind == pieces.CHARGE)).all()
    assert all(cell.screened.log.current_a[rows.start] < 0 for rows in pieces.draw_joins(cell, 5.0))


def test_a_piece_is_scored_as_a_fresh_monitor_sees_it(bundle, cells, evaluation):
    cell = cells["sim6"]
    rows = pieces.draw_pieces(cell, 5.0)[150].rows
    scored = evaluation.unseen[0].pieces.iloc[150]
    assert scored.soh == cellgauge.Monitor(bundle).run(cell.screened.log[rows]).soh.iloc[-1]
    assert scored.true_soh == cell.soh[rows][-1]


def test_seen_cells_stay_out_of_the_summary(bundle, cells, evaluation):
    assert [(score.cell, score.seen) for score in evaluation.cells] == [("sim6", False), ("renamed", True)]
    assert evaluation.summary() == evaluation.unseen[0].figures()
    assert evaluation.summary()["life_soh_rmse"] < 2
    with pytest.raises(cellgauge.CellgaugeError, match="trained on all"):
        evaluate_cells(bundle, [replace(cells["sim6"], name="sim2")]).summary()


def test_a_cell_with_nothing_to_score_has_no_figures(bundle, cells, demo_cells):
    from cellgauge.plots.report.page import evaluation_page

    evaluation = evaluate_cells(bundle, [replace(cells["sim6"], phases=[])])
    assert set(json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))["unseen"].values()) == {None}
    assert "Error per cell" in evaluation_page(bundle, demo_cells, evaluation)
