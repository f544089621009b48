from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.cell.model import OCV_SOC


def test_the_bundle_recovers_the_simulated_cell(cell_bundle_path, cell_logs):
    bundle = cellgauge.load(cell_bundle_path)
    (model,) = bundle.circuits
    inside = (OCV_SOC > 0.15) & (OCV_SOC < 0.95)
    assert not bundle.graphs
    assert model.ocv_v[inside] == pytest.approx(cell_logs.model.ocv_v[inside], abs=0.025)
    assert model.thermal.heat_capacity_j_per_k == pytest.approx(50, rel=0.15)
    assert model.thermal.resistance_k_per_w == pytest.approx(10, rel=0.15)
    assert bundle.manifest.power.max_discharge_a == 8


def test_a_monitor_finds_soc_from_a_wrong_start(cell_bundle_path, cell_logs):
    log = cell_logs.logs[0]
    soc = cellgauge.Monitor(cell_bundle_path, initial_soc=0.4).run(log).soc
    true_soc = 1 + np.cumsum(log.current_a) * 2 / 3600 / 3
    assert np.abs(soc - true_soc)[200:].max() < 0.02


def test_dataframes_without_temperature_are_told_apart_and_get_no_thermal_model(cell_logs):
    frames = [pd.DataFrame(replace(log, temperature_c=None).columns()) for log in cell_logs.logs]
    with pytest.warns(cellgauge.CellgaugeWarning, match="thermal model is left out"):
        bundle = cellgauge.fit_cell(frames, 3)
    assert bundle.circuits[0].thermal is None
    assert len(set(bundle.manifest.data_sha256.values())) == 2


def test_training_starts_from_a_fitted_cell(demo_cells, cell_logs, cell_bundle_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cellgauge.CellgaugeError, match="same cell type"):
        cellgauge.train(demo_cells, 5.0, start_from=cell_bundle_path)
    with pytest.raises(cellgauge.CellgaugeError, match="overwrite the starting bundle"):
        cellgauge.train(demo_cells, 5.0, start_from=cell_bundle_path, out=cell_bundle_path)

    start = cellgauge.fit_cell([replace(log, current_a=log.current_a * 5 / 3) for log in cell_logs.logs], 5.0)
    (tmp_path / "cells").mkdir()
    for name in ("sim1.bdf.parquet", "sim2.bdf.parquet"):
        (tmp_path / "cells" / name).write_bytes((demo_cells / name).read_bytes())
    for circuit in cellgauge.train("cells", 5.0, start_from=start).circuits:
        assert circuit.thermal == start.circuits[0].thermal is not None
        assert np.array_equal(circuit.temperature_c, start.circuits[0].temperature_c)
