import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, Estimate, Log, Monitor
from tests.estimates import as_table


@pytest.fixture(scope="module")
def faulty(unseen_log):
    """A few cycles with every kind of fault."""
    log = unseen_log[np.arange(3000)]
    log.voltage_v[[0, 700, 1500]] = np.nan, 0.0, 8.4
    log.current_a[900] = np.nan
    log.temperature_c[1000:1100] = np.nan
    log.time_s[1200] = 0.0
    log.time_s[1800:] += 3 * 86400
    log.time_s[2500:] -= 86400
    return log


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.reset_index(drop=True), right.reset_index(drop=True), rtol=0, atol=1e-9)


def test_every_row_gets_an_estimate_and_faults_are_flagged(bundle, faulty):
    table = Monitor(bundle).run(faulty)
    assert list(table) == [*Estimate._fields, "soh_measured"]
    assert np.isfinite(table.drop(columns="flags")).all(axis=None)
    assert list(np.flatnonzero(table["flags"].str.contains("bad_sample"))) == [0, 700, 900, 1200, 1500, 2500, 2501]
    assert list(np.flatnonzero(table["flags"].str.contains("gap"))) == [1800, 2502]


def test_bad_samples_leave_the_state_unharmed(bundle, faulty):
    good = np.setdiff1d(np.arange(2400), [0, 700, 900, 1200, 1500])
    assert_same(Monitor(bundle).run(faulty).iloc[good], Monitor(bundle).run(faulty[good]))


@pytest.mark.parametrize("rows", [1, 650, 2000])
def test_cutting_off_the_end_changes_no_earlier_row(bundle, faulty, rows):
    assert_same(Monitor(bundle).run(faulty[:rows]), Monitor(bundle).run(faulty)[:rows])


@pytest.mark.parametrize("seed", range(3))
def test_random_chunks_equal_the_whole(bundle, unseen_log, seed):
    cuts = [0, *sorted(np.random.default_rng(seed).choice(len(unseen_log), 30, replace=False)), len(unseen_log)]
    monitor = Monitor(bundle)
    chunks = [monitor.run(unseen_log[start:stop]) for start, stop in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    assert_same(pd.concat(chunks), Monitor(bundle).run(unseen_log))


def test_sample_by_sample_with_a_save_and_restore_equals_the_whole(bundle, faulty):
    state, estimates = Monitor(bundle).save_state(), []
    for sample in zip(faulty.time_s, faulty.current_a, faulty.voltage_v, faulty.temperature_c, strict=True):
        monitor = Monitor(bundle, state=state)
        estimates.append(monitor.update(*sample))
        state = monitor.save_state()
    assert_same(as_table(estimates), Monitor(bundle).run(faulty))
    assert len(state) == len(Monitor(bundle).save_state()) < 4608


def test_the_class_follows_life_without_flicker_and_soc_does_not_jump(bundle, unseen_log):
    table = Monitor(bundle).run(unseen_log).iloc[1000:]
    changes = table.soh_class.diff().fillna(0)
    assert set(table.soh_class) == {1, 2, 3, 4, 5}
    assert (changes != 0).sum() <= 6
    counted = unseen_log.current_a[1000:] * table.time_s.diff() / 3600 / (5.0 * table.soh)
    assert (table.soc.diff() - counted)[changes != 0].abs().max() < 0.002


def test_a_dataframe_keeps_its_index_and_none_is_a_missing_reading(bundle):
    frame = pd.DataFrame({"time_s": [0, 1], "current_a": [0, None], "voltage_v": [3.7, 3.7]}, index=["a", "b"])
    monitor = Monitor(bundle)
    assert_same(as_table([monitor.update(0, 0, 3.7), monitor.update(1, None, 3.7)]), Monitor(bundle).run(frame))
    assert list(Monitor(bundle).run(frame).index) == ["a", "b"]
    assert len(monitor.run(Log([], [], []))) == 0


def test_a_state_carries_over_to_another_bundle_of_the_same_rating(bundle, unseen_log):
    monitor = Monitor(bundle)
    before = monitor.run(unseen_log[:5000]).iloc[-1]
    other = replace(bundle, manifest=replace(bundle.manifest, regressor="elm"))
    after = Monitor(other, state=monitor.save_state()).run(unseen_log[5000:5001]).iloc[0]
    assert (after.soc, after.soh) == pytest.approx((before.soc, before.soh), abs=0.01)
    larger = replace(bundle, manifest=replace(bundle.manifest, rated_capacity_ah=50.0))
    with pytest.raises(CellgaugeError, match="rated 5 Ah"):
        Monitor(larger, state=monitor.save_state())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: state[:-1], "damaged"),
        (lambda state: state[:50] + b"\xff" + state[51:], "damaged"),
        (lambda state: state[:4] + b"\x09" + state[5:], "newer"),
        (lambda state: "text", "not a monitor's state"),
    ],
)
def test_a_spoiled_state_is_refused(bundle, spoil, message):
    with pytest.raises(CellgaugeError, match=message):
        Monitor(bundle, state=spoil(Monitor(bundle).save_state()))


def test_serving_imports_no_training_library(bundle_path, demo_cells):
    program = (
        "import sys, cellgauge; cellgauge.Monitor(sys.argv[1]).run(sys.argv[2]);"
        "print({'torch', 'sklearn', 'mlflow', 'onnx', 'cellgauge.models', 'onnxruntime'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, bundle_path, demo_cells / "sim6.bdf.parquet"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "{'onnxruntime'}"
