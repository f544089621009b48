"""Campaigns as they really turn out: broken files, missing steps, stray labels, dates, and charges alone."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.errors import CellgaugeError, CellgaugeWarning
from tests.data.datasets.test_dataset import CAPACITIES_AH, ageing

START = pd.Timestamp("2024-03-14")


def label(folder, cells="A", capacities_ah=CAPACITIES_AH):
    rows = [(cell, cycle, ah) for cell in cells for cycle, ah in enumerate(capacities_ah, start=1)]
    pd.DataFrame(rows, columns=["cell", "cycle", "capacity_ah"]).to_csv(folder / "capacity.csv", index=False)


def read_with_warning(folder, message):
    with pytest.warns(CellgaugeWarning, match=message):
        return read_dataset(folder, 2.0)


@pytest.mark.filterwarnings("ignore::cellgauge.errors.CellgaugeWarning")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b"PAR1 cut short"),
        lambda path: ageing()[:1500].to_parquet(path),
        lambda path: ageing().eval("current_a = 1000 * current_a").to_parquet(path),
        lambda path: ageing().eval("voltage_v = 96 * voltage_v").to_parquet(path),
    ],
    ids=["truncated", "no discharge", "milliamperes", "a pack"],
)
def test_one_bad_cell_is_named_and_changes_nothing_else(tmp_path, spoil):
    for name in "AB":
        ageing().to_parquet(tmp_path / f"{name}.parquet")
    clean = read_dataset(tmp_path, 2.0)
    spoil(tmp_path / "C.parquet")
    dataset = read_dataset(tmp_path, 2.0)
    assert list(dataset.cells) == ["A", "B"]
    assert astuple(dataset.limits) == pytest.approx(astuple(clean.limits), rel=0.01)
    (omission,) = dataset.omissions
    assert "C.parquet" in omission


def test_a_fault_of_half_the_cells_is_an_error(tmp_path):
    ageing().to_parquet(tmp_path / "A.parquet")
    (tmp_path / "C.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(CellgaugeError, match=r"C\.parquet"):
        read_dataset(tmp_path, 2.0)


def test_cycles_go_on_where_the_charges_were_not_logged(tmp_path):
    frame = ageing().query("truth < 3 or current_a < 0")
    frame.to_parquet(tmp_path / "A.parquet")
    label(tmp_path)
    cell = read_with_warning(tmp_path, r"A: .* only SOH is learned from 4 cycles \(3 to 6\)").cells["A"]
    loaded = frame.current_a != 0
    np.testing.assert_allclose(2 * cell.soh[loaded], np.take(CAPACITIES_AH, frame.truth[loaded] - 1))


def test_discharges_that_were_joined_without_a_gap_teach_nothing(tmp_path):
    frame = ageing().rename(columns={"truth": "cycle"}).query("cycle != 4 or current_a < 0")
    frame.assign(time_s=5.0 * np.arange(len(frame))).to_parquet(tmp_path / "A.parquet")
    label(tmp_path)
    cell = read_with_warning(tmp_path, r"than the cell holds in 2 cycles \(3 to 4\)").cells["A"]
    np.testing.assert_array_equal(np.isnan(cell.soh), frame.cycle.isin([3, 4]) & (frame.current_a < 0))


@pytest.mark.parametrize("stray_ah", [0.9, 19.2, 1920])
def test_a_stray_label_is_left_out(tmp_path, stray_ah):
    ageing().to_parquet(tmp_path / "A.parquet")
    label(tmp_path, capacities_ah=[2.0, 1.96, stray_ah, 1.88, 1.84, 1.8])
    cell = read_with_warning(tmp_path, "capacity of cycle 3 is far").cells["A"]
    np.testing.assert_allclose(cell.soh[cell.cycle == 3], 0.96)


def test_a_lasting_step_in_capacity_is_kept(tmp_path):
    ageing().to_parquet(tmp_path / "A.parquet")
    label(tmp_path, capacities_ah=[2.3, 2.3, 2.3, 1.9, 1.9, 1.9])
    assert len(read_dataset(tmp_path, 2.0).cells["A"].capacities.cycle) == 6


def dated(folder, labels):
    """A cycle around noon of each day from 14 March."""
    frame = ageing()
    moment_s = 86400 * (frame.truth - 1) + 11 * 3600 + 5 * frame.groupby("truth").cumcount()
    frame.drop(columns="time_s").assign(date=START + pd.to_timedelta(moment_s, "s")).to_csv(
        folder / "A.csv", index=False
    )
    (folder / "capacity.csv").write_text(labels)
    return read_dataset(folder, 2.0).cells["A"]


@pytest.mark.parametrize(
    "labels",
    [
        "cell,date,capacity_ah\nA,2024-03-14,2.0\nA,2024-03-19,1.8\n",
        "Cell;Date;Capacity (mAh)\nA;19.03.2024 11:30;1800\nA;14.03.2024 11:30;2000\n",
        "cell,date,capacity_ah\nA,3/4/2024,2.4\nA,3/29/2024,1.4\n",
    ],
    ids=["days", "moments", "beyond the log"],
)
def test_labels_by_date(tmp_path, labels):
    cell = dated(tmp_path, labels)
    np.testing.assert_allclose(
        [2 * cell.soh[cell.cycle == cycle][0] for cycle in range(1, 7)], CAPACITIES_AH, atol=0.005
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("cell,date,capacity_ah\nA,2023-03-14,2.0\n", "runs from 2024-03-14 to 2024-03-19"),
        ("cell,date,capacity_ah\nA,3/4/2024,2.0\nA,5/7/2024,1.9\n", "--date-order"),
        ("cell,date,capacity_ah\nA,soon,2.0\n", "line 2"),
        ("cell,date,capacity_ah\nA,2024-03-14,2.0\nA,,1.9\n", "line 3"),
        ("cell,capacity_ah\nA,2.0\n", "'cycle' or 'date'"),
    ],
)
def test_mistaken_dates_are_explained(tmp_path, labels, message):
    with pytest.raises(CellgaugeError, match=message):
        dated(tmp_path, labels)


def test_dates_need_a_log_with_dates(tmp_path):
    ageing().to_parquet(tmp_path / "A.parquet")
    (tmp_path / "capacity.csv").write_text("cell,date,capacity_ah\nA,2024-03-14,2.0\n")
    with pytest.raises(CellgaugeError, match="label it by cycle"):
        read_dataset(tmp_path, 2.0)


@pytest.mark.parametrize(("first", "last"), [(0.4, 1.0), (0.0, 0.8)], ids=["to full", "from empty"])
def test_charges_alone_are_numbered_and_give_soc(tmp_path, first, last):
    frame = ageing().query("current_a > 0 and @first <= soc <= @last + 1e-9")
    frame = frame.assign(voltage_v=frame.voltage_v - 0.4 * np.exp(-frame.soc / 0.03))
    frame.drop(columns="soc").to_parquet(tmp_path / "A.parquet")
    label(tmp_path, capacities_ah=[CAPACITIES_AH[0], *CAPACITIES_AH[:-1]])
    cell = read_dataset(tmp_path, 2.0).cells["A"]
    np.testing.assert_array_equal(cell.cycle, frame.truth)
    np.testing.assert_allclose(cell.soc, frame.soc, atol=0.002)


def test_a_brief_discharge_leaves_a_log_one_of_charges(tmp_path):
    frame = ageing().query("current_a > 0 and soc >= 0.4")
    warming = pd.DataFrame({"time_s": 5.0 * np.arange(20), "current_a": -1.0, "voltage_v": 3.45, "soc": np.nan})
    pd.concat([warming, frame]).drop(columns=["soc", "truth"]).to_parquet(tmp_path / "A.parquet")
    label(tmp_path, capacities_ah=[2.0, 2.0, *CAPACITIES_AH[:-1]])
    cell = read_dataset(tmp_path, 2.0, sign="charge-positive").cells["A"]
    assert not cell.has_discharges
    np.testing.assert_allclose(cell.soc[len(warming) :], frame.soc, atol=0.002)


def one_test_each(folder, spoil=lambda frame: frame):
    frame = ageing().query("truth == 1").drop(columns="truth")
    for name in "ABC":
        frame.to_parquet(folder / f"{name}.parquet")
    spoil(frame).to_parquet(folder / "D.parquet")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frame: frame[:-350], "no discharge from full to empty"),
        (lambda frame: frame[:-70], "no discharge from full to empty"),
        (lambda frame: frame.query("soc < 0.6").assign(time_s=lambda f: 5.0 * np.arange(len(f))), "from full to empty"),
        (lambda frame: frame.assign(current_a=0.0), "no charge or discharge"),
    ],
    ids=["cut midway", "cut near the end", "never filled", "dead channel"],
)
def test_a_test_that_stopped_short_gives_no_label(tmp_path, spoil, cause):
    one_test_each(tmp_path, spoil)
    assert list(read_with_warning(tmp_path, rf"D\.parquet has .*{cause}").cells) == ["A", "B", "C"]


def test_a_cell_that_is_never_filled_has_no_soc(tmp_path):
    charges = ageing().query("current_a > 0 and soc >= 0.4").drop(columns="truth")
    for name in "ABCD":
        (charges.query("soc < 0.7") if name == "D" else charges).to_parquet(tmp_path / f"{name}.parquet")
    label(tmp_path, "ABCD")
    cells = read_with_warning(tmp_path, "D: there is no full charge").cells
    assert np.isnan(cells["D"].soc).all()
    assert np.isfinite(cells["A"].soc).all()


def test_cells_with_one_test_need_no_cycle_in_their_labels(tmp_path):
    one_test_each(tmp_path)
    (tmp_path / "capacity.csv").write_text("cell,capacity_ah\nA,2.0\nB,1.9\nC,1.8\nD,0.2\n")
    cells = read_with_warning(tmp_path, r"D\.parquet moves more charge than its capacity of 0.2 Ah").cells
    assert {name: set(cell.soh) for name, cell in cells.items()} == {"A": {1.0}, "B": {0.95}, "C": {0.9}}
    (tmp_path / "capacity.csv").write_text("cell,capacity_ah\nA,2.0\nA,1.9\n")
    with pytest.raises(CellgaugeError, match="'cycle' or 'date'"):
        read_dataset(tmp_path, 2.0)


def test_a_failed_test_that_is_listed_as_zero_is_no_label(tmp_path):
    ageing().to_parquet(tmp_path / "A.parquet")
    label(tmp_path, capacities_ah=[2.0, 1.96, 0, 1.88, 1.84, 1.8])
    cell = read_with_warning(tmp_path, "without a capacity").cells["A"]
    np.testing.assert_allclose(cell.soh[cell.cycle == 3], 0.96)


def test_a_cell_whose_files_clash_is_left_out(tmp_path):
    frame = ageing().assign(date=lambda frame: START + pd.to_timedelta(frame.time_s, "s"))
    (tmp_path / "C").mkdir()
    for name in ("A", "B", "C/first"):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    frame.eval("voltage_v = voltage_v - 0.1").to_parquet(tmp_path / "C/second.parquet")
    assert list(read_with_warning(tmp_path, "Left out: .*cover the same time").cells) == ["A", "B"]
