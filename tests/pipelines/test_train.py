import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import cellgauge
from cellgauge.pipelines.train import run_training
from cellgauge.plots.report.page import training_page
from cellgauge.training.settings import Settings


def test_mlflow_holds_a_parent_run_and_a_child_per_model(demo):
    client = MlflowClient(f"sqlite:///{demo.folder}/mlflow.db")
    parent = client.get_run(cellgauge.load(demo.folder / "demo.bundle").manifest.mlflow_run)
    assert parent.info.status == "FINISHED"
    assert len(parent.data.params["data_sha256.sim1"]) == 64
    assert parent.data.metrics["test.sim6.life_soh_rmse"] < 2
    assert parent.data.metrics["test.sim6.life_soc_rmse"] < 2
    baselines = {name: parent.data.metrics[f"baseline_cv_rmse.{name}"] for name in ("mean", "ridge", "trees")}
    assert max(baselines["ridge"], baselines["trees"]) < 0.75 * baselines["mean"]
    assert "report.html" in {file.path for file in client.list_artifacts(parent.info.run_id)}
    runs = client.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    children = {run.info.run_name: run for run in runs}
    assert set(children) == {"elm", "plelm", "ann"}
    assert {f"cv_rmse.sim{number}" for number in range(1, 6)} < set(children["plelm"].data.metrics)
    assert "cv_rmse.sim6" not in children["plelm"].data.metrics
    assert {file.path for file in client.list_artifacts(children["ann"].info.run_id)} == {"confusion.png", "model"}


def test_one_young_cell_is_split_by_time_borrows_circuits_and_trains_the_same_twice(demo_cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "cells").mkdir()
    table = pd.read_parquet(demo_cells / "sim1.bdf.parquet")
    table[table["Cycle Count / 1"] <= 12].to_parquet(folder / "young.parquet")
    shutil.copy(demo_cells / "sim2.bdf.parquet", folder / "tested.parquet")
    config = {"neurons": 8, "buffer_soc": 0.0, "buffer_s": 90.0}
    training = run_training(folder, 5.0, ["tested"], Settings(**config), None)
    assert training.fit.health.split == "time"
    assert training.fit.classes[-1].borrowed_from
    assert list(training.bundle.manifest.data_sha256) == ["young"]
    assert cellgauge.train(folder, 5, test_cells=["tested"], config=config, out="a.bundle").id == training.bundle.id
    assert "split by time" in (tmp_path / "a.report.html").read_text(encoding="utf-8")
    untested = training_page(training.bundle, folder, replace(training.tests, cells=()), training.left_out, ())
    assert "rests on left-out windows" in untested


def test_an_unseen_measured_cell(nasa):
    (score,) = nasa.unseen
    assert score.figures()["life_soh_rmse"] == pytest.approx(0, abs=3)
    assert score.figures()["life_soc_rmse"] == pytest.approx(0, abs=3)
    assert np.isfinite(score.life.starts).all(axis=None)
    assert np.isfinite(score.life.discharges).all(axis=None)
