"""Training on what teams really have: charges alone, or one test of each of many cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.errors import CellgaugeWarning

CONFIG = {"neurons": 60}


@pytest.fixture(scope="module")
def cells(demo_cells):
    return read_dataset(demo_cells, 5.0).cells


def save(folder, parts):
    """Write some rows of each cell under a new name, with their labels."""
    labels = []
    for name, (cell, rows) in parts.items():
        log, cycle = cell.screened.log[rows], cell.cycle[rows]
        pd.DataFrame(log.columns()).filter(["time_s", "current_a", "voltage_v"]).assign(cycle=cycle).to_parquet(
            folder / f"{name}.parquet"
        )
        labels.append(pd.DataFrame({"cell": name, "cycle": cycle, "capacity_ah": 5 * cell.soh[rows]}))
    pd.concat(labels).drop_duplicates().to_csv(folder / "capacity.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def charges(cells, tmp_path_factory):
    parts = {name: (cells[name], cells[name].screened.log.current_a > 0.1) for name in ("sim1", "sim2", "sim3", "sim6")}
    return save(tmp_path_factory.mktemp("charges"), parts)


def through_life(bundle, cell):
    result = cellgauge.Monitor(bundle).run(cell.screened.log)
    later = (cell.cycle > 3) & np.isfinite(cell.soc + cell.soh)
    return result[later].assign(true_soh=cell.soh[later], true_soc=cell.soc[later])


def test_charges_alone_give_a_gauge_that_says_what_it_lacks(charges, cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(CellgaugeWarning) as notices:
        bundle = cellgauge.train(charges, 5.0, test_cells=["sim6"], config=CONFIG, out="a.bundle")
    said = " ".join(str(notice.message) for notice in notices)
    assert all(lack in said for lack in ("no discharges", "from charges alone", "discharge limit is 0 W"))
    assert "from charges alone" in (tmp_path / "a.report.html").read_text(encoding="utf-8")
    result = through_life(bundle, cells["sim6"])
    assert np.sqrt(np.mean((result.soh - result.true_soh) ** 2)) < 0.025
    assert result.true_soh.between(result.soh_low, result.soh_high).mean() > 0.85
    assert (abs(result.soc - result.true_soc) < 3 * result.soc_std).mean() > 0.95

    # A charging station repeats one set current, and each charge begins far below where the last one ended.
    cell = cells["sim6"]
    rows = cell.screened.log.current_a > 0.9 * (set_a := np.median(cell.log.current_a[cell.log.current_a > 2]))
    station = replace(cell.screened.log[rows], current_a=np.full(rows.sum(), set_a), temperature_c=None, ambient_c=None)
    last = cellgauge.Monitor(bundle).run(station).iloc[-1]
    assert last.soh_low < cell.soh[rows][-1] < last.soh_high < last.soh_low + 0.1


def test_charges_take_their_circuit_and_discharge_limits_from_a_start(charges, cells, bundle, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(CellgaugeWarning, match="--start-from, aged as is usual"):
        trained = cellgauge.train(charges, 5.0, test_cells=["sim6"], config=CONFIG, start_from=bundle)
    assert trained.manifest.power.max_discharge_a == bundle.manifest.power.max_discharge_a
    result = through_life(trained, cells["sim6"])
    assert np.sqrt(np.mean((result.soc - result.true_soc) ** 2)) < 0.02


def test_many_cells_with_one_test_each_get_a_short_summary(cells, tmp_path, cli):
    (folder := tmp_path / "cells").mkdir()
    tests = [(cell, cycle) for cell in cells.values() for cycle in cell.capacities.cycle[1:-1:5]]
    save(folder, {f"used{number}": (cell, cell.cycle == cycle) for number, (cell, cycle) in enumerate(tests)})
    (tmp_path / "small.toml").write_text("neurons = 60")
    done = cli("train", "cells", "--rated-capacity", "5", "--config", "small.toml", "--out", "a.bundle")
    assert done.status == 0, done.err
    printed, page = done.out, (tmp_path / "a.report.html").read_text(encoding="utf-8")
    assert len(tests) > 30
    assert printed.count("used") == page.count(">used") == 5
    assert f"worst 5 of {len(tests)} cells" in printed
    assert "left out in turn, in 6 groups" in printed
    assert "All cells" in page
    mean, *_, plelm, _ = next(line for line in printed.splitlines() if "Together" in line).split()[1:]
    assert float(plelm) < 0.7 * float(mean)
