from pathlib import Path

import pandas as pd
import pytest

import cellgauge
from cellgauge.errors import CellgaugeError

LIMITS = ["discharge_limit_w", "charge_limit_w"]


@pytest.fixture
def logs(cell_logs):
    """A cell's log, and that of a 91s2p pack of such cells."""
    cell = pd.DataFrame(cell_logs.logs[1].columns()).set_axis(range(5, 5 + len(cell_logs.logs[1])))
    return cell, cell.assign(voltage_v=91 * cell.voltage_v, current_a=2 * cell.current_a)


def test_without_a_pack_it_is_a_new_monitors_run(cell_bundle_path, logs):
    expected = cellgauge.Monitor(cell_bundle_path, initial_soc=0.9, explain=True).run(logs[0])
    pd.testing.assert_frame_equal(
        cellgauge.estimate(cell_bundle_path, logs[0], initial_soc=0.9, explain=True), expected
    )


def test_a_pack_has_its_cells_state_and_the_power_of_them_all(cell_bundle_path, logs):
    cell, pack = (
        cellgauge.estimate(cell_bundle_path, logs[0]),
        cellgauge.estimate(cell_bundle_path, logs[1], pack="91s2p"),
    )
    assert cell.discharge_limit_w.max() > 10
    cell[LIMITS] *= 182
    pd.testing.assert_frame_equal(pack, cell, atol=1e-4, rtol=1e-4)


def test_the_command_gives_the_same_and_does_not_resume_another_layout(cli, cell_bundle_path, logs):
    logs[1].to_csv("car.csv", index=False)
    for layout in ("91s3p", "91s2p"):
        done = cli("estimate", cell_bundle_path, "car.csv", "--pack", layout, "--out", "out", "--resume")
        assert done.status == 0, done.err
    expected = cellgauge.estimate(cell_bundle_path, "car.csv", pack="91s2p")
    assert pd.read_csv(Path("out/car.csv"))[["soc", *LIMITS]].to_numpy() == pytest.approx(expected[["soc", *LIMITS]])


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        (None, "give its layout, as in --pack"),
        ("14s", "As 14s1p, its cells are at about 2"),
        ("91x", "not a pack layout"),
    ],
)
def test_a_wrong_layout_is_refused(cell_bundle_path, logs, layout, cause):
    with pytest.raises(CellgaugeError, match=cause):
        cellgauge.estimate(cell_bundle_path, logs[1], pack=layout)
