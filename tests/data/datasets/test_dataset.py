"""Phases, capacity and SOC, on logs of an ideal 2 Ah cell whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from cellgauge.data.datasets.cycles import measure_capacities
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.errors import CellgaugeError, CellgaugeWarning

CAPACITIES_AH = [2.0, 1.96, 1.92, 1.88, 1.84, 1.8]
REST = np.zeros(120)
DRIVE = np.repeat([-3.0, 1.0, 0.0, -2.0], [10, 4, 6, 10])


def ageing(load=(-2.0,), pause=False):
    """A charge with a taper and a discharge per capacity, sampled every 5 s."""
    cycles, refill_ah = [], CAPACITIES_AH[0]
    for number, capacity_ah in enumerate(CAPACITIES_AH, start=1):
        charge = np.r_[np.ones(900), np.geomspace(1, 0.04, 400)]
        charge *= refill_ah * 720 / charge.sum()
        discharge = np.resize(load, 5000)
        discharge = discharge[: np.argmax(-np.cumsum(discharge) >= capacity_ah * 720) + 1]
        discharge *= -capacity_ah * 720 / discharge.sum()
        if pause:
            discharge = np.r_[discharge[:-20], REST, np.repeat(discharge[-20:] / 4, 4)]
        current_a = np.r_[REST, charge, REST, discharge]
        soc = (
            np.cumsum(np.where(np.arange(len(current_a)) < 1420, current_a / refill_ah, current_a / capacity_ah)) / 720
        )
        voltage_v = np.minimum(3 + 1.2 * soc + 0.03 * current_a, 4.2)
        cycles.append(pd.DataFrame({"current_a": current_a, "voltage_v": voltage_v, "soc": soc, "truth": number}))
        refill_ah = capacity_ah
    frame = pd.concat(cycles, ignore_index=True)
    return frame.assign(time_s=5.0 * frame.index)


def read_cell(folder, frame):
    frame.to_parquet(folder / "A.parquet")
    return read_dataset(folder, 2.0).cells["A"]


@pytest.mark.parametrize(("load", "pause"), [((-2.0,), False), (DRIVE, False), ((-2.0,), True)])
def test_capacity_cycles_and_soc_are_recovered(tmp_path, load, pause):
    frame = ageing(load, pause)
    cell = read_cell(tmp_path, frame)
    np.testing.assert_allclose(cell.capacities.capacity_ah, CAPACITIES_AH)
    loaded = frame.current_a != 0
    np.testing.assert_array_equal(cell.cycle[loaded], frame.truth[loaded])
    assert np.isnan(cell.soc[:1419]).all()
    np.testing.assert_allclose(cell.soc[1419:], frame.soc[1419:], atol=1e-9)


def test_braking_stops_and_spikes_make_no_phases(tmp_path):
    frame = ageing(DRIVE)
    frame.loc[frame.groupby("truth").nth(119).index, "current_a"] = -4.0
    phases = read_cell(tmp_path, frame).phases
    assert [phase.kind for phase in phases] == ["rest", "charge", "rest", "discharge"] * 6
    assert [phase.start for phase in phases[1:]] == [phase.stop for phase in phases[:-1]]


def test_a_sparsely_logged_taper_takes_the_closure_error(tmp_path):
    frame = ageing()
    row = frame.groupby("truth").cumcount()
    frame = frame[~row.between(1020, 1419) | (row % 20 == 19)]
    cell = read_cell(tmp_path, frame)
    error = np.abs(cell.soc - frame.soc)[frame.truth > 1]
    assert error[frame.current_a < 0].max() < 1e-9
    assert error[row.between(120, 1019)].max(skipna=False) < 0.004


def test_an_unlogged_charge_spoils_only_its_own_cycle(tmp_path):
    frame = ageing().rename(columns={"truth": "cycle"})
    frame = frame[~((frame.cycle == 4) & (frame.current_a > 0))]
    cell = read_cell(tmp_path, frame)
    assert cell.capacities.cycle.tolist() == [1, 2, 3, 5, 6]
    assert np.isnan(cell.soc[frame.cycle == 4]).all()


def test_a_partial_discharge_is_no_label(tmp_path):
    assert read_cell(tmp_path, ageing()[:-300]).capacities.cycle.tolist() == [1, 2, 3, 4, 5]


def test_listed_labels_are_interpolated_but_not_far_extended(tmp_path):
    (tmp_path / "capacity.csv").write_text("cell,cycle,capacity_ah\nA,3,1.8\nA,1,2.0\n")
    cell = read_cell(tmp_path, ageing())
    np.testing.assert_allclose([cell.soh[cell.cycle == cycle][0] for cycle in (1, 2, 3, 6)], [1, 0.95, 0.9, np.nan])


def test_folders_within_a_cell_and_writers_bookkeeping_are_not_read(tmp_path):
    for folder in ("A", "A/impedance", "_temporary"):
        (tmp_path / folder).mkdir()
        ageing().to_csv(tmp_path / folder / "log.csv")
    cells = read_dataset(tmp_path, 2.0).cells
    assert {name: len(cell.log) for name, cell in cells.items()} == {"A": len(ageing())}


def test_a_sub_folder_is_one_cell(tmp_path):
    (tmp_path / "B").mkdir()
    for number, part in ageing().groupby("truth"):
        part.assign(cycle=1, time_s=part.time_s - part.time_s.min()).to_csv(tmp_path / "B" / f"part{number + 7}.csv")
    ageing().to_csv(tmp_path / "A.csv")
    (tmp_path / "capacity.csv").write_text("cell,cycle,capacity_ah\nA,1,2.0\n")
    with pytest.warns(CellgaugeWarning, match="does not list B"):
        dataset = read_dataset(tmp_path, 2.0)
    assert list(dataset.cells) == ["A", "B"]
    np.testing.assert_allclose(dataset.cells["A"].capacities, [[1], [2.0]])
    np.testing.assert_allclose(dataset.cells["B"].capacities, [range(1, 7), CAPACITIES_AH])


@pytest.mark.parametrize(
    ("rated_ah", "labels", "message"),
    [
        (2000, None, "mAh: give it in Ah, as 2"),
        (20, None, "hold about 2 Ah"),
        (0, None, "positive"),
        (np.nan, None, "positive"),
        (2, "cell,cycle\nA,1", "no column capacity_ah"),
        (2, "cell,cycle,capacity_ah\nZ,1,2", "none of the cells"),
        (2, "cell,cycle,capacity_ah\nA,one,2", "line 2"),
        (2, "cell,cycle,capacity_ah\nA,1,2000", "divide capacity_ah"),
        (2, "cell,cycle,capacity_ah\nA,90,2", "Number them alike"),
    ],
)
def test_mistakes_are_explained(tmp_path, rated_ah, labels, message):
    ageing().to_parquet(tmp_path / "A.parquet")
    if labels:
        (tmp_path / "capacity.csv").write_text(labels)
    with pytest.raises(CellgaugeError, match=message):
        read_dataset(tmp_path, rated_ah)


def test_there_must_be_something_to_learn_from(tmp_path):
    with pytest.raises(CellgaugeError, match="does not exist"):
        read_dataset(tmp_path / "missing", 2.0)
    with pytest.raises(CellgaugeError, match="holds no logs"):
        read_dataset(tmp_path, 2.0)
    with pytest.raises(CellgaugeError, match="no discharge from full"):
        read_cell(tmp_path, ageing()[:1500])


@pytest.mark.parametrize(
    ("name", "rated_ah", "tolerance"), [("nasa", 2, 0.03), ("calce", 1.1, 0.001), ("random", 3.25, 0.02)]
)
def test_measured_capacity_agrees_with_the_publishers(measured, name, rated_ah, tolerance):
    for cell in read_dataset(measured / "ageing" / name, rated_ah).cells.values():
        ours = measure_capacities(cell.screened, cell.phases, cell.cycle)
        _, own, listed = np.intersect1d(ours.cycle, cell.capacities.cycle, return_indices=True)
        assert len(listed) > 0.97 * len(cell.capacities.cycle)
        np.testing.assert_allclose(ours.capacity_ah[own], cell.capacities.capacity_ah[listed], rtol=tolerance)
